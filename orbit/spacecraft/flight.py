"""One satellite as a whole: how it is set up, and how it moves through one tick."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import casadi as ca

from orbit.maths import frames, quaternion
from orbit.maths.earth import EARTH_GM
from orbit.maths.path import Path, Point, centre_and_line
from orbit.maths.symbols import Expr, clip, largest, polynomial_at
from orbit.spacecraft import accelerometer, body, navigation, thrusters, turbulence
from orbit.spacecraft.body import Motion
from orbit.spacecraft.equipment import flexible, mounting, panels
from orbit.spacecraft.faults import Faults
from orbit.spacecraft.surroundings import Surroundings
from orbit.spacecraft.thrusters import IonThruster


class Flaws(NamedTuple):
    """The build errors of one kind of thruster, and the shifts in m that were drawn for it."""

    errors: thrusters.BuildErrors
    shifts: Expr


@dataclass(frozen=True)
class Vehicle:
    """The parameters, and what is built from them at the start."""

    leader: Expr
    craft: body.Spacecraft
    turbulence: turbulence.Turbulence
    thrusters: thrusters.Thrusters
    ion: IonThruster | None
    accelerometer: accelerometer.Accelerometer
    gnss: navigation.Gnss
    thruster_flaws: Flaws | None = None
    ion_flaws: Flaws | None = None
    modes: flexible.Modes | None = None
    seat: mounting.Seat | None = None


class Truth(NamedTuple):
    """What really happens, in body axes. Accelerations and thrusts are means over the tick."""

    residual_acceleration: Expr
    angular_acceleration: Expr
    attitude_error: Expr
    drag_acceleration: Expr
    thrust: Expr
    net_thrust: Expr
    angular_disturbance: Expr
    angular_rate: Expr
    linear_bias: Expr
    angular_bias: Expr
    propellant: Expr


@dataclass(frozen=True)
class State:
    """What one tick hands to the next."""

    motion: Motion
    gusts: turbulence.Gusts
    propulsion: thrusters.Propulsion
    instrument: accelerometer.Instrument
    drift: accelerometer.Drift
    tracker_mounting: Expr
    shared_draws: Expr
    delta_v: Expr
    truth: Truth
    vibration: flexible.Vibration | None = None


class Inputs(NamedTuple):
    """What acts on the satellite from outside during a tick."""

    thrust: Expr
    faults: Faults
    around: Surroundings
    path: Path
    partner_path: Path | None
    panel_loads: panels.Loads | None = None
    thrust_noise: Expr = None
    """In N, on each micro-thruster."""


def as_built(vehicle: Vehicle) -> tuple[thrusters.Thrusters, IonThruster | None]:
    """Return the thrusters with their true limits, and places from the true centre of mass."""
    craft, micro, ion = vehicle.craft, vehicle.thrusters, vehicle.ion
    if flaws := vehicle.thruster_flaws:
        micro = thrusters.with_true_limits(micro, flaws.errors)
        micro = replace(micro, positions=micro.positions + flaws.shifts)
    if ion and (flaws := vehicle.ion_flaws):
        ion = thrusters.with_true_limits(ion, flaws.errors)
        ion = replace(ion, position=body.from_centre_of_mass(craft, ion.position + flaws.shifts))
    return replace(micro, positions=body.from_centre_of_mass(craft, micro.positions)), ion


def place(state: State, vehicle: Vehicle, start: Point, partner: Point | None) -> State:
    """Start on the orbital frame, but for the scenario's errors of attitude and rate."""
    craft = vehicle.craft
    if partner is None:
        gravity = -EARTH_GM * start.position / ca.norm_2(start.position) ** 3
        centre, forward = start, Point(start.velocity, gravity)
    else:
        centre, forward = centre_and_line(vehicle.leader, start, partner)
    frame = quaternion.from_matrix(frames.orbital_frame(centre.position, forward.position))
    frame_from_body = quaternion.from_rotation(craft.start_attitude)
    rate = quaternion.to_matrix(frame_from_body).T @ frames.orbital_frame_rate(*centre, *forward)
    motion = replace(
        state.motion,
        attitude=quaternion.product(frame, frame_from_body),
        position=start.position,
        velocity=start.velocity,
        forward=forward.position,
        response=body.response(craft, 0),
    )
    truth = state.truth._replace(
        angular_rate=rate + craft.start_rate, attitude_error=2 * frame_from_body[1:]
    )
    return replace(state, motion=motion, truth=truth)


