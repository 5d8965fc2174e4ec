"""What the columns of a user's table mean: their other names, their units, and times."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from orbit.errors import BadValue
from orbit.maths import Array
from orbit.readers.cells import Cells, as_cells, different_texts, distinct, field, forms, instants
from orbit.readers.headings import folded
from orbit.readers.table import Table
from orbit.readers.text import quote
from orbit.time.timescales import DAY_S, Epoch, leap_table, tai_minus_utc

_CLOCK_TIME = re.compile(r"(?:(\d+)(?::| days?,? ))?(\d+):(\d\d):(\d\d(?:\.\d*)?)")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?\d{4}")
_DATE = re.compile(r"(?i)\d+([-/.])\w+\1\d|\d{4}-\d{3}T|\d\d? [a-z]+\.? \d{4}|[a-z]+ \d\d?, \d{4}")
_CAPITAL_UNIT = re.compile(r"(?<![a-zA-Z])([kmunpµμ]??)(pa|[ajkntvw])(?![a-z])")
_SCALED_UNIT = r"(?:[kmunµμ](?:m|Nm|N|rad|T)|[mu]nm?|deg|arcsec)(?:(?:_per_|_|/)s\^?[2²]?)?"
_CAPITALS = re.compile(r"(?<=[\W_])(?!NM$)[A-Z]+(?![a-z])")
"""Words of a name that may be a unit. NM may be newton metres, which need no scaling."""
_MJD_ZERO = np.datetime64("1858-11-17")


def units(sizes: Mapping[str, float]) -> dict[str, float]:
    """Spread {"s sec": 1} over its spellings, which are `folded` and without underscores."""
    return {name: size for names, size in sizes.items() for name in names.split()}


class Meaning(NamedTuple):
    """A column that a kind of table may have, by the heading that the manual gives it."""

    name: str
    other_names: tuple[str, ...] = ()
    """Patterns for `folded` names, the most telling first. A unit may follow each."""
    units: Mapping[str, float] = {}
    """The size of each unit that a heading or a cell may state. Without one, values are SI."""
    near: str = ""
    """Part of a name that suggests this column but does not settle it."""

    @property
    def pattern(self) -> str:
        """The pattern for all its names, as `read_table` takes it."""
        return self._with_unit("|".join((*self.other_names, folded(self.name))))

    def positions(self, table: Table) -> list[int]:
        """Return where the table has this column, under the most telling name that it uses."""
        found = [k for k, column in enumerate(table.columns) if column.is_called(self.pattern)]
        for name in (folded(self.name), *self.other_names) if found[1:] else ():
            if best := [k for k in found if table.columns[k].is_called(self._with_unit(name))]:
                return best
        return found

    def position(self, table: Table) -> int:
        """Return where the table has this column, or refuse the table."""
        return table.position(self.name, self.positions(table))

    def stated_units(self, table: Table, index: int) -> set[str]:
        """Return the units in a column's name and in its brackets."""
        column = table.columns[index]
        pattern = self._with_unit("|".join(self.other_names))
        whole, named = (re.fullmatch(pattern, folded(text)) for text in (str(column), column.name))
        # The brackets may hold the rest of the name, as in "normal (x)".
        if whole and not (named and whole["unit"]):
            stated = [whole["unit"] or ""]
        else:
            stated = [(named and named["unit"]) or "", folded(column.unit)]
        return {unit.replace("_", "") for unit in stated} - {""}

    def read(self, table: Table, index: int | None = None, gaps: bool = False) -> Array:
        """Return the column in SI units. With `gaps`, a cell may give NaN or an infinity."""
        index = self.position(table) if index is None else index
        stated = self.stated_units(table, index)
        if not stated and (scaled := [unit for unit, size in self.units.items() if size != 1]):
            refuse_unit_in_title(table, index, "|".join(unit for unit in scaled if len(unit) > 1))
        sizes = {self.units.get(unit) for unit in stated} or {1.0}
        if (size := sizes.pop()) is None or sizes:
            raise table.header.error(
                f"the unit of the column {quote(str(table.columns[index]))} is not known for "
                f"{self.name}, or differs from that in its name",
                f"give the values in SI units, under the heading {self.name}",
            )
        return self.values(table, index, size, gaps)

    def values(self, table: Table, index: int, size: float, gaps: bool = False) -> Array:
        """Return a column in SI units, given the size of the unit of cells that state none."""
        if table.values(index).dtype.kind != "S":
            return _scaled(table.numbers(index, gaps), size)
        cells = table.cells(index)
        endings = np.strings.lstrip(cells, b"+-0123456789.,'eE ")
        firsts, which = distinct(endings)
        sizes = np.full(len(firsts), size, float)
        for k, ending in enumerate(endings[firsts].tolist()):
            if own := self.units.get(folded(ending.decode(errors="replace")).replace("_", "")):
                bare = np.strings.rstrip(np.strings.replace(cells, ending, b""))
                cells, sizes[k] = np.where(which == k, bare, cells), own
        numbers = table.numbers(index, gaps, cells)
        return numbers * sizes[which] if np.ptp(sizes) else _scaled(numbers, sizes[0])

    def _with_unit(self, name: str) -> str:
        spellings = "|".join("_?".join(unit) for unit in self.units)
        return rf"(?:{name})(?:(?:_in_|_|(?<=[a-z]{{4}}))(?P<unit>{spellings}))?"


