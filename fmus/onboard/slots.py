"""How a GNC unit is put together from parts, and the slots in which its own or a user's laws run.

The build option `laws` describes the user's, as JSON by slot:

    {"form": "matrices", "order": 2, "inputs": 1, "outputs": 1}
    {"form": "traced", "function": "...", "reads": ["tilt"], "parameters": {"gain": 1}}
    {"form": "wired"}

It holds structure alone. Gains are parameters, named `SLOT_law.NAME`.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Concatenate, Literal, NamedTuple, ParamSpec, TypeVar, get_type_hints

import casadi as ca

from fmus import ports
from fmus.declaration import Binding, Component, Group, LoopBreak, Task, Variable, bind, zeros
from fmus.toolchain.tracing import by_target
from gnc.allocation.authority import AXES
from gnc.laws import user
from gnc.laws.user import SlotSignals

State = TypeVar("State")
More = ParamSpec("More")
AT_FIX = partial(Task, every=ports.TICKS_PER_FIX)
"""Makes a task that runs once a second, when the navigation sensors deliver."""
BEFORE_FIX = partial(AT_FIX, phase=ports.TICKS_PER_FIX - 1)
"""Makes a task that runs in a second's last tick, so that its outputs show on the whole second."""
_MOST_UNROLLED = 400
"""A law whose state takes more products than this runs as loops over its matrices."""


def update(
    step: Callable[Concatenate[State, More], State],
    state: State,
    *args: More.args,
    **kwargs: More.kwargs,
) -> Binding[State]:
    """Bind a function that returns its first argument's next value."""
    return bind(step, state, *args, **kwargs).into(state)


def state_records(kind: type[State], **given: object) -> State:
    """Declare a named tuple of `quantity` records, each as a group with the name of its field."""
    types = get_type_hints(kind)
    groups = {name: Group(name, types[name]()).variables for name in types.keys() - given.keys()}
    return kind(**groups, **given)


@dataclass(frozen=True)
class UnitPart:
    """The tasks, parameters, ports and slots that a function adds to a unit."""

    tasks: tuple[Task, ...] = ()
    start: tuple[Task, ...] = ()
    parameters: tuple[Variable | Group, ...] = ()
    inputs: tuple[Variable, ...] = ()
    outputs: tuple[Variable, ...] = ()
    slots: tuple["SlotSpec", ...] = ()


Entry = Task | UnitPart | Literal[False]
"""False stands for a task or a part that a build option leaves out."""


def joined(*entries: Entry) -> UnitPart:
    """Join tasks and parts in this order."""
    parts = (UnitPart((each,)) if isinstance(each, Task) else each for each in entries if each)
    sections = zip(*(vars(part).values() for part in parts), strict=True)
    return UnitPart(*(sum(section, ()) for section in sections))


@dataclass(frozen=True, eq=False)
class GncUnit(Component):
    """A component that states its slots by name, whichever laws are in them."""

    slots: Mapping[str, "SlotSpec"] = field(default_factory=dict)
    opened: tuple[Task, ...] = ()
    """The tasks, with those that open the slots' loops and never fly."""

    def with_openings(self) -> "GncUnit":
        """Return the unit in which a linear model finds the plant that each law sees."""
        return _with_tasks(replace(self, recipe=None), self.opened)


def gnc_unit(name: str, description: str, period_s: float, whole: UnitPart) -> GncUnit:
    """Declare a unit. Every variable that a task writes becomes a state, unless it is an output."""
    declared = whole.parameters, whole.inputs, whole.outputs
    slots = {spec.name: spec for spec in whole.slots}
    unit = GncUnit(name, description, period_s, *declared, start=whole.start, flies=True)
    flown = (task for task in whole.tasks if not (task.loop_break and task.loop_break.error))
    return _with_tasks(replace(unit, slots=slots, opened=whole.tasks), tuple(flown))


def slots_of(component: Component) -> Mapping[str, "SlotSpec"]:
    """Return a component's slots by name. Only a GNC unit has any."""
    return component.slots if isinstance(component, GncUnit) else {}


def _with_tasks(unit: GncUnit, tasks: tuple[Task, ...]) -> GncUnit:
    targets = tuple(task.step.targets for task in unit.start + tasks)
    written = {variable.name: variable for variable, _ in by_target(targets, targets)}
    outputs = {port.name for port in unit.outputs}
    states = tuple(variable for name, variable in written.items() if name not in outputs)
    return replace(unit, tasks=tasks, states=states)


