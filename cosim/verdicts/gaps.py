"""Judge `Samples`, which may have gaps, or a lower rate than their bounds are meant for.

These are a run's judges. They count only the rows that are there, and withhold a verdict that the
rows cannot support.
"""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.judges import (
    FAIL_ABOVE,
    PASS_BELOW,
    TOO_SHORT,
    MagnitudeJudge,
    Progress,
    SpectrumJudge,
    unjudged,
    window_of,
)
from cosim.verdicts.requirement import Requirement, Verdict
from cosim.verdicts.samples import Samples
from cosim.verdicts.spectrum import SEGMENTS_SPAN, Welch
from cosim.verdicts.stream import Array, Batch

DROPOUTS_IN_A_SEGMENT = 300
"""A dropout is a gap of at most three rows, or of a segment's length over this."""
MOST_DROPPED = 0.05
"""With a greater share of dropouts, their correction could make a steep spectrum read 3 % low."""
SMOOTH_UP_TO_S = {"rad": 10.0, "m": 60.0, "kg": math.inf}
"""Angles, lengths and masses cannot jump, so rows this far apart still show their peaks."""

_NEIGHBOURS = 2
"""A dropout is bridged from this many times its length of rows on either side."""
_SEGMENTS_TO_PASS = round(4 * SEGMENTS_SPAN) - 3
_UNEVEN = "the rows are not evenly spaced"


class GappyWelch(Welch):
    """An estimate whose segments stop at each long gap, and start again after it.

    A dropout is too short for that: a few in an hour would leave no segment. It takes the trend of
    its neighbours, so that slow signals do not leak into the band. `density` then undoes what such
    bridges do to white noise.
    """

    def __init__(self, samples: Samples, rows: range, segment_s: float, decimation: int) -> None:
        super().__init__(samples.clock, samples.size, rows, segment_s, decimation)
        self._given, self._row_s = samples.given, samples.clock.step_s
        self._longest = max(int(segment_s / self._row_s / DROPOUTS_IN_A_SEGMENT), 3)
        self._open = np.empty((0, samples.size))
        """The rows of a gap that has not ended yet, as far as it could be a dropout."""
        self._before = self._open
        self._ended: list[tuple[Array, Array]] = []
        self._dropouts = [Counter[int]() for _ in range(samples.size)]
        self._leaked = np.zeros(samples.size)
        self.taken = 0
        """The rows that went in, bridged ones included."""
        self.discarded = 0
        """The rows in which one element had a value, but another a long gap."""

    def consume(self, batch: Batch) -> None:
        """Pass on the stretches between long gaps."""
        rows = np.concatenate([self._open, batch.within(self.rows).rows])
        rows[:, ~self._given] = 0.0
        missing = np.isnan(rows).any(axis=1)
        starts, stops = _runs(missing)
        end = starts[-1] if len(starts) and stops[-1] == len(rows) else len(rows)
        self._open, done = rows[end:][: self._longest + 1].copy(), 0
        # Rows that start in a gap have no neighbour to bridge it from.
        is_long = (stops - starts > self._longest) | ((starts == 0) & (not len(self._before)))
        for start, stop in zip(starts[is_long], stops[is_long], strict=True):
            self._take(rows[done:start])
            self._end_stretch()
            partial = ~np.isnan(rows[start:stop, self._given]).all(axis=1)
            self.discarded += int(partial.sum()) if stop - start > self._longest else 0
            done = stop
        self._take(rows[done:end])

    def density(self) -> tuple[Array, Array]:
        """Return the density, over the gain that the bridges have for white noise."""
        frequency, power = super().density()
        cycles = frequency * self._row_s
        for element, dropouts in enumerate(self._dropouts):
            gained = sum(n * _bridge_gain(length, cycles) for length, n in dropouts.items())
            power[element] /= np.maximum(1 + gained / self.taken, 0.1)
        return frequency, power

    def stretches(self) -> Iterator[Welch]:
        """Yield the estimate as if it had the ends of each stretch in turn."""
        for first, last in *self._ended, (self.first, self.samples):
            if last.size:
                view = copy.copy(self)
                view.first, view._samples = first if first.size else last, last
                view.held = last.shape[1]
                yield view

    def dropped(self, element: int) -> float:
        """Return the share of an element's rows that were bridged."""
        return sum(length * n for length, n in self._dropouts[element].items()) / self.taken

    def leakage(self, element: int) -> float:
        """Return about how much power density the dropouts spread from other frequencies."""
        return float(2 * self._row_s * self._leaked[element] / self.taken)

    def _take(self, rows: Array) -> None:
        if not len(rows):
            return
        joined = np.concatenate([self._before, rows])
        for element in np.flatnonzero(np.isnan(rows).any(axis=0)):
            values = joined[:, element]
            starts, stops = _runs(missing := np.isnan(values))
            self._dropouts[element].update((stops - starts).tolist())
            changes = np.diff(values[~missing])
            self._leaked[element] += missing.sum() * (changes @ changes) / max(2 * len(changes), 1)
            values[missing] = _bridges(values, starts, stops)
        super().consume(Batch(self.rows.start, joined[len(self._before) :]))
        self._before = joined[-_NEIGHBOURS * self._longest :].copy()
        self.taken += len(rows)

    def _end_stretch(self) -> None:
        if self.held:
            self._ended.append((self.first, self.samples.copy()))
        self.first = self.undecimated = np.empty((len(self.summed), 0))
        self.held, self._before = 0, self._before[:0]


