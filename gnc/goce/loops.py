"""The tasks of GOCE's GNC unit: the 10 Hz drag-free loops, then the 1 s attitude loop.

Across the track that is the slow part, to save propellant and peak thrust: Canuto, Molano and
Massotti (2010), section 5. An open loop lets everything through. As it closes, the same filter
fades that out, so the command does not step.

`observe` fills the `Brief`. The drag-free law answers it with `wanted`, an acceleration on each of
the six axes. `limit` and `dispatch_thrust` turn that into thrusts.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.allocation import dispatch
from gnc.design import DAMPING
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

ENTRY_CORNER_HZ = 5e-3
"""Along the track nothing is let through for long: this sets how soon the loop takes hold."""


@dataclass(frozen=True)
class LetThrough:
    """A second-order low-pass filter on each axis."""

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


ORDER = 3
"""Of the 10 Hz predictors, eq. (26)."""


@dataclass(frozen=True)
class GoceHandshake:
    """What passes between the 1 s and the 10 Hz tasks."""

    reference: Expr = quantity((0, 0, 0), "rad/s2", "Reference of the angular loops")
    ramp: Expr = quantity((0, 0, 0), "rad/s2", "Its change in each tick of this second")
    modelled: Expr = quantity((0, 0, 0), "rad/s2", "The attitude model's inertial acceleration")
    forward: Expr = quantity((0, 0, 0), "rad/s2", "The frame's own, added to the pointing command")
    known: Expr = quantity((0, 0, 0), "rad/s2", "The known term of eq. (29), which is cancelled")
    closed: Expr = quantity(SIX, "1", "1 for each loop that is closed")
    shortfall: Expr = quantity((0, 0, 0), "rad/s", "Applied less wanted, summed this second")
    beyond_reach: Expr = quantity(0, "1", "1 if the micro-thrusters fell short of the last demand")
    heard: Expr = quantity(0, "1", "1 if the accelerometers delivered in this second")
    doubt: Expr = quantity(navigation.ACCEPT_ANY, "1", "Doubt in the accelerometer's prediction")


class FastStates(NamedTuple):
    """The states that `observe` advances."""

    loops: DragFree
    bias: attitude.Bias
    passed: LetThrough
    handshake: GoceHandshake
    brief: LawInputs


class Ion(NamedTuple):
    """The ion thruster, which pushes along x: its place in m, and its thrusts in N."""

    position: Expr
    minimum: Expr
    maximum: Expr
    quantum: Expr


class GoceParameters(NamedTuple):
    """What the unit is told of the vehicle, and its settings."""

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
    fast: FastStates, sensed: Accelerometer, mode: Expr, known: GoceParameters, linear_speed: Expr
) -> FastStates:
    """Advance the 10 Hz embedded model, with the noise that this mode's switches let in."""
    shared, settings, on = fast.handshake, known.settings, modes.switches(mode)
    measured = ca.vertcat(sensed.linear, sensed.angular - fast.bias.value)
    wild = navigation.is_outlier(
        measured - fast.loops.predicted, known.monitors.linear_gate, known.monitors.angular_gate
    )
    doubt, trusted = navigation.screen(shared.doubt, on.accelerometer * sensed.valid, wild)
    gains = drag_free.six_gains(linear_speed, settings.angular_speed, ORDER)
    loops = drag_free.predict(fast.loops, measured, gains, trusted)

    holding, corners = ca.vertcat(settings.mean_drag / known.mass, 0, 0), settings.lateral_corners
    passed = let_through(
        fast.passed, loops.disturbance[:3], holding, shared.closed[0], corners, known.tick_s
    )
    turning = shared.reference + shared.ramp
    reference = ca.vertcat(passed.value, turning)
    seen = ca.if_else(trusted, measured, fast.loops.predicted)
    cancelling = drag_free.command(loops, reference, ca.vertcat(1, 1, 1, shared.closed[3:]))
    least, most = _command_limits(known, on.fused)
    limits = least + _known_term(shared), most + _known_term(shared)
    brief = drag_free.law_inputs(fast.brief, reference, seen, cancelling, limits, shared.closed)
    bias = attitude.calibrate(fast.bias, measured[3:] - shared.modelled, trusted, on)
    heard = ca.fmax(shared.heard, sensed.valid)
    shared = replace(shared, reference=turning, heard=heard, doubt=doubt)
    return FastStates(loops, bias, passed, shared, brief)


def limit(fast: FastStates, wanted: Expr, fallen_back: Expr, known: GoceParameters) -> Limited:
    """Hold a command within the limits, and share it among the ion and the micro-thrusters.

    `fallen_back` is 1 if the law itself found that it could not keep within them.
    """
    brief = fast.brief
    limited, ion = clip(wanted, brief.lowest, brief.highest), known.ion
    thrust = quantise(limited[0] * known.mass, ion.quantum)
    # A command of zero would turn the thruster off.
    thrust = clip(thrust, ca.fmax(ion.minimum, ion.quantum), brief.highest[0] * known.mass)
    rest = ca.vertcat(0, (limited - _known_term(fast.handshake) - _ion_effect(known, thrust))[1:])
    return Limited(thrust, ca.fmax(ca.mmax(limited != wanted), fallen_back), rest)


