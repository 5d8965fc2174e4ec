"""The path of a centre of mass: the cubic that the orbit publishes, and a cheap prediction of it.

The prediction is good enough to evaluate the environment ahead of time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from orbit.maths import Array
from orbit.maths.earth import EARTH_GM
from orbit.maths.loops import interpreted
from orbit.maths.symbols import Expr, polynomial_at, polynomial_rate_at

J2_RADIUS_SQUARED = 1.0826262e-3 * 6378136.3**2
STEP_S = 75.0
"""The longest step of a prediction."""
_SMALLEST_RADIUS_SQUARED = 6.0e6**2


class Point(NamedTuple):
    """A position in m and a velocity in m/s, GCRS."""

    position: Expr
    velocity: Expr


class Path(NamedTuple):
    """The arguments of `polynomial_at`."""

    interval: Expr
    polynomial: Expr

    def at(self, time: Expr) -> Point:
        """Return the state at a time within the interval."""
        arguments = self.polynomial, self.interval, time
        return Point(polynomial_at(*arguments), polynomial_rate_at(*arguments))


def path_between(start_s: Expr, length_s: Expr, first: Point, last: Point) -> Path:
    """Return the cubic that has these states at its ends."""
    chord = last.position - first.position
    leaving, arriving = length_s * first.velocity, length_s * last.velocity
    higher = 3 * chord - 2 * leaving - arriving, leaving + arriving - 2 * chord
    return Path(ca.vertcat(start_s, length_s), ca.vertcat(first.position, leaving, *higher))


def centre_and_line(leader: Expr, own: Point, partner: Point) -> tuple[Point, Point]:
    """Return a pair's midpoint, and its leader less its trailer. `leader` is 1 or 0."""
    pairs = list(zip(own, partner, strict=True))
    centre = Point(*((a + b) / 2 for a, b in pairs))
    return centre, Point(*((2 * leader - 1) * (a - b) for a, b in pairs))


def oblate_gravity(
    position: Expr, pole: Expr, gm: float = EARTH_GM, oblateness: float = J2_RADIUS_SQUARED
) -> Expr:
    """Return the central force and that of J2 about a unit vector. It stays finite underground."""
    squared = ca.fmax(ca.sumsqr(position), _SMALLEST_RADIUS_SQUARED)
    north = ca.dot(position, pole)
    central = -gm / (squared * ca.sqrt(squared))
    oblate = central * oblateness / squared
    radial = central + oblate * (1.5 - 7.5 * north * north / squared)
    return radial * position + 3 * oblate * north * pole


def coast(start: Point, h: Expr, gravity: Callable[[Expr], Expr]) -> Point:
    """Return the state `h` seconds later, by one step of Nyström's method of fourth order."""
    position, velocity = start
    first = gravity(position)
    middle = gravity(position + h / 2 * velocity + h * h / 8 * first)
    last = gravity(position + h * (velocity + h / 2 * middle))
    moved = position + h * (velocity + h / 6 * (first + 2 * middle))
    return Point(moved, velocity + h / 6 * (first + 4 * middle + last))


@functools.cache
def coast_function(longest_s: float) -> ca.Function:
    """Return `coast(state, seconds, pole)` under `oblate_gravity`, for spans up to this one."""
    state, seconds, pole = ca.SX.sym("state", 6), ca.SX.sym("seconds"), ca.SX.sym("pole", 3)
    point, steps = Point(state[:3], state[3:]), ca.fmax(ca.ceil(ca.fabs(seconds) / STEP_S), 1)
    for k in range(math.ceil(longest_s / STEP_S)):
        point = coast(point, seconds / steps * (k < steps), lambda at: oblate_gravity(at, pole))
    return ca.Function("coast", [state, seconds, pole], [ca.vertcat(*point)])


def predict(state: Sequence[float], pole: Sequence[float], intervals: Sequence[float]) -> Array:
    """Return the state under J2 after each of a series of intervals, shape (6, intervals)."""
    spans = np.asarray(intervals, dtype=float)
    counts = np.maximum(np.ceil(np.abs(spans) / STEP_S), 1).astype(int)
    steps = np.repeat(spans / counts, counts)
    return interpreted(coast_function(STEP_S))(state, steps, pole)[counts.cumsum() - 1].T


def path_covers(interval: Expr, time: Expr) -> Expr:
    """Return 1 if the time lies in a path's interval, which is its start and length, else 0."""
    since, length = time - interval[0], interval[1]
    return (length > 0) * (since >= -1e-6 * length) * (since <= (1 + 1e-6) * length)
