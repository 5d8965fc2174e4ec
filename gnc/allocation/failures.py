"""Find a thruster that is off, stuck or degraded, and take it out of the allocation.

A thruster becomes a suspect when the predictors' disturbance changes along its own effect. Air and
the other thrusters can mimic that, so a suspect is tested: a tone above the science band is added
to its command, and the linear accelerometers measure its response. That response is compared with
the one from its first test, so the errors of scale, mass, lag and delay cancel.

A response is a pair of numbers: the cosine and sine parts of the measured acceleration at the
tone's frequency, each divided by the nominal amplitude.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc.allocation import general
from gnc.navigation import is_outlier
from gnc.sampling import Sensors
from orbit.maths.symbols import Expr, choose, first_of, largest, quantise, quantity

DOUBTED, WEAK, SILENT = 1, 2, 3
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
class Monitor:
    """What the monitor knows of each thruster, and then of them all and of the running test."""

    status: Expr = quantity((), "1", "0, DOUBTED, WEAK or SILENT")
    baseline: Expr = quantity((), "N", "Low-passed disturbance along the thruster's effect")
    rest: Expr = quantity((), "s", "Time left in which the transient of its test is ignored")
    suspicion: Expr = quantity((), "1", "Priority for the next test; zero if none is due")
    first_cosine: Expr = quantity((), "1", "Cosine part of its first response; zero until then")
    first_sine: Expr = quantity((), "1", "Sine part of its first response")
    first_variance: Expr = quantity((), "1", "Variance of its first response")
    at_most: Expr = quantity((), "1", "Upper bound on its response in its last full test, or zero")
    minimum: Expr = quantity((), "N", "Least thrust that the allocation may ask of it")
    maximum: Expr = quantity((), "N", "Greatest thrust that the allocation may ask of it")
    tone: Expr = quantity((), "N", "Amplitude of its tone; zero unless it is under test")
    best: Expr = quantity(0, "1", "Lower bound on the strongest response so far")
    changed: Expr = quantity(0, "1", "1 until the allocation has adopted new limits")
    busy: Expr = quantity(0, "1", "1 while any is suspected, tested or faded out")
    running: Expr = quantity(0, "1", "1 while a test runs")
    weights: Expr = quantity((0, 0, 0), "1", "Scale a sample to its part in a response")
    response: Expr = quantity((0, 0), "1", "This second's response so far")
    invalid: Expr = quantity(0, "1", "1 if this second does not count")
    saturated: Expr = quantity(0, "1", "1 if the thrusters saturated, which changes the response")
    sums: Expr = quantity((0,) * 4, "1", "Of the counted responses, their squares, and their count")


class Known(NamedTuple):
    """The thrusters as rated, and the settings."""

    nominal: general.Reach
    limits: Thresholds
    gates: tuple[Expr, Expr]
    """Tests wait while the linear or the angular acceleration is beyond these outlier gates."""
    enabled: Expr
    """Tests also wait while this is 0."""
    along_track: float
    """The along-track axis counts by this factor, in suspicions and in responses."""


def start(state: Monitor, nominal: general.Reach) -> Monitor:
    """Give the allocation the nominal limits."""
    return replace(state, minimum=nominal.expanded().minimum, maximum=nominal.expanded().maximum)


def restart(reach: general.Reach) -> tuple[general.Piece, Expr]:
    """Return the allocation's first piece within new limits, and 0 for `changed`."""
    return general.start(reach), 0


def excite(
    state: Monitor, commands: Expr, sensors: Sensors, saturated: Expr, quantum: Expr
) -> tuple[Monitor, Expr]:
    """Add the tone to the commands, and demodulate it from the accelerometers' sample."""
    phase = 2 * math.pi * TONE_HZ * (sensors.time - ca.floor(sensors.time))
    wave, (measured, _, valid) = ca.vertcat(ca.cos(phase), ca.sin(phase)), sensors.accelerometer
    response = state.response + ca.dot(state.weights, measured) * wave
    invalid, saturated = ca.fmax(state.invalid, 1 - valid), ca.fmax(state.saturated, saturated)
    # Whole cycles of a cosine leave neither a rate nor an angle behind. An ion thruster gets none.
    tones = quantise(state.tone * wave[0], quantum)
    commands += ca.vertcat(tones, ca.DM.zeros(commands.numel() - tones.numel()))
    return replace(state, response=response, invalid=invalid, saturated=saturated), commands


