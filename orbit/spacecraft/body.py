"""The rigid body and the loads that its surroundings put on it.

A wrench is a force in N and a torque in N m, in body axes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from orbit.maths import quaternion
from orbit.maths.earth import EARTH_GM
from orbit.maths.frames import inertia_matrix, unit
from orbit.maths.symbols import Expr, Record, quantity

TICK_S = 0.1
"""The period of the plant and of the drag-free loops."""


@dataclass(frozen=True)
class Spacecraft:
    """Places are given from the nominal centre of mass. The defaults are assumed for NGGM."""

    mass: Expr = quantity(1000, "kg", "Nominal mass, known to the flight software", 1)
    inertia: Expr = quantity((220, 800, 910), "kg.m2", "Nominal moments, or the 3 x 3 matrix", 0.01)
    mass_error: Expr = quantity(0, "1", "True over nominal mass, less 1", -0.9, 9)
    inertia_error: Expr = quantity((0, 0, 0), "1", "True over nominal moments, less 1", -0.9, 9)
    area: Expr = quantity((1.1, 2.4, 4.2), "m2", "Area seen along x, y and z", 0)
    drag_coefficient: Expr = quantity(3, "1", "Drag coefficient on the area that meets the air", 0)
    reflectivity: Expr = quantity(1.3, "1", "Radiation pressure coefficient", 0, 2)
    centre_of_pressure: Expr = quantity((-0.1, 0.01, 0.01), "m", "From the centre of mass")
    dipole: Expr = quantity((1, 1, 1), "A.m2", "Residual magnetic dipole")
    start_attitude: Expr = quantity(
        (2e-3, -3e-3, 2.5e-3), "rad", "Roll, pitch and yaw error at the start", -3.2, 3.2
    )
    start_rate: Expr = quantity((2e-6, 2e-6, -2e-6), "rad/s", "Rate error at the start", -0.1, 0.1)
    inertia_products: Expr = quantity((0, 0, 0), "kg.m2", "Nominal matrix entries xy, xz and yz")
    inertia_products_error: Expr = quantity((0, 0, 0), "kg.m2", "True less nominal products")
    centre_of_mass_error: Expr = quantity((0, 0, 0), "m", "True less nominal, body axes", -1, 1)
    propellant: Expr = quantity(
        0, "kg", "Part of the mass that thrust uses up; 0 is a tank that never empties", 0
    )
    thermal_spread: Expr = quantity(
        0.07, "1", "Thermal over orbital speed of the air; 0 puts drag on the projected area", 0, 1
    )


@dataclass(frozen=True)
class Motion:
    """The true state at the end of the last tick."""

    attitude: Expr = quantity((1, 0, 0, 0), "1", "GCRS-from-body quaternion", kind="quaternion")
    position: Expr = quantity((0, 0, 0), "m", "GCRS")
    velocity: Expr = quantity((0, 0, 0), "m/s", "GCRS")
    forward: Expr = quantity((0, 0, 0), "1", "Trailer-to-leader line, or velocity, GCRS")
    roll: Expr = quantity((1, 0), "1", "Cosine and sine of the roll reference")
    inverse_mass: Expr = quantity(0, "1/kg", "At the last whole second")


class Spin(NamedTuple):
    """The body's inertial rate in the middle of a tick, and its geocentric position: body axes."""

    rate: Expr
    position: Expr


class Accelerations(NamedTuple):
    """Linear and angular accelerations over one tick, in body axes, and the spin in its middle."""

    rigid: Expr
    """The mean that a rigid satellite would have. Its linear part moves the centre of mass."""
    hub: Expr
    """The mean of the hub, which carries the sensors. Flexible modes make it differ."""
    transient: Expr
    """The value at the tick's start, less the one to which the thrusters' lag decays."""
    spin: Spin


def repeated(record: Record, count: int) -> Record:
    """Return a record's start values for so many things, one after another."""
    return type(record)(*(tuple(np.tile(each, count).tolist()) for each in vars(record).values()))


def true_mass(craft: Spacecraft, spent: Expr = 0) -> Expr:
    """Return the mass in kg, once this much propellant is spent."""
    return craft.mass * (1 + craft.mass_error) - ca.fmin(spent, craft.propellant)


def inverse_mass(craft: Spacecraft, spent: Expr = 0) -> Expr:
    """Return its inverse."""
    return 1 / true_mass(craft, spent)


def has_propellant(craft: Spacecraft, spent: Expr) -> Expr:
    """Return 1 until the tank is empty. Without a stated tank, propellant never runs out."""
    return spent <= ca.if_else(craft.propellant > 0, craft.propellant, 1e300)


