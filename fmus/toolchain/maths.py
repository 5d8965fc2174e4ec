"""The flight software's own elementary functions, which give the same bits on every processor.

C libraries differ in the last bit of a sine, and a flight computer may have no such library. These
functions use only what IEEE 754 rounds exactly: the four operations, the square root and the floor.
Each reduces its argument and sums a Taylor series. The C is printed from them, and the Python build
calls them. Unlike C's functions, they take no notice of the sign of a zero.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

import casadi as ca

from orbit.maths.symbols import Expr

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_LOG_OF_TWO = Fraction("0.69314718055994530941723212145817656807550013436026")
_HUGE = 1e150
"""Beyond this a square is near overflow."""


def sin(x: Expr) -> Expr:
    """Return the sine. It is exact to rounding up to 2e8 rad, and then loses digits."""
    return _sine_turned(x, 0)


def cos(x: Expr) -> Expr:
    """Return the cosine, over the same range as the sine."""
    return _sine_turned(x, 1)


def tan(x: Expr) -> Expr:
    """Return the tangent."""
    return ca.sin(x) / ca.cos(x)


def atan2(y: Expr, x: Expr) -> Expr:
    """Return the angle of the point (x, y), from -pi to pi."""
    across, along = ca.fabs(y), ca.fabs(x)
    steep = along < across
    small, large = ca.if_else(steep, along, across), ca.if_else(steep, across, along)
    ratio = ca.if_else(small == large, large != 0, small / ca.if_else(large == 0, 1, large))
    # Below a quarter, the angle of a knot and the rest would cancel.
    knot = ca.if_else(ratio < 0.25, 0, ca.floor(2 * ratio + 0.5) / 2)
    rest = (ratio - knot) / (1 + ratio * knot)
    series = _series(_square(rest), [(-1) ** k / (2 * k + 1) for k in range(1, 14)])
    at_knot = ca.if_else(knot == 1, math.pi / 4, knot * 2 * 0.4636476090008061)  # atan(1 / 2)
    octant = at_knot + (rest + rest * series)
    quadrant = ca.if_else(steep, math.pi / 2 - octant, octant)
    half_turn = ca.if_else(x < 0, math.pi - quadrant, quadrant)
    return ca.if_else(y < 0, -half_turn, half_turn)


def atan(x: Expr) -> Expr:
    """Return the arc tangent."""
    return ca.atan2(x, 1)


def asin(x: Expr) -> Expr:
    """Return the arc sine."""
    return ca.atan2(x, ca.sqrt((1 - x) * (1 + x)))


def acos(x: Expr) -> Expr:
    """Return the arc cosine."""
    return ca.atan2(ca.sqrt((1 - x) * (1 + x)), x)


def exp(x: Expr) -> Expr:
    """Return the exponential."""
    limited = ca.if_else(ca.fabs(x) > 750, 750 * ca.sign(x), x)
    doublings, rest = _reduced(limited, _LOG_OF_TWO)
    # Two factors, since one may be out of range where the result is not.
    half = ca.floor(doublings / 2)
    return (1 + _small_expm1(rest)) * _power_of_two(half) * _power_of_two(doublings - half)


def expm1(x: Expr) -> Expr:
    """Return exp(x) - 1, without cancellation near zero."""
    return ca.if_else(ca.fabs(x) < 0.7, _small_expm1(x), ca.exp(x) - 1)


def log(x: Expr) -> Expr:
    """Return the natural logarithm."""
    below = x < 1
    mantissa, doublings = x, 0
    for step in (512, *(2**k for k in range(9, -1, -1))):
        far = ca.if_else(below, mantissa < 2 ** (0.5 - step), mantissa > 2 ** (step - 0.5))
        mantissa = mantissa * ca.if_else(far, ca.if_else(below, 2.0**step, 0.5**step), 1)
        doublings = doublings + far * step
    exponent = ca.if_else(below, -doublings, doublings)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _series(ratio * ratio, [2 / (2 * k + 1) for k in range(1, 11)])
    high, middle, low = _parts(_LOG_OF_TWO)
    finite = exponent * high + (2 * ratio + (ratio * series + exponent * (middle + low)))
    special = ca.if_else(x == 0, -math.inf, ca.sqrt(x))
    return ca.if_else(ca.logic_and(x > 0, x < math.inf), finite, special)


def log1p(x: Expr) -> Expr:
    """Return log(1 + x), and make up for the rounding of that sum."""
    total = 1 + x
    near = ca.logic_and(x > -1, x < 1)
    return ca.log(total) + ca.if_else(near, (x - (total - 1)) / total, 0)


def power(x: Expr, y: Expr) -> Expr:
    """Return x to the power y. The error grows with the logarithm of the result."""
    size = ca.if_else(ca.fabs(x) == 1, 1, ca.exp(y * ca.log(ca.fabs(x))))
    sign = ca.if_else(ca.floor(y) == y, ca.if_else(2 * ca.floor(y / 2) == y, 1, -1), math.nan)
    return ca.if_else(y == 0, 1, ca.if_else(x < 0, sign * size, size))


def sinh(x: Expr) -> Expr:
    """Return the hyperbolic sine."""
    return (ca.expm1(x) - ca.expm1(-x)) / 2


def cosh(x: Expr) -> Expr:
    """Return the hyperbolic cosine."""
    return (ca.exp(x) + ca.exp(-x)) / 2


def tanh(x: Expr) -> Expr:
    """Return the hyperbolic tangent."""
    grown = ca.expm1(ca.if_else(ca.fabs(x) > 20, 40, 2 * ca.fabs(x)))
    return ca.sign(x) * grown / (grown + 2)


def asinh(x: Expr) -> Expr:
    """Return the inverse hyperbolic sine."""
    size = ca.fabs(x)
    usual = ca.log1p(size + size * size / (1 + ca.sqrt(1 + size * size)))
    return ca.sign(x) * ca.if_else(size > _HUGE, ca.log(size) + float(_LOG_OF_TWO), usual)


def acosh(x: Expr) -> Expr:
    """Return the inverse hyperbolic cosine."""
    return ca.asinh(ca.sqrt(x - 1) * ca.sqrt(x + 1))


def atanh(x: Expr) -> Expr:
    """Return the inverse hyperbolic tangent."""
    return (ca.log1p(x) - ca.log1p(-x)) / 2


def erf(x: Expr) -> Expr:
    """Return the error function, from its series of positive terms."""
    square, total = _square(x), 1
    for k in range(110, 0, -1):
        total = 1 + total * square / (k + 0.5)
    return ca.if_else(square > 35, ca.sign(x), 2 / math.sqrt(math.pi) * x * ca.exp(-square) * total)


def hypot(x: Expr, y: Expr) -> Expr:
    """Return the length of (x, y), without overflow or underflow on the way."""
    size = ca.fabs(x) + ca.fabs(y)
    scale = ca.if_else(size > _HUGE, 0.5**600, ca.if_else(size < 1 / _HUGE, 2.0**600, 1))
    scaled_x, scaled_y = x * scale, y * scale
    return ca.sqrt(scaled_x * scaled_x + scaled_y * scaled_y) / scale


def remainder(x: Expr, y: Expr) -> Expr:
    """Return x less the nearest multiple of y. It is exact for fewer than 6e7 multiples."""
    count = (x / y + 1.5 * 2**52) - 1.5 * 2**52  # This sum rounds ties to even.
    return _less_multiple(x, count, y)


def fmod(x: Expr, y: Expr) -> Expr:
    """Return the rest of x / y, with the sign of x, over the same range as `remainder`."""
    size, step = ca.fabs(x), ca.fabs(y)
    rest = _less_multiple(size, ca.floor(size / step), step)
    return ca.sign(x) * ca.if_else(rest < 0, rest + step, rest)


def ceil(x: Expr) -> Expr:
    """Return the least whole number that is not below x."""
    return -ca.floor(-x)


def copysign(x: Expr, y: Expr) -> Expr:
    """Return the size of x with the sign of y."""
    return ca.if_else(y < 0, -ca.fabs(x), ca.fabs(x))


def _series(x: Expr, coefficients: Sequence[float]) -> Expr:
    """Sum the coefficients times the powers of x from the first on, by Horner's rule."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    return total


