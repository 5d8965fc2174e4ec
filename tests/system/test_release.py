"""What users wrote and stored with release 0.1.0 keeps working.

The archive was made by that release itself, with scripts/store_release.py.
"""

import csv
import dataclasses
import json
import os
import runpy
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cosim
from cosim.cli import main
from fmus.declaration import Variable
from fmus.toolchain import slave
from fmus.toolchain.build import PYTHON_TARGETS
from fmus.toolchain.compiler import host_target, package_folder

ARCHIVE = Path(__file__).parents[1] / "stored_runs" / "release_1.tar.xz"
ISS = """ISS (ZARYA)
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""

pytestmark = pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(ARCHIVE) as archive:
        for entry in archive:
            (folder / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / entry.name).write_bytes(archive.extractfile(entry).read())
    return folder


@pytest.fixture
def programs(stored, tmp_path, monkeypatch):
    """Enter a copy of the release's examples, and run the Python blocks of a page of its manual."""
    monkeypatch.chdir(shutil.copytree(stored / "programs", tmp_path / "programs"))
    return lambda page: runpy.run_path(f"{page}.txt")


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_manuals_quick_programs_run_unchanged(programs):
    assert programs("builds")["gnc"]["thrust_command"].min() > 0
    Path("stations.tle").write_text(ISS)
    assert 6.7e6 < np.linalg.norm(programs("input-files")["state"].position) < 6.8e6
    for controller in (shutil.copy("own-controller.txt", "mine.py"), "examples/pid_controller.py"):
        flown = cosim.run("nggm-inline", duration=20, replace={"gnc1": controller}, report=False)
        assert np.ptp(flown["sat1/thrust"].values[-5:].sum(axis=1)) > 0


@pytest.mark.slow
def test_the_manuals_programs_that_fly_run_unchanged(programs, dragfree_run):
    assert programs("propagate")["orbit"].time[-1] == 5400
    assert programs("results")["verdict"].margin > 1
    cosim.run("nggm-inline", duration="10 min", out="short", report=False)
    programs("report")
    assert Path("spectrum.html").stat().st_size > 0
    readme = programs("README")
    assert readme["result"].passed
    readme["test_a_heavier_satellite"](dragfree_run)


@pytest.mark.slow
def test_the_examples_test_suite_passes_unchanged(programs):
    shutil.copy("testing.txt", "examples/ci_suite/test_page.py")
    os.chdir("examples/ci_suite")
    assert "8 passed" in python("-m", "pytest", "-p", "no:cacheprovider")


@pytest.mark.slow
def test_the_programs_that_host_exports_run_unchanged(programs):
    pytest.importorskip("libcosimpy")
    assert main("export nggm-inline --out exported --standalone --set duration=10min".split()) == 0  # noqa: SIM905
    assert programs("fmpy")["result"]["time"][-1] == 600
    _, drag, residual = python("examples/bare_fmpy_loop.py", "exported/gnc1.fmu").split()[5:8]
    assert float(residual) < 0.01 * float(drag)
    time, drag, residual = python("examples/libcosim_pair.py", "exported/system.ssp").split()[-3:]
    assert time == "600"
    assert abs(float(residual)) < abs(float(drag))


@pytest.mark.parametrize("name", ["pair", "goce", "mission"])
def test_a_stored_run_opens_whole(stored, name):
    then = json.loads((stored / f"runs/{name}.json").read_text())
    result = cosim.load(stored / "runs" / name)
    assert {key: verdict.verdict for key, verdict in result.verdicts.items()} == then["verdicts"]
    assert {key: result[key].values[-1].tolist() for key in result.signals} == then["last_rows"]
    assert main(["report", str(result.folder)]) == 0


