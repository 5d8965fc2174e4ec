"""Throughput of `dragfree campaign` with one worker and with two. Run it on an idle machine.

python benchmarks/campaign_scaling.py [RUNS [ROUNDS]]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def campaign(workers: int, runs: int, *options: str) -> tuple[float, bytes]:
    """Print the whole command's times, and return its wall time and its runs.csv.

    The work is always the same, so a change of CPU time is the machine's noise.
    """
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cosim", "campaign", "nggm-inline", "--out", folder]
        command += ["--runs", str(runs), "--workers", str(workers), *options]
        started, before = time.perf_counter(), os.times()
        done = subprocess.run(command, capture_output=True, text=True)
        elapsed = time.perf_counter() - started
        if done.returncode > 1:
            sys.exit(done.stderr)
        cpu_s = sum(os.times()[2:4]) - sum(before[2:4])
        print(f"{runs} runs on {workers}: {elapsed:.1f} s, with {cpu_s:.1f} s of CPU", flush=True)
        return elapsed, Path(folder, "runs.csv").read_bytes()


def main(runs: int = 40, rounds: int = 5) -> None:
    """Time both in turn, start-up and report included."""
    campaign(1, 1, "--duration", "1min")  # fills the build cache
    ratios = []
    for _ in range(rounds):
        (one, rows), (two, same_rows) = campaign(1, runs), campaign(2, runs)
        if rows != same_rows:
            sys.exit("the rows differ")
        ratios.append(one / two)
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"Two workers have {statistics.median(ratios):.2f} times the throughput ({spread}).")
    print("The rows are identical.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
