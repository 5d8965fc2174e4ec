"""What users wrote and stored with 72ca6ac and 3d74643, both called 0.1.0, keeps working.

Each archive was made by that release itself, with scripts/store_release.py.
"""

import csv
import dataclasses
import functools
import json
import os
import shlex
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.cli.commands import read_options
from cosim.planning.planner import load_scenario, plan
from cosim.results.inputs import store_scenario
from cosim.scenario.names import flatten
from fmus.declaration import Variable
from fmus.toolchain import slave
from fmus.toolchain.build import PYTHON_TARGETS
from fmus.toolchain.compiler import host_target, package_folder

ARCHIVES = Path(__file__).parents[1] / "stored_runs"
FIRST, SECOND = RELEASES = ("72ca6ac", "3d74643")
ISS = """ISS (ZARYA)
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""

pytestmark = pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")


def slow(*cases):
    cases = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


def of_both(*names):
    return [(release, name) for release in RELEASES for name in names]


def of_second(*names):
    return [(SECOND, name) for name in names]


@functools.cache
def contents(release):
    with tarfile.open(ARCHIVES / f"{release}.tar.xz") as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


@pytest.fixture
def unpack(tmp_path):
    """Unpack a release's archive, as if it had been made in the test's own folder."""

    def unpacked(release):
        folder = tmp_path / release
        for name, content in contents(release).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if name.endswith((".toml", ".json", ".jsonl", ".csv")):
                content = content.replace(b"/ARCHIVE", folder.as_posix().encode())
            (folder / name).write_bytes(content)
        return folder

    return unpacked


def rows_of(folder):
    return list(csv.DictReader((folder / "runs.csv").read_text("utf-8-sig").splitlines()))


class Manual:
    """The code blocks of the manual of 3d74643, in a folder with its examples."""

    def __init__(self):
        self.pages = json.loads(Path("manual.json").read_text())

    def blocks(self, page, language):
        return [text for _, kind, text in self.pages[page] if kind == language]

    def save_files(self, page):
        saved = {name: text for name, _, text in self.pages[page] if name}
        for name, text in saved.items():
            Path(name).write_text(text, "utf-8")
        return list(saved)

    def run(self, page, *numbers):
        names = {}
        for number in numbers or [0]:
            exec(self.blocks(page, "python")[number], names)
        return names


@pytest.fixture
def manual(unpack, monkeypatch):
    monkeypatch.chdir(unpack(SECOND) / "programs")
    return Manual()


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_manuals_commands_are_still_understood(manual):
    lines = [line for p in manual.pages for b in manual.blocks(p, "sh") for line in b.splitlines()]
    called = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dragfree")]
    assert len(called) > 40
    for name, *words in called:
        assert (
            vars(read_options(name, words)) or not words
        )  # It exits on a word that it does not know.


@pytest.mark.slow
def test_the_manuals_scenarios_can_still_be_planned(manual):
    pages = manual.pages.keys() - {"own-fmu"}  # Its scenarios need exported FMUs.
    planned = [plan(load_scenario(path)) for path in Path("examples").rglob("*.toml")]
    for page in pages:
        files = [name for name in manual.save_files(page) if name.endswith(".toml")]
        planned += [plan(load_scenario(name)) for name in files if name != "slips.toml"]
    assert len(planned) == 17
    assert all(each.system.members for each in planned)


def test_the_manuals_quick_programs_run_unchanged(manual):
    assert manual.run("architecture")["gnc"]["thrust_command"].min() > 0
    Path("stations.tle").write_text(ISS)
    assert 6.7e6 < np.linalg.norm(manual.run("input-files")["state"].position) < 6.8e6
    Path("mine.py").write_text(manual.blocks("own-controller", "python")[0])
    for controller in ("mine.py", "examples/pid_controller.py"):
        flown = cosim.run("nggm-inline", duration=20, replace={"gnc1": controller}, report=False)
        assert np.ptp(flown["sat1/thrust"].values[-5:].sum(axis=1)) > 0


@pytest.mark.slow
def test_the_manuals_programs_that_fly_run_unchanged(manual, dragfree_run):
    assert manual.run("orbit")["orbit"].time[-1] == 5400
    assert manual.run("results")["verdict"].margin > 1
    cosim.run("nggm-inline", duration="10 min", out="short", report=False)
    manual.run("results", 1)
    assert Path("spectrum.html").stat().st_size > 0
    readme = manual.run("README")
    assert readme["result"].passed
    readme["test_a_heavier_satellite"](dragfree_run)


@pytest.mark.slow
def test_the_manuals_studies_run_unchanged(manual):
    names = manual.run("python", 0, 1)
    assert [len(names[study].runs) for study in ("grid", "spread")] == [2, 2]
    pytest.importorskip("control")
    analysis = cosim.analyse("nggm-inline", out="analysis")
    phase_deg = analysis.loops["sat1.pointing.pitch"].phase_margin_deg
    assert manual.run("analysis")["phase"] == pytest.approx(phase_deg, abs=0.5)


@pytest.mark.slow
def test_the_manuals_laws_run_unchanged(manual, capsys):
    manual.run("own-law")
    fast, slow = map(float, capsys.readouterr().out.split())
    assert fast < slow
    manual.save_files("own-law")
    assert cosim.run("leaky.toml", duration=20, report=False).status == "finished"


@pytest.mark.slow
def test_the_examples_test_suite_passes_unchanged(manual):
    Path("examples/ci_suite/test_page.py").write_text(manual.blocks("testing", "python")[0])
    os.chdir("examples/ci_suite")
    assert "8 passed" in python("-m", "pytest", "-p", "no:cacheprovider")


@pytest.mark.slow
def test_the_programs_that_host_exports_run_unchanged(manual):
    pytest.importorskip("libcosimpy")
    assert main("export nggm-inline --out exported --standalone --set duration=10min".split()) == 0  # noqa: SIM905
    assert manual.run("export")["result"]["time"][-1] == 600
    _, drag, residual = python("examples/bare_fmpy_loop.py", "exported/gnc1.fmu").split()[5:8]
    assert float(residual) < 0.01 * float(drag)
    time, drag, residual = python("examples/libcosim_pair.py", "exported/system.ssp").split()[-3:]
    assert time == "600"
    assert abs(float(residual)) < abs(float(drag))


@pytest.mark.parametrize(
    ("release", "name"),
    [*of_both("pair", "goce", "mission"), (FIRST, "controller"), *of_second("every", "law")],
)
def test_a_stored_run_opens_whole(unpack, release, name):
    folder = unpack(release) / "runs" / name
    then, result = json.loads(folder.with_suffix(".json").read_text()), cosim.load(folder)
    assert {key: verdict.verdict for key, verdict in result.verdicts.items()} == then["verdicts"]
    assert {key: result[key].values[-1].tolist() for key in result.signals} == then["last_rows"]
    assert "density" in cosim.report(folder).read_text("utf-8")


@pytest.mark.parametrize(("release", "name"), [*of_both("campaign"), *of_second("sweep", "search")])
def test_a_stored_batch_opens_whole(unpack, release, name):
    folder = unpack(release) / name
    rows, batch = rows_of(folder), cosim.load(folder)
    assert isinstance(batch, cosim.Campaign if name == "campaign" else cosim.Sweep)
    assert len(rows) >= 2
    for row, run in zip(rows, batch.runs, strict=True):
        assert (run.seed, run.verdict) == (int(row["seed"]), row["verdict"])
        assert load_scenario(run.scenario)["seed"] == run.seed
        numbers = run.settings | run.requirements | run.figures
        stated = {
            key: float(row[key]) for key in list(row)[3:] if row[key][:1] in set("-0123456789")
        }
        assert {key: numbers[key] for key in stated} == stated
    if name == "search":
        assert [(limit.passes, limit.fails) for limit in batch.limits] == [(1, 10.5)]
    assert len(batch.to_pandas()) == len(rows)
    assert batch.summary["name"] in cosim.report(folder).read_text("utf-8")


@pytest.mark.parametrize(("release", "name"), [*of_both("comparison"), (SECOND, "side-by-side")])
def test_a_stored_comparison_opens_whole(unpack, release, name):
    folder = unpack(release) / name
    runs, comparison = (
        json.loads((folder / "comparison.json").read_text())["runs"],
        cosim.load(folder),
    )
    assert comparison.figures == {
        run["name"]: {figure["name"]: figure["value"] for figure in run["figures"]} for run in runs
    }
    assert [run["sat1/thrust"].time[-1] for run in comparison.runs.values()] == [12, 12]
    assert "Summed thrust" in cosim.report(folder).read_text("utf-8")


def test_a_stored_analysis_opens_whole(unpack):
    folder = unpack(SECOND) / "analysis"
    then, analysis = json.loads((folder / "analysis.json").read_text()), cosim.load(folder)
    margins = {name: loop.phase_margin_deg for name, loop in analysis.loops.items()}
    assert margins == {loop["name"]: loop["phase_margin_deg"] for loop in then["loops"]}
    assert list(analysis.budgets) == [budget["requirement"] for budget in then["budgets"]]
    assert "sat1.drag_free.x" in cosim.report(folder).read_text("utf-8")


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *of_both("runs/pair"),
        *slow(
            *of_both("runs", "campaign", "comparison"), *of_second("sweep", "search", "analysis")
        ),
    ],
)
def test_a_stored_scenario_flies_the_air_that_it_flew(unpack, tmp_path, release, name):
    # With the ap history, which it did not have, 72ca6ac's pair meets 5.8 % more.
    folder = unpack(release)
    then = json.loads((folder / "densities.json").read_text())
    then = {path: density for path, density in then.items() if path.startswith(f"{name}/")}
    assert then
    for number, (path, density) in enumerate(then.items()):
        flown = cosim.run(folder / path, out=tmp_path / str(number), duration=60, report=False)
        mean = flown["environment1/density"].values.mean()
        assert mean == pytest.approx(density, rel=1e-3, abs=0), path


@pytest.mark.parametrize("pair", ["nggm full", "nggm mission", "goce full", "goce-flown full"])
def test_a_file_of_format_1_without_a_base_keeps_the_defaults_of_3d74643(tmp_path, pair):
    """A default has changed without its line in cosim/migrations.py if this fails."""
    mission, fidelity = pair.split()
    (tmp_path / "bare.toml").write_text(f"format_version = 1\n{mission = }\n{fidelity = }\n")
    scenario = load_scenario(tmp_path / "bare.toml")
    then = json.loads(contents(SECOND)["defaults.json"])[pair]
    then |= {"name": "bare", "mission": mission, "fidelity": fidelity}
    now = json.loads(json.dumps({name: scenario[name] for name in then}))
    assert {name: value for name, value in now.items() if value not in ([], then[name])} == {}


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_scenario_keeps_its_values_as_a_base_and_when_stored_again(unpack, release):
    folder = unpack(release)
    stated = flatten(tomllib.loads((folder / "runs/pair/scenario.toml").read_text()))
    (folder / "mine.toml").write_text('base = "runs/pair"\n')
    based = load_scenario(folder / "mine.toml")
    (folder / "again").mkdir()
    store_scenario(based, folder / "again")
    again = load_scenario(folder / "again")
    assert dict(again) == dict(based)
    assert again["gnc.drag_free_speed"] == stated["gnc.drag_free_speed"]
    later = (
        again["environment.ap_history"],
        again["gnc.survival"],
        again["accelerometer.linear_range"],
    )
    assert later == ((False, False, None) if release == FIRST else (True, True, 5e-5))


@pytest.mark.parametrize("release", RELEASES)
def test_an_interrupted_run_says_why_it_starts_again_and_then_finishes(unpack, tmp_path, release):
    folder, said = unpack(release) / "interrupted", []
    assert cosim.load(folder).status == "interrupted"
    fresh = cosim.run(folder / "scenario.toml", out=tmp_path / "fresh", report=False)
    with pytest.warns(cosim.DataWarning, match="because an earlier release of dragfree saved it"):
        again = cosim.run(folder / "scenario.toml", resume=True, report=False, say=said.append)
    assert not any(text.startswith("Resuming") for text in said)
    assert (again.status, again.folder) == ("finished", folder)
    for signal in fresh.signals:
        np.testing.assert_array_equal(again[signal].values, fresh[signal].values)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_campaign_resumes_with_a_warning_and_keeps_its_rows(unpack, release):
    folder = unpack(release) / "campaign"
    before = rows_of(folder)
    with pytest.warns(cosim.DataWarning, match=r"0\.1\.0"):
        cosim.campaign(folder / "scenario.toml", runs=3, workers=1, out=folder, resume=True)
    after = rows_of(folder)
    assert (len(before), len(after)) == (2, 3)
    assert [{key: row[key] for key in before[0]} for row in after[:2]] == before


def with_its_binary(folder):
    """Put pythonfmu's binary, which the release copied unchanged, back into a stored FMU."""
    if (target := host_target()) not in PYTHON_TARGETS:
        pytest.skip("pythonfmu has no binary for this platform")
    binary = Path("binaries", target.fmi2_folder, folder.name.partition("-")[2] + target.suffix)
    (folder / binary).parent.mkdir(parents=True)
    original = package_folder("pythonfmu") / "resources" / binary.with_name(PYTHON_TARGETS[target])
    shutil.copy(original, folder / binary)
    return str(Path(shutil.make_archive(folder, "zip", folder)).rename(f"{folder}.fmu"))


