"""Noise with the spectrum of a user's curve, and its fit.

A chain of second-order sections gives the broad shape. Sines give the power that it cannot, such
as that of narrow lines.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from orbit.maths import Array
from orbit.maths.symbols import Expr, quantity

SECTIONS = 6
"""The same for every curve, so that a curve's values compile nothing."""
LOWEST_HZ = 1e-5
HIGHEST_SHARE = 0.4
"""The fit ends at this share of the sampling rate."""
_POINTS = 330
_CAREFUL_HZ = (7e-4, 0.14)
"""The science band with a margin. An error outside it counts for less."""
_GOOD_ENOUGH = 0.04
_DAMPINGS = (0.03, 30.0)
"""A sharper peak could hide between two of the points."""
LINE_WIDTH = 0.06
"""One sine stands for the missing power within this share of its frequency."""
_LINE_THRESHOLD = 0.25
"""A sine is added where the filter lacks more than this share of the curve's power."""
_LINES_FROM_HZ = 1e-4
_FINE_STEP = 0.0025
"""The spacing, in the logarithm of frequency, of the grid on which lines are sought."""


@dataclass(frozen=True)
class Shaper:
    """The filters of one or more channels, one after another."""

    gain: Expr = quantity(0, "1", "Of each channel's normal draw, in the signal's unit", 0)
    sections: Expr = quantity((0,) * 4 * SECTIONS, "1", "b1, b2, a1, a2 of each section of each")


@dataclass(frozen=True)
class Lines:
    """Sines that the channels share, each with its own amplitude and phase."""

    frequency: Expr = quantity(0, "Hz", "Of each line", 0)
    amplitude: Expr = quantity(0, "1", "Of each channel at each line, in the signal's unit", 0)


class Filter(NamedTuple):
    """One channel of a `Shaper`, and the frequency in Hz and the amplitude of each of its lines."""

    gain: float
    sections: tuple[float, ...]
    lines: tuple[tuple[float, float], ...] = ()

    def density(self, frequency_hz: Array, step_s: float) -> Array:
        """Return the one-sided amplitude spectral density, with each line over `LINE_WIDTH`."""
        delay = np.exp(-2j * np.pi * step_s * np.asarray(frequency_hz))[:, None]
        b1, b2, a1, a2 = np.reshape(self.sections, (-1, 4)).T
        response = (1 + delay * (b1 + delay * b2)) / (1 + delay * (a1 + delay * a2))
        power = 2 * step_s * (self.gain * np.abs(response).prod(axis=1)) ** 2
        for centre, amplitude in self.lines:
            near = np.abs(np.log(frequency_hz / centre)) < LINE_WIDTH / 2
            power += near * amplitude**2 / (2 * LINE_WIDTH * centre)
        return np.sqrt(power)


def add_noise(
    signal: Expr, valid: Expr, memory: tuple[Expr, ...], shaper: Shaper, draws: Expr
) -> tuple[Expr, tuple[Expr, ...]]:
    """Return the signal with one more sample of noise where it is valid, and the next memory.

    The memory has two vectors for each section, with an element for each channel.
    """
    sections = ca.horzsplit(ca.reshape(shaper.sections, -1, draws.shape[0]).T, 4)
    value, following = shaper.gain * draws, []
    for section, first, second in zip(sections, memory[::2], memory[1::2], strict=True):
        (b1, b2, a1, a2), result = ca.horzsplit(section), value + first
        following += [b1 * value - a1 * result + second, b2 * value - a2 * result]
        value = result
    return signal + valid * value, tuple(following)


def draw_phases(lines: Lines, draws: Expr) -> Expr:
    """Return the cosine and then the sine part of each amplitude, at a random phase."""
    # A normal draw that is spread over a thousand turns gives every phase alike.
    phase = 2000 * math.pi * draws
    return ca.vertcat(lines.amplitude * ca.cos(phase), lines.amplitude * ca.sin(phase))


def add_lines(signal: Expr, valid: Expr, parts: Expr, waves: Expr) -> Expr:
    """Return the signal with its lines added where it is valid."""
    return signal + valid * (ca.reshape(parts, -1, waves.shape[0]) @ waves)


def turn_waves(waves: Expr, lines: Lines, step_s: float) -> Expr:
    """Return the lines' cosines and then their sines a step later, with no sine in each step."""
    angle = 2 * math.pi * step_s * lines.frequency
    (cos, sin), by_cos, by_sin = ca.vertsplit_n(waves, 2), ca.cos(angle), ca.sin(angle)
    return ca.vertcat(by_cos * cos - by_sin * sin, by_cos * sin + by_sin * cos)


