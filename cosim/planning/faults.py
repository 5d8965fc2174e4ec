"""`[[fault]]`: check each table against the fault inputs that the fitted devices declare."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cosim.planning.rows import Row, read_each, rows
from cosim.scenario import Key, Scenario
from cosim.scenario.values import alternatives, fold, nearest, quoted
from fmus.declaration import zeros
from fmus.devices.device import Effect, FaultInput
from fmus.plant.faults import MOST_FAULTS, NEVER_S, Entry
from fmus.ports import TICK_S

STORM_DENSITY_FACTOR = 15.0
STORM_WIND_FACTOR = 3.0
STORM_RAMP_S = 120.0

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
_FIELDS = (
    Key("kind", "What happens", "choice", choices=tuple(_KINDS), required=True),
    Key("target", "Such as sat1.thruster1 or sat2.gnss; gnss strikes both", "text"),
    Key("start", "Time since the epoch", unit="s", minimum=0, required=True),
    Key("duration", "If not given: to the end, or one tick for a spike", unit="s"),
    *_SETTINGS,
)
KEY = Key(
    "fault", "A fault of the plant, which any flight software meets", "tables", (), fields=_FIELDS
)


class Fault(NamedTuple):
    """One checked `[[fault]]`, with its line for the log and its rows of a timetable."""

    satellites: Sequence[int]
    start: float
    end: float | None
    text: str
    entries: tuple[Entry, ...]


def read_faults(
    scenario: Scenario, satellites: Sequence[int], inputs: Sequence[FaultInput]
) -> list[Fault]:
    """Return the scenario's faults, for satellites that have these fault inputs."""
    if scenario["fault"] and not inputs:
        fidelity = quoted(scenario["fidelity"])
        cause = f"needs the 10 Hz plant, which fidelity {fidelity} does not have"
        raise scenario.error("fault.1", cause, 'use fidelity = "full", or remove the faults')
    if len(scenario["fault"]) > MOST_FAULTS:
        raise scenario.error("fault", f"has more than {MOST_FAULTS} entries", "split the scenario")
    return read_each(lambda row: _fault(row, satellites, inputs), rows(scenario, "fault"))


def can_strike(kind: str, target: str, inputs: Sequence[FaultInput]) -> bool:
    """Tell whether a target names the sort of part that a kind of fault acts on."""
    part = re.sub(r"^sat\d", "", _letters(target)) or "environment"
    return any(part.startswith(_letters(i.part)) for i in inputs if i.effect == _KINDS[kind][0])