def assemble(state: State, vehicle: Vehicle, draws: Expr, step_s: float) -> State:
    """Draw this satellite's manufacturing errors, and discretise its filters."""
    return replace(
        state,
        tracker_mounting=draws[:3],
        instrument=accelerometer.build_instrument(
            state.instrument, vehicle.accelerometer, vehicle.thrusters.lag, draws[3:9], step_s
        ),
        propulsion=thrusters.build_propulsion(
            state.propulsion, *as_built(vehicle), draws[9:], step_s
        ),
        gusts=turbulence.start_gusts(state.gusts, vehicle.turbulence, step_s),
        truth=_biased(state, vehicle),
    )


def move(
    state: State, vehicle: Vehicle, given: Inputs, time: Expr, draws: Expr, step_s: float
) -> tuple[State, accelerometer.Reading]:
    """Apply thrust and loads for one tick: Colangelo et al. (2016), eq. (12) and (13)."""
    faults, truth = given.faults, state.truth
    accelerated = partial(body.accelerated, vehicle.craft, state.motion)
    gcrs_from_body = quaternion.to_matrix(state.motion.attitude)
    gusts = turbulence.step_gusts(state.gusts, draws[:3])
    drag, loads = _loads(state.motion, vehicle.craft, given, gcrs_from_body.T, gusts, time)
    middle_rate = truth.angular_rate + truth.angular_acceleration * (step_s / 2)
    loads[3:] += body.gyroscopic_torque(body.true_inertia_matrix(vehicle.craft), middle_rate)
    if state.vibration is not None:
        loads[3:] -= ca.cross(middle_rate, state.vibration.momentum)
    propulsion, firing = thrusters.fire(
        state.propulsion,
        *as_built(vehicle),
        ca.if_else(faults.thrust_stuck, state.propulsion.command, given.thrust),
        faults.thrust_factor,
        draws[15:],
        step_s,
        _thrust_noise(vehicle, given),
    )
    acceleration = rigid = accelerated(loads + firing.mean_wrench)
    if state.vibration is not None and vehicle.modes is not None:
        vibration, reaction = flexible.vibrate(state.vibration, vehicle.modes, rigid, step_s)
        state, acceleration = replace(state, vibration=vibration), rigid + accelerated(reaction)
    transient = accelerated(firing.transient)
    settled = acceleration - propulsion.lag_shares[1] * transient
    if vehicle.seat is not None:
        spin = mounting.Spin(middle_rate, gcrs_from_body.T @ state.motion.position)
        settled = mounting.sensed(vehicle.seat, settled, spin)
        transient = mounting.sensed(vehicle.seat, transient)
    instrument, sensed = accelerometer.measure(
        state.instrument, vehicle.accelerometer, settled, transient, draws[3:15], step_s
    )
    delivering = 1 - faults.accelerometer_outage
    reading = accelerometer.Reading(
        delivering * (sensed[:3] + truth.linear_bias + faults.linear_offset),
        delivering * (sensed[3:] + truth.angular_bias + faults.angular_offset),
        delivering,
    )

    turn, rate = body.rotate(truth.angular_rate, acceleration[3:], step_s)
    motion = _follow_path(state.motion, vehicle.leader, given, time + step_s)
    flow = thrusters.propellant_flow(vehicle.thrusters, firing.mean_thrust)
    flow += vehicle.ion.idle_flow if vehicle.ion else 0
    truth = truth._replace(
        residual_acceleration=acceleration[:3],
        angular_acceleration=acceleration[3:],
        attitude_error=frames.error_after(_intended(motion, gcrs_from_body.T).T, turn),
        drag_acceleration=state.motion.response[:3] * drag,
        thrust=firing.mean_thrust,
        net_thrust=firing.mean_wrench[:3],
        angular_disturbance=accelerated(loads)[3:],
        angular_rate=rate,
        propellant=truth.propellant + flow * step_s,
    )
    state = replace(
        state,
        motion=replace(motion, attitude=quaternion.turned(motion.attitude, turn)),
        gusts=gusts,
        propulsion=propulsion,
        instrument=instrument,
        delta_v=state.delta_v + gcrs_from_body @ rigid[:3] * step_s,
        truth=truth,
    )
    return state, reading


