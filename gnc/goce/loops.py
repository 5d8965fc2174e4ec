"""The tasks of GOCE's GNC unit: the 10 Hz drag-free loops, then the 1 s attitude loop.

`observe` fills the `LawInputs`. The drag-free law answers with a `Demand` on each of the six axes.
`limit` and `dispatch_thrust` turn that into thrusts.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.allocation import dispatch
from gnc.goce import attitude, modes, orbit_predictor
from gnc.goce.settings import GoceMonitors, GoceTuning
from gnc.laws import drag_free
from gnc.laws.drag_free import SIX, DragFree, LawInputs, shifted
from gnc.laws.user import SlotSignals
from gnc.navigation import Angles
from gnc.signals import Accelerometer, Estimates, Gnss, StarTracker
from orbit.maths import quaternion
from orbit.maths.frames import inertia_matrix
from orbit.maths.symbols import Expr, clip, quantise, quantity

ORDER = 3
"""The order of the 10 Hz predictors, eq. (26)."""
DAMPING = 0.7
"""The damping ratio of the filters in `let_through`."""
ENTRY_CORNER_HZ = 5e-3
"""How quickly the along-track loop takes over after it closes."""


@dataclass(frozen=True)
class LetThrough:
    """The part of the linear disturbance that the thrusters leave alone, as a low-pass filter.

    Across the track that is the slow part, to save propellant and peak thrust: Canuto, Molano and
    Massotti (2010), section 5. An open loop lets everything through. As it closes, the same filter
    fades that out, so the command does not step.
    """

    value: Expr = quantity((0, 0, 0), "m/s2", "Acceleration left uncancelled")
    rate: Expr = quantity((0, 0, 0), "m/s2", "Its change in a step")


def let_through(
    state: LetThrough,
    disturbance: Expr,
    open_command: Expr,
    closed: Expr,
    lateral_corners_hz: Expr,
    step_s: float,
) -> LetThrough:
    """Advance one step. Where `closed` is 0, `value` less `disturbance` is `open_command`."""
    corner = 2 * math.pi * step_s * ca.vertcat(ENTRY_CORNER_HZ, lateral_corners_hz)
    gap = ca.vertcat(0, disturbance[1:]) - state.value
    # The along-track filter must come to rest before it reaches the slow subnormal numbers.
    moving = closed * (ca.fabs(gap) + ca.fabs(state.rate) > 1e-30)
    rate = moving * ((1 - 2 * DAMPING * corner) * state.rate + corner**2 * gap)
    return LetThrough(ca.if_else(closed, state.value + rate, disturbance + open_command), rate)


@dataclass(frozen=True)
class GoceHandshake:
    """What passes between the 1 s and the 10 Hz tasks."""

    reference: Expr = quantity((0, 0, 0), "rad/s2", "Reference of the angular loops")
    ramp: Expr = quantity((0, 0, 0), "rad/s2", "Its change in each tick of this second")
    modelled: Expr = quantity((0, 0, 0), "rad/s2", "The attitude model's inertial acceleration")
    forward: Expr = quantity((0, 0, 0), "rad/s2", "The frame's acceleration, fed forward")
    known: Expr = quantity((0, 0, 0), "rad/s2", "The known term of eq. (29), which is cancelled")
    closed: Expr = quantity(SIX, "1", "1 for each loop that is closed")
    shortfall: Expr = quantity((0, 0, 0), "rad/s", "Applied less wanted, summed this second")
    beyond_reach: Expr = quantity(0, "1", "1 if the micro-thrusters fell short of the last demand")
    delivered: Expr = quantity(0, "1", "1 if the accelerometers delivered in this second")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")


@dataclass(frozen=True)
class Demand:
    """What the drag-free law returns. Only the MPC sets the two flags."""

    wanted: Expr = quantity(SIX, "1", "The demanded accelerations, before the limits")
    constrained: Expr = quantity(0, "1", "1 while a limit shapes the controller's plan")
    fallen_back: Expr = quantity(0, "1", "1 while the controller has no feasible plan")


class GoceStates(NamedTuple):
    """All that the unit's own loops keep."""

    loops: DragFree
    bias: attitude.Bias
    passed: LetThrough
    handshake: GoceHandshake
    law_inputs: LawInputs
    demand: Demand
    orbit: orbit_predictor.OrbitEstimate
    attitude: Angles
    tracking: attitude.Tracking
    supervisor: modes.GoceSupervisor


class Ion(NamedTuple):
    """The ion thruster, which pushes along x: its place in m, and its thrusts in N."""

    position: Expr
    minimum: Expr
    maximum: Expr
    quantum: Expr


class GoceParameters(NamedTuple):
    """The vehicle's nominal values in SI units, and the unit's settings."""

    mass: Expr
    inertia: Expr
    inertia_products: Expr
    actuators: dispatch.Actuators
    ion: Ion
    settings: GoceTuning
    monitors: GoceMonitors
    tick_s: float