class SlotSpec(NamedTuple):
    """A place for a law, with the ports that take a user's law its error and its command."""

    name: str
    reads: Variable
    answer: Variable
    period_s: float
    """The period at which the unit exchanges these with a law that is an FMU."""
    every: int = 1
    when: str | None = None
    """These two say when the slot's tasks are due."""
    by_axis: bool = False
    """Whether a law with one input and one output can serve each axis."""
    step_parameter: str | None = None
    """The unit's parameter that holds the time between the law's steps, if not `period_s`."""

    @property
    def signals(self) -> SlotSignals:
        """The unit's outputs that a user's law reads."""
        unit, start = self.answer.unit, self.answer.start
        flown = "1 for each command that is flown"
        lacking = "Flown less asked in the last period, while limited"
        active = Variable(f"{self.name}_active", "1", flown, start, kind="flag")
        shortfall = Variable(f"{self.name}_shortfall", unit, lacking, start, kind="shortfall")
        return SlotSignals(replace(self.reads, kind="error"), active, shortfall)

    def task(self, name: str, step: Binding[Any]) -> Task:
        """Return a task that runs when the slot is due."""
        return Task(name, step, self.every, when=self.when)

    def filled(self, laws: str, own: Entry, before: Entry, after: Task) -> UnitPart:
        """Return the unit's `own` law, or else the user's between `before` and `after`."""
        if not (law := json.loads(laws or "{}").get(self.name)):
            return joined(own, UnitPart(slots=(self,)))
        part = UnitPart(inputs=(replace(self.answer, record="no"),))
        if law["form"] != "wired":
            part = self._traced(law) if law["form"] == "traced" else self._matrices(law)
        return joined(before, UnitPart(outputs=self.signals, slots=(self,)), part, after)

    def shared(self, laws: str, own: Entry, sense: Binding, command: Variable) -> UnitPart:
        """Return the slot in which the unit's own law flies until a user's is active."""
        name, signals, starts = self.name, self.signals, command.starts
        handover = Group(f"{name}_handover", user.Handover((1.0,) * len(starts), starts, starts))
        state, sensing = handover.variables, self.task(f"sense_{name}", sense.into(signals))
        admit = bind(user.admit, signals, state, self.period_s).into((signals, state.error))
        take = bind(user.take_over, self.answer, command, signals.active, state, self.period_s)
        before = joined(sensing, self.task(f"admit_{name}", admit), own)
        after = self.task(f"take_over_{name}", take.into((command, state)))
        opened = LoopBreak(name, AXES[-command.size :], command, error=signals.error)
        opening = replace(sensing, name=f"open_{name}", loop_break=opened)
        return joined(self.filled(laws, own, before, after), opening)

    def _matrices(self, law: Mapping[str, int]) -> UnitPart:
        n, m, p = law["order"], law["inputs"], law["outputs"]
        periods = self._own("periods", 1, "The law's step, in periods of its slot")
        matrices = user.Matrices(
            self._own("A", n * n, "Discrete state matrix, by column"),
            self._own("B", n * m, "Discrete input matrix, by column"),
            self._own("C", p * n, "Discrete output matrix, by column"),
            self._own("D", p * m, "Discrete feedthrough matrix, by column"),
            self._own("unwinding", n * p, "Anti-windup gain from shortfall to state, by column"),
            replace(periods, start=1.0, minimum=1, kind="periods"),
        )
        memory = self._memory(n * self.answer.size // p)
        step = update(user.step_matrices, memory, self.signals, matrices)
        return self._law(step, matrices, loops=n * memory.state.size > _MOST_UNROLLED)

    def _traced(self, law: Mapping[str, Any]) -> UnitPart:
        function = ca.Function.deserialize(law["function"])
        memory, text = self._memory(function.numel_in(0)), "Parameter of the user's control law"
        reads = tuple(Variable(name, "1", "A variable of the unit") for name in law["reads"])
        gains = tuple(self._own(name, size, text) for name, size in law["parameters"].items())
        return self._law(update(user.step_traced, memory, self.signals, function, reads), gains)

    def _law(self, step: Binding, gains: tuple[Variable, ...], loops: bool = False) -> UnitPart:
        task = replace(self.task(f"{self.name}_law", step), loops=loops)
        return UnitPart((task,), parameters=gains, outputs=(self.answer,))

    def _memory(self, size: int) -> user.LawState:
        state = self._own("_state", size, "State vector of the user's control law")
        count = self._own("_count", 1, "Periods since the law's step")
        running = self._own("_running", 1, "0 if the law restarts at its next step, else 1")
        return user.LawState(state, count, replace(running, kind="running"), self.answer)

    def _own(self, name: str, size: int, text: str) -> Variable:
        return Variable(f"{self.name}_law.{name}", "1", text, zeros(size) if size > 1 else 0.0)


def slot_port(name: str, size: int, unit: str, description: str) -> Variable:
    """Return the port that gives a user's law its error, or takes its command."""
    return Variable(name, unit, description, zeros(size), record="sample")


POINTING_COMMAND = Variable("pointing_command", "rad/s2", "Without the frame's part", zeros(3))


def pointing_slot(laws: str, aim: Binding[Variable], sense: Binding[SlotSignals]) -> UnitPart:
    """Return the slot that writes `POINTING_COMMAND`, with `aim` as the unit's own law."""
    error = slot_port("pointing_error", 3, "rad", "Intended less measured angle: roll, pitch, yaw")
    answer = slot_port("pointing_answer", 3, "rad/s2", "Angular accelerations: roll, pitch, yaw")
    ticks = ports.TICKS_PER_FIX
    spec = SlotSpec("pointing", error, answer, ticks * ports.TICK_S, ticks, by_axis=True)
    return spec.shared(laws, spec.task("aim", aim.into(POINTING_COMMAND)), sense, POINTING_COMMAND)


def pointing_break(reference: Variable, ramp: Variable) -> LoopBreak:
    """Open the pointing loops at the 10 Hz reference's ramp, outside the attitude predictor."""
    return LoopBreak("pointing", AXES[3:], ramp, reference)
