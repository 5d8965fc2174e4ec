"""The tasks of formation control: measure the pair, plan each orbit, and steer at each fix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc.formation import laws
from gnc.formation.laws import PAPER, FormationTuning
from gnc.formation.triangle import Nominal, OrbitMean, about_pole, accumulate, triangle
from gnc.navigation import Pair
from orbit.maths.symbols import Expr, choose, quantity

GATE_GROWTH_M_S = 30.0
"""No variable of a formation worth holding moves faster. A gate that widens at this rate from the
last accepted fix never locks out a formation that has really moved."""
PLAUSIBLE_M = 1e7


@dataclass(frozen=True)
class AcceptedFix:
    """What the last accepted fix showed."""

    time: Expr = quantity(0, "s", "Its instant")
    forward: Expr = quantity((0, 0, 0), "1", "The frame's first axis, GCRS")
    up: Expr = quantity((0, 0, 0), "1", "Its third axis, GCRS")
    secular: Expr = quantity((0, 0, 0), "m", "rho_xw, rho_zw and d_w")
    offsets: Expr = quantity((0, 0), "m", "Vertical and lateral offset from the flight path")
    distance_rate: Expr = quantity(0, "m/s", "Rate of the distance")
    known: Expr = quantity(0, "1", "1 once two fixes in a row have agreed; 0 for a candidate")


@dataclass(frozen=True)
class Gaps:
    """Time without an accepted fix."""

    current: Expr = quantity(0, "s", "Up to now; zero if this step had one")
    longest: Expr = quantity(0, "s", "The longest in this orbit")


def navigate(
    last: AcceptedFix,
    gaps: Gaps,
    window: OrbitMean,
    pair: Pair,
    nominal: Nominal,
    gate: Expr,
    step_s: Expr,
) -> tuple[AcceptedFix, Gaps, OrbitMean]:
    """Screen this step's fix and add it to the orbit's mean. A gap is bridged by a straight line.

    Leaving a gap out instead would bias the mean by the part of the ripple that fell into it.
    """
    seen = triangle(pair, nominal)
    forward, up = seen.axes[:, 0], seen.axes[:, 2]
    new = AcceptedFix(pair.time, forward, up, seen.secular, seen.offsets, seen.distance_rate)
    jump_squared = ca.sumsqr(ca.vertcat(new.secular - last.secular, new.offsets - last.offsets))
    widest = gate + GATE_GROWTH_M_S * (last.known * gaps.current + step_s)
    # Written so that a fix that is not a number is rejected.
    accepted = pair.valid * (jump_squared <= widest**2)
    candidate = pair.valid * (1 - last.known) * (jump_squared <= PLAUSIBLE_M**2)
    fix = choose(ca.logic_or(accepted, candidate), replace(new, known=accepted), last)

    # The gap went into the integral at the old value, or at zero before the first fix.
    value, held = fix.known * fix.secular, last.known * last.secular
    bridged_s = ca.fmin(gaps.current, window.elapsed) * (1 - last.known / 2)
    window = replace(window, integral=window.integral + (value - held) * bridged_s)
    current = (1 - accepted) * (gaps.current + step_s)
    gaps = Gaps(current, ca.fmax(gaps.longest, current))
    return fix, gaps, accumulate(window, value, step_s, nominal.period)


BANDWIDTH = 0.2
"""Of the resonators, over the orbital rate."""


@dataclass(frozen=True)
class Swings:
    """The once-per-orbit part of the vertical and the lateral offset from the flight path."""

    value: Expr = quantity((0, 0), "m", "The two swings")
    quadrature: Expr = quantity((0, 0), "m", "Their rates over the orbital rate")


@dataclass(frozen=True)
class Ramp:
    """The once-per-orbit commands, in the order of `gnc.formation.laws`."""

    start: Expr = quantity((0,) * 4, "m/s2", "At the start of this orbit")
    end: Expr = quantity((0,) * 4, "m/s2", "At its end")


def resonate(swings: Swings, offsets: Expr, turn: Expr) -> Swings:
    """Advance both band-pass filters by a step in which the orbit turns by `turn` rad."""
    # The offset keeps a swing that fades in a long outage out of the slow subnormal numbers.
    value = swings.value + BANDWIDTH * turn * (offsets + 1e-30 - swings.value)
    cosine, sine = ca.cos(turn), ca.sin(turn)
    return Swings(
        value=cosine * value + sine * swings.quadrature,
        quadrature=cosine * swings.quadrature - sine * value,
    )


def damp(swings: Swings, tuning: FormationTuning) -> Expr:
    """Return the differential commands along o1 and o2, m/s^2.

    In a free swing the distance rate is -2 omega times the vertical offset, so the first is a rate
    damper too. Limiting the amplitude keeps a sinusoid, where clipping would put harmonics into
    the science band.
    """
    gain = tuning.damper_gain
    excess_squared = (gain / tuning.damper_limit) ** 2 * (swings.value**2 + swings.quadrature**2)
    return gain * ca.vertcat(swings.value[0], -swings.quadrature[1]) / ca.sqrt(1 + excess_squared)


def own_share(ramp: Ramp, fraction: Expr, damping: Expr, leader: Expr) -> Expr:
    """Return one satellite's acceleration along o1, o2 and o3, this far through the orbit.

    A step once per orbit would break the spectral bound. The ramp lags by half an orbit, as the
    measured mean does, so the embedded model needs no delay.
    """
    command = ramp.start + fraction * (ramp.end - ramp.start)
    mean = ca.vertcat(command[0], 0, command[1])
    differential = ca.vertcat(command[2] + damping[0], damping[1], command[3])
    return mean + (leader - 0.5) * differential


def to_gcrs(share: Expr, fix: AcceptedFix, nominal: Nominal, leader: Expr, time: Expr) -> Expr:
    """Resolve a share in the frame of `time`, to which that of the last fix turns uniformly."""
    turn = nominal.rate * (time - fix.time)
    cosine, sine = ca.cos(turn), ca.sin(turn)
    virtual = (
        (cosine * share[0] + sine * share[2]) * fix.forward
        + share[1] * ca.cross(fix.up, fix.forward)
        + (cosine * share[2] - sine * share[0]) * fix.up
    )
    return about_pole(virtual, (1 - leader) * nominal.node_offset, nominal, time)


class FormationParameters(NamedTuple):
    """The law's number, the formation to hold, and the gains."""

    law: Expr
    nominal: Nominal
    tuning: FormationTuning


