"""A twelfth-order Adams method for r'' = g(r, t), in Nordsieck's form, on CasADi symbols.

The accelerations at the last twelve nodes define a polynomial. Integrated twice, it predicts the
position at the next node. Gravity is evaluated there, once, and the polynomial through the new
value corrects the step. That same polynomial is the dense output, so the output is continuous in
position and velocity.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from orbit.gravity.field import GravityField
from orbit.gravity.forces import gravity_function, point_mass
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM
from orbit.maths.loops import Looping, interpreted
from orbit.maths.path import Point
from orbit.maths.symbols import Expr
from orbit.time.almanac import almanac
from orbit.time.timescales import Epoch

NODES = 12
_START_SWEEPS = 10


class Arc(NamedTuple):
    """The orbit up to its newest node. Units are SI; any inertial axes will do."""

    position: Expr
    velocity: Expr
    series: Expr
    """The acceleration's coefficients, 3 by `NODES`, in spacings since the newest node."""

    @classmethod
    def of(cls, vector: Expr) -> "Arc":
        """Undo `ca.veccat(*arc)`."""
        return cls(vector[:3], vector[3:6], ca.reshape(vector[6:], 3, NODES))

    def at(self, spacings: Expr, spacing: Expr) -> tuple[Expr, Expr, Expr]:
        """Return position, velocity and acceleration, with a column for each of a row of times."""
        powers = ca.vertcat(*itertools.accumulate([spacings] * (NODES + 1), operator.mul))
        order = np.arange(1.0, NODES + 1)
        twice = self.series @ (powers[1:, :] * ca.DM(1 / (order * (order + 1))))
        once = self.series @ (powers[:-1, :] * ca.DM(1 / order))
        return (
            self.position + spacing * (self.velocity @ spacings + spacing * twice),
            self.velocity + spacing * once,
            self.series[:, 0] + self.series[:, 1:] @ powers[:-2, :],
        )


def node_spacing_for(degree: int) -> float:
    """Return a spacing, in s, that resolves the shortest wave of a field in the lowest orbits."""
    return min(15.0, 600.0 / max(degree, 1))


def advance(arc: Arc, spacing: Expr, gravity: Callable[[Expr], Expr]) -> Arc:
    """Return the arc one node on, given gravity at that node's time as a function of position."""
    position, velocity, _ = arc.at(ca.DM(1), spacing)
    terms = ca.horzsplit(arc.series)
    for lowest in range(NODES - 1):  # Taylor's shift by one spacing.
        for power in reversed(range(lowest, NODES - 1)):
            terms[power] = terms[power] + terms[power + 1]
    # This polynomial is 1 at the new node, and 0 at the eleven before it.
    newest = polynomial.polyfromroots(-np.arange(1, NODES)) / math.factorial(NODES - 1)
    once, twice = (polynomial.polyint(newest, times, lbnd=-1)[0] for times in (1, 2))
    miss = gravity(position) - terms[0]
    # Moving the central term to the corrected position makes the method as stable as if gravity
    # were evaluated a second time.
    corrected = position + spacing**2 * twice * miss
    miss += point_mass(EARTH_GM, corrected) - point_mass(EARTH_GM, position)
    series = ca.horzcat(*terms) + miss @ newest[None]
    return Arc(position + spacing**2 * twice * miss, velocity + spacing * once * miss, series)


