"""NGGM's 10 Hz drag-free loops, and its 1 s pointing loop with the modes: eq. (11) to (14).

Pointing mode holds all axes on the star tracker. Calibration moves pitch and yaw to the tilt sensor
and averages the angular accelerometer's bias. Science removes that bias and slows the roll loop
down. Whatever goes wrong leads back to pointing, and from there the sequence runs again.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.allocation.dispatch import Actuators, fire, outer_limits
from gnc.design import SPREAD, dynamic_gains
from gnc.formation.triangle import Nominal
from gnc.laws import drag_free
from gnc.laws.user import SlotSignals
from gnc.nggm import guidance
from gnc.nggm.tuning import Monitors, SurvivalBounds, Tuning
from gnc.sampling import Sensors
from gnc.signals import CALIBRATION, POINTING, SCIENCE, Body, Estimates
from orbit.maths import quaternion
from orbit.maths.symbols import Expr, quantity

HANDOVER_FADE = 1 - 1 / 60
"""The disagreement of two sensors at a change of mode fades at this rate."""


@dataclass(frozen=True)
class Pointing(navigation.Attitude):
    """The attitude loop's predictor, with what it needs to change sensors and to calibrate."""

    sighted: Expr = quantity((0, 0, 0), "rad", "This second's angles by the star tracker")
    on_tilt: Expr = quantity(0, "1", "1 while pitch and yaw come from the tilt sensor")
    handover: Expr = quantity((0, 0), "rad", "Added to pitch and yaw after a change of sensor")
    unexplained: Expr = quantity((0, 0, 0), "rad/s", "Change of rate that no command explains")


@dataclass(frozen=True)
class Handshake:
    """What passes between the tasks."""

    reference: Expr = quantity((0,) * 6, "1", "Reference of the loops, u_ref")
    ramp: Expr = quantity((0,) * 6, "1", "Its change in each tick of this second")
    forward: Expr = quantity((0,) * 6, "1", "Formation command, then the frame's acceleration")
    bias: Expr = quantity((0, 0, 0), "rad/s2", "Calibrated bias of the angular accelerometer")
    shortfall: Expr = quantity((0, 0, 0), "rad/s", "Applied less demanded, summed this second")
    saturated: Expr = quantity(0, "1", "1 if the thrusters saturated in this second")
    blind: Expr = quantity(0, "1", "1 if an accelerometer sample was lost in this second")
    troubled: Expr = quantity((0,) * 5, "s", "Time so far of each trouble that has a timeout")
    unsure: Expr = quantity(0, "1", "1 if pitch or yaw has coasted too far")


class Unit(NamedTuple):
    """All that the loops keep."""

    gap: navigation.Gap
    frame: guidance.Frame
    roll: guidance.Roll
    intended: guidance.Motion
    attitude: Pointing
    supervisor: navigation.Supervisor
    loops: drag_free.Loops
    handshake: Handshake


class Known(NamedTuple):
    """The unit's settings, and what it is told of the satellite and its orbit."""

    tuning: Tuning
    monitors: Monitors
    bounds: SurvivalBounds
    predictors: drag_free.Predictors
    body: Body
    nominal: Nominal
    epoch: tuple[Expr, Expr]


def begin(loops: drag_free.Loops, rated: Actuators, tuning: Tuning) -> drag_free.Loops:
    """Close the loops, and state the least and the most that the thrusters give on each axis."""
    lowest, highest = outer_limits(rated)
    closed = ca.vertcat(ca.repmat(tuning.drag_free, 3), 1, 1, 1)
    return replace(loops, lowest=lowest, highest=highest, closed=closed)


def observe(unit: Unit, sensors: Sensors, added: Expr, known: Known) -> Unit:
    """Predict the disturbance, and the command that cancels it: eq. (1) to (4).

    `added` joins the reference of the linear loops, in m/s^2 and body axes.
    """
    shared, (linear, angular, valid) = unit.handshake, sensors.accelerometer
    measured = ca.vertcat(linear, angular - shared.bias)
    loops, trusted = drag_free.observe(unit.loops, measured, valid, known.predictors)
    reference = shared.reference + shared.ramp
    whole = reference + ca.vertcat(added, 0, 0, 0)
    loops = replace(loops, reference=whole, wanted=drag_free.command(loops, whole, loops.closed))
    shared = replace(shared, reference=reference, blind=ca.if_else(trusted, shared.blind, 1))
    return unit._replace(loops=loops, handshake=shared)


