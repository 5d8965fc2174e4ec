"""The tasks of formation control: measure the pair, plan each orbit, and steer at each fix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc.formation import laws
from gnc.formation.laws import PAPER, FormationTuning
from gnc.formation.triangle import Nominal, OrbitMean, about_pole, accumulate, triangle
from gnc.laws.user import SlotSignals, always_active
from gnc.navigation import Pair
from orbit.maths.symbols import Expr, choose, quantity

GATE_GROWTH_M_S = 30.0
"""No variable of a formation worth holding moves faster. A gate that widens at this rate from the
last accepted fix never locks out a formation that has really moved."""
PLAUSIBLE_M = 1e7
BANDWIDTH = 0.2
"""The bandwidth of the filters in `resonate`, divided by the orbital rate."""


@dataclass(frozen=True)
class AcceptedFix:
    """What the last accepted fix showed."""

    time: Expr = quantity(0, "s", "Time of the fix")
    forward: Expr = quantity((0, 0, 0), "1", "The frame's first axis, GCRS")
    up: Expr = quantity((0, 0, 0), "1", "Its third axis, GCRS")
    secular: Expr = quantity((0, 0, 0), "m", "rho_xw, rho_zw and d_w")
    offsets: Expr = quantity((0, 0), "m", "Vertical and lateral offset from the flight path")
    distance_rate: Expr = quantity(0, "m/s", "Rate of the distance")
    known: Expr = quantity(0, "1", "1 once two fixes in a row have agreed; 0 for a candidate")
    gap: Expr = quantity(0, "s", "Time without one since; zero if this step had a fix")
    longest_gap: Expr = quantity(0, "s", "The longest such time in this orbit")


@dataclass(frozen=True)
class Swings:
    """The once-per-orbit part of the vertical and the lateral offset from the flight path."""

    value: Expr = quantity((0, 0), "m", "The two swings")
    quadrature: Expr = quantity((0, 0), "m", "Their rates over the orbital rate")


@dataclass(frozen=True)
class Ramp:
    """The once-per-orbit commands, in the order of `gnc.formation.laws`."""

    start: Expr = quantity((0,) * 4, "m/s2", "Command at the start of this orbit")
    end: Expr = quantity((0,) * 4, "m/s2", "Command at the end of this orbit")


def resonate(swings: Swings, offsets: Expr, turn: Expr) -> Swings:
    """Advance both band-pass filters by a step in which the orbit turns by `turn` rad."""
    # The offset keeps a swing that fades in a long outage out of the slow subnormal numbers.
    value = swings.value + BANDWIDTH * turn * (offsets + 1e-30 - swings.value)
    cosine, sine, rate = ca.cos(turn), ca.sin(turn), swings.quadrature
    return Swings(cosine * value + sine * rate, cosine * rate - sine * value)


def damp(swings: Swings, tuning: FormationTuning) -> Expr:
    """Return the differential commands along o1 and o2, m/s^2.

    In a free swing the distance rate is -2 omega times the vertical offset, so the first is a rate
    damper too. Limiting the amplitude keeps a sinusoid, where clipping would put harmonics into
    the science band.
    """
    gain = tuning.damper_gain
    excess_squared = (gain / tuning.damper_limit) ** 2 * (swings.value**2 + swings.quadrature**2)
    return gain * ca.vertcat(swings.value[0], -swings.quadrature[1]) / ca.sqrt(1 + excess_squared)


def to_gcrs(share: Expr, fix: AcceptedFix, nominal: Nominal, leader: Expr, time: Expr) -> Expr:
    """Resolve a share in the frame of `time`, to which that of the last fix turns uniformly."""
    turn = nominal.rate * (time - fix.time)
    cosine, sine = ca.cos(turn), ca.sin(turn)
    forward, up = cosine * share[0] + sine * share[2], cosine * share[2] - sine * share[0]
    virtual = forward * fix.forward + share[1] * ca.cross(fix.up, fix.forward) + up * fix.up
    return about_pole(virtual, (1 - leader) * nominal.node_offset, nominal, time)


class FormationStates(NamedTuple):
    """All that formation control keeps. The last two are this satellite's command, in m/s^2."""

    fix: AcceptedFix
    window: OrbitMean
    prediction: laws.Prediction
    ramp: Ramp
    swings: Swings
    share: Expr
    share_gcrs: Expr


