"""The sensors that work at any attitude and rate: a gyro and Sun sensors.

Their ports are optional: a user's FMU at either end of the wire may lack them.
"""

from collections.abc import Iterator
from functools import partial

from fmus.declaration import Group, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, Part, at_fix, drawn, fix_output, outage
from orbit.spacecraft import navigation

_output = partial(fix_output, optional=True)
GYRO_PORTS = navigation.Sample(
    _output("gyro_rate", "rad/s", "Measured inertial rate, body axes", zeros(3)),
    _output("gyro_valid", "1", "1 while the gyro delivers", kind="flag"),
)
SUN_PORTS = navigation.Sample(
    _output("sun_sensor_direction", "1", "Measured unit vector to the Sun, body axes", zeros(3)),
    _output("sun_sensor_valid", "1", "1 in sunlight", kind="flag"),
)
GYRO = Group("gyro", navigation.Gyro())
SUN_SENSOR = Group("sun_sensor", navigation.SunSensor())
_BUILD = "build_coarse_sensors"


class Gyro(Device):
    """Three rate gyros along the body axes."""

    def declare(self) -> Iterator[Part]:
        """Draw the errors at the start, and read the rate once a second."""
        (flaws, built), silent = drawn(_BUILD, "gyro_flaws", 9), outage("gyro")
        walk = Variable("gyro_walk", "rad/s", "Random walk of the bias", zeros(3))
        yield built + Part((GYRO,), outputs=GYRO_PORTS, states=(walk,), faults=(silent,))
        read = bind(navigation.read_gyro, GYRO.variables, flaws, walk, truth.seen(silent))
        noise = ("gyro.noise", 3), ("gyro.drift", 3)
        yield at_fix("read_gyro", read.into((walk, GYRO_PORTS)), *noise)


class SunSensor(Device):
    """Cells on all faces."""

    def declare(self) -> Iterator[Part]:
        """Draw the misalignment at the start, and read the Sun's direction once a second."""
        (mounting, mounted), silent = drawn(_BUILD, "sun_sensor_mounting", 3), outage("sun_sensor")
        yield mounted + Part((SUN_SENSOR,), outputs=SUN_PORTS, faults=(silent,))
        sensor = SUN_SENSOR.variables
        read = bind(navigation.read_sun, sensor, mounting, truth.AROUND, truth.seen(silent))
        yield at_fix("read_sun", read.into(SUN_PORTS), ("sun_sensor.noise", 3))
