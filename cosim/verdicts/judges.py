"""Turn what the estimators have seen of a run into verdicts."""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.ends import has_burst, has_jump
from cosim.verdicts.requirement import Requirement, Verdict
from cosim.verdicts.spectrum import SEGMENTS_SPAN, Welch, average_in_bins, bin_edges, split_at_bends
from cosim.verdicts.stream import Array, Batch, Clock, Consumer
from cosim.verdicts.tones import LINES_PER_DRAW, Line, rare_ratio, worst_line

PASS_BELOW = 0.85
FAIL_ABOVE = 1.16
"""Fractions of a spectral bound. Between them, the estimate's own scatter could decide."""
EARLY_FALSE_FAILS = 1e-5
"""The chance that scatter alone fails a bin of a record that is too short to pass."""

STOPPED_EARLY = "the run stopped early"
TOO_SHORT = "the run is too short"
AT_AN_END = "an event near an end of the window or a gap, which the estimate barely sees"
TOO_CLOSE = "within the estimate's scatter of the bound"
TONE_TOO_CLOSE = f"a tone {TOO_CLOSE}"


@dataclass(frozen=True)
class Progress:
    """How far a run came, and whether that is as far as it was meant to."""

    time_s: float
    complete: bool


def window_of(requirement: Requirement, settled_s: float) -> tuple[float, float | None]:
    """Return the times between which a requirement is judged; an end of None is the run's."""
    start, end = requirement.window
    return settled_s if start is None else start, end


class MagnitudeJudge(Consumer):
    """Judges a bound on the peak, the mean or the RMS."""

    STATE = ("count", "peaks", "peak_rows", "sums", "first_violation")

    def __init__(self, requirement: Requirement, clock: Clock, size: int, settled_s: float) -> None:
        self.requirement = requirement
        self.clock = clock
        self.window = window_of(requirement, settled_s)
        self._rows = clock.rows(*self.window)
        self._elements = _elements(requirement, size)
        self.count = 0
        self.peaks = np.full(len(self._elements), -1.0)
        self.peak_rows = np.zeros(len(self._elements), dtype=np.int64)
        self.sums = np.zeros(len(self._elements))
        """Of the values for a mean, and of their squares for an RMS."""
        self.first_violation = -1

    def consume(self, batch: Batch) -> None:
        """Update the extremes and the sums."""
        if not (batch := batch.within(self._rows)):
            return
        if reference := self.requirement.reference:
            batch = Batch(batch.first, batch.rows - reference)
        self.count += len(batch)
        peaks = [batch.totals.peak(element) for element in self._elements]
        for k, (element, peak) in enumerate(zip(self._elements, peaks, strict=True)):
            if peak > self.peaks[k]:
                self.peaks[k] = peak
                self.peak_rows[k] = batch.first + np.abs(batch.rows[:, element]).argmax()
        bound, own = self.requirement.bound, slice(self._elements.start, self._elements.stop)
        if (kind := self.requirement.kind) != "peak":
            self.sums += (batch.totals.squares if kind == "rms" else batch.totals.sum)[own]
        elif self.first_violation < 0 and max(peaks) > bound:
            over = (np.abs(batch.rows[:, own]) > bound).any(axis=1)
            self.first_violation = batch.first + int(over.argmax())

    def verdict(self, progress: Progress) -> Verdict:
        """Fail a peak as soon as it is over; pass only when enough of the window was seen."""
        requirement, (start, end) = self.requirement, self.window
        needed_s = start + requirement.minimum_s if end is None else end
        found = unjudged(requirement, self.window)
        if not self.count:
            return _unfinished(found, progress, max(needed_s, self.clock.time(self._rows.start)))
        values = self.peaks if requirement.kind == "peak" else self._averages(self.count)
        worst = int(values.argmax())
        found = replace(
            found,
            value=_finite(values[worst]),
            element=self._elements[worst],
            worst_time_s=self.clock.time(int(self.peak_rows[worst])),
        )
        if self.first_violation >= 0:
            first_s = self.clock.time(self.first_violation)
            return replace(found, verdict="fail", first_violation_s=first_s)
        if _reached(progress, needed_s) and _window_closed(progress, end):
            return replace(found, verdict="pass" if values[worst] <= requirement.bound else "fail")
        # An average fails early if it would be over even with zeros for the rest of what it needs.
        rows = max(len(self.clock.rows(start, needed_s)), self.count)
        if progress.complete and not self._averages(rows)[worst] <= requirement.bound:
            return replace(found, verdict="fail")
        return _unfinished(found, progress, needed_s)

    def _averages(self, rows: int) -> Array:
        return np.sqrt(self.sums / rows) if self.requirement.kind == "rms" else self.sums / rows


