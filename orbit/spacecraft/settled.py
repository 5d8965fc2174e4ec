"""A satellite whose 10 Hz loops are closed and settled, for flights of months and years.

It holds the formation frame, and what its accelerometer reads equals the formation command, as
far as the thrusters reach.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from orbit.maths.frames import orbital_frame, orbital_frame_rate
from orbit.maths.path import Path, centre_and_line
from orbit.maths.symbols import Expr, quantity
from orbit.spacecraft import accelerometer, body, navigation, noise, panels, thrusters
from orbit.spacecraft.surroundings import Gusts, Surroundings, Turbulence, start_gusts, step_gusts


@dataclass(frozen=True)
class Loops:
    """What is left of the 10 Hz loops."""

    scale: Expr = quantity((1, 1, 1), "1", "Measured over true acceleration")
    poles: Expr = quantity((0, 0), "1", "Eigenvalues of the noise's rise and levelling")
    noise_memory: Expr = quantity(
        (0, 0, 0), "1", "State of the accelerometer's 1/f noise", kind="noise"
    )
    rate: Expr = quantity((0, 0, 0), "rad/s", "Of the formation frame in the last period")
    turning: Expr = quantity(0, "1", "1 once that rate is known")


class Hardware(NamedTuple):
    """The parameters of the body, and of the devices that still matter."""

    leader: Expr
    craft: body.Spacecraft
    turbulence: Turbulence
    thrusters: thrusters.Thrusters
    accelerometer: accelerometer.Accelerometer
    seat: accelerometer.Seat | None


class Truth(NamedTuple):
    """The part of the full plant's truth that is left."""

    residual_acceleration: Expr
    drag_acceleration: Expr
    thrust: Expr
    net_thrust: Expr
    linear_bias: Expr
    propellant: Expr
    angular_shortfall: Expr


@dataclass(frozen=True)
class State:
    """What one period hands to the next."""

    loops: Loops
    gusts: Gusts
    body_axes: Expr
    drift: accelerometer.Drift
    delta_v: Expr
    truth: Truth


class Inputs(NamedTuple):
    """The formation command in GCRS, whether the linear loop is closed, and the world."""

    command: Expr
    drag_free: Expr
    around: Surroundings
    path: Path
    partner_path: Path
    surface: panels.Surface | None = None
    sensor_noise: Expr = 0
    """From the accelerometer's curve, in m/s^2."""


def assemble(state: State, hardware: Hardware, draws: Expr, step_s: float) -> State:
    """Take the scale errors from the draws that give them in the full plant."""
    sensor = hardware.accelerometer
    poles = noise.pole(
        ca.vertcat(sensor.noise_corners[0], accelerometer.BOWL_LEVELS_OFF_HZ), step_s
    )
    bias, _ = accelerometer.bias(sensor, state.drift, hardware.leader)
    return replace(
        state,
        loops=replace(state.loops, scale=1 + sensor.scale_error * draws[3:], poles=poles),
        gusts=start_gusts(state.gusts, hardware.turbulence, step_s),
        truth=state.truth._replace(linear_bias=bias),
    )


def weigh(hardware: Hardware) -> tuple[Expr, Expr, Expr]:
    """Return the true places of the thrusters, mass and inertia matrix.

    The loops make up for the errors in these, so the true ones set the thrust.
    """
    craft = hardware.craft
    places = body.from_centre_of_mass(craft, hardware.thrusters.positions)
    return places, body.true_mass(craft), body.true_inertia_matrix(craft)


