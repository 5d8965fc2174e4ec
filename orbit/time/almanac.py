"""The Earth's orientation and the places of Sun and Moon, cheaply, at any number of times.

Skyfield is asked on a fixed grid of terrestrial time, a block at a time, and its answers are
interpolated. The result is a function of time alone: it does not depend on what was asked before.
"""

import atexit
import functools
import warnings
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.errors import DataWarning, InputError
from orbit.maths import Array
from orbit.time.timescales import DAY_S, TT_MINUS_TAI_S, Epoch, leap_table

ANGLES, SUN, MOON = slice(0, 5), slice(5, 8), slice(8, 11)
"""The columns of `almanac`."""
ROTATION = 2
"""The column of the Earth's rotation angle."""

FIRST_EPOCH = Epoch.parse("1973-01-02")
"""The Earth-orientation series starts here."""
LAST_EPOCH = Epoch.parse("2053-09-01")
"""DE421 ends a few weeks later."""

MJD_ZERO_JD = 2400000.5
_ARCSECOND = np.pi / 648000
_KERNEL_DAYS = (15020.0, 71180.0)
_EXTRA_TURNS_PER_DAY = 0.00273781191135448
EARTH_RATE = 2 * np.pi * (1 + _EXTRA_TURNS_PER_DAY) / DAY_S
"""rad/s; IERS Conventions (2010), eq. (5.15)."""

# Cubics on this grid miss the Moon by about 100 m, which is 1e-6 of its tidal pull.
NODES_PER_DAY = 4
_NODES_PER_BLOCK = 64

FRACTIONS = np.linspace(0.0, 1.0, 4)
CUBIC_FROM_CHANGES = np.array([[9.0, -4.5, 1.0], [-22.5, 18.0, -4.5], [13.5, -13.5, 4.5]])
"""A cubic's higher terms, from the change of its values at `FRACTIONS` since the first."""