@pytest.mark.parametrize("name", ["pair", "controller", *slow("goce", "mission")])
def test_a_checkpoint_resumes_to_what_an_unbroken_run_gives(stored, tmp_path, name):
    scenario = stored / "checkpoints" / name / "scenario.toml"
    # The release wrote the controller's full path, which the archive leaves out.
    place = json.dumps(str(scenario.with_name("remembering.py")))
    scenario.write_text(scenario.read_text().replace('"remembering.py"', place))
    fresh = cosim.run(scenario, out=tmp_path, report=False)
    resumed = cosim.run(scenario, resume=True, report=False)
    assert (resumed.status, resumed.folder) == ("finished", scenario.parent)
    for signal in fresh.signals:
        # Another processor's libraries may round the first seconds otherwise.
        scale = np.abs(fresh[signal].values).max()
        np.testing.assert_allclose(resumed[signal].values, fresh[signal].values, 0, 1e-4 * scale)


@pytest.mark.slow
def test_a_campaign_resumes_and_keeps_its_rows(stored):
    folder = stored / "campaign"
    before = list(csv.DictReader((folder / "runs.csv").read_text().splitlines()))
    more = ["--runs", "3", "--workers", "1", "--out", str(folder), "--resume"]
    assert main(["campaign", str(folder / "scenario.toml"), *more]) == 0
    after = list(csv.DictReader((folder / "runs.csv").read_text().splitlines()))
    assert (len(before), len(after)) == (2, 3)
    assert [{key: row[key] for key in before[0]} for row in after[:2]] == before


def with_its_binary(stored, name, tmp_path):
    """Put pythonfmu's binary, which the release copied unchanged, back into a stored FMU."""
    if (target := host_target()) not in PYTHON_TARGETS:
        pytest.skip("pythonfmu has no binary for this platform")
    folder = shutil.copytree(stored / "fmus" / name, tmp_path / name)
    binary = Path("binaries", target.fmi2_folder, name.partition("-")[2] + target.suffix)
    (folder / binary).parent.mkdir(parents=True)
    original = package_folder("pythonfmu") / "resources" / binary.with_name(PYTHON_TARGETS[target])
    shutil.copy(original, folder / binary)
    return folder


def assert_answers_as_it_did(folder):
    then = json.loads((folder / "flight.json").read_text())
    stop_s = then["outputs"]["time"]
    # Of an archive, FMPy unpacks the binaries and resources alone.
    packed = Path(shutil.make_archive(folder, "zip", folder)).rename(f"{folder}.fmu")
    rows = fmpy.simulate_fmu(
        str(packed), stop_time=stop_s, output_interval=stop_s / 12, start_values=then["inputs"]
    )
    now = dict(zip(rows.dtype.names, rows[-1].tolist(), strict=True))
    assert now == pytest.approx(then["outputs"], rel=1e-6, abs=1e-13)


@pytest.mark.parametrize(
    "name",
    [
        *(f"pair-{member}" for member in ("ephemeris", "environment1", "orbit1", "sat1", "gnc1")),
        *("pair-faults1", "controller-gnc1", "mission-sat1", "mission-gnc1"),
        *slow("goce-environment1", "goce-sat1", "goce-gnc1", "hinf-gnc1", "mpc-gnc1"),
        *slow("mission-environment1"),
    ],
)
def test_an_exported_python_fmu_answers_as_it_did(stored, tmp_path, name):
    assert_answers_as_it_did(with_its_binary(stored, name, tmp_path))


def test_an_exported_python_fmu_outlives_new_variables_of_its_component(
    stored, tmp_path, monkeypatch
):
    def with_more_variables(recipe):
        component = declare(recipe)
        roles = ("parameters", "inputs", "outputs", "states")
        more = {
            r: (Variable(f"new_{r}", "1", "", (7.0, 8.0)), *getattr(component, r)) for r in roles
        }
        return dataclasses.replace(component, **more)

    declare = slave.declare
    monkeypatch.setattr(slave, "declare", with_more_variables)
    assert_answers_as_it_did(with_its_binary(stored, "pair-sat1", tmp_path))
