"""The rigid body's flight through one tick, in the steps between which its devices act.

The equations are (12) and (13) of Colangelo et al. (2016), by the midpoint rule.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from orbit.maths import frames, quaternion
from orbit.maths.earth import EARTH_GM
from orbit.maths.path import Path, Point, centre_and_line
from orbit.maths.symbols import Expr, clip, polynomial_at
from orbit.spacecraft import body
from orbit.spacecraft.body import TICK_S, Accelerations, Motion, Spacecraft, Spin
from orbit.spacecraft.surroundings import Weather
from orbit.spacecraft.thrusters import Firing

_SMALL_ERROR_TRACE = 2.997
"""A rotation matrix with a greater trace turns by less than 0.055 rad."""


class Truth(NamedTuple):
    """What really happens, in body axes. Accelerations are means over the tick."""

    residual_acceleration: Expr
    angular_acceleration: Expr
    attitude_error: Expr
    drag_acceleration: Expr
    angular_disturbance: Expr
    angular_rate: Expr


class State(NamedTuple):
    """What a tick hands to the next. The delta-v is in GCRS."""

    motion: Motion
    truth: Truth
    delta_v: Expr


class Course(NamedTuple):
    """Whether a satellite leads, as 1 or 0; its path; and that of its partner, if it has one."""

    leader: Expr
    path: Path
    partner_path: Path | None


class Exposure(NamedTuple):
    """How the body meets its surroundings in the middle of a tick."""

    spin: Spin
    density: Expr
    """Of the air with its turbulence, in kg/m^3."""
    drag: Expr
    surface: Expr
    """The wrench of air and light, about the nominal centre of mass."""
    dipole: Expr
    """The magnetic dipole in A m^2, and then the field in T."""
    magnetic_field: Expr
    body_from_gcrs: Expr
    turn: Expr
    """Since the tick's start, in rad."""


def moved(motion: Motion, leader: Expr, own: Point, partner: Point | None) -> Motion:
    """Return the motion with this state of the centre of mass."""
    forward = centre_and_line(leader, own, partner)[1].position if partner else own.velocity
    return replace(motion, position=own.position, velocity=own.velocity, forward=forward)


def place(
    motion: Motion, craft: Spacecraft, leader: Expr, start: Point, partner: Point | None
) -> tuple[Motion, Truth]:
    """Start on the orbital frame, but for the scenario's errors of attitude and rate."""
    gravity = -EARTH_GM * start.position / ca.norm_2(start.position) ** 3
    alone = start, Point(start.velocity, gravity)
    centre, forward = centre_and_line(leader, start, partner) if partner else alone
    frame = quaternion.from_matrix(frames.orbital_frame(centre.position, forward.position))
    error = quaternion.from_rotation(craft.start_attitude)
    rate = quaternion.to_matrix(error).T @ frames.orbital_frame_rate(*centre, *forward)
    rate += craft.start_rate
    attitude, inertia = quaternion.product(frame, error), body.true_inertia_matrix(craft)
    motion = replace(motion, attitude=attitude, inverse_mass=body.inverse_mass(craft))
    free, none = body.inverse_inertia(craft) @ body.gyroscopic_torque(inertia, rate), ca.DM.zeros(3)
    truth = Truth(none, free, quaternion.to_rotation(error), none, none, rate)
    return moved(motion, leader, start, partner), truth


def expose(
    state: State, craft: Spacecraft, course: Course, weather: Weather, time: Expr, share: float
) -> tuple[Motion, Exposure]:
    """Move along the path to the end of the tick, and put air and light on the box.

    For those loads the body is taken as it is after this share of the tick.
    """
    (motion, truth, _), around, middle = state, weather.around, time + share * TICK_S
    partner = course.partner_path and course.partner_path.at(time + TICK_S)
    end = moved(motion, course.leader, course.path.at(time + TICK_S), partner)
    position = motion.position + share * (end.position - motion.position)
    velocity = motion.velocity + share * (end.velocity - motion.velocity)
    # The quaternion of the turn until then, to second order.
    turn = truth.angular_rate * (share * TICK_S)
    turned = ca.vertcat(1 - ca.sumsqr(turn) * (1 / 8), turn * 0.5)
    body_from_gcrs = quaternion.to_matrix(quaternion.product(motion.attitude, turned)).T
    density = weather.density(middle)
    drag = body.drag_force(craft, density, weather.airspeed(body_from_gcrs, velocity, middle))
    light = body.solar_force(craft, body_from_gcrs @ around.at(around.solar_pressure, middle))
    rate = truth.angular_rate + truth.angular_acceleration * (TICK_S / 2)
    spin, surface = Spin(rate, body_from_gcrs @ position), body.box_wrench(craft, drag + light)
    field = body_from_gcrs @ around.at(around.magnetic_field, middle)
    return end, Exposure(spin, density, drag, surface, craft.dipole, field, body_from_gcrs, turn)


