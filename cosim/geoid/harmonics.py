"""Spherical harmonics one by one, as a design matrix needs them.

V_lm is (R / r)^(l + 1) P_lm(sin latitude) exp(i m longitude), fully normalised. The potential is
GM / R times the sum of C_lm Re V_lm + S_lm Im V_lm. Positions are Earth-fixed, in units of R, with
x, y and z along the first axis.
"""

import functools
import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.stream import Array

Complex: TypeAlias = NDArray[np.complex128]

LOWEST_DEGREE = 2
"""The Earth's mass and centre of mass are taken as known."""


def solid_harmonics(position: Array, degree: int) -> Iterator[Complex]:
    """Yield V_lm for each degree l from 0 on, with the shape (orders, points)."""
    inverse_square = 1 / np.sum(position**2, axis=0)
    x, y, z = position * inverse_square
    sectoral: Complex = np.empty((degree + 1, len(z)), complex)
    sectoral[0] = np.sqrt(inverse_square)
    # The recursion in degree is real, so it runs on V_lm / V_mm.
    current, before = np.zeros((2, degree + 1, len(z)))
    for n in range(degree + 1):
        if n:
            sectoral[n] = sectoral[n - 1] * (x + 1j * y) * math.sqrt(1 + 0.5 / n if n > 1 else 3)
            m = np.arange(n)[:, None]
            rise = np.sqrt((4 * n**2 - 1) / (n**2 - m**2))
            before[:n] *= inverse_square
            before[:n] *= -rise * np.sqrt(((n - 1) ** 2 - m**2) / (4 * (n - 1) ** 2 - 1))
            before[:n] += current[:n] * z * rise
        current, before = before, current
        current[n] = 1
        yield sectoral[: n + 1] * current[: n + 1]


def derivative(higher: Complex, direction: Array) -> Complex:
    """Return the derivatives of one degree's V_lm along a direction, from those of the next degree.

    The relations are Cunningham's (1970). Of order zero, only the real part has a meaning.
    """
    n, m = len(higher) - 2, np.arange(len(higher) - 1)[:, None]
    ratio = (2 * n + 1) / (2 * n + 3)
    up = -np.sqrt(ratio * (n + m + 1) * (n + m + 2) * (1 + (m == 0))) / 2
    level = -np.sqrt(ratio * (n + m + 1) * (n - m + 1))
    down = np.sqrt(ratio * (n - m + 1) * (n - m + 2) * (1 + (m == 1))) / 2
    across = direction[0] + 1j * direction[1]
    result = higher[1:] * across.conj() * up + higher[:-1] * direction[2] * level
    result[1:] += higher[:-2] * across * down[1:]
    return result


def unknowns_of(degree: int) -> slice:
    """Return where a degree lies in the vector of all unknowns."""
    return slice(degree**2 - LOWEST_DEGREE**2, (degree + 1) ** 2 - LOWEST_DEGREE**2)


def sum_by_degree(unknowns: Array) -> Array:
    """Return the sum over the orders of each degree."""
    degrees = np.sqrt(np.arange(len(unknowns)) + LOWEST_DEGREE**2).astype(int)
    return np.bincount(degrees - LOWEST_DEGREE, unknowns).astype(float)


def coefficients(unknowns: Array) -> tuple[Array, Array]:
    """Return the cosine and the sine coefficients, each indexed by degree and order."""
    degree = math.isqrt(len(unknowns) + LOWEST_DEGREE**2) - 1
    cosine, sine = np.zeros((2, degree + 1, degree + 1))
    for n in range(LOWEST_DEGREE, degree + 1):
        cosine[n, : n + 1], sine[n, 1 : n + 1] = np.split(unknowns[unknowns_of(n)], [n + 1])
    return cosine, sine


def on_grid(unknowns: Array, latitudes: Array, longitudes: Array) -> Array:
    """Return the sum of the harmonics on the unit sphere, as (latitudes, longitudes) in rad."""
    cosine, sine = coefficients(unknowns)
    meridian = np.array([np.cos(latitudes), np.zeros_like(latitudes), np.sin(latitudes)])
    by_order = np.zeros((len(cosine), len(latitudes)), complex)
    for n, values in enumerate(solid_harmonics(meridian, len(cosine) - 1)):
        by_order[: n + 1] += values * (cosine - 1j * sine)[n, : n + 1, None]
    return (by_order.T @ np.exp(1j * np.outer(np.arange(len(cosine)), longitudes))).real


@functools.lru_cache(maxsize=2)
def inclination_functions(inclination: float, degree: int) -> Array:
    """Return F_lmk as [l, m, j], where k is 2 j - `degree`, or one more if l - `degree` is odd.

    They are the Fourier coefficients of V_lm around an orbit, but for a factor i where l - m is
    odd. V_lm changes at most its sign from one half of the orbit to the other, so a half is enough.
    """
    angle = np.pi * np.arange(degree + 1) / (degree + 1)
    circle = np.array([np.cos(angle), np.sin(angle), np.sin(angle)])
    circle[1:] *= [[math.cos(inclination)], [math.sin(inclination)]]
    shifts = np.exp(1j * np.outer([degree, degree - 1], angle)) / (degree + 1)
    functions = np.zeros((degree + 1,) * 3)
    for n, values in enumerate(solid_harmonics(circle, degree)):
        lines = np.fft.fft(values * shifts[(degree - n) % 2])
        functions[n, : n + 1] = lines.real + lines.imag
    return functions
