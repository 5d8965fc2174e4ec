"""The loops of `orbit.maths.loops`, compiled."""

import ctypes
import functools

import casadi as ca
from numpy.typing import ArrayLike

from fmus.toolchain.compiler import compile_library
from fmus.toolchain.native.looping import casadi_code
from orbit.maths import Array
from orbit.maths.loops import Loop, loop_arrays

_SOURCE = """#include <string.h>
{equations}
#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
void loop(long long count, const double *carried, const double *row, const double *fixed,
          double *result) {{
    double reals[{reals} + 1];
    int integers[{integers} + 1];
    for (; count--; carried = result, row += {row_size}, result += {result_size}) {{
        const double *arg[{arguments}] = {{carried, row, fixed}};
        double *res[{results}] = {{result}};
        {name}(arg, res, integers, reals, 0);
    }}
}}
"""


@functools.lru_cache(maxsize=8)
def compiled(function: ca.Function) -> Loop:
    """Return the loop of a function that cannot fail, and whose work fits on the stack."""
    source = _SOURCE.format(
        equations=casadi_code([function]),
        name=function.name(),
        reals=function.sz_w(),
        integers=function.sz_iw(),
        arguments=function.sz_arg(),
        results=function.sz_res(),
        row_size=function.numel_in(1),
        result_size=function.numel_out(0),
    )
    run = ctypes.CDLL(str(compile_library({"loop.c": source}))).loop
    run.argtypes, run.restype = (ctypes.c_int64, *[ctypes.c_void_p] * 4), None

    def loop(carried: ArrayLike, rows: ArrayLike, fixed: ArrayLike) -> Array:
        arrays = loop_arrays(function, carried, rows, fixed)
        run(len(arrays[-1]), *(array.ctypes.data for array in arrays))
        return arrays[-1]

    return loop
