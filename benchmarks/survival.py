"""Tumbles, outages and random faults: the figures of docs/validation.md.

python benchmarks/survival.py tumbles|outages|faults [--size N] [--first K] [--set KEY=VALUE]

`--size` is the number of tumbles or faults, or of each outage's lengths.
"""

import argparse
import dataclasses
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import cosim
from cosim.cli.options import parse_settings
from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run
from cosim.planning.planner import load_scenario

RANDOM_FAULT = Path(__file__).parents[1] / "examples" / "random-fault.toml"
START_S, TWO_ORBITS_S, RECORD_S, DEADLINE_S = 8000, 10977, 55000, 12 * 3600
SENSORS = ("star_tracker", "gnss", "link", "tilt", "accelerometer", "gyro", "sun_sensor")
LENGTHS_S = (900, 10800, 1, 60)


def flown(scenario: Any, settled_s: float, settings: dict[str, Any] | None = None) -> cosim.Result:
    """Return the verdicts and events of a record that starts then. The folder is not kept."""
    judged = {"verdict.settle": settled_s, "record.signals": ["gnc1/mode"], **(settings or {})}
    with tempfile.TemporaryDirectory() as folder:
        duration = settled_s + RECORD_S
        return cosim.run(scenario, duration=duration, set=judged, out=folder, report=False)


def science_s(result: cosim.Result) -> float:
    """Return the time from which both satellites stay in science mode."""
    last = [event for event in result.events if event.kind == "mode" and event.end_s is None]
    return max(event.time_s if event.text == "science" else np.inf for event in last)


def unmet(result: cosim.Result) -> str:
    """Return the requirements that do not pass, the worst first, or an empty text."""
    found = [v for v in result.verdicts.values() if v.verdict != "pass"]
    found.sort(key=lambda v: -(v.value or 0) / v.bound)
    worst = ", ".join(f"{v.name} at {(v.value or 0) / v.bound:.3g}" for v in found[:2])
    return f"{len(found)} unmet: {worst}" if found else ""


def tumbles(options: argparse.Namespace) -> None:
    """Start from any attitude, at up to 1 deg/s about any axis. Every fifth has the full rate."""
    times, passed = [], 0
    for seed in range(options.first, options.first + (options.size or 50)):
        random = np.random.default_rng(seed)
        attitude = Rotation.from_quat(random.normal(size=4)).as_rotvec()
        axis, rate = random.normal(size=3), random.uniform() if seed % 5 else 1.0
        start = {
            "seed": seed,
            "spacecraft.start_attitude": [f"{angle} rad" for angle in attitude],
            "spacecraft.start_rate": [f"{w} deg/s" for w in rate * axis / np.linalg.norm(axis)],
        }
        # Judged from well before the deadline, which is the harder test.
        result = flown("nggm-inline", DEADLINE_S / 3, start | options.set)
        times.append(science_s(result))
        passed += not unmet(result)
        print(f"{seed}: {rate:.2f} deg/s, science at {times[-1]:.0f} s {unmet(result)}", flush=True)
    hours = np.array(times) / 3600
    print(
        f"{sum(hours < DEADLINE_S / 3600)} of {len(times)} reach science mode in time, after "
        f"{hours.min():.1f} to {hours.max():.1f} h; {passed} meet every requirement from 4 h on"
    )


def outages(options: argparse.Namespace) -> None:
    """Silence each sensor of satellite 1. Judge through the outage, and if that fails, after it."""
    for sensor in SENSORS:
        for length_s in sorted(LENGTHS_S[: options.size]):
            fault = {"kind": "outage", "target": f"sat1.{sensor}", "start": START_S}
            settings = {"fault": [fault | {"duration": length_s}], **options.set}
            through = flown("nggm-inline", START_S - 3000, settings)
            modes = [e.text for e in through.events if e.kind == "mode" and e.time_s > START_S]
            line = f"{sensor} {length_s} s: {unmet(through) or 'all pass throughout'}"
            if modes:
                line += (
                    f"; {', '.join(modes)} {science_s(through) - START_S - length_s:.0f} s after"
                )
            if unmet(through):
                after = flown("nggm-inline", START_S + length_s + TWO_ORBITS_S, settings)
                line += f"; from two orbits after it, {unmet(after) or 'all pass'}"
            print(line, flush=True)


def faults(options: argparse.Namespace) -> None:
    """Fly the draws of examples/random-fault.toml. Here a thruster's fault lasts for good."""
    scenario = load_scenario(RANDOM_FAULT, options.set)
    dispersion, count, recovered = read_dispersion(scenario), options.size or 200, 0
    for number in range(options.first, options.first + count):
        run = scenario_of_run(scenario, number, draw(dispersion, scenario["seed"], number))
        fault = dict(run["fault"][0])
        if "thruster" in fault["target"]:
            fault["duration"] = None
        settled_s = math.ceil(fault["start"] + (fault["duration"] or 0)) + TWO_ORBITS_S
        judged = {"verdict.settle": settled_s, "duration": settled_s + RECORD_S, "fault": (fault,)}
        with tempfile.TemporaryDirectory() as folder:
            run = dataclasses.replace(run, settings={**run.settings, **judged})
            result = cosim.run(run, out=folder, report=False)
        recovered += not unmet(result)
        what = f"{fault['target']} {fault['kind']} at {fault['start']:.0f} s"
        print(f"{number}: {what}: {unmet(result) or 'recovers'}", flush=True)
    print(f"{recovered} of {count} meet every requirement from two orbits after the fault")


def main() -> None:
    """Run one study."""
    studies = {study.__name__: study for study in (tumbles, outages, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--size", type=int)
    parser.add_argument("--first", type=int, default=1, help="the first seed or run")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    options.set = parse_settings(options.set)
    studies[options.study](options)


if __name__ == "__main__":
    main()
