"""Space-weather files: CelesTrak's SW-*.csv and fixed-width SW-*.txt, and tables like them."""

import datetime
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orbit.readers.columns import UTC, Meaning, dates, refuse_near_misses, units
from orbit.readers.table import read_table
from orbit.readers.text import Place, numbered_lines, plain, quote, read_text
from orbit.time.timescales import Epoch

MAX_BYTES = 20_000_000
THREE_HOURLY = tuple(f"ap{number}" for number in range(1, 9))
ROW = np.dtype(
    [("day", "i4"), ("f107", "f4"), ("f107_mean", "f4"), ("ap", "f4"), ("predicted", "?")]
    + [(name, "f4") for name in THREE_HOURLY]
)
"""A row as published: UTC day (MJD), observed F10.7 and its centred 81-day mean in solar flux
units, daily Ap, and the ap of each three hours from midnight. A missing value is NaN."""

_Row = tuple[int, float, float, float, bool, *tuple[float, ...]]
_FLUX_UNITS = {"sfu": 1.0}
_FLUX = Meaning("F10.7_OBS", ("f_?10_?7_?obs(erved)?", "f_?10_?7(_flux)?"), _FLUX_UNITS)
_MEAN_FLUX = Meaning(
    "F10.7_OBS_CENTER81", ("f_?10_?7(_?obs)?_?(cent(er|re)_?81|a|avg|mean|81)",), _FLUX_UNITS
)
_AP = Meaning("AP_AVG", ("ap_?(avg|average|mean|daily)|daily_ap", "ap"), units({"1 nt 2nt": 1.0}))
_EIGHT_AP = [Meaning(f"AP{k}", (f"ap_{k}",), _AP.units, near=r"^ap_?\d") for k in range(1, 9)]
_KIND = Meaning("F10.7_DATA_TYPE", ("f_?10_?7_?data_?type",))
_SECTIONS = ("OBSERVED", "DAILY_PREDICTED", "MONTHLY_PREDICTED", "MONTHLY_FIT")
_LINE_LENGTH = 130
_AP_COLUMNS = (78, *range(46, 78, 4))


def read_rows(path: str | os.PathLike[str]) -> np.ndarray:
    """Read observed and predicted rows. The flux is the observed one, not that at 1 AU."""
    path = Path(path)
    text = plain(read_text(path, MAX_BYTES))
    if re.search(r"^\s*BEGIN (OBSERVED|DAILY_|MONTHLY_)", text, re.MULTILINE):
        found = _fixed_width_rows(path, text)
    elif re.search(r"(?i)f_?10[.,_]?7", text):
        found = _table_rows(path)
    else:
        raise Place(path).error(
            "this is not a CelesTrak space-weather file: it has neither a column of F10.7 nor "
            "a line BEGIN OBSERVED",
            "use SW-All or SW-Last5Years, .csv or .txt, from celestrak.org/SpaceData",
        )
    by_day: dict[int, _Row] = {}
    for place, row in found:
        earlier = by_day.setdefault(row[0], row)
        if earlier[4] and not row[4]:
            by_day[row[0]] = row  # An observation replaces a prediction.
        elif not row[4] and earlier is not row and not np.array_equal(earlier, row, equal_nan=True):
            raise place.error("this date is there twice, with different values", "remove one row")
    rows = np.array(sorted(by_day.values()), dtype=ROW)
    if not np.isfinite(rows["f107"]).any():
        raise Place(path).error("no row has a value of F10.7")
    return rows


def _table_rows(path: Path) -> Iterator[tuple[Place, _Row]]:
    table = read_table(path, [UTC.pattern, _FLUX.pattern, _AP.pattern])
    rows = list(table.rows())
    for line, cells in rows:
        if len(cells) < len(table.columns):
            raise Place(path, line).error(
                "the row has fewer fields than the header; it is cut short"
            )
    refuse_near_misses(table, [_AP, *_EIGHT_AP])
    flux, ap = _FLUX.read(table, gaps=True), _AP.read(table, gaps=True)
    mean, *eight = (
        column.read(table, gaps=True) if column.positions(table) else np.full(len(table), np.nan)
        for column in (_MEAN_FLUX, *_EIGHT_AP)
    )
    kinds = table.texts(_KIND.position(table)) if _KIND.positions(table) else [""] * len(table)
    values = np.column_stack([flux, mean, ap, *eight]).tolist()
    for (line, _), day, indices, kind in zip(rows, dates(table)[1], values, kinds, strict=True):
        place = Place(path, line)
        yield place, _row(place, int(day), indices, kind.upper() in ("PRD", "PRM"))


def _fixed_width_rows(path: Path, text: str) -> Iterator[tuple[Place, _Row]]:
    section = None
    for place, line in numbered_lines(path, text):
        word, *rest = line.split()
        if word == "BEGIN" and section is None:
            if (section := " ".join(rest)) not in _SECTIONS:
                raise place.error(f"the section {quote(section)} is unknown")
        elif word == "END":
            section = None
        elif section and not word.startswith("#"):
            line = line.lstrip()
            # Predicted rows leave fields blank, so only the columns say which value is which.
            if len(line) != _LINE_LENGTH or line[116] + line[122] != "..":
                raise place.error(
                    f"the row does not fill the format's {_LINE_LENGTH} columns; it is cut short, "
                    "or its spaces were changed"
                )
            fields = [line[112:118], line[118:124], *(line[k : k + 4] for k in _AP_COLUMNS)]
            indices = [place.number(f, "an index") if f.strip() else math.nan for f in fields]
            yield place, _row(place, _day(place, line[:10]), indices, section != "OBSERVED")
    if section:
        raise place.error(f"the file ends here, before END {section}; it is cut short")


def _row(place: Place, day: int, indices: list[float], predicted: bool) -> _Row:
    """Check F10.7, its mean, the daily Ap and the eight 3-hourly ones."""
    flux, mean, *aps = indices
    daily, *three_hourly = (_index(place, ap, "Ap", 0.0, 400.0) for ap in aps)
    return (
        day,
        _index(place, flux, "F10.7", 40.0, 5000.0),
        _index(place, mean, "the 81-day mean of F10.7", 40.0, 400.0),
        sum(three_hourly) / 8 if math.isnan(daily) else daily,
        predicted,
        *three_hourly,
    )


def _day(place: Place, text: str) -> int:
    try:
        return Epoch.parse(datetime.date(int(text[:4]), int(text[4:7]), int(text[7:]))).day
    except ValueError:
        raise place.error(f"the date is {quote(text)}, not a year, a month and a day") from None


def _index(place: Place, value: float, name: str, lowest: float, highest: float) -> float:
    if not value >= 0 or value == 0 < lowest or value == 999.9:
        return math.nan  # The fill values of the observatories.
    if not lowest <= value <= highest:
        raise place.error(
            f"{name} is {value:g}, outside {lowest:g} to {highest:g}",
            "correct it or leave it blank",
        )
    return value
