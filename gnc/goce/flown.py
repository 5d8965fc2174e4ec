"""GOCE as it flew: the ion thruster cancels the drag, and torquers alone hold the attitude.

The along-track loop and both predictors are those of the observer paper. The magnetic law is
dragfree's own, since the flown one is not in the papers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.design import SPREAD, dynamic_gains, static_gains
from gnc.goce import attitude, orbit_predictor
from gnc.goce.loops import ORDER, Ion
from gnc.goce.settings import Gates
from gnc.laws import drag_free, magnetic
from gnc.laws.drag_free import DragFree
from gnc.laws.user import SlotSignals
from gnc.navigation import Angles
from gnc.signals import SCIENCE, Accelerometer, Estimates, Gnss, StarTracker
from orbit.maths import quaternion
from orbit.maths.frames import inertia_matrix
from orbit.maths.symbols import Expr, clip, quantise, quantity, switch


@dataclass(frozen=True)
class FlownTuning:
    """The settings, all dragfree's own. A speed g stands for the eigenvalue 1 - g."""

    drag_free: Expr = switch(True, "Cancel linear acceleration; false opens the loops")
    mean_drag: Expr = quantity(8e-3, "N", "Ion thrust at first, and while the loop is open", 0)
    drag_free_speed: Expr = quantity(0.25, "1", "Speed of the along-track 10 Hz predictor", 0, 1)
    frame_speed: Expr = quantity(0.02, "1", "Speed of the orbital frame's predictor", 0, 1)
    attitude_speed: Expr = quantity(0.01, "1", "Slowest speed of the attitude predictor", 0, 0.06)
    magnetic_frequency: Expr = quantity(
        (0.01, 0.006, 0.002), "rad/s", "Natural frequency asked of roll, pitch and yaw", 0, 0.1
    )
    magnetic_damping: Expr = quantity(
        (0.8,) * 3, "1", "Damping ratio of roll, pitch and yaw", 0, 10
    )
    magnetic_sacrifice: Expr = quantity(
        (0.06, 0.3, 1), "1", "How much of the torque along the field each axis goes without", 1e-6
    )


class FlownParameters(NamedTuple):
    """The vehicle's nominal values in SI units, and the unit's settings."""

    mass: Expr
    inertia: Expr
    inertia_products: Expr
    ion: Ion
    greatest_dipole: Expr
    settings: FlownTuning
    monitors: Gates


class AlongTrackStates(NamedTuple):
    """The along-track loop's states and outputs."""

    loop: DragFree
    rejection_count: Expr
    thrust: Expr
    saturated: Expr


class AttitudeStates(NamedTuple):
    """The attitude loop's states. Accelerations are in rad/s^2."""

    orbit: orbit_predictor.OrbitEstimate
    attitude: Angles
    tracking: attitude.Tracking
    frame_acceleration: Expr
    shortfall: Expr


def begin(loop: DragFree, known: FlownParameters) -> DragFree:
    """Start the disturbance estimate at the mean drag."""
    return replace(loop, disturbance=-known.settings.mean_drag / known.mass)


def cancel(
    last: AlongTrackStates, sensed: Accelerometer, known: FlownParameters
) -> AlongTrackStates:
    """Ask the ion thruster for the opposite of the predicted drag: eq. (26) and (29)."""
    settings, ion, measured = known.settings, known.ion, sensed.linear[0]
    inlier = (measured - last.loop.predicted) ** 2 <= known.monitors.linear_gate**2
    count, trusted = navigation.screen(last.rejection_count, sensed.valid, 1 - inlier)
    gains = static_gains(settings.drag_free_speed, ORDER)
    loop = drag_free.predict(last.loop, measured, gains, trusted)
    cancelling = drag_free.command(loop, 0) * known.mass
    wanted = ca.if_else(settings.drag_free, cancelling, settings.mean_drag)
    # A command of zero would turn the thruster off.
    thrust = clip(quantise(wanted, ion.quantum), ca.fmax(ion.minimum, ion.quantum), ion.maximum)
    saturated = ca.logic_or(wanted < ion.minimum, wanted > ion.maximum)
    return AlongTrackStates(replace(loop, applied=thrust / known.mass), count, thrust, saturated)


def point(
    last: AttitudeStates, fix: Gnss, tracker: StarTracker, known: FlownParameters
) -> AttitudeStates:
    """Predict the orbital frame, and measure the attitude from it."""
    speed, gates = known.settings.frame_speed, known.monitors
    orbit, frame, frame_acceleration = orbit_predictor.predict_frame(
        last.orbit, fix.position, fix.velocity, fix.valid, speed, gates
    )
    measured = quaternion.error_angles(frame, tracker.attitude)
    tracking, angles = attitude.measure(
        last.tracking, last.attitude, measured, tracker.valid * orbit.known, gates
    )
    return AttitudeStates(orbit, angles, tracking, frame_acceleration, last.shortfall)


def aim(angles: Angles, settings: FlownTuning) -> Expr:
    """Return the wanted acceleration, in rad/s^2.

    The known terms are not cancelled, since they stiffen yaw where the torquers cannot reach it.
    """
    frequency, damping = settings.magnetic_frequency, settings.magnetic_damping
    return -frequency * (frequency * angles.angle + 2 * damping * angles.rate) - angles.disturbance


def signals(steering: AttitudeStates) -> SlotSignals:
    """Return what a user's pointing law reads."""
    return SlotSignals(-steering.tracking.measured, ca.DM.ones(3), steering.shortfall)


def steer(
    now: AttitudeStates, wanted: Expr, field: Expr, known: FlownParameters
) -> tuple[AttitudeStates, Expr]:
    """Return the prediction and the torquers' command in A m^2, given the measured field in T."""
    settings, seen = known.settings, now.tracking
    inertia = inertia_matrix(known.inertia, known.inertia_products)
    dipole = magnetic.dipole_for(inertia @ wanted, field, settings.magnetic_sacrifice)
    dipole = magnetic.within(dipole, known.greatest_dipole)
    applied = ca.solve(inertia, ca.cross(dipole, field))
    natural, carried = attitude.known_terms(now.attitude, now.orbit, inertia)
    expected = applied + natural - carried - now.frame_acceleration
    gains = dynamic_gains(settings.attitude_speed, SPREAD)
    angles = navigation.predict_angles(now.attitude, seen.error, expected, gains, seen.trusted)
    return now._replace(attitude=angles, shortfall=applied - wanted), dipole


def report(angles: Angles, loop: DragFree) -> tuple[Expr, Estimates]:
    """Return the one mode and the estimates. The angular accelerometers are not used."""
    linear = ca.vertcat(loop.disturbance, 0, 0)
    return SCIENCE, Estimates(linear, angles.disturbance, ca.DM.zeros(3), angles.angle)
