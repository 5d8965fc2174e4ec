"""Welch's estimate of a one-sided spectral density, from a stream and in flat memory.

Segments lose their linear trend and take a four-term Blackman-Harris window. They overlap by three
quarters, so that an event reads the same within 5 % wherever it falls between them.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from cosim.verdicts import kernels
from cosim.verdicts.stream import BATCH_ROWS, Array, Batch, Clock, Consumer, exact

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


def bin_edges(band: tuple[float, float]) -> Array:
    """Return the edges of the logarithmic bins over which a verdict averages the power."""
    low, high = band
    knee = min(max(FINE_BINS_FROM_HZ, low), high)
    coarse = round(COARSE_BINS_PER_DECADE * math.log10(knee / low))
    fine = round(FINE_BINS_PER_DECADE * math.log10(high / knee))
    if not coarse or not fine:
        return np.geomspace(low, high, max(coarse + fine, 1) + 1)
    return np.append(np.geomspace(low, knee, coarse + 1)[:-1], np.geomspace(knee, high, fine + 1))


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

    STATE = ("undecimated", "samples", "held", "segments", "summed", "first", "inner_steps")

    def __init__(
        self, clock: Clock, size: int, rows: range, segment_s: float, decimation: int = 1
    ) -> None:
        self.rows = rows
        self.decimation = decimation
        self.step_s = clock.step_s * decimation
        self.length = max(2 * math.floor(segment_s / self.step_s / 2 + 1e-9), 4)
        # One more sample of overlap makes up for those that the filter needs to fill.
        self.hop = max(self.length // 4 - (decimation > 1), 1)
        self.undecimated = np.empty((size, 0))
        self._samples = np.empty((size, self.length))
        self.held = 0
        self.segments = 0
        self.summed = np.zeros((size, self.length // 2 + 1))
        self.first = np.empty((size, 0))
        """The samples of the first segment."""
        self.inner_steps = np.zeros((size, max((self.length // 32).bit_length(), 1)))
        """The largest steps between the middles of the first and the last segment, by scale."""

    @property
    def samples(self) -> Array:
        """The samples that are held for the next segment."""
        return self._samples[:, : self.held]

    @samples.setter
    def samples(self, samples: Array) -> None:
        self._samples[:, : samples.shape[1]] = samples

    @property
    def frequency(self) -> Array:
        """The frequency of each spectral line, in Hz."""
        return np.arange(self.length // 2 + 1) / (self.length * self.step_s)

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

    @property
    def noise_bandwidth_hz(self) -> float:
        """A tone's power over this is the density in its line."""
        window, _ = _window_and_ramp(self.length)
        return float(np.sum(window**2) / np.sum(window) ** 2 / self.step_s)

    def consume(self, batch: Batch) -> None:
        """Add the segments that this batch completes."""
        rows = batch.within(self.rows).rows
        new = self._decimate(rows) if len(rows) and self.decimation > 1 else rows.T
        count = new.shape[1]
        if self.held + count >= self.length:
            data = np.empty((len(new), self.held + count))
            data[:, : self.held], data[:, self.held :] = self.samples, new
            new = data[:, self._add(data) * self.hop :]
            self.held, count = 0, new.shape[1]
        self._samples[:, self.held : self.held + count] = new
        self.held += count

    def density(self) -> tuple[Array, Array]:
        """Return the frequencies and the (size, lines) power density, without the filter's droop.

        There must be a segment. The line at half the sampling rate is doubled like the others,
        so that white noise reads flat to the end.
        """
        window, _ = _window_and_ramp(self.length)
        scale = 2 * self.step_s / (self.segments * np.sum(window**2))
        return self.frequency, self.summed * (scale / _power_gain(self.length, self.decimation))

    def stretches(self) -> Iterator["Welch"]:
        """Yield the estimate with the ends of each stretch that has no gap. A run has one."""
        yield self

    def periodogram(self, samples: Array) -> tuple[Array, Array, float]:
        """Return the frequencies and power density of (size, count) samples, as one segment.

        The third value is the share of that power which `density` would show, if it saw the
        middle of this segment with full weight.
        """
        length = samples.shape[1]
        window, ramp = _window_and_ramp(length)
        power = np.zeros((len(samples), length // 2 + 1))
        tapered = kernels.taper(np.ascontiguousarray(samples), length, window, ramp)
        kernels.add_power(np.fft.rfft(tapered), power)
        seen_s = float(window @ window) * self.step_s
        power *= 2 * self.step_s**2 / seen_s / _power_gain(length, self.decimation)
        return np.arange(length // 2 + 1) / (length * self.step_s), power, seen_s / self.weighted_s

    def for_plotting(self, bins_per_decade: int = 50) -> tuple[Array, Array]:
        """Return the amplitude density in fine bins, over the range where it can be trusted."""
        frequency, power = self.density()
        # The window's main lobe covers the first lines, and aliases grow near the last.
        low, high = frequency[min(4, len(frequency) - 2)], frequency[-1]
        if self.decimation > 1:
            high /= 2
        count = math.ceil(bins_per_decade * math.log10(high / low))
        return average_in_bins(frequency, power, np.geomspace(low, high, count + 1))

    def _decimate(self, new: Array) -> Array:
        # Only the rows at the seam are joined, which saves a copy of the whole batch.
        aligned = -self.undecimated.shape[1] % self.decimation
        reach = aligned + (BOXCARS - 1) * self.decimation
        seam = np.concatenate([self.undecimated.T, new[:reach]])
        filtered, rest = _filter(np.ascontiguousarray(seam), self.decimation)
        if len(new) > reach:
            more, rest = _filter(new[aligned:], self.decimation)
            filtered = np.concatenate([filtered, more], axis=1)
        self.undecimated = rest.copy().T
        return filtered

    def _add(self, data: Array) -> int:
        """Add the whole segments of (size, samples), and return how many they are."""
        segments = kernels.taper(data, self.hop, *_window_and_ramp(self.length))
        kernels.add_power(np.fft.rfft(segments), self.summed)
        count, middle = segments.shape[1], self.length // 2
        start = middle - self.hop if self.first.size else middle
        if not self.first.size:
            self.first = data[:, : self.length].copy()
        inner = data[:, start : middle + (count - 1) * self.hop]
        steps = kernels.largest_steps(inner, self.inner_steps.shape[1])
        self.inner_steps = np.maximum(self.inner_steps, steps)
        self.segments += count
        return count


def estimate_of(values: Array, step_s: float, segment_s: float, decimation: int = 1) -> Welch:
    """Return the estimate of rows that are all at hand, as (rows,) or (rows, size)."""
    rows = values.reshape(len(values), -1)
    welch = Welch(Clock(exact(step_s)), rows.shape[1], range(len(values)), segment_s, decimation)
    for first in range(0, len(values), BATCH_ROWS):
        welch.consume(Batch(first, rows[first : first + BATCH_ROWS]))
    return welch


@functools.lru_cache(maxsize=64)
def _power_gain(length: int, decimation: int) -> Array | float:
    """Return the anti-alias filter's gain in power at each line of a segment."""
    cycles = np.fft.rfftfreq(length)
    return (
        (np.sinc(cycles) / np.sinc(cycles / decimation)) ** (2 * BOXCARS) if decimation > 1 else 1.0
    )


def _filter(rows: Array, decimation: int) -> tuple[Array, Array]:
    """Return the decimated samples as (size, count), and the rows that later ones depend on."""
    filtered = kernels.decimate(rows, _taps(decimation), decimation)
    return filtered, rows[filtered.shape[1] * decimation :]


@functools.lru_cache(maxsize=64)
def _window_and_ramp(length: int) -> tuple[Array, Array]:
    """Return the periodic Blackman-Harris window, and a centred ramp of unit length."""
    angle = 2 * np.pi * np.arange(length) / length
    terms = (0.35875, -0.48829, 0.14128, -0.01168)
    window = np.sum([term * np.cos(k * angle) for k, term in enumerate(terms)], axis=0)
    ramp = np.arange(length) - (length - 1) / 2
    return window, ramp / np.sqrt(np.sum(ramp**2))


@functools.cache
def _taps(decimation: int) -> Array:
    """Return the filter, padded to BOXCARS whole blocks of samples."""
    taps = functools.reduce(np.convolve, [np.full(decimation, 1 / decimation)] * BOXCARS)
    return np.append(taps, np.zeros(BOXCARS * decimation - len(taps)))
