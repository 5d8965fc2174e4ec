"""The values of one output as a stream of batches, and the base of all that consumes them."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Literal, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts import kernels
from cosim.verdicts.kernels import Array

Combine: TypeAlias = int | Literal["sum", "norm", "largest"]
"""How a vector becomes one number: an element from zero, its sum, length or largest magnitude."""
Attached = TypeVar("Attached", bound="Consumer")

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

    @property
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


@functools.lru_cache(maxsize=1024)
def exact(seconds: float) -> Fraction:
    """Return the time that a float stands for: 1/10 for 0.1."""
    return Fraction(seconds).limit_denominator(10**6)


class Batch:
    """A (count, size) array of the rows from number `first` on, and what its consumers share."""

    def __init__(self, first: int, rows: Array) -> None:
        self.first, self.rows = first, np.ascontiguousarray(rows, dtype=float)
        self._totals: list[list[float]] = []
        self._combined: dict[str, Batch] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def within(self, rows: range) -> "Batch":
        """Return the part that lies in a range of rows."""
        skip, end = max(rows.start - self.first, 0), max(rows.stop - self.first, 0)
        if not skip and end >= len(self.rows):
            return self
        return Batch(self.first + skip, self.rows[skip:end])

    def fold(self, width: int, extremes: Array) -> None:
        """Fill buckets as `kernels.fold` does. The totals then need no pass of their own."""
        self._totals = kernels.fold(self.rows, self.first, width, extremes).tolist()

    def column(self, how: Combine) -> tuple[Array, list[float]]:
        """Return one number for each row, and their least, their greatest and their sum."""
        if how == "sum" and self.rows.shape[1] == 1:
            how = 0
        if isinstance(how, str):
            if how not in self._combined:
                self._combined[how] = Batch(self.first, kernels.combine(self.rows, how))
            return self._combined[how].column(0)
        if not self._totals:
            self.fold(self.first + len(self), np.zeros((1, 4, self.rows.shape[1])))
        return self.rows[:, how], self._totals[how]


class Consumer:
    """Takes a stream's batches in order. A checkpoint holds the attributes named in `STATE`."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def consume(self, batch: Batch) -> None:
        """Take the next rows, whose array must not be kept."""
        raise NotImplementedError


class Tally(Consumer):
    """Follows one number of each row in a window. NaN counts as missing."""

    STATE = ("count", "sum", "peak", "peak_row", "first_over", "opening", "latest")

    reference, squared, is_timed = 0.0, False, True
    """What is taken from each number, whether `sum` is of squares, and `peak_row` is wanted."""

    def __init__(self, rows: range, how: Combine, level: float) -> None:
        self.rows, self._how, self._level = rows, how, level
        self.count = self.peak_row = 0
        self.sum = self.opening = self.latest = 0.0
        self.peak, self.first_over = -1.0, -1
        """The largest magnitude, and the first row with one over `level`; -1 until there is one."""

    def consume(self, batch: Batch) -> None:
        """Update the extreme and the sums."""
        if not (batch := batch.within(self.rows)):
            return
        if self.reference:
            batch = Batch(batch.first, batch.rows - self.reference)
        values, (least, greatest, total) = batch.column(self._how)
        if (peak := max(-least, greatest)) > self.peak:
            self.peak = abs(peak)
            if self.is_timed:
                self.peak_row = batch.first + int(np.argmax(np.abs(values) == peak))
            if peak > self._level and self.first_over < 0:
                self.first_over = batch.first + int(np.argmax(np.abs(values) > self._level))
        self.opening, self.latest = self.opening if self.count else values.item(0), values.item(-1)
        if math.isnan(total):
            values = values[~np.isnan(values)]
            total = float(values.sum())
        self.count += len(values)
        self.sum += float(np.sum(values**2)) if self.squared else total


class Stream:
    """Gathers rows into batches that start at fixed rows.

    Consumers therefore see the same arrays, and round in the same way, however the master's
    chunks fall and wherever a run was stopped and resumed.
    """

    STATE = ("first", "pending")

    def __init__(self, clock: Clock, size: int) -> None:
        self.clock, self.size = clock, size
        self.consumers: list[Consumer] = []
        self.first = self._filled = 0
        self._buffer = np.empty((clock.batch_rows, size))

    @property
    def pending(self) -> Array:
        """The rows that no consumer has seen yet."""
        return self._buffer[: self._filled]

    @pending.setter
    def pending(self, rows: Array) -> None:
        self._buffer[: len(rows)], self._filled = rows, len(rows)

    def attach(self, consumer: Attached) -> Attached:
        """Add a consumer, and return it."""
        self.consumers.append(consumer)
        return consumer

    def push(self, rows: Array) -> None:
        """Append a (count, size) array. A whole batch is consumed where it lies."""
        while len(rows) and self.consumers:
            room = self._buffer[self._filled :]
            taken, rows = rows[: len(room)], rows[len(room) :]
            if len(taken) == len(self._buffer):
                self._hand_over(taken)
                continue
            room[: len(taken)] = taken
            self._filled += len(taken)
            if len(taken) == len(room):
                self.flush()

    def flush(self) -> None:
        """Hand the pending rows to the consumers. Only the end of a run may call this."""
        if self._filled:
            self._hand_over(self.pending)

    # A diverging run may overflow a square before any signal is infinite.
    @np.errstate(over="ignore", invalid="ignore")
    def _hand_over(self, rows: Array) -> None:
        batch = Batch(self.first, rows)
        for consumer in self.consumers:
            consumer.consume(batch)
        self.first, self._filled = self.first + len(rows), 0
