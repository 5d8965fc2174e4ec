"""Measured density and crosswind from a user's table, replayed by time in place of the models."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from orbit.environment import packed, unpacked
from orbit.errors import warn
from orbit.maths import Array
from orbit.readers.columns import UTC, Meaning, dates, refuse_near_misses, units
from orbit.readers.table import read_table
from orbit.readers.text import Place
from orbit.time.timescales import Epoch

LONGEST_GAP_S = 600.0
"""A longer gap is refused, unless it is within three of the file's usual steps."""
_SPARE_ROWS = 64
"""So many rows beyond the run are kept; further ones do not change a bit of the spline."""
_DENSITY = Meaning(
    "density_kg_m3",
    (r"((neutral|total|air|atmospheric)_?)?(mass_?)?density", "rho|ρ|dens"),
    units({"kgm3 kgperm3": 1.0, "gcm3 gpercm3": 1e3, "gm3": 1e-3, "kgkm3": 1e-9}),
)
_WINDS = [
    Meaning(
        f"crosswind_{way}_m_s",
        (rf"(cross_?)?wind_?({names})|({names})_?(cross_?)?wind",),
        units({"ms msec ms1 mps mpers": 1.0, "kms kmsec kms1": 1e3, "kmh": 1 / 3.6}),
        near=rf"wind|{way}|zonal|merid",
    )
    for way, names in (("east", "e|east(ward)?|zonal"), ("north", "n|north(ward)?|meridional"))
]
_DENSITY_LIMITS = (1e-18, 1e-5)
_FASTEST_WIND_M_S = 5000.0


@dataclass(frozen=True, eq=False)
class MeasuredAir:
    """Rows of the density's logarithm, and perhaps the east and north wind in m/s."""

    epoch: Epoch
    seconds: Array
    values: Array

    @classmethod
    def from_file(cls, path: Path, start: Epoch, duration_s: float) -> "MeasuredAir":
        """Return the part of a user's file that a run needs, or refuse it with the dates."""
        epoch, seconds, values = read_density(path)
        begin = start.seconds_since(epoch)
        end, usual = begin + duration_s, float(np.median(np.diff(seconds)))

        def span(first: float, last: float) -> str:
            return f"{epoch.plus(first).isoformat(0)} to {epoch.plus(last).isoformat(0)}"

        if begin < -1e-3 or end > seconds[-1] + 1e-3:
            cause = f"it covers {span(0, seconds[-1])}, and the run {span(begin, end)}"
            raise Place(path).error(cause, "set epoch and duration within the file")
        gaps = np.flatnonzero(np.diff(seconds) > 1.5 * usual)
        flown = [(a, b) for a, b in seconds[np.c_[gaps, gaps + 1]] if b > begin and a < end]
        longest = max(LONGEST_GAP_S, 3 * usual)
        for gap in (span(first, last) for first, last in flown if last - first > longest):
            cause = f"it has no values from {gap}, a gap of more than {longest:g} s"
            raise Place(path).error(cause, "fill the gap, or set epoch and duration to avoid it")
        if flown:
            more = f", and {len(flown) - 1} more" if len(flown) > 1 else ""
            warn(f"{path}: a straight line bridges the gap from {span(*flown[0])}{more}.")

        first, last = np.searchsorted(seconds, [begin, end])
        kept = slice(max(first - _SPARE_ROWS, 0), last + _SPARE_ROWS)
        values[:, 0] = np.log(values[:, 0])
        # Across a gap a spline would swing wide, so rows are added there.
        steps = np.diff(seconds[kept]) / usual
        rows = np.append(0, np.where(steps > 1.5, np.minimum(steps.round(), 1000), 1).cumsum())
        times = np.interp(np.arange(rows[-1] + 1), rows, seconds[kept])
        return cls(epoch, times, np.column_stack([np.interp(times, seconds, x) for x in values.T]))

    @classmethod
    def from_bytes(cls, data: bytes) -> "MeasuredAir":
        """Undo `to_bytes`."""
        (day, second), seconds, values = unpacked(data, 3)
        return cls(Epoch(int(day), float(second)), seconds, values)

    def to_bytes(self) -> bytes:
        """Return the rows as an option of the FMU."""
        return packed([self.epoch.day, self.epoch.second], self.seconds, self.values)

    @property
    def has_wind(self) -> bool:
        """Whether there is a crosswind."""
        return self.values.shape[1] > 1

    def at(self, epoch: Epoch, seconds: Array, step_s: float) -> tuple[Array, Array]:
        """Return a row of values for each time, and their change per step. The ends are held.

        Rows that are closer than the steps are averaged over each step, lest they alias.
        """
        ends = self.seconds[0], self.seconds[-1]
        times = np.clip(seconds + epoch.seconds_since(self.epoch), *ends)
        spline, integral, usual = self._splines
        if usual > 0.999 * step_s:
            return spline(times), step_s * spline(times, 1)
        before, after = (np.clip(times + side * step_s / 2, *ends) for side in (-1, 1))
        width = (after - before)[:, None]
        mean = (integral(after) - integral(before)) / width
        return mean, step_s * (spline(after) - spline(before)) / width

    @functools.cached_property
    def _splines(self) -> tuple[Any, Any, float]:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self.seconds, self.values, bc_type="natural")
        return spline, spline.antiderivative(), float(np.median(np.diff(self.seconds)))


def read_density(path: Path) -> tuple[Epoch, Array, Array]:
    """Return the first time, the seconds since then, and the values of each whole row, in order.

    They are the density in kg/m3, and if the file has them, the east and north wind in m/s.
    """
    table = read_table(path, [UTC.pattern, _DENSITY.pattern])
    density = _DENSITY.read(table, gaps=True)
    winds = [wind.read(table, gaps=True) for wind in _WINDS if wind.positions(table)]
    if np.isfinite(winds).any():
        winds = [wind.read(table, gaps=True) for wind in _WINDS]
    else:
        winds = []
        refuse_near_misses(table, [_DENSITY, *_WINDS])
    values = np.column_stack([density, *winds]) if winds else density[:, np.newaxis]
    lacking = ~np.isfinite(values).all(axis=1)
    table.check(
        _DENSITY.position(table),
        lacking | ((_DENSITY_LIMITS[0] < density) & (density < _DENSITY_LIMITS[1])),
        "which is no density of air in orbit",
        "give it in kg/m3 and in full, such as 4.5e-12, or leave the cell empty",
    )
    for column, wind in zip(_WINDS, winds, strict=False):
        is_sound = lacking | (np.abs(wind) < _FASTEST_WIND_M_S)
        fix = "give it in m/s, or leave the cell empty"
        table.check(column.position(table), is_sound, "which is faster than any wind", fix)

    index, midnight, seconds = dates(table)
    if lacking.any() or not (seconds[1:] > seconds[:-1]).all():
        rows = np.flatnonzero(~lacking)
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        seconds, values = seconds[rows], values[rows]
        repeats = np.flatnonzero(seconds[1:] == seconds[:-1]) + 1
        for row in rows[repeats[(values[repeats] != values[repeats - 1]).any(axis=1)]][:1]:
            fix = "give each time once and with its seconds, which a spreadsheet may have dropped"
            raise table.error(index, row, "which an earlier row has with other values", fix)
        seconds, values = np.delete(seconds, repeats), np.delete(values, repeats, axis=0)
    if len(seconds) < 2:
        raise table.header.error("fewer than two times have all their values", "add rows")
    return midnight.plus(seconds[0]), seconds - seconds[0], values
