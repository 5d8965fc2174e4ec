"""The surroundings along a predicted stretch of orbit, as a row of outputs for each period.

The models run once per stretch, on coarse nodes. The channels and their slopes are interpolated to
the ends of the periods, where neighbouring cubics share them. A stretch starts with the value and
slope with which the last one ended, and fades into its own. It ends early where the satellite
leaves the prediction, so the error is bounded whatever forces act.
"""

import functools
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial

from orbit.environment.atmosphere import measured_velocity
from orbit.environment.geomagnetism import FieldModel
from orbit.environment.surroundings import CHANNELS, WIND, Models, channels, outputs
from orbit.gravity.field import egm2008
from orbit.gravity.harmonics import harmonic_acceleration, weights
from orbit.maths import Array
from orbit.maths.frames import dot, unit
from orbit.maths.loops import Looping, interpreted
from orbit.maths.path import STEP_S, Path, coast_function, path_covers
from orbit.maths.symbols import Expr
from orbit.time.almanac import MOON, almanac
from orbit.time.frames import itrs_from_gcrs

SEED_SIZE = 9 + 2 * CHANNELS
_STENCIL = np.arange(-3, 5)
"""The nodes, counted from the one just passed, through which a polynomial is laid."""
HARMONICS_DEGREE = 16
"""Of the prediction's gravity. It misses the height of a low orbit by about 40 m in a day."""
_LONGEST_FADE_S = 5400.0
"""A gap in slope grows, while it is faded, into one in value that is in proportion to this."""
_CHECK_EVERY_S = 120.0
_HEIGHT_TOLERANCE_M = 150.0
"""About 0.3 % of the density."""
_DISTANCE_TOLERANCE_M, _FIELD_TOLERANCE_M = 20e3, 700.0
"""The second holds where the field is wanted, which changes by some 10 nT over it."""


def has_strayed(path: Path, expected: Expr, with_field: Expr, time: Expr) -> Expr:
    """Return other than 0 if the path is too far from its prediction, for symbols or arrays.

    An `expected` position of zero asks for no check.
    """
    actual, square = path.at(time).position, dot(expected, expected)
    distance = dot(actual - expected, actual - expected)
    far = (dot(actual, actual) - square) ** 2 > 4 * square * _HEIGHT_TOLERANCE_M**2
    far += (distance > _DISTANCE_TOLERANCE_M**2) + with_field * (distance > _FIELD_TOLERANCE_M**2)
    return (square > 0) * path_covers(path.interval, time) * far


def first_seed(time: float, state: Sequence[float]) -> Array:
    """Return what a stretch follows from, for one that starts from a GCRS state.

    A seed has the stretch's start, a time and the state then, the periods that the last stretch
    lasted, and the channels and their slopes with which that ended.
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
        # After a stretch that ended early, most of a long one would be wasted too.
        periods = min(settings.horizon / period_s, 2 * seed[8] or math.inf)
        count = max(1, round(periods / per_node))
        times = self.start_s + period_s * np.arange(count * per_node + 1)
        nodes = _nodes(models, per_node * period_s, count, seed, looping)
        self._track = nodes[-_STENCIL[0] :, :6]
        self._ends = ends = _interpolated(nodes[:, -CHANNELS:], per_node)
        self.usable = range(len(times) - 1)
        if measured:
            air = np.stack(measured.at(models.epoch, times, period_s), axis=1)
            ends[..., 0] = air[..., 0]
            if measured.has_wind:
                given = np.dstack([_interpolated(nodes[:, :3], per_node), air[..., 1:]])
                pole = itrs_from_gcrs(models.epoch, self.start_s)[0, 2]
                ends[..., WIND] = interpreted(_measured_wind())((), given, pole).reshape(-1, 2, 3)
            first_s, last_s = measured.epoch.seconds_since(models.epoch) + measured.seconds[[0, -1]]
            # A host may step a slow FMU past the end, and publishing is a period after that.
            bounds = first_s - 1e-3, last_s + 2 * period_s + 1e-6
            self.usable = range(*times[:-1].searchsorted(bounds))
        if fading := min(math.ceil(min(seed[8] / 4, _LONGEST_FADE_S / period_s)), len(ends) - 1):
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
        return np.concatenate([[start_s, *anchor, row], self._ends[row].ravel()])


def _nodes(models: Models, spacing_s: float, count: int, seed: Array, looping: Looping) -> Array:
    """Return the results of `_node_function` for each node that a stencil needs."""
    at_nodes = seed[0] + spacing_s * np.arange(_STENCIL[0], count + _STENCIL[-1] + 1)
    back = math.ceil((seed[1] - at_nodes[0]) / STEP_S)
    times = np.append(np.linspace(seed[1], at_nodes[0], back, endpoint=False), at_nodes)
    field = models.field if models.settings.with_field else None
    table = _field_table(field, models.epoch.plus(at_nodes[0]).day + 0.5)
    given = np.column_stack([np.diff(times, prepend=seed[1]), almanac(models.epoch, times)])
    fixed = np.concatenate([[*vars(models.wind).values(), models.settings.with_harmonics], table])
    nodes = looping(_node_function(spacing_s, field))([*seed[2:8], 0, 0, 0], given, fixed)[back:]
    if not models.measured:
        nodes[:, -CHANNELS] = models.log_density(at_nodes, nodes[:, 9:12].T)
    return nodes


@functools.lru_cache(maxsize=4)
def _field_table(field: FieldModel | None, day: float) -> Array:
    return weights(field.as_potential(day)) if field else np.empty(0)


@functools.lru_cache(maxsize=4)
def _node_function(spacing_s: float, field: FieldModel | None) -> ca.Function:
    """Return the state, the pull beyond J2, the ITRS position and the channels after a hop.

    A row has the hop and the almanac. The wind, `with_harmonics` and the field's table are fixed.
    The hop coasts under J2, and takes half of the other pull's impulse at each of its ends.
    """
    carried, row = ca.MX.sym("carried", 9), ca.MX.sym("row", 1 + MOON.stop)
    fixed = ca.MX.sym("fixed", 4 + len(_field_table(field, 0.0)))
    (state, pull), (hop, sky) = ca.vertsplit(carried, [0, 6, 9]), (row[0], row[1:])
    state[3:] += hop / 2 * pull
    state = coast_function(spacing_s)(state, hop, unit(ca.vertcat(sky[:2], 1)))
    series = field.as_potential(0.0) if field else None
    values, position_itrs, turn = channels(state[:3], sky, fixed[:3], series, fixed[4:, 0])
    earth = egm2008(HARMONICS_DEGREE)
    earth.cosine[2, 0] = 0.0
    above_ground = position_itrs * ca.fmax(earth.radius / ca.norm_2(position_itrs), 1)
    pull = fixed[3] * turn.T @ harmonic_acceleration(earth, above_ground)
    state[3:] += hop / 2 * pull
    result = ca.vertcat(state, pull, position_itrs, values)
    return ca.Function("at_node", [carried, row, fixed], [result])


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
    windows = sliding_window_view(nodes, len(_STENCIL), axis=0).mT
    # Many small products, because one large one would wake the threads of the BLAS library.
    both = _lagrange_weights(per_node) @ windows
    return both.reshape(-1, 2, nodes.shape[1])[: (len(windows) - 1) * per_node + 1]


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
