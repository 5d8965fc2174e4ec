"""Turn what the estimators have seen of a run into verdicts."""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np

from cosim.verdicts import spectrum
from cosim.verdicts.ends import hides_an_event
from cosim.verdicts.requirement import Requirement, Verdict
from cosim.verdicts.stream import Array, Stream, Tally
from cosim.verdicts.tones import LINES_PER_DRAW, rare_ratio, worst_line

PASS_BELOW = 0.85
FAIL_ABOVE = 1.16
"""Fractions of a spectral bound. Between them, the estimate's own scatter could decide."""
EARLY_FALSE_FAILS = 1e-5
"""The chance that scatter alone fails a bin of a record that is too short to pass."""

STOPPED_EARLY = "the run stopped early"
TOO_SHORT = "the run is too short"
AT_AN_END = "an event near an end of the window or a gap, which the estimate barely sees"
TOO_CLOSE = "within the estimate's scatter of the bound"


@dataclass(frozen=True)
class Progress:
    """How far a run came, and whether that is as far as it was meant to."""

    time_s: float
    complete: bool

    def reached(self, time_s: float) -> bool:
        """Tell whether the run came to a time."""
        return self.time_s >= time_s - 1e-6


def window_of(requirement: Requirement, settled_s: float) -> tuple[float, float | None]:
    """Return the times between which a requirement is judged; an end of None is the run's."""
    start, end = requirement.window
    return settled_s if start is None else start, end


def unjudged(requirement: Requirement, settled_s: float, reason: str = "") -> Verdict:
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
        window_s=window_of(requirement, settled_s),
        band_hz=requirement.band,
        reason=reason,
        curve=None if curve is None else tuple(zip(curve.frequencies, curve.values, strict=True)),
    )


class Judge:
    """What all judges know: a requirement, its elements and its window."""

    def __init__(self, requirement: Requirement, size: int, settled_s: float) -> None:
        self.requirement, element = requirement, requirement.element
        self.elements = range(size) if element is None else range(element, element + 1)
        self.window = start, end = window_of(requirement, settled_s)
        self._blank = unjudged(requirement, settled_s)
        self._needed_s = start + requirement.minimum_s if end is None else end

    def _has_seen_enough(self, progress: Progress) -> bool:
        return progress.reached(self._needed_s) and (
            progress.complete or self.window[1] is not None
        )

    def _unfinished(self, found: Verdict, progress: Progress) -> Verdict:
        """Give an undecided verdict the reason why its window was not seen in full."""
        reason = TOO_SHORT if progress.complete else STOPPED_EARLY
        needed_s = None if progress.reached(self._needed_s) else self._needed_s
        return replace(found, reason=reason, needed_s=needed_s)


class MagnitudeJudge(Judge):
    """Judges a bound on the peak, the mean or the RMS of a stream, which it taps."""

    def __init__(self, requirement: Requirement, stream: Stream, settled_s: float) -> None:
        super().__init__(requirement, stream.size, settled_s)
        self._clock, rows = stream.clock, stream.clock.rows(*self.window)
        self._needed_s = max(self._needed_s, stream.clock.time(rows.start))
        level = requirement.bound if requirement.kind == "peak" else math.inf
        self.tallies = {each: stream.attach(Tally(rows, each, level)) for each in self.elements}
        for tally in self.tallies.values():
            tally.reference, tally.squared = requirement.reference, requirement.kind == "rms"

    def verdict(self, progress: Progress) -> Verdict:
        """Fail a peak as soon as it is over; pass only when enough of the window was seen."""
        bound, clock = self.requirement.bound, self._clock
        seen = {element: tally for element, tally in self.tallies.items() if tally.count}
        if not seen:
            return self._unfinished(self._blank, progress)
        element = max(seen, key=lambda element: self._value(seen[element]))
        value, worst_s = self._value(seen[element]), clock.time(seen[element].peak_row)
        found = replace(self._blank, value=value, element=element, worst_time_s=worst_s)
        if over := [tally.first_over for tally in seen.values() if tally.first_over >= 0]:
            return replace(found, verdict="fail", first_violation_s=clock.time(min(over)))
        if self._has_seen_enough(progress):
            return replace(found, verdict="pass" if value <= bound else "fail")
        # An average fails early if it would be over even with zeros for the rest of what it needs.
        needed = len(clock.rows(self.window[0], self._needed_s))
        if progress.complete and self._value(seen[element], needed) > bound:
            return replace(found, verdict="fail")
        return self._unfinished(found, progress)

    def _value(self, tally: Tally, least_rows: int = 0) -> float:
        mean = tally.sum / max(tally.count, least_rows)
        average = math.sqrt(mean) if tally.squared else mean
        return _finite(tally.peak if self.requirement.kind == "peak" else average)


