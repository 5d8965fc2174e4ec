"""CasADi's C code for some functions, made quicker to compile and to run."""

import re
from collections.abc import Sequence

import casadi as ca

_SCALAR_FUNCTION = re.compile(
    r"^(static int casadi_f\d+\(.*\n  casadi_real a\d.*\n(?:  casadi_real a\d.*\n)*)"
    r"((?:  (?:a\d|if \(res).*\n)+)(?=  return 0;)",
    re.MULTILINE,
)
"""The head and the statements of a function of scalars that others call."""


def equations(functions: Sequence[ca.Function]) -> str:
    """Return CasADi's code with nothing visible outside, and each task fit to be inlined."""
    generator = ca.CodeGenerator("model", {"with_export": False})
    for function in functions:
        generator.add(function)
    code = re.sub(
        r"^(?=(?:const )?(?:void|int|char|casadi_real|casadi_int)\*? \w+\()",
        "static ",
        generator.dump(),
        flags=re.MULTILINE,
    )
    for function in functions:
        if function.is_a("SXFunction"):
            body = rf"^(/\* {function.name()}:.*\n)static (int (?s:.*?)\n}}\n\s*)static "
            code = re.sub(body, _inlined, code, count=1, flags=re.MULTILINE)
    return re.sub(_SCALAR_FUNCTION, _without_null_checks, code)


def _without_null_checks(match: re.Match[str]) -> str:
    """Check each pointer of an inner function once, so that the compiler can use vectors.

    The results go through a local array, which cannot overlap an argument.
    """
    head, body = match[1], match[2]
    reads = dict(
        sorted((k, int(i)) for k, i in re.findall(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\]", body))
    )
    writes = dict(sorted((k, int(i)) for k, i in re.findall(r"!=0\) res\[(\d+)\]\[(\d+)\]", body)))
    if not reads or not writes:
        return match[0]
    body = re.sub(r"arg\[(\d+)\]\? arg\[\d+\](\[\d+\]) : 0", r"in\1\2", body)
    body = re.sub(r"if \(res\[(\d+)\]!=0\) res\[\d+\]", r"out\1", body)
    opening = [
        f"  static const casadi_real absent[{max(reads.values()) + 1}] = {{0}};\n",
        *(f"  const casadi_real* in{k} = arg[{k}] ? arg[{k}] : absent;\n" for k in reads),
        *(f"  casadi_real out{k}[{last + 1}];\n" for k, last in writes.items()),
    ]
    ending = [f"  if (res[{k}]) memcpy(res[{k}], out{k}, sizeof out{k});\n" for k in writes]
    return "".join([head, *opening, body, *ending])


def _inlined(match: re.Match[str]) -> str:
    # The shell passes every argument. Without the thousands of null checks it compiles sooner.
    body = re.sub(r"arg\[\d\]\? (arg\[\d\]\[\d+\]) : 0", r"\1", match[2])
    return f"{match[1]}INLINE {body.replace('if (res[0]!=0) ', '')}INLINE "