class SpectrumJudge:
    """Judges a spectral bound on an estimate that other requirements may share."""

    def __init__(
        self, requirement: Requirement, welch: Welch, segment_s: float, settled_s: float
    ) -> None:
        assert requirement.band is not None
        self.requirement = requirement
        self.welch = welch
        self._band = requirement.band
        self.window = window_of(requirement, settled_s)
        self._segment_s = segment_s
        self._needed_s = self.window[0] + SEGMENTS_SPAN * segment_s
        self._elements = _elements(requirement, len(welch.summed))

    def bins(self) -> tuple[Array, Array] | None:
        """Return the frequencies and (bins, elements) densities that are held to the bound."""
        if not self.welch.segments:
            return None
        frequency, power = self.welch.density()
        # Against a curve, each line counts by its ratio to the bound at its own frequency.
        levelled = power[self._elements] / self._shape(frequency) ** 2
        centres, density = average_in_bins(frequency, levelled, self._edges())
        return centres, density * self._shape(centres)[:, np.newaxis]

    def verdict(self, progress: Progress) -> Verdict:
        """Hold the worst bin and the worst tone to the bound, with room for their scatter."""
        requirement, end = self.requirement, self.window[1]
        estimated_s = max(self._needed_s, end or 0.0)
        # A high band is soon estimated, but what it holds changes around the orbit.
        needed_s = max(estimated_s, self.window[0] + requirement.minimum_s * (end is None))
        found = replace(unjudged(requirement, self.window), segment_s=self._segment_s)
        if (bins := self.bins()) is None:
            return _unfinished(found, progress, needed_s)
        frequency, density = bins
        long_enough = _reached(progress, estimated_s)
        ratios = density / requirement.bound_at(frequency)[:, np.newaxis]
        limits = [self._limit(lines, long_enough) for lines in self._lines_in_bins(frequency)]
        failed = ~(ratios <= np.array(limits)[:, np.newaxis])
        # In a short record, a narrow bin may read higher than one that fails, by scatter alone.
        ranked = np.where(failed, ratios, 0) if failed.any() else ratios
        worst_bin, column = map(int, np.unravel_index(ranked.argmax(), ratios.shape))
        ratio, value = ratios[worst_bin, column], density[worst_bin, column]
        worst_hz, element, doubt = float(frequency[worst_bin]), self._elements[column], TOO_CLOSE
        if failed.any():
            span = self._span(frequency, failed[:, column], worst_bin)
            found = replace(found, verdict="fail", failed_band_hz=span)
        if line := self._worst_line():
            line_ratio = line.density / requirement.bound_at(line.tone.frequency_hz)
            if line_ratio > self._limit(1, long_enough):
                found = replace(found, verdict="fail", tone=line.tone)
            if line_ratio > ratio and (found.tone or not failed.any()):
                ratio, value, element = line_ratio, line.density, line.element
                worst_hz, doubt = line.tone.frequency_hz, TONE_TOO_CLOSE
        bound = float(requirement.bound_at(worst_hz))
        found = replace(
            found, value=_finite(value), bound=bound, element=element, worst_frequency_hz=worst_hz
        )
        if found.verdict == "fail":
            return found
        if not _reached(progress, needed_s) or not _window_closed(progress, end):
            return _unfinished(found, progress, needed_s)
        if ratio >= PASS_BELOW:
            return replace(found, reason=doubt)
        elements, bound_at = self._elements, requirement.bound_at
        for welch in self.welch.stretches():
            if has_jump(welch, elements, frequency, bound_at) or has_burst(
                welch, elements, self._band, bound_at, noise=ratio
            ):
                return replace(found, reason=AT_AN_END)
        return replace(found, verdict="pass")

    def _limit(self, lines: float, long_enough: bool) -> float:
        """Return the share of the bound above which the mean of so many lines fails."""
        if long_enough:
            return FAIL_ABOVE
        freedom = 2 * self.welch.independent_segments * max(lines / LINES_PER_DRAW, 1)
        return FAIL_ABOVE * math.sqrt(rare_ratio(freedom, math.inf, EARLY_FALSE_FAILS))

    def _lines_in_bins(self, centres: Array) -> Array:
        edges = self._edges()
        return np.diff(edges)[np.searchsorted(edges[1:-1], centres)] / self.welch.frequency[1]

    def _shape(self, frequency: Array) -> Array:
        """Return the bound over its lowest value, which is 1 throughout but for a curve."""
        return self.requirement.bound_at(frequency) / self.requirement.bound

    def _edges(self) -> Array:
        edges = bin_edges(self._band)
        if (curve := self.requirement.curve) is None:
            return edges
        return split_at_bends(edges, self.welch.frequency, curve(self.welch.frequency))

    def _span(self, centres: Array, failed: NDArray[np.bool_], worst: int) -> tuple[float, float]:
        """Return the outer edges of the failed bins that adjoin the worst."""
        held = np.flatnonzero(~failed)
        first = held[held < worst].max(initial=-1) + 1
        last = held[held > worst].min(initial=len(failed)) - 1
        edges = self._edges()
        low, high = np.searchsorted(edges[1:-1], centres[[first, last]], side="right")
        return float(edges[low]), float(edges[high + 1])

    def _worst_line(self) -> Line | None:
        def least(frequency: Array) -> Array:
            return PASS_BELOW * self.requirement.bound_at(frequency)

        with np.errstate(all="ignore"):  # A run that diverges has infinite lines.
            return worst_line(self.welch, self._elements, self._band, least)


