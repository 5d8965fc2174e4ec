"""Turn a task into the CasADi function that both builds run."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca

from fmus.declaration import NOISE, TIME, Component, Intermediate, Task, Variable
from fmus.toolchain.layout import Slot, lay_out
from orbit.maths.symbols import Expr


@dataclass(frozen=True, eq=False)
class TracedTask:
    """`compact(time, noise, *variables)` returns the new values for the indices `writes`."""

    compact: ca.Function
    reads: tuple[Slot, ...]
    """Those variables: only the ones that the task is given."""
    writes: tuple[int, ...]
    size: int
    """That of the FMU's flat array."""

    def dependencies(self) -> Iterator[tuple[int, int]]:
        """Yield each index that is written, with each index that its new value depends on."""
        for argument, slot in enumerate(self.reads, 2):
            rows, columns = self.compact.jac_sparsity(0, argument).get_triplet()
            for row, column in zip(rows, columns, strict=True):
                yield self.writes[row], slot.offset + column


@functools.lru_cache(maxsize=1024)
def trace(component: Component, task: Task) -> TracedTask:
    """Call the task on symbols, and keep the elements that it changes."""
    slots, kind = lay_out(component), ca.MX if task.loops else ca.SX
    time, noise = kind.sym("time"), kind.sym("noise", task.noise)
    known, read, changes = {TIME.name: time}, dict[str, Expr](), dict[int, Expr]()

    def symbol(name: str) -> Expr:
        if name not in known:
            if name not in slots:
                raise ValueError(f"a task reads {name}, which its FMU does not declare")
            known[name] = read[name] = kind.sym(name, slots[name].variable.size)
        return known[name]

    for step in (*task.earlier, task.step):
        known[NOISE.name] = noise[step.first_draw : step.last_draw] if task.noise else noise
        keywords = {name: _on_symbols(given, symbol) for name, given in step.keywords.items()}
        returned = step.function(*_on_symbols(step.positional, symbol), **keywords)
        for target, value in by_target(step.targets, returned):
            if isinstance(target, Intermediate):
                known[target.name] = value
            elif value is not known.get(target.name):
                slot = _writable_slot(slots, target.name, task)
                known[target.name] = changes[slot.offset] = _as_column(kind, value, slot, task)
    ordered = sorted(changes.items())
    writes = tuple(offset + k for offset, value in ordered for k in range(value.numel()))
    inputs, result = [time, noise, *read.values()], ca.vertcat(*(value for _, value in ordered))
    compact = ca.Function(task.name, inputs, [result], {"cse": not task.loops})
    size = next(reversed(slots.values())).span.stop
    return TracedTask(compact, tuple(slots[name] for name in read), writes, size)


def _on_symbols(given: Any, symbol: Callable[[str], Expr]) -> Any:
    """Put its symbol in the place of each variable in an argument."""
    if isinstance(given, Variable):
        return symbol(given.name)
    if isinstance(given, tuple):
        members = [_on_symbols(member, symbol) for member in given]
        return type(given)(*members) if hasattr(given, "_fields") else tuple(members)
    if dataclasses.is_dataclass(given) and not isinstance(given, type):
        fields = {f.name: getattr(given, f.name) for f in dataclasses.fields(given)}
        return dataclasses.replace(given, **{k: _on_symbols(v, symbol) for k, v in fields.items()})
    return given


def by_target(targets: Any, returned: Any) -> Iterator[tuple[Variable, Any]]:
    """Pair each target with its part of a result. A target of None drops that part."""
    if isinstance(targets, Variable):
        yield targets, returned
    elif isinstance(targets, tuple):
        for target, part in zip(targets, returned, strict=True):
            yield from by_target(target, part)
    elif targets is not None:
        for member in dataclasses.fields(targets):
            yield from by_target(getattr(targets, member.name), getattr(returned, member.name))


def _writable_slot(slots: dict[str, Slot], name: str, task: Task) -> Slot:
    if name not in slots or slots[name].role not in ("state", "output"):
        raise ValueError(f"task {task.name} writes {name}, which is no state or output")
    return slots[name]


def _as_column(kind: Any, value: Any, slot: Slot, task: Task) -> Any:
    column = ca.densify(ca.vec(kind(ca.DM(value) if isinstance(value, tuple | list) else value)))
    if (given := column.numel()) != (size := slot.variable.size):
        name = slot.variable.name
        raise ValueError(f"task {task.name} writes {given} values to {name}, which holds {size}")
    return column
