"""From the two satellites' samples to a pair that the loops can use, and the checks on that.

The frame's predictor needs a pair in each second, of one instant, and always equally old.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import input_checks, navigation
from gnc.input_checks import FIRST_LOOK_S, Checks, Common, Status, verdict
from gnc.navigation import Pair
from gnc.nggm import guidance
from gnc.nggm.loops import NggmStates
from gnc.nggm.tuning import Monitors
from gnc.sampling import Attention, Channel
from gnc.signals import Gnss, Gyro, StarTracker, Tilt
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
    """When the fixes of the pair were taken, and the instant for which they are wanted."""

    offset: Expr = quantity(0, "s", "The unit's clock less the receivers'", kind="clock")
    age: Expr = quantity(0, "s", "Age of the first pair, and so of all", kind="clock")
    moves: Expr = quantity((0, 0), "s", "Time to move the own fix and the partner's", kind="clock")
    skewed: Expr = quantity(0, "1", "1 if a fix must be moved", kind="flag")


@dataclass(frozen=True)
class Search:
    """The wait for the first pair."""

    searching: Expr = quantity(1, "1", "1 until the first pair", kind="flag")
    waited: Expr = quantity(0, "s", "Own fixes until then", kind="clock")
    alone: Expr = quantity(0, "1", "1 while the own orbit gives the frame", kind="flag")


def pair_up(
    last: tuple[Expr, Pair, Timing],
    fixes: tuple[Gnss, Gnss],
    search: Search,
    leader: Expr,
    time: Expr,
) -> tuple[Expr, Pair, Timing]:
    """Join this satellite's fix and its partner's. The first result is the fixes to keep."""
    (kept, _, timing), (own, linked) = last, fixes
    kept, pair, skew = navigation.join_fixes(kept, own, linked, leader)
    offset = ca.if_else(own.valid, navigation.clock_offset(own, time), timing.offset)
    stamp = pair.time + offset
    age = ca.if_else(search.searching, time - stamp, timing.age)
    lag = time - stamp - age
    skewed = pair.valid * (ca.fabs(lag) + ca.fabs(skew) > navigation.SAME_INSTANT_S)
    timing = Timing(offset, age, ca.vertcat(lag + skew, lag), skewed)
    return kept, replace(pair, time=stamp), timing


def align(pair: Pair, timing: Timing, leader: Expr) -> Pair:
    """Move both fixes to the instant that the frame's predictor expects."""
    ahead, behind = ca.vertsplit(ca.if_else(leader, timing.moves, timing.moves[[1, 0]]))
    return replace(navigation.move_pair(pair, ahead, behind), time=pair.time + timing.moves[1])


def fly_alone(
    last: tuple[Search, Pair, NggmStates], fix: Gnss, time: Expr
) -> tuple[Search, Pair, NggmStates]:
    """Until the first pair, let the frame be the local orbital one, by a partner a second ahead.

    When the true pair comes, the frame's predictor and the attitude's start afresh on it.
    """
    search, pair, unit = last
    alone = (1 - pair.valid) * (search.waited >= LINK_WAIT)
    age = time - fix.time - navigation.clock_offset(fix, time)
    gravity = navigation.known_gravity(fix.position)
    position, velocity = fix.position + age * fix.velocity, fix.velocity + age * gravity
    stand_in = Pair(time, position, velocity, velocity, gravity, fix.valid)

    met = search.alone * pair.valid
    count = ca.if_else(met, navigation.ACCEPT_ANY, unit.frame.rejection_count)
    frame = replace(unit.frame, known=(1 - met) * unit.frame.known, rejection_count=count)
    pointing = replace(unit.pointing, started=(1 - met) * unit.pointing.started)
    search = Search(1 - pair.valid, search.waited + fix.valid, alone)
    return search, choose(alone, stand_in, pair), unit._replace(frame=frame, pointing=pointing)


def catch_up(tracker: StarTracker, attention: Attention, unit: NggmStates) -> Expr:
    """Return the star tracker's sample as of the whole second, for a body that is on its frame."""
    frame = guidance.Motion(unit.frame.attitude, unit.frame_angles.rate, ca.DM.zeros(3))
    rate = guidance.rolled(frame, unit.roll)[1].rate
    return quaternion.turned(tracker.attitude, attention.lateness * rate)


class Compared(NamedTuple):
    """What the pair's checks read beside the common inputs. A unit may have no gyro."""

    link: Channel[Gnss]
    tilt: Channel[Tilt]
    gyro: Gyro | None
    pair: Pair
    alone: Expr
    unit: NggmStates
    monitors: Monitors


