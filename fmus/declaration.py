"""How an FMU is declared: its variables, its period, and what it computes in each period.

Every variable is a vector of reals; a flag is 0 or 1. At the start of each period an FMU samples
its inputs and runs its tasks in order. What they write to outputs shows at the end of the period.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, ParamSpec, Protocol, TypeAlias, TypeVar

if TYPE_CHECKING:  # Listing the scenarios must not import CasADi.
    from orbit.maths.symbols import Kind

Option: TypeAlias = str | int | float | bool | bytes | None
Options = ParamSpec("Options")
Record = TypeVar("Record")


@dataclass(frozen=True)
class Variable:
    """A port, parameter or state. `start` gives its size: a float is a scalar."""

    name: str
    unit: str
    description: str
    start: float | tuple[float, ...] = 0.0
    minimum: float = -math.inf
    maximum: float = math.inf
    record: Literal["mean", "sample", "no"] = "no"
    """How an output is stored when the record step is longer than its own."""
    every: int = 1
    """An output changes only at times that are multiples of this many periods."""
    kind: "Kind" = "number"
    labels: tuple[tuple[int, str], ...] = ()
    """The values of a mode or a reason, each with its name."""
    optional: bool = False
    """Whether a user's FMU may lack this port. The other end of its wire keeps its start value."""
    relative: bool = False
    """Whether it is a difference, to which the offset of a unit such as degC does not apply."""

    @property
    def starts(self) -> tuple[float, ...]:
        """The start value of each element."""
        return self.start if isinstance(self.start, tuple) else (self.start,)

    @property
    def size(self) -> int:
        """The number of elements."""
        return len(self.start) if isinstance(self.start, tuple) else 1


TIME = Variable("time", "s", "The start of the period, since the epoch")
NOISE = Variable("noise", "1", "Fresh standard normal draws, as many as the task's `noise`")
PERIOD = Variable("period", "s", "Time between updates", minimum=1e-6)
"""A task may read these three beside the variables that its FMU declares."""
WAKE = Variable("wake", "1", "Not 0 where the native build must call Python before its rows end")


class Intermediate(Variable):
    """A value that one step of a task hands to a later one. The FMU does not store it."""

    @classmethod
    def named(cls, name: str) -> "Intermediate":
        """Return one. Its size and unit are those of whatever the earlier step returns."""
        return cls(name, "1", "")


@dataclass(frozen=True)
class Group(Generic[Record]):
    """The fields of a record of `quantity` declarations, as variables named `name.field`.

    The record's values are the start values. With an empty name, they are named `field`.
    """

    name: str
    record: Record

    def __iter__(self) -> Iterator[Variable]:
        return iter(vars(self.variables).values())

    @functools.cached_property
    def variables(self) -> Record:
        """The record with each field's variable in its place, to be bound to a task."""
        record: Any = self.record
        members = {
            member.name: Variable(
                f"{self.name}.{member.name}".removeprefix("."),
                start=getattr(record, member.name),
                **member.metadata,
            )
            for member in dataclasses.fields(record)
        }
        return dataclasses.replace(record, **members)


def flatten(entries: Iterable[Variable | Group]) -> list[Variable]:
    """Expand groups into their variables."""
    return [v for entry in entries for v in (entry if isinstance(entry, Group) else [entry])]


@dataclass(frozen=True, eq=False)
class Binding(Generic[Record]):
    """A pure function, the variables that it reads, and those that its result is written to."""

    function: Callable[..., Record]
    positional: tuple[object, ...]
    keywords: Mapping[str, object]
    targets: Record | None = None
    first_draw: int = 0
    last_draw: int | None = None
    """`NOISE` stands for this part of the task's draws."""

    def into(self, targets: Record) -> "Binding[Record]":
        """Name the states and outputs that take the result, in a value of the result's type."""
        return dataclasses.replace(self, targets=targets)


def bind(
    function: Callable[Options, Record], /, *positional: Options.args, **keywords: Options.kwargs
) -> Binding[Record]:
    """Write a task's call with variables in place of values, so that mypy checks it.

    An argument is a variable, a dataclass or tuple that holds variables, or a constant.
    """
    return Binding(function, positional, keywords)


@dataclass(frozen=True)
class LoopBreak:
    """Where a linear model opens the loops of a slot, to find their margins.

    The slot's commands are the last elements of `command`, one for each of `axes`.
    """

    slot: str
    axes: tuple[str, ...]
    command: Variable
    origin: Variable | None = None
    """Given if `command` is the step in each period of a ramp that starts from this variable.
    The loop is then opened at the value which the ramp reaches when the task is next due."""
    error: Variable | None = None
    """What a law in the slot reads. It is given if the break lies right at that law's output."""