def true_inertia_matrix(craft: Spacecraft) -> Expr:
    """Return the inertia matrix about the true centre of mass, in kg m^2."""
    products = craft.inertia_products + craft.inertia_products_error
    return inertia_matrix(craft.inertia * (1 + craft.inertia_error), products)


def inverse_inertia(craft: Spacecraft) -> Expr:
    """Return that matrix's inverse, as its adjugate over its determinant."""
    x, y, z = ca.horzsplit(true_inertia_matrix(craft))
    return ca.horzcat(ca.cross(y, z), ca.cross(z, x), ca.cross(x, y)) / ca.dot(x, ca.cross(y, z))


def from_centre_of_mass(craft: Spacecraft, places: Expr) -> Expr:
    """Return x, y, z of each place from the true centre of mass, in m."""
    return places - ca.repmat(craft.centre_of_mass_error, places.shape[0] // 3)


def turned_axes(rotation: Expr) -> Expr:
    """Return the body-from-device matrix of a device that is turned by this vector, in rad."""
    return quaternion.to_matrix(quaternion.from_rotation(ca.vec(rotation)))


def accelerated(craft: Spacecraft, motion: Motion, wrench: Expr) -> Expr:
    """Return the linear and angular acceleration due to a wrench."""
    return ca.vertcat(motion.inverse_mass * wrench[:3], inverse_inertia(craft) @ wrench[3:])


def drag_force(craft: Spacecraft, density: Expr, airspeed_body: Expr) -> Expr:
    """Return the force in N, against the velocity through the air (m/s).

    Thermal motion brings air onto the sides even in flight along x, and the drag coefficient
    includes that share. So a side adds drag only gradually as it turns into the flow.
    """
    spread_squared = craft.thermal_spread**2 * ca.sumsqr(airspeed_body) + 1e-300
    sideways = ca.sqrt(airspeed_body[1:] ** 2 + spread_squared) - ca.sqrt(spread_squared)
    swept_volume_rate = craft.area[0] * ca.fabs(airspeed_body[0]) + ca.dot(craft.area[1:], sideways)
    return -0.5 * density * craft.drag_coefficient * swept_volume_rate * airspeed_body


def solar_force(craft: Spacecraft, pressure_body: Expr) -> Expr:
    """Return the force in N of a radiation pressure (Pa) directed away from the Sun."""
    return craft.reflectivity * ca.dot(craft.area, ca.fabs(pressure_body)) * unit(pressure_body)


def box_wrench(craft: Spacecraft, force: Expr) -> Expr:
    """Return a force on the box, with its torque about the nominal centre of mass."""
    return ca.vertcat(force, ca.cross(craft.centre_of_pressure, force))


def gravity_gradient_torque(inertia: Expr, position_body: Expr) -> Expr:
    """Return the torque in N m of a point-mass Earth, at a geocentric position in m."""
    radius_squared = ca.sumsqr(position_body)
    strength = 3 * EARTH_GM / (radius_squared**2 * ca.sqrt(radius_squared))
    return strength * ca.cross(position_body, inertia @ position_body)


def gyroscopic_torque(inertia: Expr, rate_body: Expr) -> Expr:
    """Return the term of Euler's equations that moves to the side of the torques, N m."""
    return -ca.cross(rate_body, inertia @ rate_body)


def free_torque(craft: Spacecraft, surface: Expr, spin: Spin) -> Expr:
    """Return the sum in N m of the surface, gravity-gradient and gyroscopic torques.

    `surface` is a wrench about the nominal centre of mass.
    """
    inertia = true_inertia_matrix(craft)
    steady = gravity_gradient_torque(inertia, spin.position) + gyroscopic_torque(inertia, spin.rate)
    return steady + (surface[3:] - ca.cross(craft.centre_of_mass_error, surface[:3]))


def rotation_remainder(craft: Spacecraft, rate: Expr, acceleration: Expr) -> tuple[Expr, Expr]:
    """Return the turn in rad and the rate in rad/s that a tick of the midpoint rule left out.

    They are the terms in the tick's cube: coning, and the curve of the rate under the gyroscopic
    torque. That torque was taken at a rate which came from the acceleration of the tick before.
    """
    inertia, inverse = true_inertia_matrix(craft), inverse_inertia(craft)

    def coupled(one: Expr, other: Expr) -> Expr:
        return -inverse @ (ca.cross(one, inertia @ other) + ca.cross(other, inertia @ one))

    jerk, weight = coupled(rate, acceleration), TICK_S**3 / 12
    bend = 5 * coupled(rate, jerk) + coupled(acceleration, acceleration) / 2
    return weight * (ca.cross(rate, acceleration) - jerk), weight * bend
