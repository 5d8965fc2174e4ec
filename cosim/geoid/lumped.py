"""The geoid's error from error spectra, by lumped coefficients (the method of Sneeuw 2000).

Let e point from the trailer to the leader, and w upwards. Of a force per mass f, p is e.f and q is
w.f; D is the leader's less the trailer's, and S their sum. With the orbit's rate n, and the sine s
and cosine c of half the angle between the satellites, Hill's equations tie the range to the forces:

    range'''' + n^2 range'' = Dp'' - 2 n Dq' - 3 n^2 c (c Dp - s Sq)

On a circular orbit each harmonic of order m appears there at a few frequencies, which no other
order has. So each order is solved by itself, from the spectrum of the equation's error.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.geoid.harmonics import LOWEST_DEGREE, inclination_functions
from cosim.verdicts.spectrum import average_in_bins
from cosim.verdicts.stream import Array
from orbit.errors import InputError
from orbit.maths.earth import EARTH_GM, EQUATORIAL_RADIUS_M
from orbit.maths.path import J2_RADIUS_SQUARED
from orbit.time.almanac import EARTH_RATE
from orbit.time.timescales import DAY_S

MAX_DEGREE = 180
HIGHEST_HZ = 0.035
"""No harmonic up to `MAX_DEGREE` has a higher frequency."""
DENSE_GAP, WIDEST_GAP = 0.5, 0.9
"""Gaps between ground tracks, in wavelengths of the highest degree.

Up to the first, the orders are as good as independent. Up to the second, only the sum over the
degrees is still that of a solution on the real tracks. At 1 the field can be undetermined.
"""
MOST_INFLATION = 1e10
"""Correlation with other coefficients may raise one's variance this much before rounding rules."""
_QUIETEST = 1e-14
"""In m/s2/sqrt(Hz). No frequency is weighted as if it were quieter than this."""
_LINES_IN_A_BIN, _BINS_PER_DECADE = 4, 12


class Pair(NamedTuple):
    """Two satellites on one circular orbit. Lengths are in m, and the inclination is in rad."""

    radius: float
    inclination: float
    distance: float
    rate: float
    """Of the argument of latitude, in rad/s."""

    @property
    def half_angle(self) -> float:
        """Half the angle between the satellites, seen from the Earth's centre."""
        return math.asin(self.distance / (2 * self.radius))

    @property
    def node_rate(self) -> float:
        """The rate of the ascending node's longitude, in rad/s."""
        oblateness = J2_RADIUS_SQUARED / self.radius**2
        return -1.5 * oblateness * self.rate * math.cos(self.inclination) - EARTH_RATE

    def degree_resolved(self, days: float, gap: float) -> int:
        """Return the highest degree of which the ground tracks lie within `gap` wavelengths."""
        orbits = np.arange(max(int(days * DAY_S * self.rate / math.tau), 1))
        turns = np.sort(orbits * self.node_rate / self.rate % 1)
        return int(gap / np.diff(turns, append=turns[0] + 1).max())


class SingularError(InputError):
    """The orbits do not determine the field to a degree."""

    def __init__(self, pairs: Iterable[Pair], degree: int) -> None:
        gap = min(abs(90 - math.degrees(pair.inclination)) for pair in pairs)
        super().__init__(
            f"The orbit misses the {gap:.0f} deg around each pole, which leaves the field to "
            f"degree {degree} undetermined.\n"
            "Fix: add a polar pair as a second scenario, or lower the degree."
        )


class Spectrum(NamedTuple):
    """The error of the equation, as the error of Dp that would have the same effect.

    `density` has the shape (frequencies, series), and is one-sided, in m/s2/sqrt(Hz).
    """

    frequency_hz: Array
    density: Array

    def at(self, pair: Pair, frequency_hz: Array) -> Array:
        """Return (series, ...) densities. Below the first frequency they keep the usual shape."""
        wanted, known = np.maximum(frequency_hz, 1e-9), self.frequency_hz
        levels = np.log(np.maximum(self.density.T / _usual_shape(pair, known), 1e-30))
        between = [np.interp(np.log(wanted), np.log(known), level) for level in levels]
        return np.exp(between) * _usual_shape(pair, wanted)


