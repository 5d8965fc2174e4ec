"""Measured air along an orbit: a table of `utc` and `density_kg_m3`, and perhaps the crosswind."""

import os
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from orbit.errors import BadValue, InputError
from orbit.readers.fields import quote
from orbit.readers.table import Table, read_table
from orbit.time.timescales import Epoch, iso_date

_DENSITY, _WINDS = "density_kg_m3", ("crosswind_east_m_s", "crosswind_north_m_s")
_DENSITY_LIMITS = (1e-18, 1e-5)
_FASTEST_WIND_M_S = 5000.0
_MISSING = ("", "NAN", "NA", "N/A", "#N/A", "NULL")


class Samples(NamedTuple):
    """Rows in order of time, without those that lack a value."""

    epoch: Epoch
    seconds: NDArray[np.float64]
    """Since `epoch`, which is the time of the first row."""
    values: NDArray[np.float64]
    """Density in kg/m3, and if the file has them, the east and north wind in m/s."""


def read_density(path: str | os.PathLike[str]) -> Samples:
    """Read the table. Its rows may be in any order, and may repeat."""
    table = read_table(path, ("utc", _DENSITY))
    has_wind = any(name in table and any(table.texts(name)) for name in _WINDS)
    names = (_DENSITY, *_WINDS) if has_wind else (_DENSITY,)
    cells = zip(*map(table.texts, names), strict=True)
    table = table.only([not any(cell.upper() in _MISSING for cell in row) for row in cells])
    if len(table) < 2:
        raise table.header.error("fewer than two rows have all their values", "add rows")
    values = np.column_stack([table.numbers(name) for name in names])
    table.check(
        _DENSITY,
        (_DENSITY_LIMITS[0] < values[:, 0]) & (values[:, 0] < _DENSITY_LIMITS[1]),
        "which is no density of air in orbit",
        "give it in kg/m3 and in full, such as 4.5e-12, or leave the cell empty",
    )
    for name, wind in zip(names[1:], values.T[1:], strict=True):
        fix = "give it in m/s, or leave the cell empty"
        table.check(name, np.abs(wind) < _FASTEST_WIND_M_S, "which is faster than any wind", fix)

    epochs = [_instant(table, row, text) for row, text in enumerate(table.texts("utc"))]
    first = min(epochs)
    seconds = np.array([epoch.seconds_since(first) for epoch in epochs])
    times, kept, same = np.unique(seconds, return_index=True, return_inverse=True)
    table.check(
        "utc",
        (values == values[kept][same]).all(axis=1),
        "which an earlier row has with other values",
        "give each time once and with its seconds, which a spreadsheet may have dropped",
    )
    if len(times) < 2:
        raise table.header.error("all rows are of one time", "add rows")
    return Samples(first, times, values[kept])


def _instant(table: Table, row: int, text: str) -> Epoch:
    try:
        return Epoch.parse(text)
    except InputError:
        pass
    try:
        return Epoch.parse(iso_date(text))
    except InputError as error:
        cause = error.cause if isinstance(error, BadValue) else "which is not a date and time"
        raise table.place(row).error(
            f"utc is {quote(text)}, {cause}", "write it as 2024-05-11T09:30:00"
        ) from None
