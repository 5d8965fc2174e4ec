"""What each noise source adds to a requirement's spectrum, in the bins that its verdict judges."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from cosim.linear.linearise import NOISE, Model, signals_of
from cosim.linear.margins import frequency_grid, off_images
from cosim.linear.periodic import Array, Periodic, belonging
from cosim.linear.scope import operands_of, segment_of
from cosim.results.analysis import Budget
from cosim.verdicts import Requirement
from cosim.verdicts.spectrum import average_in_bins, bin_edges, split_at_bends

ENVIRONMENT = "environment"
"""The source that stands for all that remains with every noise off."""
NEGLIGIBLE = 1e-5
"""A source that is nowhere this share of the total is left out."""
PER_DECADE = 16

Powers: TypeAlias = dict[str, dict[str, Array]]
"""Power densities of shape (bins, elements), by requirement and source."""


@functools.lru_cache(maxsize=256)
def bins_of(requirement: Requirement) -> tuple[Array, Array, Array]:
    """Return the spectral lines that a verdict averages, its bins' edges and their centres."""
    assert requirement.band
    segment_s, edges = segment_of(requirement), bin_edges(requirement.band)
    lines = np.arange(max(int(edges[0] * segment_s), 1), edges[-1] * segment_s + 1) / segment_s
    if requirement.curve:
        edges = split_at_bends(edges, lines, requirement.curve(lines))
    return lines, edges, average_in_bins(lines, lines[None], edges)[0]


def noise_powers(model: Model) -> Powers:
    """Return what each noise source adds to each requirement. The loops must be stable."""
    powers: Powers = {}
    for closed, requirements in model.sides:
        noisy = closed.between(lambda signal: signal.startswith(NOISE), lambda _: True)
        powers |= {each.name: _sources(model, noisy, each) for each in requirements}
    return powers


def mean_powers(samples: Sequence[Powers]) -> Powers:
    """Average over operating points."""
    mean: Powers = {name: {} for name in samples[0]}
    for sample in samples:
        for name, sources in sample.items():
            for key, power in sources.items():
                mean[name][key] = mean[name].get(key, 0) + power / len(samples)
    return mean


def budgets_of(model: Model, powers: Powers, quiet: Mapping[str, Array]) -> Iterator[Budget]:
    """Sum the sources, with the `quiet` flight's densities. Of several elements, take the worst."""
    for each in (each for each in model.requirements if each.name in powers):
        flown = {ENVIRONMENT: quiet[each.name] ** 2} if each.name in quiet else {}
        own, centres = powers[each.name] | flown, bins_of(each)[2]
        bound = each.bound_at(centres)
        total = sum(own.values(), np.zeros((len(centres), 1)))
        worst = np.unravel_index((total / bound[:, None] ** 2).argmax(), total.shape)
        element = total[:, worst[1]]
        sources = {
            key: np.sqrt(power[:, worst[1]])
            for key, power in sorted(own.items(), key=lambda entry: -entry[1][worst])
            if np.any(power[:, worst[1]] > NEGLIGIBLE**2 * element)
        }
        yield Budget(each.name, each.unit, centres, bound, np.sqrt(element), sources)


def _sources(model: Model, noisy: Periodic, requirement: Requirement) -> dict[str, Array]:
    assert requirement.band
    signals, weights, steps = _signals(model, requirement)
    live = np.flatnonzero(belonging(noisy.outputs, signals).any(axis=0) & weights.any(axis=0))
    sources = sorted({sample.signal for sample in noisy.inputs})
    if not len(live) or not sources:
        return {}
    grid = frequency_grid(*requirement.band, noisy.poles, noisy.period_s, PER_DECADE)
    grid = off_images(grid, noisy.period_s)
    response = noisy.response(grid, [signals[k] for k in live])
    # A slow signal is held, and the fastest one sets how often it is read.
    step_s, read_s = steps[live, None], steps.min()
    droop = np.sinc(grid * step_s) / np.sinc(grid * read_s)
    response *= (droop * np.exp(-1j * np.pi * grid * (step_s - read_s)))[..., None]
    by_source = 2 * noisy.period_s * belonging(noisy.inputs, sources)
    power = np.abs(np.tensordot(weights[:, live], response, 1)) ** 2 @ by_source
    keys = (source.removeprefix(NOISE) for source in sources)
    return dict(zip(keys, _binned(requirement, grid, power), strict=True))


def _signals(model: Model, requirement: Requirement) -> tuple[list[str], Array, Array]:
    """Return the operands' elements, their weights in each judged element, and their steps."""
    outputs = model.system.outputs
    ports = [outputs[name] for name in map("/".join, operands_of(requirement)) if name in outputs]
    signals = [signal for member, port in ports for signal in signals_of(member.name, port)]
    steps = [member.period_s * port.every for member, port in ports for _ in range(port.size)]
    weights = np.eye(len(signals))
    if made := requirement.derived:
        flown = [model.point.values.get(m.name, {}).get(p.name, p.starts) for m, p in ports]
        middle, splits = np.concatenate(flown), np.cumsum([len(each) for each in flown])[:-1]
        step = 1e-6 * np.abs(middle).max() + 1e-12
        up, down = (made.compute(*np.hsplit(middle + d * weights, splits)) for d in (step, -step))
        weights = (up - down).reshape(len(middle), -1).T / (2 * step)
    chosen = slice(None) if requirement.element is None else [requirement.element]
    return signals, weights[chosen], np.array(steps)


def _binned(requirement: Requirement, grid: Array, power: Array) -> Array:
    """From (elements, grid, sources) to (sources, bins, elements), as a verdict averages."""
    lines, edges, centres = bins_of(requirement)
    # Each bin reaches half a line beyond its outer lines. Integrating misses no narrow resonance.
    counts = np.histogram(lines, np.append(edges[:-1] * (1 - 1e-9), edges[-1] * (1 + 1e-9)))[0]
    halves = counts[counts > 0] / (2 * segment_of(requirement))
    ends = np.append(centres - halves, centres[-1] + halves[-1])
    fine = np.union1d(np.geomspace(ends[0], ends[-1], 6 * len(grid)), np.append(grid, ends))
    fine = fine[(fine >= ends[0]) & (fine <= ends[-1])]
    place = np.interp(np.log(fine), np.log(grid), np.arange(len(grid)))
    below = np.minimum(place.astype(int), len(grid) - 2)
    share, logs = (place - below)[:, None], np.log(power + 1e-300)
    between = np.exp((1 - share) * logs[:, below] + share * logs[:, below + 1])
    areas = (between[:, 1:] + between[:, :-1]) / 2 * np.diff(fine)[:, None]
    summed = np.add.reduceat(areas, np.searchsorted(fine, ends[:-1]), axis=1)
    return np.transpose(summed / np.diff(ends)[:, None])
