"""The tasks of NGGM's GNC unit: the 10 Hz drag-free loops, then the 1 s pointing loop."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.allocation import dispatch, failures, general
from gnc.laws import drag_free
from gnc.laws.drag_free import DragFree, LawInputs, shifted
from gnc.laws.user import SlotSignals
from gnc.navigation import Angles, Pair
from gnc.nggm import coasting, guidance, modes, pointing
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
    doubt: Expr = quantity(navigation.ACCEPT_ANY, "1", "Doubt in the accelerometer's prediction")
    mode: Expr = quantity(0, "1", "The mode in force")


def observe(
    loops: DragFree,
    shared: Handshake,
    brief: LawInputs,
    sensed: Accelerometer,
    outside: Expr,
    actuators: dispatch.Actuators,
    linear_speed: Expr,
    tuning: Tuning,
    monitors: Monitors,
) -> tuple[DragFree, Handshake, LawInputs]:
    """Predict the disturbance, and brief the drag-free law: eq. (1) to (4).

    `outside` joins the reference of the linear loops, in m/s^2 and body axes.
    """
    measured = ca.vertcat(sensed.linear, sensed.angular - shared.bias)
    wild = navigation.is_outlier(
        measured - loops.predicted, monitors.linear_gate, monitors.angular_gate
    )
    doubt, trusted = navigation.screen(shared.doubt, sensed.valid, wild)
    seen = ca.if_else(trusted, measured, loops.predicted)
    gains = drag_free.six_gains(linear_speed, tuning.drag_free_speed, order=4)
    loops = drag_free.predict(loops, measured, gains, trusted)

    reference = shared.reference + shared.ramp
    whole = reference + ca.vertcat(outside, 0, 0, 0)
    closed = ca.vertcat(ca.repmat(tuning.drag_free, 3), 1, 1, 1)
    cancelling = drag_free.command(loops, whole, closed)
    brief = drag_free.law_inputs(brief, whole, seen, cancelling, _outer_limits(actuators), closed)
    trouble = ca.vertcat(shared.trouble[0], ca.fmax(shared.trouble[1], 1 - trusted))
    return loops, replace(shared, reference=reference, trouble=trouble, doubt=doubt), brief


def _outer_limits(actuators: dispatch.Actuators) -> tuple[Expr, Expr]:
    """Return the least and the most that any thrusts give on each axis, whatever the others get."""
    effects = ca.reshape(actuators.allocator.to_acceleration, 6, -1)
    each = ca.DM.ones(effects.shape[1])
    middle = effects @ (each * (actuators.maximum + actuators.minimum) / 2)
    swing = ca.fabs(effects) @ (each * (actuators.maximum - actuators.minimum) / 2)
    return middle - swing, middle + swing


def dispatch_thrust(
    loops: DragFree,
    shared: Handshake,
    allocation: dispatch.Shared,
    actuators: dispatch.Actuators,
    tick_s: float,
) -> tuple[DragFree, Handshake, Expr]:
    """Return the thrust commands last, and tell both embedded models what they nominally apply."""
    commands, applied = dispatch.fire(actuators, allocation.shares)
    shortfall = shared.shortfall + (applied[3:] - allocation.demand[3:]) * tick_s
    trouble = ca.vertcat(ca.fmax(shared.trouble[0], allocation.saturated), shared.trouble[1])
    shared = replace(shared, shortfall=shortfall, trouble=trouble)
    return replace(loops, applied=applied), shared, commands


def watch_thrusters(
    state: failures.Watch,
    nominal: general.Reach,
    thrusts: Expr,
    loops: DragFree,
    limits: failures.Thresholds,
    monitors: Monitors,
    ticks_per_second: int,
) -> failures.Watch:
    """Look for a failed thruster in the loops' disturbance, at the end of each second."""
    wild = navigation.is_outlier(loops.predicted, monitors.linear_gate, monitors.angular_gate)
    return failures.watch(
        state, nominal, thrusts, loops.disturbance, wild, limits, ticks_per_second
    )


class NggmStates(NamedTuple):
    """The states that `point` advances."""

    frame: guidance.Frame
    frame_angles: Angles
    roll: guidance.Roll
    attitude: Angles
    pointing: pointing.Pointing
    supervisor: modes.Supervisor
    loops: DragFree
    handshake: Handshake
    brief: LawInputs
    coast: coasting.Coast | None = None


def find_sun(
    target: Expr, fix: Gnss, epoch_day: Expr, epoch_second: Expr, time: Expr, tuning: Tuning
) -> Expr:
    """Return the roll to aim for, in rad, by the on-board solar ephemeris."""
    sun = guidance.sun_direction(epoch_day + (epoch_second + time) / 86400)
    aimed = guidance.sun_roll(sun, fix.position, fix.velocity, tuning.sun_roll_limit)
    return ca.if_else(fix.valid, aimed, target)


def point(
    unit: NggmStates,
    pair: Pair,
    tracker: StarTracker,
    tilt: Tilt,
    formation_gcrs: Expr,
    time: Expr,
    tuning: Tuning,
    monitors: Monitors,
    aids: coasting.CoastInputs | None = None,
) -> NggmStates:
    """Predict the frame, choose the mode, and measure the attitude for the pointing law.

    With `aids` the unit coasts through outages, and `pair` is predicted where there is no fix.
    """
    shared, loops, coast = unit.handshake, unit.loops, unit.coast
    frame, frame_angles, unsure = unit.frame, unit.frame_angles, 0
    if coast and aids:
        frame, frame_angles = coasting.reacquire_frame(frame, frame_angles, pair, aids.gap)
        unsure = ca.mmax(coast.angle[1:]) > aids.bounds.uncertain_tilt
    frame, frame_angles, frame_seen = guidance.predict_frame(
        frame, frame_angles, pair, time, tuning.frame_speed, monitors.frame_gate
    )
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
        coast, attitude = coasting.restore_disturbance(coast, attitude, shared.trouble[1])
        coast, state, attitude, seen = coasting.reacquire_sensors(
            coast,
            state,
            attitude,
            seen,
            mode,
            unit.supervisor.troubled[2:4] > 0,
            aids.gap,
            monitors,
        )
    state, attitude = pointing.measure(state, attitude, seen, mode, monitors)
    if coast and aids:
        coast = coasting.grow_uncertainty(coast, state, mode, shared.trouble, aids.bounds)
    formation = quaternion.to_matrix(intended.attitude).T @ formation_gcrs
    shared = replace(
        shared,
        reference=shared.reference - moved,
        forward=ca.vertcat(formation, intended.acceleration),
        bias=shared.bias + bias,
        mode=mode,
    )
    brief = shifted(unit.brief, -bias)
    return NggmStates(
        frame, frame_angles, roll, attitude, state, supervisor, loops, shared, brief, coast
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
