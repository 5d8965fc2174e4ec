"""The condensed quadratic programme of Prieto and Ahmad, eq. (20) to (28), for one plant.

The unknowns are the residuals of the 20 steps ahead, step by step, in units of `UNIT`. Working on
them instead of the commands puts the disturbance's forecast into the bounds and nowhere else.
"""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from gnc.laws.mpc import interior_point
from gnc.laws.mpc.plants import Plant
from orbit.maths.symbols import Expr, quantity, switch

HORIZON = 20
"""Of prediction and of control, in steps."""
UNIT = 1e-6
"""In m/s^2 or rad/s^2. It keeps the numbers near 1, where the solver's tolerances apply."""
TOLERANCE = 1e-6
"""A plan that misses a constraint by more than this is not flown."""


@dataclass(frozen=True)
class Weights:
    """The residual's own weight is 1. The paper's 3 x 3 matrix fits none of its plants."""

    position_weight: Expr = quantity(1e-4, "1", "Of the displacement, with time in steps", 0, 1e3)
    rate_weight: Expr = quantity(1e-2, "1", "Of its rate", 0, 1e3)
    soft_limits: Expr = switch(False, "Penalise residuals beyond the output limits")
    linear_limit: Expr = quantity((2e-7,) * 3, "m/s2", "Soft limit of the planned residual", 0)
    angular_limit: Expr = quantity((1e-7,) * 3, "rad/s2", "Soft limit of the planned residual", 0)
    excess_weight: Expr = quantity(100, "1", "Of each step's excess over it", 1e-3, 1e4)
    predictor_speed: Expr = quantity(0.15, "1", "Of the linear disturbances' forecast", 0, 1)
    orbit_rate: Expr = quantity(1.17e-3, "rad/s", "In the plants' coupling terms", 0, 0.01)


@dataclass(frozen=True)
class Problem:
    """Minimise r' hessian r / 2 + (gradient x)' r, subject to reach r + free x = 0."""

    hessian: Expr
    gradient: Expr
    reach: Expr
    free: Expr

    @property
    def axes(self) -> int:
        """The number of the plant's inputs."""
        return int(self.reach.shape[1]) // HORIZON


def condense(plant: Plant, weights: Weights) -> Problem:
    """Eliminate the states: eq. (23), (25) and (26)."""
    respond, weigh = _condensers(plant.input.shape[1])
    omega, pulse, reach, free = respond(plant.transition, plant.input)
    hessian, gradient = weigh(omega, pulse, weights.position_weight, weights.rate_weight)
    return Problem(hessian, gradient, reach, free)


@functools.cache
def _condensers(axes: int) -> tuple[ca.Function, ca.Function]:
    """Return functions for all plants of a size, so that their C is compiled once.

    The first gives the responses. The second, dearer one is left out where no cost is needed.
    """
    size = 2 * axes
    transition, pushed = ca.MX.sym("A", size, size), ca.MX.sym("B", size, axes)
    power, first = ca.MX.sym("power", size, size), ca.DM(np.eye(size))
    later = ca.Function("raise_power", [power, transition], [power @ transition.T])
    powers = ca.horzcat(first, later.mapaccum(HORIZON, {"base": -1})(first, transition)).T
    omega = powers[:-size, :]
    pulse = omega @ pushed
    places = np.arange(pulse.numel()).reshape(axes, -1).T
    reach = _gathered(pulse, np.hstack(np.split(places, HORIZON)[::-1]))
    respond = ca.Function(
        f"respond_{axes}_axes", [transition, pushed], [omega, pulse, reach, powers[-size:, :]]
    )

    omega, pulse = ca.MX.sym("omega", *omega.shape), ca.MX.sym("pulse", *pulse.shape)
    position_weight, rate_weight = ca.MX.sym("position"), ca.MX.sym("rate")
    # Gamma repeats the pulse response, a step later in each block of columns.
    padded = np.vstack([np.zeros_like(places), places + 1])
    shifted = [padded[size * (HORIZON - 1 - k) :][: len(places)] for k in range(HORIZON)]
    gamma = _gathered(ca.vertcat(0, ca.vec(pulse)), np.hstack(shifted))
    each = ca.vertcat(ca.repmat(position_weight, axes), ca.repmat(rate_weight, axes))
    weighted = gamma.T @ ca.diag(ca.repmat(each, HORIZON))
    hessian = 2 * (weighted @ gamma + ca.DM.eye(axes * HORIZON))
    return respond, ca.Function(
        f"weigh_{axes}_axes",
        [omega, pulse, position_weight, rate_weight],
        [hessian, 2 * weighted @ omega],
    )


def _gathered(source: Expr, places: np.ndarray) -> Expr:
    return source[places.ravel("F").tolist()].reshape(places.shape)


def unconstrained_gain(problem: Problem) -> Expr:
    """Return K, for which r = K x is the optimum whenever it keeps within the bounds."""
    size = problem.reach.shape[0]
    optimality = ca.blockcat(
        [[problem.hessian, problem.reach.T], [problem.reach, ca.DM(size, size)]]
    )
    solution = ca.solve(ca.densify(optimality), -ca.vertcat(problem.gradient, problem.free), "qr")
    return solution[:-size, :]


def out_of_reach(problem: Problem, state: Expr, lowest: Expr, highest: Expr) -> Expr:
    """Return 1 if no residuals within the bounds can bring the state to zero.

    The states in reach form a zonotope, and this looks for a plane that separates the target from
    it. The planes tried are the faces of each axis's double integrator, so a 1 is a proof, and a 0
    is wrong only by the weak couplings. It costs a hundredth of a solve.
    """
    one = ca.DM.eye(problem.axes)
    normals = ca.vertcat(*(ca.horzcat(one, -steps_left * one) for steps_left in range(HORIZON)))
    effects = normals @ problem.reach
    distance = ca.fabs(normals @ (problem.free @ state) + effects @ (highest + lowest) / 2)
    return ca.mmax(distance - ca.fabs(effects) @ (highest - lowest) / 2) > 0


def solve(
    problem: Problem, state: Expr, lowest: Expr, highest: Expr, soft: Expr, excess_weight: Expr
) -> tuple[Expr, Expr]:
    """Return the optimal residuals, and 1 if they meet the bounds and the terminal constraint.

    `soft` has each axis's output limit, or infinity. Each residual gets a twin that is held within
    it, and pays for its distance from the twin. So all inequalities are plain bounds.
    """
    count = problem.axes * HORIZON
    tie = 2 * excess_weight * ca.DM.eye(count)
    target = -problem.free @ state
    limits = ca.fmin(ca.repmat(soft, HORIZON), 1 + ca.fmax(ca.fabs(lowest), ca.fabs(highest)))
    residuals = interior_point.minimise(
        ca.blockcat([[problem.hessian + tie, -tie], [-tie, tie]]),
        ca.vertcat(problem.gradient @ state, ca.DM.zeros(count)),
        ca.horzcat(problem.reach, ca.DM(2 * problem.axes, count)),
        target,
        ca.vertcat(lowest, -limits),
        ca.vertcat(highest, limits),
    )[:count]
    misses = ca.vertcat(
        ca.fabs(problem.reach @ residuals - target), lowest - residuals, residuals - highest
    )
    return residuals, ca.sum1(misses <= TOLERANCE) == misses.shape[0]
