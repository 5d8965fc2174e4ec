"""`[[fault]]`: check the entries, and add a `faults` FMU to each satellite that they strike."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cosim.planning.plan import Plan
from cosim.planning.system import Member, System, Wire
from cosim.scenario import Key, Scenario
from cosim.scenario.values import alternatives, fold, nearest, quoted
from cosim.verdicts.observations import Event
from fmus.declaration import zeros
from fmus.plant.faults import NEVER_S, channels, faults_component
from fmus.ports import COARSE_OUTAGES, GYRO
from fmus.toolchain.blueprint import declare_again
from orbit.errors import InputError

STORM_DENSITY_FACTOR = 15.0
STORM_WIND_FACTOR = 3.0
STORM_RAMP_S = 120.0
MOST_FAULTS = 200

_SENSORS = ("accelerometer", "star_tracker", "gnss", "tilt", "link", "gyro", "sun_sensor")
_KINDS = {
    # kind: the parts that it can strike, and the settings that it takes
    "off": (("thruster",), ()),
    "stuck": (("thruster",), ()),
    "degraded": (("thruster",), ("factor",)),
    "bias_jump": (("accelerometer",), ("linear", "angular")),
    "spike": (("accelerometer",), ("linear", "angular")),
    "dropout": (_SENSORS, ()),
    "outage": (_SENSORS, ()),
    "storm": (("environment",), ("factor", "wind_factor", "ramp")),
}
_SETTINGS = (
    Key("factor", "degraded: delivered over healthy thrust. storm: density factor (15)", minimum=0),
    Key("wind_factor", "storm: factor on the short-term wind (3)", minimum=0, maximum=100),
    Key("ramp", "storm: rise and fall within the duration (120 s at most)", unit="s", minimum=0),
    Key("linear", "bias_jump, spike: x, y, z", "quantity", zeros(3), "m/s2", -1, 1),
    Key("angular", "bias_jump, spike: roll, pitch, yaw", "quantity", zeros(3), "rad/s2", -1, 1),
)
KEYS = (
    Key(
        "fault",
        "A fault of the plant, which any flight software meets",
        "tables",
        (),
        fields=(
            Key("kind", "What happens", "choice", choices=tuple(_KINDS), required=True),
            Key("target", "Such as sat1.thruster1 or sat2.gnss; gnss strikes both", "text"),
            Key("start", "Time since the epoch", unit="s", minimum=0, required=True),
            Key("duration", "If not given: to the end, or one tick for a spike", unit="s"),
            *_SETTINGS,
        ),
    ),
)


@dataclass(frozen=True)
class _Entry:
    """A row of a `faults` FMU's timetable."""

    port: str
    element: int
    value: float
    start: float
    end: float
    ramp: float = 0.0


