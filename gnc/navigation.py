"""Navigation that the GNC units share: outliers, angles, modes and the pair. A step is 1 s."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import casadi as ca

from gnc.signals import POINTING, Gnss
from orbit.maths.path import Point, centre_and_line, oblate_gravity
from orbit.maths.symbols import Expr, choose, clip, quantity

MOST_REJECTIONS = 10
"""So many outliers in a row are rejected. Later ones are accepted as a real change."""
ACCEPT_ANY = 2 * MOST_REJECTIONS
"""The rejection count of a predictor that has just started or coasted, and so accepts anything."""
FORGETTING = 0.98
COAST_FADE = 1 - 1 / 30
"""While coasting, the drift of the disturbance fades, so that its noise is not extrapolated."""
FIX_SIZE = 8
"""A fix is its time, GCRS position and velocity, and its valid flag."""
KEPT_FIXES = 3
"""The partner's fix may be up to this many seconds old."""
LONGEST_MOVE_S = 5
"""A fix is moved by at most this time. A stamp further from the unit's clock is on another one."""
SAME_INSTANT_S = 1e-6
Model = TypeVar("Model", bound="Angles")
Tracked = TypeVar("Tracked", bound="Attitude")


def screen(count: Expr, valid: Expr, outlier: Expr) -> tuple[Expr, Expr]:
    """Return the new rejection count, and 1 if this measurement is to be used.

    The count grows with each outlier or missing sample, and fades with each good one. So a
    measurement that has really changed is never locked out.
    """
    good = ca.logic_and(valid, ca.logic_not(outlier))
    trusted = ca.logic_or(good, ca.logic_and(valid, count >= MOST_REJECTIONS))
    # The floor keeps the fading value out of the slow subnormal numbers.
    faded = ca.fmax(FORGETTING * count, 1e-3)
    return ca.if_else(good, faded, ca.fmin(count + 1, ACCEPT_ANY)), trusted


def is_outlier(error: Expr, linear_gate: Expr, angular_gate: Expr) -> Expr:
    """Return 1 if a model error of six accelerations is beyond a gate, or is not a number."""
    within = ca.sumsqr(error[:3]) <= linear_gate**2, ca.sumsqr(error[3:]) <= angular_gate**2
    return ca.logic_not(ca.logic_and(*within))


@dataclass(frozen=True)
class Angles:
    """The embedded model of three independent angles."""

    angle: Expr = quantity((0, 0, 0), "rad", "Predicted angle")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Its mean rate over the next step")
    disturbance: Expr = quantity((0, 0, 0), "rad/s2", "Acceleration that no command explains")
    drift: Expr = quantity((0, 0, 0), "rad/s3", "Its rate")
    estimator: Expr = quantity((0, 0, 0), "rad", "State of the dynamic noise estimator")


@dataclass(frozen=True)
class Attitude(Angles):
    """The body's roll, pitch and yaw from its intended attitude, and this second's measurement."""

    measured: Expr = quantity((0, 0, 0), "rad", "The measurement if trusted, else the prediction")
    error: Expr = quantity((0, 0, 0), "rad", "The measurement less its prediction")
    trusted: Expr = quantity((0, 0, 0), "1", "1 where that error drives the predictor")
    rejection_count: Expr = quantity((ACCEPT_ANY,) * 3, "1", "Recently rejected samples")
    started: Expr = quantity(0, "1", "1 once a measurement has started the predictor")


def track(state: Tracked, measured: Expr, valid: Expr, gate: Expr) -> Tracked:
    """Compare measured angles with the prediction, and screen each by its gate or all by one."""
    angle = ca.if_else(valid[0] * (1 - state.started), measured, state.angle)
    error, started = measured - angle, ca.fmax(state.started, valid[0])
    outlier = ca.sumsqr(error) > gate**2 if gate.is_scalar() else ca.fabs(error) > gate
    count, trusted = screen(state.rejection_count, valid, outlier)
    state = replace(state, angle=angle, measured=angle + ca.if_else(trusted, error, 0), error=error)
    return replace(state, trusted=trusted, rejection_count=count, started=started)


def predict_angles(
    state: Model, error: Expr, known: Expr, gains: Sequence[Expr], trusted: Expr = 1
) -> Model:
    """Advance one step, given the measured less the predicted angle and the known acceleration.

    Colangelo et al. (2016), eq. (12) and (13); Canuto, Molano and Massotti (2010), eq. (15), (18)
    and (25). No noise drives the angle itself, so a static estimator cannot stabilise the
    predictor, and a first-order filter joins it. Where `trusted` is 0 the model coasts without the
    error.
    """
    leak, direct, to_rate, to_disturbance, to_drift = gains
    error, filtered = ca.if_else(trusted, error, 0), state.estimator
    return replace(
        state,
        angle=state.angle + state.rate,
        rate=state.rate + state.disturbance + known + direct * error + to_rate * filtered,
        disturbance=state.disturbance + state.drift + to_disturbance * filtered,
        drift=(COAST_FADE + (1 - COAST_FADE) * trusted) * state.drift + to_drift * filtered,
        estimator=(1 - leak) * filtered + error,
    )


