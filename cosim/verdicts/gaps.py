"""Judge `Samples`, which may have gaps, or a lower rate than their bounds are meant for.

A run's judges count only the rows that are there. Here a verdict is withheld if those cannot
support it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts import judges
from cosim.verdicts.judges import MagnitudeJudge, Progress, SpectrumJudge
from cosim.verdicts.requirement import Requirement, Verdict
from cosim.verdicts.samples import Samples, any_in_row
from cosim.verdicts.spectrum import SEGMENTS_SPAN, End, Welch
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
        self._open = self._before = np.empty((0, samples.size))
        """The rows of an unended gap, as far as it could be a dropout, and the last ones taken."""
        self._ended: list[End] = []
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
        missing = any_in_row(np.isnan(rows))
        starts, stops = _runs(missing)
        end = starts[-1] if len(starts) and stops[-1] == len(rows) else len(rows)
        self._open, done = rows[end:][: self._longest + 1].copy(), 0
        # Rows that start in a gap have no neighbour to bridge it from.
        is_long = (stops - starts > self._longest) | ((starts == 0) & (not len(self._before)))
        for start, stop in zip(starts[is_long], stops[is_long], strict=True):
            self._take(rows[done:start])
            self._ended += super().ends() if self.samples.size else []
            self.start_stretch()
            self._before = self._before[:0]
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

    def ends(self) -> list[End]:
        """Return those of each stretch."""
        return self._ended + super().ends()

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
        for element in np.flatnonzero([np.isnan(column).any() for column in rows.T]):
            values = joined[:, element]
            starts, stops = _runs(missing := np.isnan(values))
            self._dropouts[element].update((stops - starts).tolist())
            changes = np.diff(values[~missing])
            self._leaked[element] += missing.sum() * (changes @ changes) / max(2 * len(changes), 1)
            values[missing] = _bridges(values, starts, stops)
        super().consume(Batch(self.rows.start, joined[len(self._before) :]))
        self._before = joined[-_NEIGHBOURS * self._longest :].copy()
        self.taken += len(rows)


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


def verdict_on(
    samples: Samples, judge: MagnitudeJudge | SpectrumJudge, progress: Progress
) -> Verdict:
    """Judge as in a run that is shorter by the time lost to gaps, and then doubt the verdict."""
    (start_s, end_s), step_s = judge.window, samples.clock.step_s
    reached_s = min(progress.time_s, end_s or math.inf)
    offered_s = len(samples.clock.rows(start_s, reached_s)) * step_s
    if isinstance(judge, MagnitudeJudge):
        counts = [tally.count for tally in judge.tallies.values() if tally.count]
        lost_s = offered_s - min(counts, default=0) * step_s
    else:
        welch = cast(GappyWelch, judge.welch)
        lost_s = offered_s - welch.taken * step_s
        if lost_s and welch.segments < _SEGMENTS_TO_PASS:
            worth_s = (welch.segments + 3) / 4 * judge.segment_s
            lost_s = max(lost_s, offered_s - worth_s, 2 * step_s)
    found = judge.verdict(replace(progress, time_s=reached_s - lost_s))
    if found.reason == judges.TOO_SHORT and not lost_s:
        found = replace(found, reason="the data is too short")
    if reason := next(_doubts(found, samples, judge), ""):
        blank = replace(found, needed_s=None, failed_band_hz=None, tone=None)
        return replace(blank, verdict="undecided", reason=reason)
    return found


def _doubts(
    found: Verdict, samples: Samples, judge: MagnitudeJudge | SpectrumJudge
) -> Iterator[str]:
    """Yield each reason why the rows cannot support a verdict."""
    end_s, step_s = judge.window[1], samples.clock.step_s
    if found.kind != "peak" and not samples.is_even:
        yield "the rows are not evenly spaced"
    if found.reason == judges.TOO_SHORT:
        partly = "the data does not cover the whole window"
        yield "too little data is left between the gaps" if end_s is None else partly
    if found.value is None or found.element is None:
        return
    welch = judge.welch if isinstance(judge, SpectrumJudge) else None
    if found.verdict == "fail" and isinstance(welch, GappyWelch):
        # The leakage is known only roughly, so it is taken at three times its estimate.
        leaked = 3 * welch.leakage(found.element)
        if leaked and found.value**2 - leaked < (judges.FAIL_ABOVE * found.bound) ** 2:
            yield "short gaps spread enough power into the band to fail it"
    if found.verdict != "pass":
        return
    if not samples.given[judge.elements].all():
        yield f"the data lacks an element of {found.signal}"
    if samples.blank_from_s is not None and samples.blank_from_s < (end_s or math.inf):
        yield f"its values end at {samples.blank_from_s:.10g} s, but rows go on"
    if _is_dead(found, judge):
        yield "the signal does not change at all, as in a dead channel"
    room = judges.PASS_BELOW * found.bound
    if isinstance(welch, GappyWelch) and found.band_hz:
        if (share := max(map(welch.dropped, judge.elements))) > MOST_DROPPED:
            yield f"short gaps take {100 * share:.3g} % of the rows"
        if welch.discarded:
            yield "the signal's elements have long gaps at different times"
        droop = np.sinc(found.band_hz[1] * step_s) if samples.averaged else 1.0
        if samples.is_slow and found.value >= droop * room:
            yield f"means over {step_s:g} s can read {100 * (1 - droop):.0f} % low"
    elif samples.is_slow and found.kind != "mean":
        # Slow rows may be means or filtered values, which lower all but a mean.
        is_smooth = step_s <= SMOOTH_UP_TO_S.get(found.unit, 0.0) * 1.01
        if not is_smooth or found.value >= room:
            slow = f"rows {step_s:.4g} s apart can miss what the signal does between them"
            yield f"{slow}; it needs one every {samples.usual_step_s:g} s"


def _is_dead(found: Verdict, judge: MagnitudeJudge | SpectrumJudge) -> bool:
    """Tell whether a measured quantity is zero throughout, or a spectrum's signal ends stuck."""
    if isinstance(judge, MagnitudeJudge):
        return found.unit != "1" and any(tally.peak == 0 for tally in judge.tallies.values())
    ends = (end.samples[judge.elements] for end in judge.welch.ends())
    return any(x.shape[1] >= judge.welch.hop and not np.ptp(x, axis=1).all() for x in ends)
