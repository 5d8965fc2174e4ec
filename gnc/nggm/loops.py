"""The tasks of NGGM's GNC unit: the 10 Hz drag-free loops, then the 1 s pointing loop."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.allocation import dispatch
from gnc.laws import drag_free
from gnc.laws.drag_free import DragFree, LawInputs, shifted
from gnc.laws.user import SlotSignals
from gnc.navigation import Angles, Pair
from gnc.nggm import guidance, modes, pointing
from gnc.nggm.tuning import Monitors, Tuning
from gnc.signals import CALIBRATION, SCIENCE, Accelerometer, Estimates, Gnss, StarTracker, Tilt
from orbit.maths import quaternion
from orbit.maths.symbols import Expr, quantity


@dataclass(frozen=True)
class Handshake:
    """What passes between the 1 s and the 10 Hz tasks."""

    reference: Expr = quantity((0,) * 6, "1", "Reference of the loops, u_ref")
    ramp: Expr = quantity((0,) * 6, "1", "Its change in each tick of this second")
    forward: Expr = quantity((0,) * 6, "1", "Formation command, then the frame's acceleration")
    bias: Expr = quantity((0, 0, 0), "rad/s2", "Calibrated bias of the angular accelerometer")
    shortfall: Expr = quantity((0, 0, 0), "rad/s", "Applied less demanded, summed this second")
    trouble: Expr = quantity((0, 0), "1", "Saturation, and a lost sample, seen this second")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")
    mode: Expr = quantity(0, "1", "The mode in force")


class NggmStates(NamedTuple):
    """All that the unit's own loops keep. `coast` is None unless it coasts through outages."""

    frame: guidance.Frame
    frame_angles: Angles
    roll: guidance.Roll
    attitude: Angles
    pointing: pointing.Pointing
    supervisor: modes.Supervisor
    loops: DragFree
    handshake: Handshake
    law_inputs: LawInputs
    coast: pointing.Coast | None


class NggmParameters(NamedTuple):
    """The unit's settings, the thrusters with their rated limits, and the 10 Hz speeds."""

    tuning: Tuning
    monitors: Monitors
    actuators: dispatch.Actuators
    speeds: drag_free.Speeds


class Measured(NamedTuple):
    """The measurements of the 1 s tasks. In an outage the pair may be a predicted one.

    `alone` is 1 while the pair only stands in for one that the link has yet to deliver.
    """

    pair: Pair
    tracker: StarTracker
    tilt: Tilt
    alone: Expr


def observe(
    unit: NggmStates, sensed: Accelerometer, added_reference: Expr, known: NggmParameters
) -> NggmStates:
    """Predict the disturbance, and prepare the inputs of the drag-free law: eq. (1) to (4).

    `added_reference` joins the reference of the linear loops, in m/s^2 and body axes.
    """
    loops, shared, tuning, monitors = unit.loops, unit.handshake, known.tuning, known.monitors
    measured = ca.vertcat(sensed.linear, sensed.angular - shared.bias)
    error = measured - loops.predicted
    outlier = navigation.is_outlier(error, monitors.linear_gate, monitors.angular_gate)
    count, trusted = navigation.screen(shared.rejection_count, sensed.valid, outlier)
    seen = ca.if_else(trusted, measured, loops.predicted)
    gains = drag_free.six_gains(known.speeds, order=4)
    loops = drag_free.predict(loops, measured, gains, trusted)

    reference = shared.reference + shared.ramp
    whole = reference + ca.vertcat(added_reference, 0, 0, 0)
    closed = ca.vertcat(ca.repmat(tuning.drag_free, 3), 1, 1, 1)
    cancelling, limits = drag_free.command(loops, whole, closed), _outer_limits(known.actuators)
    inputs = drag_free.law_inputs(unit.law_inputs, whole, seen, cancelling, limits, closed)
    trouble = ca.vertcat(shared.trouble[0], ca.fmax(shared.trouble[1], 1 - trusted))
    shared = replace(shared, reference=reference, trouble=trouble, rejection_count=count)
    return unit._replace(loops=loops, handshake=shared, law_inputs=inputs)


def _outer_limits(actuators: dispatch.Actuators) -> tuple[Expr, Expr]:
    """Return the least and the most that any thrusts give on each axis, whatever the others get."""
    effects = ca.reshape(actuators.allocator.to_acceleration, 6, -1)
    each = ca.DM.ones(effects.shape[1])
    middle = effects @ (each * (actuators.maximum + actuators.minimum) / 2)
    swing = ca.fabs(effects) @ (each * (actuators.maximum - actuators.minimum) / 2)
    return middle - swing, middle + swing


def dispatch_thrust(
    unit: NggmStates, allocation: dispatch.Shared, actuators: dispatch.Actuators, tick_s: float
) -> tuple[NggmStates, Expr]:
    """Return the thrust commands, and tell both embedded models what they nominally apply."""
    shared = unit.handshake
    commands, applied = dispatch.fire(actuators, allocation.shares)
    shortfall = shared.shortfall + (applied[3:] - allocation.demand[3:]) * tick_s
    trouble = ca.vertcat(ca.fmax(shared.trouble[0], allocation.saturated), shared.trouble[1])
    shared = replace(shared, shortfall=shortfall, trouble=trouble)
    return unit._replace(loops=replace(unit.loops, applied=applied), handshake=shared), commands


