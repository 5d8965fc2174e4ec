"""How often `input_status` names a slip where there is none: the figures of docs/validation.md.

    python benchmarks/false_alarms.py [healthy] [tumbles] [faults] [goce] [--runs N]

Each study flies its scenario's dispersions. It exits 1 if a run has a status.
"""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run
from cosim.planning.planner import load_scenario, plan
from cosim.simulation.simulate import simulate
from orbit.errors import DataWarning

STUDIES = {
    # name: the scenario, the duration in s and the number of runs
    "healthy": ("nggm-inline", 5400, 100),
    "tumbles": ("nggm-inline", 14400, 50),
    "faults": (Path(__file__).parents[1] / "examples" / "random-fault.toml", 28800, 50),
    "goce": ("goce", 86400, 10),
}


def tumbling(number: int) -> dict[str, tuple[float, ...]]:
    """Return any attitude, and a rate of up to 1 deg/s about any axis."""
    random = np.random.default_rng(number)
    attitude, axis = Rotation.random(2, random)
    rate = axis.apply([np.radians(random.uniform()), 0, 0])
    return {
        "spacecraft.start_attitude": tuple(attitude.as_rotvec()),
        "spacecraft.start_rate": tuple(rate),
    }


def alarms(study: str, runs: int | None) -> int:
    """Fly a study, print each status, and return how many runs had one."""
    name, duration_s, usual = STUDIES[study]
    scenario, named, in_science = load_scenario(name), 0, 0
    dispersion = read_dispersion(scenario)
    for number in range(1, (runs or usual) + 1):
        run = scenario_of_run(scenario, number, draw(dispersion, scenario["seed"], number))
        start = tumbling(number) if study == "tumbles" else {}
        run = dataclasses.replace(run, settings={**run.settings, **start, "duration": duration_s})
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found = simulate(dataclasses.replace(plan(run), requirements=(), observations=()), run)
        assert found.status == "finished", found.cause
        doubts = [event for event in found.events if event.text.startswith("input_status")]
        for event in doubts:
            print(f"{study} {number}: {event.member} at {event.time_s:g} s: {event.text}")
        named += bool(doubts)
        last = (event for event in found.events if event.kind == "mode" and event.end_s is None)
        in_science += all(event.text == "science" for event in last)
    print(f"{study}: a status in {named} of {runs or usual} runs; {in_science} end in science mode")
    return named


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--runs", type=int)
    options = parser.parse_args()
    raise SystemExit(int(sum(alarms(study, options.runs) for study in options.studies) > 0))
