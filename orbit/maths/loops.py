"""Evaluate a CasADi function for each row of a table."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from orbit.maths import Array

Loop: TypeAlias = Callable[[ArrayLike, ArrayLike, ArrayLike], Array]
"""`loop(carried, rows, fixed)` returns the result of `function(carried, row, fixed)` for each row.

Each result starts with the `carried` of the next row. That may be empty.
"""
Looping: TypeAlias = Callable[[ca.Function], Loop]
"""Makes a function's loop. `fmus` has one that compiles it."""


@functools.lru_cache(maxsize=8)
def interpreted(function: ca.Function) -> Loop:
    """Return the loop in CasADi's interpreter."""
    given = function.mx_in()
    result = function(*given)
    carrying = ca.Function("carrying", given, [result[: function.numel_in(0), 0], result])

    @functools.lru_cache(maxsize=16)
    def repeated(count: int) -> ca.Function:
        return carrying.mapaccum(count)

    def loop(carried: ArrayLike, rows: ArrayLike, fixed: ArrayLike) -> Array:
        carried, rows, fixed, results = loop_arrays(function, carried, rows, fixed)
        arguments = carried, rows.ravel(), np.tile(fixed, len(rows))
        buffer, evaluate = repeated(len(rows)).buffer()
        for index, array in enumerate(arguments):
            buffer.set_arg(index, array.data)
        buffer.set_res(1, results.ravel().data)
        evaluate()
        return results

    return loop


def loop_arrays(
    function: ca.Function, carried: ArrayLike, rows: ArrayLike, fixed: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    """Return the arguments as contiguous arrays of the right size, and room for its results."""
    carried_size, row_size, fixed_size, result_size = _sizes(function)
    rows = np.array(rows, float, order="C").reshape(-1, row_size)
    return (
        np.array(carried, float).reshape(carried_size),
        rows,
        np.array(fixed, float).reshape(fixed_size),
        np.empty((len(rows), result_size)),
    )


@functools.lru_cache(maxsize=8)
def _sizes(function: ca.Function) -> tuple[int, ...]:
    return *(function.numel_in(k) for k in range(3)), function.numel_out(0)
