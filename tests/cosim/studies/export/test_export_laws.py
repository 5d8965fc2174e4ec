"""An export carries the user's laws in its native GNC unit."""

import zipfile

import numpy as np
import pytest

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from tests.cosim.planning.laws.law_files import EXAMPLES, INTEGRATOR, SOON, save

TICKS = 15000


@pytest.mark.slow
def test_libcosim_flies_the_exported_unit_with_its_laws_as_we_do(tmp_path):
    pytest.importorskip("libcosimpy")
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
    from libcosimpy.CosimObserver import CosimObserver

    laws = [
        {"slot": "drag_free", "file": save(tmp_path / "K.mat", **INTEGRATOR)},
        {"slot": "pointing", "file": EXAMPLES / "laws" / "pid.py"},
    ]
    scenario = load_scenario("nggm-inline", SOON | {"law": laws, "duration": TICKS / 10})
    cosim.export(scenario, out=tmp_path / "out", standalone=True)
    with zipfile.ZipFile(tmp_path / "out" / "gnc1.fmu") as unit:
        assert not [name for name in unit.namelist() if name.endswith(".py")]

    # The unit alone, on its recorded inputs, since the standalone air is not ours to the bit.
    system = plan(scenario).system
    wires = [wire for wire in system.wires if wire.target == "gnc1"]
    fed = {wire.input: Probe(wire.source, wire.output) for wire in wires}
    watched = [Probe("gnc1", name) for name in ("thrust_command", "pointing_answer", "mode")]
    with open_master(system, [*fed.values(), *watched]) as master:
        rows = {probe: found.copy() for probe, found in master.advance(TICKS).items()}
    inputs, ours = np.hstack([rows[p] for p in fed.values()]), np.hstack([rows[p] for p in watched])

    from libcosimpy.CosimManipulator import CosimManipulator
    from libcosimpy.CosimSlave import CosimLocalSlave

    log_output_level(CosimLogLevel.ERROR)
    execution = CosimExecution.from_step_size(step_size=10**8)
    slave = CosimLocalSlave(fmu_path=str(tmp_path / "out" / "gnc1.fmu"), instance_name="gnc1")
    index = execution.add_local_slave(local_slave=slave)
    observer, manipulator = CosimObserver.create_last_value(), CosimManipulator.create_override()
    execution.add_observer(observer)
    execution.add_manipulator(manipulator)
    variables = list(execution.slave_variables(index))

    def references(ports):
        return [v.reference for p in ports for v in variables if v.name.decode().split("[")[0] == p]

    given, taken = references(fed), references(probe.port for probe in watched)
    theirs = [ours[0]]
    for row in inputs[:-1]:
        manipulator.slave_real_values(index, given, row.tolist())
        assert execution.step(1)
        theirs.append(observer.last_real_values(index, taken))
    assert ours[-1, -1] == 2
    assert np.abs(ours[-1, 8:11]).min() > 0
    np.testing.assert_array_equal(theirs, ours)