class SpectrumJudge(Judge):
    """Judges a spectral bound on an estimate that other requirements may share."""

    def __init__(
        self, requirement: Requirement, welch: spectrum.Welch, segment_s: float, settled_s: float
    ) -> None:
        super().__init__(requirement, welch.size, settled_s)
        assert requirement.band is not None
        self.welch, self.band, self.segment_s = welch, requirement.band, segment_s
        self._blank = replace(self._blank, segment_s=segment_s)
        start, end = self.window
        self._estimated_s = max(start + spectrum.SEGMENTS_SPAN * segment_s, end or 0.0)
        # A high band is soon estimated, but what it holds changes around the orbit.
        self._needed_s = max(self._needed_s, self._estimated_s)
        self._edges = spectrum.bin_edges(self.band)
        if curve := requirement.curve:
            lines = welch.frequency
            self._edges = spectrum.split_at_bends(self._edges, lines, curve(lines))

    def bins(self) -> tuple[Array, Array] | None:
        """Return the frequencies and (bins, elements) densities that are held to the bound."""
        if not self.welch.segments:
            return None
        (frequency, power), requirement = self.welch.density(), self.requirement
        # Against a curve, each line counts by its ratio to the bound at its own frequency.
        levelled = power[self.elements] / (requirement.bound_at(frequency) / requirement.bound) ** 2
        centres, density = spectrum.average_in_bins(frequency, levelled, self._edges)
        return centres, density * (requirement.bound_at(centres) / requirement.bound)[:, np.newaxis]

    def verdict(self, progress: Progress) -> Verdict:
        """Hold the worst bin and the worst tone to the bound, with room for their scatter."""
        if (bins := self.bins()) is None:
            return self._unfinished(self._blank, progress)
        (frequency, density), bound_at, found = bins, self.requirement.bound_at, self._blank
        ratios = density / bound_at(frequency)[:, np.newaxis]
        lines = spectrum.widths_of_bins(self._edges, frequency) / self.welch.frequency[1]
        failed = ~(ratios <= [[self._limit(count, progress)] for count in lines])
        # In a short record, a narrow bin may read higher than one that fails, by scatter alone.
        ranked = np.where(failed, ratios, 0) if failed.any() else ratios
        worst, column = divmod(int(ranked.argmax()), len(self.elements))
        ratio, value = ratios[worst, column], density[worst, column]
        worst_hz, element, doubt = float(frequency[worst]), self.elements[column], TOO_CLOSE
        if failed.any():
            span = self._span(frequency, np.flatnonzero(~failed[:, column]), worst)
            found = replace(found, verdict="fail", failed_band_hz=span)
        line = worst_line(self.welch, self.elements, self.band, lambda f: PASS_BELOW * bound_at(f))
        if line:
            line_ratio = line.density / bound_at(line.tone.frequency_hz)
            if line_ratio > self._limit(1, progress):
                found = replace(found, verdict="fail", tone=line.tone)
            if line_ratio > ratio and (found.tone or not failed.any()):
                ratio, value, element = line_ratio, line.density, line.element
                worst_hz, doubt = line.tone.frequency_hz, f"a tone {TOO_CLOSE}"
        found = replace(found, value=_finite(value), element=element, worst_frequency_hz=worst_hz)
        found = replace(found, bound=float(bound_at(worst_hz)))
        if found.verdict == "fail":
            return found
        if not self._has_seen_enough(progress):
            return self._unfinished(found, progress)
        if ratio >= PASS_BELOW:
            return replace(found, reason=doubt)
        if hides_an_event(self.welch, self.elements, self._edges, bound_at, noise=ratio):
            return replace(found, reason=AT_AN_END)
        return replace(found, verdict="pass")

    def _limit(self, lines: float, progress: Progress) -> float:
        """Return the share of the bound above which the mean of so many lines fails."""
        if progress.reached(self._estimated_s):
            return FAIL_ABOVE
        freedom = 2 * self.welch.independent_segments * max(lines / LINES_PER_DRAW, 1)
        return FAIL_ABOVE * math.sqrt(rare_ratio(freedom, math.inf, EARLY_FALSE_FAILS))

    def _span(self, centres: Array, held: np.ndarray, worst: int) -> tuple[float, float]:
        """Return the outer edges of the bins around the worst, up to those that are `held`."""
        first = held[held < worst].max(initial=-1) + 1
        last = held[held > worst].min(initial=len(centres)) - 1
        low, high = np.searchsorted(self._edges[1:-1], centres[[first, last]], side="right")
        return float(self._edges[low]), float(self._edges[high + 1])


def _finite(value: float) -> float:
    """Return the largest float in place of infinity or NaN, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else sys.float_info.max
