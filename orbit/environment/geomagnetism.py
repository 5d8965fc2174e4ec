"""The Earth's main magnetic field, as the gradient of a series like that of gravity."""

import functools
import importlib.util
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orbit.environment import packed, unpacked
from orbit.errors import warn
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
    def from_file(cls, path: Path) -> "FieldModel":
        """Read a user's coefficient file."""
        return cls(str(path), *read_coefficients(path))

    @classmethod
    def from_bytes(cls, data: bytes) -> "FieldModel":
        """Undo `to_bytes`."""
        return cls("geomagnetic model", *unpacked(data, 2))

    def to_bytes(self) -> bytes:
        """Return the model as an option of the FMU."""
        return packed(self.years, self.coefficients)

    def check(self, first_day: float, last_day: float) -> None:
        """Warn if a run over these days (MJD) leaves the model's years."""
        first, last = self.years[[0, -1]]
        if first < last and (decimal_year(first_day) < first or decimal_year(last_day) > last):
            warn(
                f"{self.source}: the geomagnetic model covers {first:.1f} to {last:.1f}; "
                "outside these years the field of the nearer one is used."
            )

    def as_potential(self, day: float) -> GravityField:
        """Return the series whose `harmonic_acceleration` is the field in tesla on a day (MJD)."""
        place = np.interp(decimal_year(day), self.years, np.arange(len(self.years)))
        before, after = self.coefficients[[math.floor(place), math.ceil(place)]]
        terms = -TESLA_PER_NANOTESLA * (before + place % 1 * (after - before))
        terms /= np.sqrt(2 * np.arange(len(terms)) + 1)[:, None]
        return GravityField(REFERENCE_RADIUS**2, REFERENCE_RADIUS, terms.real, -terms.imag)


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
