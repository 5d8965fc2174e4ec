"""Model predictive drag-free control, after Prieto and Ahmad (2005).

A plant's state is its axes' displacements and then their rates, from a body that moves exactly as
the reference asks. Its input is the residual: the acceleration beyond that reference. The time
unit is one control step.

The unknowns are the residuals of the 20 steps ahead, step by step, in units of `UNIT`. Working on
them instead of the commands puts the disturbance's forecast into the bounds and nowhere else.

Each tick tries the optimum without bounds on all four plants. Only a plant whose optimum crosses a
bound is screened for feasibility, and only a feasible one goes to the solver. A plant without a
plan falls back: it resets its state, and with it the lost velocity, and cancels as much as the
limits allow.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc.laws.drag_free import Loops
from gnc.laws.interior_point import HORIZON, Plant, minimise
from orbit.maths.symbols import Expr, clip, quantity, switch

AXES = {"orbit_plane": [0, 2], "out_of_plane": [1], "roll_yaw": [3, 5], "pitch": [4]}
"""Each plant's places among the six accelerations, linear then angular."""
UNIT = 1e-6
"""The solver's unit in m/s^2 or rad/s^2. It keeps numbers near 1, where the tolerances apply."""
TOLERANCE = 1e-6
"""A plan that misses a constraint by more than this is not flown."""
_PATTERN = "Each eigenvalue's speed over its predictor's; GOCE uses three"


@dataclass(frozen=True)
class Weights:
    """The MPC's settings. The residual has weight 1; the paper's 3 x 3 matrix fits no plant."""

    position_weight: Expr = quantity(1e-4, "1", "Cost of displacement, with time in steps", 0, 1e3)
    rate_weight: Expr = quantity(1e-2, "1", "Cost of the displacement's rate", 0, 1e3)
    soft_limits: Expr = switch(False, "Penalise residuals beyond the output limits")
    linear_limit: Expr = quantity((2e-7,) * 3, "m/s2", "Soft limit of the planned residual", 0)
    angular_limit: Expr = quantity((1e-7,) * 3, "rad/s2", "Soft limit of the planned residual", 0)
    excess_weight: Expr = quantity(100, "1", "Cost of exceeding a soft limit", 1e-3, 1e4)
    predictor_speed: Expr = quantity(0.25, "1", "Speed of the linear predictors", 0, 1)
    # The plan's two integrators add to the predictor's, so equal eigenvalues leave under 30 deg.
    predictor_pattern: Expr = quantity((2.4, 0.3, 0.08, 0.04), "1", _PATTERN, 0, 10)
    orbit_rate: Expr = quantity(
        1.17e-3, "rad/s", "Orbital rate in the plants' coupling terms", 0, 0.01
    )


@dataclass(frozen=True)
class Plan:
    """The controller's state for one plant."""

    gain: Expr = quantity(0, "1", "Gain from the plant's state to the unconstrained optimum")
    measured: Expr = quantity(0, "1", "The plant's state, as far as the accelerometers show it")
    state: Expr = quantity(0, "1", "The plant's state when this tick's command takes effect")
    residual: Expr = quantity(0, "1", "First step of the plan")
    bounded: Expr = quantity(0, "1", "1 if the unconstrained optimum crosses a bound")
    solvable: Expr = quantity(0, "1", "1 if the solver must run")
    planned: Expr = quantity(0, "1", "1 if there is a feasible plan")


class Model(NamedTuple):
    """What one plant and its costs are made from."""

    axes: list[int]
    weights: Weights
    inertia: Expr
    tick_s: float

    @property
    def plant(self) -> Plant:
        """The problem of eq. (23) to (26), with its states kept, in the embedded model's steps.

        The paper's z axis points down and ours up, which turns the sign of the roll-yaw coupling.
        """
        (roll, pitch, yaw), turn = ca.vertsplit(self.inertia), self.weights.orbit_rate * self.tick_s
        gradient = 4 * (yaw - pitch) / roll, 3 * (yaw - roll) / pitch, (roll - pitch) / yaw
        gyroscopic = roll - pitch + yaw
        stiffness = turn**2 * ca.vertcat(0, -1, 3, *gradient)
        coupling = turn * ca.vertcat(-2, 0, 2, -gyroscopic / roll, 0, gyroscopic / yaw)
        costs = ca.vertcat(self.weights.position_weight, self.weights.rate_weight)
        return Plant(stiffness[self.axes], coupling[self.axes], costs)

    @property
    def soft_limits(self) -> Expr:
        """The soft limit of each residual of the horizon."""
        limits = ca.vertcat(self.weights.linear_limit, self.weights.angular_limit)[self.axes] / UNIT
        return ca.repmat(ca.fmax(limits, ca.if_else(self.weights.soft_limits, 0, 1e20)), HORIZON)

    def bounds(self, loops: Loops) -> list[Expr]:
        """Return the residuals that the least and the greatest command leave, at each step."""
        forecast = ca.vec(loops.slope[self.axes] @ ca.DM(range(HORIZON)).T) * (1 / UNIT)
        rooms = ((limit - loops.wanted)[self.axes] for limit in (loops.lowest, loops.highest))
        return [ca.repmat(room * (1 / UNIT), HORIZON) + forecast for room in rooms]


