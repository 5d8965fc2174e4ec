"""Fit the accelerometers' biases, scales and delays to the range, as the ground would.

What each source of error then leaves is the input of the quick method.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import signal

from cosim.geoid.lumped import Pair, Spectrum, binned
from cosim.geoid.sampling import STEP_S, Flown, projected
from cosim.verdicts.spectrum import SEGMENT_S, estimate_of
from cosim.verdicts.stream import Array

_DERIVATIVES = np.array([[-1, 8, 0, -8, 1], [-1, 16, -30, 16, -1]])
"""The first and the second, to fourth order, but for a factor."""
_FITTED_HZ = 0.01
"""Above this those differences are too coarse to fit a delay with."""
_ALL = np.ones(1)
"""The filter that changes nothing."""
_ROUNDS = 2
"""The weights come from what the fit leaves, and the fit from the weights."""


def columns(flown: Flown, raw: bool) -> Iterator[Array]:
    """Yield Dp, Dq and Sq of each parameter of the calibration. If `raw`, of the biases alone.

    Each satellite has three biases, a matrix of scales and misalignments, and the first and the
    second derivative of its reading, which stand for its delay and its filter.
    """
    for satellite, sign in enumerate((1, -1)):
        reading, axes = flown.reading[satellite], flown.body_axes[satellite]
        reading = reading - reading.mean(axis=1, keepdims=True)
        factors = [1.0] if raw else [1.0, *reading]
        effects = [axes[:, axis] * factor for axis in range(3) for factor in factors]
        if not raw:
            rates = np.array([filtered(reading, taps) for taps in _DERIVATIVES])
            rates = np.pad(rates, [(0, 0), (0, 0), (2, 2)], "edge")
            effects += list(np.einsum("djn,kjn->kdn", axes, rates))
        yield from (np.array([sign * along, sign * up, up]) for along, up in effects)


def right_side(pair: Pair, forces: Array, step_s: float) -> Array:
    """Return the right side of the range's equation, which lacks two samples at each end.

    `forces` are Dp, Dq and Sq. The derivatives are differences of fourth order.
    """
    n, cosine, sine = pair.rate, math.cos(pair.half_angle), math.sin(pair.half_angle)
    along, up, summed = forces
    result = (3 * n**2 * cosine * sine) * summed[..., 2:-2]
    result += (-2.5 / step_s**2 - 3 * (n * cosine) ** 2) * along[..., 2:-2]
    result += (4 / 3 / step_s**2) * (along[..., 3:-1] + along[..., 1:-3])
    result += (-1 / 12 / step_s**2) * (along[..., 4:] + along[..., :-4])
    result += (-4 / 3 * n / step_s) * (up[..., 3:-1] - up[..., 1:-3])
    result += (n / 6 / step_s) * (up[..., 4:] - up[..., :-4])
    return result


def flown_spectrum(flown: Flown, pair: Pair, raw: bool) -> Spectrum:
    """Return the spectrum of the flight's whole error, and then that of each of `pairs.SOURCES`."""
    response = flown.reading - flown.true_acceleration - flown.noise - flown.quadratic
    sensed = (projected(flown.body_axes, x) for x in (flown.noise, response, flown.quadratic))
    ranging = flown.range_error - flown.pointing_error, flown.pointing_error
    # Each is the Dp that has the same effect as that error of the range.
    laser, pointing = (x + _undone(pair, range_weight(pair) * x) for x in ranging)
    sources = np.array([laser, *(-_as_along(pair, forces) for forces in sensed), pointing])
    effects = np.array([_as_along(pair, column) for column in columns(flown, raw)])
    band = signal.firwin(41, _FITTED_HZ, window=("kaiser", 8), fs=1 / STEP_S)
    fit = Calibration(sources.sum(axis=0), effects, round(math.tau / pair.rate / STEP_S / 4), band)
    left = np.array([fit.removed_from(source) for source in sources])
    # A longer flight gives the lowest frequencies, which are otherwise extrapolated.
    span_s = (len(flown.time) - 1) * STEP_S
    segment_s = min(max(SEGMENT_S, span_s / 7), span_s / 2)
    estimate = estimate_of(np.vstack([left.sum(axis=0), left]).T, STEP_S, segment_s)
    return binned(pair, *estimate.density())


def _as_along(pair: Pair, forces: Array) -> Array:
    """Return the Dp that has the same right side as these Dp, Dq and Sq, but for a constant."""
    along, up, summed = forces - forces.mean(axis=1, keepdims=True)
    coupling = 3 * pair.rate * math.cos(pair.half_angle) * math.sin(pair.half_angle)
    return along + _undone(pair, pair.rate * (coupling * summed - 2 * np.gradient(up, STEP_S)))


def range_weight(pair: Pair) -> float:
    """Return the factor of range'' on the left side, once that has also been counted as Dp."""
    return pair.rate**2 * (1 + 3 * math.cos(pair.half_angle) ** 2)


def _undone(pair: Pair, series: Array) -> Array:
    """Return the bounded x for which x'' - 3 n^2 c^2 x is the series."""
    decay = math.sqrt(3) * pair.rate * math.cos(pair.half_angle)
    lags = STEP_S * np.abs(np.arange(-(reach := round(20 / decay / STEP_S)), reach + 1))
    return signal.oaconvolve(series, -STEP_S / decay / 2 * np.exp(-decay * lags), "same")


class Calibration:
    """A fit of (count, samples) columns to any series, weighted by the errors it leaves of one.

    The fit is confined to the frequencies that the filter `passed` lets through.
    """

    def __init__(self, series: Array, columns: Array, order: int, passed: Array = _ALL) -> None:
        self._columns = columns
        # Large scale errors would hide from their own weights, so a fit without weights goes first.
        # It is kept only if it takes out most of the series, or else it may have fitted the noise.
        self._weight_by(passed)
        left = self.removed_from(series)
        if np.std(filtered(left, passed)) > np.std(filtered(series, passed)) / 10:
            left = series - series.mean()
        for _ in range(_ROUNDS):
            self._weight_by(np.convolve(burg(left, order), passed))
            left = self.removed_from(series)

    def removed_from(self, series: Array) -> Array:
        """Return a series less its fit by the columns."""
        return series - self._solver @ filtered(series, self.whitening) @ self._columns

    def _weight_by(self, whitening: Array) -> None:
        self.whitening, white = whitening, filtered(self._columns, whitening)
        sizes = np.maximum(np.linalg.norm(white, axis=1, keepdims=True), 1e-300)
        self._solver = np.linalg.pinv((white / sizes).T, 1e-7) / sizes


def filtered(series: Array, taps: Array) -> Array:
    """Convolve along the last axis, as far as the filter is full."""
    rows = [np.convolve(row, taps, "valid") for row in np.atleast_2d(series)]
    return np.array(rows).reshape(*series.shape[:-1], -1)


def burg(series: Array, order: int) -> Array:
    """Return the filter that turns a series into white noise of unit variance, by Burg's method."""
    forward, backward, taps = series[1:], series[:-1], np.ones(1)
    for _ in range(order):
        energy = forward @ forward + backward @ backward
        reflection = -2 * (forward @ backward) / energy if energy else 0.0
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
        forward, backward = forward + reflection * backward, backward + reflection * forward
        forward, backward = forward[1:], backward[:-1]
    # Akaike's final prediction error allows for the filter having been fitted to this very series.
    variance = np.mean(forward**2) * (len(series) + order) / (len(series) - order)
    return taps / (np.sqrt(variance) or 1.0)
