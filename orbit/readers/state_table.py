"""A table of times, positions and velocities, as `propagate`, STK and GMAT report them."""

import re
from pathlib import Path

import numpy as np

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.columns import SECONDS, UTC, Meaning, dates, elapsed, is_dated, units
from orbit.readers.conventions import Caveats, Entry, Label
from orbit.readers.table import Table, read_table
from orbit.readers.text import Place
from orbit.readers.trajectory import Frame, Rows, Trajectory, check_last_row, trajectories
from orbit.time.timescales import Epoch

_LENGTHS = units({"m": 1.0, "km": 1e3})
_SPEEDS = units({"ms msec ms1 mps": 1.0, "kms kmsec kms1 kmps": 1e3})
_POSITION = [
    Meaning(f"{x}_m", (rf"(r|pos(ition)?)?_?{x}", rf"\w+(?<!_v)(?<!_vel)_{x}"), _LENGTHS)
    for x in "xyz"
]
_VELOCITY = [
    Meaning(f"v{x}_m_s", (rf"(\w+_)?(v|vel(ocity)?)_?{x}|{x}_?dot",), _SPEEDS) for x in "xyz"
]


def read_state_table(path: Path, text: str) -> list[Entry[Trajectory]]:
    """Return the one satellite. The frame is named above the header or in the headings."""
    table = read_table(path, [column.pattern for column in (UTC, SECONDS, *_POSITION)])
    caveats, ending = Caveats(), text.split("\n", table.lines_above)[-1].rsplit("\n", 20)[-20:]
    check_last_row(table.header, text, list(filter(None, map(str.strip, ending))), whole=True)
    has_velocity = any(column.positions(table) for column in _VELOCITY)
    columns = [*_POSITION, *_VELOCITY] if has_velocity else _POSITION
    states = np.column_stack([column.read(table) for column in columns])
    has_units = any(column.stated_units(table, column.position(table)) for column in columns)
    if not has_units and np.linalg.norm(states[0, :3]) < 1e6:
        states *= 1e3  # No satellite is that near to the Earth's centre.
        caveats.add("unit", table.header, "no unit is stated; by their size the states are in km")
    rows = Rows(table.place, *_times(table), states)
    label = Label(Place(path), _stated(table, "name") or path.name.partition(".")[0] or "unnamed")
    return [(label, lambda: trajectories(label, _frame(table, caveats), rows, caveats))]


def _stated(table: Table, key: str) -> str:
    """Return the value of a line such as `# frame: GCRS` above the header."""
    found = re.search(rf"(?im)^\W*(?:{key}) *[:=,;\t] *([^,;\t\n\"]*)", table.title)
    return found[1].strip() if found else ""


def _times(table: Table) -> tuple[Epoch, Array]:
    if is_dated(table):
        return dates(table)[1:]
    seconds = elapsed(table, SECONDS.position(table))
    try:
        return Epoch.parse(_stated(table, "epoch(?:_utc)?")), seconds
    except InputError:
        raise table.header.error(
            "the times count from an epoch that the file does not give",
            'give dates, or start the file with a line like "# epoch_utc: 2022-09-20T00:00:00"',
        ) from None


def _frame(table: Table, caveats: Caveats) -> Frame:
    name = _stated(table, "(?:ref(?:erence)?[_ ])?frame|coordinate[_ ]?system")
    if not name:
        # STK's title is "J2000 Position & Velocity", and GMAT's heading Sat.EarthMJ2000Eq.X.
        heading = table.columns[_POSITION[0].position(table)].name
        words = re.findall(r"(\w+) Position", table.title) + re.findall(r"[^\W_]+", heading)
        frames = (Frame.named("", (table.header, word), Caveats()) for word in words)
        name = next((frame.name for frame in frames if frame.axes), "")
    key = 'the frame, for which a line like "# frame: GCRS" above the header serves,'
    return Frame.named(key, (table.header, name.replace("GCRS", "GCRF")), caveats)
