"""The Earth's orientation and the places of Sun and Moon, cheaply, at any number of times.

Skyfield is asked on a fixed grid of terrestrial time, a block at a time, and its answers are
interpolated. The result is a function of time alone: it does not depend on what was asked before.
"""

import atexit
import bisect
import functools
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from orbit.errors import InputError, warn
from orbit.maths import Array
from orbit.time.timescales import DAY_S, TT_MINUS_TAI_S, Epoch, leap_table, tai_minus_utc

ANGLES, SUN, MOON = slice(0, 5), slice(5, 8), slice(8, 11)
"""The columns of `almanac`."""
ROTATION = 2
"""The column of the Earth's rotation angle."""

FIRST_EPOCH = Epoch.parse("1973-01-02")
"""The Earth-orientation series starts here."""
LAST_EPOCH = Epoch.parse("2053-09-01")
"""DE421 ends a few weeks later."""

_JD_OF_MJD = 2400000.5
_COLUMNS = (7, 15), (58, 68), (18, 27), (37, 46), (97, 106), (116, 125)
"""Of the day, UT1 - UTC, polar motion in arcseconds, and pole offsets in thousandths of them."""
_ARCSECOND = np.pi / 648000
_KERNEL_DAYS = (15020.0, 71180.0)
_EXTRA_TURNS_PER_DAY = 0.00273781191135448
EARTH_RATE = 2 * np.pi * (1 + _EXTRA_TURNS_PER_DAY) / DAY_S
"""rad/s; IERS Conventions (2010), eq. (5.15)."""

# Cubics on this grid miss the Moon by about 100 m, which is 1e-6 of its tidal pull.
_NODES_PER_DAY = 4
CELL_S = DAY_S / _NODES_PER_DAY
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
    cell, u = np.divmod(tt_s * (_NODES_PER_DAY / DAY_S), 1.0)
    cells = cell.astype(int) + epoch.day * _NODES_PER_DAY
    blocks = range(cells.min() // _NODES_PER_BLOCK, cells.max() // _NODES_PER_BLOCK + 1)
    cubics = np.concatenate([*map(_block_cubics, blocks)])[cells - blocks[0] * _NODES_PER_BLOCK]
    values: Array = polyval(u[:, None], cubics.transpose(1, 0, 2), tensor=False)
    values[:, ROTATION] += uniform_angle(epoch.day) + EARTH_RATE * tt_s
    return values


def check_span(epoch: Epoch, duration_s: float) -> None:
    """Refuse dates that the data do not cover, and warn of what stands in for future ones."""
    if epoch < FIRST_EPOCH or LAST_EPOCH.seconds_since(epoch) < duration_s:
        raise InputError(
            f"{duration_s:g} s from the epoch {epoch} do not lie between {FIRST_EPOCH.date} and "
            f"{LAST_EPOCH.date}, the span of the Earth-orientation series and of DE421.\n"
            "Fix: choose an epoch and a duration within that span."
        )
    last = Epoch(last_orientation_day())
    if last.seconds_since(epoch) < duration_s:
        warn(
            f"The Earth-orientation data end on {last.date}. After that, UT1 - UTC and polar "
            "motion keep their last values and no leap second occurs. "
            "Upgrading astropy-iers-data extends the data."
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


@functools.lru_cache(maxsize=256)
def _block_cubics(number: int) -> Array:
    """Return, for each cell of a block, the cubic through its four nearest nodes."""
    nodes = number * _NODES_PER_BLOCK + np.arange(-1, _NODES_PER_BLOCK + 2)
    values = _ask_skyfield(np.clip(nodes / _NODES_PER_DAY, *_KERNEL_DAYS))
    start = values[1:-2]
    before, end, after = values[:-3] - start, values[2:-1] - start, values[3:] - start
    square = (before + end) / 2
    cube = (after - before - 3 * end) / 6
    return np.stack([start, end - square - cube, square, cube], axis=1)


def _ask_skyfield(tt_mjd: Array) -> Array:
    """Return rows like those of `almanac`, less the uniform part of the rotation angle."""
    from skyfield.framelib import itrs

    day, fraction = np.divmod(tt_mjd, 1.0)
    time = skyfield_time(day, fraction)
    # The time scale has no polar motion, so these are the axes of the terrestrial intermediate
    # frame. The angle is counted from where the shortest turn to the pole takes the GCRS x axis.
    x_axis, y_axis, pole = itrs.rotation_at(time)
    x, y, z = pole
    origin = np.array([1 - x * x / (1 + z), -x * y / (1 + z), -x])
    angle = np.arctan2(-(y_axis * origin).sum(0), (x_axis * origin).sum(0))
    angle -= uniform_angle(day) + EARTH_RATE * DAY_S * fraction
    angle = (angle + np.pi) % (2 * np.pi) - np.pi

    _, polar_x, polar_y, dx, dy = earth_orientation(tt_mjd)
    kernel = _kernel()
    sun, moon = ((kernel[body] - kernel["earth"]).at(time).position.m for body in ("sun", "moon"))
    return np.column_stack([x + dx, y + dy, angle, polar_x, polar_y, *sun, *moon])


@functools.cache
def _finals() -> list[bytes]:
    """Return the lines of `finals2000A.all`, one a day, as far as UT1 is measured or predicted."""
    lines = (files("astropy_iers_data") / "data" / "finals2000A.all").read_bytes().splitlines()
    return lines[: bisect.bisect(lines, False, key=lambda line: not line[58:68].strip())]


def last_orientation_day() -> int:
    """Return the last day (MJD) of the Earth-orientation series."""
    return FIRST_EPOCH.day + len(_finals()) - 1


def earth_orientation(tt_mjd: Array) -> list[Array]:
    """Return TT - UT1 in s, and in rad the polar motion x and y and the pole offsets dX and dY.

    They are the columns of Bulletin A, held beyond its ends. Unlike UT1 - UTC, the first has no
    step at a leap second. The offsets are from the IAU 2000A nutation, and zero where not known.
    """
    reach = np.array([np.min(tt_mjd) - 1, np.max(tt_mjd) + 1], dtype=int) - FIRST_EPOCH.day
    first, last = reach.clip(0, len(_finals()) - 1)
    # Skyfield's reader of this file takes long, and leaves out the pole offsets.
    lines = _finals()[first : last + 1]
    day, ut1, *angles = np.array([[float(x[a:b].strip() or 0) for x in lines] for a, b in _COLUMNS])
    ahead_s = TT_MINUS_TAI_S + np.array([tai_minus_utc(each) for each in day]) - ut1
    radians = np.array(angles) * _ARCSECOND / [[1], [1], [1000], [1000]]
    slow = (np.interp(tt_mjd, day, column) for column in radians)
    return [np.interp(tt_mjd, day + ahead_s / DAY_S, ahead_s), *slow]


def skyfield_time(day: Array | int, fraction: Array) -> Any:
    """Return a skyfield `Time` array from TT days (MJD) and fractions, so nanoseconds survive."""
    from skyfield.timelib import Timescale

    days, offsets = np.array(leap_table())[:, 1:]
    scale = Timescale(lambda jd: earth_orientation(jd - _JD_OF_MJD)[0], days + _JD_OF_MJD, offsets)
    return scale.tt_jd(np.zeros_like(fraction) + day + _JD_OF_MJD, fraction)