def power_between(density: Callable[[Array], Array], frequency_hz: Array) -> Array:
    """Return the power between each two frequencies, of a density that is straight on log axes."""
    heights = frequency_hz * density(frequency_hz) ** 2
    rise = np.diff(np.log(heights))
    mean = np.divide(np.diff(heights), rise, out=heights[1:].copy(), where=np.abs(rise) > 1e-9)
    return mean * np.diff(np.log(frequency_hz))


def fine_frequencies(corners_hz: Array, lowest_hz: float, highest_hz: float) -> Array:
    """Return a fine logarithmic grid that has a curve's corners in it."""
    count = round(math.log(highest_hz / lowest_hz) / _FINE_STEP)
    inside = corners_hz[(corners_hz > lowest_hz) & (corners_hz < highest_hz)]
    return np.union1d(np.geomspace(lowest_hz, highest_hz, count), inside)


def fit(curve: Callable[[Array], Array], corners_hz: Array, step_s: float) -> Filter:
    """Fit a filter to a positive density without its narrow lines, and add sines for the rest."""
    found = _fit_filter(_without_lines(curve, step_s), corners_hz, step_s)
    frequency = fine_frequencies(corners_hz, _LINES_FROM_HZ, 0.499 / step_s)
    centres, wanted = np.sqrt(frequency[1:] * frequency[:-1]), power_between(curve, frequency)
    missing = wanted - power_between(lambda f: found.density(f, step_s), frequency)
    reach = np.exp(np.array([[-LINE_WIDTH], [LINE_WIDTH]]) / 2)
    first, last = np.searchsorted(centres, centres * reach)

    def nearby(power: Array) -> Array:
        # Running sums would lose a weak band after a strong one to rounding.
        return np.add.reduceat(np.append(power, 0.0), np.ravel([first, last], "F"))[::2]

    lines, around = [], _LINE_THRESHOLD * nearby(wanted)
    while (share := (nearby(missing) > around) * missing / wanted).max() > 0:
        window = slice(first[share.argmax()], last[share.argmax()])
        centre = np.average(centres[window], weights=np.maximum(missing[window], 0))
        lines.append((float(centre), math.sqrt(2 * missing[window].sum())))
        missing[window] = 0
    return found._replace(lines=tuple(sorted(lines)))


def _without_lines(curve: Callable[[Array], Array], step_s: float) -> Callable[[Array], Array]:
    """Return a curve without its narrow lines, and with its power averaged over 2 %."""
    logs = np.arange(math.log(LOWEST_HZ / 2), -math.log(step_s), _FINE_STEP)
    power = curve(np.exp(logs)) ** 2

    def windows(values: Array, width: float) -> Array:
        half = round(width / 2 / _FINE_STEP)
        return np.lib.stride_tricks.sliding_window_view(np.pad(values, half, "edge"), 2 * half + 1)

    usual = np.median(windows(power, 2 * LINE_WIDTH), axis=1)
    smooth = windows(np.where(power > 3 * usual, usual, power), 0.02).mean(axis=1)
    return lambda frequency: np.exp(np.interp(np.log(frequency), logs, np.log(smooth) / 2))


