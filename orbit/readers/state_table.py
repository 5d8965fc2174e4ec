"""A table of times, positions and velocities, as `propagate`, STK and GMAT report them."""

import re
from pathlib import Path

import numpy as np

from orbit.errors import InputError
from orbit.readers.columns import SECONDS, UTC, Meaning, dates, elapsed, is_dated, units
from orbit.readers.conventions import Caveats, Label, named_frame
from orbit.readers.table import Table, read_table
from orbit.readers.text import Place
from orbit.readers.trajectory import Frame, Row, Trajectory, check_last_row, trajectories
from orbit.time.timescales import Epoch

HEADER = re.compile(r"(?im)^(?=.*(?<![a-z])r?x(?![a-z]))(?=.*(?<![a-z])r?z(?![a-z])).{9,2000}$")

_LENGTHS = units({"m": 1.0, "km": 1e3})
_SPEEDS = units({"ms msec ms1 mps": 1.0, "kms kmsec kms1 kmps": 1e3})
_POSITION = [
    Meaning(f"{x}_m", (rf"(r|pos(ition)?)?_?{x}", rf"\w+(?<!_v)(?<!_vel)_{x}"), _LENGTHS)
    for x in "xyz"
]
_VELOCITY = [
    Meaning(f"v{x}_m_s", (rf"(\w+_)?(v|vel(ocity)?)_?{x}|{x}_?dot",), _SPEEDS) for x in "xyz"
]


def read_state_table(path: Path, text: str) -> list[Trajectory]:
    """Return the one satellite. The frame is named above the header or in the headings."""
    table = read_table(path, [column.pattern for column in (UTC, SECONDS, *_POSITION)])
    caveats, lines = Caveats(), [Place(path, line) for line, _ in table.rows()]
    ending = [re.sub(r"[,;|]", " ", line) for line in text.split("\n")[table.lines_above :][-20:]]
    check_last_row("\n".join(ending), [(lines[-1], row) for row in ending if row.strip()], True)
    has_velocity = any(column.positions(table) for column in _VELOCITY)
    columns = [*_POSITION, *_VELOCITY] if has_velocity else _POSITION
    states = np.column_stack([column.read(table) for column in columns])
    has_units = any(column.stated_units(table, column.position(table)) for column in columns)
    if not has_units and np.linalg.norm(states[0, :3]) < 1e6:
        states *= 1e3  # No satellite is that near to the Earth's centre.
        caveats.add("unit", table.header, "no unit is stated; by their size the states are in km")
    rows = list(map(Row, lines, _epochs(table), states.tolist()))
    name = _stated(table, "name") or path.name.partition(".")[0] or "unnamed"
    return trajectories(Label(Place(path), name), _frame(table, caveats), rows, caveats)


def _stated(table: Table, key: str) -> str:
    """Return the value of a line such as `# frame: GCRS` above the header."""
    found = re.search(rf"(?im)^\W*(?:{key}) *[:=,;\t] *([^,;\t\n\"]*)", table.title)
    return found[1].strip() if found else ""


def _epochs(table: Table) -> list[Epoch]:
    if is_dated(table):
        _, day, second = dates(table)
        return list(map(Epoch, day.tolist(), second.tolist()))
    seconds = elapsed(table, SECONDS.position(table))
    table.check(SECONDS.position(table), abs(seconds) < 1e10, "which is centuries", "correct it")
    try:
        return list(map(Epoch.parse(_stated(table, "epoch(?:_utc)?")).plus, seconds.tolist()))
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
        name = next((word for word in words if named_frame(table.header, word, Caveats())), "")
    key = 'the frame, for which a line like "# frame: GCRS" above the header serves,'
    rotation = named_frame(table.header, name.replace("GCRS", "GCRF"), caveats)
    return Frame(table.header, key, name, rotation)
