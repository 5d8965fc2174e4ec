"""SP3 precise orbits, versions a to d: positions in km, velocities in dm/s."""

import calendar
import datetime
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from orbit.errors import InputError
from orbit.readers.conventions import Caveats, Damaged, Label, TimeSystem, named_frame
from orbit.readers.text import Place, numbered_lines, quote
from orbit.readers.trajectory import Frame, Row, Trajectory, trajectories
from orbit.time.timescales import DAY_S, Epoch

FIRST_LINE = re.compile(r"\A\s*#[a-dA-D ][PV ]\d{4}")

_METRES = {"P": 1e3, "V": 0.1}
_COORDINATE = re.compile(r" *-?\d*\.\d+", re.ASCII)
_MISSING = 999999.999999


@dataclass
class _Satellite:
    """Its vectors by the number of their epoch. None is one that the file marks as missing."""

    vectors: dict[tuple[str, int], list[float] | None] = field(default_factory=dict)
    error: InputError | None = None


def read_sp3(path: Path, text: str) -> list[Trajectory | Damaged]:
    """Return each satellite's trajectory, without the rows that the file marks as missing."""
    lines = [(place, line.lstrip()) for place, line in numbered_lines(path, text)]
    head, first = lines[0]
    caveats = Caveats()
    body = _until_eof(lines, text, caveats)
    clock = _clock(lines, caveats)
    epochs: list[tuple[Place, Epoch]] = []
    satellites: dict[str, _Satellite] = defaultdict(_Satellite)
    for place, line in body:
        if line.startswith("*"):
            epoch = _epoch(place, line[1:], clock, caveats)
            if epochs and line[1:].split()[3] == "24" and epoch.plus(-DAY_S) > epochs[-1][1]:
                epoch = epoch.plus(-DAY_S)  # Some write hour 24 with the new day's date.
            epochs.append((place, epoch))
        elif line[0] in _METRES and epochs:
            satellite, key = satellites[line[1:4].strip()], (line[0], len(epochs) - 1)
            if key in satellite.vectors:
                raise place.error("this satellite is there twice at one time; a * line is missing")
            try:
                satellite.vectors[key] = _vector(place, line)
            except InputError as error:
                satellite.error = satellite.error or error
        elif not line.startswith(("#", "+", "%", "/*", "EP", "EV")):
            raise place.error(f"{quote(line)} is not an SP3 record")
    if epochs:
        _compare_header(head, first, clock, epochs, caveats)

    # Long names spill over their columns, to either side.
    name = next((m[0] for m in re.finditer(r"\S+", first) if m.start() < 51 and m.end() > 47), "")
    name = name if len(name) <= 8 else first[46:51].strip()
    frame = Frame(head, "the frame, in columns 47 to 51,", name, named_frame(head, name, caveats))
    records: list[Trajectory | Damaged] = []
    for name, satellite in satellites.items():
        label = Label(Place(path), name)
        if satellite.error:
            records.append(Damaged(label, satellite.error))
        elif rows := _rows(satellite, epochs):
            records += trajectories(label, frame, rows, caveats)
    return records


def _until_eof(
    lines: list[tuple[Place, str]], text: str, caveats: Caveats
) -> list[tuple[Place, str]]:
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


def _clock(lines: list[tuple[Place, str]], caveats: Caveats) -> TimeSystem:
    place, line = next(((p, line) for p, line in lines if line.startswith("%c")), (None, ""))
    name = line[9:12].strip().upper()
    if lines[0][1][1] in "abAB " and name != "UTC":
        return TimeSystem("GPS")
    if place is None:
        raise lines[0][0].error(
            "no %c line gives the time system", "add one, with GPS or UTC in columns 10 to 12"
        )
    if name in ("", "CCC"):
        caveats.add("clock", place, "no time system is stated; GPS time is taken")
        return TimeSystem("GPS")
    return TimeSystem.named(place, "the time system", name)


def _compare_header(
    head: Place, line: str, clock: TimeSystem, epochs: list[tuple[Place, Epoch]], caveats: Caveats
) -> None:
    try:
        start = _epoch(head, line[3:31], clock, Caveats())
        agrees = abs(start.seconds_since(epochs[0][1])) < 1 and int(line[31:39]) == len(epochs)
    except ValueError:
        agrees = False
    if not agrees:
        rows = f"{len(epochs)} epochs from {epochs[0][1]} UTC"
        caveats.add("header", head, f"the header's start or count differs; the {rows} are read")


def _rows(satellite: _Satellite, epochs: list[tuple[Place, Epoch]]) -> list[Row]:
    rows = [
        Row(*epoch, position + (satellite.vectors.get(("V", index)) or []))
        for index, epoch in enumerate(epochs)
        if (position := satellite.vectors.get(("P", index)))
    ]
    # A few rows without a velocity are left out; with many, the positions alone serve better.
    full = [row for row in rows if len(row.state) == 6]
    if len(full) >= 0.9 * len(rows) and rows[:1] == full[:1]:
        return full
    return [row._replace(state=row.state[:3]) for row in rows]


def _epoch(place: Place, text: str, clock: TimeSystem, caveats: Caveats) -> Epoch:
    try:
        *whole, second = text.split()
        year, month, day, hour, minute = map(int, whole)
        date = datetime.date(year, month, 1) + datetime.timedelta(day - 1)
        if not 0 <= day <= calendar.monthrange(year, month)[1] + 1:
            raise ValueError
        if date.month != month:
            caveats.add("stamp", place, f"day {day} is carried over into the neighbouring month")
        return clock.at(place, date, (hour, minute, float(second)), caveats)
    except (ValueError, OverflowError):
        raise place.error(f"{quote(text.strip())} is not a date and time") from None


def _vector(place: Place, line: str) -> list[float] | None:
    # Neighbouring numbers may touch, so only the columns divide them.
    fields = [line[start : start + 14] for start in (4, 18, 32)]
    if len(line) < 46 or not all(map(_COORDINATE.fullmatch, fields)):
        raise place.error(
            "the record does not have three numbers in columns 5 to 46; it is cut short, or its "
            "spaces were changed"
        )
    values = [float(number) for number in fields]
    if not any(values) or _MISSING in values:
        return None
    return [value * _METRES[line[0]] for value in values]
