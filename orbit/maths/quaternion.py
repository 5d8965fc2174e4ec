"""Hamilton quaternions, scalar first. `a_from_b` turns coordinates in frame b into frame a."""

import casadi as ca

from orbit.maths.symbols import Expr


def product(left: Expr, right: Expr) -> Expr:
    """Return a_from_c, given a_from_b and b_from_c."""
    return ca.vertcat(
        left[0] * right[0] - ca.dot(left[1:], right[1:]),
        left[0] * right[1:] + right[0] * left[1:] + ca.cross(left[1:], right[1:]),
    )


def conjugate(quaternion: Expr) -> Expr:
    """Return the inverse of a unit quaternion."""
    return ca.vertcat(quaternion[0], -quaternion[1:])


def from_rotation(rotation: Expr) -> Expr:
    """Return the quaternion of a rotation vector of any size, in radians."""
    angle = ca.sqrt(ca.sumsqr(rotation) + 1e-300)
    return ca.vertcat(ca.cos(angle / 2), ca.sin(angle / 2) / angle * rotation)


def to_rotation(quaternion: Expr) -> Expr:
    """Return the rotation vector of a unit quaternion: the shorter turn, of at most pi radians."""
    sine = ca.sqrt(ca.sumsqr(quaternion[1:]) + 1e-300)
    angle = 2 * ca.atan2(sine, ca.fabs(quaternion[0]))
    return ca.if_else(quaternion[0] < 0, -angle, angle) / sine * quaternion[1:]


def from_small_rotation(rotation: Expr) -> Expr:
    """Return `from_rotation` by a series that is exact to rounding below 0.01 rad.

    It avoids the sine and the square root in the 10 Hz loop.
    """
    squared = ca.sumsqr(rotation)
    cosine = 1 - squared * (1 / 8 - squared * (1 / 384))
    return ca.vertcat(cosine, (1 / 2 - squared * (1 / 48 - squared * (1 / 3840))) * rotation)


def turned(quaternion: Expr, rotation: Expr) -> Expr:
    """Turn a frame by a small rotation vector in its own axes, and renormalise.

    This integrates q' = q * omega / 2 over a step.
    """
    result = product(quaternion, from_small_rotation(rotation))
    return result * (1.5 - 0.5 * ca.sumsqr(result))


def error_angles(reference: Expr, actual: Expr) -> Expr:
    """Return 2 sin(angle / 2) times the axis of the shorter turn from `reference` to `actual`.

    For small errors these are roll, pitch and yaw in radians.
    """
    relative = product(conjugate(reference), actual)
    return ca.if_else(relative[0] < 0, -2, 2) * relative[1:]


def to_matrix(quaternion: Expr) -> Expr:
    """Return the rotation matrix of a unit quaternion."""
    w, x, y, z = (quaternion[k] for k in range(4))
    return ca.vertcat(
        ca.horzcat(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        ca.horzcat(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        ca.horzcat(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    )


def from_matrix(matrix: Expr) -> Expr:
    """Return a unit quaternion of a rotation matrix, by Shepperd's choice of the best pivot."""
    m = matrix
    trace = m[0, 0] + m[1, 1] + m[2, 2]
    wx, wy, wz = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]
    xy, xz, yz = m[0, 1] + m[1, 0], m[0, 2] + m[2, 0], m[1, 2] + m[2, 1]
    candidates = (
        ca.vertcat(1 + trace, wx, wy, wz),
        ca.vertcat(wx, 1 + 2 * m[0, 0] - trace, xy, xz),
        ca.vertcat(wy, xy, 1 + 2 * m[1, 1] - trace, yz),
        ca.vertcat(wz, xz, yz, 1 + 2 * m[2, 2] - trace),
    )
    best, pivot = candidates[0], candidates[0][0]
    for k in (1, 2, 3):
        best = ca.if_else(candidates[k][k] > pivot, candidates[k], best)
        pivot = ca.fmax(pivot, candidates[k][k])
    return best / ca.norm_2(best)
