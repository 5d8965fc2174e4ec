"""What the equations are written on: CasADi expressions, grouped in records that carry units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, Literal, TypeAlias, TypeVar

import casadi as ca

Expr: TypeAlias = Any
"""A CasADi column vector or scalar: SX or MX when an FMU is built, DM or a float in a test."""

Kind: TypeAlias = Literal[
    "number",  # Nothing special.
    "flag",  # 0 or 1. As a parameter, its scenario key is true or false.
    "mode",  # A GNC unit's mode, as one of `gnc.signals`.
    "reason",  # Why the mode was entered.
    "status",  # Which input a GNC unit doubts, as one of `gnc.input_checks.Status`.
    "saturation",  # 1 while an actuator cannot meet the demand.
    "clock",  # A time stamp, or a sum of times.
    "quaternion",  # An attitude, scalar first.
    "limit",  # A gate or slew limit that only large errors meet. A linear model lifts it.
    "quantum",  # The step of a quantiser. A linear model takes its rounding as white noise.
    "noise",  # The memory of a noise source. A linear model starts it at rest.
    "running",  # 1 once a user's law has started. A linear model starts it so.
    "periods",  # How many periods of its slot a step of a user's law takes.
    "error",  # What a law in a slot holds near zero.
    "shortfall",  # What the limits took from a law's last command.
]
"""What a variable means, where a tool must know. No tool reads that from the variable's name."""

Record = TypeVar("Record")


def quantity(
    default: float | Sequence[float],
    unit: str,
    description: str,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    *,
    kind: Kind = "number",
) -> Any:
    """Declare a field of a parameter or state record.

    The FMU variable, the scenario key and their documentation all come from this declaration.
    The default gives the size. Values are in SI units, and the limits are inclusive.
    """
    value = tuple(map(float, default)) if isinstance(default, Sequence) else float(default)
    metadata = {"unit": unit, "description": description, "minimum": minimum, "maximum": maximum}
    return field(default=value, metadata=metadata | {"kind": kind})


def switch(default: bool, description: str) -> Any:
    """Declare a parameter that is on or off, as 1 or 0."""
    return quantity(default, "1", description, 0, 1, kind="flag")


def threshold(default: float, unit: str, description: str) -> Any:
    """Declare a parameter of the kind "limit": one that only large errors meet."""
    return quantity(default, unit, description, 0, kind="limit")


def polynomial_at(coefficients: Expr, interval: Expr, time: Expr, size: int = 3) -> Expr:
    """Evaluate the polynomial that a slow FMU publishes for the period ahead.

    `coefficients` holds `size` values for each power of (time - start) / length, lowest power
    first. `interval` is (start, length) in seconds.
    """
    fraction = (time - interval[0]) / interval[1]
    value = coefficients[-size:]
    for first in range(coefficients.shape[0] - 2 * size, -1, -size):
        value = value * fraction + coefficients[first : first + size]
    return value


def polynomial_rate_at(coefficients: Expr, interval: Expr, time: Expr, size: int = 3) -> Expr:
    """Evaluate the time derivative of the polynomial of `polynomial_at`."""
    fraction = (time - interval[0]) / interval[1]
    degree = coefficients.shape[0] // size - 1
    rate = degree * coefficients[-size:]
    for power in range(degree - 1, 0, -1):
        rate = rate * fraction + power * coefficients[power * size : (power + 1) * size]
    return rate / interval[1]


def clip(value: Expr, lowest: Expr, highest: Expr) -> Expr:
    """Limit each element to a range."""
    return ca.fmin(ca.fmax(value, lowest), highest)


def largest(values: Expr) -> Expr:
    """Return a vector's greatest number, and at least -1e300.

    It is quicker than `ca.mmax`: halves are compared side by side, and NaN is dropped just once.
    """
    return _halving(ca.fmax, ca.fmax(values, -1e300))


def smallest(values: Expr) -> Expr:
    """Return the least, and at most 1e300, in the same way."""
    return _halving(ca.fmin, ca.fmin(values, 1e300))


def _halving(pick: Callable[[Expr, Expr], Expr], values: Expr) -> Expr:
    while (count := values.shape[0]) > 1:
        values = pick(values[: (count + 1) // 2], values[count // 2 :])
    return values


def quantise(value: Expr, quantum: Expr) -> Expr:
    """Round each element to the nearest multiple of a positive quantum."""
    # CasADi would turn a product with 1 / quantum into a division in every tick.
    return ca.floor(value * (2 / (2 * quantum)) + 0.5) * quantum


def exponential(matrix: Expr) -> Expr:
    """Return a matrix's exponential by scaling and squaring; CasADi's `expm` generates no C."""
    squarings, identity = 14, ca.DM.eye(matrix.shape[0])
    small = matrix / 2**squarings
    result = identity
    for order in range(6, 0, -1):
        result = identity + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result


def first_of(flags: Expr) -> Expr:
    """Return a vector of flags with only the first 1 left in it."""
    first, found = [], 0
    for flag in ca.vertsplit(flags):
        first.append(ca.logic_and(flag, 1 - found))
        found = ca.logic_or(found, flag)
    return ca.vertcat(*first)


def choose(condition: Expr, when_true: Record, when_false: Record) -> Record:
    """Select between two records of the same kind, field by field."""
    chosen = {}
    for name, value in vars(when_true).items():
        other = getattr(when_false, name)
        chosen[name] = value if value is other else ca.if_else(condition, value, other)
    return type(when_true)(**chosen)
