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
from typing import NamedTuple, TypeAlias

import casadi as ca

from gnc.laws.drag_free import DragFree, LawInputs
from gnc.laws.interior_point import HORIZON, Plant, Problem, minimise
from orbit.maths.symbols import Expr, clip, quantity, switch

AXES = {"orbit_plane": (0, 2), "out_of_plane": (1,), "roll_yaw": (3, 5), "pitch": (4,)}
"""Each plant's places among the six accelerations, linear then angular."""


def couplings(orbit_rate: Expr, inertia: Expr) -> tuple[Expr, Expr]:
    """Return the 6 x 6 maps from displacement and from rate to acceleration.

    The paper's z axis points down and ours up, which turns the sign of the roll-yaw coupling.
    """
    roll, pitch, yaw = inertia[0], inertia[1], inertia[2]
    stiffness = ca.vertcat(
        0, -1, 3, 4 * (yaw - pitch) / roll, 3 * (yaw - roll) / pitch, (roll - pitch) / yaw
    )
    gyroscopic = roll - pitch + yaw
    orbital = ca.sparsify(ca.DM([[0, 0, -2], [0, 0, 0], [2, 0, 0]]))
    turning = ca.diag(ca.vertcat(gyroscopic / roll, 0, gyroscopic / yaw)) @ orbital / 2
    return orbit_rate**2 * ca.diag(stiffness), orbit_rate * ca.diagcat(orbital, turning)


def plant(name: str, turn_per_step: Expr, inertia: Expr) -> Plant:
    """Return one plant, given the orbit's angle in a step, discretised like the embedded model."""
    axes = list(AXES[name])
    stiffness, damping = couplings(turn_per_step, inertia)
    return Plant(
        ca.vertcat(*(stiffness[axis, axis] for axis in axes)),
        ca.vertcat(*(damping[axis, other] for axis, other in zip(axes, axes[::-1], strict=True))),
    )


UNIT = 1e-6
"""The solver's unit in m/s^2 or rad/s^2. It keeps numbers near 1, where the tolerances apply."""
TOLERANCE = 1e-6
"""A plan that misses a constraint by more than this is not flown."""
_FAR = 1e6
"""A bound that no plan from a unit state comes near."""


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
    predictor_pattern: Expr = quantity(
        (2.4, 0.3, 0.08, 0.04),
        "1",
        "Each eigenvalue's speed over its predictor's; GOCE uses three",
        0,
        10,
    )
    orbit_rate: Expr = quantity(
        1.17e-3, "rad/s", "Orbital rate in the plants' coupling terms", 0, 0.01
    )


def problem_of(plant: Plant, weights: Weights) -> Problem:
    """Return the problem of eq. (23) to (26), with the states kept and not eliminated."""
    each = weights.position_weight, weights.rate_weight
    return Problem(plant, ca.vertcat(*(ca.repmat(weight, plant.axes) for weight in each)))


def unconstrained_gain(problem: Problem) -> Expr:
    """Return K, for which r = K x is the optimum whenever it keeps within the bounds."""
    far = ca.DM.ones(problem.plant.axes * HORIZON) * _FAR
    states = ca.horzsplit(ca.densify(ca.DM.eye(2 * problem.plant.axes)))
    return ca.horzcat(*(minimise(problem, state, -far, far, far, 1)[0] for state in states))


def out_of_reach(plant: Plant, state: Expr, lowest: Expr, highest: Expr) -> Expr:
    """Return 1 if no residuals within the bounds can bring the state to zero.

    The states in reach form a zonotope, and this looks for a plane that separates the target from
    it. The planes tried are the faces of each axis's double integrator, so a 1 is a proof, and a 0
    is wrong only by the weak couplings. It costs about one of the solver's iterations.
    """
    zonotope, faces = _screens(plant.axes)
    reach = zonotope(plant.stiffness, plant.coupling, state, lowest, highest)
    return ca.mmax(faces(ca.DM(range(HORIZON)).T, reach)) > 0


@functools.cache
def _screens(axes: int) -> tuple[ca.Function, ca.Function]:
    """Return the zonotope's centre and generators, and how far zero lies beyond each face."""
    plant, state = Plant(ca.SX.sym("k", axes), ca.SX.sym("c", axes)), ca.SX.sym("x", 2 * axes)
    lowest, highest = ca.SX.sym("lowest", axes * HORIZON), ca.SX.sym("highest", axes * HORIZON)
    pulses = [plant.input]
    for _ in range(HORIZON - 1):
        pulses.insert(0, plant.transition @ pulses[0])
    centre = plant.path(state, (highest + lowest) / 2)[:, -1]
    reach = ca.densify(ca.horzcat(centre, ca.horzcat(*pulses) @ ca.diag((highest - lowest) / 2)))
    given = [plant.stiffness, plant.coupling, state, lowest, highest]
    zonotope = ca.Function(f"zonotope_{axes}_axes", given, [reach])

    steps_left, reach = ca.SX.sym("steps_left"), ca.SX.sym("reach", *reach.shape)
    along = ca.fabs(reach[:axes, :] - steps_left * reach[axes:, :])
    beyond = along[:, 0] - ca.sum2(along[:, 1:])
    face = ca.Function(f"face_{axes}_axes", [steps_left, reach], [beyond])
    return zonotope, face.map(HORIZON, [False, True], [False])


def solve_problem(
    problem: Problem, state: Expr, lowest: Expr, highest: Expr, soft: Expr, excess_weight: Expr
) -> tuple[Expr, Expr]:
    """Return the optimal residuals, and 1 if they meet the bounds and the terminal constraint.

    `soft` has each axis's output limit, or infinity.
    """
    limits = ca.fmin(ca.repmat(soft, HORIZON), 1 + ca.fmax(ca.fabs(lowest), ca.fabs(highest)))
    residuals, end = minimise(problem, state, lowest, highest, limits, excess_weight)
    misses = ca.vertcat(ca.fabs(end), lowest - residuals, residuals - highest)
    return residuals, ca.sum1(misses <= TOLERANCE) == misses.shape[0]


