"""GOCE's 10 Hz drag-free loops, and its 1 s attitude loop with the modes.

The modes are those of Canuto, Molano and Massotti (2010), section 3.6 and Table 2. From calibration
on, the accelerometers are read (l_a = 1). In science they also estimate the torque x_d (l_g = 1),
and the attitude predictor's disturbance is then only the drift x_g. The timeline allows each
advance, and the monitors must agree. Whatever goes wrong leads back to pointing.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.allocation.dispatch import Actuators, coupling, fire
from gnc.design import SPREAD, dynamic_gains
from gnc.goce.attitude import Orbit, known_terms
from gnc.goce.settings import GoceMonitors, GoceTuning, Ion
from gnc.laws import drag_free
from gnc.laws.user import SlotSignals
from gnc.signals import CALIBRATION, POINTING, SCIENCE, Accelerometer, Body, Estimates
from orbit.maths.symbols import Expr, clip, quantity

DAMPING = 0.7
"""The damping ratio of the filters in `let_through`."""
ENTRY_CORNER_HZ = 5e-3
"""How quickly the along-track loop takes over after it closes."""
WARM_UP_S = 10
"""The linear predictors run for this long before their loops close."""


@dataclass(frozen=True)
class LetThrough:
    """The part of the linear disturbance that the thrusters leave alone, as a low-pass filter.

    Across the track that is the slow part, to save propellant and peak thrust: the paper's
    section 5. An open loop lets everything through. As it closes, the same filter fades that out,
    so the command does not step.
    """

    value: Expr = quantity((0, 0, 0), "m/s2", "Acceleration left uncancelled")
    rate: Expr = quantity((0, 0, 0), "m/s2", "Its change in a step")


@dataclass(frozen=True)
class Bias:
    """The angular accelerometer's error, x_a."""

    value: Expr = quantity((0, 0, 0), "rad/s2", "Estimated bias")
    samples: Expr = quantity(0, "1", "Samples in this calibration")


@dataclass(frozen=True)
class Handshake:
    """What passes between the tasks."""

    reference: Expr = quantity((0, 0, 0), "rad/s2", "Reference of the angular loops")
    ramp: Expr = quantity((0, 0, 0), "rad/s2", "Its change in each tick of this second")
    modelled: Expr = quantity((0, 0, 0), "rad/s2", "The attitude model's inertial acceleration")
    natural: Expr = quantity((0,) * 6, "1", "The known term of eq. (29), which is cancelled")
    shortfall: Expr = quantity((0, 0, 0), "rad/s", "Applied less wanted, summed this second")
    delivered: Expr = quantity(0, "1", "1 if the accelerometers delivered in this second")
    outage: Expr = quantity(0, "s", "Time for which they have not")
    ion_command: Expr = quantity(0, "N", "Thrust asked of the ion thruster")
    overloaded: Expr = quantity(0, "1", "1 while the law cannot keep within the limits")


class Unit(NamedTuple):
    """All that the loops keep."""

    loops: drag_free.Loops
    bias: Bias
    passed: LetThrough
    handshake: Handshake
    orbit: Orbit
    attitude: navigation.Attitude
    supervisor: navigation.Supervisor


class Known(NamedTuple):
    """The unit's settings, and what it is told of the satellite."""

    settings: GoceTuning
    monitors: GoceMonitors
    predictors: drag_free.Predictors
    body: Body
    actuators: Actuators
    ion: Ion
    tick_s: float


class Commands(NamedTuple):
    """The unit's 10 Hz outputs, in N, N m and s."""

    thrusts: Expr
    force: Expr
    torque: Expr
    saturated: Expr
    overloaded_time: Expr
    force_demand: Expr
    torque_demand: Expr


def let_through(
    state: LetThrough, disturbance: Expr, held: Expr, closed: Expr, corners: Expr
) -> LetThrough:
    """Advance one step, with corners in cycles a step. An open loop commands what is `held`."""
    corner, gap = 2 * math.pi * corners, ca.vertcat(0, disturbance[1:]) - state.value
    # The along-track filter must come to rest before it reaches the slow subnormal numbers.
    moving = closed * (ca.fabs(gap) + ca.fabs(state.rate) > 1e-30)
    rate = moving * ((1 - 2 * DAMPING * corner) * state.rate + corner**2 * gap)
    return LetThrough(ca.if_else(closed, state.value + rate, disturbance + held), rate)


def calibrate(bias: Bias, model_error: Expr, trusted: Expr, mode: Expr) -> Bias:
    """Advance x_a by one accelerometer sample: subset 2 of Table 2's calibration mode.

    `model_error` is the reading less the bias and less the acceleration that the attitude model
    predicts. The gain falls as 1/n, so that the estimate is the mean over the calibration. In the
    other modes the bias is unobservable, and frozen.
    """
    driven = (mode == CALIBRATION) * trusted
    samples = (mode == CALIBRATION) * bias.samples + driven
    return Bias(bias.value + ca.if_else(driven, model_error * (1 / samples), 0), samples)