def dispatch(unit: Unit, shares: Expr, actuators: Actuators, tick_s: float) -> tuple[Unit, Expr]:
    """Return the thrust commands, and tell both embedded models what they nominally apply."""
    shared, loops, (commands, applied) = unit.handshake, unit.loops, fire(actuators, shares)
    shortfall = shared.shortfall + (applied[3:] - loops.wanted[3:]) * tick_s
    saturated = ca.logic_or(shared.saturated, loops.beyond_reach)
    shared = replace(shared, shortfall=shortfall, saturated=saturated)
    return unit._replace(loops=replace(loops, applied=applied), handshake=shared), commands


def timeouts(limits: Monitors) -> Expr:
    """Return how long saturation may last, then a lack of accelerometer, tilt, tracker or frame."""
    first = limits.saturation_timeout, limits.accelerometer_timeout, limits.tilt_timeout
    return ca.vertcat(*first, limits.navigation_timeout, limits.navigation_timeout)


def point(unit: Unit, pair: navigation.Pair, alone: Expr, sensors: Sensors, known: Known) -> Unit:
    """Predict the intended attitude, choose the mode, and compare the star tracker's sample.

    `alone` is 1 while the pair only stands in for one that the link has yet to deliver.
    """
    frame = guidance.predict_frame(unit.frame, sensors.time - pair.time, known.tuning.frame_speed)
    now = guidance.frame_now(frame)
    now = replace(now, acceleration=known.tuning.feed_forward * now.acceleration)
    intended = guidance.rolled(now, unit.roll)
    fixed = frame.trusted * (1 - alone) * (unit.gap.length == 0)
    missing = 1 - ca.vertcat(sensors.tilt.valid, sensors.tracker.valid, fixed)
    unit = _change_mode(unit, missing, known.monitors)
    sighted = quaternion.error_angles(intended.attitude, sensors.tracker.value)
    attitude = replace(unit.attitude, sighted=sighted)
    return unit._replace(frame=frame, intended=intended, attitude=attitude)


def _change_mode(unit: Unit, missing: Expr, limits: Monitors) -> Unit:
    """Run the mode logic. `missing` flags the tilt sensor, the star tracker and the frame."""
    shared, attitude, loops, last = unit.handshake, unit.attitude, unit.loops, unit.supervisor
    trouble = ca.vertcat(shared.saturated, shared.blind, missing)
    troubled = trouble * (shared.troubled + 1)
    # The law keeps the predicted angle near zero whatever the body does, so watch the measured one.
    roll, tilt = ca.fabs(attitude.measured[0]), ca.mmax(ca.fabs(attitude.measured[1:]))
    astray = tilt > limits.lost_tilt, roll > limits.lost_roll, shared.unsure
    lost = ca.mmax(ca.vertcat(troubled > timeouts(limits), *astray))
    rate = ca.mmax(ca.fabs(ca.vertcat(attitude.rate, unit.roll.rate)))
    acquired = (ca.fmax(roll, tilt) < limits.acquired_angle) * (rate < limits.acquired_rate)
    calibrated = (last.dwell >= limits.calibration_time) * (tilt < limits.science_tilt)
    due = (last.mode == POINTING) + (last.mode == CALIBRATION) * calibrated
    acquired *= 1 - ca.mmax(trouble)
    supervisor = navigation.supervise(last, lost, acquired, due, limits.acquired_time)

    # The loops zero the measured acceleration, so the body accelerates by minus the bias. On
    # entering science, that moves from the attitude model to the accelerometer loops. The same
    # amount leaves their disturbance and their reference, so the command does not step.
    entering = (supervisor.mode == SCIENCE) * (last.mode == CALIBRATION)
    bias = entering * (-attitude.unexplained / (last.dwell + 1))
    moved = ca.vertcat(0, 0, 0, bias)
    loops = replace(loops, predicted=loops.predicted - moved, disturbance=loops.disturbance - moved)
    # The slow roll loop starts from a clean model, as the fast loop's estimate is mostly noise.
    kept = ca.vertcat(1 - entering, 1, 1)
    disturbance, drift = kept * (attitude.disturbance + bias), kept * attitude.drift
    # The estimator's state scales with the gains; the old one would kick a faster loop.
    estimator = (supervisor.mode >= last.mode) * attitude.estimator
    reference, whole = shared.reference - moved, shared.bias + bias
    return unit._replace(
        supervisor=supervisor,
        attitude=replace(attitude, disturbance=disturbance, drift=drift, estimator=estimator),
        loops=drag_free.shifted(loops, -bias),
        handshake=replace(shared, troubled=troubled, reference=reference, bias=whole),
    )


