"""From the two satellites' samples to a pair that the loops can use, and the checks on that.

The frame's predictor needs a pair in each second, of one instant, and always equally old.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.input_checks import FIRST_LOOK_S, Checks, Status, common_evidence, verdict, weigh
from gnc.navigation import FIX_SIZE, KEPT_FIXES, Pair
from gnc.nggm.guidance import frame_now
from gnc.nggm.loops import Unit
from gnc.nggm.tuning import Monitors
from gnc.sampling import Sensors
from orbit.maths import quaternion
from orbit.maths.symbols import Expr, choose, quantity

LINK_WAIT = 10
"""After so many fixes of its own with none from the partner, a satellite flies alone."""
TREND_GAIN = 1 / 30
"""The gain in 1/s of the means from which the changes of the tilt are counted."""
SPIN_RAD_S = 2e-3
"""A star tracker is not expected to deliver above this rate."""


@dataclass(frozen=True)
class Timing:
    """The wait for the first pair, when the fixes were taken, and for when they are wanted."""

    fixes: Expr = quantity((0,) * FIX_SIZE * KEPT_FIXES, "1", "This satellite's last fixes")
    offset: Expr = quantity(0, "s", "The unit's clock less the receivers'", kind="clock")
    age: Expr = quantity(0, "s", "Age of the first pair, and so of all", kind="clock")
    moves: Expr = quantity((0, 0), "s", "Time to move the own fix and the partner's", kind="clock")
    skewed: Expr = quantity(0, "1", "1 if a fix must be moved", kind="flag")
    searching: Expr = quantity(1, "1", "1 until the first pair", kind="flag")
    waited: Expr = quantity(0, "s", "Own fixes until then", kind="clock")
    alone: Expr = quantity(0, "1", "1 while the own orbit gives the frame", kind="flag")


class Pairing(NamedTuple):
    """This second's pair, and the loops that use it."""

    pair: Pair
    timing: Timing
    unit: Unit


def pair_up(state: Pairing, sensors: Sensors, leader: Expr) -> Pairing:
    """Join this satellite's fix and its partner's."""
    last, own, time = state.timing, sensors.gnss, sensors.time
    fixes, pair, skew = navigation.join_fixes(last.fixes, own, sensors.link, leader)
    offset = ca.if_else(own.valid, navigation.clock_offset(own, time), last.offset)
    stamp = pair.time + offset
    age = ca.if_else(last.searching, time - stamp, last.age)
    lag = time - stamp - age
    skewed = pair.valid * (ca.fabs(lag) + ca.fabs(skew) > navigation.SAME_INSTANT_S)
    moves = ca.vertcat(lag + skew, lag)
    timing = replace(last, fixes=fixes, offset=offset, age=age, moves=moves, skewed=skewed)
    return Pairing(replace(pair, time=stamp), timing, state.unit)


def align(pair: Pair, timing: Timing, leader: Expr) -> Pair:
    """Move both fixes to the instant that the frame's predictor expects."""
    ahead, behind = ca.vertsplit(ca.if_else(leader, timing.moves, timing.moves[[1, 0]]))
    return replace(navigation.move_pair(pair, ahead, behind), time=pair.time + timing.moves[1])


def fly_alone(state: Pairing, sensors: Sensors) -> Pairing:
    """Until the first pair, let the frame be the local orbital one, by a partner a second ahead.

    When the true pair comes, the frame's predictor and the attitude's start afresh on it.
    """
    (pair, last, unit), fix, time = state, sensors.gnss, sensors.time
    alone, met = (1 - pair.valid) * (last.waited >= LINK_WAIT), last.alone * pair.valid
    age = time - fix.time - navigation.clock_offset(fix, time)
    gravity = navigation.known_gravity(fix.position)
    position, velocity = fix.position + age * fix.velocity, fix.velocity + age * gravity
    stand_in = Pair(time, position, velocity, velocity, gravity, fix.valid)
    count = ca.if_else(met, navigation.ACCEPT_ANY, unit.frame.rejection_count)
    frame = replace(unit.frame, known=(1 - met) * unit.frame.known, rejection_count=count)
    attitude = replace(unit.attitude, started=(1 - met) * unit.attitude.started)
    timing = replace(last, searching=1 - pair.valid, waited=last.waited + fix.valid, alone=alone)
    unit = unit._replace(frame=frame, attitude=attitude)
    return Pairing(choose(alone, stand_in, pair), timing, unit)


