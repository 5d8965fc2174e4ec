"""The whole pair, in closed loop, against the paper's Table 1."""

import numpy as np
import pytest
from scipy import signal

SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3, 4, 5))]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_requirement_passes_over_a_day(dragfree_run, seed):
    run = dragfree_run("nggm-inline", seed=seed)
    assert sum("_asd" in name or "_peak" in name for name in run.verdicts) == 30
    run.assert_passes()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")
@pytest.mark.parametrize("name", ["gracefo_2020-10-26.3le", "gracefo_2026-03-19.3le"])
def test_it_passes_from_real_element_sets(dragfree_run, reference_data, name):
    start = str(reference_data / "tle" / name)
    dragfree_run("nggm-inline", set={"orbit.start": start}).assert_passes()


def test_without_drag_free_control_the_verdict_fails(dragfree_run):
    run = dragfree_run("nggm-inline", set={"gnc.drag_free": False})
    assert run.exit_status == 1
    for satellite in ("sat1", "sat2"):
        verdict = run.verdicts[f"{satellite}.linear_asd.x"]
        assert verdict.verdict == "fail"
        assert verdict.value > 10 * verdict.bound


def test_the_pointing_verdict_agrees_with_scipy_on_the_stored_signal(dragfree_run):
    run = dragfree_run("nggm-inline", seed=1)
    pitch = run.signal("sat1/attitude_error", start=run.summary["settled_s"]).values[:, 1]
    frequency, power = signal.welch(pitch, 1, "blackmanharris", 10000, detrend="linear")
    edges = np.logspace(-3, -2, 6)
    bins = np.digitize(frequency + 1e-9, edges)
    worst = max(np.sqrt(power[bins == number].mean()) for number in range(1, 6))
    assert run.verdicts["sat1.pointing_asd.pitch"].value == pytest.approx(worst, rel=0.03)


@pytest.mark.parametrize("number", [1, 2])
def test_the_modes_acquire_calibrate_and_enter_science_without_a_bump(dragfree_run, number):
    run = dragfree_run("nggm-inline", duration="5000 s", set={"record.step": "0.1 s"})
    mode = run[f"gnc{number}/mode"]
    changes = np.flatnonzero(np.diff(mode.values.ravel())) + 1
    assert list(mode.values.ravel()[[0, *changes]]) == [0, 1, 2]
    assert np.abs(run[f"sat{number}/attitude_error"].values[0]).min() > 1e-3

    true, found = run[f"sat{number}/angular_bias"], run[f"gnc{number}/angular_bias_estimate"]
    np.testing.assert_allclose(found.values[-1], true.values[-1], rtol=3e-3)

    science = mode.time[changes[1]]
    name = f"sat{number}/angular_acceleration"
    ordinary = np.diff(run.signal(name, science - 300, science - 5).values, axis=0).std(axis=0)
    at_switch = np.diff(run.signal(name, science - 2, science + 2).values, axis=0)
    # The bias that changes hands is over a hundred times the ordinary change.
    assert (np.sqrt(np.mean(at_switch**2, axis=0)) < 1.5 * ordinary).all()
    after = np.abs(run.signal(f"sat{number}/attitude_error", science).values).max(axis=0)
    assert (after < [1e-4, 1e-6, 1e-6]).all()


def test_sun_tracking_rolls_towards_the_sun_and_still_passes(dragfree_run):
    options = {"gnc.sun_tracking": True, "orbit.ascending_node": "30 deg"}
    run = dragfree_run("nggm-inline", set=options)
    run.assert_passes()
    # Seen from the body, the orbital rate leans by the roll. At the end of 2022-09-20 the Sun is
    # at right ascension 178.1 degrees and declination 0.8 degrees.
    rate = run["sat1/angular_rate"].values[-1]
    normal = np.cross(run["orbit1/position"].values[-1], run["orbit1/velocity"].values[-1])
    ascension, declination = np.radians([178.1, 0.8])
    sun = [np.cos(ascension), np.sin(ascension), np.tan(declination)]
    elevation = np.arcsin(normal @ sun / np.linalg.norm(normal) / np.linalg.norm(sun))
    assert abs(elevation) > 0.4
    assert np.arctan2(rate[2], rate[1]) == pytest.approx(elevation, abs=0.01)
