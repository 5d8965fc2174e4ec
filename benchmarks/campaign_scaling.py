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


def campaign(workers: int, runs: int, *options: str) -> tuple[float, float, bytes]:
    """Print and return the whole command's wall and CPU time, with its runs.csv.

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
        return elapsed, cpu_s, Path(folder, "runs.csv").read_bytes()


def main(runs: int = 40, rounds: int = 5) -> None:
    """Time both in turn, start-up and report included."""
    campaign(1, 1, "--duration", "1min")  # fills the build cache
    ratios, busy = [], []
    for _ in range(rounds):
        (one, cpu_one, rows), (two, cpu_two, same_rows) = campaign(1, runs), campaign(2, runs)
        if rows != same_rows:
            sys.exit("the rows differ")
        ratios.append(one / two)
        busy.append(one / two * cpu_two / cpu_one)
    for values, what in ((ratios, "the throughput"), (busy, "as many cores busy")):
        spread = f"{min(values):.2f} to {max(values):.2f}"
        print(f"Two workers have {statistics.median(values):.2f} times {what} ({spread}).")
    print("The rows are identical.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
