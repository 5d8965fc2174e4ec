"""A satellite whose 10 Hz loops are closed and settled, for flights of months and years.

It holds the formation frame, and what its accelerometer reads equals the formation command, as
far as the thrusters reach.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from orbit.maths.frames import orbital_frame, orbital_frame_rate
from orbit.maths.path import Path, centre_and_line
from orbit.maths.symbols import Expr, quantity
from orbit.spacecraft import accelerometer, body, navigation, noise, panels, thrusters
from orbit.spacecraft.surroundings import Weather

PERIOD_S = 20.0
"""It divides the interval of the drift's draws, so that a seed gives the full plant's drift."""


@dataclass(frozen=True)
class Loops:
    """What is left of the 10 Hz loops."""

    noise_memory: Expr = quantity((0, 0, 0), "1", "State of the sensor's 1/f noise", kind="noise")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Of the formation frame in the last period")
    turning: Expr = quantity(0, "1", "1 once that rate is known")
    axes: Expr = quantity((0,) * 9, "1", "GCRS-from-body matrix in that period, by column")


class Hardware(NamedTuple):
    """The body, and the devices that still matter."""

    leader: Expr
    craft: body.Spacecraft
    thrusters: thrusters.Thrusters
    accelerometer: accelerometer.Accelerometer
    flaws: Expr
    """The full plant's first six draws, of which the last three are the linear scale errors."""
    seat: accelerometer.Seat | None
    surface: panels.Surface | None


class Truth(NamedTuple):
    """The part of the full plant's truth that is left."""

    residual_acceleration: Expr
    drag_acceleration: Expr
    thrust: Expr
    net_thrust: Expr
    linear_bias: Expr
    propellant: Expr
    angular_shortfall: Expr


class Inputs(NamedTuple):
    """The formation command in GCRS, whether the linear loop is closed, and the world."""

    command: Expr
    drag_free: Expr
    weather: Weather
    paths: tuple[Path, Path]
    sensor_noise: Expr
    """From the accelerometer's curve, in m/s^2."""


def weigh(hardware: Hardware) -> tuple[Expr, Expr, Expr]:
    """Return the true places of the thrusters, mass and inertia matrix.

    The loops make up for the errors in these, so the true ones set the thrust.
    """
    craft = hardware.craft
    places = body.from_centre_of_mass(craft, hardware.thrusters.positions)
    return places, body.true_mass(craft), body.true_inertia_matrix(craft)


def demand(
    loops: Loops, truth: Truth, hardware: Hardware, given: Inputs, time: Expr, draws: Expr
) -> tuple[Loops, Expr, Expr]:
    """Return the drag in the middle of this period, and the acceleration that the loops ask for.

    That is scaled to the mass at the start, for which the allocation is designed.
    """
    middle, craft, sensor = time + PERIOD_S / 2, hardware.craft, hardware.accelerometer
    own, partner = (path.at(middle) for path in given.paths)
    centre, line = centre_and_line(hardware.leader, own, partner)
    axes, rate = orbital_frame(centre.position, line.position), orbital_frame_rate(*centre, *line)
    spin, density = body.Spin(rate, axes.T @ own.position), given.weather.density(middle)
    airspeed = given.weather.airspeed(axes.T, own.velocity, middle)
    if hardware.surface is None:
        air = body.box_wrench(craft, body.drag_force(craft, density, airspeed))
    else:
        air = density * panels.air_wrench(hardware.surface, airspeed)
    mass, command = body.true_mass(craft, truth.propellant), axes.T @ given.command

    memory, floor = accelerometer.floor_noise(loops.noise_memory, sensor, draws, PERIOD_S)
    error = truth.linear_bias + noise.white_sigma(sensor.linear_noise, PERIOD_S) * floor
    held = (command - (error + given.sensor_noise)) / (1 + sensor.scale_error * hardware.flaws[3:])
    if (seat := hardware.seat) is not None:
        held = seat.axes @ held - seat.swing(ca.DM.zeros(3), spin)
    drag = air[:3] / mass
    linear = ca.if_else(given.drag_free, held - drag, command) * (mass / body.true_mass(craft))
    turned = body.inverse_inertia(craft) @ body.free_torque(craft, air, spin)
    angular = loops.turning * (rate - loops.rate) / PERIOD_S - turned
    return Loops(memory, rate, 1, axes), drag, ca.vertcat(linear, angular)


def push(
    truth: Truth, delta_v: Expr, loops: Loops, hardware: Hardware, applied: Expr, wanted: Expr
) -> tuple[Truth, Expr]:
    """Fire the thrusts, which give this acceleration. The drag that is left acts on the orbit."""
    craft = hardware.craft
    fuelled, mass = body.has_propellant(craft, truth.propellant), body.true_mass(craft)
    thrust, force = fuelled * truth.thrust, fuelled * applied[:3] * mass
    residual = force / body.true_mass(craft, truth.propellant) + truth.drag_acceleration
    spent = truth.propellant + thrusters.propellant_flow(hardware.thrusters, thrust) * PERIOD_S
    unmet = wanted[3:] - fuelled * applied[3:]
    truth = Truth(residual, truth.drag_acceleration, thrust, force, truth.linear_bias, spent, unmet)
    return truth, delta_v + ca.reshape(loops.axes, 3, 3) @ residual * PERIOD_S


def navigate(
    gnss: navigation.Gnss, path: Path, time: Expr, shared_draws: Expr, draws: Expr
) -> navigation.Fix:
    """Deliver one fix for the period, with the error of the mean of the fixes that it replaces."""
    end, share = time + PERIOD_S, (navigation.FIX_S / PERIOD_S) ** 0.5
    return navigation.read_gnss(gnss, end, path.at(end), share * shared_draws, share * draws)