def _scaled(numbers: Array, size: float) -> Array:
    """Multiply, but so that 100 ms is exactly the number 0.1."""
    if size == 1:
        return numbers
    inverse = round(1 / size)
    return numbers / inverse if abs(inverse * size - 1) < 1e-12 else numbers * size


def recased(unit: str) -> str:
    """Respell a unit that is all in one case: in a satellite's table, MN is millinewtons."""
    letters = re.sub("sqrt|rt|Hz", "", unit)
    if not (letters.isupper() or letters.islower()):
        return unit
    text = re.sub(r"(?<![a-z])([munpµμ])nm(?![a-z])", r"\1N*m", unit.lower()).replace("hz", "Hz")
    return _CAPITAL_UNIT.sub(lambda match: match[1] + match[2].capitalize(), text)


def refuse_unit_in_title(table: Table, index: int, pattern: str) -> None:
    """Refuse a column without a unit if the lines above the header speak of one, as "in mN"."""
    lead = r"(?i:\bin |[(\[]|unit\w*\W+)"
    found = re.search(rf"{lead}(?!in\b)({pattern})(?![^\W\d])", table.title)
    if found and not any(found[1] in column.unit for column in table.columns):
        raise table.header.error(
            f"the column {quote(table.columns[index].name)} has no unit, but a line above it "
            f"speaks of {found[1]}",
            "end its heading in its unit, in brackets",
        )


def stated_unit(table: Table, index: int) -> str:
    """Return the unit in a heading's brackets, or a scaled one within its name."""
    name, unit, _ = table.columns[index]
    name = _CAPITALS.sub(lambda match: match[0].lower(), name)
    if not unit and (named := re.search(rf"(?<=[\W_])({_SCALED_UNIT})(?![^\W_])", name)):
        unit = named[1].replace("_per_", "/").replace("_", "/")
    if not unit:
        refuse_unit_in_title(table, index, _SCALED_UNIT)
    return recased(unit)


