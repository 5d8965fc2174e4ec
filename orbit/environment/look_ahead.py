"""The surroundings along a predicted stretch of orbit, as a row of outputs for each period.

The models run once per stretch, on coarse nodes. The channels and their slopes are interpolated to
the ends of the periods, where neighbouring cubics share them. A stretch starts with the value and
slope with which the last one ended, and fades into its own.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial

from orbit.environment.atmosphere import measured_velocity
from orbit.environment.geomagnetism import FieldModel
from orbit.environment.surroundings import CHANNELS, WIND, Models, channels, outputs
from orbit.gravity.harmonics import weights
from orbit.maths import Array
from orbit.maths.loops import Looping, interpreted
from orbit.maths.path import coast_function
from orbit.time.almanac import MOON, almanac
from orbit.time.frames import itrs_from_gcrs

SEED_SIZE = 9 + 2 * CHANNELS
_STENCIL = np.arange(-3, 5)
"""The nodes, counted from the one just passed, through which a polynomial is laid."""
_CHECK_EVERY_S = 120.0


def first_seed(time: float, state: Sequence[float]) -> Array:
    """Return what a stretch follows from, for one that starts from a GCRS state.

    A seed has the stretch's start, a time and the state then, the periods over which to fade in,
    and the channels and their slopes with which the last stretch ended.
    """
    return np.array([time, time, *state, 0, *np.zeros(2 * CHANNELS)])


class Stretch:
    """`rows` has the `outputs` of each period, and then the position to expect at its start, or 0.

    Only the rows in `usable` lie within any measured air.
    """

    def __init__(self, models: Models, period_s: float, seed: Array, looping: Looping) -> None:
        settings, measured = models.settings, models.measured
        self.start_s, self._period_s = float(seed[0]), period_s
        self._per_node = per_node = max(1, round(settings.node_spacing / period_s))
        count = max(1, round(settings.horizon / period_s / per_node))
        times = self.start_s + period_s * np.arange(count * per_node + 1)
        nodes = _nodes(models, per_node * period_s, count, seed, looping)
        self._track = nodes[-_STENCIL[0] :, :6]
        self._ends = ends = _interpolated(nodes[:, 6:-3], per_node)
        self.usable = range(len(times) - 1)
        if measured:
            air = np.stack(measured.at(models.epoch, times, period_s), axis=1)
            ends[..., 0] = air[..., 0]
            if measured.has_wind:
                given = np.dstack([_interpolated(nodes[:, :3], per_node), air[..., 1:]])
                pole = itrs_from_gcrs(models.epoch, self.start_s)[0, 2]
                ends[..., WIND] = interpreted(_measured_wind())((), given, pole).reshape(-1, 2, 3)
            first_s, last_s = measured.usable_s(models.epoch)
            # A host may step a slow FMU past the end, and publishing is a period after that.
            bounds = first_s - 1e-3, last_s + 2 * period_s + 1e-6
            self.usable = range(*times[:-1].searchsorted(bounds))
        if fading := min(int(seed[8]), len(ends) - 1):
            ends[:fading] += _fade_shapes(fading) @ (seed[9:].reshape(2, -1) - ends[0])

        flat = ends.reshape(len(ends), -1)
        given = np.concatenate([times[:-1, None], flat[:-1], flat[1:]], axis=1)
        self.rows = looping(_row_function())((), given, (period_s, *settings.factors))
        apart = math.ceil(_CHECK_EVERY_S / (per_node * period_s))
        self.rows[apart * per_node :: apart * per_node, -3:] = self._track[apart:count:apart, :3]

    def seed_from(self, row: int, time: float, state: Sequence[float] | None) -> Array:
        """Return the seed of a stretch that takes over at this row, a period after `time`.

        With no GCRS `state` for that time, the prediction goes on by itself.
        """
        node, rest = divmod(row, self._per_node)
        start_s = time + self._period_s
        anchor = [time, *state] if state else [start_s - rest * self._period_s, *self._track[node]]
        return np.concatenate([[start_s, *anchor, math.ceil(row / 4)], self._ends[row].ravel()])


def _nodes(models: Models, spacing_s: float, count: int, seed: Array, looping: Looping) -> Array:
    """Return the state, the channels and the ITRS position at each node that a stencil needs."""
    back = -_STENCIL[0]
    # The prediction goes back from the start to the first node, and then forward.
    times = seed[0] + spacing_s * (np.abs(np.arange(-back, count + len(_STENCIL))) - back)
    hops = times - np.append(seed[1], times[:-1])
    field = models.field if models.settings.with_field else None
    table = _field_table(field, models.epoch.plus(seed[0]).day + 0.5)
    fixed = np.append(dataclasses.astuple(models.wind), table)
    given = np.concatenate([hops[:, None], almanac(models.epoch, times)], axis=1)
    nodes = looping(_node_function(spacing_s, field))(seed[2:8], given, fixed)[back:]
    if not models.measured:
        nodes[:, 6] = models.log_density(times[back:], nodes[:, -3:].T)
    return nodes


@functools.lru_cache(maxsize=4)
def _field_table(field: FieldModel | None, day: float) -> Array:
    return weights(field.as_potential(day)) if field else np.empty(0)


@functools.lru_cache(maxsize=4)
def _node_function(spacing_s: float, field: FieldModel | None) -> ca.Function:
    """Return a row of `_nodes` from the last state, a hop and the almanac, the wind and a table."""
    state, row = ca.MX.sym("state", 6), ca.MX.sym("row", 1 + MOON.stop)
    fixed = ca.MX.sym("fixed", 3 + len(_field_table(field, 0.0)))
    moved = coast_function(spacing_s)(state, row[0], ca.vertcat(row[1:3], 1))
    series = field.as_potential(0.0) if field else None
    values, position_itrs, _ = channels(moved[:3], row[1:], fixed[:3], series, fixed[3:, 0])
    return ca.Function("at_node", [state, row, fixed], [ca.vertcat(moved, values, position_itrs)])


@functools.cache
def _row_function() -> ca.Function:
    """Return a row of a stretch from its time and its two ends, the period and the factors."""
    time, ends, fixed = ca.SX.sym("time"), ca.SX.sym("ends", CHANNELS, 4), ca.SX.sym("fixed", 4)
    period_s, *factors = ca.vertsplit(fixed)
    row = ca.vertcat(*outputs(time, period_s, ends[:, :2], ends[:, 2:], (*factors,)), 0, 0, 0)
    return ca.Function("in_period", [ca.SX(0, 1), ca.veccat(time, ends), fixed], [row])


@functools.cache
def _measured_wind() -> ca.Function:
    """Return the air's velocity and its slope, from those of position, east and north wind."""
    given, slope, pole = ca.SX.sym("given", 5), ca.SX.sym("slope", 5), ca.SX.sym("pole", 3)
    velocity = measured_velocity(given[:3], pole, given[3], given[4])
    result = ca.vertcat(velocity, ca.jtimes(velocity, given, slope))
    return ca.Function("measured_wind", [ca.SX(0, 1), ca.vertcat(given, slope), pole], [result])


