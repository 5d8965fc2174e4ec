"""The once-per-orbit embedded model and its predictor: Colangelo et al. (2016), eq. (8) and (9).

The state is (rho_xw, rho_zw, d_w) in m: a quarter of the difference of the semi-major axes, the
scaled error of their mean, and the distance error. The command, in m/s^2, is (mean along o1, mean
along o3, differential along o1, differential along o3); differential is leader less trailer.
"""

import math
from dataclasses import dataclass

import casadi as ca

from gnc.formation.triangle import Nominal
from orbit.maths.symbols import Expr, quantity

DRIFT_PER_ORBIT = 12 * math.pi
"""The distance lost in one orbit for each metre of rho_xw."""
TRANSITION = ca.DM([[1, 0, 0], [0, 1, 0], [-DRIFT_PER_ORBIT, 0, 1]])
"""A_w"""
BRIDGED_GAP = 1 / 16
WIDEST_GAP = 1 / 4
"""Fractions of an orbit. An orbit with a gap longer than the first is not measured, unless the
ones before were not either: then the limit grows, up to the second."""


@dataclass(frozen=True)
class Prediction:
    """For the mean over the orbit that has just begun."""

    state: Expr = quantity((0, 0, 0), "m", "r_w")
    disturbance: Expr = quantity((0, 0, 0), "m", "x_d, the unexplained change in one orbit")
    started: Expr = quantity(0, "1", "1 once an orbit has been measured")
    skipped: Expr = quantity(0, "1", "Orbits since the last one measured")


def command_matrix(nominal: Nominal) -> Expr:
    """Return B_w, 3 x 4, in s^2."""
    alpha = nominal.distance / nominal.radius
    rows = [
        [0, -alpha / 2, 1 / 2, 0],
        [alpha / 2, 0, 0, 0],
        [0, 3 * math.pi * alpha, -3 * math.pi, -2],
    ]
    return ca.blockcat(rows) * (nominal.period / nominal.rate)


def predict(
    old: Prediction, mean: Expr, gap_s: Expr, command: Expr, nominal: Nominal, speed: Expr
) -> Prediction:
    """Advance by one orbit, given its measured mean and its longest gap in navigation.

    `command` is the limited one that was flown, so that the disturbance does not wind up. Each
    channel has a double eigenvalue at 1 - `speed`.
    """
    measured = gap_s <= nominal.period * ca.fmin(BRIDGED_GAP * (1 + old.skipped), WIDEST_GAP)
    state = ca.if_else(old.started, old.state, measured * mean)
    error = measured * (mean - state)
    driven = command_matrix(nominal) @ command
    return Prediction(
        state=TRANSITION @ state + old.disturbance + driven + 2 * speed * error,
        disturbance=old.disturbance + speed**2 * error,
        started=ca.fmax(old.started, measured),
        skipped=(1 - measured) * (old.skipped + 1),
    )
