"""The extremes of a signal over a whole run, in memory that does not grow with it."""

import numpy as np

from cosim.verdicts import kernels
from cosim.verdicts.stream import Array, Batch, Clock, Consumer

MAX_BUCKETS = 2000
CHEAP_WIDTH = 256
"""Narrower buckets cost more a row, so a long run skips them."""


class Envelope(Consumer):
    """The least and greatest value in each bucket of rows. Buckets double as the run grows."""

    STATE = ("width", "minimum", "maximum")

    def __init__(self, clock: Clock, size: int, duration_s: float) -> None:
        self.clock = clock
        self._planned_rows = len(clock.rows(0.0, duration_s))
        self.width = 1
        self._buckets = 0
        self._lows, self._highs = np.empty((2, MAX_BUCKETS, size))

    @property
    def minimum(self) -> Array:
        """Of each element and bucket."""
        return self._lows[: self._buckets].T

    @minimum.setter
    def minimum(self, values: Array) -> None:
        self._buckets = values.shape[1]
        self._lows[: self._buckets] = values.T

    @property
    def maximum(self) -> Array:
        """Of each element and bucket."""
        return self._highs[: self._buckets].T

    @maximum.setter
    def maximum(self, values: Array) -> None:
        self._highs[: values.shape[1]] = values.T

    @property
    def time(self) -> Array:
        """The start of each bucket."""
        return self.clock.time(np.arange(self._buckets) * self.width)

    def consume(self, batch: Batch) -> None:
        """Fold the batch into the buckets that it touches."""
        rows, growth = batch.first + len(batch), 1
        if rows >= self.clock.batch_rows:
            rows = max(rows, min(self._planned_rows, MAX_BUCKETS * CHEAP_WIDTH))
        while rows > MAX_BUCKETS * self.width * growth:
            growth *= 2
        self.width *= growth
        if growth > 1 and self._buckets:
            starts = np.arange(0, self._buckets, growth)
            for extreme, kept in (np.fmin, self._lows), (np.fmax, self._highs):
                kept[: len(starts)] = extreme.reduceat(kept[: self._buckets], starts)
        whole, filled = divmod(batch.first, self.width)
        room = self._lows[whole:], self._highs[whole:]
        self._buckets = whole + self._fold(batch.rows, filled, *room)

    def _fold(self, rows: Array, filled: int, lows: Array, highs: Array) -> int:
        return kernels.fold_extremes(rows, filled, self.width, lows, highs)


class GappyEnvelope(Envelope):
    """Passes over missing values. A bucket that has no other is NaN."""

    def _fold(self, rows: Array, filled: int, lows: Array, highs: Array) -> int:
        starts = np.arange(-filled, len(rows), self.width).clip(0)
        for extreme, kept in (np.fmin, lows), (np.fmax, highs):
            earlier = kept[0].copy() if filled else np.nan
            kept[: len(starts)] = extreme.reduceat(rows, starts)
            kept[0] = extreme(kept[0], earlier)
        return len(starts)