def demand(
    state: State,
    hardware: Hardware,
    given: Inputs,
    time: Expr,
    draws: tuple[Expr, Expr],
    step_s: float,
) -> tuple[State, Expr]:
    """Return the acceleration that the loops would ask for in the middle of this period.

    It is scaled to the mass at the start, for which the allocation is designed. The turbulence
    and the accelerometer take three normal draws each.
    """
    middle, craft, loops, around = time + step_s / 2, hardware.craft, state.loops, given.around
    own = given.path.at(middle)
    centre, line = centre_and_line(hardware.leader, own, given.partner_path.at(middle))
    axes, rate = orbital_frame(centre.position, line.position), orbital_frame_rate(*centre, *line)

    gusts = step_gusts(state.gusts, draws[0])
    density = ca.fmax(around.at(around.density, middle) * (1 + gusts.value[0]), 0)
    airspeed = axes.T @ (own.velocity - around.at(around.wind, middle))
    airspeed -= ca.vertcat(0, gusts.value[1:])
    if given.surface is None:
        air = body.box_wrench(craft, body.drag_force(craft, density, airspeed))
    else:
        air = density * panels.air_wrench(given.surface, airspeed)
    mass, inertia = body.true_mass(craft, state.truth.propellant), body.true_inertia_matrix(craft)
    drag, position = air[:3] / mass, axes.T @ own.position
    torque = body.external_torque(craft, air, ca.DM.zeros(3), position)
    torque += body.gyroscopic_torque(inertia, rate)

    memory, ripple = noise.drifting(loops.noise_memory, draws[1], loops.poles[0], loops.poles[1])
    bias, _ = accelerometer.bias(hardware.accelerometer, state.drift, hardware.leader)
    error = bias + noise.white_sigma(hardware.accelerometer.linear_noise, step_s) * ripple
    command = axes.T @ given.command
    held = (command - (error + given.sensor_noise)) / loops.scale
    if (seat := hardware.seat) is not None:
        turned = ca.reshape(seat.axes, 3, 3) @ held
        held = turned - accelerometer.carried(seat, body.Spin(rate, position))
    linear = ca.if_else(given.drag_free, held - drag, command)
    # Written so that a body without products of inertia divides by its moments, exactly.
    moments = ca.diag(inertia)
    turned = (
        torque - (inertia - ca.diag(moments)) @ body.inverse_inertia(craft) @ torque
    ) / moments
    angular = loops.turning * (rate - loops.rate) / step_s - turned
    state = replace(
        state,
        loops=replace(loops, noise_memory=memory, rate=rate, turning=1),
        gusts=gusts,
        body_axes=ca.vec(axes),
        truth=state.truth._replace(drag_acceleration=drag, linear_bias=bias),
    )
    return state, ca.vertcat(linear * (mass / body.true_mass(craft)), angular)


def push(
    state: State, hardware: Hardware, thrust: Expr, applied: Expr, wanted: Expr, step_s: float
) -> State:
    """Fire thrusts in N that give this acceleration. The drag that they leave acts on the orbit."""
    fuelled = body.has_propellant(hardware.craft, state.truth.propellant)
    thrust, applied = fuelled * thrust, fuelled * applied
    lightened = body.true_mass(hardware.craft) / body.true_mass(
        hardware.craft, state.truth.propellant
    )
    residual = applied[:3] * lightened + state.truth.drag_acceleration
    spent = thrusters.propellant_flow(hardware.thrusters, thrust) * step_s
    truth = state.truth._replace(
        residual_acceleration=residual,
        thrust=thrust,
        net_thrust=applied[:3] * body.true_mass(hardware.craft),
        propellant=state.truth.propellant + spent,
        angular_shortfall=wanted[3:] - applied[3:],
    )
    delta_v = state.delta_v + ca.reshape(state.body_axes, 3, 3) @ residual * step_s
    return replace(state, delta_v=delta_v, truth=truth)


def navigate(
    gnss: navigation.Gnss, path: Path, time: Expr, shared_draws: Expr, draws: Expr, step_s: float
) -> navigation.Fix:
    """Deliver one fix for the period, with the error of the mean of the fixes that it replaces."""
    end, share = time + step_s, (navigation.FIX_S / step_s) ** 0.5
    return navigation.read_gnss(gnss, end, path.at(end), share * shared_draws, share * draws)
