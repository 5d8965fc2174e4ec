"""A folder of results flies its own copies of the input files, wherever it lies."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.scenario.files import BUILT_IN_FOLDER

ROOT = Path(__file__).parents[2]
TLE = """\
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""
SCENARIO = """\
base = "nggm-2032"
duration = 30
spacecraft.panels = "data.csv"
orbit.start = "start.tle"
laser.noise_curve = "laser/data.csv"
add = [{ name = "bench", file = "bench/data.csv" }]
wire = [{ from = "bench.push", to = "sat1.fault_linear_offset" }]
"""
PARTS = """\
law = [{ slot = "drag_free", file = "integrator.npz", satellite = "sat1" }]
replace = [{ name = "gnc2", file = "pid_controller.py" }]
"""

pytestmark = pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    """Enter a folder whose subfolder `work` has the scenario, and three files of one name."""
    monkeypatch.chdir(tmp_path)
    files = {
        "mine.toml": SCENARIO,
        "data.csv": (BUILT_IN_FOLDER / "nggm-2032-panels.csv").read_text(),
        "start.tle": TLE,
        "laser/data.csv": "frequency,asd\n1e-4,1e-5\n0.5,2e-8\n",
        "bench/data.csv": "time_s,push[1],push[2],push[3]\n0,0,0,0\n30,1e-6,0,0\n",
    }
    for name, text in files.items():
        Path("work", name).parent.mkdir(parents=True, exist_ok=True)
        Path("work", name).write_text(text)


def drop_a_panel():
    lines = Path("work/data.csv").read_text().splitlines(keepends=True)
    Path("work/data.csv").write_text("".join(lines[:-1]))


@pytest.mark.parametrize("parts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_moved_run_repeats_bit_for_bit_without_its_original_inputs(parts):
    if parts:
        np.savez("work/integrator.npz", A=0, B=1, C=1.5, D=0, Ts=0)
        shutil.copy(ROOT / "examples/pid_controller.py", "work")
        # The example controller flies the eight thrusters of nggm-inline.
        Path("work/mine.toml").write_text(SCENARIO.replace("2032", "inline") + PARTS)
    cosim.run("work/mine.toml", out="first", report=False)
    shutil.rmtree("work")
    Path("far").mkdir()
    first = cosim.load(shutil.move("first", "far/moved"))
    again = cosim.run(first.folder, out="again", report=False)
    assert again.signals == first.signals
    for signal in first.signals:
        np.testing.assert_array_equal(again[signal].values, first[signal].values)


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        lambda **options: cosim.campaign("work/mine.toml", runs=3, **options),
        lambda **options: cosim.sweep("work/mine.toml", vary={"seed": [1, 2, 3]}, **options),
    ],
    ids=["campaign", "sweep"],
)
def test_a_panel_file_that_is_edited_during_a_batch_changes_nothing(study):
    def figures(out, say=None):
        return [run.figures for run in study(out=out, workers=1, report=False, say=say).runs]

    def edit_once_started(text):
        if text.startswith("Starting"):
            drop_a_panel()

    undisturbed = figures("undisturbed")
    assert figures("disturbed", edit_once_started) == undisturbed
    # The edit did happen, and it matters to every run that reads it.
    assert all(a != b for a, b in zip(figures("edited"), undisturbed, strict=True))


@pytest.mark.slow
def test_a_moved_campaign_that_draws_files_goes_on_without_the_originals():
    shutil.copy("work/data.csv", "work/whole.csv")
    drop_a_panel()
    choice = {"distribution": "choice", "values": ["work/data.csv", "work/whole.csv"]}
    # With this seed, the third run is the first to draw the second file.
    options = {"seed": 2, "workers": 1, "report": False}
    drawn = {"dispersion": {"spacecraft.panels": choice}}
    unbroken = cosim.campaign("work/mine.toml", runs=3, set=drawn, out="unbroken", **options)
    cosim.campaign("work/mine.toml", runs=2, set=drawn, out="first", **options)
    shutil.rmtree("work")
    moved = shutil.move("first", "moved")
    resumed = cosim.campaign(moved, runs=3, out=moved, resume=True, **options)
    assert len({run.settings["spacecraft.panels"] for run in resumed.runs}) == 2
    assert [run.figures for run in resumed.runs] == [run.figures for run in unbroken.runs]
