"""The attitude predictor and the pointing law, eq. (11) to (14), with the bias calibration.

Angles are roll, pitch and yaw of the body from its intended attitude. The time unit is 1 s.
"""

from dataclasses import dataclass, replace

import casadi as ca

from gnc import navigation
from gnc.design import SPREAD, dynamic_gains
from gnc.navigation import Angles
from gnc.nggm.tuning import Monitors, Tuning
from gnc.signals import CALIBRATION, POINTING, SCIENCE
from orbit.maths.symbols import Expr, quantity

HANDOVER_FADE = 1 - 1 / 60
"""The disagreement of two sensors at a change of mode fades at this rate."""


@dataclass(frozen=True)
class Pointing:
    """What the attitude loop keeps beside its predictor."""

    rejection_count: Expr = quantity((navigation.ACCEPT_ANY,) * 3, "1", "Recently rejected samples")
    started: Expr = quantity(0, "1", "1 once a measurement has started the predictor")
    on_tilt: Expr = quantity(0, "1", "1 while pitch and yaw come from the tilt sensor")
    handover: Expr = quantity((0, 0), "rad", "Added to pitch and yaw after a change of sensor")
    measured: Expr = quantity((0, 0, 0), "rad", "Last trusted measurement, or else the prediction")
    unexplained: Expr = quantity((0, 0, 0), "rad/s", "Change of rate that no command explains")
    error: Expr = quantity((0, 0, 0), "rad", "This second's measurement less its prediction")
    trusted: Expr = quantity((0, 0, 0), "1", "1 where that error drives the predictor")


@dataclass(frozen=True)
class Measurements:
    """The two measurements of the attitude error, in rad, and their valid flags."""

    star_tracker: Expr
    star_tracker_valid: Expr
    tilt: Expr
    tilt_valid: Expr


def speeds(mode: Expr, tuning: Tuning) -> tuple[Expr, Expr]:
    """Return the speeds of the predictor and of the law, for each axis."""

    def by_axis(coarse: Expr, roll: Expr, tilt: Expr) -> Expr:
        across = ca.if_else(mode == POINTING, coarse, tilt)
        return ca.vertcat(ca.if_else(mode == SCIENCE, roll, coarse), across, across)

    t = tuning
    return (
        by_axis(t.coarse_predictor_speed, t.roll_predictor_speed, t.tilt_predictor_speed),
        by_axis(t.coarse_control_speed, t.roll_control_speed, t.tilt_control_speed),
    )


def measure(
    state: Pointing, attitude: Angles, seen: Measurements, mode: Expr, limits: Monitors
) -> tuple[Pointing, Angles]:
    """Compare this second's measurements with the prediction, and screen them."""
    state, attitude, error, valid = _model_error(state, attitude, seen, mode)
    across = ca.if_else(state.on_tilt, limits.tilt_gate, limits.star_tracker_gate)
    gate = ca.vertcat(limits.star_tracker_gate, across, across)
    count, trusted = navigation.screen(state.rejection_count, valid, ca.fabs(error) > gate)
    measured = attitude.angle + ca.if_else(trusted, error, 0)
    return replace(
        state, rejection_count=count, measured=measured, error=error, trusted=trusted
    ), attitude


def aim(attitude: Angles, mode: Expr, tuning: Tuning) -> Expr:
    """Return the command of eq. (14) without its feed-forward, rad/s^2."""
    _, speed = speeds(mode, tuning)
    return navigation.pointing_command(attitude, speed, tuning.slew_rate, tuning.slew_acceleration)


def advance(
    state: Pointing, attitude: Angles, command: Expr, shortfall: Expr, mode: Expr, tuning: Tuning
) -> tuple[Pointing, Angles]:
    """Predict the next second, under the command of whichever law is in charge.

    `shortfall` is the applied less the demanded angular acceleration over the last second. The
    model is told of it, so that saturation is not taken for a disturbance.
    """
    gains = dynamic_gains(speeds(mode, tuning)[0], SPREAD)
    advanced = navigation.predict_angles(
        attitude, state.error, command + shortfall, gains, state.trusted
    )
    unexplained = state.unexplained + advanced.rate - attitude.rate - command - shortfall
    return replace(state, unexplained=(mode == CALIBRATION) * unexplained), advanced


def calibrated_bias(state: Pointing, duration_s: Expr) -> Expr:
    """Return what is left of the angular accelerometer's bias, averaged over the calibration.

    The drag-free loops zero the measured acceleration, so the body accelerates by minus the bias.
    """
    return -state.unexplained / duration_s


def without_bias(attitude: Angles, bias: Expr, entering: Expr) -> Angles:
    """Take a bias that the accelerometer loops now remove out of the attitude model.

    The slow roll loop starts from a clean model: the fast loop's estimate is mostly noise.
    """
    kept = ca.vertcat(1 - entering, 1, 1)
    return replace(
        attitude, disturbance=kept * (attitude.disturbance + bias), drift=kept * attitude.drift
    )


def _model_error(
    state: Pointing, attitude: Angles, seen: Measurements, mode: Expr
) -> tuple[Pointing, Angles, Expr, Expr]:
    """Choose the sensors of this mode; return the states, the model error and its valid flags."""
    first = seen.star_tracker_valid * (1 - state.started)
    attitude = replace(attitude, angle=ca.if_else(first, seen.star_tracker, attitude.angle))

    on_tilt = mode != POINTING
    across = ca.if_else(on_tilt, seen.tilt, seen.star_tracker[1:])
    across_valid = ca.if_else(on_tilt, seen.tilt_valid, seen.star_tracker_valid)
    # The tracker's misalignment would otherwise reach the fast tilt loop as a step.
    fading = HANDOVER_FADE * state.handover * (ca.fabs(state.handover) > 1e-15)
    handover = on_tilt * ca.if_else(
        state.on_tilt, fading, across_valid * (attitude.angle[1:] - across)
    )
    error = ca.vertcat(seen.star_tracker[0], across + handover) - attitude.angle
    state = replace(
        state,
        started=ca.fmax(state.started, seen.star_tracker_valid),
        on_tilt=on_tilt,
        handover=handover,
    )
    return state, attitude, error, ca.vertcat(seen.star_tracker_valid, across_valid, across_valid)