def _runs(flags: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each run of true values starts, and where it stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _bridges(values: Array, starts: NDArray[np.intp], stops: NDArray[np.intp]) -> Array:
    """Return, for each NaN, the line between the means of the values before and after its run."""
    known = np.flatnonzero(~np.isnan(values))
    level, lengths = values[known[0]], stops - starts
    sums = np.cumsum(np.insert(np.column_stack([known, values[known] - level]), 0, 0, 0), axis=0)
    at = np.searchsorted(known, starts)
    low = np.maximum(at - _NEIGHBOURS * lengths, 0)
    high = np.minimum(at + _NEIGHBOURS * lengths, len(known))
    (t0, y0), (t1, y1) = (
        np.repeat((sums[b] - sums[a]) / (b - a)[:, np.newaxis], lengths, axis=0).T
        for a, b in ((low, at), (at, high))
    )
    return level + y0 + (y1 - y0) * (np.flatnonzero(np.isnan(values)) - t0) / (t1 - t0)


def _bridge_gain(length: int, cycles: Array) -> Array:
    """Return the rows' worth of white power that one bridge adds, by cycles per row.

    The bridged rows lose their own noise, and repeat the mean of their neighbours'.
    """
    neighbours = 2 * _NEIGHBOURS * length
    inner, outer = (
        n * np.sinc(n * cycles) / np.sinc(cycles) for n in (length, length + neighbours)
    )
    return inner * (2 * outer - inner) / neighbours - length


def why_not_judged(requirement: Requirement, samples: Samples | None) -> str:
    """Say why a signal, or its absence, can give a requirement no value. Empty if it can."""
    signal, element = f"{requirement.member}/{requirement.port}", requirement.element
    if requirement.kind == "stability":
        return "margins need a model of the loop, which data does not give"
    if samples is None:
        return f"the data has no {signal}"
    if element is not None and not samples.given[element]:
        return f"the data has no {signal}[{element + 1}]"
    step_s = samples.clock.step_s
    if requirement.band and 2 * requirement.band[1] * step_s > 1.001:
        needed_s = 0.5 / requirement.band[1]
        return f"rows {step_s:.4g} s apart are too slow for the band, which needs {needed_s:.4g} s"
    return ""


@dataclass(frozen=True)
class NoJudge:
    """Stands in where there is nothing to judge a requirement by."""

    requirement: Requirement
    settled_s: float
    reason: str

    def verdict(self, _progress: Progress) -> Verdict:
        """Return `undecided`, with the reason."""
        window = window_of(self.requirement, self.settled_s)
        return replace(unjudged(self.requirement, window), reason=self.reason)


class SampledMagnitudeJudge(MagnitudeJudge):
    """Judges a peak, a mean or an RMS on the rows that are there."""

    def __init__(self, requirement: Requirement, samples: Samples, settled_s: float) -> None:
        super().__init__(requirement, samples.clock, samples.size, settled_s)
        self._samples, self._offered = samples, 0
        self._seen = np.zeros(len(self._elements), dtype=np.int64)

    def consume(self, batch: Batch) -> None:
        """Let a missing value add nothing to the sums or to their count."""
        batch = batch.within(self._rows)
        present = ~np.isnan(batch.rows)
        self._offered += len(batch)
        if not present.all():
            batch = Batch(batch.first, np.where(present, batch.rows, self.requirement.reference))
        super().consume(batch)
        self._seen += [np.count_nonzero(present[:, element]) for element in self._elements]
        self.count = int(self._seen[self._seen > 0].min()) if self._seen.any() else 0

    def verdict(self, progress: Progress) -> Verdict:
        """Pass only on as many rows as a run would need, at a rate that can show the value."""
        samples, kind, step_s = self._samples, self.requirement.kind, self.clock.step_s
        found = _on_what_is_there(self, samples, progress, (self._offered - self.count) * step_s)
        if found.value is None or (kind == "peak" and found.verdict == "fail"):
            return found
        if kind != "peak" and not samples.is_even:
            return _withheld(found, _UNEVEN)
        # Slow rows may be means or filtered values, which lower all but a mean.
        is_smooth = step_s <= SMOOTH_UP_TO_S.get(found.unit, 0.0) * 1.01
        is_clear = is_smooth and found.value < PASS_BELOW * found.bound
        if found.verdict == "pass" and samples.is_slow and kind != "mean" and not is_clear:
            slow = f"rows {step_s:.4g} s apart can miss what the signal does between them"
            return _withheld(found, f"{slow}; it needs one every {samples.usual_step_s:g} s")
        return found


class SampledSpectrumJudge(SpectrumJudge):
    """Judges a spectral bound on the segments that fit between the gaps."""

    welch: GappyWelch

    def __init__(
        self,
        requirement: Requirement,
        samples: Samples,
        welch: GappyWelch,
        segment_s: float,
        settled_s: float,
    ) -> None:
        super().__init__(requirement, welch, segment_s, settled_s)
        self._samples = samples

    def verdict(self, progress: Progress) -> Verdict:
        """Pass only on as many segments as a run would need, and if dropouts cannot decide."""
        samples, welch, (start_s, end_s) = self._samples, self.welch, self.window
        clock = samples.clock
        offered = len(clock.rows(start_s, min(progress.time_s, end_s or math.inf)))
        lost_s = (offered - welch.taken) * clock.step_s
        if lost_s and welch.segments < _SEGMENTS_TO_PASS:
            worth_s = (welch.segments + 3) / 4 * self._segment_s
            lost_s = max(lost_s, offered * clock.step_s - worth_s, 2 * clock.step_s)
        found = _on_what_is_there(self, samples, progress, lost_s)
        if not samples.is_even:
            return _withheld(found, _UNEVEN)
        if found.value is None or found.element is None:
            return found
        if found.verdict == "fail":
            # The leakage is known only roughly, so it is taken at three times its estimate.
            sure = found.value**2 - 3 * welch.leakage(found.element)
            if welch.leakage(found.element) and sure < (FAIL_ABOVE * found.bound) ** 2:
                return _withheld(found, "short gaps spread enough power into the band to fail it")
        elif found.verdict == "pass":
            if (share := max(map(welch.dropped, self._elements))) > MOST_DROPPED:
                return _withheld(found, f"short gaps take {100 * share:.3g} % of the rows")
            if welch.discarded:
                return _withheld(found, "the signal's elements have long gaps at different times")
            droop = np.sinc(self._band[1] * clock.step_s) if samples.averaged else 1.0
            if samples.is_slow and found.value >= PASS_BELOW * droop * found.bound:
                lower = f"means over {clock.step_s:g} s can read {100 * (1 - droop):.0f} % low"
                return _withheld(found, lower)
        return found


def _on_what_is_there(
    judge: SampledMagnitudeJudge | SampledSpectrumJudge,
    samples: Samples,
    progress: Progress,
    lost_s: float,
) -> Verdict:
    """Return the verdict of a run that is shorter by the time that was lost to gaps."""
    end_s = judge.window[1]
    kind = MagnitudeJudge if isinstance(judge, MagnitudeJudge) else SpectrumJudge
    reached_s = min(progress.time_s, end_s or math.inf) - lost_s
    found = kind.verdict(judge, replace(progress, time_s=reached_s))  # type: ignore[arg-type]
    if found.reason == TOO_SHORT:
        if end_s is not None and lost_s:
            return _withheld(found, "the data does not cover the whole window")
        if lost_s:
            return _withheld(found, "too little data is left between the gaps")
        return replace(found, reason="the data is too short")
    if found.verdict != "pass":
        return found
    if judge.requirement.element is None and not samples.given.all():
        return _withheld(found, f"the data lacks an element of {found.signal}")
    if samples.blank_from_s is not None and samples.blank_from_s < (end_s or math.inf):
        return _withheld(found, f"its values end at {samples.blank_from_s:.10g} s, but rows go on")
    return found


def _withheld(found: Verdict, reason: str) -> Verdict:
    blank = replace(found, needed_s=None, failed_band_hz=None, tone=None)
    return replace(blank, verdict="undecided", reason=reason)
