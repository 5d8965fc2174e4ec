"""Measure formation control and mission mode: the figures of docs/validation.md.

python benchmarks/formation.py [STUDY]...
"""

import argparse
import itertools
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import cosim
from orbit.errors import DataWarning

AXES = ("distance", "radial", "lateral")
SHAPES = ("nggm-inline", "nggm-pendulum")
MISSION = {"fidelity": "mission", "environment.f107": 140, "environment.ap": 15}
REAL_WEATHER = {"environment.f107": "none", "environment.ap": "none"}
START_ERRORS = {"distance": 2000, "radial": 1000, "lateral": 300}


@contextmanager
def flown(scenario: str, days: float, settings: dict[str, Any]) -> Iterator[cosim.Result]:
    """Give the result of a run, and delete its folder afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        yield cosim.run(scenario, duration=f"{days} d", set=settings, out=folder, report=False)


def peaks(result: cosim.Result) -> list[float]:
    """Return the three formation errors, m."""
    return [result.verdicts[f"formation.{axis}"].value or 0.0 for axis in AXES]


def worst(result: cosim.Result, title: str) -> float:
    """Return the largest of the verdicts or figures of both satellites that have this title."""
    entries = {**result.verdicts, **result.figures}
    return max(e.value or 0.0 for name, e in entries.items() if name.split(".")[1] == title)


def show(label: str, result: cosim.Result) -> None:
    """Print a run's verdict, errors and costs, then what did not pass and what was found."""
    full = "sat1.linear_peak.x" in result.verdicts
    titles = ["formation_command_peak", "linear_peak" if full else "slow_residual_peak"]
    titles += ["linear_asd"] * full + ["height_peak", "net_thrust_peak", "net_thrust_mean"]
    titles += ["thrust_sum_peak", "thrust_sum_mean", "propellant"]
    errors = ", ".join(f"{axis} {x:.0f} m" for axis, x in zip(AXES, peaks(result), strict=True))
    print(f"{label}: {result.verdict}; {errors}")
    print("   ", ", ".join(f"{title} {worst(result, title):.3g}" for title in titles))
    for verdict in result.verdicts.values():
        if verdict.verdict != "pass":
            print("   ", verdict)
    for event in result.events:
        if event.kind == "finding":
            print(f"    {event.member}, {event.date} to {event.end_date}: {event.text}")
    sys.stdout.flush()


def study(label: str, scenario: str, days: float, settings: dict[str, Any]) -> None:
    """Fly one case and print it."""
    with flown(scenario, days, settings) as result:
        show(label, result)


def with_errors(errors: dict[str, float]) -> dict[str, float]:
    """Return start errors as scenario keys."""
    return {f"formation.error.{name}": size for name, size in errors.items()}


def signed(errors: dict[str, float]) -> Iterator[dict[str, float]]:
    """Yield the errors in every combination of signs."""
    for signs in itertools.product((1, -1), repeat=len(errors)):
        yield {name: s * size for s, (name, size) in zip(signs, errors.items(), strict=True)}


def years() -> None:
    """One year at the corners of the range of shapes, distances and altitudes."""
    study("pendulum", "nggm-pendulum", 365.25, MISSION)
    for key, value in (
        ("formation.distance", "100 km"),
        ("orbit.altitude", "325 km"),
        ("orbit.altitude", "425 km"),
        ("orbit.inclination", "97 deg"),
    ):
        study(f"{key} = {value}", "nggm-10-years", 365.25, {key: value})


def agreement() -> None:
    """Five days in full, and the largest difference of mission mode from them."""
    for shape in SHAPES:
        with (
            flown(shape, 5, {"record.step": 20}) as full,
            flown(shape, 5, {"fidelity": "mission"}) as fast,
        ):
            show(f"{shape}, full", full)
            show(f"{shape}, mission", fast)
            gap = full["sat1/formation_error"].values - fast["sat1/formation_error"].values
            for axis, size in zip(AXES, np.abs(gap).max(axis=0), strict=True):
                share = size / full.verdicts[f"formation.{axis}"].bound
                print(f"    {axis} differs by {size:.3g} m, {share:.3%} of its bound")


def laws() -> None:
    """What each law costs: in full for two days, and in mission mode for thirty."""
    for label, settings in (
        ("along-track", {}),
        ("paper", {"gnc.formation": "paper"}),
        ("paper, limited", {"gnc.formation": "paper", "formation_control.paper_limited": True}),
        ("off", {"gnc.formation": "off"}),
    ):
        study(f"{label}, full", "nggm-inline", 2, settings)
        study(f"{label}, mission", "nggm-10-years", 30, settings)
        if label != "off":
            errors = with_errors(START_ERRORS | {"semi_major_axis": -40})
            study(f"{label}, start errors", "nggm-10-years", 30, settings | errors)


def capture() -> None:
    """The start errors in every combination of signs; the costliest is then flown in full."""
    for shape in SHAPES:
        cases = []
        for errors in signed(START_ERRORS):
            with flown(shape, 40, MISSION | with_errors(errors)) as result:
                last_day = result.signal("sat1/formation_error", start=39 * 86400).values
                left = np.abs(last_day).max(axis=0).round()
                print(shape, errors, result.verdict, np.round(peaks(result)), "last day", left)
                cases.append((worst(result, "slow_residual_peak"), errors))
        errors = max(cases, key=lambda case: case[0])[1]
        study(f"{shape} in full, {errors}", shape, 5, with_errors(errors))


def envelope() -> None:
    """The largest single start error of either sign that stays within the bounds for 30 days."""

    def holds(errors: dict[str, float]) -> bool:
        with flown("nggm-10-years", 30, with_errors(errors)) as result:
            return result.passed and worst(result, "slow_residual_peak") < 1e-6

    for name, step, steps in (
        ("distance", 1000, 16),
        ("radial", 1000, 16),
        ("lateral", 100, 16),
        ("semi_major_axis", 10, 16),
    ):
        for sign in (1, -1):
            held, lost = 0, steps
            while lost - held > 1:
                middle = (held + lost) // 2
                held, lost = (
                    (middle, lost) if holds({name: sign * middle * step}) else (held, middle)
                )
            print(f"{name}: {sign * held * step} m holds", flush=True)
    for errors in ({"semi_major_axis": 200}, {"lateral": 1000}):
        with flown("nggm-10-years", 120, with_errors(errors)) as result:
            show(f"beyond, {errors}", result)
            last_day = result.signal("sat1/formation_error", start=119 * 86400).values
            print("    last day", np.abs(last_day).max(axis=0).round())


def weather() -> None:
    """Solar cycle 23 as it was, at the lowest altitude."""
    settings = REAL_WEATHER | {"epoch": "1996-08-01", "orbit.altitude": "325 km"}
    study("from 1996 at 325 km", "nggm-10-years", 3653, settings)


def main() -> None:
    """Run the studies that are named, or all of them."""
    studies = {f.__name__: f for f in (years, agreement, laws, capture, envelope, weather)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    names = parser.parse_args().studies or list(studies)
    if unknown := set(names) - set(studies):
        parser.error(f"there is no study {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", DataWarning)
    for name in names:
        print(f"\n{name}: {studies[name].__doc__}", flush=True)
        studies[name]()


if __name__ == "__main__":
    main()
