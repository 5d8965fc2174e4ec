"""`--real-time`, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

import cosim
from cosim.simulation import pacing
from cosim.simulation.master.base import Master
from orbit.errors import DataWarning


def test_each_tick_waits_for_its_time_and_a_late_run_catches_up(tmp_path, monkeypatch):
    clock, began, advance = SimpleNamespace(now=500.0), [], Master.advance
    clock.perf_counter = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)

    def taking_time(master, ticks):
        began.append(clock.now - 500)
        clock.sleep(0.25 if master.tick == 3 else 0.01)
        return advance(master, ticks)

    monkeypatch.setattr(pacing, "time", clock)
    monkeypatch.setattr(Master, "advance", taking_time)
    with pytest.warns(DataWarning, match="2 of 10 paced ticks"):
        result = cosim.run("goce", duration=1, real_time=True, out=tmp_path, report=False)
    assert began == pytest.approx([0, 0.1, 0.2, 0.3, 0.55, 0.56, 0.6, 0.7, 0.8, 0.9])
    names = "missed_deadlines", "jitter_mean", "jitter_peak"
    figures = [result.figures[f"real_time.{name}"].value for name in names]
    assert figures == pytest.approx([2, 0.021, 0.15])
