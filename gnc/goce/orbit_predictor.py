"""Predict the local orbital frame (LORF) from GNSS position and rate.

This is the embedded model of Canuto, Molano and Massotti (2010), eq. (15) to (19), with l_v = 0:
subsets 1 and 2 of Table 1, merged. No noise drives the position, but with two measurements a static
estimator places all four eigenvalues. Vectors are in GCRS, and the time unit is 1 s.
"""

from dataclasses import dataclass, replace

import casadi as ca

from gnc import navigation
from gnc.design import orbit_gains
from gnc.goce.settings import Gates
from gnc.navigation import known_gravity
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, choose, quantity

ANOMALY_FADE = 1 - 1 / 100
"""Gravity anomalies pass by in minutes, so their estimate fades while there is no fix."""


@dataclass(frozen=True)
class OrbitEstimate:
    """The prediction for the instant of the next fix."""

    position: Expr = quantity((6628137, 0, 0), "m", "Predicted position")
    velocity: Expr = quantity((0, 0, 7755), "m/s", "Predicted velocity")
    anomaly: Expr = quantity((0, 0, 0), "m/s2", "Acceleration beyond the on-board model, x_g")
    drift: Expr = quantity((0, 0, 0), "m/s3", "Its rate")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")
    known: Expr = quantity(0, "1", "1 once a fix has started the predictor")


def predict_frame(
    state: OrbitEstimate, position: Expr, velocity: Expr, valid: Expr, speed: Expr, limits: Gates
) -> tuple[OrbitEstimate, Expr, Expr]:
    """Advance by one fix. Also return GCRS-from-LORF at this fix, and the frame's acceleration.

    An accepted error beyond the gates restarts the predictor on the fix.
    """
    position_error, rate_error = position - state.position, velocity - state.velocity
    inlier = (
        state.known
        * (ca.sumsqr(position_error) <= limits.position_gate**2)
        * (ca.sumsqr(rate_error) <= limits.velocity_gate**2)
    )
    count, trusted = navigation.screen(state.rejection_count, valid, 1 - inlier)
    zero = ca.DM.zeros(3)
    restarted = replace(state, position=position, velocity=velocity, anomaly=zero, drift=zero)
    now = choose(trusted * (1 - inlier), restarted, state)
    position_error, rate_error = (
        ca.if_else(trusted * inlier, error, 0) for error in (position_error, rate_error)
    )

    ahead, rate_change = _coast(now)
    to_rate, to_anomaly, to_drift, position_to_drift = orbit_gains(speed)
    fade = ca.if_else(trusted, 1, ANOMALY_FADE * (ca.sumsqr(ahead.anomaly) > 1e-40))
    state = OrbitEstimate(
        position=ahead.position,
        velocity=ahead.velocity + to_rate * rate_error,
        anomaly=fade * ahead.anomaly + to_anomaly * rate_error,
        drift=trusted * now.drift + to_drift * rate_error + position_to_drift * position_error,
        rejection_count=count,
        known=ca.fmax(state.known, trusted),
    )
    attitude = quaternion.from_matrix(frames.orbital_frame(now.position, now.velocity))
    return state, attitude, state.known * rate_change


def _coast(now: OrbitEstimate) -> tuple[OrbitEstimate, Expr]:
    """Return the model's state a second on, and the change of the frame's rate meanwhile.

    The step is Nyström's of fourth order: Euler's, which the paper applies to small perturbations,
    would miss the whole orbit's curvature by 4 m.
    """
    first = known_gravity(now.position) + now.anomaly
    middle = known_gravity(now.position + now.velocity / 2 + first / 8) + now.anomaly
    position = now.position + now.velocity + (first + 2 * middle) / 6
    last = known_gravity(position) + now.anomaly
    velocity = now.velocity + (first + 4 * middle + last) / 6
    before = frames.orbital_frame_rate(now.position, now.velocity, now.velocity, first)
    after = frames.orbital_frame_rate(position, velocity, velocity, last)
    ahead = replace(now, position=position, velocity=velocity, anomaly=now.anomaly + now.drift)
    return ahead, after - before