def scan(state: Monitor, disturbance: Expr, known: Known) -> Monitor:
    """Update the baselines once a second, or set `busy` for the costlier `watch` to do so."""
    followed, change, _ = _follow(state, known, disturbance, 0)
    unexplained = (ca.fabs(change) > known.limits.thruster_error) + (state.first_cosine == 0)
    pending = ca.if_else(state.status < WEAK, unexplained + state.suspicion, state.maximum)
    busy = state.running + largest(pending) > 0
    return replace(choose(busy, state, followed), busy=busy)


def watch(
    state: Monitor, thrusts: Expr, acceleration: Expr, disturbance: Expr, known: Known, ticks: int
) -> Monitor:
    """Evaluate the running test after a second's `ticks`, find the suspects, and test the next.

    Tests wait while the predicted `acceleration` is so large that the accelerometers may be at the
    end of their range, and while a failed thruster is being faded out.
    """
    (effects, least, most, _), limits = known.nominal.expanded(), known.limits
    waiting = ca.logic_or(is_outlier(acceleration, *known.gates), known.enabled == 0)
    state, ended = _judge(state, waiting, limits)
    state, change, strengths = _follow(state, known, disturbance, REST_S * (state.tone > 0) * ended)
    # The thruster that has failed explains the disturbance's change best, and so comes first.
    fit = (ca.fabs(change) > limits.thruster_error) * ca.fabs(change) * ca.sqrt(strengths)
    unknown, in_use = (state.first_cosine == 0) * (state.suspicion + 1e-20), state.status < WEAK
    suspicion = in_use * ca.fmax(ca.fmax(state.suspicion, fit), unknown)

    idle = ca.logic_or(ca.logic_or(ended, waiting), 1 - state.running)
    settled = (ca.mmax((1 - in_use) * state.maximum) == 0) * (1 - waiting)
    chosen = first_of(suspicion == ca.mmax(suspicion)) * (suspicion > 0) * settled
    amplitudes = ca.fmin(limits.thruster_tone, (most - least) / 5)
    weighted = ca.diag(ca.DM([known.along_track, 1, 1])) @ effects[:3, :]
    scales = 2 / ticks / amplitudes / ca.sum1(weighted * effects[:3, :]).T
    # The first second does not count, because it holds the loops' transient.
    fresh = replace(state, running=ca.sum1(chosen), invalid=1, saturated=0, sums=0)
    fresh = replace(fresh, tone=chosen * amplitudes, weights=weighted @ (chosen * scales))
    state = choose(idle, fresh, state)

    # The disturbance estimate holds a failed thruster's missing thrust, so fade it out slowly.
    tone, fading = state.tone, ca.fmax(ca.fmin(state.maximum, thrusts) - amplitudes, 0)
    maximum = ca.if_else(in_use, most - (tone > 0) * (HEADROOM * (most - least) + tone), fading)
    minimum = ca.fmin(least + 1.5 * tone, maximum)
    changed = ca.mmax(ca.logic_or(minimum != state.minimum, maximum != state.maximum))
    return replace(state, suspicion=suspicion, minimum=minimum, maximum=maximum, changed=changed)


