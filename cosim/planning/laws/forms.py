"""Make a user's linear law discrete, small and safe from wind-up, for the slot that it fills."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fmus.onboard.slots import SlotSpec
from gnc.design import Floats, StateSpace, tustin, unwinding_gain
from orbit.errors import BadValue

MOST_STATES = 200
_ORBIT_TOLERANCE = 0.01
"""The formation's period is not known to the second at design time, so `Ts` may be off by this."""


def flown(law: StateSpace, step_s: float, slot: SlotSpec, period_s: float) -> dict[str, Floats]:
    """Return A, B, C, D, `unwinding` and `periods` for a slot that steps every `period_s`."""
    (outputs, inputs), reads, gives = law.d.shape, slot.reads, slot.answer
    if (outputs, inputs) not in ((gives.size, reads.size), *[(1, 1)] * slot.by_axis):
        raise BadValue(
            f"its inputs and outputs number {inputs} and {outputs}, which does not fit the slot "
            f"{slot.name}",
            f"give {reads.size} inputs ({reads.description}) and {gives.size} outputs "
            f"({gives.description}){', or one of each to serve every axis' * slot.by_axis}",
        )
    # MATLAB writes -1 for a step that is left open.
    periods = max(round(step_s / period_s), 1)
    tolerance = _ORBIT_TOLERANCE if slot.step_parameter else 1e-6
    if step_s not in (0, -1) and not math.isclose(periods * period_s, step_s, rel_tol=tolerance):
        cause = f"Ts is {step_s:g} s, which is no multiple of the {period_s:g} s period of the slot"
        fix = f"discretise the law at {periods * period_s:g} s, or save it in continuous time"
        raise BadValue(f"{cause} {slot.name}", f"{fix} with Ts = 0")
    try:
        law = law if step_s else tustin(law, period_s)
    except np.linalg.LinAlgError:
        cause = f"it has a pole at {2 / period_s:g} rad/s, which Tustin's rule sends to infinity"
        raise BadValue(cause, "move the pole, or give the law in discrete time") from None
    names = "A", "B", "C", "D", "unwinding", "periods"
    return dict(zip(names, (*_with_unwinding(law), np.array(periods, float)), strict=True))


@np.errstate(all="ignore")
def _with_unwinding(law: StateSpace) -> tuple[Floats, ...]:
    """Return the first realisation of a discrete law that does not wind up, and then its gain."""
    for a, b, c, d in _realisations(law):
        if len(a) > MOST_STATES:
            raise BadValue(f"it needs {len(a)} states", f"reduce it to {MOST_STATES} at most")
        if not len(a):
            # An FMU variable cannot be empty, so a static gain gets a state that is never used.
            a, b, c = np.zeros((1, 1)), np.zeros((1, d.shape[1])), np.zeros((len(d), 1))
        with contextlib.suppress(ValueError):
            gain = unwinding_gain(StateSpace(a, b, c, d))
            if np.abs(np.linalg.eigvals(a - gain @ c)).max() < 1 + 1e-7:
                return a, b, c, d, gain
    cause = "it has an unstable mode that its outputs barely show, and so would wind up"
    raise BadValue(cause, "cancel the pole with the zero beside it, as minreal(K, 1e-4) does")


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
