"""The almanac and the surroundings as tables and equations, for FMUs that run without Python.

The tables hold for one span of time and one band of heights. At each node in time, the logarithm of
the model's density is a series of spherical harmonics in axes that follow the Sun, times Chebyshev
polynomials in the logarithm of the height. A cubic B-spline joins the nodes. Measured air depends
on time alone, so its series has one term.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from orbit.environment.atmosphere import Wind, air_velocity_itrs, measured_velocity_itrs
from orbit.environment.geomagnetism import FieldModel
from orbit.environment.surroundings import Models, lit_fraction, unshaded_pressure
from orbit.gravity.forces import solid_harmonics
from orbit.gravity.harmonics import harmonic_acceleration
from orbit.gravity.limits import REENTRY_HEIGHT_M, height
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM, EQUATORIAL_RADIUS_M, FLATTENING
from orbit.maths.loops import row_function
from orbit.maths.path import J2_RADIUS_SQUARED, Path, Point, path_between, path_covers, predict
from orbit.maths.symbols import Expr
from orbit.time.almanac import (
    ANGLES,
    CUBIC_FROM_CHANGES,
    EARTH_RATE,
    FRACTIONS,
    MOON,
    NODES_PER_DAY,
    ROTATION,
    SUN,
    cell_cubics,
    uniform_angle,
)
from orbit.time.frames import itrs_matrix
from orbit.time.timescales import DAY_S, Epoch


class Cubics(NamedTuple):
    """An interval's start and length, and the parts of the almanac over it."""

    interval: Expr
    angles: Expr
    sun: Expr
    moon: Expr


class CarriedAlmanac:
    """`almanac` on MX symbols, from the epoch until a little after `duration_s`."""

    def __init__(self, epoch: Epoch, duration_s: float, period_s: float) -> None:
        self._last_s = duration_s + period_s
        count = math.ceil((epoch.tt_second + duration_s + 4 * period_s) * NODES_PER_DAY / DAY_S)
        cubics = cell_cubics(epoch.day * NODES_PER_DAY + np.arange(count + 1))
        cells = row_function("almanac_cell", cubics.reshape(count + 1, -1))
        time = ca.MX.sym("time")
        tt_s = epoch.tt_second + time
        place = tt_s * (NODES_PER_DAY / DAY_S)
        terms, u = ca.reshape(cells(ca.floor(place)), -1, 4), place - ca.floor(place)
        values = ((terms[:, 3] * u + terms[:, 2]) * u + terms[:, 1]) * u + terms[:, 0]
        values[ROTATION] += uniform_angle(epoch.day) + EARTH_RATE * tt_s
        self.at = ca.Function("almanac", [time], [values], {"never_inline": True})

    def has_ended(self, time: Expr) -> Expr:
        """Tell whether a time is outside the span. A host may step a period past its end."""
        return ca.logic_or(time < -1e-6, time > self._last_s + 1e-6)

    def publish(self, time: Expr, period: Expr, ahead: int) -> tuple[Cubics, Expr]:
        """Return the cubics of the period that many after `time`, and if the span has ended."""
        start = time + ahead * period
        first, *later = (self.at(start + period * fraction) for fraction in FRACTIONS)
        higher = ca.horzcat(*(values - first for values in later)) @ CUBIC_FROM_CHANGES.T
        first[ROTATION] = ca.fmod(first[ROTATION], 2 * np.pi)
        first[ROTATION] += 2 * np.pi * (first[ROTATION] < 0)
        terms = ca.horzcat(first, higher)
        parts = (ca.vec(terms[part, :]) for part in (ANGLES, SUN, MOON))
        return Cubics(ca.vertcat(start, period), *parts), self.has_ended(time)


HEIGHT_MARGIN_M = 80e3
"""How far the band reaches below and above the scenario's own orbit."""
_DEGREE = 8
_DIRECTIONS = 130
_HEIGHT_TERMS = range(4, 17)
_HEIGHT_TOLERANCE = 2e-3
_SPARE_NODES = 4
"""Beyond each end of the span, where the spline's edge would show."""
_NODES_PER_BATCH = 48
_QUANTUM = 2.0**-20
"""Coefficients are rounded to this, which costs no accuracy and lets the archive pack them."""


