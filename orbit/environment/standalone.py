"""The almanac and the surroundings as tables and equations, for FMUs that run without Python.

The tables hold for one span of time and one band of heights. At each node in time, the logarithm of
the model's density is a series of spherical harmonics in GCRS, where the Sun hardly moves, times
Chebyshev polynomials in the logarithm of the height. A cubic spline joins the nodes. Measured air
depends on time alone.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from orbit.environment.atmosphere import Wind, measured_velocity
from orbit.environment.surroundings import WIND, Models, channels, outputs
from orbit.gravity.forces import solid_harmonics
from orbit.gravity.limits import REENTRY_HEIGHT_M, height
from orbit.maths import Array
from orbit.maths.earth import EQUATORIAL_RADIUS_M, FLATTENING
from orbit.maths.path import Path, Point, coast_function, path_covers, predict
from orbit.maths.symbols import Expr, clip
from orbit.time import almanac
from orbit.time.almanac import ANGLES, CELL_S, CUBIC_FROM_CHANGES, FRACTIONS, MOON, ROTATION, SUN
from orbit.time.frames import itrs_from_gcrs
from orbit.time.timescales import DAY_S, Epoch

Published: TypeAlias = tuple[tuple[Expr, ...], Expr, Expr]
"""The `outputs` for a period, the GCRS state at its start, and whether that is out of range."""

HEIGHT_MARGIN_M = 80e3
"""How far the band reaches below and above the scenario's own orbit."""
_DEGREE, _DIRECTIONS = 8, 130
_HEIGHT_TERMS, _HEIGHT_TOLERANCE = range(4, 17), 2e-3
_QUANTUM = 2.0**-20
"""The air's table is rounded to this, which costs no accuracy and lets the archive pack it."""
_NUDGE_S = 0.01
"""Slopes are central differences over twice this time."""


def _spline(times: Array, rows: Array, knots: Array | None = None, step: float = 0) -> ca.Function:
    """Return a cubic spline through rows, its coefficients rounded to a step. Its ends are held."""
    from scipy.interpolate import make_interp_spline

    spline, time = make_interp_spline(times, rows, t=knots), ca.MX.sym("time")
    table = step * np.round(spline.c / step) if step else spline.c
    values = ca.Function.bspline("table", [spline.t], table.ravel(), [3], table.shape[1])
    return ca.Function("spline", [time], [values(clip(time, times[1], times[-2]))])


class CarriedAlmanac:
    """`almanac` on MX symbols, from the epoch until a little after `duration_s`."""

    def __init__(self, epoch: Epoch, duration_s: float, period_s: float) -> None:
        self._last_s = duration_s + period_s
        cells = np.arange(-1, (duration_s + 4 * period_s) / CELL_S + 3)
        joins = CELL_S * cells - epoch.tt_second % CELL_S
        # With triple knots where the almanac's own cubics join, the spline is made of those.
        times = np.linspace(joins[0], joins[-1], 3 * len(joins) - 2)
        self.at = _spline(times, almanac.almanac(epoch, times), np.pad(joins.repeat(3), 1, "edge"))

    def has_ended(self, time: Expr) -> Expr:
        """Tell whether a time is outside the span. A host may step a period past its end."""
        return ca.logic_or(time < -1e-6, time > self._last_s + 1e-6)

    def publish(self, time: Expr, period: Expr, ahead: int) -> tuple[Expr, ...]:
        """Return the period that many after `time`, its cubics, and if the span has ended."""
        start = time + ahead * period
        first, *later = (self.at(start + period * part) for part in FRACTIONS)
        higher = ca.horzcat(*(values - first for values in later)) @ CUBIC_FROM_CHANGES.T
        first[ROTATION] -= math.tau * ca.floor(first[ROTATION] / math.tau)
        terms = ca.horzcat(first, higher)
        parts = (ca.vec(terms[part, :]) for part in (ANGLES, SUN, MOON))
        return ca.vertcat(start, period), *parts, self.has_ended(time)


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
        step_s = 1800.0 if models.storms else 3600.0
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


