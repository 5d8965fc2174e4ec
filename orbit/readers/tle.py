"""SGP4 element sets and the GCRS states that they give, and the reader of two- and three-line sets.

The sgp4 package reads the numbers; the checks that it lacks are here.
"""

import calendar
import datetime
import math
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from sgp4.alpha5 import from_alpha5
from sgp4.api import SGP4_ERRORS, Satrec
from sgp4.io import compute_checksum, fix_checksum

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.conventions import Caveats, Damaged, Label
from orbit.readers.text import Place, numbered_lines, quote
from orbit.time.frames import state_to_gcrs, teme_from_gcrs
from orbit.time.timescales import DAY_S, Epoch

FRESH_DAYS = 14.0
"""Further from its epoch, a low orbit's element set is off by tens of kilometres or more."""
_REENTRY_ALTITUDE_KM = 80.0
_LARGEST_AXIS_CHANGE = 0.05

_LENGTH = 69
_UNCHECKED = {"1": r".{23}\..{37,44}", "2": r".{54}\..{8,13}"}
"""Lines that end before the check digit, but hold all elements in their columns."""
_NUMBER = r"[A-HJ-NP-Z]\d{4}| *\d+"
_ANGLE = r" *\d+\.\d{4}"
_POWER = r"[ +-][ \d]{4}\d[ +-]\d| {8}|\d{5}-\d\d|[ +-]\d{4}-\d\d"
# For each line: name, first column counted from 1, width, pattern. All other columns are blank.
_FIELDS = {
    "1": (
        ("catalogue number", 3, 5, _NUMBER),
        ("classification", 8, 1, r"[A-Z ]"),
        ("launch designator", 10, 8, r"[ -~]*"),
        ("epoch", 19, 14, r"\d\d *\d+\.\d{8}"),
        ("rate of the mean motion", 34, 10, r"[ +0-]\.\d{8}"),
        ("second rate of the mean motion", 45, 8, _POWER),
        ("drag term", 54, 8, _POWER),
        ("ephemeris type", 63, 1, r"[ \d]"),
        ("set number", 65, 4, r" *\d*"),
    ),
    "2": (
        ("catalogue number", 3, 5, _NUMBER),
        ("inclination", 9, 8, _ANGLE),
        ("ascending node", 18, 8, _ANGLE),
        ("eccentricity", 27, 7, r" *\d+"),
        ("argument of perigee", 35, 8, _ANGLE),
        ("mean anomaly", 44, 8, _ANGLE),
        ("mean motion", 53, 11, r"[ \d]\d\.\d{8}"),
        ("revolution number", 64, 5, r" *\d*"),
    ),
}
_BLANKS = {"1": (2, 9, 18, 33, 44, 53, 62, 64), "2": (2, 8, 17, 26, 34, 43, 52)}
ELEMENT_LINE = re.compile(r"^[ \t]*[12][ \t]+[A-Z]?\d{1,5}[A-Z]?(?:[ \t]+\d|[ \t]{3}|$)", re.M)
_COPY_AGAIN = "copy the set again from its source as plain text"
_NO_LINE = Place(Path()), ""

_Entry = dict[str, tuple[Place, str]]
"""The lines of one set by their number; that of the name is 0."""


