"""The extremes of a signal over a whole run, in memory that does not grow with it."""

import numpy as np

from cosim.verdicts.stream import Array, Batch, Clock, Consumer

MAX_BUCKETS = 2000
CHEAP_WIDTH = 256
"""Narrower buckets cost more a row, so a long run skips them."""


class Envelope(Consumer):
    """The least and greatest value in each bucket of rows. Buckets double as the run grows."""

    STATE = ("width", "buckets", "extremes")

    def __init__(self, clock: Clock, size: int, duration_s: float) -> None:
        self.clock, self._whole_batch = clock, clock.batch_rows
        self._cheap_rows = min(len(clock.rows(0.0, duration_s)), MAX_BUCKETS * CHEAP_WIDTH)
        self.width, self.buckets = 1, 0
        self.extremes = np.zeros((MAX_BUCKETS, 2, size))

    def consume(self, batch: Batch) -> None:
        """Fold the batch into the buckets that it touches."""
        rows, growth = batch.first + len(batch), 1
        planned = max(rows, self._cheap_rows) if rows >= self._whole_batch else rows
        while planned > MAX_BUCKETS * self.width * growth:
            growth *= 2
        self.width *= growth
        if growth > 1 and self.buckets:
            starts, kept = np.arange(0, self.buckets, growth), self.extremes[: self.buckets]
            for side, extreme in enumerate((np.minimum, np.maximum)):
                kept[: len(starts), side] = extreme.reduceat(kept[:, side], starts)
        whole, filled = divmod(batch.first, self.width)
        batch.fold(filled, self.width, self.extremes[whole:])
        self.buckets = -(-rows // self.width)

    def arrays(self) -> dict[str, Array]:
        """Return each bucket's start and extremes. Those of a bucket with no value are NaN."""
        lows, highs = self.extremes[: self.buckets].swapaxes(0, 1)
        lows, highs = np.where(lows <= highs, [lows, highs], np.nan)
        time = self.clock.time(np.arange(self.buckets) * self.width)
        return {"time": time, "minimum": lows, "maximum": highs}
