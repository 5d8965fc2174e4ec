"""The plant, flown open loop, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import integrate, signal
from scipy.spatial.transform import Rotation

from fmus.devices.accelerometer import Accelerometer
from fmus.devices.gnss import Gnss, Link
from fmus.devices.laser import Laser, TiltSensor
from fmus.devices.star_tracker import StarTracker
from fmus.devices.thrusters import Thrusters
from fmus.plant import satellite as plant
from fmus.plant.hardware import hardware
from fmus.toolchain.machine import Machine
from orbit.maths.path import Point, path_between

RADIUS, SPEED, GM = 6723137.0, 7700.0, 3.986004415e14
IDEAL = {
    "thrusters.noise": 0,
    "thrusters.scale_error": 0,
    "thrusters.misalignment": 0,
    "accelerometer.linear_noise": 0,
    "accelerometer.angular_noise": 0,
    "accelerometer.scale_error": 0,
    "accelerometer.drift": 0,
    "accelerometer.linear_bias": (0, 0, 0),
    "turbulence.density": 0,
    "turbulence.wind": (0, 0),
    "spacecraft.start_attitude": (0, 0, 0),
}


def satellite(radius=RADIUS, more=(), mounted=False, **settings):
    """A leader that flies straight along z, so that body x, y, z start as GCRS z, -y, x."""
    core = plant.Body(paired=True), StarTracker(), Accelerometer(mounted), Thrusters(), Gnss()
    machine = Machine(plant.satellite([*core, TiltSensor(), Laser(), Link(), *more]))
    straight = {
        "start_position": (radius, 0, 0),
        "partner_start_position": (radius, 0, -2e5),
        "path_polynomial": (radius, 0, 0, 0, 0, SPEED, *[0] * 6),
        "partner_path_polynomial": (radius, 0, -2e5, 0, 0, SPEED, *[0] * 6),
        "spacecraft.start_rate": (0, 0, 0),
    }
    for name, value in (straight | settings).items():
        machine[name] = value
    machine.initialize()
    return machine


def history(machine, steps, *names, periods=1):
    rows = []
    for _ in range(steps):
        machine.step(periods)
        rows.append([machine[name] for name in names])
    return [np.array(column) for column in zip(*rows, strict=True)]


def band_ratio(samples, wanted, low, high):
    frequency, power = signal.welch(samples, 10, nperseg=2000, axis=0, detrend="linear")
    band = (frequency >= low) & (frequency <= high)
    return np.sqrt(np.mean(power[band].T / wanted(frequency[band]) ** 2))


def test_loads_match_their_closed_forms():
    field, pitch = np.array([1e-5, 2e-5, -3e-5]), 0.2
    machine = satellite(
        **IDEAL | {"spacecraft.start_attitude": (0, pitch, 0)},
        magnetic_field_polynomial=(*field, *[0] * 9),
    )
    machine.step()
    body_from_gcrs = Rotation.from_quat(machine["motion.attitude"], scalar_first=True).inv()
    magnetic = np.cross([1, 1, 1], body_from_gcrs.apply(field))
    # In the middle of the tick the straight path has turned the vertical a little.
    vertical = SPEED * 0.05 / RADIUS
    gradient = 1.5 * GM / RADIUS**3 * (910 - 220) * np.sin(2 * (pitch - vertical))
    expected = (magnetic + np.array([0, gradient, 0])) / [220, 800, 910]
    np.testing.assert_allclose(machine["angular_acceleration"], expected, rtol=1e-6)

    machine = satellite(
        1e12,
        **IDEAL,
        density_polynomial=(8e-12, 0, 0, 0),
        solar_pressure_polynomial=(-4.5e-6, *[0] * 11),
    )
    machine.step()
    drag, light = 0.5 * 8e-12 * SPEED**2 * 3 * 1.1, 4.5e-6 * 1.3 * 4.2
    force = np.array([-drag, 0, -light])
    np.testing.assert_allclose(machine["residual_acceleration"], force / 1000, atol=1e-20)
    torque = np.cross([-0.1, 0.01, 0.01], force)
    np.testing.assert_allclose(machine["angular_acceleration"], torque / [220, 800, 910])
    np.testing.assert_allclose(machine["delta_v"], force[::-1] / 1e4, atol=1e-20)


def test_a_free_tumble_keeps_its_angular_momentum():
    machine = satellite(1e12, **IDEAL, **{"spacecraft.start_rate": (0.01, 0.02, -0.01)})
    attitudes, rates = history(machine, 30, "motion.attitude", "angular_rate", periods=100)
    momentum = Rotation.from_quat(attitudes, scalar_first=True).apply(rates * [220, 800, 910])
    assert np.ptp(rates[:, 1]) > 0.01
    np.testing.assert_allclose(
        momentum, momentum[[0] * 30], atol=1e-5 * np.linalg.norm(momentum[0])
    )


@pytest.mark.parametrize("seconds", [300, pytest.param(5500, marks=pytest.mark.slow)])
def test_a_tumbling_orbit_agrees_with_scipy(seconds):
    inertia = np.array([[220, 12, -25], [12, 800, 8], [-25, 8, 910]])
    orbit_rate, field = np.sqrt(GM / RADIUS**3), np.array([1e-5, 2e-5, -3e-5])

    def point(time):
        cosine, sine = np.cos(orbit_rate * time), np.sin(orbit_rate * time)
        return Point(
            *RADIUS * np.array([[cosine, 0, sine], [-sine, 0, cosine]]) * [[1], [orbit_rate]]
        )

    def euler(time, state):
        (scalar, *vector), rate = state[:4], state[4:]
        to_body = Rotation.from_quat(state[:4], scalar_first=True).inv()
        up, seen = to_body.apply([point(time).position / RADIUS, field])
        torque = 3 * orbit_rate**2 * np.cross(up, inertia @ up) + np.cross([1, 1, 1], seen)
        turning = np.r_[-rate @ vector, scalar * rate + np.cross(vector, rate)] / 2
        return np.r_[turning, np.linalg.solve(inertia, torque - np.cross(rate, inertia @ rate))]

    tumbling = {
        "spacecraft.start_rate": (0.01, 0.02, -0.01),
        "spacecraft.inertia_products": (12, -25, 8),
        "start_velocity": point(0).velocity,
    }
    machine = satellite(**IDEAL | tumbling, magnetic_field_polynomial=(*field, *[0] * 9))
    start = np.r_[machine["motion.attitude"], machine["angular_rate"]]
    for time in range(0, seconds, 10):
        path = path_between(time, 10, point(time), point(time + 10))
        machine["path_interval"], machine["path_polynomial"] = (v.full().ravel() for v in path)
        machine.step(100)
    exact = integrate.solve_ivp(euler, (0, seconds), start, "DOP853", rtol=1e-11, atol=1e-13)
    ours, theirs = Rotation.from_quat(
        [machine["motion.attitude"], exact.y[:4, -1]], scalar_first=True
    )
    assert (ours.inv() * theirs).magnitude() < 10e-6 * seconds / 5500


@pytest.mark.parametrize("extra_samples", [0, 1, 2])
def test_a_thrust_step_reaches_the_accelerometer_through_lag_filter_and_delay(extra_samples):
    machine = satellite(**IDEAL, **{"accelerometer.delay": 0.1 + 0.1 * extra_samples})
    machine["thrust_command"] = (1e-3, *[0] * 7)
    (measured,) = history(machine, 12, "accelerometer_linear")
    corner = 2 * np.pi * 3
    chain = ([corner**2], np.polymul([1, 1.4 * corner, corner**2], [0.05, 1]))
    response = signal.step(chain, T=np.arange(13) * 0.1)[1][1:]
    expected = np.outer([*[0] * extra_samples, *response][:12], [0.8e-6, 0.36e-6, -0.48e-6])
    np.testing.assert_allclose(measured, expected, atol=1e-15)


def test_thrusters_are_one_sided_limited_and_quantised():
    machine = satellite(**IDEAL)
    machine["thrust_command"] = (-1e-3, 0, 1e-6, 1, 1.0002e-3, 1.0003e-3, 2e-3, 5e-5)
    machine.step(30)
    expected = [0, 0, 5e-5, 2e-3, 1e-3, 1.0005e-3, 2e-3, 5e-5]
    np.testing.assert_allclose(machine["thrust"], expected, rtol=1e-12)


def test_noises_have_their_stated_spectra():
    machine = satellite(1e12, **IDEAL | {"accelerometer.linear_noise": 1e-11})
    (measured,) = history(machine, 20000, "accelerometer_linear")

    def bowl(f):
        return 1e-11 * np.sqrt((1e-3 / f) ** 2 + 1 + (f / 0.3) ** 4)

    assert band_ratio(measured, bowl, 0.01, 0.2) == pytest.approx(1, abs=0.06)
    assert band_ratio(measured, bowl, 0.3, 1.0) == pytest.approx(1, abs=0.06)

    noisy = {"thrusters.noise": 1e-6, "turbulence.density": 0.41}
    inert = {"spacecraft.inertia": (1e12,) * 3, "density_polynomial": (8e-12, 0, 0, 0)}
    machine = satellite(**IDEAL | noisy | inert, thrust_command=(1e-3,) * 8)
    thrust, drag = history(machine, 20000, "thrust", "drag_acceleration")

    def thruster(f):
        return 1e-6 * np.sqrt((0.1 / f) ** 2 + 1)

    def air(f):
        shape = (1 + (f / 1e-3) ** 2) * (1 + (f / 0.02) ** 2) / (26 * 1.0625)
        return 0.41 * 0.5 * 8e-12 * SPEED**2 * 3.3e-3 / np.sqrt(shape)

    assert band_ratio(thrust[20:], thruster, 0.02, 0.5) == pytest.approx(1, abs=0.04)
    assert band_ratio(drag[:, 0], air, 0.03, 0.5) == pytest.approx(1, abs=0.08)


def test_navigation_sensors_read_the_truth_with_their_noise():
    error = np.array([1e-4, -2e-4, 3e-4])
    settings = {"spacecraft.start_attitude": error, "star_tracker.misalignment": 0}
    one = satellite(1e12, **IDEAL | settings)
    two = satellite(1e12, **IDEAL | settings, seed=2)
    names = ("tilt", "star_tracker_attitude", "motion.attitude", "gnss_position", "motion.position")
    tilt, tracked, attitude, fix, position = history(one, 400, *names, periods=10)
    (other_fix,) = history(two, 400, "gnss_position", periods=10)

    np.testing.assert_allclose(one["attitude_error"], error, atol=1e-9)
    np.testing.assert_allclose(tilt.mean(axis=0), error[1:], atol=1e-7)
    assert np.std(tilt - error[1:]) == pytest.approx(0.354e-6, rel=0.08)
    true, seen = (Rotation.from_quat(q, scalar_first=True) for q in (attitude, tracked))
    assert np.std((true.inv() * seen).as_rotvec()) == pytest.approx(10e-6, rel=0.08)
    assert np.std(fix - position) == pytest.approx(2, rel=0.08)
    assert np.std(fix - other_fix) == pytest.approx(0.01, rel=0.08)


@pytest.mark.parametrize("delay", [1, 2, 3])
def test_the_link_delivers_the_fix_of_its_delay_ago(delay):
    machine = satellite(**{"link.delay": delay, "partner_gnss_valid": 1})
    for second in range(6):
        machine["partner_gnss_time"] = second
        machine.step(10)
    assert machine["gnss_time"] - machine["link_time"] == pytest.approx(delay)
    assert machine["link_valid"] == 1


@pytest.mark.parametrize("axis", [(0, 1, 0), (1, 0, 0), (0.6, -0.48, 0.64)])
@pytest.mark.parametrize("start", [0.03, 2.9])
def test_the_attitude_error_is_the_true_rotation_at_any_angle(axis, start):
    """It passes from the series for small angles to the arc tangent, or through 180 degrees."""
    turning = {"spacecraft.start_attitude": start * np.array(axis), "spacecraft.inertia": (9,) * 3}
    machine = satellite(1e12, **IDEAL | turning | {"spacecraft.start_rate": 0.05 * np.array(axis)})
    np.testing.assert_allclose(machine["attitude_error"], start * np.array(axis), atol=1e-12)
    (errors,) = history(machine, 100, "attitude_error")
    true = Rotation.from_rotvec(np.outer(start + 0.005 * np.arange(1, 101), axis))
    np.testing.assert_allclose(errors, true.as_rotvec(), atol=1e-6)


def test_hosted_hardware_states_the_formation_error_of_the_same_second():
    machine = Machine(hardware([plant.Body(paired=True), Thrusters()]))
    machine.initialize()
    machine["true_position"], machine["partner_true_position"] = (
        (RADIUS, 0, 0),
        (RADIUS, 0, -2.01e5),
    )
    machine.step(10)
    assert machine["formation_error"][0] == pytest.approx(1000)