@dataclass(frozen=True, eq=False)
class ElementSet:
    """One satellite at one epoch. `model` is an initialised `sgp4.api.Satrec`."""

    label: Label
    caveats: Caveats
    epoch: Epoch
    model: Any
    has_drag_term: bool = True

    def distance_s(self, epoch: Epoch) -> float:
        """Return how far an instant is from the time for which this set is best."""
        return abs(epoch.seconds_since(self.epoch))

    def state_at(self, epoch: Epoch) -> tuple[Array, Array]:
        """Return osculating position and velocity, GCRS, SI."""
        if self.model.ephtype == 4:
            raise self.label.place.error(
                f"the elements of {self.label.name} are for SGP4-XP, which SGP4 would misread",
                "use an ordinary element set (ephemeris type 0)",
            )
        elapsed = epoch.seconds_since(self.epoch)
        if elapsed and not self.has_drag_term:
            raise self.label.place.error(
                f"BSTAR is missing, so the elements of {self.label.name} hold only at {self.epoch}",
                "leave the epoch out, or add BSTAR",
            )
        # Long after a decay SGP4 reports no error again, so the whole way there is checked.
        way = np.union1d(np.linspace(0, 1, 200), np.geomspace(1e-5, 1, 200)) if elapsed else [0.0]
        axis = self.model.a
        for seconds in np.multiply(way, elapsed):
            code, position, velocity = self.model.sgp4_tsince(seconds / 60)
            altitude_km = math.hypot(*position) - self.model.radiusearthkm
            if code or not altitude_km > _REENTRY_ALTITUDE_KM:
                raise self._breakdown(seconds, SGP4_ERRORS.get(code, "it is below 80 km"))
            if abs(self.model.am / axis - 1) > _LARGEST_AXIS_CHANGE:
                raise self._breakdown(seconds, "its drag term has changed the orbit past all trust")
        if abs(elapsed) > FRESH_DAYS * DAY_S:
            self.caveats.add(
                "stale",
                self.label.place,
                f"the elements of {self.label.name} are from {self.epoch.date}, "
                f"{abs(elapsed) / DAY_S:.0f} days from the start. The orbit has their shape, but "
                "the satellite's place on it is not the real one",
            )
        position, velocity = np.multiply([position, velocity], 1e3)
        return state_to_gcrs(teme_from_gcrs, epoch, 0.0, position, velocity)

    def _breakdown(self, seconds: float, cause: str) -> Exception:
        place, name = self.label.place, self.label.name
        if not seconds:
            return place.error(f"the elements of {name} give no orbit: {cause}")
        return place.error(
            f"the elements of {name} are from {self.epoch.isoformat(0)}, and by "
            f"{self.epoch.plus(seconds).isoformat(0)} SGP4 has it re-entered or lost: {cause}",
            "leave the epoch out, or use elements from near the epoch",
        )


def check_elements(place: Place, inclination_deg: float, eccentricity: float, turns: float) -> None:
    """Refuse values that no Earth orbit has. `turns` is the mean motion per day."""
    for name, value, valid in (
        ("inclination", inclination_deg, 0 <= inclination_deg <= 180),
        ("eccentricity", eccentricity, 0 <= eccentricity < 1),
        ("mean motion", turns, 0.01 < turns < 20),
    ):
        if not valid:
            raise place.error(f"the {name} is {value:g}, which no Earth orbit has")


def read_tle(path: Path, text: str) -> list[ElementSet | Damaged]:
    """Return every set in the text. A name line is optional."""
    records: list[ElementSet | Damaged] = []
    for entry in _entries(path, text):
        label = _label(entry)
        try:
            records.append(_element_set(label, entry))
        except InputError as error:
            records.append(Damaged(label, error))
    if (
        records
        and isinstance(last := records[-1], Damaged)
        and len(entry.get("2", _NO_LINE)[1]) < _LENGTH
    ):
        raise last.error  # The file is cut short, and newer sets may be lost.
    return records


def _entries(path: Path, text: str) -> list[_Entry]:
    entries: list[_Entry] = []
    for place, line in numbered_lines(path, text):
        line = line.lstrip()
        if line.startswith(("#", "```")):
            continue
        kind = line[0] if ELEMENT_LINE.match(line) or _is_damaged_element_line(line) else "0"
        if entries and list(entries[-1]) == ["0"] == [kind]:
            entries.pop()  # A title above the first name.
        if not entries or kind <= max(entries[-1]):
            entries.append({})
        entries[-1][kind] = place, line
    return entries


def _label(entry: _Entry) -> Label:
    place, line = entry.get("1") or entry.get("2") or (entry["0"][0], "")
    found = re.match(rf"[12] ({_NUMBER})", line, re.ASCII)
    number = str(from_alpha5(found[1].strip())) if found else ""
    launch = re.fullmatch(r"(\d\d)(\d{3})([A-Z]+)", line[9:17].strip(), re.ASCII)
    designator = f"{_year(launch[1])}-{launch[2]}{launch[3]}" if launch else ""
    name = entry.get("0", _NO_LINE)[1].removeprefix("0 ").strip()
    return Label(place, name or number, number, designator)


def _is_damaged_element_line(line: str) -> bool:
    return line[:2] in ("1 ", "2 ") and len(line) > 50


