"""CPU of a day's flight with every kind of optional hardware, with none, and in a release.

    python benchmarks/hardware_cost.py [--release RELEASE/bin/python] [--hours 24] [--rounds 5]

Each figure is a whole command without its report, after one run that fills the caches.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

EVERY_OPTION = Path(__file__).resolve().parents[1] / "examples" / "every-option.toml"


def cpu_s(python: str, scenario: str, hours: float) -> float:
    """Fly away from the checkout, so that each Python finds its own dragfree."""
    command = [python, "-m", "cosim", "run", scenario, "--duration", f"{hours} h", "--no-report"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode > 1:  # 1 is a requirement that did not pass
        raise SystemExit(done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    """Run the cases in turn, and print each one's ratio to the first."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", help="the Python of an installed release")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    cases = {"nggm-inline, release": (given.release, "nggm-inline")} if given.release else {}
    cases["nggm-inline"] = sys.executable, "nggm-inline"
    cases[EVERY_OPTION.name] = sys.executable, str(EVERY_OPTION)
    for case in cases.values():
        cpu_s(*case, 0.01)
    rounds = [[cpu_s(*case, given.hours) for case in cases.values()] for _ in range(given.rounds)]
    for k, name in enumerate(cases):
        ratios = [costs[k] / costs[0] for costs in rounds]
        print(
            f"{name:22} {statistics.median(costs[k] for costs in rounds):6.2f} s "
            f"{statistics.median(ratios):5.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )


if __name__ == "__main__":
    main()