def refuse_near_misses(table: Table, meanings: Sequence[Meaning]) -> None:
    """Refuse a column of numbers that would be ignored, if it resembles one that is absent."""
    used = {k for meaning in meanings for k in meaning.positions(table)}
    absent = [meaning for meaning in meanings if not meaning.positions(table)]
    for index in (k for k in table.numeric_columns() if k not in used):
        heading = folded(str(table.columns[index]))
        alike = [m.name for m in absent if m.near and re.search(m.near, heading)]
        if alike := alike or difflib.get_close_matches(heading, [m.name for m in absent], 2, 0.85):
            raise table.header.error(
                f"the column {quote(str(table.columns[index]))} would be ignored, and there is "
                f"no column {' or '.join(alike)}",
                "give it that heading if that is what it holds; if not, remove it",
            )


SECONDS = Meaning(
    "time_s",
    (
        r"(sim_?|simulation_|rel_|relative_|elapsed_)?time|zeit|temps|tiempo|tempo",
        r"t|tout|time_?stamp|seconds|x_value|(\w+_)?elapsed",
    ),
    units(
        {
            "s sec secs second seconds epsec sek": 1.0,
            "ms msec millisecond milliseconds": 1e-3,
            "us usec microseconds": 1e-6,
            "ns nsec nanos nanoseconds": 1e-9,
            "min mins minute minutes epmin": 60.0,
            "h hr hrs hour hours ephr": 3600.0,
            "d day days epday": DAY_S,
        }
    ),
)
_SCALES = {
    **dict.fromkeys(("utc", "utcg", "gmt", "z", "iso", "isoymd", "utcgregorian"), "UTC"),
    **dict.fromkeys(("gps", "gpst", "gpsg"), "GPS"),
    **dict.fromkeys(("tai", "taig", "taigregorian"), "TAI"),
    **dict.fromkeys(("tt", "tdtg", "ttgregorian"), "TT"),
}
UTC = Meaning(
    "utc",
    (
        r"(utc_?)?(date(_?time)?|time_?stamp|epoch)|datum|\w+(?=_(utc|tai|tt)gregorian)",
        r"(utc_?)?time|t|zeit",
    ),
    dict.fromkeys(_SCALES, 1.0),
)
_TIME_OF_DAY = Meaning("time", (r"(utc_?)?time(_of_day)?|zeit|uhrzeit",), UTC.units)
_TIME_SYSTEM = Meaning("time_system", (r"time_?(sys(tem)?|scale)",))
_DATE_PARTS = [Meaning(a, (b,)) for a, b in (("year", "yyyy"), ("month", "mm"), ("day", "dd"))]


def stamp_columns(table: Table) -> set[int]:
    """Return the positions of the columns whose first cell is a date or a time of day."""
    return {k for k, cell in enumerate(table.sample[0]) if _DATE.match(cell) or ":" in cell}


def is_dated(table: Table) -> bool:
    """Tell whether the rows have dates, and no column of elapsed time."""
    has_dates = any(_DATE.match(table.sample[0][k]) for k in UTC.positions(table))
    return has_dates and set(SECONDS.positions(table)) <= stamp_columns(table)


def elapsed(table: Table, index: int) -> Array:
    """Return a column in seconds. A cell is a number, perhaps with a unit, or hh:mm:ss."""
    if not _CLOCK_TIME.fullmatch(table.sample[0][index]):
        return SECONDS.read(table, index)
    seconds = np.zeros(len(table))
    for rows, first, codes in forms(table.cells(index)):
        if not (clock := _CLOCK_TIME.fullmatch(first)):
            raise table.error(index, rows[0], "which is not a time as hh:mm:ss", "correct it")
        for group, size in enumerate((DAY_S, 3600, 60, 1), 1):
            seconds[rows] += size * field(codes, clock, group)
    return seconds


