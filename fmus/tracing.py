"""Turn a task into the CasADi function that both builds run."""

import dataclasses
import functools
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import casadi as ca

from fmus.declaration import Component, Group, Task
from fmus.layout import Slot, lay_out


@dataclass(frozen=True)
class TracedTask:
    """`function(values, time, noise)` returns the new values for the indices `writes`."""

    task: Task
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
    argument = SimpleNamespace(time=time, noise=noise, **_with_groups(component, symbols))

    changes: dict[int, Any] = {}
    for name, value in _without_groups(task.step(argument)).items():
        if value is not symbols.get(name):
            slot = _writable_slot(slots, name, task)
            changes[slot.offset] = _as_column(kind, value, slot, task)
    ordered = sorted(changes.items())
    writes = tuple(offset + k for offset, value in ordered for k in range(value.numel()))
    result = ca.vertcat(*(value for _, value in ordered))
    function = ca.Function(task.name, [values, time, noise], [result], {"cse": not task.loops})
    return TracedTask(task, function, writes)


def _with_groups(component: Component, symbols: dict[str, Any]) -> dict[str, Any]:
    named = {name: symbol for name, symbol in symbols.items() if "." not in name}
    for group in (*component.parameters, *component.states):
        if isinstance(group, Group):
            members = {v.name.removeprefix(f"{group.name}."): symbols[v.name] for v in group}
            named[group.name.replace(".", "_")] = dataclasses.replace(group.record, **members)
    return named


def _without_groups(written: Any) -> dict[str, Any]:
    flat = {}
    for name, value in written.items():
        if dataclasses.is_dataclass(value):
            for member in dataclasses.fields(value):
                flat[f"{name}.{member.name}"] = getattr(value, member.name)
        else:
            flat[name] = value
    return flat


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