class Steered(NamedTuple):
    """This satellite's command in m/s^2: in the formation frame, and aimed in GCRS."""

    swings: Swings
    share: Expr
    aimed: Expr


def plan_orbit(
    prediction: laws.Prediction,
    ramp: Ramp,
    gaps: Gaps,
    window: OrbitMean,
    settings: FormationParameters,
) -> tuple[laws.Prediction, Ramp, Gaps]:
    """Predict the orbit that begins. The formation law then sets the end of its ramp."""
    _, nominal, tuning = settings
    predicted = laws.predict(
        prediction, window.mean, gaps.longest, ramp.end, nominal, tuning.predictor_speed
    )
    return predicted, replace(ramp, start=ramp.end), replace(gaps, longest=gaps.current)


def ramp_on(ramp: Ramp, command: Expr) -> Ramp:
    """Return the next orbit's ramp, towards a command that no law has chosen."""
    return Ramp(ramp.end, command)


def choose_command(predicted: laws.Prediction, settings: FormationParameters) -> Expr:
    """Return the command of the chosen one of our two laws."""
    law, nominal, tuning = settings
    return ca.if_else(
        law == PAPER,
        laws.paper_law(predicted, nominal, tuning),
        laws.along_track_law(predicted, nominal, tuning),
    )


def signals(predicted: laws.Prediction) -> tuple[Expr, Expr]:
    """Return what a user's law reads, and that it is always active."""
    return -predicted.state, ca.DM.ones(4)


def deliver(command: Expr, tuning: FormationTuning) -> tuple[Expr, Expr]:
    """Return a user's command within the limits, and what they took from it."""
    limited = laws.limited(command, tuning)
    return limited, limited - command


def steer(
    swings: Swings,
    ramp: Ramp,
    fix: AcceptedFix,
    gaps: Gaps,
    window: OrbitMean,
    settings: FormationParameters,
    leader: Expr,
    time: Expr,
    step_s: float,
    lead_s: float,
) -> Steered:
    """Add the dampers to the ramp, and aim this satellite's share for `lead_s` after `time`."""
    law, nominal, tuning = settings
    # Without a fix the dampers fade out; they cannot know when their work is done.
    fresh = gaps.current == 0
    swings = resonate(swings, fresh * fix.offsets, nominal.rate * step_s)
    rate_damping = ca.vertcat(-tuning.paper_damping * fresh * fix.distance_rate, 0)
    damping = ca.if_else(law == PAPER, rate_damping, damp(swings, tuning))
    share = own_share(ramp, window.elapsed / nominal.period, damping, leader)
    return Steered(swings, share, to_gcrs(share, fix, nominal, leader, time + lead_s))


def report(share: Expr) -> Expr:
    """Publish the command."""
    return share