def _elements(requirement: Requirement, size: int) -> range:
    element = requirement.element
    if element is not None and not 0 <= element < size:
        raise ValueError(f"{requirement.name}: {requirement.port} has no element {element}")
    return range(size) if element is None else range(element, element + 1)


def _reached(progress: Progress, time_s: float) -> bool:
    return progress.time_s >= time_s - 1e-6


def _window_closed(progress: Progress, end_s: float | None) -> bool:
    return progress.complete if end_s is None else _reached(progress, end_s)


def _finite(value: float) -> float:
    """Return the largest float in place of infinity or NaN, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else sys.float_info.max


def _unfinished(found: Verdict, progress: Progress, needed_s: float) -> Verdict:
    """Give an undecided verdict the reason why its window was not seen in full."""
    reason = TOO_SHORT if progress.complete else STOPPED_EARLY
    return replace(
        found, reason=reason, needed_s=None if _reached(progress, needed_s) else needed_s
    )


def unjudged(requirement: Requirement, window: tuple[float, float | None]) -> Verdict:
    """Return an undecided verdict without a value, for a judge to fill in."""
    curve = requirement.curve
    return Verdict(
        name=requirement.name,
        value=None,
        bound=requirement.bound,
        unit=requirement.unit,
        verdict="undecided",
        kind=requirement.kind,
        signal=f"{requirement.member}/{requirement.port}",
        element=requirement.element,
        window_s=window,
        band_hz=requirement.band,
        curve=None if curve is None else tuple(zip(curve.frequencies, curve.values, strict=True)),
    )
