"""Compare the marginal CPU time of `dragfree propagate` with satkit's, on the same orbit.

    python benchmarks/propagate_speed.py --peer-python PEERS/bin/python

Ours is the whole command, a row a minute written to CSV: a long run less a short one. satkit's is
its stepping alone, with no output. The two take turns.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from orbit_accuracy import follow, read, worst

DAY_S = 86400.0


def our_cpu_s(oracle: Path, days: float, out: Path) -> float:
    """Return the CPU time of the command, over all its threads."""
    epoch, rows = read(oracle)
    state = ",".join(map(str, rows[0, 1:]))
    command = [sys.executable, "-c", "import sys, cosim.cli; sys.exit(cosim.cli.main())"]
    command += ["propagate", f"--state={state}", f"--epoch={epoch}", f"--duration={days}d"]
    before = os.times()
    subprocess.run([*command, "--forces=gravity", f"--out={out}"], check=True, capture_output=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def satkit_cpu_s(python: str, script: Path, days: float) -> float:
    """Return the CPU time that the peer reports."""
    command = [python, str(script), f"--duration={days * DAY_S}"]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["cpu_s"]


def main() -> None:
    """Print medians and ranges, in ms of CPU for each simulated day, and the accuracy kept."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has satkit")
    parser.add_argument("--days", type=float, default=100.0)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    oracle, days = arguments.shared / "data/oracle/nggm345_grav32.csv", arguments.days
    peer = arguments.shared / "peers/satkit_orbit.py"

    # This also fills the build cache.
    miss = worst(*follow(oracle, DAY_S, forces="gravity"))
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "orbit.csv"
        for _ in range(arguments.repeats):
            marginal = our_cpu_s(oracle, 1 + days, out) - our_cpu_s(oracle, 1, out)
            ours.append(1e3 * marginal / days)
            theirs.append(1e3 * satkit_cpu_s(arguments.peer_python, peer, days) / days)
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    for name, values in (("dragfree, ms/day", ours), ("satkit, ms/day", theirs), ("ratio", ratios)):
        print(
            f"{name:17}{statistics.median(values):7.2f}  ({min(values):.2f} to {max(values):.2f})"
        )
    print(f"miss against Orekit over 24 h: {1e3 * miss:.2f} mm")


if __name__ == "__main__":
    main()
