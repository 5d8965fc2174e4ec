"""A linear model of a user's FMU, from the differences that a small pulse on each input makes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from fmpy.fmi1 import FMICallException
from scipy import linalg

from cosim.linear.operating_points import Point
from cosim.linear.periodic import Array, Indices, Tape
from cosim.planning.system import Member, System
from cosim.simulation.master.libraries import loadable_folders
from cosim.simulation.master.user_instance import UserInstance
from cosim.simulation.master.watch import Watch
from fmus.toolchain.layout import flatten
from orbit.errors import InputError

STEPS = 120
PULSE = 1e-8
"""In SI units: the size of the errors in science mode. A large input gets a pulse in proportion."""
MISFIT = 0.02
"""The model must repeat the FMU's answer to a random input within this share of its RMS."""
_LOGIC = ("active", "shortfall", "saturated", "mode", "_valid", "_time")
"""Inputs that end so do not move with small errors."""


@dataclass(frozen=True)
class BlackBox:
    """Over one period, x becomes a x + b u and the outputs become c x + d u."""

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
    system: System, member: Member, point: Point, acting: set[str], watched: set[str]
) -> BlackBox:
    """Model the way from the inputs that `acting` members feed to the outputs that matter.

    Those are the wired ones and the `watched` ones. Each trial takes a fresh instance, so the
    FMU need not save its state. They run in this process: the survey has flown it supervised.
    """
    wires = [wire for wire in system.wires if wire.target == member.name]
    read = {wire.output for wire in system.wires if wire.source == member.name} | watched
    inputs = tuple(
        wire.input for wire in wires if wire.source in acting and not wire.input.endswith(_LOGIC)
    )
    outputs = tuple(port.name for port in member.model.outputs if port.name in read)
    if not outputs or not inputs:
        return BlackBox((), (), *np.zeros((4, 0, 0)))
    sizes = {port.name: port.size for port in flatten(member.model.inputs)}
    held = {wire.input: np.zeros(sizes[wire.input]) for wire in wires}
    for wire in wires:
        if (flown := point.values.get(wire.source, {}).get(wire.output)) is not None:
            held[wire.input] = np.multiply(wire.factor, flown) + wire.offset
    # A law holds its error near zero. What is left of it would wind an integrator up.
    held |= {name: 0 * held[name] for name in ("error", "shortfall") if name in held}
    base = np.concatenate([held[name] for name in inputs])
    pulses = np.maximum(PULSE, 1e-3 * np.abs(base))
    trial = _Trials(member, held, inputs, outputs)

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
        raise trial.refusal("does not answer small inputs as a linear, time-invariant system does")
    return box


def realise(markov: Array, floor: Array) -> tuple[Array, Array, Array, Array]:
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


class _Trials:
    def __init__(
        self,
        member: Member,
        held: dict[str, Array],
        inputs: tuple[str, ...],
        outputs: tuple[str, ...],
    ) -> None:
        assert member.user_fmu
        self.member, self.held, self.inputs, self.outputs = member, held, inputs, outputs
        self.path, self.folder = member.user_fmu.path, loadable_folders([member], None)[member.name]

    def __call__(self, given: Array) -> Array:
        """Return the outputs at the end of each period, for a row of inputs in each."""
        instance = UserInstance(self.member, self.folder, 0, Watch(), None)
        try:
            instance.enter_initialization()
            instance.write_ports(self.held)
            instance.exit_initialization()
            feeding, reading = instance.access(self.inputs), instance.access(self.outputs)
            answers = []
            for count, row in enumerate(given):
                instance.write(feeding, row)
                instance.step(count * self.member.period_s)
                answers.append(instance.read(reading))
        except FMICallException as error:
            raise self.refusal(f"failed alone: {instance.note_failure(error.status)}") from None
        finally:
            instance.close()
        return np.array(answers)

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self.path}: the FMU for {self.member.name} {cause}, so it has no "
            "linear model.\nFix: give the law as matrices or in Python, or judge it by a run."
        )
