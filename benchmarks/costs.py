"""The table of docs/performance.md#what-the-options-cost, and the campaigns' figures.

python benchmarks/costs.py [options|campaigns] [--rounds 5]
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import inputs
import numpy as np
from timing import ROUNDS, dragfree, in_turn, ratios, spread

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.cosim.planning.laws.law_files import EXAMPLES, INTEGRATOR, linear_fmu, pid, save
from tests.cosim.simulation.master.small_fmu import V, small_fmu

PLAIN = "nggm-inline"


def scenarios(folder: Path) -> dict[str, object]:
    """Write a scenario for each option. Both satellites fly a law."""

    def flying(name: str, **laws: Path) -> Path:
        rows = [{"slot": slot, "file": str(file)} for slot, file in laws.items()]
        return inputs.scenario(folder / f"{name}.toml", law=rows)

    one, ports = np.eye(6), [V("y", shape=(3,)), V("u", "input", shape=(3,))]
    step = "for (int k = 0; k < 3; k++) (&$y)[k] += 0.1 * ((&$u)[k] - (&$y)[k])"
    return {
        "None": PLAIN,
        "Every hardware option": EXAMPLES / "every-option.toml",
        "Twelve thrusters": EXAMPLES / "twelve-thrusters.toml",
        "Laws as matrices": flying(
            "matrices",
            drag_free=save(folder / "integrator.mat", **INTEGRATOR),
            pointing=save(folder / "pid.mat", **dict(zip("ABCD", pid(), strict=True)), Ts=1),
        ),
        "Laws in Python": flying(
            "python", pointing=EXAMPLES / "laws/pid.py", allocation=EXAMPLES / "laws/allocation.py"
        ),
        "A law as an FMU": flying(
            "fmu", drag_free=linear_fmu(folder / "law.fmu", one, 0.1 * one, one, 0 * one, 0.1)
        ),
        "A small added FMU": inputs.scenario(
            folder / "added.toml",
            add=[{"name": "lag", "file": str(small_fmu(folder / "lag.fmu", 2, ports, step=step))}],
            wire=[{"from": "sat1.accelerometer_linear", "to": "lag.u"}],
        ),
        "A CSV file played at 10 Hz": inputs.played(folder, 1, rate_hz=10),
    }


def options(rounds: int) -> None:
    """Time the whole command for a day with each option."""
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            name: partial(dragfree, "run", scenario, "--duration", "1 d")
            for name, scenario in scenarios(Path(folder)).items()
        }
        in_turn(cases, 1)  # Fills the caches.
        costs = {name: [c.cpu_s for c in found] for name, found in in_turn(cases, rounds).items()}
    for name, cpu_s in costs.items():
        print(f"{name:28}{spread(cpu_s)} s, or {spread(ratios(cpu_s, costs['None']))} times")


def campaigns(rounds: int) -> None:
    """Time one more day-long run of a campaign, and what a second worker gains."""

    def campaign(runs: int, workers: int) -> partial:
        return partial(dragfree, "campaign", PLAIN, "--runs", runs, "--workers", workers)

    cases = {"few": campaign(2, 1), "many": campaign(16, 1), "shared": campaign(16, 2)}
    cases["few"]()
    few, many, shared = in_turn(cases, rounds).values()
    each_s = [(b.cpu_s - a.cpu_s) / 14 for a, b in zip(few, many, strict=True)]
    gains = ratios([cost.wall_s for cost in many], [cost.wall_s for cost in shared])
    print(f"Each further run: {spread(each_s)} s")
    print(f"Two workers, throughput over one, start-up included: {spread(gains)}")


STUDIES = {study.__name__: study for study in (options, campaigns)}
parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("study", nargs="?", choices=STUDIES, default="options")
parser.add_argument("--rounds", type=int, default=ROUNDS)
given = parser.parse_args()
STUDIES[given.study](given.rounds)
