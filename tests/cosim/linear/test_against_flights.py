"""Margins and budgets of whole systems, against flights and against each other."""

import dataclasses
import importlib
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import cosim
from cosim.planning.planner import load_scenario, plan, with_laws
from cosim.simulation.operating_points import silenced, survey
from cosim.studies.analyse import find
from tests.cosim.planning.laws.law_files import SOON, delayed, linear_fmu, pid

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"
ALONE = {**SOON, "gnc.formation": "off"}
NAMED_LIKE_OURS = """
import numpy as np
from fmus import Law

class Integrator(Law):
    slew_rate = 2.0
    x_gate = 0.5
    quantum = 0.8

    def start(self, unit):
        self.demand = np.zeros(6)

    def step(self, error, unit):
        gain = self.slew_rate * self.x_gate * self.quantum
        self.demand += unit.period * gain * error + unit.shortfall
        return self.demand
"""


def findings(settings=None, laws=None, name="nggm-inline"):
    """The loops at the first point in science mode, without budgets."""
    scenario = with_laws(load_scenario(name, settings or {}), laws or {})
    scenario = load_scenario(scenario, {"verdict.without": ["*asd*"]})
    return find(scenario, flown=survey(scenario, brief=True))


def loops(*arguments, **keywords):
    return {loop.name: loop for loop in findings(*arguments, **keywords).loops}


def test_a_delay_takes_its_phase_and_the_loop_falls_short():
    plain, late = (
        loops({**ALONE, "accelerometer.delay": delay})["sat1.drag_free.x"] for delay in (0.1, 0.3)
    )
    lost = 360 * plain.crossover_hz * 0.2
    assert late.phase_margin_deg == pytest.approx(plain.phase_margin_deg - lost, abs=0.05)
    assert plain.meets(30, 6)
    assert late.stable
    assert not late.meets(30, 6)


def test_an_unstable_design_is_linearised_elsewhere_and_its_loops_are_named():
    found = findings({**ALONE, "thrusters.lag": 1.5})
    assert {loop.name.split(".")[1] for loop in found.loops if not loop.stable} == {"drag_free"}
    assert "did not hold science mode" in found.summary([])["notes"][0]


def test_an_integrator_at_half_the_rate_crosses_over_at_its_gain():
    law = signal.dlti([0.3 * 0.2, 0], [1, -1], dt=0.2)
    found = loops(
        {
            **ALONE,
            "thrusters.scale_error": 0,
            "thrusters.misalignment": 0,
            "accelerometer.scale_error": 0,
        },
        {"sat1.drag_free": law},
    )
    assert found["sat1.drag_free.y"].crossover_hz == pytest.approx(0.3 / (2 * np.pi), rel=0.01)
    assert found["sat2.drag_free.y"].crossover_hz > 0.15


@pytest.mark.slow
def test_a_laws_parameters_keep_their_values_whatever_they_are_called(tmp_path):
    file = tmp_path / "law.py"
    file.write_text(NAMED_LIKE_OURS)
    law = [{"slot": "drag_free", "file": file}]
    loop = loops({**ALONE, "law": law})["sat1.drag_free.y"]
    # The product of the three is the integrator's gain, and so its crossover in rad/s.
    assert 2 * np.pi * loop.crossover_hz == pytest.approx(2 * 0.5 * 0.8, rel=0.06)
    assert loop.meets(30, 6)
    quiet = silenced(plan(load_scenario("nggm-inline", {"law": law})).system).member("gnc", 1)
    assert np.ravel(quiet.parameters["drag_free_law.quantum"]) == [0.8]


@pytest.mark.parametrize(
    ("scale_error", "phase", "gains", "altitude_gain"),
    [(0.01, 37.5, (-13.9, 13.2), 33.7), (0.2, 36.5, (-11.5, 12.7), 25.7)],
)
def test_the_formation_loops_have_the_margins_that_flown_pulses_gave(
    scale_error, phase, gains, altitude_gain
):
    # These are from the orbits' response to a pulse of each command, flown in mission mode.
    settings = {"duration": "1 d", "accelerometer.scale_error": scale_error}
    altitude, distance = find(load_scenario("nggm-10-years", settings)).loops
    assert distance.phase_margin_deg == pytest.approx(phase, abs=0.4)
    assert distance.gain_margin_db == pytest.approx(gains, abs=0.15)
    assert altitude.gain_margin_db[1] == pytest.approx(altitude_gain, abs=0.15)


@pytest.mark.slow
def test_an_fmu_law_has_the_margins_of_its_matrices_with_their_delay(tmp_path):
    fmu = linear_fmu(tmp_path / "pid.fmu", *pid(), period_s=1.0)
    wired = findings(
        ALONE, {"sat1.pointing": fmu, "sat2.pointing": (*delayed(*delayed(*pid())), 1)}
    )
    inside = loops(ALONE, {"pointing": (*delayed(*delayed(*pid())), 1)})
    assert "The FMU pointing_law1 is taken by differences" in wired.summary([])["notes"][0]
    for loop in wired.loops:
        assert loop.phase_margin_deg == pytest.approx(inside[loop.name].phase_margin_deg, abs=0.05)
        assert loop.gain_margin_db == pytest.approx(inside[loop.name].gain_margin_db, abs=0.05)


