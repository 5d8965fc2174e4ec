"""The slots of a GNC unit, and the laws that go into them.

A unit lists its tasks with a `Slot` wherever a law runs. `with_laws` puts in each the unit's own
law, or the user's that the build option `laws` describes. That option is JSON, by slot:

    {"form": "matrices", "order": 2, "inputs": 1, "outputs": 1}
    {"form": "traced", "function": "...", "reads": ["tilt"], "parameters": {"gain": 1}}
    {"form": "wired"}

It holds structure alone. Gains are parameters, named `SLOT_law.NAME`.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import casadi as ca

from fmus.declaration import Binding, Component, Group, Task, Variable, bind, zeros
from gnc.laws import slot, state_space
from gnc.laws.slot import Signals
from orbit.maths.symbols import Kind


@dataclass(frozen=True)
class SlotLaw:
    """What a law adds to its unit. Its tasks leave the slot's command in the unit's variable."""

    tasks: tuple[Task, ...] = ()
    start: tuple[Task, ...] = ()
    parameters: tuple[Variable | Group, ...] = ()
    inputs: tuple[Variable, ...] = ()
    outputs: tuple[Variable, ...] = ()
    states: tuple[Variable | Group, ...] = ()

    def __add__(self, other: "SlotLaw") -> "SlotLaw":
        return SlotLaw(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Side(NamedTuple):
    """What a slot reads, or what it gives."""

    size: int
    unit: str
    description: str


class Ports(NamedTuple):
    """The variables through which a user's law meets its slot."""

    signals: Signals
    answer: Variable


def ports(name: str, reads: Side, gives: Side) -> Ports:
    """Declare a slot's ports."""

    def port(part: str, side: Side, kind: Kind, text: str = "") -> Variable:
        text = text or side.description
        return Variable(f"{name}_{part}", side.unit, text, zeros(side.size), kind=kind)

    active = port("active", gives._replace(unit="1"), "flag", "1 for each command that is flown")
    shortfall = port(
        "shortfall", gives, "shortfall", "Flown less asked in the last period, while limited"
    )
    error, answer = (
        replace(p, record="sample")
        for p in (port("error", reads, "error"), port("answer", gives, "number"))
    )
    return Ports(Signals(error, active, shortfall), answer)


@dataclass(frozen=True)
class Slot:
    """A place for a law. A user's law runs between `before` and `after`, in place of `own`."""

    name: str
    own: SlotLaw
    ports: Ports
    before: SlotLaw
    after: SlotLaw
    timed: Callable[[str, Binding[Any]], Task] = Task
    """Makes a task that runs when the slot is due."""


def shared_slot(
    name: str,
    own: SlotLaw,
    ports: Ports,
    sense: Binding[Signals],
    command: Variable,
    period_s: float,
    timed: Callable[[str, Binding[Any]], Task] = Task,
) -> Slot:
    """Return a slot in which the unit's own law flies the modes before a user's law is active."""
    signals, group = ports.signals, Group(f"{name}_handover", slot.at_rest(command.size))
    handover = group.variables
    admit = bind(slot.admit, signals, handover, period_s).into((signals, handover.error))
    take = bind(slot.take_over, ports.answer, command, signals.active, handover, period_s)
    before = timed(f"sense_{name}", sense.into(signals)), timed(f"admit_{name}", admit)
    after = (timed(f"take_over_{name}", take.into((command, handover))),)
    return Slot(name, own, ports, SlotLaw(before, states=(group,)) + own, SlotLaw(after), timed)


def described(laws: str) -> dict[str, Any]:
    """Return the user's laws by slot, from the build option."""
    return dict(json.loads(laws or "{}"))


def with_laws(unit: Component, sequence: Iterable[Task | SlotLaw | Slot], laws: str) -> Component:
    """Return the unit with this sequence as its tasks, and a law in each slot."""
    users, whole = described(laws), SlotLaw()
    for entry in sequence:
        if isinstance(entry, Task):
            whole += SlotLaw((entry,))
        elif isinstance(entry, SlotLaw):
            whole += entry
        elif entry.name in users:
            law = users[entry.name]
            sent = SlotLaw(outputs=tuple(entry.ports.signals))
            whole += entry.before + sent + _FORMS[law["form"]](entry, law) + entry.after
        else:
            whole += entry.own
    return unit.extended(**vars(whole))


def _matrices(place: Slot, law: Mapping[str, int]) -> SlotLaw:
    n, m, p = law["order"], law["inputs"], law["outputs"]
    signals, answer = place.ports
    matrices = state_space.Matrices(
        _own(place, "A", n * n, "Discrete, by column"),
        _own(place, "B", n * m, "Discrete, by column"),
        _own(place, "C", p * n, "Discrete, by column"),
        _own(place, "D", p * m, "Discrete, by column"),
        _own(place, "unwinding", n * p, "From the shortfall to the state, by column"),
        replace(
            _own(place, "periods", 1, "Of the slot, in a step of the law"), start=1.0, minimum=1
        ),
    )
    memory = state_space.Memory(
        _own(place, "_state", n * answer.size // p, "Of the law"),
        _own(place, "_count", 1, "Periods since its last step"),
        _running(place),
    )
    step = bind(state_space.step, memory, answer, signals, matrices).into((memory, answer))
    tasks = (place.timed(f"{place.name}_law", step),)
    return SlotLaw(tasks, parameters=matrices, outputs=(answer,), states=memory)


def _traced(place: Slot, law: Mapping[str, Any]) -> SlotLaw:
    function, (signals, answer) = ca.Function.deserialize(law["function"]), place.ports
    state = _own(place, "_state", function.numel_in(0), "Of the law")
    running = _running(place)
    reads = tuple(Variable(name, "1", "Found by its name") for name in law["reads"])
    step = bind(slot.call_traced, function, state, running, signals.active, reads)
    return SlotLaw(
        (place.timed(f"{place.name}_law", step.into((state, running, answer))),),
        parameters=tuple(
            _own(place, n, size, "Of the law") for n, size in law["parameters"].items()
        ),
        outputs=(answer,),
        states=(state, running),
    )


def _wired(place: Slot, _law: Mapping[str, Any]) -> SlotLaw:
    return SlotLaw(inputs=(replace(place.ports.answer, record="no"),))


_FORMS: Mapping[str, Callable[[Slot, Any], SlotLaw]] = {
    "matrices": _matrices,
    "traced": _traced,
    "wired": _wired,
}


def _own(place: Slot, name: str, size: int, description: str) -> Variable:
    return Variable(f"{place.name}_law.{name}", "1", description, zeros(size) if size > 1 else 0.0)


def _running(place: Slot) -> Variable:
    return replace(_own(place, "_running", 1, "1 unless it is to start afresh"), kind="running")
