"""Torque from magnetic torquers, which can give none along the field. Vectors are in body axes."""

import casadi as ca

from orbit.maths.symbols import Expr

WEAKEST_FIELD_T = 1e-6
"""Keeps a missing measurement from dividing by zero; low orbits have over 15 times as much."""


def dipole_for(torque: Expr, field: Expr, sacrifice: Expr = 1) -> Expr:
    """Return the least dipole, in A m^2, for what the field allows of a torque in N m.

    The rest is taken from the axes in proportion to `sacrifice`. With equal shares this is the
    usual cross-product law. A slender body's roll axis should have a small one.
    """
    floor = WEAKEST_FIELD_T**2
    weighted = sacrifice * field
    along = ca.dot(field, torque) / ca.fmax(ca.dot(field, weighted), floor * ca.mmin(sacrifice))
    return ca.cross(field, torque - along * weighted) / ca.fmax(ca.sumsqr(field), floor)


def within(dipole: Expr, maximum: Expr) -> Expr:
    """Shorten a dipole until each torquer can give its part, so that the torque keeps its axis."""
    return dipole / ca.fmax(ca.mmax(ca.fabs(dipole) / maximum), 1)


def unload(
    dipole: Expr, disturbance: Expr, inertia: Expr, field: Expr, maximum: Expr, time_s: Expr
) -> Expr:
    """Return the next second's dipole, which cancels a unit's estimated `disturbance` in `time_s`.

    That estimate, in rad/s^2, includes the torquers' own effect, so this is an integral law. The
    part of the dipole along the field does nothing, and fades.
    """
    torque = ca.cross(dipole, field) - inertia * disturbance
    return within(dipole + (dipole_for(torque, field) - dipole) / time_s, maximum)
