"""What formation control does at each fix: damp the swings, ramp the command and share it out."""

from dataclasses import dataclass

import casadi as ca

from gnc.formation.navigation import Fix
from gnc.formation.triangle import Nominal, about_pole
from gnc.formation.tuning import FormationTuning
from orbit.maths.symbols import Expr, quantity

BANDWIDTH = 0.2
"""Of the resonators, over the orbital rate."""


@dataclass(frozen=True)
class Swings:
    """The once-per-orbit part of the vertical and the lateral offset from the flight path."""

    value: Expr = quantity((0, 0), "m", "The two swings")
    quadrature: Expr = quantity((0, 0), "m", "Their rates over the orbital rate")


@dataclass(frozen=True)
class Ramp:
    """The once-per-orbit commands, in the order of `gnc.formation.model`."""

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


def to_gcrs(share: Expr, fix: Fix, nominal: Nominal, leader: Expr, time: Expr) -> Expr:
    """Resolve a share in the frame of `time`, to which that of the last fix turns uniformly."""
    turn = nominal.rate * (time - fix.time)
    cosine, sine = ca.cos(turn), ca.sin(turn)
    virtual = (
        (cosine * share[0] + sine * share[2]) * fix.forward
        + share[1] * ca.cross(fix.up, fix.forward)
        + (cosine * share[2] - sine * share[0]) * fix.up
    )
    return about_pole(virtual, (1 - leader) * nominal.node_offset, nominal, time)