def _checked(place: Place, line: str) -> str:
    kind = line[0]
    if len(line) < _LENGTH or line[_LENGTH : _LENGTH + 1].strip():
        raise place.error(
            f"line {kind} has {len(line)} characters, not {_LENGTH}; it is cut short, or its "
            "spaces were changed, as web pages do",
            _COPY_AGAIN,
        )
    for name, column, width, pattern in _FIELDS[kind]:
        field = line[column - 1 : column - 1 + width]
        if not re.fullmatch(pattern, field, re.ASCII):
            raise place.error(
                f"the {name}, from column {column}, is {quote(field)}, which is not in its form",
                _COPY_AGAIN,
            )
    for column in _BLANKS[kind]:
        if line[column - 1] != " ":
            raise place.error(f"column {column} should be a space", _COPY_AGAIN)
    if line[_LENGTH - 1] != str(checksum := compute_checksum(line)):
        raise place.error(
            f"the checksum is {quote(line[_LENGTH - 1])} but the line sums to {checksum}",
            f"{_COPY_AGAIN}; if you edited the line, end it with {checksum}",
        )
    return line[:_LENGTH]


def _element_set(label: Label, entry: _Entry) -> ElementSet:
    place, caveats = label.place, Caveats()
    if "1" not in entry:
        raise place.error(
            "this line 2 has no line 1 before it"
            if "2" in entry
            else f"no element set follows {quote(label.name)}; the file may be cut short",
            f"remove the line, or {_COPY_AGAIN}",
        )
    # One short line is damage, which may have shifted its digits. Two are a producer's habit.
    if all(re.fullmatch(form, entry.get(k, _NO_LINE)[1]) for k, form in _UNCHECKED.items()):
        caveats.add("checksum", place, "the lines have no check digits, so a slip would go unseen")
        entry = entry | {k: (entry[k][0], fix_checksum(entry[k][1])) for k in _UNCHECKED}
    first = _checked(*entry["1"])
    if "2" not in entry:
        raise place.error("the file ends before line 2 of this set, or lacks it", _COPY_AGAIN)
    below, second = entry["2"][0], _checked(*entry["2"])
    if first[2:7].lstrip(" 0") != second[2:7].lstrip(" 0"):
        raise below.error(
            f"line 2 is of satellite {second[2:7].strip()}, line 1 of {first[2:7].strip()}",
            _COPY_AGAIN,
        )
    eccentricity = second[26:33].replace(" ", "0")
    check_elements(below, float(second[8:16]), float(f".{eccentricity}"), float(second[52:63]))
    # sgp4 scans from one field into the next, so no field may start with or be a blank.
    rate, drag = (_power(first[start : start + 8]) for start in (44, 53))
    if first[58] == "-":
        caveats.add(
            "drag", place, f"the drag term {first[53:61]} is read with a two-digit exponent"
        )
    number, day = first[2:7].replace(" ", "0"), first[20:32].replace(" ", "0")
    model = Satrec.twoline2rv(
        f"1 {number}{first[7:20]}{day}{first[32:44]}{rate} {drag} {first[62].strip() or 0}    00",
        f"2 {number}{second[7:26]}{eccentricity}{second[33:63]}    00",
    )
    return ElementSet(label, caveats, _epoch(place, first, caveats), model)


def _power(field: str) -> str:
    if field[5] == "-":  # sgp4 would take the first digit of the exponent for its sign.
        sign, digits = (" ", field[:5]) if field[0].isdigit() else (field[0], field[1:5] + "0")
        shift = max(int(field[6:]) - 9, 0)
        return f"{sign}{int(digits) // 10**shift:05}-{int(field[6:]) - shift}"
    return (
        field[0]
        + field[1:6].replace(" ", "0")
        + field[6].replace(" ", "+")
        + (field[7].strip() or "0")
    )


def _year(two_digits: str) -> int:
    return 1957 + (int(two_digits) - 57) % 100


def _epoch(place: Place, first: str, caveats: Caveats) -> Epoch:
    year = _year(first[18:20])
    day, fraction = divmod(Decimal(first[20:32]), 1)
    days, found = 365 + calendar.isleap(year), f"the epoch is on day {day} of {year}"
    if day > days + 1:
        raise place.error(f"{found}, which has no such day", _COPY_AGAIN)
    if not 1 <= day <= days:
        caveats.add("stamp", place, f"{found}; it is carried over into the neighbouring year")
    return Epoch(Epoch.parse(datetime.date(year, 1, 1)).day + int(day) - 1, float(fraction * 86400))
