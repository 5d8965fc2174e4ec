"""The verdicts on the loops' margins, which every run gives."""

import numpy as np
import pytest
from scipy import signal

import cosim
from cosim.planning.planner import load_scenario, plan, with_laws
from cosim.simulation import simulate as simulating
from cosim.simulation.simulate import simulate
from cosim.simulation.stability import StabilityJudge
from tests.cosim.planning.laws.law_files import delayed, linear_fmu, pid

SETTLED = {"verdict.settle": 4200, "duration": 4200}
"""The pair is in science mode by then."""
PAIR = [f"sat{n}.stability.{slot}" for n in (1, 2) for slot in ("drag_free", "pointing")]
PAIR += ["formation.stability"]


def flown(settings, laws=None, name="nggm-inline"):
    scenario = with_laws(load_scenario(name, {**SETTLED, **settings}), laws or {})
    return simulate(plan(scenario), scenario)


def stability(*arguments, **keywords):
    return {v.name: v for v in flown(*arguments, **keywords).verdicts if v.kind == "stability"}


def failed(verdicts):
    return [name for name, verdict in verdicts.items() if verdict.verdict == "fail"]


def test_the_pair_passes_and_a_lag_takes_the_phase_that_its_closed_form_gives():
    plain, slow = (flown({"thrusters.lag": lag}) for lag in (0.05, 0.4))
    assert [v.name for v in plain.verdicts if v.verdict == "pass"] == PAIR
    assert [v.name for v in slow.verdicts if v.verdict == "fail"] == [PAIR[0], PAIR[2]]
    before, after = (
        next(f.value for f in run.figures if f.name == "sat1.drag_free_phase_margin")
        for run in (plain, slow)
    )
    # The crossover is near 1.2 rad/s, and falls a little with the lag.
    assert before - after == pytest.approx(np.degrees(np.arctan(0.48) - np.arctan(0.06)), abs=3)
    assert before >= 33
    verdict = next(v for v in slow.verdicts if v.name == PAIR[0])
    assert verdict.margin == pytest.approx(after / 30)


def test_the_limits_are_the_scenarios():
    assert failed(stability({"analysis.phase_margin": "80 deg"})) == PAIR
    assert failed(stability({"analysis.gain_margin_db": 20})) == PAIR


@pytest.mark.parametrize(
    ("name", "settings", "opened"),
    [
        ("nggm-inline", {"gnc.formation": "off"}, PAIR[4:]),
        ("nggm-inline", {"formation_control.differential_limit": 0}, PAIR[4:]),
        ("nggm-inline", {"gnc.drag_free": False}, [PAIR[0], PAIR[2]]),
        ("nggm-10-years", {"gnc.formation": "off"}, PAIR[4:]),
        ("nggm-10-years", {"gnc.drag_free": False}, [PAIR[0], PAIR[2]]),
        ("goce-flown", {"gnc.drag_free": False}, PAIR[:1]),
    ],
)
def test_an_open_loop_fails(name, settings, opened):
    assert failed(stability(settings, name=name)) == opened


@pytest.mark.slow
def test_a_zero_law_fails_as_open():
    verdicts = stability({}, {"sat2.pointing": (0, 0, 0, 0, 1.0)})
    assert "is open" in verdicts["sat2.stability.pointing"].reason
    assert [name for name in failed(verdicts) if "sat1" in name] == []


def test_a_slow_law_has_the_gain_margin_of_its_own_step():
    # Within a second the plant has settled, so this law closes k / (z - 1), which has 2 / k.
    run = flown({}, {"drag_free": signal.dlti([1.05, 0], [1, -1], dt=1.0)})
    found = next(f.value for f in run.figures if f.name == "sat1.drag_free_gain_margin")
    assert found == pytest.approx(20 * np.log10(2 / 1.05), abs=0.3)
    assert run.verdict == "fail"


@pytest.mark.slow
def test_a_python_law_that_counts_its_own_steps_has_the_same(tmp_path):
    (tmp_path / "law.py").write_text(
        "import numpy as np\nfrom fmus import Law\n\n"
        "class Slow(Law):\n"
        "    def start(self, unit):\n"
        "        self.demand, self.count = np.zeros(6), 0\n\n"
        "    def step(self, error, unit):\n"
        "        self.demand += np.where(self.count == 0, 1.05 * error, 0)\n"
        "        self.count = np.where(self.count == 14, 0, self.count + 1)\n"
        "        return self.demand\n"
    )
    run = flown({}, {"drag_free": tmp_path / "law.py"})
    found = next(f.value for f in run.figures if f.name == "sat1.drag_free_gain_margin")
    assert found == pytest.approx(20 * np.log10(2 / 1.05), abs=0.3)


