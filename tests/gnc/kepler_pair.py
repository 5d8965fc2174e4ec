"""Two-body orbits in closed form, as the truth for formation control."""

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from gnc.formation.triangle import Nominal
from gnc.navigation import Pair

GM = 3.986004415e14
AXIS = 6723e3
RATE = np.sqrt(GM / AXIS**3)
PERIOD = 2 * np.pi / RATE
HALF_ANGLE = np.arcsin(1e5 / AXIS)
NOMINAL = Nominal(PERIOD, AXIS * np.cos(HALF_ANGLE), RATE, 2e5, 0.0, ca.DM([0, 0, 1]))


def kepler(time, phase, axis=AXIS, eccentricity=0.0, inclination=1.55):
    """Return position and velocity as two rows. `phase` is the mean anomaly at time zero."""
    rate = np.sqrt(GM / axis**3)
    anomaly = mean = phase + rate * time
    for _ in range(8):
        anomaly = mean + eccentricity * np.sin(anomaly)
    cosine, sine, squeeze = np.cos(anomaly), np.sin(anomaly), np.sqrt(1 - eccentricity**2)
    speed = axis * rate / (1 - eccentricity * cosine)
    in_plane = [
        [axis * (cosine - eccentricity), axis * squeeze * sine, 0],
        [-speed * sine, speed * squeeze * cosine, 0],
    ]
    return Rotation.from_rotvec([inclination, 0, 0]).apply(in_plane)


def as_pair(leader, trailer, time=0.0):
    centre, separation = (leader + trailer) / 2, leader - trailer
    return Pair(time, *(ca.DM(row) for row in (*centre, *separation)), 1)


def numbers(expression):
    return ca.DM(expression).full().ravel()
