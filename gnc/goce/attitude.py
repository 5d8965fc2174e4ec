"""GOCE's predictors of the local orbital frame (LORF) and of the attitude from it.

Both are the embedded model of Canuto, Molano and Massotti (2010), eq. (15) to (19), with a time
unit of 1 s. The frame's has l_v = 0: subsets 1 and 2 of Table 1, merged. No noise drives its
position, but with two measurements a static estimator places all four eigenvalues.
"""

from dataclasses import dataclass

import casadi as ca

from gnc import navigation
from gnc.design import EQUAL, coefficients
from gnc.goce.settings import Gates
from gnc.navigation import Angles, Attitude, known_gravity
from gnc.sampling import Sensors
from gnc.signals import Gnss
from orbit.maths import frames, path, quaternion
from orbit.maths.earth import EARTH_GM
from orbit.maths.symbols import Expr, quantity

ANOMALY_FADE = 1 - 1 / 100
"""Gravity anomalies pass by in minutes, so their estimate fades while there is no fix."""


@dataclass(frozen=True)
class Orbit:
    """The prediction for the instant of the next fix, in GCRS."""

    position: Expr = quantity((6628137, 0, 0), "m", "Predicted position")
    velocity: Expr = quantity((0, 0, 7755), "m/s", "Predicted velocity")
    anomaly: Expr = quantity((0, 0, 0), "m/s2", "Acceleration beyond the on-board model, x_g")
    drift: Expr = quantity((0, 0, 0), "m/s3", "Its rate")
    turning: Expr = quantity((0, 0, 0), "rad/s2", "The frame's acceleration, in its own axes")
    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")
    known: Expr = quantity(0, "1", "1 once a fix has started the predictor")


def predict_frame(state: Orbit, fix: Gnss, speed: Expr, limits: Gates) -> tuple[Orbit, Expr]:
    """Advance by one fix. Also return GCRS-from-LORF at this fix.

    An accepted error beyond the gates restarts the predictor on the fix. The step is Nyström's:
    Euler's, which the paper applies to small perturbations, would miss the curvature by 4 m.
    """
    errors = fix.position - state.position, fix.velocity - state.velocity
    inlier = state.known * (ca.sumsqr(errors[0]) <= limits.position_gate**2)
    inlier *= ca.sumsqr(errors[1]) <= limits.velocity_gate**2
    count, trusted = navigation.screen(state.rejection_count, fix.valid, 1 - inlier)
    restart = trusted * (1 - inlier)
    position = ca.if_else(restart, fix.position, state.position)
    velocity = ca.if_else(restart, fix.velocity, state.velocity)
    anomaly, drift = (1 - restart) * state.anomaly, (1 - restart) * state.drift
    position_error, rate_error = (ca.if_else(trusted * inlier, error, 0) for error in errors)

    now = path.Point(position, velocity)
    ahead = path.coast(now, 1, lambda place: known_gravity(place) + anomaly)
    before, after = (
        frames.orbital_frame_rate(r, v, v, known_gravity(r) + anomaly) for r, v in (now, ahead)
    )
    to_rate, to_anomaly, to_drift, position_to_drift = coefficients(speed, EQUAL[:4])
    fade = ca.if_else(trusted, 1, ANOMALY_FADE * (ca.sumsqr(anomaly + drift) > 1e-40))
    state = Orbit(
        position=ahead.position,
        velocity=ahead.velocity + to_rate * rate_error,
        anomaly=fade * (anomaly + drift) + to_anomaly * rate_error,
        drift=trusted * drift + to_drift * rate_error + position_to_drift * position_error,
        turning=ca.fmax(state.known, trusted) * (after - before),
        rejection_count=count,
        known=ca.fmax(state.known, trusted),
    )
    return state, quaternion.from_matrix(frames.orbital_frame(*now))


def measure(
    last: tuple[Orbit, Attitude], sensors: Sensors, speed: Expr, limits: Gates
) -> tuple[Orbit, Attitude]:
    """Predict the frame, and compare the measured angles from it with the predicted ones."""
    orbit, frame = predict_frame(last[0], sensors.gnss, speed, limits)
    measured = quaternion.error_angles(frame, sensors.tracker.value)
    valid = sensors.tracker.valid * orbit.known
    return orbit, navigation.track(last[1], measured, valid, limits.star_tracker_gate)


def known_terms(attitude: Angles, orbit: Orbit, inertia: Expr) -> tuple[Expr, Expr]:
    """Return the known accelerations of eq. (8), in rad/s^2, for an inertia matrix in kg m^2.

    The first is the body's own, from the gyroscopic and the gravity-gradient torque. The second
    is what a body needs to keep its rate from the turning frame. The paper linearises both.
    """
    position, velocity = orbit.position, orbit.velocity
    body_from_lorf = quaternion.to_matrix(quaternion.from_rotation(attitude.angle)).T
    turning = frames.orbital_frame_rate(position, velocity, velocity, known_gravity(position))
    frame_rate = body_from_lorf @ turning
    rate = frame_rate + attitude.rate
    up = body_from_lorf @ frames.orbital_frame(position, velocity).T @ position
    gradient = 3 * EARTH_GM / ca.norm_2(position) ** 5 * ca.cross(up, inertia @ up)
    torque = gradient - ca.cross(rate, inertia @ rate)
    carried = ca.cross(frame_rate, attitude.rate)
    return orbit.known * ca.solve(inertia, torque), orbit.known * carried
