"""A timetable of faults, and the values that it gives a plant's fault inputs.

The table is read only when an entry begins or ends a ramp. The ticks between follow the few entries
that are ramping, so a tick costs the same however long the table is.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import casadi as ca

from orbit.maths.symbols import Expr, clip

Kinds: TypeAlias = Sequence[Literal["factor", "offset", "switch"]]
"""Of each channel. Where entries overlap, factors multiply, offsets add, and any sets a switch."""
RAMPS = 4
"""While more entries than these are ramping, the table is read in every tick."""
EARLY_S = 1e-4
"""An entry starts and ends this much before its times, which lie on ticks but for rounding."""


class Timetable(NamedTuple):
    """Each vector has an element for each entry. Channels count from 1 over all faults."""

    channel: Expr
    value: Expr
    start: Expr
    end: Expr
    ramp: Expr


class Reading(NamedTuple):
    """The table at one time: the ramping entries, the channels without them, and until when."""

    ramps: Expr
    steady: Expr
    expires: Expr


def read(table: Timetable, kinds: Kinds, time: Expr, ahead_s: Expr) -> Reading:
    """Go through the table as of `ahead_s` from now. On MX symbols this stays a loop."""
    width = len(Timetable._fields)
    first = Reading(ca.DM.zeros(width * RAMPS), ca.DM([kind == "factor" for kind in kinds]), 1e300)
    splits = [0, width * RAMPS, width * RAMPS + len(kinds), width * RAMPS + len(kinds) + 1]
    so_far, row, now = ca.SX.sym("so_far", splits[-1]), ca.SX.sym("row", width), ca.SX.sym("now")
    taken = _take(Reading(*ca.vertsplit(so_far, splits)), row, kinds, now)
    step = ca.Function("take", [so_far, row, now], [ca.vertcat(*taken)])
    rows, then = ca.horzcat(*table).T, time + ahead_s + EARLY_S
    whole = step.fold(rows.shape[1])(ca.vertcat(*first), rows, then)
    return Reading(*ca.vertsplit(whole, splits))


def watch(reading: Reading, time: Expr, ahead_s: Expr) -> tuple[Expr, Expr]:
    """Return 1 if the table must be read again, and 1 if a channel may change."""
    stale = time + ahead_s + EARLY_S >= reading.expires
    return stale, ca.logic_or(stale, reading.ramps[0])


def play(
    reading: Reading, kinds: Kinds, sizes: Sequence[int], time: Expr, ahead_s: Expr
) -> tuple[Expr, ...]:
    """Return the channels `ahead_s` from now, cut into vectors of these sizes."""
    levels = reading.steady
    for row in ca.vertsplit(reading.ramps, len(Timetable._fields)):
        levels = _applied(levels, row, kinds, time + ahead_s + EARLY_S)
    return tuple(ca.vertsplit(levels, [sum(sizes[:k]) for k in range(len(sizes) + 1)]))


def _take(reading: Reading, row: Expr, kinds: Kinds, now: Expr) -> Reading:
    """Add an entry. One that is ramping joins the front of `ramps`, and pushes the last one out."""
    channel, _, start, end, ramp = ca.vertsplit(row)
    ramp = ca.fmax(ramp, 1e-9)
    edges = ca.vertcat(start, start + ramp, end - ramp, end)
    passed = edges <= now
    ramping = (channel > 0) * passed[0] * (1 - passed[3]) * ca.logic_or(1 - passed[1], passed[2])
    kept, out = reading.ramps[: -row.numel()], reading.ramps[-row.numel() :]
    following = ca.if_else(ramping * out[0], now, ca.mmin(ca.if_else(passed, 1e300, edges)))
    return Reading(
        ca.if_else(ramping, ca.vertcat(row, kept), reading.ramps),
        _applied(reading.steady, ca.if_else(ramping, out, row), kinds, now),
        ca.fmin(reading.expires, following),
    )


def _applied(levels: Expr, row: Expr, kinds: Kinds, now: Expr) -> Expr:
    channel, value, start, end, ramp = ca.vertsplit(row)
    rise = clip(ca.fmin(now - start, end - now) / ca.fmax(ramp, 1e-9), 0, 1)
    weight = rise**2 * (3 - 2 * rise)

    def changed(kind: str, level: Expr, is_own: Expr) -> Expr:
        change = ca.if_else(is_own, weight * (value - (kind == "factor")), 0)
        if kind == "switch":
            return ca.fmax(level, change)
        return level * (1 + change) if kind == "factor" else level + change

    return ca.vertcat(*(changed(kind, levels[k], channel == k + 1) for k, kind in enumerate(kinds)))
