"""The embedded model of an accelerometer loop, with its static noise estimator.

Colangelo et al. (2016), eq. (1) to (4); Canuto, Molano and Massotti (2010), eq. (16), (18) and
(26) with beta = 1. Every vector has one element for each independent axis, in m/s^2 or rad/s^2.
Unlike the papers' models, this one includes the loop's delay: the command u(i) first shows in the
measurement y(i + 2).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc.design import EQUAL, static_gains
from gnc.laws.user import SlotSignals
from orbit.maths.symbols import Expr, quantity

SIX = (0,) * 6


@dataclass(frozen=True)
class DragFree:
    """The state of six loops, linear then angular."""

    predicted: Expr = quantity(SIX, "1", "Prediction of the next measurement, z_a")
    disturbance: Expr = quantity(SIX, "1", "Disturbance and accelerometer bias, x_d")
    slope: Expr = quantity(SIX, "1", "Its change in a step, s_d")
    curvature: Expr = quantity(SIX, "1", "The slope's change in a step, z_d")
    applied: Expr = quantity(SIX, "1", "The last command as the thrusters can deliver it, u_a")


@dataclass(frozen=True)
class LawInputs:
    """What a drag-free law reads in a tick. Vectors of six are linear, then angular."""

    references: Expr = quantity(SIX * 3, "1", "Acceleration to achieve: now, and two ticks back")
    deviation: Expr = quantity(SIX, "1", "Measurement less the reference of two ticks ago")
    cancelling: Expr = quantity(SIX, "1", "The command of eq. (29), which also serves open loops")
    lowest: Expr = quantity(SIX, "1", "Least command")
    highest: Expr = quantity(SIX, "1", "Greatest command")
    closed: Expr = quantity(SIX, "1", "1 for each loop that is closed")


class Speeds(NamedTuple):
    """The eigenvalues of the linear and of the angular predictors are 1 - speed * pattern."""

    linear: Expr
    angular: Expr
    pattern: Expr = EQUAL


def six_gains(speeds: Speeds, order: int) -> list[Expr]:
    """Return the four gains of `predict`, each for the six loops."""
    linear, angular = (static_gains(speed, order, speeds.pattern) for speed in speeds[:2])
    return [ca.vertcat(ca.repmat(linear[k], 3), ca.repmat(angular[k], 3)) for k in range(4)]


def predict(state: DragFree, measured: Expr, gains: Expr, trusted: Expr = 1) -> DragFree:
    """Advance eq. (1), driven by the noise estimate of eq. (3).

    Where `trusted` is 0 the measurement is ignored and the disturbance is held: its slope and
    curvature describe the last second only, and would run away.
    """
    error = ca.if_else(trusted, measured - state.predicted, 0)
    slope, curvature = trusted * state.slope, trusted * state.curvature
    return replace(
        state,
        predicted=state.disturbance + state.applied + gains[0] * error,
        disturbance=state.disturbance + slope + gains[1] * error,
        slope=slope + curvature + gains[2] * error,
        curvature=curvature + gains[3] * error,
    )


def command(state: DragFree, reference: Expr, closed: Expr = 1) -> Expr:
    """Return eq. (4) for the state after `predict`. Where `closed` is 0, nothing is cancelled.

    The updated disturbance is the one that the command will meet, two samples on.
    """
    return reference - closed * state.disturbance


def law_inputs(
    old: LawInputs,
    reference: Expr,
    seen: Expr,
    cancelling: Expr,
    limits: tuple[Expr, Expr],
    closed: Expr,
) -> LawInputs:
    """Return this tick's inputs.

    `seen` is the measurement, or in an outage its prediction, so that the law cannot wind up.
    """
    references = ca.vertcat(reference, old.references[:12])
    return LawInputs(references, seen - old.references[6:12], cancelling, *limits, closed)


def shifted(inputs: LawInputs, angular: Expr) -> LawInputs:
    """Add to the past angular references what a change of mode adds to the present one."""
    return replace(
        inputs, references=inputs.references + ca.repmat(ca.vertcat(0, 0, 0, angular), 3)
    )


def cancel(inputs: LawInputs) -> Expr:
    """Embedded Model Control: demand the opposite of the predicted disturbance."""
    return inputs.cancelling


def signals(inputs: LawInputs, loops: DragFree, wanted: Expr, saturated: Expr) -> SlotSignals:
    """Return what a user's law reads. `wanted` and `saturated` are those of the last tick."""
    seen = inputs.deviation + inputs.references[12:]
    return SlotSignals(
        inputs.references[:6] - seen, inputs.closed, saturated * (loops.applied - wanted)
    )
