"""The variables and tasks with which a 10 Hz unit collects its samples and checks its inputs."""

from dataclasses import replace
from pathlib import Path

from fmus import ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, zeros
from fmus.devices import accelerometer, coarse_sensors, gnss, laser, star_tracker
from fmus.onboard.slots import AT_FIX, BEFORE_FIX, Entry, UnitPart, gnc_unit, joined, update
from gnc import input_checks, sampling
from gnc.sampling import Reception, Sensors
from gnc.signals import Accelerometer, Gnss, Sample, copy
from orbit.maths.symbols import Expr

MANUAL = Path(__file__).with_name("interface.md")
"""It defines the interface. The FMU and docs/interface.md both take it from here."""
PORTS = *accelerometer.PORTS, *star_tracker.PORTS, *gnss.PORTS
"""The inputs that every unit has."""
_LABELS = (0, "no slip found"), *((slip.value, slip.text) for slip in input_checks.Status)
STATUS = replace(ports.labelled("input_status", "status", _LABELS), optional=True)
_GIVEN: sampling.Samples = (
    Sample(*star_tracker.PORTS),
    Gnss(*gnss.PORTS),
    Gnss(*gnss.LINK_PORTS),
    *map(Sample._make, (laser.TILT_PORTS, coarse_sensors.GYRO_PORTS, coarse_sensors.SUN_PORTS)),
)


def _copy(stage: str, given: Expr) -> Expr:
    return given._make(replace(port, name=f"{stage}.{port.name}") for port in given)


def sensors(count: int) -> Sensors:
    """Return what the tasks read in a unit that has the first so many of the slow sensors."""
    reception = Group("reception", Reception(zeros(count), (1.0,) * count, zeros(count))).variables
    samples = _copy("on_time", _GIVEN[0]), *(_copy("sample", each) for each in _GIVEN[1:count])
    return Sensors(TIME, Accelerometer(*accelerometer.PORTS), reception, *samples)


def collect(read: Sensors, mode: Expr, checks: input_checks.Checks, rate: Expr | None) -> UnitPart:
    """Return the tasks that fill the sensors' samples, for a body that turns at this rate."""
    state, given = read.reception, _GIVEN[: read.reception.raised.size]
    kept = tuple(_copy("sample", each) for each in given)
    listen = update(sampling.listen, (state, kept), given, ports.TICK_S)
    take = bind(sampling.take, state, kept, mode, checks.unsettled)
    catch_up = bind(sampling.catch_up, read, rate).into(read.tracker.value)
    return joined(
        Task("listen", listen, when=state.listening.name),
        AT_FIX("take_samples", take.into((state, kept, read.tracker))),
        AT_FIX("catch_up", catch_up, when=state.lateness.name),
        BEFORE_FIX("wake", bind(copy, 1).into(state.listening)),
    )


def of_one_satellite(read: Sensors, mode: Expr) -> UnitPart:
    """Return all these tasks for a unit that has no partner."""
    age = Variable("fix_age", "s", "Age of this second's fix", kind="clock")
    checks = replace(Group("checks", input_checks.Checks()).variables, status=STATUS)
    check = update(input_checks.check_one_satellite, checks, read)
    return joined(
        collect(read, mode, checks, None),
        AT_FIX("date_fix", bind(sampling.age_of, read.gnss, TIME).into(age)),
        AT_FIX("move_fix", update(sampling.move_fix, read.gnss, age), when=age.name),
        BEFORE_FIX("check_inputs", check, when=read.reception.checking.name),
        UnitPart(outputs=(STATUS,)),
    )


def sensing_unit(description: str, *entries: Entry) -> Component:
    """Declare a unit that has the interface of `MANUAL`, with these tasks and parts in order."""
    return replace(gnc_unit("gnc", description, ports.TICK_S, joined(*entries)), manual=MANUAL)
