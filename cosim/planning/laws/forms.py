"""From a file of matrices or of Python to the structure and the parameters of a slot's law."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.planning.laws.matrices import read_matrices
from cosim.planning.user_fmus.controllers import python_settings, read_source
from fmus.declaration import Component
from fmus.onboard.controller import user_class
from fmus.onboard.python_law import Law, trace_law
from fmus.onboard.slots import SlotSpec
from gnc.design import Floats, StateSpace, tustin, unwinding_gain
from orbit.errors import InputError

MOST_STATES = 200
_ORBIT_TOLERANCE = 0.01
"""The formation's period is not known to the second at design time, so `Ts` may be off by this."""


class Socket(NamedTuple):
    """A slot, the unit that has it, and the time between the steps of a law in it."""

    spec: SlotSpec
    unit: Component
    period_s: float


def socket(
    spec: SlotSpec, unit: Component, parameters: Mapping[str, float | Sequence[float]]
) -> Socket:
    """Return one of a unit's slots, given the values of the unit's parameters."""
    period_s = parameters[spec.step_parameter] if spec.step_parameter else spec.period_s
    return Socket(spec, unit, float(np.ravel(period_s)[0]))


class Form(NamedTuple):
    """A law's entry in the build option `laws`, and the values of its parameters."""

    structure: Mapping[str, str | int | list[str] | dict[str, int]]
    parameters: Mapping[str, float | tuple[float, ...]]


def matrices(path: Path, socket: Socket) -> Form:
    """Read a linear law, and make it discrete at a whole number of the slot's periods."""
    system, step_s = read_matrices(path)
    _check_sizes(path, system, socket)
    periods = _periods(path, step_s, socket)
    outputs, inputs = system.d.shape
    if step_s == 0:
        try:
            system = tustin(system, socket.period_s)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{path}: it has a pole at {2 / socket.period_s:g} rad/s, which Tustin's rule "
                "sends to infinity.\nFix: move the pole, or give the law in discrete time."
            ) from None
    system, unwinding = _with_unwinding(path, system)
    named = dict(zip(("A", "B", "C", "D", "unwinding"), (*system, unwinding), strict=True))
    return Form(
        {"form": "matrices", "order": len(system.a), "inputs": inputs, "outputs": outputs},
        {**{name: tuple(m.ravel("F").tolist()) for name, m in named.items()}, "periods": periods},
    )


def _with_unwinding(path: Path, law: StateSpace) -> tuple[StateSpace, Floats]:
    """Return the first realisation of a discrete law that does not wind up, with its gain."""
    with np.errstate(all="ignore"):
        for system in _realisations(law):
            if len(system.a) > MOST_STATES:
                cause = f"it needs {len(system.a)} states"
                raise InputError(f"{path}: {cause}.\nFix: reduce it to {MOST_STATES} at most.")
            if not len(system.a):
                # An FMU variable cannot be empty, so a static gain gets a state that is never used.
                outputs, inputs = system.d.shape
                a, b, c = np.zeros((1, 1)), np.zeros((1, inputs)), np.zeros((outputs, 1))
                system = StateSpace(a, b, c, system.d)
            with contextlib.suppress(ValueError):
                gain = unwinding_gain(system)
                if np.abs(np.linalg.eigvals(system.a - gain @ system.c)).max() < 1 + 1e-7:
                    return system, gain
    raise InputError(
        f"{path}: it has an unstable mode that its outputs barely show, and so would wind up.\n"
        "Fix: cancel the pole with the zero beside it, as minreal(K, 1e-4) does."
    )


def _realisations(law: StateSpace) -> Iterator[StateSpace]:
    """Yield the user's matrices and then their minimal form.

    The first are passed over if they are too large, or hide a mode that never decays.
    """

    def lasting(system: StateSpace) -> int:
        return int(np.sum(np.abs(np.linalg.eigvals(system.a)) > 1 - 1e-4))

    reduced, hidden = law, 0
    with contextlib.suppress(np.linalg.LinAlgError):
        reduced = _minimal(law) if len(law.a) else law
        hidden = lasting(law) - lasting(reduced)
    if len(law.a) <= MOST_STATES and hidden <= 0:
        yield law
    # Truncation can bring an unstable pole of its own, beside a zero.
    yield reduced if hidden >= 0 else law


