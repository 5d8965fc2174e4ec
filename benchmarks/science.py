"""The figures of docs/validation.md#the-geoid.

    python benchmarks/science.py trades|solution|closed-loop

`solution` and `closed-loop` take a minute or two for each flight. Set OPENBLAS_NUM_THREADS=1, since
idle threads count as CPU.
"""

import argparse
import resource
import tempfile

import numpy as np
from timing import timed

import cosim
from cosim.reports.science import ScienceSummary

TRADES = {
    "None": {},
    "Drag-free control off": {"gnc.drag_free": False},
    "Altitude 395 km": {"orbit.altitude": "395 km"},
    "Laser noise × 5": {"laser.noise": 1e-7},
    "Linear accelerometer noise × 5": {"accelerometer.linear_noise": 5e-11},
}
NOISES = (
    *("laser.noise", "accelerometer.linear_noise", "accelerometer.angular_noise"),
    *("accelerometer.drift", "thrusters.noise", "star_tracker.noise", "tilt_sensor.noise"),
)


def science(**options: object) -> ScienceSummary:
    """Return science.json of nggm-inline."""
    with tempfile.TemporaryDirectory() as folder:
        return cosim.science("nggm-inline", out=folder, report=False, **options).summary


def run(**options: object) -> tuple[cosim.Result, float]:
    """Return a run of nggm-inline, whose folder is gone, and its CPU time in s."""
    with tempfile.TemporaryDirectory() as folder:
        return timed(cosim.run, "nggm-inline", out=folder, report=False, **options)


def trades() -> None:
    """Print the summed error in µm, fitted and raw, and the requirements that are not passed."""
    for title, settings in TRADES.items():
        fitted, raw = (science(set=settings, raw=raw) for raw in (False, True))
        missed = sum(v.verdict != "pass" for v in run(set=settings)[0].verdicts.values())
        errors = " | ".join(f"{1e6 * each['cumulative_m']:.3g}" for each in (fitted, raw))
        print(f"| {title} | {errors} | {fitted['crossing_degree']} | {missed} |", flush=True)


def describe(found: ScienceSummary) -> None:
    """Print how a solution's errors compare with those that were predicted."""
    quick, formal, solved = (np.array(found[f"{x}_error_m"]) for x in ("geoid", "formal", "solved"))
    sums = ", ".join(f"{1e6 * np.linalg.norm(x):.3g}" for x in (quick, formal, solved))
    ratio = formal / quick
    print(f"Summed in µm, quick, formal and true: {sums}")
    print(f"Formal over quick: median {np.median(ratio):.3f}; by degree", np.round(ratio, 2))
    print(f"Mean squared error over variance: {found['error_over_variance']:.3f}")
    print(f"Largest true error of a degree from 5 on: {1e6 * solved[3:].max():.3g} µm")


def solution() -> None:
    """Solve to degree 60 from 30 days, and compare the cost with that of a run of 30 days."""
    science(degree=2, days=1, solve=True)  # Builds and imports.
    found, solved_s = timed(science, solve=True)
    describe(found)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    run_s = run(duration="30 d")[1]
    print(f"{solved_s:.0f} s with its flight, {solved_s / run_s:.2f} times a run; {peak_mb:.0f} MB")


def closed_loop() -> None:
    """Fly EGM2008 to degree 60, and recover it, without noise and with it."""
    field = {"environment.gravity_degree": 60}
    for settings in (dict.fromkeys(NOISES, 0) | TRADES["No turbulence"], {}):
        describe(science(solve=True, set=field | settings))


if __name__ == "__main__":
    studies = {f.__name__.replace("_", "-"): f for f in (trades, solution, closed_loop)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
