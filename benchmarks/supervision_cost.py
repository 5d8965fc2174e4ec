"""What a day costs with one small native FMU added, over the plain day.

    python benchmarks/supervision_cost.py [DURATION] [REPEATS]

Each run is a fresh Python, and the CPU time counts its children. The flying process is a fork,
or is spawned where Python has other threads, as in a notebook or a campaign's worker.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.cosim.simulation.master.small_fmu import V, small_fmu

PROGRAM = """
import sys, tempfile, threading, cosim
duration, file, threads = sys.argv[1:]
if threads:
    threading.Thread(target=threading.Event().wait, daemon=True).start()
added = {"add": [{"name": "lag", "file": file}]}
added["wire"] = [{"from": "sat1.accelerometer_linear", "to": "lag.u"}]
with tempfile.TemporaryDirectory() as out:
    cosim.run("nggm-inline", duration=duration, set=added if file else {}, out=out, report=False)
"""


def seconds(*arguments: str) -> tuple[float, float]:
    """Return the CPU time and the wall time of one run."""
    cpu_s, wall_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run([sys.executable, "-c", PROGRAM, *arguments], check=True)
    used_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu_s
    return used_s, time.perf_counter() - wall_s


def main(duration: str = "24 h", repeats: str = "3") -> None:
    """Print the least times of each case, and their ratios to the plain run's."""
    with tempfile.TemporaryDirectory() as folder:
        variables = [V("y", shape=(3,)), V("u", "input", shape=(3,))]
        step = "for (int k = 0; k < 3; k++) (&$y)[k] += 0.1 * ((&$u)[k] - (&$y)[k])"
        file = str(small_fmu(Path(folder, "lag.fmu"), 2, variables, step=step))
        cases = {"plain": ("", ""), "forked": (file, ""), "spawned": (file, "threads")}
        seconds("1 s", file, "")
        rounds = [
            [seconds(duration, *case) for case in cases.values()] for _ in range(int(repeats))
        ]
    least = [list(map(min, zip(*case, strict=True))) for case in zip(*rounds, strict=True)]
    for name, (cpu_s, wall_s) in zip(cases, least, strict=True):
        ratios = cpu_s / least[0][0], wall_s / least[0][1]
        print(
            f"{name:8} CPU {cpu_s:5.2f} s, {ratios[0]:.2f}   wall {wall_s:5.2f} s, {ratios[1]:.2f}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