@dataclass(frozen=True)
class Task:
    """When a bound function runs. A task sees what the tasks before it wrote."""

    name: str
    step: Binding[Any]
    every: int = 1
    phase: int = 0
    """The task is due when the count of periods since time zero, modulo `every`, equals this."""
    when: str | None = None
    """A scalar variable; a due task is skipped, and draws nothing, while it is zero."""
    noise: int = 0
    seed: str = "seed"
    """The parameter that, with the task's name, seeds the task's own random stream."""
    loops: bool = False
    """Trace on MX symbols, which keep loops and solver calls, instead of unrolling on SX."""
    repeats: int = 1
    """A due task runs again while `when` stays set, at most so many times in a period."""
    sources: tuple[str, ...] = ()
    """For each draw of a periodic task, the scenario key that sets the size of that noise."""
    loop_break: LoopBreak | None = None
    """The loops that are opened right after this task."""
    earlier: tuple[Binding[Any], ...] = ()
    """Steps that run before `step`. All are compiled as one function, and share the draws."""


class Behaviour(Protocol):
    """What an FMU does when it calls Python libraries and so cannot be made of tasks.

    `values` has a NumPy view of each variable, of shape (size,), under its name; write in place.
    All that the future depends on must be in declared variables, so that a saved state is whole,
    unless the behaviour has `save() -> bytes` and `restore(bytes)`, which then join that state.
    """

    def start(self, time: float, values: Mapping[str, Any]) -> None:
        """Set states and outputs for the start time, from parameters alone."""

    def step(self, time: float, values: Mapping[str, Any]) -> None:
        """Advance over the period that starts at `time`."""


class Foreseeing(Behaviour, Protocol):
    """A behaviour that knows its outputs some periods ahead, so that native code can play them.

    If it has the attribute `looping`, the native build puts its own `Looping` there.
    """

    def ahead(self) -> Any:
        """Return a (rows, width) array of the values now, and after each coming period.

        Its columns are the outputs and then the states, as declared. The rest keep their values.
        """


@dataclass(frozen=True)
class Recipe:
    """The call that declares a component, so that a Python FMU can repeat it in its host."""

    factory: str
    """As `module:function`."""
    options: Mapping[str, Option]


@dataclass(frozen=True, eq=False)
class Component:
    """All that the builders need to know about one FMU.

    Each FMU also has the parameters `period`, which starts at `period_s`, and `seed`.
    """

    name: str
    description: str
    period_s: float
    parameters: tuple[Variable | Group, ...] = ()
    inputs: tuple[Variable, ...] = ()
    outputs: tuple[Variable, ...] = ()
    states: tuple[Variable | Group, ...] = ()
    start: tuple[Task, ...] = ()
    """Tasks that run once at initialisation. They read parameters, never inputs."""
    tasks: tuple[Task, ...] = ()
    behaviour: Callable[[], Behaviour] | None = None
    """Stands in for `start` and `tasks`; such a component needs Python in every build."""
    watch: tuple[Task, ...] | None = None
    """Given, even empty, for a `Foreseeing` behaviour. The native build then plays its rows, and
    calls it only when they end, or when these tasks set the state `WAKE`."""
    fixed_period: bool = True
    """Whether the equations hold for `period_s` only, so that `period` must not change."""
    recipe: Recipe | None = field(default=None, repr=False)
    modules: tuple[str, ...] = ()
    """The modules beside the factory's that declare parts of it, such as a user's device."""
    manual: Path | None = None
    """A page of Markdown for the FMU's documentation."""
    flies: bool = False
    """Whether it is flight software. Every build then uses `fmus.toolchain.maths` for it."""


def component_factory(declare: Callable[Options, Component]) -> Callable[Options, Component]:
    """Mark a module-level function that declares a component from keyword options.

    Options change the equations or the tables in them, and so the build. Whatever can be a
    parameter should be one. Equal options return the same object.
    """

    @functools.lru_cache(maxsize=16)
    def cached(options: tuple[tuple[str, Any], ...]) -> Component:
        recipe = Recipe(f"{declare.__module__}:{declare.__name__}", dict(options))
        call: Callable[..., Component] = declare
        return dataclasses.replace(call(**recipe.options), recipe=recipe)

    @functools.wraps(declare)
    def factory(*positional: Options.args, **options: Options.kwargs) -> Component:
        if positional:
            raise TypeError(f"{declare.__name__} takes keyword options only")
        return cached(tuple(sorted(options.items())))

    return factory


def zeros(size: int) -> tuple[float, ...]:
    """Return the start value of a vector at rest."""
    return (0.0,) * size
