"""Weigh what happens near the ends of a record, where Welch's windows taper it away.

The estimate gives full weight only between the middles of its first and last segments. The
functions here find an event outside them that would take much of the bound if it lay inside.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from cosim.verdicts import kernels
from cosim.verdicts.spectrum import Welch
from cosim.verdicts.stream import Array

Bound: TypeAlias = Callable[[Array], Array]
"""The bound on the amplitude density at each frequency."""

MATTERS_ABOVE = 0.5
"""The share of the bound from which an event counts. A smaller one would not fail in the middle."""
UNLIKE_THE_REST = 1.5
"""A step that is this many times any between the ends is an event, and not noise."""
_DRIFT = 1.5
"""From one scale of time to the next, the steps of a drift double, and those of a jump stay."""
_FALSE_ALARMS = 1e-5
"""The chance that steady noise passes for a burst in one short segment."""
_LOBE = 3
"""A tone this many lines away leaks less than a hundredth of its amplitude into a line."""
_SHORTEST_SEGMENT = 16


def has_jump(welch: Welch, elements: range, frequency: Array, bound: Bound) -> bool:
    """Look for an unusual step, and weigh it as a lasting jump at the frequencies of the bins.

    No segment could measure it at the lowest frequencies, since their periods are longer than
    the time to the end. But a jump of height h has the known transform h / (2 pi f).
    """
    inner, middle = welch.inner_steps[elements], welch.length // 2
    scales = inner.shape[1]
    # A step between long blocks may be a slow one, which has nothing at high frequencies.
    resolved = frequency * welch.step_s * 2.0 ** np.arange(scales)[:, np.newaxis] <= 0.5
    per_height = np.sqrt(2 / welch.weighted_s) / (2 * np.pi * frequency) / bound(frequency)
    share_per_height = np.max(resolved * per_height, axis=1)
    last = welch.samples[elements, middle - welch.hop :]
    for end in welch.first[elements, :middle], last[:, ::-1]:
        steps = kernels.largest_steps(end, scales + 1)
        height, coarser = steps[:, :-1], steps[:, 1:]
        unusual = (height > UNLIKE_THE_REST * inner) & (coarser < _DRIFT * height)
        if (unusual & (height * share_per_height > MATTERS_ABOVE)).any():
            return True
    return False


def has_burst(
    welch: Welch, elements: range, band: tuple[float, float], bound: Bound, noise: float
) -> bool:
    """Look for a pulse or an oscillation, in ever shorter segments that touch either end.

    `noise` is the largest share of the bound that the record's steady noise may have.
    """
    for end in welch.first[elements], welch.samples[elements, ::-1]:
        for length in _lengths(end.shape[1]):
            lobe_hz = _LOBE / (length * welch.step_s)
            if band[0] + lobe_hz > band[1] - lobe_hz:
                break
            frequency, power, weight = welch.periodogram(end[:, :length])
            lines = slice(*np.searchsorted(frequency, (band[0] + lobe_hz, band[1] - lobe_hz)))
            # A line also takes in what its neighbours are allowed to hold.
            allowed = np.maximum(*(bound(frequency[lines] + hz) for hz in (-lobe_hz, lobe_hz)))
            worst = np.max(power[:, lines] / allowed**2, initial=0.0)
            # The power that noise puts into one line is distributed exponentially.
            by_chance = noise**2 * math.log(len(frequency) / _FALSE_ALARMS)
            if worst > by_chance and worst * weight > MATTERS_ABOVE**2:
                return True
    return False


def _lengths(longest: int) -> Iterator[int]:
    """Yield falling lengths whose middles leave no gap, and for which the FFT is quick."""
    for power in range(longest.bit_length(), 0, -1):
        yield from (n for n in (2**power, 3 * 2**power // 4) if _SHORTEST_SEGMENT <= n <= longest)
