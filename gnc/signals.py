"""What the flight software reads and reports. The fields of a record are in its ports' order."""

from enum import IntEnum
from typing import NamedTuple

from orbit.maths.frames import inertia_matrix
from orbit.maths.symbols import Expr

POINTING, CALIBRATION, SCIENCE = 0, 1, 2
COASTING, DETUMBLING, SLEWING, SAFE = 3, 4, 5, 6
"""The values of a unit's `mode` output. Only NGGM with `gnc.survival` has the last four."""


class Labelled(IntEnum):
    """The values of an output, which results show by name."""

    @property
    def text(self) -> str:
        """The name in words."""
        return self.name.lower().replace("_", " ").replace("gnss", "GNSS")


class Body(NamedTuple):
    """The nominal mass in kg, and the moments and products of inertia in kg m^2."""

    mass: Expr
    inertia: Expr
    inertia_products: Expr

    @property
    def matrix(self) -> Expr:
        """The inertia matrix."""
        return inertia_matrix(self.inertia, self.inertia_products)


class Accelerometer(NamedTuple):
    """The measured accelerations in body axes, m/s^2 and rad/s^2."""

    linear: Expr
    angular: Expr
    valid: Expr


class Gnss(NamedTuple):
    """A fix in GCRS, from the satellite's own receiver or over the link."""

    time: Expr
    position: Expr
    velocity: Expr
    valid: Expr


class Sample(NamedTuple):
    """A star tracker's quaternion, a tilt in rad, a gyro's rate in rad/s or the Sun's direction."""

    value: Expr
    valid: Expr


class Estimates(NamedTuple):
    """The estimates that a unit publishes, in body axes."""

    linear_disturbance: Expr
    angular_disturbance: Expr
    angular_bias: Expr
    attitude: Expr


def copy(value: Expr) -> Expr:
    """Pass a value on."""
    return value
