"""Fly random thruster layouts: the figures of docs/validation.md.

python benchmarks/thruster_layouts.py [STUDY]... [--layouts N]
"""

import argparse
import tempfile
from typing import Any

import numpy as np
from scipy.optimize import linprog

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from gnc.allocation.authority import authority, wrench_matrix

HALF_BOX_M = (1.5, 0.6, 0.25)
LIMITS_N = (5e-5, 2e-3)
NEEDED = np.array([[1, 1, 1, 1, 1, 1], [2.5, 1, 1, 1, 1, 1]]) * 1e-3
"""The least authority, in N and N m, of a layout that counts. The day's drag peaks at 1.5 mN."""


def drawn(seed: int) -> dict[str, Any]:
    """Return the first draw with enough authority: 8 to 24 thrusters anywhere on a box."""
    random, count = np.random.default_rng(seed), 8 + (seed - 1) * 16 // 19 % 17
    while True:
        places = random.uniform(-1, 1, (count, 3))
        places *= HALF_BOX_M / np.abs(places).max(axis=1, keepdims=True)
        directions = random.normal(size=(count, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        matrix = wrench_matrix(places, directions)
        summed = np.array([np.fmax(-matrix, 0), np.fmax(matrix, 0)]).sum(axis=2) * LIMITS_N[1]
        if (summed >= NEEDED).all() and (abs(authority(matrix, *LIMITS_N).reach) >= NEEDED).all():
            break
    offset = random.normal(size=3)
    return {
        "thrusters.positions": places,
        "thrusters.directions": directions,
        "spacecraft.inertia_products": random.uniform(-30, 30, 3),
        "spacecraft.centre_of_mass_error": 0.01 * offset / np.linalg.norm(offset),
    }


def verdicts(seeds: range) -> None:
    """Print each layout's least margin over a day of nggm-inline."""
    passed = 0
    for seed in (0, *seeds):
        settings = drawn(seed) if seed else {}
        with tempfile.TemporaryDirectory() as folder:
            result = cosim.run(
                "nggm-inline", seed=seed or 1, set=settings, out=folder, report=False
            )
        worst = min(result.verdicts.values(), key=lambda verdict: verdict.margin or 0)
        name = f"layout {seed} of {len(settings['thrusters.positions'])}" if seed else "default"
        passed += bool(seed) and result.passed
        print(
            f"{name}: {result.verdict}, {worst.margin:.2f} on {worst.name}",
            flush=True,
        )
    print(f"{passed} of {len(seeds)} pass")


def over_optimum(settings: dict[str, Any], hours: float = 24, samples: int = 288) -> np.ndarray:
    """Return the summed thrust that was commanded, and the least that gives the same, in N."""
    scenario = load_scenario("nggm-inline", settings)
    ticks = round(hours * 36000)
    probe = Probe("gnc1", "thrust_command", every=ticks // samples)
    with open_master(plan(scenario).system, [probe]) as master:
        commands = master.advance(ticks)[probe][1:] * 1e3
    matrix = wrench_matrix(scenario["thrusters.positions"], scenario["thrusters.directions"])
    ones = np.ones(matrix.shape[1])
    bounds = 1e3 * np.transpose([ones * scenario[f"thrusters.{k}imum"] for k in ("min", "max")])
    least = [linprog(ones, A_eq=matrix, b_eq=matrix @ u, bounds=bounds).fun for u in commands]
    return 1e-3 * np.array([commands.sum(axis=1), least])


def propellant(seeds: range) -> None:
    """Print each layout's summed thrust over the optimum of the linear programme."""
    for seed in seeds:
        spent, least = over_optimum(drawn(seed))
        print(
            f"layout {seed}: {spent.sum() / least.sum():.3f} over the day, "
            f"{(spent / least).max():.3f} at worst",
            flush=True,
        )


STUDIES = {"verdicts": verdicts, "propellant": propellant}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--layouts", type=int, default=20)
    parser.add_argument("--every", type=int, default=1, help="fly only every so many of them")
    options = parser.parse_args()
    for study in options.studies:
        STUDIES[study](range(1, options.layouts + 1, options.every))
