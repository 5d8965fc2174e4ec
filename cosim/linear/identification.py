"""A user's FMU as a small state-space model, from its responses to pulses."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cosim.linear.periodic import Array, Indices, Matrices, Tape
from cosim.linear.scope import Point, Replay, acting_members, refusal
from cosim.planning.system import Member, System
from fmus.toolchain.layout import Role, Slot

STEPS = 120
PULSE = 1e-8
"""In SI units: the size of the errors in science mode. A large input gets a pulse in proportion."""
MISFIT = 0.02
"""The model must repeat the FMU's answer to a random input within this share of its RMS."""


class BlackBox(NamedTuple):
    """The model of an FMU. In a period, `matrix` takes x and the inputs to x and the outputs."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    order: int = 0
    matrix: Array = np.zeros((0, 0))

    def record(self, tape: Tape, places: Callable[[str], Indices], states: Indices) -> None:
        """Put one period on the tape, given the places of each port and of x."""
        writes = np.concatenate([states, *map(places, self.outputs)])
        tape.assign(writes, self.matrix, np.concatenate([states, *map(places, self.inputs)]))


def port_slots(member: Member) -> dict[str, Slot]:
    """Lay out the ports of a user's FMU alone, which may be named as our own parameters are."""
    slots, end = dict[str, Slot](), 0
    for port in (*member.model.inputs, *member.model.outputs):
        role: Role = "input" if len(slots) < len(member.model.inputs) else "output"
        slots[port.name] = Slot(port, role, end, slice(end, end + port.size))
        end += port.size
    return slots


def black_boxes(
    system: System, watched: Collection[tuple[str, str]], point: Point, replay: Replay
) -> dict[str, BlackBox]:
    """Model each of the user's FMUs that the loops reach, as far as its outputs are used."""
    acting, boxes = {member.name: member for member in acting_members(system)}, {}
    used = {*watched, *((w.source, w.output) for w in system.wires if w.target in acting)}
    kinds = {(name, port.name): port.kind for name in acting for port in acting[name].model.outputs}
    for member in (member for member in acting.values() if member.user_fmu):
        held, inputs = {}, []
        for wire in (wire for wire in system.wires if wire.target == member.name):
            kind, flown = kinds.get((wire.source, wire.output)), point.delivered(wire)
            # A law holds its error near zero. What is left of it would wind an integrator up.
            if flown is None or kind in ("error", "shortfall"):
                flown = np.zeros(port_slots(member)[wire.input].variable.size)
            held[wire.input] = flown
            inputs += [wire.input] * (kind in ("number", "quaternion", "error"))
        outputs = [port.name for port in member.model.outputs if (member.name, port.name) in used]
        boxes[member.name] = _identify(member, held, inputs, outputs, replay)
    return boxes


def _identify(
    member: Member, held: Mapping[str, Array], inputs: list[str], outputs: list[str], replay: Replay
) -> BlackBox:
    """Model a user's FMU from some inputs to some outputs, about the values in `held`.

    Each trial takes a fresh instance, so the FMU need not be able to save its state.
    """
    if not outputs or not inputs:
        return BlackBox()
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
    a, b, c, d = realise(markov, floor)

    shaken = pulses * np.random.default_rng(0).normal(size=(STEPS, len(base)))
    answer, state = trial(base + shaken) - rest, np.zeros(len(a))
    misses = np.empty_like(answer)
    for k, push in enumerate(shaken):
        misses[k], state = c @ state + d @ push - answer[k], a @ state + b @ push
    if not np.all(np.linalg.norm(misses, axis=0) <= MISFIT * np.linalg.norm(answer, axis=0)):
        cause = "does not answer small inputs as a linear, time-invariant system does"
        raise refusal(member, cause)
    return BlackBox(inputs, outputs, len(a), np.block([[a, b], [c, d]]))


def realise(markov: Array, floor: Array) -> Matrices:
    """Return a, b, c and d with this (steps, outputs, inputs) pulse response.

    This is the eigensystem realisation of Juang and Pappa (1985), for each set of inputs and
    outputs that has no tie to the others. Entries below `floor` are rounding.
    """
    tied = np.abs(markov[1:]).max(axis=0) > floor
    a, b, c = np.zeros((0, 0)), np.zeros((0, tied.shape[1])), np.zeros((len(tied), 0))
    left = tied.any(axis=1)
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
        order = int(np.count_nonzero(sizes > max(1e-12 * sizes[0], noise)))
        u, root, vt = u[:, :order], np.sqrt(sizes[:order]), vt[:order]
        a = linalg.block_diag(a, (u / root).T @ shifted @ (vt.T / root))
        b, c = np.pad(b, [(0, order), (0, 0)]), np.pad(c, [(0, 0), (0, order)])
        b[len(b) - order :, columns] = root[:, None] * vt[:, : columns.sum()]
        c[rows, len(b) - order :] = scale * u[: rows.sum()] * root
    return a, b, c, markov[0]
