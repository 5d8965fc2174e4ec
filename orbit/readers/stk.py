"""STK ephemeris files (.e) with Cartesian states."""

import datetime
import re
from collections.abc import Callable
from decimal import Decimal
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

_TABLE = re.compile(r"EPHEMERIS(ECI|ECF|J2000)?TIMEPOS(VEL(?:ACC)?)?")
"""Older versions of STK put the frame into the table's name."""
_COLUMNS = {None: 3, "VEL": 6, "VELACC": 9}
_METRES = {
    **dict.fromkeys(("METER", "METRE", "M"), 1.0),
    **dict.fromkeys(("KILOMETER", "KILOMETRE", "KM"), 1e3),
    **dict.fromkeys(("FEET", "FT"), 0.3048),
    **dict.fromkeys(("NAUTICALMILE", "NM"), 1852.0),
}
_MJD_OF_ZERO = {"JDATE": Decimal("-2400000.5"), "MODJDATE": Decimal(0)}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DATE = re.compile(
    r"(\d\d?) +([A-Z]{3})[A-Z]* +(\d{4})(?: +(\d\d?): ?(\d\d?): ?(\d\d?\.?\d*))?", re.ASCII
)
_GREGORIAN = {"UTCG": "UTC", "TAIG": "TAI", "TDTG": "TT", "TDBG": "TDB", "GPSG": "GPS"}

_Line = tuple[Place, str]


def read_stk(path: Path, text: str) -> list[Trajectory]:
    """Return the satellite, named after the file, with a trajectory between each two manoeuvres."""
    caveats = Caveats()
    keys, table, lines, closed = _sections(path, text)
    columns = _COLUMNS[table[2]]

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
        words = line.replace(", ", " ").split()
        stamp = " ".join(words[:-columns])
        if not stamp:
            raise place.error(f"the row is not a time and {columns} numbers; it may be cut short")
        values = [metres * place.number(word, "a value") for word in words[-columns:][:6]]
        rows.append(Row(place, instant(place, stamp), values))
    system = stated("CoordinateSystem", "")
    if table[1]:
        system = _implied_system(keys[table[0]][0], table[1], system, caveats)
    frame = _frame(system, stated("CoordinateSystemEpoch", ""), caveats)
    name = path.name.partition(".")[0] or "unnamed"
    return trajectories(Label(Place(path), name), frame, rows, caveats)


def _sections(path: Path, text: str) -> tuple[dict[str, _Line], re.Match[str], list[_Line], bool]:
    """Return the keywords, the table's name, the rows, and whether the file has its end."""
    keys: dict[str, _Line] = {}
    rows: list[_Line] = []
    table, in_table, closed = None, False, False
    for place, line in numbered_lines(path, text):
        if not (line := line.partition("#")[0].rstrip()):
            continue
        word, *rest = line.split()
        word = word.upper()
        if not word[0].isalpha():
            rows += [(place, line)] * in_table
            continue
        in_table = word.startswith("EPHEMERIS")
        if in_table and table:
            raise place.error("a second table starts here", "keep each ephemeris in its own file")
        if in_table and not (table := _TABLE.fullmatch(word)):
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
    if not (table and rows):
        raise Place(path).error("no states follow an EphemerisTimePosVel line; it may be cut short")
    return keys, table, rows, closed


def _implied_system(place: Place, implied: str, stated: _Line, caveats: Caveats) -> _Line:
    name = stated[1] or ("Fixed" if implied == "ECF" else "J2000")
    if (spelling(name) == "FIXED") != (implied == "ECF"):
        cause = f"the table's name says {implied}, but CoordinateSystem is {quote(name)}"
        raise place.error(cause, "call the table EphemerisTimePosVel, and state its frame once")
    caveats.add("table", place, f"the table's name says {implied}; it is read in the frame {name}")
    return stated[0], name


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
    if name in _GREGORIAN or name in ("ISOYMD", "ISOYD", "YYYY/MM/DD"):
        clock = TimeSystem(_GREGORIAN.get(name, "UTC"))
        return lambda place, stamp: _date(place, stamp, clock, caveats)
    if name in _MJD_OF_ZERO:
        return lambda place, stamp: _julian_date(place, stamp, _MJD_OF_ZERO[name])
    unit_s = {"EPSEC": 1.0, "EPMIN": 60.0, "EPHR": 3600.0, "EPDAY": DAY_S}.get(name)
    if unit_s is None:
        raise form[0].error(f"TimeFormat is {quote(form[1])}", "use EpSec, UTCG, ISO-YMD or JDate")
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


def _julian_date(place: Place, stamp: str, mjd_of_zero: Decimal) -> Epoch:
    if not 0 < place.number(stamp, "the time") + float(mjd_of_zero) < 1e5:
        raise place.error(f"the time {stamp} is no date in the file's TimeFormat")
    # A float would round a Julian date to 40 µs, which is 30 cm of flight.
    day, fraction = divmod(Decimal(stamp.upper().replace("D", "E")) + mjd_of_zero, 1)
    return Epoch(int(day), float(fraction * 86400))


def _date(place: Place, text: str, clock: TimeSystem, caveats: Caveats) -> Epoch:
    text = text.strip('"').upper().removesuffix("UTCG").strip()
    if re.match(r"\d{4}[-/]", text):
        return clock.parse(place, "the time", text.replace("/", "-"), caveats)
    try:
        if match := _DATE.fullmatch(text):
            day, month, year, hour, minute, second = match.groups("0")
            date = datetime.date(int(year), _MONTHS.index(month) + 1, int(day))
            return clock.at(place, date, (int(hour), int(minute), float(second)), caveats)
    except ValueError:
        pass
    raise place.error(f"{quote(text)} is not a date and time", "write it as 20 Sep 2022 00:00:00.0")
