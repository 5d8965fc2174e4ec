"""What devices read of the body, and the variables through which they act on it."""

from collections.abc import Iterator

import numpy as np

from fmus import ports
from fmus.declaration import NOISE, TIME, Group, Intermediate, Variable, bind, zeros
from fmus.devices.device import FaultInput, Part, Settings, Stage, periodic
from orbit.maths import Array
from orbit.maths.frames import inertia_matrix
from orbit.maths.path import Path, Point
from orbit.spacecraft import body, flight, navigation, surroundings
from orbit.spacecraft.thrusters import Firing

SPACECRAFT = Group("spacecraft", body.Spacecraft())
MOTION = Group("motion", body.Motion())
GUSTS = Group("gusts", surroundings.Gusts())
_CORNERS = "For the density, the y wind and the z wind"
HIGH_PASS = Variable("unresolved_air.corners", "Hz", _CORNERS, (1e-7,) * 3, 1e-7)
AROUND = surroundings.Surroundings(*ports.SURROUNDINGS)
PATH, PARTNER_PATH = Path(*ports.PATH), Path(*ports.of_partner(ports.PATH))
PROPELLANT = Variable("propellant", "kg", "Propellant used since the start", record="sample")
_DENSITY = Variable("fault_density_factor", "1", "Multiplies the air density", 1.0)
_WIND = Variable("fault_wind_factor", "1", "Multiplies the short-term wind", 1.0)
STORM = FaultInput("environment", "density", _DENSITY), FaultInput("environment", "wind", _WIND)
WEATHER = surroundings.Weather(AROUND, GUSTS.variables.value, _DENSITY, _WIND)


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
SPIN = body.Spin(*map(Intermediate.named, body.Spin._fields))
EXPOSURE = flight.Exposure(SPIN, *map(Intermediate.named, flight.Exposure._fields[1:]))
LOADS = Intermediate.named("loads")
FIRING = Firing(*(Intermediate.named(f"firing.{name}") for name in Firing._fields))
_RIGID, _HUB, _TRANSIENT = map(Intermediate.named, ("rigid", "hub", "transient"))
ACCELERATIONS = body.Accelerations(_RIGID, _HUB, _TRANSIENT, SPIN)


def seen(outage: FaultInput | None = None) -> navigation.Seen:
    """Return what a sensor is given once a second, with the input that silences it."""
    silenced = outage.port if outage else 0
    return navigation.Seen(MOTION.variables, TRUTH.angular_rate, TIME, NOISE, silenced)


def turbulence(task: str, period_s: float, measured_air: bool) -> Iterator[Part]:
    """Begin a task by advancing the gusts. Beside measured air, their slow part is taken out."""
    settings, gusts, draws = Group("turbulence", surroundings.Turbulence()), GUSTS.variables, NOISE
    noise = [("turbulence.density", 1), ("turbulence.wind", 2)]
    if measured_air:
        memory = Variable("unresolved_memory", "1", "Of the high-pass", zeros(6), kind="noise")
        cut = bind(surroundings.high_pass, memory, HIGH_PASS, NOISE, period_s)
        draws = Intermediate.named("gust_draws")
        yield Part((HIGH_PASS,), states=(memory,))
        yield periodic(Stage.PREPARE, task, cut.into((memory, draws)), *noise)
        noise = []
    blow = bind(surroundings.step_gusts, gusts, settings.variables, draws, period_s).into(gusts)
    yield Part((settings,), states=(GUSTS,)) + periodic(Stage.PREPARE, task, blow, *noise)


def mass_matrix(settings: Settings) -> Array:
    """Return the true 6 x 6 mass matrix, or refuse mass properties that cannot be flown."""
    craft = body.Spacecraft(*(np.array(settings[each.name]) for each in SPACECRAFT))
    nominal = inertia_matrix(craft.inertia, craft.inertia_products).full()
    true, mass = body.true_inertia_matrix(craft).full(), float(body.true_mass(craft))
    erring = "inertia_products_error" if craft.inertia_products_error.any() else "inertia_error"
    for name, matrix in (("inertia_products", nominal), (erring, true)):
        least, _, most = np.linalg.eigvalsh(matrix)
        if least <= 1e-9 * most:
            raise settings.error(
                f"spacecraft.{name}",
                "makes spacecraft.inertia a matrix that is not positive definite: "
                f"its least principal moment is {least:.4g} kg m2",
                "check the entries xy, xz and yz; each is well below the two moments that it joins",
            )
    if craft.propellant >= mass:
        cause = f"is {craft.propellant:g} kg, but the whole satellite has {mass:g} kg"
        fix = "lower it, or include it in spacecraft.mass"
        raise settings.error("spacecraft.propellant", cause, fix)
    return np.block([[mass * np.eye(3), np.zeros((3, 3))], [np.zeros((3, 3)), true]])
