"""The acceleration of a spherical-harmonic field, as CasADi loops that compile quickly.

With p = position R / r^2 and z = p_x + i p_y, the harmonic of order m and degree n = m + k is
(R / r) z^m B_k times a constant, where

    B_0 = 1,  B_(k+1) = 2 p_z B_k - |p|^2 4 (n^2 - m^2) / (4 n^2 - 1) B_(k-1).

The derivative of B_k by p_z is 2 k times B_(k-1) of the next order. So the gradient takes three
complex sums over all terms, as in Pines's method: one for each of x and y, the axis and the radius.
The poles are ordinary points.

One kernel adds a square tile of orders and degrees, with the orders side by side as a compiler's
vectors take them. The code is therefore nearly as small for degree 360 as for 32.
"""

import functools
import itertools

import casadi as ca
import numpy as np

from orbit.gravity.field import GravityField
from orbit.maths import Array
from orbit.maths.symbols import Expr

_TILE = 8
_SUMS = 6
"""Real and imaginary part of the terms times m, of the next order's, and of those times n+m+1."""
_OFF_AXIS = 1e-100
"""Added to z, by which two sums are divided. Each of their terms has it as a factor."""


def harmonic_acceleration(field: GravityField, position_itrs: Expr, table: Expr = None) -> Expr:
    """Return the acceleration beyond the central term, in m/s^2, ITRS, for an MX position in m.

    An MX `table`, which takes the values of `weights`, stands in for the field's coefficients.
    """
    prepare, add_tile, gather, finish = _kernels()
    layers = -(-field.degree // _TILE)
    sizes = [add_tile.numel_in(0) * (layers + 1)]
    sizes += [add_tile.numel_in(1) * count for count in range(layers, 0, -1)]
    table = ca.DM(weights(field)) if table is None else table
    first, *tiles = ca.vertsplit(table, [0, *itertools.accumulate(sizes)])

    recursion, power = prepare(position_itrs, field.radius)
    groups, total = ca.reshape(first, -1, layers + 1), ca.DM.zeros(_TILE * _SUMS)
    for count, layer in zip(range(layers, 0, -1), tiles, strict=True):
        # The highest orders have the fewest degrees, so they finish first, as Horner needs.
        total = gather(total, groups[:, count], power)
        groups = add_tile.map(count)(groups[:, :count], ca.reshape(layer, -1, count), recursion)
    return finish(gather(total, groups, power), position_itrs, field.radius, field.gm)


def weights(field: GravityField) -> Array:
    """Return all that the kernels read, in their order: the terms of B_0, and then each tile."""
    layers = -(-field.degree // _TILE)
    m, k = np.mgrid[: (layers + 1) * _TILE, : layers * _TILE + 2]
    n = m + k
    factor = 4 * (n**2 - m**2) / (4 * n**2 - 1)
    growth = np.ones(n.shape)
    growth[:, 1:] = factor[:, 1:] ** -0.5
    growth[1:, 0] = np.cumprod(np.sqrt((1 + 0.5 / m[1:, 0]) * (1 + (m[1:, 0] == 1))))
    known = (n > 0) & (n <= field.degree)
    terms = np.zeros(n.shape, complex)
    terms[known] = (field.cosine - 1j * field.sine)[n[known], m[known]]
    terms *= growth.cumprod(axis=1)
    terms[0] = terms[0].real
    axial = np.roll(2 * k * terms, (1, -1), axis=(0, 1))

    sums = [x[:, 0] for x in (m * terms, axial, (n + m + 1) * terms)]
    first = [0 * m[:, 0], 1 + 0 * m[:, 0], *(part for x in sums for part in (x.real, x.imag))]
    steps = np.stack([np.roll(factor, 1, 1), terms.real, terms.imag, axial.real, axial.imag], -1)
    blocks = [np.transpose(first)]
    for last in range(_TILE, layers * _TILE + 1, _TILE):
        orders = len(m) - last
        tiles = steps[:orders, last + 1 - _TILE : last + 1].reshape(orders, -1)
        blocks.append(np.column_stack([m[:orders, 0], (n + m + 1)[:orders, last], tiles]))
    return np.concatenate([x.reshape(-1, _TILE, x.shape[1]).mT.ravel() for x in blocks])


@functools.cache
def _kernels() -> tuple[ca.Function, ...]:
    """Return the four straight pieces of the code. A complex number is a row of two."""
    position, radius, gm = ca.SX.sym("position", 3), ca.SX.sym("radius"), ca.SX.sym("gm")
    square = ca.sumsqr(position)
    p = radius / square * position
    z = power = ca.horzcat(p[0] + _OFF_AXIS, p[1])
    for _ in range(_TILE.bit_length() - 1):
        power = _product(power, power)
    results = [ca.vertcat(2 * p[2], radius**2 / square), power]
    prepare = ca.Function("prepare_orders", [position, radius], results)

    total, group = ca.SX.sym("total", _TILE, _SUMS), ca.SX.sym("group", _TILE, 2 + _SUMS)
    power = ca.SX.sym("power", 1, 2)
    higher = ca.horzcat(*(_product(each, power) for each in ca.horzsplit(total, 2)))
    inputs = [ca.vec(total), ca.vec(group), power]
    gather = ca.Function("gather_orders", inputs, [ca.vec(higher + group[:, 2:])])

    sums = ca.SX.zeros(3, 2)
    for lane in reversed(ca.vertsplit(total)):
        sums = _product(sums, z) + ca.reshape(lane, 2, 3).T
    lowered = _product(sums[:2, :], ca.horzcat(z[0], -z[1]) / ca.sumsqr(z))
    along_axes = ca.vertcat(lowered[0, 0], -lowered[0, 1], lowered[1, 0])
    pull = radius * along_axes - (sums[2, 0] + p[2] * lowered[1, 0]) * position
    inputs = [ca.vec(total), position, radius, gm]
    finish = ca.Function("finish_orders", inputs, [gm / (square * ca.sqrt(square)) * pull])
    return prepare, _tile_kernel(group), gather, finish


def _tile_kernel(group: Expr) -> ca.Function:
    """Add the next degrees to a group of orders. Each row has two values of B, and the sums."""
    recursion, tile = ca.SX.sym("recursion", 2), ca.SX.sym("tile", _TILE, 2 + 5 * _TILE)
    before, current, across, axial, radial = ca.horzsplit(group, [0, 1, 2, 4, 6, 8])
    plain = running = 0
    for step in ca.horzsplit(tile[:, 2:], 5):
        before, current = current, recursion[0] * current - recursion[1] * step[:, 0] * before
        # A sum of the partial sums weighs each term by its distance from the tile's last degree.
        running, plain = running + plain, plain + current * step[:, 1:3]
        axial = axial + current * step[:, 3:]
    sums = across + tile[:, 0] * plain, axial, radial + (tile[:, 1] * plain - running)
    inputs = [ca.vec(group), ca.vec(tile), recursion]
    return ca.Function("add_tile", inputs, [ca.veccat(before, current, *sums)])


def _product(rows: Expr, z: Expr) -> Expr:
    return ca.horzcat(rows[:, 0] * z[0] - rows[:, 1] * z[1], rows[:, 0] * z[1] + rows[:, 1] * z[0])