class Limited(NamedTuple):
    """A command shared between the ion thruster, in N, and the demand on the micro-thrusters."""

    ion_command: Expr
    overloaded: Expr
    demand: Expr


class Commands(NamedTuple):
    """The unit's 10 Hz outputs."""

    thrusts: Expr
    force: Expr
    torque: Expr
    saturated: Expr
    overloaded_time: Expr


def observe(
    unit: GoceStates, sensed: Accelerometer, known: GoceParameters, speeds: drag_free.Speeds
) -> GoceStates:
    """Advance the 10 Hz embedded model on the measurements that this mode uses."""
    shared, settings, monitors = unit.handshake, known.settings, known.monitors
    on = modes.switches(unit.supervisor.mode)
    measured = ca.vertcat(sensed.linear, sensed.angular - unit.bias.value)
    error = measured - unit.loops.predicted
    outlier = navigation.is_outlier(error, monitors.linear_gate, monitors.angular_gate)
    valid = on.accelerometer * sensed.valid
    count, trusted = navigation.screen(shared.rejection_count, valid, outlier)
    gains = drag_free.six_gains(speeds, ORDER)
    loops = drag_free.predict(unit.loops, measured, gains, trusted)

    holding, corners = ca.vertcat(settings.mean_drag / known.mass, 0, 0), settings.lateral_corners
    passed = let_through(
        unit.passed, loops.disturbance[:3], holding, shared.closed[0], corners, known.tick_s
    )
    turning = shared.reference + shared.ramp
    reference = ca.vertcat(passed.value, turning)
    seen = ca.if_else(trusted, measured, unit.loops.predicted)
    cancelling = drag_free.command(loops, reference, ca.vertcat(1, 1, 1, shared.closed[3:]))
    least, most = _command_limits(known, on.fused)
    limits = least + _known_term(shared), most + _known_term(shared)
    inputs = drag_free.law_inputs(
        unit.law_inputs, reference, seen, cancelling, limits, shared.closed
    )
    bias = attitude.calibrate(unit.bias, measured[3:] - shared.modelled, trusted, on)
    delivered = ca.fmax(shared.delivered, sensed.valid)
    shared = replace(shared, reference=turning, delivered=delivered, rejection_count=count)
    return unit._replace(loops=loops, bias=bias, passed=passed, handshake=shared, law_inputs=inputs)


def limit(unit: GoceStates, known: GoceParameters) -> Limited:
    """Hold the law's demand within the limits, and split it between ion and micro-thrusters."""
    inputs, wanted, fallen_back = unit.law_inputs, unit.demand.wanted, unit.demand.fallen_back
    limited, ion = clip(wanted, inputs.lowest, inputs.highest), known.ion
    thrust = quantise(limited[0] * known.mass, ion.quantum)
    # A command of zero would turn the thruster off.
    thrust = clip(thrust, ca.fmax(ion.minimum, ion.quantum), inputs.highest[0] * known.mass)
    rest = ca.vertcat(0, (limited - _known_term(unit.handshake) - _ion_effect(known, thrust))[1:])
    return Limited(thrust, ca.fmax(ca.mmax(limited != wanted), fallen_back), rest)


def demanded(wanted: Expr, commands: Commands, known: GoceParameters) -> tuple[Expr, Expr]:
    """Return the force in N and the torque in N m that the law asks for, before any limit.

    Where the thrust commands give more, as a user's allocation may, those count.
    """
    inertia = inertia_matrix(known.inertia, known.inertia_products)
    asked = ca.vertcat(known.mass * wanted[:3], inertia @ wanted[3:])
    sent = ca.vertcat(commands.force, commands.torque)
    larger = ca.if_else(ca.fabs(asked) > ca.fabs(sent), asked, sent)
    return larger[:3], larger[3:]


def dispatch_thrust(
    unit: GoceStates,
    limited: Limited,
    allocation: dispatch.Shared,
    last: Commands,
    known: GoceParameters,
) -> tuple[GoceStates, Commands]:
    """Command the thrusters, and tell both embedded models what that nominally applies."""
    shared, beyond_reach = unit.handshake, allocation.saturated
    commands, applied = dispatch.fire(known.actuators, allocation.shares)
    applied += _ion_effect(known, limited.ion_command)
    overloaded = ca.fmax(limited.overloaded, beyond_reach)
    modelled = applied + _known_term(shared)
    missed = overloaded * (modelled[3:] - unit.demand.wanted[3:]) * known.tick_s
    shared = replace(shared, shortfall=shared.shortfall + missed, beyond_reach=beyond_reach)
    return unit._replace(loops=replace(unit.loops, applied=modelled), handshake=shared), Commands(
        thrusts=ca.vertcat(commands, limited.ion_command),
        force=known.mass * applied[:3],
        torque=inertia_matrix(known.inertia, known.inertia_products) @ applied[3:],
        saturated=ca.fmax(overloaded, unit.demand.constrained),
        overloaded_time=last.overloaded_time + overloaded * known.tick_s,
    )


