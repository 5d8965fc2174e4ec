"""How NGGM's unit coasts through outages, damps a tumble, slews to the frame and holds a safe mode.

Each second it chooses between these coarse loops and the fine ones, and notes why the mode changed.
The time step is 1 s. Vectors of three are roll, pitch and yaw, and the gyro's rates are inertial.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import signals
from gnc.laws.drag_free import Loops
from gnc.nggm import guidance
from gnc.nggm.loops import Known, Pointing, Unit, timeouts
from gnc.sampling import Sensors
from gnc.signals import CALIBRATION, COASTING, DETUMBLING, POINTING, SAFE, SCIENCE, SLEWING
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, quantity

RELEARNING = 0.98
"""The rate's uncertainty shrinks by this with each measurement."""
UNCALIBRATED = 2e-8
"""The error of a coast before science mode, rad/s^2: the scatter of the fast predictors."""
OFFSET_FADE = 1 - 1 / 600
"""Roll that built up in an outage is removed so slowly that it stays out of the science band."""
PROGRESS = 0.95
"""Detumbling makes progress when the momentum falls to this share of its lowest so far."""
ANGLE_GAIN, RATE_GAIN = 0.01, 0.04
"""The gains in 1/s. Together they damp the loop critically, at 0.02 rad/s."""
SLEW_SHARE = 0.2
"""The share of the weakest axis's reach that braking, or a slew's gyroscopic torque, may take."""
SUN_GAIN = 1 / 600
"""The Sun sensors' gain in 1/s. It averages their noise, and still corrects the gyro's drift."""
BIAS_GAIN = 1 / 500
"""The gain in 1/s by which the gyro's bias is estimated while the fine loops hold the attitude."""


class Reason(signals.Labelled):
    """Why a mode was entered."""

    ATTITUDE_ACQUIRED = 1
    BIAS_CALIBRATED = 2
    THRUSTERS_SATURATED = 3
    ACCELEROMETER_MISSING = 4
    TILT_SENSOR_MISSING = 5
    STAR_TRACKER_MISSING = 6
    GNSS_OR_LINK_MISSING = 7
    ATTITUDE_ERROR_TOO_LARGE = 8
    SENSORS_BACK = 9
    RATE_TOO_HIGH = 10
    RATE_DAMPED = 11
    ATTITUDE_CAPTURED = 12


@dataclass(frozen=True)
class Coast:
    """The state of coasting."""

    angle: Expr = quantity((0, 0, 0), "rad", "Uncertainty of the predicted angle")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Uncertainty of its rate")
    offset: Expr = quantity((0, 0), "rad", "Offset on the measured roll, and the offset's target")
    disturbance: Expr = quantity((0, 0, 0), "rad/s2", "Estimate before the accelerometer's outage")
    missed: Expr = quantity((0, 0, 0), "1", "Accelerometer, tilt and tracker were silent")


@dataclass(frozen=True)
class Coarse:
    """The coarse loops, and the choice between them and the fine ones."""

    attitude: Expr = quantity((1, 0, 0, 0), "1", "GCRS-from-body quaternion", kind="quaternion")
    rate: Expr = quantity((0, 0, 0), "rad/s", "The gyro's reading less its bias")
    bias: Expr = quantity((0, 0, 0), "rad/s", "Estimated bias of the gyro")
    known: Expr = quantity(0, "1", "1 once a star tracker's sample has fixed the attitude")
    steering: Expr = quantity(0, "1", "The mode while the coarse loops steer, else 0")
    command: Expr = quantity((0, 0, 0), "rad/s2", "Their command")
    momentum: Expr = quantity(0, "N.m.s", "Least angular momentum so far in this tumble")
    stalled: Expr = quantity(0, "s", "Time of saturation since the last progress")
    mode: Expr = quantity(POINTING, "1", "The mode to publish")
    reason: Expr = quantity(0, "1", "Why it was entered; 0 at the start")


class Survival(NamedTuple):
    """The fine loops' states, and those that survival adds."""

    unit: Unit
    coast: Coast
    coarse: Coarse


