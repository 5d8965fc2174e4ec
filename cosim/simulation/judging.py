"""Fly a plan for its verdicts alone, as each run of a campaign or a sweep does."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cosim.planning.plan import Plan
from cosim.scenario import Scenario
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.opening import open_master
from cosim.simulation.recording.flight import fly
from cosim.simulation.recording.recorder import Findings, Recorder
from cosim.verdicts.judges import Progress
from cosim.verdicts.observations import Event
from cosim.verdicts.stream import Clock, exact


class Judged(NamedTuple):
    """What a run showed, and why it broke if it did."""

    findings: Findings
    cause: str


def judge(scenario: Scenario, plan: Plan) -> Judged:
    """Return the verdicts, figures and events that a stored run would have. Nothing is written."""
    clock = Clock(exact(plan.system.tick_s))
    ticks = math.ceil(exact(scenario["duration"]) / clock.step)
    times = plan.settled_s, clock.step_s, clock.time(ticks)
    recorder = Recorder(plan.system, plan.requirements, plan.observations, *times, stored=False)
    logged: Sequence[Event]
    timeout_s = scenario["supervision.timeout"]
    try:
        with open_master(plan.system, list(recorder.streams), timeout_s=timeout_s) as master:
            fly(master, recorder, None, ticks, lambda _tick: None)
            progress, logged, cause = Progress(clock.time(ticks), True), master.events(), ""
    except Breakdown as breakdown:
        progress = Progress(round(breakdown.time_s, 6), False)
        logged, cause = breakdown.events, str(breakdown)
    return Judged(recorder.conclude(progress, (*plan.events, *logged)), cause)