def load(craft: Spacecraft, exposure: Exposure) -> Expr:
    """Return the wrench of all but the thrusters, with the gyroscopic torque."""
    magnetic = ca.cross(exposure.dipole, exposure.magnetic_field)
    torque = body.free_torque(craft, exposure.surface, exposure.spin)
    return ca.vertcat(exposure.surface[:3], magnetic + torque)


def accelerate(
    motion: Motion, craft: Spacecraft, loads: Expr, firing: Firing, spin: Spin
) -> Accelerations:
    """Return what the loads and the thrusters do to a rigid satellite."""
    rigid = body.accelerated(craft, motion, loads + firing.wrench)
    return Accelerations(rigid, rigid, body.accelerated(craft, motion, firing.transient), spin)


def advance(
    state: State, craft: Spacecraft, mean: Accelerations, loads: Expr, exposure: Exposure
) -> tuple[State, Expr]:
    """Turn the body to the end of the tick.

    The attitude error holds for small angles. A 1 follows where `tumble` must follow the step.
    """
    (motion, truth, delta_v), angular = state, mean.hub[3:]
    turn = truth.angular_rate * TICK_S + angular * (TICK_S**2 / 2)
    frame_from_body = _intended(motion, exposure.body_from_gcrs).T
    truth = Truth(
        residual_acceleration=mean.hub[:3],
        angular_acceleration=angular,
        attitude_error=_small_error(frame_from_body, turn - exposure.turn),
        drag_acceleration=motion.inverse_mass * exposure.drag,
        angular_disturbance=body.accelerated(craft, motion, loads)[3:],
        angular_rate=truth.angular_rate + angular * TICK_S,
    )
    motion = replace(motion, attitude=quaternion.turned(motion.attitude, turn))
    delta_v += exposure.body_from_gcrs.T @ mean.rigid[:3] * TICK_S
    return State(motion, truth, delta_v), ca.trace(frame_from_body) < _SMALL_ERROR_TRACE


def tumble(motion: Motion, truth: Truth, craft: Spacecraft) -> tuple[Motion, Truth]:
    """Correct the attitude, rate and attitude error of a body that is far from its frame.

    Only such a body can turn fast enough for the midpoint rule's remainder to matter.
    """
    turn, gain = body.rotation_remainder(craft, truth.angular_rate, truth.angular_acceleration)
    motion = replace(motion, attitude=quaternion.turned(motion.attitude, turn))
    rate = truth.angular_rate + gain
    return motion, truth._replace(angular_rate=rate, attitude_error=large_error(motion))


def large_error(motion: Motion) -> Expr:
    """Return the rotation vector from the intended attitude to the true one, in rad."""
    frame_from_body = _intended(motion, quaternion.to_matrix(motion.attitude).T).T
    return quaternion.to_rotation(quaternion.from_matrix(frame_from_body))


def face_sun(motion: Motion, interval: Expr, sun: Expr, limit: Expr, time: Expr) -> Expr:
    """Return the cosine and sine of the roll that Sun tracking asks for, from the truth alone.

    It leans the zenith face by the Sun's elevation over the orbit plane, up to `limit` in rad.
    """
    towards_sun = frames.unit(polynomial_at(sun, interval, time) - motion.position)
    height = ca.dot(towards_sun, frames.unit(ca.cross(motion.position, motion.velocity)))
    sine = clip(-height, -ca.sin(limit), ca.sin(limit))
    return ca.vertcat(ca.sqrt(1 - sine**2), sine)


def _small_error(frame_from_body: Expr, turn: Expr) -> Expr:
    """Return `large_error` once the body has made a small turn, with no root or arc tangent.

    The matrix is that before the turn, so that it need not wait for the tick's torques. Neither
    quaternion has unit length, since only the tangent of half the angle is taken from them.
    """
    r = frame_from_body
    before = ca.vertcat(1 + ca.trace(r), r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1])
    after = quaternion.product(before, ca.vertcat(2 - ca.sumsqr(turn) * (1 / 6), turn))
    tangent = after[1:] / after[0]
    squared = ca.sumsqr(tangent)
    return tangent * (2 - squared * (2 / 3 - squared * (2 / 5)))


def _intended(motion: Motion, body_from_gcrs: Expr) -> Expr:
    """Return the body-from-intended matrix."""
    # Both satellites and their midpoint span the same plane with the line between them.
    frame = frames.orbital_frame(motion.position, motion.forward)
    return body_from_gcrs @ (frame @ frames.roll_matrix(motion.roll[0], motion.roll[1]))
