"""Throughput of `dragfree campaign` with one worker and with two. Run it on an idle machine.

python benchmarks/campaign_scaling.py [RUNS [ROUNDS]]
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def campaign(workers: int, runs: int, *options: str) -> tuple[float, bytes]:
    """Return the wall time of the whole command, and its runs.csv."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "cosim", "campaign", "nggm-inline", "--out", folder]
        command += ["--runs", str(runs), "--workers", str(workers), *options]
        started = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True)
        elapsed = time.perf_counter() - started
        if done.returncode > 1:
            sys.exit(done.stderr)
        return elapsed, Path(folder, "runs.csv").read_bytes()


def main(runs: int = 40, rounds: int = 3) -> None:
    """Time both in turn, start-up and report included."""
    campaign(1, 1, "--duration", "1min")  # fills the build cache
    ratios = []
    for _ in range(rounds):
        (one, rows), (two, same_rows) = campaign(1, runs), campaign(2, runs)
        if rows != same_rows:
            sys.exit("the rows differ")
        ratios.append(one / two)
        print(f"{runs} runs of 24 h: {one:.1f} s with one worker, {two:.1f} s with two", flush=True)
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"Two workers have {statistics.median(ratios):.2f} times the throughput ({spread}).")
    print("The rows are identical.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