@dataclass(frozen=True)
class Layout:
    """The nodes' spacing, and the band with the number of terms across it."""

    step_s: float
    heights: tuple[float, float] = (0.0, math.inf)
    terms: int = 0
    """Zero for measured air."""

    @classmethod
    def around(cls, models: Models, state: Array, period_s: float) -> "Layout":
        """Choose for the orbit that starts from this GCRS state."""
        if models.measured:
            return cls(period_s)
        flown = height(*predict(state.tolist(), (0, 0, 1), [60.0] * 130)[:3])
        lowest = max(1e3 * math.floor((flown.min() - HEIGHT_MARGIN_M) / 1e3), REENTRY_HEIGHT_M)
        band = lowest, 1e3 * math.ceil((flown.max() + HEIGHT_MARGIN_M) / 1e3)
        levels = np.linspace(-1, 1, 60)
        step_s = 1800.0 if models.ap_history and models.ap is None else 3600.0
        places = _places(cls(step_s, band), np.array([[1.0], [0.0], [0.0]]), levels)
        profile = models.log_density(np.zeros(len(levels)), places)
        for terms in _HEIGHT_TERMS:
            fitted = chebyshev.chebval(levels, chebyshev.chebfit(levels, profile, terms - 1))
            if np.abs(fitted - profile).max() < _HEIGHT_TOLERANCE:
                break
        return cls(step_s, band, terms)

    @property
    def values_per_s(self) -> float:
        """The table's growth with its span."""
        return (self.terms * (_DEGREE + 1) ** 2 or 3) / self.step_s


def air_function(models: Models, layout: Layout, duration_s: float) -> ca.Function:
    """Return `air(time, position_itrs)`: the density's logarithm, and any measured wind."""
    from scipy.ndimage import spline_filter1d

    nodes = np.arange(-_SPARE_NODES, math.ceil(duration_s / layout.step_s) + _SPARE_NODES + 1)
    times = layout.step_s * nodes.astype(np.float64)
    if models.measured:
        table = models.measured.at(models.epoch, times, layout.step_s)[0]
    else:
        batches = np.array_split(times, math.ceil(len(times) / _NODES_PER_BATCH))
        table = np.vstack([_coefficients(models, layout, batch) for batch in batches])
    table = _QUANTUM * np.round(spline_filter1d(table, axis=0) / _QUANTUM)
    rows = row_function("air_node", table)

    time, position = ca.MX.sym("time"), ca.MX.sym("position", 3)
    node = ca.floor(time / layout.step_s)
    u = time / layout.step_s - node
    weights = (1 - u) ** 3, 4 - 6 * u**2 + 3 * u**3, 1 + 3 * u * (1 + u - u**2), u**3
    air = sum(weight / 6 * rows(node + _SPARE_NODES - 1 + k) for k, weight in enumerate(weights))
    if layout.terms:
        air = ca.dot(air, _basis(layout)(ca.vertcat(*_turned(position, time, ca))))
    return ca.Function("air", [time, position], [air], {"never_inline": True})


def _coefficients(models: Models, layout: Layout, times: Array) -> Array:
    places, fit = _samples(layout)
    each_time, each_place = np.repeat(times, places.shape[1]), np.tile(places, len(times))
    values = models.log_density(each_time, np.array(_turned(each_place, -each_time, np)))
    return np.einsum("tp,cp->tc", values.reshape(len(times), -1), fit)


@functools.lru_cache(maxsize=2)
def _samples(layout: Layout) -> tuple[Array, Array]:
    """Return evenly spread places, and the matrix that fits the series to values there."""
    index = np.arange(_DIRECTIONS)
    z, longitude = 1 - (2 * index + 1) / _DIRECTIONS, np.pi * (3 - math.sqrt(5)) * index
    axial = np.sqrt(1 - z**2)
    directions = np.array([axial * np.cos(longitude), axial * np.sin(longitude), z])
    places = _places(layout, directions, chebyshev.chebpts1(layout.terms))
    return places, np.linalg.pinv(_basis(layout)(places).full().T)