def _known_term(shared: GoceHandshake) -> Expr:
    return ca.vertcat(0, 0, 0, shared.known)


def _ion_effect(known: GoceParameters, thrust: Expr) -> Expr:
    torque = ca.cross(known.ion.position, ca.DM([1, 0, 0]))
    coupling = dispatch.coupling(inertia_matrix(known.inertia, known.inertia_products))
    return thrust * ca.vertcat(1 / known.mass, 0, 0, coupling @ (torque / known.inertia))


def _command_limits(known: GoceParameters, science: Expr) -> tuple[Expr, Expr]:
    """Return the limits as accelerations, less all that quantisation could add to a command.

    Before science mode the torques are the thrusters' to limit: acquisition needs their reach.
    """
    mass, settings, actuators = known.mass, known.settings, known.actuators
    effects = ca.reshape(actuators.allocator.to_acceleration, 6, -1)
    rounding = ca.sum2(ca.fabs(effects)) * actuators.quantum
    stated = ca.vertcat(settings.force_limit / mass, settings.torque_limit / known.inertia)
    reach = ca.fmax(stated - rounding / 2, 0)
    reach = ca.vertcat(reach[:3], ca.if_else(science, reach[3:], 1))
    most = ca.fmin(reach[0], known.ion.maximum / mass)
    least = ca.fmin(known.ion.minimum / mass, most)
    return ca.vertcat(least, -reach[1:]), ca.vertcat(most, reach[1:])


def point(
    unit: GoceStates, fix: Gnss, tracker: StarTracker, time: Expr, known: GoceParameters
) -> GoceStates:
    """Predict the frame, choose the mode, and measure the attitude for the pointing law."""
    shared, settings, monitors = unit.handshake, known.settings, known.monitors
    orbit, frame, frame_acceleration = orbit_predictor.predict_frame(
        unit.orbit, fix.position, fix.velocity, fix.valid, settings.frame_speed, monitors
    )
    seen, rate = unit.tracking, unit.attitude.rate
    supervisor = modes.supervise(
        unit.supervisor,
        time,
        shared.delivered,
        seen.trusted,
        seen.measured,
        rate,
        settings,
        monitors,
    )
    before, after = modes.switches(unit.supervisor.mode), modes.switches(supervisor.mode)
    torque = unit.loops.disturbance[3:]
    tracking, angles = attitude.measure(
        unit.tracking,
        attitude.hand_over(unit.attitude, torque, before, after),
        quaternion.error_angles(frame, tracker.attitude),
        tracker.valid * orbit.known,
        monitors,
    )
    inertia = inertia_matrix(known.inertia, known.inertia_products)
    natural, carried = attitude.known_terms(angles, orbit, inertia)
    # What the loops start or cease to cancel joins their reference, so the command does not step.
    moved = (after.fused - before.fused) * torque
    shared = replace(
        shared,
        reference=shared.reference + moved,
        forward=frame_acceleration + settings.feed_forward * carried,
        known=settings.feed_forward * natural,
        closed=modes.closed_loops(supervisor, settings),
        delivered=0,
    )
    unit = unit._replace(handshake=shared, law_inputs=shifted(unit.law_inputs, moved))
    return unit._replace(orbit=orbit, attitude=angles, tracking=tracking, supervisor=supervisor)


def signals(unit: GoceStates) -> SlotSignals:
    """Return what a user's pointing law reads."""
    return SlotSignals(-unit.tracking.measured, unit.handshake.closed[3:], unit.handshake.shortfall)


def follow(unit: GoceStates, command: Expr, settings: GoceTuning, ticks_per_fix: int) -> GoceStates:
    """Predict the attitude under the pointing command, and set the loops' next reference."""
    shared, mode = unit.handshake, unit.supervisor.mode
    flown = command + shared.shortfall
    angles = attitude.advance(unit.tracking, unit.attitude, flown, mode, settings)
    shared = replace(
        shared,
        ramp=(command + shared.forward - shared.reference) / ticks_per_fix,
        modelled=angles.rate - unit.attitude.rate + shared.forward,
        shortfall=ca.DM.zeros(3),
    )
    return unit._replace(attitude=angles, handshake=shared)


def report(unit: GoceStates) -> tuple[Expr, Estimates]:
    """Return the mode and the estimates, to publish on the whole second."""
    mode, disturbance = unit.supervisor.mode, unit.loops.disturbance
    torque = unit.attitude.disturbance + modes.switches(mode).fused * disturbance[3:]
    torque += unit.handshake.known
    return mode, Estimates(disturbance[:3], torque, unit.bias.value, unit.attitude.angle)
