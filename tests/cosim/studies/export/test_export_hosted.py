"""`export --hosted`, around bodies in other tools."""

import shutil
import subprocess
import sys

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.simulation.master.opening import open_master
from cosim.studies.export.hosted import for_any_master
from fmus.plant.hardware import GIVEN, SUBSTEPS
from fmus.toolchain.machine import Machine
from tests.cosim.studies.export.exports import EXAMPLES, exported, run_recipe
from tests.cosim.studies.export.test_export_openmodelica import signals_in
from tests.cosim.studies.test_host import QUIET, coasting
from tests.modelica import needs_openmodelica

SETTINGS = QUIET | {"duration": 30, "thrusters.quantum": 1e-12}
TICKS, GUST = 250, 150


def closed_loop(host, step):
    """Return the leader's force in each tick. At `GUST` a constant drag sets in."""
    truths, forces = host.start, []
    for tick in range(TICKS):
        loads = step(truths)
        forces.append(loads[0].force)
        drag = np.array([-1e-4 * (tick >= GUST), 0, 0])
        truths = coasting(truths, [each._replace(force=each.force + drag) for each in loads], host)
    return np.array(forces)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    out = tmp_path_factory.mktemp("host")
    with cosim.Host("nggm-inline", set=SETTINGS, out=out, report=False) as host:
        forces = closed_loop(host, host.step)
    assert np.ptp(forces[GUST:, 0]) > 1e-4
    system = for_any_master(plan(load_scenario("nggm-inline", SETTINGS), hosted=True).system)
    return host, system, forces


def inputs_of(truths):
    """Yield the name and the inputs of each satellite's hardware."""
    for number, (own, other) in enumerate((truths, truths[::-1]), 1):
        inputs = dict(zip((port.name for port in GIVEN), own, strict=True))
        inputs |= {"partner_true_position": other[0], "partner_true_velocity": other[1]}
        yield f"hardware{number}", inputs


def test_a_master_that_steps_all_at_once_keeps_the_hosts_delay(reference):
    host, system, expected = reference
    assert system.tick_s == 0.02

    def step(truths):
        given = dict(inputs_of(truths))
        loads = [cosim.Loads(*(master.read(n, p) for p in cosim.Loads._fields)) for n in given]
        for name, inputs in given.items():
            master.write(name, inputs)
        master.advance(SUBSTEPS)
        return loads

    with open_master(system, []) as master:
        np.testing.assert_allclose(closed_loop(host, step), expected, atol=1e-9)


def test_stepping_hardware_and_then_units_by_whole_ticks_keeps_it_too(reference):
    host, system, expected = reference
    machines = {}
    for member in (*system.of_role("plant"), *system.of_role("gnc")):
        machines[member.name] = Machine(member.model)
        for name, value in member.parameters.items():
            machines[member.name][name] = value
        machines[member.name].initialize()

    def step(truths):
        given = dict(inputs_of(truths))
        for name, machine in machines.items():
            wires = (w for w in system.wires if w.target == name and w.source in machines)
            wired = {w.input: machines[w.source][w.output] for w in wires}
            for port, value in (wired | given.get(name, {})).items():
                machine[port] = value
            machine.step(SUBSTEPS)
        return [cosim.Loads(*(np.copy(machines[n][p]) for p in cosim.Loads._fields)) for n in given]

    found, expected = (f[GUST:, 0] - f[GUST, 0] for f in (closed_loop(host, step), expected))
    assert np.abs(found - expected).max() < 1e-7
    assert np.abs(found[1:] - expected[:-1]).max() > 1e-5


@pytest.mark.slow
def test_the_hosted_export_is_native_and_valid():
    paths = list(exported("--hosted").glob("*.fmu"))
    names = {f"{name}{k}" for name in ("hardware", "gnc", "environment") for k in (1, 2)}
    assert {path.stem for path in paths} == names
    for path in paths:
        assert validate_fmu(str(path)) == []
        assert not fmpy.read_model_description(path).coSimulation.needsExecutionTool


@pytest.mark.slow
def test_the_ssp_closes_the_loop_around_a_rigid_body_in_libcosim(tmp_path, capsys):
    pytest.importorskip("libcosimpy")
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    printed = run_recipe(tmp_path, "Around your body", 0)
    assert "needs Python" in capsys.readouterr().err
    time, force, residual, *pointing = np.loadtxt(printed.splitlines()[1:]).T
    assert time[-1] == 600
    # The body's drag is 8e-4 N. What is left of it is the accelerometer's bias.
    np.testing.assert_allclose(residual, -1.2e-7, atol=3e-8)
    np.testing.assert_allclose(force, 8e-4 - 1.2e-4, atol=3e-5)
    # Pitch and yaw start 3 and 2.5 mrad off.
    assert np.abs(pointing)[:, -1].max() < 5e-4


def test_a_body_that_does_not_fit_is_refused_with_what_it_lacks(tmp_path):
    text = (EXAMPLES / "rigid_body.py").read_text().replace('"torque": 3', '"moment": 3')
    (tmp_path / "misfit.py").write_text(text.replace('"attitude": 4', '"turn": 4'))
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "misfit.py"]
    subprocess.run(build, cwd=tmp_path, check=True)
    said = r"(?s)does not fit as a body.*output true_attitude\[1..4\].*input torque"
    with pytest.raises(cosim.InputError, match=said):
        cosim.export("goce", out=tmp_path / "out", body=tmp_path / "RigidBody.fmu")
    with pytest.raises(cosim.InputError, match=r"missing\.fmu"):
        cosim.export("goce", out=tmp_path / "out", body=tmp_path / "missing.fmu")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@needs_openmodelica
def test_the_fmus_close_the_loop_around_a_modelica_body(tmp_path):
    folder = shutil.copytree(EXAMPLES / "modelica", tmp_path / "modelica")
    run_recipe(folder, "Around your body", 1)
    signals = signals_in(folder, "HostedLoop_res.mat")
    assert signals["time"][-1] == 30
    late = signals["time"] > 15
    for name, sign in (("hardware1", -1), ("hardware2", 1)):
        # The body's drag is 8e-4 N. What is left of it is the accelerometer's bias.
        residual = signals[f"{name}.residual_acceleration_1_"]
        assert residual.min() < -7e-7
        np.testing.assert_allclose(residual[late], sign * 1.2e-7, atol=3e-8)
