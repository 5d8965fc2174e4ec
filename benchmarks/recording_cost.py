"""CPU that a run spends outside the master: recording, verdicts, checkpoints and result files.

    python benchmarks/recording_cost.py [--days 3] [--scenario nggm-inline]

All threads count. Start-up and the report are left out.
"""

import argparse
import resource
import tempfile
import time
from collections import Counter
from pathlib import Path

import cosim
from cosim.simulation.checkpoint import Checkpoint
from cosim.simulation.master.base import Master
from cosim.simulation.recorder import Recorder
from cosim.simulation.store import Store

PARTS = {
    "master and FMUs": (Master, "advance"),
    "recording and verdicts": (Recorder, "push"),
    "checkpoints": (Checkpoint, "save"),
    "result files": (Store, "write"),
}


def time_calls(owner: object, name: str, part: str, spent: Counter) -> None:
    """Add the CPU time of each call of a function to `spent[part]`."""
    function = getattr(owner, name)

    def timed(*arguments: object) -> object:
        before = time.process_time()
        returned = function(*arguments)
        spent[part] += time.process_time() - before
        return returned

    setattr(owner, name, timed)


def main() -> None:
    """Fly once and print each part's cost."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=float, default=3.0)
    parser.add_argument("--scenario", default="nggm-inline")
    options = parser.parse_args()
    spent: Counter = Counter()
    for part, (owner, name) in PARTS.items():
        time_calls(owner, name, part, spent)
    with tempfile.TemporaryDirectory() as folder:
        result = cosim.run(
            options.scenario, duration=options.days * 86400, out=folder, report=False
        )
        stored = sum(path.stat().st_size for path in Path(folder).iterdir())
    tick_s = min(member["period_s"] for member in result.summary["system"]["members"])
    ticks = result.summary["simulated_s"] / tick_s
    for part in PARTS:
        share = spent[part] / spent["master and FMUs"]
        print(f"{part:24}{spent[part] / ticks * 1e6:7.3f} us a tick{share:7.1%} of the master's")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{stored / 1e6:.0f} MB stored, {peak_mb:.0f} MB of peak memory")


if __name__ == "__main__":
    main()
