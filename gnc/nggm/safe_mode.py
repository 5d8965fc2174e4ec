"""Coarse attitude control, which damps a tumble, slews to the frame and holds a safe mode.

Each second the mode manager chooses between these coarse loops and the fine ones, and notes why the
mode changed. The time step is 1 s. Rates are inertial and in body axes.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import casadi as ca

from gnc.laws.drag_free import DragFree, LawInputs
from gnc.navigation import Angles
from gnc.nggm import guidance, modes, pointing
from gnc.nggm.guidance import Motion
from gnc.nggm.loops import NggmStates
from gnc.nggm.pointing import Pointing
from gnc.nggm.tuning import Monitors
from gnc.signals import (
    CALIBRATION,
    COASTING,
    DETUMBLING,
    POINTING,
    SAFE,
    SCIENCE,
    SLEWING,
    Accelerometer,
    Gyro,
    StarTracker,
    SunSensor,
)
from orbit.maths import quaternion
from orbit.maths.frames import inertia_matrix, unit
from orbit.maths.symbols import Expr, choose, quantity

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


@dataclass(frozen=True)
class CoarseEstimate:
    """The coarse attitude."""

    attitude: Expr = quantity((1, 0, 0, 0), "1", "GCRS-from-body quaternion", kind="quaternion")
    rate: Expr = quantity((0, 0, 0), "rad/s", "The gyro's reading less its bias")
    bias: Expr = quantity((0, 0, 0), "rad/s", "Estimated bias of the gyro")
    known: Expr = quantity(0, "1", "1 once a star tracker's sample has fixed the attitude")


class Agility(NamedTuple):
    """The nominal inertia matrix in kg m^2, and each axis's greatest acceleration in rad/s^2."""

    inertia: Expr
    reach: Expr


def slew_rate(reach: Expr) -> Expr:
    """Return the rate in rad/s up to which the thrusters easily overcome the gyroscopic torque."""
    return ca.sqrt(SLEW_SHARE * ca.mmin(reach))


def estimate_attitude(
    last: CoarseEstimate, gyro: Gyro, tracker: StarTracker, sun: SunSensor, sun_gcrs: Expr
) -> CoarseEstimate:
    """Take the star tracker's attitude. Without it, integrate the gyro and correct by the Sun.

    The Sun gives two axes. The turn about its direction rests on the gyro alone. While the gyro is
    silent, its last rate stands.
    """
    rate = ca.if_else(gyro.valid, gyro.rate - last.bias, last.rate)
    moved = quaternion.product(last.attitude, quaternion.from_rotation((last.rate + rate) / 2))
    expected = quaternion.to_matrix(moved).T @ sun_gcrs
    corrected = quaternion.turned(moved, sun.valid * SUN_GAIN * ca.cross(sun.direction, expected))
    attitude = ca.if_else(tracker.valid, tracker.attitude, corrected)
    return CoarseEstimate(attitude, rate, last.bias, ca.fmax(last.known, tracker.valid))


def attitude_error(state: CoarseEstimate, intended: Motion) -> tuple[Expr, Expr]:
    """Return the body's turn from the intended attitude in rad, and its rate from that frame."""
    relative = quaternion.product(quaternion.conjugate(intended.attitude), state.attitude)
    axis = ca.if_else(relative[0] < 0, -1, 1) * unit(relative[1:])
    angle = 2 * ca.atan2(ca.norm_2(relative[1:]), ca.fabs(relative[0]))
    return angle * axis, state.rate - quaternion.to_matrix(relative).T @ intended.rate


def damp(rate: Expr) -> Expr:
    """Return an acceleration in rad/s^2 whose torque opposes the angular momentum.

    The allocation keeps its direction, and gyroscopic torques cannot change the momentum's size,
    so this works however small the thrusters are beside them.
    """
    return -RATE_GAIN * rate


def turn(state: CoarseEstimate, intended: Motion, body: Agility) -> Expr:
    """Return the acceleration in rad/s^2 that closes the error about its own axis."""
    error, relative_rate = attitude_error(state, intended)
    angle, fastest = ca.norm_2(error), slew_rate(body.reach)
    closing = ca.fmin(ANGLE_GAIN * angle, fastest * ca.fmin(1, ca.sqrt(2 * angle)))
    up = quaternion.to_matrix(state.attitude).T @ quaternion.to_matrix(intended.attitude)[:, 2]
    gradient = 3 * ca.sumsqr(intended.rate) * ca.cross(up, body.inertia @ up)
    known = gradient - ca.cross(state.rate, body.inertia @ state.rate)
    return -RATE_GAIN * (relative_rate + closing * unit(error)) - ca.solve(body.inertia, known)


