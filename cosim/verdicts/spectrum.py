"""Welch's estimate of a one-sided spectral density, from a stream and in flat memory.

Segments lose their linear trend and take a four-term Blackman-Harris window. They overlap by three
quarters, so that an event reads the same within 5 % wherever it falls between them.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from cosim.verdicts import kernels
from cosim.verdicts.stream import Array, Batch, Clock, Consumer, Stream, exact

SEGMENT_S = 10000.0
SEGMENTS_SPAN = 5.5
"""A pass needs a record of this many segment lengths, which holds 19 segments."""
FINE_BINS_FROM_HZ = 0.01
COARSE_BINS_PER_DECADE = 5
FINE_BINS_PER_DECADE = 20
LINES_IN_NARROWEST_BIN = 5.8
"""As in the bin from 1 mHz with 10,000 s segments, whose 8 % scatter sets the thresholds."""
MOST_IN_A_BIN = 1.5
"""The factor by which a curve may change within a bin that could be halved."""

BOXCARS = 6
"""The anti-alias filter is this many moving averages in a row."""
MAX_DECIMATION = 20
END_ROWS = 2048
"""So many rows are kept from each end, as the filter all but loses the outermost."""
MEANS_IN_A_SEGMENT, END_MEANS = 400, 2200
"""Each end also keeps block means over the span of a pass, to predict slow signals from."""


class End(NamedTuple):
    """What leads to one end of a stretch, at three rates. Each is (size, count)."""

    rows: Array
    samples: Array
    means: Array


def bin_edges(band: tuple[float, float]) -> Array:
    """Return the edges of the logarithmic bins over which a verdict averages the power."""
    low, high = band
    knee = min(max(FINE_BINS_FROM_HZ, low), high)
    coarse = round(COARSE_BINS_PER_DECADE * math.log10(knee / low))
    fine = round(FINE_BINS_PER_DECADE * math.log10(high / knee))
    if not coarse or not fine:
        return np.geomspace(low, high, max(coarse + fine, 1) + 1)
    return np.append(np.geomspace(low, knee, coarse + 1)[:-1], np.geomspace(knee, high, fine + 1))


def widths_of_bins(edges: Array, centres: Array) -> Array:
    """Return the width of the bin that each of these frequencies lies in."""
    return np.diff(edges)[np.searchsorted(edges[1:-1], centres)]


def split_at_bends(edges: Array, frequency: Array, bound: Array) -> Array:
    """Halve each bin within which the bound changes much, so that a narrow dip is not averaged out.

    No bin becomes narrower than the narrowest that the thresholds allow for.
    """

    def parts(low: float, high: float) -> list[float]:
        inside = bound[slice(*np.searchsorted(frequency, (low, high)))]
        if len(inside) < 2 * LINES_IN_NARROWEST_BIN or inside.max() <= MOST_IN_A_BIN * inside.min():
            return [low]
        return parts(low, (low + high) / 2) + parts((low + high) / 2, high)

    return np.array([*(x for pair in itertools.pairwise(edges) for x in parts(*pair)), edges[-1]])


def shortest_segment(band: tuple[float, float]) -> float:
    """Return the shortest round segment length, in seconds, that resolves every bin of a band."""
    needed = LINES_IN_NARROWEST_BIN / np.diff(bin_edges(band)).min()
    decade = 10.0 ** math.floor(math.log10(needed))
    return next(decade * m for m in (1, 2, 5, 10) if decade * m >= needed)


def standard_segment(band: tuple[float, float]) -> float:
    """Return the segment length of the built-in requirements, in seconds."""
    return max(SEGMENT_S, 10.0 / band[0])


def decimation_for(step_s: float, highest_hz: float) -> int:
    """Return the decimation that leaves ten samples or more in a period of `highest_hz`.

    What folds into the band is then at least 110 dB down.
    """
    return min(max(math.floor(0.1 / (step_s * highest_hz) + 1e-9), 1), MAX_DECIMATION)


def average_in_bins(frequency: Array, power: Array, edges: Array) -> tuple[Array, Array]:
    """Return the mean frequency and the (bins, size) amplitude density of each bin with a line."""
    nudged = np.append(edges[:-1] * (1 - 1e-9), edges[-1] * (1 + 1e-9))
    lines = np.searchsorted(frequency, nudged)
    lines = lines[np.diff(lines, prepend=-1) > 0]  # np.unique would import numpy.ma.
    counts = np.diff(lines)
    centres = np.add.reduceat(frequency[: lines[-1]], lines[:-1]) / counts
    means = np.add.reduceat(power[:, : lines[-1]], lines[:-1], axis=1) / counts
    return centres, np.sqrt(means).T


class Welch(Consumer):
    """Sums the periodograms of every element of a stream over a window of rows."""

    STATE = (
        *("head", "tail", "unfiltered", "first", "samples", "early", "late", "unaveraged"),
        *("segments", "squares"),
    )

    def __init__(
        self, clock: Clock, size: int, rows: range, segment_s: float, decimation: int = 1
    ) -> None:
        self.size, self.rows, self.decimation = size, rows, decimation
        self.step_s = clock.step_s * decimation
        self.length = max(2 * math.floor(segment_s / self.step_s / 2 + 1e-9), 4)
        # One more sample of overlap makes up for those that the filter needs to fill.
        self.hop = max(self.length // 4 - (decimation > 1), 1)
        self.block = max(self.length // MEANS_IN_A_SEGMENT, 1)
        self.frequency = np.arange(self.length // 2 + 1) / (self.length * self.step_s)
        self.segments = 0
        self.squares = np.zeros((size, self.length + 2))
        """The sums for the real and the imaginary part of each line, side by side."""
        self.start_stretch()

    def start_stretch(self) -> None:
        """Begin the next segment with the next row."""
        self.head = self.tail = np.empty((0, self.size))
        """The first and the latest rows, if they are decimated."""
        self.unfiltered = 0
        """How many of the latest rows the next sample is made of."""
        self.first = self.samples = np.empty((self.size, 0))
        """The samples of the first segment, and those that are held for the next."""
        self.early = self.late = np.empty((self.size, 0))
        """The first and the latest block means."""
        self.unaveraged = 0
        """How many of the latest samples are in no mean yet."""

    @property
    def independent_segments(self) -> float:
        """How many independent periodograms the estimate is worth at least.

        Every other segment overlaps by half, and under this window those are independent.
        """
        return (self.segments + 1) / 2

    @property
    def weighted_s(self) -> float:
        """The time over which the estimate spreads the energy of a single event."""
        return self.segments * self.hop * self.step_s

    def consume(self, batch: Batch) -> None:
        """Add the segments that this batch completes."""
        if not len(rows := batch.within(self.rows).rows):
            return
        new = self._decimate(rows) if self.decimation > 1 else [rows.T]
        data = np.ascontiguousarray(np.hstack([self.samples, *new]))
        if self.first.shape[1] < self.length:
            self.first = data[:, : self.length].copy()
        fresh = data[:, self.samples.shape[1] - self.unaveraged :]
        self.unaveraged = fresh.shape[1] % self.block
        means = block_means(fresh[:, : fresh.shape[1] - self.unaveraged], self.block)
        if self.early.shape[1] < END_MEANS:
            self.early = np.hstack([self.early, means])[:, :END_MEANS]
        self.late = np.hstack([self.late, means])[:, -END_MEANS:]
        segments = kernels.taper(data, self.hop, window(self.length))
        if count := segments.shape[1]:
            parts = np.fft.rfft(segments).view(float)
            self.squares += np.einsum("esk,esk->ek", parts, parts)
        self.segments += count
        self.samples = data[:, count * self.hop :]

    def density(self) -> tuple[Array, Array]:
        """Return the frequencies and the (size, lines) power density, without the filter's droop.

        There must be a segment. The line at half the sampling rate is doubled like the others,
        so that white noise reads flat to the end.
        """
        scale = 2 * self.step_s / (self.segments * np.sum(window(self.length) ** 2))
        power = self.squares[:, ::2] + self.squares[:, 1::2]
        return self.frequency, power * (scale / power_gain(self.length, self.decimation))

    def ends(self) -> list[End]:
        """Return the start, with time reversed, and the end."""
        start = self.head.T, self.first[:, : self.length - self.hop], self.early
        end = End(self.tail.T, self.samples.copy(), self.late)
        return [End(*(values[:, ::-1] for values in start)), end]

    def for_plotting(self, bins_per_decade: int = 50) -> tuple[Array, Array]:
        """Return the amplitude density in fine bins, over the range where it can be trusted."""
        frequency, power = self.density()
        # The window's main lobe covers the first lines, and aliases grow near the last.
        low, high = frequency[min(4, len(frequency) - 2)], frequency[-1] / min(self.decimation, 2)
        count = math.ceil(bins_per_decade * math.log10(high / low))
        return average_in_bins(frequency, power, np.geomspace(low, high, count + 1))

    def _decimate(self, rows: Array) -> list[Array]:
        # Only the rows at the seam are joined, which saves a copy of the whole batch.
        step, waiting = self.decimation, self.tail[len(self.tail) - self.unfiltered :]
        taps, aligned = _taps(step), -len(waiting) % step
        seam = np.vstack([waiting, rows[: aligned + len(taps) - 1]])
        new = [kernels.decimate(part, taps, step) for part in (seam, rows[aligned:])]
        self.unfiltered += len(rows) - step * sum(part.shape[1] for part in new)
        if len(self.head) < END_ROWS:
            self.head = np.vstack([self.head, rows[: END_ROWS - len(self.head)]])
        self.tail = np.vstack([self.tail, rows[-END_ROWS:]])[-END_ROWS:]
        return new


def block_means(series: Array, block: int) -> Array:
    """Average (size, count) in blocks, of which the last ends with the series."""
    blocks = series[:, series.shape[1] % block :].reshape(len(series), -1, block)
    return blocks @ np.full(block, 1 / block)


def estimate_of(values: Array, step_s: float, segment_s: float, decimation: int = 1) -> Welch:
    """Return the estimate of rows that are all at hand, as (rows,) or (rows, size)."""
    rows = values.reshape(len(values), -1)
    stream = Stream(Clock(exact(step_s)), rows.shape[1])
    welch = stream.attach(Welch(stream.clock, stream.size, range(len(rows)), segment_s, decimation))
    stream.push(rows)
    stream.flush()
    return welch


@functools.lru_cache(maxsize=64)
def power_gain(length: int, decimation: int) -> Array:
    """Return the anti-alias filter's gain in power at each line of a segment."""
    cycles = np.fft.rfftfreq(length)
    return (np.sinc(cycles) / np.sinc(cycles / decimation)) ** (2 * BOXCARS)


@functools.lru_cache(maxsize=64)
def window(length: int) -> Array:
    """Return the periodic Blackman-Harris window."""
    angle = 2 * np.pi * np.arange(length) / length
    terms = (0.35875, -0.48829, 0.14128, -0.01168)
    return np.sum([term * np.cos(k * angle) for k, term in enumerate(terms)], axis=0)


@functools.cache
def _taps(decimation: int) -> Array:
    return functools.reduce(np.convolve, [np.full(decimation, 1 / decimation)] * BOXCARS)
