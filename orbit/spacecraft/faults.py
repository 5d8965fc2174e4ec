"""A timetable of faults, and the values that it gives a plant's fault inputs."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import casadi as ca

from orbit.maths.symbols import Expr, clip

Kind: TypeAlias = Literal["factor", "offset", "switch"]
EARLY_S = 1e-4
"""An entry starts and ends this much before its times, which lie on ticks but for rounding."""


class Timetable(NamedTuple):
    """Each vector has an element for each entry. Channels count from 1 over all faults."""

    channel: Expr
    value: Expr
    start: Expr
    end: Expr
    ramp: Expr


def play(
    table: Timetable, faults: Sequence[tuple[Kind, int]], time: Expr, ahead_s: Expr = 0
) -> tuple[Expr, ...]:
    """Return the value, `ahead_s` from now, of each fault of the given kind and size.

    Where entries overlap, factors multiply, offsets add, and a switch is on if any sets it.
    """
    time = time + ahead_s
    inside = ca.fmin(time + EARLY_S - table.start, table.end - time - EARLY_S)
    rise = clip(inside / ca.fmax(table.ramp, 1e-9), 0, 1)
    weights = rise**2 * (3 - 2 * rise)

    def element(kind: Kind, channel: int) -> Expr:
        changes = (table.channel == channel) * weights * (table.value - (kind == "factor"))
        if kind == "factor":
            return math.prod(1 + change for change in ca.vertsplit(changes))
        return ca.mmax(changes) if kind == "switch" else ca.sum1(changes)

    values, first = [], 1
    for kind, size in faults:
        values.append(ca.vertcat(*(element(kind, first + k) for k in range(size))))
        first += size
    return tuple(values)