def binned(pair: Pair, frequency_hz: Array, power: Array) -> Spectrum:
    """Average the (series, lines) power of Welch's estimate, in bins wide enough for weights."""
    lines = [_LINES_IN_A_BIN]  # The window's main lobe covers those before.
    while lines[-1] < len(frequency_hz) and frequency_hz[lines[-1]] < HIGHEST_HZ:
        wider = round(lines[-1] * 10 ** (1 / _BINS_PER_DECADE))
        lines.append(max(wider, lines[-1] + _LINES_IN_A_BIN))
    # The mean of a steep spectrum would be too high for the middle of its bin.
    level = power[:, 1:] / _usual_shape(pair, frequency_hz[1:]) ** 2
    edges = (np.array(lines) - 0.5) * frequency_hz[1]
    centres, means = average_in_bins(frequency_hz[1:], level, edges)
    return Spectrum(centres, means * _usual_shape(pair, centres)[:, None])


def joined(pair: Pair, frequency_hz: Array, ranging: Array, along: Array, up: Array) -> Array:
    """Return the power of the equation's error, for independent errors of range, Dp and Dq."""
    squared, n2 = (math.tau * frequency_hz) ** 2, pair.rate**2
    others = (squared * (squared - n2)) ** 2 * ranging + 4 * n2 * squared * up
    return others / (squared + 3 * n2) ** 2 + along


def _usual_shape(pair: Pair, frequency_hz: Array) -> Array:
    """Return the spectrum from accelerometers whose unit noise rises as 1/f below 1 mHz."""
    power = 1 + (1e-3 / frequency_hz) ** 2
    return np.sqrt(joined(pair, frequency_hz, 0 * power, power, power))


def geoid_errors(pairs: Sequence[tuple[Pair, Spectrum]], degree: int, span_s: float) -> Array:
    """Return the geoid's error in m, as (series, degrees from 2 on).

    The first series of each spectrum is the total error, by which the solution is weighted. Any
    others are parts of it. Raises `SingularError` if the orbits leave the field undetermined.
    """
    variances = np.zeros((pairs[0][1].density.shape[1], degree + 1))
    for first in range(LOWEST_DEGREE, min(LOWEST_DEGREE + 2, degree + 1)):
        # The even and the odd degrees share no frequency.
        degrees = np.arange(first, degree + 1, 2)
        blocks = zip(*(_block(*pair, degrees, degree) for pair in pairs), strict=True)
        design, shares = (np.concatenate(parts, axis=2) for parts in blocks)
        normal = design @ design.mT
        # A degree below the order has no coefficient.
        diagonal = np.einsum("mll->ml", normal)
        diagonal += degrees < np.arange(degree + 1)[:, None]
        try:
            covariance = np.linalg.inv(normal)
        except np.linalg.LinAlgError:
            covariance = 0 * normal
        inflation = diagonal * np.einsum("mll->ml", covariance)
        if not np.all((inflation > 0.5) & (inflation < MOST_INFLATION)):
            raise SingularError((pair for pair, _ in pairs), degree)
        # Each order but zero has a cosine and a sine. Order zero sees each frequency twice.
        by_order = (covariance @ design) ** 2 @ shares.transpose(1, 2, 0)
        variances[:, degrees] = np.tensordot([0.5, *[2.0] * degree], by_order, 1).T
    return EQUATORIAL_RADIUS_M * np.sqrt(variances[:, LOWEST_DEGREE:] / span_s)


def _block(pair: Pair, spectrum: Spectrum, degrees: np.ndarray, degree: int) -> tuple[Array, Array]:
    """Return the weighted design as [m, l, k], and each series' share of the power assumed."""
    n, angle = pair.rate, pair.half_angle
    k = 2 * np.arange(degree + 1) - degree + (degree - degrees[0]) % 2
    omega = k * n + np.arange(degree + 1)[:, None] * pair.node_rate
    density = spectrum.at(pair, np.abs(omega) / math.tau)
    assumed = np.maximum(density[0], _QUIETEST)
    # The transfer from a coefficient has a part that is alike for all l, and one in l + 1.
    sine, cosine = math.cos(angle) * np.sin(k * angle), math.sin(angle) * np.cos(k * angle)
    stiffness = omega**2 + 3 * n**2
    alike = (sine * stiffness - cosine * 2 * n * omega) * k / (stiffness * assumed)
    growing = (cosine * omega**2 - sine * 2 * n * omega) / (stiffness * assumed)
    size = 2 * EARTH_GM / pair.radius**2 * (EQUATORIAL_RADIUS_M / pair.radius) ** degrees
    design = (degrees[:, None] + 1) * growing[:, None] + alike[:, None]
    design *= inclination_functions(pair.inclination, degree)[degrees].transpose(1, 0, 2)
    return design * size[:, None], (density / assumed) ** 2
