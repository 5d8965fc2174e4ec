"""Drawn values against SciPy's distributions, and the statistics against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cosim.cli import main
from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run
from cosim.planning.planner import load_scenario

CD = "spacecraft.drag_coefficient"


def only(table, **settings):
    bare = load_scenario("nggm-inline", {"dispersion": {}, **settings})
    return load_scenario(bare, {"dispersion": table})


def sample(name, table, count=2000, **settings):
    dispersion = read_dispersion(only({name: table}, **settings))
    return [draw(dispersion, 1, run)[name] for run in range(count)]


@pytest.mark.parametrize(
    ("name", "table", "truth"),
    [
        (CD, {"distribution": "normal", "sigma": 0.2}, stats.norm(3, 0.2)),
        (CD, {"distribution": "normal", "mean": 1, "sigma": 2}, stats.truncnorm(-0.5, 99, 1, 2)),
        (
            CD,
            {"distribution": "normal", "sigma": 1, "low": 2, "high": 3.5},
            stats.truncnorm(-1, 0.5, 3, 1),
        ),
        (CD, {"distribution": "uniform", "half_width": 0.5}, stats.uniform(2.5, 1)),
        (CD, {"distribution": "Log_Uniform", "low": 0.1, "high": 9}, stats.loguniform(0.1, 9)),
        (
            "orbit.altitude",
            {"distribution": "uniform", "low": "340 km", "high": "350 km"},
            stats.uniform(340e3, 10e3),
        ),
    ],
)
def test_draws_have_their_distribution(name, table, truth):
    assert stats.kstest(sample(name, table), truth.cdf).pvalue > 0.01


def test_the_elements_of_a_vector_are_independent():
    values = np.array(sample("spacecraft.inertia", {"distribution": "normal", "sigma": [1, 2, 3]}))
    np.testing.assert_allclose(values.mean(axis=0), (220, 800, 910), atol=0.25)
    np.testing.assert_allclose(values.std(axis=0), (1, 2, 3), rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(values.T), np.eye(3), atol=0.08)


def test_whole_numbers_flags_and_dates_are_drawn_evenly():
    degrees = sample("environment.gravity_degree", {"distribution": "uniform", "low": 2, "high": 4})
    assert np.bincount(degrees)[2:] == pytest.approx([2000 / 3] * 3, rel=0.1)
    flags = sample("gnc.drag_free", {"distribution": "choice", "values": [True, "off"]})
    assert np.mean(flags) == pytest.approx(0.5, abs=0.04)
    dates = sample(
        "epoch", {"distribution": "uniform", "low": "2022-01-01", "high": "2022-01-04"}, 60
    )
    assert {date.isoformat()[:10] for date in dates} == {f"2022-01-0{day}" for day in (1, 2, 3)}


def test_a_draw_depends_on_the_seed_the_run_and_its_own_entry_alone():
    normal = {"distribution": "normal", "sigma": 0.1}
    one = read_dispersion(only({CD: normal}))
    two = read_dispersion(
        only({"spacecraft": {"reflectivity": normal, "drag_coefficient": normal}})
    )
    assert draw(one, 5, 7)[CD] == draw(two, 5, 7)[CD]
    assert len({draw(one, seed, run)[CD] for seed in (5, 7) for run in (5, 7)}) == 4


def test_set_moves_the_centre_and_amends_or_drops_an_entry():
    settings = {
        CD: 5,
        f"dispersion.{CD}": '{distribution = "uniform", half_width = 1}',
        f"dispersion.{CD}.half_width": "0.25",
        "dispersion.spacecraft.mass_error": "false",
    }
    assert "spacecraft.mass_error" in read_dispersion(load_scenario("nggm-inline"))
    dispersion = read_dispersion(load_scenario("nggm-inline", settings))
    assert dispersion[CD].bounds(0) == (4.75, 5.25)
    assert "spacecraft.mass_error" not in dispersion


def test_a_run_is_written_so_that_it_reads_back_with_its_draws(tmp_path):
    add = [{"name": "box", "file": __file__, "period": 1}]
    table = {"add.1.period": {"distribution": "choice", "values": ["2 s"]}}
    scenario = load_scenario("nggm-inline", {"add": add, "dispersion": table})
    drawn = draw(read_dispersion(scenario), 1, 3)
    (tmp_path / "run.toml").write_text(scenario_of_run(scenario, 3, drawn).to_toml())
    again = load_scenario(tmp_path / "run.toml")
    assert again["add"][0]["period"] == drawn.pop("add.1.period") == 2
    assert {name: again[name] for name in drawn} == drawn


@pytest.mark.parametrize(
    ("name", "table", "expected"),
    [
        ("spacecraft.mas", "distribution='normal', sigma=1", "did you mean spacecraft.mass"),
        ("seed", "distribution='uniform', low=1, high=9", "its own seed"),
        ("add.1.period", "distribution='normal', sigma=1", "names no key"),
        (CD, "sigma=1", "names no distribution"),
        (CD, "distribution='gamma'", "normal, uniform, log-uniform or choice"),
        (CD, "distribution='normal'", "lacks sigma"),
        (CD, "distribution='normal', sigma=-1", "below the limit"),
        (CD, "distribution='normal', sigma=nan", "not a number"),
        (CD, "distribution='normal', sigma='1 m'", "cannot be converted"),
        (CD, "distribution='normal', sigma=1, low=4", "outside low and high"),
        (CD, "distribution='normal', sigma=1, values=[1]", "does not take"),
        (CD, "distribution='uniform', low=3, high=2", "low above its high"),
        (CD, "distribution='uniform', low=-1, high=2", "below the limit"),
        (CD, "distribution='uniform', half_width=4", "reaches from -1 to 7"),
        (CD, "distribution='uniform', low=1", "no clear range"),
        (CD, "distribution='log-uniform', low=0, high=2", "not above zero"),
        (CD, "distribution='choice', values=[]", "at least one value"),
        ("gnc.drag_free", "distribution='normal', sigma=1", "is not a number"),
    ],
)
def test_a_bad_entry_exits_2_with_its_cause(tmp_path, capsys, name, table, expected):
    arguments = ["campaign", "nggm-inline", "--runs", "2", "--out", str(tmp_path / "out")]
    assert main([*arguments, "--set", f"dispersion.{name}={{{table}}}"]) == 2
    message = capsys.readouterr().err
    assert f"dispersion.{name} " in message
    assert expected in message
    assert not (tmp_path / "out").exists()


def test_a_range_that_reaches_past_the_run_exits_2(tmp_path, capsys):
    fault = "fault=[{kind='outage', target='gnss', start='1 h', duration=60}]"
    spread = "dispersion.fault.1.start={distribution='uniform', low='1 h', high='25 h'}"
    arguments = ["campaign", "nggm-inline", "--runs", "2", "--out", str(tmp_path / "out")]
    assert main([*arguments, "--set", fault, "--set", spread]) == 2
    assert "above the limit of 1 d" in capsys.readouterr().err
    spread = "dispersion.thrusters.maximum={distribution='uniform', low='1 uN', high='2 mN'}"
    assert main([*arguments, "--set", spread]) == 2
    assert "dispersion.thrusters.maximum draws what cannot be flown" in capsys.readouterr().err


def test_a_fault_is_drawn_within_the_run():
    settings = {"duration": 600, "fault": [{"kind": "outage", "target": "gnss", "start": 500}]}
    settings["dispersion"] = {"fault.1.start": {"distribution": "normal", "sigma": 600}}
    dispersion = read_dispersion(load_scenario("nggm-inline", settings))
    starts = [draw(dispersion, 1, run)["fault.1.start"] for run in range(100)]
    assert 0 < min(starts) < 50
    assert 550 < max(starts) < 600


def test_a_drawn_fault_has_a_target_that_its_kind_can_strike():
    scenario = load_scenario(Path(__file__).parents[3] / "examples" / "random-fault.toml")
    dispersion = read_dispersion(scenario)
    runs = [scenario_of_run(scenario, k, draw(dispersion, 1, k)) for k in range(300)]
    faults = [run["fault"][0] for run in runs]
    assert len({fault["target"] for fault in faults}) == 17
    assert {fault["kind"] for fault in faults} == {"off", "stuck", "degraded", "outage"}
    for fault in faults:
        assert (fault["kind"] == "outage") == ("thruster" not in fault["target"])
        assert fault["factor"] == (0.7 if fault["kind"] == "degraded" else None)
