"""Find a thruster that is off, stuck or degraded, and take it out of the allocation.

A thruster becomes a suspect when the predictors' disturbance changes along its own effect. Air and
the other thrusters can mimic that, so a suspect is tested: a tone above the science band is added
to its command, and the linear accelerometers measure its response. That response is compared with
the one from its first test, so the errors of scale, mass, lag and delay cancel.

A response is a pair of numbers: the cosine and sine parts of the measured acceleration at the
tone's frequency, each divided by the nominal amplitude.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import casadi as ca

from gnc.allocation import general
from gnc.navigation import is_outlier
from gnc.signals import Accelerometer
from orbit.maths.symbols import Expr, choose, first_of, largest, quantise, quantity

IN_USE, DOUBTED, WEAK, SILENT = range(4)
TONE_HZ = 3
"""A whole number, and so high that the loops hardly react to the tone."""
LONGEST_TEST_S = 16
REST_S = 4
SIGNIFICANT = 5
"""A loss counts only beyond this many standard deviations of the tests' own scatter."""
SILENT_SHARE = 0.3
"""A thruster is silent below this share of its first response, or of the best of any thruster."""
FORGETTING = 1 / 300
"""The baseline of the disturbance takes up this share of a change in each second."""
WEIGHTS = (0.05, 1, 1, 1, 1, 1)
"""The weight of each axis in a suspicion. It is low along the track, where the drag varies most."""
HEADROOM = 0.2
"""Share of its range that a tested thruster leaves free, as its true maximum may be lower."""


@dataclass(frozen=True)
class Thresholds:
    """The settings of the monitor."""

    thruster_error: Expr = quantity(4e-5, "N", "Apparent error at which a thruster is tested", 0)
    thruster_tone: Expr = quantity(8e-5, "N", "Amplitude of the test's tone", 1e-12)
    thruster_loss: Expr = quantity(0.08, "1", "Share of its thrust that one may lose", 0.01, 1)


@dataclass(frozen=True)
class ThrusterRecords:
    """What the monitor knows, with one element for each thruster."""

    baseline: Expr = quantity(0, "N", "Low-passed disturbance along the thruster's effect")
    rest: Expr = quantity(0, "s", "Time left in which the transient of its test is ignored")
    suspicion: Expr = quantity(0, "1", "Priority for the next test; zero if none is due")
    first_cosine: Expr = quantity(0, "1", "Cosine part of its first response; zero until then")
    first_sine: Expr = quantity(0, "1", "Sine part of its first response")
    first_variance: Expr = quantity(0, "1", "Variance of its first response")
    at_most: Expr = quantity(0, "1", "Upper bound on its response in its last full test, or zero")
    minimum: Expr = quantity(0, "N", "Least thrust that the allocation may ask of it")
    maximum: Expr = quantity(0, "N", "Greatest thrust that the allocation may ask of it")
    tone: Expr = quantity(0, "N", "Amplitude of its tone; zero unless it is under test")


@dataclass(frozen=True)
class ToneTest:
    """The test that is running."""

    running: Expr = quantity(0, "1", "1 while a test runs")
    demodulation_weights: Expr = quantity(
        (0, 0, 0), "1", "Scale a sample to its part in a response"
    )
    response: Expr = quantity((0, 0), "1", "This second's response so far")
    invalid: Expr = quantity(0, "1", "1 if this second does not count")
    saturated: Expr = quantity(0, "1", "1 if the thrusters saturated, which changes the response")
    count: Expr = quantity(0, "1", "Number of seconds that counted")
    sums: Expr = quantity((0, 0, 0), "1", "Sum of their responses, and of the squared sizes")


class MonitorStates(NamedTuple):
    """All that the monitor keeps."""

    records: ThrusterRecords
    test: ToneTest
    status: Expr
    best: Expr
    """Lower bound on the strongest response so far."""
    changed: Expr
    """1 until the allocation has adopted new limits."""


class MonitorParameters(NamedTuple):
    """The thrusters as rated, their quantum in N, and the settings."""

    nominal: general.Reach
    quantum: Expr
    limits: Thresholds
    gates: tuple[Expr, Expr]
    """Tests wait while the linear or the angular acceleration is beyond these outlier gates."""
    enabled: Expr
    """Tests also wait while this is 0."""
    along_track: float
    """The along-track axis counts by this factor, in suspicions and in responses."""
    ticks_per_second: int


def blank_records(count: int) -> ThrusterRecords:
    """Return the start values for `count` thrusters."""
    return ThrusterRecords(*((0.0,) * count for _ in fields(ThrusterRecords)))


def start(records: ThrusterRecords, nominal: general.Reach) -> ThrusterRecords:
    """Give the allocation the nominal limits."""
    nominal = nominal.expanded()
    return replace(records, minimum=nominal.minimum, maximum=nominal.maximum)