def dates(table: Table) -> tuple[int, Epoch, Array]:
    """Return the position of the dates, a midnight at the first, and the SI seconds since then."""
    if not UTC.positions(table) and all(part.positions(table) for part in _DATE_PARTS):
        index = _DATE_PARTS[0].position(table)
        parts = np.transpose([part.read(table) for part in _DATE_PARTS])
        cells = as_cells(f"{year:g}-{month:g}-{day:g}" for year, month, day in parts)
        return index, *_instants(table, index, cells, "UTC")
    index = UTC.position(table)
    stated, clock = UTC.stated_units(table, index), None
    if ":" not in table.sample[0][index]:
        clock = min(set(_TIME_OF_DAY.positions(table)) - {index}, default=None)
        stated |= set() if clock is None else _TIME_OF_DAY.stated_units(table, clock)
    for system in _TIME_SYSTEM.positions(table):
        stated |= set(map(folded, different_texts(table.cells(system))))
    # A unit such as yyyy-mm-dd gives the form, and no time scale.
    scales = {_SCALES.get(unit, unit) for unit in stated if not re.search("yy|hh", unit)}
    if len(scales) > 1 or not scales <= set(_SCALES.values()):
        raise table.header.error(
            f"the times under {quote(str(table.columns[index]))} are in {quote(', '.join(scales))}",
            "give dates in UTC, or state GPS, TAI or TT in the heading's brackets",
        )
    (scale,), stamps = scales or {"UTC"}, table.values(index)
    if clock is None and stamps.dtype.kind == "M":
        midnight = Epoch(int((stamps[0] - _MJD_ZERO) // np.timedelta64(1, "D")))
        return index, midnight, seconds_since(midnight, stamps, scale)
    cells = table.cells(index)
    if clock is not None:
        cells = np.strings.add(np.strings.add(cells, b" "), table.cells(clock))
    return index, *_instants(table, index, cells, scale)


def seconds_since(epoch: Epoch, stamps: NDArray[np.generic], scale: str = "UTC") -> Array:
    """Return the SI seconds from an epoch to NumPy's dates on a time scale, with leap seconds."""
    seconds = np.subtract(stamps, _MJD_ZERO + epoch.day) / np.timedelta64(1, "s")
    if scale != "UTC":
        return seconds + Epoch.on_scale(scale, epoch.day, 0.0).seconds_since(epoch)
    days, offsets = leap_table()
    leaps_s = (np.array(days[1:]) - epoch.day) * DAY_S
    first, last = leaps_s.searchsorted([seconds.min(), seconds.max()], "right")
    era = first if first == last else leaps_s.searchsorted(seconds, "right")
    seconds += np.take(offsets, era) - tai_minus_utc(epoch.day) - epoch.second
    return seconds


def row_times(table: Table, epoch: Epoch) -> tuple[int, Array]:
    """Return the position of the times, and their values in seconds since the epoch."""
    if is_dated(table):
        clock, midnight, times = dates(table)
        times += midnight.seconds_since(epoch)
    else:
        if len(SECONDS.positions(table)) > 1:
            raise table.header.error(
                "there is more than one column of times",
                "save each with its signals in its own file",
            )
        # A bare matrix, as Simulink and Modelica take it, has the time first.
        clock = 0 if table.columns[0].name == "column 1" else SECONDS.position(table)
        times = elapsed(table, clock)
    in_order = np.append(True, times[1:] >= times[:-1])
    table.check(clock, in_order, "which is before that of the row above", "sort the rows by time")
    return clock, times


def _instants(table: Table, index: int, cells: Cells, scale: str) -> tuple[Epoch, Array]:
    # The column's other dates tell how to read 05/09/2022. With dots, the day comes first.
    found = [*filter(None, map(_DAY_AND_MONTH.match, different_texts(cells.astype("S12"))))]
    by_day = any(int(match[1]) > 12 or match[2] == "." for match in found) or None
    day_first = False if any(int(match[3]) > 12 for match in found) else by_day

    def read(row: int) -> Epoch:
        try:
            return Epoch.parse(cells[row].decode(errors="replace"), scale, day_first)
        except BadValue as bad:
            fix = "write it as 2024-05-11T09:30:00; a spreadsheet may have changed it"
            raise table.error(index, row, bad.cause, fix) from None

    return instants(cells, read)
