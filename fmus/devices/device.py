"""What a device is, and how the devices of a satellite become one FMU."""

import enum
import functools
import json
import operator
import pkgutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeAlias

from fmus.declaration import NOISE, Binding, Component, Group, Task, Variable, bind, flatten, zeros
from fmus.keys import Key, variable_keys
from fmus.ports import TICK_S, TICKS_PER_FIX
from gnc.signals import copy
from orbit.errors import InputError, warn
from orbit.maths.symbols import Expr

Values: TypeAlias = Mapping[str, float | Sequence[float]]
"""Values of an FMU's parameters, by name."""
Effect: TypeAlias = Literal["thrust", "stuck", "linear", "angular", "outage", "density", "wind"]
MOVE, ASSEMBLE = "move", "assemble"
"""The task of each tick in which the loads act, and the one that draws the build errors."""


class Stage(enum.IntEnum):
    """When in a tick a task runs. Within a stage the body goes first, and then each device."""

    PREPARE = enum.auto()
    EXPOSE = enum.auto()
    """The air, the light and the dipole that act on the body are found."""
    LOAD = enum.auto()
    ACCELERATE = enum.auto()
    MOVE = enum.auto()
    SENSE = enum.auto()
    """Sensors see the mean accelerations of the tick."""
    READ = enum.auto()
    """Sensors see the state at the end of the tick."""
    ADD_NOISE = enum.auto()
    SATURATE = enum.auto()


class FaultInput(NamedTuple):
    """An input through which a `[[fault]]` acts. Left unconnected, the device is healthy."""

    part: str
    """The fault's target, as in `sat1.gyro`. Each element of a thruster's input is a target."""
    effect: Effect
    port: Variable
    shortest_s: float = TICK_S
    """The device would miss a shorter fault."""


class NoiseCurve(NamedTuple):
    """A noise that a scenario can give as a curve, in place of the parameter `formula`."""

    formula: str
    description: str
    signal: Variable
    """The output that the noise is added to, or a state that holds it for the device's task."""
    valid: Expr = 1
    """The noise is added while this is 1."""
    each: str = "axis"
    """What an element of the signal is."""

    @property
    def key(self) -> Key:
        """The scenario key, which takes one curve for all elements or one for each."""
        axes = self.signal.size if self.each == "axis" else -1
        several = "" if axes == 1 else f"; or one for each {self.each}"
        text = f"{self.description}, in place of the formula{several}"
        unit = f"{self.signal.unit}/sqrt(Hz)"
        return Key(f"{self.formula}_curve", text, "curve", unit=unit, axes=axes)


@dataclass(frozen=True)
class Part:
    """What a device adds to the FMU. Parts add up.

    Tasks of one name, from any devices, are compiled as one function in the place of the last.
    They share its random stream, and take their draws in the order in which the devices are fitted.
    """

    parameters: tuple[Variable | Group, ...] = ()
    inputs: tuple[Variable, ...] = ()
    outputs: tuple[Variable, ...] = ()
    states: tuple[Variable | Group, ...] = ()
    start: tuple[Task, ...] = ()
    tasks: tuple[tuple[Stage, Task], ...] = ()
    faults: tuple[FaultInput, ...] = ()
    curves: tuple[NoiseCurve, ...] = ()
    keys: tuple[Key, ...] = ()
    """Its scenario keys beside those of its curves and of its groups of parameters."""
    modules: tuple[str, ...] = ()
    """Those that declare it."""

    def __add__(self, other: "Part") -> "Part":
        return Part(*map(operator.add, vars(self).values(), vars(other).values()))


class Settings(Protocol):
    """A scenario, as far as a device reads it."""

    def __getitem__(self, name: str, /) -> Any: ...

    def get(self, name: str, /) -> Any:
        """Return a key's value, or None if the mission has no such key."""

    def given(self, name: str) -> bool:
        """Tell whether a key has another value than its default."""

    def error(self, name: str, cause: str, fix: str = "") -> InputError:
        """Return the refusal of a key."""


@dataclass(frozen=True)
class Device:
    """One sensor, actuator or part of the structure. Its fields are its build options."""

    curves: str = field(default="", kw_only=True)
    """The formulas whose noise comes from a curve instead, with spaces between."""
    lines: int = field(default=0, kw_only=True)
    """How many sines each of those curves has beside its filter."""
    switches: tuple[Key, ...] = field(default=(), kw_only=True, compare=False)
    """The flags of which any one fits the device. With none it is always fitted."""
    is_structure: ClassVar[bool] = False
    """Whether it is a part of the body, which a host's simulator then has in its place."""

    def declare(self) -> Iterable[Part]:
        """Yield its variables and tasks."""
        raise NotImplementedError

    @functools.cached_property
    def part(self) -> Part:
        """All that it declares."""
        return sum(self.declare(), Part())

    def scenario_keys(self) -> Iterable[Key]:
        """Return all its keys."""
        part = self.part
        groups = flatten(entry for entry in part.parameters if isinstance(entry, Group))
        return *self.switches, *part.keys, *variable_keys(groups), *(c.key for c in part.curves)

    def configure(self, settings: Settings) -> "tuple[Device, Values] | None":
        """Check its keys, and return the device as they size it, or None if it is left out.

        The values are those of the parameters that no key of their name sets.
        """
        return self, {}


