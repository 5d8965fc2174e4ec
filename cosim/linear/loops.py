"""Every loop of a closed system: which are unstable, and their margins."""

import numpy as np
from scipy import linalg

from cosim.linear.linearise import COMMANDED, INJECTED
from cosim.linear.margins import RESOLVED_DB, frequency_grid, loop_of
from cosim.linear.periodic import Array, Periodic
from cosim.results.analysis import Loop

GROWTH = 1e-6
"""A pole further than this outside the unit circle is unstable; rounding moves one less far."""
INVOLVED = 0.05
"""A loop is blamed for a pole that its gain moves by this share of what any loop's gain does."""
OPEN = 1e-2
"""A loop whose gain nowhere reaches this is switched off, and only couplings remain."""
DECADES = 5.5
"""Each loop is followed down from half its rate by so much."""


def loops_of(closed: Periodic, resolved_db: float = RESOLVED_DB) -> list[Loop]:
    """Return the loops whose breaks a `triangular` system has."""
    closed = closed.between(lambda s: s.startswith(INJECTED), lambda s: s.startswith(COMMANDED))
    names = list(dict.fromkeys(sample.signal.removeprefix(COMMANDED) for sample in closed.outputs))
    unstable, loops = _blamed(closed, names), []
    for name in names:
        step_s = closed.step_s(COMMANDED + name)
        highest = 0.5 / step_s
        frequency = frequency_grid(highest / 10**DECADES, highest, closed.poles, closed.period_s)
        sensitivity = 1 + closed.gain(frequency, INJECTED + name, COMMANDED + name)
        loop = loop_of(name, name not in unstable, step_s, frequency, sensitivity, resolved_db)
        if np.abs(loop.response).max() > OPEN:
            loops.append(loop)
    return loops


def _blamed(closed: Periodic, names: list[str]) -> set[str]:
    """Name the loops whose gain moves an unstable pole."""
    blamed: set[str] = set()
    for k in np.flatnonzero(np.abs(closed.poles) > 1 + GROWTH).tolist():
        right, left = _eigenvectors(closed.a, k)
        seen, driven = closed.c @ right, left @ closed.b
        pull = dict.fromkeys(names, 0.0)
        for name in names:
            rows = [sample.signal == COMMANDED + name for sample in closed.outputs]
            columns = [sample.signal == INJECTED + name for sample in closed.inputs]
            pull[name] = float(np.linalg.norm(seen[rows]) * np.linalg.norm(driven[columns]))
        blamed |= {name for name in names if pull[name] >= INVOLVED * max(pull.values())}
    return blamed


def _eigenvectors(upper: Array, k: int) -> tuple[Array, Array]:
    shifted = upper - upper[k, k] * (1 + 1e-12) * np.eye(len(upper))
    unit = np.eye(len(upper))[k]
    return linalg.solve_triangular(shifted, unit), linalg.solve_triangular(shifted, unit, trans="T")
