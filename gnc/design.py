"""Gains from eigenvalues, and the discrete forms of linear laws."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.maths.symbols import Expr, quantity

Floats: TypeAlias = NDArray[np.float64]

SPREAD = (1, 2, 4, 8, 16)
"""Eigenvalues an octave apart give a sensitivity peak of 1.6, where equal ones give 2.5."""
EQUAL = (1, 1, 1, 1, 1)


def speed_of(default: float | Sequence[float], description: str, most: float = 1) -> Expr:
    """Declare a parameter g that stands for the eigenvalue 1 - g."""
    return quantity(default, "1", description, 0, most)


def static_gains(speed: Expr, order: int, pattern: Sequence[Expr] = EQUAL) -> Expr:
    """Return the four gains of Colangelo et al.'s eq. (3), for `order` eigenvalues.

    They lie at 1 - speed * pattern. Order 4 rejects a parabola. Order 3 leaves the curvature out,
    and its last gain is zero.
    """
    first, *others = coefficients(speed, [pattern[k] for k in range(order)])
    return ca.vertcat(first - 1, *others, ca.DM.zeros(4 - order))


def dynamic_gains(speed: Expr, pattern: Sequence[float]) -> list[Expr]:
    """Return (b, k0, m0, m1, m2), which put five eigenvalues at 1 - speed * pattern."""
    c1, c2, c3, c4, c5 = coefficients(speed, pattern)
    return [c1, c2, c3 - c1 * c2, c4, c5]


def coefficients(speed: Expr, pattern: Sequence[Expr]) -> list[Expr]:
    """Expand the product of (x + speed * factor), and return all but its leading coefficient."""
    terms = [1.0]
    for factor in pattern:
        pairs = itertools.pairwise([0.0, *terms, 0.0])
        terms = [kept + factor * raised for raised, kept in pairs]
    return [term * speed**power for power, term in enumerate(terms[1:], 1)]


class StateSpace(NamedTuple):
    """A state-space model."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats


def realise(numerator: ArrayLike, denominator: ArrayLike) -> StateSpace:
    """Return the companion form of a proper ratio of polynomials, highest power first."""
    top, bottom = (np.trim_zeros(np.asarray(p, float), "f") for p in (numerator, denominator))
    if len(top) > len(bottom):
        raise ValueError("it has more zeros than poles")
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    size = len(bottom) - 1
    a = np.eye(size, k=-1)
    a[:1] = -bottom[1:]
    return StateSpace(a, np.eye(size, 1), (top[1:] - top[0] * bottom[1:])[None], top[None, :1])


def tustin(system: StateSpace, step_s: float) -> StateSpace:
    """Return the discrete form of a continuous model, by Tustin's rule."""
    a, b, c, d = system
    behind = np.linalg.inv(np.eye(len(a)) - a * step_s / 2)
    driven, direct = behind @ b * step_s, c @ behind @ b * step_s / 2
    return StateSpace(2 * behind - np.eye(len(a)), driven, c @ behind, d + direct)


def unwinding_gain(law: StateSpace) -> Floats:
    """Return L for a discrete law, such that adding L (flown - asked) to its state is stable.

    That makes the law an observer of its own state, from the command that was flown: Åström and
    Wittenmark's anti-windup. L is the Kalman gain for a unit noise on the error, with each command
    as uncertain as its first response to that noise. So it does not depend on the law's scale.
    Raises `LinAlgError` if an unstable mode is unobservable.
    """
    from scipy.linalg import solve_discrete_are

    a, b, c, d = law
    driven = itertools.accumulate(range(1, len(a)), lambda state, _: a @ state, initial=b)
    pulse = np.array([np.sum((c @ state) ** 2, axis=1) for state in driven])
    pulse[0] += np.sum(d**2, axis=1)
    # What comes before a delayed response is zero only up to rounding.
    response = pulse[np.argmax(pulse > 1e-8 * pulse.max(axis=0), axis=0), range(len(c))]
    scale = np.sqrt(np.where(response > 0, response, 1))
    seen, one = c / scale[:, None], np.eye(len(c))
    # The slight contraction keeps the equation solvable for an unobservable integrator.
    spread = solve_discrete_are((1 - 1e-7) * a.T, seen.T, b @ b.T, one)
    return a @ spread @ seen.T @ np.linalg.inv(seen @ spread @ seen.T + one) / scale
