"""A body that another simulator flies: its truth comes in, and the actuators' loads go out."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.path import Path, Point
from orbit.maths.symbols import Expr
from orbit.spacecraft import body, flight
from orbit.spacecraft.body import TICK_S, Accelerations, Motion, Spacecraft, Spin
from orbit.spacecraft.surroundings import Surroundings


class Truth(NamedTuple):
    """The true state of one satellite at the end of a tick, in SI units."""

    position: Expr
    """Of the centre of mass, GCRS."""
    velocity: Expr
    attitude: Expr
    """The GCRS-from-body quaternion, scalar first."""
    rate: Expr
    """The inertial angular rate, in body axes."""
    acceleration: Expr
    """The non-gravitational one in body axes, as a mean over the tick."""
    angular_acceleration: Expr


class Loads(NamedTuple):
    """What all the actuators of one satellite apply over the next tick, in N and N m."""

    force: Expr
    """In body axes."""
    torque: Expr
    """In body axes, about the centre of mass."""
    thrust: Expr
    """Of each thruster."""


class Range(NamedTuple):
    """The least and the greatest length of a field of `Truth`, and the likely slip beyond them."""

    least: float
    most: float
    unit: str
    fix: str


RANGES = Truth(
    Range(6.3e6, 1e7, "m", "give metres from the Earth's centre, not kilometres"),
    Range(3e3, 1.2e4, "m/s", "give the inertial velocity in m/s, not km/s"),
    Range(1 - 1e-6, 1 + 1e-6, "", "give a quaternion of unit length"),
    Range(0, 10, "rad/s", "give it in rad/s"),
    Range(0, 1, "m/s2", "leave gravity out"),
    Range(0, 10, "rad/s2", "give it in rad/s2"),
)


def is_implausible(truth: Truth) -> Expr:
    """Return 1 if a field is outside its range, or not a number."""
    squares = ca.vertcat(*map(ca.sumsqr, truth))
    least, most = (ca.DM([limits[k] ** 2 for limits in RANGES]) for k in (0, 1))
    return ca.sum1(ca.logic_and(squares >= least, squares <= most)) < len(RANGES)


def straight_path(point: Point, time: Expr, ahead_s: float = TICK_S) -> Path:
    """Return a path that has this state `ahead_s` after `time`."""
    return Path(ca.vertcat(time + ahead_s, 1), ca.vertcat(*point, ca.DM.zeros(6)))


def start(motion: Motion, rate: Expr, craft: Spacecraft) -> tuple[Expr, ...]:
    """Return the attitude, rate, mass and inertia matrix with which the host's body starts."""
    return motion.attitude, rate, body.true_mass(craft), body.true_inertia_matrix(craft)


def take_truth(
    motion: Motion,
    craft: Spacecraft,
    truth: Truth,
    partner: Point | None,
    leader: Expr,
    fired: Expr,
) -> tuple[Motion, flight.Truth, Accelerations]:
    """Return what the sensors need of the host's truth.

    The host holds each wrench over a tick. `fired` is the thrusters' transient within the tick, so
    that the accelerometer sees their lag as it does in our own plant.
    """
    own = Point(truth.position, truth.velocity)
    motion = flight.moved(replace(motion, attitude=truth.attitude), leader, own, partner)
    linear, angular = truth.acceleration, truth.angular_acceleration
    outputs = flight.Truth(linear, angular, flight.large_error(motion), None, None, truth.rate)
    mean, transient = ca.vertcat(linear, angular), body.accelerated(craft, motion, fired)
    place = quaternion.to_matrix(truth.attitude).T @ truth.position
    spin = Spin(truth.rate - angular * (TICK_S / 2), place)
    return motion, outputs, Accelerations(mean, mean, transient, spin)


def apply(
    wrench: Expr, dipole: Expr, attitude: Expr, around: Surroundings, time: Expr
) -> tuple[Expr, Expr]:
    """Return the force and the torque of the thrusters' wrench and the torquers' dipole."""
    field = quaternion.to_matrix(attitude).T @ around.at(around.magnetic_field, time)
    return wrench[:3], wrench[3:] + ca.cross(dipole, field)
