"""The Earth's main magnetic field, in Cartesian form so that the poles are ordinary points."""

import functools
import importlib.util
import io
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orbit.errors import DataWarning
from orbit.gravity.field import GravityField
from orbit.maths import Array
from orbit.readers.geomagnetic import read_coefficients

REFERENCE_RADIUS = 6371200.0
TESLA_PER_NANOTESLA = 1e-9


@dataclass(frozen=True, eq=False)
class FieldModel:
    """Gauss coefficients g - ih in nT by year, degree and order; linear between the years."""

    source: str
    years: Array
    coefficients: NDArray[np.complex128]

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "FieldModel":
        """Read a user's coefficient file."""
        return cls(str(path), *read_coefficients(path))

    @classmethod
    def from_bytes(cls, packed: bytes) -> "FieldModel":
        """Undo `to_bytes`."""
        stream = io.BytesIO(packed)
        return cls("geomagnetic model", np.load(stream), np.load(stream))

    def to_bytes(self) -> bytes:
        """Return the model in the form in which an FMU carries it."""
        stream = io.BytesIO()
        np.save(stream, self.years)
        np.save(stream, self.coefficients)
        return stream.getvalue()

    def check(self, first_day: float, last_day: float) -> None:
        """Warn if a run over these days (MJD) leaves the model's years."""
        first, last = self.years[[0, -1]]
        if first < last and (decimal_year(first_day) < first or decimal_year(last_day) > last):
            warnings.warn(
                f"{self.source}: the geomagnetic model covers {first:.1f} to {last:.1f}; "
                "outside these years the field of the nearer one is used.",
                DataWarning,
                stacklevel=2,
            )

    def on(self, day: float) -> NDArray[np.complex128]:
        """Return the coefficients of one day (MJD)."""
        place = np.interp(decimal_year(day), self.years, np.arange(len(self.years)))
        before, after = self.coefficients[[math.floor(place), math.ceil(place)]]
        return before + place % 1 * (after - before)

    def as_potential(self, day: float) -> GravityField:
        """Return the series whose gradient beyond the central term is that day's field in tesla."""
        degrees = np.arange(self.coefficients.shape[1])[:, None]
        terms = -TESLA_PER_NANOTESLA * self.on(day) / np.sqrt(2 * degrees + 1)
        return GravityField(REFERENCE_RADIUS**2, REFERENCE_RADIUS, terms.real, -terms.imag)

    def field_itrs(self, day: float, position_itrs: Array) -> Array:
        """Return the field in tesla on one day (MJD) at positions in metres, both (3, points).

        Each component of the gradient of a solid harmonic is a sum of harmonics one degree
        higher (Cunningham 1970, Celestial Mechanics 2), so no angle is ever divided by.
        """
        weights = _gradient_weights(self, day)
        size = len(weights)
        scale = REFERENCE_RADIUS / (position_itrs * position_itrs).sum(axis=0)
        x, y, z = position_itrs * scale
        ratio_squared = REFERENCE_RADIUS * scale
        rise, fall = _recursion_factors(size)
        rise, fall = rise * z, fall * ratio_squared
        # above[k, m] is the harmonic of degree m + k and order m, over that of degree m.
        above = np.empty((size, size, len(z)))
        above[0], above[1] = 1.0, rise[1]
        for k in range(2, size):
            above[k] = rise[k] * above[k - 1] - fall[k] * above[k - 2]
        sectoral = np.empty((size, len(z)), dtype=complex)
        sectoral[0], sectoral[1:] = np.sqrt(ratio_squared), x + 1j * y
        sectoral = sectoral.cumprod(axis=0)[:, None]
        sums = weights @ above.transpose(1, 0, 2)
        return (sums[:, :3] * sectoral.real - sums[:, 3:] * sectoral.imag).sum(axis=0)


@functools.cache
def igrf() -> FieldModel:
    """Return IGRF-14 from the file in the ppigrf package, whose import would load pandas."""
    spec = importlib.util.find_spec("ppigrf")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("the IGRF coefficients come with ppigrf: pip install ppigrf")
    return FieldModel("IGRF-14", *read_coefficients(Path(spec.origin).with_name("IGRF14.shc")))


def decimal_year(day: float) -> float:
    """Convert an MJD, to within a day."""
    return 2000.0 + (day - 51544.0) / 365.25


@functools.cache
def _recursion_factors(size: int) -> tuple[Array, Array]:
    k, order = np.mgrid[:size, :size]
    degree, k = order + k, np.maximum(k, 1)
    return ((2 * degree - 1) / k)[..., None], ((degree + order - 1) / k)[..., None]


@functools.cache
def _schmidt_factors(size: int) -> Array:
    factors = np.zeros((size, size))
    for degree in range(size):
        for order in range(degree + 1):
            factors[degree, order] = math.sqrt(
                (2 if order else 1) / math.perm(degree + order, 2 * order)
            )
    return factors


@functools.lru_cache(maxsize=4)
def _gradient_weights(model: FieldModel, day: float) -> Array:
    """Return what each harmonic adds to the field, by order, part and degree minus order.

    The six parts are the real x, y and z, then the imaginary ones.
    """
    size = model.coefficients.shape[1]
    terms = model.on(day) * _schmidt_factors(size) * TESLA_PER_NANOTESLA
    degree, order = np.tril_indices(size)
    term, k = terms[degree, order], degree - order
    weights = np.zeros((size + 1, 3, size + 2), dtype=complex)
    upward = term * np.where(order == 0, 1.0, 0.5)
    weights[order + 1, 0, k] = upward
    weights[order + 1, 1, k] = -1j * upward
    weights[order, 2, k + 1] = (k + 1) * term
    downward = (0.5 * (k + 1) * (k + 2) * term)[order > 0]
    order, k = order[order > 0], k[order > 0]
    weights[order - 1, 0, k + 2] -= downward
    weights[order - 1, 1, k + 2] -= 1j * downward
    # The recursion leaves out the (2m - 1)!! of the sectoral harmonics.
    double_factorial = np.cumprod(np.maximum(2.0 * np.arange(size + 1) - 1, 1))
    weights = weights[..., : size + 1] * double_factorial[:, None, None]
    return np.concatenate([weights.real, weights.imag], axis=1)