def observe(unit: Unit, sensed: Accelerometer, known: Known) -> Unit:
    """Advance the 10 Hz embedded model on the measurements that this mode uses: eq. (26), (29)."""
    shared, settings, mode = unit.handshake, known.settings, unit.supervisor.mode
    measured = ca.vertcat(sensed.linear, sensed.angular - unit.bias.value)
    valid = (mode != POINTING) * sensed.valid
    loops, trusted = drag_free.observe(unit.loops, measured, valid, known.predictors)
    held = ca.vertcat(settings.mean_drag / known.body.mass, 0, 0)
    corners = known.tick_s * ca.vertcat(ENTRY_CORNER_HZ, settings.lateral_corners)
    passed = let_through(unit.passed, loops.disturbance[:3], held, loops.closed[0], corners)
    turning = shared.reference + shared.ramp
    reference = ca.vertcat(passed.value, turning)
    cancelling = drag_free.command(loops, reference, ca.vertcat(1, 1, 1, loops.closed[3:]))
    least, most = (limit + shared.natural for limit in _command_limits(known, mode))
    loops = replace(loops, reference=reference, wanted=cancelling, lowest=least, highest=most)
    bias = calibrate(unit.bias, measured[3:] - shared.modelled, trusted, mode)
    shared = replace(shared, reference=turning, delivered=ca.fmax(shared.delivered, sensed.valid))
    return unit._replace(loops=loops, bias=bias, passed=passed, handshake=shared)


def _command_limits(known: Known, mode: Expr) -> tuple[Expr, Expr]:
    """Return the limits as accelerations, less all that quantisation could add to a command.

    Before science mode the torques are the thrusters' to limit: acquisition needs their reach.
    """
    (mass, inertia, _), settings = known.body, known.settings
    rounding = ca.sum2(ca.fabs(known.actuators.effects)) * known.actuators.quantum
    stated = ca.vertcat(settings.force_limit / mass, settings.torque_limit / inertia)
    reach = ca.fmax(stated - rounding / 2, 0)
    reach = ca.vertcat(reach[:3], ca.if_else(mode == SCIENCE, reach[3:], 1))
    most = ca.fmin(reach[0], known.ion.maximum / mass)
    least = ca.fmin(known.ion.minimum / mass, most)
    return ca.vertcat(least, -reach[1:]), ca.vertcat(most, reach[1:])


def _ion_effect(known: Known, thrust: Expr) -> Expr:
    body, torque = known.body, ca.cross(known.ion.position, ca.DM([1, 0, 0]))
    return thrust * ca.vertcat(1 / body.mass, 0, 0, coupling(body.matrix) @ (torque / body.inertia))


def limit(unit: Unit, known: Known) -> tuple[Handshake, Expr]:
    """Hold the law's demand within the limits, and split it between ion and micro-thrusters."""
    loops, shared, mass = unit.loops, unit.handshake, known.body.mass
    limited = clip(loops.wanted, loops.lowest, loops.highest)
    thrust = known.ion.command(limited[0] * mass, loops.highest[0] * mass)
    rest = ca.vertcat(0, (limited - shared.natural - _ion_effect(known, thrust))[1:])
    overloaded = ca.fmax(ca.mmax(limited != loops.wanted), loops.fallen_back)
    return replace(shared, ion_command=thrust, overloaded=overloaded), rest


def dispatch(unit: Unit, last: Commands, shares: Expr, known: Known) -> tuple[Unit, Commands]:
    """Command the thrusters, and tell both embedded models what that nominally applies.

    `last.saturated` is the allocation's. The demands are what the law asks for before any limit,
    or what the thrusts give if that is more, as it may be under a user's allocation.
    """
    loops, shared, body = unit.loops, unit.handshake, known.body
    commands, applied = fire(known.actuators, shares)
    applied += _ion_effect(known, shared.ion_command)
    overloaded, modelled = ca.fmax(shared.overloaded, last.saturated), applied + shared.natural
    shortfall = shared.shortfall + overloaded * (modelled[3:] - loops.wanted[3:]) * known.tick_s
    masses = ca.diagcat(body.mass * ca.DM.eye(3), body.matrix)
    sent, asked = masses @ applied, masses @ loops.wanted
    larger = ca.if_else(ca.fabs(asked) > ca.fabs(sent), asked, sent)
    loops = replace(loops, applied=modelled, beyond_reach=last.saturated)
    unit = unit._replace(loops=loops, handshake=replace(shared, shortfall=shortfall))
    thrusts, time = ca.vertcat(commands, shared.ion_command), overloaded * known.tick_s
    flags = ca.fmax(overloaded, loops.constrained), last.overloaded_time + time
    return unit, Commands(thrusts, sent[:3], sent[3:], *flags, larger[:3], larger[3:])


