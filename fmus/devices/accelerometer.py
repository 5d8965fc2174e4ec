"""The linear and angular accelerometers, with their bias, drift, mounting and range."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from fmus.declaration import NOISE, TIME, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import (
    Device,
    FaultInput,
    NoiseCurve,
    Part,
    Settings,
    Stage,
    Values,
    at_fix,
    outage,
    periodic,
)
from fmus.devices.thrusters import LAG
from fmus.keys import Key, variable_keys
from fmus.ports import LEADER, TICK_S, TICKS_PER_FIX, of_partner
from orbit.spacecraft import accelerometer as model

PORTS = model.Reading(
    Variable("accelerometer_linear", "m/s2", "Measured acceleration, body axes", zeros(3)),
    Variable("accelerometer_angular", "rad/s2", "Measured angular acceleration", zeros(3)),
    Variable("accelerometer_valid", "1", "1 while the accelerometers deliver", kind="flag"),
)
BIASES = (
    truth.sampled("linear_bias", "m/s2", "True accelerometer bias", TICKS_PER_FIX),
    truth.sampled("angular_bias", "rad/s2", "True accelerometer bias", TICKS_PER_FIX),
)
ERRORS = model.Errors(
    Variable("accelerometer_noise", "m/s2", "Noise, drift and faults in the reading", zeros(3)),
    Variable(
        "accelerometer_error",
        "m/s2",
        "All its error, once bias, scales, axes and delay are known exactly",
        zeros(3),
        optional=True,
    ),
    Variable(
        "relative_acceleration_error",
        "m/s2",
        "The leader's error less the trailer's; x is along the line between them",
        zeros(3),
    ),
)
_RESPONSE = model.Response(
    Variable("noiseless_reading", "m/s2", "The reading without bias, noise or faults", zeros(3)),
    Variable("accelerometer_quadratic", "m/s2", "The quadratic term in the reading", zeros(3)),
    Variable("coupled_reading", "m/s2", "From the offset, and from thrust's ripple", zeros(3)),
)
SETTINGS = Group("accelerometer", model.Accelerometer())
MOUNTING = Group("accelerometer", model.Mounting())
DRIFT, SEAT = Group("drift", model.Drift()), Group("seat", model.Seat())
LINEAR_CURVE = NoiseCurve(
    "accelerometer.linear_noise", "ASD of the linear noise", PORTS.linear, PORTS.valid
)
_ANGULAR_CURVE = NoiseCurve(
    "accelerometer.angular_noise", "ASD of the angular noise", PORTS.angular, PORTS.valid
)
_FAULTS = (
    FaultInput(
        "accelerometer",
        "linear",
        Variable("fault_linear_offset", "m/s2", "Added to the linear accelerometer", zeros(3)),
    ),
    FaultInput(
        "accelerometer",
        "angular",
        Variable("fault_angular_offset", "rad/s2", "Added to the angular accelerometer", zeros(3)),
    ),
    outage("accelerometer", TICK_S),
)

_mounting = MOUNTING.variables
SEAT_KEYS = variable_keys((_mounting.misalignment, _mounting.offset))
_RANGE_KEYS = tuple(
    replace(key, default=None, optional=True)
    for key in variable_keys((_mounting.linear_range, _mounting.angular_range))
)
MOUNT = Task(
    "mount_accelerometer",
    bind(model.mount, _mounting, truth.SPACECRAFT.variables, NOISE).into(SEAT.variables),
    noise=3,
)


def drift_task(period_s: float) -> Task:
    """Return the task that drifts the bias, for an FMU whose period divides the draw interval."""
    step = bind(model.step_drift, DRIFT.variables, SETTINGS.variables, NOISE).into(DRIFT.variables)
    every = round(model.DRIFT_DRAW_S / period_s)
    return replace(periodic("drift", step, ("accelerometer.drift", 3), every=every), phase=0)


@dataclass(frozen=True)
class Accelerometer(Device):
    """It is `mounted` if tilted or away from the centre of mass, and `ranged` if it saturates.

    One that is `paired` also states its true error, and that of the pair's difference.
    """

    mounted: bool = False
    ranged: bool = False
    paired: bool = False
    smooth: bool = True
    """If not, it senses the loads of each tick as a step, whose edges alias into the band."""

    def scenario_keys(self) -> Iterable[Key]:
        """Return its keys, with those of the mounting that it has only if they are given."""
        return *SEAT_KEYS, *_RANGE_KEYS, *super().scenario_keys()

    def configure(self, settings: Settings) -> tuple[Device, Values]:
        """Add the mounting model if a mounting error or an offset is set."""
        moving = *(key.name for key in SEAT_KEYS), "spacecraft.centre_of_mass_error"
        ranged = any(settings.get(key.name) for key in _RANGE_KEYS)
        return replace(self, mounted=any(map(settings.given, moving)), ranged=ranged), {}

    def declare(self) -> Part:
        """Measure in every tick, and renew the bias once a second."""
        instrument = Group("instrument", model.Instrument())
        state, sensor = instrument.variables, SETTINGS.variables
        build = bind(model.build_instrument, state, sensor, LAG, NOISE, TICK_S).into(state)
        bias = bind(model.gliding_bias, sensor, DRIFT.variables, LEADER, TIME).into(BIASES)
        read = bind(
            model.read,
            state,
            sensor,
            SEAT.variables if self.mounted else None,
            truth.ACCELERATIONS,
            truth.EXPOSURE.spin,
            BIASES,
            model.Faults(*(fault.port for fault in _FAULTS)),
            NOISE,
            TICK_S,
            self.smooth,
        )
        noise = ((LINEAR_CURVE.formula, 3), (_ANGULAR_CURVE.formula, 3)) * 2
        saturate = Task("saturate", bind(model.saturate, PORTS, _mounting).into(PORTS))
        limited = self.mounted or self.ranged
        (partner,) = of_partner((ERRORS.whole,))
        compare = bind(
            model.compare, PORTS.linear, _RESPONSE, sensor, LEADER, (ERRORS.whole, partner)
        )
        last = [saturate] * limited + [Task("saturate", compare.into(ERRORS))] * self.paired
        response = _RESPONSE if self.paired else model.Response(None, None, None)
        part = Part(
            parameters=(SETTINGS, MOUNTING) if limited else (SETTINGS,),
            outputs=(*PORTS, *BIASES),
            states=(instrument, DRIFT, SEAT) if self.mounted else (instrument, DRIFT),
            start=(
                Task(truth.ASSEMBLE, build, noise=6),
                Task("first_bias", bias),
                *([MOUNT] if self.mounted else []),
            ),
            tasks={
                Stage.PREPARE: (drift_task(TICK_S),),
                Stage.SENSE: (periodic(truth.MOVE, read.into((state, PORTS, response)), *noise),),
                Stage.READ: (at_fix("renew_bias", bias),),
                Stage.SATURATE: tuple(last),
            },
            faults=_FAULTS,
            curves=(LINEAR_CURVE, _ANGULAR_CURVE),
        )
        if not self.paired:
            return part
        return replace(
            part,
            inputs=(partner,),
            outputs=(*part.outputs, *ERRORS, _RESPONSE.quadratic),
            states=(*part.states, _RESPONSE.noiseless, _RESPONSE.coupling),
        )
