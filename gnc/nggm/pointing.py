"""The attitude predictor and the pointing law, eq. (11) to (14), and how they coast in an outage.

Angles are roll, pitch and yaw of the body from its intended attitude. The time unit is 1 s.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.design import SPREAD, dynamic_gains
from gnc.navigation import Angles, Gap, Pair
from gnc.nggm.guidance import Frame
from gnc.nggm.tuning import Monitors, Tuning
from gnc.signals import CALIBRATION, POINTING, SCIENCE
from orbit.maths import frames, quaternion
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


RELEARNING = 0.98
"""The rate's uncertainty shrinks by this with each measurement."""
UNCALIBRATED = 2e-8
"""The error of a coast before science mode, rad/s^2: the scatter of the fast predictors."""
OFFSET_FADE = 1 - 1 / 600
"""Roll that built up in an outage is removed so slowly that it stays out of the science band."""


@dataclass(frozen=True)
class CoastBounds:
    """The errors that the unit assumes while it coasts, and the uncertainty that it tolerates."""

    coast_acceleration: Expr = quantity(
        (5e-10, 5e-9, 5e-9), "rad/s2", "Assumed error of a coast in science mode, by axis", 0
    )
    blind_acceleration: Expr = quantity(
        2e-7, "rad/s2", "Assumed error of a coast without accelerometer or in saturation", 0
    )
    frame_drift: Expr = quantity(3e-8, "rad/s", "Assumed error of the frame without fixes", 0)
    uncertain_tilt: Expr = quantity(
        3e-5, "rad", "Uncertainty of pitch or yaw at which the star tracker takes them over", 0
    )
    uncertain_attitude: Expr = quantity(0.05, "rad", "Uncertainty at which the safe mode starts", 0)


@dataclass(frozen=True)
class Coast:
    """The state of coasting. Vectors of three are roll, pitch and yaw."""

    angle: Expr = quantity((0, 0, 0), "rad", "Uncertainty of the predicted angle")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Uncertainty of its rate")
    offset: Expr = quantity((0, 0), "rad", "Offset on the measured roll, and the offset's target")
    disturbance: Expr = quantity((0, 0, 0), "rad/s2", "Estimate before the accelerometer's outage")
    blind: Expr = quantity(0, "1", "1 while the accelerometer is silent")


class CoastInputs(NamedTuple):
    """What the fine loops read beside their sensors, if they are to coast."""

    gap: Gap
    bounds: CoastBounds


def reacquire_frame(frame: Frame, angles: Angles, pair: Pair, gap: Gap) -> tuple[Frame, Angles]:
    """Move the frame's predictor onto the first fix after a gap, and keep its acceleration.

    Filtering the step from the predicted fixes to the true ones would reach the thrusters.
    """
    attitude = quaternion.from_matrix(frames.orbital_frame(pair.centre, pair.separation))
    rate = frames.orbital_frame_rate(
        pair.centre, pair.centre_velocity, pair.separation, pair.separation_rate
    )
    # The predictor's rate is the mean over the next step.
    rate = ca.if_else(gap.ended, rate + angles.disturbance / 2, angles.rate)
    attitude = ca.if_else(gap.ended, attitude, frame.attitude)
    return replace(frame, attitude=attitude), replace(angles, rate=rate)


def reacquire_sensors(
    coast: Coast,
    state: Pointing,
    attitude: Angles,
    seen: Measurements,
    mode: Expr,
    missed: Expr,
    gap: Gap,
    limits: Monitors,
) -> tuple[Coast, Pointing, Angles, Measurements]:
    """Reacquire a sensor or the frame after an outage, without a step in the command.

    In science mode the difference goes into an offset that fades. Otherwise, or if it is too
    large for science, the predictor starts again on the measurement. `missed` flags the tilt
    sensor and the star tracker, if they were silent a second ago.
    """
    # The constant keeps the fading values out of the slow subnormal numbers.
    heading = OFFSET_FADE * coast.offset[1] + 1e-30
    offset = heading + OFFSET_FADE * (coast.offset[0] - heading)
    back = seen.star_tracker_valid * ca.logic_or(missed[1], gap.ended)
    jump = back * (seen.star_tracker + ca.vertcat(offset, 0, 0) - attitude.angle)
    gentle = (mode == SCIENCE) * (ca.fabs(offset - jump[0]) < limits.lost_roll)
    absorbed = gentle * jump[0]
    restarted = ca.vertcat(1 - gentle, mode == POINTING, mode == POINTING)
    restarted *= ca.fabs(jump) > limits.star_tracker_gate
    offset = offset - absorbed
    heading = ca.if_else(back * gentle, offset, heading)
    return (
        replace(coast, offset=ca.vertcat(offset, heading)),
        # The tilt sensor returns through the same handover as at its first use.
        replace(state, on_tilt=state.on_tilt * (1 - missed[0])),
        replace(attitude, angle=attitude.angle + restarted * jump),
        replace(seen, star_tracker=seen.star_tracker + ca.vertcat(offset, 0, 0)),
    )


def restore_disturbance(coast: Coast, attitude: Angles, silent: Expr) -> tuple[Coast, Angles]:
    """Drop the torque that the attitude model estimated while the accelerometer was silent.

    The accelerometer loops cancel it again within a second of their return.
    """
    disturbance = ca.if_else(coast.blind * (1 - silent), coast.disturbance, attitude.disturbance)
    kept = ca.if_else(silent, coast.disturbance, disturbance)
    return replace(coast, disturbance=kept, blind=silent), replace(
        attitude, disturbance=disturbance
    )


def grow_uncertainty(
    coast: Coast, state: Pointing, mode: Expr, trouble: Expr, bounds: CoastBounds
) -> Coast:
    """Advance the uncertainty of each axis by a second: zero where it has just been measured.

    `trouble` has the flags of saturation and of a lost accelerometer sample.
    """
    unknown = ca.if_else(mode == SCIENCE, bounds.coast_acceleration, UNCALIBRATED)
    unknown = ca.if_else(ca.mmax(trouble), bounds.blind_acceleration, unknown)
    rate = ca.if_else(state.trusted, RELEARNING * coast.rate + 1e-30, coast.rate + unknown)
    return replace(coast, angle=(1 - state.trusted) * (coast.angle + rate), rate=rate)


def uncertainty(coast: Coast, aids: CoastInputs) -> Expr:
    """Return the uncertainty of roll, pitch and yaw in rad. Only roll depends on the frame."""
    return coast.angle + ca.vertcat(aids.bounds.frame_drift * aids.gap.length, 0, 0)
