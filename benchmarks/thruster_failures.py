"""Fail each thruster in turn, and fly without failures: the figures of docs/validation.md.

python benchmarks/thruster_failures.py [STUDY]... [--layouts SEED...] [--days N]
"""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from thruster_layouts import LIMITS_N, NEEDED, drawn

import cosim
from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from gnc.allocation.authority import authority, wrench_matrix

EXAMPLE = Path(__file__).parents[1] / "examples" / "twelve-thrusters.toml"
WATCHING = {"monitors.thruster_failures": True}
KINDS = {"off": {}, "stuck": {}, "degraded": {"factor": 0.7}}
FAULT_S, TWO_ORBITS_S, RECORD_S = 5000, 10977, 55000
ERROR_N = 1e-4


def flown(scenario: Any, **options: Any) -> cosim.Result:
    """Return the verdicts and events of a run, whose folder is not kept."""
    with tempfile.TemporaryDirectory() as folder:
        return cosim.run(scenario, out=folder, report=False, **options)


def isolated(result: cosim.Result) -> list[tuple[str, int, float]]:
    """Return the unit, the thruster and the time of each isolation."""
    found = (event for event in result.events if "is isolated" in event.text)
    return [(event.member, int(event.text.split()[1]), event.time_s) for event in found]


def error_times(settings: dict[str, Any], struck: tuple[int, ...]) -> list[float]:
    """Return when each struck thruster's mean over a second first misses its command by 100 uN."""
    ports = (("gnc", "thrust_command"), ("sat", "thrust"))
    probes = [[Probe(f"{name}{n}", port) for name, port in ports] for n in (1, 2)]
    with open_master(
        plan(load_scenario(EXAMPLE, settings)).system, [*probes[0], *probes[1]]
    ) as master:
        master.advance(10 * FAULT_S)
        rows = master.advance(10 * TWO_ORBITS_S)
    times = []
    for (asked, given), k in zip(probes, struck, strict=False):
        errors = (rows[asked][:-1, k - 1] - rows[given][1:, k - 1])[: 10 * TWO_ORBITS_S - 10]
        large = np.flatnonzero(np.abs(errors.reshape(-1, 10).mean(axis=1)) > ERROR_N)
        times.append(FAULT_S + large[0] if large.size else np.inf)
    return times


def failures(options: argparse.Namespace) -> None:
    """Fail one thruster of each satellite in a run. Layout 0 is the example, with twelve."""
    for seed in options.layouts:
        layout = drawn(seed) if seed else {}
        scenario = load_scenario(EXAMPLE, layout)
        matrix = wrench_matrix(scenario["thrusters.positions"], scenario["thrusters.directions"])
        enough = (abs(authority(matrix, *LIMITS_N).without) >= NEEDED).all(axis=(1, 2))
        numbers = (np.flatnonzero(enough) + 1).tolist()[:: options.every]
        pairs = [tuple(numbers[k : k + 2]) for k in range(0, len(numbers), 2)]
        delays, wrong, passed = [], 0, 0
        for (kind, more), struck in itertools.product(KINDS.items(), pairs):
            faults = [
                {"kind": kind, "target": f"sat{n}.thruster{k}", "start": FAULT_S, **more}
                for n, k in enumerate(struck, 1)
            ]
            settle = FAULT_S + TWO_ORBITS_S
            settings = {**WATCHING, **layout, "fault": faults, "verdict.settle": settle}
            result = flown(EXAMPLE, duration=settle + RECORD_S, set=settings)
            passed += len(struck) * (result.verdict == "pass")
            found = {(unit, k): when for unit, k, when in isolated(result)}
            for n, (k, began) in enumerate(
                zip(struck, error_times(settings, struck), strict=False)
            ):
                when = found.pop((f"gnc{n + 1}", k), np.inf)
                if began < np.inf:
                    delays.append(when - began)
            wrong += len(found)
        print(
            f"layout {seed} of {matrix.shape[1]}: {len(KINDS) * len(numbers)} faults, "
            f"{passed} pass from two orbits on; {len(delays)} reach 100 uN by then, and are "
            f"isolated within {max(delays):.0f} s; {wrong} wrong isolations",
            flush=True,
        )


def false_alarms(options: argparse.Namespace) -> None:
    """Fly dispersed days, each with a storm and no failure."""
    random, wrong = np.random.default_rng(1), 0
    for day in range(options.days):
        storm = {"kind": "storm", "start": round(random.uniform(0, 7e4))}
        storm |= {"duration": round(random.uniform(600, 1e4)), "factor": random.uniform(2, 15)}
        scenario = load_scenario(EXAMPLE, {**WATCHING, "fault": [storm]})
        run = scenario_of_run(scenario, day, draw(read_dispersion(scenario), 1, day))
        wrong += len(isolated(flown(run)))
    print(f"{options.days} days of the pair: {wrong} isolations", flush=True)


STUDIES = {"failures": failures, "false-alarms": false_alarms}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--layouts", type=int, nargs="+", default=[0, 8, 14, 20])
    parser.add_argument("--every", type=int, default=1, help="fail only every so many thrusters")
    parser.add_argument("--days", type=int, default=200)
    arguments = parser.parse_args()
    for study in arguments.studies:
        STUDIES[study](arguments)
