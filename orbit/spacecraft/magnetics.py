"""Three magnetic torquers along the body axes, and a magnetometer."""

from dataclasses import dataclass

from orbit.maths.symbols import Expr, clip, quantity
from orbit.spacecraft.body import turned_axes
from orbit.spacecraft.navigation import Seen
from orbit.spacecraft.surroundings import Surroundings


@dataclass(frozen=True)
class Torquers:
    """Linear up to their limit, without lag or remanence. The errors are assumed."""

    maximum: Expr = quantity((400,) * 3, "A.m2", "Greatest dipole along x, y and z", 1e-6)
    scale_error: Expr = quantity(
        (0.02, -0.02, 0.01), "1", "True over commanded dipole, less 1", -1, 1
    )
    misalignment: Expr = quantity((3e-3, -2e-3, 2e-3), "rad", "Turn of the three", -0.3, 0.3)


@dataclass(frozen=True)
class Magnetometer:
    """Read once a second. It does not feel the torquers. The errors are assumed."""

    noise: Expr = quantity(3e-8, "T", "Standard deviation of a sample", 0)
    bias: Expr = quantity((2e-7, -2e-7, 1e-7), "T", "Added to the reading")
    misalignment: Expr = quantity((-2e-3, 3e-3, 2e-3), "rad", "Turn of its axes", -0.3, 0.3)


def energise(command: Expr, torquers: Torquers, residual: Expr) -> Expr:
    """Return the whole satellite's dipole, in A m^2 and body axes."""
    own = clip(command, -torquers.maximum, torquers.maximum) * (1 + torquers.scale_error)
    return residual + turned_axes(torquers.misalignment) @ own


def read_magnetometer(sensor: Magnetometer, around: Surroundings, seen: Seen) -> Expr:
    """Return the measured field in T, in body axes."""
    field = seen.in_body(around.at(around.magnetic_field, seen.time))
    return turned_axes(sensor.misalignment).T @ field + sensor.bias + sensor.noise * seen.draws
