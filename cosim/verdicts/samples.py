"""A signal that was recorded elsewhere: its own rate, and its rows on the even grid of that rate.

No value is changed or made up. Each row goes to the nearest point of the grid, and a point that
has no row is NaN.
"""

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.stream import Array, Clock

Blocks: TypeAlias = Callable[[], Iterator[tuple[Array, Array]]]
"""Yields a signal in pieces: rising times since the epoch, and (count, size) rows.

A value that is missing is NaN. Each call starts again from the first row.
"""

BLOCK_ROWS = 1 << 16
LISTED_GAP_S = 30.0
MOST_LISTED_GAPS = 100
_SHORTEST_STEP_S = 1e-5
_PHASE_ROWS = 1025
"""The grid follows a drifting clock by the mean offset of this many stamps."""
_MOST_CROWDED = 0.01
"""If a greater share of the rows must share a point of the grid, the signal has no one rate."""


class Samples:
    """Reads a signal once to learn its rate and span. `on_grid` reads it again.

    `usual_step_s` is the time between values at which the signal's bounds are meant.
    """

    def __init__(
        self, blocks: Blocks, size: int, usual_step_s: float, averaged: bool = False
    ) -> None:
        self.blocks, self.size, self.usual_step_s = blocks, size, usual_step_s
        self.averaged = averaged
        """Whether each row is known to be a mean over its step."""
        self.count, self.crowded = 0, 0
        self.gaps: list[tuple[float, float]] = []
        """The times between which rows are missing, for the first long gaps."""
        self.first_s, self.last_s, stamped_s = math.inf, -math.inf, -math.inf
        latest = np.full(size, -math.inf)
        steps, weights = [], []
        for times, rows in blocks():
            stamped_s, present = times.max(initial=stamped_s), ~np.isnan(rows)
            latest = np.maximum(latest, [times[each].max(initial=-math.inf) for each in present.T])
            times = times[any_in_row(present)]
            self.first_s = float(times.min(initial=self.first_s))
            self.count += len(times)
            if step_s := _step_of(times):
                steps.append(step_s)
                weights.append(len(times))
        self.given: NDArray[np.bool_] = np.isfinite(latest)
        """Whether each element has any value."""
        self.last_s = float(latest.max())
        step_s = usual_step_s
        if steps:
            step_s = float(np.quantile(steps, 0.5, weights=weights, method="inverted_cdf"))
        # The stamps of a block tell its step only to about one step over the block's length.
        doubt = 2 / min(max(self.count, 2000), BLOCK_ROWS)
        self.clock = Clock(_simplest(max(step_s, _SHORTEST_STEP_S), doubt))
        ended_s = float(latest[self.given].min(initial=stamped_s))
        self.blank_from_s = ended_s if stamped_s - ended_s > self.long_gap_s else None
        """If the times go on after the values have ended, as when a simulator diverges: when."""

    @property
    def long_gap_s(self) -> float:
        """The length beyond which a gap is more than a few dropped rows."""
        return max(LISTED_GAP_S, 4.5 * self.clock.step_s)

    @property
    def is_slow(self) -> bool:
        """Whether the rows are further apart than the signal's usual step."""
        return self.clock.step_s > 1.01 * self.usual_step_s

    @property
    def is_sparse(self) -> bool:
        """Whether it has fewer rows than its usual step would give."""
        return 1.01 * self.count * self.usual_step_s < self.last_s - self.first_s

    @property
    def is_even(self) -> bool:
        """Whether the rows fit one rate. This is known once `on_grid` has run."""
        return self.crowded <= _MOST_CROWDED * self.count

    def on_grid(self, end_s: float) -> Iterator[Array]:
        """Yield a row for each point of the grid from time zero to `end_s`, in pieces."""
        done, stop = 0, len(self.clock.rows(0.0, end_s))
        for points, rows in self._placed(end_s, stop - 1):
            self._note_gaps(np.append(done - 1, points))
            if len(points):
                yield from self._spread(range(done, points[-1] + 1), points, rows)
                done = points[-1] + 1
        self._note_gaps(np.array([done - 1, stop]))
        yield from self._spread(range(done, stop), np.empty(0, int), np.empty((0, self.size)))

    def _placed(self, end_s: float, last: int) -> Iterator[tuple[NDArray[np.int64], Array]]:
        """Yield rising points of the grid, each with one row."""
        last_point, last_row, phase = np.empty(0, int), np.empty((0, self.size)), 0.0
        for times, rows in self.blocks():
            inside = np.abs(times - end_s / 2) <= (end_s + self.clock.step_s) / 2
            if not (present := inside & any_in_row(~np.isnan(rows))).all():
                times, rows = times[present], rows[present]
            if not len(times):
                continue
            points, phase = _nearest_points(times / self.clock.step_s, phase)
            points = np.maximum.accumulate(np.append(last_point, points.clip(0, last)))
            rows = np.concatenate([last_row, rows])
            if not (is_first := np.diff(points, prepend=points[0] - 1) > 0).all():
                # The largest value stays, so that no peak is lost. A repeated row costs nothing.
                starts, differs = np.flatnonzero(is_first), np.abs(np.diff(rows, axis=0)) > 0
                self.crowded += int((~is_first[1:] & differs.any(axis=1)).sum())
                low, high = np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)
                points, rows = points[starts], np.where(-low > high, low, high)
            yield points[:-1], rows[:-1]
            last_point, last_row = points[-1:], rows[-1:]
        yield last_point, last_row

    def _spread(self, span: range, points: NDArray[np.int64], rows: Array) -> Iterator[Array]:
        for first in span[::BLOCK_ROWS]:
            count = min(BLOCK_ROWS, span.stop - first)
            inside = slice(*np.searchsorted(points, (first, first + count)))
            if len(piece := rows[inside]) < count:
                piece = np.full((count, self.size), np.nan)
                piece[points[inside] - first] = rows[inside]
            yield piece

    def _note_gaps(self, points: NDArray[np.int64]) -> None:
        times = self.clock.time(points)
        after = np.flatnonzero(np.diff(times) > self.long_gap_s)
        for k in after[: MOST_LISTED_GAPS - len(self.gaps)]:
            self.gaps.append((max(float(times[k]), 0.0), float(times[k + 1])))


