"""The C that CasADi writes: of functions that keep loops, solvers or tables, and of a `Loop`."""

import ctypes
import functools
import re
from collections.abc import Iterable

import casadi as ca

from fmus.toolchain.compiler import compile_library
from fmus.toolchain.maths import DEFINITIONS
from orbit.maths.loops import Loop, as_loop

_LIBRARY_CALL = re.compile(
    rf"(?<![\w.])({'|'.join([*DEFINITIONS, 'sqrt', 'fabs', 'floor', 'fmin', 'fmax'])})\("
)
_FREESTANDING = """/* The tasks that keep loops, as CasADi writes them. */

#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-but-set-variable"
#endif

{code}
#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif
"""
_SCALAR_FUNCTION = re.compile(
    r"^(static int casadi_f\d+\(.*\n  casadi_real a\d.*\n(?:  casadi_real a\d.*\n)*)"
    r"((?:  (?:a\d|if \(res).*\n)+)(?=  return 0;)",
    re.MULTILINE,
)
"""The head and the statements of a function of scalars that others call."""
_DENSE_PRODUCT = re.compile(r"(for \(j=0; j<nrow_x; .*)(\s+)(for \(k=0; k<ncol_x; .*)")
"""With these two loops swapped, each sum keeps its order, and a whole column is added at once."""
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

    return as_loop(function, lambda *arrays: run(len(arrays[1]), *(a.ctypes.data for a in arrays)))


def casadi_code(functions: Iterable[ca.Function], own_maths: bool = False) -> str:
    """Return CasADi's code, with nothing visible outside, and with `int` for its integers.

    With `own_maths` it calls those of `maths.h` in place of the C library.
    """
    generator = ca.CodeGenerator("loops", {"with_export": False, "casadi_int": "int"})
    for function in functions:
        generator.add(function)
    code = re.sub(
        r"^(?=(?:const )?(?:void|int|char|casadi_real|casadi_int)\*? \w+\()",
        "static ",
        _DENSE_PRODUCT.sub(r"\3\2\1", generator.dump()),
        flags=re.MULTILINE,
    )
    code = _SCALAR_FUNCTION.sub(lambda match: _without_null_checks(match, own_maths), code)
    if not own_maths:
        return code
    code = _LIBRARY_CALL.sub(r"fp_\1(", code.replace("#include <math.h>\n", ""))
    code = re.sub(r"\bINFINITY\b", "FP_INFINITY", re.sub(r"\bNAN\b", "(INFINITY * 0.0)", code))
    return _FREESTANDING.format(code=code)


def _without_null_checks(match: re.Match[str], in_place: bool) -> str:
    """Check each pointer of an inner function once, so that the compiler can use vectors.

    The results go through a local array, which cannot overlap an argument. Flight code spares
    its stack, and writes a single result `in_place`.
    """
    head, body = match[1], match[2]
    reads = dict(
        sorted((k, int(i)) for k, i in re.findall(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\]", body))
    )
    writes = dict(sorted((k, int(i)) for k, i in re.findall(r"!=0\) res\[(\d+)\]\[(\d+)\]", body)))
    if not reads or not writes or (in_place and len(writes) > 1):
        return match[0]
    body = re.sub(r"arg\[(\d+)\]\? arg\[\d+\](\[\d+\]) : 0", r"in\1\2", body)
    body = re.sub(r"if \(res\[(\d+)\]!=0\) res\[\d+\]", r"out\1", body)
    opening = [
        f"  static const casadi_real absent[{max(reads.values()) + 1}] = {{0}};\n",
        *(f"  const casadi_real* in{k} = arg[{k}] ? arg[{k}] : absent;\n" for k in reads),
    ]
    if in_place:
        (k,) = writes
        opening.append(f"  casadi_real* out{k} = res[{k}];\n  if (!out{k}) return 0;\n")
        return "".join([head, *opening, body])
    opening += [f"  casadi_real out{k}[{last + 1}];\n" for k, last in writes.items()]
    ending = [f"  if (res[{k}]) memcpy(res[{k}], out{k}, sizeof out{k});\n" for k in writes]
    return "".join([head, *opening, body, *ending])
