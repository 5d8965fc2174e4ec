"""Set the budgets of `dragfree analyse` beside flown spectra.

python benchmarks/budgets.py [SCENARIO ...] [--seeds N] [--alone]

Each line gives the least and the greatest ratio of budget to flight over a requirement's bins.
The flown power is the mean over the seeds, because one day's lowest bin scatters by 10 %.
`--alone` flies each source that matters with all others off, and compares its line plus the
environment's, where the source is the larger of the two.
"""

import argparse
import dataclasses
from collections.abc import Iterator

import numpy as np

from cosim.linear.budgets import ENVIRONMENT
from cosim.planning.planner import load_scenario
from cosim.results.analysis import Budget
from cosim.scenario import Scenario
from cosim.simulation.master.opening import open_master
from cosim.simulation.operating_points import changed, healthy_plan, silenced
from cosim.simulation.recorder import Recorder
from cosim.studies.analyse import find

LONGEST_S = 70000.0


def flown_spectra(scenario: Scenario, alone: str | None = None) -> dict[str, np.ndarray]:
    """Return the bins that a run's verdicts judge, with every source on or with one alone."""
    plan = healthy_plan(scenario)
    system = silenced(plan.system, keeping=alone) if alone else plan.system
    end_s = min(scenario["duration"], plan.settled_s + LONGEST_S)
    recorder = Recorder(dataclasses.replace(plan, system=system, observations=()), end_s)
    with open_master(system, recorder.probes) as master:
        while master.tick * system.tick_s < end_s:
            recorder.push(master.advance(6000))
    recorder.flush()
    return {judge.requirement.name: judge.bins()[1].max(axis=1) for judge in recorder.judges}


def total_ratios(scenario: Scenario, budgets: list[Budget], seeds: int) -> dict[str, np.ndarray]:
    """Return each budget's total over the flown density."""
    flights = [flown_spectra(changed(scenario, {"seed": k + 1})) for k in range(seeds)]
    return {
        budget.requirement: budget.total
        / np.sqrt(np.mean([flight[budget.requirement] ** 2 for flight in flights], axis=0))
        for budget in budgets
    }


def source_ratios(scenario: Scenario, budgets: list[Budget], key: str) -> Iterator[np.ndarray]:
    """Yield a source's line over the flown density, where it is above the environment's."""
    flight = flown_spectra(scenario, alone=key)
    for budget in budgets:
        if key in budget.sources and (budget.sources[key] > 0.1 * budget.total).any():
            line, rest = budget.sources[key], budget.sources.get(ENVIRONMENT, 0)
            yield (np.hypot(line, rest) / flight[budget.requirement])[line > rest]


def spread(ratios: np.ndarray) -> str:
    """Describe some ratios."""
    beyond = np.count_nonzero(np.abs(ratios - 1) > 0.2)
    return f"{ratios.min():.2f} to {ratios.max():.2f}; {beyond} of {len(ratios)} bins beyond 20 %"


def main() -> None:
    """Print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", default=["nggm-inline", "nggm-2032", "goce"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--alone", action="store_true")
    options = parser.parse_args()
    for name in options.scenarios:
        scenario = load_scenario(name)
        budgets = find(scenario).budgets
        ratios = total_ratios(scenario, budgets, options.seeds)
        print(f"{name}: {spread(np.concatenate(list(ratios.values())))}", flush=True)
        for requirement, each in ratios.items():
            if np.abs(each - 1).max() > 0.2:
                print(f"  {requirement:30} {spread(each)}")
        keys = {key for budget in budgets for key in budget.sources} - {ENVIRONMENT}
        for key in sorted(keys) if options.alone else ():
            if found := list(source_ratios(scenario, budgets, key)):
                print(f"  {key} alone: {spread(np.concatenate(found))}", flush=True)


if __name__ == "__main__":
    main()
