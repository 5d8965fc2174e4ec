from dataclasses import fields, replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gnc.design import EQUAL, coefficients
from gnc.goce import loops
from gnc.goce.attitude import Orbit, predict_frame
from gnc.goce.loops import LetThrough, let_through
from gnc.goce.settings import GoceMonitors, GoceTuning
from gnc.laws.drag_free import Loops
from gnc.navigation import Attitude, Supervisor
from gnc.signals import CALIBRATION, SCIENCE, Gnss
from tests.gnc.records import at_start

SECONDS = 3000


def true_orbit():
    """Integrate the gradient of a J2 potential, plus a slow pull that the predictor lacks."""
    r = ca.SX.sym("r", 3)
    radius = ca.norm_2(r)
    legendre = 1.5 * (r[2] / radius) ** 2 - 0.5
    potential = 3.986004415e14 / radius * (1 - 1.0826267e-3 * (6378136.3 / radius) ** 2 * legendre)
    gravity = ca.Function("gravity", [r], [ca.gradient(potential, r)])

    def slope(time, state):
        anomaly = 1e-4 * np.sin(time / 400 + np.arange(3))
        return np.r_[state[3:], gravity(state[:3]).full().ravel() + anomaly]

    start = [6628137, 0, 0, 0, -880, 7710]
    times = np.arange(SECONDS)
    return solve_ivp(slope, (0, SECONDS), start, "DOP853", times, rtol=1e-12, atol=1e-9).y.T


def frame_errors(orbit, fixes, valid):
    """Return the angle from the true flight direction to the predicted frame's first axis."""
    blank = Orbit()
    sizes = [np.size(getattr(blank, field.name)) for field in fields(blank)]
    packed, fix = ca.SX.sym("state", sum(sizes)), ca.SX.sym("fix", 7)
    state = Orbit(*ca.vertsplit(packed, np.cumsum([0, *sizes]).tolist()))
    after, frame = predict_frame(state, Gnss(0, fix[:3], fix[3:6], fix[6]), 0.02, GoceMonitors())
    step = ca.Function("step", [packed, fix], [ca.vertcat(*vars(after).values()), frame])
    start = np.hstack(list(vars(blank).values()))
    w, x, y, z = step.mapaccum(SECONDS)(start, np.c_[fixes, valid].T)[1].full()
    forward = np.c_[1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)]
    return np.linalg.norm(np.cross(forward, orbit[:, 3:]), axis=1) / 7760


@pytest.fixture(scope="module")
def orbit():
    return true_orbit()


def test_the_frame_is_better_than_the_fixes_that_it_comes_from(orbit):
    noise = np.random.default_rng(1).normal(size=orbit.shape) * np.repeat([2, 0.02], 3)
    errors = frame_errors(orbit, orbit + noise, np.ones(SECONDS))[1000:]
    # A raw fix is off by 0.02 m/s in 7760 m/s about two axes, 3.6 urad.
    assert np.sqrt(np.mean(errors**2)) < 1.3e-6


def test_the_frame_ignores_wild_fixes_and_coasts_through_an_outage(orbit):
    fixes, valid = orbit.copy(), np.ones(SECONDS)
    fixes[1000:1003, 3:] += 500
    fixes[2000:2300], valid[2000:2300] = 0, 0
    errors = frame_errors(orbit, fixes, valid)
    assert errors[900:2000].max() < 1e-7
    assert errors[2000:].max() < 1e-5


def test_the_orbit_estimator_places_its_four_eigenvalues():
    rate, anomaly, drift, position = coefficients(0.1, EQUAL[:4])
    errors = [[1, 1, 0, 0], [0, 1 - rate, 1, 0], [0, -anomaly, 1, 1], [-position, -drift, 0, 1]]
    np.testing.assert_allclose(np.poly(errors), np.poly([0.9] * 4), atol=1e-14)


def test_the_bias_is_the_mean_of_the_trusted_samples_and_then_freezes():
    readings = np.random.default_rng(2).normal(1e-6, 1e-7, size=(200, 3))
    trusted = np.arange(200) % 7 != 0
    bias = loops.Bias(ca.DM([5e-6] * 3), 0)
    for mode, rows in ((CALIBRATION, slice(150)), (SCIENCE, slice(150, None))):
        for reading, use in zip(readings[rows], trusted[rows], strict=True):
            bias = loops.calibrate(bias, reading - bias.value, ca.DM(float(use)), mode)
    expected = readings[:150][trusted[:150]].mean(axis=0)
    np.testing.assert_allclose(bias.value.full().ravel(), expected, rtol=1e-12)


def test_the_timeline_waits_for_the_attitude_and_a_long_outage_starts_it_again():
    settings = replace(GoceTuning(), calibration_start=100, science_start=400)
    limits = replace(GoceMonitors(), acquired_time=20, calibration_time=50)
    records = at_start(Loops), None, None, at_start(loops.Handshake), None, at_start(Attitude)
    unit, changes = loops.Unit(*records, Supervisor()), []
    for time in range(700):
        angle = ca.DM([0, 1e-3 * (time < 150), 0])
        delivered = not (450 <= time < 460 or 500 <= time < 540)
        before = unit._replace(
            attitude=replace(unit.attitude, measured=angle, trusted=ca.DM.ones(3)),
            handshake=replace(unit.handshake, delivered=delivered),
        )
        unit = loops.change_mode(before, time, settings, limits)
        if unit.supervisor.mode != before.supervisor.mode:
            changes.append((time, int(unit.supervisor.mode)))
    assert changes == [(170, 1), (400, 2), (520, 0), (560, 1), (611, 2)]


def test_a_steady_lateral_force_is_let_through_and_the_along_track_one_is_not():
    force, corners = ca.DM([-8e-6, 5e-7, -1e-7]), ca.DM([0.005, 0.02, 0.02])
    state = let_through(
        LetThrough(ca.DM.zeros(3), ca.DM.zeros(3)), force, ca.DM([7e-6, 0, 0]), 0, corners / 10
    )
    np.testing.assert_allclose((state.value - force).full().ravel(), [7e-6, 0, 0], atol=1e-20)
    for _ in range(500):
        state = let_through(state, force, ca.DM.zeros(3), 1, corners)
    np.testing.assert_allclose(state.value.full().ravel(), [0, 5e-7, -1e-7], atol=1e-10)