def _places(layout: Layout, directions: Array, levels: Array) -> Array:
    """Return the position in each direction at each level, from -1 to 1 across the band."""
    low, high = np.log(layout.heights)
    heights = np.exp(low + (high - low) * (levels + 1) / 2)
    ground = EQUATORIAL_RADIUS_M * (1 - FLATTENING * directions[2] ** 2)
    return (directions[:, None] * (ground + heights[:, None])).reshape(3, -1)


def _basis(layout: Layout) -> ca.Function:
    position = ca.SX.sym("position", 3)
    harmonics = solid_harmonics(position / ca.norm_2(position), _DEGREE)
    around = ca.vertcat(*(pair[: 2 if order else 1] for (_, order), pair in harmonics.items()))
    low, high = np.log(layout.heights)
    level = 2 * (ca.log(ca.fmax(height(*ca.vertsplit(position)), 1.0)) - low) / (high - low) - 1
    upward = [1, level]
    while len(upward) < layout.terms:
        upward.append(2 * level * upward[-1] - upward[-2])
    terms = ca.kron(ca.vertcat(*upward), around)
    return ca.Function("air_basis", [position], [terms], {"never_inline": True})


def _turned(position: Expr, time: Expr, maths: Expr) -> tuple[Expr, Expr, Expr]:
    """Turn from Earth-fixed axes to those that have followed the mean Sun since the epoch."""
    cos, sin = maths.cos(2 * np.pi / DAY_S * time), maths.sin(2 * np.pi / DAY_S * time)
    x, y, z = (position[k] for k in range(3))
    return cos * x - sin * y, sin * x + cos * y, z


_NUDGE_S = 0.01
"""Rates are central differences over twice this time."""
_LONGEST_STEP_S = 60.0
_PARTS = [0, 1, 4, 7, 10, 11]
"""Where density, air velocity, field, unshaded pressure and the Sun's clearance start and end."""


class Settings(NamedTuple):
    """What a host may still change."""

    wind: Wind
    density_scale: Expr
    with_field: Expr
    with_sunlight: Expr


class Published(NamedTuple):
    """An interval, four cubics over it, and four values at its start. GCRS, SI."""

    interval: Expr
    density_cubic: Expr
    wind_cubic: Expr
    field_cubic: Expr
    pressure_cubic: Expr
    density: Expr
    air_velocity: Expr
    field: Expr
    sunlight: Expr


