"""Linear systems that repeat after some ticks, held exactly as one step of that whole period."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

Array: TypeAlias = NDArray[np.float64]
Complex: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.intp]
Marks: TypeAlias = NDArray[np.bool_]
Matrices: TypeAlias = tuple[Array, Array, Array, Array]

_SAMPLES_BACK = 60
"""A loop's delay is taken to be shorter than this."""
_LEAK = 1e-4
"""An answer below this share of the greatest comes by a side path, such as a coupling of axes."""


class Sample(NamedTuple):
    """One value of a signal within the period."""

    signal: str
    time_s: float


@dataclass(frozen=True)
class Periodic:
    """x' = a x + b u and y = c x + d u, where u and y hold all the samples of one period."""

    a: Array
    b: Array
    c: Array
    d: Array
    inputs: tuple[Sample, ...]
    outputs: tuple[Sample, ...]
    period_s: float

    def between(self, inputs: Callable[[str], bool], outputs: Callable[[str], bool]) -> "Periodic":
        """Keep these signals, and the states that lie on a path from the one to the other."""
        columns = [k for k, sample in enumerate(self.inputs) if inputs(sample.signal)]
        rows = [k for k, sample in enumerate(self.outputs) if outputs(sample.signal)]
        b, c = self.b[:, columns], self.c[rows]
        targets, sources = np.nonzero(self.a)
        driven, seen = np.flatnonzero(b.any(1)), np.flatnonzero(c.any(0))
        kept = _reached(sources, targets, driven, len(b)) & _reached(targets, sources, seen, len(b))
        a, d = self.a[np.ix_(kept, kept)], self.d[np.ix_(rows, columns)]
        samples = tuple(self.inputs[k] for k in columns), tuple(self.outputs[k] for k in rows)
        return Periodic(a, b[kept], c[:, kept], d, *samples, self.period_s)

    def triangular(self) -> "Periodic":
        """Return the same system with an upper triangular `a`, whose diagonal has the poles.

        The states span twenty decades. So each set that feeds back on itself is balanced and
        reduced alone, and no rounding error joins states that were not joined.
        """
        groups = _feedback_groups(self.a != 0)
        order = np.concatenate([np.empty(0, np.intp), *groups])
        a = self.a[np.ix_(order, order)].astype(complex)
        b, c = self.b[order].astype(complex), self.c[:, order].astype(complex)
        ends = np.cumsum([len(group) for group in groups], dtype=int)
        for group, end in zip(groups, ends, strict=True):
            if len(group) > 1:
                span = slice(end - len(group), end)
                block = self.a[np.ix_(group, group)]
                block, (scale, _) = linalg.matrix_balance(block, permute=False, separate=True)
                upper, turn = linalg.rsf2csf(*linalg.schur(block))
                forth, back = scale[:, None] * turn, turn.conj().T / scale
                a[:, span], c[:, span] = a[:, span] @ forth, c[:, span] @ forth
                a[span], b[span] = back @ a[span], back @ b[span]
                a[span, span] = np.triu(upper)
        return replace(self, a=a, b=b, c=c)

    @property
    def poles(self) -> Complex:
        """The poles of a `triangular` system, for one period."""
        return np.diag(self.a).astype(complex)

    def response(self, frequency_hz: Array, signals: Sequence[str]) -> Complex:
        """Return each output's part at each frequency, for each input sample of a sinusoid.

        The shape is (signals, frequencies, input samples), and the system must be `triangular`.
        """
        weights = np.array([_phasors(self.outputs, name, frequency_hz) for name in signals]).conj()
        weights = np.vstack(weights / np.count_nonzero(weights[:, :1], axis=2)[..., None])
        z = np.tile(np.exp(2j * np.pi * self.period_s * frequency_hz), len(signals))
        seen = _left_solve(self.a, z, self.c.T @ weights.T)
        response = seen.T @ self.b + weights @ self.d
        return response.reshape(len(signals), len(frequency_hz), len(self.inputs))

    def gain(self, frequency_hz: Array, source: str, signal: str) -> Complex:
        """Return the output's part at the frequency of a sinusoid on one input."""
        path = self.between(source.__eq__, signal.__eq__)
        response = path.response(frequency_hz, [signal])[0]
        return np.sum(response * _phasors(path.inputs, source, frequency_hz), axis=1)

    def radius_with(self, gain: complex) -> float:
        """Return the size of the greatest pole, once an output times `gain` is added to the input.

        The system has one input and one output, and each input sample has an output sample.
        """
        times = [sample.time_s for sample in self.outputs]
        rows = [times.index(sample.time_s) for sample in self.inputs]
        fed = np.linalg.solve(np.eye(len(rows)) - gain * self.d[rows], gain * self.c[rows])
        return float(np.abs(np.linalg.eigvals(self.a + self.b @ fed)).max())

    def held_for(self) -> int:
        """Return for how many samples a system of one input and one output keeps each value.

        A slow law gives its output news of the input only now and then. So this counts how many
        different samples of the input are the newest to which some sample of the output answers.
        """
        count = len(self.outputs)
        blocks, state = [self.d], self.b
        for _ in range(3 + _SAMPLES_BACK // count):
            blocks, state = [*blocks, self.c @ state], self.a @ state
        pulses = np.abs(np.hstack(blocks))
        if not np.all(pulses.any(axis=1)):
            return 1
        ticks = np.rint([sample.time_s / self.period_s * count for sample in self.inputs])
        given = np.concatenate([ticks - back * count for back in range(len(blocks))])
        answered = pulses > _LEAK * pulses.max(axis=1, keepdims=True)
        news = len(np.unique(np.where(answered, given, -np.inf).max(axis=1) % count))
        return 1 if count % news else count // news


def belonging(samples: Sequence[Sample], signals: Sequence[str]) -> Marks:
    """Mark, in a row for each sample, which of the signals it is of."""
    return np.array([sample.signal for sample in samples], str)[:, None] == np.array(signals, str)


class Step(NamedTuple):
    """Sets `writes[row]` to the sum of value times place read, over that row's entries."""

    writes: Indices
    rows: Indices
    reads: Indices
    values: Array


class Tape:
    """A record of the linear assignments that one period makes, in their order.

    They act on one long vector. Its elements are called places, and more can be allotted.
    """

    def __init__(self, period_s: float = 1.0) -> None:
        self.period_s = period_s
        self.has_slow_law = False
        """Whether a user's law acts less often than its slot."""
        self.inputs: dict[int, Sample] = {}
        self.outputs: dict[int, Sample] = {}
        self.steps: list[Step] = []
        self._size = 0

    def allot(self, count: int) -> Indices:
        """Return new places."""
        self._size += count
        return np.arange(self._size - count, self._size)

    def feed(self, signals: Sequence[str], time_s: float) -> Indices:
        """Return new places that hold samples of these inputs."""
        places = self.allot(len(signals))
        self.inputs.update(zip(places.tolist(), (Sample(s, time_s) for s in signals), strict=True))
        return places

    def tap(self, signals: Sequence[str], time_s: float, matrix: Array, reads: Indices) -> Indices:
        """Return new places with samples of these outputs: a matrix times what others hold now."""
        places = self.allot(len(signals))
        self.outputs.update(zip(places.tolist(), (Sample(s, time_s) for s in signals), strict=True))
        self.assign(places, matrix, reads)
        return places

    def assign(self, writes: Indices, matrix: Array, reads: Indices) -> None:
        """Set places to a matrix times others."""
        rows, columns = np.nonzero(matrix)
        self.steps.append(Step(writes, rows, reads[columns], matrix[rows, columns]))

    def lift(
        self, inputs: Callable[[str], bool], outputs: Callable[[str], bool], cut: str = ""
    ) -> Periodic:
        """Return the whole period as one step, with the states that lie between these signals.

        Whatever reads the samples of the output `cut` gets zero.
        """
        fed = [place for place, sample in self.inputs.items() if inputs(sample.signal)]
        tapped = [place for place, sample in self.outputs.items() if outputs(sample.signal)]
        links = self._links
        live = _reached(*links, fed, self._size) & _reached(*links[::-1], tapped, self._size)
        live[[place for place, sample in self.outputs.items() if sample.signal == cut]] = False
        fed = [place for place in fed if live[place]]
        live[tapped] = True
        states = np.flatnonzero(live & self._remembered)
        row_of, count = np.cumsum(live) - 1, len(states)
        slopes = np.zeros((live.sum(), count + len(fed)))
        slopes[row_of[np.append(states, fed).astype(np.intp)], np.arange(slopes.shape[1])] = 1
        for writes, rows, reads, values in self.steps:
            if (written := live[writes]).any():
                used = written[rows] & live[reads]
                read, columns = np.unique(reads[used], return_inverse=True)
                step = np.zeros((len(writes), len(read)))
                np.add.at(step, (rows[used], columns), values[used])
                slopes[row_of[writes[written]]] = step[written] @ slopes[row_of[read]]
        (a, b), (c, d) = (np.hsplit(slopes[row_of[each]], [count]) for each in (states, tapped))
        samples = tuple(self.inputs[k] for k in fed), tuple(self.outputs[k] for k in tapped)
        return Periodic(a, b, c, d, *samples, self.period_s).between(inputs, outputs)

    @functools.cached_property
    def _links(self) -> tuple[Indices, Indices]:
        """The source and the target of each assignment's entries, without repeats."""
        pairs = [step.reads * self._size + step.writes[step.rows] for step in self.steps]
        return np.divmod(np.unique(np.concatenate(pairs)), self._size)

    @functools.cached_property
    def _remembered(self) -> Marks:
        """Mark the places that are read before they are written: the states."""
        early, written = np.zeros((2, self._size), bool)
        for step in self.steps:
            early[step.reads] |= ~written[step.reads]
            written[step.writes] = True
        return early & written


def _reached(tails: Indices, heads: Indices, starts: ArrayLike, size: int) -> Marks:
    """Mark the nodes of a directed graph to which a path leads from some start."""
    marks, new = np.zeros(size, bool), np.asarray(starts, np.intp)
    while len(new):
        marks[new] = True
        new = heads[marks[tails] & ~marks[heads]]
    return marks


def _feedback_groups(links: Marks) -> list[Indices]:
    """Return the sets of states that all feed each other, each before the sets that feed it."""
    feeds = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        feeds = feeds.astype(np.float32) @ feeds.astype(np.float32) > 0
    groups = {tuple(np.flatnonzero(mutual)) for mutual in feeds & feeds.T}
    ranked = sorted(groups, key=lambda group: (-feeds[group[0]].sum(), group))
    return [np.array(group) for group in ranked]


def _phasors(samples: Sequence[Sample], signal: str, frequency_hz: Array) -> Complex:
    """Return a unit sinusoid at the samples of one signal, and zero at all others."""
    chosen = [k for k, sample in enumerate(samples) if sample.signal == signal]
    phasors = np.zeros((len(frequency_hz), len(samples)), complex)
    times = [samples[k].time_s for k in chosen]
    phasors[:, chosen] = np.exp(2j * np.pi * np.outer(frequency_hz, times))
    return phasors


def _left_solve(upper: Array, z: Complex, given: Complex) -> Complex:
    """Solve x (z I - upper) = row, for each z and column of `given` at once, in place."""
    block = 24
    for first in range(0, len(upper), block):
        span = slice(first, first + block)
        given[span] += upper[:first, span].T @ given[:first]
        for k in range(first, min(first + block, len(upper))):
            given[k] = (given[k] + upper[first:k, k] @ given[first:k]) / (z - upper[k, k])
    return given
