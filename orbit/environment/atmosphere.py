"""Air density from NRLMSISE-00, and a parametric wind. Vectors have the shape (3, points)."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from orbit.environment.space_weather import SpaceWeather
from orbit.maths import Array
from orbit.maths.earth import EQUATORIAL_RADIUS_M, FLATTENING
from orbit.maths.frames import dot
from orbit.maths.symbols import quantity
from orbit.time.almanac import EARTH_RATE
from orbit.time.timescales import DAY_S

DailyIndices: TypeAlias = Callable[[NDArray[np.int64]], Array]
"""From days (MJD) to three rows: the day before's F10.7, its 81-day mean, and Ap."""

CROSSFADE_S = 4 * 3600.0
"""One day's atmosphere gives way to the next over this time, centred on UTC midnight."""

_LOWEST_ALTITUDE = 50e3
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
    axial, polar = np.hypot(x, y), 1 - FLATTENING
    eccentricity_squared = 1 - polar**2
    reduced = np.arctan2(z, polar * axial)
    reach = eccentricity_squared * EQUATORIAL_RADIUS_M
    latitude = np.arctan2(
        z + reach / polar * np.sin(reduced) ** 3, axial - reach * np.cos(reduced) ** 3
    )
    sin, cos = np.sin(latitude), np.cos(latitude)
    altitude = (
        axial * cos + z * sin - EQUATORIAL_RADIUS_M * np.sqrt(1 - eccentricity_squared * sin**2)
    )
    return np.arctan2(y, x), latitude, altitude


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
    longitude, latitude, altitude = geodetic(position_itrs)
    # pymsis drops fractions of a second. Moving east by as much keeps the local time exact.
    whole, fraction = np.divmod(seconds, 1.0)
    inputs = np.array(
        [
            whole % DAY_S,
            np.degrees(longitude) + fraction * (360 / DAY_S),
            np.degrees(latitude),
            np.maximum(altitude, _LOWEST_ALTITUDE) / 1e3,
        ]
    )
    later, since_fade = np.divmod(seconds + CROSSFADE_S / 2, DAY_S)
    days = day + later.astype(np.int64)
    fading = np.flatnonzero(since_fade < CROSSFADE_S)
    both_days, inputs = np.append(days, days[fading] - 1), np.hstack([inputs, inputs[:, fading]])
    stormy = storms.has_history(both_days) if storms else np.zeros(len(both_days), dtype=bool)
    both = np.empty(len(both_days))
    if storms and stormy.any():
        history = storms.ap_history(day, np.append(seconds, seconds[fading])[stormy])
        both[stormy] = _nrlmsise00(both_days[stormy], inputs[:, stormy], indices, history)
    if not stormy.all():
        both[~stormy] = _nrlmsise00(both_days[~stormy], inputs[:, ~stormy], indices)
    result, earlier = both[: len(days)], both[len(days) :]
    done = since_fade[fading] / CROSSFADE_S
    result[fading] = earlier + (result[fading] - earlier) * done**3 * (10 + done * (6 * done - 15))
    return result


def _nrlmsise00(
    days: NDArray[np.int64], inputs: Array, indices: DailyIndices, history: Array | None = None
) -> Array:
    pymsis = _pymsis()
    second, *place = inputs
    dates = ((days - _MJD_OF_1970) * 86400 + second.astype(np.int64)).astype("datetime64[s]")
    f107, f107_mean, ap = indices(days)
    # In extreme storms the model gives negative densities near 115 km.
    aps = ap[:, None] if history is None else np.column_stack([ap, history])
    aps = np.minimum(aps, np.interp(place[2], (125.0, 150.0), (150.0, 400.0))[:, None])
    mode = 1 if history is None else -1
    # Version 0 is NRLMSISE-00; the later ones are not licensed for commercial use.
    output = pymsis.calculate(
        dates, *place, f107, f107_mean, aps, version=0, geomagnetic_activity=mode
    )
    return np.log(output[:, pymsis.Variable.MASS_DENSITY].astype(float))


@functools.cache
def _pymsis() -> ModuleType:
    import pymsis

    # pymsis hands its folder to Fortran, which takes any bytes but only ASCII text.
    if folder := getattr(pymsis.msis, "_MSIS_PARAMETER_PATH", None):
        pymsis.msis._MSIS_PARAMETER_PATH = os.fsencode(folder)
    return pymsis


def air_velocity_itrs(position: Any, sun: Any, wind: Wind, maths: Any = np) -> list[Any]:
    """Return the inertial velocity of the air, co-rotation included, in ITRS axes, m/s.

    Vectors are three components in ITRS. `maths` is NumPy for arrays, or CasADi for symbols.
    """
    up, (x, y, z) = _unit(position, maths), _unit(sun, maths)
    cos, sin = maths.cos(wind.lag), maths.sin(wind.lag)
    source = cos * x - sin * y, sin * x + cos * y, z
    from_pole_squared = 1 - dot(_GEOMAGNETIC_POLE_ITRS, up) ** 2
    speed = wind.speed + wind.polar_speed * maths.exp(-from_pole_squared / _POLAR_CAP_SQUARED)
    overhead = dot(source, up)
    return _with_rotation(position, [speed * (up[k] * overhead - source[k]) for k in range(3)])


def measured_velocity_itrs(position: Any, east: Any, north: Any, maths: Any = np) -> list[Any]:
    """Return the same for a given horizontal wind."""
    x, y, z = _unit(position, maths)
    axial = maths.sqrt(x * x + y * y + 1e-12)  # At a pole there is no east, and no wind.
    wind = (-east * y - north * z * x) / axial, (east * x - north * z * y) / axial, north * axial
    return _with_rotation(position, wind)


def _unit(vector: Any, maths: Any) -> list[Any]:
    length = maths.sqrt(dot(vector, vector))
    return [vector[k] / length for k in range(3)]


def _with_rotation(position: Any, wind: Any) -> list[Any]:
    return [wind[0] - EARTH_RATE * position[1], wind[1] + EARTH_RATE * position[0], wind[2]]
