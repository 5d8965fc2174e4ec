"""`dragfree tune`. Most cases use goce-flown, whose one loop is the quickest to work out."""

import re

import numpy as np
import pytest

import cosim
from cosim import cli
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from cosim.studies.tune.optimiser import _best_step

KEY = "gnc.drag_free_speed"
DAY = {"duration": "24 h"}


def tune(capsys, scenario, *settings, options=()):
    sets = (word for setting in settings for word in ("--set", setting))
    status = cli.main(["tune", scenario, *sets, *options])
    return status, "".join(capsys.readouterr())


@pytest.fixture(scope="module")
def unstable():
    return cosim.tune("goce-flown", set={**DAY, KEY: 0.95})


def hardware(text, side):
    """The --set options that the text names for one end."""
    line = re.search(rf"{side} than .*\n(.*)", text)[1]
    return dict(re.findall(r'--set "?([\w.]+)=([^\s"]+)', line))


def test_an_unstable_speed_gets_a_fix_and_no_spectrum(unstable):
    low, high = unstable.intervals[KEY]
    assert unstable.exit_status == 1
    assert low < 0.25 < high < 0.95
    assert low < unstable.settings[KEY] < high
    assert f"Feasible speeds {low:.3g} to {high:.3g}," in unstable.text
    assert f"lies outside. Fix: --set {KEY}=" in unstable.text
    assert "At 0.95 the nominal loop is unstable" in unstable._repr_html_()
    assert not unstable.analysis.loops["sat1.drag_free.x"].stable
    assert unstable.margin is None


def test_the_slow_end_is_where_the_flown_spectrum_meets_its_bound(unstable, dragfree_run):
    settings = {**hardware(unstable.text, "Slower"), KEY: unstable.intervals[KEY][0]}
    verdict = dragfree_run("goce-flown", set={**DAY, **settings}).verdicts["sat1.linear_asd.x"]
    assert verdict.margin == pytest.approx(1, abs=0.1)


def test_the_fast_end_is_where_the_flown_loop_stops_being_quiet(unstable):
    def swing(factor):
        settings = {**hardware(unstable.text, "Faster"), KEY: factor * unstable.intervals[KEY][1]}
        probe = Probe("sat1", "residual_acceleration")
        with open_master(plan(load_scenario("goce-flown", settings)).system, [probe]) as master:
            return np.diff(master.advance(12000)[probe][-3000:, 0]).std()

    assert swing(1.05) > 5 * swing(0.9)


def test_a_feasible_speed_without_its_margins_is_no_pass(capsys):
    status, text = tune(capsys, "goce-flown", "duration=24h", "analysis.phase_margin=60 deg")
    assert (status, "lies outside" in text) == (1, False)
    assert "lack the margins that a run asks: sat1.drag_free.x" in text


def test_a_blockage_names_a_cure_that_works(capsys):
    noisy = "duration=24h", "accelerometer.linear_noise=1e-7"
    status, text = tune(capsys, "goce-flown", *noisy)
    assert status == 1
    assert re.search(r"No speed is feasible.\n  At best, sat1.linear_asd.x", text)
    factor = float(re.search(r"accelerometer.linear_noise down to (\S+) times", text)[1])
    assert 0.1 < factor < 0.25  # The bound is a quarter of that noise.
    cured = tune(capsys, "goce-flown", noisy[0], f"accelerometer.linear_noise={factor * 1e-7}")[1]
    assert "Feasible speeds" in cured


@pytest.mark.parametrize(
    ("scenario", "setting", "options", "cause"),
    [
        ("goce", "gnc.controller=mpc", (), "Embedded Model Control"),
        ("nggm-inline", "fidelity=mission", (), "10 Hz"),
        ("goce", "seed=1", ("--out", "new.toml"), "add --optimise"),
        ("goce", "seed=1", ("--optimise", "--out", "mine.toml"), "exists already"),
        ("goce", "seed=1", ("--optimise", "--out", "mine.toml/new.toml"), "Cannot write"),
    ],
)
def test_what_cannot_be_tuned_or_written_is_refused(
    capsys, tmp_path, monkeypatch, scenario, setting, options, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text("mine")
    status, text = tune(capsys, scenario, setting, options=options)
    assert status == 2
    assert cause in text
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mine.toml", "mine")]


def test_a_step_evens_two_margins_out_unless_a_limit_stops_it():
    # The rows are a limit, and two budgets whose margins are x and 0.4 - x.
    slopes, room = np.array([[-10.0], [1], [-1]]), np.array([[-1.0, 1]])
    for spare, expected in ((5, 0.2), (1, 0.1), (-1, -0.1)):
        step = _best_step(np.array([spare, 0, 0.4]), slopes, room, 1, [1, 1])
        assert step == pytest.approx([expected])
