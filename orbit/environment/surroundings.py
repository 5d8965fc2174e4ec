"""Density, wind, field and sunlight along a predicted stretch of orbit, as a cubic per step.

The models run once per stretch, on coarse nodes. Their values and slopes are interpolated to the
ends of the steps, where neighbouring cubics share them. A stretch starts with the value and slope
with which the last one ended, and fades into its own.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial

from orbit.environment.atmosphere import (
    Wind,
    air_velocity_itrs,
    log_density,
    measured_velocity_itrs,
)
from orbit.environment.geomagnetism import FieldModel
from orbit.environment.measured_air import MeasuredAir
from orbit.environment.space_weather import SpaceWeather
from orbit.maths import Array
from orbit.maths.earth import EQUATORIAL_RADIUS_M
from orbit.maths.frames import dot
from orbit.maths.loops import Looping, interpreted
from orbit.maths.path import predict
from orbit.time.almanac import ANGLES, MOON, SUN, almanac
from orbit.time.frames import itrs_from_gcrs, itrs_matrix
from orbit.time.timescales import Epoch

ASTRONOMICAL_UNIT = 149597870700.0
SUN_RADIUS = 695.7e6
PRESSURE_AT_1_AU = 1361.0 / 299792458.0
"""Pa; the nominal irradiance of IAU 2015 Resolution B3 over the speed of light."""

CHANNELS = 11
"""What is interpolated: log density, air velocity, field, unshaded pressure, Sun's clearance."""
_DENSITY, _WIND, _FIELD, _PRESSURE, _CLEARANCE = (
    slice(0, 1),
    slice(1, 4),
    slice(4, 7),
    slice(7, 10),
    slice(10, 11),
)
_STENCIL = np.arange(-3, 5)
"""The nodes, counted from the one just passed, through which a polynomial is laid."""
_NUDGE = 1e-3
"""The part of a step over which a slope is taken by difference."""


@dataclass(frozen=True)
class Models:
    """What the surroundings are made of. None leaves the field out, or an index to the table."""

    epoch: Epoch
    weather: SpaceWeather
    wind: Wind
    field: FieldModel | None
    sunlight: bool = True
    f107: float | None = None
    ap: float | None = None
    ap_history: bool = False
    density_scale: float = 1.0
    measured: MeasuredAir | None = None
    """Takes the place of the density's model, and of the wind's if it has one."""
    looping: Looping = interpreted

    def log_density(self, times: Array, position_itrs: Array) -> Array:
        """Return the model's value, unscaled, at seconds since the epoch."""
        first = self.epoch.plus(times[0])
        seconds = first.second + (times - times[0])
        storms = self.weather if self.ap_history and self.ap is None else None
        return log_density(first.day, seconds, position_itrs, self.indices, storms)

    def indices(self, days: np.ndarray) -> Array:
        """Return the day before's F10.7, its mean, and Ap for these days (MJD)."""
        indices = self.weather.indices(days)
        if self.f107 is not None:
            indices[:2] = self.f107
        if self.ap is not None:
            indices[2] = self.ap
        return indices


@dataclass(frozen=True)
class Grid:
    """The steps and nodes of a stretch."""

    period_s: float
    steps_per_node: int
    nodes: int

    @classmethod
    def nearest(cls, period_s: float, node_spacing_s: float, horizon_s: float) -> "Grid":
        """Round the node spacing to whole steps, and the horizon to whole nodes."""
        steps_per_node = max(1, round(node_spacing_s / period_s))
        return cls(period_s, steps_per_node, max(1, round(horizon_s / period_s / steps_per_node)))

    @property
    def steps(self) -> int:
        """The number of steps in a stretch."""
        return self.steps_per_node * self.nodes


@dataclass(frozen=True)
class Join:
    """The channels and their change per step where a stretch starts, and the steps to fade in."""

    value: Array
    slope: Array
    steps: int


@dataclass(frozen=True)
class Stretch:
    """Each cubic is a row: the constant terms first, then the linear ones, and so on. GCRS, SI."""

    density: Array
    wind: Array
    field: Array
    pressure: Array
    sunlight: Array
    """The visible part of the Sun at the start of each step."""
    value: Array
    slope: Array
    """The channels at the start of each step and at the end, for the next stretch's `Join`."""
    track: Array
    """The predicted position and velocity at each node, from the start on, shape (nodes, 6)."""