def _unless_tiny(x: Expr) -> Expr:
    """Drop what no series would notice. Its powers would be subnormal, which some FPUs trap on."""
    return ca.if_else(ca.fabs(x) < 1e-20, 0, x)


def _square(x: Expr) -> Expr:
    kept = _unless_tiny(x)
    return kept * kept  # Unsimplified, a power would call `power`.


def _parts(constant: Fraction) -> tuple[float, float, float]:
    """Split a constant, so that the first two parts times a count below 2**27 are exact."""
    high = Fraction(round(constant * 2**25), 2**25)
    middle = Fraction(round((constant - high) * 2**51), 2**51)
    return float(high), float(middle), float(constant - high - middle)


def _reduced(x: Expr, step: Fraction) -> tuple[Expr, Expr]:
    """Return the nearest whole number of steps, and the rest."""
    count = ca.floor(x * float(1 / step) + 0.5)
    high, middle, low = _parts(step)
    return count, x - count * high - count * middle - count * low


def _sine_turned(x: Expr, further_quarters: int) -> Expr:
    quarters, reduced = _reduced(x, _HALF_PI)
    rest = ca.if_else(ca.fabs(reduced) > 1, 0, reduced)
    square, turned = _square(rest), quarters + 1 if further_quarters else quarters
    odd, even = (
        _series(square, [(-1) ** k / math.factorial(2 * k + first) for k in range(1, 9)])
        for first in (1, 0)
    )
    quadrant = turned - 4 * ca.floor(turned * 0.25)
    size = ca.if_else(ca.fabs(quadrant - 2) == 1, 1 + even, rest + rest * odd)
    return ca.if_else(quadrant < 2, size, -size)


