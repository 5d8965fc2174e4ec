"""Coast through a sensor's outage: track the attitude's uncertainty, and reacquire the sensor."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from gnc.navigation import Angles, Gap, Pair
from gnc.nggm.guidance import Frame
from gnc.nggm.pointing import Measurements, Pointing
from gnc.nggm.tuning import Monitors
from gnc.signals import POINTING, SCIENCE
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, quantity

RELEARNING = 0.98
"""The rate's uncertainty shrinks by this with each measurement."""
UNCALIBRATED = 2e-8
"""The error of a coast before science mode, rad/s^2: the scatter of the fast predictors."""
OFFSET_FADE = 1 - 1 / 600
"""Roll that built up in an outage is removed so slowly that it stays out of the science band."""


@dataclass(frozen=True)
class CoastBounds:
    """The errors that the unit assumes while it coasts, and the uncertainty that it tolerates."""

    coast_acceleration: Expr = quantity(
        (5e-10, 5e-9, 5e-9), "rad/s2", "Assumed error of a coast in science mode, by axis", 0
    )
    blind_acceleration: Expr = quantity(
        2e-7, "rad/s2", "Assumed error of a coast without accelerometer or in saturation", 0
    )
    frame_drift: Expr = quantity(3e-8, "rad/s", "Assumed error of the frame without fixes", 0)
    uncertain_tilt: Expr = quantity(
        3e-5, "rad", "Uncertainty of pitch or yaw at which the star tracker takes them over", 0
    )
    uncertain_attitude: Expr = quantity(0.05, "rad", "Uncertainty at which the safe mode starts", 0)


@dataclass(frozen=True)
class Coast:
    """The state of coasting. Vectors of three are roll, pitch and yaw."""

    angle: Expr = quantity((0, 0, 0), "rad", "Uncertainty of the predicted angle")
    rate: Expr = quantity((0, 0, 0), "rad/s", "Uncertainty of its rate")
    offset: Expr = quantity((0, 0), "rad", "Offset on the measured roll, and the offset's target")
    disturbance: Expr = quantity((0, 0, 0), "rad/s2", "Estimate before the accelerometer's outage")
    blind: Expr = quantity(0, "1", "1 while the accelerometer is silent")


class CoastInputs(NamedTuple):
    """What the fine loops read beside their sensors, if they are to coast."""

    gap: Gap
    bounds: CoastBounds


def reacquire_frame(frame: Frame, angles: Angles, pair: Pair, gap: Gap) -> tuple[Frame, Angles]:
    """Move the frame's predictor onto the first fix after a gap, and keep its acceleration.

    Filtering the step from the predicted fixes to the true ones would reach the thrusters.
    """
    attitude = quaternion.from_matrix(frames.orbital_frame(pair.centre, pair.separation))
    rate = frames.orbital_frame_rate(
        pair.centre, pair.centre_velocity, pair.separation, pair.separation_rate
    )
    # The predictor's rate is the mean over the next step.
    rate = ca.if_else(gap.ended, rate + angles.disturbance / 2, angles.rate)
    attitude = ca.if_else(gap.ended, attitude, frame.attitude)
    return replace(frame, attitude=attitude), replace(angles, rate=rate)


def reacquire_sensors(
    coast: Coast,
    state: Pointing,
    attitude: Angles,
    seen: Measurements,
    mode: Expr,
    missed: Expr,
    gap: Gap,
    limits: Monitors,
) -> tuple[Coast, Pointing, Angles, Measurements]:
    """Reacquire a sensor or the frame after an outage, without a step in the command.

    In science mode the difference goes into an offset that fades. Otherwise, or if it is too
    large for science, the predictor starts again on the measurement. `missed` flags the tilt
    sensor and the star tracker, if they were silent a second ago.
    """
    # The constant keeps the fading values out of the slow subnormal numbers.
    heading = OFFSET_FADE * coast.offset[1] + 1e-30
    offset = heading + OFFSET_FADE * (coast.offset[0] - heading)
    back = seen.star_tracker_valid * ca.logic_or(missed[1], gap.ended)
    jump = back * (seen.star_tracker + ca.vertcat(offset, 0, 0) - attitude.angle)
    gentle = (mode == SCIENCE) * (ca.fabs(offset - jump[0]) < limits.lost_roll)
    absorbed = gentle * jump[0]
    restarted = ca.vertcat(1 - gentle, mode == POINTING, mode == POINTING)
    restarted *= ca.fabs(jump) > limits.star_tracker_gate
    offset = offset - absorbed
    heading = ca.if_else(back * gentle, offset, heading)
    return (
        replace(coast, offset=ca.vertcat(offset, heading)),
        # The tilt sensor returns through the same handover as at its first use.
        replace(state, on_tilt=state.on_tilt * (1 - missed[0])),
        replace(attitude, angle=attitude.angle + restarted * jump),
        replace(seen, star_tracker=seen.star_tracker + ca.vertcat(offset, 0, 0)),
    )


def restore_disturbance(coast: Coast, attitude: Angles, silent: Expr) -> tuple[Coast, Angles]:
    """Drop the torque that the attitude model estimated while the accelerometer was silent.

    The accelerometer loops cancel it again within a second of their return.
    """
    disturbance = ca.if_else(coast.blind * (1 - silent), coast.disturbance, attitude.disturbance)
    kept = ca.if_else(silent, coast.disturbance, disturbance)
    return replace(coast, disturbance=kept, blind=silent), replace(
        attitude, disturbance=disturbance
    )


def grow_uncertainty(
    coast: Coast, state: Pointing, mode: Expr, trouble: Expr, bounds: CoastBounds
) -> Coast:
    """Advance the uncertainty of each axis by a second: zero where it has just been measured.

    `trouble` has the flags of saturation and of a lost accelerometer sample.
    """
    unknown = ca.if_else(mode == SCIENCE, bounds.coast_acceleration, UNCALIBRATED)
    unknown = ca.if_else(ca.mmax(trouble), bounds.blind_acceleration, unknown)
    rate = ca.if_else(state.trusted, RELEARNING * coast.rate + 1e-30, coast.rate + unknown)
    return replace(coast, angle=(1 - state.trusted) * (coast.angle + rate), rate=rate)


def uncertainty(coast: Coast, aids: CoastInputs) -> Expr:
    """Return the uncertainty of roll, pitch and yaw in rad. Only roll depends on the frame."""
    return coast.angle + ca.vertcat(aids.bounds.frame_drift * aids.gap.length, 0, 0)
