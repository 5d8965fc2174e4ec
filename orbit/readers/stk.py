"""STK ephemeris files (.e) with Cartesian states."""

import datetime
import re
from collections.abc import Callable
from pathlib import Path

from orbit.readers.conventions import (
    Caveats,
    Label,
    TimeSystem,
    check_centre,
    named_frame,
    spelling,
)
from orbit.readers.text import Place, numbered_lines, quote
from orbit.readers.trajectory import Frame, Row, Trajectory, check_last_row, trajectories
from orbit.time.timescales import DAY_S, Epoch

BEGIN = re.compile(r"(?im)^[ \t]*BEGIN[ \t]+Ephemeris\b")

_COLUMNS = {"EPHEMERISTIMEPOS": 3, "EPHEMERISTIMEPOSVEL": 6, "EPHEMERISTIMEPOSVELACC": 9}
_METRES = {"METER": 1.0, "M": 1.0, "KILOMETER": 1e3, "KM": 1e3, "FEET": 0.3048, "FT": 0.3048}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DATE = re.compile(
    r"(\d\d?) +([A-Z]{3}) +(\d{4})(?: +(\d\d?): ?(\d\d?): ?(\d\d?\.?\d*))?", re.ASCII
)
_GREGORIAN = {"UTCG": "UTC", "TAIG": "TAI", "TDTG": "TT", "TDBG": "TDB", "GPSG": "GPS"}

_Line = tuple[Place, str]


def read_stk(path: Path, text: str) -> list[Trajectory]:
    """Return the satellite, named after the file, with a trajectory between each two manoeuvres."""
    caveats = Caveats()
    keys, columns, lines, closed = _sections(path, text)

    def stated(key: str, default: str) -> _Line:
        return keys.get(key.upper(), (Place(path), default))

    place, body = stated("CentralBody", "Earth")
    check_centre(place, "CentralBody", body)
    place, unit = stated("DistanceUnit", "Meters")
    if (metres := _METRES.get(spelling(unit).removesuffix("S"))) is None:
        raise place.error(f"DistanceUnit is {quote(unit)}", "use Meters, Kilometers or Feet")

    place, count = stated("NumberOfEphemerisPoints", str(len(lines)))
    check_last_row(text, lines, whole=False)
    if place.number(count, "NumberOfEphemerisPoints") != len(lines):
        caveats.add("count", place, f"it announces {count} states; all {len(lines)} are read")
    if not closed:
        caveats.add("end", lines[-1][0], "END Ephemeris is missing; the file may be cut short")

    instant = _time_reader(stated("TimeFormat", "EpSec"), stated("ScenarioEpoch", ""), caveats)
    rows = []
    for place, line in lines:
        words = line.split()
        stamp = " ".join(words[:-columns])
        if not stamp:
            raise place.error(f"the row is not a time and {columns} numbers; it may be cut short")
        values = [metres * place.number(word, "a value") for word in words[-columns:][:6]]
        rows.append(Row(place, instant(place, stamp), values))
    frame = _frame(stated("CoordinateSystem", ""), stated("CoordinateSystemEpoch", ""), caveats)
    name = path.name.partition(".")[0] or "unnamed"
    return trajectories(Label(Place(path), name), frame, rows, caveats)


def _sections(path: Path, text: str) -> tuple[dict[str, _Line], int, list[_Line], bool]:
    """Return the keywords, the numbers in a row, the rows, and whether the file has its end."""
    keys: dict[str, _Line] = {}
    rows: list[_Line] = []
    columns, in_table, closed = 0, False, False
    for place, line in numbered_lines(path, text):
        word, *rest = line.split()
        word = word.upper()
        if word.startswith("#"):
            continue
        if not word[0].isalpha():
            rows += [(place, line)] * in_table
            continue
        in_table = word.startswith("EPHEMERIS")
        if in_table and columns:
            raise place.error("a second table starts here", "keep each ephemeris in its own file")
        if in_table and not (columns := _COLUMNS.get(word, 0)):
            raise place.error(
                f"the table is {quote(line.strip())}, which is not Cartesian",
                "export it as EphemerisTimePosVel",
            )
        closed |= word == "END" and spelling("".join(rest)) == "EPHEMERIS"
        if rows and not closed and not word.startswith(("COVARIANCE", "STATEERROR", "NUMBEROF")):
            raise place.error(
                f"{quote(line.strip())} is not a row of the table; it may be cut short"
            )
        keys[word] = place, " ".join(rest)
    if not rows:
        raise Place(path).error("no states follow an EphemerisTimePosVel line; it may be cut short")
    return keys, columns, rows, closed


def _frame(system: _Line, epoch: _Line, caveats: Caveats) -> Frame:
    place, name = system
    if not name:
        name = "Fixed"
        caveats.add("frame", place, "CoordinateSystem is missing; STK's default, Fixed, is taken")
    elif spelling(name) == "INERTIAL":
        name = "ICRF"
        caveats.add("frame", place, "Inertial is taken to be ICRF; J2000 differs by under 1 m")
    of_epoch = epoch[1] and "EPOCH" in name.upper()
    at = _date(*epoch, TimeSystem(), caveats) if of_epoch else None
    return Frame(place, "CoordinateSystem", name, named_frame(place, name, caveats, at))


def _time_reader(form: _Line, origin: _Line, caveats: Caveats) -> Callable[[Place, str], Epoch]:
    name = spelling(form[1])
    if name in _GREGORIAN or name in ("ISOYMD", "ISOYD"):
        clock = TimeSystem(_GREGORIAN.get(name, "UTC"))
        return lambda place, stamp: _date(place, stamp, clock, caveats)
    unit_s = {"EPSEC": 1.0, "EPMIN": 60.0, "EPHR": 3600.0, "EPDAY": DAY_S}.get(name)
    if unit_s is None:
        raise form[0].error(f"TimeFormat is {quote(form[1])}", "use EpSec, UTCG or ISO-YMD")
    if not origin[1]:
        raise origin[0].error(
            "ScenarioEpoch is missing, so the times have no origin",
            "add it, as ScenarioEpoch 20 Sep 2022 00:00:00.000",
        )
    start = _date(*origin, TimeSystem(), caveats)

    def instant(place: Place, stamp: str) -> Epoch:
        if abs(seconds := unit_s * place.number(stamp, "the time")) > 1e10:
            raise place.error(f"the time {stamp} is centuries from ScenarioEpoch")
        return start.plus(seconds)

    return instant


def _date(place: Place, text: str, clock: TimeSystem, caveats: Caveats) -> Epoch:
    text = text.strip('"').upper().removesuffix("UTCG").strip()
    if re.match(r"\d{4}-", text):
        return clock.parse(place, "the time", text, caveats)
    try:
        if match := _DATE.fullmatch(text):
            day, month, year, hour, minute, second = match.groups("0")
            date = datetime.date(int(year), _MONTHS.index(month) + 1, int(day))
            return clock.at(place, date, (int(hour), int(minute), float(second)), caveats)
    except ValueError:
        pass
    raise place.error(f"{quote(text)} is not a date and time", "write it as 20 Sep 2022 00:00:00.0")
