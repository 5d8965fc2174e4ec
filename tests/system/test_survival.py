"""With gnc.survival the pair gets to science mode from a tumble, and back after long outages."""

import numpy as np
import pytest

import cosim
from tests.cosim.planning.user_fmus.user_fmus import exported, saved

START_S, TWO_ORBITS_S, RECORD_S = 6000, 10977, 55000
TUMBLE = {
    "spacecraft.start_attitude": ["2 rad", "1 rad", "-1.5 rad"],
    "spacecraft.start_rate": ["0.6 deg/s", "0.6 deg/s", "0.53 deg/s"],
}


def changes(run, unit="gnc1", after_s=0):
    found = (e for e in run.events if (e.kind, e.member) == ("mode", unit))
    return [(event.text, event.reason) for event in found if event.time_s > after_s]


def outage(dragfree_run, length_s, *targets, settled_s=5000, settings=None):
    faults = [
        {"kind": "outage", "target": target, "start": START_S, "duration": length_s}
        for target in targets
    ]
    options = {"fault": faults, "verdict.settle": settled_s, **(settings or {})}
    return dragfree_run("nggm-inline", duration=settled_s + RECORD_S, set=options)


def test_from_a_tumble_of_a_degree_a_second_every_requirement_is_met(dragfree_run):
    run = dragfree_run("nggm-inline", duration=70000, set={**TUMBLE, "verdict.settle": 14400})
    run.assert_passes()
    assert changes(run) == [
        ("detumbling", "rate too high"),
        ("slewing", "rate damped"),
        ("pointing", "attitude captured"),
        ("calibration", "attitude acquired"),
        ("science", "bias calibrated"),
    ]
    # No thrusts give more torque than each axis's reach at once: 9.4 mN m.
    momentum = np.linalg.norm(np.radians([0.6, 0.6, 0.53]) * [220, 800, 910])
    damped_s = next(event.time_s for event in run.events if event.text == "slewing")
    assert 1 < damped_s / (momentum / np.linalg.norm([2.95e-3, 4.06e-3, 7.96e-3])) < 3
    assert not [event for event in run.events if event.kind == "finding"]


def test_the_tumble_blinds_the_tracker_and_saturates_the_accelerometer(dragfree_run):
    signals = ["sat1/star_tracker_valid", "sat1/accelerometer_angular", "sat1/angular_*"]
    run = dragfree_run("nggm-inline", duration=3000, set={**TUMBLE, "record.signals": signals})
    rate = np.degrees(np.linalg.norm(run["sat1/angular_rate"].values, axis=1))[1:]
    sees = np.ravel(run["sat1/star_tracker_valid"].values)[1:]
    assert 0 < sees.mean() < 1
    assert np.array_equal(sees, rate <= 0.3)
    assert np.abs(run["sat1/angular_acceleration"].values).max() > 8e-5
    assert np.abs(run["sat1/accelerometer_angular"].values).max() == pytest.approx(5e-5)


def test_a_silent_gyro_pauses_the_detumbling_and_spins_nothing_up(dragfree_run):
    faults = [
        {"kind": "outage", "target": f"sat1.{sensor}", "start": 600, "duration": 1800}
        for sensor in ("gyro", "sun_sensor")
    ]
    signals = ["sat*/angular_rate", "sat*/gyro_valid", "sat*/sun_sensor_valid"]
    settings = {**TUMBLE, "fault": faults, "record.signals": signals}
    run = dragfree_run("nggm-inline", duration=14400, set=settings)

    def momentum(satellite, time_s):
        rate = run.signal(f"{satellite}/angular_rate", time_s, time_s).values
        return np.linalg.norm(rate * [220, 800, 910])

    for flag in ("gyro_valid", "sun_sensor_valid"):
        assert not run.signal(f"sat1/{flag}", 602, 2400).values.any()
        assert run.signal(f"sat2/{flag}", 602, 2400).values.any()
    assert momentum("sat1", 2400) == pytest.approx(momentum("sat1", 602), rel=0.1)
    assert momentum("sat2", 2400) < 0.6 * momentum("sat2", 602)
    assert changes(run)[-1] == ("science", "bias calibrated")


def test_only_a_satellite_with_a_gyro_can_lose_it():
    fault = {"kind": "outage", "target": "sat1.gyro", "start": 60}
    with pytest.raises(cosim.InputError, match=r"fault.1.target .*no fault of kind outage"):
        cosim.run("nggm-inline", set={"fault": [fault], "gnc.survival": False})


