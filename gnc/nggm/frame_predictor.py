"""Predict the attitude, rate and acceleration of the formation frame (FLOF) from GNSS.

The state is the quaternion of eq. (12) with a third-order stochastic model of its rate, closed by
the dynamic noise estimator. It runs on the time of the link's fixes, a known age behind the clock.
"""

from dataclasses import dataclass, replace

import casadi as ca

from gnc.design.gains import EQUAL, dynamic_gains
from gnc.navigation import angle_predictor, screening
from gnc.navigation.angle_predictor import Angles
from gnc.navigation.pair import Pair
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, choose, quantity

ACCELERATION_FADE = 1 - 1 / 600
"""The frame's acceleration swings with the orbit, so a long coast must not hold on to it."""


@dataclass(frozen=True)
class Frame:
    """The part of the predictor's state that `Angles` does not hold."""

    attitude: Expr = quantity(
        (1, 0, 0, 0), "1", "GCRS-from-FLOF at the next fix's instant", kind="quaternion"
    )
    age: Expr = quantity(1, "s", "Age of the fixes on arrival")
    doubt: Expr = quantity(screening.UNPROVEN, "1", "Doubt in the prediction")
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

    A believed error beyond the gate restarts the predictor on the fix: filtering so large a step
    would be fed forward to the thrusters.
    """
    measured = quaternion.from_matrix(frames.orbital_frame(pair.centre, pair.separation))
    error = quaternion.error_angles(frame.attitude, measured)
    wild = ca.logic_or(ca.sumsqr(error) > gate**2, 1 - frame.known)
    doubt, trusted = screening.screen(frame.doubt, pair.valid, wild)
    restart = trusted * wild

    measured_rate = frames.orbital_frame_rate(
        pair.centre, pair.centre_velocity, pair.separation, pair.separation_rate
    )
    zero = ca.DM.zeros(3)
    restarted = Angles(zero, measured_rate, angles.disturbance, zero, zero)
    angles = choose(restart, restarted, angles)
    attitude = quaternion.turned(ca.if_else(restart, measured, frame.attitude), angles.rate)

    gains = dynamic_gains(speed, EQUAL)
    angles = angle_predictor.predict(angles, error, 0, gains, trusted * (1 - wild))
    fade = ca.if_else(trusted, 1, ACCELERATION_FADE)
    angles = replace(angles, angle=zero, disturbance=fade * angles.disturbance)
    age = ca.if_else(trusted, time - pair.time, frame.age)
    return Frame(attitude, age, doubt, ca.fmax(frame.known, trusted)), angles, trusted


def frame_now(frame: Frame, angles: Angles) -> Motion:
    """Carry the prediction over what remains of the link's delay."""
    lead = frame.age - 1
    turn = lead * angles.rate + lead * (lead - 1) / 2 * angles.disturbance
    return Motion(
        quaternion.turned(frame.attitude, turn),
        angles.rate + lead * angles.disturbance,
        angles.disturbance + lead * angles.drift,
    )
