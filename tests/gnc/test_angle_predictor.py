import casadi as ca
import numpy as np
import pytest

from gnc import navigation
from gnc.design import EQUAL, SPREAD, dynamic_gains
from gnc.navigation import Angles


@pytest.mark.parametrize("pattern", [EQUAL, SPREAD])
def test_the_dynamic_estimator_places_five_eigenvalues(pattern):
    x = ca.SX.sym("x", 5)
    state = Angles(*ca.vertsplit(x))
    gains = dynamic_gains(0.02, pattern)
    after = navigation.predict_angles(state, -state.angle, 0, gains)
    matrix = ca.evalf(ca.jacobian(ca.vertcat(*vars(after).values()), x)).full()
    wanted = np.poly(-0.02 * np.array(pattern))
    np.testing.assert_allclose(np.poly(matrix - np.eye(5)), wanted, rtol=1e-7)


def test_a_large_error_is_closed_within_the_limits_despite_a_bias():
    gains = dynamic_gains(0.004, SPREAD)
    angle, rate, bias = 0.05, 0.0, 1e-6
    state, history = Angles(angle, 0.0, 0.0, 0.0, 0.0), []
    for _ in range(5000):
        command = float(navigation.pointing_command(state, 0.05, 1e-4, 1.5e-6))
        state = navigation.predict_angles(state, angle - state.angle, command, gains)
        angle, rate = angle + rate, rate + command + bias
        history.append((angle, rate, command))
    angles, rates, commands = np.transpose(history)
    assert abs(angles[-1]) < 1e-9
    assert angles.min() > -1e-3
    assert np.abs(rates).max() < 1.3e-4
    assert np.abs(commands + bias).max() < 2.6e-6
    assert float(state.disturbance) == pytest.approx(bias, rel=1e-5)
