"""What the columns of a user's table mean: their other names, their units, and times."""

import contextlib
import difflib
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from orbit.errors import BadValue, InputError
from orbit.maths import Array
from orbit.readers.table import Table, folded
from orbit.readers.text import quote
from orbit.time.timescales import DAY_S, Epoch, iso_date, tai_minus_utc

_NUMBER_AND_UNIT = re.compile(r"(.*?[\d.]) ?([^\W\dEe].*|%)")
_CLOCK_TIME = re.compile(r"(?:(\d+)(?::| days?,? ))?(\d+):(\d\d):(\d\d(?:\.\d*)?)")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?\d{4}")
_DATE = re.compile(r"(?i)\d+([-/.])\w+\1\d|\d{4}-\d{3}T|\d\d? [a-z]+\.? \d{4}|[a-z]+ \d\d?, \d{4}")
_CAPITAL_UNIT = re.compile(r"(?<![a-zA-Z])([kmunpµμ]??)(pa|[ajkntvw])(?![a-z])")
_SCALED_UNIT = r"(?:[kmunµμ](?:m|Nm|N|rad|T)|[mu]n|deg|arcsec)(?:(?:_per_|_|/)s\^?[2²]?)?"
_MJD_ZERO = np.datetime64("1858-11-17")


def units(sizes: Mapping[str, float]) -> dict[str, float]:
    """Spread {"s sec": 1} over its spellings, which are `folded` and without underscores."""
    return {name: size for names, size in sizes.items() for name in names.split()}


@dataclass(frozen=True)
class Meaning:
    """A column that a kind of table may have, by the heading that the manual gives it."""

    name: str
    other_names: tuple[str, ...] = ()
    """Patterns for `folded` names, the most telling first. A unit may follow each."""
    units: Mapping[str, float] = field(default_factory=dict)
    """The size of each unit that a heading or a cell may state. Without one, values are SI."""
    near: str = ""
    """Part of a name that suggests this column but does not settle it."""

    @property
    def pattern(self) -> str:
        """The pattern for all its names, as `read_table` takes it."""
        return self._with_unit("|".join((*self.other_names, folded(self.name))))

    def positions(self, table: Table) -> list[int]:
        """Return where the table has this column, under the most telling name that it uses."""
        for name in map(self._with_unit, (folded(self.name), *self.other_names)):
            if found := [k for k, column in enumerate(table.columns) if column.is_called(name)]:
                return found
        return []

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
        """Return the column in SI units. With `gaps`, a cell without a value is NaN."""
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
        if table.is_plain(index):
            return _scaled(table.numbers(index, gaps), np.array(size))
        cells, each = table.texts(index), np.full(len(table), size, float)
        for row, match in enumerate(map(_NUMBER_AND_UNIT.fullmatch, cells)):
            if match and (own := self.units.get(folded(match[2]).replace("_", ""))):
                cells[row], each[row] = match[1], own
        return _scaled(table.numbers(index, gaps, cells), each)

    def _with_unit(self, name: str) -> str:
        spellings = "|".join("_?".join(unit) for unit in self.units)
        return rf"(?:{name})(?:(?:_in_|_|(?<=[a-z]{{4}}))(?P<unit>{spellings}))?"


def _scaled(numbers: Array, size: Array) -> Array:
    """Multiply, but so that 100 ms is exactly the number 0.1."""
    inverse = np.fmax(np.round(1 / size), 1)
    is_fraction = np.abs(inverse * size - 1) < 1e-12
    return numbers / inverse if is_fraction.all() else numbers * size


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
    return {k for k, cell in enumerate(next(table.rows())[1]) if _DATE.match(cell) or ":" in cell}


def is_dated(table: Table) -> bool:
    """Tell whether the rows have dates, and no column of elapsed time."""
    first = next(table.rows())[1]
    has_dates = any(_DATE.match(cell) for k, cell in enumerate(first) if k in UTC.positions(table))
    return has_dates and set(SECONDS.positions(table)) <= stamp_columns(table)


def elapsed(table: Table, index: int) -> Array:
    """Return a column in seconds. A cell is a number, perhaps with a unit, or hh:mm:ss."""
    if not table.is_plain(index):
        clocks = [_CLOCK_TIME.fullmatch(cell) for cell in table.texts(index)]
        if all(clocks):
            parts = np.array([clock.groups("0") for clock in clocks if clock], dtype=float)
            return parts @ [DAY_S, 3600.0, 60.0, 1.0]
    return SECONDS.read(table, index)


