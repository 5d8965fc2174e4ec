"""What devices read of the body, and the variables through which they act on it."""

import numpy as np
from numpy.typing import NDArray

from fmus import ports
from fmus.declaration import Group, Intermediate, Variable, zeros
from fmus.devices.device import FaultInput, Settings
from orbit.maths.frames import inertia_matrix
from orbit.maths.path import Path, Point
from orbit.spacecraft import body, flight, surroundings
from orbit.spacecraft.thrusters import Firing

MOVE, ASSEMBLE = "move", "assemble"
"""The task of each tick in which the loads act, and the one that draws the build errors."""

SPACECRAFT = Group("spacecraft", body.Spacecraft())
MOTION = Group("motion", body.Motion())
GUSTS = Group("gusts", surroundings.Gusts())
AROUND = surroundings.Surroundings(*ports.SURROUNDINGS)
PATH, PARTNER_PATH = Path(*ports.PATH), Path(*ports.of_partner(ports.PATH))
PROPELLANT = Variable("propellant", "kg", "Propellant used since the start", record="sample")
STORM = (
    FaultInput(
        "environment",
        "density",
        Variable("fault_density_factor", "1", "Multiplies the air density", 1.0),
    ),
    FaultInput(
        "environment",
        "wind",
        Variable("fault_wind_factor", "1", "Multiplies the short-term wind", 1.0),
    ),
)


def _start_state(prefix: str, whose: str, along_m: float) -> Point:
    return Point(
        Variable(f"{prefix}position", "m", f"{whose} at the start, GCRS", (6723137.0, 0, along_m)),
        Variable(f"{prefix}velocity", "m/s", f"{whose} at the start, GCRS", (0.0, 0.0, 7700.0)),
    )


START = _start_state("start_", "Centre of mass", 0.0)
PARTNER_START = _start_state("partner_start_", "The partner's centre of mass", -2e5)


def _mean(name: str, unit: str, description: str) -> Variable:
    return Variable(name, unit, description, zeros(3), record="mean")


def sampled(name: str, unit: str, description: str, every: int = 1) -> Variable:
    """Return an output of three elements that is recorded by its samples."""
    return Variable(name, unit, description, zeros(3), record="sample", every=every)


TRUTH = flight.Truth(
    _mean("residual_acceleration", "m/s2", "True non-gravitational acceleration, body axes"),
    _mean("angular_acceleration", "rad/s2", "True inertial angular acceleration, body axes"),
    _mean("attitude_error", "rad", "True rotation from the intended attitude: roll, pitch, yaw"),
    _mean("drag_acceleration", "m/s2", "True aerodynamic acceleration, body axes"),
    sampled("angular_disturbance", "rad/s2", "True angular acceleration but for the thrusters"),
    sampled("angular_rate", "rad/s", "True inertial angular rate, body axes"),
)

# The steps of `MOVE` hand these on. A device may rewrite each in the stage that sets it.
EXPOSURE = flight.Exposure(
    body.Spin(*map(Intermediate.named, body.Spin._fields)),
    *map(Intermediate.named, flight.Exposure._fields[1:]),
)
LOADS = Intermediate.named("loads")
FIRING = Firing(*(Intermediate.named(f"firing.{name}") for name in Firing._fields))
ACCELERATIONS = body.Accelerations(*map(Intermediate.named, body.Accelerations._fields))


def mass_matrix(settings: Settings) -> NDArray[np.float64]:
    """Return the true 6 x 6 mass matrix, or refuse mass properties that cannot be flown."""
    moments, products = (
        np.array(settings[f"spacecraft.inertia{end}"]) for end in ("", "_products")
    )
    errors = (
        np.array(settings["spacecraft.inertia_error"]),
        settings["spacecraft.inertia_products_error"],
    )
    nominal = inertia_matrix(moments, products).full()
    true = inertia_matrix(moments * (1 + errors[0]), products + errors[1]).full()
    erring = "inertia_products_error" if any(errors[1]) else "inertia_error"
    for name, matrix in (("inertia_products", nominal), (erring, true)):
        least, _, most = np.linalg.eigvalsh(matrix)
        if least <= 1e-9 * most:
            raise settings.error(
                f"spacecraft.{name}",
                "makes spacecraft.inertia a matrix that is not positive definite: "
                f"its least principal moment is {least:.4g} kg m2",
                "check the entries xy, xz and yz; each is well below the two moments that it joins",
            )
    mass = settings["spacecraft.mass"] * (1 + settings["spacecraft.mass_error"])
    if settings["spacecraft.propellant"] >= mass:
        raise settings.error(
            "spacecraft.propellant",
            f"is {settings['spacecraft.propellant']:g} kg, but the whole satellite has {mass:g} kg",
            "lower it, or include it in spacecraft.mass",
        )
    return np.block([[mass * np.eye(3), np.zeros((3, 3))], [np.zeros((3, 3)), true]])
