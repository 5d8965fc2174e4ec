"""The variables and tasks with which a GNC unit collects its samples and checks its inputs."""

from dataclasses import replace
from pathlib import Path

from fmus import ports
from fmus.declaration import TIME, Binding, Group, Task, Variable, bind
from fmus.devices import accelerometer, coarse_sensors, gnss, laser, star_tracker
from fmus.onboard.slots import AT_FIX, BEFORE_FIX, UnitPart
from gnc import input_checks, sampling
from gnc.sampling import Channel, Reception, Sample
from gnc.signals import Accelerometer, Gnss, Gyro, StarTracker, SunSensor, Tilt
from orbit.maths.symbols import Expr

MANUAL = Path(__file__).with_name("interface.md")
"""It defines the interface. The FMU and docs/interface.md both take it from here."""


def _copy(stage: str, given: Sample) -> Sample:
    return type(given)._make(replace(port, name=f"{stage}.{port.name}") for port in given)


def _channel(name: str, given: Sample) -> Channel[Sample]:
    return Channel(given, _copy("sample", given), Group(f"{name}_reception", Reception()).variables)


_TRACKER = _channel("star_tracker", StarTracker(*star_tracker.PORTS))
GNSS, LINK = _channel("gnss", Gnss(*gnss.PORTS)), _channel("link", Gnss(*gnss.LINK_PORTS))
TILT = _channel("tilt", Tilt(*laser.TILT_PORTS))
GYRO = _channel("gyro", Gyro(*coarse_sensors.GYRO_PORTS))
SUN_SENSOR = _channel("sun_sensor", SunSensor(*coarse_sensors.SUN_PORTS))
TRACKER = _TRACKER._replace(sample=_copy("on_time", _TRACKER.given))
"""The star tracker's sample as of the whole second."""

ATTENTION = Group("attention", sampling.Attention()).variables
CHECKS = Group("checks", input_checks.Checks()).variables
COMMON = input_checks.Common(Accelerometer(*accelerometer.PORTS), TRACKER, GNSS)
_LABELS = (0, "no slip found"), *((slip.value, slip.text) for slip in input_checks.Status)
STATUS = replace(ports.labelled("input_status", "status", _LABELS), optional=True)


def collect(
    steady: tuple[Channel, ...], others: tuple[Channel, ...], mode: Expr, catch_up: Binding[Expr]
) -> UnitPart:
    """Return the tasks that fill `TRACKER` and these channels, before the 1 s tasks read them.

    Like the star tracker, the `steady` sensors deliver in each second of a healthy flight.
    `catch_up` gives the star tracker's attitude on the whole second, from an earlier sample.
    """
    channels, listening = (_TRACKER, *steady, *others), ATTENTION.listening
    # An input cannot be written.
    targets = tuple(channel._replace(given=None) for channel in channels)
    listen = bind(sampling.listen, channels, ports.TICK_S)
    take = bind(sampling.take, channels, 1 + len(steady), mode, CHECKS.unsettled)
    tasks = (
        Task("listen", listen.into(targets), when=listening.name),
        AT_FIX("take_samples", take.into((targets, TRACKER.sample, ATTENTION))),
        AT_FIX("catch_up", catch_up.into(TRACKER.sample.attitude), when=ATTENTION.lateness.name),
        BEFORE_FIX("wake", bind(sampling.wake).into(listening)),
    )
    return UnitPart(tasks)


def report(check: Binding) -> UnitPart:
    """Return the task that writes `STATUS`. It runs in a tick that has little else to do."""
    task = BEFORE_FIX("check_inputs", check, when=ATTENTION.checking.name)
    return UnitPart((task,), outputs=(STATUS,))


def of_one_satellite(mode: Expr) -> UnitPart:
    """Return all these tasks for a unit that has no partner."""
    fix, age = GNSS.sample, Variable("fix_age", "s", "Age of this second's fix", kind="clock")
    catch_up = bind(sampling.catch_up, TRACKER.sample, ATTENTION, fix)
    moving = (
        AT_FIX("date_fix", bind(sampling.age_of, fix, TIME).into(age)),
        AT_FIX("move_fix", bind(sampling.move_fix, fix, age).into(fix), when=age.name),
    )
    check = bind(input_checks.check_one_satellite, CHECKS, COMMON, TIME).into((CHECKS, STATUS))
    return collect((GNSS,), (), mode, catch_up) + UnitPart(moving) + report(check)