def assert_answers_as_it_did(folder):
    then = json.loads((folder / "flight.json").read_text())
    rows = fmpy.simulate_fmu(
        with_its_binary(folder),
        stop_time=then["outputs"]["time"],
        output_interval=then["period_s"],
        start_values=then["inputs"],
    )
    now = dict(zip(rows.dtype.names, rows[-1].tolist(), strict=True))
    assert now == pytest.approx(then["outputs"], rel=1e-6, abs=1e-13)


@pytest.mark.parametrize(
    "name",
    [
        *(f"pair-{member}" for member in ("ephemeris", "environment1", "orbit1", "sat1", "gnc1")),
        *("pair-faults1", "plain-sat1", "plain-gnc1", "faults-sat1", "faults-faults1"),
        *("every-sat1", "goce-sat1", "flown-sat1", "mission-sat1", "mission-gnc1"),
        *("controller-gnc1", "law-gnc1"),
        *slow("faults-gnc1", "every-environment1", "every-gnc1", "mission-environment1"),
        *slow("goce-environment1", "goce-gnc1", "hinf-gnc1", "mpc-gnc1", "flown-gnc1"),
    ],
)
def test_a_python_fmu_of_3d74643_answers_as_it_did(unpack, name):
    assert_answers_as_it_did(unpack(SECOND) / "fmus" / name)


@pytest.mark.parametrize("name", ["pair-orbit1", "pair-gnc1"])
def test_a_python_fmu_of_72ca6ac_says_that_it_must_be_exported_again(unpack, name):
    fmu = with_its_binary(unpack(FIRST) / "fmus" / name)
    with pytest.raises(cosim.InputError, match=r"\.fmu: .*\nFix: export it again"):
        cosim.run("nggm-inline", duration=2, replace={name.partition("-")[2]: fmu})


def test_an_exported_python_fmu_outlives_new_variables_of_its_component(unpack, monkeypatch):
    def with_more_variables(recipe):
        component = declare(recipe)
        roles = ("parameters", "inputs", "outputs", "states")
        more = {
            r: (Variable(f"new_{r}", "1", "", (7.0, 8.0)), *getattr(component, r)) for r in roles
        }
        return dataclasses.replace(component, **more)

    declare = slave.declare
    monkeypatch.setattr(slave, "declare", with_more_variables)
    assert_answers_as_it_did(unpack(SECOND) / "fmus" / "pair-sat1")