def dates(table: Table) -> tuple[int, NDArray[np.int64], Array]:
    """Return the position of the dates, and each row's UTC day (MJD) and second of that day."""
    if not UTC.positions(table) and all(part.positions(table) for part in _DATE_PARTS):
        index = _DATE_PARTS[0].position(table)
        parts = np.transpose([part.read(table) for part in _DATE_PARTS])
        return index, *_parsed(table, index, [f"{y:g}-{m:g}-{d:g}" for y, m, d in parts], {"UTC"})
    index = UTC.position(table)
    cells, stated = table.texts(index), UTC.stated_units(table, index)
    if ":" not in cells[0] and (clock := set(_TIME_OF_DAY.positions(table)) - {index}):
        stated |= _TIME_OF_DAY.stated_units(table, min(clock))
        cells = [
            f"{date} {time}" for date, time in zip(cells, table.texts(min(clock)), strict=True)
        ]
    for system in _TIME_SYSTEM.positions(table):
        stated |= set(map(folded, table.texts(system)))
    # A unit such as yyyy-mm-dd gives the form, and no time scale.
    scales = {_SCALES.get(unit, unit) for unit in stated if not re.search("yy|hh", unit)}
    if len(scales) > 1 or not scales <= set(_SCALES.values()):
        raise table.header.error(
            f"the times under {quote(str(table.columns[index]))} are in {quote(', '.join(scales))}",
            "give dates in UTC, or state GPS, TAI or TT in the heading's brackets",
        )
    return index, *_parsed(table, index, cells, scales or {"UTC"})


def day_and_second(stamps: NDArray[np.datetime64]) -> tuple[NDArray[np.int64], Array]:
    """Return the day (MJD) and the second of that day."""
    day = stamps.astype("datetime64[D]")
    return (day - _MJD_ZERO).astype(np.int64), (stamps - day) / np.timedelta64(1, "s")


def seconds_since(epoch: Epoch, day: NDArray[np.int64], second: Array) -> Array:
    """Return the SI seconds from an epoch to each UTC day and second, leap seconds counted."""
    days, which = np.unique(day, return_inverse=True)
    leaps = np.array([tai_minus_utc(int(each)) for each in days])[which] - tai_minus_utc(epoch.day)
    return (day - epoch.day) * DAY_S + leaps + (second - epoch.second)


def row_times(table: Table, epoch: Callable[[], Epoch]) -> tuple[int, Array]:
    """Return the position of the times, and their values in seconds since the epoch.

    `epoch` is asked only if the rows have dates.
    """
    if is_dated(table):
        clock, day, second = dates(table)
        times = seconds_since(epoch(), day, second)
    else:
        if len(SECONDS.positions(table)) > 1:
            raise table.header.error(
                "there is more than one column of times",
                "save each with its signals in its own file",
            )
        # A bare matrix, as Simulink and Modelica take it, has the time first.
        clock = 0 if table.columns[0].name == "column 1" else SECONDS.position(table)
        times = elapsed(table, clock)
    in_order = np.diff(times, prepend=-np.inf) >= 0
    table.check(clock, in_order, "which is before that of the row above", "sort the rows by time")
    return clock, times


def _parsed(
    table: Table, index: int, cells: list[str], scales: set[str]
) -> tuple[NDArray[np.int64], Array]:
    (scale,) = scales
    zone = re.search(r"(Z|\+00:00)?$", cells[0])
    plain = [cell.removesuffix(zone[0]) for cell in cells] if zone and zone[0] else cells
    is_alike = len(set(map(len, plain))) == 1 and "19" < min(plain) <= max(plain) < "22"
    if scale == "UTC" and is_alike and _PLAIN_ISO.fullmatch(plain[0]):
        # NumPy is a hundred times quicker, but knows no leap second and warns of other zones.
        with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            return day_and_second(np.array(plain, "datetime64[ns]"))
    day_first, epochs = _is_day_first(cells), []
    for row, cell in enumerate(cells):
        try:
            epochs.append(Epoch.parse(iso_date(cell, day_first), scale))
        except InputError as error:
            cause = error.cause if isinstance(error, BadValue) else "which is not a date and time"
            fix = "write it as 2024-05-11T09:30:00; a spreadsheet may have changed it"
            table.check(index, np.arange(len(cells)) != row, cause, fix)
    return np.array([epoch.day for epoch in epochs]), np.array([epoch.second for epoch in epochs])


def _is_day_first(cells: list[str]) -> bool | None:
    """Tell 05/09/2022 by the column's other dates. With dots, the day comes first."""
    found = [match for match in map(_DAY_AND_MONTH.match, cells) if match]
    if any(int(match[3]) > 12 for match in found):
        return False
    return any(int(match[1]) > 12 or match[2] == "." for match in found) or None
