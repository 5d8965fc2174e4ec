"""The measurements that the flight software reads, and the modes and estimates that it reports.

The fields of each record are in the order of its ports.
"""

from typing import NamedTuple

from orbit.maths.symbols import Expr

POINTING, CALIBRATION, SCIENCE = 0, 1, 2
COASTING, DETUMBLING, SLEWING, SAFE = 3, 4, 5, 6
"""The values of a unit's `mode` output. Only NGGM with `gnc.survival` has the last four."""


class Accelerometer(NamedTuple):
    """The measured accelerations in body axes, m/s^2 and rad/s^2."""

    linear: Expr
    angular: Expr
    valid: Expr


class StarTracker(NamedTuple):
    """The measured GCRS-from-body quaternion, scalar first."""

    attitude: Expr
    valid: Expr


class Gnss(NamedTuple):
    """A fix in GCRS, from the satellite's own receiver or over the link."""

    time: Expr
    position: Expr
    velocity: Expr
    valid: Expr


class Tilt(NamedTuple):
    """The measured pitch and yaw from the line to the partner, rad."""

    angles: Expr
    valid: Expr


class Gyro(NamedTuple):
    """The measured inertial rate in body axes, rad/s."""

    rate: Expr
    valid: Expr


class SunSensor(NamedTuple):
    """The measured unit vector to the Sun, in body axes."""

    direction: Expr
    valid: Expr


class Estimates(NamedTuple):
    """The estimates that a unit publishes, in body axes."""

    linear_disturbance: Expr
    angular_disturbance: Expr
    angular_bias: Expr
    attitude: Expr
