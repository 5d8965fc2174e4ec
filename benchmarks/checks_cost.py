"""CPU of the search for tones, the judged demands and the thrusters' figures, and peak memory.

    python benchmarks/checks_cost.py [--days 1 3] [--scenario nggm-inline]

Each length is flown with and without them, and only the time that they can change is compared: that
of recording and judging. The whole run's is too unsteady to show a few percent.
"""

import argparse
import dataclasses
import resource
import tempfile
import time
from collections import Counter
from unittest.mock import patch

from recording_cost import time_calls

import cosim
from cosim.planning import planner
from cosim.planning.plan import Plan
from cosim.scenario import Scenario
from cosim.simulation.recorder import Recorder
from cosim.simulation.store import Store
from cosim.verdicts import judges

_FIGURES = ("headroom", "time_at_limit", "propellant_per_day")
_plan = planner.plan


def bare_plan(scenario: Scenario) -> Plan:
    """Return the plan without those figures, and with commands judged in place of demands."""
    plan = _plan(scenario)
    requirements = tuple(
        dataclasses.replace(each, port=each.port.replace("demand", "command"))
        for each in plan.requirements
    )
    observations = tuple(
        each
        for each in plan.observations
        if not any(w in getattr(each, "name", "") for w in _FIGURES)
    )
    return dataclasses.replace(plan, requirements=requirements, observations=observations)


def main() -> None:
    """Fly each length both ways, and print the share of the run that the checks take."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=float, nargs="+", default=[1.0])
    parser.add_argument("--scenario", default="nggm-inline")
    parser.add_argument("--repeats", type=int, default=5, help="the quickest of them counts")
    options = parser.parse_args()
    spent: Counter = Counter()
    time_calls(Recorder, "push", "judging", spent)
    time_calls(Recorder, "conclude", "judging", spent)
    time_calls(Store, "write", "judging", spent)

    def fly(days: float) -> tuple[float, float]:
        spent.clear()
        before = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            cosim.run(options.scenario, duration=days * 86400, out=folder, report=False)
        return spent["judging"], time.process_time() - before

    fly(0.01)  # Builds and imports.
    for days in options.days:
        checked, unchecked = [], []
        for _ in range(options.repeats):
            checked.append(fly(days))
            with (
                patch.object(planner, "plan", bare_plan),
                patch.object(judges, "worst_line", lambda *_: None),
            ):
                unchecked.append(fly(days))
        (judging, whole), (bare, _) = min(checked), min(unchecked)
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        share = (judging - bare) / whole
        print(f"{days:g} d: {share:.1%} of {whole:.1f} s, {peak_mb:.0f} MB at the peak")


if __name__ == "__main__":
    main()
