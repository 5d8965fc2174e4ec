"""The attitude predictor on the star tracker, the bias estimator and the second line of eq. (29).

This is the embedded model of Canuto, Molano and Massotti (2010) with l_v = 1. The tracker drives
one disturbance, `Angles.disturbance`. While l_g is 0 that is the torque x_d; once l_g is 1 it is
the drift x_g, and x_d lies with the accelerometer loops. The time unit is 1 s.
"""

from dataclasses import dataclass, replace

import casadi as ca

from gnc import navigation
from gnc.design import SPREAD, dynamic_gains
from gnc.goce.modes import Switches, switches
from gnc.goce.orbit_predictor import OrbitEstimate
from gnc.goce.settings import Gates, GoceTuning
from gnc.navigation import GM, Angles, known_gravity
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, choose, quantity


@dataclass(frozen=True)
class Tracking:
    """What the attitude loop keeps beside its predictor."""

    rejection_count: Expr = quantity(navigation.ACCEPT_ANY, "1", "Recently rejected samples")
    started: Expr = quantity(0, "1", "1 once a measurement has started the predictor")
    trusted: Expr = quantity(0, "1", "1 if the last measurement was trusted")
    measured: Expr = quantity((0, 0, 0), "rad", "Last trusted measurement, or else the prediction")
    error: Expr = quantity((0, 0, 0), "rad", "This second's measurement less its prediction")


@dataclass(frozen=True)
class Bias:
    """The angular accelerometer's error, x_a."""

    value: Expr = quantity((0, 0, 0), "rad/s2", "Estimated bias")
    samples: Expr = quantity(0, "1", "Samples in this calibration")


def calibrate(bias: Bias, model_error: Expr, trusted: Expr, on: Switches) -> Bias:
    """Advance x_a by one accelerometer sample: subset 2 of Table 2's calibration mode.

    `model_error` is the reading less the bias and less the acceleration that the attitude model
    predicts. The gain falls as 1/n, so that the estimate is the mean over the calibration.
    """
    driven = on.calibrating * trusted
    samples = on.calibrating * bias.samples + driven
    return Bias(bias.value + ca.if_else(driven, model_error * (1 / samples), 0), samples)


def hand_over(attitude: Angles, loops_torque: Expr, before: Switches, after: Switches) -> Angles:
    """Move x_d between the two predictors when l_g changes. Both are in rad/s^2.

    Science starts with a clean drift: what the fast predictor held beyond x_d is mostly noise.
    On the way back, the old state of the estimator would kick the faster loop.
    """
    zero = ca.DM.zeros(3)
    given = replace(attitude, disturbance=zero, drift=zero)
    taken = replace(attitude, disturbance=attitude.disturbance + loops_torque, estimator=zero)
    return choose(
        after.fused > before.fused, given, choose(after.fused < before.fused, taken, attitude)
    )


def measure(
    state: Tracking, attitude: Angles, measured: Expr, valid: Expr, limits: Gates
) -> tuple[Tracking, Angles]:
    """Compare the measured roll, pitch and yaw from the LORF with the prediction."""
    first = valid * (1 - state.started)
    attitude = replace(attitude, angle=ca.if_else(first, measured, attitude.angle))
    error = measured - attitude.angle
    inlier = ca.sumsqr(error) <= limits.star_tracker_gate**2
    count, trusted = navigation.screen(state.rejection_count, valid, 1 - inlier)
    seen = attitude.angle + ca.if_else(trusted, error, 0)
    return Tracking(count, ca.fmax(state.started, valid), trusted, seen, error), attitude


def known_terms(attitude: Angles, orbit: OrbitEstimate, inertia: Expr) -> tuple[Expr, Expr]:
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
    gradient = 3 * GM / ca.norm_2(position) ** 5 * ca.cross(up, inertia @ up)
    torque = gradient - ca.cross(rate, inertia @ rate)
    carried = ca.cross(frame_rate, attitude.rate)
    return orbit.known * ca.solve(inertia, torque), orbit.known * carried


def aim(attitude: Angles, mode: Expr, tuning: GoceTuning) -> Expr:
    """Return the command in rad/s^2, without the frame's own acceleration."""
    speed = ca.if_else(
        switches(mode).fused, tuning.science_control_speed, tuning.coarse_control_speed
    )
    return navigation.pointing_command(attitude, speed, tuning.slew_rate, tuning.slew_acceleration)


def advance(
    state: Tracking, attitude: Angles, flown: Expr, mode: Expr, tuning: GoceTuning
) -> Angles:
    """Predict the next second.

    `flown` is the command plus the last second's shortfall, so that saturation is not taken for a
    disturbance.
    """
    fine, coarse = (
        dynamic_gains(speed, SPREAD)
        for speed in (tuning.science_predictor_speed, tuning.coarse_predictor_speed)
    )
    gains = [ca.if_else(switches(mode).fused, *pair) for pair in zip(fine, coarse, strict=True)]
    return navigation.predict_angles(attitude, state.error, flown, gains, state.trusted)