def amend(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with the scenario's faults, as FMUs and as events."""
    if not scenario["fault"]:
        return plan
    plants = [member for member in plan.system.members if _thrusters(member)]
    if not plants:
        raise scenario.error(
            "fault.1",
            f"needs the 10 Hz plant, which fidelity {quoted(scenario['fidelity'])} does not have",
            'use fidelity = "full", or remove the faults',
        )
    if len(scenario["fault"]) > MOST_FAULTS:
        raise scenario.error("fault", f"has more than {MOST_FAULTS} entries", "split the scenario")
    timetables: dict[str, list[_Entry]] = {plant.name: [] for plant in plants}
    events, problems = list(plan.events), []
    for number, row in enumerate(scenario["fault"], 1):
        try:
            fault = _Fault(scenario, number, row, plants, plan.system.tick_s)
        except InputError as error:
            problems.append(str(error))
            continue
        for name in fault.satellites:
            timetables[name] += fault.entries()
            events.append(Event(fault.start, fault.end, "fault", name, fault.text()))
    if problems:
        raise InputError("\n".join(problems))
    system = plan.system
    for plant in plants:
        if timetables[plant.name]:
            system = _with_player(system, plant, timetables[plant.name])
    return dataclasses.replace(plan, system=system, events=tuple(events))


def can_strike(kind: str, target: str) -> bool:
    """Tell whether a target names the sort of part that a kind of fault acts on."""
    part = re.sub(r"^sat\d", "", _letters(target)) or "environment"
    return part.startswith(tuple(map(_letters, _KINDS[kind][0])))


def without_idle_settings(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `[[fault]]` with the defaults of those settings that its kind does not take."""
    taken = _KINDS[row["kind"]][1]
    return {**row, **{key.name: key.default for key in _SETTINGS if key.name not in taken}}


class _Fault:
    """One checked `[[fault]]`."""

    def __init__(
        self,
        scenario: Scenario,
        number: int,
        row: Mapping[str, Any],
        plants: list[Member],
        tick_s: float,
    ) -> None:
        self._scenario, self._number, self._row = scenario, number, row
        self.kind, self.start = row["kind"], row["start"]
        self.satellites, self.part = self._target(plants)
        duration = row["duration"]
        if duration is None and self.kind == "spike":
            duration = tick_s
        self.end = None if duration is None else round(self.start + duration, 6)
        if self.start >= scenario["duration"]:
            raise self._error(
                "start",
                f"is {self.start:.10g} s, but the run ends at {scenario['duration']:.10g} s",
                "start the fault earlier, or run for longer",
            )
        # A sensor that delivers once a second would miss a shorter outage.
        shortest = 1.0 if self.part in _SENSORS[1:] else tick_s
        if duration is not None and duration < shortest:
            raise self._error(
                "duration",
                f"is {duration:g} s, which is too short for the {self.part} to notice",
                f'give at least "{shortest:g} s", or leave it out for a fault that lasts',
            )
        self._check_settings(duration)

    def entries(self) -> Iterator[_Entry]:
        """Yield the fault as rows of a timetable."""
        row, span = self._row, (self.start, NEVER_S if self.end is None else self.end)
        if self.kind == "storm":
            ramp = _given(row["ramp"], min(STORM_RAMP_S, (span[1] - span[0]) / 4))
            wind = _given(row["wind_factor"], STORM_WIND_FACTOR)
            yield _Entry("fault_density_factor", 0, self._density_factor, *span, ramp)
            yield _Entry("fault_wind_factor", 0, wind, *span, ramp)
        elif self.kind in ("bias_jump", "spike"):
            for motion in ("linear", "angular"):
                for axis, size in enumerate(row[motion]):
                    if size:
                        yield _Entry(f"fault_{motion}_offset", axis, size, *span)
        elif self.part in _SENSORS:
            yield _Entry(f"fault_{self.part}_outage", 0, 1.0, *span)
        else:
            thruster = int(self.part.removeprefix("thruster")) - 1
            if self.kind == "stuck":
                yield _Entry("fault_thrust_stuck", thruster, 1.0, *span)
            else:
                yield _Entry("fault_thrust_factor", thruster, _given(row["factor"], 0.0), *span)

    def text(self) -> str:
        """Describe the fault for the log."""
        if self.kind == "storm":
            return f"storm, density times {self._density_factor:g}"
        share = f" to {self._row['factor']:.0%}" if self.kind == "degraded" else ""
        return f"{self.part} {self.kind}{share}".replace("_", " ")

    @property
    def _density_factor(self) -> float:
        return _given(self._row["factor"], STORM_DENSITY_FACTOR)

    def _target(self, plants: list[Member]) -> tuple[list[str], str]:
        inputs = {port.name for port in plants[0].model.inputs}
        parts = [f"thruster{k + 1}" for k in range(_thrusters(plants[0]))]
        if any(port.name == GYRO[0].name for port in plants[0].model.outputs):
            inputs |= {port.name for port in COARSE_OUTAGES}
        parts += [sensor for sensor in _SENSORS if f"fault_{sensor}_outage" in inputs]
        parts = [p for p in (*parts, "environment") if p.startswith(_KINDS[self.kind][0])]
        names = [plant.name for plant in plants]
        targets = {f"{name}.{part}": ([name], part) for name in names for part in parts}
        targets |= {part: (names, part) for part in parts}
        if self.kind == "storm":
            targets |= {name: ([name], "environment") for name in names}
        written = self._row["target"] or ("environment" if self.kind == "storm" else "")
        spellings = {_letters(target): found for target, found in targets.items()}
        if found := spellings.get(_letters(written)):
            return found
        guess = nearest(written, targets) or next(iter(targets))
        raise self._error(
            "target",
            f"is {quoted(written)}, which no fault of kind {self.kind} can strike"
            if written
            else "is missing",
            f'write it like "{guess}", with {alternatives(names)} and {alternatives(parts)}',
        )

    def _check_settings(self, duration: float | None) -> None:
        row, taken = self._row, _KINDS[self.kind][1]
        for key in _SETTINGS:
            if key.name not in taken and row[key.name] != key.default:
                raise self._error(key.name, f"means nothing for kind {self.kind}", "remove it")
        if "linear" in taken and not any(row["linear"] + row["angular"]):
            raise self._error(
                "linear",
                "and angular are both zero",
                "give the size, such as linear = [1e-6, 0, 0]",
            )
        if self.kind == "degraded" and not _given(row["factor"], 1.0) < 1:
            raise self._error(
                "factor",
                "must say what fraction of its thrust the thruster still delivers",
                "give a value from 0 to below 1, such as 0.7",
            )
        if self.kind == "storm" and not 1 <= self._density_factor <= 1000:
            raise self._error(
                "factor", f"is {row['factor']:g}, which is no storm", "give one from 1 to 1000"
            )
        if duration is not None and _given(row["ramp"], 0.0) > duration / 2:
            raise self._error(
                "ramp",
                f"is {row['ramp']:g} s, so the storm cannot rise and fall in {duration:g} s",
                "give at most half the duration",
            )

    def _error(self, field: str, cause: str, fix: str) -> InputError:
        return self._scenario.error(f"fault.{self._number}.{field}", cause, fix)


def _with_player(system: System, plant: Member, timetable: list[_Entry]) -> System:
    options = {}
    if {entry.port for entry in timetable} & {port.name for port in COARSE_OUTAGES}:
        options["coarse"] = True
        plant = dataclasses.replace(plant, model=declare_again(plant.model, coarse_outages=True))
    inputs = {port.name for port in plant.model.inputs}
    thrusters, paired = _thrusters(plant), "fault_link_outage" in inputs
    # Few sizes, so that most changes of the faults compile nothing.
    room = max(4, 1 << (len(timetable) - 1).bit_length())
    model = faults_component(thrusters=thrusters, paired=paired, entries=room, **options)
    numbered = channels(thrusters, paired, **options)
    rows = [
        (numbered.index((entry.port, entry.element)) + 1, *dataclasses.astuple(entry)[2:])
        for entry in timetable
    ]
    columns = zip(*rows, *[zeros(5)] * (room - len(rows)), strict=True)
    parameters = dict(zip(("channel", "value", "start", "end", "ramp"), columns, strict=True))
    name = "faults" + re.sub(r"^\D*", "", plant.name)
    wires = [Wire(name, p.name, plant.name, p.name) for p in model.outputs if p.name in inputs]
    player = Member(name, model, model.period_s, parameters, None, "faults", plant.satellite)
    members = (plant if member.name == plant.name else member for member in system.members)
    return System((*members, player), (*system.wires, *wires))


def _thrusters(member: Member) -> int:
    """Return how many thrusters of a member can fail; none unless it is a plant."""
    return sum(port.size for port in member.model.inputs if port.name == "fault_thrust_factor")


def _letters(target: str) -> str:
    """Let "sat1/Thruster[3]" read as "sat1.thruster3", and "tilt sensor" as "tilt"."""
    return re.sub(r"[._/\[\]]|sensor$", "", fold(target))


def _given(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value
