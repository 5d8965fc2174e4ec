"""Nothing that weakens a pass may stay on the terminal, or hide behind an exit status of 0."""

import contextlib
import functools
import json
import warnings

import pytest

import cosim
from cosim import DataWarning
from cosim.cli import main
from cosim.studies.batch import cluster, job
from tests.cosim import toy_mission

FAR_OFF = {"epoch": "2045-01-01T00:00:00", "spacecraft.inertia": [100, 200, 400]}
EXPECTED = ("Earth-orientation data end", "outside it F10.7", "No body has this spacecraft.inertia")


def assert_all_said(texts):
    for part in EXPECTED:
        assert sum(part in text for text in texts) == 1, part


@pytest.mark.parametrize(
    "command",
    [["run", "nggm-inline", "--no-report"], ["compare", "goce", "--controllers", "emc"]],
    ids=lambda command: command[0],
)
def test_undecided_exits_1_and_says_how_to_accept_it(command, tmp_path, capsys):
    assert main([*command, "--duration", "2s", "--out", str(tmp_path / "a")]) == 1
    assert "--no-strict" in capsys.readouterr().out
    assert main([*command, "--duration", "2s", "--out", str(tmp_path / "b"), "--no-strict"]) == 0
    assert [cosim.load(tmp_path / "b", strict=s).exit_status for s in (True, False)] == [1, 0]


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A scenario whose batches fly in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster, "connect", lambda *_: contextlib.nullcontext("here"))
    monkeypatch.setattr(cluster, "outcomes", lambda _client, jobs, _say: map(job.fly, jobs))
    (tmp_path / "toy.toml").write_text(toy_mission.install(monkeypatch))
    return "toy.toml"


def two_runs(toy, **options):
    return cosim.compare([cosim.run(toy, seed=seed, **options) for seed in (1, 2)])


@pytest.mark.parametrize(
    "study",
    [
        cosim.run,
        functools.partial(cosim.campaign, runs=1),
        functools.partial(cosim.sweep, vary={"seed": [1]}),
        functools.partial(cosim.sweep, find={"seed": (1, 2)}),
        two_runs,
    ],
    ids=["run", "campaign", "sweep", "find", "compare"],
)
@pytest.mark.parametrize(
    ("without", "verdict"),
    [(["asd"], "pass"), ([], "undecided"), (["*"], "undecided")],
    ids=["all judged", "too short for one", "no requirement"],
)
def test_only_what_is_judged_and_passes_exits_0(toy, study, without, verdict):
    result = study(toy, duration=6000, set={"verdict.without": without}, report=False)
    assert (result.verdict, result.passed) == (verdict, verdict == "pass")
    assert result.exit_status == cosim.load(result.folder).exit_status == (verdict != "pass")
    assert ("undecided counts as failed" in repr(result)) == (verdict != "pass")
    assert cosim.load(result.folder, strict=False).exit_status == 0


def test_warnings_reach_the_summary_the_result_and_the_report_though_hidden(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        result = cosim.run("goce", duration=2, set=FAR_OFF, out=tmp_path)
    assert_all_said(result.warnings)
    assert json.loads((tmp_path / "summary.json").read_text())["warnings"] == result.warnings
    assert_all_said(repr(result).splitlines())
    assert_all_said((tmp_path / "report.html").read_text("utf-8").splitlines()[:300])


def test_a_warning_on_reading_the_scenario_is_kept_and_still_raised(dragfree_run):
    settings = {"fidelity": "mission", "gnc.drag_free_speed": 0.3}
    with pytest.warns(DataWarning, match="no effect") as raised:
        result = dragfree_run("nggm-inline", duration=40, set=settings)
    assert result.warnings == [str(warning.message) for warning in raised]
    with warnings.catch_warnings(action="error", category=DataWarning), pytest.raises(DataWarning):
        dragfree_run("nggm-inline", duration=40, set=settings)


def test_a_sound_scenario_has_no_warning(dragfree_run):
    assert dragfree_run("nggm-inline", duration=1).warnings == []


def test_a_campaign_keeps_its_warnings_and_is_strict(tmp_path, capsys):
    command = ["campaign", "goce", "--runs", "1", "--duration", "2s", "--out", str(tmp_path)]
    command += [f"--set={name}={value}" for name, value in FAR_OFF.items()]
    command += ["--set=verdict.without=gnc1.force_peak.x"]
    assert main(command) == 1
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")):
        assert "Left out: gnc1.force_peak.x" in text
    assert_all_said(json.loads((tmp_path / "campaign.json").read_text())["warnings"])
    assert_all_said((tmp_path / "report.html").read_text("utf-8").splitlines()[:300])
    assert main([*command, "--resume", "--no-strict"]) == 0