class Reason(IntEnum):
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

    @property
    def text(self) -> str:
        """The reason in words, for the summary."""
        return self.name.lower().replace("_", " ").replace("gnss", "GNSS")


@dataclass(frozen=True)
class Capture:
    """Where the coarse loops take over from the fine ones, and hand back."""

    slew_angle: Expr = quantity(0.05, "rad", "Error at which the coarse loops take over", 0)
    capture_angle: Expr = quantity(3e-3, "rad", "Error under which the fine loops resume", 0)
    capture_rate: Expr = quantity(2e-5, "rad/s", "Rate error under which the fine loops resume", 0)


@dataclass(frozen=True)
class ModeManager:
    """The state of the logic that chooses between the fine and the coarse loops."""

    coarse: Expr = quantity(0, "1", "The mode while the coarse loops steer, else 0")
    mode: Expr = quantity(POINTING, "1", "The mode to publish")
    reason: Expr = quantity(0, "1", "Why it was entered; 0 at the start")
    command: Expr = quantity((0, 0, 0), "rad/s2", "Command of the coarse loops")
    momentum: Expr = quantity(0, "N.m.s", "Least angular momentum so far in this tumble")
    stalled: Expr = quantity(0, "s", "Time of saturation since the last progress")


class CoarseSensors(NamedTuple):
    """What the coarse loops read."""

    gyro: Gyro
    sun: SunSensor
    tracker: StarTracker
    accelerometer: Accelerometer


class CoarseParameters(NamedTuple):
    """The nominal moments and products of inertia, orbital rate and period, epoch and limits."""

    moments: Expr
    products: Expr
    rate: Expr
    period: Expr
    epoch: tuple[Expr, Expr]
    capture: Capture
    bounds: pointing.CoastBounds


class CoarseStates(NamedTuple):
    """What `steer` advances."""

    manager: ModeManager
    estimate: CoarseEstimate
    unit: NggmStates


def monitor(
    given: CoarseStates, coast: pointing.Coast, gyro: Gyro, known: CoarseParameters
) -> CoarseStates:
    """Start the coarse loops when the fine ones cannot hold. Until then, calibrate the gyro."""
    (state, estimate, unit), capture, bounds = given, known.capture, known.bounds
    tumbling = ca.sumsqr(gyro.rate) > (known.rate + 3 * slew_rate(_reach(unit))) ** 2
    astray = ca.sumsqr(unit.pointing.measured) > capture.slew_angle**2
    unsure = unit.pointing.started * (ca.mmax(coast.angle) > bounds.uncertain_attitude)
    called = ca.if_else(tumbling, DETUMBLING, ca.if_else(unsure, SAFE, astray * SLEWING))
    # The 10 Hz loops have yet to state the thrusters' reach in the very first tick.
    coarse = ca.if_else(state.coarse, state.coarse, gyro.valid * (_reach(unit)[0] > 0) * called)

    settled = gyro.valid * (unit.handshake.mode != POINTING) * ca.mmin(unit.pointing.trusted)
    error = gyro.rate - estimate.bias - _intended(unit).rate - unit.attitude.rate
    bias = estimate.bias + settled * BIAS_GAIN * error
    return CoarseStates(replace(state, coarse=coarse), replace(estimate, bias=bias), unit)


