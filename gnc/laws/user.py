"""How a GNC unit runs a user's control law in one of its slots.

The user's law takes over from the unit's own without a bump. When an axis turns active, the
error and the gap between the two laws' commands are noted. Both are taken off, so that the law
starts from no error and the command does not step, and both then fade. This needs nothing from the
law, so it is the same for matrices, Python and FMUs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from gnc.allocation.dispatch import Actuators
from orbit.maths.symbols import Expr, clip, quantity

FADE_S = 60.0
_LEAST_IDLE = 1e-3


class SlotSignals(NamedTuple):
    """A law's inputs. `active` is 1 for each command that is flown."""

    error: Expr
    active: Expr
    shortfall: Expr
    """What was flown less what was asked in the last period; zero unless a limit held."""


@dataclass(frozen=True)
class Handover:
    """The state of the hand-over, by axis. A law that is active from the start has none to fade."""

    active: Expr = quantity(1, "1", "1 where the law was active in the last period")
    error: Expr = quantity(0, "1", "Offset that is taken off the law's error")
    gap: Expr = quantity(0, "1", "Offset that is added to the law's command")


def admit(sensed: SlotSignals, handover: Handover, period_s: float) -> tuple[SlotSignals, Expr]:
    """Return the law's inputs, which are zero where it is not active, and the error taken off."""
    error, active, shortfall = sensed
    taken = ca.if_else(active > handover.active, error, _faded(handover.error, period_s))
    shortfall = active * handover.active * shortfall
    return SlotSignals(ca.if_else(active, error - taken, 0), active, shortfall), taken


def take_over(
    answer: Expr, own: Expr, active: Expr, handover: Handover, period_s: float
) -> tuple[Expr, Handover]:
    """Return the command: the law's `answer` where it is active, and elsewhere the unit's `own`."""
    gap = ca.if_else(active > handover.active, own - answer, _faded(handover.gap, period_s))
    return ca.if_else(active, answer + gap, own), Handover(active, handover.error, gap)


def _faded(value: Expr, period_s: float) -> Expr:
    # The cut keeps the value out of the slow subnormal numbers.
    return (1 - period_s / FADE_S) * value * (ca.fabs(value) > 1e-30)


class Matrices(NamedTuple):
    """The law x(k + 1) = A x + B e, u = C x + D e, by column. A scalar law serves each axis."""

    A: Expr
    B: Expr
    C: Expr
    D: Expr
    unwinding: Expr
    """L, by which the shortfall of the last command corrects the state."""
    periods: Expr
    """The law's step, in periods of its slot."""


class LawState(NamedTuple):
    """What a law keeps. It restarts whenever it has been inactive."""

    state: Expr
    steps: Expr
    running: Expr
    command: Expr


def step_traced(memory: LawState, signals: SlotSignals, law: ca.Function, reads: tuple) -> LawState:
    """Advance a Python law, given the variables that it `reads`."""
    state, command = law(memory.state, memory.running, *reads)
    return LawState(state, memory.steps, ca.mmax(signals.active), command)


def step_matrices(memory: LawState, signals: SlotSignals, law: Matrices) -> LawState:
    """Advance by a period of the slot. Between the law's own steps, its last command is held."""
    order = round(law.A.numel() ** 0.5)
    a, b = (ca.reshape(matrix, order, -1) for matrix in (law.A, law.B))
    c, unwinding = ca.reshape(law.C, -1, order), ca.reshape(law.unwinding, order, -1)
    d = ca.reshape(law.D, c.shape[0], -1)
    error = ca.reshape(signals.error, b.shape[1], -1)
    count = memory.running * memory.steps
    kept = memory.running * ca.reshape(memory.state, order, -1)
    state = kept + unwinding @ ca.reshape(signals.shortfall, c.shape[0], -1)
    following = ca.if_else(count, kept, a @ state + b @ error)
    count, command = count + 1, ca.if_else(count, memory.command, ca.vec(c @ state + d @ error))
    # Unlike `mmax`, a sum leaves flight code whose loops have known lengths.
    running = ca.sum1(signals.active) > 0
    return LawState(following, count * (count < law.periods), running, command)


def always_active(last: SlotSignals, error: Expr) -> SlotSignals:
    """Return the inputs of a law that is active in every mode."""
    return SlotSignals(error, ca.DM.ones(last.active.shape), last.shortfall)


def limit_thrusts(thrusts: Expr, actuators: Actuators) -> tuple[Expr, Expr, Expr]:
    """Return thrusts in N within the limits, what the limits took, and 1 if they took any.

    A linear law asks some thrusters to pull. So all are first raised together, in the proportions
    nearest to equal that give no force and no torque, until none is below its minimum.
    """
    idle = 1 - ca.reshape(actuators.allocator.to_thrust, -1, 6) @ ca.sum2(actuators.effects)
    needed = (actuators.minimum - thrusts) * ((idle > _LEAST_IDLE) / ca.fmax(idle, _LEAST_IDLE))
    raised = thrusts + ca.fmax(ca.mmax(needed), 0) * idle
    limited = clip(raised, actuators.minimum, actuators.maximum)
    saturated = ca.mmax(ca.fabs(limited - raised)) > actuators.quantum
    return limited, saturated * (limited - raised), saturated
