"""SGP4 element sets, the GCRS states that they give, and the reader of two- and three-line sets."""

import calendar
import functools
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sgp4.alpha5 import from_alpha5
from sgp4.api import SGP4_ERRORS, WGS72, Satrec
from sgp4.io import compute_checksum, fix_checksum

from orbit.maths import Array
from orbit.readers.conventions import Caveats, Entry, Label
from orbit.readers.text import Line, Place, numbered_lines, quote
from orbit.time.frames import Axes
from orbit.time.timescales import DAY_S, Epoch, mjd

FRESH_DAYS = 14.0
"""Further from its epoch, a low orbit's element set is off by tens of kilometres or more."""
_REENTRY_ALTITUDE_KM = 80.0
_LARGEST_AXIS_CHANGE = 0.05
_MJD_OF_SGP4_ZERO = 33281

_LENGTH = 69
_UNCHECKED = {"1": r".{23}\..{37,44}", "2": r".{54}\..{8,13}"}
"""Lines that end before the check digit, but hold all elements in their columns."""
_NUMBER = re.compile(r" ([A-HJ-NP-Z]\d{4}| *\d+)", re.ASCII)
_ANGLE = re.compile(r" +\d+\.\d{4}", re.ASCII)
_POWER = re.compile(r" ([ +-][ \d]{4}\d[ +-]\d| {8}|\d{5}-\d\d|[ +-]\d{4}-\d\d)", re.ASCII)
# The fields of each line, with the space before them: name, last column counted from 1, pattern.
_FIELDS = {
    "1": (
        ("catalogue number", 7, _NUMBER),
        ("classification", 8, re.compile("[A-Z ]")),
        ("launch designator", 17, re.compile(" [ -~]*")),
        ("epoch", 32, re.compile(r" \d\d *\d+\.\d{8}", re.ASCII)),
        ("rate of the mean motion", 43, re.compile(r" [ +0-]\.\d{8}")),
        ("second rate of the mean motion", 52, _POWER),
        ("drag term", 61, _POWER),
        ("ephemeris type", 63, re.compile(r" [ \d]")),
        ("set number", 68, re.compile(r" +\d*")),
    ),
    "2": (
        ("catalogue number", 7, _NUMBER),
        ("inclination", 16, _ANGLE),
        ("ascending node", 25, _ANGLE),
        ("eccentricity", 33, re.compile(r" +\d+", re.ASCII)),
        ("argument of perigee", 42, _ANGLE),
        ("mean anomaly", 51, _ANGLE),
        ("mean motion", 63, re.compile(r" [ \d]\d\.\d{8}", re.ASCII)),
        ("revolution number", 68, re.compile(r" *\d*")),
    ),
}
ELEMENT_LINE = re.compile(r"^[ \t]*[12][ \t]+[A-Z]?\d{1,5}[A-Z]?(?:[ \t]+\d|[ \t]{3}|$)", re.M)
_COPY_AGAIN = "copy the set again from its source as plain text"
_NO_LINE = Place(Path()), ""

_Lines = dict[str, Line]
"""The lines of one set by their number; that of the name is 0."""


def checked_elements(place: Place, values: Iterable[float]) -> list[float]:
    """Return the `elements` of a set, unless no Earth orbit has them."""
    inclination, _, eccentricity, _, _, turns = elements = list(values)
    for name, value, valid in (
        ("inclination", inclination, 0 <= inclination <= 180),
        ("eccentricity", eccentricity, 0 <= eccentricity < 1),
        ("mean motion", turns, 0.01 < turns < 20),
    ):
        if not valid:
            raise place.error(f"the {name} is {value:g}, which no Earth orbit has")
    return elements