def find_sun(target: Expr, fix: Gnss, epoch: tuple[Expr, Expr], time: Expr, tuning: Tuning) -> Expr:
    """Return the roll to aim for, in rad. `epoch` is a modified Julian day and a second in it."""
    sun = guidance.sun_direction(epoch[0] + (epoch[1] + time) / 86400)
    aimed = guidance.sun_roll(sun, fix.position, fix.velocity, tuning.sun_roll_limit)
    return ca.if_else(fix.valid, aimed, target)


def point(
    unit: NggmStates,
    measured: Measured,
    formation_gcrs: Expr,
    time: Expr,
    known: NggmParameters,
    aids: pointing.CoastInputs | None,
) -> NggmStates:
    """Predict the frame, choose the mode, and measure the attitude for the pointing law.

    `aids` are None unless the unit coasts through outages.
    """
    (pair, tracker, tilt, alone), tuning, monitors = measured, known.tuning, known.monitors
    shared, loops, coast = unit.handshake, unit.loops, unit.coast
    frame, frame_angles, unsure = unit.frame, unit.frame_angles, 0
    if coast and aids:
        frame, frame_angles = pointing.reacquire_frame(frame, frame_angles, pair, aids.gap)
        unsure = ca.mmax(coast.angle[1:]) > aids.bounds.uncertain_tilt
    frame, frame_angles, frame_seen = guidance.predict_frame(
        frame, frame_angles, pair, time, tuning.frame_speed, monitors.frame_gate
    )
    frame_seen *= 1 - alone
    if aids:
        frame_seen *= aids.gap.length == 0
    frame_now = guidance.frame_now(frame, frame_angles)
    frame_now = replace(frame_now, acceleration=tuning.feed_forward * frame_now.acceleration)
    roll, intended = guidance.rolled(frame_now, unit.roll)

    trouble = ca.vertcat(shared.trouble, 1 - tilt.valid, 1 - tracker.valid, 1 - frame_seen)
    # The law keeps the predicted angle near zero whatever the body does, so watch the measured one.
    watched = replace(unit.attitude, angle=unit.pointing.measured)
    supervisor, mode = modes.supervise(
        unit.supervisor, shared.mode, trouble, watched, roll.rate, monitors, unsure
    )
    # On entering science the bias moves from the attitude model to the accelerometer loops. The
    # same amount leaves their disturbance and their reference, so the command does not step.
    entering = (mode == SCIENCE) * (shared.mode == CALIBRATION)
    bias = entering * pointing.calibrated_bias(unit.pointing, unit.supervisor.dwell + 1)
    moved = ca.vertcat(0, 0, 0, bias)
    attitude = pointing.without_bias(unit.attitude, bias, entering)
    # The estimator's state scales with the gains; the old one would kick a faster loop.
    attitude = replace(attitude, estimator=(mode >= shared.mode) * attitude.estimator)
    loops = replace(loops, predicted=loops.predicted - moved, disturbance=loops.disturbance - moved)

    seen = pointing.Measurements(
        star_tracker=quaternion.error_angles(intended.attitude, tracker.attitude),
        star_tracker_valid=tracker.valid * frame.known,
        tilt=tilt.angles,
        tilt_valid=tilt.valid,
    )
    state = unit.pointing
    if coast and aids:
        coast, attitude = pointing.restore_disturbance(coast, attitude, shared.trouble[1])
        missed = unit.supervisor.troubled[2:4] > 0
        coast, state, attitude, seen = pointing.reacquire_sensors(
            coast, state, attitude, seen, mode, missed, aids.gap, monitors
        )
    state, attitude = pointing.measure(state, attitude, seen, mode, monitors)
    if coast and aids:
        coast = pointing.grow_uncertainty(coast, state, mode, shared.trouble, aids.bounds)
    formation = quaternion.to_matrix(intended.attitude).T @ formation_gcrs
    shared = replace(
        shared,
        reference=shared.reference - moved,
        forward=ca.vertcat(formation, intended.acceleration),
        bias=shared.bias + bias,
        mode=mode,
    )
    inputs = shifted(unit.law_inputs, -bias)
    return NggmStates(
        frame, frame_angles, roll, attitude, state, supervisor, loops, shared, inputs, coast
    )


def signals(unit: NggmStates) -> SlotSignals:
    """Return what a user's pointing law reads."""
    shared = unit.handshake
    active = ca.repmat(shared.mode == SCIENCE, 3)
    return SlotSignals(-unit.pointing.measured, active, shared.trouble[0] * shared.shortfall)


def follow(unit: NggmStates, command: Expr, tuning: Tuning, ticks_per_fix: int) -> NggmStates:
    """Predict the attitude under the pointing command, and set the loops' next reference."""
    shared = unit.handshake
    state, attitude = pointing.advance(
        unit.pointing, unit.attitude, command, shared.shortfall, shared.mode, tuning
    )
    target = ca.vertcat(shared.forward[:3], command + shared.forward[3:])
    ramp = (target - shared.reference) / ticks_per_fix
    shared = replace(shared, ramp=ramp, shortfall=ca.DM.zeros(3), trouble=ca.DM.zeros(2))
    return unit._replace(pointing=state, attitude=attitude, handshake=shared)


def report(unit: NggmStates) -> tuple[Expr, Expr, Estimates]:
    """Return the mode, the intended roll and the estimates, to publish on the whole second."""
    disturbance, shared = unit.loops.disturbance, unit.handshake
    estimates = Estimates(disturbance[:3], disturbance[3:], shared.bias, unit.attitude.angle)
    return shared.mode, unit.roll.angle, estimates
