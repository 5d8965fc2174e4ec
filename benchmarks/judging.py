"""What `dragfree judge` costs, and how true white noise reads.

    python benchmarks/judging.py {memory,noise}

memory: CPU time and peak memory for one day and ten days of three axes at 10 Hz.
noise: the density that is read over the true one, with gaps and jittered stamps.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from timing import dragfree

import cosim

SIGNAL = "sat1/residual_acceleration"
DAY_ROWS = 864_000
rng = np.random.default_rng(0)


def memory(folder: Path) -> None:
    """Judge each file in a process of its own, report included."""
    day = rng.normal(0, 5e-9, (DAY_ROWS, 3))
    cells = [f",{x:.6e},{y:.6e},{z:.6e}\n" for x, y, z in day.tolist()]
    for days in 1, 10:
        with h5py.File(folder / "data.h5", "w") as file:
            file["time"], file[SIGNAL] = np.arange(days * DAY_ROWS) / 10, np.tile(day, (days, 1))
        with (folder / "data.csv").open("w") as table:
            table.write(f"time,{SIGNAL}[1],{SIGNAL}[2],{SIGNAL}[3]\n")
            table.writelines(f"{k / 10}{cells[k % DAY_ROWS]}" for k in range(days * DAY_ROWS))
        for name in "data.h5", "data.csv":
            cost = dragfree("judge", "nggm-inline", folder / name)
            print(f"{days} d, {name}: {cost.cpu_s:.1f} s and {cost.peak_mb:.0f} MB")


def noise(folder: Path) -> None:
    """Lose three hours and 2 % of the rows, and move each stamp by up to 0.3 steps."""
    for step_s in 0.1, 0.25, 1.0, 2.0, 5.0:
        times = np.arange(0, 4 * 86_400, step_s)
        times = times[(rng.random(len(times)) > 0.02) & (abs(times - 150_000) > 5400)]
        stamps = times + rng.uniform(-0.3, 0.3, len(times)) * step_s
        values = rng.normal(0, 1e-9 / np.sqrt(2 * step_s), len(times))
        data = pd.Series(values, stamps, name=f"{SIGNAL}[1]")
        result = cosim.judge("nggm-inline", data, out=folder / str(step_s), report=False)
        bins = result.judged("sat1.linear_asd.x").asd / 1e-9
        print(
            f"{step_s} s: {np.sqrt(np.mean(bins**2)):.3f} over all bins, {bins.max():.3f} at worst"
        )


STUDIES = {study.__name__: study for study in (memory, noise)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=STUDIES)
warnings.simplefilter("ignore", cosim.DataWarning)
with tempfile.TemporaryDirectory() as scratch:
    STUDIES[parser.parse_args().study](Path(scratch))
