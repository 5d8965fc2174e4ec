from pathlib import Path

import cosim
from tests.manual import Excerpt


def test_the_python_example_runs_and_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = Excerpt("results", "From Python").run_python()
    assert len(Path("thrust.csv").read_text().splitlines()) == 3602
    assert Path("orbit.mat").exists()
    name, figure = next(iter(names["result"].plot().items()))
    assert len(names["result"].plot(name).data) == len(figure.data) > 0


def test_the_storm_example_ends_as_its_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Excerpt("scenarios", "Faults").run_commands()
    verdicts = cosim.load("storm").verdicts
    assert verdicts["pitch in the storm"].verdict == "pass"
    assert 7 * 3600 < verdicts["sat1.linear_peak.x"].first_violation_s < 7.25 * 3600
