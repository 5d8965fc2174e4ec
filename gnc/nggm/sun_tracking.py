"""The reference generator for roll: hold the formation frame, or lean towards the Sun.

The roll follows the Sun's elevation above the orbit plane, which changes over weeks. Following
the Sun around each orbit instead would put angular acceleration into the science band.
"""

import math
from dataclasses import dataclass

import casadi as ca

from gnc.nggm.frame_predictor import Motion
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, clip, quantity

SLEW_SPEED = 2e-3
"""Both eigenvalues of the reference are 1 - this, for a step of 1 s."""
J2000_MJD = 51544.5


@dataclass(frozen=True)
class Roll:
    """The reference roll from the formation frame."""

    angle: Expr = quantity(0, "rad", "Roll")
    rate: Expr = quantity(0, "rad/s", "Its mean rate over the next step")
    target: Expr = quantity(0, "rad", "Where it is heading")


def sun_direction(modified_julian_date: Expr) -> Expr:
    """Return the unit vector to the Sun in GCRS, within 0.02 degrees from 1950 to 2050.

    These are the Astronomical Almanac's low-precision formulas, less precession.
    """
    days = modified_julian_date - J2000_MJD
    anomaly = math.radians(357.528) + math.radians(0.9856003) * days
    longitude = (
        math.radians(280.460)
        + math.radians(0.9856474 - 1.397 / 36525) * days
        + math.radians(1.915) * ca.sin(anomaly)
        + math.radians(0.020) * ca.sin(2 * anomaly)
    )
    obliquity = math.radians(23.4393)
    across = ca.sin(longitude)
    return ca.vertcat(ca.cos(longitude), math.cos(obliquity) * across, math.sin(obliquity) * across)


def sun_roll(sun: Expr, position: Expr, velocity: Expr, limit: Expr) -> Expr:
    """Return the roll that points the zenith face at the Sun at orbital noon, within a limit."""
    elevation = ca.asin(clip(ca.dot(sun, frames.unit(ca.cross(position, velocity))), -1, 1))
    return clip(-elevation, -limit, limit)


def rolled(frame: Motion, roll: Roll) -> tuple[Roll, Motion]:
    """Return the next reference roll, and the intended motion of the body now."""
    acceleration = -SLEW_SPEED * (SLEW_SPEED * (roll.angle - roll.target) + 2 * roll.rate)
    cosine, sine = ca.cos(roll.angle / 2), ca.sin(roll.angle / 2)
    body_from_frame = frames.roll_matrix(cosine**2 - sine**2, 2 * cosine * sine).T
    axis = ca.DM([1, 0, 0])
    frame_rate = body_from_frame @ frame.rate
    intended = Motion(
        quaternion.product(frame.attitude, ca.vertcat(cosine, sine, 0, 0)),
        frame_rate + roll.rate * axis,
        body_from_frame @ frame.acceleration
        + acceleration * axis
        - roll.rate * ca.cross(axis, frame_rate),
    )
    return Roll(roll.angle + roll.rate, roll.rate + acceleration, roll.target), intended
