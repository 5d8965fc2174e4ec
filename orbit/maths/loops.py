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
    repeated = functools.lru_cache(maxsize=16)(carrying.mapaccum)

    def run(carried: Array, rows: Array, fixed: Array, results: Array) -> None:
        arguments = carried, rows.ravel(), np.tile(fixed, len(rows))
        buffer, evaluate = repeated(len(rows)).buffer()
        for index, array in enumerate(arguments):
            buffer.set_arg(index, array.data)
        buffer.set_res(1, results.ravel().data)
        evaluate()

    return as_loop(function, run)


def as_loop(function: ca.Function, run: Callable[[Array, Array, Array, Array], object]) -> Loop:
    """Return a loop that gives `run` contiguous arguments of the right size, and room to fill."""
    carried_size, row_size, fixed_size = map(function.numel_in, range(3))
    result_size = function.numel_out(0)

    def loop(carried: ArrayLike, rows: ArrayLike, fixed: ArrayLike) -> Array:
        table = np.array(rows, float, order="C").reshape(-1, row_size)
        results = np.empty((len(table), result_size))
        first = np.array(carried, float).reshape(carried_size)
        run(first, table, np.array(fixed, float).reshape(fixed_size), results)
        return results

    return loop
