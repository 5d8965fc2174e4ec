"""The acceleration of a spherical-harmonic field, as a CasADi function that compiles quickly.

Each component of the acceleration is itself a series in the solid harmonics one degree higher
(Cunningham, 1970), so its weights are worked out once. With p = position R / r^2, the harmonic of
order m and degree m + k is (R / r) (p_x + i p_y)^m B_k times a constant, where

    B_0 = 1,  B_(k+1) = 2 p_z B_k - |p|^2 4 (n^2 - m^2) / (4 n^2 - 1) B_(k-1),  n = m + k.

Nothing divides by the distance from the axis, so the poles are ordinary points. One short kernel
advances four orders side by side, as a compiler's vectors take them, by a few degrees. It runs in a
loop over all orders, which are independent, and reads its weights in the order in which they lie.
The code is nearly as small for degree 360 as for 32.
"""

import casadi as ca
import numpy as np

from orbit.gravity.field import GravityField
from orbit.maths import Array
from orbit.maths.symbols import Expr

_SUMS = 6
"""For each order: the factors of the real part for x, y and z, then those of the imaginary."""
_COLUMN = 2 + _SUMS
_LANES = 4


def harmonic_acceleration(field: GravityField, position_itrs: Expr) -> Expr:
    """Return the acceleration beyond the central term, in m/s^2, ITRS, for an MX position in m."""
    if field.degree == 0:
        return ca.MX.zeros(3)
    size = -(-(field.degree + 2) // _LANES) * _LANES
    table = _table(field, size)
    deepest = 8 if field.degree < 64 else 12
    depths = {first: min(deepest, size - first) for first in range(0, size, deepest)}
    kernels = {d: (_advance_kernel(d), _gather_kernel(d)) for d in sorted(set(depths.values()))}

    closeness = field.radius / ca.sumsqr(position_itrs)
    scaled = closeness * position_itrs
    recursion = ca.vertcat(2 * scaled[2], field.radius * closeness)
    first_group = np.repeat(np.eye(_COLUMN)[:, 1:2], _LANES, axis=0)
    columns = ca.MX(ca.DM(np.tile(first_group, size // _LANES)))
    total = ca.MX.zeros(_SUMS)
    for first, depth in depths.items():
        advance, gather = kernels[depth]
        groups = (size - first) // _LANES
        weights = table[: size - first, first : first + depth].reshape(groups, _LANES, -1)
        each_group = advance.map(groups, [False, False, True], [False])
        columns = each_group(columns, ca.DM(weights.T.reshape(-1, groups)), recursion)
        # The highest orders have the fewest degrees, so they finish first, as Horner needs.
        unfinished = groups - depth // _LANES
        total = gather(total, columns[:, unfinished:], scaled[:2])
        columns = columns[:, :unfinished]
    return field.gm / field.radius**2 * ca.sqrt(recursion[1]) * total[:3]


def _advance_kernel(depth: int) -> ca.Function:
    """Add `depth` more degrees to the sums of a group of orders, one in each row."""
    group, recursion = ca.SX.sym("group", _LANES, _COLUMN), ca.SX.sym("recursion", 2)
    weights = ca.SX.sym("weights", _LANES, (1 + _SUMS) * depth)
    before, current, *sums = ca.horzsplit(group)
    for degree in ca.horzsplit(weights, 1 + _SUMS):
        factor, *terms = ca.horzsplit(degree)
        sums = [total + current * term for total, term in zip(sums, terms, strict=True)]
        before, current = current, recursion[0] * current - recursion[1] * factor * before
    inputs = [ca.vec(group), ca.vec(weights), recursion]
    return ca.Function("advance_orders", inputs, [ca.vertcat(before, current, *sums)])


def _gather_kernel(count: int) -> ca.Function:
    """Take `count` lower orders into Horner's scheme in p_x + i p_y."""
    total, p = ca.SX.sym("total", _SUMS), ca.SX.sym("p", 2)
    groups = ca.SX.sym("groups", _LANES * _COLUMN, count // _LANES)
    real, imaginary = total[:3], total[3:]
    for m in reversed(range(count)):
        column = groups[m % _LANES :: _LANES, m // _LANES]
        real, imaginary = (
            p[0] * real + p[1] * imaginary + column[2:5],
            p[0] * imaginary - p[1] * real + column[5:],
        )
    return ca.Function("gather_orders", [total, groups, p], [ca.vertcat(real, imaginary)])


def _table(field: GravityField, size: int) -> Array:
    """Return, for each order m and each k, the recursion's factor and the six weights of B_k."""
    weights = np.zeros((2 * size, size, _SUMS))
    weights[: field.degree + 2, : field.degree + 2] = _gradient_weights(field)
    m, k = np.mgrid[:size, :size].astype(float)
    n = m + k
    factor = 4 * (n**2 - m**2) / (4 * n**2 - 1)

    growth = np.empty((size, size))
    growth[:, 1:] = factor[:, 1:] ** -0.5
    orders = np.arange(2, size)
    growth[:, 0] = np.cumprod([1.0, np.sqrt(3.0), *np.sqrt((2 * orders + 1) / (2 * orders))])
    normalised = weights[n.astype(int), m.astype(int)] * np.cumprod(growth, axis=1)[..., None]
    return np.concatenate([factor[..., None], normalised], axis=2)


def _gradient_weights(field: GravityField) -> Array:
    """Return the weights of the normalised solid harmonics, [degree, order, sum]."""
    n, m = (index[1:] for index in np.tril_indices(field.degree + 1))
    c, s = field.cosine[n, m], np.where(m > 0, field.sine[n, m], 0.0)
    ratio, zero = (2 * n + 1) / (2 * n + 3), np.zeros_like(c)
    up = np.sqrt(ratio * (n + m + 1) * (n + m + 2) * np.where(m == 0, 2, 1)) / 2
    level = np.sqrt(ratio * (n + m + 1) * (n - m + 1))
    down = np.sqrt(ratio * (n - m + 1) * (n - m + 2) * np.where(m == 1, 2, 1)) / 2 * (m > 0)

    weights = np.zeros((field.degree + 2, field.degree + 2, _SUMS))
    weights[n + 1, m + 1] += (up * [-c, s, zero, -s, -c, zero]).T
    weights[n + 1, m] += (level * [zero, zero, -c, zero, zero, -s]).T
    weights[n + 1, m - 1] += (down * [c, s, zero, s, -c, zero]).T
    return weights
