"""Weigh what happens near the ends of a record, where Welch's windows taper it away.

The estimate gives full weight only between the middles of its first and last segments. The
functions here find an event outside them that would take much of the bound if it lay inside.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.fft import irfft, rfft
from numpy.lib.stride_tricks import sliding_window_view

from cosim.verdicts import kernels, spectrum
from cosim.verdicts.stream import Array
from cosim.verdicts.tones import rare_ratio

Bound: TypeAlias = Callable[[Array], Array]
"""The bound on the amplitude density at each frequency."""

MATTERS_ABOVE = 0.5
"""The share of the bound from which an event counts. A smaller one would not fail in the middle."""
UNLIKE_THE_REST = 1.5
"""A step that stands out this many times more than any before it is an event, and not noise."""
_FALSE_ALARMS, _RARE_SIGMAS = 1e-5, 5.2
"""The chance that steady noise passes for an event at one end, and a step that is as rare."""
_MEMORY = 32
"""A step is measured against the prediction from so many samples, and sought among as many."""
_FEWEST_SAMPLES = 4
_COARSER = 8
"""Steps further from the end are sought in the means of so many samples, and so on."""
_IN_A_CYCLE, _HISTORY, _ORDER = 8, 440, 40
"""Last cycles are predicted as means: so many in a cycle, in the fit and in one prediction."""
_SURPRISING = 2.0
"""Errors of prediction with this many times the energy of any before them are an event."""


def hides_an_event(
    welch: spectrum.Welch, elements: range, edges: Array, bound: Bound, noise: float
) -> bool:
    """Search each end for a burst or a jump, in the band of the bins with these `edges`.

    `noise` is the largest share of the `bound` that the record's steady noise may have.
    """

    def height_at(hz: Array) -> Array:
        # A lasting jump of height h has the transform h / (2 pi f), whatever its time.
        return bound(hz) * 2 * np.pi * hz * (welch.weighted_s / 2) ** 0.5

    centres = np.sqrt(edges[:-1] * edges[1:])
    steady = welch.density()[1]
    for rows, samples, means in welch.ends():
        scales = [(rows[elements], welch.step_s / welch.decimation)]
        scales += [(samples[elements], welch.step_s)]
        # From a quarter of the longest period on, a jump shows as a burst.
        while _MEMORY * scales[-1][1] < 0.25 / edges[0]:
            finer, step_s = scales[-1]
            scales.append((spectrum.block_means(finer, _COARSER), _COARSER * step_s))
        for series, step_s in scales:
            least = MATTERS_ABOVE * height_at(centres[centres * step_s <= 0.5]).min(initial=np.inf)
            if any(_ends_in_a_jump(values, least) for values in series):
                return True
        for edge in edges[[0, -1]]:
            wanted = 1 / (_IN_A_CYCLE * edge * welch.step_s)
            series, width = (means, welch.block) if wanted >= welch.block else (samples, 1)
            block = max(round(wanted / width), 1)
            step_s = block * width * welch.step_s
            blocks = spectrum.block_means(series[elements, -_HISTORY * block :], block)
            lines = (np.linspace(0, 0.5, 2 * _MEMORY) / step_s).clip(edges[0], edges[-1])
            least = (1 - noise**2) ** 0.5 * height_at(lines) * np.sinc(lines * step_s)
            if any(_ends_unpredictably(values, lines * step_s, least) for values in blocks):
                return True
        for element in elements if samples.shape[1] >= _FEWEST_SAMPLES else ():
            if _ends_in_a_burst(welch, samples[element], steady[element], edges, bound, noise):
                return True
    return False


def _ends_in_a_jump(values: Array, least_height: float) -> bool:
    """Fit a step at each sample by least squares, with the noise as an autoregressive process.

    The fit needs only one sample after the step.
    """
    changes = np.diff(values[-spectrum.END_ROWS :]) / least_height
    if (memory := min(_MEMORY, len(changes) // 8)) < 2:
        return False
    changes -= changes.mean()
    tapered, lags = changes * spectrum.window(len(changes)), np.arange(memory)
    correlation = np.correlate(np.append(tapered, np.zeros(memory - 1)), tapered)
    correlation[0] += 1e-9 * correlation[0] + 1e-3  # So that a smooth signal has a model too.
    whitener = np.linalg.inv(correlation[np.abs(lags - lags[:, np.newaxis])])[0]
    matched = np.convolve(np.convolve(changes, whitener, "valid"), whitener[::-1])[memory - 1 :]
    earlier = np.abs(matched[: -2 * memory]) / np.linalg.norm(whitener)
    unusual = max(UNLIKE_THE_REST * earlier.max(), _RARE_SIGMAS * np.sqrt(np.mean(earlier**2)))
    last, norms = np.abs(matched[: -memory - 1 : -1]), np.sqrt(np.cumsum(whitener**2))
    return bool(np.any((last > norms**2) & (last > unusual * norms)))


def _ends_unpredictably(values: Array, cycles: Array, least: Array) -> bool:
    """Find last cycles that a linear prediction, fitted to the values before them, does not give.

    Beside a strong tone just outside the band, the end's spectrum takes them for part of it. They
    count if they are as strong as a jump of `least` at one of the frequencies, in `cycles` a value.
    """
    changes = np.diff(values)
    if len(changes) < 5 * _MEMORY:
        return False
    lagged = sliding_window_view(changes - changes.mean(), min(_ORDER, len(changes) // 8) + 1)
    moments = lagged[:-_MEMORY].T @ lagged[:-_MEMORY]
    moments = moments + moments[::-1, ::-1]  # A steady signal is as predictable backwards.
    floor = 1e-13 * moments[0, 0] + 1e-6 * least.min() ** 2
    whitener = np.linalg.inv(moments + floor * np.eye(len(moments)))[0]
    errors = lagged @ whitener[::-1]
    for count in _IN_A_CYCLE, 2 * _IN_A_CYCLE, _MEMORY:
        energy = np.convolve(errors**2, np.ones(count), "valid")
        if energy[-1] > _SURPRISING * energy[:-_MEMORY].max():
            filtering = sum(tap * np.eye(count, k=-lag) for lag, tap in enumerate(whitener))
            event = np.linalg.solve(filtering, errors[-count:])
            phases = np.exp(-2j * np.pi * np.outer(cycles, np.arange(count)))
            if np.any(np.abs(phases @ event) > least):
                return True
    return False


def _ends_in_a_burst(
    welch: spectrum.Welch, samples: Array, steady: Array, edges: Array, bound: Bound, noise: float
) -> bool:
    """Take the spectrum of all that leads to an end, with full weight up to the last sample.

    `steady` is the power density that the estimate has found.
    """
    count, whole, length = len(samples), welch.length - welch.hop, 2 * welch.length
    # The weight rises where that of the estimate falls, and as smoothly as its window.
    rise = whole if count >= whole else 3 * count // 4
    weights = np.cumsum(np.pad(spectrum.window(rise), (0, count - rise)))
    weights /= weights[-1]
    tapered = kernels.taper(np.array([samples]), count, weights).ravel()
    frequency: Array = np.arange(welch.length + 1) / (length * welch.step_s)
    span_s = np.sum(weights**2) * welch.step_s
    allowed = bound(frequency.clip(edges[0], edges[-1])) ** 2
    steady = np.interp(frequency, welch.frequency, steady)
    steady[:8] = steady[:8].max()  # Removing the trend has emptied these.
    usual, room = np.full(len(frequency), noise**2), 1 - noise**2
    if rise < whole:
        # A short stretch between gaps cannot keep strong lines apart from their neighbours.
        from scipy.ndimage import maximum_filter1d

        steady = maximum_filter1d(steady, 1 + 2 * round(4 * length * (1 / rise - 1 / whole)))
        usual, room = np.maximum(usual, steady / allowed), math.inf
    scale = 2 * welch.step_s**2 / spectrum.power_gain(length, welch.decimation) / allowed

    def is_loud(squared_lines: Array) -> bool:
        shares = np.array([squared_lines * scale, usual * span_s], float) / welch.weighted_s
        return _stands_out(frequency, shares, edges, span_s, room)

    if not is_loud(np.abs(rfft(tapered, length)) ** 2):
        return False
    # Cutting the record off spreads what lies outside the band into it. So it is continued by its
    # best linear prediction, in which the whitened noise stops at the last sample.
    model = np.maximum(steady, MATTERS_ABOVE**2 * allowed)
    return is_loud(np.abs(rfft(_whitened(tapered, model), length)) ** 2 * model)


def _whitened(samples: Array, power: Array) -> Array:
    """Apply the causal filter of least delay that divides a spectrum by `power`."""
    cepstrum = irfft(np.log(power))[: len(power)]
    cepstrum[[0, -1]] /= 2
    # The filter may ring for long. Damping keeps that from wrapping around in the transforms.
    length, damping = 2 * len(power) - 2, np.geomspace(1, 1e-4, len(power))
    gain, damping = np.exp(-rfft(cepstrum * damping, length)), damping[: len(samples)]
    return irfft(rfft(samples * damping, length) * gain)[: len(samples)] / damping


def _stands_out(frequency: Array, shares: Array, edges: Array, span_s: float, room: float) -> bool:
    """Tell whether a bin or a line holds much of the bound, and more than noise explains.

    `shares` has the power over the bound's, as found in `span_s` and as noise has it in the mean.
    A bin that takes more than the `room` which the estimate leaves would break the bound.
    """
    centres, bins = spectrum.average_in_bins(frequency, shares, edges)
    freedom = 2 * np.maximum(spectrum.widths_of_bins(edges, centres) * span_s, 1)
    rare = rare_ratio(freedom, math.inf, _FALSE_ALARMS / len(bins))
    found, expected = bins.T**2
    if np.any(found > np.maximum(np.minimum(rare * expected, room), MATTERS_ABOVE**2)):
        return True
    # The power that noise puts into one line is distributed exponentially.
    share, mean = shares[:, slice(*np.searchsorted(frequency, edges[[0, -1]]))]
    by_chance = mean * math.log((len(share) + 1) / _FALSE_ALARMS)
    return bool(np.any(share > np.maximum(by_chance, MATTERS_ABOVE**2)))
