"""Layouts other than two tetrads, in flight."""

import importlib.util
import tomllib
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cosim
from cosim.cli import main
from gnc.allocation.authority import wrench_matrix
from orbit.spacecraft.thrusters import NGGM_POSITIONS
from tests.cosim.simulation.test_resume import assert_identical, interrupt
from tests.gnc.allocation.test_authority import furthest

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "twelve-thrusters.toml"
TWELVE = tomllib.loads(EXAMPLE.read_text("utf-8"))["thrusters"]
LAYOUT = {f"thrusters.{name}": TWELVE[name] for name in ("positions", "directions")}
MATRIX = wrench_matrix(*LAYOUT.values())


@pytest.fixture(scope="module")
def study():
    spec = importlib.util.spec_from_file_location("study", ROOT / "benchmarks/thruster_layouts.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.slow
def test_a_random_layout_meets_every_requirement(dragfree_run, study):
    settings = {key: value.tolist() for key, value in study.drawn(6).items()}
    assert dragfree_run("nggm-inline", seed=6, set=settings).verdict == "pass"


@pytest.mark.slow
def test_a_thruster_moved_by_five_centimetres_meets_every_requirement(dragfree_run):
    moved = np.add(NGGM_POSITIONS, 0.05 * np.eye(24)[1]).tolist()
    assert dragfree_run("nggm-inline", set={"thrusters.positions": moved}).verdict == "pass"


def test_the_flown_thrust_is_near_the_optimum_of_the_linear_programme(study):
    spent, least = study.over_optimum(LAYOUT, hours=3, samples=36)
    assert (spent > 0.999 * least).all()
    assert (spent < 1.15 * least).all()


def test_a_storm_beyond_the_thrusters_costs_force_and_not_attitude(dragfree_run):
    storm = {"kind": "storm", "start": "2 h", "duration": "15 min", "factor": 25}
    result = dragfree_run(EXAMPLE, duration="2.5 h", set={"fault": [storm]})
    assert result["gnc1/saturated"].values.sum() > 100
    assert np.abs(result.signal("sat1/residual_acceleration", 7200).values[:, 0]).max() > 3e-6
    assert np.abs(result.signal("sat1/attitude_error", 7200).values).max() < 1e-4


def test_a_fault_strikes_the_twelfth_thruster_alone(dragfree_run):
    fault = {"kind": "off", "target": "sat2.thruster12", "start": "5 min"}
    result = dragfree_run(EXAMPLE, duration="10 min", set={"fault": [fault]})
    thrust = result.signal("sat2/thrust", 310).values
    assert (thrust.max(axis=0) > 1e-5).tolist() == [True] * 11 + [False]


def test_the_report_draws_the_layout_and_names_its_spares(dragfree_run):
    charts = {c.name: c for c in dragfree_run(EXAMPLE, duration="10 min").charts()}
    assert "survives the loss of any one of its 12" in charts["authority"].caption
    dots = next(t for t in charts["layout"].traces if t["name"] == "thruster")
    assert np.array_equal([dots["x"], dots["y"]], np.transpose(TWELVE["positions"])[:2])
    along = furthest(MATRIX, [(0.05, 2)] * 12, -np.eye(6)[0])
    assert charts["authority"].traces[0]["base"][0] == pytest.approx(-along)
    charts = {c.name: c for c in dragfree_run("nggm-inline", duration="10 min").charts()}
    assert "has no spare" in charts["authority"].caption


def test_a_run_resumes_bit_for_bit(tmp_path):
    whole = cosim.run(EXAMPLE, duration="1 h", out=tmp_path / "a", report=False)
    interrupt(EXAMPLE, tmp_path / "b", after=3, duration="1 h")
    said, stored = [], tmp_path / "a/scenario.toml"
    resumed = cosim.run(stored, out=tmp_path / "b", resume=True, report=False, say=said.append)
    assert any(text.startswith("Resuming from") and " 0 s" not in text for text in said)
    assert_identical(resumed, whole)


@pytest.mark.slow
def test_both_builds_command_the_same_thrusts(dragfree_run):
    native, python = (
        dragfree_run(EXAMPLE, duration="1 min", build=b) for b in ("native", "python")
    )
    np.testing.assert_allclose(
        python["sat1/thrust"].values, native["sat1/thrust"].values, rtol=1e-9
    )


@pytest.mark.slow
def test_the_exported_unit_allocates_in_another_host(tmp_path):
    assert main(["export", str(EXAMPLE), "--out", str(tmp_path), "--set=duration=1 min"]) == 0
    asked = np.array(
        [(0, 1e-6), (1, 1e-6)], [("time", float), ("acceleration_reference[1]", float)]
    )
    names = [f"thrust_command[{k}]" for k in range(1, 13)]
    rows = fmpy.simulate_fmu(
        str(tmp_path / "gnc1.fmu"), stop_time=1, output_interval=0.1, input=asked, output=names
    )
    wrench = MATRIX @ [rows[name][-1] for name in names]
    np.testing.assert_allclose(wrench, [1e-3, 0, 0, 0, 0, 0], atol=2e-6)


@pytest.mark.slow
def test_mission_mode_spends_what_the_full_simulation_spends_with_limits_of_each(dragfree_run):
    limits = {"thrusters.maximum": [0.4e-3] + [2e-3] * 11, "spacecraft.dipole": [0, 0, 0]}
    full = dragfree_run(EXAMPLE, duration="12 h", set=limits)
    fast = dragfree_run(EXAMPLE, duration="12 h", set={**limits, "fidelity": "mission"})
    assert fast["sat1/thrust"].values[:, 0].max() == pytest.approx(0.4e-3)
    # The true thrust has a scale error and noise on top of the command.
    assert full["sat1/thrust"].values[:, 0].max() == pytest.approx(0.4e-3, rel=0.12)
    spent = [run.figures["sat1.propellant"].value for run in (fast, full)]
    assert spent[0] == pytest.approx(spent[1], rel=0.15)


@pytest.mark.slow
def test_goce_flies_twelve_micro_thrusters_beside_its_ion_thruster(dragfree_run):
    result = dragfree_run("goce", set=LAYOUT)
    assert result["sat1/thrust"].values.shape[1] == 13
    assert result.verdicts.keys() == dragfree_run("goce", duration="1 min").verdicts.keys()
    assert all(v.verdict == "pass" for name, v in result.verdicts.items() if "_asd" in name)
