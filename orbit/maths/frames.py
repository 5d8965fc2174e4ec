"""The orbital frames. Each matrix has the frame's axes as columns: forward, normal, zenith."""

import casadi as ca

from orbit.maths.symbols import Expr


def dot(a: Expr, b: Expr) -> Expr:
    """Return the scalar product by components, which may be NumPy arrays or CasADi symbols."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def unit(vector: Expr) -> Expr:
    """Return a vector's direction, or zero for the zero vector."""
    return vector * (1 / ca.sqrt(ca.sumsqr(vector) + 1e-300))


def orbital_frame(position: Expr, forward: Expr) -> Expr:
    """Return the frame whose first axis lies along `forward` and whose third is nearly up.

    With a satellite's position and velocity this is the local orbital frame (LORF) of Canuto,
    Molano and Massotti (2010), eq. (2). With a pair's midpoint and the line from trailer to
    leader it is the formation frame (FLOF) of Colangelo et al. (2016), eq. (5).
    """
    first, second = unit(forward), unit(ca.cross(position, forward))
    return ca.horzcat(first, second, ca.cross(first, second))


def orbital_frame_rate(position: Expr, velocity: Expr, forward: Expr, forward_rate: Expr) -> Expr:
    """Return the angular velocity of `orbital_frame` in its own axes, rad/s."""
    axes = orbital_frame(position, forward)
    turning = axes.T @ forward_rate / (ca.norm_2(forward) + 1e-300)
    position_local = axes.T @ position
    # The second axis stays perpendicular to the position, which fixes the roll rate.
    roll = (position_local[0] * turning[1] - ca.dot(axes[:, 1], velocity)) / (
        position_local[2] + 1e-300
    )
    return ca.vertcat(roll, -turning[2], turning[1])


def roll_matrix(cosine: Expr, sine: Expr) -> Expr:
    """Return frame_from_rolled for a roll about the first axis."""
    return ca.blockcat([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])


def force_and_torque_matrix(positions: Expr, directions: Expr) -> Expr:
    """Return the 6 x n matrix from thrusts to force and torque, given 3 x n geometry."""
    count = positions.shape[1]
    columns = [(positions[:, k], unit(directions[:, k])) for k in range(count)]
    return ca.horzcat(*(ca.vertcat(push, ca.cross(arm, push)) for arm, push in columns))


def inertia_matrix(moments: Expr, products: Expr) -> Expr:
    """Return the symmetric matrix with this diagonal and these entries xy, xz and yz."""
    xy, xz, yz = products[0], products[1], products[2]
    return ca.blockcat([[moments[0], xy, xz], [xy, moments[1], yz], [xz, yz, moments[2]]])