def test_a_satellite_that_cannot_cancel_its_drag_has_no_linear_model():
    scenario = load_scenario("nggm-inline", {"environment.density_scale": 50})
    with pytest.raises(cosim.RunError, match="does not hold science mode"):
        survey(scenario)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slot", "periods"), [("drag_free", 7), ("drag_free", 20), ("pointing", 4)]
)
def test_a_slow_law_is_stable_inside_its_margins_and_meets_them_on_its_plant(slot, periods):
    pytest.importorskip("control")
    checked = list(importlib.import_module("benchmarks.slow_laws").check(slot, periods))
    assert checked
    assert [line for line, agreed in checked if not agreed] == []


@pytest.mark.slow
def test_a_formation_law_of_three_orbits_is_quiet_inside_its_gain_margins_and_not_outside():
    gains = np.zeros((4, 3))
    gains[2, 0], gains[2, 2], gains[0, 1] = 4e-8, -3e-11, 1.4e-7
    law = 0, np.zeros((1, 3)), np.zeros((4, 1)), gains, 3 * 5488.2
    still = {"accelerometer.linear_bias": [0] * 3, "accelerometer.drift": 0, "duration": "1 d"}
    scenario = load_scenario("nggm-10-years", {**still, "environment.density_scale": 0})
    scenario = with_laws(scenario, {"formation": law})
    loop = dataclasses.replace(find(scenario).loops[1], delay_margin_s=None)
    assert loop.step_s == pytest.approx(3 * 5488.2, rel=1e-4)
    ((line, agreed),) = importlib.import_module("benchmarks.margins").check(scenario, [loop], 86400)
    assert agreed and "NOT" in line, line


def test_the_analysis_fails_on_an_open_loop_unless_it_is_left_out(tmp_path):
    settings = {"duration": "1 d", "gnc.formation": "off"}
    opened = cosim.analyse("nggm-10-years", set=settings, out=tmp_path / "a", report=False)
    assert (opened.exit_status, "2 open" in str(opened)) == (1, True)
    settings["verdict.without"] = ["formation.stability"]
    assert cosim.analyse("nggm-10-years", set=settings, out=tmp_path / "b").loops == {}


@pytest.mark.slow
def test_random_hardware_is_quiet_inside_its_margins_and_not_outside():
    script = runpy.run_path(str(BENCHMARKS / "margins.py"))
    flown = list(script["fly_margins"]("nggm-inline", script["random_hardware"](1), "*.[xy]*"))
    assert len(flown) == 4
    assert [line for line, agreed in flown if not agreed] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "source"), [("nggm-2032", "thrusters.noise_curve"), ("goce", "star_tracker.noise")]
)
def test_a_built_in_has_its_margins_and_its_budgets_are_the_flown_spectra(name, source):
    script, scenario = runpy.run_path(str(BENCHMARKS / "budgets.py")), load_scenario(name)
    found = find(scenario)
    assert all(loop.meets(30, 6) for loop in found.loops)
    # One flight's narrowest bins scatter by up to 10 %, so two are averaged.
    for requirement, ratios in script["total_ratios"](scenario, found.budgets, 2).items():
        np.testing.assert_allclose(ratios, 1, atol=0.2, err_msg=requirement)
    alone = np.concatenate(list(script["source_ratios"](scenario, found.budgets, source)))
    assert len(alone) > 50
    assert np.percentile(np.abs(alone - 1), 95) < 0.2


def with_played_noise(folder, seconds, bound=0.01):
    rows = np.column_stack([np.arange(seconds), np.random.default_rng(0).normal(size=seconds)])
    np.savetxt(folder / "noise.csv", rows, delimiter=",", header="time_s,y", comments="")
    bounded = {"name": "played", "signal": "bench/y", "kind": "spectrum", "bound": bound}
    settings = {
        "duration": 20_000,
        "add": [{"name": "bench", "file": folder / "noise.csv"}],
        "requirement": [bounded | {"band": [0.005, 0.1]}],
    }
    return load_scenario("goce", settings)


def test_a_played_signal_that_is_over_its_bound_fails_the_analysis(tmp_path):
    found = find(with_played_noise(tmp_path, 150_000))
    (played,) = (budget for budget in found.budgets if budget.requirement == "played")
    # White noise of 1 at 1 Hz has a density of sqrt(2), and lines between its rows keep most of it.
    assert np.median(played.total) == pytest.approx(np.sqrt(2), rel=0.1)
    assert found.summary([])["verdict"] == "fail"


def test_a_played_file_that_ends_within_the_survey_leaves_it_undecided(tmp_path):
    with pytest.warns(cosim.DataWarning, match="bench ends at 89999 s.*may read low"):
        found = find(with_played_noise(tmp_path, 90_000, bound=10))
    assert found.summary([])["verdict"] == "undecided"
