"""Curves over frequency, such as a noise density or a bound, and the reader of their files."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.errors import InputError
from orbit.readers.table import Table, read_table
from orbit.readers.text import quote

MOST_POINTS = 50_000
_HERTZ = {"hz": 1.0, "1/s": 1.0, "mhz": 1e-3, "uhz": 1e-6, "µhz": 1e-6, "khz": 1e3}
_FREQUENCY = re.compile(r"(f|fre[qk].*|[mk]?hz)([ _].*)?", re.IGNORECASE)
_NOT_SI_AMPLITUDE = re.compile(r"(?<![a-z])(psd|power|db|[munpµμ](n|m|rad)|deg|arcsec)(?![a-z])")


@dataclass(frozen=True)
class Curve:
    """Positive values at rising frequencies in Hz, joined by straight lines on log-log axes."""

    frequencies: tuple[float, ...]
    values: tuple[float, ...]
    unit: str = field(default="", compare=False, kw_only=True)
    """The amplitude density's unit as the user stated it, if at all. The values are in SI units."""

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency."""
        return self.frequencies[0], self.frequencies[-1]

    def __call__(self, frequency_hz: ArrayLike) -> NDArray[np.float64]:
        """Return the curve at these frequencies. It stays level beyond its ends."""
        inside = np.log(np.clip(frequency_hz, *self.span))
        return np.exp(np.interp(inside, np.log(self.frequencies), np.log(self.values)))


def read_curves(path: str | os.PathLike[str], to_si: Callable[[str], float]) -> tuple[Curve, ...]:
    """Read a curve from each column beside that of the frequencies.

    That is the first, unless another is named so. `to_si` gives the factor for a unit that a
    heading states, as in `noise (uN/sqrt(Hz))`, or raises `InputError` with a cause and a fix.
    """
    table = read_table(path)
    used = table.numeric_columns()
    if len(used) < 2 or not 2 <= len(table) <= MOST_POINTS:
        raise table.header.error(
            f"the curve has {len(table)} rows and {len(used)} columns of numbers",
            f"give from 2 to {MOST_POINTS} rows, each with a frequency and a value",
        )
    first = next((k for k in used if _FREQUENCY.fullmatch(table.columns[k].name)), used[0])
    frequencies = _positive(table, first) * _hertz(table, first)
    table.check_rising(first, frequencies)
    return tuple(
        Curve(
            tuple(frequencies.tolist()),
            tuple(_values(table, k, to_si).tolist()),
            unit=table.columns[k].unit,
        )
        for k in used
        if k != first
    )


def _positive(table: Table, column: int) -> NDArray[np.float64]:
    numbers = table.numbers(column)
    fix = "correct or remove the row: a curve lies on logarithmic axes"
    table.check(column, numbers > 0, "which is not above zero", fix)
    return numbers


def _hertz(table: Table, column: int) -> float:
    name, unit = table.columns[column]
    ending = re.search(r"([mukµ]?hz|rad.*s)$", name.lower())
    unit = unit or (ending[0] if ending else "Hz")
    if unit.lower() not in _HERTZ or unit == "MHz":
        raise table.header.error(f"the frequencies are in {quote(unit)}", "give them in Hz")
    return _HERTZ[unit.lower()]


def _values(table: Table, column: int, to_si: Callable[[str], float]) -> NDArray[np.float64]:
    name, unit = table.columns[column]
    if not unit and _NOT_SI_AMPLITUDE.search(name.lower()):
        raise table.header.error(
            f"the heading {quote(name)} suggests that this is no amplitude density in SI units",
            'give such values, or end the heading in their unit, as in "noise (uN/sqrt(Hz))"',
        )
    try:
        factor = to_si(unit) if unit else 1.0
    except InputError as error:
        raise InputError(f"{table.header}: the heading {quote(name)} has a unit, {error}") from None
    return _positive(table, column) * factor
