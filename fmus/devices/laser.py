"""The laser that measures the distance of a pair, and the tilt sensor that sees its beam."""

from dataclasses import replace

from fmus import ports
from fmus.declaration import NOISE, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import (
    Device,
    NoiseCurve,
    Part,
    Stage,
    at_fix,
    fix_output,
    outage,
    periodic,
)
from orbit.spacecraft import navigation

TILT_PORTS = navigation.Sample(
    fix_output(
        "tilt", "rad", "Measured pitch and yaw from the satellite-to-satellite line", zeros(2)
    ),
    fix_output("tilt_valid", "1", "1 while the partner's beam is seen", kind="flag"),
)
RANGE = fix_output("laser_range", "m", "Measured distance", record="sample")
RANGE_ERROR = fix_output("range_error", "m", "Measured less true distance")
_POINTING_ERROR = fix_output("range_pointing_error", "m", "The part of it from tilt-to-length")
_CORRECTION = fix_output(
    "path_correction",
    "m",
    "Add it to the path at the next whole second, GCRS",
    zeros(3),
    optional=True,
)
_ATTITUDE = fix_output(
    "attitude",
    "1",
    "True GCRS-from-body quaternion, scalar first",
    (1.0, *zeros(3)),
    kind="quaternion",
)
_LASER = Group("laser", navigation.LaserRanging())
(_PARTNER_ERROR,) = ports.of_partner((replace(truth.TRUTH.attitude_error, record="no"),))


class TiltSensor(Device):
    """It needs a `Laser` on the partner, and that one to point well."""

    def declare(self) -> Part:
        """Read pitch and yaw once a second."""
        sensor, silent = Group("tilt_sensor", navigation.TiltSensor()), outage("tilt")
        seen = _LASER.variables.beam_half_angle, truth.MOTION.variables, _PARTNER_ERROR, silent.port
        read = bind(navigation.read_tilt, TILT_PORTS, sensor.variables, *seen, NOISE)
        curve = NoiseCurve("tilt_sensor.noise", "ASD of the noise in pitch and yaw", *TILT_PORTS)
        task = at_fix("sense_partner", read.into(TILT_PORTS), (curve.formula, 2))
        return Part(
            parameters=(sensor,),
            inputs=(_PARTNER_ERROR,),
            outputs=TILT_PORTS,
            tasks={Stage.READ: (task,)},
            faults=(silent,),
            curves=(curve,),
        )


class Laser(Device):
    """The science instrument. The flight software does not use it."""

    def declare(self) -> Part:
        """Read the range once a second, and state its true error."""
        motion, state = truth.MOTION.variables, Group("pushes", navigation.Pushes())
        pushes, distance = state.variables, Variable("true_distance", "m", "At the last reading")
        corrections = _CORRECTION, *ports.of_partner((_CORRECTION,))
        seen = _LASER.variables, motion.forward, ports.LEADER, (corrections[0], corrections[1])
        errors = truth.TRUTH.attitude_error, _PARTNER_ERROR
        read = bind(navigation.read_range, *seen, errors, NOISE)
        read = read.into(navigation.Ranged(RANGE, distance, _POINTING_ERROR))
        first = bind(navigation.at_start, motion).into((RANGE, _ATTITUDE))
        correct = bind(navigation.correct_path, pushes, ports.DELTA_V, ports.EXCESS, ports.TICK_S)
        add = bind(navigation.sum_delta_v, pushes, ports.DELTA_V).into(pushes.summed)
        compare = bind(navigation.compare_range, RANGE, distance, motion)
        curve = NoiseCurve("laser.noise", "ASD of the noise in the range", RANGE)
        return Part(
            parameters=(_LASER,),
            inputs=(corrections[1], _PARTNER_ERROR),
            outputs=(RANGE, RANGE_ERROR, _POINTING_ERROR, _CORRECTION, ports.EXCESS, _ATTITUDE),
            states=(state, distance),
            start=(Task("first_range", first),),
            tasks={
                Stage.SENSE: (periodic(truth.MOVE, add),),
                Stage.READ: (
                    at_fix("sense_partner", read, (curve.formula, 1)),
                    at_fix("correct_path", correct.into((pushes, _CORRECTION, ports.EXCESS))),
                ),
                Stage.SATURATE: (at_fix("compare_range", compare.into((RANGE_ERROR, _ATTITUDE))),),
            },
            curves=(curve,),
        )
