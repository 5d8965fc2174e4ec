"""GOCE as it flew: the ion thruster cancels the drag, and torquers alone hold the attitude.

The along-track loop and both predictors are those of the observer paper. The magnetic law is
dragfree's own, since the flown one is not in the papers.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.design import SPREAD, dynamic_gains, static_gains
from gnc.goce.attitude import Orbit, known_terms
from gnc.goce.settings import ORDER, FlownTuning, Gates, Ion
from gnc.laws import drag_free, magnetic
from gnc.laws.drag_free import DragFree
from gnc.laws.user import SlotSignals
from gnc.navigation import Attitude
from gnc.signals import SCIENCE, Accelerometer, Body, Estimates
from orbit.maths.symbols import Expr


class Known(NamedTuple):
    """The unit's settings, and what it is told of the satellite. The dipole is in A m^2."""

    settings: FlownTuning
    monitors: Gates
    body: Body
    ion: Ion
    greatest_dipole: Expr


def begin(loop: DragFree, known: Known) -> DragFree:
    """Start the disturbance estimate at the mean drag."""
    return replace(loop, disturbance=-known.settings.mean_drag / known.body.mass)


def cancel(loop: DragFree, sensed: Accelerometer, known: Known) -> tuple[DragFree, Expr, Expr]:
    """Ask the ion thruster for the opposite of the predicted drag: eq. (26) and (29).

    Also return its command in N, and 1 if that is at a limit.
    """
    settings, ion, mass, measured = known.settings, known.ion, known.body.mass, sensed.linear[0]
    inlier = (measured - loop.predicted) ** 2 <= known.monitors.linear_gate**2
    count, trusted = navigation.screen(loop.rejection_count, sensed.valid, 1 - inlier)
    loop = drag_free.predict(loop, measured, static_gains(settings.drag_free_speed, ORDER), trusted)
    wanted = ca.if_else(settings.drag_free, drag_free.command(loop, 0) * mass, settings.mean_drag)
    thrust = ion.command(wanted, ion.maximum)
    saturated = ca.logic_or(wanted < ion.minimum, wanted > ion.maximum)
    return replace(loop, applied=thrust / mass, rejection_count=count), thrust, saturated


def aim(angles: Attitude, settings: FlownTuning) -> Expr:
    """Return the wanted acceleration, in rad/s^2.

    The known terms are not cancelled, since they stiffen yaw where the torquers cannot reach it.
    """
    frequency, damping = settings.magnetic_frequency, settings.magnetic_damping
    return -frequency * (frequency * angles.angle + 2 * damping * angles.rate) - angles.disturbance


def signals(attitude: Attitude, shortfall: Expr) -> SlotSignals:
    """Return what a user's pointing law reads."""
    return SlotSignals(-attitude.measured, ca.DM.ones(3), shortfall)


def steer(
    last: Attitude, orbit: Orbit, wanted: Expr, field: Expr, known: Known
) -> tuple[Attitude, Expr, Expr]:
    """Return the prediction, the torquers' command in A m^2 and its shortfall, for a field in T."""
    settings, inertia = known.settings, known.body.matrix
    dipole = magnetic.dipole_for(inertia @ wanted, field, settings.magnetic_sacrifice)
    dipole = magnetic.within(dipole, known.greatest_dipole)
    applied = ca.solve(inertia, ca.cross(dipole, field))
    natural, carried = known_terms(last, orbit, inertia)
    expected = applied + natural - carried - orbit.turning
    gains = dynamic_gains(settings.attitude_speed, SPREAD)
    attitude = navigation.predict_angles(last, last.error, expected, gains, last.trusted)
    return attitude, dipole, applied - wanted


def report(angles: Attitude, loop: DragFree) -> tuple[Expr, Estimates]:
    """Return the one mode and the estimates. The angular accelerometers are not used."""
    linear = ca.vertcat(loop.disturbance, 0, 0)
    return SCIENCE, Estimates(linear, angles.disturbance, ca.DM.zeros(3), angles.angle)
