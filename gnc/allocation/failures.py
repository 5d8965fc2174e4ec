"""Find a thruster that is off, stuck or degraded, and take it out of the allocation.

A change in the predictors' disturbance along a thruster's own effect makes it a suspect. Air and
the other thrusters can mimic that, so a suspect is tested: a tone above the science band joins its
command, and the linear accelerometers show its answer. That answer is held against the one that it
gave in its first test, so the errors of scale, mass, lag and delay cancel.

An answer is a pair: the tone's cosine and sine in the measured acceleration, over the nominal one.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import casadi as ca

from gnc.allocation import general
from orbit.maths.symbols import Expr, choose, first_of, largest, quantise, quantity

IN_USE, DOUBTED, WEAK, SILENT = range(4)
TONE_HZ = 3
"""Whole, and so high that the loops hardly answer it through a faulty thruster."""
LONGEST_TEST_S = 16
REST_S = 4
SIGNIFICANT = 5
"""A verdict needs this many standard deviations, of the scatter within the tests."""
SILENT_SHARE = 0.3
"""Of the best answer of any thruster."""
FORGETTING = 1 / 300
"""Share of a change in the disturbance that counts as usual after a second."""
WEIGHTS = (0.05, 1, 1, 1, 1, 1)
"""Of the axes. The drag changes most along the track."""
HEADROOM = 0.2
"""Share of its range that a tested thruster leaves free, as its true maximum may be lower."""


@dataclass(frozen=True)
class Thresholds:
    """The settings."""

    thruster_error: Expr = quantity(4e-5, "N", "Apparent error at which a thruster is tested", 0)
    thruster_tone: Expr = quantity(8e-5, "N", "Amplitude of the test's tone", 1e-12)
    thruster_loss: Expr = quantity(0.08, "1", "Share of its thrust that one may lose", 0.01, 1)


@dataclass(frozen=True)
class Records:
    """What is known of each thruster."""

    usual: Expr = quantity(0, "N", "The disturbance along its effect, low-passed")
    rest: Expr = quantity(0, "s", "Left after its test, whose end disturbs if it is a little weak")
    suspicion: Expr = quantity(0, "1", "The highest is tested next; zero for none")
    first_cosine: Expr = quantity(0, "1", "Its first answer without saturation; zero until then")
    first_sine: Expr = quantity(0, "1", "The same")
    first_variance: Expr = quantity(0, "1", "Of that answer")
    at_most: Expr = quantity(0, "1", "Upper bound on its last long answer; zero if it gave none")
    minimum: Expr = quantity(0, "N", "Its limit in the allocation now")
    maximum: Expr = quantity(0, "N", "The same")
    tone: Expr = quantity(0, "N", "Amplitude; zero unless it is under test")


@dataclass(frozen=True)
class Test:
    """The test that is running."""

    running: Expr = quantity(0, "1", "1 while there is one")
    ear: Expr = quantity((0, 0, 0), "1", "From a measurement to its part in the second's answer")
    heard: Expr = quantity((0, 0), "1", "This second's answer so far")
    spoilt: Expr = quantity(0, "1", "1 if this second does not count")
    saturated: Expr = quantity(0, "1", "1 if the thrusters saturated, which changes the answer")
    count: Expr = quantity(0, "1", "Seconds that counted")
    sums: Expr = quantity((0, 0, 0), "1", "Of their answers, and of the squares")


class Watch(NamedTuple):
    """All the states."""

    records: Records
    test: Test
    status: Expr
    best: Expr
    """Lower bound on the strongest answer so far."""
    changed: Expr
    """1 until the allocation has taken up new limits."""


def blank_records(count: int) -> Records:
    """Return the start values for `count` thrusters."""
    return Records(*((0.0,) * count for _ in fields(Records)))


def start(records: Records, nominal: general.Reach) -> Records:
    """Give the allocation the nominal limits."""
    nominal = nominal.spelt_out()
    return replace(records, minimum=nominal.minimum, maximum=nominal.maximum)


def restart(reach: general.Reach) -> tuple[general.Piece, Expr]:
    """Return the allocation's first piece within new limits, and 0 for `changed`."""
    return general.start(reach), 0