def test_an_unstable_loop_fails_though_the_run_never_calms():
    verdicts = stability({"thrusters.lag": 2, "verdict.settle": 20000, "duration": 20400})
    assert "is unstable" in verdicts[PAIR[0]].reason
    assert {verdict.verdict for verdict in verdicts.values()} == {"fail", "undecided"}


def test_a_lasting_fault_that_takes_the_margin_fails():
    faults = [
        {"kind": "degraded", "target": f"sat1.thruster{k}", "start": 4300, "factor": 0.35}
        for k in range(1, 9)
    ]
    calm = {"environment.density_scale": 0.1, "duration": 5400}
    assert failed(stability(calm)) == []
    assert PAIR[0] in failed(stability({**calm, "fault": faults}))


def test_a_fault_that_outlasts_the_run_leaves_the_margins_judged():
    storm = {"kind": "storm", "factor": 1.1, "start": 100, "duration": "3 d"}
    assert {verdict.verdict for verdict in stability({"fault": [storm]}).values()} == {"pass"}


@pytest.mark.slow
def test_an_fmu_law_is_judged_as_a_black_box_with_its_delay(tmp_path):
    fmu = linear_fmu(tmp_path / "pid.fmu", *pid(), period_s=1.0)
    verdicts = stability(
        {}, {"sat1.pointing": fmu, "sat2.pointing": (*delayed(*delayed(*pid())), 1)}
    )
    assert verdicts[PAIR[1]].value == pytest.approx(verdicts[PAIR[3]].value, rel=0.01)


def test_a_short_run_is_undecided_and_builds_no_model(monkeypatch):
    monkeypatch.setattr(StabilityJudge, "_loops", None)
    verdicts = stability({"duration": 10})
    assert {(v.verdict, v.needed_s) for v in verdicts.values()} == {("undecided", 4200)}


@pytest.mark.slow
def test_a_unit_of_the_users_is_undecided_and_the_other_satellite_is_judged(pytestconfig):
    file = pytestconfig.rootpath / "examples" / "pid_controller.py"
    scenario = load_scenario("nggm-inline", {"replace": [{"name": "gnc1", "file": file}]})
    verdicts = stability({"replace": [{"name": "gnc1", "file": file}]})
    assert [v.verdict for v in verdicts.values()] == [
        *["undecided"] * 2,
        "pass",
        "pass",
        "undecided",
    ]
    assert "gnc1 is your own code" in verdicts[PAIR[0]].reason
    without = load_scenario(scenario, {"verdict.without": ["*.stability"]})
    assert [r for r in plan(without).requirements if r.kind == "stability"] == []


@pytest.mark.slow
def test_a_resumed_run_keeps_the_point_from_before_it_stopped(tmp_path, monkeypatch):
    # The outage leaves no later point at which to linearise.
    fault = {"kind": "outage", "target": "sat1.gnss", "start": 4300, "duration": 1000}
    settings = {**SETTLED, "duration": 5400, "fault": [fault]}
    whole = cosim.run("nggm-inline", set=settings, out=tmp_path / "whole", report=False)
    look = StabilityJudge.look

    def look_and_stop(self, master):
        look(self, master)
        master.stop.set()

    with monkeypatch.context() as patch, pytest.raises(simulating.Interrupted):
        patch.setattr(StabilityJudge, "look", look_and_stop)
        cosim.run("nggm-inline", set=settings, out=tmp_path / "cut", report=False)
    resumed = cosim.run("nggm-inline", set=settings, out=tmp_path / "cut", resume=True)
    assert [resumed.verdicts[name] for name in PAIR] == [whole.verdicts[name] for name in PAIR]
    assert whole.verdicts[PAIR[0]].verdict == "pass"


@pytest.mark.slow
def test_a_search_finds_the_lag_at_which_the_margin_ends(tmp_path):
    names = [each.name for each in plan(load_scenario("nggm-inline")).requirements]
    settings = {**SETTLED, "verdict.without": [name for name in names if name != PAIR[0]]}
    search = {"find": {"thrusters.lag": "0.05..0.4"}, "tolerance": 0.02, "report": False}
    found = cosim.sweep("nggm-inline", set=settings, out=tmp_path, **search)
    lags = {"pass": [], "fail": []}
    for run in found.runs:
        lags[run.verdict].append(run.settings["thrusters.lag"])
    # Of 34.3 deg at 1.2 rad/s, 4.3 are gone once the lag has grown by 0.06 s.
    assert 0.09 < max(lags["pass"]) < min(lags["fail"]) < 0.13
