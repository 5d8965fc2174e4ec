"""The GNC unit meets faults, and finds its way back to science mode by itself."""

import numpy as np
import pytest

ORBIT_S, START_S = 5488, 6000
SENSORS = ["accelerometer", "tilt", "star_tracker", "gnss", "link"]


def fly(dragfree_run, duration, judged_s=55000, settings=None, **fault):
    recovered = START_S + duration + ORBIT_S
    faults = [{"start": START_S, "duration": duration, **fault}]
    options = {"fault": faults, "verdict.settle": recovered, **(settings or {})}
    run = dragfree_run("nggm-inline", duration=recovered + judged_s, set=options)
    for unit in ("gnc1", "gnc2"):
        run.assert_between(f"{unit}/mode", 2, 2, start=recovered)
    return run


def fell_back(run):
    return run.signal("gnc1/mode", START_S).values.min() == 0


@pytest.mark.slow
@pytest.mark.parametrize("sensor", SENSORS)
def test_after_a_minute_without_a_sensor_every_requirement_passes_again(dragfree_run, sensor):
    run = fly(dragfree_run, 60, kind="outage", target=f"sat1.{sensor}")
    run.assert_passes()
    assert fell_back(run) == (sensor == "accelerometer")
    run.assert_peak("sat1/attitude_error", "0.2 mrad", start=START_S)


def test_a_storm_that_saturates_the_thrusters_costs_force_but_not_attitude(dragfree_run):
    run = fly(dragfree_run, 840, kind="storm", factor=20)
    run.assert_passes()
    assert fell_back(run)
    assert run["gnc1/saturated"].values.sum() >= 600
    assert np.abs(run["sat1/residual_acceleration"].values[:, 0]).max() > 1e-6
    run.assert_peak("sat1/attitude_error", "0.2 mrad", start=START_S)


@pytest.mark.parametrize("sensor", SENSORS)
def test_an_outage_beyond_its_timeout_falls_back_and_recovers(dragfree_run, sensor):
    timeouts = {"monitors.tilt_timeout": 15, "monitors.navigation_timeout": 120}
    run = fly(dragfree_run, 400, 5500, timeouts, kind="outage", target=f"sat1.{sensor}")
    assert fell_back(run)
    run.assert_passes("sat?.*_peak")


def test_an_accelerometer_spike_never_reaches_the_thrusters(dragfree_run):
    spike = {"linear": [1e-4, 0, 0], "angular": [0, 1e-4, 0]}
    run = fly(dragfree_run, 0.3, 100, kind="spike", target="sat1.accelerometer", **spike)
    assert not fell_back(run)
    run.assert_peak("sat1/residual_acceleration", 3e-7, start=START_S)
    run.assert_peak("sat1/angular_acceleration", 1e-7, start=START_S)


def test_a_jump_of_the_angular_bias_is_noticed_and_calibrated_anew(dragfree_run):
    jump = {"kind": "bias_jump", "target": "sat1.accelerometer", "angular": [1e-7, 0, 0]}
    run = dragfree_run("nggm-inline", duration=12000, set={"fault": [jump | {"start": START_S}]})
    assert fell_back(run)
    assert run["gnc1/mode"].values[-1] == 2
    assert run["gnc1/angular_bias_estimate"].values[-1, 0] == pytest.approx(1.1e-6, rel=3e-3)
    run.assert_peak("sat1/attitude_error[1]", "2 mrad", start=START_S)


def test_the_loss_of_a_thruster_is_a_failed_requirement_with_its_time(dragfree_run):
    loss = {"kind": "off", "target": "sat1.thruster1", "start": START_S}
    run = dragfree_run("nggm-inline", duration=8000, set={"fault": [loss], "verdict.settle": 5000})
    assert run.exit_status == 1
    failed = [verdict for verdict in run.verdicts.values() if verdict.verdict == "fail"]
    assert all(verdict.name.startswith(("sat1.", "gnc1.")) for verdict in failed)
    assert START_S < min(v.first_violation_s for v in failed if v.kind == "peak") < START_S + 60