@dataclass(frozen=True)
class AxisPlan:
    """The controller's state for one plant."""

    gain: Expr = quantity(0, "1", "Gain from the plant's state to the unconstrained optimum")
    measured: Expr = quantity(0, "1", "The plant's state, as far as the accelerometers show it")
    state: Expr = quantity(0, "1", "The plant's state when this tick's command takes effect")
    residual: Expr = quantity(0, "1", "First step of the plan")
    bounded: Expr = quantity(0, "1", "1 if the unconstrained optimum crosses a bound")
    solvable: Expr = quantity(0, "1", "1 if the solver must run")
    planned: Expr = quantity(0, "1", "1 if there is a feasible plan")


def initial_plan(name: str) -> AxisPlan:
    """Return the start values for one of the plants of `AXES`."""
    each = (0.0,) * len(AXES[name])
    return AxisPlan(each * 2 * HORIZON * len(each), each * 2, each * 2, each)


Plans: TypeAlias = tuple[AxisPlan, ...]
"""A plan for each plant, in the order of `AXES`."""


class MpcModel(NamedTuple):
    """What the four plants and their costs are made from."""

    weights: Weights
    inertia: Expr
    tick_s: float


def design(model: MpcModel) -> tuple[Expr, ...]:
    """Return each plant's gain."""
    return tuple(unconstrained_gain(_problem(model, name)) for name in AXES)


def plan_freely(plans: Plans, inputs: LawInputs, loops: DragFree, model: MpcModel) -> Plans:
    """Advance each plant's state, and try the optimum without bounds."""
    # The last command has not shown in a measurement yet.
    expected = loops.predicted - inputs.references[6:12]
    tried = []
    for (name, places), plan in zip(AXES.items(), plans, strict=True):
        axes, plant = list(places), _plant(model, name)
        measured = plant.step(plan.measured, inputs.deviation[axes] * (1 / UNIT))
        state = plant.step(measured, expected[axes] * (1 / UNIT))
        residuals = ca.reshape(plan.gain, -1, 2 * len(axes)) @ state
        lowest, highest = _bounds(inputs, loops, name)
        soft = ca.repmat(_soft_limits(model.weights, name), HORIZON)
        crossed = (residuals < lowest) + (residuals > highest) + (ca.fabs(residuals) > soft)
        free, on = ca.sum1(crossed) == 0, inputs.closed[axes[0]]
        first = residuals[: len(axes)]
        tried.append(AxisPlan(plan.gain, measured, state, first, on * (1 - free), 0, on * free))
    return tuple(tried)


def screen(name: str, state: Expr, inputs: LawInputs, loops: DragFree, model: MpcModel) -> Expr:
    """Return 1 unless the plant is proven to have no feasible plan."""
    return 1 - out_of_reach(_plant(model, name), state, *_bounds(inputs, loops, name))


def solve(
    name: str, state: Expr, inputs: LawInputs, loops: DragFree, model: MpcModel
) -> tuple[Expr, Expr]:
    """Return the first step of the plan within the bounds, and 1 if it is feasible."""
    residuals, feasible = solve_problem(
        _problem(model, name),
        state,
        *_bounds(inputs, loops, name),
        _soft_limits(model.weights, name),
        model.weights.excess_weight,
    )
    return residuals[: len(AXES[name])], feasible


def apply(plans: Plans, inputs: LawInputs, beyond_reach: Expr) -> tuple[Plans, Expr, Expr, Expr]:
    """Return the plans, six commands, 1 if a bound shapes a plan, and 1 if a plant has none."""
    wanted, kept = ca.vertsplit(inputs.cancelling), []
    constrained = fallen_back = 0
    for axes, plan in zip(AXES.values(), plans, strict=True):
        for axis, residual in zip(axes, ca.vertsplit(plan.residual), strict=True):
            command = clip(
                wanted[axis] + residual * UNIT, inputs.lowest[axis], inputs.highest[axis]
            )
            wanted[axis] = ca.if_else(plan.planned, command, wanted[axis])
        kept.append(replace(plan, measured=(1 - beyond_reach) * plan.planned * plan.measured))
        constrained = ca.fmax(constrained, plan.bounded)
        fallen_back = ca.fmax(fallen_back, plan.bounded * (1 - plan.planned))
    return tuple(kept), ca.vertcat(*wanted), constrained, fallen_back


def _plant(model: MpcModel, name: str) -> Plant:
    return plant(name, model.weights.orbit_rate * model.tick_s, model.inertia)


def _problem(model: MpcModel, name: str) -> Problem:
    return problem_of(_plant(model, name), model.weights)


def _bounds(inputs: LawInputs, loops: DragFree, name: str) -> tuple[Expr, Expr]:
    """Return the residuals that the least and the greatest command leave, at each step ahead."""
    axes = list(AXES[name])
    forecast = ca.vec(loops.slope[axes] @ ca.DM(range(HORIZON)).T) * (1 / UNIT)
    lowest, highest = (
        ca.repmat((limit - inputs.cancelling)[axes] * (1 / UNIT), HORIZON) + forecast
        for limit in (inputs.lowest, inputs.highest)
    )
    return lowest, highest


def _soft_limits(weights: Weights, name: str) -> Expr:
    limits = ca.vertcat(weights.linear_limit, weights.angular_limit)[list(AXES[name])] / UNIT
    return ca.fmax(limits, ca.if_else(weights.soft_limits, 0, 1e20))
