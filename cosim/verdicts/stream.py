"""The values of one output as a stream of batches, and the base of all that consumes them."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

BATCH_ROWS = 16000
"""Enough to hide NumPy's cost per call, and few enough for a batch to stay in the cache."""


@dataclass(frozen=True)
class Clock:
    """Row k of a stream is at k times `step`. A fraction keeps times such as 0.3 s exact."""

    step: Fraction

    @property
    def step_s(self) -> float:
        """The time between rows."""
        return float(self.step)

    def time(self, row: Any) -> Any:
        """Return the seconds since the epoch of a row, or of an array of rows."""
        return row * float(self.step.numerator) / self.step.denominator

    def rows(self, start_s: float, end_s: float | None) -> range:
        """Return the rows from `start_s` to `end_s`, both included."""
        first = -(-exact(start_s) // self.step)
        return range(first, 2**62 if end_s is None else exact(end_s) // self.step + 1)


def exact(seconds: float) -> Fraction:
    """Return the time that a float stands for: 1/10 for 0.1."""
    return Fraction(seconds).limit_denominator(10**6)


def within(rows: range, first: int, batch: Array) -> tuple[int, Array]:
    """Cut a batch that starts at row `first` down to `rows`; return its new first row too."""
    skip = max(rows.start - first, 0)
    return first + skip, batch[:, skip : max(rows.stop - first, 0)]


class Consumer:
    """Takes a stream's batches in order. A checkpoint holds the attributes named in `STATE`."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def consume(self, first: int, batch: Array) -> None:
        """Take rows from number `first` on, as a (size, rows) array that must not be kept."""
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
        self._buffer = np.empty((size, BATCH_ROWS))
        self._filled = 0

    @property
    def pending(self) -> Array:
        """The rows that no consumer has seen yet."""
        return self._buffer[:, : self._filled]

    @pending.setter
    def pending(self, rows: Array) -> None:
        self._filled = rows.shape[1]
        self._buffer[:, : self._filled] = rows

    def push(self, rows: Array) -> None:
        """Append a (rows, size) array."""
        while len(rows):
            count = min(len(rows), BATCH_ROWS - self._filled)
            self._buffer[:, self._filled : self._filled + count] = rows[:count].T
            self._filled += count
            rows = rows[count:]
            if self._filled == BATCH_ROWS:
                self.flush()

    def flush(self) -> None:
        """Hand the pending rows to the consumers. Only the end of a run may call this."""
        if self._filled:
            # A diverging run may overflow a square before any signal is infinite.
            with np.errstate(over="ignore", invalid="ignore"):
                for consumer in self.consumers:
                    consumer.consume(self.first, self.pending)
            self.first += self._filled
            self._filled = 0
