"""The known term of eq. (29) against the textbook's linear equations for a circular orbit."""

import casadi as ca
import numpy as np

from gnc.goce.attitude import Orbit, known_terms
from gnc.navigation import Angles
from orbit.maths.earth import EARTH_GM as GM


def test_small_angles_give_the_gravity_gradient_equations():
    radius, (roll_j, pitch_j, yaw_j) = 6.63e6, (153.0, 2690.0, 2650.0)
    n = np.sqrt(GM / radius**3)
    angle, rate = np.array([1e-4, -2e-4, 3e-4]), np.array([2e-7, 1e-7, -3e-7])
    orbit = Orbit(ca.DM([radius, 0, 0]), ca.DM([0, n * radius, 0]), known=1)
    inertia = ca.diag(ca.DM([roll_j, pitch_j, yaw_j]))
    natural, carried = known_terms(Angles(ca.DM(angle), ca.DM(rate)), orbit, inertia)
    # With x forward and z up, the frame turns about +y.
    coupling = n * (roll_j - pitch_j + yaw_j)
    expected = [
        (-4 * n**2 * (pitch_j - yaw_j) * angle[0] - coupling * rate[2]) / roll_j,
        -3 * n**2 * (roll_j - yaw_j) * angle[1] / pitch_j,
        (-(n**2) * (pitch_j - roll_j) * angle[2] + coupling * rate[0]) / yaw_j,
    ]
    np.testing.assert_allclose((natural - carried).full().ravel(), expected, rtol=5e-3)
