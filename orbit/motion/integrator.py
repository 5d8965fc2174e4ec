"""A twelfth-order Adams method for r'' = g(r, t), with one evaluation of g a node.

The accelerations at the last twelve nodes define a polynomial. Integrated twice, it predicts the
position at the next node. Gravity is evaluated there, and the polynomial through the new value
corrects the step. That same polynomial is the dense output, so the output is continuous in
position and velocity. Everything is written on CasADi symbols.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from orbit.gravity.field import GravityField
from orbit.gravity.forces import gravity_function, point_mass
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM
from orbit.maths.loops import Looping, interpreted
from orbit.maths.symbols import Expr
from orbit.time.almanac import almanac
from orbit.time.timescales import Epoch

NODES = 12
_START_SWEEPS = 10


class Arc(NamedTuple):
    """The orbit up to its newest node. Units are SI; any inertial axes will do."""

    position: Expr
    velocity: Expr
    accelerations: Expr
    """3 by `NODES`: at the newest node first, then at each earlier one."""


def node_spacing_for(degree: int) -> float:
    """Return a spacing, in s, that resolves the shortest wave of a field in the lowest orbits."""
    return min(15.0, 600.0 / max(degree, 1))


def predict(arc: Arc, spacing: Expr) -> Expr:
    """Return the position at the next node, at which to evaluate gravity."""
    twice = arc.accelerations @ _weights(1, 2)
    return arc.position + (spacing * arc.velocity + spacing**2 * twice)


def correct(arc: Arc, spacing: Expr, predicted: Expr, gravity: Expr) -> Arc:
    """Return the arc one node on, given the gravity at the predicted position."""

    def advance(newest: Expr) -> Arc:
        accelerations = ca.horzcat(newest, arc.accelerations[:, :-1])
        velocity = arc.velocity - spacing * (accelerations @ _weights(-1, 1))
        step = spacing * velocity - spacing**2 * (accelerations @ _weights(-1, 2))
        return Arc(arc.position + step, velocity, accelerations)

    # Moving the central term to the corrected position makes the method as stable as if gravity
    # were evaluated a second time.
    corrected = advance(gravity).position
    return advance(gravity + (point_mass(EARTH_GM, corrected) - point_mass(EARTH_GM, predicted)))


def power_series(accelerations: Expr) -> Expr:
    """Return the acceleration's coefficients, 3 by `NODES`, in spacings since the newest node."""
    newest = accelerations[:, 0]
    changes = accelerations[:, 1:] - ca.repmat(newest, 1, NODES - 1)
    return ca.horzcat(newest, changes @ _basis_matrix()[1:, 1:])


def dense_output(
    position: Expr, velocity: Expr, series: Expr, spacing: Expr, since_node: Expr
) -> tuple[Expr, Expr, Expr]:
    """Return position, velocity and acceleration at a time, in s, at or before the newest node."""
    powers = [1]
    for _ in range(NODES - 1):
        powers.append(powers[-1] * (since_node / spacing))
    twice, once, acceleration = (
        series @ ca.vertcat(*(p * (1 / math.perm(j + times, times)) for j, p in enumerate(powers)))
        for times in (2, 1, 0)
    )
    return (
        position + since_node * (velocity + since_node * twice),
        velocity + since_node * once,
        acceleration,
    )


def begin(
    gravity: ca.Function,
    skies: Expr,
    position: Expr,
    velocity: Expr,
    spacing: Expr,
    lead: Expr,
) -> Arc:
    """Return the arc through a state, with its newest node `lead` seconds after that state.

    The accelerations at the nodes come from Picard iteration. `skies` has the second argument of
    `gravity` for each node, newest first. Arguments are MX, and the lead is under 11 spacings.
    """
    r, v, h, ahead = (ca.SX.sym(*name) for name in (("r", 3), ("v", 3), ("h",), ("lead",)))
    g = ca.SX.sym("g", 3, NODES)
    zero = ca.SX.zeros(3)
    rise, gain, _ = dense_output(zero, zero, power_series(g), h, -ahead)
    v_node = v - gain
    r_node = r + ahead * v_node - rise
    arguments = [g, r, v, h, ahead]
    at_newest = ca.Function("arc_through_state", arguments, [r_node, v_node])

    given = [ca.MX.sym("given", symbol.sparsity()) for symbol in arguments]
    sky = ca.MX.sym("sky", gravity.size1_in(1), NODES)
    r_node, v_node = at_newest(*given)
    twice = given[0] @ np.column_stack([_weights(-j, 2) for j in range(NODES)])
    back = ca.DM(-np.arange(NODES)).T
    track = ca.repmat(r_node, 1, NODES) + given[3] * v_node @ back + given[3] ** 2 * twice
    sweep = ca.Function("picard_sweep", [*given, sky], [gravity.map(NODES)(track, sky)])

    accelerations = ca.repmat(point_mass(EARTH_GM, position), 1, NODES)
    fixed = position, velocity, spacing, lead
    for _ in range(_START_SWEEPS):
        accelerations = sweep(accelerations, *fixed, skies)
    r_node, v_node = at_newest(accelerations, *fixed)
    return Arc(r_node, v_node, accelerations)


