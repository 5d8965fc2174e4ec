"""A small single-rate system with a loop's frequency response, by vector fitting.

Gustavsen and Semlyen (1999), doi:10.1109/61.772353. The loop itself has two rates and some
hundred states, which other tools' margin functions do not take.
"""

import numpy as np
from scipy import linalg

from cosim.linear.periodic import Array
from cosim.results.analysis import Loop

TOLERANCE = 2e-3
MOST_STATES = 60
FLOOR = 1e-5
"""The sensitivity is fitted in proportion to its size, down to this."""


def fitted(loop: Loop) -> tuple[tuple[Array, Array, Array, Array], float]:
    """Return A, B, C and D of the open loop at its own step, and the greatest relative misfit.

    It is the sensitivity that is fitted, so that a stable loop closes to a stable system.
    """
    # The bilinear map puts the unit circle on the imaginary axis.
    s = 1j * np.tan(np.pi * loop.step_s * loop.frequency_hz * (1 - 1e-7))
    wanted = 1 / (1 + loop.response)
    weights = 1 / np.maximum(np.abs(wanted), FLOOR)
    poles, misfit = np.empty(0, complex), weights * np.abs(wanted - wanted[-1]) / (1 + weights)
    best: tuple[float, Array, Array] | None = None
    while len(poles) < MOST_STATES and (best is None or best[0] > TOLERANCE):
        place = min(abs(s[misfit.argmax()]), 1e2)
        poles = np.append(poles, place * np.array([-0.3 + 1j, -0.3 - 1j]))
        for _ in range(3):
            basis = _basis(poles, s)
            pull = _solve(np.hstack([basis, -wanted[:, None] * basis[:, :-1]]), wanted, weights)
            a, b = _realised(poles)
            poles = np.linalg.eigvals(a - np.outer(b, pull[len(poles) + 1 :])).astype(complex)
            poles = -np.abs(poles.real) + 1j * poles.imag if loop.stable else poles
        basis = _basis(poles, s)
        residues = _solve(basis, wanted, weights)
        misfit = weights * np.abs(basis @ residues - wanted)
        if best is None or misfit.max() < best[0]:
            best = float(misfit.max()), poles, residues
    assert best
    (a, b), c, d = _realised(best[1]), best[2][:-1], best[2][-1]
    return _discrete(a - np.outer(b, c) / d, b / d, -c / d, 1 / d - 1), best[0]


def _realised(poles: Array) -> tuple[Array, Array]:
    """Return real a and b with these poles, and unit gain from the input to the states."""
    single = [(np.array([[p.real]]), [abs(p)]) for p in poles[poles.imag == 0]]
    paired = [
        (np.array([[p.real, p.imag], [-p.imag, p.real]]), [abs(p), 0])
        for p in poles[poles.imag > 0]
    ]
    blocks, columns = zip(*single, *paired, strict=True)
    return linalg.block_diag(*blocks), np.concatenate(columns)


def _basis(poles: Array, s: Array) -> Array:
    """Return the response of each state of `_realised`, and a column of ones."""
    columns = [abs(p) / (s - p) for p in poles[poles.imag == 0]]
    for p in poles[poles.imag > 0]:
        common = abs(p) / ((s - p) * (s - p.conjugate()))
        columns += [common * (s - p.real), -common * p.imag]
    return np.column_stack([*columns, np.ones_like(s)])


def _solve(columns: Array, wanted: Array, weights: Array) -> Array:
    rows = np.column_stack([columns, wanted]) * weights[:, None]
    rows = np.vstack([rows.real, rows.imag])
    sizes = np.linalg.norm(rows[:, :-1], axis=0)
    return linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1], lapack_driver="gelsy")[0] / sizes


def _discrete(a: Array, b: Array, c: Array, d: float) -> tuple[Array, Array, Array, Array]:
    each = np.eye(len(a))
    inverse = np.linalg.inv(each - a)
    return (
        inverse @ (each + a),
        np.sqrt(2) * (inverse @ b)[:, None],
        np.sqrt(2) * (c @ inverse)[None],
        np.array([[d + c @ inverse @ b]]),
    )
