"""A traced law computes what the same class computes on plain NumPy."""

from types import SimpleNamespace

import numpy as np

from fmus import Law
from fmus.onboard.nggm import nggm_gnc_component
from fmus.onboard.python_law import trace_law


class Varied(Law):
    gain = 0.7
    limits = (0.5, 1.0, 2.0)
    _taps = 2
    _mixing = np.array([[1, 2, 0], [0, 1, 0], [3, 0, 1.0]])

    def start(self, unit):
        self.count = 0
        self.past = np.zeros((self._taps, 3))
        self.first_tilt = unit.tilt
        self.old = self.older = np.zeros(3)
        self.fading = 1.0
        self.weights = self.gain / unit.spacecraft.inertia

    def step(self, error, unit):
        self.count += 1
        self.past[1] = self.past[0]
        self.past[0] = np.clip(self._mixing @ error, -np.asarray(1.5), self.limits)
        drift = np.concatenate([np.zeros(1), unit.tilt - self.first_tilt])
        early = np.where(self.count < 3, np.sin(unit.time), unit.period)
        late, self.older, self.old = self.older, self.old, error
        self.fading *= 1 - 1e-9
        return self.weights * self.past.sum(axis=0) + drift * early + self.fading * late


def test_state_parameters_and_signals_behave_as_in_numpy_and_start_afresh():
    unit = nggm_gnc_component()
    function, reads = trace_law(Varied, __file__, unit, unit.slots["pointing"], 1.0)
    assert function.numel_in(0) == 1 + 6 + 2 + 6 + 1, "what only parameters decide is no state"
    random, plain, state = np.random.default_rng(0), Varied(), np.zeros(16)
    for time, running in enumerate([0, 1, 1, 1, 0, 1]):
        error, tilt, inertia = random.normal(size=3), random.normal(size=2), np.array([1, 2, 4.0])
        seen = SimpleNamespace(time=time, period=1.0, tilt=tilt)
        seen.spacecraft = SimpleNamespace(inertia=inertia)
        if not running:
            plain.start(seen)
        given = {"pointing_error": error, "tilt": tilt, "time": time, "spacecraft.inertia": inertia}
        given |= {"pointing_law.gain": plain.gain, "pointing_law.limits": plain.limits}
        state, command = function(state, running, *(given[name] for name in reads))
        np.testing.assert_allclose(command.full().ravel(), plain.step(error, seen), rtol=1e-14)
