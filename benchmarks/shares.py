"""Each member's share of the CPU time of a run.

python benchmarks/shares.py [SCENARIO] [--days 5]
"""

import argparse
import tempfile
from functools import partial
from unittest.mock import patch

from timing import DAY_S, timed

import cosim
from cosim.simulation import simulate

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("scenario", nargs="?", default="nggm-inline")
parser.add_argument("--days", type=float, default=5)
options = parser.parse_args()
fly, spent_s = simulate._Flight._advance, {}


def profiled(flight, master, *arguments) -> None:
    """Fly, and give recording and verdicts whatever the master does not account for."""
    whole_s = timed(fly, flight, master, *arguments)[1]
    spent_s.update(master.profile())
    spent_s["recording and verdicts"] = whole_s - sum(spent_s.values())


with (
    tempfile.TemporaryDirectory() as folder,
    patch.object(simulate, "open_master", partial(simulate.open_master, profile=True)),
    patch.object(simulate._Flight, "_advance", profiled),
):
    cosim.run(options.scenario, duration=options.days * DAY_S, out=folder, report=False)
for name, seconds in sorted(spent_s.items(), key=lambda item: -item[1]):
    microseconds = seconds / (options.days * DAY_S * 10) * 1e6
    print(f"{name:24}{microseconds:6.3f} us in 0.1 s {seconds / sum(spent_s.values()):6.1%}")