@functools.cache
def _basis() -> list[list[Fraction]]:
    """Return the exact coefficients of Lagrange's polynomials for the nodes 0, -1, -2, ..."""
    rows = []
    for node in range(NODES):
        row = [Fraction(1)]
        for other in range(NODES):
            if other != node:
                pairs = zip([*row, Fraction(0)], [Fraction(0), *row], strict=True)
                row = [(other * same + lower) / (other - node) for same, lower in pairs]
        rows.append(row)
    return rows


def _basis_matrix() -> Array:
    return np.array(_basis(), dtype=float)


@functools.cache
def _weights(end: int, times: int) -> Array:
    """Return the weights that integrate the polynomial once or twice, from node 0 to `end`."""
    integrals = [Fraction(end ** (j + times), math.perm(j + times, times)) for j in range(NODES)]
    return np.array(
        [float(sum(c * i for c, i in zip(row, integrals, strict=True))) for row in _basis()]
    )


class Coast:
    """Flies GCRS states, (x, y, z, vx, vy, vz) in m and m/s, from an epoch in one field."""

    def __init__(
        self,
        field: GravityField,
        epoch: Epoch,
        sun_moon: bool = True,
        tides: bool = False,
        looping: Looping = interpreted,
    ) -> None:
        self._epoch, self._flags, self._degree = epoch, (sun_moon, tides), field.degree
        self._gravity, self._begin, self._step = _functions(field.to_bytes())
        self._looping = looping

    def track(self, state: ArrayLike, spacing: float, nodes: int) -> Array:
        """Return the state at the epoch and at each of `nodes` steps, which may go backwards."""
        skies = self._skies(spacing * np.arange(1 - NODES, nodes + 1, dtype=float))
        first = self._begin(np.asarray(state), skies[NODES - 1 :: -1].T, spacing).full()
        return np.vstack([state, self._looping(self._step)(first, skies[NODES:], spacing)[:, :6]])

    def after(self, state: ArrayLike, seconds: float) -> Array:
        """Return the state that many seconds later, or earlier if they are negative."""
        if seconds == 0:
            return np.array(state, dtype=float)
        nodes = int(np.ceil(abs(seconds) / node_spacing_for(self._degree)))
        return self.track(state, seconds / nodes, nodes)[-1]

    def acceleration(self, position: ArrayLike) -> Array:
        """Return gravity at the epoch, m/s^2."""
        return self._gravity(np.asarray(position), self._skies(np.zeros(1))[0]).full().ravel()

    def _skies(self, seconds: Array) -> Array:
        flags = np.tile(self._flags, (len(seconds), 1))
        return np.hstack([almanac(self._epoch, seconds), flags])


@functools.lru_cache(maxsize=2)
def _functions(field: bytes) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Return gravity, the arc through a state, and the step from one arc to the next."""
    gravity = gravity_function(GravityField.from_bytes(field))
    spacing, sky = ca.MX.sym("spacing"), ca.MX.sym("sky", gravity.size1_in(1))
    packed = ca.MX.sym("arc", 3 * (2 + NODES))
    arc = Arc(*ca.horzsplit(ca.reshape(packed, 3, -1), [0, 1, 2, 2 + NODES]))
    predicted = predict(arc, spacing)
    following = ca.veccat(*correct(arc, spacing, predicted, gravity(predicted, sky)))
    step = ca.Function("node", [packed, sky, spacing], [following])

    state, skies = ca.MX.sym("state", 6), ca.MX.sym("skies", sky.numel(), NODES)
    arc = begin(gravity, skies, state[:3], state[3:], spacing, 0.0)
    return gravity, ca.Function("begin", [state, skies, spacing], [ca.veccat(*arc)]), step