def test_the_exported_unit_recovers_from_the_tumble_as_our_own_does(dragfree_run, tmp_path):
    fmu = saved(tmp_path / "gnc1.fmu", exported("gnc1"))
    own = dragfree_run("nggm-inline", duration=10000, set=TUMBLE)
    options = {"duration": 10000, "set": TUMBLE, "out": tmp_path / "run", "report": False}
    back = cosim.run("nggm-inline", replace={"gnc1": fmu}, **options)
    assert changes(back)[0] == ("detumbling", "rate too high")
    assert changes(back)[-1] == ("science", "bias calibrated")
    assert np.array_equal(back["sat1/thrust"].values, own["sat1/thrust"].values)


def test_a_tumble_beyond_the_thrusters_is_reported(dragfree_run):
    run = dragfree_run("nggm-inline", duration=12000, set={**TUMBLE, "thrusters.maximum": "60 uN"})
    found = {(event.member, event.text) for event in run.events if event.kind == "finding"}
    assert ("gnc1", "the tumble is beyond the thrusters' authority") in found
    assert changes(run) == [("detumbling", "rate too high")]


def test_without_faults_it_changes_no_thrust(dragfree_run):
    runs = [dragfree_run("nggm-inline", duration=4000, set={"gnc.survival": on}) for on in (0, 1)]
    assert np.array_equal(*(run["sat1/thrust"].values for run in runs))
    assert "gnc1/mode_reason" not in runs[0]


def test_a_quarter_of_an_hour_without_star_trackers_breaks_nothing(dragfree_run):
    run = outage(dragfree_run, 900, "star_tracker")
    run.assert_passes()
    assert changes(run, after_s=START_S) == []


@pytest.mark.slow
def test_three_hours_without_gnss_break_nothing(dragfree_run):
    run = outage(dragfree_run, 10800, "gnss")
    run.assert_passes()
    assert changes(run, after_s=START_S) == []


@pytest.mark.slow
def test_a_long_coast_keeps_pitch_and_yaw_and_knows_how_far_roll_may_be(dragfree_run):
    end_s = START_S + 10800
    run = outage(dragfree_run, 10800, "sat1.star_tracker", settled_s=end_s + TWO_ORBITS_S)
    run.assert_passes()
    assert changes(run, after_s=START_S)[:2] == [
        ("coasting", "star tracker missing"),
        ("pointing", "attitude error too large"),
    ]
    error = np.abs(run.signal("sat1/attitude_error", START_S + 600, end_s).values)
    assert error[:, 1:].max() < 2e-6
    assert (
        error[:, 0] < run.signal("gnc1/attitude_uncertainty", START_S + 600, end_s).values[:, 0]
    ).all()
    assert changes(run, "gnc2", START_S) == []


@pytest.mark.slow
def test_a_smaller_assumed_error_lengthens_the_coast(dragfree_run):
    def ends_s(acceleration):
        fault = {"kind": "outage", "target": "sat1.tilt", "start": START_S}
        settings = {"fault": [fault], "monitors.coast_acceleration": [acceleration] * 3}
        run = dragfree_run("nggm-inline", duration=7000, set=settings)
        assert changes(run, after_s=START_S) == [("pointing", "tilt sensor missing")]
        return max(event.time_s for event in run.events if event.text == "pointing") - START_S

    for acceleration in (5e-9, 5e-10):
        assert ends_s(acceleration) == pytest.approx(np.sqrt(2 * 3e-5 / acceleration), abs=3)


def test_the_safe_mode_holds_a_low_drag_attitude_and_the_pair_comes_back(dragfree_run):
    end_s, lost = START_S + 10800, ("sat1.star_tracker", "sat1.accelerometer", "sat1.gnss")
    run = outage(dragfree_run, 10800, *lost, settled_s=end_s + TWO_ORBITS_S)
    run.assert_passes()
    assert changes(run, after_s=START_S)[:3] == [
        ("pointing", "accelerometer missing"),
        ("safe", "star tracker missing"),
        ("slewing", "sensors back"),
    ]
    run.assert_peak("sat1/attitude_error", "5 deg", start=START_S)
    # The partner has lost the beam. It stays drag-free, and aimed by its star tracker.
    assert changes(run, "gnc2", START_S)[0] == ("pointing", "tilt sensor missing")
    run.assert_peak("sat2/attitude_error", "1 mrad", start=START_S)
    run.assert_peak("sat2/residual_acceleration", 1e-6, start=START_S)
    run.assert_peak("sat1/formation_error", "10 km", start=START_S)
