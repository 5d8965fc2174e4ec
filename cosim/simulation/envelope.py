"""The extremes of a signal over a whole run, in memory that does not grow with it."""

import numpy as np

from cosim.verdicts.stream import Array, Batch, Clock, Consumer

MAX_BUCKETS = 2000
CHEAP_WIDTH = 256
"""Narrower buckets cost more a row, so a long run skips them."""


class Envelope(Consumer):
    """The least and greatest value in each bucket, and their rows. Buckets double as they fill."""

    STATE = ("width", "buckets", "extremes")

    def __init__(self, clock: Clock, size: int, duration_s: float) -> None:
        self.clock, self._whole_batch = clock, clock.batch_rows
        self._cheap_rows = min(len(clock.rows(0.0, duration_s)), MAX_BUCKETS * CHEAP_WIDTH)
        self.width, self.buckets = 1, 0
        self.extremes = np.zeros((MAX_BUCKETS, 4, size))

    def consume(self, batch: Batch) -> None:
        """Fold the batch into the buckets that it touches."""
        rows, growth = batch.first + len(batch), 1
        planned = max(rows, self._cheap_rows) if rows >= self._whole_batch else rows
        while planned > MAX_BUCKETS * self.width * growth:
            growth *= 2
        self.width *= growth
        if growth > 1 and self.buckets:
            kept = merge_buckets(self.extremes[: self.buckets], growth)
            self.extremes[: len(kept)] = kept
        batch.fold(self.width, self.extremes[batch.first // self.width :])
        self.buckets = -(-rows // self.width)

    def arrays(self) -> dict[str, Array]:
        """Return each bucket's start, extremes and their times. An empty one's extremes are NaN."""
        lows, highs, low_rows, high_rows = self.extremes[: self.buckets].swapaxes(0, 1)
        lows, highs = np.where(lows <= highs, [lows, highs], np.nan)
        starts = np.arange(self.buckets) * self.width
        rows = {"time": starts, "minimum_time": low_rows, "maximum_time": high_rows}
        return {"minimum": lows, "maximum": highs} | {k: self.clock.time(rows[k]) for k in rows}


def merge_buckets(extremes: Array, count: int) -> Array:
    """Join each `count` neighbours of (buckets, 4, size): two extremes, and then where they lie."""
    members = np.arange(0, len(extremes), count)[:, np.newaxis] + np.arange(count)
    groups = extremes.take(members, axis=0, mode="clip")
    # The infinities stand in for NaN.
    picks = np.fmin(groups[:, :, 0], np.inf).argmin(1), np.fmax(groups[:, :, 1], -np.inf).argmax(1)
    return np.take_along_axis(groups, np.stack(2 * picks, axis=1)[:, np.newaxis], axis=1)[:, 0]
