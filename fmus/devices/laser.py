"""The laser that measures the distance of a pair, and the tilt sensor that sees its beam."""

from collections.abc import Iterator
from dataclasses import replace

from fmus.declaration import Group, Variable, bind, zeros
from fmus.devices import device, truth
from fmus.devices.device import Device, NoiseCurve, Part, Stage, at_fix, fix_output, periodic
from fmus.ports import DELTA_V, EXCESS, LEADER, TICKS_PER_FIX, of_partner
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
_ADDED = "Add it to the path at the next whole second, GCRS"
_CORRECTION = fix_output("path_correction", "m", _ADDED, zeros(3), optional=True)
_TRUE = "True GCRS-from-body quaternion, scalar first"
_ATTITUDE = fix_output("attitude", "1", _TRUE, (1.0, *zeros(3)), kind="quaternion")
_LASER = Group("laser", navigation.LaserRanging())
_OWN = _CORRECTION, replace(truth.TRUTH.attitude_error, record="no")
_PARTNER = of_partner(_OWN)


class TiltSensor(Device):
    """It needs a `Laser` on the partner, and that one to point well."""

    def declare(self) -> Iterator[Part]:
        """Read pitch and yaw once a second."""
        sensor, silent = Group("tilt_sensor", navigation.TiltSensor()), device.outage("tilt")
        curve = NoiseCurve("tilt_sensor.noise", "ASD of the noise in pitch and yaw", *TILT_PORTS)
        yield Part((sensor,), _PARTNER[1:], TILT_PORTS, faults=(silent,), curves=(curve,))
        seen = _LASER.variables, _PARTNER[1], truth.seen(silent)
        read = bind(navigation.read_tilt, TILT_PORTS, sensor.variables, *seen)
        yield at_fix("sense_partner", read.into(TILT_PORTS), (curve.formula, 2))


class Laser(Device):
    """The science instrument. The flight software does not use it."""

    def declare(self) -> Iterator[Part]:
        """Read the range once a second, and state its true error."""
        motion, state = truth.MOTION.variables, Group("pushes", navigation.Pushes())
        pushes, distance = state.variables, Variable("true_distance", "m", "At the last reading")
        curve = NoiseCurve("laser.noise", "ASD of the noise in the range", RANGE)
        outputs = RANGE, RANGE_ERROR, _POINTING_ERROR, _CORRECTION, EXCESS, _ATTITUDE
        yield Part((_LASER,), _PARTNER, outputs, states=(state, distance), curves=(curve,))
        first = bind(navigation.at_start, motion).into((RANGE, _ATTITUDE))
        yield device.at_start("first_range", first)
        add = bind(navigation.add_tick, pushes.summed, DELTA_V).into(pushes.summed)
        yield periodic(Stage.SENSE, device.MOVE, add)
        read = bind(navigation.read_range, _LASER.variables, LEADER, _OWN, _PARTNER, truth.seen())
        read = read.into((RANGE, distance, _POINTING_ERROR))
        yield at_fix("sense_partner", read, (curve.formula, 1))
        correct = bind(navigation.correct_path, pushes, DELTA_V, EXCESS)
        yield at_fix("correct_path", correct.into((pushes, _CORRECTION, EXCESS)))
        compare = bind(navigation.compare_range, RANGE, distance, motion)
        compare = compare.into((RANGE_ERROR, _ATTITUDE))
        yield periodic(Stage.SATURATE, "compare_range", compare, every=TICKS_PER_FIX)