def _follow(
    state: Monitor, known: Known, disturbance: Expr, rest: Expr
) -> tuple[Monitor, Expr, Expr]:
    """Update each thruster's baseline. Also return the change from it, and its weight."""
    effects = known.nominal.expanded().effects
    by_axis = ca.DM([known.along_track * WEIGHTS[0], *WEIGHTS[1:]])
    weighted = ca.diag(by_axis / ca.sum2(effects**2)) @ effects
    strengths = ca.sum1(weighted * effects).T
    # The error of each thruster that would, alone, best explain the disturbance.
    errors = (weighted.T / ca.repmat(strengths, 1, 6)) @ disturbance
    rest = ca.fmax(state.rest - 1, rest)
    change = ca.if_else(rest, 0, errors - state.baseline)
    return replace(state, baseline=errors - (1 - FORGETTING) * change, rest=rest), change, strengths


def _judge(state: Monitor, waiting: Expr, limits: Thresholds) -> tuple[Monitor, Expr]:
    """Add the last second's response to the test. Return the state, and 1 if it has ended."""
    tested, counts = state.tone > 0, state.running * (1 - state.invalid) * (1 - waiting)
    added = ca.vertcat(state.response, ca.sumsqr(state.response), 1)
    sums = state.sums + ca.if_else(counts, added, 0)
    mean, count = sums / ca.fmax(sums[3], 1), sums[3]
    response, size = mean[:2], ca.norm_2(mean[:2])
    variance = ca.fmax(mean[2] - size**2, 0) / (2 * ca.fmax(count - 1, 1))
    margin, complete = SIGNIFICANT * ca.sqrt(variance), count >= LONGEST_TEST_S

    first = ca.horzcat(state.first_cosine, state.first_sine).T @ tested
    first_size, first_variance = ca.norm_2(first), ca.dot(state.first_variance, tested)
    allowed = first_size * ca.if_else(state.saturated, 0.5, limits.thruster_loss)
    cleared = (count >= 2) * (ca.norm_2(response - first) < 0.75 * allowed)
    lacking, quiet = (first_size - size > allowed) * (1 - cleared), size < SILENT_SHARE * first_size
    # A few seconds estimate their scatter poorly, so take at least that of the first test.
    variance_now = ca.fmax(variance, first_variance * LONGEST_TEST_S / ca.fmax(count, 1))
    significant = first_size - size > SIGNIFICANT * ca.sqrt(variance_now + first_variance)
    # A stronger suspect, which has failed meanwhile, may have distorted this response.
    foremost = ca.dot(state.suspicion, tested) >= ca.mmax(state.suspicion)
    failed = lacking * significant * ca.if_else(quiet, count >= 4, complete * foremost)
    ended = ca.logic_or(ca.logic_or(cleared, complete), failed)
    again = lacking * ca.logic_or(significant, variance > 2 * first_variance)
    # A blurred test is repeated after the other suspects' tests, or at once if it looked silent.
    priority = again * ca.if_else(quiet, state.suspicion, 1e-20)

    best = ca.fmax(state.best, complete * (size - margin))
    at_most = ca.if_else(tested * complete, size + margin + 1e-9, state.at_most)
    doubted = DOUBTED * lacking * significant * (count >= 3) * (1 - ended)
    status = ca.if_else(tested, ca.if_else(failed, WEAK + quiet, doubted), state.status)
    # A thruster that never responded has no first response, so compare it with the best.
    silent = (at_most > 0) * (at_most < SILENT_SHARE * best) * (status < WEAK)
    status = ca.if_else(silent, SILENT, status)
    # A first test that a transient has blurred is taken once more.
    sharp = variance < (limits.thruster_loss * size / 4) ** 2
    usable = ca.logic_or(sharp, ca.dot(state.at_most, tested) > 0)
    better = ca.if_else(first_size == 0, usable, (4 * variance < first_variance) * (1 - lacking))
    cosine, sine = ca.vertsplit(response)
    learnt = replace(state, first_cosine=cosine, first_sine=sine, first_variance=variance)
    state = choose(tested * complete * (1 - state.saturated) * better, learnt, state)
    suspicion = ca.if_else(tested * ended, priority, state.suspicion)
    state = replace(state, status=status, suspicion=suspicion, best=best)
    return replace(state, at_most=at_most, response=ca.DM.zeros(2), invalid=0, sums=sums), ended
