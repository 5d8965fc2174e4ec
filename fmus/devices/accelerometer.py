"""The linear and angular accelerometers, with their bias, drift, mounting and range."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from fmus.declaration import NOISE, TIME, Group, Intermediate, Task, Variable, bind, zeros
from fmus.devices import device, truth
from fmus.devices.device import MOVE, Device, FaultInput, NoiseCurve, Part, Stage, periodic
from fmus.devices.thrusters import LAG
from fmus.keys import variable_keys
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
_WHOLE = "All its error, once bias, scales, axes and delay are known exactly"
_RELATIVE = "The leader's error less the trailer's; x is along the line between them"
_ERROR = Variable("accelerometer_error", "m/s2", _WHOLE, zeros(3), optional=True)
ERRORS = (
    Variable("accelerometer_noise", "m/s2", "Noise, drift and faults in the reading", zeros(3)),
    _ERROR,
    Variable("relative_acceleration_error", "m/s2", _RELATIVE, zeros(3)),
)
_PARTS = (
    Variable("noiseless_reading", "m/s2", "The reading without bias, noise or faults", zeros(3)),
    Variable("accelerometer_quadratic", "m/s2", "The quadratic term in the reading", zeros(3)),
    Variable("coupled_reading", "m/s2", "From the offset, and from thrust's ripple", zeros(3)),
)
_LINEAR = Variable("fault_linear_offset", "m/s2", "Added to the linear accelerometer", zeros(3))
_TURN = Variable("fault_angular_offset", "rad/s2", "Added to the angular accelerometer", zeros(3))
_FAULTS = (
    FaultInput("accelerometer", "linear", _LINEAR),
    FaultInput("accelerometer", "angular", _TURN),
    device.outage("accelerometer", TICK_S),
)
SETTINGS, DRIFT = Group("accelerometer", model.Accelerometer()), Group("drift", model.Drift())
LINEAR_CURVE, _ = _CURVES = tuple(
    NoiseCurve(f"accelerometer.{kind}_noise", f"ASD of the {kind} noise", port, PORTS.valid)
    for kind, port in (("linear", PORTS.linear), ("angular", PORTS.angular))
)
_MOUNTING = Group("accelerometer", model.Mounting())
_KEYS = variable_keys(_MOUNTING)
SEAT_KEYS = _KEYS[:2]
_RANGE_KEYS = tuple(replace(key, default=None, optional=True) for key in _KEYS[2:])
_tilt, _tilted = device.drawn("mount_accelerometer", "accelerometer_mounting", 3)
SEAT = model.Seat(_MOUNTING.variables, truth.SPACECRAFT.variables, _tilt)
MOUNTED = _tilted + Part((_MOUNTING,))


def drifting(period_s: float) -> Part:
    """Declare the keys and the bias's drift, for an FMU whose period divides the draw interval."""
    step = bind(model.step_drift, DRIFT.variables, SETTINGS.variables, NOISE).into(DRIFT.variables)
    every, sources = round(model.DRIFT_DRAW_S / period_s), ("accelerometer.drift",) * 3
    task = Task("drift", step, every, noise=3, sources=sources)
    return Part((SETTINGS,), states=(DRIFT,)) + device.during(Stage.PREPARE, task)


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

    def configure(self, settings: device.Settings) -> tuple[Device, device.Values]:
        """Add the mounting model if a mounting error or an offset is set."""
        moving = *(key.name for key in SEAT_KEYS), "spacecraft.centre_of_mass_error"
        ranged = any(settings.get(key.name) for key in _RANGE_KEYS)
        return replace(self, mounted=any(map(settings.given, moving)), ranged=ranged), {}

    def declare(self) -> Iterator[Part]:
        """Measure in every tick, and renew the bias once a second."""
        instrument, sensed = Group("instrument", model.Instrument()), Intermediate.named("sensed")
        state, sensor = instrument.variables, SETTINGS.variables
        yield drifting(TICK_S) + Part(faults=_FAULTS, curves=_CURVES, keys=SEAT_KEYS + _RANGE_KEYS)
        yield Part(outputs=(*PORTS, *BIASES), states=(instrument,))
        build = bind(model.build, state, sensor, LAG, NOISE).into(state)
        bias = bind(model.bias, sensor, DRIFT.variables, LEADER, TIME).into(BIASES)
        yield device.at_start(device.ASSEMBLE, build, noise=6)
        yield device.at_start("first_bias", bias) + device.at_fix("renew_bias", bias)

        noiseless, quadratic, coupling = _PARTS if self.paired else (None, None, None)
        seat, faults = SEAT if self.mounted else None, (_LINEAR, _TURN, _FAULTS[2].port)
        respond = bind(model.respond, state, LAG, seat, truth.ACCELERATIONS, self.smooth)
        yield periodic(Stage.SENSE, MOVE, respond.into((state, sensed, coupling)))
        read = bind(model.read, state, sensor, sensed, BIASES, faults, NOISE)
        read = read.into((state, PORTS, (noiseless, quadratic)))
        yield periodic(Stage.SENSE, MOVE, read, *[(curve.formula, 3) for curve in _CURVES] * 2)
        if self.mounted or self.ranged:
            saturate = bind(model.saturate, PORTS, _MOUNTING.variables).into(PORTS)
            yield MOUNTED + periodic(Stage.SATURATE, "saturate", saturate)
        if self.paired:
            (partner,) = of_partner((_ERROR,))
            yield Part((), (partner,), outputs=(*ERRORS, _PARTS[1]), states=_PARTS[::2])
            compare = bind(model.compare, PORTS.linear, _PARTS, sensor, LEADER, (_ERROR, partner))
            yield periodic(Stage.SATURATE, "saturate", compare.into(ERRORS))