def reacquire(state: Survival, sensors: Sensors, known: Known) -> Survival:
    """Take a sensor or the frame back after an outage, without a step in the command.

    In science mode the difference goes into an offset that fades. Otherwise, or if it is too
    large for science, the predictor starts again on the measurement.
    """
    (unit, coast, coarse), limits = state, known.monitors
    attitude, mode, blind = unit.attitude, unit.supervisor.mode, unit.handshake.blind
    was_blind, was_untilted, was_untracked = ca.vertsplit(coast.missed)
    # The accelerometer loops cancel again what the attitude model estimated while they were blind.
    disturbance = ca.if_else(was_blind * (1 - blind), coast.disturbance, attitude.disturbance)
    # The constant keeps the fading values out of the slow subnormal numbers.
    heading = OFFSET_FADE * coast.offset[1] + 1e-30
    offset = heading + OFFSET_FADE * (coast.offset[0] - heading)
    back = sensors.tracker.valid * unit.frame.known * ca.logic_or(was_untracked, unit.gap.ended)
    jump = back * (attitude.sighted + ca.vertcat(offset, 0, 0) - attitude.angle)
    gentle = (mode == SCIENCE) * (ca.fabs(offset - jump[0]) < limits.lost_roll)
    restarted = ca.vertcat(1 - gentle, mode == POINTING, mode == POINTING)
    restarted *= ca.fabs(jump) > limits.star_tracker_gate
    offset -= gentle * jump[0]
    offsets = ca.vertcat(offset, ca.if_else(back * gentle, offset, heading))
    kept, missed = ca.if_else(blind, coast.disturbance, disturbance), unit.handshake.troubled[1:4]
    attitude = replace(
        attitude,
        angle=attitude.angle + restarted * jump,
        disturbance=disturbance,
        sighted=attitude.sighted + ca.vertcat(offset, 0, 0),
        # The tilt sensor returns through the same handover as at its first use.
        on_tilt=attitude.on_tilt * (1 - was_untilted),
    )
    coast = Coast(coast.angle, coast.rate, offsets, kept, missed > 0)
    return Survival(unit._replace(attitude=attitude), coast, coarse)


def oversee(state: Survival, sensors: Sensors, known: Known) -> Survival:
    """Advance each axis's uncertainty, and call the coarse loops if the fine ones cannot hold.

    Until then, calibrate the gyro.
    """
    (unit, coast, coarse), bounds, gyro = state, known.bounds, sensors.gyro
    attitude, shared, mode = unit.attitude, unit.handshake, unit.supervisor.mode
    unknown = ca.if_else(mode == SCIENCE, bounds.coast_acceleration, UNCALIBRATED)
    unknown = ca.if_else(shared.saturated + shared.blind, bounds.blind_acceleration, unknown)
    rate = ca.if_else(attitude.trusted, RELEARNING * coast.rate + 1e-30, coast.rate + unknown)
    coast = replace(coast, angle=(1 - attitude.trusted) * (coast.angle + rate), rate=rate)
    shared = replace(shared, unsure=ca.mmax(coast.angle[1:]) > bounds.uncertain_tilt)

    tumbling = ca.sumsqr(gyro.value) > (known.nominal.rate + 3 * _slew_rate(unit.loops)) ** 2
    astray = ca.sumsqr(attitude.measured) > bounds.slew_angle**2
    unsure = attitude.started * (ca.mmax(coast.angle) > bounds.uncertain_attitude)
    called = ca.if_else(tumbling, DETUMBLING, ca.if_else(unsure, SAFE, astray * SLEWING))
    steering = ca.if_else(coarse.steering, coarse.steering, gyro.valid * called)
    settled = gyro.valid * (mode != POINTING) * ca.mmin(attitude.trusted)
    error = gyro.value - coarse.bias - unit.intended.rate - attitude.rate
    coarse = replace(coarse, steering=steering, bias=coarse.bias + settled * BIAS_GAIN * error)
    return Survival(unit._replace(handshake=shared), coast, coarse)


def _slew_rate(loops: Loops) -> Expr:
    """Return the rate in rad/s up to which the thrusters easily overcome the gyroscopic torque."""
    return ca.sqrt(SLEW_SHARE * ca.mmin((loops.highest - loops.lowest)[3:] / 2))


