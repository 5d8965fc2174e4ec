"""What the Sun and the Moon do: their direct pull, and that of the tides they raise in the Earth.

Equation and table numbers are those of the IERS Conventions (2010), chapter 6.
"""

import math

import casadi as ca

from orbit.gravity.field import GravityField
from orbit.maths.symbols import Expr

SUN_GM = 1.3271244004127946e20
MOON_GM = 4.902800118457551e12
"""m^3/s^2, from DE440."""

_LOVE_2 = (0.30190, 0.29830, 0.30102)
"""k_2m of the anelastic Earth, by order; Table 6.3."""
_LOVE_3 = 0.093
_K1_CORRECTION = 470.9e-12
"""By how much the resonance of the core lowers the K1 tide; Table 6.5a."""
_PERMANENT_C20 = 4.4228e-8 * -0.31460
"""A0 H0 of eq. (6.14): the mean tidal potential of Sun and Moon, as a normalised coefficient."""

PERMANENT_TIDE_C20 = {
    "tide_free": 0.0,
    "zero_tide": _LOVE_2[0] * _PERMANENT_C20,
    "mean_tide": (1 + _LOVE_2[0]) * _PERMANENT_C20,
}
"""How much of a field's C20 is the permanent tide, by the field's tide system."""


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

    Eq. (6.6) for degrees 2 and 3 with real Love numbers, and the K1 term of eq. (6.8a), for which
    the Earth's `rotation` angle stands in for sidereal time. Whatever permanent tide the field's
    C20 already holds is taken out. The position must be an SX symbol.
    """
    x, y, z = ca.vertsplit(position_itrs)
    r, radius = ca.norm_2(position_itrs), field.radius
    zonal = z**2 - (x**2 + y**2) / 2

    # Degree 2, as the potential times r^5 / R^2: a quadratic form in the position.
    form = field.gm * (
        -PERMANENT_TIDE_C20[field.tide_system] * math.sqrt(5) * zonal
        + _K1_CORRECTION * math.sqrt(15) * z * (-ca.sin(rotation) * x - ca.cos(rotation) * y)
    )
    potential = 0
    for gm, body in ((SUN_GM, sun_itrs), (MOON_GM, moon_itrs)):
        distance = ca.norm_2(body)
        a, b, c = ca.vertsplit(body / distance)
        by_order = (
            (3 * c**2 - 1) / 2 * zonal,
            3 * c * z * (a * x + b * y),
            0.75 * ((a**2 - b**2) * (x**2 - y**2) + 4 * a * b * x * y),
        )
        response = sum(love * term for love, term in zip(_LOVE_2, by_order, strict=True))
        form += gm * (radius / distance) ** 3 * response
        cosine = (a * x + b * y + c * z) / r
        legendre_3 = (5 * cosine**3 - 3 * cosine) / 2
        potential += _LOVE_3 * gm / radius * (radius**2 / (distance * r)) ** 4 * legendre_3
    return ca.gradient(potential + radius**2 * form / r**5, position_itrs)
