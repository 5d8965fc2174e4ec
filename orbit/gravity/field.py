"""A spherical-harmonic model of the Earth's gravity: the packaged EGM2008, or a user's file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from orbit.errors import warn
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM
from orbit.readers.icgem import TideSystem, read_icgem
from orbit.readers.text import File
from orbit.time.timescales import Epoch

PACKAGED_DEGREE = 120
MAX_DEGREE = 500
"""The highest degree that a run takes from a user's file."""
_EGM2008_RADIUS_M = 6378136.3
_TIDE_FREE_C20 = -4.841652e-4

LOVE_K20 = 0.30190
"""This and the next are from the IERS Conventions (2010), chapter 6."""
_PERMANENT_C20 = 4.4228e-8 * -0.31460
"""A0 H0 of eq. (6.14): the mean tidal potential of Sun and Moon, as a normalised coefficient."""
PERMANENT_TIDE_C20: dict[TideSystem, float] = {
    "tide_free": 0.0,
    "zero_tide": LOVE_K20 * _PERMANENT_C20,
    "mean_tide": (1 + LOVE_K20) * _PERMANENT_C20,
}
"""How much of a field's C20 is the permanent tide, by the field's tide system."""


@dataclass(frozen=True, eq=False)
class GravityField:
    """Fully normalised coefficients, indexed [degree, order], with their own GM and radius."""

    gm: float
    radius: float
    cosine: Array
    sine: Array
    tide_system: TideSystem = "tide_free"

    @property
    def degree(self) -> int:
        """The highest degree and order."""
        return len(self.cosine) - 1

    def truncated(self, degree: int) -> "GravityField":
        """Return the field without the terms above a degree."""
        kept = np.s_[: degree + 1, : degree + 1]
        return replace(self, cosine=self.cosine[kept], sine=self.sine[kept])

    def to_bytes(self) -> bytes:
        """Return the field as an option of the `orbit` FMU. Equal fields give equal bytes."""
        head = [self.gm, self.radius, get_args(TideSystem).index(self.tide_system)]
        square = np.tril(self.cosine)
        square[:-1] += self.sine.T[1:]
        return np.concatenate([head, square.ravel()]).astype("<f8").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> "GravityField":
        """Undo `to_bytes`."""
        numbers = np.frombuffer(data, "<f8")
        gm, radius, tide_system = numbers[:3].tolist()
        square = numbers[3:].reshape(round((len(numbers) - 3) ** 0.5), -1)
        return cls(gm, radius, *_unfold(square), get_args(TideSystem)[int(tide_system)])


def egm2008(degree: int) -> GravityField:
    """Return the packaged EGM2008, which is tide-free, to a degree of at most 120."""
    if not 0 <= degree <= PACKAGED_DEGREE:
        raise ValueError(f"the packaged EGM2008 has no degree {degree}")
    square = np.load(Path(__file__).parents[1] / "data" / "egm2008.npy")
    return GravityField(EARTH_GM, _EGM2008_RADIUS_M, *_unfold(square)).truncated(degree)


def _unfold(square: Array) -> tuple[Array, Array]:
    """Split a square that holds C(n, m) at [n, m] and S(n, m) at [m - 1, n]."""
    sine = np.zeros_like(square)
    sine[:, 1:] = np.triu(square, 1).T[:, :-1]
    return np.tril(square), sine


def read_gravity(
    path: File, degree: int, epoch: Epoch, tides: bool = False, or_lower: bool = False
) -> GravityField:
    """Return an Earth field to a degree, with its time-variable terms evaluated at the epoch.

    `tides` says that solid tides will be added, so that a guessed tide system is worth a warning.
    `or_lower` accepts a file that ends below the degree.
    """
    header, (cosine, sine) = read_icgem(path, degree, epoch, or_lower)
    excess, stated = cosine[2, 0] - _TIDE_FREE_C20 if len(cosine) > 2 else 0.0, header.tide_system
    likely = min(PERMANENT_TIDE_C20, key=lambda name: abs(PERMANENT_TIDE_C20[name] - excess))
    if tides and stated != likely:
        message = f"states tide_system {stated}, which is used, but its C20 looks"
        message = message if stated else "states no tide_system. From its C20 it is taken as"
        warn(f"{path} {message} {likely}.")
    # The central term is kept apart from the series, so a C00 other than one goes into GM.
    central = cosine[0, 0] or 1.0
    cosine, sine = cosine / central, sine / central
    cosine[0, 0], sine[:, 0] = 1.0, 0.0
    return GravityField(float(header.gm * central), header.radius, cosine, sine, stated or likely)
