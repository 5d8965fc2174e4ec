"""A primal-dual interior-point solver for the MPC's problem, which keeps its structure.

Each Newton step is a Riccati recursion along the horizon, so its cost grows with the horizon and
not with the cube of it. The number of steps is bounded, and so is the time. CasADi's `qrqp`, which
also generates C, gives up on one in ten feasible problems that have soft limits.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from orbit.maths.symbols import Expr, clip

HORIZON = 20
"""The horizon of prediction and of control, in steps."""
MOST_ITERATIONS = 30
TO_BOUNDARY = 0.999
LEAST_GAP = 1e-13
"""Slack times multiplier is driven to this and no further."""
FIRST_GAP = 100.0
LEAST_CENTRING = 0.003


class Plant(NamedTuple):
    """x(k + 1) = transition x(k) + input r(k), with x the displacements and then their rates."""

    stiffness: Expr
    """Each axis's acceleration for a unit of its own displacement."""
    coupling: Expr
    """And for a unit of the other axis's rate, if there are two."""
    costs: Expr
    """The cost of a squared displacement and of a squared rate. That of an input is 1."""

    @property
    def axes(self) -> int:
        """The number of inputs."""
        return int(self.stiffness.shape[0])

    @property
    def transition(self) -> Expr:
        """The state's matrix."""
        one = ca.DM.eye(self.axes)
        damping = ca.diag(self.coupling)[:, ::-1] if self.axes > 1 else 0
        return ca.blockcat([[one, one], [ca.diag(self.stiffness), one + damping]])

    @property
    def input(self) -> Expr:
        """The input's matrix."""
        return ca.vertcat(ca.DM(self.axes, self.axes), ca.DM.eye(self.axes))

    def step(self, state: Expr, residual: Expr) -> Expr:
        """Return the next state."""
        return self.transition @ state + self.input @ residual

    def path(self, state: Expr, residuals: Expr) -> Expr:
        """Return a column for the state after each step, given all the inputs in one column."""
        states = [state]
        for residual in ca.vertsplit(residuals, self.axes):
            states.append(self.step(states[-1], residual))
        return ca.horzcat(*states[1:])


def minimise(
    plant: Plant, state: Expr, lowest: Expr, highest: Expr, soft: Expr, excess_weight: Expr
) -> tuple[Expr, Expr]:
    """Return the cheapest inputs within the bounds that bring the state to zero, and that state.

    Each input has a copy that is held within plus and minus `soft`, and their squared distance
    costs `excess_weight`. Where no inputs are feasible the result misses a constraint, so the
    caller must check it.
    """
    fixed = ca.vertcat(*plant, lowest, highest, soft, excess_weight)
    return tuple(_solver(plant.axes)(state, fixed))


class _Iterate(NamedTuple):
    """A point on the way to the optimum, or a step from one."""

    unknowns: Expr
    """The inputs, and then their copies."""
    path: Expr
    prices: Expr
    """The multipliers of the constraint on the end."""
    slacks: Expr
    multipliers: Expr
    gap: Expr
    """The product of slack and multiplier at which the next step aims."""
    unfinished: Expr


@functools.cache
def _solver(axes: int) -> ca.Function:
    """Return the function for all plants of a size, so that its C is compiled once.

    An iteration is several functions of scalars, so that few values are kept on the stack.
    """
    count, size = axes * HORIZON, 2 * axes
    data = [ca.SX.sym("data", n) for n in (axes, axes, 2, count, count, count, 1)]
    plant, (lowest, highest, soft, weight) = Plant(*data[:3]), data[3:]
    lowest, highest = ca.vertcat(lowest, -soft), ca.vertcat(highest, soft)
    state, curvature, slope = (ca.SX.sym("x", n) for n in (size, count, count))
    first = clip(0, lowest, highest)
    slacks = ca.fmax(ca.vertcat(first - lowest, highest - first), 1)
    path, aimed = ca.vec(plant.path(state, first[:count])), (ca.DM(FIRST_GAP / 2), ca.DM(1))
    start = _Iterate(first, path, ca.DM.zeros(size), slacks, FIRST_GAP / slacks, *aimed)
    at, step = (_Iterate(*(ca.SX.sym("x", part.shape[0]) for part in start)) for _ in range(2))
    solved = [ca.SX.sym("x", n) for n in (count, size * HORIZON, size)]
    inputs = at.unknowns[:count]

    def function(name: str, groups: list[Sequence[Expr]], result: Sequence[Expr]) -> ca.Function:
        arguments = [ca.vertcat(*group) for group in groups]
        return ca.Function(f"{name}_{axes}_axes", arguments, [ca.vertcat(*result)], {"cse": True})

    begin = function("begin", [[state], data], start)
    costs, direction = _newton(at, lowest, highest, 2 * weight, solved)
    weigh = function("weigh", [at, data], costs)
    changes = _riccati(plant, curvature, slope, at.path, at.prices)
    solve = function("solve", [at, data, [curvature, slope]], changes)
    direct = function("direct", [at, data, solved], direction)
    length, aim = ca.SX.sym("length"), ca.SX.sym("aim", 2)
    moved = _Iterate(*(part + length * change for part, change in zip(at, step, strict=True)))
    # A step is shortened so that the slacks and the multipliers stay positive.
    shrinking = -ca.mmin(ca.vertcat(step.slacks / at.slacks, step.multipliers / at.multipliers))
    shorten = function("shorten", [at, step], [TO_BOUNDARY / ca.fmax(shrinking, TO_BOUNDARY)])
    assess = function("assess", [at, step, [length]], _next_aim(moved, length))
    move = function("move", [at, step, [length], [aim]], [*moved[:-2], aim])
    stay = function("stay", [at, data], at)
    end = function("end", [[state], [inputs], data], [plant.path(state, inputs)[:, -1]])

    state, (latest, fixed) = ca.MX.sym("state", size), stay.mx_in()
    change = direct(latest, fixed, solve(latest, fixed, weigh(latest, fixed)))
    taken = latest, change, shorten(latest, change)
    newton = ca.Function(f"newton_{axes}_axes", [latest, fixed], [move(*taken, assess(*taken))])
    iteration = ca.Function.if_else(f"iterate_{axes}_axes", newton, stay)
    latest = begin(state, fixed)
    for _ in range(MOST_ITERATIONS):
        latest = iteration(latest[-1], latest, fixed)
    results = [latest[:count], end(state, latest[:count], fixed)]
    return ca.Function(f"minimise_{axes}_axes", [state, fixed], results)


