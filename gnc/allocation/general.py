"""Share a demanded acceleration among any one-sided thrusters, each within its own limits.

The thrusts u minimise sum(u + u^2 / (2 FIRMNESS rated)), plus a steep penalty on the square of
what they miss of the demand. That is strictly convex, so u is one continuous, piecewise-affine
function of the demand. In each piece a fixed set of thrusters is at a limit.

The state only remembers the piece of the last demand. `solve` evaluates it, and sees whether the
new demand still lies in it. If not, `cross` follows the line from the old demand to the new one
into the next piece: a parametric active-set method. A demand has six elements, linear in m/s^2 and
then angular in rad/s^2, in body axes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from orbit.maths.symbols import Expr, clip, first_of, quantity, smallest

FIRMNESS = 1.0
"""A lower value spreads the thrust over more thrusters. A higher one spends less propellant."""
SLACKNESS = (1e-8, 1e-6, 1e-6, 1e-12, 1e-12, 1e-12)
"""Inverse weight of a miss on each axis: attitude first, then along the track, then across it."""
MISSED = 2e-4
"""A miss of this share of an axis' summed push counts as saturation."""
CROSSINGS_PER_THRUSTER = 4
"""Bounds the work in a tick. A demand that needs more is reached in the ticks that follow."""
_TOLERANCE = 1e-9
_FAR = 1e30


class Reach(NamedTuple):
    """The 6 x n accelerations of unit thrusts by column, and the limits in N.

    A limit is one value for all thrusters, or one for each. Zero for both limits takes a thruster
    out. Call `start` after any change.
    """

    effects: Expr
    minimum: Expr
    maximum: Expr
    rated: Expr
    """The maximum by design, which sets the costs whatever the limits are."""

    def expanded(self) -> "Reach":
        """Return the effects as a matrix, and the limits of each thruster."""
        effects = ca.reshape(self.effects, 6, -1)
        ones = ca.DM.ones(effects.shape[1])
        return Reach(effects, ones * self.minimum, ones * self.maximum, ones * self.rated)


@dataclass(frozen=True)
class Piece:
    """An affine piece of the allocation. A pull is a thrust before it is held within its limits."""

    pulls: Expr = quantity((), "N", "Pull of each thruster at the last demand that was reached")
    floors: Expr = quantity((), "N", "Least pull of each thruster in this piece")
    ceilings: Expr = quantity((), "N", "Greatest pull of each thruster in this piece")
    target: Expr = quantity((), "N", "Pull of each thruster that this piece gives for the demand")
    beyond: Expr = quantity((), "1", "1 where that lies outside this piece")
    factors: Expr = quantity((0,) * 36, "1", "L of its 6 x 6 system, with 1 / D on the diagonal")
    offset: Expr = quantity((0,) * 6, "1", "Added to the demand on that system's right-hand side")
    left: Expr = quantity(0, "1", "1 while the demand lies outside this piece")


def start(reach: Reach) -> Piece:
    """Return the piece in which every thruster is at its minimum."""
    reach = reach.expanded()
    floors = ca.DM.ones(reach.minimum.shape[0]) * -_FAR
    return _factorised(reach, -FIRMNESS * reach.rated, floors, reach.minimum)


def solve(piece: Piece, reach: Reach, demand: Expr) -> tuple[Piece, Expr, Expr]:
    """Return the piece, the thrusts in N unless it was `left`, and 1 if they miss the demand."""
    reach, factors = reach.expanded(), ca.reshape(piece.factors, 6, 6)
    # Clip the demand, or a huge force would outweigh the torques despite its small weight.
    summed, tolerance = ca.fabs(reach.effects) @ reach.rated, _TOLERANCE * reach.rated
    multipliers = clip(demand, -1.1 * summed, 1.1 * summed) + piece.offset
    for i in range(6):
        multipliers[i] -= sum(factors[i, k] * multipliers[k] for k in range(i))
    for i in reversed(range(6)):
        later = sum(factors[k, i] * multipliers[k] for k in range(5, i, -1))
        multipliers[i] = multipliers[i] * factors[i, i] - later
    missed = ca.sum1(ca.fabs(multipliers) > MISSED * summed / _slack(reach))
    target = FIRMNESS * reach.rated * (reach.effects.T @ multipliers - 1)
    beyond = (piece.floors - target > tolerance) + (target - piece.ceilings > tolerance)
    left = ca.sum1(beyond) > 0
    pulls = ca.if_else(left, piece.pulls, target)
    piece = replace(piece, pulls=pulls, target=target, beyond=beyond, left=left)
    return piece, clip(target, reach.minimum, reach.maximum), ca.logic_or(left, missed)


def cross(piece: Piece, reach: Reach, demand: Expr) -> tuple[Piece, Expr, Expr]:
    """After `solve`, move on until one thruster meets or leaves a limit, and `solve` again."""
    reach, target = reach.expanded(), piece.target
    edges, way = clip(target, piece.floors, piece.ceilings), target - piece.pulls
    fractions = ca.if_else(piece.beyond, clip((edges - piece.pulls) / way, 0, 1), 2)
    fraction = smallest(fractions)
    # Of those that tie, the first crosses alone: Murty's rule, which cannot cycle.
    crossing, rising = first_of(fractions == fraction), target > piece.ceilings
    above = ca.if_else(piece.floors == -_FAR, reach.maximum, _FAR)
    below = ca.if_else(piece.ceilings == _FAR, reach.minimum, -_FAR)
    pulls = ca.if_else(crossing, edges, piece.pulls + fraction * way)
    floors = ca.if_else(crossing, ca.if_else(rising, edges, below), piece.floors)
    ceilings = ca.if_else(crossing, ca.if_else(rising, above, edges), piece.ceilings)
    piece, _, missed = solve(_factorised(reach, pulls, floors, ceilings), reach, demand)
    return piece, clip(piece.pulls, reach.minimum, reach.maximum), missed


def _slack(reach: Reach) -> Expr:
    """Return the miss on each axis for a unit of its multiplier."""
    return ca.DM(SLACKNESS) * (reach.effects**2 @ (FIRMNESS * reach.rated)) + 1e-100


def _factorised(reach: Reach, pulls: Expr, floors: Expr, ceilings: Expr) -> Piece:
    """Set up the system for the multipliers: effects @ thrusts + slack * multipliers = demand."""
    effects, gains = reach.effects, FIRMNESS * reach.rated
    low, high = floors == -_FAR, ceilings == _FAR
    free = 1 - low - high
    offset = effects @ (free * gains - low * reach.minimum - high * reach.maximum)
    axes, slack, factors = ca.horzsplit(effects.T), _slack(reach), ca.SX(6, 6)
    for i in range(6):
        scaled: list[Expr] = []
        for j in range(i + 1):
            entry = ca.dot(gains * (axes[i] * axes[j]), free)
            scaled.append(entry - sum(scaled[k] * factors[j, k] for k in range(j)))
            # The free thrusters' part of a pivot is negative by rounding only.
            pivot = 1 / (ca.fmax(scaled[j], 0) + slack[i])
            factors[i, j] = scaled[j] * factors[j, j] if j < i else pivot
    return Piece(pulls, floors, ceilings, pulls, 0 * pulls, factors, offset)
