"""Share a demanded acceleration among eight one-sided thrusters in two tetrads.

Equal thrust on a tetrad gives no force and no torque. So the least-squares thrusts, with each
tetrad lifted until its smallest is the minimum thrust, are the solution of least total thrust.
A demand has six elements: linear in m/s^2, then angular in rad/s^2, in body axes.
"""

import itertools

import casadi as ca

from orbit.maths.symbols import Expr, largest, smallest

COUNT = 8
TETRADS = (range(4), range(4, 8))
LARGEST_IMBALANCE = 1e-3
"""Force in N, or torque in N m, of 1 N on each thruster of a tetrad. The lift leaves this over."""
PRIORITIES = ((3, 4, 5), (0,), (1, 2))
"""Under saturation: attitude first, then the along-track force, then the lateral forces."""


def balanced(geometry: Expr) -> Expr:
    """Return 1 if equal thrust on either tetrad gives next to no force and torque."""
    sums = ca.vertcat(*(ca.sum2(geometry[:, list(tetrad)]) for tetrad in TETRADS))
    return ca.mmax(ca.fabs(sums)) <= LARGEST_IMBALANCE


def share_out(to_thrust: Expr, demand: Expr, minimum: Expr, maximum: Expr) -> tuple[Expr, Expr]:
    """Return thrusts of either sign that meet the demand, and 1 if no lift makes them fit."""
    thrusts = ca.reshape(to_thrust, 8, 6) @ demand
    first, second = (largest(thrusts[list(t)]) - smallest(thrusts[list(t)]) for t in TETRADS)
    return thrusts, ca.fmax(first, second) > maximum - minimum


def prioritised(to_thrust: Expr, demand: Expr, minimum: Expr, maximum: Expr) -> Expr:
    """Return thrusts for as much of each group of the demand as fits, in order of priority."""
    span = maximum - minimum
    pairs = [pair for tetrad in TETRADS for pair in itertools.combinations(tetrad, 2)]
    thrusts = ca.DM.zeros(8)
    for axes in PRIORITIES:
        extra = ca.reshape(to_thrust, 8, 6)[:, list(axes)] @ demand[list(axes)]
        share = 1
        for one, other in pairs:
            growth = extra[one] - extra[other]
            room = span - ca.sign(growth) * (thrusts[one] - thrusts[other])
            share = ca.fmin(share, ca.fmax(room, 0) / (ca.fabs(growth) + 1e-300))
        thrusts = thrusts + share * extra
    return thrusts


def lifts(thrusts: Expr, minimum: Expr) -> Expr:
    """Return what raises each tetrad until its smallest thrust is the minimum, in N."""
    return ca.vertcat(*(ca.repmat(minimum - smallest(thrusts[list(t)]), 4) for t in TETRADS))
