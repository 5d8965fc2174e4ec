"""The sensors that work at any attitude and rate: a gyro and Sun sensors.

Their ports are optional: a user's FMU at either end of the wire may lack them.
"""

from functools import partial

from fmus.declaration import NOISE, TIME, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, Part, Stage, at_fix, fix_output, outage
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

    def declare(self) -> Part:
        """Draw the errors at the start, and read the rate once a second."""
        errors, silent = Group("gyro_errors", navigation.GyroErrors()), outage("gyro")
        gyro, built, rate = GYRO.variables, errors.variables, truth.TRUTH.angular_rate
        read = bind(navigation.read_gyro, gyro, built, rate, NOISE, silent.port)
        noise = ("gyro.noise", 3), ("gyro.drift", 3)
        return Part(
            parameters=(GYRO,),
            outputs=GYRO_PORTS,
            states=(errors,),
            start=(Task(_BUILD, bind(navigation.build_gyro, gyro, NOISE).into(built), noise=9),),
            tasks={Stage.READ: (at_fix("read_gyro", read.into((built.bias, GYRO_PORTS)), *noise),)},
            faults=(silent,),
        )


class SunSensor(Device):
    """Cells on all faces."""

    def declare(self) -> Part:
        """Draw the misalignment at the start, and read the Sun's direction once a second."""
        silent = outage("sun_sensor")
        mounting = Variable("sun_sensor_mounting", "1", "Misalignment, in deviations", zeros(3))
        seen = truth.MOTION.variables, truth.AROUND, TIME, NOISE, silent.port
        read = bind(navigation.read_sun, SUN_SENSOR.variables, mounting, *seen).into(SUN_PORTS)
        return Part(
            parameters=(SUN_SENSOR,),
            outputs=SUN_PORTS,
            states=(mounting,),
            start=(Task(_BUILD, bind(navigation.copy, NOISE).into(mounting), noise=3),),
            tasks={Stage.READ: (at_fix("read_sun", read, ("sun_sensor.noise", 3)),)},
            faults=(silent,),
        )
