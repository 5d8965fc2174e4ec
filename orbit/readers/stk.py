"""STK ephemeris files (.e) with Cartesian states."""

import re
from decimal import Decimal
from pathlib import Path

import numpy as np

from orbit.maths import Array
from orbit.readers.conventions import Caveats, Entry, Label, TimeSystem, check_centre, spelling
from orbit.readers.text import Line, Place, numbered_lines, quote
from orbit.readers.trajectory import Frame, Rows, Trajectory, check_last_row, trajectories
from orbit.time.timescales import DAY_S, Epoch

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
_UNITS_S = {"EPSEC": 1.0, "EPMIN": 60.0, "EPHR": 3600.0, "EPDAY": DAY_S}
_DATED = {"UTCG": "UTC", "TAIG": "TAI", "TDTG": "TT", "TDBG": "TDB", "GPSG": "GPS"}
_DATED |= dict.fromkeys(("ISOYMD", "ISOYD", "YYYY/MM/DD"), "UTC")
_ONE_DIGIT = re.compile(r":(?=\d(?!\d))")


def read_stk(path: Path, text: str) -> list[Entry[Trajectory]]:
    """Return the satellite, named after the file, with a trajectory between each two manoeuvres."""
    file, caveats = Place(path), Caveats()
    keys, table, lines, closed = _sections(path, text)

    def stated(key: str, default: str = "") -> Line:
        return keys.get(key.upper(), (file, default))

    check_centre("CentralBody", *stated("CentralBody"))
    place, unit = stated("DistanceUnit", "Meters")
    if (metres := _METRES.get(spelling(unit).removesuffix("S"))) is None:
        raise place.error(f"DistanceUnit is {quote(unit)}", "use Meters, Kilometers or Feet")
    place, count = stated("NumberOfEphemerisPoints", str(len(lines)))
    check_last_row(file, text, [line for _, line in lines[-20:]], whole=False)
    if place.number(count, "NumberOfEphemerisPoints") != len(lines):
        caveats.add("count", place, f"it announces {count} states; all {len(lines)} are read")
    if not closed:
        caveats.add("end", lines[-1][0], "END Ephemeris is missing; the file may be cut short")

    columns, stamps, numbers = _COLUMNS[table[2]], [], []
    for place, line in lines:
        words = line.replace(", ", " ").split()
        if len(words) <= columns:
            raise place.error(f"the row is not a time and {columns} numbers; it may be cut short")
        stamps.append((place, " ".join(words[:-columns])))
        numbers += place.numbers(words[-columns:][:6])
    times = _times(stamps, stated("TimeFormat", "EpSec"), stated("ScenarioEpoch"), caveats)
    rows = Rows(lambda row: lines[row][0], *times, metres * np.reshape(numbers, (len(lines), -1)))
    implied = keys[table[0]][0], table[1] or ""
    frame = _frame(stated("CoordinateSystem"), implied, stated("CoordinateSystemEpoch"), caveats)
    label = Label(file, path.name.partition(".")[0] or "unnamed")
    return [(label, lambda: trajectories(label, frame, rows, caveats))]


def _sections(path: Path, text: str) -> tuple[dict[str, Line], re.Match[str], list[Line], bool]:
    """Return the keywords, the table's name, the rows, and whether the file has its end."""
    keys: dict[str, Line] = {}
    rows: list[Line] = []
    table, in_table, closed = None, False, False
    for place, line in numbered_lines(path, text):
        if not (line := line.partition("#")[0].rstrip())[:1].isalpha():
            rows += [(place, line)] if line and in_table else []
            continue
        word, *rest = line.split()
        word = word.upper()
        in_table = word.startswith("EPHEMERIS")
        if in_table and table:
            raise place.error("a second table starts here", "keep each ephemeris in its own file")
        if in_table and not (table := _TABLE.fullmatch(word)):
            fix = "export it as EphemerisTimePosVel"
            raise place.error(f"the table is {quote(line)}, which is not Cartesian", fix)
        closed |= word == "END" and spelling("".join(rest)) == "EPHEMERIS"
        if rows and not closed and not word.startswith(("COVARIANCE", "STATEERROR", "NUMBEROF")):
            raise place.error(f"{quote(line)} is not a row of the table; it may be cut short")
        keys[word] = place, " ".join(rest)
    if not (table and rows):
        raise Place(path).error("no states follow an EphemerisTimePosVel line; it may be cut short")
    return keys, table, rows, closed


def _frame(stated: Line, of_table: Line, epoch: Line, caveats: Caveats) -> Frame:
    (place, name), (table, implied) = stated, of_table
    if implied:
        name = name or ("Fixed" if implied == "ECF" else "J2000")
        said = f"the table's name says {implied}"
        if (spelling(name) == "FIXED") != (implied == "ECF"):
            fix = "call the table EphemerisTimePosVel, and state its frame once"
            raise table.error(f"{said}, but CoordinateSystem is {quote(name)}", fix)
        caveats.add("table", table, f"{said}; it is read in the frame {name}")
    if not name:
        name = "Fixed"
        caveats.add("frame", place, "CoordinateSystem is missing; STK's default, Fixed, is taken")
    elif spelling(name) == "INERTIAL":
        name = "ICRF"
        caveats.add("frame", place, "Inertial is taken to be ICRF; J2000 differs by under 1 m")
    at = _utc(*epoch, caveats) if epoch[1] and "EPOCH" in name.upper() else None
    return Frame.named("CoordinateSystem", (place, name), caveats, at)


def _times(stamps: list[Line], form: Line, origin: Line, caveats: Caveats) -> tuple[Epoch, Array]:
    """Return an instant, and the seconds from it to each stamp."""
    if (name := spelling(form[1])) in _DATED:
        clock = TimeSystem("TimeFormat", form[0], _DATED[name], caveats)
        return clock.parse_all([(place, _date(stamp)) for place, stamp in stamps])
    if name in _MJD_OF_ZERO:
        epochs = [_julian_date(*stamp, _MJD_OF_ZERO[name]) for stamp in stamps]
        return epochs[0], np.array([epoch.seconds_since(epochs[0]) for epoch in epochs])
    if name not in _UNITS_S:
        raise form[0].error(f"TimeFormat is {quote(form[1])}", "use EpSec, UTCG, ISO-YMD or JDate")
    if not origin[1]:
        fix = "add it, as ScenarioEpoch 20 Sep 2022 00:00:00.000"
        raise origin[0].error("ScenarioEpoch is missing, so the times have no origin", fix)
    counts = [place.number(stamp, "the time") for place, stamp in stamps]
    return _utc(*origin, caveats), _UNITS_S[name] * np.array(counts)


def _julian_date(place: Place, stamp: str, mjd_of_zero: Decimal) -> Epoch:
    if not 0 < place.number(stamp, "the time") + float(mjd_of_zero) < 1e5:
        raise place.error(f"the time {stamp} is no date in the file's TimeFormat")
    # A float would round a Julian date to 40 µs, which is 30 cm of flight.
    day, fraction = divmod(Decimal(stamp.upper().replace("D", "E")) + mjd_of_zero, 1)
    return Epoch(int(day), float(fraction * 86400))


def _utc(place: Place, text: str, caveats: Caveats) -> Epoch:
    return TimeSystem("TimeFormat", place, "UTC", caveats).parse(place, _date(text))


def _date(text: str) -> str:
    """Respell one of STK's dates, which may have single digits, or no time of day."""
    text = text.strip('"').upper().removesuffix("UTCG").strip(" .").replace(": ", ":")
    return _ONE_DIGIT.sub(":0", text).replace("/", "-") if ":" in text else f"{text} 00:00:00"
