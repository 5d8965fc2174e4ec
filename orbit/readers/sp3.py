"""SP3 precise orbits, versions a to d: positions in km, velocities in dm/s."""

import calendar
import contextlib
import functools
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from orbit.maths import Array
from orbit.readers.cells import as_cells, instants
from orbit.readers.conventions import Caveats, Entry, Label, TimeSystem
from orbit.readers.text import Line, Place, numbered_lines, quote
from orbit.readers.trajectory import Frame, Rows, Trajectory, trajectories
from orbit.time.timescales import DAY_S, Epoch, mjd

_COORDINATES = re.compile(
    "...." + "".join(rf"( *-?\d*\.\d+)(?<=^.{{{end}}})" for end in (18, 32, 46)), re.ASCII
)
"""Neighbouring numbers may touch, so only the columns divide them."""
_MINUTE_AND_SECOND = re.compile(r"(?:\d+ +){4}(\d+) +(\d+\.?\d*)$", re.ASCII)
_MISSING = 999999.999999

_Records = dict[tuple[int, bool], Line]
"""A satellite's lines, by the number of their epoch and by whether they hold a velocity."""


def read_sp3(path: Path, text: str) -> list[Entry[Trajectory]]:
    """Return each satellite's trajectory, without the rows that the file marks as missing."""
    lines, caveats = list(numbered_lines(path, text)), Caveats()
    stamps: list[Line] = []
    satellites: dict[str, _Records] = defaultdict(dict)
    for entry in _until_eof(lines, text, caveats):
        place, line = entry
        if line[0] in "PV" and stamps:
            records = satellites[line[1:4].strip()]
            if records.setdefault((len(stamps) - 1, line[0] == "V"), entry) is not entry:
                raise place.error("this satellite is there twice at one time; a * line is missing")
        elif line[0] == "*":
            stamps.append((place, line[1:].strip()))
        elif not line.startswith(("#", "+", "%", "/*", "EP", "EV")):
            raise place.error(f"{quote(line)} is not an SP3 record")
    if not stamps:
        return []
    origin, seconds = _times(lines, stamps, caveats)
    head, first = lines[0]
    # Long names spill over their columns, to either side.
    name = next((m[0] for m in re.finditer(r"\S+", first) if m.start() < 51 and m.end() > 47), "")
    name = name if len(name) <= 8 else first[46:51].strip()
    frame = Frame.named("the frame, in columns 47 to 51,", (head, name), caveats)

    def read(label: Label) -> list[Trajectory]:
        kept, states = _states(satellites[label.name], len(stamps))
        rows = Rows(lambda row: stamps[kept[row]][0], origin, seconds[kept], states)
        return trajectories(label, frame, rows, caveats) if kept else []

    labels = (Label(Place(path), name) for name in satellites if _has_values(satellites[name]))
    return [(label, functools.partial(read, label)) for label in labels]


def _has_values(records: _Records) -> bool:
    return any(line[4:46].strip(" 09.") for _, line in records.values())


def _until_eof(lines: list[Line], text: str, caveats: Caveats) -> list[Line]:
    end = next((k for k, (_, line) in enumerate(lines) if line.upper() == "EOF"), None)
    if end is not None:
        for place, line in lines[end:]:
            if line.startswith(("*", "P")):
                raise place.error("states follow the EOF line", "keep each SP3 in its own file")
        return lines[:end]
    place, last = lines[-1]
    alike = [len(line) for _, line in lines[:-1] if line[:4] == last[:4]]
    whole = len(last) >= min(alike, default=60) and len(last) >= 46
    if last[0] not in "PVE" or not (whole or (text.endswith("\n") and len(last) in (46, 60))):
        raise place.error("the file ends here, without EOF; it is cut short")
    caveats.add("end", place, "the file has no EOF line; it is read as far as it goes")
    return lines


def _time_system(lines: list[Line], caveats: Caveats) -> tuple[Place, str]:
    head, first = lines[0]
    place, line = next((entry for entry in lines if entry[1].startswith("%c")), (head, ""))
    name = line[9:12].strip().upper()
    if first[1] in "abAB " and name != "UTC":
        return place, "GPS"
    if not line:
        fix = "add one, with GPS or UTC in columns 10 to 12"
        raise head.error("no %c line gives the time system", fix)
    if name in ("", "CCC"):
        caveats.add("clock", place, "no time system is stated; GPS time is taken")
        return place, "GPS"
    return place, name


def _times(lines: list[Line], stamps: list[Line], caveats: Caveats) -> tuple[Epoch, Array]:
    clock = TimeSystem("the time system", *_time_system(lines, caveats), caveats)
    cells = as_cells(stamp for _, stamp in stamps)
    origin, seconds = instants(cells, lambda row: _epoch(*stamps[row], clock), _MINUTE_AND_SECOND)
    for row in np.flatnonzero(np.diff(seconds) > DAY_S) + 1:
        if stamps[row][1].split()[3] == "24":  # Some write that hour with the new day's date.
            seconds[row] -= DAY_S
    (head, line), start = lines[0], origin.plus(seconds[0])
    with contextlib.suppress(ValueError):
        is_on_time = abs(_epoch(head, line[3:31], clock).seconds_since(start)) < 1
        if is_on_time and int(line[31:39]) == len(stamps):
            return origin, seconds
    rows = f"{len(stamps)} epochs from {start} UTC"
    caveats.add("header", head, f"the header's start or count differs; the {rows} are read")
    return origin, seconds


def _epoch(place: Place, text: str, clock: TimeSystem) -> Epoch:
    try:
        *whole, second = text.split()
        year, month, day, hour, minute = map(int, whole)
        first, days = mjd(year, month, 1), calendar.monthrange(year, month)[1]
        if not 0 <= day <= days + 1:
            raise ValueError
        if not 1 <= day <= days:
            clock.caveats.add("stamp", place, f"day {day} is carried over into the month beside it")
        return clock.at(place, first + day - 1, hour, minute, float(second))
    except (ValueError, OverflowError):
        raise place.error(f"{quote(text.strip())} is not a date and time") from None


def _states(records: _Records, epochs: int) -> tuple[list[int], Array]:
    """Return the numbers of the epochs at which a satellite has a state, and those states in SI."""
    numbers: list[float] = []
    for place, line in records.values():
        if not (match := _COORDINATES.match(line)):
            raise place.error(
                "the record does not have three numbers in columns 5 to 46; it is cut short, or "
                "its spaces were changed"
            )
        numbers += map(float, match.groups())
    vectors = np.zeros((epochs, 2, 3))
    vectors[*np.transpose(list(records))] = np.reshape(numbers, (-1, 3))
    has_position, has_velocity = (vectors.any(axis=2) & (vectors != _MISSING).all(axis=2)).T
    rows, states = np.flatnonzero(has_position), (vectors * [[1e3], [0.1]]).reshape(-1, 6)
    # A few rows without a velocity are left out; with many, the positions alone serve better.
    full = rows[has_velocity[rows]]
    if len(full) >= 0.9 * len(rows) and has_velocity[rows[:1]].all():
        return full.tolist(), states[full]
    return rows.tolist(), states[rows, :3]
