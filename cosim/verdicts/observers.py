"""Streaming estimators of figures, findings and mode changes."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cosim.verdicts.observations import Event, Figure, Finding, Measured
from cosim.verdicts.stream import Array, Batch, Clock, Consumer, Tally
from gnc.input_checks import CAUSES
from orbit.errors import warn

MAX_EVENTS = 1000
"""The most events kept for one mode or finding, so that chatter cannot fill the memory."""


class FigureMeter(Tally):
    """Measures one `Figure`."""

    is_timed = False

    def __init__(self, figure: Figure, clock: Clock, settled_s: float) -> None:
        rows = clock.rows(settled_s if figure.settled else 0.0, None)
        super().__init__(rows, figure.combine, figure.level)
        self.figure, self.clock = figure, clock

    def measured(self) -> Measured:
        """Return the figure so far."""
        figure, clock = self.figure, self.clock
        rate = (self.latest - self.opening) / (clock.time(self.count - 1) or math.nan)
        foreseen = (figure.level - self.opening) / (rate or math.nan)
        statistics = {
            "peak": self.peak,
            "mean": self.sum / max(self.count, 1),
            # A value is published at the end of the period that it stands for.
            "integral": (self.sum - self.opening) * clock.step_s,
            "final": self.latest,
            "rate": rate,
            "lasts": foreseen if self.first_over < 0 else clock.time(self.first_over),
        }
        value = statistics[figure.statistic] * figure.scale + figure.offset
        known = self.count and math.isfinite(value)
        return Measured(figure.name, value if known else None, figure.unit, figure.description)


class FindingLog(Consumer):
    """Keeps the spells of one `Finding`, as their first and last rows."""

    STATE = ("spells",)

    def __init__(self, finding: Finding, clock: Clock) -> None:
        self.finding, self.clock = finding, clock
        self.spells = np.empty((0, 2), dtype=np.int64)

    def consume(self, batch: Batch) -> None:
        """Extend the last spell or open new ones."""
        finding = self.finding
        values, (_, greatest, _) = batch.column(finding.combine)
        if greatest <= finding.threshold:
            return
        inside = (values > finding.threshold) & (values <= finding.at_most)
        rows = batch.first + np.flatnonzero(inside)
        if not len(rows):
            return
        spells = np.concatenate([self.spells, np.column_stack([rows, rows])])
        gaps = spells[1:, 0] - spells[:-1, 1]
        # Past the limit, the last spell takes in all that follow.
        breaks = np.flatnonzero(gaps > max(finding.join_s / self.clock.step_s, 1))[: MAX_EVENTS - 1]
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
    """Keeps the changes of a member's mode, whose values `labels` names."""

    STATE = ("rows", "modes", "changes")
    reasons: "ModeLog | None" = None
    """The log of the output that says why."""

    def __init__(self, member: str, labels: Mapping[int, str], clock: Clock) -> None:
        self.member, self.clock = member, clock
        self.labels = {float(value): label for value, label in labels.items()}
        self.rows, self.modes = np.empty(0, dtype=np.int64), np.empty(0)
        self.changes = 0

    def consume(self, batch: Batch) -> None:
        """Note each row whose mode differs from that of the row before."""
        modes, (least, greatest, _) = batch.column(0)
        latest = self.modes[-1] if self.changes else math.nan
        if least == greatest == latest:
            return
        changed = np.flatnonzero(modes != np.append(latest, modes[:-1]))
        self.changes += len(changed)
        # The newest change is always kept, so that the log ends in the right mode.
        dropped = slice(MAX_EVENTS - 1, -1)
        self.rows = np.delete(np.append(self.rows, batch.first + changed), dropped)
        self.modes = np.delete(np.append(self.modes, modes[changed]), dropped)

    def name_at(self, time_s: float) -> str:
        """Return the name of the value in force then, or an empty text if it has none."""
        earlier = self.modes[self.clock.time(self.rows) <= time_s]
        return self.labels.get(earlier[-1], "") if len(earlier) else ""

    def events(self) -> list[Event]:
        """Return an event for each mode entered; it ends when the next begins."""
        times, events = self.clock.time(self.rows).tolist(), []
        for start, end, mode in itertools.zip_longest(times, times[1:], self.modes.tolist()):
            name = self.labels.get(mode, f"mode {mode:g}")
            reason = self.reasons.name_at(start) if self.reasons else ""
            events.append(Event(start, end, "mode", self.member, name, reason=reason))
        if (unlisted := self.changes - len(events)) > 0:
            text = f"{unlisted} more mode changes, which are not listed"
            events.append(Event(times[-2], times[-1], "finding", self.member, text))
        return events


class StatusLog(ModeLog):
    """Keeps the spells in which a GNC unit doubts an input."""

    def __init__(self, member: str, labels: Mapping[int, str], clock: Clock) -> None:
        texts = {value: f"input_status is {value}, {label}" for value, label in labels.items()}
        super().__init__(member, texts, clock)
        self._unsaid = dict(CAUSES)

    def warn(self, rows: Array) -> None:
        """Warn once of each status. These rows are fresh, while `consume` waits for a batch."""
        for value in dict.fromkeys(rows[rows != 0].tolist()):
            if cause := self._unsaid.pop(value, None):
                doubt = f"{self.member} doubts an input: {self.labels[value]}"
                warn(f"{doubt}. Likely cause: {cause}.")

    def events(self) -> list[Event]:
        """Return a finding for each spell."""
        spells = (event for event in super().events() if event.text != self.labels[0])
        return [replace(event, kind="finding") for event in spells]