def _estimate(last: Coarse, unit: Unit, sensors: Sensors, known: Known) -> Coarse:
    """Take the star tracker's attitude. Without it, integrate the gyro and correct by the Sun.

    The Sun gives two axes. The turn about its direction rests on the gyro alone. While the gyro is
    silent, its last rate stands.
    """
    entering, intended, tracker = last.mode < DETUMBLING, unit.intended, sensors.tracker
    # This advances by a second, so the fine loops' attitude is taken a second back.
    inherited = quaternion.turned(intended.attitude, unit.attitude.angle - intended.rate)
    attitude = ca.if_else(entering, inherited, last.attitude)
    before = ca.if_else(entering, intended.rate, last.rate)
    fixed = ca.if_else(entering, unit.attitude.started * (last.steering == SAFE), last.known)
    rate = ca.if_else(sensors.gyro.valid, sensors.gyro.value - last.bias, before)
    moved = quaternion.product(attitude, quaternion.from_rotation((before + rate) / 2))
    expected = quaternion.to_matrix(moved).T @ guidance.sun_direction(known.epoch, sensors.time)
    correction = sensors.sun.valid * SUN_GAIN * ca.cross(sensors.sun.value, expected)
    attitude = ca.if_else(tracker.valid, tracker.value, quaternion.turned(moved, correction))
    return replace(last, attitude=attitude, rate=rate, known=ca.fmax(fixed, tracker.valid))


def steer(state: Survival, sensors: Sensors, known: Known) -> Survival:
    """Run the coarse loops for a second, and keep the fine ones ready to take over."""
    (unit, coast, last), bounds, inertia = state, known.bounds, known.body.matrix
    now, intended = _estimate(last, unit, sensors, known), unit.intended
    relative = quaternion.product(quaternion.conjugate(intended.attitude), now.attitude)
    error = quaternion.to_rotation(relative)
    angle, rate = ca.norm_2(error), now.rate - quaternion.to_matrix(relative).T @ intended.rate

    slew, gyro = _slew_rate(unit.loops), sensors.gyro
    fastest = known.nominal.rate + ca.if_else(last.steering == DETUMBLING, 1, 3) * slew
    calm = (ca.norm_2(now.rate) < fastest) * now.known * unit.frame.known
    captured = (angle < bounds.capture_angle) * (ca.norm_2(rate) < bounds.capture_rate)
    steered = ca.if_else(sensors.tracker.valid, (1 - gyro.valid * captured) * SLEWING, SAFE)
    steering = ca.if_else(calm, steered, DETUMBLING)

    # A turn closes the error about its own axis, and cancels the known torques.
    closing = ca.fmin(ANGLE_GAIN * angle, slew * ca.fmin(1, ca.sqrt(2 * angle)))
    up, spin = quaternion.to_matrix(relative)[2, :].T, inertia @ now.rate
    torque = 3 * ca.sumsqr(intended.rate) * ca.cross(up, inertia @ up) - ca.cross(now.rate, spin)
    turning = -RATE_GAIN * (rate + closing * frames.unit(error)) - ca.solve(inertia, torque)
    # Damping opposes the momentum, whose size no gyroscopic torque changes, so it works however
    # small the thrusters are. A torque on a rate that is not measured would spin the satellite up.
    command = gyro.valid * ca.if_else(steering == DETUMBLING, -RATE_GAIN * now.rate, turning)

    slowed = (steering == DETUMBLING) * (ca.norm_2(spin) < PROGRESS * last.momentum)
    progress = ca.logic_or(last.mode < DETUMBLING, slowed)
    momentum = ca.if_else(progress, ca.norm_2(spin), last.momentum)
    stalled = (steering > 0) * (1 - progress) * (last.stalled + unit.handshake.saturated)
    now = replace(now, steering=steering, command=command, momentum=momentum, stalled=stalled)
    fresh = Pointing(error, (steering == 0) * rate, started=1, measured=error)
    return Survival(_stand_by(unit._replace(attitude=fresh), steering, sensors, known), coast, now)