def restart(reach: general.Reach) -> tuple[general.Piece, Expr]:
    """Return the allocation's first piece within new limits, and 0 for `changed`."""
    return general.start(reach), 0


def excite(
    state: MonitorStates,
    commands: Expr,
    measured: Accelerometer,
    saturated: Expr,
    known: MonitorParameters,
    time: Expr,
) -> tuple[ToneTest, Expr]:
    """Add the tone to the commands, and demodulate it from the accelerometers' sample."""
    test = state.test
    phase = 2 * math.pi * TONE_HZ * (time - ca.floor(time))
    wave = ca.vertcat(ca.cos(phase), ca.sin(phase))
    test = replace(
        test,
        response=test.response + ca.dot(test.demodulation_weights, measured.linear) * wave,
        invalid=ca.fmax(test.invalid, 1 - measured.valid),
        saturated=ca.fmax(test.saturated, saturated),
    )
    # Whole cycles of a cosine leave neither a rate nor an angle behind.
    tones = quantise(state.records.tone * wave[0], known.quantum)
    return test, commands + ca.vertcat(tones, ca.DM.zeros(commands.numel() - tones.numel()))


def scan(
    state: MonitorStates, disturbance: Expr, known: MonitorParameters
) -> tuple[ThrusterRecords, Expr]:
    """Update the baselines once a second, or return 1 if the costlier `watch` must run instead."""
    records, limits = state.records, known.limits
    followed, change, _ = _follow(records, known, disturbance, 0)
    unexplained = (ca.fabs(change) > limits.thruster_error) + (records.first_cosine == 0)
    pending = ca.if_else(state.status < WEAK, unexplained + records.suspicion, records.maximum)
    busy = state.test.running + largest(pending) > 0
    return choose(busy, records, followed), busy


def watch(
    state: MonitorStates,
    thrusts: Expr,
    acceleration: Expr,
    disturbance: Expr,
    known: MonitorParameters,
) -> MonitorStates:
    """Evaluate the running test, find the suspects, and start the next test.

    Tests wait while the predicted `acceleration` is so large that the accelerometers may be at the
    end of their range, and while a failed thruster is being faded out.
    """
    effects, least, most, _ = vars(known.nominal.expanded()).values()
    limits, ticks_per_second = known.limits, known.ticks_per_second
    waiting = ca.logic_or(is_outlier(acceleration, *known.gates), known.enabled == 0)
    tested = state.records.tone > 0
    state, ended = _judge(state, tested, waiting, limits)
    records = _suspect(state, known, disturbance, REST_S * tested * ended)
    suspicion, in_use = records.suspicion, state.status < WEAK

    idle = ca.logic_or(ca.logic_or(ended, waiting), 1 - state.test.running)
    settled = (ca.mmax((1 - in_use) * records.maximum) == 0) * (1 - waiting)
    chosen = first_of(suspicion == ca.mmax(suspicion)) * (suspicion > 0) * settled
    amplitudes = ca.fmin(limits.thruster_tone, (most - least) / 5)
    tone = ca.if_else(idle, chosen * amplitudes, records.tone)
    pushes = effects[:3, :]
    weighted = ca.diag(ca.DM([known.along_track, 1, 1])) @ pushes
    scales = 2 / ticks_per_second / amplitudes / ca.sum1(weighted * pushes).T
    # The first second does not count, because it holds the loops' transient.
    fresh = ToneTest(
        ca.sum1(chosen), weighted @ (chosen * scales), ca.DM.zeros(2), 1, 0, 0, ca.DM.zeros(3)
    )

    # The disturbance estimate holds a failed thruster's missing thrust, so fade it out slowly.
    fading = ca.fmax(ca.fmin(records.maximum, thrusts) - amplitudes, 0)
    maximum = ca.if_else(in_use, most - (tone > 0) * (HEADROOM * (most - least) + tone), fading)
    minimum = ca.fmin(least + 1.5 * tone, maximum)
    return state._replace(
        records=replace(records, minimum=minimum, maximum=maximum, tone=tone),
        test=choose(idle, fresh, state.test),
        changed=ca.mmax(ca.logic_or(minimum != records.minimum, maximum != records.maximum)),
    )


def _follow(
    records: ThrusterRecords, known: MonitorParameters, disturbance: Expr, new_rest: Expr
) -> tuple[ThrusterRecords, Expr, Expr]:
    """Update each thruster's baseline. Also return the change from it, and its weight."""
    effects = known.nominal.expanded().effects
    by_axis = ca.DM([known.along_track * WEIGHTS[0], *WEIGHTS[1:]])
    weighted = ca.diag(by_axis / ca.sum2(effects**2)) @ effects
    strengths = ca.sum1(weighted * effects).T
    # The error of each thruster that would, alone, best explain the disturbance.
    errors = (weighted.T / ca.repmat(strengths, 1, 6)) @ disturbance
    rest = ca.fmax(records.rest - 1, new_rest)
    change = ca.if_else(rest, 0, errors - records.baseline)
    return (
        replace(records, baseline=errors - (1 - FORGETTING) * change, rest=rest),
        change,
        strengths,
    )


