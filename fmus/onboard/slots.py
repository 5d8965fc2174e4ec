"""The slots of a GNC unit, and the laws that go into them.

A unit lists its tasks with a `Slot` wherever a law runs. `with_laws` puts in each the unit's own
law, or the user's that the build option `laws` describes. That option is JSON, by slot:

    {"form": "matrices", "order": 2, "inputs": 1, "outputs": 1}
    {"form": "traced", "function": "...", "reads": ["tilt"], "parameters": {"gain": 1}}
    {"form": "wired"}

It holds structure alone. Gains are parameters, named `SLOT_law.NAME`.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, get_type_hints

import casadi as ca

from fmus import dispatch, ports
from fmus.declaration import Binding, Component, Group, LoopBreak, Task, Variable, bind, zeros
from gnc.allocation.dispatch import Actuators
from gnc.laws import user
from gnc.laws.user import SlotSignals
from orbit.maths.symbols import Expr, Kind

States = TypeVar("States", bound=tuple)


@dataclass(frozen=True)
class UnitPart:
    """The tasks, parameters and ports that a law, or an optional function, adds to a unit."""

    tasks: tuple[Task, ...] = ()
    start: tuple[Task, ...] = ()
    parameters: tuple[Variable | Group, ...] = ()
    inputs: tuple[Variable, ...] = ()
    outputs: tuple[Variable, ...] = ()

    def __add__(self, other: "UnitPart") -> "UnitPart":
        return UnitPart(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Vector(NamedTuple):
    """What a law in a slot reads, or what it returns."""

    size: int
    unit: str
    description: str


@dataclass(frozen=True)
class SlotSpec:
    """All that planning must know of a slot to fit a user's law into it."""

    name: str
    reads: Vector
    gives: Vector
    period_s: float
    """The period at which the unit exchanges the slot's ports with a law that is an FMU."""
    by_axis: bool = False
    """Whether a law with one input and one output can serve each axis."""
    step_parameter: str | None = None
    """The unit's parameter that holds the time between the law's steps, if not `period_s`."""

    @property
    def signals(self) -> SlotSignals:
        """The unit's outputs that a user's law reads."""
        flags = Vector(self.gives.size, "1", "1 for each command that is flown")
        text = "Flown less asked in the last period, while limited"
        return SlotSignals(
            replace(self._port("error", self.reads, "error"), record="sample"),
            self._port("active", flags, "flag"),
            self._port("shortfall", self.gives._replace(description=text), "shortfall"),
        )

    @property
    def answer(self) -> Variable:
        """The port that takes the command of a user's law."""
        return replace(self._port("answer", self.gives, "number"), record="sample")

    def _port(self, part: str, vector: Vector, kind: Kind) -> Variable:
        size, unit, description = vector
        return Variable(f"{self.name}_{part}", unit, description, zeros(size), kind=kind)


@dataclass(frozen=True)
class Slot:
    """A place for a law. A user's law runs between `before` and `after`, in place of `own`."""

    spec: SlotSpec
    own: UnitPart
    before: UnitPart
    after: Task
    timed: Callable[[str, Binding[Any]], Task] = Task
    """Makes a task that runs when the slot is due."""
    opening: Task | None = None
    """Works out the slot's error and opens its loops at the command. It never flies."""


@dataclass(frozen=True, eq=False)
class GncUnit(Component):
    """A component that states its slots by name, whichever laws are in them."""

    slots: Mapping[str, SlotSpec] = field(default_factory=dict)
    openings: tuple[tuple[int, Task], ...] = ()
    """Each slot's `opening`, with the count of the tasks that run before it."""

    def with_openings(self) -> "GncUnit":
        """Return the unit in which a linear model finds the plant that each law sees."""
        tasks, known = list(self.tasks), {port.name for port in self.outputs}
        for place, task in reversed(self.openings):
            tasks.insert(place, task)
        sensed = [v for _, task in self.openings for v in _variables(task.step.targets)]
        states = *self.states, *(variable for variable in sensed if variable.name not in known)
        return replace(self, tasks=tuple(tasks), states=states, recipe=None)


def slots_of(component: Component) -> Mapping[str, SlotSpec]:
    """Return a component's slots by name. Only a GNC unit has any."""
    return component.slots if isinstance(component, GncUnit) else {}


