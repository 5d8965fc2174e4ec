"""The ports that join one kind of FMU to another. An input has the name of the output it reads.

A `*_polynomial` port holds a cubic for the period ahead, in the fraction of its `*_interval` that
has passed: the constant terms first, then the linear ones, and so on.
"""

import dataclasses

from fmus.declaration import Variable, zeros
from gnc.formation.triangle import Nominal
from orbit.maths.symbols import Kind

TICK_S = 0.1
"""The period of the plant and of the drag-free loops."""
TICKS_PER_FIX = 10
"""The navigation sensors and the link deliver once a second."""
MISSION_PERIOD_S = 20.0
"""It divides the interval of the drift's draws, so that a seed gives the full plant's drift."""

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
"""From `sat` to `orbit`."""


def _fix(
    name: str, unit: str, description: str, start: float | tuple[float, ...], kind: Kind = "number"
) -> Variable:
    return Variable(name, unit, description, start, every=TICKS_PER_FIX, kind=kind)


def _valid(name: str, description: str) -> Variable:
    return _fix(name, "1", description, 0.0, "flag")


ACCELEROMETER = (
    Variable("accelerometer_linear", "m/s2", "Measured acceleration, body axes", zeros(3)),
    Variable("accelerometer_angular", "rad/s2", "Measured angular acceleration", zeros(3)),
    Variable("accelerometer_valid", "1", "1 while the accelerometers deliver", kind="flag"),
)
STAR_TRACKER = (
    _fix(
        "star_tracker_attitude",
        "1",
        "Measured GCRS-from-body quaternion, scalar first",
        (1.0, *zeros(3)),
        "quaternion",
    ),
    _valid("star_tracker_valid", "1 while the star tracker delivers"),
)
GNSS = (
    _fix("gnss_time", "s", "Time of the fix, since the epoch", 0.0, "clock"),
    _fix("gnss_position", "m", "Measured position, GCRS", zeros(3)),
    _fix("gnss_velocity", "m/s", "Measured velocity, GCRS", zeros(3)),
    _valid("gnss_valid", "1 while the receiver delivers"),
)
TILT = (
    _fix("tilt", "rad", "Measured pitch and yaw from the satellite-to-satellite line", zeros(2)),
    _valid("tilt_valid", "1 while the partner's beam is seen"),
)
LINK = (
    _fix("link_time", "s", "Time of the partner's fix, since the epoch", 0.0, "clock"),
    _fix("link_position", "m", "The partner's measured position, GCRS", zeros(3)),
    _fix("link_velocity", "m/s", "The partner's measured velocity, GCRS", zeros(3)),
    _valid("link_valid", "1 while the link delivers a valid fix"),
)
"""The sensors go from `sat` to `gnc`; `TILT` and `LINK` exist in a pair only."""

GYRO = (
    _fix("gyro_rate", "rad/s", "Measured inertial rate, body axes", zeros(3)),
    _valid("gyro_valid", "1 while the gyro delivers"),
)
SUN_SENSOR = (
    _fix("sun_sensor_direction", "1", "Measured unit vector to the Sun, body axes", zeros(3)),
    _valid("sun_sensor_valid", "1 in sunlight"),
)
COARSE_SENSORS = tuple(dataclasses.replace(port, optional=True) for port in (*GYRO, *SUN_SENSOR))
"""From `sat` to `gnc`, with `gnc.survival`. Either does without them if the other lacks them."""

MAGNETOMETER = Variable(
    "magnetometer_field", "T", "Measured, body axes", zeros(3), record="sample", every=TICKS_PER_FIX
)
DIPOLE_COMMAND = Variable(
    "dipole_command", "A.m2", "Asked of the torquers, body axes", zeros(3), record="sample"
)
"""The first goes from `sat` and the second to it, where it has that hardware."""

ROLL_REFERENCE = _fix("roll_reference", "rad", "The roll that the GNC unit aims for", 0.0)
"""From `gnc`. `sat` keeps the input for hosts that connect it, but judges roll by the true Sun."""

FORMATION_ACCELERATION = Variable(
    "formation_acceleration", "m/s2", "This satellite's share, GCRS", zeros(3)
)
"""From `gnc` to `sat` in mission mode."""


def labelled(name: str, kind: Kind, labels: tuple[tuple[int, str], ...]) -> Variable:
    """Return an output that takes these values, each with its name."""
    text = ", ".join(f"{value} {label}" for value, label in labels)
    return Variable(name, "1", text, record="sample", every=TICKS_PER_FIX, kind=kind, labels=labels)


MODE = labelled("mode", "mode", ((0, "pointing"), (1, "calibration"), (2, "science")))


def _estimate(name: str, unit: str, description: str) -> Variable:
    return Variable(name, unit, description, zeros(3), record="sample", every=TICKS_PER_FIX)


ESTIMATES = (
    _estimate("linear_disturbance_estimate", "m/s2", "Drag, thrust errors and bias, body axes"),
    _estimate("angular_disturbance_estimate", "rad/s2", "Torques and uncalibrated bias"),
    _estimate("angular_bias_estimate", "rad/s2", "Calibrated bias of the angular accelerometer"),
    _estimate("attitude_estimate", "rad", "Roll, pitch and yaw from the intended attitude"),
)
"""What `gnc` believes, for the record; nothing reads it."""


def every_period(ports: tuple[Variable, ...]) -> tuple[Variable, ...]:
    """Return these ports for mission mode, whose period is longer than a fix."""
    return tuple(dataclasses.replace(port, every=1) for port in ports)


def thrust_command(thrusters: int) -> Variable:
    """Return the port from `gnc` to `sat`."""
    return Variable("thrust_command", "N", "Commanded thrust of each thruster", zeros(thrusters))


def of_partner(ports: tuple[Variable, ...]) -> tuple[Variable, ...]:
    """Return inputs, named `partner_*`, that read these outputs of the other satellite."""
    return tuple(
        dataclasses.replace(
            port, name=f"partner_{port.name}", description=f"Partner: {port.description}"
        )
        for port in ports
    )


def faults(thrusters: int, paired: bool) -> tuple[Variable, ...]:
    """Return the inputs through which faults act on `sat`. Left unconnected, all is healthy."""
    sensors = ("accelerometer", "star_tracker", "gnss", *(("tilt", "link") if paired else ()))
    return (
        Variable("fault_thrust_factor", "1", "Delivered over healthy thrust", (1.0,) * thrusters),
        Variable("fault_thrust_stuck", "1", "1 holds a thruster's last command", zeros(thrusters)),
        Variable("fault_linear_offset", "m/s2", "Added to the linear accelerometer", zeros(3)),
        Variable("fault_angular_offset", "rad/s2", "Added to the angular accelerometer", zeros(3)),
        Variable("fault_density_factor", "1", "Multiplies the air density", 1.0),
        Variable("fault_wind_factor", "1", "Multiplies the short-term wind", 1.0),
        *map(outage, sensors),
    )


def outage(sensor: str) -> Variable:
    """Return the input that silences a sensor."""
    return Variable(f"fault_{sensor}_outage", "1", f"1 silences the {sensor.replace('_', ' ')}")


COARSE_OUTAGES = outage("gyro"), outage("sun_sensor")
"""`sat` has these only where a fault strikes one, as a Modelica model must set every input."""