class ElementSet(NamedTuple):
    """One satellite at one epoch."""

    label: Label
    caveats: Caveats
    epoch: Epoch
    elements: list[float]
    """Inclination, node, eccentricity, perigee, mean anomaly and turns a day. Angles in degrees."""
    drag: float | None
    """BSTAR, per Earth radius."""
    ephemeris_type: str

    def distance_s(self, epoch: Epoch) -> float:
        """Return how far an instant is from the time for which this set is best."""
        return abs(epoch.seconds_since(self.epoch))

    def state_at(self, epoch: Epoch) -> tuple[Array, Array]:
        """Return osculating position and velocity, GCRS, SI."""
        if self.ephemeris_type in ("4", "4.0"):
            raise self.label.place.error(
                f"the elements of {self.label.name} are for SGP4-XP, which SGP4 would misread",
                "use an ordinary element set (ephemeris type 0)",
            )
        elapsed = epoch.seconds_since(self.epoch)
        if elapsed and self.drag is None:
            raise self.label.place.error(
                f"BSTAR is missing, so the elements of {self.label.name} hold only at {self.epoch}",
                "leave the epoch out, or add BSTAR",
            )
        # Long after a decay SGP4 reports no error again, so the whole way there is checked.
        way = np.union1d(np.linspace(0, 1, 200), np.geomspace(1e-5, 1, 200)) if elapsed else [0.0]
        model = self._model()
        axis = model.a
        for seconds in np.multiply(way, elapsed):
            code, position, velocity = model.sgp4_tsince(seconds / 60)
            altitude_km = math.hypot(*position) - model.radiusearthkm
            if code or not altitude_km > _REENTRY_ALTITUDE_KM:
                raise self._breakdown(seconds, SGP4_ERRORS.get(code, "it is below 80 km"))
            if abs(model.am / axis - 1) > _LARGEST_AXIS_CHANGE:
                raise self._breakdown(seconds, "its drag term has changed the orbit past all trust")
        if abs(elapsed) > FRESH_DAYS * DAY_S:
            self.caveats.add(
                "stale",
                self.label.place,
                f"the elements of {self.label.name} are from {self.epoch.date}, "
                f"{abs(elapsed) / DAY_S:.0f} days from the start. The orbit has their shape, but "
                "the satellite's place on it is not the real one",
            )
        return Axes("TEME").to_gcrs(epoch, *np.multiply([position, velocity], 1e3))

    def _model(self) -> Satrec:
        inclination, node, _, perigee, anomaly, _ = map(math.radians, self.elements)
        _, _, eccentricity, _, _, turns = self.elements
        angles, rate = (perigee, inclination, anomaly), turns / (720 / math.pi)
        # The model's own epoch only places the Sun and Moon, and it uses no rate of the motion.
        days, model = self.epoch.day - _MJD_OF_SGP4_ZERO + self.epoch.second / DAY_S, Satrec()
        drag = self.drag or 0.0
        model.sgp4init(WGS72, "i", 0, days, drag, 0.0, 0.0, eccentricity, *angles, rate, node)
        return model

    def _breakdown(self, seconds: float, cause: str) -> Exception:
        place, name = self.label.place, self.label.name
        if not seconds:
            return place.error(f"the elements of {name} give no orbit: {cause}")
        return place.error(
            f"the elements of {name} are from {self.epoch.isoformat(0)}, and by "
            f"{self.epoch.plus(seconds).isoformat(0)} SGP4 has it re-entered or lost: {cause}",
            "leave the epoch out, or use elements from near the epoch",
        )


def read_tle(path: Path, text: str) -> list[Entry[ElementSet]]:
    """Return every set in the text. A name line is optional."""
    entries: list[_Lines] = []
    for place, line in numbered_lines(path, text):
        if line.startswith(("#", "```")):
            continue
        is_long = line[:2] in ("1 ", "2 ") and len(line) > 50  # Damaged or not, it is no name.
        kind = line[0] if is_long or ELEMENT_LINE.match(line) else "0"
        if entries and list(entries[-1]) == ["0"] == [kind]:
            entries.pop()  # A title above the first name.
        if not entries or kind <= max(entries[-1]):
            entries.append({})
        entries[-1][kind] = place, line
    if entries and len(entries[-1].get("2", _NO_LINE)[1]) < _LENGTH:
        _element_set(entries[-1])  # If the file is cut short, newer sets may be lost.
    return [(_label(lines), functools.partial(_element_set, lines)) for lines in entries]