class CarriedSurroundings:
    """The models for one span of time and one band of heights. The tasks need MX symbols."""

    def __init__(
        self, models: Models, field: FieldModel, layout: Layout, duration_s: float, period_s: float
    ) -> None:
        self._period_s, self._heights = period_s, layout.heights
        self._sky = CarriedAlmanac(models.epoch, duration_s, period_s)
        self._air = air_function(models, layout, duration_s + 3 * period_s)
        position = ca.MX.sym("position", 3)
        middle = models.epoch.day + (models.epoch.second + duration_s / 2) / DAY_S
        tesla = harmonic_acceleration(field.as_potential(middle), position)
        self._field = ca.Function("geomagnetic", [position], [tesla], {"never_inline": True})
        self._coast = _coast_function(period_s)

    def begin(self, start: Point, settings: Settings, time: Expr) -> tuple[Published, Point, Expr]:
        """Return the first period's outputs, the state then, and whether it is out of range."""
        return self._publish(time, start, settings), start, self._is_outside(time, start)

    def step(
        self, own: Point, path: Path, unconnected: tuple[float, ...], settings: Settings, time: Expr
    ) -> tuple[Published, Point, Expr]:
        """Return the same for the next period.

        The satellite is on `path` if that covers the time and is not still the port's start value,
        `unconnected`. Otherwise the `own` prediction goes on by itself.
        """
        is_given = path_covers(path.interval, time)
        is_given *= ca.norm_1(path.polynomial - ca.DM(unconnected)) > 0
        now = Point(*(ca.if_else(is_given, a, b) for a, b in zip(path.at(time), own, strict=True)))
        then = Point(*self._coast(*now))
        return (
            self._publish(time + self._period_s, then, settings),
            then,
            self._is_outside(time, now),
        )

    def _is_outside(self, time: Expr, state: Point) -> Expr:
        above = height(*ca.vertsplit(state.position))
        is_inside = (above >= self._heights[0]) * (above <= min(self._heights[1], 1e12))
        return ca.logic_or(self._sky.has_ended(time), 1 - is_inside)

    def _publish(self, time: Expr, first: Point, settings: Settings) -> Published:
        last = Point(*self._coast(*first))
        starts, lit = self._with_rates(time, first, settings)
        ends, _ = self._with_rates(time + self._period_s, last, settings)
        cubics = [
            path_between(time, self._period_s, *pair) for pair in zip(starts, ends, strict=True)
        ]
        values = [value for value, _ in starts[:3]]
        return Published._make([cubics[0].interval, *(c.polynomial for c in cubics), *values, lit])

    def _with_rates(self, time: Expr, state: Point, settings: Settings) -> tuple[list[Point], Expr]:
        """Return density, air velocity, field and pressure with their rates, and the lit part."""
        before, after = (
            self._channels(time + nudge, state.position + nudge * state.velocity, settings)
            for nudge in (-_NUDGE_S, _NUDGE_S)
        )
        values = ca.vertsplit((before + after) / 2, _PARTS)
        rates = ca.vertsplit((after - before) / (2 * _NUDGE_S), _PARTS)
        lit, change = lit_fraction(values[4], self._period_s * rates[4], ca)
        lit, lit_rate = (
            settings.with_sunlight * lit,
            settings.with_sunlight * change / self._period_s,
        )
        pressure = Point(lit * values[3], lit * rates[3] + lit_rate * values[3])
        return [*map(Point, values[:3], rates[:3]), pressure], lit

    def _channels(self, time: Expr, position: Expr, settings: Settings) -> Expr:
        sky = self._sky.at(time)
        turn = itrs_matrix(sky[ANGLES])
        fixed = turn @ position
        air = self._air(time, fixed)
        if air.numel() > 1:
            wind = measured_velocity_itrs(fixed, air[1], air[2], ca)
        else:
            wind = air_velocity_itrs(fixed, turn @ sky[SUN], settings.wind, ca)
        pressure, clearance = unshaded_pressure(position, sky[SUN], ca)
        density = settings.density_scale * ca.exp(air[0])
        field = settings.with_field * self._field(fixed)
        return ca.vertcat(density, turn.T @ ca.vertcat(*wind), turn.T @ field, *pressure, clearance)


def _coast_function(duration_s: float) -> ca.Function:
    """Return position and velocity that much later, under J2, by Runge and Kutta's method."""
    position, velocity = ca.SX.sym("position", 3), ca.SX.sym("velocity", 3)
    square = ca.sumsqr(position)
    oblate = J2_RADIUS_SQUARED / square * (0.5 - 1.5 * position[2] ** 2 / square)
    gravity = ca.gradient(EARTH_GM / ca.sqrt(square) * (1 + oblate), position)
    state = ca.vertcat(position, velocity)
    rate = ca.Function("coast_rate", [state], [ca.vertcat(velocity, gravity)])
    steps = math.ceil(duration_s / _LONGEST_STEP_S)
    for _ in range(steps):
        slopes = [rate(state)]
        for part in (0.5, 0.5, 1.0):
            slopes.append(rate(state + part * duration_s / steps * slopes[-1]))
        state += duration_s / steps / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.Function(
        "coast", [position, velocity], [state[:3], state[3:]], {"never_inline": True}
    )
