"""A requirement that nothing can fail proves nothing, so each built-in one is broken here."""

import dataclasses

import numpy as np
import pytest

import cosim
from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.scenario.files import built_in_scenarios
from cosim.verdicts.requirement import is_named

SPECTRUM = {"duration": 58_000, "verdict.settle": 3000}
EARLY_SCIENCE = {"gnc.calibration_start": 1000, "gnc.science_start": 2500}
BRIEF = {"duration": 3100, "verdict.settle": 3000}
STRONG = {"thrusters.maximum": "5 mN", "gnc.torque_limit": [3e-3] * 3}
"""With these GOCE follows the hum and stays in science mode."""
SURGE = {"kind": "storm", "factor": 4, "start": 3010, "duration": 60}
BIAS = {"kind": "bias_jump", "start": 3010, "linear": [3e-6] * 3, "angular": [3e-6] * 3}
HUM = {0.0011: (4e-8, 6e-8), 0.01: (3e-9, 3e-9), 0.15: (5e-8, 8e-8)}
"""A frequency in each band, in Hz, with the linear and angular amplitude of a false reading."""


def biased(*satellites):
    return [BIAS | {"target": f"{name}.accelerometer"} for name in satellites]


def humming(*satellites):
    wires = [
        {"from": f"hum.{kind}", "to": f"{name}.fault_{kind}_offset"}
        for name in satellites
        for kind in ("linear", "angular")
    ]
    return {"add": [{"name": "hum", "file": "hum.csv", "period": 1}], "wire": wires}


# What is broken: the scenario, the settings that break it, and the requirements that must fail.
BREAKAGES = {
    "NGGM's accelerometers hum": (
        "nggm-inline",
        SPECTRUM | humming("sat1", "sat2"),
        ["sat?.*_asd"],
    ),
    "a noisy laser, and an accelerometer far from the centre of mass": (
        "nggm-2032",
        SPECTRUM
        | {"laser.noise_curve": [[1e-3, 1e-6], [1, 1e-6]], "accelerometer.offset": [0, 0.02, 0]},
        ["science"],
    ),
    "NGGM's accelerometers jump": (
        "nggm-inline",
        BRIEF | {"fault": biased("sat1", "sat2")},
        ["sat?.*_peak"],
    ),
    "thrusters too weak for the drag": (
        "nggm-inline",
        {"fidelity": "mission", "duration": "25 d", "thrusters.maximum": "0.1 mN"},
        ["formation.distance", "formation.radial"],
    ),
    "a plane error that nothing steers out": (
        "nggm-inline",
        {"fidelity": "mission", "duration": "9 h", "gnc.formation": "off"}
        | {"formation.error.lateral": "3 km"},
        ["formation.lateral"],
    ),
    "NGGM's tanks hold a gram": (
        "nggm-inline",
        {"duration": "5 h", "spacecraft.propellant": "1 g"},
        ["sat?.tank"],
    ),
    "NGGM's thrusters can give neither the force nor the torque": (
        "nggm-inline",
        {"fidelity": "mission", "duration": "9 h", "environment.density_scale": 30}
        | {"spacecraft.centre_of_pressure": [-1, 0.5, 0.5]},
        ["sat?.authority", "sat?.torque_authority"],
    ),
    "NGGM's thrusters are often at their limit, though the residual stays small": (
        "nggm-inline",
        {"fidelity": "mission", "duration": "1 d", "thrusters.maximum": "0.45 mN"},
        ["sat?.saturation"],
    ),
    "NGGM never ends its calibration": (
        "nggm-inline",
        {"duration": 5600, "verdict.settle": 5000, "monitors.calibration_time": "2 d"},
        ["gnc?.science_mode"],
    ),
    "GOCE is judged before its science mode, with too little drag for its ion thruster": (
        "goce",
        {"duration": 5600, "verdict.settle": 1000, "environment.density_scale": 0.001}
        | {"gnc.calibration_start": 1000},
        ["gnc1.science_mode", "sat1.saturation"],
    ),
    "GOCE as it flew meets too little drag": (
        "goce-flown",
        {"duration": 5600, "verdict.settle": 1000, "environment.density_scale": 0.001},
        ["sat1.saturation"],
    ),
    "GOCE's tank holds a gram": (
        "goce-flown",
        {"duration": "2 h", "spacecraft.propellant": "1 g"},
        ["sat1.tank"],
    ),
    "GOCE's accelerometers hum": (
        "goce",
        SPECTRUM | EARLY_SCIENCE | STRONG | humming("sat1"),
        ["sat1.*_asd", "sat1.*_peak"],
    ),
    "NGGM asks for more margin than it has": (
        "nggm-inline",
        {"duration": 4200, "verdict.settle": 4200, "analysis.phase_margin": "60 deg"},
        ["*.stability"],
    ),
    "GOCE asks for more margin than it has": (
        "goce",
        EARLY_SCIENCE | {"duration": 3000, "verdict.settle": 3000, "analysis.gain_margin_db": 20},
        ["sat1.stability"],
    ),
    "GOCE's accelerometers jump in a surge": (
        "goce",
        BRIEF | EARLY_SCIENCE | {"fault": [SURGE, *biased("sat1")]},
        ["gnc1.*_peak"],
    ),
    "no drag-free loop and weak torquers": (
        "goce-flown",
        SPECTRUM | {"gnc.drag_free": False, "torquers.maximum": [0.01] * 3},
        ["sat1.*_asd", "sat1.*_peak", "sat1.stability"],
    ),
}