def _suspect(
    state: MonitorStates, known: MonitorParameters, disturbance: Expr, new_rest: Expr
) -> ThrusterRecords:
    """Suspect each thruster whose error would explain the disturbance's change."""
    records, change, strengths = _follow(state.records, known, disturbance, new_rest)
    # The thruster that has failed explains the change best, and so comes first.
    fit = (ca.fabs(change) > known.limits.thruster_error) * ca.fabs(change) * ca.sqrt(strengths)
    unknown = (records.first_cosine == 0) * (records.suspicion + 1e-20)
    suspicion = (state.status < WEAK) * ca.fmax(ca.fmax(records.suspicion, fit), unknown)
    return replace(records, suspicion=suspicion)


def _judge(
    state: MonitorStates, tested: Expr, waiting: Expr, limits: Thresholds
) -> tuple[MonitorStates, Expr]:
    """Add the last second's response to the test. Return the states, and 1 if it has ended."""
    records, test = state.records, state.test
    counts = test.running * (1 - test.invalid) * (1 - waiting)
    sums = test.sums + ca.if_else(counts, ca.vertcat(test.response, ca.sumsqr(test.response)), 0)
    count = test.count + counts
    mean = sums / ca.fmax(count, 1)
    response, size = mean[:2], ca.norm_2(mean[:2])
    variance = ca.fmax(mean[2] - size**2, 0) / (2 * ca.fmax(count - 1, 1))
    margin = SIGNIFICANT * ca.sqrt(variance)

    first = ca.horzcat(records.first_cosine, records.first_sine).T @ tested
    allowed = ca.norm_2(first) * ca.if_else(test.saturated, 0.5, limits.thruster_loss)
    lost = ca.norm_2(first) - size
    cleared = (count >= 2) * (ca.norm_2(response - first) < 0.75 * allowed)
    complete = count >= LONGEST_TEST_S
    lacking = (lost > allowed) * (1 - cleared)
    first_variance = ca.dot(records.first_variance, tested)
    # A few seconds estimate their scatter poorly, so take at least that of the first test.
    variance_now = ca.fmax(variance, first_variance * LONGEST_TEST_S / ca.fmax(count, 1))
    significant = lost > SIGNIFICANT * ca.sqrt(variance_now + first_variance)
    quiet = size < SILENT_SHARE * ca.norm_2(first)
    # A stronger suspect, which has failed meanwhile, may have distorted this response.
    foremost = ca.dot(records.suspicion, tested) >= ca.mmax(records.suspicion)
    failed = lacking * significant * ca.if_else(quiet, count >= 4, complete * foremost)
    ended = ca.logic_or(ca.logic_or(cleared, complete), failed)
    again = lacking * ca.logic_or(significant, variance > 2 * first_variance)
    # A blurred test is repeated after the other suspects' tests, or at once if it looked silent.
    priority = again * ca.if_else(quiet, records.suspicion, 1e-20)

    best = ca.fmax(state.best, complete * (size - margin))
    at_most = ca.if_else(tested * complete, size + margin + 1e-9, records.at_most)
    doubted = DOUBTED * lacking * significant * (count >= 3) * (1 - ended)
    status = ca.if_else(tested, ca.if_else(failed, WEAK + quiet, doubted), state.status)
    # A thruster that never responded has no first response, so compare it with the best.
    silent = (at_most > 0) * (at_most < SILENT_SHARE * best) * (status < WEAK)
    # A first test that a transient has blurred is taken once more.
    sharp = variance < (limits.thruster_loss * size / 4) ** 2
    usable = ca.logic_or(sharp, ca.dot(records.at_most, tested) > 0)
    sharper = (4 * variance < first_variance) * (1 - lacking)
    better = ca.if_else(ca.norm_2(first) == 0, usable, sharper)
    learning = tested * complete * (1 - test.saturated) * better
    records = replace(
        records,
        suspicion=ca.if_else(tested * ended, priority, records.suspicion),
        first_cosine=ca.if_else(learning, response[0], records.first_cosine),
        first_sine=ca.if_else(learning, response[1], records.first_sine),
        first_variance=ca.if_else(learning, variance, records.first_variance),
        at_most=at_most,
    )
    test = replace(test, response=ca.DM.zeros(2), invalid=0, count=count, sums=sums)
    return MonitorStates(records, test, ca.if_else(silent, SILENT, status), best, 0), ended