def without_idle_settings(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `[[fault]]` with the defaults of those settings that its kind does not take."""
    taken = _KINDS[row["kind"]][1]
    return {**row, **{key.name: key.default for key in _SETTINGS if key.name not in taken}}


def _fault(row: Row, satellites: Sequence[int], inputs: Sequence[FaultInput]) -> Fault:
    struck, part, (own, element) = _target(row, satellites, inputs)
    kind, start, run_s = row["kind"], row["start"], row.scenario["duration"]
    duration = row.given("duration", TICK_S if kind == "spike" else NEVER_S)
    if start >= run_s:
        cause = f"is {start:.10g} s, but the run ends at {run_s:.10g} s"
        raise row.error("start", cause, "start the fault earlier, or run for longer")
    if duration < own.shortest_s:
        cause = f"is {duration:g} s, which is too short for the {part} to notice"
        fix = f'give at least "{own.shortest_s:g} s", or leave it out for a fault that lasts'
        raise row.error("duration", cause, fix)
    _check_settings(row, duration)
    end, text = round(start + duration, 6), f"{part} {kind}".replace("_", " ")
    if kind == "storm":
        text = f"storm, density times {row.given('factor', STORM_DENSITY_FACTOR):g}"
    elif kind == "degraded":
        text += f" to {row['factor']:.0%}"
    ramp = row.given("ramp", min(STORM_RAMP_S, (end - start) / 4)) if kind == "storm" else 0.0
    ports = {each.effect: each.port for each in inputs if each.part == own.part}
    entries = (
        Entry(ports[effect], k, value, start, end, ramp)
        for effect, k, value in _effects(row, element)
    )
    return Fault(struck, start, end if duration < NEVER_S else None, text, tuple(entries))


def _effects(row: Row, element: int) -> Iterator[tuple[Effect, int, float]]:
    """Yield each input that a fault drives, its element, and the value."""
    effect = _KINDS[row["kind"]][0]
    if effect == "density":
        yield effect, 0, row.given("factor", STORM_DENSITY_FACTOR)
        yield "wind", 0, row.given("wind_factor", STORM_WIND_FACTOR)
    elif effect == "linear":
        yield from (("linear", k, size) for k, size in enumerate(row["linear"]) if size)
        yield from (("angular", k, size) for k, size in enumerate(row["angular"]) if size)
    else:
        yield effect, element, row.given("factor", 0.0) if effect == "thrust" else 1.0


def _target(
    row: Row, satellites: Sequence[int], inputs: Sequence[FaultInput]
) -> tuple[Sequence[int], str, tuple[FaultInput, int]]:
    """Return the satellites that are struck, the part's name, and its input and element."""
    kind, parts = row["kind"], dict[str, tuple[FaultInput, int]]()
    for each in (each for each in inputs if each.effect == _KINDS[kind][0]):
        numbered = {f"{each.part}{k + 1}": (each, k) for k in range(each.port.size)}
        parts |= numbered if each.effect in ("thrust", "stuck") else {each.part: (each, 0)}
    if not parts:
        cause = f"is {quoted(kind)}, which acts on a part that the host's simulator has"
        raise row.error("kind", cause, "remove it, and let the host's own models do that")
    names, written = {f"sat{number}": [number] for number in satellites}, row["target"]
    targets = {f"{name}.{part}": (one, part) for name, one in names.items() for part in parts}
    targets |= {part: ([*satellites], part) for part in parts}
    if kind == "storm":
        targets |= {name: (one, "environment") for name, one in names.items()}
        written = written or "environment"
    spellings = {_letters(target): found for target, found in targets.items()}
    if found := spellings.get(_letters(written or "")):
        return *found, parts[found[1]]
    guess = nearest(written or "", targets) or next(iter(targets))
    cause = f"is {quoted(written)}, which no fault of kind {kind} can strike"
    fix = f'write it like "{guess}", with {alternatives(names)} and {alternatives(parts)}'
    raise row.error("target", cause if written else "is missing", fix)


def _check_settings(row: Row, duration: float) -> None:
    kind, taken = row["kind"], _KINDS[row["kind"]][1]
    for key in _SETTINGS:
        if key.name not in taken and row[key.name] != key.default:
            raise row.error(key.name, f"means nothing for kind {kind}", "remove it")
    if "linear" in taken and not any(row["linear"] + row["angular"]):
        fix = "give the size, such as linear = [1e-6, 0, 0]"
        raise row.error("linear", "and angular are both zero", fix)
    if kind == "degraded" and not row.given("factor", 1.0) < 1:
        cause = "must say what fraction of its thrust the thruster still delivers"
        raise row.error("factor", cause, "give a value from 0 to below 1, such as 0.7")
    if kind == "storm" and not 1 <= (factor := row.given("factor", STORM_DENSITY_FACTOR)) <= 1000:
        raise row.error("factor", f"is {factor:g}, which is no storm", "give one from 1 to 1000")
    if row.given("ramp", 0.0) > duration / 2:
        cause = f"is {row['ramp']:g} s, so the storm cannot rise and fall in {duration:g} s"
        raise row.error("ramp", cause, "give at most half the duration")


def _letters(target: str) -> str:
    """Let "sat1/Thruster[3]" read as "sat1.thruster3", and "tilt sensor" as "tilt"."""
    return re.sub(r"[._/\[\]]|sensor$", "", fold(target))