AT_FIX = partial(Task, every=ports.TICKS_PER_FIX)
"""Makes a task that runs once a second, when the navigation sensors deliver."""
BEFORE_FIX = partial(AT_FIX, phase=ports.TICKS_PER_FIX - 1)
"""Makes a task that runs in a second's last tick, so that its outputs show on the whole second."""
POINTING_COMMAND = Variable(
    "pointing_command", "rad/s2", "Pointing command, without the frame's acceleration", zeros(3)
)
_MOST_UNROLLED = 400
"""A law whose state takes more products than this runs as loops over its matrices."""
_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_POINTING = SlotSpec(
    "pointing",
    Vector(3, "rad", "Intended less measured angle: roll, pitch, yaw"),
    Vector(3, "rad/s2", "Angular accelerations: roll, pitch, yaw"),
    ports.TICKS_PER_FIX * ports.TICK_S,
    by_axis=True,
)


def shared_slot(
    spec: SlotSpec,
    own: UnitPart,
    sense: Binding[SlotSignals],
    command: Variable,
    timed: Callable[[str, Binding[Any]], Task] = Task,
) -> Slot:
    """Return a slot in which the unit's own law flies the modes before a user's law is active."""
    name, signals, period_s = spec.name, spec.signals, spec.period_s
    handover = Group(f"{name}_handover", user.initial_handover(command.size)).variables
    admit = bind(user.admit, signals, handover, period_s).into((signals, handover.error))
    take = bind(user.take_over, spec.answer, command, signals.active, handover, period_s)
    before = timed(f"sense_{name}", sense.into(signals)), timed(f"admit_{name}", admit)
    after = timed(f"take_over_{name}", take.into((command, handover)))
    opened = LoopBreak(name, _AXES[-command.size :], command, error=signals.error)
    opening = replace(before[0], name=f"open_{name}", loop_break=opened)
    return Slot(spec, own, UnitPart(before) + own, after, timed, opening)


def pointing_slot(aim: Binding[Expr], sense: Binding[SlotSignals]) -> Slot:
    """Return the slot that writes `POINTING_COMMAND`, with `aim` as the unit's own law."""
    own = UnitPart((AT_FIX("aim", aim.into(POINTING_COMMAND)),))
    return shared_slot(_POINTING, own, sense, POINTING_COMMAND, AT_FIX)


def follow_pointing(step: Binding[Any], reference: Variable, ramp: Variable) -> Task:
    """Return the task that ramps the 10 Hz loops' reference to the pointing command.

    The slot's loops are opened at that ramp, and so outside the unit's attitude predictor.
    """
    opened = LoopBreak(_POINTING.name, _AXES[3:], ramp, reference)
    return AT_FIX("follow", step, loop_break=opened)


def allocation_slot(allocation: dispatch.Allocation) -> Slot:
    """Return the slot between the demand and the thrusters' shares."""
    spec = SlotSpec(
        "allocation",
        Vector(6, "1", "The demanded accelerations: x, y, z in m/s2, roll, pitch, yaw in rad/s2"),
        Vector(allocation.shares.size, "N", "Thrust of each micro-thruster"),
        ports.TICK_S,
    )
    error, active, shortfall = spec.signals
    sense = bind(user.allocation_signals, dispatch.DEMAND, active.size).into((error, active))
    limit = bind(user.limit_thrusts, spec.answer, allocation.actuators)
    limit = limit.into((allocation.shares, shortfall, dispatch.SATURATED))
    before, after = Task("sense_allocation", sense), Task("limit_allocation", limit)
    return Slot(spec, UnitPart(allocation.tasks), UnitPart((before,)), after)


def actuators(allocation: dispatch.Allocation, laws: str) -> Actuators:
    """Return the actuators that take the shares. A user's shares are thrusts, and need no lift."""
    own = allocation.actuators
    return own._replace(lift=0) if "allocation" in users_laws(laws) else own


def users_laws(laws: str) -> dict[str, Any]:
    """Return the structure of the user's laws by slot, from the build option."""
    return dict(json.loads(laws or "{}"))