def sound(
    test: Test,
    records: Records,
    commands: Expr,
    measured: tuple[Expr, Expr, Expr],
    saturated: Expr,
    quantum: Expr,
    time: Expr,
) -> tuple[Test, Expr]:
    """Add the tone to the commands, and listen for it in the accelerometers' sample."""
    linear, _, valid = measured
    phase = 2 * math.pi * TONE_HZ * (time - ca.floor(time))
    wave = ca.vertcat(ca.cos(phase), ca.sin(phase))
    test = replace(
        test,
        heard=test.heard + ca.dot(test.ear, linear) * wave,
        spoilt=ca.fmax(test.spoilt, 1 - valid),
        saturated=ca.fmax(test.saturated, saturated),
    )
    # A cosine leaves neither a rate nor an angle behind.
    return test, commands + quantise(records.tone * wave[0], quantum)


def scan(
    state: Watch, nominal: general.Reach, disturbance: Expr, limits: Thresholds
) -> tuple[Records, Expr]:
    """Once a second: do all that `watch` would while nothing is amiss. Return 1 if it must run."""
    records = state.records
    followed, change, _ = _follow(records, nominal.spelt_out().effects, disturbance, 0)
    strange = (ca.fabs(change) > limits.thruster_error) + (records.first_cosine == 0)
    pending = ca.if_else(state.status < WEAK, strange + records.suspicion, records.maximum)
    busy = state.test.running + largest(pending) > 0
    return choose(busy, records, followed), busy


def watch(
    state: Watch,
    nominal: general.Reach,
    thrusts: Expr,
    disturbance: Expr,
    wild: Expr,
    limits: Thresholds,
    ticks_per_second: int,
) -> Watch:
    """Judge the test, find the suspects, and start on the next.

    `wild` is 1 while the accelerations are so large that the accelerometers may be at their range.
    Tests then wait, and so they do while a failed thruster is faded out.
    """
    effects, least, most, _ = vars(nominal.spelt_out()).values()
    tested = state.records.tone > 0
    state, ended = _judge(state, tested, wild, limits)
    records = _suspect(state, effects, disturbance, REST_S * tested * ended, limits)
    suspicion, in_use = records.suspicion, state.status < WEAK

    idle = ca.logic_or(ca.logic_or(ended, wild), 1 - state.test.running)
    settled = (ca.mmax((1 - in_use) * records.maximum) == 0) * (1 - wild)
    chosen = first_of(suspicion == ca.mmax(suspicion)) * (suspicion > 0) * settled
    amplitudes = ca.fmin(limits.thruster_tone, (most - least) / 5)
    tone = ca.if_else(idle, chosen * amplitudes, records.tone)
    pushes = effects[:3, :]
    ear = pushes @ (chosen * (2 / ticks_per_second / amplitudes / ca.sum1(pushes**2).T))
    # The first second is the loops' transient.
    fresh = Test(ca.sum1(chosen), ear, ca.DM.zeros(2), 1, 0, 0, ca.DM.zeros(3))

    # What a failed thruster was thought to give is in the disturbance, so it must go gently.
    fading = ca.fmax(ca.fmin(records.maximum, thrusts) - amplitudes, 0)
    maximum = ca.if_else(in_use, most - (tone > 0) * (HEADROOM * (most - least) + tone), fading)
    minimum = ca.fmin(least + 1.5 * tone, maximum)
    return state._replace(
        records=replace(records, minimum=minimum, maximum=maximum, tone=tone),
        test=choose(idle, fresh, state.test),
        changed=ca.mmax(ca.logic_or(minimum != records.minimum, maximum != records.maximum)),
    )


def _follow(
    records: Records, effects: Expr, disturbance: Expr, new_rest: Expr
) -> tuple[Records, Expr, Expr]:
    """Follow the disturbance along each thruster's effect. Give its change and weight too."""
    weighted = ca.diag(ca.DM(WEIGHTS) / ca.sum2(effects**2)) @ effects
    strengths = ca.sum1(weighted * effects).T
    # The error of each thruster that would, alone, best explain the disturbance.
    errors = (weighted.T / ca.repmat(strengths, 1, 6)) @ disturbance
    rest = ca.fmax(records.rest - 1, new_rest)
    change = ca.if_else(rest, 0, errors - records.usual)
    return replace(records, usual=errors - (1 - FORGETTING) * change, rest=rest), change, strengths


