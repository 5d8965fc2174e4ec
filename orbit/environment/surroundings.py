"""Density, wind, field and sunlight at a place, and their cubics over a period.

Both forms of the `environment` FMU are made of these equations. In between are the channels, which
are smooth enough to interpolate: the density's logarithm, the air's velocity, the field, the
pressure of sunlight without the shadow, and the Sun's clearance. Vectors are in GCRS, units SI.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from orbit.environment.atmosphere import Wind, air_velocity_itrs, log_density
from orbit.environment.geomagnetism import FieldModel
from orbit.environment.measured_air import MeasuredAir
from orbit.environment.space_weather import TYPICAL_AP, TYPICAL_F107, SpaceWeather
from orbit.gravity.field import GravityField
from orbit.gravity.harmonics import harmonic_acceleration
from orbit.maths import Array
from orbit.maths.earth import EQUATORIAL_RADIUS_M
from orbit.maths.path import Point, path_between
from orbit.maths.symbols import Expr, clip, quantity
from orbit.time.almanac import ANGLES, MOON, SUN
from orbit.time.frames import itrs_matrix
from orbit.time.timescales import Epoch

ASTRONOMICAL_UNIT = 149597870700.0
SUN_RADIUS = 695.7e6
PRESSURE_AT_1_AU = 1361.0 / 299792458.0
"""Pa; the nominal irradiance of IAU 2015 Resolution B3 over the speed of light."""
F107_LIMITS, AP_LIMITS, SCALE_LIMITS = (50.0, 400.0), (0.0, 400.0), (0.0, 1000.0)
CHANNELS, WIND = 11, slice(1, 4)


@dataclass(frozen=True)
class Settings:
    """The FMU's own parameters."""

    fix_f107: Expr = quantity(0, "1", "1 uses `f107` in place of the space weather", 0.0, 1.0)
    f107: Expr = quantity(TYPICAL_F107, "1", "F10.7 and its mean, in sfu", *F107_LIMITS)
    fix_ap: Expr = quantity(0, "1", "1 uses `ap` in place of the space weather", 0.0, 1.0)
    ap: Expr = quantity(TYPICAL_AP, "1", "Daily geomagnetic index Ap", *AP_LIMITS)
    with_ap_history: Expr = quantity(0, "1", "1 uses the 3-hourly ap where it is known", 0.0, 1.0)
    density_scale: Expr = quantity(1, "1", "Multiplies the density", *SCALE_LIMITS)
    with_field: Expr = quantity(1, "1", "0 leaves the geomagnetic field out", 0.0, 1.0)
    with_sunlight: Expr = quantity(1, "1", "0 leaves the radiation pressure out", 0.0, 1.0)
    with_harmonics: Expr = quantity(0, "1", "1 predicts to degree 16, and 0 under J2", 0.0, 1.0)
    node_spacing: Expr = quantity(60, "s", "Time between evaluations of the models", 1.0, 900.0)
    horizon: Expr = quantity(3600, "s", "How far ahead the orbit is predicted", 1.0, 864000.0)

    @property
    def factors(self) -> tuple[Expr, Expr, Expr]:
        """What `outputs` multiplies the density, the field and the sunlight by."""
        return self.density_scale, self.with_field, self.with_sunlight


@dataclass(frozen=True)
class Models:
    """What the surroundings are made of."""

    epoch: Epoch
    settings: Settings
    wind: Wind
    weather: SpaceWeather
    field: FieldModel
    measured: MeasuredAir | None
    """Takes the place of the density's model, and of the wind's if it has one."""

    @property
    def storms(self) -> SpaceWeather | None:
        """The source of the 3-hourly ap, if the density follows it."""
        return self.weather if self.settings.with_ap_history and not self.settings.fix_ap else None

    def log_density(self, times: Array, position_itrs: Array) -> Array:
        """Return the model's value, unscaled, at seconds since the epoch."""
        first = self.epoch.plus(times[0])
        seconds = first.second + (times - times[0])
        return log_density(first.day, seconds, position_itrs, self._indices, self.storms)

    def _indices(self, days: np.ndarray) -> Array:
        indices = self.weather.indices(days)
        if self.settings.fix_f107:
            indices[:2] = self.settings.f107
        if self.settings.fix_ap:
            indices[2] = self.settings.ap
        return indices


