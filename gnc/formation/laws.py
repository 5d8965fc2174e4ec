"""The once-per-orbit model of the formation, its predictor, and the two control laws.

The state is (rho_xw, rho_zw, d_w) in m: a quarter of the difference of the semi-major axes, the
scaled error of their mean, and the distance error. The command, in m/s^2, is (mean along o1, mean
along o3, differential along o1, differential along o3); differential is leader less trailer.
"""

import math
from dataclasses import dataclass

import casadi as ca

from gnc.formation.triangle import Nominal
from orbit.maths.symbols import Expr, clip, quantity, switch

LAWS = ("off", "along-track", "paper")
"""A law's number is its place here."""
PAPER = LAWS.index("paper")


@dataclass(frozen=True)
class FormationTuning:
    """The settings. A speed g stands for the eigenvalue 1 - g per orbit.

    The paper gives only `paper_damping`; the other values are dragfree's own.
    """

    predictor_speed: Expr = quantity(
        (0.2, 0.02, 0.2), "1", "Predictor speeds: height difference, altitude, distance", 0, 1
    )
    altitude_speed: Expr = quantity(0.01, "1", "Speed of the altitude loop, in both laws", 0, 1)
    height_gain: Expr = quantity(0.14, "1", "Along-track law: gain on the height difference", 0, 1)
    distance_gain: Expr = quantity(1.3e-4, "1", "Along-track law: gain on the distance", 0, 0.03)
    mean_limit: Expr = quantity(
        2e-7, "m/s2", "Limit of the pair's common command; it must exceed the common bias", 0
    )
    differential_limit: Expr = quantity(7e-7, "m/s2", "Limit of the differential command", 0)
    damper_gain: Expr = quantity(
        (2e-9, 5e-9), "1/s2", "Along-track law: gains on the vertical and lateral swing", 0, 1e-6
    )
    damper_limit: Expr = quantity(
        (1.5e-7, 6e-7), "m/s2", "Largest amplitudes of the vertical and lateral dampers", 1e-15
    )
    paper_speed: Expr = quantity(0.2, "1", "Paper's law: gamma_x and gamma_d", 0, 1)
    paper_damping: Expr = quantity(2.8e-7, "1/s", "Paper's law: zeta_d, on the distance rate", 0)
    paper_limited: Expr = switch(False, "Hold the paper's law to the two limits too")
    gate: Expr = quantity(100, "m", "Jump of a formation variable that marks a GNSS outlier", 0)


DRIFT_PER_ORBIT = 12 * math.pi
"""The distance lost in one orbit for each metre of rho_xw."""
TRANSITION = ca.DM([[1, 0, 0], [0, 1, 0], [-DRIFT_PER_ORBIT, 0, 1]])
"""The state's transition over one orbit, A_w."""
BRIDGED_GAP = 1 / 16
WIDEST_GAP = 1 / 4
"""Fractions of an orbit. An orbit with a gap longer than the first is not measured, unless the
ones before were not either: then the limit grows, up to the second."""


@dataclass(frozen=True)
class Prediction:
    """The prediction of the mean over the orbit that has just begun."""

    state: Expr = quantity((0, 0, 0), "m", "Predicted state, r_w")
    disturbance: Expr = quantity((0, 0, 0), "m", "x_d, the unexplained change in one orbit")
    started: Expr = quantity(0, "1", "1 once an orbit has been measured")
    skipped: Expr = quantity(0, "1", "Orbits since the last one measured")


def command_matrix(nominal: Nominal) -> Expr:
    """Return B_w, 3 x 4, in s^2."""
    alpha = nominal.distance / nominal.radius
    height, altitude = [0, -alpha / 2, 1 / 2, 0], [alpha / 2, 0, 0, 0]
    rows = [height, altitude, [0, 3 * math.pi * alpha, -3 * math.pi, -2]]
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


def along_track_law(predicted: Prediction, nominal: Nominal, tuning: FormationTuning) -> Expr:
    """Steer the distance through the height difference, with no radial thrust.

    The paper's law fights the drift that a height difference causes. This one uses it, so it is
    slower and needs far less thrust.
    """
    height, altitude, distance = ca.vertsplit(predicted.state)
    on_height, on_altitude, on_distance = ca.vertsplit(predicted.disturbance)
    effect = command_matrix(nominal)
    # The height difference whose drift cancels what disturbs the distance.
    balance = on_distance / DRIFT_PER_ORBIT + on_height / 2
    sinking = on_height + tuning.height_gain * (height - balance) - tuning.distance_gain * distance
    mean = -(on_altitude + tuning.altitude_speed * altitude) / effect[1, 0]
    return limited(ca.vertcat(mean, 0, -sinking / effect[0, 2], 0), tuning)


def paper_law(predicted: Prediction, nominal: Nominal, tuning: FormationTuning) -> Expr:
    """Return the position feedback and disturbance rejection of Colangelo et al. (2016), eq. (10).

    The closed loop is A_w - K_r, which is diagonal.
    """
    speeds = ca.vertcat(tuning.paper_speed, tuning.altitude_speed, tuning.paper_speed)
    feedback = TRANSITION - ca.DM.eye(3) + ca.diag(speeds)
    effect = command_matrix(nominal)
    unwanted = feedback @ predicted.state + predicted.disturbance
    command = -effect.T @ ca.solve(effect @ effect.T, unwanted)
    return ca.if_else(tuning.paper_limited, limited(command, tuning), command)


def limited(command: Expr, tuning: FormationTuning) -> Expr:
    """Hold the mean and the differential commands within their limits."""
    limits = ca.vertcat(ca.repmat(tuning.mean_limit, 2), ca.repmat(tuning.differential_limit, 2))
    return clip(command, -limits, limits)
