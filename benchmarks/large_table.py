"""CPU time and peak memory for a large table, as ratios to those of `pandas.read_csv`.

    python benchmarks/large_table.py [--rows 1000000]

Each reading runs in a process of its own, and counts from after its imports, pandas among them.
It needs Linux.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

MEASURE = """
import re, sys, time, pandas
{imports}
def megabytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
path, before, start = sys.argv[1], megabytes("VmRSS"), time.process_time()
result = {reading}
print(time.process_time() - start, megabytes("VmHWM") - before)
"""
SIGNALS = "[t.numbers(k) for t in [read_table(path, ['time_s'])] for k in t.numeric_columns()]"


def cost(path: Path, imports: str, reading: str) -> np.ndarray:
    """Return the least CPU seconds and megabytes of three readings."""
    command = [sys.executable, "-c", MEASURE.format(imports=imports, reading=reading), str(path)]
    return np.array([subprocess.check_output(command).split() for _ in range(3)], float).min(axis=0)


def report(title: str, path: Path, imports: str, reading: str, options: str = "") -> None:
    """Print our cost beside that of pandas."""
    ours = cost(path, imports, reading)
    theirs = cost(path, "", f"pandas.read_csv(path, {options})")
    time, memory = ours / theirs
    print(
        f"{title}: {ours[0]:.2f} s and {ours[1]:.0f} MB; {time:.1f} and {memory:.1f} times pandas"
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=1_000_000)
count = parser.parse_args().rows
rows = np.column_stack(
    [np.arange(count) / 10, np.random.default_rng(0).normal(0, 1e-7, (count, 3))]
)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "table.csv"
    for digits in (7, 17):
        np.savetxt(path, rows, f"%.{digits}g", ",", header="time_s,x,y,z", comments="")
        title = f"Four columns of {digits} digits"
        report(title, path, "from orbit.readers.table import read_table", SIGNALS)
    stamps = (np.datetime64("2022-09-20T00:00:00") + 10 * np.arange(count)).astype(str)
    densities = np.abs(rows[:, 1]) * 1e-5 + 1e-12
    lines = (f"{stamp},{density:.5e}\n" for stamp, density in zip(stamps, densities, strict=True))
    path.write_text("utc,density_kg_m3\n" + "".join(lines))
    imports = "from orbit.environment.measured_air import read_density"
    report("Dates and densities", path, imports, "read_density(path)", "parse_dates=['utc']")