def begin(gravity: ca.Function, skies: Expr, start: Point, spacing: Expr, lead: Expr) -> Arc:
    """Return the arc through a state, with its newest node `lead` seconds after that state.

    The accelerations at the nodes come from Picard iteration. `skies` has the second argument of
    `gravity` for each node, newest first. Arguments are MX, and the lead is under 11 spacings.
    """
    series, zero = ca.MX.sym("series", 3, NODES), ca.DM.zeros(3)
    rise, gain, _ = Arc(zero, zero, series).at(-lead / spacing, spacing)
    velocity = start.velocity - gain
    arc = Arc(start.position + lead * velocity - rise, velocity, series)
    differences = [gravity.map(NODES)(arc.at(-ca.DM(range(NODES)).T, spacing)[0], skies)]
    for _ in range(NODES - 1):
        differences.append(differences[-1][:, :-1] - differences[-1][:, 1:])
    better = ca.horzcat(*(each[:, 0] for each in differences)) @ _newton_basis()
    given = ca.symvar(ca.veccat(skies, *start, spacing, lead))
    sweep = ca.Function("picard_sweep", [series, *given], [better, arc.position, arc.velocity])

    better = point_mass(EARTH_GM, start.position) @ np.eye(1, NODES)
    for _ in range(_START_SWEEPS + 1):
        series = better
        better, position, velocity = sweep(series, *given)
    return Arc(position, velocity, series)


def scalarised(result: Expr) -> Expr:
    """Return an MX expression as a call of straight code, which is quicker than small loops."""
    given = ca.symvar(result)
    return ca.Function("straight", given, [result]).expand()(*given)


def _newton_basis() -> Array:
    """Return the coefficients of the polynomial that each backward difference multiplies."""
    rows = [polynomial.polyfromroots(-np.arange(k)) / math.factorial(k) for k in range(NODES)]
    return np.array([np.pad(row, (0, NODES - len(row))) for row in rows])


@dataclass(frozen=True)
class Coast:
    """Flies GCRS states, (x, y, z, vx, vy, vz) in m and m/s, from an epoch in one field."""

    field: GravityField
    epoch: Epoch
    sun_moon: bool = True
    tides: bool = False
    looping: Looping = interpreted

    def track(self, state: ArrayLike, spacing: float, nodes: int) -> Array:
        """Return the state at the epoch and at each of `nodes` steps, which may go backwards."""
        start, step, _ = _functions(self.field.to_bytes())
        skies = self._skies(spacing * np.arange(1.0 - NODES, nodes + 1))
        first = start(np.asarray(state), skies[NODES - 1 :: -1].T, spacing).full()
        return np.vstack([state, self.looping(step)(first, skies[NODES:], spacing)[:, :6]])

    def after(self, state: ArrayLike, seconds: float) -> Array:
        """Return the state that many seconds later, or earlier if they are negative."""
        nodes = math.ceil(abs(seconds) / node_spacing_for(self.field.degree))
        return self.track(state, seconds / nodes, nodes)[-1] if nodes else np.array(state, float)

    def acceleration(self, seconds: ArrayLike, position: Array) -> Array:
        """Return gravity in m/s^2, with a row for each time and each row of positions."""
        loop = self.looping(_functions(self.field.to_bytes())[2])
        return loop((), np.hstack([position, self._skies(seconds)]), ())

    def _skies(self, seconds: ArrayLike) -> Array:
        rows = almanac(self.epoch, seconds)
        return np.hstack([rows, np.tile([self.sun_moon, self.tides], (len(rows), 1))])


@functools.lru_cache(maxsize=4)
def _functions(field: bytes) -> tuple[ca.Function, ...]:
    """Return the arc through a state, and for loops the step to the next arc, and gravity."""
    gravity = gravity_function(GravityField.from_bytes(field))
    spacing, sky = ca.MX.sym("spacing"), ca.MX.sym("sky", gravity.size1_in(1))
    state, skies = ca.MX.sym("state", 6), ca.MX.sym("skies", sky.numel(), NODES)
    first = begin(gravity, skies, Point(state[:3], state[3:]), spacing, 0.0)
    packed, row = ca.MX.sym("arc", 3 * (2 + NODES)), ca.MX.sym("row", 3 + sky.numel())
    following = ca.veccat(*advance(Arc.of(packed), spacing, lambda at: gravity(at, sky)))
    return (
        ca.Function("begin", [state, skies, spacing], [ca.veccat(*first)]),
        ca.Function("node", [packed, sky, spacing], [scalarised(following)]),
        ca.Function("pull", [ca.MX(0, 1), row, ca.MX(0, 1)], [gravity(row[:3], row[3:])]),
    )
