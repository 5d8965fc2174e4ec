"""All gravitational forces on a satellite, as one CasADi function."""

import casadi as ca

from orbit.almanac import ANGLES, MOON, ROTATION, SUN
from orbit.frames import turn_to_itrs
from orbit.gravity.bodies import MOON_GM, SUN_GM, point_mass, solid_tides, third_body
from orbit.gravity.field import GravityField
from orbit.gravity.harmonics import harmonic_acceleration


def gravity_function(field: GravityField) -> ca.Function:
    """Return `acceleration(position, sky)`, in m/s^2 and m, GCRS.

    `sky` is a row of the almanac and then two flags: for Sun and Moon, and for the solid tides.
    """
    position, sky = ca.SX.sym("position", 3), ca.SX.sym("sky", MOON.stop + 2)
    with_bodies, with_tides = sky[-2], sky[-1]
    sun, moon = sky[SUN], sky[MOON]
    rotation = ca.horzcat(
        *(ca.vertcat(*turn_to_itrs(axis, sky[ANGLES], ca)) for axis in ca.horzsplit(ca.SX.eye(3)))
    )
    fixed = ca.SX.sym("position_itrs", 3)
    tides = solid_tides(field, fixed, rotation @ sun, rotation @ moon, sky[ROTATION])
    tides = ca.substitute(tides, fixed, rotation @ position)
    others = (
        with_bodies * (third_body(SUN_GM, sun, position) + third_body(MOON_GM, moon, position))
        + with_tides * (rotation.T @ tides)
        + point_mass(field.gm, position)
    )
    closed_forms = ca.Function(
        "closed_forms", [position, sky], [rotation, rotation @ position, others], {"cse": True}
    )

    position, sky = ca.MX.sym("position", 3), ca.MX.sym("sky", sky.numel())
    rotation, fixed, others = closed_forms(position, sky)
    harmonics = rotation.T @ harmonic_acceleration(field, fixed)
    return ca.Function("gravity", [position, sky], [others + harmonics], {"never_inline": True})