def measure(unit: Unit, sensors: Sensors, formation_gcrs: Expr, known: Known) -> Unit:
    """Screen the angles from this mode's sensors, and turn the formation command to their axes."""
    state, limits, on_tilt = unit.attitude, known.monitors, unit.supervisor.mode != POINTING
    tracked = sensors.tracker.valid * unit.frame.known
    across = ca.if_else(on_tilt, sensors.tilt.value, state.sighted[1:])
    valid = ca.if_else(on_tilt, sensors.tilt.valid, tracked)
    gate = ca.if_else(on_tilt, limits.tilt_gate, limits.star_tracker_gate)
    # The tracker's misalignment would otherwise reach the fast tilt loop as a step.
    fading = HANDOVER_FADE * state.handover * (ca.fabs(state.handover) > 1e-15)
    handover = on_tilt * ca.if_else(state.on_tilt, fading, valid * (state.angle[1:] - across))
    state = navigation.track(
        replace(state, on_tilt=on_tilt, handover=handover),
        ca.vertcat(state.sighted[0], across + handover),
        ca.vertcat(tracked, valid, valid),
        ca.vertcat(limits.star_tracker_gate, gate, gate),
    )
    formation = quaternion.to_matrix(unit.intended.attitude).T @ formation_gcrs
    forward = ca.vertcat(formation, unit.intended.acceleration)
    return unit._replace(attitude=state, handshake=replace(unit.handshake, forward=forward))


def _by_axis(mode: Expr, coarse: Expr, roll: Expr, tilt: Expr) -> Expr:
    """Return the speed that each axis has in a mode."""
    across = ca.if_else(mode == POINTING, coarse, tilt)
    return ca.vertcat(ca.if_else(mode == SCIENCE, roll, coarse), across, across)


def aim(attitude: Pointing, mode: Expr, tuning: Tuning) -> Expr:
    """Return the command of eq. (14) without its feed-forward, rad/s^2."""
    speeds = tuning.coarse_control_speed, tuning.roll_control_speed, tuning.tilt_control_speed
    limits = tuning.slew_rate, tuning.slew_acceleration
    return navigation.pointing_command(attitude, _by_axis(mode, *speeds), *limits)


def signals(unit: Unit) -> SlotSignals:
    """Return what a user's pointing law reads."""
    shared, active = unit.handshake, ca.repmat(unit.supervisor.mode == SCIENCE, 3)
    return SlotSignals(-unit.attitude.measured, active, shared.saturated * shared.shortfall)


def follow(unit: Unit, command: Expr, tuning: Tuning, ticks_per_fix: int) -> Unit:
    """Predict the attitude under the pointing command, and set the loops' next reference.

    The model is told of the last second's shortfall, so that saturation is no disturbance to it.
    """
    shared, last, mode = unit.handshake, unit.attitude, unit.supervisor.mode
    speeds = tuning.coarse_predictor_speed, tuning.roll_predictor_speed, tuning.tilt_predictor_speed
    gains = dynamic_gains(_by_axis(mode, *speeds), SPREAD)
    flown = command + shared.shortfall
    attitude = navigation.predict_angles(last, last.error, flown, gains, last.trusted)
    unexplained = last.unexplained + attitude.rate - last.rate - command - shared.shortfall
    target = ca.vertcat(shared.forward[:3], command + shared.forward[3:])
    ramp = (target - shared.reference) / ticks_per_fix
    return unit._replace(
        attitude=replace(attitude, unexplained=(mode == CALIBRATION) * unexplained),
        handshake=replace(shared, ramp=ramp, shortfall=ca.DM.zeros(3), saturated=0, blind=0),
    )


def report(unit: Unit) -> tuple[Expr, Expr, Estimates]:
    """Return the mode, the intended roll and the estimates, to publish on the whole second."""
    linear, angular = ca.vertsplit(unit.loops.disturbance, 3)
    estimates = Estimates(linear, angular, unit.handshake.bias, unit.attitude.angle)
    return unit.supervisor.mode, unit.roll.angle + unit.roll.rate, estimates
