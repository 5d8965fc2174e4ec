"""The intended attitude: the formation frame (FLOF) from GNSS, and a roll towards the Sun.

The frame's state is the quaternion of eq. (12) with a third-order stochastic model of its rate,
closed by the dynamic noise estimator. It runs on the time of the link's fixes, a known age behind
the clock.

The roll follows the Sun's elevation above the orbit plane, which changes over weeks. Following
the Sun around each orbit instead would put angular acceleration into the science band.
"""

import math
from dataclasses import dataclass, replace

import casadi as ca

from gnc import navigation
from gnc.design import EQUAL, dynamic_gains
from gnc.navigation import Angles, Pair
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, choose, clip, quantity

ACCELERATION_FADE = 1 - 1 / 600
"""The frame's acceleration swings with the orbit, so its estimate fades while there is no fix."""


@dataclass(frozen=True)
class Frame:
    """The part of the predictor's state that `Angles` does not hold."""

    attitude: Expr = quantity(
        (1, 0, 0, 0), "1", "GCRS-from-FLOF at the next fix's instant", kind="quaternion"
    )
    age: Expr = quantity(1, "s", "Age of the fixes on arrival")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")
    known: Expr = quantity(0, "1", "1 once a fix has started the predictor")


@dataclass(frozen=True)
class Motion:
    """A frame now: its GCRS-from-frame quaternion, with rate and acceleration in its own axes."""

    attitude: Expr
    rate: Expr
    acceleration: Expr


def predict_frame(
    frame: Frame, angles: Angles, pair: Pair, time: Expr, speed: Expr, gate: Expr
) -> tuple[Frame, Angles, Expr]:
    """Advance by one fix. Also return whether the fix was used.

    An accepted error beyond the gate restarts the predictor on the fix: filtering so large a step
    would be fed forward to the thrusters.
    """
    measured = quaternion.from_matrix(frames.orbital_frame(pair.centre, pair.separation))
    error = quaternion.error_angles(frame.attitude, measured)
    outlier = ca.logic_or(ca.sumsqr(error) > gate**2, 1 - frame.known)
    count, trusted = navigation.screen(frame.rejection_count, pair.valid, outlier)
    restart = trusted * outlier

    measured_rate = frames.orbital_frame_rate(
        pair.centre, pair.centre_velocity, pair.separation, pair.separation_rate
    )
    zero = ca.DM.zeros(3)
    restarted = Angles(zero, measured_rate, angles.disturbance, zero, zero)
    angles = choose(restart, restarted, angles)
    attitude = quaternion.turned(ca.if_else(restart, measured, frame.attitude), angles.rate)

    gains = dynamic_gains(speed, EQUAL)
    angles = navigation.predict_angles(angles, error, 0, gains, trusted * (1 - outlier))
    fade = ca.if_else(trusted, 1, ACCELERATION_FADE)
    angles = replace(angles, angle=zero, disturbance=fade * angles.disturbance)
    age = ca.if_else(trusted, time - pair.time, frame.age)
    return Frame(attitude, age, count, ca.fmax(frame.known, trusted)), angles, trusted


def frame_now(frame: Frame, angles: Angles) -> Motion:
    """Carry the prediction over what remains of the link's delay."""
    lead = frame.age - 1
    turn = lead * angles.rate + lead * (lead - 1) / 2 * angles.disturbance
    return Motion(
        quaternion.turned(frame.attitude, turn),
        angles.rate + lead * angles.disturbance,
        angles.disturbance + lead * angles.drift,
    )


SLEW_SPEED = 2e-3
"""Both eigenvalues of the reference are 1 - this, for a step of 1 s."""
J2000_MJD = 51544.5


@dataclass(frozen=True)
class Roll:
    """The reference roll from the formation frame."""

    angle: Expr = quantity(0, "rad", "Reference roll")
    rate: Expr = quantity(0, "rad/s", "Its mean rate over the next step")
    target: Expr = quantity(0, "rad", "The roll that the reference is heading for")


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
