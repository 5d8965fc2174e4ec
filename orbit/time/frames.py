"""Rotations between GCRS and the frames that models and files use.

Times are elapsed SI seconds since an epoch. Matrices have the shape (times, 3, 3), and vectors
(times, 3).
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from orbit.maths import Array
from orbit.maths.symbols import Expr
from orbit.time.almanac import ANGLES, almanac, skyfield_time
from orbit.time.timescales import DAY_S, Epoch


def turn_to_itrs(vector_gcrs: Any, angles: Any, maths: Any = np) -> tuple[Any, Any, Any]:
    """Return a vector's ITRS components, given the five orientation angles of the almanac.

    IERS Conventions (2010), eq. (5.1), (5.3) and (5.10). `maths` supplies `sin`, `cos` and `sqrt`,
    so that NumPy arrays and CasADi symbols share the equations.
    """
    x, y, z = (vector_gcrs[k] for k in range(3))
    pole_x, pole_y, rotation, polar_x, polar_y = (angles[k] for k in range(5))
    pole_z = maths.sqrt(1 - pole_x**2 - pole_y**2)
    along = pole_x * x + pole_y * y
    lean = z + along / (1 + pole_z)
    x, y, z = x - pole_x * lean, y - pole_y * lean, along + pole_z * z
    cos, sin = maths.cos(rotation), maths.sin(rotation)
    x, y = cos * x + sin * y, cos * y - sin * x
    # Polar motion is below 3e-6 rad, so second-order sines and cosines are exact to rounding.
    x, z = (1 - polar_x**2 / 2) * x + polar_x * z, (1 - polar_x**2 / 2) * z - polar_x * x
    y, z = (1 - polar_y**2 / 2) * y - polar_y * z, (1 - polar_y**2 / 2) * z + polar_y * y
    return x, y, z


def itrs_matrix(angles: Expr) -> Expr:
    """Return ITRS-from-GCRS for five orientation angles that are SX symbols."""
    axes = ca.horzsplit(ca.SX.eye(3))
    return ca.horzcat(*(ca.vertcat(*turn_to_itrs(axis, angles, ca)) for axis in axes))


def itrs_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return the rotation to the Earth-fixed frame, with UT1 and polar motion."""
    return _matrices(almanac(epoch, seconds)[:, ANGLES])


def _matrices(angles: Array) -> Array:
    return np.stack(turn_to_itrs(np.eye(3), angles.T[..., None]), axis=1)


class Axes(NamedTuple):
    """The frame GCRF, EME2000, ITRF, TDR, TEME, TOD or MOD. With `frozen_at` it stands still."""

    name: str
    frozen_at: Epoch | None = None

    def from_gcrs(self, epoch: Epoch, seconds: ArrayLike) -> Array:
        """Return the rotations to these axes. Precession and nutation are IAU 2006/2000A."""
        if self.name == "GCRF":
            return np.tile(np.eye(3), (np.size(seconds), 1, 1))
        if self.name == "ITRF":
            return itrs_from_gcrs(epoch, seconds)
        if self.name == "TDR":  # It turns with the Earth, but has no polar motion.
            return _matrices(almanac(epoch, seconds)[:, ANGLES] * [1, 1, 1, 0, 0])
        from skyfield.framelib import ICRS_to_J2000
        from skyfield.sgp4lib import TEME

        bias = np.tile(ICRS_to_J2000, (np.size(seconds), 1, 1))
        if self.name == "EME2000":
            return bias
        if self.frozen_at:
            epoch, seconds = self.frozen_at, np.zeros(np.size(seconds))
        time = skyfield_time(epoch.day, (epoch.tt_second + np.atleast_1d(seconds)) / DAY_S)
        if self.name == "MOD":  # The mean equator and equinox.
            return np.moveaxis(time.precession_matrix(), -1, 0) @ bias
        # Both have the true equator. TEME, the frame of SGP4, has the mean equinox.
        return np.moveaxis(TEME.rotation_at(time) if self.name == "TEME" else time.M, -1, 0)

    def to_gcrs(self, epoch: Epoch, position: Array, velocity: Array) -> tuple[Array, Array]:
        """Turn one state into GCRS, allowing for the rotation of these axes."""
        step = 8.0
        turns = {k: self.from_gcrs(epoch, k * step)[0] for k in range(-2, 3)}
        rate = (8 * (turns[1] - turns[-1]) - (turns[2] - turns[-2])) / (12 * step)
        undo = functools.partial(np.einsum, "ji,j")
        return undo(turns[0], position), undo(turns[0], velocity) + undo(rate, position)
