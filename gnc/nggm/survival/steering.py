"""Attitude on the coarse sensors: damp a tumble, turn to the formation frame, and hold it there.

The time step is 1 s. Rates are inertial and in body axes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from gnc.navigation.sensors import Gyro, StarTracker, SunSensor
from gnc.nggm.frame_predictor import Motion
from orbit.maths import quaternion
from orbit.maths.frames import unit
from orbit.maths.symbols import Expr, quantity

ANGLE_GAIN, RATE_GAIN = 0.01, 0.04
"""In 1/s. Together they damp the loop critically, at 0.02 rad/s."""
SLEW_SHARE = 0.2
"""Of the weakest axis's reach: for braking, and for the gyroscopic torque of the slew itself."""
SUN_GAIN = 1 / 600
"""In 1/s: slow enough to average the Sun sensors' noise, fast enough against the gyro's bias."""
BIAS_GAIN = 1 / 500
"""In 1/s, of the gyro's bias, which is learnt while the fine loops hold the attitude."""


@dataclass(frozen=True)
class Estimate:
    """The coarse attitude."""

    attitude: Expr = quantity((1, 0, 0, 0), "1", "GCRS-from-body quaternion", kind="quaternion")
    rate: Expr = quantity((0, 0, 0), "rad/s", "The gyro's reading less its bias")
    bias: Expr = quantity((0, 0, 0), "rad/s", "Of the gyro")
    known: Expr = quantity(0, "1", "1 while the attitude descends from a star tracker's sample")


class Body(NamedTuple):
    """The nominal inertia matrix in kg m^2, and each axis's greatest acceleration in rad/s^2."""

    inertia: Expr
    reach: Expr


def slew_rate(reach: Expr) -> Expr:
    """Return the rate in rad/s whose gyroscopic torque leaves the thrusters in charge."""
    return ca.sqrt(SLEW_SHARE * ca.mmin(reach))


def estimate(
    last: Estimate, gyro: Gyro, tracker: StarTracker, sun: SunSensor, sun_gcrs: Expr
) -> Estimate:
    """Take the star tracker's attitude. Without it, follow the gyro and lean on the Sun.

    The Sun gives two axes. The turn about its direction rests on the gyro alone. While the gyro is
    silent, its last rate stands.
    """
    rate = ca.if_else(gyro.valid, gyro.rate - last.bias, last.rate)
    moved = quaternion.product(last.attitude, quaternion.from_rotation((last.rate + rate) / 2))
    expected = quaternion.to_matrix(moved).T @ sun_gcrs
    leant = quaternion.turned(moved, sun.valid * SUN_GAIN * ca.cross(sun.direction, expected))
    attitude = ca.if_else(tracker.valid, tracker.attitude, leant)
    return Estimate(attitude, rate, last.bias, ca.fmax(last.known, tracker.valid))


def offset(state: Estimate, intended: Motion) -> tuple[Expr, Expr]:
    """Return the body's turn from the intended attitude in rad, and its rate from that frame."""
    relative = quaternion.product(quaternion.conjugate(intended.attitude), state.attitude)
    axis = ca.if_else(relative[0] < 0, -1, 1) * unit(relative[1:])
    angle = 2 * ca.atan2(ca.norm_2(relative[1:]), ca.fabs(relative[0]))
    return angle * axis, state.rate - quaternion.to_matrix(relative).T @ intended.rate


def damp(rate: Expr) -> Expr:
    """Return an acceleration in rad/s^2 whose torque opposes the angular momentum.

    The allocation keeps its direction, and gyroscopic torques cannot change the momentum's size,
    so this works however small the thrusters are beside them.
    """
    return -RATE_GAIN * rate


def turn(state: Estimate, intended: Motion, body: Body) -> Expr:
    """Return the acceleration in rad/s^2 that closes the error about its own axis."""
    error, relative_rate = offset(state, intended)
    angle, fastest = ca.norm_2(error), slew_rate(body.reach)
    closing = ca.fmin(ANGLE_GAIN * angle, fastest * ca.fmin(1, ca.sqrt(2 * angle)))
    up = quaternion.to_matrix(state.attitude).T @ quaternion.to_matrix(intended.attitude)[:, 2]
    gradient = 3 * ca.sumsqr(intended.rate) * ca.cross(up, body.inertia @ up)
    known = gradient - ca.cross(state.rate, body.inertia @ state.rate)
    return -RATE_GAIN * (relative_rate + closing * unit(error)) - ca.solve(body.inertia, known)