def with_laws(unit: Component, sequence: Iterable[Task | UnitPart | Slot], laws: str) -> GncUnit:
    """Return the unit with this sequence as its tasks, and a law in each slot.

    Every variable that a task writes becomes a state, unless it is an output.
    """
    users, whole, specs, openings = users_laws(laws), UnitPart(), {}, []
    for entry in sequence:
        if isinstance(entry, Slot):
            specs[entry.spec.name] = entry.spec
            law = users.get(entry.spec.name)
            whole += _users_part(entry, law) if law else entry.own
            if entry.opening:
                openings.append((len(unit.tasks) + len(whole.tasks), entry.opening))
        else:
            whole += UnitPart((entry,)) if isinstance(entry, Task) else entry
    unit = unit.extended(**vars(whole))
    written = {v.name: v for task in unit.start + unit.tasks for v in _variables(task.step.targets)}
    outputs = {port.name for port in unit.outputs}
    states = tuple(variable for name, variable in written.items() if name not in outputs)
    unit = replace(unit.extended(states=states), flies=True)
    return GncUnit(**vars(unit), slots=specs, openings=tuple(openings))


def state_records(kind: type[States], **given: object) -> States:
    """Declare a named tuple of `quantity` records, each as a group with the name of its field.

    `given` has the variables of the fields that are no such record, or that differ from its
    default.
    """
    types = get_type_hints(kind)
    groups = {name: Group(name, types[name]()).variables for name in types.keys() - given.keys()}
    return kind(**groups, **given)


def _variables(targets: object) -> Iterator[Variable]:
    if isinstance(targets, Variable):
        yield targets
    elif isinstance(targets, tuple) or is_dataclass(targets):
        for member in targets if isinstance(targets, tuple) else vars(targets).values():
            yield from _variables(member)


def _users_part(slot: Slot, law: Mapping[str, Any]) -> UnitPart:
    if law["form"] == "wired":
        part = UnitPart(inputs=(replace(slot.spec.answer, record="no"),))
    else:
        part = (_traced if law["form"] == "traced" else _matrices)(slot, law)
    return slot.before + UnitPart(outputs=slot.spec.signals) + part + UnitPart((slot.after,))


def _matrices(slot: Slot, law: Mapping[str, int]) -> UnitPart:
    n, m, p = law["order"], law["inputs"], law["outputs"]
    spec, answer = slot.spec, slot.spec.answer
    periods = _own(spec, "periods", 1, "The law's step, in periods of its slot")
    matrices = user.Matrices(
        _own(spec, "A", n * n, "Discrete state matrix, by column"),
        _own(spec, "B", n * m, "Discrete input matrix, by column"),
        _own(spec, "C", p * n, "Discrete output matrix, by column"),
        _own(spec, "D", p * m, "Discrete feedthrough matrix, by column"),
        _own(spec, "unwinding", n * p, "Anti-windup gain from shortfall to state, by column"),
        replace(periods, start=1.0, minimum=1, kind="periods"),
    )
    state, running = _states(spec, n * answer.size // p)
    memory = user.LawState(state, _own(spec, "_count", 1, "Periods since the law's step"), running)
    step = bind(user.step_matrices, memory, answer, spec.signals, matrices).into((memory, answer))
    task = replace(slot.timed(f"{spec.name}_law", step), loops=n * state.size > _MOST_UNROLLED)
    return UnitPart((task,), parameters=matrices, outputs=(answer,))


def _traced(slot: Slot, law: Mapping[str, Any]) -> UnitPart:
    spec, function = slot.spec, ca.Function.deserialize(law["function"])
    state, running = _states(spec, function.numel_in(0))
    reads = tuple(Variable(name, "1", "A variable of the unit") for name in law["reads"])
    step = bind(user.call_traced, function, state, running, spec.signals.active, reads)
    text = "Parameter of the user's control law"
    return UnitPart(
        (slot.timed(f"{spec.name}_law", step.into((state, running, spec.answer))),),
        parameters=tuple(_own(spec, name, size, text) for name, size in law["parameters"].items()),
        outputs=(spec.answer,),
    )


def _states(spec: SlotSpec, size: int) -> tuple[Variable, Variable]:
    state = _own(spec, "_state", size, "State vector of the user's control law")
    running = _own(spec, "_running", 1, "0 if the law restarts at its next step, else 1")
    return state, replace(running, kind="running")


def _own(spec: SlotSpec, name: str, size: int, description: str) -> Variable:
    return Variable(f"{spec.name}_law.{name}", "1", description, zeros(size) if size > 1 else 0.0)