def pointing_command(state: Angles, speed: Expr, rate_limit: Expr, limit: Expr) -> Expr:
    """Return the feedback and disturbance rejection of Colangelo et al.'s eq. (14), rad/s^2.

    Both closed-loop eigenvalues are 1 - speed. A large error is closed at `rate_limit` and with
    at most `limit`, so that acquisition stays within the thrusters' reach.
    """
    closing_rate = clip(speed / 2 * state.angle, -rate_limit, rate_limit)
    return -clip(2 * speed * (state.rate + closing_rate), -limit, limit) - state.disturbance


@dataclass(frozen=True)
class Supervisor:
    """The mode and its counters."""

    mode: Expr = quantity(POINTING, "1", "The mode in force")
    steady: Expr = quantity(0, "s", "Time for which the attitude has been acquired")
    dwell: Expr = quantity(0, "s", "Time in this mode")


def supervise(last: Supervisor, lost: Expr, acquired: Expr, due: Expr, hold_s: Expr) -> Supervisor:
    """Enter the next mode if it is `due` and the attitude has been `acquired` for `hold_s`."""
    steady = acquired * (last.steady + 1)
    mode = ca.if_else(lost, POINTING, last.mode + due * (steady > hold_s))
    return Supervisor(mode, steady, (mode == last.mode) * (last.dwell + 1))


def known_gravity(position: Expr) -> Expr:
    """Return the pull of an oblate Earth in m/s^2, with its pole taken along the z axis."""
    return oblate_gravity(position, ca.DM([0, 0, 1]))


@dataclass(frozen=True)
class Pair:
    """The measured state of the formation, in GCRS. Both satellites get the same numbers."""

    time: Expr = quantity(0, "s", "Instant of the two fixes")
    centre: Expr = quantity((0, 0, 0), "m", "Midpoint, r")
    centre_velocity: Expr = quantity((0, 0, 0), "m/s", "Its velocity")
    separation: Expr = quantity((0, 0, 0), "m", "Leader less trailer, delta r")
    separation_rate: Expr = quantity((0, 0, 0), "m/s", "Its rate")
    valid: Expr = quantity(0, "1", "1 when both fixes are valid and of one instant")


def join_fixes(kept: Expr, own: Gnss, linked: Gnss, leader: Expr) -> tuple[Expr, Pair, Expr]:
    """Join the partner's fix to this satellite's nearest, if that is under a second from it.

    Return the fixes to keep, the pair with the partner's stamp, and that stamp less the own one.
    """
    fixes, partner = ca.vertcat(*own, kept), ca.vertcat(*linked)
    # A fix a whole second away is left out: its match was lost, and it shares none of the error.
    match, nearest = ca.DM.zeros(FIX_SIZE), 0.95
    for age in range(KEPT_FIXES + 1):
        fix = fixes[age * FIX_SIZE : (age + 1) * FIX_SIZE]
        apart = ca.fabs(fix[0] - partner[0])
        nearer = fix[7] * (apart < nearest)
        match, nearest = ca.if_else(nearer, fix, match), ca.if_else(nearer, apart, nearest)
    mean, difference = (match + partner) / 2, (2 * leader - 1) * (match - partner)
    valid = match[7] * partner[7]
    pair = Pair(partner[0], mean[1:4], mean[4:7], difference[1:4], difference[4:7], valid)
    return fixes[:-FIX_SIZE], pair, partner[0] - match[0]


def join_undelayed(own: Gnss, partner: Gnss, leader: Expr) -> Pair:
    """Return the pair from two fixes of one instant."""
    _, pair, skew = join_fixes(ca.DM.zeros(FIX_SIZE * KEPT_FIXES), own, partner, leader)
    return replace(pair, valid=pair.valid * (ca.fabs(skew) < 1e-3))


def clock_offset(fix: Gnss, time: Expr) -> Expr:
    """Return what puts a fix's stamp on the unit's clock. One far from it is taken to mean now."""
    return (ca.fabs(time - fix.time) > LONGEST_MOVE_S) * (time - fix.time)


def coast(position: Expr, velocity: Expr, span_s: Expr) -> Point:
    """Return position and velocity some seconds on, by one step of the leapfrog rule."""
    halfway = position + velocity * (span_s / 2)
    velocity = velocity + known_gravity(halfway) * span_s
    return Point(halfway + velocity * (span_s / 2), velocity)


def move_pair(pair: Pair, leader_s: Expr, trailer_s: Expr) -> Pair:
    """Return the pair with each satellite moved on by its own time. The stamp is left as it is."""
    centre, line = (pair.centre, pair.centre_velocity), (pair.separation, pair.separation_rate)
    leader = coast(centre[0] + line[0] / 2, centre[1] + line[1] / 2, leader_s)
    trailer = coast(centre[0] - line[0] / 2, centre[1] - line[1] / 2, trailer_s)
    centre, line = centre_and_line(1, leader, trailer)
    return Pair(pair.time, *centre, *line, pair.valid)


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
    """Advance both satellites by one second.

    Drag-free satellites follow gravity alone, so the on-board field predicts them for hours.
    """
    return replace(move_pair(kept, 1, 1), time=kept.time + 1)
