"""The laser that measures the distance of a pair, and the tilt sensor that sees its beam."""

from dataclasses import replace

from fmus import ports
from fmus.declaration import NOISE, Group, Task, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, NoiseCurve, Part, Stage, at_fix, fix_output, outage
from orbit.spacecraft import navigation

TILT_PORTS = navigation.Sample(
    fix_output(
        "tilt", "rad", "Measured pitch and yaw from the satellite-to-satellite line", zeros(2)
    ),
    fix_output("tilt_valid", "1", "1 while the partner's beam is seen", kind="flag"),
)
RANGE = fix_output("laser_range", "m", "Measured distance", record="sample")
_LASER = Group("laser", navigation.LaserRanging())


class TiltSensor(Device):
    """It needs a `Laser` on the partner, and that one to point well."""

    def declare(self) -> Part:
        """Read pitch and yaw once a second."""
        sensor, silent = Group("tilt_sensor", navigation.TiltSensor()), outage("tilt")
        (error,) = ports.of_partner((replace(truth.TRUTH.attitude_error, record="no"),))
        seen = _LASER.variables.beam_half_angle, truth.MOTION.variables, error, silent.port
        read = bind(navigation.read_tilt, TILT_PORTS, sensor.variables, *seen, NOISE)
        curve = NoiseCurve("tilt_sensor.noise", "ASD of the noise in pitch and yaw", *TILT_PORTS)
        task = at_fix("sense_partner", read.into(TILT_PORTS), (curve.formula, 2))
        return Part(
            parameters=(sensor,),
            inputs=(error,),
            outputs=TILT_PORTS,
            tasks={Stage.READ: (task,)},
            faults=(silent,),
            curves=(curve,),
        )


class Laser(Device):
    """The science instrument. The flight software does not use it."""

    def declare(self) -> Part:
        """Read the range once a second."""
        seen = _LASER.variables, truth.MOTION.variables.forward
        read = bind(navigation.read_range, *seen, NOISE).into(RANGE)
        curve = NoiseCurve("laser.noise", "ASD of the noise in the range", RANGE)
        return Part(
            parameters=(_LASER,),
            outputs=(RANGE,),
            start=(Task("first_range", bind(navigation.read_range, *seen).into(RANGE)),),
            tasks={Stage.READ: (at_fix("sense_partner", read, (curve.formula, 1)),)},
            curves=(curve,),
        )