@dataclass(frozen=True)
class PairChecks(Checks):
    """The checks, with what they compare this second's samples with."""

    time: Expr = quantity(-1e9, "s", "When the checks last ran", kind="clock")
    valid: Expr = quantity((0, 0, 0), "1", "Star tracker, pair and tilt were valid", kind="flag")
    attitude: Expr = quantity((1, 0, 0, 0), "1", "The star tracker's sample", kind="quaternion")
    separation: Expr = quantity((0, 0, 0), "m", "The separation, half a second on")
    tilts: Expr = quantity((0,) * 4, "rad", "Recent means of the measured and the expected tilt")
    linked: Expr = quantity(0, "1", "1 once the link has delivered", kind="flag")


def check(last: PairChecks, state: Pairing, sensors: Sensors, limits: Monitors) -> PairChecks:
    """Check this second's inputs against each other."""
    (pair, timing, unit), (time, _, reception, tracker, fix, link, tilt, gyro, _) = state, sensors
    frame, paired = frame_now(unit.frame).attitude, pair.valid * (1 - timing.alone)
    valid = ca.vertcat(tracker.valid, paired, tilt.valid * tracker.valid * paired)
    twice, gate = valid * last.valid * (time - last.time < 1.5), limits.star_tracker_gate

    spin = gyro.valid * ca.sumsqr(gyro.value)
    missed = ca.sumsqr(quaternion.error_angles(last.attitude, tracker.value) - gyro.value)
    against_gyro = verdict(twice[0] * gyro.valid, missed > gate**2 + spin / 100)
    evidence = common_evidence(last, sensors, frame, spin > SPIN_RAD_S**2, against_gyro < 0)
    evidence[Status.QUATERNION_REVERSED] *= unit.frame.known
    # The rates say where the line should have moved to in this second.
    jump = ca.sumsqr(pair.separation - pair.separation_rate / 2 - last.separation)
    noisy = jump > (limits.frame_gate / 4) ** 2 * ca.sumsqr(pair.separation)
    late = link.valid * fix.valid * (ca.fabs(fix.time - link.time) > 3.5)

    line = quaternion.to_matrix(quaternion.product(quaternion.conjugate(frame), tracker.value))
    tilts = ca.vertcat(tilt.value, line[0, 2], -line[0, 1])
    means = ca.if_else(twice[2], last.tilts + TREND_GAIN * (tilts - last.tilts), tilts)
    # Changes are compared, so that a fixed offset between the sensors is not taken for a sign.
    measured, expected = ca.vertsplit(tilts - means, 2)
    same, opposite = (ca.fabs(measured - s * expected) < ca.fabs(measured) / 2 for s in (1, -1))
    pitch, yaw = ca.vertsplit((ca.fabs(measured) > gate / 4) * (opposite - same))
    apart = ca.sumsqr(tilts[:2] - tilts[2:]) > (2 * gate) ** 2
    # A low weight lets a cause that is known more exactly, such as a wrong sign, be named first.
    evidence |= {
        Status.STAR_TRACKER_CONTRADICTS_GYRO: against_gyro / 2,
        Status.STAR_TRACKER_CONTRADICTS_TILT: verdict(valid[2], apart) / 4,
        Status.LINK_UNUSABLE: verdict(1, reception.unusable[2]),
        Status.LINK_SILENT: verdict(1, (last.elapsed > FIRST_LOOK_S) * (1 - last.linked)),
        Status.LINK_TIME_OFF: late - paired,
        Status.LEADER_BEHIND: verdict(paired, ca.dot(pair.separation, pair.centre_velocity) < 0),
        Status.FIXES_NOISY: verdict(twice[1], noisy),
        Status.PITCH_TILT_REVERSED: pitch,
        Status.YAW_TILT_REVERSED: yaw,
    }
    halfway, linked = pair.separation + pair.separation_rate / 2, ca.fmax(last.linked, link.valid)
    now = replace(last, time=time, valid=valid, attitude=tracker.value, separation=halfway)
    return weigh(replace(now, tilts=means, linked=linked), sensors, evidence)