def change_mode(unit: Unit, time: Expr, settings: GoceTuning, limits: GoceMonitors) -> Unit:
    """Choose the mode and the closed loops, and move x_d between the predictors if l_g changes.

    Losing the star tracker changes no mode: the accelerometers hold the attitude better without it.
    """
    shared, attitude, last = unit.handshake, unit.attitude, unit.supervisor
    outage, error = (1 - shared.delivered) * (shared.outage + 1), ca.norm_inf(attitude.measured)
    lost = ca.logic_or(outage > limits.accelerometer_timeout, error > limits.lost_angle)
    acquired = (error < limits.acquired_angle) * (ca.norm_inf(attitude.rate) < limits.acquired_rate)
    acquired *= shared.delivered * attitude.trusted[0]
    calibrated = (time >= settings.science_start) * (last.dwell >= limits.calibration_time)
    due = (last.mode == POINTING) * (time >= settings.calibration_start)
    due += (last.mode == CALIBRATION) * calibrated
    now = navigation.supervise(last, lost, acquired, due, limits.acquired_time)
    fused, warm = now.mode == SCIENCE, (now.mode == CALIBRATION) * (now.dwell >= WARM_UP_S)
    closed = ca.vertcat(ca.repmat(settings.drag_free * (fused + warm), 3), ca.repmat(fused, 3))

    # What the loops start or cease to cancel joins their reference, so the command does not step.
    change = fused - (last.mode == SCIENCE)
    moved = change * unit.loops.disturbance[3:]
    shared = replace(shared, reference=shared.reference + moved, delivered=0, outage=outage)
    # Science starts with a clean drift, as what the fast predictor held beyond x_d is mostly noise.
    # On the way back, the old state of the estimator would kick the faster loop.
    attitude = replace(
        attitude,
        disturbance=(change <= 0) * (attitude.disturbance - moved),
        drift=(change <= 0) * attitude.drift,
        estimator=(change >= 0) * attitude.estimator,
    )
    loops = replace(drag_free.shifted(unit.loops, moved), closed=closed)
    return unit._replace(loops=loops, handshake=shared, attitude=attitude, supervisor=now)


def aim(attitude: navigation.Angles, mode: Expr, tuning: GoceTuning) -> Expr:
    """Return the second line of eq. (29) in rad/s^2, without the frame's own acceleration."""
    speed = ca.if_else(mode == SCIENCE, tuning.science_control_speed, tuning.coarse_control_speed)
    return navigation.pointing_command(attitude, speed, tuning.slew_rate, tuning.slew_acceleration)


def signals(unit: Unit) -> SlotSignals:
    """Return what a user's pointing law reads."""
    return SlotSignals(-unit.attitude.measured, unit.loops.closed[3:], unit.handshake.shortfall)


def follow(unit: Unit, command: Expr, known: Known, ticks_per_fix: int) -> Unit:
    """Predict the attitude under the pointing command, and set the loops' next reference.

    The model is told of the last second's shortfall, so that saturation is no disturbance to it.
    """
    shared, last, settings = unit.handshake, unit.attitude, known.settings
    speeds = settings.science_predictor_speed, settings.coarse_predictor_speed
    gains = dynamic_gains(ca.if_else(unit.supervisor.mode == SCIENCE, *speeds), SPREAD)
    flown = command + shared.shortfall
    attitude = navigation.predict_angles(last, last.error, flown, gains, last.trusted)
    natural, carried = known_terms(last, unit.orbit, known.body.matrix)
    forward = unit.orbit.turning + settings.feed_forward * carried
    shared = replace(
        shared,
        ramp=(command + forward - shared.reference) / ticks_per_fix,
        modelled=attitude.rate - last.rate + forward,
        natural=ca.vertcat(0, 0, 0, settings.feed_forward * natural),
        shortfall=ca.DM.zeros(3),
    )
    return unit._replace(attitude=attitude, handshake=shared)


def report(unit: Unit) -> tuple[Expr, Estimates]:
    """Return the mode and the estimates, to publish on the whole second."""
    mode, (linear, angular) = unit.supervisor.mode, ca.vertsplit(unit.loops.disturbance, 3)
    torque = unit.attitude.disturbance + (mode == SCIENCE) * angular + unit.handshake.natural[3:]
    return mode, Estimates(linear, torque, unit.bias.value, unit.attitude.angle)