def at_start(name: str, step: Binding[Any], noise: int = 0) -> Part:
    """Declare a task that runs once, with so many normal draws."""
    return Part(start=(Task(name, step, noise=noise),))


def during(stage: Stage, *tasks: Task) -> Part:
    """Declare tasks that state themselves when they are due."""
    return Part(tasks=tuple((stage, task) for task in tasks))


def periodic(
    stage: Stage, name: str, step: Binding[Any], *noise: tuple[str, int], every: int = 1
) -> Part:
    """Declare a task that runs in the last of `every` ticks.

    `noise` gives, for each key that sets the size of a noise, its count of normal draws.
    """
    sources = tuple(key for key, count in noise for _ in range(count))
    return during(stage, Task(name, step, every, every - 1, noise=len(sources), sources=sources))


at_fix = functools.partial(periodic, Stage.READ, every=TICKS_PER_FIX)
"""A task that delivers once a second, at the same instant as the GNSS fix."""
fix_output = functools.partial(Variable, every=TICKS_PER_FIX)
"""An output of such a task."""


def drawn(task: str, name: str, count: int) -> tuple[Variable, Part]:
    """Return a state that holds normal draws, and the part whose start task makes them."""
    flaws = Variable(name, "1", "Errors as built, in standard deviations", zeros(count))
    return flaws, Part(states=(flaws,)) + at_start(task, bind(copy, NOISE).into(flaws), count)


def outage(sensor: str, shortest_s: float = TICKS_PER_FIX * TICK_S) -> FaultInput:
    """Return the input that silences a sensor."""
    port = Variable(f"fault_{sensor}_outage", "1", f"1 silences the {sensor.replace('_', ' ')}")
    return FaultInput(sensor, "outage", port, shortest_s)


def warn_if_idle(settings: Settings, reason: str, *names: str) -> None:
    """Warn of those keys that have been changed, though they have no effect."""
    if idle := [name for name in names if settings.get(name) is not None and settings.given(name)]:
        warn(f"no effect {reason}: {', '.join(idle)}")


def listed(devices: Iterable[Device]) -> str:
    """Return the devices as JSON, from which a Python FMU can declare them again in its host."""

    def entry(device: Device) -> tuple[str, dict[str, object]]:
        options = {f.name: getattr(device, f.name) for f in fields(device) if f.compare}
        return f"{type(device).__module__}:{type(device).__qualname__}", options

    return json.dumps([entry(device) for device in devices])


def unlisted(text: str) -> list[Device]:
    """Return the devices that `listed` wrote."""
    return [pkgutil.resolve_name(name)(**options) for name, options in json.loads(text)]


def assemble(name: str, description: str, period_s: float, parts: Iterable[Part]) -> Component:
    """Join the parts into one FMU. An input that several of them read is declared once."""
    whole = sum(parts, Part())
    return Component(
        name,
        description,
        period_s,
        parameters=whole.parameters,
        inputs=tuple(dict.fromkeys((*whole.inputs, *(fault.port for fault in whole.faults)))),
        outputs=whole.outputs,
        states=whole.states,
        start=tuple(_merged((0, task) for task in whole.start)),
        tasks=tuple(_merged(whole.tasks)),
        modules=whole.modules,
    )


def _merged(staged: Iterable[tuple[int, Task]]) -> Iterator[Task]:
    """Put the tasks in the order of their stages, and make one of those that share a name."""
    whole: dict[str, Task] = {}
    dealt = []
    for stage, task in staged:
        before = whole.get(task.name, replace(task, noise=0, sources=()))
        if (before.every, before.phase, before.when) != (task.every, task.phase, task.when):
            raise ValueError(f"the tasks named {task.name} are not due at the same times")
        noise, sources = before.noise + task.noise, before.sources + task.sources
        loops = before.loops or task.loops
        whole[task.name] = replace(before, noise=noise, sources=sources, loops=loops)
        step = replace(task.step, first_draw=before.noise, last_draw=noise)
        dealt.append((stage, task.name, step))
    steps: dict[str, tuple[Binding[Any], ...]] = {}
    for _, name, step in sorted(dealt, key=lambda entry: entry[0]):
        steps[name] = (*steps.pop(name, ()), step)
    for name, (*earlier, last) in steps.items():
        yield replace(whole[name], step=last, earlier=tuple(earlier))
