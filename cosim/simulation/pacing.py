"""Pace a run by the wall clock. This is soft real time: lateness is measured, not prevented."""

import contextlib
import time
from collections.abc import Iterator

from cosim.verdicts.observations import Measured
from orbit.errors import warn


class Pacer:
    """Gives each tick its period of the wall clock. A late run catches up, and skips nothing."""

    def __init__(self, tick_s: float) -> None:
        self._tick_s, self._origin = tick_s, 0.0
        self._ticks = self._missed = 0
        self._total_late_s = self._most_late_s = 0.0

    @contextlib.contextmanager
    def tick(self) -> Iterator[None]:
        """Wait until a tick is due. It misses its deadline if the next is due before it ends."""
        if not self._ticks:
            self._origin = time.perf_counter()
        due = self._origin + self._ticks * self._tick_s
        time.sleep(max(due - time.perf_counter(), 0.0))
        late_s = max(time.perf_counter() - due, 0.0)
        self._total_late_s += late_s
        self._most_late_s = max(self._most_late_s, late_s)
        yield
        self._ticks += 1
        self._missed += time.perf_counter() > due + self._tick_s

    def conclude(self) -> list[Measured]:
        """Return the figures, and warn of missed deadlines."""
        if not self._ticks:
            return []
        if self._missed:
            message = f"{self._missed} of {self._ticks} paced ticks ended after their deadlines."
            warn(message)
        missed, late = f"Of {self._ticks} paced ticks", "How late a tick began"
        return [
            Measured("real_time.missed_deadlines", self._missed, "1", missed),
            Measured("real_time.jitter_mean", self._total_late_s / self._ticks, "s", late),
            Measured("real_time.jitter_peak", self._most_late_s, "s", late),
        ]
