"""The H-infinity baseline: a mixed-sensitivity controller for one accelerometer loop.

The plant from command to measurement is a delay. The synthesis is the two-Riccati solution of
Glover and Doyle (1988), for one input and one measurement. Frequencies are in rad/s.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from gnc.design import Floats, StateSpace, realise, tustin
from gnc.laws.drag_free import Loops
from orbit.maths.symbols import Expr, clip, quantity

ORDER = 5
LINEAR_BANDWIDTH, ANGULAR_BANDWIDTH, DESIGN_DELAY_S = DEFAULT_DESIGN = 1.6, 0.6, 0.24
SENSITIVITY_FLOOR = 0.01
"""The weight on the sensitivity levels off below this frequency."""
BACK_OFF = 1.1
"""The optimum has a pole near infinity, so the design settles for this much more than its norm."""


@dataclass(frozen=True)
class History:
    """The last five steps of six loops, newest first."""

    errors: Expr = quantity((0,) * 6 * ORDER, "1", "Reference less measurement")
    outputs: Expr = quantity((0,) * 6 * ORDER, "1", "Feedback commands, as limited")


class Filters(NamedTuple):
    """u(i) = sum of numerator[k] e(i - k), less the sum of denominator[k] u(i - 1 - k)."""

    linear_numerator: Expr
    linear_denominator: Expr
    angular_numerator: Expr
    angular_denominator: Expr


def filters(step_s: float, linear: float, angular: float, delay_s: float) -> Filters:
    """Design the linear and the angular loops for these bandwidths."""
    return Filters(*_discrete(linear, delay_s, step_s), *_discrete(angular, delay_s, step_s))


def follow(past: History, loops: Loops, law: Filters) -> tuple[History, Loops]:
    """Demand the reference plus the filtered error. The history has the limited commands."""
    reference, closed = loops.reference, loops.closed
    errors = ca.vertcat(-closed * (loops.seen - loops.past[6:]), past.errors)
    # Where the allocation fell short of the last command, what it delivered takes that one's place.
    last = ca.if_else(loops.beyond_reach, loops.applied - loops.past[:6], past.outputs[:6])
    outputs = ca.vertcat(last, past.outputs[6:])

    def weighed(values: Expr, linear: Expr, angular: Expr) -> Expr:
        by_loop = ca.reshape(values, 6, -1)
        return ca.vertcat(by_loop[:3, :] @ linear, by_loop[3:, :] @ angular)

    filtered = weighed(errors, *law[::2]) - weighed(outputs, *law[1::2])
    wanted = ca.if_else(closed, reference + filtered, loops.wanted)
    outputs = ca.vertcat(clip(wanted, loops.lowest, loops.highest) - reference, outputs[:-6])
    # An open loop remembers a steady command that cancels the disturbance, and so closes smoothly.
    outputs = ca.if_else(ca.repmat(closed, ORDER), outputs, ca.repmat(-loops.disturbance, ORDER))
    references = ca.vertcat(reference, loops.past[:6])
    return History(errors[:-6], outputs), replace(loops, wanted=wanted, past=references)


@functools.lru_cache(maxsize=16)
def _discrete(bandwidth: float, delay_s: float, step_s: float) -> list[tuple[float, ...]]:
    """Synthesise a controller, and return its numerator and denominator by Tustin's rule."""
    plant = weighted_plant(bandwidth, delay_s)
    controller = central_controller(plant, BACK_OFF * optimal_norm(plant))
    if controller is None:
        raise ValueError("the Riccati equations are too ill-conditioned")
    a, b, c, d = tustin(controller, step_s)
    numerator = np.poly(a - b @ c) + (d.item() - 1) * np.poly(a)
    return [tuple(numerator.tolist()), tuple(np.poly(a)[1:].tolist())]


def optimal_norm(plant: StateSpace) -> float:
    """Return the least norm for which there is a controller, by bisection."""
    low, high = 0.0, 1e4
    if central_controller(plant, high) is None:
        raise ValueError("the Riccati equations have no stabilising solution")
    while high - low > 1e-5 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if central_controller(plant, middle) is None else (low, middle)
    return high


