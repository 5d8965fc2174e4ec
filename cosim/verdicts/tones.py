"""Find the tones in a spectral estimate, which averaging in bins would spread and hide.

A tone is a line that stands further above its neighbours than Gaussian noise would put it.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.requirement import Tone
from cosim.verdicts.spectrum import Welch
from cosim.verdicts.stream import Array

Real = TypeVar("Real", float, Array)

FALSE_ALARMS = 1e-4
"""The share of spectra of smooth Gaussian noise in which a tone is found, by design."""
_LOBE = 4
"""The window's main lobe ends this many lines from a tone."""
_LOWEST_LINE = 3
"""Removing the trend empties the lines below."""
_MOST_NEIGHBOURS = 40
"""The most lines on each side of a tone from which the noise under it is estimated."""
LINES_PER_DRAW = 3.5
"""Neighbouring lines overlap, so this many of them are worth one independent line."""
_NOISE_BANDWIDTH = 2.00435
"""A tone's power over so many spacings of the lines is the density in its line."""
_SCALLOPING = 1.21
"""The power that the window loses for a tone halfway between two lines."""


class Line(NamedTuple):
    """A tone, with the element that has it and the amplitude density in its line."""

    tone: Tone
    element: int
    density: float


@np.errstate(all="ignore")  # A run that diverges has infinite lines.
def worst_line(
    welch: Welch, elements: range, band: tuple[float, float], least: Callable[[Array], Array]
) -> Line | None:
    """Return the tone in a band that is furthest above `least`, a density by frequency."""
    frequency, power = welch.density()
    spacing, last = frequency[1], len(frequency) - 1
    # Beyond half the sampling rate, a spectrum is its own mirror image.
    power = np.pad(power[elements], ((0, 0), (0, _LOBE + _MOST_NEIGHBOURS)), mode="reflect")
    lines = np.arange(
        max(round(band[0] / spacing) - 1, 1), min(round(band[1] / spacing) + 1, last) + 1
    )
    height = power[:, lines]
    summits = (height >= power[:, lines - 1]) & (height > power[:, lines + 1])
    rows, places = np.nonzero(summits & (_SCALLOPING * height > least(frequency[lines]) ** 2))
    if not len(rows):
        return None
    found = lines[places]
    log_power = np.log(np.maximum(power, np.finfo(float).tiny))
    floor, threshold = _floors(log_power, rows, found, welch.independent_segments, height.size)

    # The main lobe is nearly Gaussian, so a parabola through its logarithm finds the top.
    below, top, above = (log_power[rows, found + step] for step in (-1, 0, 1))
    offset = (above - below) / (2 * (2 * top - below - above))
    peak = np.exp(top) * np.minimum(np.exp((above - below) * offset / 4), _SCALLOPING)
    where = (found + offset) * spacing
    inside = np.abs(where - np.clip(where, *band)) <= spacing / 2
    excess = np.sqrt(peak) / least(where)
    if not (real := inside & (np.exp(top) > threshold) & (excess > 1)).any():
        return None
    k = int(np.where(real, excess, 0).argmax())
    amplitude = np.sqrt(2 * _NOISE_BANDWIDTH * spacing * (peak[k] - floor[k]))
    # At half the sampling rate, a tone and its mirror image are one.
    amplitude /= 2 if found[k] == last else 1
    tone = Tone(float(where[k]), float(amplitude))
    return Line(tone, elements[int(rows[k])], float(np.sqrt(peak[k])))


def _floors(
    log_power: Array, rows: NDArray[np.intp], lines: NDArray[np.intp], segments: float, tried: int
) -> tuple[Array, Array]:
    """Return the noise's power under each line, and the most that it reaches by chance.

    The floor is the power law through the median of the neighbours on either side, so neither a
    steep slope nor another tone misleads it. A line over that floor follows Fisher's F.
    """
    floor, threshold = np.empty(len(lines)), np.empty(len(lines))
    reach = np.clip(lines - _LOBE - _LOWEST_LINE + 1, 1, _MOST_NEIGHBOURS)
    for count in set(reach.tolist()):
        chosen = reach == count
        row, line = rows[chosen, np.newaxis], lines[chosen, np.newaxis]
        lower = np.maximum(line - _LOBE - np.arange(count), 1)
        upper = line + _LOBE + np.arange(min(2 * count, _MOST_NEIGHBOURS))
        x0, x1 = (np.log(_median(side)) for side in (lower, upper))
        y0, y1 = (_median(log_power[row, side]) for side in (lower, upper))
        median = np.exp(y0 + (y1 - y0) * (np.log(lines[chosen]) - x0) / (x1 - x0))
        floor[chosen] = median / (1 - 1 / (3 * segments))
        draws = max((count + upper.shape[1]) / LINES_PER_DRAW, 1.0)
        ratio = rare_ratio(2 * segments, 2 * segments * draws, FALSE_ALARMS / tried)
        threshold[chosen] = ratio * floor[chosen]
    return floor, threshold


def _median(rows: np.ndarray) -> Array:
    # NumPy's own would import numpy.ma, which takes longer than the whole search.
    ranked, count = np.sort(rows), rows.shape[1]
    return (ranked[:, (count - 1) // 2] + ranked[:, count // 2]) / 2


def rare_ratio(upper_freedom: Real, lower_freedom: float, chance: float) -> Real:
    """Return the value that Fisher's F exceeds with a small chance.

    This is Paulson's (1942) approximation, in which the cube root of F is normal. SciPy has the
    exact value, but importing it would add 5 % to a day's run. With too few degrees of freedom
    for the approximation, the result is infinite.
    """
    a, b = 2 / (9 * upper_freedom), 2 / (9 * lower_freedom)
    z = -NormalDist().inv_cdf(chance)
    if (1 - b) ** 2 <= b * z**2:
        return upper_freedom * math.inf
    spread = a * (1 - b) ** 2 + b * (1 - a) ** 2 - a * b * z**2
    return (((1 - a) * (1 - b) + z * spread**0.5) / ((1 - b) ** 2 - b * z**2)) ** 3
