"""One FMU to be built: a component, and all that is decided about it from outside."""

import functools
import importlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from fmus.declaration import Component, Recipe
from fmus.toolchain.compiler import Target
from fmus.toolchain.layout import Slot, lay_out, role_span, start_values
from orbit.maths import Array

Build: TypeAlias = Literal["native", "python"]


@dataclass(frozen=True, eq=False)
class Blueprint:
    """The component with its name, start values, FMI version and platforms."""

    component: Component
    name: str
    build: Build
    targets: tuple[Target, ...]
    fmi: int = 2
    starts: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    """Start values that replace the declared ones, by variable name."""
    table: Array | None = None
    """Outputs to replay in place of any equations: a row for each period boundary from time 0."""
    note: str = ""
    """Text for the description, such as the scenario that the start values come from."""
    for_run: bool = False
    """Whether it stays on this machine. Otherwise a GNC unit's sources are its flight code."""

    def __post_init__(self) -> None:
        if "time" in self.slots:
            raise ValueError(f"{self.name} declares time, a name that importers reserve")

    @property
    def identifier(self) -> str:
        """The name as a C identifier, which FMI demands of the binary's file name."""
        return re.sub(r"^(?=\d)|\W", "_", self.name, flags=re.ASCII)

    @property
    def description(self) -> str:
        """What the FMU does, and the note."""
        return f"{self.component.description.rstrip('.')}. {self.note}".strip()

    @property
    def period_s(self) -> float:
        """The period that a new instance has."""
        return float(self.start_values[self.slots["period"].offset])

    @property
    def in_vectors(self) -> bool:
        """Whether every target has vectors of four reals."""
        return all(target.cpu != "baseline" for target in self.targets)

    @property
    def slots(self) -> dict[str, Slot]:
        """The component's layout."""
        return lay_out(self.component)

    @functools.cached_property
    def start_values(self) -> Array:
        """The flat array as a new instance has it."""
        return start_values(self.slots, self.starts)

    @functools.cached_property
    def calculated(self) -> dict[int, frozenset[int]]:
        """For each element that initialisation computes, the given elements that it reads."""
        if self.component.behaviour or self.table is not None:
            parameters = frozenset(range(role_span(self.slots, "parameter").stop))
            first_output = role_span(self.slots, "output").start
            return dict.fromkeys(range(first_output, self.start_values.size), parameters)
        from fmus.toolchain.tracing import trace

        reads: dict[int, frozenset[int]] = {}
        for task in self.component.start:
            traced = trace(self.component, task)
            gates = (task.when, task.noise and task.seed)
            direct = {k: [self.slots[n].offset for n in gates if n] for k in traced.writes}
            for written, read in traced.dependencies():
                direct[written].append(read)
            reads |= {
                index: frozenset().union(*(reads.get(k, {k}) for k in columns))
                for index, columns in direct.items()
            }
        return {index: given.difference(reads) for index, given in reads.items()}


def declare(recipe: Recipe) -> Component:
    """Repeat the call that declared a component."""
    module, function = recipe.factory.split(":")
    return getattr(importlib.import_module(module), function)(**recipe.options)
