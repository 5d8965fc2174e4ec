"""Flexible modes and slosh, as mass-normalised modes with the rigid hub held fixed.

With the hub's six accelerations a, its wrench w and the whole satellite's mass matrix M:

    M a + L' x'' = w,    x'' + 2 damping omega x' + omega^2 x + L a = 0.

L has a row for each mode: the linear coupling in sqrt(kg), then the angular one in sqrt(kg) m.
"""

import math
from dataclasses import dataclass, replace

import casadi as ca

from orbit.maths.symbols import Expr, exponential, quantity
from orbit.spacecraft import body
from orbit.spacecraft.body import TICK_S, Motion, Spacecraft


@dataclass(frozen=True)
class Modes:
    """Each vector has its numbers for one mode after another."""

    frequency: Expr = quantity(1, "Hz", "Of each mode, with the hub held fixed", 1e-5, 50)
    damping: Expr = quantity(0.005, "1", "Of each mode, as a share of the critical", 0, 1)
    coupling: Expr = quantity((0,) * 6, "1", "Of each: three in sqrt(kg), three in sqrt(kg) m")


@dataclass(frozen=True)
class Vibration:
    """The modes in discrete time, and their state."""

    transition: Expr = quantity(0, "1", "One step of the next two under the drive, by column")
    deflection: Expr = quantity(0, "1", "Coordinate of each mode, times its angular frequency")
    speed: Expr = quantity(0, "1", "Rate of each coordinate")
    momentum: Expr = quantity((0, 0, 0), "N.m.s", "Of the modes, in the middle of the next tick")


def discretise(modes: Modes, craft: Spacecraft) -> Expr:
    """Return the `transition`: the free satellite's exact answer to a wrench held over a tick."""
    count, coupling = modes.frequency.shape[0], ca.reshape(modes.coupling, 6, -1).T
    inverse = ca.diagcat(ca.DM.eye(3) / body.true_mass(craft), body.inverse_inertia(craft))
    symbols = ca.SX.sym("mass", count, count)
    invert = ca.Function("invert", [symbols], [ca.solve(symbols, ca.SX.eye(count))])
    light = invert(ca.DM.eye(count) - coupling @ inverse @ coupling.T)
    omega, nothing = ca.diag(2 * math.pi * modes.frequency), ca.DM(count, count)
    pulled = [-light @ omega, -2 * light @ omega @ ca.diag(modes.damping), -light]
    dynamics = ca.blockcat([[nothing, omega, nothing], pulled, [nothing] * 3])
    return exponential(dynamics * TICK_S)[: 2 * count, :]


def precess(loads: Expr, state: Vibration, rate: Expr) -> Expr:
    """Return a wrench with the gyroscopic torque of the modes' angular momentum added."""
    return ca.vertcat(loads[:3], loads[3:] - ca.cross(rate, state.momentum))


def vibrate(
    state: Vibration, modes: Modes, craft: Spacecraft, motion: Motion, rigid: Expr
) -> tuple[Vibration, Expr]:
    """Advance under the six accelerations that a rigid satellite would have; return the hub's."""
    count, coupling = modes.frequency.shape[0], ca.reshape(modes.coupling, 6, -1).T
    before = ca.vertcat(state.deflection, state.speed, coupling @ rigid)
    deflection, speed = ca.vertsplit(ca.reshape(state.transition, 2 * count, -1) @ before, count)
    gained = speed - state.speed
    momentum = coupling[:, 3:].T @ (speed + gained / 2)
    state = replace(state, deflection=deflection, speed=speed, momentum=momentum)
    return state, rigid + body.accelerated(craft, motion, coupling.T @ gained * (-1 / TICK_S))
