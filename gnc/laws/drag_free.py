"""The embedded model of an accelerometer loop, with its static noise estimator.

Colangelo et al. (2016), eq. (1) to (4); Canuto, Molano and Massotti (2010), eq. (16), (18) and
(26) with beta = 1. Every vector has one element for each independent axis, in m/s^2 or rad/s^2.
Unlike the papers' models, this one includes the loop's delay: the command u(i) first shows in the
measurement y(i + 2).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import casadi as ca

from gnc import navigation
from gnc.design import static_gains
from gnc.laws.user import SlotSignals
from orbit.maths.symbols import Expr, quantity

SIX = (0,) * 6
Model = TypeVar("Model", bound="DragFree")


@dataclass(frozen=True)
class DragFree:
    """The embedded model."""

    predicted: Expr = quantity(SIX, "1", "Prediction of the next measurement, z_a")
    disturbance: Expr = quantity(SIX, "1", "Disturbance and accelerometer bias, x_d")
    slope: Expr = quantity(SIX, "1", "Its change in a step, s_d")
    curvature: Expr = quantity(SIX, "1", "The slope's change in a step, z_d")
    applied: Expr = quantity(SIX, "1", "The last command as the thrusters can deliver it, u_a")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")


@dataclass(frozen=True)
class Loops(DragFree):
    """Six loops, linear then angular: their model, what a law reads, and what it answers.

    The unit sets `wanted` to the command that cancels the disturbance, which is Embedded Model
    Control. Any other law then replaces that, where the loops are closed.
    """

    reference: Expr = quantity(SIX, "1", "Acceleration to achieve")
    past: Expr = quantity(SIX * 2, "1", "That of one and two ticks ago, kept by laws that need it")
    seen: Expr = quantity(SIX, "1", "The measurement, or in an outage its prediction")
    lowest: Expr = quantity(SIX, "1", "Least command")
    highest: Expr = quantity(SIX, "1", "Greatest command")
    closed: Expr = quantity(SIX, "1", "1 for each loop that is closed")
    beyond_reach: Expr = quantity(0, "1", "1 if the micro-thrusters fell short of the last demand")
    wanted: Expr = quantity(SIX, "1", "The demand, before the limits")
    asked: Expr = quantity(SIX, "1", "That of the last tick, kept for a user's law")
    constrained: Expr = quantity(0, "1", "1 while a limit shapes the MPC's plan")
    fallen_back: Expr = quantity(0, "1", "1 while the MPC has no feasible plan")


class Predictors(NamedTuple):
    """The linear and the angular predictors have `order` eigenvalues at 1 - speed * pattern."""

    order: int
    speeds: tuple[Expr, Expr]
    pattern: Expr
    gates: tuple[Expr, Expr]
    """The model errors that mark an outlier."""


def predict(state: Model, measured: Expr, gains: Expr, trusted: Expr = 1) -> Model:
    """Advance eq. (1), driven by the noise estimate of eq. (3).

    Where `trusted` is 0 the measurement is ignored and the disturbance is held: its slope and
    curvature describe the last second only, and would run away.
    """
    error = ca.if_else(trusted, measured - state.predicted, 0)
    slope, curvature = (ca.if_else(trusted, each, 0) for each in (state.slope, state.curvature))
    return replace(
        state,
        predicted=state.disturbance + state.applied + gains[0] * error,
        disturbance=state.disturbance + slope + gains[1] * error,
        slope=slope + curvature + gains[2] * error,
        curvature=curvature + gains[3] * error,
    )


def observe(loops: Loops, measured: Expr, valid: Expr, known: Predictors) -> tuple[Loops, Expr]:
    """Screen six measurements, and advance the model. Also return 1 if they were trusted."""
    outlier = navigation.is_outlier(measured - loops.predicted, *known.gates)
    count, trusted = navigation.screen(loops.rejection_count, valid, outlier)
    seen = ca.if_else(trusted, measured, loops.predicted)
    linear, angular = (static_gains(speed, known.order, known.pattern) for speed in known.speeds)
    gains = ca.horzsplit(ca.horzcat(*[linear] * 3, *[angular] * 3).T)
    loops = predict(loops, measured, gains, trusted)
    return replace(loops, rejection_count=count, seen=seen), trusted


def command(state: DragFree, reference: Expr, closed: Expr = 1) -> Expr:
    """Return eq. (4) for the state after `predict`. Where `closed` is 0, nothing is cancelled.

    The updated disturbance is the one that the command will meet, two samples on.
    """
    return reference - closed * state.disturbance


def shifted(loops: Loops, angular: Expr) -> Loops:
    """Add to the past angular references what a change of mode adds to the present one."""
    return replace(loops, past=loops.past + ca.repmat(ca.vertcat(0, 0, 0, angular), 2))


def signals(loops: Loops, saturated: Expr) -> SlotSignals:
    """Return what a user's law reads. `saturated` is that of the last tick."""
    shortfall = saturated * (loops.applied - loops.asked)
    return SlotSignals(loops.reference - loops.seen, loops.closed, shortfall)