class FormationParameters(NamedTuple):
    """The law's number, the formation to hold, the gains, 1 on the leader, and the time step."""

    law: Expr
    nominal: Nominal
    tuning: FormationTuning
    leader: Expr
    step_s: float


def navigate(states: FormationStates, pair: Pair, known: FormationParameters) -> FormationStates:
    """Screen this step's fix and add it to the orbit's mean. A gap is bridged by a straight line.

    Leaving a gap out instead would bias the mean by the part of the ripple that fell into it.
    """
    last, window, step_s = states.fix, states.window, known.step_s
    seen = triangle(pair, known.nominal)
    forward, up = seen.axes[:, 0], seen.axes[:, 2]
    new = AcceptedFix(pair.time, forward, up, seen.secular, seen.offsets, seen.distance_rate)
    jump_squared = ca.sumsqr(ca.vertcat(new.secular - last.secular, new.offsets - last.offsets))
    widest = known.tuning.gate + GATE_GROWTH_M_S * (last.known * last.gap + step_s)
    # Written so that a fix that is not a number is rejected.
    accepted = pair.valid * (jump_squared <= widest**2)
    candidate = pair.valid * (1 - last.known) * (jump_squared <= PLAUSIBLE_M**2)
    fix = choose(ca.logic_or(accepted, candidate), replace(new, known=accepted), last)

    # The gap went into the integral at the old value, or at zero before the first fix.
    value, held = fix.known * fix.secular, last.known * last.secular
    bridged_s = ca.fmin(last.gap, window.elapsed) * (1 - last.known / 2)
    window = replace(window, integral=window.integral + (value - held) * bridged_s)
    gap = (1 - accepted) * (last.gap + step_s)
    fix = replace(fix, gap=gap, longest_gap=ca.fmax(last.longest_gap, gap))
    return states._replace(fix=fix, window=accumulate(window, value, step_s, known.nominal.period))


def plan_orbit(states: FormationStates, known: FormationParameters) -> FormationStates:
    """Predict the orbit that begins. The formation law then sets the end of its ramp."""
    fix, ramp, speed = states.fix, states.ramp, known.tuning.predictor_speed
    seen = states.window.mean, fix.longest_gap, ramp.end
    predicted = laws.predict(states.prediction, *seen, known.nominal, speed)
    fix, ramp = replace(fix, longest_gap=fix.gap), replace(ramp, start=ramp.end)
    return states._replace(fix=fix, prediction=predicted, ramp=ramp)


def choose_command(states: FormationStates, known: FormationParameters) -> Expr:
    """Return the command of whichever of our two laws is selected."""
    given = states.prediction, known.nominal, known.tuning
    return ca.if_else(known.law == PAPER, laws.paper_law(*given), laws.along_track_law(*given))


def signals(last: SlotSignals, states: FormationStates) -> SlotSignals:
    """Return what a user's law reads."""
    return always_active(last, -states.prediction.state)


def deliver(command: Expr, tuning: FormationTuning) -> tuple[Expr, Expr]:
    """Return a user's command within the limits, and its shortfall."""
    limited = laws.limited(command, tuning)
    return limited, limited - command


def steer(
    states: FormationStates, known: FormationParameters, time: Expr, lead_s: float
) -> FormationStates:
    """Add the dampers to the ramp, and aim this satellite's share for `lead_s` after `time`.

    A step once per orbit would break the spectral bound. The ramp lags by half an orbit, as the
    measured mean does, so the embedded model needs no delay.
    """
    law, nominal, tuning, leader, step_s = known
    # Without a fix the dampers fade out, because they cannot see when the swing has ended.
    fix, fresh, ramp = states.fix, states.fix.gap == 0, states.ramp
    swings = resonate(states.swings, fresh * fix.offsets, nominal.rate * step_s)
    rate_damping = ca.vertcat(-tuning.paper_damping * fresh * fix.distance_rate, 0)
    damping = ca.if_else(law == PAPER, rate_damping, damp(swings, tuning))
    command = ramp.start + states.window.elapsed / nominal.period * (ramp.end - ramp.start)
    differential = ca.vertcat(command[2] + damping[0], damping[1], command[3])
    share = ca.vertcat(command[0], 0, command[1]) + (leader - 0.5) * differential
    aimed = to_gcrs(share, fix, nominal, leader, time + lead_s)
    return states._replace(swings=swings, share=share, share_gcrs=aimed)
