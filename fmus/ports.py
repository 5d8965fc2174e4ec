"""The ports that join one kind of FMU to another, but for those that a device declares.

An input has the name of the output that it reads.
A `*_polynomial` port holds a cubic for the period ahead, in the fraction of its `*_interval` that
has passed: the constant terms first, then the linear ones, and so on.
"""

from dataclasses import replace
from functools import partial

from fmus.declaration import Variable, zeros
from gnc.formation.triangle import Nominal
from orbit.maths.symbols import Kind
from orbit.spacecraft import body, settled

TICK_S, MISSION_PERIOD_S = body.TICK_S, settled.PERIOD_S
TICKS_PER_FIX = 10
"""The navigation sensors and the link deliver once a second."""

EPOCH = (
    Variable("epoch_day", "d", "UTC day of time zero, as a modified Julian date", 59842.0),
    Variable("epoch_second", "s", "UTC second of that day", 0.0, 0.0, 86401.0),
)

LEADER = Variable("leader", "1", "1 on satellite 1, which flies ahead; 0 on satellite 2", 1.0, 0, 1)

NOMINAL = Nominal(
    Variable("nominal_period", "s", "Nodal period of the formation", 5488.2, 1000),
    Variable("nominal_radius", "m", "Mean radius of its midpoint", 6722392.0, 1e6),
    Variable("nominal_rate", "rad/s", "Mean pitch rate of its frame", 1.14486e-3, 1e-6),
    Variable("nominal_distance", "m", "Mean distance, with a pendulum's swing undone", 2e5, 1),
    Variable("nominal_node_offset", "rad", "A pendulum's trailer is turned so far about the pole"),
    Variable("nominal_pole", "1", "The Earth's axis at time zero, GCRS", (0.0, 0.0, 1.0), -1, 1),
)
"""The formation to hold, by which the plant states the true error too."""

PATH = (
    Variable("path_interval", "s", "Start and length of the path's interval", (0.0, 1.0)),
    Variable(
        "path_polynomial",
        "m",
        "Centre of mass over the interval, GCRS",
        (6723137.0, 0.0, 0.0, 0.0, 134.4, 7698.7, *zeros(6)),
    ),
)
"""From `orbit`."""

SURROUNDINGS = (
    Variable("environment_interval", "s", "Start and length of the interval", (0.0, 10.0)),
    Variable("density_polynomial", "kg/m3", "Air density", zeros(4)),
    Variable("wind_polynomial", "m/s", "Velocity of the air with co-rotation, GCRS", zeros(12)),
    Variable("magnetic_field_polynomial", "T", "Geomagnetic field, GCRS", zeros(12)),
    Variable(
        "solar_pressure_polynomial",
        "Pa",
        "Radiation pressure, directed away from the Sun and zero in the umbra, GCRS",
        zeros(12),
    ),
)
"""From `environment`."""

DELTA_V = Variable(
    "delta_v", "m/s", "Non-gravitational velocity change since the start, GCRS", zeros(3)
)
EXCESS = Variable(
    "displacement_excess",
    "m",
    "Displacement since the start beyond that of each second's delta-v spread evenly, GCRS",
    zeros(3),
    every=TICKS_PER_FIX,
    optional=True,
)
"""From `sat` to `orbit`. The second is some nanometres, so only a satellite with a laser has it."""


ROLL_REFERENCE = Variable(
    "roll_reference", "rad", "The roll that the GNC unit aims for", every=TICKS_PER_FIX
)
"""From `gnc`, for information. `sat` judges roll by the true Sun."""

FORMATION_ACCELERATION = Variable(
    "formation_acceleration", "m/s2", "This satellite's share, GCRS", zeros(3)
)
"""From `gnc` to `sat` in mission mode."""


def labelled(name: str, kind: Kind, labels: tuple[tuple[int, str], ...]) -> Variable:
    """Return an output that takes these values, each with its name."""
    text = ", ".join(f"{value} {label}" for value, label in labels)
    return Variable(name, "1", text, record="sample", every=TICKS_PER_FIX, kind=kind, labels=labels)


MODE = labelled("mode", "mode", ((0, "pointing"), (1, "calibration"), (2, "science")))

_estimate = partial(Variable, start=zeros(3), record="sample", every=TICKS_PER_FIX)
ESTIMATES = (
    _estimate("linear_disturbance_estimate", "m/s2", "Drag, thrust errors and bias, body axes"),
    _estimate("angular_disturbance_estimate", "rad/s2", "Torques and uncalibrated bias"),
    _estimate("angular_bias_estimate", "rad/s2", "Calibrated bias of the angular accelerometer"),
    _estimate("attitude_estimate", "rad", "Roll, pitch and yaw from the intended attitude"),
)
"""What `gnc` believes, for the record; nothing reads it."""


def every_period(ports: tuple[Variable, ...]) -> tuple[Variable, ...]:
    """Return these ports for mission mode, whose period is longer than a fix."""
    return tuple(replace(port, every=1) for port in ports)


def of_partner(ports: tuple[Variable, ...]) -> tuple[Variable, ...]:
    """Return inputs, named `partner_*`, that read these outputs of the other satellite."""
    return tuple(
        replace(port, name=f"partner_{port.name}", description=f"Partner: {port.description}")
        for port in ports
    )
