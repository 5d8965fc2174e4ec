"""All gravitational forces on a satellite: the Earth's field, Sun, Moon and solid tides.

Equation and table numbers are those of the IERS Conventions (2010), chapter 6.
"""

import functools
import math

import casadi as ca

from orbit.gravity.field import LOVE_K20, PERMANENT_TIDE_C20, GravityField
from orbit.gravity.harmonics import harmonic_acceleration
from orbit.maths.symbols import Expr
from orbit.time.almanac import ANGLES, MOON, ROTATION, SUN
from orbit.time.frames import itrs_matrix

SUN_GM = 1.3271244004127946e20
MOON_GM = 4.902800118457551e12
"""m^3/s^2, from DE440."""

_LOVE = {2: (LOVE_K20, 0.29830 - 0.00144j, 0.30102 - 0.00130j), 3: (0.093, 0.093, 0.093, 0.094)}
_LOVE_PLUS = (-0.00089, -0.00080, -0.00057)
"""k_nm and k+_2m of the anelastic Earth, by order; Table 6.3."""
_K1_CORRECTION = 470.9e-12 - 30.2e-12j
"""What the resonance of the core does to the K1 tide, in and out of phase; Table 6.5a."""


@functools.lru_cache(maxsize=2)
def gravity_function(field: GravityField) -> ca.Function:
    """Return `acceleration(position, sky)`, in m/s^2 and m, GCRS.

    `sky` is a row of the almanac and then two flags: for Sun and Moon, and for the solid tides.
    """
    position, sky = ca.SX.sym("position", 3), ca.SX.sym("sky", MOON.stop + 2)
    sun, moon = sky[SUN], sky[MOON]
    rotation = itrs_matrix(sky[ANGLES])
    bodies = third_body(SUN_GM, sun, position) + third_body(MOON_GM, moon, position)
    results = [rotation, rotation @ position, point_mass(field.gm, position) + sky[-2] * bodies]
    masses = ca.Function("point_masses", [position, sky], results, {"cse": True})

    turn = ca.SX.sym("rotation", 3, 3)
    arguments = [position, turn, sky]
    pull = solid_tides(field, position, turn @ sun, turn @ moon, sky[ROTATION])
    tides = ca.Function.if_else(
        "tides_if_wanted",
        ca.Function("tides", arguments, [pull], {"cse": True}),
        ca.Function("no_tides", arguments, [ca.SX.zeros(3)]),
    )

    position, sky = ca.MX.sym("position", 3), ca.MX.sym("sky", sky.numel())
    rotation, fixed, central = masses(position, sky)
    rest = harmonic_acceleration(field, fixed) + tides(sky[-1] > 0, fixed, rotation, sky)
    total = central + rotation.T @ rest
    return ca.Function("gravity", [position, sky], [total], {"never_inline": True})


def point_mass(gm: Expr, position: Expr) -> Expr:
    """Return the acceleration at a position relative to a point mass."""
    square = ca.sumsqr(position)
    return -gm / (square * ca.sqrt(square)) * position


def third_body(gm: float, body: Expr, position: Expr) -> Expr:
    """Return a body's pull on a satellite, less its pull on the Earth; both are geocentric."""
    return point_mass(gm, position - body) + point_mass(gm, body)


def solid_tides(
    field: GravityField, position_itrs: Expr, sun_itrs: Expr, moon_itrs: Expr, rotation: Expr
) -> Expr:
    """Return the acceleration that the solid tides add to this field, in m/s^2, ITRS.

    Eq. (6.6) and (6.7), and of the corrections by frequency only the K1 term of eq. (6.8b), for
    which the Earth's `rotation` angle stands in for sidereal time. Whatever permanent tide the
    field's C20 already holds is taken out. The position must be an SX symbol.
    """
    here = solid_harmonics(position_itrs / field.radius, 4)
    k1_phase = -ca.vertcat(ca.cos(rotation), ca.sin(rotation))
    potential = _real_product(-1j * _K1_CORRECTION, k1_phase, here[2, 1])
    potential -= PERMANENT_TIDE_C20[field.tide_system] * here[2, 0][0]
    for gm, body in ((SUN_GM, sun_itrs), (MOON_GM, moon_itrs)):
        there = solid_harmonics(body / field.radius, 3)
        terms = [(n, n, m, love) for n, row in _LOVE.items() for m, love in enumerate(row)]
        terms += [(2, 4, m, love) for m, love in enumerate(_LOVE_PLUS)]
        for cause, effect, m, love in terms:
            conjugate = there[cause, m] * ca.DM([1, -1])
            factor = love * gm / field.gm / (2 * cause + 1)
            potential += _real_product(factor, conjugate, here[effect, m])
    return ca.gradient(field.gm / field.radius * potential, position_itrs)


def _real_product(factor: complex, a: Expr, b: Expr) -> Expr:
    """Return Re(factor a b), where a and b are each a real and an imaginary part."""
    return factor.real * (a[0] * b[0] - a[1] * b[1]) - factor.imag * (a[0] * b[1] + a[1] * b[0])


def solid_harmonics(position: Expr, degree: int) -> dict[tuple[int, int], Expr]:
    """Return the normalised P_nm exp(i m longitude) / r^(n+1) for a position in Earth radii."""
    inverse_square = 1 / ca.sumsqr(position)
    x, y, z = ca.vertsplit(inverse_square * position)
    harmonics, sectoral = {}, ca.vertcat(ca.sqrt(inverse_square), 0)
    for m in range(degree + 1):
        before, current = 0, sectoral
        for n in range(m, degree + 1):
            norm = (2 if m else 1) * (2 * n + 1) / math.perm(n + m, 2 * m)
            harmonics[n, m] = math.sqrt(norm) * current
            following = (2 * n + 1) * z * current - (n + m) * inverse_square * before
            before, current = current, following / (n + 1 - m)
        real, imaginary = ca.vertsplit((2 * m + 1) * sectoral)
        sectoral = ca.vertcat(x * real - y * imaginary, x * imaginary + y * real)
    return harmonics
