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
from gnc.sampling import Sensors
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, clip, quantity

ACCELERATION_FADE = 1 - 1 / 600
"""The frame's acceleration swings with the orbit, so its estimate fades while there is no fix."""
SLEW_SPEED = 2e-3
"""Both eigenvalues of the reference roll are 1 - this, for a step of 1 s."""
J2000_MJD = 51544.5


@dataclass(frozen=True)
class Frame(Angles):
    """The frame's predictor. A quaternion takes the place of its angles."""

    attitude: Expr = quantity((1, 0, 0, 0), "1", "GCRS-from-FLOF, a fix ahead", kind="quaternion")
    age: Expr = quantity(1, "s", "Age of the fixes on arrival")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")
    known: Expr = quantity(0, "1", "1 once a fix has started the predictor")
    error: Expr = quantity((0, 0, 0), "rad", "The frame of this second's fix from its prediction")
    trusted: Expr = quantity(0, "1", "1 if that fix is used")
    restarting: Expr = quantity(0, "1", "1 if the predictor starts afresh on it")


@dataclass(frozen=True)
class Motion:
    """A frame now."""

    attitude: Expr = quantity((1, 0, 0, 0), "1", "GCRS-from-frame quaternion", kind="quaternion")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Its rate, in its own axes")
    acceleration: Expr = quantity((0, 0, 0), "rad/s2", "Its acceleration, in its own axes")


@dataclass(frozen=True)
class Roll:
    """The reference roll from the formation frame."""

    angle: Expr = quantity(0, "rad", "Reference roll")
    rate: Expr = quantity(0, "rad/s", "Its mean rate over the next step")
    acceleration: Expr = quantity(0, "rad/s2", "The change of that rate")
    target: Expr = quantity(0, "rad", "The roll that the reference is heading for")
    half_turn: Expr = quantity((1, 0), "1", "Cosine and sine of half the roll")


def screen_fix(frame: Frame, pair: Pair, gate: Expr) -> Frame:
    """Compare a fix with the prediction. An accepted error beyond the gate calls for a restart."""
    measured = quaternion.from_matrix(frames.orbital_frame(pair.centre, pair.separation))
    error = quaternion.error_angles(frame.attitude, measured)
    outlier = ca.logic_or(ca.sumsqr(error) > gate**2, 1 - frame.known)
    count, trusted = navigation.screen(frame.rejection_count, pair.valid, outlier)
    frame = replace(frame, error=error, rejection_count=count)
    return replace(frame, trusted=trusted, restarting=trusted * outlier)


def restart(frame: Frame, pair: Pair, afresh: bool) -> Frame:
    """Move the predictor onto a fix, as filtering so large a step would reach the thrusters.

    After a gap in the fixes it is not `afresh`, and keeps all that it knows of its acceleration.
    """
    motion = pair.centre, pair.centre_velocity, pair.separation, pair.separation_rate
    rate, axes = frames.orbital_frame_rate(*motion), frames.orbital_frame(*motion[::2])
    frame = replace(frame, attitude=quaternion.from_matrix(axes))
    if afresh:
        return replace(frame, rate=rate, drift=ca.DM.zeros(3), estimator=ca.DM.zeros(3))
    # The predictor's rate is the mean over the next step.
    return replace(frame, rate=rate + frame.disturbance / 2)


def predict_frame(last: Frame, age_s: Expr, speed: Expr) -> Frame:
    """Advance by the fix that has been screened, which is so old."""
    gains, driven = dynamic_gains(speed, EQUAL), last.trusted - last.restarting
    frame = navigation.predict_angles(last, last.error, 0, gains, driven)
    disturbance = ca.if_else(last.trusted, 1, ACCELERATION_FADE) * frame.disturbance
    frame = replace(frame, angle=last.angle, attitude=quaternion.turned(last.attitude, last.rate))
    age, known = ca.if_else(last.trusted, age_s, last.age), ca.logic_or(last.known, last.trusted)
    return replace(frame, disturbance=disturbance, age=age, known=known)


def frame_now(frame: Frame) -> Motion:
    """Carry the prediction over what remains of the link's delay."""
    lead = frame.age - 1
    turn = lead * frame.rate + lead * (lead - 1) / 2 * frame.disturbance
    rates = frame.rate + lead * frame.disturbance, frame.disturbance + lead * frame.drift
    return Motion(quaternion.turned(frame.attitude, turn), *rates)


def sun_direction(epoch: tuple[Expr, Expr], time: Expr) -> Expr:
    """Return the unit vector to the Sun in GCRS, within 0.02 degrees from 1950 to 2050.

    These are the Astronomical Almanac's low-precision formulas, less precession. `epoch` is a
    modified Julian day and a second in it.
    """
    days = epoch[0] + (epoch[1] + time) / 86400 - J2000_MJD
    anomaly = math.radians(357.528) + math.radians(0.9856003) * days
    mean = math.radians(280.460) + math.radians(0.9856474 - 1.397 / 36525) * days
    centre = math.radians(1.915) * ca.sin(anomaly) + math.radians(0.020) * ca.sin(2 * anomaly)
    longitude, obliquity = mean + centre, math.radians(23.4393)
    across = ca.sin(longitude)
    return ca.vertcat(ca.cos(longitude), math.cos(obliquity) * across, math.sin(obliquity) * across)


def track_sun(roll: Roll, sensors: Sensors, epoch: tuple[Expr, Expr], limit: Expr) -> Roll:
    """Head for the roll that points the zenith face at the Sun at orbital noon, within a limit."""
    fix, angle, rate = sensors.gnss, roll.angle + roll.rate, roll.rate + roll.acceleration
    normal = frames.unit(ca.cross(fix.position, fix.velocity))
    elevation = ca.asin(clip(ca.dot(sun_direction(epoch, sensors.time), normal), -1, 1))
    target = ca.if_else(fix.valid, clip(-elevation, -limit, limit), roll.target)
    acceleration = -SLEW_SPEED * (SLEW_SPEED * (angle - target) + 2 * rate)
    return Roll(angle, rate, acceleration, target, ca.vertcat(ca.cos(angle / 2), ca.sin(angle / 2)))


def rolled(frame: Motion, roll: Roll) -> Motion:
    """Return the intended motion of the body."""
    (cosine, sine), axis = ca.vertsplit(roll.half_turn), ca.DM([1, 0, 0])
    body_from_frame = frames.roll_matrix(cosine**2 - sine**2, 2 * cosine * sine).T
    rate, acceleration = body_from_frame @ frame.rate, body_from_frame @ frame.acceleration
    acceleration += roll.acceleration * axis - roll.rate * ca.cross(axis, rate)
    attitude = quaternion.product(frame.attitude, ca.vertcat(cosine, sine, 0, 0))
    return Motion(attitude, rate + roll.rate * axis, acceleration)