def _minimal(law: StateSpace) -> StateSpace:
    """Return the fewest states that give a discrete law's response to 1e-6, or else the law.

    This is balanced truncation from samples of the response. Each sample is weighted by the inverse
    of its size, so that neither the law's gains nor the scaling of its states decides what stays.
    """
    # The points lie just off the unit circle, where undamped poles may be. Every other one is kept
    # back as a check. With z - 1 and A - I in place of z and A, slow modes keep their digits.
    points = np.expm1((0.001 + 1j) * np.geomspace(1e-5, 3, 101))[:, None, None]
    shifted = law.a - np.eye(len(law.a))

    def resolved(a: Floats, b: Floats) -> NDArray[np.complex128]:
        return np.array([np.linalg.solve(z * np.eye(len(a)) - a, b) for z in points])

    reached, seen = resolved(shifted, law.b), resolved(shifted.T, law.c.T).mT
    response = law.c @ reached
    rounding = 1e-14 * np.abs(seen) @ np.abs(law.a) @ np.abs(reached)
    allowed = 1e-6 * np.abs(response + law.d) + rounding + 1e-150
    rows, columns = allowed.max(axis=2, keepdims=True), allowed.max(axis=1, keepdims=True)
    reach = np.hstack([*(reached * np.sqrt(np.abs(points) / columns))[::2]])
    sight = np.vstack([*(seen * np.sqrt(np.abs(points) / rows))[::2]])
    reach = np.linalg.qr(np.hstack([reach.real, reach.imag]).T).R.T
    sight = np.linalg.qr(np.vstack([sight.real, sight.imag])).R
    left, weights, right = np.linalg.svd(sight @ reach)
    # A chain of integrators magnifies the rounding of the new matrices at the lowest points.
    slack = 1 + (1e-4 / np.abs(points)) ** 2
    for order in np.unique([np.sum(weights > least) for least in np.geomspace(1e3, 1e-5, 9)]):
        root = np.sqrt(weights[:order])
        into, back = (left[:, :order] / root).T @ sight, reach @ right[:order].T / root
        into = np.linalg.solve(into @ back, into)
        a, b, c = into @ shifted @ back, into @ law.b, law.c @ back
        if np.all(np.abs(c @ resolved(a, b) - response) <= slack * np.minimum(rows, columns)):
            return StateSpace(a + np.eye(order), b, c, law.d)
    return law


def _check_sizes(path: Path, system: StateSpace, socket: Socket) -> None:
    reads, gives, by_axis = socket.spec.reads, socket.spec.answer, socket.spec.by_axis
    if system.d.shape not in ((gives.size, reads.size), *[(1, 1)] * by_axis):
        outputs, inputs = system.d.shape
        raise InputError(
            f"{path}: its inputs and outputs number {inputs} and {outputs}, which does not fit the "
            f"slot {socket.spec.name}.\nFix: give {reads.size} inputs ({reads.description}) and "
            f"{gives.size} outputs ({gives.description})"
            f"{', or one of each to serve every axis' * by_axis}."
        )


def _periods(path: Path, step_s: float, socket: Socket) -> float:
    """Return the law's step in periods. MATLAB writes -1 for a step that is left open."""
    if step_s in (0, -1):
        return 1.0
    periods = max(round(step_s / socket.period_s), 1)
    tolerance = _ORBIT_TOLERANCE if socket.spec.step_parameter else 1e-6
    if not math.isclose(periods * socket.period_s, step_s, rel_tol=tolerance):
        raise InputError(
            f"{path}: Ts is {step_s:g} s, which is no multiple of the {socket.period_s:g} s period "
            f"of the slot {socket.spec.name}.\nFix: discretise the law at "
            f"{periods * socket.period_s:g} s, or save it in continuous time with Ts = 0."
        )
    return float(periods)


def traced(row: Mapping[str, Any], socket: Socket) -> Form:
    """Run a Python law's file, and trace it."""
    path, values = row["file"], python_settings(row["file"], Law, row["parameters"])
    kind = user_class(read_source(path), path.name, Law)
    function, reads = trace_law(kind, path.name, socket.unit, socket.spec, socket.period_s)
    sizes = {name: int(np.size(start)) for name, start in values.items()}
    return Form(
        {"form": "traced", "function": function.serialize(), "reads": reads, "parameters": sizes},
        values,
    )