def navigate(
    state: State,
    vehicle: Vehicle,
    tracker: navigation.StarTracker,
    held: tuple[navigation.Sample, navigation.Fix],
    faults: Faults,
    time: Expr,
    draws: Expr,
    step_s: float,
) -> tuple[State, navigation.Sample, navigation.Fix]:
    """Read the star tracker and GNSS at the end of the tick, and renew what changes slowly."""
    motion, blind = state.motion, ca.sumsqr(state.truth.angular_rate) > tracker.rate_limit**2
    outage = ca.fmax(faults.star_tracker_outage, blind)
    attitude = navigation.read_star_tracker(
        held[0], tracker, motion.attitude, state.tracker_mounting, outage, draws[:3]
    )
    true = Point(motion.position, motion.velocity)
    fix = navigation.read_gnss(vehicle.gnss, time + step_s, true, state.shared_draws, draws[3:])
    response = body.response(vehicle.craft, state.truth.propellant)
    state = replace(state, motion=replace(motion, response=response), truth=_biased(state, vehicle))
    return state, attitude, navigation.interrupt(faults.gnss_outage, held[1], fix)


def face_sun(motion: Motion, interval: Expr, sun: Expr, limit: Expr, time: Expr) -> Expr:
    """Return the cosine and sine of the roll that Sun tracking asks for, from the truth alone.

    It leans the zenith face by the Sun's elevation over the orbit plane, up to `limit` in rad.
    """
    towards_sun = frames.unit(polynomial_at(sun, interval, time) - motion.position)
    height = ca.dot(towards_sun, frames.unit(ca.cross(motion.position, motion.velocity)))
    sine = clip(-height, -ca.sin(limit), ca.sin(limit))
    return ca.vertcat(ca.sqrt(1 - sine**2), sine)


def at_limit(vehicle: Vehicle, command: Expr) -> Expr:
    """Return 1 if a thruster is asked for all that it has, or the ion thruster for its least.

    Some micro-thruster idles at its least at all times, so that is no limit.
    """
    both, count = ((vehicle.thrusters, vehicle.ion), as_built(vehicle)), command.shape[0]
    over = largest(command - ca.fmin(*(thrusters.nearly_most(*kinds, count) for kinds in both))) > 0
    if vehicle.ion is None:
        return over
    return ca.logic_or(over, command[-1] < vehicle.ion.minimum + vehicle.ion.quantum)


def _biased(state: State, vehicle: Vehicle) -> Truth:
    linear, angular = accelerometer.bias(vehicle.accelerometer, state.drift, vehicle.leader)
    return state.truth._replace(linear_bias=linear, angular_bias=angular)


def _loads(
    motion: Motion,
    craft: body.Spacecraft,
    given: Inputs,
    body_from_gcrs: Expr,
    gusts: turbulence.Gusts,
    time: Expr,
) -> tuple[Expr, Expr]:
    """Return the drag force, and the force and torque of all the surroundings."""
    around, faults = given.around, given.faults
    density = around.at(around.density, time) * (1 + gusts.value[0]) * faults.density_factor
    if given.panel_loads is None:
        airspeed = body_from_gcrs @ (motion.velocity - around.at(around.wind, time))
        airspeed -= ca.vertcat(0, faults.wind_factor * gusts.value[1:])
        drag = body.drag_force(craft, ca.fmax(density, 0), airspeed)
        light = body.solar_force(craft, body_from_gcrs @ around.at(around.solar_pressure, time))
        surface = body.box_wrench(craft, drag + light)
    else:
        air, light = panels.wrenches(given.panel_loads, time)
        air *= ca.fmax(density, 0)
        drag, surface = air[:3], air + light
    field = body_from_gcrs @ around.at(around.magnetic_field, time)
    torque = body.external_torque(craft, surface, field, body_from_gcrs @ motion.position)
    return drag, ca.vertcat(surface[:3], torque)


def _thrust_noise(vehicle: Vehicle, given: Inputs) -> Expr:
    if given.thrust_noise is None:
        return 0
    return given.thrust_noise if vehicle.ion is None else ca.vertcat(given.thrust_noise, 0)


def _follow_path(motion: Motion, leader: Expr, given: Inputs, end: Expr) -> Motion:
    """Move the centre of mass to the end of the tick."""
    own = given.path.at(end)
    forward = own.velocity
    if given.partner_path is not None:
        forward = centre_and_line(leader, own, given.partner_path.at(end))[1].position
    return replace(motion, position=own.position, velocity=own.velocity, forward=forward)


def _intended(motion: Motion, body_from_gcrs: Expr) -> Expr:
    """Return the body-from-intended matrix."""
    # Both satellites and their midpoint span the same plane with the line between them.
    frame = frames.orbital_frame(body_from_gcrs @ motion.position, body_from_gcrs @ motion.forward)
    return frame @ frames.roll_matrix(motion.roll[0], motion.roll[1])
