"""Navigation that the GNC units share: outlier rejection, angle prediction and the pair's state.

The time step of the predictors is 1 s.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from gnc.signals import Gnss
from orbit.maths.symbols import Expr, choose, clip, quantity

MOST_REJECTIONS = 10
"""So many outliers in a row are rejected. Later ones are accepted as a real change."""
ACCEPT_ANY = 2 * MOST_REJECTIONS
"""The rejection count of a predictor that has just started or coasted, and so accepts anything."""
FORGETTING = 0.98
COAST_FADE = 1 - 1 / 30
"""While coasting, the drift of the disturbance fades, so that its noise is not extrapolated."""
GM = 3.986004415e14
J2_RADIUS_SQUARED = 1.0826267e-3 * 6378136.3**2
FIX_SIZE = 8
"""A fix is its time, GCRS position and velocity, and its valid flag."""
KEPT_FIXES = 3
"""The partner's fix may be up to this many seconds old."""


def screen(count: Expr, valid: Expr, outlier: Expr) -> tuple[Expr, Expr]:
    """Return the new rejection count, and 1 if this measurement is to be used.

    The count grows with each outlier or missing sample, and fades with each good one. So a
    measurement that has really changed is never locked out.
    """
    good = valid * (1 - outlier)
    trusted = valid * ca.logic_or(good, count >= MOST_REJECTIONS)
    # The floor keeps the fading value out of the slow subnormal numbers.
    faded = ca.fmax(FORGETTING * count, 1e-3)
    return ca.if_else(good, faded, ca.fmin(count + 1, ACCEPT_ANY)), trusted


def is_outlier(error: Expr, linear_gate: Expr, angular_gate: Expr) -> Expr:
    """Return 1 if a model error of six accelerations is beyond a gate, or is not a number."""
    return 1 - (ca.sumsqr(error[:3]) <= linear_gate**2) * (ca.sumsqr(error[3:]) <= angular_gate**2)


@dataclass(frozen=True)
class Angles:
    """The embedded model of three independent angles."""

    angle: Expr = quantity((0, 0, 0), "rad", "Predicted angle")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Its mean rate over the next step")
    disturbance: Expr = quantity((0, 0, 0), "rad/s2", "Acceleration that no command explains")
    drift: Expr = quantity((0, 0, 0), "rad/s3", "Its rate")
    estimator: Expr = quantity((0, 0, 0), "rad", "State of the dynamic noise estimator")


def predict_angles(
    state: Angles, error: Expr, known: Expr, gains: Sequence[Expr], trusted: Expr = 1
) -> Angles:
    """Advance one step, given the measured less the predicted angle and the known acceleration.

    Colangelo et al. (2016), eq. (12) and (13); Canuto, Molano and Massotti (2010), eq. (15), (18)
    and (25). No noise drives the angle itself, so a static estimator cannot stabilise the
    predictor, and a first-order filter joins it. Where `trusted` is 0 the model coasts without the
    error.
    """
    leak, direct, to_rate, to_disturbance, to_drift = gains
    error = ca.if_else(trusted, error, 0)
    filtered = state.estimator
    return Angles(
        angle=state.angle + state.rate,
        rate=state.rate + state.disturbance + known + direct * error + to_rate * filtered,
        disturbance=state.disturbance + state.drift + to_disturbance * filtered,
        drift=(COAST_FADE + (1 - COAST_FADE) * trusted) * state.drift + to_drift * filtered,
        estimator=(1 - leak) * filtered + error,
    )


def pointing_command(
    state: Angles, speed: Expr, rate_limit: Expr = ca.inf, limit: Expr = ca.inf
) -> Expr:
    """Return the feedback and disturbance rejection of Colangelo et al.'s eq. (14), rad/s^2.

    Both closed-loop eigenvalues are 1 - speed. A large error is closed at `rate_limit` and with
    at most `limit`, so that acquisition stays within the thrusters' reach.
    """
    closing_rate = clip(speed / 2 * state.angle, -rate_limit, rate_limit)
    return -clip(2 * speed * (state.rate + closing_rate), -limit, limit) - state.disturbance