@pytest.fixture(scope="module")
def hum_folder(tmp_path_factory):
    folder, time = tmp_path_factory.mktemp("hum"), np.arange(SPECTRUM["duration"] + 1.0)
    offsets = np.sin(2 * np.pi * np.outer(time, list(HUM))) @ np.repeat(
        list(HUM.values()), 3, axis=1
    )
    names = [f"{kind}[{k}]" for kind in ("linear", "angular") for k in (1, 2, 3)]
    header = ",".join(["time_s", *names])
    np.savetxt(folder / "hum.csv", np.c_[time, offsets], "%.6g", ",", header=header, comments="")
    return folder


@pytest.fixture
def beside_the_hum(hum_folder, monkeypatch):
    monkeypatch.chdir(hum_folder)


def named(names, patterns):
    return {name for name in names if any(is_named(name, pattern) for pattern in patterns)}


def requirements_of(source, settings):
    scenario = load_scenario(source, settings)
    return scenario["mission"], [each.name for each in planner.plan(scenario).requirements]


@pytest.mark.slow
@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_breakage_fails_each_requirement_that_it_should(dragfree_run, beside_the_hum, breakage):
    source, settings, patterns = BREAKAGES[breakage]
    run = dragfree_run(source, set=settings)
    for name in sorted(named(run.verdicts, patterns)):
        run.assert_fails(name)


@pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")
def test_the_breakages_cover_every_built_in_requirement(beside_the_hum):
    broken = set()
    for source, settings, patterns in BREAKAGES.values():
        mission, names = requirements_of(source, settings)
        broken |= {(mission, name) for name in named(names, patterns)}
    for source in built_in_scenarios():
        mission, names = requirements_of(source, {"duration": "1 d"})
        assert names
        assert {(mission, name) for name in names} <= broken


@pytest.mark.parametrize("controller", ["emc", pytest.param("mpc", marks=pytest.mark.slow)])
def test_a_demand_fails_though_the_command_is_clipped(dragfree_run, controller):
    settings = BRIEF | EARLY_SCIENCE | {"gnc.controller": controller, "record.step": 0.1}
    run = dragfree_run("goce", set=settings | {"fault": [SURGE]})
    run.assert_peak("gnc1/force_command.x", "20.5 mN")
    run.assert_fails("gnc1.force_peak.x")
    # The ion thruster is at its maximum for as long as the drag is beyond it.
    beyond = np.abs(run.signal("sat1/drag_acceleration", 3000)[:, 0]) * 1050 > 20.5e-3
    assert run.figures["sat1.time_at_limit"].value == pytest.approx(beyond.mean(), abs=0.05)
    assert beyond.mean() > 0.3


def test_a_unit_that_understates_its_demand_is_judged_on_its_commands(tmp_path):
    (tmp_path / "quiet.py").write_text(
        "from fmus import Controller\n"
        "class Quiet(Controller):\n"
        "    def step(self, time, inputs):\n"
        "        return {'thrust_command': [0.0] * 8 + [0.03]}\n"
    )
    options = {"set": {"verdict.settle": 0}, "replace": {"gnc1": tmp_path / "quiet.py"}}
    result = cosim.run("goce", duration=2, out=tmp_path / "a", report=False, **options)
    verdict = result.verdicts["gnc1.force_peak.x"]
    assert (verdict.verdict, verdict.value) == ("fail", pytest.approx(0.03))


@pytest.mark.parametrize(("days_off", "outcome"), [(0, "pass"), (2, "fail")])
def test_roll_is_judged_by_the_true_sun(tmp_path, monkeypatch, days_off, outcome):
    def plan_with_a_wrong_calendar(scenario, plan=planner.plan, **options):
        planned = plan(scenario, **options)
        members = [
            dataclasses.replace(m, parameters=m.parameters | {"epoch_day": day + days_off})
            if m.name == "gnc1" and (day := m.parameters["epoch_day"])
            else m
            for m in planned.system.members
        ]
        system = dataclasses.replace(planned.system, members=tuple(members))
        return dataclasses.replace(planned, system=system)

    monkeypatch.setattr(planner, "plan", plan_with_a_wrong_calendar)
    settings = {"gnc.sun_tracking": True, "orbit.ascending_node": "30 deg", "verdict.settle": 6000}
    result = cosim.run("nggm-inline", duration=11_500, set=settings, out=tmp_path, report=False)
    # The unit holds its own reference well either way.
    assert np.abs(result.signal("gnc1/attitude_estimate", 6000)[:, 0]).max() < 2e-4
    assert result.verdicts["sat1.pointing_peak.roll"].verdict == outcome
    assert result.verdicts["sat2.pointing_peak.roll"].verdict == "pass"


def test_the_figures_agree_with_the_signals(dragfree_run):
    most = np.linspace(2e-3, 3e-3, 8)
    settings = {"verdict.settle": 100, "record.step": 0.1, "thrusters.maximum": most.tolist()}
    run = dragfree_run("nggm-inline", duration=200, set=settings)
    headroom = [run.figures[f"sat2.headroom.{k}"].value for k in range(1, 9)]
    np.testing.assert_allclose(headroom, most - run.signal("sat2/thrust", 100).values.max(axis=0))
    used = run.figures["sat2.propellant"].value
    assert run.figures["sat2.propellant_per_day"].value == pytest.approx(used * 86400 / 200)
    assert run.figures["sat2.time_at_limit"].value == 0