def any_in_row(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return `flags.any(axis=1)`, in a tenth of the time that NumPy takes for narrow rows."""
    return functools.reduce(np.logical_or, flags.T)


def in_blocks(times: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Yield a signal that is all at hand as `Blocks` do."""
    for first in range(0, len(times), BLOCK_ROWS):
        yield times[first : first + BLOCK_ROWS], rows[first : first + BLOCK_ROWS]


def _step_of(times: Array) -> float | None:
    """Return the usual time between stamps. Ever longer spans of them average out their jitter."""
    apart = np.diff(times)
    if not len(apart := apart[apart > 0]):
        return None
    step, lag = float(np.median(apart)), 4
    while 2 * lag <= len(times):
        spans = (times[lag:] - times[:-lag])[:: max(len(times) // 4096, 1)]
        if (counted := (steps := np.rint(spans / step)) > 0).any():
            step = float(np.median(spans[counted] / steps[counted]))
        lag *= 4
    return step


def _simplest(step_s: float, doubt: float) -> Fraction:
    """Return a plain fraction, such as 1/10, that the step equals within a relative `doubt`."""
    fractions = (Fraction(step_s).limit_denominator(10**digits) for digits in range(12))
    return next(each for each in fractions if abs(each - step_s) <= doubt * step_s)


def _nearest_points(places: Array, phase: float) -> tuple[NDArray[np.int64], float]:
    """Round times, counted in steps, to the grid. Return its offset from the last of them too."""
    points = np.rint(places - phase)
    if np.abs(places - phase - points).max() < 0.01:
        return points.astype(np.int64), phase
    from scipy.ndimage import median_filter, uniform_filter1d

    around = uniform_filter1d(np.exp(2j * np.pi * places), _PHASE_ROWS)
    phases = np.unwrap(np.append(phase, np.angle(around) / (2 * np.pi)), period=1)[1:]
    # A stamp that strays by over half a step still has its place between its neighbours.
    skipped = np.rint(places - phases).astype(np.int64) - np.arange(len(places))
    usual = median_filter(skipped, 9, mode="nearest")
    skipped = np.where(np.abs(usual - skipped) <= 1, usual, skipped)
    # Once the clock has drifted by most of a step, the grid slips, so that its times stay true.
    return skipped + np.arange(len(places)), float(phases[-1] - np.trunc(phases[-1] / 0.75))
