"""Free flight under gravity alone, without an FMU, for placing satellites before a run."""

import functools

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.gravity.field import GravityField
from orbit.gravity.total import gravity_function
from orbit.maths.loops import Looping, interpreted
from orbit.motion.integrator import NODES, Arc, begin, correct, node_spacing_for, predict
from orbit.time.almanac import almanac
from orbit.time.timescales import Epoch


class Coast:
    """Flies GCRS states, (x, y, z, vx, vy, vz) in m and m/s, from an epoch in one field."""

    def __init__(
        self,
        field: GravityField,
        epoch: Epoch,
        sun_moon: bool = True,
        tides: bool = False,
        looping: Looping = interpreted,
    ) -> None:
        self._epoch, self._flags, self._degree = epoch, (sun_moon, tides), field.degree
        self._gravity, self._begin, self._step = _functions(field.to_bytes())
        self._looping = looping

    def track(self, state: ArrayLike, spacing: float, nodes: int) -> NDArray[np.float64]:
        """Return the state at the epoch and at each of `nodes` steps, which may go backwards."""
        skies = self._skies(spacing * np.arange(1 - NODES, nodes + 1, dtype=float))
        first = self._begin(np.asarray(state), skies[NODES - 1 :: -1].T, spacing).full()
        return np.vstack([state, self._looping(self._step)(first, skies[NODES:], spacing)[:, :6]])

    def after(self, state: ArrayLike, seconds: float) -> NDArray[np.float64]:
        """Return the state that many seconds later, or earlier if they are negative."""
        if seconds == 0:
            return np.array(state, dtype=float)
        nodes = int(np.ceil(abs(seconds) / node_spacing_for(self._degree)))
        return self.track(state, seconds / nodes, nodes)[-1]

    def acceleration(self, position: ArrayLike) -> NDArray[np.float64]:
        """Return gravity at the epoch, m/s^2."""
        return self._gravity(np.asarray(position), self._skies(np.zeros(1))[0]).full().ravel()

    def _skies(self, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        flags = np.tile(self._flags, (len(seconds), 1))
        return np.hstack([almanac(self._epoch, seconds), flags])


@functools.lru_cache(maxsize=2)
def _functions(field: bytes) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Return gravity, the arc through a state, and the step from one arc to the next."""
    gravity = gravity_function(GravityField.from_bytes(field))
    spacing, sky = ca.MX.sym("spacing"), ca.MX.sym("sky", gravity.size1_in(1))
    packed = ca.MX.sym("arc", 3 * (2 + NODES))
    arc = Arc(*ca.horzsplit(ca.reshape(packed, 3, -1), [0, 1, 2, 2 + NODES]))
    predicted = predict(arc, spacing)
    following = ca.veccat(*correct(arc, spacing, predicted, gravity(predicted, sky)))
    step = ca.Function("node", [packed, sky, spacing], [following])

    state, skies = ca.MX.sym("state", 6), ca.MX.sym("skies", sky.numel(), NODES)
    arc = begin(gravity, skies, state[:3], state[3:], spacing, 0.0)
    return gravity, ca.Function("begin", [state, skies, spacing], [ca.veccat(*arc)]), step