def _label(entry: _Lines) -> Label:
    place, line = entry.get("1") or entry.get("2") or (entry["0"][0], "")
    found = _NUMBER.match(line, 1)
    number = str(from_alpha5(found[1].strip())) if found else ""
    launch = re.fullmatch(r"(\d\d)(\d{3})([A-Z]+)", line[9:17].strip(), re.ASCII)
    designator = f"{_year(launch[1])}-{launch[2]}{launch[3]}" if launch else ""
    name = entry.get("0", _NO_LINE)[1].removeprefix("0 ").strip()
    return Label(place, name or number, number, designator)


def _checked(place: Place, line: str) -> str:
    kind, start = line[0], 1
    if len(line) < _LENGTH or line[_LENGTH : _LENGTH + 1].strip():
        raise place.error(
            f"line {kind} has {len(line)} characters, not {_LENGTH}; it is cut short, or its "
            "spaces were changed, as web pages do",
            _COPY_AGAIN,
        )
    for name, end, pattern in _FIELDS[kind]:
        if not pattern.fullmatch(line, start, end):
            found = f"the {name}, from column {start + 1}, is {quote(line[start:end])}"
            raise place.error(f"{found}, which is not in its form", _COPY_AGAIN)
        start = end
    if line[start] != str(checksum := compute_checksum(line)):
        raise place.error(
            f"the checksum is {quote(line[start])} but the line sums to {checksum}",
            f"{_COPY_AGAIN}; if you edited the line, end it with {checksum}",
        )
    return line


def _element_set(entry: _Lines) -> list[ElementSet]:
    label, caveats = _label(entry), Caveats()
    place = label.place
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
        entry = {k: (at, fix_checksum(line)) for k, (at, line) in entry.items()}
    first = _checked(*entry["1"])
    if "2" not in entry:
        raise place.error("the file ends before line 2 of this set, or lacks it", _COPY_AGAIN)
    below, second = entry["2"][0], _checked(*entry["2"])
    if first[2:7].lstrip(" 0") != second[2:7].lstrip(" 0"):
        cause = f"line 2 is of satellite {second[2:7].strip()}, line 1 of {first[2:7].strip()}"
        raise below.error(cause, _COPY_AGAIN)
    eccentricity = "." + second[26:33].replace(" ", "0")
    fields = second[8:16], second[17:25], eccentricity, second[34:42], second[43:51], second[52:63]
    elements = checked_elements(below, map(float, fields))
    epoch, drag = _epoch(place, first[18:32], caveats), _drag_term(place, first[53:61], caveats)
    return [ElementSet(label, caveats, epoch, elements, drag, first[62])]


def _drag_term(place: Place, field: str, caveats: Caveats) -> float:
    """Read a number such as -12345-4, which is -0.12345e-4."""
    end = 5 if field[5] == "-" else 6
    if end == 5:
        caveats.add("drag", place, f"the drag term {field} is read with a two-digit exponent")
    sign, digits = ("", field[:end]) if field[0].isdigit() else (field[0], field[1:end])
    return float(f"{sign}.{digits.replace(' ', '0')}") * 10.0 ** int(field[end:].strip() or 0)


def _year(two_digits: str) -> int:
    return 1957 + (int(two_digits) - 57) % 100


def _epoch(place: Place, field: str, caveats: Caveats) -> Epoch:
    year, day, second = _year(field[:2]), int(field[2:5]), int(field[6:]) * 864 / 1e6
    days, found = 365 + calendar.isleap(year), f"the epoch is on day {day} of {year}"
    if day > days + 1:
        raise place.error(f"{found}, which has no such day", _COPY_AGAIN)
    if not 1 <= day <= days:
        caveats.add("stamp", place, f"{found}; it is carried over into the neighbouring year")
    return Epoch(mjd(year, 1, 1) + day - 1, second)