def _suspect(
    state: Watch, effects: Expr, disturbance: Expr, new_rest: Expr, limits: Thresholds
) -> Records:
    """Note each change of the disturbance that a thruster would explain."""
    records, change, strengths = _follow(state.records, effects, disturbance, new_rest)
    # The thruster that has failed explains the change best, and so comes first.
    fit = (ca.fabs(change) > limits.thruster_error) * ca.fabs(change) * ca.sqrt(strengths)
    unknown = (records.first_cosine == 0) * (records.suspicion + 1e-20)
    suspicion = (state.status < WEAK) * ca.fmax(ca.fmax(records.suspicion, fit), unknown)
    return replace(records, suspicion=suspicion)


def _judge(state: Watch, tested: Expr, wild: Expr, limits: Thresholds) -> tuple[Watch, Expr]:
    """Take in the last second's answer. Return the states, and 1 if the test has ended."""
    records, test = state.records, state.test
    counts = test.running * (1 - test.spoilt) * (1 - wild)
    sums = test.sums + ca.if_else(counts, ca.vertcat(test.heard, ca.sumsqr(test.heard)), 0)
    count = test.count + counts
    mean = sums / ca.fmax(count, 1)
    answer, size = mean[:2], ca.norm_2(mean[:2])
    variance = ca.fmax(mean[2] - size**2, 0) / (2 * ca.fmax(count - 1, 1))
    margin = SIGNIFICANT * ca.sqrt(variance)

    first = ca.horzcat(records.first_cosine, records.first_sine).T @ tested
    allowed = ca.norm_2(first) * ca.if_else(test.saturated, 0.5, limits.thruster_loss)
    lost = ca.norm_2(first) - size
    cleared = (count >= 2) * (ca.norm_2(answer - first) < 0.75 * allowed)
    complete = count >= LONGEST_TEST_S
    lacking = (lost > allowed) * (1 - cleared)
    first_variance = ca.dot(records.first_variance, tested)
    # A few seconds say little of their own scatter, which is at least that of the first test.
    variance_now = ca.fmax(variance, first_variance * LONGEST_TEST_S / ca.fmax(count, 1))
    significant = lost > SIGNIFICANT * ca.sqrt(variance_now + first_variance)
    quiet = size < SILENT_SHARE * ca.norm_2(first)
    # A stronger suspect, which has failed meanwhile, may have bent this answer.
    foremost = ca.dot(records.suspicion, tested) >= ca.mmax(records.suspicion)
    failed = lacking * significant * ca.if_else(quiet, count >= 4, complete * foremost)
    ended = ca.logic_or(ca.logic_or(cleared, complete), failed)
    again = lacking * ca.logic_or(significant, variance > 2 * first_variance)

    best = ca.fmax(state.best, complete * (size - margin))
    at_most = ca.if_else(tested * complete, size + margin + 1e-9, records.at_most)
    doubted = DOUBTED * lacking * (count >= 3) * (1 - ended)
    status = ca.if_else(tested, ca.if_else(failed, WEAK + quiet, doubted), state.status)
    # One that never answered has no first answer to be held against.
    silent = (at_most > 0) * (at_most < SILENT_SHARE * best) * (status < WEAK)
    # A first test that a transient has blurred is taken once more.
    sharp = variance < (limits.thruster_loss * size / 4) ** 2
    usable = ca.logic_or(sharp, ca.dot(records.at_most, tested) > 0)
    sharper = (4 * variance < first_variance) * (1 - lacking)
    better = ca.if_else(ca.norm_2(first) == 0, usable, sharper)
    learning = tested * complete * (1 - test.saturated) * better
    records = replace(
        records,
        suspicion=ca.if_else(tested * ended, 1e-20 * again, records.suspicion),
        first_cosine=ca.if_else(learning, answer[0], records.first_cosine),
        first_sine=ca.if_else(learning, answer[1], records.first_sine),
        first_variance=ca.if_else(learning, variance, records.first_variance),
        at_most=at_most,
    )
    test = replace(test, heard=ca.DM.zeros(2), spoilt=0, count=count, sums=sums)
    return Watch(records, test, ca.if_else(silent, SILENT, status), best, 0), ended
