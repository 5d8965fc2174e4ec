"""Turn a task into the CasADi function that both builds run."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from fmus.declaration import NOISE, TIME, Component, Intermediate, Task, Variable
from fmus.toolchain.layout import Slot, lay_out


@dataclass(frozen=True)
class TracedTask:
    """`function(values, time, noise)` returns the new values for the indices `writes`."""

    function: ca.Function
    writes: tuple[int, ...]


@functools.lru_cache(maxsize=64)
def trace(component: Component, task: Task) -> TracedTask:
    """Call the task on symbols, and keep the elements that it changes."""
    slots = lay_out(component)
    kind = ca.MX if task.loops else ca.SX
    values = kind.sym("values", sum(slot.variable.size for slot in slots.values()))
    time, noise = kind.sym("time"), kind.sym("noise", task.noise)
    symbols = {name: values[slot.span] for name, slot in slots.items()}
    symbols[TIME.name] = time
    changes: dict[int, Any] = {}
    for step in (*task.earlier, task.step):
        symbols[NOISE.name] = noise[step.first_draw : step.last_draw] if task.noise else noise
        keywords = {name: _on_symbols(given, symbols) for name, given in step.keywords.items()}
        returned = step.function(*_on_symbols(step.positional, symbols), **keywords)
        for target, value in _by_target(step.targets, returned):
            if isinstance(target, Intermediate):
                symbols[target.name] = value
            elif value is not symbols.get(target.name):
                slot = _writable_slot(slots, target.name, task)
                symbols[target.name] = changes[slot.offset] = _as_column(kind, value, slot, task)
    ordered = sorted(changes.items())
    writes = tuple(offset + k for offset, value in ordered for k in range(value.numel()))
    result = ca.vertcat(*(value for _, value in ordered))
    function = ca.Function(task.name, [values, time, noise], [result], {"cse": not task.loops})
    return TracedTask(function, writes)


def _on_symbols(given: Any, symbols: Mapping[str, Any]) -> Any:
    """Put its symbol in the place of each variable in an argument."""
    if isinstance(given, Variable):
        if given.name not in symbols:
            raise ValueError(f"a task reads {given.name}, which its FMU does not declare")
        return symbols[given.name]
    if isinstance(given, tuple):
        members = [_on_symbols(member, symbols) for member in given]
        return type(given)(*members) if hasattr(given, "_fields") else tuple(members)
    if dataclasses.is_dataclass(given) and not isinstance(given, type):
        fields = {f.name: getattr(given, f.name) for f in dataclasses.fields(given)}
        return dataclasses.replace(given, **{k: _on_symbols(v, symbols) for k, v in fields.items()})
    return given


def _by_target(targets: Any, returned: Any) -> Iterator[tuple[Variable, Any]]:
    """Pair each target with its part of a result. A target of None drops that part."""
    if isinstance(targets, Variable):
        yield targets, returned
    elif isinstance(targets, tuple):
        for target, part in zip(targets, returned, strict=True):
            yield from _by_target(target, part)
    elif targets is not None:
        for member in dataclasses.fields(targets):
            yield from _by_target(getattr(targets, member.name), getattr(returned, member.name))


def _writable_slot(slots: dict[str, Slot], name: str, task: Task) -> Slot:
    if name not in slots or slots[name].role not in ("state", "output"):
        raise ValueError(f"task {task.name} writes {name}, which is no state or output")
    return slots[name]


def _as_column(kind: Any, value: Any, slot: Slot, task: Task) -> Any:
    column = ca.densify(ca.vec(kind(ca.DM(value) if isinstance(value, tuple | list) else value)))
    if column.numel() != slot.variable.size:
        raise ValueError(
            f"task {task.name} writes {column.numel()} values to {slot.variable.name}, "
            f"which holds {slot.variable.size}"
        )
    return column