def demanded(wanted: Expr, fired: Commands, known: GoceParameters) -> tuple[Expr, Expr]:
    """Return the force in N and the torque in N m that the law asks for, before any limit.

    Where the thrust commands give more, as a user's allocation may, those count.
    """
    inertia = inertia_matrix(known.inertia, known.inertia_products)
    asked = ca.vertcat(known.mass * wanted[:3], inertia @ wanted[3:])
    sent = ca.vertcat(fired.force, fired.torque)
    larger = ca.if_else(ca.fabs(asked) > ca.fabs(sent), asked, sent)
    return larger[:3], larger[3:]


def dispatch_thrust(
    fast: FastStates,
    wanted: Expr,
    limited: Limited,
    allocation: dispatch.Shared,
    constrained: Expr,
    overloaded_time: Expr,
    known: GoceParameters,
) -> tuple[FastStates, Commands]:
    """Command the thrusters, and tell both embedded models what that nominally applies."""
    commands, applied = dispatch.fire(known.actuators, allocation.shares)
    applied += _ion_effect(known, limited.ion_command)
    beyond_reach = allocation.saturated
    overloaded = ca.fmax(limited.overloaded, beyond_reach)
    modelled = applied + _known_term(fast.handshake)
    missed = overloaded * (modelled[3:] - wanted[3:]) * known.tick_s
    shared = fast.handshake
    shared = replace(shared, shortfall=shared.shortfall + missed, beyond_reach=beyond_reach)
    return fast._replace(loops=replace(fast.loops, applied=modelled), handshake=shared), Commands(
        thrusts=ca.vertcat(commands, limited.ion_command),
        force=known.mass * applied[:3],
        torque=inertia_matrix(known.inertia, known.inertia_products) @ applied[3:],
        saturated=ca.fmax(overloaded, constrained),
        overloaded_time=overloaded_time + overloaded * known.tick_s,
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


class SlowStates(NamedTuple):
    """The states that `point` advances."""

    orbit: orbit_predictor.OrbitEstimate
    attitude: Angles
    tracking: attitude.Tracking
    supervisor: modes.GoceSupervisor


def point(
    slow: SlowStates,
    fast: FastStates,
    fix: Gnss,
    tracker: StarTracker,
    time: Expr,
    known: GoceParameters,
) -> tuple[SlowStates, FastStates]:
    """Predict the frame, choose the mode, and measure the attitude for the pointing law."""
    shared, settings, monitors = fast.handshake, known.settings, known.monitors
    orbit, frame, frame_acceleration = orbit_predictor.predict_frame(
        slow.orbit, fix.position, fix.velocity, fix.valid, settings.frame_speed, monitors
    )
    seen, rate = slow.tracking, slow.attitude.rate
    supervisor = modes.supervise(
        slow.supervisor, time, shared.heard, seen.sighted, seen.measured, rate, settings, monitors
    )
    before, after = modes.switches(slow.supervisor.mode), modes.switches(supervisor.mode)
    torque = fast.loops.disturbance[3:]
    tracking, angles = attitude.measure(
        slow.tracking,
        attitude.hand_over(slow.attitude, torque, before, after),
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
        heard=0,
    )
    fast = fast._replace(handshake=shared, brief=shifted(fast.brief, moved))
    return SlowStates(orbit, angles, tracking, supervisor), fast


def signals(slow: SlowStates, shared: GoceHandshake) -> SlotSignals:
    """Return what a user's pointing law reads."""
    return SlotSignals(-slow.tracking.measured, shared.closed[3:], shared.shortfall)


def follow(
    slow: SlowStates, shared: GoceHandshake, command: Expr, settings: GoceTuning, ticks_per_fix: int
) -> tuple[Angles, GoceHandshake]:
    """Predict the attitude under the pointing command, and set the loops' next reference."""
    angles = attitude.advance(
        slow.tracking, slow.attitude, command + shared.shortfall, slow.supervisor.mode, settings
    )
    return angles, replace(
        shared,
        ramp=(command + shared.forward - shared.reference) / ticks_per_fix,
        modelled=angles.rate - slow.attitude.rate + shared.forward,
        shortfall=ca.DM.zeros(3),
    )


def report(slow: SlowStates, fast: FastStates) -> tuple[Expr, Estimates]:
    """Return the mode and the estimates, to publish on the whole second."""
    mode, disturbance = slow.supervisor.mode, fast.loops.disturbance
    torque = slow.attitude.disturbance + modes.switches(mode).fused * disturbance[3:]
    torque += fast.handshake.known
    return mode, Estimates(disturbance[:3], torque, fast.bias.value, slow.attitude.angle)
