"""What a thruster layout can do: its authority on each axis, and the losses that it survives.

The forces and torques that thrusts within their limits give form a zonotope. Each of its faces is
normal to five of the thrusters' columns, so the answers are exact and need no solver.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnc.design import Floats

AXES = ("x", "y", "z", "roll", "pitch", "yaw")
NEGLIGIBLE = 1e-3
"""Less than this share of a thruster's greatest push is lost in its errors of alignment."""


class Authority(NamedTuple):
    """Forces are in N and torques in N m, in the order of `AXES`."""

    lacking: Floats | None
    """A unit force and torque towards which the layout cannot push; None if it spans all axes."""
    reach: Floats
    """2 x 6: the most negative and most positive push on each axis, with none on the others."""
    without: Floats
    """n x 2 x 6: the same with each thruster off in turn; zero where the rest do not span."""

    @property
    def spares(self) -> list[int]:
        """The thrusters, counted from 1, whose loss alone the layout survives."""
        return [k + 1 for k, reach in enumerate(self.without) if reach.any()]


def wrench_matrix(positions: ArrayLike, directions: ArrayLike) -> Floats:
    """Return the 6 x n forces and torques of unit thrusts."""
    pushes = np.reshape(directions, (-1, 3)).astype(float)
    pushes /= np.linalg.norm(pushes, axis=1, keepdims=True)
    return np.hstack([pushes, np.cross(np.reshape(positions, (-1, 3)), pushes)]).T


def authority(matrix: Floats, minimum: ArrayLike, maximum: ArrayLike) -> Authority:
    """Return the authority with all thrusters lit. A limit in N is one for all, or one for each."""
    count = matrix.shape[1]
    least, most = np.broadcast_to(minimum, count), np.broadcast_to(maximum, count)
    # Torques are taken over the layout's own arm, so that its size decides nothing.
    scale = np.repeat([1.0, np.sqrt(np.sum(matrix[3:] ** 2) / count) or 1.0], 3)
    columns = matrix / scale[:, None]
    tolerance = NEGLIGIBLE * most.min()
    # The first row is the whole layout, and each of the others lacks a thruster.
    nearness, spans = np.zeros((count + 1, 2, 6)), np.ones(count + 1, dtype=bool)
    for normals in _normals(columns):
        along = columns.T @ normals.T
        parts = np.maximum(along * least[:, None], along * most[:, None])
        distances = parts.sum(axis=0) - np.vstack([np.zeros(len(normals)), parts])
        if (closed := distances[0] <= tolerance).any():
            normal = normals[closed.argmax()] / scale
            none = np.zeros_like(nearness)
            return Authority(normal / np.linalg.norm(normal), none[0], none[1:])
        spans &= distances.min(axis=1) > tolerance
        inverses = 1 / np.maximum(distances, tolerance)
        for axis, normal in enumerate(normals.T):
            slopes = inverses * normal
            nearness[:, 0, axis] = np.minimum(nearness[:, 0, axis], slopes.min(axis=1))
            nearness[:, 1, axis] = np.maximum(nearness[:, 1, axis], slopes.max(axis=1))
    reach = spans[:, None, None] * scale / nearness
    return Authority(None, reach[0], reach[1:])


def _normals(columns: Floats) -> Iterator[Floats]:
    """Yield unit vectors that include each face's normal. The axes, easiest to name, are first."""
    weakest = np.linalg.svd(columns)[0][:, -1]
    yield np.vstack([np.eye(6), -np.eye(6), weakest, -weakest])
    choices = itertools.combinations(range(columns.shape[1]), 5)
    while batch := list(itertools.islice(choices, 1024)):
        fives = columns.T[batch, :]
        minors = np.transpose([(-1) ** k * np.linalg.det(np.delete(fives, k, 2)) for k in range(6)])
        lengths = np.linalg.norm(minors, axis=1)
        faces = minors[lengths > 1e-9] / lengths[lengths > 1e-9, None]
        yield np.vstack([faces, -faces])
