"""The rigid body's flight through one tick, in the steps between which its devices act.

The equations are (12) and (13) of Colangelo et al. (2016). A wrench is a force in N and a torque
in N m, in body axes.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from orbit.maths import frames, quaternion
from orbit.maths.earth import EARTH_GM
from orbit.maths.path import Path, Point, centre_and_line
from orbit.maths.symbols import Expr, clip, polynomial_at
from orbit.spacecraft import body
from orbit.spacecraft.body import Accelerations, Motion, Spacecraft, Spin
from orbit.spacecraft.surroundings import Gusts, Surroundings, step_gusts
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


class Storm(NamedTuple):
    """Factors on the density and on the short-term wind. Both are 1 in calm weather."""

    density: Expr
    wind: Expr


class Exposure(NamedTuple):
    """How the body meets its surroundings in the middle of a tick."""

    spin: Spin
    density: Expr
    """Of the air with its turbulence, in kg/m^3."""
    drag: Expr
    surface: Expr
    """The wrench of air and light, about the nominal centre of mass."""
    dipole: Expr
    """The magnetic dipole, in A m^2."""
    magnetic_field: Expr
    """In T."""
    body_from_gcrs: Expr
    turn: Expr
    """Since the tick's start, in rad."""


def place(
    motion: Motion, craft: Spacecraft, leader: Expr, start: Point, partner: Point | None
) -> tuple[Motion, Expr, Expr]:
    """Start on the orbital frame, but for the scenario's errors of attitude and rate.

    Return the angular rate and the attitude error too.
    """
    if partner is None:
        gravity = -EARTH_GM * start.position / ca.norm_2(start.position) ** 3
        centre, forward = start, Point(start.velocity, gravity)
    else:
        centre, forward = centre_and_line(leader, start, partner)
    frame = quaternion.from_matrix(frames.orbital_frame(centre.position, forward.position))
    frame_from_body = quaternion.from_rotation(craft.start_attitude)
    rate = quaternion.to_matrix(frame_from_body).T @ frames.orbital_frame_rate(*centre, *forward)
    motion = replace(
        motion,
        attitude=quaternion.product(frame, frame_from_body),
        position=start.position,
        velocity=start.velocity,
        forward=forward.position,
        response=body.response(craft, 0),
    )
    return motion, rate + craft.start_rate, quaternion.to_rotation(frame_from_body)


def expose(
    gusts: Gusts,
    motion: Motion,
    truth: Truth,
    craft: Spacecraft,
    world: tuple[Path, Surroundings, Storm],
    time: Expr,
    draws: Expr,
    step_s: float,
    share: float,
) -> tuple[Gusts, Exposure]:
    """Advance the turbulence with three normal draws, and put air and light on the box.

    The body is taken as it is after this share of the tick.
    """
    (path, around, storm), gusts = world, step_gusts(gusts, draws)
    middle, end = time + share * step_s, path.at(time + step_s)
    # The quaternion of the turn until then, to second order.
    turn = truth.angular_rate * (share * step_s)
    turned = ca.vertcat(1 - ca.sumsqr(turn) * (1 / 8), turn * 0.5)
    body_from_gcrs = quaternion.to_matrix(quaternion.product(motion.attitude, turned)).T
    density = ca.fmax(around.at(around.density, middle) * (1 + gusts.value[0]) * storm.density, 0)
    velocity = motion.velocity + share * (end.velocity - motion.velocity)
    airspeed = body_from_gcrs @ (velocity - around.at(around.wind, middle))
    drag = body.drag_force(craft, density, airspeed - ca.vertcat(0, storm.wind * gusts.value[1:]))
    light = body.solar_force(craft, body_from_gcrs @ around.at(around.solar_pressure, middle))
    rate = truth.angular_rate + truth.angular_acceleration * (step_s / 2)
    spin = Spin(rate, body_from_gcrs @ (motion.position + share * (end.position - motion.position)))
    surface = body.box_wrench(craft, drag + light)
    field = body_from_gcrs @ around.at(around.magnetic_field, middle)
    return gusts, Exposure(spin, density, drag, surface, craft.dipole, field, body_from_gcrs, turn)