def _stand_by(unit: Unit, steering: Expr, sensors: Sensors, known: Known) -> Unit:
    """Hold the fine loops in their first mode, and open the angular ones while the coarse steer.

    In a tumble the linear loops open too: an accelerometer off the centre of mass feels the spin.
    """
    shared, linear = unit.handshake, known.tuning.drag_free * (steering != DETUMBLING)
    closed = ca.vertcat(ca.repmat(linear, 3), ca.repmat(steering == 0, 3))
    # The formation command is in the intended axes, and a torque from a tumble must not be held.
    aligned = ca.logic_or(steering == SAFE, steering == 0)
    forward = ca.vertcat(aligned * shared.forward[:3], shared.forward[3:])
    kept = ca.vertcat(1, 1, 1, ca.repmat(sensors.accelerometer.valid, 3))
    return unit._replace(
        supervisor=replace(unit.supervisor, mode=POINTING, steady=0),
        loops=replace(unit.loops, closed=closed, disturbance=kept * unit.loops.disturbance),
        handshake=replace(shared, forward=forward),
    )


def override(cancelling: Expr, coarse: Coarse) -> Expr:
    """Put the coarse command in the place of the angular loops' own."""
    return ca.vertcat(cancelling[:3], coarse.command)


def _uncertainty(state: Survival, known: Known) -> Expr:
    """Return the uncertainty of each angle in rad. Only roll depends on the frame."""
    return state.coast.angle + ca.vertcat(known.bounds.frame_drift * state.unit.gap.length, 0, 0)


def announce(state: Survival, known: Known) -> Coarse:
    """Choose the mode to publish, and the reason for it."""
    (unit, _, coarse), limits = state, known.monitors
    before, fine, troubled = coarse.mode, unit.supervisor.mode, unit.handshake.troubled
    # A roll that a coast has left too large ends science mode only in the next second.
    found = (before == COASTING) * ca.fabs(unit.attitude.measured[0])
    vague = (fine == SCIENCE) * (ca.fmax(_uncertainty(state, known)[0], found) > limits.lost_roll)
    mode = ca.if_else(coarse.steering, coarse.steering, ca.if_else(vague, COASTING, fine))
    overdue = troubled > timeouts(limits)
    reasons = (
        (mode == before, coarse.reason),
        (mode == DETUMBLING, Reason.RATE_TOO_HIGH),
        (mode == SAFE, Reason.STAR_TRACKER_MISSING),
        (before == DETUMBLING, Reason.RATE_DAMPED),
        (before == SAFE, Reason.SENSORS_BACK),
        (before == SLEWING, Reason.ATTITUDE_CAPTURED),
        (mode == SLEWING, Reason.ATTITUDE_ERROR_TOO_LARGE),
        (mode == CALIBRATION, Reason.ATTITUDE_ACQUIRED),
        ((mode == SCIENCE) * (before == COASTING), Reason.SENSORS_BACK),
        (mode == SCIENCE, Reason.BIAS_CALIBRATED),
        (overdue[0], Reason.THRUSTERS_SATURATED),
        (overdue[1], Reason.ACCELEROMETER_MISSING),
        ((mode == COASTING) * troubled[3] + overdue[3], Reason.STAR_TRACKER_MISSING),
        ((mode == COASTING) + overdue[4], Reason.GNSS_OR_LINK_MISSING),
        (troubled[2], Reason.TILT_SENSOR_MISSING),
    )
    reason: Expr = float(Reason.ATTITUDE_ERROR_TOO_LARGE)
    for holds, earlier in reversed(reasons):
        reason = ca.if_else(holds, 1.0 * earlier, reason)
    return replace(coarse, mode=mode, reason=reason)


def report(state: Survival, known: Known) -> tuple[Expr, Expr, Expr, Expr]:
    """Return the mode, its reason, the uncertainty, and 1 if detumbling stalled for an orbit."""
    coarse, most = state.coarse, known.bounds.uncertain_attitude
    stalled = coarse.stalled > known.nominal.period
    return coarse.mode, coarse.reason, ca.fmin(_uncertainty(state, known), most), stalled
