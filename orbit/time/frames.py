"""Rotations between GCRS and the frames that models and files use.

Times are elapsed SI seconds since an epoch. Matrices have the shape (times, 3, 3), and vectors
(times, 3).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from orbit.maths import Array
from orbit.maths.symbols import Expr
from orbit.time.almanac import ANGLES, almanac, skyfield_time
from orbit.time.timescales import DAY_S, Epoch

Rotation: TypeAlias = Callable[[Epoch, ArrayLike], Array]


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


def teme_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return the rotation to the frame of SGP4: true equator, mean equinox."""
    from skyfield.sgp4lib import TEME

    return np.moveaxis(TEME.rotation_at(_time(epoch, seconds)), -1, 0)


def eme2000_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return the constant frame bias to the mean equator and equinox of J2000."""
    from skyfield.framelib import ICRS_to_J2000

    return np.tile(ICRS_to_J2000, (np.size(seconds), 1, 1))


def gcrs_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return no rotation."""
    return np.tile(np.eye(3), (np.size(seconds), 1, 1))


def pef_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return the rotation to the frame that turns with the Earth, but without polar motion."""
    return _matrices(almanac(epoch, seconds)[:, ANGLES] * [1, 1, 1, 0, 0])


def true_of_date_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return the rotation to the true equator and equinox, IAU 2006/2000A."""
    return np.moveaxis(_time(epoch, seconds).M, -1, 0)


def mean_of_date_from_gcrs(epoch: Epoch, seconds: ArrayLike) -> Array:
    """Return the rotation to the mean equator and equinox, IAU 2006."""
    precession = np.moveaxis(_time(epoch, seconds).precession_matrix(), -1, 0)
    return precession @ eme2000_from_gcrs(epoch, seconds)


def frozen(frame_from_gcrs: Rotation, at: Epoch) -> Rotation:
    """Return the inertial frame that a moving one coincides with at an instant."""
    return lambda _, seconds: frame_from_gcrs(at, np.zeros(np.size(seconds)))


def _matrices(angles: Array) -> Array:
    return np.stack(turn_to_itrs(np.eye(3), angles.T[..., None]), axis=1)


def _time(epoch: Epoch, seconds: ArrayLike) -> Any:
    return skyfield_time(epoch.day, (epoch.tt_second + np.atleast_1d(seconds)) / DAY_S)


def state_to_gcrs(
    frame_from_gcrs: Rotation,
    epoch: Epoch,
    seconds: ArrayLike,
    position: ArrayLike,
    velocity: ArrayLike,
) -> tuple[Array, Array]:
    """Turn positions and velocities into GCRS, allowing for the rotation of their frame.

    `frame_from_gcrs` is one of this module's rotations. One state of shape (3,) keeps that shape.
    """
    times, step = np.atleast_1d(np.asarray(seconds, dtype=float)), 8.0

    def change(span: float) -> Array:
        return frame_from_gcrs(epoch, times + span) - frame_from_gcrs(epoch, times - span)

    def undo(matrices: Array, vectors: ArrayLike) -> Array:
        turned = np.einsum("nji,nj->ni", matrices, np.atleast_2d(np.asarray(vectors, dtype=float)))
        return turned.reshape(np.shape(vectors))

    rotation = frame_from_gcrs(epoch, times)
    rate = (8 * change(step) - change(2 * step)) / (12 * step)
    return undo(rotation, position), undo(rotation, velocity) + undo(rate, position)