def load(craft: Spacecraft, exposure: Exposure) -> Expr:
    """Return the wrench of all but the thrusters, with the gyroscopic torque."""
    magnetised, field = replace(craft, dipole=exposure.dipole), exposure.magnetic_field
    torque = body.external_torque(magnetised, exposure.surface, field, exposure.spin.position)
    torque += body.gyroscopic_torque(body.true_inertia_matrix(craft), exposure.spin.rate)
    return ca.vertcat(exposure.surface[:3], torque)


def accelerate(motion: Motion, craft: Spacecraft, loads: Expr, firing: Firing) -> Accelerations:
    """Return what the loads and the thrusters do to a rigid satellite."""
    rigid = body.accelerated(craft, motion, loads + firing.wrench)
    transient = body.accelerated(craft, motion, firing.transient)
    return Accelerations(rigid, rigid, transient, firing.transient_share)


def advance(
    state: tuple[Motion, Truth, Expr],
    craft: Spacecraft,
    acting: tuple[Accelerations, Expr, Exposure],
    leader: Expr,
    paths: tuple[Path, Path | None],
    time: Expr,
    step_s: float,
) -> tuple[tuple[Motion, Truth, Expr], Expr]:
    """Turn the body, and move it along its path to the end of the tick.

    `state` ends with the delta-v in GCRS. The loads are the second of `acting`.
    The attitude error holds for small angles. A 1 follows where `tumble` must follow the step.
    """
    (motion, truth, delta_v), (mean, loads, exposure) = state, acting
    turn, rate = body.rotate(truth.angular_rate, mean.hub[3:], step_s)
    own = paths[0].at(time + step_s)
    forward = own.velocity
    if paths[1] is not None:
        forward = centre_and_line(leader, own, paths[1].at(time + step_s))[1].position
    motion = replace(motion, position=own.position, velocity=own.velocity, forward=forward)
    frame_from_body = _intended(motion, exposure.body_from_gcrs).T
    truth = Truth(
        residual_acceleration=mean.hub[:3],
        angular_acceleration=mean.hub[3:],
        attitude_error=_small_error(frame_from_body, turn - exposure.turn),
        drag_acceleration=motion.response[:3] * exposure.drag,
        angular_disturbance=body.accelerated(craft, motion, loads)[3:],
        angular_rate=rate,
    )
    motion = replace(motion, attitude=quaternion.turned(motion.attitude, turn))
    delta_v += exposure.body_from_gcrs.T @ mean.rigid[:3] * step_s
    return (motion, truth, delta_v), ca.trace(frame_from_body) < _SMALL_ERROR_TRACE


def tumble(
    motion: Motion, truth: Truth, craft: Spacecraft, step_s: float
) -> tuple[Expr, Expr, Expr]:
    """Return the attitude, rate and attitude error of a body that is far from its frame.

    Only such a body can turn fast enough for the midpoint rule's remainder to matter.
    """
    turn, gain = body.rotation_remainder(
        craft, truth.angular_rate, truth.angular_acceleration, step_s
    )
    motion = replace(motion, attitude=quaternion.turned(motion.attitude, turn))
    return motion.attitude, truth.angular_rate + gain, large_error(motion)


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
    """Return `large_error` once the body has made a small turn, with no arc tangent.

    The matrix is that before the turn, so that its root need not wait for the step's torques.
    """
    r = frame_from_body
    skew = ca.vertcat(r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1])
    root = ca.sqrt(ca.fmax(1 + ca.trace(r), 1e-24))
    doubled = ca.vertcat(root, skew / root)
    chord = quaternion.product(doubled, quaternion.from_small_rotation(turn))[1:]
    squared = ca.sumsqr(chord)
    return chord * (1 + squared * (1 / 24 + squared * (3 / 640)))


def _intended(motion: Motion, body_from_gcrs: Expr) -> Expr:
    """Return the body-from-intended matrix."""
    # Both satellites and their midpoint span the same plane with the line between them.
    frame = frames.orbital_frame(body_from_gcrs @ motion.position, body_from_gcrs @ motion.forward)
    return frame @ frames.roll_matrix(motion.roll[0], motion.roll[1])