def _air(models: Models, layout: Layout, last_s: float, time: Expr, position: Expr) -> Expr:
    """Return the density's logarithm and any measured wind, at an MX time and GCRS position."""
    times = layout.step_s * np.arange(-2.0, last_s / layout.step_s + 3)
    if models.measured:
        return _spline(times, models.measured.at(models.epoch, times, layout.step_s)[0])(time)
    index = np.arange(_DIRECTIONS)
    z, longitude = 1 - (2 * index + 1) / _DIRECTIONS, np.pi * (3 - math.sqrt(5)) * index
    evenly_spread = np.array([*np.sqrt(1 - z**2) * [np.cos(longitude), np.sin(longitude)], z])
    places, basis = _places(layout, evenly_spread, chebyshev.chebpts1(layout.terms)), _basis(layout)
    fit = np.linalg.pinv(basis(places).full().T)
    nodes = zip(times, itrs_from_gcrs(models.epoch, times), strict=True)
    each = (models.log_density(np.full(places.shape[1], t), turn @ places) for t, turn in nodes)
    series = np.array([np.einsum("cp,p", fit, values) for values in each])
    return ca.dot(_spline(times, series, step=_QUANTUM)(time), basis(position))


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


class CarriedSurroundings:
    """The models for one span of time and one band of heights. The tasks need MX symbols."""

    def __init__(self, models: Models, layout: Layout, duration_s: float, period_s: float) -> None:
        self._period_s, self._heights = period_s, layout.heights
        self._sky = CarriedAlmanac(models.epoch, duration_s, period_s)
        middle = models.epoch.day + (models.epoch.second + duration_s / 2) / DAY_S
        time, position, wind = ca.MX.sym("time"), ca.MX.sym("position", 3), ca.MX.sym("wind", 3)
        field = models.field.as_potential(middle)
        values, _, turn = channels(position, self._sky.at(time), wind, field)
        air = _air(models, layout, duration_s + 3 * period_s, time, position)
        values[0] = air[0]
        if air.numel() > 1:
            values[WIND] = measured_velocity(position, turn[2, :].T, air[1], air[2])
        self._channels = ca.Function("channels", [time, position, wind], [values])

    def begin(self, start: Point, wind: Wind, factors: tuple[Expr, ...], time: Expr) -> Published:
        """Publish the first period."""
        state = ca.vertcat(*start)
        return self._outputs(time, state, wind, factors), state, self._is_outside(time, state)

    def step(
        self, own: Expr, path: Path, unconnected: Expr, wind: Wind, factors: Expr, time: Expr
    ) -> Published:
        """Publish the next period.

        The satellite is on `path` if that covers the time and is not still the port's start value,
        `unconnected`. Otherwise the `own` prediction goes on by itself.
        """
        is_given = path_covers(path.interval, time)
        is_given *= ca.norm_1(path.polynomial - ca.DM(unconnected)) > 0
        now = ca.if_else(is_given, ca.vertcat(*path.at(time)), own)
        then, start_s = self._coasted(now), time + self._period_s
        return self._outputs(start_s, then, wind, factors), then, self._is_outside(time, now)

    def _coasted(self, state: Expr) -> Expr:
        return coast_function(self._period_s)(state, self._period_s, [0, 0, 1])

    def _is_outside(self, time: Expr, state: Expr) -> Expr:
        above = height(*ca.vertsplit(state[:3]))
        is_inside = (above >= self._heights[0]) * (above <= min(self._heights[1], 1e12))
        return ca.logic_or(self._sky.has_ended(time), 1 - is_inside)

    def _outputs(self, time: Expr, first: Expr, wind: Wind, factors: Expr) -> tuple[Expr, ...]:
        def at(time: Expr, position: Expr) -> Expr:
            return self._channels(time, position, ca.vertcat(*vars(wind).values()))

        def end(time: Expr, state: Expr) -> Expr:
            before, after = (at(time + s, state[:3] + s * state[3:]) for s in (-_NUDGE_S, _NUDGE_S))
            return ca.horzcat(before + after, (after - before) * self._period_s / _NUDGE_S) / 2

        last = end(time + self._period_s, self._coasted(first))
        return outputs(time, self._period_s, end(time, first), last, factors)