def almanac(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return a row for each time, given in elapsed SI seconds since the epoch.

    `ANGLES` (rad) are the celestial pole's X and Y in GCRS, the rotation angle about it, which
    grows without wrapping from the epoch on, and the polar motion x and y.
    `SUN` and `MOON` (m) are geometric, geocentric and in GCRS axes.
    """
    tt_s = epoch.tt_second + np.atleast_1d(np.asarray(seconds, dtype=float))
    cell, u = np.divmod(tt_s * (NODES_PER_DAY / DAY_S), 1.0)
    cubics = cell_cubics(cell.astype(int) + epoch.day * NODES_PER_DAY)
    u = u[:, None]
    values: Array
    values = ((cubics[:, 3] * u + cubics[:, 2]) * u + cubics[:, 1]) * u + cubics[:, 0]
    values[:, ROTATION] += uniform_angle(epoch.day) + EARTH_RATE * tt_s
    return values


def cell_cubics(cells: NDArray[np.int64]) -> Array:
    """Return the cubics of these cells of the grid, counted from MJD 0: (cells, 4, columns)."""
    block, row = np.divmod(cells, _NODES_PER_BLOCK)
    if (block == block[:1]).all() and block.size:
        return _block_cubics(int(block[0]))[row]
    numbers, which = np.unique(block, return_inverse=True)
    return np.stack([_block_cubics(int(number)) for number in numbers])[which, row]


def check_span(epoch: Epoch, duration_s: float) -> None:
    """Refuse dates that the data do not cover, and warn of what stands in for future ones."""
    if epoch < FIRST_EPOCH or LAST_EPOCH.seconds_since(epoch) < duration_s:
        raise InputError(
            f"{duration_s:g} s from the epoch {epoch} do not lie between {FIRST_EPOCH.date} and "
            f"{LAST_EPOCH.date}, the span of the Earth-orientation series and of DE421.\n"
            "Fix: choose an epoch and a duration within that span."
        )
    last = Epoch(int(earth_orientation_series().day[-1]))
    if last.seconds_since(epoch) < duration_s:
        warnings.warn(
            f"The Earth-orientation data end on {last.date}. After that, UT1 - UTC and polar "
            "motion keep their last values and no leap second occurs. "
            "Upgrading astropy-iers-data extends the data.",
            DataWarning,
            stacklevel=2,
        )


def uniform_angle(day: Any) -> Any:
    """Return the Earth rotation angle at 0 h UT1 of a day (MJD), less one turn for each day."""
    return 2 * np.pi * (0.2790572732640 + _EXTRA_TURNS_PER_DAY * (day - 51544.5))


@functools.cache
def _kernel() -> Any:
    from skyfield.jpllib import SpiceKernel

    # By path: skyfield's loader would download, and skyfield-data's warns about another file.
    kernel = SpiceKernel(str(files("skyfield_data") / "data" / "de421.bsp"))
    atexit.register(kernel.close)
    return kernel


@functools.lru_cache(maxsize=16)
def _block_cubics(number: int) -> Array:
    """Return, for each cell of a block, the cubic through its four nearest nodes."""
    nodes = number * _NODES_PER_BLOCK + np.arange(-1, _NODES_PER_BLOCK + 2)
    values = _ask_skyfield(np.clip(nodes / NODES_PER_DAY, *_KERNEL_DAYS))
    start = values[1:-2]
    before, end, after = values[:-3] - start, values[2:-1] - start, values[3:] - start
    square = (before + end) / 2
    cube = (after - before - 3 * end) / 6
    return np.stack([start, end - square - cube, square, cube], axis=1)


def _ask_skyfield(tt_mjd: Array) -> Array:
    """Return rows like those of `almanac`, less the uniform part of the rotation angle."""
    from skyfield.framelib import itrs

    day, fraction = np.divmod(tt_mjd, 1.0)
    time = timescale().tt_jd(day + MJD_ZERO_JD, fraction)
    # The time scale has no polar motion, so these are the axes of the terrestrial intermediate
    # frame. The angle is counted from where the shortest turn to the pole takes the GCRS x axis.
    x_axis, y_axis, pole = itrs.rotation_at(time)
    x, y, z = pole
    origin = np.array([1 - x * x / (1 + z), -x * y / (1 + z), -x])
    angle = np.arctan2(-(y_axis * origin).sum(0), (x_axis * origin).sum(0))
    angle -= uniform_angle(day) + EARTH_RATE * DAY_S * fraction
    angle = (angle + np.pi) % (2 * np.pi) - np.pi

    series = earth_orientation_series()
    dx, dy, polar_x, polar_y = (
        np.interp(tt_mjd, series.day, daily)
        for daily in (*series.pole_offset, *series.polar_motion)
    )
    kernel = _kernel()
    sun, moon = ((kernel[body] - kernel["earth"]).at(time).position.m for body in ("sun", "moon"))
    return np.column_stack([x + dx, y + dy, angle, polar_x, polar_y, *sun, *moon])


@dataclass(frozen=True)
class EarthOrientationSeries:
    """Daily values, measured and then predicted for about a year. Angles are in radians."""

    day: Array
    """The UTC day, as a modified Julian date."""
    tt_minus_ut1_s: Array
    """Unlike UT1 - UTC, this has no step at a leap second, so it can be interpolated."""
    polar_motion: Array
    """x and y, shape (2, days)."""
    pole_offset: Array
    """dX and dY from the IAU 2000A nutation, shape (2, days); zero where not yet known."""


@functools.cache
def earth_orientation_series() -> EarthOrientationSeries:
    """Read the Bulletin A columns of `finals2000A.all`."""
    # Skyfield's reader of this file leaves out the pole offsets.
    lines = (files("astropy_iers_data") / "data" / "finals2000A.all").read_bytes().splitlines()
    table = np.array([line for line in lines if line[58:68].strip()], dtype="S125")
    characters = table.view(np.uint8).reshape(len(table), -1)

    def column(first: int, last: int) -> Array:
        return _fixed_point(characters[:, first:last])

    day = column(7, 15)
    leap_days, offsets = map(np.array, leap_table())
    tai_minus_utc = offsets[np.searchsorted(leap_days, day, side="right") - 1]
    return EarthOrientationSeries(
        day,
        TT_MINUS_TAI_S + tai_minus_utc - column(58, 68),
        np.array([column(18, 27), column(37, 46)]) * _ARCSECOND,
        np.array([column(97, 106), column(116, 125)]) * _ARCSECOND / 1000,
    )


def _fixed_point(text: NDArray[np.uint8]) -> Array:
    """Read rows of characters whose decimal points are aligned; a blank one is 0.

    One division of whole numbers rounds as `float` does, and much sooner.
    """
    (point,) = np.flatnonzero((text == ord(".")).any(axis=0))
    digits = np.delete(text, point, axis=1) - np.uint8(ord("0"))
    whole = np.einsum("rd,d", digits * (digits < 10), 10.0 ** np.arange(digits.shape[1])[::-1])
    sign = np.where((text == ord("-")).any(axis=1), -1.0, 1.0)
    return sign * whole / 10.0 ** (text.shape[1] - 1 - point)


@functools.cache
def timescale() -> Any:
    """Return a skyfield `Timescale` whose UT1 follows the series and is held beyond its ends."""
    from skyfield.timelib import Timescale

    series = earth_orientation_series()
    tt = series.day + MJD_ZERO_JD + series.tt_minus_ut1_s / DAY_S
    leap_days, offsets = map(np.array, leap_table())
    return Timescale(
        lambda jd: np.interp(jd, tt, series.tt_minus_ut1_s),
        leap_days[1:] + MJD_ZERO_JD,
        offsets[1:],
    )
