"""CPU per step of three masters on the same seven trivial FMUs.

python benchmarks/master_overhead.py   (needs libcosimpy)
"""

import tempfile
from pathlib import Path

from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
from libcosimpy.CosimObserver import CosimObserver
from timing import in_turn, ratios, spread, timed

from cosim.planning.system import Member, Probe, System, Wire
from cosim.simulation.master.opening import open_master
from cosim.studies.export.api import SSP_FILE, write_system
from fmus.declaration import Component, Task, Variable, bind
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.compiler import host_target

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
    """Return the CPU µs per step of one of dragfree's masters, with every output recorded."""
    probes = [Probe(member.name, "y") for member in RING.members]
    with open_master(RING, probes, master=master) as opened:
        spent = sum(timed(opened.advance, CHUNK)[1] for _ in range(chunks))
        assert opened.read("c0", "y") == chunks * CHUNK
    return 1e6 * spent / (chunks * CHUNK)


def libcosim(ssp: Path, steps: int) -> float:
    """Return the same for libcosim at its best: no worker threads, one call for all steps."""
    execution = CosimExecution.from_ssp_file(str(ssp))
    observer = CosimObserver.create_last_value()
    execution.add_observer(observer)
    execution.step(1)
    spent = timed(execution.step, steps)[1]
    slave = execution.slave_index_from_instance_name("c0")
    output = next(v.reference for v in execution.slave_variables(slave) if v.name == b"y")
    assert observer.last_real_values(slave, [output]) == [steps + 1]
    return 1e6 * spent / steps


def compare_masters() -> None:
    """Run the masters in turn, several times."""
    log_output_level(CosimLogLevel.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        blueprints = [Blueprint(COUNTER, m.name, "native", (host_target(),)) for m in RING.members]
        write_system(RING, blueprints, Path(folder), "ring", 1e6, None)
        trials = {
            "compiled master": lambda: ours("compiled", 200),
            "plain Python loop": lambda: ours("fmpy", 1),
            "libcosim": lambda: libcosim(Path(folder, SSP_FILE), 5 * CHUNK),
        }
        costs = in_turn(trials)
    print(f"CPU per step of {FMUS} trivial FMUs, their own work included")
    for name, values in costs.items():
        print(f"{name:16} {spread(values)} µs, {spread(ratios(values, costs['compiled master']))}")


if __name__ == "__main__":
    compare_masters()
