"""Streaming estimators of figures, findings and mode changes."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cosim.verdicts.observations import Event, Figure, Finding, Measured
from cosim.verdicts.stream import Array, Batch, Clock, Consumer
from orbit.errors import DataWarning

MAX_EVENTS = 1000
"""The most events kept for one mode or finding, so that chatter cannot fill the memory."""


class FigureMeter(Consumer):
    """Measures one `Figure`."""

    STATE = ("count", "total", "peak", "opening", "latest", "reached")

    def __init__(self, figure: Figure, clock: Clock, settled_s: float) -> None:
        self.figure = figure
        self.clock = clock
        self._rows = clock.rows(settled_s if figure.settled else 0.0, None)
        self.count, self.reached = 0, math.inf
        self.total = self.peak = self.opening = self.latest = 0.0

    def consume(self, batch: Batch) -> None:
        """Update the sum and the extreme."""
        if not (batch := batch.within(self._rows)):
            return
        batch, element = batch.combined(self.figure.combine)
        if not self.count:
            self.opening = batch.rows.item(0, element)
        if self.latest <= self.figure.level < batch.totals.greatest[element]:
            row = batch.first + int(np.argmax(batch.rows[:, element] > self.figure.level))
            self.reached = min(self.reached, float(self.clock.time(row)))
        self.count += len(batch)
        self.total += batch.totals.sum[element]
        self.peak = max(self.peak, batch.totals.peak(element))
        self.latest = batch.rows.item(-1, element)

    def measured(self) -> Measured:
        """Return the figure so far."""
        figure = self.figure
        statistics = {
            "peak": self.peak,
            "mean": self.total / max(self.count, 1),
            # A value is published at the end of the period that it stands for.
            "integral": (self.total - self.opening) * self.clock.step_s,
            "final": self.latest,
            "rate": (self.latest - self.opening) / (self.clock.time(self.count - 1) or math.nan),
        }
        foreseen = (figure.level - self.opening) / (statistics["rate"] or math.nan)
        statistics["lasts"] = self.reached if self.reached < math.inf else foreseen
        value = statistics[figure.statistic] * figure.scale + figure.offset
        known = self.count and math.isfinite(value)
        return Measured(figure.name, value if known else None, figure.unit, figure.description)


class FindingLog(Consumer):
    """Keeps the spells of one `Finding`, as their first and last rows."""

    STATE = ("spells",)

    def __init__(self, finding: Finding, clock: Clock) -> None:
        self.finding = finding
        self.clock = clock
        self.spells = np.empty((0, 2), dtype=np.int64)

    def consume(self, batch: Batch) -> None:
        """Extend the last spell or open new ones."""
        finding = self.finding
        batch, element = batch.combined(finding.combine)
        if batch.totals.greatest[element] <= finding.threshold:
            return
        values = batch.rows[:, element]
        inside = (values > finding.threshold) & (values <= finding.at_most)
        rows = batch.first + np.flatnonzero(inside)
        if not len(rows):
            return
        spells = np.concatenate([self.spells, np.column_stack([rows, rows])])
        gaps = spells[1:, 0] - spells[:-1, 1]
        # Past the limit, the last spell takes in all that follow.
        breaks = np.flatnonzero(gaps > max(self.finding.join_s / self.clock.step_s, 1))
        breaks = breaks[: MAX_EVENTS - 1]
        self.spells = np.column_stack(
            [spells[np.r_[0, breaks + 1], 0], spells[np.r_[breaks, -1], 1]]
        )

    def events(self) -> list[Event]:
        """Return an event for each spell."""
        return [
            Event(start, end, "finding", self.finding.member, self.finding.text)
            for start, end in self.clock.time(self.spells).tolist()
        ]


class ModeLog(Consumer):
    """Keeps the changes of a member's mode, whose values `labels` names.

    `reasons` is another such log, of the output that says why.
    """

    STATE = ("rows", "modes", "latest", "changes")

    def __init__(
        self, member: str, labels: Mapping[int, str], clock: Clock, reasons: "ModeLog | None" = None
    ) -> None:
        self.member, self._reasons = member, reasons
        self.clock = clock
        self._names = {float(value): label for value, label in labels.items()}
        self.rows = np.empty(0, dtype=np.int64)
        self.modes = np.empty(0)
        self.latest = math.nan
        self.changes = 0

    def consume(self, batch: Batch) -> None:
        """Note each row whose mode differs from that of the row before."""
        first, modes = batch.first, batch.rows[:, 0]
        changed = np.flatnonzero(modes != np.append(self.latest, modes[:-1]))
        self.latest = float(modes[-1])
        self.changes += len(changed)
        rows, modes = np.append(self.rows, first + changed), np.append(self.modes, modes[changed])
        # The newest change is always kept, so that the log ends in the right mode.
        dropped = slice(MAX_EVENTS - 1, -1)
        self.rows, self.modes = np.delete(rows, dropped), np.delete(modes, dropped)

    def name_at(self, time_s: float) -> str:
        """Return the name of the value in force then, or an empty text if it has none."""
        earlier = self.modes[self.clock.time(self.rows) <= time_s]
        return self._names.get(earlier[-1], "") if len(earlier) else ""

    def events(self) -> list[Event]:
        """Return an event for each mode entered; it ends when the next begins."""
        times = self.clock.time(self.rows).tolist()
        events = [
            Event(
                start,
                end,
                "mode",
                self.member,
                self._names.get(mode, f"mode {mode:g}"),
                reason=self._reasons.name_at(start) if self._reasons else "",
            )
            for start, end, mode in zip(
                times, [*times[1:], None], self.modes.tolist(), strict=False
            )
        ]
        if (unlisted := self.changes - len(events)) > 0:
            text = f"{unlisted} more mode changes, which are not listed"
            events.append(Event(times[-2], times[-1], "finding", self.member, text))
        return events


class StatusLog(ModeLog):
    """Keeps the spells in which a GNC unit doubts an input. `causes` has the likely ones."""

    def __init__(
        self, member: str, labels: Mapping[int, str], clock: Clock, causes: Mapping[int, str]
    ) -> None:
        texts = {value: f"input_status is {value}, {label}" for value, label in labels.items()}
        super().__init__(member, texts, clock)
        self._unsaid = dict(causes)

    def warn(self, rows: Array) -> None:
        """Warn once of each status. These rows are fresh, while `consume` waits for a batch."""
        for value in dict.fromkeys(rows[rows != 0].tolist()):
            if cause := self._unsaid.pop(value, None):
                text = (
                    f"{self.member} doubts an input: {self._names[value]}. Likely cause: {cause}."
                )
                warnings.warn(text, DataWarning, stacklevel=2)

    def events(self) -> list[Event]:
        """Return a finding for each spell."""
        spells = (event for event in super().events() if event.text != self._names[0])
        return [replace(event, kind="finding") for event in spells]
