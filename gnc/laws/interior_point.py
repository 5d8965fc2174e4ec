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

from orbit.maths.symbols import Expr

HORIZON = 20
"""The horizon of prediction and of control, in steps."""
MOST_ITERATIONS = 30
TO_THE_BOUNDARY = 0.999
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
    return tuple(
        _solver(plant.axes)(state, ca.vertcat(*plant, lowest, highest, soft, excess_weight))
    )


class _Given(NamedTuple):
    """What stays the same in all iterations. The bounds are the inputs' and then the copies'."""

    plant: Plant
    lowest: Expr
    highest: Expr
    tie: Expr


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
    given = _Given(plant, ca.vertcat(lowest, -soft), ca.vertcat(highest, soft), 2 * weight)
    state, curvature, slope = (ca.SX.sym("x", n) for n in (size, count, count))
    start = _start(given, state)
    at, step = (_Iterate(*(ca.SX.sym("x", part.shape[0]) for part in start)) for _ in range(2))
    solved = [ca.SX.sym("x", n) for n in (count, size * HORIZON, size)]
    inputs = at.unknowns[:count]

    def function(name: str, groups: list[Sequence[Expr]], result: Sequence[Expr]) -> ca.Function:
        arguments = [ca.vertcat(*group) for group in groups]
        return ca.Function(f"{name}_{axes}_axes", arguments, [ca.vertcat(*result)], {"cse": True})

    begin = function("begin", [[state], data], start)
    stiff, pulled, _, _ = _eliminated(given, at)
    weigh = function("weigh", [at, data], [2 + stiff, 2 * inputs - pulled])
    changes = _riccati(plant, curvature, slope, at.path, at.prices)
    solve = function("solve", [at, data, [curvature, slope]], changes)
    direct = function("direct", [at, data, solved], _direction(given, at, *solved))
    length, aim = ca.SX.sym("length"), ca.SX.sym("aim", 2)
    moved = _Iterate(*(part + length * change for part, change in zip(at, step, strict=True)))
    shorten = function("shorten", [at, step], [_length(at, step)])
    assess = function("assess", [at, step, [length]], _next_aim(moved, length))
    move = function("move", [at, step, [length], [aim]], [*moved[:-2], aim])
    stay = function("stay", [at, data], at)
    end = function("end", [[state], [inputs], data], [plant.path(state, inputs)[:, -1]])

    state, (latest, fixed) = ca.MX.sym("state", size), stay.mx_in()
    direction = direct(latest, fixed, solve(latest, fixed, weigh(latest, fixed)))
    taken = latest, direction, shorten(latest, direction)
    newton = ca.Function(f"newton_{axes}_axes", [latest, fixed], [move(*taken, assess(*taken))])
    iteration = ca.Function.if_else(f"iterate_{axes}_axes", newton, stay)
    latest = begin(state, fixed)
    for _ in range(MOST_ITERATIONS):
        latest = iteration(latest[-1], latest, fixed)
    results = [latest[:count], end(state, latest[:count], fixed)]
    return ca.Function(f"minimise_{axes}_axes", [state, fixed], results)


def _start(given: _Given, state: Expr) -> _Iterate:
    unknowns = ca.fmin(ca.fmax(0, given.lowest), given.highest)
    slacks = ca.fmax(ca.vertcat(unknowns - given.lowest, given.highest - unknowns), 1)
    path = ca.vec(given.plant.path(state, _halves(unknowns)[0]))
    prices, gap = ca.DM.zeros(state.shape), ca.DM(FIRST_GAP / 2)
    return _Iterate(unknowns, path, prices, slacks, FIRST_GAP / slacks, gap, ca.DM(1))


def _halves(column: Expr) -> list[Expr]:
    return list(ca.vertsplit(column, column.shape[0] // 2))


def _barrier(given: _Given, at: _Iterate) -> tuple[Expr, Expr, Expr]:
    """Return each slack's error, and the stiffness and the pull with which its bound acts."""
    error = ca.vertcat(at.unknowns - given.lowest, given.highest - at.unknowns) - at.slacks
    stiffness = at.multipliers / at.slacks
    return error, stiffness, at.gap / at.slacks - stiffness * error


def _eliminated(given: _Given, at: _Iterate) -> tuple[Expr, Expr, Expr, Expr]:
    """Return each input's stiffness and pull, and a and b of its copy's step a (input step + b)."""
    _, stiffness, pull = _barrier(given, at)
    stiff, stiff_copy = _halves(operator.add(*_halves(stiffness)))
    pulled, pulled_copy = _halves(operator.sub(*_halves(pull)))
    stretch = given.tie * operator.sub(*_halves(at.unknowns))
    share, on_copy = given.tie / (given.tie + stiff_copy), pulled_copy + stretch
    stiff, pulled = stiff + share * stiff_copy, pulled - stretch + share * on_copy
    return stiff, pulled, share, on_copy / given.tie


def _direction(given: _Given, at: _Iterate, inputs: Expr, path: Expr, prices: Expr) -> _Iterate:
    """Return Newton's step for the whole iterate, given those of the inputs, path and prices."""
    (error, stiffness, pull), (_, _, share, lead) = _barrier(given, at), _eliminated(given, at)
    unknowns = ca.vertcat(inputs, share * (inputs + lead))
    both_ways = ca.vertcat(unknowns, -unknowns)
    multipliers = pull - stiffness * both_ways - at.multipliers
    return _Iterate(unknowns, path, prices, both_ways + error, multipliers, 0, 0)


def _length(at: _Iterate, step: _Iterate) -> Expr:
    """Return the share of a step that keeps the slacks and multipliers positive."""
    shrinking = -ca.mmin(ca.vertcat(step.slacks / at.slacks, step.multipliers / at.multipliers))
    return TO_THE_BOUNDARY / ca.fmax(shrinking, TO_THE_BOUNDARY)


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