def fitted_frequencies(corners_hz: Array, step_s: float, count: int) -> Array:
    """Return a grid in Hz over the range of a fit, with at most as many of a curve's corners."""
    grid = np.geomspace(LOWEST_HZ, HIGHEST_SHARE / step_s, count)
    corners = corners_hz[(corners_hz > grid[0]) & (corners_hz < grid[-1])]
    return np.union1d(grid, corners[:: len(corners) // count + 1])


def _fit_filter(curve: Callable[[Array], Array], corners_hz: Array, step_s: float) -> Filter:
    """Fit a stable filter to a positive density, by least squares on its logarithm.

    Each section has a pair of zeros and a pair of poles, each given by the logarithms of its
    frequency and its damping. They are fitted on the warped frequencies of Tustin's rule, so
    the fit holds for the discrete filter. Sections are added one by one where they help most.
    """
    frequency = fitted_frequencies(corners_hz, step_s, _POINTS)
    problem = _Problem(np.log(np.tan(np.pi * step_s * frequency)), np.log(curve(frequency)))
    problem.weights[(frequency < _CAREFUL_HZ[0]) | (frequency > _CAREFUL_HZ[1])] = 0.4
    refined = problem.refined

    def grown(fewer: Array) -> Array:
        trials = [refined(np.r_[fewer, section], 30) for section in problem.candidates(fewer)]
        return refined(min(trials, key=problem.cost), 60)

    best = np.array([problem.wanted.mean()])
    for _ in range(SECTIONS):
        best = grown(best)
    for _ in range(SECTIONS):  # An early choice may have been a poor one: try each again.
        if np.abs(problem.misfit(best)).max() > _GOOD_ENOUGH:
            rest = np.r_[best[0], best[5:]]
            best = min(np.r_[rest, best[1:5]], grown(refined(rest, 25)), key=problem.cost)
    # Least squares leave their worst at the curve's corners; weighting those evens the error out.
    for _ in range(3):
        errors = np.abs(problem.misfit(best)[: len(frequency)])
        problem.weights *= np.sqrt(1 + errors / (errors.mean() + 1e-3))
        problem.weights /= problem.weights.mean()
        best = refined(best, 25)

    corner, damping = np.exp(problem.bounded(best)[0])
    leading = 1 + 2 * damping * corner + corner**2
    pairs = np.column_stack([2 * (corner**2 - 1), 1 - 2 * damping * corner + corner**2])
    gain = math.exp(best[0]) * np.prod(leading[0::2] / leading[1::2]) / math.sqrt(2 * step_s)
    return Filter(float(gain), tuple((pairs / leading[:, None]).ravel().tolist()))


class _Problem:
    """The unknowns are the logarithm of the gain, then two for each pair of zeros or poles."""

    def __init__(self, axis: Array, wanted: Array) -> None:
        self.axis, self.wanted, self.weights = axis, wanted, np.ones_like(axis)
        self._squared = np.exp(2 * axis)[:, None]
        self._lowest = np.array([[axis[0] - 0.5], [math.log(_DAMPINGS[0])]])
        self._highest = np.array([[axis[-1] + 2], [math.log(_DAMPINGS[1])]])

    def bounded(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the pairs' two rows within their bounds, and how far they were beyond them."""
        free = unknowns[1:].reshape(-1, 2).T
        held = np.clip(free, self._lowest, self._highest)
        return held, (free - held).T.ravel()

    def _terms(self, unknowns: Array) -> tuple[Array, Array, Array, Array]:
        corner, damping = np.exp(2 * self.bounded(unknowns)[0])
        real, imaginary = corner - self._squared, 4 * damping * corner * self._squared
        return corner * real, imaginary, real**2 + imaginary, np.resize([1.0, -1.0], len(corner))

    def _errors(self, unknowns: Array) -> Array:
        *_, power, signs = self._terms(unknowns)
        return unknowns[0] + np.log(power) @ signs / 2 - self.wanted

    def misfit(self, unknowns: Array) -> Array:
        return np.concatenate([self.weights * self._errors(unknowns), self.bounded(unknowns)[1]])

    def cost(self, unknowns: Array) -> float:
        return float(np.sum(self.misfit(unknowns) ** 2))

    def slopes(self, unknowns: Array) -> Array:
        real, imaginary, power, signs = self._terms(unknowns)
        beyond, points = self.bounded(unknowns)[1] != 0, len(self.axis)
        slopes = np.zeros((points + len(beyond), len(unknowns)))
        slopes[:points, 0] = 1
        slopes[:points, 1::2] = signs * (2 * real + imaginary) / power
        slopes[:points, 2::2] = signs * imaginary / power
        slopes[:points] *= self.weights[:, None] * np.r_[True, ~beyond]
        slopes[points:, 1:] = np.diag(beyond)
        return slopes

    def refined(self, unknowns: Array, steps: int) -> Array:
        """Take steps of Levenberg and Marquardt.

        SciPy's `leastsq` gave other last bits in other processes, so that a seed did not repeat.
        """
        damping, misfit, slopes = 1e-2, self.misfit(unknowns), self.slopes(unknowns)
        for _ in range(steps):
            normal = slopes.T @ slopes + damping * np.eye(len(unknowns))
            trial = unknowns - np.linalg.solve(normal, slopes.T @ misfit)
            left = self.misfit(trial)
            gain = 1 - left @ left / (misfit @ misfit + 1e-300)
            if gain <= 0:
                damping *= 8
                continue
            unknowns, misfit, slopes, damping = trial, left, self.slopes(trial), damping / 4 + 1e-9
            if gain < 1e-4:
                break
        return unknowns

    def candidates(self, unknowns: Array) -> list[Array]:
        """Return sections to start from: broad ones, and peaks that mend the worst error."""
        errors = self._errors(unknowns)
        worst = np.argmax(np.abs(self.weights * errors))
        at, half = self.axis[worst], errors[worst] / 2
        broad = [[place + 0.02, 0, place, 0] for place in np.quantile(self.axis, (0.25, 0.5, 0.75))]
        peaks = [[at, damping - half, at, damping + half] for damping in (-0.5, -2)]
        return list(np.array(broad + peaks))
