"""The gyro and the Sun sensors, against SciPy's rotations and closed forms."""

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from orbit.spacecraft import navigation
from orbit.spacecraft.body import Motion
from orbit.spacecraft.surroundings import Surroundings


def test_the_gyro_reads_in_its_own_axes_with_scale_bias_and_range():
    gyro, draws = navigation.Gyro(), np.random.default_rng(1).normal(size=12)
    rate = np.array([0.01, -0.02, 0.3])
    seen = navigation.Seen(Motion(), ca.DM(rate), 0, ca.DM.zeros(6))
    _, reading = navigation.read_gyro(gyro, ca.DM(draws[:9]), ca.DM.zeros(3), seen)
    turned = Rotation.from_rotvec(5e-4 * draws[6:9]).inv().apply(rate)
    expected = np.minimum((1 + 5e-4 * draws[3:6]) * turned + 5e-6 * draws[:3], 0.2)
    # The model keeps the first order of a misalignment of 1 mrad.
    np.testing.assert_allclose(reading.value.full().ravel(), expected, rtol=0, atol=3e-7)


def sun_reading(pressure, position):
    attitude = Rotation.from_rotvec([0.3, -1.0, 2.0])
    motion = Motion(ca.DM(np.roll(attitude.as_quat(), 1)), ca.DM(position))
    around = Surroundings(ca.DM([0, 1]), 0, 0, solar_pressure=ca.DM([*pressure, *[0] * 9]))
    given = navigation.Seen(motion, ca.DM.zeros(3), 0.5, ca.DM.zeros(3))
    seen = navigation.read_sun(navigation.SunSensor(), ca.DM.zeros(3), around, given)
    return attitude.apply(seen.value.full().ravel()), float(seen.valid)


def test_the_sun_is_seen_against_its_pressure_and_drawn_towards_the_lit_earth():
    direction, valid = sun_reading([-4.5e-6, 0, 0], [0, 0, 7e6])
    np.testing.assert_allclose(direction, [1, 0, 0], atol=1e-12)
    assert valid == 1
    # With the Sun 45 degrees high, earthshine of 0.03 cos 45 acts over a lever of sin 45.
    direction, _ = sun_reading([-4.5e-6, 0, 0], [5e6, 0, 5e6])
    np.testing.assert_allclose(np.arctan2(-direction[2], direction[0]), np.arctan(0.015 / 0.985))


def test_in_the_shadow_there_is_no_reading():
    direction, valid = sun_reading([-1e-6, 0, 0], [-7e6, 0, 0])
    assert valid == 0
    assert not direction.any()
