"""Small state-space models from responses: of a user's FMU to pulses, and of a loop to sines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg

from cosim.linear.periodic import Array, Complex, Indices, Tape
from cosim.linear.scope import Replay, refusal
from cosim.planning.system import Member
from cosim.results.analysis import Loop, Response

STEPS = 120
PULSE = 1e-8
"""In SI units: the size of the errors in science mode. A large input gets a pulse in proportion."""
MISFIT = 0.02
"""The model must repeat the FMU's answer to a random input within this share of its RMS."""
FIT_TOLERANCE = 2e-3
MOST_STATES = 60
FIT_FLOOR = 1e-5
"""A loop's sensitivity is fitted in proportion to its size, down to this."""

Matrices: TypeAlias = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class BlackBox:
    """The model of an FMU. In a period, x becomes a x + b u and the outputs become c x + d u."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    a: Array
    b: Array
    c: Array
    d: Array

    def record(self, tape: Tape, places: Callable[[str], Indices], states: Indices) -> None:
        """Put one period on the tape, given the places of each port and of x."""
        reads, writes = (
            np.concatenate([states, *map(places, ports)]) for ports in (self.inputs, self.outputs)
        )
        tape.assign(writes, np.block([[self.a, self.b], [self.c, self.d]]), reads)


def identify(
    member: Member,
    held: Mapping[str, Array],
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    replay: Replay,
) -> BlackBox:
    """Model a user's FMU from some inputs to some outputs, about the values in `held`.

    Each trial takes a fresh instance, so the FMU need not be able to save its state.
    """
    if not outputs or not inputs:
        return BlackBox((), (), *np.zeros((4, 0, 0)))
    base = np.concatenate([held[name] for name in inputs])
    pulses = np.maximum(PULSE, 1e-3 * np.abs(base))
    splits = np.cumsum([len(held[name]) for name in inputs])[:-1]

    def trial(rows: Array) -> Array:
        given = [{**held, **dict(zip(inputs, np.split(row, splits), strict=True))} for row in rows]
        return replay(member, given, outputs)

    rest = trial(np.tile(base, (STEPS, 1)))
    markov = np.zeros((STEPS, rest.shape[1], len(base)))
    for column, pulse in enumerate(pulses):
        pushed = np.tile(base, (STEPS, 1))
        pushed[0, column] += pulse
        markov[:, :, column] = (trial(pushed) - rest) / pulse
    # Rounding in the FMU's own values sets how much of a difference is signal.
    floor = 1e3 * np.finfo(float).eps * np.abs(rest).max(axis=0)[:, None] / pulses
    box = BlackBox(inputs, outputs, *realise(markov, floor))

    shaken = pulses * np.random.default_rng(0).normal(size=(STEPS, len(base)))
    answer, state = trial(base + shaken) - rest, np.zeros(len(box.a))
    misses = np.empty_like(answer)
    for k, push in enumerate(shaken):
        misses[k], state = box.c @ state + box.d @ push - answer[k], box.a @ state + box.b @ push
    if not np.all(np.linalg.norm(misses, axis=0) <= MISFIT * np.linalg.norm(answer, axis=0)):
        raise refusal(
            member, "does not answer small inputs as a linear, time-invariant system does"
        )
    return box


def realise(markov: Array, floor: Array) -> Matrices:
    """Return a, b, c and d with this (steps, outputs, inputs) pulse response.

    This is the eigensystem realisation of Juang and Pappa (1985), for each set of inputs and
    outputs that has no tie to the others. Entries below `floor` are rounding.
    """
    tied = np.abs(markov[1:]).max(axis=0) > floor
    blocks, left = [], tied.any(axis=1)
    while left.any():
        rows = np.arange(len(left)) == left.argmax()
        for _ in left:
            columns = tied[rows].any(axis=0)
            rows = tied[:, columns].any(axis=1)
        left &= ~rows
        part = markov[1:, rows][:, :, columns]
        scale = np.abs(part).max(axis=(0, 2))[:, None]
        half = len(part) // 2
        first, shifted = (
            np.block([[part[i + j + shift] / scale for j in range(half)] for i in range(half)])
            for shift in (0, 1)
        )
        u, sizes, vt = linalg.svd(first, full_matrices=False)
        noise = (floor[np.ix_(rows, columns)] / scale).max()
        order = np.count_nonzero(sizes > max(1e-12 * sizes[0], noise))
        u, root, vt = u[:, :order], np.sqrt(sizes[:order]), vt[:order]
        b, c = np.zeros((order, markov.shape[2])), np.zeros((markov.shape[1], order))
        b[:, columns] = root[:, None] * vt[:, : columns.sum()]
        c[rows] = scale * u[: rows.sum()] * root
        blocks.append(((u / root).T @ shifted @ (vt.T / root), b, c))
    a = linalg.block_diag(np.zeros((0, 0)), *(block[0] for block in blocks))
    b = np.vstack([np.zeros((0, markov.shape[2])), *(block[1] for block in blocks)])
    c = np.hstack([np.zeros((markov.shape[1], 0)), *(block[2] for block in blocks)])
    return a, b, c, markov[0]


def fitted_loop(loop: Loop) -> tuple[Matrices, float]:
    """Return A, B, C and D of the open loop at its own step, and the greatest relative misfit.

    It is the sensitivity that is fitted, so that a stable loop closes to a stable system.
    """
    wanted = np.reciprocal(1 + loop.response)
    (a, b, c, d), misfit = _fitted(loop, wanted, FIT_FLOOR, loop.stable)
    return _discrete(a - np.outer(b, c) / d, b / d, -c / d, 1 / d - 1), misfit


def fitted_plant(plant: Response) -> tuple[Matrices, float]:
    """Return the same of a plant with one input and one output."""
    # A sampled double integrator has a zero at half the rate.
    floor = FIT_FLOOR * np.abs(plant.response[plant.frequency_hz * plant.step_s > 0.1]).max()
    continuous, misfit = _fitted(plant, plant.response, floor, stable=False)
    return _discrete(*continuous), misfit


def _fitted(
    system: Response, wanted: Complex, floor: float, stable: bool
) -> tuple[tuple[Array, Array, Array, float], float]:
    """Fit a few states to a response, in the continuous time of the bilinear map.

    The system itself has two rates and some hundred states, which other tools do not take. This is
    the vector fitting of Gustavsen and Semlyen (1999), doi:10.1109/61.772353.
    """
    s = 1j * np.tan(np.pi * system.step_s * system.frequency_hz * (1 - 1e-7))
    weights = 1 / np.maximum(np.abs(wanted), floor)
    poles, misfit = np.empty(0, complex), weights * np.abs(wanted - wanted[-1]) / (1 + weights)
    best: tuple[float, Complex, Array] | None = None
    while len(poles) < MOST_STATES and (best is None or best[0] > FIT_TOLERANCE):
        place = min(abs(s[misfit.argmax()]), 1e2)
        poles = np.append(poles, place * np.array([-0.3 + 1j, -0.3 - 1j]))
        for _ in range(3):
            basis = _basis(poles, s)
            pull = _solve(np.hstack([basis, -wanted[:, None] * basis[:, :-1]]), wanted, weights)
            a, b = _realised(poles)
            poles = np.linalg.eigvals(a - np.outer(b, pull[len(poles) + 1 :])).astype(complex)
            poles = -np.abs(poles.real) + 1j * poles.imag if stable else poles
        basis = _basis(poles, s)
        residues = _solve(basis, wanted, weights)
        misfit = weights * np.abs(basis @ residues - wanted)
        if best is None or misfit.max() < best[0]:
            best = float(misfit.max()), poles, residues
    assert best
    return (*_realised(best[1]), best[2][:-1], best[2][-1]), best[0]


def _realised(poles: Complex) -> tuple[Array, Array]:
    """Return real a and b with these poles, and unit gain from the input to the states."""
    single = [(np.array([[p.real]]), [abs(p)]) for p in poles[poles.imag == 0]]
    paired = [
        (np.array([[p.real, p.imag], [-p.imag, p.real]]), [abs(p), 0])
        for p in poles[poles.imag > 0]
    ]
    blocks, columns = zip(*single, *paired, strict=True)
    return linalg.block_diag(*blocks), np.concatenate(columns)


def _basis(poles: Complex, s: Complex) -> Complex:
    """Return the response of each state of `_realised`, and a column of ones."""
    columns = [abs(p) / (s - p) for p in poles[poles.imag == 0]]
    for p in poles[poles.imag > 0]:
        common = abs(p) / ((s - p) * (s - p.conjugate()))
        columns += [common * (s - p.real), -common * p.imag]
    return np.column_stack([*columns, np.ones_like(s)])


def _solve(columns: Complex, wanted: Complex, weights: Array) -> Array:
    rows = np.column_stack([columns, wanted]) * weights[:, None]
    rows = np.vstack([rows.real, rows.imag])
    sizes = np.linalg.norm(rows[:, :-1], axis=0)
    return linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1], lapack_driver="gelsy")[0] / sizes


def _discrete(a: Array, b: Array, c: Array, d: float) -> Matrices:
    each = np.eye(len(a))
    inverse = np.linalg.inv(each - a)
    return (
        inverse @ (each + a),
        np.sqrt(2) * (inverse @ b)[:, None],
        np.sqrt(2) * (c @ inverse)[None],
        np.array([[d + c @ inverse @ b]]),
    )
