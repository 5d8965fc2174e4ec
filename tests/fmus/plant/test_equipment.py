"""The plant's mass properties and optional hardware, flown open loop against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy import integrate
from scipy.spatial.transform import Rotation

from fmus.devices.modes import Modes
from fmus.devices.panels import Panels
from fmus.plant.mission_mode import mission_satellite_component
from fmus.toolchain.machine import Machine
from orbit.spacecraft import panels
from tests.fmus.plant.test_satellite import IDEAL, RADIUS, SPEED, history, satellite

GM, FAR = 3.986004415e14, 1e12
INERTIA = np.array([[220, 30, -20], [30, 800, 45], [-20, 45, 910]])
SKEWED = {
    "spacecraft.inertia_products": (25, -20, 45),
    "spacecraft.inertia_products_error": (5, 0, 0),
}
COUPLING = np.array([[0, 1, 4, 6, 3, 0], [2, 0, 0, 0, -5, 9]])
MODES = {"modes.frequency": (0.3, 1.7), "modes.damping": (0.002, 0.02), "modes.coupling": COUPLING}
FIRST_THRUSTER = np.array([-1.5, 0.6, 0.25]), np.array([0.8, 0.36, -0.48])
UNBIASED = IDEAL | {"accelerometer.angular_bias": (0, 0, 0)}


def firing(machine, ticks=40):
    machine["thrust_command"] = (1e-3, *[0] * 7)
    machine.step(ticks)
    return machine


def test_a_thrust_turns_the_true_inertia_about_the_true_centre_of_mass():
    error, (place, way) = np.array([0.01, -0.02, 0.03]), FIRST_THRUSTER
    machine = firing(satellite(FAR, **IDEAL | SKEWED | {"spacecraft.centre_of_mass_error": error}))
    expected = np.linalg.solve(INERTIA, np.cross(place - error, 1e-3 * way))
    np.testing.assert_allclose(machine["angular_acceleration"], expected, rtol=1e-4)


@pytest.mark.parametrize("flexible", [False, True])
def test_free_of_torque_a_skewed_body_keeps_its_angular_momentum(flexible):
    settings = IDEAL | SKEWED | {"spacecraft.start_rate": (0.01, 0.02, -0.01)}
    ringing = MODES | {"vibration.deflection": (0.05, 0.02)} if flexible else {}
    machine = satellite(FAR, [Modes(2)] * flexible, **settings | ringing)
    names = "motion.attitude", "angular_rate", "vibration.speed" if flexible else "tilt"
    attitudes, rates, speeds = history(machine, 200, *names, periods=13)
    carried = flexible * speeds @ COUPLING[:, 3:]
    momentum = Rotation.from_quat(attitudes, scalar_first=True).apply(rates @ INERTIA + carried)
    size = np.linalg.norm(momentum[0])
    assert np.ptp(rates[:, 1]) > 0.01
    assert not flexible or np.abs(carried).max() > 0.01 * size
    np.testing.assert_allclose(momentum, momentum[[0] * 200], atol=5e-5 * size)


def test_modes_answer_a_thrust_step_as_the_coupled_equations_do():
    machine = satellite(FAR, [Modes(2)], **IDEAL | SKEWED | MODES | {"thrusters.lag": 1e-3})
    machine["thrust_command"] = (1e-3, *[0] * 7)
    linear, angular = history(machine, 100, "residual_acceleration", "angular_acceleration")

    place, way = FIRST_THRUSTER
    rigid = np.block([[1000 * np.eye(3), np.zeros((3, 3))], [np.zeros((3, 3)), INERTIA]])
    masses, omega = (
        np.block([[rigid, COUPLING.T], [COUPLING, np.eye(2)]]),
        2 * np.pi * np.array([0.3, 1.7]),
    )

    def rate(time, state):
        springs = -(omega**2) * state[8:] - 2 * omega * np.array([0.002, 0.02]) * state[6:8]
        wrench = 1e-3 * np.r_[way, np.cross(place, way)] * (1 - np.exp(-time / 1e-3))
        return np.r_[np.linalg.solve(masses, np.r_[wrench, springs]), state[6:8]]

    times = np.arange(101) / 10
    speeds = integrate.solve_ivp(rate, (0, 10), np.zeros(10), t_eval=times, rtol=1e-8, atol=1e-16).y
    expected = np.diff(speeds[:6]).T / 0.1
    ringing = np.ptp(expected[1:], axis=0)
    assert ringing[3] > 0.1 * abs(expected[:, 3].mean())
    assert (np.abs(np.c_[linear, angular] - expected).max(axis=0) < 0.02 * ringing).all()
    # Only outside forces move the centre of mass.
    assert np.linalg.norm(machine["delta_v"]) == pytest.approx(1e-6 * 9.999, rel=1e-6)


@pytest.mark.parametrize(("tank", "left"), [(0, 1000), (900, 600), (100, None)])
def test_the_mass_follows_the_spent_impulse_until_the_tank_is_empty(tank, left):
    thirsty = {
        "spacecraft.propellant": tank,
        "thrusters.specific_impulse": 1,
        "thrusters.maximum": 50,
    }
    machine = satellite(
        FAR, **IDEAL | thirsty | {"spacecraft.inertia": (1e15,) * 3, "thrusters.lag": 1e-3}
    )
    machine["thrust_command"] = (4 * 9.80665, *[0] * 7)
    machine.step(1001)
    force, acceleration = (
        np.linalg.norm(machine[n]) for n in ("net_thrust", "residual_acceleration")
    )
    if tank == 100:  # A tick burns 0.4 kg.
        assert (force, machine["propellant"]) == (0, pytest.approx(100.2, abs=0.21))
        return
    assert force / acceleration == pytest.approx(left, rel=1e-4)
    if tank == 900:  # Tsiolkovsky's equation; the mass is renewed once a second.
        assert np.linalg.norm(machine["delta_v"]) == pytest.approx(
            9.80665 * np.log(1000 / 599.6), rel=4e-3
        )


def test_the_thrusters_have_their_own_limits_step_and_places():
    errors = {
        f"thrusters.{k}_error": v
        for k, v in {"minimum": 1, "maximum": -0.25, "quantum": 19}.items()
    }
    machine = satellite(**IDEAL | errors)
    machine["thrust_command"] = (6e-5, 2e-3, 1.004e-3, *[0] * 5)
    machine.step(30)
    np.testing.assert_allclose(machine["thrust"][:3], [1e-4, 1.5e-3, 1e-3], rtol=1e-12)

    machine, (place, way) = (
        satellite(FAR, **IDEAL | {"thrusters.position_error": 0.05}),
        FIRST_THRUSTER,
    )
    shifts = 0.05 * machine["thrusters_shifts"]
    assert np.std(shifts) == pytest.approx(0.05, rel=0.4)
    expected = np.cross(place + shifts[:3], 1e-3 * way) / [220, 800, 910]
    np.testing.assert_allclose(firing(machine)["angular_acceleration"], expected, rtol=1e-4)


def test_an_offset_accelerometer_feels_the_turning_and_the_gravity_gradient():
    offset, error, (place, way) = (
        np.array([0.3, -0.2, 0.1]),
        np.array([0.01, 0.02, -0.03]),
        FIRST_THRUSTER,
    )
    seat = {"accelerometer.offset": offset, "spacecraft.centre_of_mass_error": error}
    ball = {"spacecraft.inertia": (500,) * 3, "spacecraft.start_rate": (1e-3, 0, -2e-3)}
    machine = firing(satellite(RADIUS, mounted=True, **UNBIASED | seat | ball))

    arm, rate = offset - error, machine["angular_rate"]
    turning = np.cross(place - error, 1e-3 * way) / 500
    body_from_gcrs = Rotation.from_quat(machine["motion.attitude"], scalar_first=True).inv()
    centre = body_from_gcrs.apply(machine["motion.position"])
    there, here = (-GM * r / np.linalg.norm(r) ** 3 for r in (centre + arm, centre))
    parts = 1e-6 * way, np.cross(turning, arm), np.cross(rate, np.cross(rate, arm)), here - there
    assert min(np.linalg.norm(part) for part in parts) > 2e-7
    np.testing.assert_allclose(machine["accelerometer_linear"], sum(parts), atol=1e-9)


def test_a_misaligned_accelerometer_turns_both_readings_and_its_range_clips_them():
    machine = firing(
        satellite(FAR, mounted=True, **UNBIASED | {"accelerometer.misalignment": 0.02})
    )
    true = machine["residual_acceleration"], machine["angular_acceleration"]
    read = machine["accelerometer_linear"], machine["accelerometer_angular"]
    turn = Rotation.align_vectors(true, read)[0]
    assert 0.005 < turn.magnitude() < 0.08
    np.testing.assert_allclose(turn.apply(read), true, atol=1e-11)

    ranges = {"accelerometer.linear_range": 4e-7, "accelerometer.angular_range": 1e-6}
    machine = firing(satellite(FAR, mounted=True, **UNBIASED | ranges))
    np.testing.assert_allclose(machine["accelerometer_linear"], [4e-7, 3.6e-7, -4e-7], rtol=1e-9)
    np.testing.assert_allclose(
        machine["accelerometer_angular"], np.clip(true[1], -1e-6, 1e-6), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("half_angle", "turn", "seen"),
    [
        (2e-3, (0, 1.9e-3, 0), 1),
        (2e-3, (0, 1.5e-3, 1.5e-3), 0),
        (2e-3, (3, 0, 0), 1),
        (np.pi, (0, 0, 3.14), 1),
    ],
)
def test_the_tilt_sensor_needs_the_partner_to_aim_its_beam(half_angle, turn, seen):
    machine = satellite(FAR, **IDEAL | {"laser.beam_half_angle": half_angle})
    machine["partner_attitude_error"] = 2 * Rotation.from_rotvec(turn).as_quat()[:3]
    machine.step(10)
    assert machine["tilt_valid"] == seen


def random_shape(count):
    random = np.random.default_rng(count)
    normal = random.normal(size=(count, 3))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    shares = random.random((2, 2 * count)) / 2
    return panels.Panels(
        random.random(count), normal.ravel(), random.normal(size=3 * count), *shares
    )


@pytest.mark.parametrize("count", [6, 300], ids=["unrolled", "in a loop"])
def test_both_fidelities_apply_the_wrenches_of_their_panels(count):
    shape, error = random_shape(count), np.array([0.01, 0.02, -0.03])
    surface = panels.Surface(
        panels.Panels(*map(ca.DM, vars(shape).values())), panels.Walls(), panels.Ambient()
    )
    air = 8e-12 * panels.air_wrench(surface, ca.DM([SPEED, 0, 0])).full().ravel()
    vectors = (0, 0, -4.5e-6), (0, 0, RADIUS), (1, 0, 0)
    total = air + panels.light_wrench(surface, *map(ca.DM, vectors)).full().ravel()

    settings = {f"panels.{name}": value for name, value in vars(shape).items()}
    settings |= {"density_polynomial": (8e-12, 0, 0, 0), "spacecraft.centre_of_mass_error": error}
    lit = {"solar_pressure_polynomial": (-4.5e-6, *[0] * 11)}
    machine = satellite(RADIUS, [Panels(count)], **IDEAL | settings | lit)
    machine.step()
    np.testing.assert_allclose(machine["drag_acceleration"], air[:3] / 1000, rtol=1e-9)
    np.testing.assert_allclose(machine["residual_acceleration"], total[:3] / 1000, rtol=1e-9)
    torque = total[3:] - np.cross(error, total[:3])
    # In the middle of the tick the straight path has turned the vertical a little.
    torque[1] -= 3 * 3.986004415e14 / RADIUS**3 * (910 - 220) * SPEED * 0.05 / RADIUS
    np.testing.assert_allclose(machine["angular_acceleration"], torque / [220, 800, 910], rtol=1e-6)

    settled = Machine(mission_satellite_component(panels=count))
    for name in (
        "path_polynomial",
        "partner_path_polynomial",
        "turbulence.density",
        "turbulence.wind",
        *settings,
    ):
        settled[name] = machine[name]
    settled.initialize()
    settled.step()
    np.testing.assert_allclose(settled["drag_acceleration"], air[:3] / 1000, rtol=1e-9)


def test_the_loads_of_panels_have_no_steps_at_their_evaluations():
    settings = {f"panels.{name}": value for name, value in vars(random_shape(6)).items()}
    settings |= {"density_polynomial": (8e-12, 0, 0, 0), "spacecraft.start_rate": (0, 1e-3, 1e-3)}
    (drag,) = history(satellite(FAR, [Panels(6)], **IDEAL | settings), 60, "drag_acceleration")
    changes = np.diff(drag[10:], axis=0)
    np.testing.assert_allclose(changes, changes[[20] * len(changes)], rtol=0.05)
