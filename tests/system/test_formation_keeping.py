"""The formation in closed loop, in both fidelities."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from orbit.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")

DAY = 86400.0
AXES = ("distance", "radial", "lateral")
SHAPES = ("nggm-inline", "nggm-pendulum")
MISSION = {"fidelity": "mission"}
START_ERRORS = {
    "formation.error.distance": "2 km",
    "formation.error.radial": "1 km",
    "formation.error.lateral": "300 m",
}


def bounds(run):
    return np.array([run.verdicts[f"formation.{axis}"].bound for axis in AXES])


def assert_mission_mode_follows(full, fast):
    errors = fast["sat1/formation_error"]
    truth = full["sat1/formation_error"]
    gap = truth.values[np.searchsorted(truth.time, errors.time)] - errors.values
    # Five per cent of the bounds would be 500 m, which a wrong bias could hide in for a day.
    assert (np.abs(gap).max(axis=0) < 0.005 * bounds(full)).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_mission_mode_follows_the_full_simulation_for_a_day(dragfree_run, shape):
    full, fast = dragfree_run(shape), dragfree_run(shape, set=MISSION)
    full.assert_passes()
    assert_mission_mode_follows(full, fast)
    assert fast.verdicts.keys() >= {f"formation.{name}" for name in (*AXES, "stability")}
    for sat in ("sat1", "sat2"):
        bias = fast[f"{sat}/linear_bias"].values
        # Both have the same draws. The full plant glides to the next, where mission mode steps.
        step = np.abs(np.diff(bias, axis=0)).max()
        assert np.ptp(bias, axis=0).min() > max(1e-12, 50 * step)
        np.testing.assert_allclose(full[f"{sat}/linear_bias"].values[::20], bias, 0, 1.01 * step)
        for figure in ("net_thrust_mean", "thrust_sum_mean", "propellant"):
            name = f"{sat}.{figure}"
            assert fast.figures[name].value == pytest.approx(full.figures[name].value, rel=0.05)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_judged_errors_are_those_of_the_recorded_orbits(dragfree_run, shape):
    run = dragfree_run(shape, duration="1 d", set=MISSION | START_ERRORS)
    system = planner.plan(load_scenario(shape, MISSION)).system
    nominal = next(member.parameters for member in system.members if member.name == "sat1")
    back = Rotation.from_rotvec(-nominal["nominal_node_offset"] * np.array(nominal["nominal_pole"]))
    r1, v1 = (run[f"orbit1/{name}"].values for name in ("position", "velocity"))
    r2, v2 = (back.apply(run[f"orbit2/{name}"].values) for name in ("position", "velocity"))
    errors = run["sat1/formation_error"]

    distance = np.linalg.norm(r1 - r2, axis=1)
    np.testing.assert_allclose(errors[:, 0], distance - nominal["nominal_distance"], atol=0.05)
    normal = np.cross(r1 + r2, v1 + v2)
    lateral = np.sum((r1 - r2) * normal, axis=1) / np.linalg.norm(normal, axis=1)
    np.testing.assert_allclose(errors[:, 2], lateral, atol=0.05)
    assert np.abs(lateral).max() == pytest.approx(300, rel=0.03)
    # The height of the triangle over its base, averaged over the last whole orbit.
    height = np.linalg.norm(np.cross(r1, r2), axis=1) / distance
    period = nominal["nominal_period"]
    last = (DAY // period - 1 + np.arange(1000) / 1000) * period + 10
    mean = np.interp(last, errors.time, height).mean() - nominal["nominal_radius"]
    assert errors[-1, 1] == pytest.approx(mean, abs=5)
    np.testing.assert_allclose(bounds(run), np.array([5, 2, 1]) * nominal["nominal_distance"] / 100)


def test_propellant_is_the_summed_thrust_over_the_exhaust_speed(dragfree_run):
    figures = dragfree_run("nggm-inline", set=MISSION).figures
    impulse = figures["sat1.thrust_sum_mean"].value * DAY
    assert figures["sat1.propellant"].value == pytest.approx(impulse / (2000 * 9.80665), rel=1e-3)


def test_without_control_the_bias_breaks_the_distance_bound_when_hill_says(dragfree_run):
    run = dragfree_run("nggm-10-years", duration="3 d", set={"gnc.formation": "off"})
    run.assert_fails("formation.distance")
    assert run.exit_status == 1
    # A differential along-track acceleration a opens 3 a t^2 / 2.
    expected_s = np.sqrt(10e3 / (1.5 * 2.4e-7))
    assert run.verdicts["formation.distance"].first_violation_s == pytest.approx(expected_s, 0.05)


@pytest.mark.parametrize("shape", SHAPES)
def test_start_errors_are_captured(dragfree_run, shape):
    run = dragfree_run(shape, duration="30 d", set=MISSION | START_ERRORS)
    run.assert_passes()
    run.assert_peak("sat1/residual_acceleration", 0.8e-6, start=0)
    run.assert_peak("sat1/formation_error[3]", "100 m", start="29 d")
    distance = run.signal("sat1/formation_error", start=29 * DAY).values[:, 0]
    assert abs(distance.mean()) < 100


def test_beyond_the_envelope_the_verdict_fails_and_says_when(dragfree_run):
    run = dragfree_run(
        "nggm-10-years", duration="4 d", set={"formation.error.semi_major_axis": 200}
    )
    run.assert_fails("formation.distance")
    # Uncontrolled, the pair would close by 3 pi times 200 m an orbit: 10 km in 29,000 s.
    assert 25e3 < run.verdicts["formation.distance"].first_violation_s < 40e3


def test_the_papers_law_holds_the_formation_but_breaks_the_peak_acceleration(dragfree_run):
    run = dragfree_run("nggm-inline", set={"gnc.formation": "paper"})
    run.assert_passes("formation.*")
    run.assert_fails("sat1.linear_peak.z")


def test_the_storm_of_may_2024_is_a_dated_finding_and_lowers_the_orbit(dragfree_run):
    weather = {"environment.f107": "none", "environment.ap": "none"}
    storm = weather | {"epoch": "2024-05-08", "orbit.altitude": "325 km", "gnc.formation": "off"}
    weak, strong = (
        dragfree_run("nggm-10-years", duration="6 d", set=storm | {"thrusters.maximum": most})
        for most in ("1.5 mN", "4 mN")
    )
    assert not strong.events
    assert {event.member for event in weak.events} == {"sat1", "sat2"}
    for event in weak.events:
        assert "beyond the thrusters' reach" in event.text
        # The 3-hourly ap has a last burst in the night to 13 May.
        assert "2024-05-10" <= event.date < "2024-05-12" and event.end_date < "2024-05-13T12"
    weak.assert_peak("sat1/thrust", "1.5 mN")

    # Gauss: the semi-major axis falls by twice the uncancelled delta-v over the orbital rate.
    lost = (
        strong["sat1/residual_acceleration"][:, 0] - weak["sat1/residual_acceleration"][:, 0]
    ).sum()
    high, low = (
        np.linalg.norm(run.signal("orbit1/position", start=5 * DAY).values, axis=1).mean()
        for run in (strong, weak)
    )
    assert high - low > 0.5
    # A day is no whole number of orbits, so a little of the eccentricity gained is in the mean.
    assert high - low == pytest.approx(2 * lost * 20 / 1.15e-3, rel=0.15)


def test_a_weather_file_under_the_fixed_indices_warns(reference_data):
    settings = {
        "environment.space_weather": str(reference_data / "space_weather/SW_2021.csv"),
        "epoch": "2021-11-03",
        "duration": "1 d",
    }
    with pytest.warns(DataWarning, match="environment.f107 and environment.ap stand in place"):
        planner.plan(load_scenario("nggm-10-years", settings))


def test_mission_mode_refuses_another_drag_free_law():
    with pytest.raises(InputError, match=r"gnc\.controller.*flies no 10 Hz loops"):
        planner.plan(load_scenario("nggm-10-years", {"gnc.controller": "mpc"}))


def test_open_drag_free_loops_leave_the_drag_in_mission_mode_too(dragfree_run):
    open_loops = MISSION | {"gnc.drag_free": False, "gnc.formation": "off"}
    run = dragfree_run("nggm-inline", duration="2 h", set=open_loops)
    drag = run["sat1/drag_acceleration"].values
    assert drag[1:, 0].max() < -1e-7
    np.testing.assert_allclose(run["sat1/residual_acceleration"].values, drag, atol=1e-14)


def test_outages_of_gnss_and_of_one_link_hardly_move_the_formation(dragfree_run):
    faults = [
        {"kind": "outage", "target": "gnss", "start": 25000, "duration": 100},
        {"kind": "outage", "target": "sat2.link", "start": 40000, "duration": 900},
    ]
    healthy, struck = (
        dragfree_run("nggm-inline"),
        dragfree_run("nggm-inline", set={"fault": faults}),
    )
    struck.assert_passes("formation.*")
    gap = struck["sat1/formation_error"].values - healthy["sat1/formation_error"].values
    assert (np.abs(gap).max(axis=0) < 0.01 * bounds(healthy)).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_five_days_in_full_meet_table_1_and_mission_mode_follows(dragfree_run, shape):
    full = dragfree_run(shape, duration="5 d", set={"record.step": 20})
    full.assert_passes()
    assert_mission_mode_follows(full, dragfree_run(shape, duration="5 d", set=MISSION))


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_the_capture_meets_the_peak_acceleration_in_full(dragfree_run, shape):
    run = dragfree_run(shape, duration="2 d", set=START_ERRORS | {"record.step": 20})
    run.assert_passes("formation.*", "sat?.linear_peak.*", "sat?.angular_peak.*")


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        # Without the lateral damper a pendulum would fail after about 105 days.
        {"formation.kind": "pendulum", "duration": "365 d"},
        {"formation.distance": "100 km", "duration": "90 d"},
        {"orbit.altitude": "325 km", "duration": "90 d"},
        {"orbit.altitude": "425 km", "duration": "90 d"},
    ],
    ids=lambda change: next(iter(change.values())),
)
def test_the_formation_holds_for_months(dragfree_run, change):
    run = dragfree_run("nggm-10-years", set=change)
    run.assert_passes()
    assert not run.events
