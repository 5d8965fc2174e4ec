"""CPU per step of three masters on the same seven trivial FMUs.

python benchmarks/master_overhead.py   (needs libcosimpy)
"""

import statistics
import tempfile
import time
from pathlib import Path

from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver

from cosim.planning.system import Member, Probe, System, Wire
from cosim.simulation.master.opening import open_master
from cosim.studies.export.api import SSP_FILE, write_system
from fmus.declaration import Component, Task, Variable, bind
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.compiler import host_target

REPEATS = 7
FMUS = 7
CHUNK = 10_000

INPUT = Variable("u", "1", "Input")
OUTPUT = Variable("y", "1", "The last input, plus one")
COUNTER = Component(
    "counter",
    "Adds one to its input",
    0.1,
    inputs=(INPUT,),
    outputs=(OUTPUT,),
    tasks=(Task("count", bind(lambda u: u + 1, INPUT).into(OUTPUT)),),
)
RING = System(
    tuple(Member(f"c{k}", COUNTER, COUNTER.period_s) for k in range(FMUS)),
    tuple(Wire(f"c{k}", "y", f"c{(k + 1) % FMUS}", "u") for k in range(FMUS)),
)
"""After n steps every output is n, if and only if the master has done all its work."""


def ours(master: str, chunks: int) -> float:
    """Return the CPU seconds per step of one of dragfree's masters, with every output recorded."""
    probes = [Probe(member.name, "y") for member in RING.members]
    with open_master(RING, probes, master=master) as opened:
        started = time.process_time()
        for _ in range(chunks):
            opened.advance(CHUNK)
        spent = time.process_time() - started
        assert opened.read("c0", "y") == chunks * CHUNK
    return spent / (chunks * CHUNK)


def libcosim(ssp: Path, steps: int) -> float:
    """Return the same for libcosim at its best: no worker threads, one call for all steps."""
    execution = CosimExecution.from_ssp_file(str(ssp))
    observer = CosimObserver.create_last_value()
    execution.add_observer(observer)
    execution.step(1)
    started = time.process_time()
    execution.step(steps)
    spent = time.process_time() - started
    slave = execution.slave_index_from_instance_name("c0")
    output = next(v.reference for v in execution.slave_variables(slave) if v.name == b"y")
    assert observer.last_real_values(slave, [output]) == [steps + 1]
    return spent / steps


def compare_masters() -> None:
    """Run the masters in turn, several times."""
    log_output_level(CosimLogLevel.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        blueprints = [Blueprint(COUNTER, m.name, "native", (host_target(),)) for m in RING.members]
        write_system(RING, blueprints, Path(folder), "ring", 1e6, None)
        trials = {
            "compiled master": lambda: ours("compiled", 200),
            "plain FMPy loop": lambda: ours("fmpy", 1),
            "libcosim": lambda: libcosim(Path(folder, SSP_FILE), 5 * CHUNK),
        }
        rounds = [[1e6 * trial() for trial in trials.values()] for _ in range(REPEATS)]
    print(f"CPU per step of {FMUS} trivial FMUs, their own work included ({REPEATS} rounds)")
    compiled = statistics.median(costs[0] for costs in rounds)
    for name, costs in zip(trials, zip(*rounds, strict=True), strict=True):
        median = statistics.median(costs)
        spread = f"({min(costs):.3f} to {max(costs):.3f})"
        print(f"  {name:16} {median:8.3f} µs {spread:22} {median / compiled:7.1f} times the first")


if __name__ == "__main__":
    compare_masters()
