"""Run a component in plain Python, with no FMU around it."""

import numpy as np
from numpy.typing import ArrayLike

from fmus.declaration import Component, Task
from fmus.toolchain.layout import lay_out, start_values
from fmus.toolchain.noise import Stream
from orbit.errors import InputError, RunError
from orbit.maths import Array

FAILURE = "failure"
"""An FMU stops its host when the output of this name is not zero; its description says why."""
GRID_TOLERANCE = 1e-7
"""Times closer than this many periods are the same time."""


def describe_error(error: BaseException) -> str:
    """Return what a host's logger is told about an exception in a behaviour."""
    worded_for_users = isinstance(error, InputError | RunError)
    return str(error) if worded_for_users else f"{type(error).__name__}: {error}"


class Machine:
    """A component's variables and clock. Set parameters, `initialize`, then set inputs and `step`.

    `machine[name]` is a copy of a variable, of shape (size,). `machine[name] = value` sets it.
    """

    def __init__(self, component: Component) -> None:
        self.component = component
        self.slots = lay_out(component)
        self.values = start_values(self.slots)
        self.views = {name: self.values[slot.span] for name, slot in self.slots.items()}
        self.count = 0
        """Periods since time zero."""
        self.origin = 0.0
        """How far the start time is from a whole number of periods."""
        self.period = component.period_s
        self.behaviour = component.behaviour() if component.behaviour else None
        self._start = [_BoundTask(self, task) for task in component.start]
        self._tasks = [_BoundTask(self, task) for task in component.tasks]
        self._initialized = False

    def __getitem__(self, name: str) -> Array:
        return self.views[name].copy()

    def __setitem__(self, name: str, value: ArrayLike) -> None:
        self.views[name][:] = np.asarray(value, dtype=float).ravel()

    @property
    def time(self) -> float:
        """The start of the next period, in seconds since the epoch."""
        return self.count * self.period + self.origin

    @property
    def drawn(self) -> list[int]:
        """How many random draws each task has made."""
        return [task.stream.drawn for task in self._tasks]

    def initialize(self, start_time: float = 0.0) -> None:
        """Start the clock and the random streams, and run the start tasks."""
        period = float(self.views["period"][0])
        if self.component.fixed_period and abs(period / self.component.period_s - 1) > 1e-12:
            raise ValueError(f"period must stay {self.component.period_s:g} s")
        count = int(np.floor(start_time / period + 0.5))
        origin = start_time - count * period
        self.resume(count, origin if abs(origin) > GRID_TOLERANCE * period else 0.0)
        if self.behaviour:
            self.behaviour.start(self.time, self.views)
        for task in self._start:
            task.restart(0)
            task.run(self.time)

    def resume(self, count: int, origin: float, drawn: list[int] | None = None) -> None:
        """Set the clock and the random streams, which with `values` are the whole state."""
        self.period, self.count, self.origin = float(self.views["period"][0]), count, origin
        for task, draws in zip(self._tasks, drawn or [0] * len(self._tasks), strict=True):
            task.restart(draws)
        self._initialized = True

    def step(self, periods: int = 1) -> None:
        """Advance by whole periods, with the inputs held."""
        if not self._initialized:
            raise RuntimeError(f"initialize {self.component.name} before stepping it")
        for _ in range(periods):
            time = self.time
            if self.behaviour:
                self.behaviour.step(time, self.views)
            for task in self._tasks:
                if self.count % task.every == task.phase:
                    task.run(time)
            self.count += 1


class _BoundTask:
    """A traced task that reads the machine's array in place."""

    stream: Stream

    def __init__(self, machine: Machine, task: Task) -> None:
        from fmus.toolchain.maths import with_own_maths
        from fmus.toolchain.tracing import trace

        traced = trace(machine.component, task)
        self.name, self.every, self.phase = task.name, task.every, task.phase
        self._values, self._repeats = machine.values, range(task.repeats)
        self._seed = machine.views[task.seed]
        self._when = machine.views[task.when] if task.when else None
        self._writes = np.array(traced.writes, dtype=np.intp)
        self._time, self._noise = np.zeros(1), np.zeros(task.noise)
        self._result = np.zeros(len(traced.writes))
        function = with_own_maths(traced.compact) if machine.component.flies else traced.compact
        self._buffer, self._evaluate = function.buffer()
        variables = (self._values[slot.span] for slot in traced.reads)
        for index, array in enumerate((self._time, self._noise, *variables)):
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, self._result.data)

    def restart(self, drawn: int) -> None:
        self.stream = Stream(self._seed[0], self.name, drawn)

    def run(self, time: float) -> None:
        for _ in self._repeats:
            if self._when is not None and self._when[0] == 0:
                return
            self._time[0] = time
            if self._noise.size:
                self._noise[:] = self.stream.draw(self._noise.size)
            self._evaluate()
            if self._buffer.ret():
                raise RuntimeError(f"task {self.name} failed")
            self._values[self._writes] = self._result
