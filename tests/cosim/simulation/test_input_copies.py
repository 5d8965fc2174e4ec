"""A folder of results keeps a copy of every input file, and its runs fly those copies."""

import contextlib
import shutil

import numpy as np
import pytest

import cosim
from cosim.planning.planner import load_scenario
from cosim.studies.batch import cluster
from cosim.studies.batch.job import fly, pack
from tests.cosim.planning.laws.law_files import EXAMPLES
from tests.cosim.simulation.test_resume import interrupt

COMMAND = "gnc1/formation_command"


@pytest.fixture
def scenario(tmp_path):
    shutil.copy(EXAMPLES / "laws" / "formation.py", tmp_path)
    text = 'base = "nggm-10-years"\nduration = "1 d"\n'
    text += '[[law]]\nslot = "formation"\nfile = "formation.py"'
    (tmp_path / "mine.toml").write_text(text)
    return tmp_path / "mine.toml"


def spoil(scenario):
    law = scenario.with_name("formation.py")
    law.write_text(law.read_text().replace("0.2 ", "0.1 "))


def test_a_run_resumes_and_repeats_after_its_law_has_changed(scenario, tmp_path):
    whole = cosim.run(scenario, out=tmp_path / "whole", report=False)
    interrupt(scenario, tmp_path / "cut", after=2)
    spoil(scenario)
    with pytest.raises(cosim.InputError, match=r"resume with .*scenario.toml"):
        cosim.run(scenario, out=tmp_path / "cut", resume=True)

    moved = (tmp_path / "cut").rename(tmp_path / "moved")
    said = []
    resumed = cosim.run(moved / "scenario.toml", resume=True, report=False, say=said.append)
    assert any(text.startswith("Resuming from") and "from 0 s" not in text for text in said)
    again = cosim.run(whole.folder / "scenario.toml", out=tmp_path / "again", report=False)
    changed = cosim.run(scenario, out=tmp_path / "changed", report=False)
    np.testing.assert_array_equal(resumed[COMMAND].values, whole[COMMAND].values)
    np.testing.assert_array_equal(again[COMMAND].values, whole[COMMAND].values)
    assert not np.array_equal(changed[COMMAND].values, whole[COMMAND].values)


def test_a_worker_needs_no_file_of_the_law(scenario):
    job = pack(1, load_scenario(scenario))
    scenario.with_name("formation.py").unlink()
    assert fly(job).cause == ""


@pytest.mark.slow
def test_campaigns_and_sweeps_reach_a_python_laws_parameters(scenario, tmp_path):
    key = "law.1.parameters.height_gain"
    drawn = {"dispersion": {key: {"distribution": "uniform", "low": 0.1, "high": 0.3}}}
    options = {"workers": 1, "report": False}
    campaign = cosim.campaign(scenario, runs=2, set=drawn, out=tmp_path / "campaign", **options)
    sweep = cosim.sweep(scenario, vary={key: [0.1, 0.3]}, out=tmp_path / "sweep", **options)
    spoil(scenario)
    figure = "sat1.formation_command_peak"
    for study in (campaign, sweep):
        first, second = study.runs
        assert first.settings[key] != second.settings[key]
        assert first.figures[figure] != second.figures[figure]
    again = cosim.run(campaign.runs[0].scenario, out=tmp_path / "again", report=False)
    assert again.figures[figure].value == pytest.approx(campaign.runs[0].figures[figure], rel=1e-9)
    more = cosim.campaign(
        campaign.folder / "scenario.toml", runs=2, out=campaign.folder, resume=True, **options
    )
    assert len(more.runs) == 2


@pytest.mark.parametrize("kind", ["campaign", "drawn", "sweep"])
def test_a_batch_flies_the_files_as_they_were_when_it_began(scenario, tmp_path, monkeypatch, kind):
    law = scenario.with_name("formation.py")
    other = shutil.copy(law, tmp_path / "other.py")

    def outcomes(_client, jobs, _say):
        for job in jobs:
            yield fly(job)
            spoil(scenario)
            other.unlink(missing_ok=True)

    monkeypatch.setattr(cluster, "connect", lambda *_: contextlib.nullcontext("here"))
    monkeypatch.setattr(cluster, "outcomes", outcomes)
    text, options = law.read_text(), {"duration": "2 h", "out": tmp_path / "out", "report": False}
    if kind == "sweep":
        batch = cosim.sweep(scenario, vary={"law.1.file": [str(law), str(other)]}, **options)
    else:
        choice = {"law.1.file": {"distribution": "choice", "values": [str(other)]}}
        drawn = {"dispersion": choice} if kind == "drawn" else {}
        batch = cosim.campaign(scenario, runs=2, set=drawn, **options)
    assert law.read_text() != text
    assert [run.cause for run in batch.runs] == ["", ""]

    moved = cosim.load(batch.folder.rename(tmp_path / "moved"))
    for run in moved.runs:
        (copy,) = load_scenario(run.scenario).files()
        assert copy.is_relative_to(moved.folder) and copy.read_text() == text
    again = cosim.run(run.scenario, out=tmp_path / "again", report=False)
    assert {name: figure.value for name, figure in again.figures.items()} == run.figures


def test_a_refused_run_takes_back_its_copies_and_spares_the_user_s_own(scenario, tmp_path):
    (tmp_path / "out/inputs").mkdir(parents=True)
    (tmp_path / "out/inputs/mine.csv").touch()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(cosim.InputError, match="GB free"):
        patch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 0}))
        cosim.run(scenario, out=tmp_path / "out")
    assert {path.name for path in (tmp_path / "out").rglob("*")} == {"inputs", "mine.csv"}