def _interpolated(nodes: Array, per_node: int) -> Array:
    """Return values and their change per period at each end of a period: (ends, 2, columns)."""
    count = len(nodes) - len(_STENCIL)
    windows = nodes[np.arange(count + 1)[:, None] + np.arange(len(_STENCIL))]
    # Many small products, because one large one would wake the threads of the BLAS library.
    both = _lagrange_weights(per_node) @ windows
    return both.reshape(-1, 2, nodes.shape[1])[: count * per_node + 1]


@functools.cache
def _lagrange_weights(per_node: int) -> Array:
    basis = np.linalg.inv(polynomial.polyvander(_STENCIL, len(_STENCIL) - 1))
    return _values_and_slopes(basis, per_node).reshape(-1, len(_STENCIL))


@functools.lru_cache(maxsize=8)
def _fade_shapes(periods: int) -> Array:
    """Return the quintics that close a gap in value and in slope, and die out without a kink."""
    quintics = np.transpose([[1, 0, 0, -10, 15, -6], [0, 1, 0, -6, 8, -3]]) * [1, periods]
    return _values_and_slopes(quintics, periods)


def _values_and_slopes(polynomials: np.ndarray, periods: int) -> Array:
    """Sample columns of coefficients at each period from 0 to 1, as (periods, 2, polynomials)."""
    both = polynomials, polynomial.polyder(polynomials) / periods
    return np.stack([polynomial.polyval(np.arange(periods) / periods, x).T for x in both], axis=1)