def known_gravity(position: Expr) -> Expr:
    """Return the pull of an oblate Earth in m/s^2, with its pole taken along the z axis."""
    inverse_square = 1 / ca.sumsqr(position)
    oblateness = 1.5 * J2_RADIUS_SQUARED * inverse_square
    radial = 1 + oblateness * (1 - 5 * position[2] ** 2 * inverse_square)
    pull = radial * position + ca.vertcat(0, 0, 2 * oblateness * position[2])
    return -GM * inverse_square * ca.sqrt(inverse_square) * pull


@dataclass(frozen=True)
class Pair:
    """The measured state of the formation, in GCRS. Both satellites get the same numbers."""

    time: Expr = quantity(0, "s", "Instant of the two fixes")
    centre: Expr = quantity((0, 0, 0), "m", "Midpoint, r")
    centre_velocity: Expr = quantity((0, 0, 0), "m/s", "Its velocity")
    separation: Expr = quantity((0, 0, 0), "m", "Leader less trailer, delta r")
    separation_rate: Expr = quantity((0, 0, 0), "m/s", "Its rate")
    valid: Expr = quantity(0, "1", "1 when both fixes are valid and of one instant")


def join_fixes(kept: Expr, own: Gnss, linked: Gnss, leader: Expr) -> tuple[Expr, Pair]:
    """Return this satellite's fixes to keep, and the pair at the instant of the partner's fix."""
    fixes, partner = ca.vertcat(*own, kept), ca.vertcat(*linked)
    match = ca.DM.zeros(FIX_SIZE)
    for age in range(KEPT_FIXES + 1):
        fix = fixes[age * FIX_SIZE : (age + 1) * FIX_SIZE]
        match = ca.if_else(fix[7] * (ca.fabs(fix[0] - partner[0]) < 1e-3), fix, match)
    mean, difference = (match + partner) / 2, (2 * leader - 1) * (match - partner)
    pair = Pair(
        partner[0], mean[1:4], mean[4:7], difference[1:4], difference[4:7], match[7] * partner[7]
    )
    return fixes[:-FIX_SIZE], pair


def join_undelayed(own: Gnss, partner: Gnss, leader: Expr) -> Pair:
    """Return the pair from two fixes of one instant."""
    return join_fixes(ca.DM.zeros(FIX_SIZE * KEPT_FIXES), own, partner, leader)[1]


@dataclass(frozen=True)
class Gap:
    """The state of an outage of GNSS or the link."""

    length: Expr = quantity(0, "s", "Time for which the pair has been predicted")
    ended: Expr = quantity(0, "1", "1 in the second in which fixes come back")


def keep_pair(kept: Pair, gap: Gap, pair: Pair) -> tuple[Pair, Gap]:
    """Take this second's fix, or note that there is none."""
    length = kept.valid * (1 - pair.valid) * (gap.length + 1)
    return choose(pair.valid, pair, kept), Gap(length, pair.valid * (gap.length > 0))


def predict_pair(kept: Pair) -> Pair:
    """Advance both satellites by one second, with the leapfrog rule.

    Drag-free satellites follow gravity alone, so the on-board field predicts them for hours.
    """

    def advanced(sign: float) -> tuple[Expr, Expr]:
        position = kept.centre + sign * kept.separation
        velocity = kept.centre_velocity + sign * kept.separation_rate + known_gravity(position) / 2
        return position + velocity, velocity + known_gravity(position + velocity) / 2

    leader, trailer = ca.horzcat(*advanced(0.5)), ca.horzcat(*advanced(-0.5))
    centre, line = ca.horzsplit((leader + trailer) / 2), ca.horzsplit(leader - trailer)
    return Pair(kept.time + 1, centre[0], centre[1], line[0], line[1], kept.valid)