def _small_expm1(x: Expr) -> Expr:
    return x + x * _series(_unless_tiny(x), [1 / math.factorial(k) for k in range(2, 18)])


def _power_of_two(exponent: Expr) -> Expr:
    left, product = ca.fabs(exponent), 1
    for step in (2**k for k in range(9, -1, -1)):
        taken = left >= step
        left, product = left - taken * step, product * ca.if_else(taken, 2.0**step, 1)
    return ca.if_else(exponent < 0, 1 / product, product)


def _less_multiple(x: Expr, count: Expr, step: Expr) -> Expr:
    """Return x - count * step, with the step in two halves whose products are exact."""
    spread = step * (2**27 + 1)
    high = spread - (spread - step)
    return ca.if_else(count == 0, x, x - count * high - count * (step - high))


DEFINITIONS: dict[str, Callable[..., Expr]] = {"pow": power} | {
    function.__name__: function
    for family in (
        (sin, cos, tan, atan2, atan, asin, acos),
        (exp, expm1, log, log1p, sinh, cosh, tanh, asinh, acosh, atanh, erf),
        (hypot, remainder, fmod, ceil, copysign),
    )
    for function in family
}
"""By their names in C."""
NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in DEFINITIONS} | {ca.OP_CONSTPOW: "pow"}
"""By CasADi's code for the operation."""


@contextlib.contextmanager
def as_written() -> Iterator[None]:
    """Keep CasADi from simplifying, for instance (1 + x) - 1 to x."""
    ca.GlobalOptions.setSimplificationOnTheFly(False)
    try:
        yield
    finally:
        ca.GlobalOptions.setSimplificationOnTheFly(True)


@functools.cache
def traced_definition(name: str) -> ca.Function:
    """Return one of `DEFINITIONS` as a function of scalars."""
    definition = DEFINITIONS[name]
    arguments = [ca.SX.sym(argument) for argument in inspect.signature(definition).parameters]
    with as_written():
        return ca.Function(name, arguments, [definition(*arguments)], {"never_inline": True})


@functools.lru_cache(maxsize=1024)
def with_own_maths(function: ca.Function) -> ca.Function:
    """Return a function that calls `DEFINITIONS` in place of the C library, and is else the same.

    A function that keeps loops, or calls others, is returned as it is.
    """
    if not function.is_a("SXFunction"):
        return function
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    if ca.OP_CALL in codes or NAMES.keys().isdisjoint(codes):
        return function
    own = {code: with_own_maths(traced_definition(NAMES[code])) for code in NAMES.keys() & codes}
    arguments, work = function.sx_in(), dict[int, Expr]()
    results = [ca.SX(function.sparsity_out(k)) for k in range(function.n_out())]
    with as_written():
        for k, code in enumerate(codes):
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                results[writes[0]].nz[writes[1]] = work[reads[0]]
            elif code == ca.OP_INPUT:
                work[writes[0]] = arguments[reads[0]].nz[reads[1]]
            elif code == ca.OP_CONST:
                work[writes[0]] = ca.SX(function.instruction_constant(k))
            else:
                same = functools.partial(ca.SX.unary if len(reads) == 1 else ca.SX.binary, code)
                work[writes[0]] = own.get(code, same)(*(work[read] for read in reads))
    return ca.Function(function.name(), arguments, results, {"never_inline": True})
