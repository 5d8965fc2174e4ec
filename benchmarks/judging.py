"""What `dragfree judge` and a played file cost, and how true white noise reads.

    python benchmarks/judging.py {memory,played,noise}

memory: CPU time and peak memory for one day and ten days of three axes at 10 Hz. It needs Linux.
played: the CPU time of a day of nggm-inline with a played file, over that of a day without.
noise: the density that is read over the true one, with gaps and jittered stamps.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import cosim

SIGNAL = "sat1/residual_acceleration"
DAY_ROWS = 864_000
MEASURE = """
import re, sys, time, warnings, cosim
warnings.simplefilter("ignore")
result = cosim.judge("nggm-inline", sys.argv[1], out=sys.argv[2])
assert result.verdicts["sat1.linear_asd.z"].verdict == "pass"
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
print(f"{time.process_time():.1f} s and {peak:.0f} MB")
"""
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
            command = [sys.executable, "-c", MEASURE, folder / name, folder / f"{days}{name}"]
            print(f"{days} d, {name}: {subprocess.check_output(command, text=True)}", end="")


def played(folder: Path) -> None:
    """Play three axes at 1 Hz into an accelerometer. A day is three days less one, halved."""
    settings = {}
    for days in 1, 3:
        rows = rng.normal(0, 1e-10, (days * 86_400 + 1, 3))
        table = pd.DataFrame(rows, columns=[f"offset[{k}]" for k in (1, 2, 3)])
        table.to_csv(path := folder / f"{days}.csv", index_label="time_s", float_format="%.6e")
        wire = {"from": "bench.offset", "to": "sat1.fault_linear_offset"}
        settings[days] = {"add": [{"name": "bench", "file": path}], "wire": [wire]}

    def cost(days: int, plays: bool) -> float:
        with tempfile.TemporaryDirectory() as out:
            start, chosen = time.process_time(), settings[days] if plays else {}
            cosim.run("nggm-inline", duration=days * 86_400, set=chosen, out=out, report=False)
            return time.process_time() - start

    least = {
        (days, plays): np.inf for days in settings for plays in (False, True)
    }  # The first round also builds.
    for _ in range(4):
        least = {case: min(best, cost(*case)) for case, best in least.items()}
    plain, playing = (least[3, plays] - least[1, plays] for plays in (False, True))
    print(f"A run of one day: {least[1, True] / least[1, False]:.2f}")
    print(f"Each further day: {playing / plain:.2f}, of {plain / 2:.2f} s")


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


STUDIES = {study.__name__: study for study in (memory, played, noise)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=STUDIES)
warnings.simplefilter("ignore", cosim.DataWarning)
with tempfile.TemporaryDirectory() as scratch:
    STUDIES[parser.parse_args().study](Path(scratch))
