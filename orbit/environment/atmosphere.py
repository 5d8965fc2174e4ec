"""Air density from NRLMSISE-00, and a parametric wind. Positions have the shape (3, points)."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from orbit.environment.space_weather import SpaceWeather, faded
from orbit.maths import Array
from orbit.maths.earth import EQUATORIAL_RADIUS_M, FLATTENING
from orbit.maths.frames import unit
from orbit.maths.symbols import Expr, quantity
from orbit.time.almanac import EARTH_RATE
from orbit.time.timescales import DAY_S

DailyIndices: TypeAlias = Callable[[NDArray[np.int64]], Array]
"""From days (MJD) to three rows: the day before's F10.7, its 81-day mean, and Ap."""

CROSSFADE_S = 4 * 3600.0
"""One day's atmosphere gives way to the next over this time, centred on UTC midnight."""

_MJD_OF_1970 = 40587
_GEOMAGNETIC_POLE_ITRS = (0.048, -0.154, 0.987)
_POLAR_CAP_SQUARED = float(np.sin(np.radians(20.0)) ** 2)


@dataclass(frozen=True)
class Wind:
    """Horizontal flow from the afternoon bulge to the night side. The values are assumed."""

    speed: float = quantity(
        200.0, "m/s", "Day-to-night wind where it is strongest, outside the polar caps", 0, 2000
    )
    polar_speed: float = quantity(
        250.0, "m/s", "What the wind gains over the geomagnetic poles", 0, 2000
    )
    lag: float = quantity(
        np.radians(30.0), "rad", "How far east of the Sun the wind's source lies", -np.pi, np.pi
    )


def geodetic(position_itrs: Array) -> tuple[Array, Array, Array]:
    """Return WGS 84 longitude and latitude in radians, and altitude in metres.

    One step of Bowring's method, which is good to a centimetre of altitude in low orbits.
    """
    x, y, z = position_itrs
    axial, polar = np.sqrt(x * x + y * y), 1 - FLATTENING
    reach = (1 - polar**2) * EQUATORIAL_RADIUS_M
    sin, cos = np.array([z, polar * axial]) / np.sqrt(z * z + (polar * axial) ** 2)
    north, out = z + reach / polar * sin * sin * sin, axial - reach * cos * cos * cos
    sin, cos = np.array([north, out]) / np.sqrt(north * north + out * out)
    ground = EQUATORIAL_RADIUS_M * np.sqrt(cos * cos + (polar * sin) ** 2)
    return np.arctan2(y, x), np.arctan2(north, out), axial * cos + z * sin - ground


def log_density(
    day: int,
    seconds: Array,
    position_itrs: Array,
    indices: DailyIndices,
    storms: SpaceWeather | None = None,
) -> Array:
    """Return the logarithm of the density in kg/m3, at UTC seconds counted from a day (MJD).

    The model steps at midnight with its day number and its indices. Near midnight it is therefore
    run for both days and faded from one to the other; elsewhere this is the plain model.
    On the days for which `storms` has 3-hourly ap, they take the place of the daily Ap.
    """
    later, since_fade = np.divmod(seconds + CROSSFADE_S / 2, DAY_S)
    fading, count = np.flatnonzero(since_fade < CROSSFADE_S), len(seconds)
    days = day + np.append(later, later[fading] - 1).astype(np.int64)
    points = np.vstack([seconds, position_itrs])
    points = np.hstack([points, points[:, fading]])
    stormy = storms.has_history(days) if storms else np.zeros(len(days), dtype=bool)
    result = np.empty(len(days))
    if storms and stormy.any():
        history = storms.ap_history(day, points[0, stormy])
        result[stormy] = _nrlmsise00(days[stormy], points[:, stormy], indices, history)
    if not stormy.all():
        result[~stormy] = _nrlmsise00(days[~stormy], points[:, ~stormy], indices)
    result[fading] = faded(result[count:], result[fading], since_fade[fading] / CROSSFADE_S)
    return result[:count]


def _nrlmsise00(
    days: NDArray[np.int64], points: Array, indices: DailyIndices, history: Array | None = None
) -> Array:
    """Run the model with these days' numbers and indices, at the points' seconds and positions."""
    pymsis = _pymsis()
    longitude, latitude, altitude = geodetic(points[1:])
    whole, fraction = np.divmod(points[0], 1.0)
    dates = ((days - _MJD_OF_1970) * 86400 + whole.astype(int) % 86400).astype("datetime64[s]")
    # pymsis drops fractions of a second. Moving east by as much keeps the local time exact.
    east, km = np.degrees(longitude) + fraction * (360 / DAY_S), np.maximum(altitude / 1e3, 50)
    f107, f107_mean, ap = indices(days)
    # In extreme storms the model gives negative densities near 115 km.
    aps = ap[:, None] if history is None else np.column_stack([ap, history])
    aps = np.minimum(aps, np.interp(km, (125.0, 150.0), (150.0, 400.0))[:, None])
    given = dates, east, np.degrees(latitude), km, f107, f107_mean, aps
    # Version 0 is NRLMSISE-00; the later ones are not licensed for commercial use.
    output = pymsis.calculate(*given, version=0, geomagnetic_activity=1 if history is None else -1)
    return np.log(output[:, pymsis.Variable.MASS_DENSITY].astype(float))


@functools.cache
def _pymsis() -> ModuleType:
    import pymsis

    # pymsis hands its folder to Fortran, which takes any bytes but only ASCII text.
    if folder := getattr(pymsis.msis, "_MSIS_PARAMETER_PATH", None):
        pymsis.msis._MSIS_PARAMETER_PATH = os.fsencode(folder)
    return pymsis


def air_velocity_itrs(position: Expr, sun: Expr, wind: Wind) -> Expr:
    """Return the inertial velocity of the air, co-rotation included, in m/s. All is in ITRS."""
    up, (x, y, z) = unit(position), ca.vertsplit(unit(sun))
    cos, sin = ca.cos(wind.lag), ca.sin(wind.lag)
    source = ca.vertcat(cos * x - sin * y, sin * x + cos * y, z)
    from_pole_squared = 1 - ca.dot(ca.DM(_GEOMAGNETIC_POLE_ITRS), up) ** 2
    speed = wind.speed + wind.polar_speed * ca.exp(-from_pole_squared / _POLAR_CAP_SQUARED)
    turning = ca.cross(ca.DM([0, 0, EARTH_RATE]), position)
    return turning + speed * (up * ca.dot(source, up) - source)


def measured_velocity(position: Expr, pole: Expr, east: Expr, north: Expr) -> Expr:
    """Return the same for a given horizontal wind, in any axes in which the `pole` is given."""
    turning = ca.cross(pole, position)
    eastward = turning / ca.sqrt(ca.sumsqr(turning) + 50)  # At a pole there is no east.
    return EARTH_RATE * turning + east * eastward + north * ca.cross(unit(position), eastward)
