"""Space-weather files: CelesTrak's SW-*.csv and fixed-width SW-*.txt, and tables like them."""

import re
from pathlib import Path

import numpy as np

from orbit.maths import Array
from orbit.readers.columns import UTC, Meaning, dates, refuse_near_misses, units
from orbit.readers.table import read_table
from orbit.readers.text import File, Place, numbered_lines, plain, quote, read_text
from orbit.time.timescales import mjd

MAX_BYTES = 20_000_000
THREE_HOURLY = tuple(f"ap{number}" for number in range(1, 9))
ROW = np.dtype(
    [("day", "i4"), ("f107", "f4"), ("f107_mean", "f4"), ("ap", "f4"), ("predicted", "?")]
    + [(name, "f4") for name in THREE_HOURLY]
)
"""A row as published: UTC day (MJD), observed F10.7 and its centred 81-day mean in solar flux
units, daily Ap, and the ap of each three hours from midnight. A missing value is NaN."""

_LIMITS = (("F10.7", 40, 5000), ("the 81-day mean of F10.7", 40, 400), *[("Ap", 0, 400)] * 9)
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
_FIELDS = (slice(112, 118), slice(118, 124), *(slice(k, k + 4) for k in (78, *range(46, 78, 4))))

_Row = tuple[int, bool, Place]
"""A row's day (MJD), whether it is predicted, and where it stands."""


def read_rows(path: File) -> np.ndarray:
    """Read observed and predicted rows. The flux is the observed one, not that at 1 AU."""
    path = Path(path)
    text = plain(read_text(path, MAX_BYTES))
    if re.search(r"BEGIN (OBSERVED|DAILY_|MONTHLY_)", text):
        found, indices = _fixed_width_rows(path, text)
    elif re.search(r"(?i)f_?10[.,_]?7", text):
        found, indices = _table_rows(path)
    else:
        raise Place(path).error(
            "this is not a CelesTrak space-weather file: it has neither a column of F10.7 nor "
            "a line BEGIN OBSERVED",
            "use SW-All or SW-Last5Years, .csv or .txt, from celestrak.org/SpaceData",
        )
    for values, (name, lowest, highest) in zip(indices.T, _LIMITS, strict=True):
        is_fill_value = (values < 0) | np.isin(values, (999.9, np.inf, 0 if lowest else np.inf))
        values[is_fill_value] = np.nan
        for row in np.flatnonzero((values < lowest) | (values > highest))[:1]:
            cause = f"{name} is {values[row]:g}, outside {lowest} to {highest}"
            raise found[row][2].error(cause, "correct it or leave it blank")
    if np.isnan(indices[:, 0]).all():
        raise Place(path).error("no row has a value of F10.7")
    indices[:, 2] = np.where(np.isnan(indices[:, 2]), indices[:, 3:].mean(axis=1), indices[:, 2])

    by_day: dict[int, tuple[float, ...]] = {}
    # In this order, an observation goes before a prediction.
    for (day, predicted, place), values in sorted(zip(found, indices.tolist(), strict=True)):
        row = day, *values[:3], predicted, *values[3:]
        first = by_day.setdefault(day, row)
        if first is not row and not predicted and not np.array_equal(first, row, equal_nan=True):
            raise place.error("this date is there twice, with different values", "remove one row")
    return np.array(list(by_day.values()), ROW)


def _table_rows(path: Path) -> tuple[list[_Row], Array]:
    table = read_table(path, [UTC.pattern, _FLUX.pattern, _AP.pattern])
    places = [place for place, _ in table.rows(whole=True)]
    refuse_near_misses(table, [_AP, *_EIGHT_AP])
    indices = np.full((len(table), len(_LIMITS)), np.nan)
    for values, column in zip(indices.T, (_FLUX, _MEAN_FLUX, _AP, *_EIGHT_AP), strict=True):
        if column in (_FLUX, _AP) or column.positions(table):
            values[:] = column.read(table, gaps=True)
    kinds = table.cells(_KIND.position(table)) if _KIND.positions(table) else [b""] * len(table)
    _, midnight, seconds = dates(table)
    days = (midnight.plus(each).day for each in seconds.tolist())
    predicted = (kind.upper() in (b"PRD", b"PRM") for kind in kinds)
    return list(zip(days, predicted, places, strict=True)), indices


def _fixed_width_rows(path: Path, text: str) -> tuple[list[_Row], Array]:
    section, found, indices = None, [], []
    for place, line in numbered_lines(path, text):
        word, *rest = line.split(maxsplit=1)
        if word == "BEGIN" and section is None:
            if (section := "".join(rest)) not in _SECTIONS:
                raise place.error(f"the section {quote(section)} is unknown")
        elif word == "END":
            section = None
        elif section and not word.startswith("#"):
            # Predicted rows leave fields blank, so only the columns say which value is which.
            if len(line) != _LINE_LENGTH or line[116] + line[122] != "..":
                raise place.error(
                    f"the row does not fill the format's {_LINE_LENGTH} columns; it is cut short, "
                    "or its spaces were changed"
                )
            indices += place.numbers([line[field].strip() or "-1" for field in _FIELDS], "an index")
            try:
                day = mjd(int(line[:4]), int(line[4:7]), int(line[7:10]))
            except ValueError:
                cause = f"the date is {quote(line[:10])}, not a year, a month and a day"
                raise place.error(cause) from None
            found.append((day, section != "OBSERVED", place))
    if section:
        raise place.error(f"the file ends here, before END {section}; it is cut short")
    return found, np.reshape(indices, (-1, len(_FIELDS)))