def weighted_plant(bandwidth: float, delay_s: float) -> StateSpace:
    """Return the map from (disturbance, command) to (weighted error, weighted command, error).

    The weights are ((s / sqrt 2 + bandwidth) / (s + 0.01))^2 on the sensitivity, and
    (s / 6 + 0.5) / (s / 60 + 1) on the command. The delay is Padé's of second order.
    """
    half, twelfth = delay_s / 2, delay_s**2 / 12
    delay = realise([twelfth, -half, 1], [twelfth, half, 1])
    zero, pole = [0.5**0.5, bandwidth], [1, SENSITIVITY_FLOOR]
    on_error = realise(np.polymul(zero, zero), np.polymul(pole, pole))
    on_command = realise([1 / 6, 0.5], [1 / 60, 1])

    error_c, error_d = np.hstack([-delay.c, np.zeros((1, 3))]), np.hstack([[[1]], -delay.d])
    a, b, c = np.zeros((ORDER, ORDER)), np.zeros((ORDER, 2)), np.zeros((2, ORDER))
    a[:2, :2], a[2:4, 2:4], a[4:, 4:] = delay.a, on_error.a, on_command.a
    a[2:4] += on_error.b @ error_c
    b[:2, 1:], b[2:4], b[4:, 1:] = delay.b, on_error.b @ error_d, on_command.b
    c[:1, 2:4], c[1:, 4:] = on_error.c, on_command.c
    c[:1] += on_error.d @ error_c
    d = np.vstack([on_error.d @ error_d, np.hstack([[[0]], on_command.d]), error_d])
    return StateSpace(a, b, np.vstack([c, error_c]), d)


def central_controller(plant: StateSpace, norm: float) -> StateSpace | None:
    """Return a controller that keeps `weighted_plant`'s closed loop under `norm`, if one exists."""
    # Turn and scale so that the command reaches the second output alone, with a gain of 1.
    scale = np.linalg.norm(plant.d[:2, 1])
    cosine, sine = plant.d[:2, 1] / scale
    turn = np.array([[sine, -cosine, 0], [cosine, sine, 0], [0, 0, 1]])
    a, b, c = plant.a, plant.b / np.array([1, scale]), turn @ plant.c
    d = turn @ plant.d / np.array([1, scale])
    if norm <= abs(d[0, 0]):
        return None
    control = _riccati(a, b, c[:2], d[:2], np.diag([norm**2, 0]))
    observer = _riccati(a.T, c.T, b[:, :1].T, d[:, :1].T, np.diag([norm**2, norm**2, 0]))
    if control is None or observer is None:
        return None
    (x, gain), (y, injection) = control, observer
    if np.abs(np.linalg.eigvals(y @ x)).max() >= norm**2:
        return None

    direct, seen = -d[1, 0], c[2:] + gain[:1]
    driven = (b[:, 1:] + injection[1:2].T) * direct - injection[2:].T
    b_k = np.linalg.solve(np.eye(len(a)) - y @ x / norm**2, driven)
    a_k, c_k = a + b @ gain - b_k @ seen, gain[1:] - direct * seen
    # The formulas assume that the command does not reach the measurement directly. It does.
    shift = 1 / (1 + direct * d[2, 1])
    a_k, d_k = a_k - d[2, 1] * shift * b_k @ c_k, np.array([[shift * direct / scale]])
    return StateSpace(a_k, shift * b_k, shift * c_k / scale, d_k)


def _riccati(a: Floats, b: Floats, c: Floats, d: Floats, penalty: Floats) -> list[Floats] | None:
    """Return the stabilising, non-negative solution and its gain, if there is one.

    SciPy's own solver fails to order its pencil at one norm in thirty, which misleads a bisection.
    """
    from scipy.linalg import schur

    size, r = len(a), d.T @ d - penalty
    try:
        direct, driven = np.linalg.solve(r, d.T @ c), np.linalg.solve(r, b.T)
        drift = a - b @ direct
        hamiltonian = np.block([[drift, -b @ driven], [c.T @ (d @ direct - c), -drift.T]])
        _, basis, decaying = schur(hamiltonian, sort="lhp")
        solution = np.linalg.solve(basis[:size, :size].T, basis[size:, :size].T)
    except np.linalg.LinAlgError:
        return None
    gain = -np.linalg.solve(r, d.T @ c + b.T @ solution).astype(float)
    stable = decaying == size and np.linalg.eigvals(a + b @ gain).real.max() < -1e-6
    lowest, *_, highest = np.linalg.eigvalsh(solution)
    return [solution, gain] if stable and lowest > -1e-7 * max(highest, 1) else None
