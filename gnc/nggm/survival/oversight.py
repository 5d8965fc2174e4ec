"""Choose between the fine loops and the coarse ones each second, and say why the mode changed."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import casadi as ca

from gnc.laws.drag_free import Brief, DragFree
from gnc.modes import CALIBRATION, COASTING, DETUMBLING, POINTING, SAFE, SCIENCE, SLEWING
from gnc.navigation.angle_predictor import Angles
from gnc.navigation.sensors import Gyro, StarTracker, SunSensor
from gnc.nggm import coasting, frame_predictor, modes, sun_tracking
from gnc.nggm.frame_predictor import Motion
from gnc.nggm.pointing import Pointing
from gnc.nggm.slow_loop import Unit
from gnc.nggm.survival import steering
from gnc.nggm.tuning import Monitors
from orbit.maths import quaternion
from orbit.maths.frames import inertia_matrix
from orbit.maths.symbols import Expr, choose, quantity

PROGRESS = 0.95
"""Detumbling makes progress when the momentum falls to this share of its lowest so far."""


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
        """As the summary gives it."""
        return self.name.lower().replace("_", " ").replace("gnss", "GNSS")


@dataclass(frozen=True)
class Capture:
    """Where the coarse loops take over from the fine ones, and hand back."""

    slew_angle: Expr = quantity(0.05, "rad", "Error at which the coarse loops take over", 0)
    capture_angle: Expr = quantity(3e-3, "rad", "Error under which they hand back", 0)
    capture_rate: Expr = quantity(2e-5, "rad/s", "Rate error under which they hand back", 0)


@dataclass(frozen=True)
class Overseer:
    """The state of the logic."""

    coarse: Expr = quantity(0, "1", "The mode while the coarse loops steer, else 0")
    mode: Expr = quantity(POINTING, "1", "The mode to publish")
    reason: Expr = quantity(0, "1", "Why it was entered; 0 at the start")
    command: Expr = quantity((0, 0, 0), "rad/s2", "Of the coarse loops")
    momentum: Expr = quantity(0, "N.m.s", "The least of this tumble")
    stalled: Expr = quantity(0, "s", "Time of saturation since the last progress")


class Sensors(NamedTuple):
    """What the coarse loops read."""

    gyro: Gyro
    sun: SunSensor
    tracker: StarTracker
    accelerometer_valid: Expr


class Known(NamedTuple):
    """The nominal moments and products of inertia, orbital rate and period, and time zero."""

    moments: Expr
    products: Expr
    rate: Expr
    period: Expr
    epoch_day: Expr
    epoch_second: Expr


class Steered(NamedTuple):
    """What `steer` advances."""

    overseer: Overseer
    estimate: steering.Estimate
    unit: Unit


def watch(
    state: Overseer,
    estimate: steering.Estimate,
    unit: Unit,
    coast: coasting.Coast,
    gyro: Gyro,
    known: Known,
    bounds: coasting.Bounds,
    capture: Capture,
) -> tuple[Overseer, steering.Estimate]:
    """Call on the coarse loops when the fine ones cannot hold. Until then, calibrate the gyro."""
    tumbling = ca.sumsqr(gyro.rate) > (known.rate + 3 * steering.slew_rate(_reach(unit))) ** 2
    astray = ca.sumsqr(unit.pointing.measured) > capture.slew_angle**2
    unsure = unit.pointing.started * (ca.mmax(coast.angle) > bounds.uncertain_attitude)
    called = ca.if_else(tumbling, DETUMBLING, ca.if_else(unsure, SAFE, astray * SLEWING))
    coarse = ca.if_else(state.coarse, state.coarse, gyro.valid * called)

    settled = gyro.valid * (unit.handshake.mode != POINTING) * ca.mmin(unit.pointing.trusted)
    error = gyro.rate - estimate.bias - _intended(unit).rate - unit.attitude.rate
    bias = estimate.bias + settled * steering.BIAS_GAIN * error
    return replace(state, coarse=coarse), replace(estimate, bias=bias)


def steer(given: Steered, sensors: Sensors, known: Known, capture: Capture, time: Expr) -> Steered:
    """Run the coarse loops for a second, and keep the fine ones ready to take over."""
    state, last, unit = given
    intended, entering = _intended(unit), state.mode < DETUMBLING
    # `estimate` advances by a second, so the fine loops' attitude is taken a second back.
    inherited = steering.Estimate(
        quaternion.turned(intended.attitude, unit.attitude.angle - intended.rate),
        intended.rate,
        last.bias,
        unit.pointing.started * (state.coarse == SAFE),
    )
    sun = sun_tracking.sun_direction(known.epoch_day + (known.epoch_second + time) / 86400)
    estimate = steering.estimate(
        choose(entering, inherited, last), sensors.gyro, sensors.tracker, sensors.sun, sun
    )
    body = steering.Body(inertia_matrix(known.moments, known.products), _reach(unit))
    error, relative_rate = steering.offset(estimate, intended)

    rate, slew = ca.norm_2(estimate.rate), steering.slew_rate(body.reach)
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
        coarse == DETUMBLING, steering.damp(estimate.rate), steering.turn(estimate, intended, body)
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
    return Steered(state, estimate, _stood_down(unit, error, relative_rate, coarse, sensors))


def override(brief: Brief, loops: DragFree, state: Overseer) -> Brief:
    """Open the angular accelerometer loops, and put the coarse command in their place.

    In a tumble the linear loops open too: an accelerometer off the centre of mass feels the spin.
    """
    closed = ca.vertcat(brief.closed[:3] * (state.coarse != DETUMBLING), 0, 0, 0)
    linear = brief.references[:3] - closed[:3] * loops.disturbance[:3]
    return replace(brief, closed=closed, cancelling=ca.vertcat(linear, state.command))


def announce(
    state: Overseer, unit: Unit, coast: coasting.Coast, aids: coasting.Aids, limits: Monitors
) -> Overseer:
    """Choose the mode to publish, and the reason for it."""
    fine = unit.handshake.mode
    # A roll that a coast has left too large ends science mode only in the next second.
    found = (state.mode == COASTING) * ca.fabs(unit.pointing.measured[0])
    roll = ca.fmax(coasting.uncertainty(coast, aids)[0], found)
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
    state: Overseer, coast: coasting.Coast, aids: coasting.Aids, known: Known
) -> tuple[Expr, Expr, Expr, Expr]:
    """Return the mode, its reason, the uncertainty, and 1 after an orbit's thrust without gain."""
    uncertainty = ca.fmin(coasting.uncertainty(coast, aids), aids.bounds.uncertain_attitude)
    return state.mode, state.reason, uncertainty, state.stalled > known.period


def _reach(unit: Unit) -> Expr:
    return (unit.brief.highest - unit.brief.lowest)[3:] / 2


def _intended(unit: Unit) -> Motion:
    return sun_tracking.rolled(frame_predictor.frame_now(unit.frame, unit.frame_angles), unit.roll)[
        1
    ]


def _stood_down(unit: Unit, error: Expr, rate: Expr, coarse: Expr, sensors: Sensors) -> Unit:
    """Start the fine loops afresh on the coarse estimate, in their first mode."""
    zero, shared, loops = ca.DM.zeros(3), unit.handshake, unit.loops
    # The formation command is in the intended axes, and a torque from a tumble must not be held.
    forward = ca.vertcat(
        ca.logic_or(coarse == SAFE, coarse == 0) * shared.forward[:3], shared.forward[3:]
    )
    torque = sensors.accelerometer_valid * loops.disturbance[3:]
    return unit._replace(
        attitude=Angles(error, (coarse == 0) * rate, zero, zero, zero),
        pointing=Pointing(started=1, measured=error),
        supervisor=replace(unit.supervisor, steady=0),
        loops=replace(loops, disturbance=ca.vertcat(loops.disturbance[:3], torque)),
        handshake=replace(shared, mode=POINTING, forward=forward),
    )