def free_gain(model: Model) -> Expr:
    """Return K, for which r = K x is the optimum whenever it keeps within the bounds."""
    far = ca.DM.ones(len(model.axes) * HORIZON) * 1e6
    states = ca.horzsplit(ca.densify(ca.DM.eye(2 * len(model.axes))))
    return ca.horzcat(*(minimise(model.plant, state, -far, far, far, 1)[0] for state in states))


def plan_freely(plan: Plan, loops: Loops, model: Model) -> Plan:
    """Advance a plant's state, and try the optimum without bounds."""
    axes, plant, (lowest, highest) = model.axes, model.plant, model.bounds(loops)
    measured = plant.step(plan.measured, (loops.seen - loops.past[6:])[axes] * (1 / UNIT))
    # The last command has not shown in a measurement yet.
    state = plant.step(measured, (loops.predicted - loops.past[:6])[axes] * (1 / UNIT))
    residuals, soft = ca.reshape(plan.gain, -1, 2 * len(axes)) @ state, model.soft_limits
    crossed = (residuals < lowest) + (residuals > highest) + (ca.fabs(residuals) > soft)
    free, on = ca.sum1(crossed) == 0, loops.closed[axes[0]]
    return Plan(plan.gain, measured, state, residuals[: len(axes)], on * (1 - free), 0, on * free)


def screen(plan: Plan, loops: Loops, model: Model) -> Plan:
    """Call for the solver, unless no residuals within the bounds can bring the state to zero.

    The states in reach form a zonotope, and this looks for a plane that separates the target from
    it. The planes tried are the faces of each axis's double integrator, so one that is found is a
    proof, and none is missed but for the weak couplings. It costs one of the solver's iterations.
    """
    zonotope, faces = _screens(len(model.axes))
    reach = zonotope(*model.plant[:2], plan.state, *model.bounds(loops))
    return replace(plan, solvable=1 - (ca.mmax(faces(ca.DM(range(HORIZON)).T, reach)) > 0))


@functools.cache
def _screens(axes: int) -> tuple[ca.Function, ca.Function]:
    """Return the zonotope's centre and generators, and how far zero lies beyond each face."""
    given = [ca.SX.sym("given", axes * count) for count in (1, 1, 2, HORIZON, HORIZON)]
    plant, (state, lowest, highest) = Plant(given[0], given[1], None), given[2:]
    pulses = [plant.input]
    for _ in range(HORIZON - 1):
        pulses.insert(0, plant.transition @ pulses[0])
    centre = plant.path(state, (highest + lowest) / 2)[:, -1]
    reach = ca.densify(ca.horzcat(centre, ca.horzcat(*pulses) @ ca.diag((highest - lowest) / 2)))
    zonotope = ca.Function(f"zonotope_{axes}_axes", given, [reach])

    steps_left, reach = ca.SX.sym("steps_left"), ca.SX.sym("reach", *reach.shape)
    along = ca.fabs(reach[:axes, :] - steps_left * reach[axes:, :])
    beyond = along[:, 0] - ca.sum2(along[:, 1:])
    face = ca.Function(f"face_{axes}_axes", [steps_left, reach], [beyond])
    return zonotope, face.map(HORIZON, [False, True], [False])


def solve(plan: Plan, loops: Loops, model: Model) -> Plan:
    """Plan within the bounds. The plan counts if it meets them and the terminal constraint."""
    (lowest, highest), weight = model.bounds(loops), model.weights.excess_weight
    soft = ca.fmin(model.soft_limits, 1 + ca.fmax(ca.fabs(lowest), ca.fabs(highest)))
    residuals, end = minimise(model.plant, plan.state, lowest, highest, soft, weight)
    misses = ca.vertcat(ca.fabs(end), lowest - residuals, residuals - highest)
    feasible = ca.sum1(misses <= TOLERANCE) == misses.shape[0]
    return replace(plan, residual=residuals[: len(model.axes)], planned=feasible)


def apply(plans: tuple[Plan, ...], loops: Loops) -> tuple[tuple[Plan, ...], Loops]:
    """Demand the first step of each feasible plan, given in the order of `AXES`."""
    wanted, kept = ca.SX(loops.wanted), []
    for axes, plan in zip(AXES.values(), plans, strict=True):
        command = clip(wanted[axes] + plan.residual * UNIT, loops.lowest[axes], loops.highest[axes])
        wanted[axes] = ca.if_else(plan.planned, command, wanted[axes])
        kept.append(replace(plan, measured=(1 - loops.beyond_reach) * plan.planned * plan.measured))
    constrained = sum(plan.bounded for plan in plans) > 0
    fallen_back = sum(plan.bounded * (1 - plan.planned) for plan in plans) > 0
    loops = replace(loops, wanted=wanted, constrained=constrained, fallen_back=fallen_back)
    return tuple(kept), replace(loops, past=ca.vertcat(loops.reference, loops.past[:6]))
