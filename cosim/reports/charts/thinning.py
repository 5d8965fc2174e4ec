"""Fewer points for a plot, with every peak kept."""

import numpy as np

from cosim.verdicts.stream import Array


def merge_buckets(time: Array, low: Array, high: Array, most: int) -> tuple[Array, Array, Array]:
    """Join neighbouring min-max buckets until there are at most `most`."""
    starts = np.arange(0, len(time), max(1, -(-len(time) // most)))
    if len(starts) == len(time):
        return time, low, high
    counts = np.diff(starts, append=len(time))
    middle = np.add.reduceat(time, starts) / counts
    return middle, np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def thin_spectrum(frequency: Array, density: Array, per_decade: int = 80) -> tuple[Array, Array]:
    """Keep the lowest and the highest point of each step of a logarithmic frequency axis."""
    shown = (frequency > 0) & (density > 0) & np.isfinite(density)
    frequency, density = frequency[shown], density[shown]
    if not len(frequency):
        return frequency, density
    step = np.floor(np.log10(frequency) * per_decade)
    order = np.lexsort((density, step))
    firsts = np.flatnonzero(np.diff(step, prepend=-np.inf))
    kept = np.zeros(len(step), dtype=bool)
    kept[order[firsts]] = kept[order[firsts - 1]] = True
    return frequency[kept], density[kept]
