"""A component's tasks, made ready to be printed as C."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from fmus.declaration import Component, Task
from fmus.toolchain.blueprint import role_span
from fmus.toolchain.layout import lay_out
from fmus.toolchain.native.graph import Graph, Program, is_scalar
from fmus.toolchain.tracing import trace


@dataclass(frozen=True, eq=False)
class Step:
    """A task's equations. Without a `program` they keep loops, and CasADi writes their C."""

    task: Task
    function: ca.Function
    writes: tuple[int, ...]
    graph: Graph
    """What the programs were made from. Their nodes have the same numbers."""
    program: Program | None = None
    fold: Program | None = None
    """Computes, once, the part of the task that no period changes."""

    def renamed(self, name: str) -> ca.Function:
        """Return the task's function under a name for C."""
        inputs = self.function.mx_in() if self.task.loops else self.function.sx_in()
        return ca.Function(name, inputs, self.function.call(inputs, True, False))


class Steps(NamedTuple):
    """The tasks of initialisation and of a period, and how many values their folds store."""

    start: tuple[Step, ...]
    periodic: tuple[Step, ...]
    folded: int

    @property
    def slow_rates(self) -> list[tuple[int, int]]:
        """Each period and phase that is not due every time. Its tasks share one countdown."""
        return sorted({rate(step) for step in self.periodic if step.task.every > 1})


def rate(step: Step) -> tuple[int, int]:
    """Return a task's period and phase, in periods of its component."""
    return step.task.every, step.task.phase


@functools.lru_cache(maxsize=8)
def steps_of(component: Component) -> Steps:
    """Trace the tasks, and move out of the period all that only parameters and start tasks set."""
    slots = lay_out(component)
    start = tuple(_step(component, task) for task in component.start)
    tasks = (component.watch or ()) if component.behaviour else component.tasks
    periodic = [_step(component, task) for task in tasks]
    everything = range(role_span(slots, "state").stop)
    changing = everything if component.behaviour else everything[role_span(slots, "input")]
    fixed = set(everything).difference(changing, *(step.writes for step in periodic))
    folded = 0
    for k, step in enumerate(periodic):
        if step.program:
            program, fold = step.program.folded(fixed, folded)
            program = program.with_plain_limits(role_span(slots, "parameter").stop)
            step = dataclasses.replace(step, program=program, fold=fold if fold.stores else None)
            periodic[k], folded = step, folded + len(fold.stores)
    return Steps(start, tuple(periodic), folded)


def _step(component: Component, task: Task) -> Step:
    traced, graph = trace(component, task), Graph()
    if not is_scalar(traced.function):
        return Step(task, traced.function, traced.writes, graph)
    stores = dict(zip(traced.writes, graph.add(traced.function), strict=True))
    return Step(task, traced.function, traced.writes, graph, Program(tuple(graph.nodes), stores))