def steer(
    given: CoarseStates, sensors: CoarseSensors, known: CoarseParameters, time: Expr
) -> CoarseStates:
    """Run the coarse loops for a second, and keep the fine ones ready to take over."""
    (state, last, unit), capture = given, known.capture
    intended, entering = _intended(unit), state.mode < DETUMBLING
    # `estimate_attitude` advances by a second, so the fine loops' attitude is taken a second back.
    inherited = CoarseEstimate(
        quaternion.turned(intended.attitude, unit.attitude.angle - intended.rate),
        intended.rate,
        last.bias,
        unit.pointing.started * (state.coarse == SAFE),
    )
    sun = guidance.sun_direction(known.epoch[0] + (known.epoch[1] + time) / 86400)
    estimate = estimate_attitude(
        choose(entering, inherited, last), sensors.gyro, sensors.tracker, sensors.sun, sun
    )
    body = Agility(inertia_matrix(known.moments, known.products), _reach(unit))
    error, relative_rate = attitude_error(estimate, intended)

    rate, slew = ca.norm_2(estimate.rate), slew_rate(body.reach)
    calm = rate < known.rate + ca.if_else(state.coarse == DETUMBLING, 1, 3) * slew
    captured = (
        sensors.gyro.valid
        * (ca.norm_2(error) < capture.capture_angle)
        * (ca.norm_2(relative_rate) < capture.capture_rate)
    )
    steered = ca.if_else(sensors.tracker.valid, (1 - captured) * SLEWING, SAFE)
    coarse = ca.if_else(calm * estimate.known * unit.frame.known, steered, DETUMBLING)
    # A torque on a rate that is no longer measured would spin the satellite up.
    command = sensors.gyro.valid * ca.if_else(
        coarse == DETUMBLING, damp(estimate.rate), turn(estimate, intended, body)
    )

    momentum = ca.norm_2(body.inertia @ estimate.rate)
    progress = ca.logic_or(
        entering, (coarse == DETUMBLING) * (momentum < PROGRESS * state.momentum)
    )
    state = replace(
        state,
        coarse=coarse,
        command=command,
        momentum=ca.if_else(progress, momentum, state.momentum),
        stalled=(coarse > 0) * (1 - progress) * (state.stalled + unit.handshake.trouble[0]),
    )
    return CoarseStates(
        state, estimate, _reset_fine_loops(unit, error, relative_rate, coarse, sensors)
    )


def override(inputs: LawInputs, loops: DragFree, state: ModeManager) -> LawInputs:
    """Open the angular accelerometer loops, and put the coarse command in their place.

    In a tumble the linear loops open too: an accelerometer off the centre of mass feels the spin.
    """
    closed = ca.vertcat(inputs.closed[:3] * (state.coarse != DETUMBLING), 0, 0, 0)
    linear = inputs.references[:3] - closed[:3] * loops.disturbance[:3]
    return replace(inputs, closed=closed, cancelling=ca.vertcat(linear, state.command))


def choose_mode(
    state: ModeManager,
    unit: NggmStates,
    coast: pointing.Coast,
    aids: pointing.CoastInputs,
    limits: Monitors,
) -> ModeManager:
    """Choose the mode to publish, and the reason for it."""
    fine = unit.handshake.mode
    # A roll that a coast has left too large ends science mode only in the next second.
    found = (state.mode == COASTING) * ca.fabs(unit.pointing.measured[0])
    roll = ca.fmax(pointing.uncertainty(coast, aids)[0], found)
    vague = (fine == SCIENCE) * (roll > limits.lost_roll)
    mode = ca.if_else(state.coarse, state.coarse, ca.if_else(vague, COASTING, fine))
    before, troubled = state.mode, unit.supervisor.troubled
    overdue = troubled > modes.timeouts(limits)
    reasons = (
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
        reason = ca.if_else(holds, float(earlier), reason)
    return replace(state, mode=mode, reason=ca.if_else(mode == before, state.reason, reason))


def report(
    state: ModeManager, coast: pointing.Coast, aids: pointing.CoastInputs, known: CoarseParameters
) -> tuple[Expr, Expr, Expr, Expr]:
    """Return the mode, its reason, the uncertainty, and 1 if detumbling stalled for an orbit."""
    uncertainty = ca.fmin(pointing.uncertainty(coast, aids), aids.bounds.uncertain_attitude)
    return state.mode, state.reason, uncertainty, state.stalled > known.period


def _reach(unit: NggmStates) -> Expr:
    return (unit.law_inputs.highest - unit.law_inputs.lowest)[3:] / 2


def _intended(unit: NggmStates) -> Motion:
    return guidance.rolled(guidance.frame_now(unit.frame, unit.frame_angles), unit.roll)[1]


def _reset_fine_loops(
    unit: NggmStates, error: Expr, rate: Expr, coarse: Expr, sensors: CoarseSensors
) -> NggmStates:
    """Start the fine loops afresh on the coarse estimate, in their first mode."""
    zero, shared, loops = ca.DM.zeros(3), unit.handshake, unit.loops
    # The formation command is in the intended axes, and a torque from a tumble must not be held.
    forward = ca.vertcat(
        ca.logic_or(coarse == SAFE, coarse == 0) * shared.forward[:3], shared.forward[3:]
    )
    torque = sensors.accelerometer.valid * loops.disturbance[3:]
    return unit._replace(
        attitude=Angles(error, (coarse == 0) * rate, zero, zero, zero),
        pointing=Pointing(started=1, measured=error),
        supervisor=replace(unit.supervisor, steady=0),
        loops=replace(loops, disturbance=ca.vertcat(loops.disturbance[:3], torque)),
        handshake=replace(shared, mode=POINTING, forward=forward),
    )
