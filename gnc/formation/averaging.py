"""Means over consecutive orbits, which take out the ripple that the Earth's flattening leaves."""

from dataclasses import dataclass

import casadi as ca

from orbit.maths.symbols import Expr, quantity


@dataclass(frozen=True)
class OrbitMean:
    """A window of one nodal period, and the result of the one before."""

    elapsed: Expr = quantity(0, "s", "Time since the window opened")
    integral: Expr = quantity(0, "1", "Of the signal over that time")
    mean: Expr = quantity(0, "1", "Of the signal over the last whole window")
    closed: Expr = quantity(0, "1", "1 if a window closed in the last step")


def empty_mean(size: int) -> OrbitMean:
    """Return the start values for a signal of this many elements."""
    return OrbitMean(integral=(0.0,) * size, mean=(0.0,) * size)


def accumulate(window: OrbitMean, value: Expr, step_s: Expr, period_s: Expr) -> OrbitMean:
    """Add a value that holds for one step.

    The step in which a window closes is split between the two windows, so that the ripple cancels
    whether or not the step divides the period.
    """
    elapsed, integral = window.elapsed + step_s, window.integral + value * step_s
    beyond = elapsed - period_s
    closed = beyond >= 0
    return OrbitMean(
        elapsed=ca.if_else(closed, beyond, elapsed),
        integral=ca.if_else(closed, value * beyond, integral),
        mean=ca.if_else(closed, (integral - value * beyond) * (1 / period_s), window.mean),
        closed=closed,
    )