def _halves(column: Expr) -> list[Expr]:
    return list(ca.vertsplit(column, column.shape[0] // 2))


def _newton(
    at: _Iterate, lowest: Expr, highest: Expr, tie: Expr, solved: list[Expr]
) -> tuple[list[Expr], _Iterate]:
    """Return the curvature and the slope of each input's cost, with its bounds and copy eliminated.

    Also return Newton's step for the whole iterate, given the `solved` steps of inputs, path and
    prices that those costs lead to. `tie` is the stiffness between an input and its copy.
    """
    # Each slack has an error, and its bound acts with a stiffness and a pull.
    error = ca.vertcat(at.unknowns - lowest, highest - at.unknowns) - at.slacks
    stiffness = at.multipliers / at.slacks
    pull = at.gap / at.slacks - stiffness * error
    stiff, stiff_copy = _halves(operator.add(*_halves(stiffness)))
    pulled, pulled_copy = _halves(operator.sub(*_halves(pull)))
    inputs, copies = _halves(at.unknowns)
    stretch = tie * (inputs - copies)
    share, on_copy = tie / (tie + stiff_copy), pulled_copy + stretch
    costs = [2 + stiff + share * stiff_copy, 2 * inputs - pulled + stretch - share * on_copy]
    unknowns = ca.vertcat(solved[0], share * (solved[0] + on_copy / tie))
    both_ways = ca.vertcat(unknowns, -unknowns)
    multipliers = pull - stiffness * both_ways - at.multipliers
    return costs, _Iterate(unknowns, solved[1], solved[2], both_ways + error, multipliers, 0, 0)


def _next_aim(moved: _Iterate, length: Expr) -> tuple[Expr, Expr]:
    """Return the gap at which to aim after a step, and 1 unless the solver has converged."""
    reached = ca.dot(moved.slacks, moved.multipliers) / moved.slacks.shape[0]
    # After a short step the next one aims nearer the central path.
    centring = ca.fmax(LEAST_CENTRING, 0.5 * (1 - length) ** 2)
    return ca.fmax(centring * reached, LEAST_GAP), 1 - (reached < 2 * LEAST_GAP) * (length == 1)


def _riccati(plant: Plant, curvature: Expr, slope: Expr, path: Expr, prices: Expr) -> list[Expr]:
    """Return the changes of inputs, path and the end's prices that solve a problem without bounds.

    A change d of an input costs curvature d^2 / 2 + slope d. The cost from some step on, after a
    change x of the state and p of the prices, is x' square x / 2 + x' (linear + priced p).
    """
    axes, size, transition = plant.axes, 2 * plant.axes, plant.transition
    weights = 2 * ca.vec(ca.repmat(plant.costs.T, axes))
    states = [ca.DM(size, 1), *ca.vertsplit(path, size)]
    square, affine = ca.SX(size, size), ca.horzcat(prices, ca.DM.eye(size))
    # The floor keeps the matrix regular when an infeasible problem leaves no input free.
    miss, gramian, laws = states[-1], 1e-12 * ca.DM.eye(size), []
    for k in reversed(range(HORIZON)):
        own = slice(k * axes, (k + 1) * axes)
        by_state, by_price = square[axes:, :] @ transition, affine[axes:, 1:]
        fixed = affine[axes:, 0] + slope[own]
        inverse = ca.inv_minor(square[axes:, axes:] + ca.diag(curvature[own]))
        feedback, offset, pricing = inverse @ by_state, inverse @ fixed, inverse @ by_price
        laws.append((feedback, offset, pricing))
        miss, gramian = miss - by_price.T @ offset, gramian + by_price.T @ pricing
        square = transition.T @ (square @ transition) - by_state.T @ feedback + ca.diag(weights)
        square = ca.triu2symm(ca.triu(square))
        affine = transition.T @ affine - by_state.T @ ca.horzcat(offset, pricing)
        affine[:, 0] += weights * states[k]
    price_step = ca.ldl_solve(miss, *ca.ldl(ca.triu2symm(ca.triu(gramian)), False))
    inputs, changes = [], [ca.DM(size, 1)]
    for feedback, offset, pricing in reversed(laws):
        inputs.append(-(feedback @ changes[-1] + offset + pricing @ price_step))
        changes.append(plant.step(changes[-1], inputs[-1]))
    return [ca.vertcat(*inputs), ca.vertcat(*changes[1:]), price_step]
