"""A unit that watches its thrusters."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.planning.planner import load_scenario, plan
from tests.cosim.simulation.test_resume import assert_identical, interrupt

EXAMPLE = Path(__file__).parents[2] / "examples" / "thruster-failure.toml"
TWELVE = EXAMPLE.with_name("twelve-thrusters.toml")
LAYOUT = {
    f"thrusters.{k}": load_scenario(TWELVE)[f"thrusters.{k}"] for k in ("positions", "directions")
}
WATCHING = {"monitors.thruster_failures": True}


def fault(kind, thruster, start=1000, **more):
    return {"kind": kind, "target": f"sat1.thruster{thruster}", "start": start, **more}


def fly(dragfree_run, *faults, scenario=TWELVE, duration=1500, **settings):
    return dragfree_run(scenario, duration=duration, set={**settings, "fault": faults})


def isolations(result):
    return [event for event in result.events if "is isolated" in event.text]


@pytest.mark.parametrize(
    ("failure", "reason"),
    [
        (fault("off", 1), "off or stuck"),
        (fault("off", 12), "off or stuck"),
        (fault("stuck", 2), "off or stuck"),
        (fault("degraded", 1, factor=0.7), "has lost more than"),
        (fault("off", 3, start=0), "off or stuck"),
    ],
)
def test_the_right_thruster_is_named_and_commanded_off(dragfree_run, failure, reason):
    result = fly(dragfree_run, failure)
    (event,) = isolations(result)
    number = int(failure["target"].removeprefix("sat1.thruster"))
    assert (event.member, event.text.split()[1]) == ("gnc1", str(number))
    assert reason in event.text
    # One that is dead from the start waits for its turn among the first tests.
    assert 0 < event.time_s - failure["start"] < (60 if failure["start"] else 250)
    if failure["kind"] != "stuck":
        assert result["sat1/thrust"].values[-1, number - 1] < 1e-12
    assert np.abs(result.signal("sat1/residual_acceleration", 1400).values).max() < 2e-7


@pytest.mark.slow
def test_the_exported_unit_takes_out_a_thruster_as_our_own_does(dragfree_run, tmp_path):
    options = ["--set", "duration=1500"]
    assert main(["export", str(TWELVE), "--out", str(tmp_path / "fmus"), *options]) == 0
    own = fly(dragfree_run, fault("off", 1))
    back = cosim.run(
        TWELVE,
        duration=1500,
        set={"fault": [fault("off", 1)]},
        replace={"gnc1": tmp_path / "fmus" / "gnc1.fmu"},
        out=tmp_path / "run",
        report=False,
    )
    assert len(isolations(own)) == 1
    assert np.array_equal(back["sat1/thrust"].values, own["sat1/thrust"].values)


def test_a_test_that_the_failures_transient_blurs_is_repeated_at_once(dragfree_run):
    # Thruster 1 then gives 0.6 mN, and the loops ring for several seconds after its loss.
    result = fly(dragfree_run, fault("off", 1, start=41400), duration=41500)
    assert isolations(result)[0].time_s < 41430


def test_a_detection_comes_before_the_isolation(dragfree_run):
    result = fly(dragfree_run, fault("degraded", 1, factor=0.7))
    doubt = next(event for event in result.events if "thruster 1 is doubted" in event.text)
    assert 1000 < doubt.time_s < isolations(result)[0].time_s


@pytest.mark.parametrize("thruster", [1, 3])
def test_a_spike_in_the_first_tests_does_not_hide_a_later_loss(dragfree_run, thruster):
    spike = {"kind": "spike", "target": "sat1.accelerometer", "linear": [8e-7, 8e-7, -8e-7]}
    spikes = [{**spike, "start": start} for start in range(8, 190, 15)]
    weak = fault("degraded", thruster, factor=0.7)
    result = fly(dragfree_run, *spikes, weak, **{"monitors.thruster_error": "10 uN"})
    assert [event.text.split()[1] for event in isolations(result)] == [str(thruster)]


def test_a_second_failure_is_found_too(dragfree_run):
    result = fly(dragfree_run, fault("off", 1), fault("off", 7, start=1002))
    assert sorted(event.text.split()[1] for event in isolations(result)) == ["1", "7"]


def test_no_other_fault_is_taken_for_a_thrusters(dragfree_run):
    sensor = {"target": "sat1.accelerometer"}
    result = fly(
        dragfree_run,
        {**sensor, "kind": "spike", "start": 30, "linear": [1e-5, 1e-5, 0]},
        {**sensor, "kind": "outage", "start": 60, "duration": 30},
        {**sensor, "kind": "bias_jump", "start": 500, "linear": [2e-7, 1e-7, -1e-7]},
        {**sensor, "kind": "bias_jump", "start": 700, "angular": [-4e-7, -1e-7, -3e-7]},
        {"kind": "storm", "start": 1000, "duration": 3000, "factor": 25},
        duration=5000,
        **{"thrusters.maximum_error": -0.1, "thrusters.lag": 0.1},
    )
    assert result["gnc1/saturated"].values.sum() > 100
    assert isolations(result) == []


@pytest.mark.slow
def test_without_a_spare_it_keeps_the_attitude_and_gives_up_drag_free_control(dragfree_run):
    result = fly(
        dragfree_run,
        fault("off", 1, start=5000),
        scenario="nggm-inline",
        duration="5 h",
        **WATCHING,
    )
    assert [event.text.split()[1] for event in isolations(result)] == ["1"]
    assert np.abs(result.signal("sat1/attitude_error", 5000).values).max() < 2e-4
    assert np.abs(result.signal("sat1/residual_acceleration", 6000).values).max() > 3e-7
    assert result["gnc1/mode"].values[-1] == 0


@pytest.mark.slow
def test_the_example_fails_at_its_fault_and_passes_once_that_is_over(dragfree_run):
    result = dragfree_run(EXAMPLE)
    (event,) = isolations(result)
    assert event.time_s > load_scenario(EXAMPLE)["verdict.settle"]
    assert result.verdict == "fail"
    assert all(v.verdict == "pass" for name, v in result.verdicts.items() if "sat2" in name)
    later = {"verdict.settle": event.time_s + 600, "duration": event.time_s + 67000}
    assert dragfree_run(EXAMPLE, set=later).verdict == "pass"


def test_a_run_that_stops_in_the_middle_resumes_bit_for_bit(tmp_path):
    options = {"duration": "1 h", "set": {"fault": [fault("off", 1)]}}
    whole = cosim.run(TWELVE, out=tmp_path / "a", report=False, **options)
    interrupt(TWELVE, tmp_path / "b", after=3, **options)
    resumed = cosim.run(TWELVE, out=tmp_path / "b", resume=True, report=False, **options)
    assert_identical(resumed, whole)


def test_it_is_refused_beside_an_allocation_of_the_users(tmp_path):
    np.savez(tmp_path / "law.npz", A=0, B=np.zeros((1, 6)), C=np.zeros((12, 1)), D=0, Ts=0.1)
    law = [{"slot": "allocation", "file": str(tmp_path / "law.npz")}]
    with pytest.raises(cosim.InputError, match="needs the unit's own allocation"):
        plan(load_scenario(EXAMPLE, {"law": law, **WATCHING}))
    # By default only the satellite with that law goes without.
    assert watching(TWELVE, law=[{**law[0], "satellite": "sat1"}]) == [False, True]


def watching(scenario, **settings):
    units = plan(load_scenario(scenario, settings)).system.of_role("gnc")
    return [any(port.name == "thruster_status" for port in unit.model.outputs) for unit in units]


def test_by_default_a_unit_watches_if_its_layout_has_a_spare():
    assert watching(TWELVE) == watching("nggm-2032") == [True, True]
    assert watching("goce", **LAYOUT) == [True]
    assert watching("nggm-inline") + watching("goce") == [False] * 3
    assert watching(TWELVE, **{"monitors.thruster_failures": False}) == [False, False]


def test_one_spare_is_enough():
    eight = load_scenario("nggm-inline")
    nine = {key: [*eight[key], *eight[key][:3]] for key in LAYOUT}
    assert watching("nggm-inline", **nine) == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize(("start", "found"), [(5000, 5000), (100, 200)])
def test_goce_finds_a_failure_once_its_accelerometers_are_on(dragfree_run, start, found):
    timeline = {"gnc.calibration_start": 200, "gnc.science_start": 1500}
    goce = {"scenario": "goce", "duration": "2 h", **LAYOUT, **timeline}
    # The loss of an idle thruster would show only once it is needed, so strike the busiest.
    number = fly(dragfree_run, **goce).signal("sat1/thrust", start).values[0, :12].argmax() + 1
    result = fly(dragfree_run, fault("off", number, start), **goce)
    (event,) = isolations(result)
    assert event.text.split()[1] == str(number)
    assert 0 < event.time_s - found < 250
    assert result["sat1/thrust"].values[-1, number - 1] < 1e-12
    assert result["gnc1/mode"].values[-1] == 2
    assert {e.text.split()[1] for e in result.events if "doubted" in e.text} <= {str(number)}
