import casadi as ca
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from orbit.maths import frames, quaternion
from orbit.maths.symbols import largest, polynomial_at, polynomial_rate_at, smallest

rotations = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(Rotation.from_rotvec)


def as_dm(rotation):
    return ca.DM(rotation.as_quat(scalar_first=True))


@given(rotations, rotations)
def test_product_and_matrix_agree_with_scipy(one, other):
    matrix = quaternion.to_matrix(quaternion.product(as_dm(one), as_dm(other)))
    np.testing.assert_allclose(matrix, (one * other).as_matrix(), atol=1e-14)


@given(rotations)
def test_a_matrix_gives_back_its_quaternion(rotation):
    found = quaternion.from_matrix(ca.DM(rotation.as_matrix())).full().ravel()
    assert abs(abs(found @ rotation.as_quat(scalar_first=True)) - 1) < 1e-14


@given(rotations, st.tuples(*[st.floats(-5e-3, 5e-3)] * 3))
def test_a_small_turn_is_exact_and_the_error_angles_recover_it(start, turn):
    turned = quaternion.turned(as_dm(start), ca.DM(turn))
    expected = (start * Rotation.from_rotvec(turn)).as_matrix()
    np.testing.assert_allclose(quaternion.to_matrix(turned), expected, atol=1e-14)
    # 2 sin(angle / 2) differs from the angle by angle**3 / 24.
    error = quaternion.error_angles(as_dm(start), -turned)
    np.testing.assert_allclose(error.full().ravel(), turn, atol=3e-8)


@given(st.lists(st.floats(), min_size=1, max_size=33))
def test_halving_finds_the_extremes_and_passes_over_nan(values):
    found = float(largest(ca.DM(values))), float(smallest(ca.DM(values)))
    assert found == (np.nanmax([*values, -1e300]), np.nanmin([*values, 1e300]))


def test_the_frame_rate_is_the_derivative_of_the_frame():
    position, velocity = ca.DM([6.7e6, 2e5, -1e5]), ca.DM([30, 900, 7600])
    line, line_rate = ca.DM([4e3, 6e4, 1.9e5]), ca.DM([-220, 40, 3])

    def frame(t):
        return frames.orbital_frame(position + velocity * t, line + line_rate * t).full()

    differenced = Rotation.from_matrix(frame(-0.01).T @ frame(0.01)).as_rotvec() / 0.02
    rate = frames.orbital_frame_rate(position, velocity, line, line_rate)
    np.testing.assert_allclose(rate.full().ravel(), differenced, rtol=1e-7)


def test_the_orbital_frame_is_forward_normal_zenith():
    frame = frames.orbital_frame(ca.DM([7e6, 0, 0]), ca.DM([0, 7500, 0]))
    np.testing.assert_allclose(frame, [[0, 0, 1], [1, 0, 0], [0, 1, 0]], atol=1e-15)


def test_published_polynomials_follow_numpy():
    coefficients = np.arange(1.0, 13.0) ** 1.5
    interval, fraction = ca.DM([40, 10]), 0.3
    by_axis = coefficients.reshape(4, 3)
    value = polynomial_at(ca.DM(coefficients), interval, 43).full().ravel()
    rate = polynomial_rate_at(ca.DM(coefficients), interval, 43).full().ravel()
    series = np.polynomial.polynomial
    np.testing.assert_allclose(value, series.polyval(fraction, by_axis), rtol=1e-14)
    np.testing.assert_allclose(rate, series.polyval(fraction, series.polyder(by_axis)) / 10)