def channels(
    position: Expr, sky: Expr, wind: Expr, field: GravityField | None, table: Expr = None
) -> tuple[Expr, Expr, Expr]:
    """Return the channels with 0 for the first, the ITRS position, and ITRS-from-GCRS, on MX.

    `sky` is a row of the almanac, and `wind` has the values of a `Wind`. The field and its
    table are those of `harmonic_acceleration`.
    """
    turn, fixed, air, light = _plain_channels()(position, sky, wind)
    tesla = turn.T @ harmonic_acceleration(field, fixed, table) if field else ca.DM.zeros(3)
    return ca.vertcat(0, air, tesla, light), fixed, turn


@functools.cache
def _plain_channels() -> ca.Function:
    position, sky, wind = ca.SX.sym("at", 3), ca.SX.sym("sky", MOON.stop), ca.SX.sym("wind", 3)
    turn = itrs_matrix(sky[ANGLES])
    air = air_velocity_itrs(turn @ position, turn @ sky[SUN], Wind(*ca.vertsplit(wind)))
    results = [turn, turn @ position, turn.T @ air, unshaded_pressure(position, sky[SUN])]
    return ca.Function("plain_channels", [position, sky, wind], results, {"cse": True})


def outputs(
    start_s: Expr, period_s: Expr, first: Expr, last: Expr, factors: tuple[Expr, ...]
) -> tuple[Expr, ...]:
    """Return the interval, four cubics over it, and density, wind, field and lit part at its start.

    `first` and `last` have two columns: the channels at that end, and their change per period.
    """
    scale, with_field, with_sunlight = factors

    def finished(end: Expr) -> list[Expr]:
        logarithm, air, field, pressure, clearance = ca.vertsplit(end, [0, 1, 4, 7, 10, 11])
        density = scale * ca.exp(logarithm[0]) * ca.horzcat(1, logarithm[1])
        lit = (with_sunlight != 0) * lit_fraction(clearance[0], clearance[1])
        pressure = lit[0] * pressure + pressure[:, 0] @ ca.horzcat(0, lit[1])
        return [density, air, (with_field != 0) * field, lit, pressure]

    *cubics, lit, pressure = (
        path_between(0, 1, Point(*ca.horzsplit(a)), Point(*ca.horzsplit(b))).polynomial
        for a, b in zip(finished(first), finished(last), strict=True)
    )
    now = (cubic[: cubic.numel() // 4] for cubic in (*cubics, lit))
    return ca.vertcat(start_s, period_s), *cubics, pressure, *now


def unshaded_pressure(position: Expr, sun: Expr) -> Expr:
    """Return the pressure in Pa, directed away from the Sun, and then the Sun's clearance.

    The clearance is the height of the Sun's centre above the limb of a spherical Earth, in solar
    radii. Far from the limb it is not to scale, but stays smooth, so it can be interpolated.
    """
    away = position - sun
    distance, radius = ca.norm_2(away), ca.norm_2(position)
    cos_separation = ca.dot(away, position) / (distance * radius)
    sin_limb = ca.fmin(EQUATORIAL_RADIUS_M / radius, 0.9999)
    clearance = (ca.sqrt(1 - sin_limb**2) - cos_separation) * distance / (sin_limb * SUN_RADIUS)
    return ca.vertcat(PRESSURE_AT_1_AU * ASTRONOMICAL_UNIT**2 / distance**3 * away, clearance)


def lit_fraction(clearance: Expr, change: Expr) -> Expr:
    """Return a row of the visible part of the Sun's disc and its change, given the clearance's.

    From a low orbit the limb is straight across the disc. The penumbra can be shorter than a
    period, so the change is kept small enough for a cubic to stay within 0 and 1.
    """
    height = clip(clearance, -1, 1)
    half_chord = ca.sqrt(1 - height**2)
    lit = 0.5 + (ca.asin(height) + height * half_chord) / np.pi
    limit = 3 * ca.fmin(lit, 1 - lit)
    return ca.horzcat(lit, clip(half_chord * (2 / np.pi) * change, -limit, limit))