@dataclass(frozen=True)
class Memory:
    """What the checks compare this second's samples with."""

    time: Expr = quantity(-1e9, "s", "When the checks last ran", kind="clock")
    valid: Expr = quantity((0, 0, 0), "1", "Star tracker, pair and tilt were valid", kind="flag")
    attitude: Expr = quantity((1, 0, 0, 0), "1", "The star tracker's sample", kind="quaternion")
    separation: Expr = quantity((0, 0, 0), "m", "The separation, half a second on")
    tilts: Expr = quantity((0,) * 4, "rad", "Recent means of the measured and the expected tilt")
    linked: Expr = quantity(0, "1", "1 once the link has delivered", kind="flag")


def check(
    state: Checks, memory: Memory, inputs: Common, seen: Compared, time: Expr
) -> tuple[Checks, Memory, Expr]:
    """Check this second's inputs against each other. Return the new states, and the status."""
    tracker, tilt, pair, limits = inputs.tracker.sample, seen.tilt.sample, seen.pair, seen.monitors
    frame = guidance.frame_now(seen.unit.frame, seen.unit.frame_angles).attitude
    paired = pair.valid * (1 - seen.alone)
    valid = ca.vertcat(tracker.valid, paired, tilt.valid * tracker.valid * paired)
    twice = valid * memory.valid * (time - memory.time < 1.5)

    gyro = seen.gyro or Gyro(ca.DM.zeros(3), 0)
    spin = gyro.valid * ca.sumsqr(gyro.rate)
    missed = ca.sumsqr(quaternion.error_angles(memory.attitude, tracker.attitude) - gyro.rate)
    against_gyro = verdict(twice[0] * gyro.valid, missed > limits.star_tracker_gate**2 + spin / 100)
    by_gyro = spin > SPIN_RAD_S**2, against_gyro < 0
    evidence = input_checks.common_evidence(state, inputs, frame, time, *by_gyro)
    evidence[Status.QUATERNION_REVERSED] *= seen.unit.frame.known

    link, fix = seen.link.sample, inputs.gnss.sample
    silent = (state.elapsed > FIRST_LOOK_S) * (1 - memory.linked)
    # The rates say where the line should have moved to in this second.
    jump = ca.sumsqr(pair.separation - pair.separation_rate / 2 - memory.separation)
    noisy = jump > (limits.frame_gate / 4) ** 2 * ca.sumsqr(pair.separation)
    evidence |= {
        # The low weight lets a cause that is known more exactly be named first.
        Status.STAR_TRACKER_CONTRADICTS_GYRO: against_gyro / 2,
        Status.LINK_UNUSABLE: verdict(1, seen.link.reception.unusable),
        Status.LINK_SILENT: verdict(1, silent),
        Status.LINK_TIME_OFF: link.valid * fix.valid * (ca.fabs(fix.time - link.time) > 3.5)
        - paired,
        Status.LEADER_BEHIND: verdict(paired, ca.dot(pair.separation, pair.centre_velocity) < 0),
        Status.FIXES_NOISY: verdict(twice[1], noisy),
    }

    line = quaternion.to_matrix(quaternion.product(quaternion.conjugate(frame), tracker.attitude))
    tilts = ca.vertcat(tilt.angles, line[0, 2], -line[0, 1])
    means = ca.if_else(twice[2], memory.tilts + TREND_GAIN * (tilts - memory.tilts), tilts)
    # Changes are compared, so that a fixed offset between the sensors is not taken for a sign.
    measured, expected = ca.vertsplit(tilts - means, 2)
    moving = ca.fabs(measured) > limits.star_tracker_gate / 4
    same, opposite = (ca.fabs(measured - s * expected) < ca.fabs(measured) / 2 for s in (1, -1))
    pitch, yaw = ca.vertsplit(moving * (opposite - same))
    apart = ca.sumsqr(tilts[:2] - tilts[2:]) > (2 * limits.star_tracker_gate) ** 2
    evidence |= {
        Status.PITCH_TILT_REVERSED: pitch,
        Status.YAW_TILT_REVERSED: yaw,
        # A wrong sign also sets the two apart, and is to be named first.
        Status.STAR_TRACKER_CONTRADICTS_TILT: verdict(valid[2], apart) / 4,
    }
    state, status = input_checks.weigh(state, inputs, evidence)
    halfway, linked = pair.separation + pair.separation_rate / 2, ca.fmax(memory.linked, link.valid)
    return state, Memory(time, valid, tracker.attitude, halfway, means, linked), status
