"""`[[fault]]`: check each table against the fault inputs that the fitted devices declare."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cosim.scenario import Key, Scenario
from cosim.scenario.values import alternatives, fold, nearest, quoted
from fmus.declaration import zeros
from fmus.devices.device import Effect, FaultInput
from fmus.plant.faults import NEVER_S, Entry
from fmus.ports import TICK_S
from orbit.errors import InputError

STORM_DENSITY_FACTOR = 15.0
STORM_WIND_FACTOR = 3.0
STORM_RAMP_S = 120.0
MOST_FAULTS = 200

_KINDS: dict[str, tuple[Effect, tuple[str, ...]]] = {
    # kind: the effect that a part needs an input for, and the settings that the kind takes
    "off": ("thrust", ()),
    "stuck": ("stuck", ()),
    "degraded": ("thrust", ("factor",)),
    "bias_jump": ("linear", ("linear", "angular")),
    "spike": ("linear", ("linear", "angular")),
    "dropout": ("outage", ()),
    "outage": ("outage", ()),
    "storm": ("density", ("factor", "wind_factor", "ramp")),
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


def read_faults(
    scenario: Scenario, satellites: Sequence[int], inputs: Sequence[FaultInput]
) -> list["Fault"]:
    """Return the scenario's faults, for satellites that have these fault inputs."""
    if scenario["fault"] and not inputs:
        raise scenario.error(
            "fault.1",
            f"needs the 10 Hz plant, which fidelity {quoted(scenario['fidelity'])} does not have",
            'use fidelity = "full", or remove the faults',
        )
    if len(scenario["fault"]) > MOST_FAULTS:
        raise scenario.error("fault", f"has more than {MOST_FAULTS} entries", "split the scenario")
    faults, problems = [], []
    for number in range(1, len(scenario["fault"]) + 1):
        try:
            faults.append(Fault(scenario, number, satellites, inputs))
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    return faults


def can_strike(kind: str, target: str, inputs: Sequence[FaultInput]) -> bool:
    """Tell whether a target names the sort of part that a kind of fault acts on."""
    part = re.sub(r"^sat\d", "", _letters(target)) or "environment"
    return any(part.startswith(_letters(i.part)) for i in inputs if i.effect == _KINDS[kind][0])


def without_idle_settings(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `[[fault]]` with the defaults of those settings that its kind does not take."""
    taken = _KINDS[row["kind"]][1]
    return {**row, **{key.name: key.default for key in _SETTINGS if key.name not in taken}}


class Fault:
    """One checked `[[fault]]`."""

    def __init__(
        self,
        scenario: Scenario,
        number: int,
        satellites: Sequence[int],
        inputs: Sequence[FaultInput],
    ) -> None:
        self._scenario, self._number = scenario, number
        self._row = row = scenario["fault"][number - 1]
        self.kind, self.start = row["kind"], row["start"]
        self.satellites, self.part, (self._input, self._element) = self._target(satellites, inputs)
        self._ports = {i.effect: i.port for i in inputs if i.part == self._input.part}
        duration = row["duration"]
        if duration is None and self.kind == "spike":
            duration = TICK_S
        self.end = None if duration is None else round(self.start + duration, 6)
        if self.start >= scenario["duration"]:
            raise self._error(
                "start",
                f"is {self.start:.10g} s, but the run ends at {scenario['duration']:.10g} s",
                "start the fault earlier, or run for longer",
            )
        shortest = self._input.shortest_s
        if duration is not None and duration < shortest:
            raise self._error(
                "duration",
                f"is {duration:g} s, which is too short for the {self.part} to notice",
                f'give at least "{shortest:g} s", or leave it out for a fault that lasts',
            )
        self._check_settings(duration)

    def entries(self) -> Iterator[Entry]:
        """Yield the fault as rows of a timetable."""
        row, span = self._row, (self.start, NEVER_S if self.end is None else self.end)
        if self.kind == "storm":
            ramp = _given(row["ramp"], min(STORM_RAMP_S, (span[1] - span[0]) / 4))
            wind = _given(row["wind_factor"], STORM_WIND_FACTOR)
            yield Entry(self._ports["density"], 0, self._density_factor, *span, ramp)
            yield Entry(self._ports["wind"], 0, wind, *span, ramp)
        elif self._input.effect == "linear":
            for effect, port in self._ports.items():
                for axis, size in enumerate(row.get(effect, ())):
                    if size:
                        yield Entry(port, axis, size, *span)
        else:
            value = _given(row["factor"], 0.0) if self._input.effect == "thrust" else 1.0
            yield Entry(self._input.port, self._element, value, *span)

    def text(self) -> str:
        """Describe the fault for the log."""
        if self.kind == "storm":
            return f"storm, density times {self._density_factor:g}"
        share = f" to {self._row['factor']:.0%}" if self.kind == "degraded" else ""
        return f"{self.part} {self.kind}{share}".replace("_", " ")

    @property
    def _density_factor(self) -> float:
        return _given(self._row["factor"], STORM_DENSITY_FACTOR)

    def _target(
        self, satellites: Sequence[int], inputs: Sequence[FaultInput]
    ) -> tuple[Sequence[int], str, tuple[FaultInput, int]]:
        """Return the satellites that are struck, the part's name, and its input and element."""
        parts: dict[str, tuple[FaultInput, int]] = {}
        for each in (each for each in inputs if each.effect == _KINDS[self.kind][0]):
            numbered = {f"{each.part}{k + 1}": (each, k) for k in range(each.port.size)}
            parts |= numbered if each.effect in ("thrust", "stuck") else {each.part: (each, 0)}
        if not parts:
            cause = f"is {quoted(self.kind)}, which acts on a part that the host's simulator has"
            raise self._error("kind", cause, "remove it, and let the host's own models do that")
        names = {f"sat{number}": [number] for number in satellites}
        targets = {f"{name}.{part}": (one, part) for name, one in names.items() for part in parts}
        targets |= {part: ([*satellites], part) for part in parts}
        if self.kind == "storm":
            targets |= {name: (one, "environment") for name, one in names.items()}
        written = self._row["target"] or ("environment" if self.kind == "storm" else "")
        spellings = {_letters(target): found for target, found in targets.items()}
        if found := spellings.get(_letters(written)):
            return *found, parts[found[1]]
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


def _letters(target: str) -> str:
    """Let "sat1/Thruster[3]" read as "sat1.thruster3", and "tilt sensor" as "tilt"."""
    return re.sub(r"[._/\[\]]|sensor$", "", fold(target))


def _given(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value
