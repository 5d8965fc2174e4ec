"""The values of one output as a stream of batches, and the base of all that consumes them."""

import functools
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Literal, NamedTuple, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts import kernels

Array: TypeAlias = NDArray[np.float64]

BATCH_ROWS = 16000
"""Enough to hide Python's cost per call, and few enough for a batch to stay in the cache."""
FAST_BATCH_S, FAST_BATCH_ROWS = 6000, 60000
"""Batches of 10 Hz to 1 Hz end together, so that one chunk of the master fills each of them."""


@dataclass(frozen=True)
class Clock:
    """Row k of a stream is at k times `step`. A fraction keeps times such as 0.3 s exact."""

    step: Fraction

    @property
    def step_s(self) -> float:
        """The time between rows."""
        return float(self.step)

    @functools.cached_property
    def batch_rows(self) -> int:
        """The rows that a stream with this clock hands over at once."""
        return BATCH_ROWS if self.step > 1 else min(FAST_BATCH_S // self.step, FAST_BATCH_ROWS)

    @overload
    def time(self, row: int) -> float: ...
    @overload
    def time(self, row: NDArray[np.int64]) -> Array: ...
    def time(self, row: int | NDArray[np.int64]) -> float | Array:
        """Return the seconds since the epoch of a row, or of an array of rows."""
        return row * float(self.step.numerator) / self.step.denominator

    def rows(self, start_s: float, end_s: float | None) -> range:
        """Return the rows from `start_s` to `end_s`, both included."""
        first = -(-exact(start_s) // self.step)
        return range(first, 2**62 if end_s is None else exact(end_s) // self.step + 1)


def exact(seconds: float) -> Fraction:
    """Return the time that a float stands for: 1/10 for 0.1."""
    return Fraction(seconds).limit_denominator(10**6)


class Totals(NamedTuple):
    """The extremes and sums of each element over a batch."""

    least: list[float]
    greatest: list[float]
    sum: list[float]
    squares: list[float]

    def peak(self, element: int) -> float:
        """Return the largest magnitude."""
        return max(abs(self.least[element]), abs(self.greatest[element]))


class Batch:
    """A (count, size) array of the rows from number `first` on, and what its consumers share."""

    def __init__(self, first: int, rows: Array) -> None:
        self.first = first
        self.rows = np.ascontiguousarray(rows, dtype=float)
        self._combined: dict[str, Batch] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def within(self, rows: range) -> "Batch":
        """Return the part that lies in a range of rows."""
        skip, end = max(rows.start - self.first, 0), max(rows.stop - self.first, 0)
        if not skip and end >= len(self.rows):
            return self
        return Batch(self.first + skip, self.rows[skip:end])

    @functools.cached_property
    def totals(self) -> Totals:
        """The extremes and sums of each element. The batch must not be empty."""
        return Totals(*kernels.totals(self.rows).tolist())

    def combined(self, how: Literal["sum", "norm", "largest"] | int) -> tuple["Batch", int]:
        """Return a batch, and the element of it, in which each row is reduced to one number."""
        if isinstance(how, int):
            return self, how
        if how == "sum" and self.rows.shape[1] == 1:
            return self, 0
        if how not in self._combined:
            self._combined[how] = Batch(self.first, kernels.combine(self.rows, how))
        return self._combined[how], 0


class Consumer:
    """Takes a stream's batches in order. A checkpoint holds the attributes named in `STATE`."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def consume(self, batch: Batch) -> None:
        """Take the next rows, whose array must not be kept."""
        raise NotImplementedError


class Stream:
    """Gathers rows into batches that start at fixed rows.

    Consumers therefore see the same arrays, and round in the same way, however the master's
    chunks fall and wherever a run was stopped and resumed.
    """

    STATE = ("first", "pending")

    def __init__(self, clock: Clock, size: int) -> None:
        self.clock = clock
        self.size = size
        self.consumers: list[Consumer] = []
        self.first = 0
        self._buffer = np.empty((clock.batch_rows, size))
        self._filled = 0

    @property
    def pending(self) -> Array:
        """The rows that no consumer has seen yet, as (size, count)."""
        return self._buffer[: self._filled].T

    @pending.setter
    def pending(self, columns: Array) -> None:
        self._filled = columns.shape[1]
        self._buffer[: self._filled] = columns.T

    def push(self, rows: Array) -> None:
        """Append a (count, size) array. A whole batch is consumed where it lies."""
        whole = len(self._buffer)
        while len(rows):
            count = min(len(rows), whole - self._filled)
            if count == whole:
                self._hand_over(rows[:count])
            else:
                self._buffer[self._filled : self._filled + count] = rows[:count]
                self._filled += count
                if self._filled == whole:
                    self.flush()
            rows = rows[count:]

    def flush(self) -> None:
        """Hand the pending rows to the consumers. Only the end of a run may call this."""
        if self._filled:
            self._hand_over(self._buffer[: self._filled])
            self._filled = 0

    def _hand_over(self, rows: Array) -> None:
        batch = Batch(self.first, rows)
        # A diverging run may overflow a square before any signal is infinite.
        with np.errstate(over="ignore", invalid="ignore"):
            for consumer in self.consumers:
                consumer.consume(batch)
        self.first += len(rows)
