"""From the pair's fixes to the measurements of formation control, through outliers and outages."""

from dataclasses import dataclass, replace

import casadi as ca

from gnc.formation.averaging import OrbitMean, accumulate
from gnc.formation.triangle import Nominal, triangle
from gnc.nggm.pair import Pair
from orbit.maths.symbols import Expr, choose, quantity

GATE_GROWTH_M_S = 30.0
"""No variable of a formation worth holding moves faster. A gate that widens at this rate from the
last accepted fix never locks out a formation that has really moved."""
FIRST_GATE_M = 1e7
"""For the first fix, which has none before it."""


@dataclass(frozen=True)
class Fix:
    """What the last accepted fix showed."""

    time: Expr = quantity(0, "s", "Its instant")
    forward: Expr = quantity((0, 0, 0), "1", "The frame's first axis, GCRS")
    up: Expr = quantity((0, 0, 0), "1", "Its third axis, GCRS")
    secular: Expr = quantity((0, 0, 0), "m", "rho_xw, rho_zw and d_w")
    offsets: Expr = quantity((0, 0), "m", "Vertical and lateral offset from the flight path")
    distance_rate: Expr = quantity(0, "m/s", "Rate of the distance")
    known: Expr = quantity(0, "1", "1 once a fix has been accepted")


@dataclass(frozen=True)
class Gaps:
    """Time without an accepted fix."""

    current: Expr = quantity(0, "s", "Up to now; zero if this step had one")
    longest: Expr = quantity(0, "s", "The longest in this orbit")


def navigate(
    last: Fix, gaps: Gaps, window: OrbitMean, pair: Pair, nominal: Nominal, gate: Expr, step_s: Expr
) -> tuple[Fix, Gaps, OrbitMean]:
    """Screen this step's fix and add it to the orbit's mean. A gap is bridged by a straight line.

    Leaving a gap out instead would bias the mean by the part of the ripple that fell into it.
    """
    seen = triangle(pair, nominal)
    fix = Fix(
        pair.time,
        seen.axes[:, 0],
        seen.axes[:, 2],
        seen.secular,
        seen.offsets,
        seen.distance_rate,
        1,
    )
    jump = ca.vertcat(fix.secular - last.secular, fix.offsets - last.offsets)
    widest = ca.if_else(last.known, gate + GATE_GROWTH_M_S * (gaps.current + step_s), FIRST_GATE_M)
    # Written so that a fix that is not a number is rejected.
    accepted = pair.valid * (ca.sumsqr(jump) <= widest**2)
    fix = choose(accepted, fix, last)

    # The gap went into the integral at the old value. Before the first fix there was none.
    bridged_s = ca.fmin(gaps.current, window.elapsed) * (1 - last.known / 2)
    window = replace(window, integral=window.integral + (fix.secular - last.secular) * bridged_s)
    current = (1 - accepted) * (gaps.current + step_s)
    gaps = Gaps(current, ca.fmax(gaps.longest, current))
    return fix, gaps, accumulate(window, fix.secular, step_s, nominal.period)
