"""CelesTrak's space-weather files: SW-*.csv and the fixed-width SW-*.txt."""

import datetime
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from orbit.readers.table import has_column, table_rows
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
_DATE = re.compile(r"(\d{4})[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)([T ]00?:00(:00(\.0+)?)?(Z|\+00:?00)?)?")
_SECTIONS = ("OBSERVED", "DAILY_PREDICTED", "MONTHLY_PREDICTED", "MONTHLY_FIT")
_LINE_LENGTH = 130


def read_rows(path: str | os.PathLike[str]) -> np.ndarray:
    """Read observed and predicted rows. The flux is the observed one, not that at 1 AU."""
    path = Path(path)
    text = plain(read_text(path, MAX_BYTES))
    if re.search(r"^\s*BEGIN (OBSERVED|DAILY_|MONTHLY_)", text, re.MULTILINE):
        found = _fixed_width_rows(path, text)
    elif has_column(text, "DATE"):
        found = _csv_rows(path, text)
    else:
        raise Place(path).error(
            "this is not a CelesTrak space-weather file: it has neither a header with DATE nor "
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


def _csv_rows(path: Path, text: str) -> Iterator[tuple[Place, _Row]]:
    for place, cells in table_rows(path, text, "DATE"):
        for name in ("F10.7_OBS", "AP_AVG"):
            if name not in cells:
                raise Place(path).error(f"the header has no column {name}")
        predicted = cells.get("F10.7_DATA_TYPE", "").upper() in ("PRD", "PRM")
        flux, mean = cells["F10.7_OBS"], cells.get("F10.7_OBS_CENTER81", "")
        aps = [cells["AP_AVG"], *(cells.get(name.upper(), "") for name in THREE_HOURLY)]
        yield place, _row(place, cells["DATE"], flux, mean, aps, predicted)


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
            fields = line[:10], line[112:118], line[118:124]
            aps = [line[start : start + 4] for start in (78, *range(46, 78, 4))]
            yield place, _row(place, *fields, aps, predicted=section != "OBSERVED")
    if section:
        raise place.error(f"the file ends here, before END {section}; it is cut short")


def _row(place: Place, date: str, flux: str, mean: str, aps: list[str], predicted: bool) -> _Row:
    daily, *three_hourly = (_index(place, ap, "Ap", 0.0, 400.0) for ap in aps)
    return (
        _day(place, date),
        _index(place, flux, "F10.7", 40.0, 5000.0),
        _index(place, mean, "the 81-day mean of F10.7", 40.0, 400.0),
        sum(three_hourly) / 8 if math.isnan(daily) else daily,
        predicted,
        *three_hourly,
    )


def _day(place: Place, text: str) -> int:
    try:
        if match := _DATE.fullmatch(text):
            return Epoch.parse(datetime.date(*map(int, match.groups()[:3]))).day
    except ValueError:
        pass
    raise place.error(
        f"the date is {quote(text)}, which is not a year, a month and a day",
        "write dates as 2021-03-20; a spreadsheet may have changed them",
    )


def _index(place: Place, text: str, name: str, lowest: float, highest: float) -> float:
    if text.strip().upper() in ("", "NAN", "NA", "N/A", "NULL"):
        return math.nan
    value = place.number(text, name)
    if value < 0 or value == 0 < lowest or value == 999.9:
        return math.nan  # The fill values of the observatories.
    if not lowest <= value <= highest:
        raise place.error(
            f"{name} is {value:g}, outside {lowest:g} to {highest:g}",
            "correct it or leave it blank",
        )
    return value
