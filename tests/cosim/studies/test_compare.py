import json

import numpy as np
import pytest

import cosim
from cosim import cli
from tests.cosim.reports.browser import look_at

SHORT = ["gnc.calibration_start=500", "gnc.science_start=1800", "verdict.settle=2000"]
IMPOSSIBLE = 'requirement=[{signal = "sat1/thrust", kind = "peak", bound = 1e-3}]'


def test_the_controllers_fly_one_plant_and_a_failure_hides_nothing(tmp_path, capsys):
    settings = [word for setting in (*SHORT, IMPOSSIBLE) for word in ("--set", setting)]
    status = cli.main(["compare", "goce", "--duration", "1h", *settings, "--out", str(tmp_path)])
    text = capsys.readouterr().out
    entries = json.loads((tmp_path / "comparison.json").read_text())["runs"]
    runs = {entry["name"]: cosim.load(tmp_path / entry["folder"]) for entry in entries}
    assert list(runs) == ["emc", "mpc", "hinf"]
    assert status == 1
    assert "emc: fail, mpc: fail, hinf: fail." in text
    assert (tmp_path / "report.html").exists()
    assert text.rstrip().endswith(str(tmp_path / "report.html"))

    # Until the loops close, one seed gives one flight.
    early, late = (
        {run.signal("sat1/thrust", *span).values.tobytes() for run in runs.values()}
        for span in ((0, 500), (2000, 2100))
    )
    assert (len(early), len(late)) == (1, 3)
    for entry in entries:
        figures = {figure["name"]: figure["value"] for figure in entry["figures"]}
        assert all(name in text for name in figures)
        thrust = runs[entry["name"]].signal("sat1/thrust", 2000).values.sum(axis=1)
        assert thrust.mean() < figures["Summed thrust, RMS"] < thrust.max()
        assert thrust.max() < figures["Summed thrust, peak"] < 1.1 * thrust.max()
        np.testing.assert_allclose(
            figures["Propellant while judged"], thrust.sum() / 9.80665 / 2000, rtol=2e-3
        )
        assert figures["CPU time of a GNC step"] > 0

    assert cli.main(["compare", "goce", "--out", str(tmp_path)]) == 2
    assert "already holds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["goce", "--controllers", "emc,pid"], '"pid"'),
        (["goce", "--controllers", "mpc, MPC"], "twice"),
        (["goce", "--controllers", ","], "no controller"),
        (["nggm-10-years"], "no 10 Hz loops"),
        (["goce-flown"], "compare the folders"),
        (["goce", "--set", "record.step=0.25s"], "record.step"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["compare", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("runs/*"))


def test_every_controller_flies_the_files_as_they_were_at_the_start(tmp_path):
    table = tmp_path / "push.csv"
    table.write_text("time (s),push (N)\n0,1\n9,1\n")

    def edit(_text):
        table.write_text("time (s),push (N)\n0,2\n9,2\n")

    played = {"add": [{"name": "table", "file": str(table)}], "record.signals": ["table/push"]}
    options = {"controllers": "emc", "duration": 2, "out": tmp_path / "out"}
    (run,) = cosim.compare("goce", set=played, say=edit, **options).runs.values()
    assert "0,2" in table.read_text()
    assert run["table/push"].values.tolist() == [1, 1, 1]


def test_runs_of_a_satellite_with_one_thruster_are_compared(tmp_path):
    runs = [cosim.run("goce-flown", duration=20, seed=k, out=tmp_path / str(k)) for k in (1, 2)]
    figures = cosim.compare(runs, out=tmp_path / "both").figures["1"]
    thrust = runs[0]["sat1/thrust"].values
    assert figures["Summed thrust, RMS"] == pytest.approx(np.sqrt(np.mean(thrust**2)))


def test_a_controller_that_breaks_does_not_end_the_comparison(tmp_path, capsys):
    low = ["--duration", "3h", "--set", "orbit.altitude=125km", "--controllers", "emc,hinf"]
    assert cli.main(["compare", "goce", *low, "--out", str(tmp_path)]) == 3
    assert "emc: broke, hinf: broke." in capsys.readouterr().out
    assert "hinf broke" in (tmp_path / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Three runs that share little: two missions, two fidelities, and one without its thrust."""
    root = tmp_path_factory.mktemp("stored")
    runs = {
        "months/run": ("nggm-10-years", "2 d", {}),
        "pair/run": ("nggm-inline", "40 min", {"verdict.settle": 600}),
        "<b>goce": ("goce", "10 min", {"record.signals": ["sat1/residual_acceleration"]}),
    }
    return [
        cosim.run(scenario, duration=duration, set=settings, out=root / name, report=False).folder
        for name, (scenario, duration, settings) in runs.items()
    ]


def test_any_stored_runs_are_set_side_by_side(stored, tmp_path):
    before = [sorted(folder.iterdir()) for folder in stored]
    compared = cosim.compare(stored, out=tmp_path / "new" / "folder")
    months, pair, goce = compared.runs
    assert (months, pair) == ("months/run", "pair/run")
    assert [sorted(folder.iterdir()) for folder in stored] == before

    margins = compared.to_pandas()
    verdict = cosim.load(stored[1]).verdicts["sat1.linear_peak.x"]
    assert margins[pair]["sat1.linear_peak.x"] == verdict.bound / verdict.value
    assert np.isnan(margins[months]["sat1.linear_peak.x"])
    thrust = compared.runs[pair].signal("sat2/thrust", 600).values.sum()
    spent = compared.figures[pair]["Propellant while judged, sat2"]
    assert spent == pytest.approx(thrust / 9.80665 / 2000, rel=2e-3)
    assert compared.figures[goce] == {}

    plots = compared.plot()
    overlaid = {trace.name for trace in plots["residual_acceleration_spectrum"].data}
    assert {"pair/run sat1", "pair/run sat2"} < overlaid
    assert any("goce" in name for name in overlaid)
    assert {"margins", "propellant", "formation_error"} < set(plots)
    page = (compared.folder / "report.html").read_text("utf-8")
    assert "<b>goce" not in page + compared._repr_html_()
    assert "<th>fidelity</th><td>mission</td><td>full</td>" in page


def test_the_command_judges_stored_runs_and_their_page_can_be_written_again(
    stored, tmp_path, capsys
):
    words = ["compare", str(stored[2]), str(stored[0]), "--out"]
    assert cli.main([*words, str(tmp_path / "lax"), "--no-strict"]) == 0
    assert "formation.distance" in capsys.readouterr().out
    assert cli.main([*words, str(tmp_path / "strict")]) == 1
    assert cli.main(["report", str(tmp_path / "lax")]) == 0
    labelled = cosim.compare(
        {"a": cosim.load(stored[0]), "b": stored[2]}, out=tmp_path / "by label"
    )
    assert list(labelled.runs) == ["a", "b"]


@pytest.mark.slow
def test_the_page_of_stored_runs_draws_in_a_browser(stored, tmp_path):
    seen = look_at(cosim.compare(stored, out=tmp_path).folder / "report.html")
    assert seen.complaints == []
    assert all(seen.marks.values())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["{0}"], "at least two"),
        (["{0}", "{0}/."], "twice"),
        (["{0}", "missing"], "missing is not a folder"),
        (["{0}", "{1}", "--seed", "2"], "--seed can change nothing"),
        (["{0}", "{1}", "--out", "{1}"], "already holds"),
    ],
)
def test_a_bad_choice_of_runs_is_refused(stored, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["compare", *(word.format(*stored) for word in words)]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
