"""How many rows a run stores, and the envelope that keeps the peaks between them."""

import math
from fractions import Fraction

import numpy as np

from cosim.verdicts import kernels
from cosim.verdicts.stream import Array, Batch, Clock, Consumer

MAX_DEFAULT_ROWS = 500_000
DEFAULT_STEPS_S = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200)
MAX_BUCKETS = 2000
CHEAP_WIDTH = 256
"""Narrower buckets cost more a row, so a long run skips them."""


def default_step_s(duration_s: float) -> int:
    """Return one second, or the first round step that keeps a run to a practical size."""
    fitting = (step for step in DEFAULT_STEPS_S if duration_s / step <= MAX_DEFAULT_ROWS)
    return next(fitting, DEFAULT_STEPS_S[-1])


def whole_periods(step: Fraction, period: Fraction) -> Fraction:
    """Round a step up to a whole number of a member's periods."""
    return math.ceil(step / period) * period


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
            for extreme, kept in (np.minimum, self._lows), (np.maximum, self._highs):
                kept[: len(starts)] = extreme.reduceat(kept[: self._buckets], starts)
        whole, filled = divmod(batch.first, self.width)
        room = self._lows[whole:], self._highs[whole:]
        self._buckets = whole + kernels.fold_extremes(batch.rows, filled, self.width, *room)
