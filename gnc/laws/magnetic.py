"""Torque from magnetic torquers, which can give none along the field. Vectors are in body axes."""

from dataclasses import dataclass

import casadi as ca

from orbit.maths.symbols import Expr, quantity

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


@dataclass(frozen=True)
class Unloading:
    """The settings of `unload`."""

    unloading_time: Expr = quantity(
        300, "s", "Time in which the torquers take a steady torque off the thrusters", 30
    )


def unload(
    dipole: Expr, disturbance: Expr, inertia: Expr, field: Expr, maximum: Expr, settings: Unloading
) -> Expr:
    """Return the next second's dipole, which slowly cancels a GNC unit's estimated `disturbance`.

    That estimate, in rad/s^2, includes the torquers' own effect, so this is an integral law. The
    part of the dipole along the field does nothing, and fades.
    """
    torque = ca.cross(dipole, field) - inertia * disturbance
    return within(dipole + (dipole_for(torque, field) - dipole) / settings.unloading_time, maximum)
