"""What each noise source adds to a requirement's spectrum, in the bins that its verdict judges."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from cosim.linear.linearise import NOISE, signals_of
from cosim.linear.margins import frequency_grid, off_images
from cosim.linear.periodic import Array, Complex, Periodic
from cosim.linear.scope import Point, segment_of
from cosim.planning.system import System
from cosim.results.analysis import Budget
from cosim.verdicts import Requirement
from cosim.verdicts.spectrum import average_in_bins, bin_edges, split_at_bends
from fmus.declaration import Variable

ENVIRONMENT = "environment"
"""The source that stands for all that remains with every noise off."""
NEGLIGIBLE = 1e-5
"""A source that is nowhere this share of the total is left out."""
PER_DECADE = 16

Powers: TypeAlias = dict[str, dict[str, Array]]
"""Power densities of shape (bins, elements), by requirement and source."""


def operands_of(requirement: Requirement) -> tuple[tuple[str, str], ...]:
    """Return the members and ports from which a requirement's signal comes."""
    derived = requirement.derived
    return derived.operands if derived else ((requirement.member, requirement.port),)


@functools.lru_cache(maxsize=256)
def bins_of(requirement: Requirement) -> tuple[Array, Array, Array]:
    """Return the spectral lines that a verdict averages, its bins' edges and their centres."""
    assert requirement.band
    segment_s, edges = segment_of(requirement), bin_edges(requirement.band)
    lines = np.arange(max(int(edges[0] * segment_s), 1), edges[-1] * segment_s + 1) / segment_s
    if requirement.curve:
        edges = split_at_bends(edges, lines, requirement.curve(lines))
    return lines, edges, average_in_bins(lines, lines[None], edges)[0]


def noise_powers(
    closed: Periodic, system: System, point: Point, requirements: Sequence[Requirement]
) -> Powers:
    """Return what each source of a `triangular` system adds to each of these requirements."""
    closed = closed.between(lambda signal: signal.startswith(NOISE), lambda _: True)
    keys = [sample.signal.removeprefix(NOISE) for sample in closed.inputs]
    sources = sorted(set(keys))
    by_source = 2 * closed.period_s * np.equal.outer(keys, sources).reshape(len(keys), len(sources))
    tapped = {sample.signal for sample in closed.outputs}
    powers: Powers = {}
    for requirement in requirements:
        assert requirement.band
        signals, weights, steps = _signals(system, point, requirement)
        live = [k for k, name in enumerate(signals) if name in tapped and weights[:, k].any()]
        if not live or not sources:
            powers[requirement.name] = {}
            continue
        grid = frequency_grid(*requirement.band, closed.poles, closed.period_s, PER_DECADE)
        grid = off_images(grid, closed.period_s)
        response = closed.response(grid, [signals[k] for k in live])
        response *= _held(grid, steps[live, None], steps.min())[..., None]
        power = np.abs(np.tensordot(weights[:, live], response, 1)) ** 2 @ by_source
        powers[requirement.name] = dict(
            zip(sources, _binned(requirement, grid, power), strict=True)
        )
    return powers


def mean_powers(samples: Sequence[Powers]) -> Powers:
    """Average over operating points."""
    mean: Powers = {name: {} for name in samples[0]}
    for sample in samples:
        for name, sources in sample.items():
            for key, power in sources.items():
                mean[name][key] = mean[name].get(key, 0) + power / len(samples)
    return mean


def budget_of(requirement: Requirement, powers: Mapping[str, Array], quiet: Array | None) -> Budget:
    """Sum the sources, with the `quiet` flight's density. Of several elements, take the worst."""
    centres = bins_of(requirement)[2]
    bound = requirement.bound_at(centres)
    powers = {**powers, **({} if quiet is None else {ENVIRONMENT: quiet**2})}
    total = sum(powers.values(), np.zeros((len(centres), 1)))
    worst = np.unravel_index((total / bound[:, None] ** 2).argmax(), total.shape)
    element = total[:, worst[1]]
    sources = {
        key: np.sqrt(power[:, worst[1]])
        for key, power in sorted(powers.items(), key=lambda entry: -entry[1][worst])
        if np.any(power[:, worst[1]] > NEGLIGIBLE**2 * element)
    }
    return Budget(requirement.name, requirement.unit, centres, bound, np.sqrt(element), sources)


def _signals(
    system: System, point: Point, requirement: Requirement
) -> tuple[list[str], Array, Array]:
    """Return the operands' elements, their weights in each judged element, and their steps."""
    members = {member.name: member for member in system.members}
    ports: list[tuple[str, Variable]] = [
        (name, port)
        for name, wanted in operands_of(requirement)
        for port in members[name].model.outputs
        if port.name == wanted
    ]
    signals = [signal for name, port in ports for signal in signals_of(name, port)]
    steps = [members[name].period_s * port.every for name, port in ports for _ in range(port.size)]
    weights = np.eye(len(signals))
    if requirement.derived:
        flown = (point.values.get(name, {}).get(port.name, port.starts) for name, port in ports)
        weights = _slopes(requirement, flown)
    chosen = slice(None) if requirement.element is None else [requirement.element]
    return signals, weights[chosen], np.array(steps)


def _slopes(requirement: Requirement, flown: Iterable[Array | tuple[float, ...]]) -> Array:
    assert requirement.derived
    operands = [np.asarray(values, float) for values in flown]
    middle, splits = np.concatenate(operands), np.cumsum([len(each) for each in operands])[:-1]
    step = 1e-6 * np.abs(middle).max() + 1e-12
    up, down = (
        requirement.derived.compute(*np.hsplit(middle + side * np.eye(len(middle)), splits))
        for side in (step, -step)
    )
    return (up - down).reshape(len(middle), -1).T / (2 * step)


def _held(frequency_hz: Array, step_s: Array, read_s: float) -> Complex:
    """Return the gain of holding a slow signal, where a faster one sets how often it is read."""
    gain = np.sinc(frequency_hz * step_s) / np.sinc(frequency_hz * read_s)
    return np.multiply(gain, np.exp(-1j * np.pi * frequency_hz * (step_s - read_s)))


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