def look_ahead(
    models: Models, grid: Grid, start_s: float, anchor_s: float, anchor: Array, join: Join | None
) -> Stretch:
    """Return the stretch from `start_s`, given GCRS position and velocity at `anchor_s`."""
    spacing = grid.period_s * grid.steps_per_node
    times = start_s + spacing * np.arange(_STENCIL[0], grid.nodes + _STENCIL[-1] + 1)
    sky = almanac(models.epoch, times)
    pole_x, pole_y = sky[0, :2].tolist()
    track = predict(
        anchor.tolist(),
        (pole_x, pole_y, math.sqrt(1 - pole_x**2 - pole_y**2)),
        [float(times[0] - anchor_s), *[spacing] * (len(times) - 1)],
        models.looping,
    ).T
    value, slope = _interpolate(_channels(models, times, track[:, :3], sky), grid)
    if models.measured:
        steps = start_s + grid.period_s * np.arange(grid.steps + 1)
        air, change = models.measured.at(models.epoch, steps, grid.period_s)
        value[:, _DENSITY], slope[:, _DENSITY] = air[:, :1], change[:, :1]
        if models.measured.has_wind:
            position, motion = _interpolate(track[:, :3], grid)
            now, soon = (
                _measured_wind(
                    models.epoch, steps + k * grid.period_s, position + k * motion, air + k * change
                )
                for k in (0.0, _NUDGE)
            )
            value[:, _WIND], slope[:, _WIND] = now, (soon - now) / _NUDGE
    if join:
        _fade_in(value, slope, join)

    density = models.density_scale * np.exp(value[:, _DENSITY])
    pressure, lit = np.zeros((grid.steps, 12)), np.zeros((grid.steps + 1, 1))
    if models.sunlight:
        lit, lit_slope = lit_fraction(value[:, _CLEARANCE], slope[:, _CLEARANCE])
        unshaded = value[:, _PRESSURE]
        pressure = _cubics(lit * unshaded, lit * slope[:, _PRESSURE] + lit_slope * unshaded)
    return Stretch(
        density=_cubics(density, density * slope[:, _DENSITY]),
        wind=_cubics(value[:, _WIND], slope[:, _WIND]),
        field=_cubics(value[:, _FIELD], slope[:, _FIELD]),
        pressure=pressure,
        sunlight=lit,
        value=value,
        slope=slope,
        track=track[-_STENCIL[0] :],
    )


def _channels(models: Models, times: Array, position: Array, sky: Array) -> Array:
    """Return a row for each node, given one of the position and one of the almanac."""
    wind = models.wind.speed, models.wind.polar_speed, models.wind.lag
    nodes = models.looping(_at_node())((), np.hstack([position, sky]), wind)
    channels, position_itrs = nodes[:, :CHANNELS], nodes[:, CHANNELS : CHANNELS + 3].T
    if not models.measured:
        channels[:, 0] = models.log_density(times, position_itrs)
    if models.field:
        field = models.field.field_itrs(models.epoch.plus(times[0]).day + 0.5, position_itrs)
        channels[:, _FIELD] = np.einsum("nji,in->nj", nodes[:, -9:].reshape(-1, 3, 3), field)
    if not models.sunlight:
        channels[:, _PRESSURE.start :] = 0.0
    return channels


@functools.cache
def _at_node() -> ca.Function:
    """Return the channels that are plain equations, the ITRS position, and ITRS-from-GCRS."""
    position, sky, wind = (
        ca.SX.sym("position", 3),
        ca.SX.sym("sky", MOON.stop),
        ca.SX.sym("wind", 3),
    )
    turn = itrs_matrix(sky[ANGLES])
    fixed = turn @ position
    air = air_velocity_itrs(fixed, turn @ sky[SUN], Wind(*ca.vertsplit(wind)), ca)
    pressure, clearance = unshaded_pressure(position, sky[SUN], ca)
    channels = 0, turn.T @ ca.vertcat(*air), 0, 0, 0, *pressure, clearance
    given = [ca.SX(0, 1), ca.vertcat(position, sky), wind]
    result = ca.densify(ca.vertcat(*channels, fixed, ca.vec(turn)))
    return ca.Function("at_node", given, [result], {"cse": True})


def _measured_wind(epoch: Epoch, times: Array, position: Array, air: Array) -> Array:
    """Return the air's velocity in GCRS. Each array has a row for each time."""
    turn = itrs_from_gcrs(epoch, times)
    velocity = measured_velocity_itrs(np.einsum("nij,nj->in", turn, position), *air.T[1:])
    return np.einsum("nij,in->nj", turn, np.array(velocity))


def _interpolate(channels: Array, grid: Grid) -> tuple[Array, Array]:
    # Many small products, because one large one would wake the threads of the BLAS library.
    windows = channels[np.arange(grid.nodes + 1)[:, None] + np.arange(len(_STENCIL))]
    both = _lagrange_weights(grid.steps_per_node) @ windows
    value, slope = both.reshape(2, -1, channels.shape[1])[:, : grid.steps + 1]
    return value, slope


@functools.cache
def _lagrange_weights(steps_per_node: int) -> Array:
    """Return the stencil's weights for the value, and the change per step, at each step."""
    basis = np.linalg.inv(polynomial.polyvander(_STENCIL, len(_STENCIL) - 1))
    fractions = np.arange(steps_per_node) / steps_per_node
    value = polynomial.polyval(fractions, basis).T
    slope = polynomial.polyval(fractions, polynomial.polyder(basis)).T / steps_per_node
    return np.array([value, slope])[:, None]


def _fade_in(value: Array, slope: Array, join: Join) -> None:
    """Add the quintic that closes the gap to the last stretch and dies out without a kink."""
    steps = min(join.steps, len(value) - 1)
    shapes = _fade_shapes(steps)
    gap, slope_gap = join.value - value[0], join.slope - slope[0]
    value[:steps] += shapes[0] * gap + shapes[1] * slope_gap
    slope[:steps] += shapes[2] * gap + shapes[3] * slope_gap


@functools.lru_cache(maxsize=8)
def _fade_shapes(steps: int) -> Array:
    done = np.arange(steps)[:, None] / steps
    left = 1 - done
    return np.array(
        [
            left**3 * (1 + 3 * done + 6 * done**2),
            left**3 * done * (1 + 3 * done) * steps,
            -30 * left**2 * done**2 / steps,
            left**2 * (1 + 2 * done - 15 * done**2),
        ]
    )


def _cubics(value: Array, slope: Array) -> Array:
    rise, first, last = value[1:] - value[:-1], slope[:-1], slope[1:]
    cube = first + last - 2 * rise
    return np.concatenate([value[:-1], first, rise - first - cube, cube], axis=1)


def unshaded_pressure(position: Any, sun: Any, maths: Any = np) -> tuple[list[Any], Any]:
    """Return the pressure in Pa, directed away from the Sun, and the Sun's clearance.

    The clearance is the height of the Sun's centre above the limb of a spherical Earth, in solar
    radii. Far from the limb it is not to scale, but stays smooth, so it can be interpolated.
    Vectors are three components. `maths` is NumPy for arrays, or CasADi for symbols.
    """
    away = [position[k] - sun[k] for k in range(3)]
    distance, radius = maths.sqrt(dot(away, away)), maths.sqrt(dot(position, position))
    cos_separation = dot(away, position) / (distance * radius)
    sin_limb = maths.fmin(EQUATORIAL_RADIUS_M / radius, 0.9999)
    clearance = (maths.sqrt(1 - sin_limb**2) - cos_separation) * distance / (sin_limb * SUN_RADIUS)
    strength = PRESSURE_AT_1_AU * ASTRONOMICAL_UNIT**2 / distance**3
    return [component * strength for component in away], clearance


def lit_fraction(clearance: Any, change: Any, maths: Any = np) -> tuple[Any, Any]:
    """Return the visible part of the Sun's disc and its slope, given the clearance's, per step.

    From a low orbit the limb is straight across the disc. The penumbra can be shorter than a step,
    so the slope is kept small enough for a cubic to stay within 0 and 1.
    """
    height = maths.fmin(maths.fmax(clearance, -1.0), 1.0)
    half_chord = maths.sqrt(1 - height**2)
    lit = 0.5 + (maths.asin(height) + height * half_chord) / np.pi
    limit = 3 * maths.fmin(lit, 1 - lit)
    return lit, maths.fmin(maths.fmax(half_chord * (2 / np.pi) * change, -limit), limit)
