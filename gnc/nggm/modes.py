"""The mode logic, run once a second on monitored variables.

Pointing holds all axes on the star tracker. Calibration moves pitch and yaw to the tilt sensor and
averages the angular accelerometer's bias. Science removes that bias and slows the roll loop down.
Whatever goes wrong leads back to pointing, and from there the sequence runs again.
"""

from dataclasses import dataclass

import casadi as ca

from gnc.navigation import Angles
from gnc.nggm.tuning import Monitors
from gnc.signals import CALIBRATION, POINTING
from orbit.maths.symbols import Expr, quantity


@dataclass(frozen=True)
class Supervisor:
    """The counters of the mode logic, in seconds."""

    troubled: Expr = quantity(
        (0,) * 5, "s", "Time of saturation, and without accelerometer, tilt, tracker and frame"
    )
    steady: Expr = quantity(0, "s", "Time for which the attitude has been acquired")
    dwell: Expr = quantity(0, "s", "Time in this mode")


def timeouts(limits: Monitors) -> Expr:
    """Return how long each of `Supervisor.troubled` may last, in s."""
    return ca.vertcat(
        limits.saturation_timeout,
        limits.accelerometer_timeout,
        limits.tilt_timeout,
        limits.navigation_timeout,
        limits.navigation_timeout,
    )


def supervise(
    state: Supervisor,
    mode: Expr,
    trouble: Expr,
    attitude: Angles,
    slew: Expr,
    limits: Monitors,
    unsure: Expr = 0,
) -> tuple[Supervisor, Expr]:
    """Return the counters and the mode for the next second.

    `trouble` has five flags in the order of `Supervisor.troubled`. `slew` is the rate in rad/s
    of the roll reference. `unsure` is 1 when pitch or yaw has coasted too far.
    """
    troubled = trouble * (state.troubled + 1)
    roll, tilt = ca.fabs(attitude.angle[0]), ca.mmax(ca.fabs(attitude.angle[1:]))
    lost = ca.mmax(
        ca.vertcat(
            troubled > timeouts(limits), tilt > limits.lost_tilt, roll > limits.lost_roll, unsure
        )
    )
    acquired = (
        (1 - ca.mmax(trouble))
        * (ca.fmax(roll, tilt) < limits.acquired_angle)
        * (ca.fmax(ca.mmax(ca.fabs(attitude.rate)), ca.fabs(slew)) < limits.acquired_rate)
    )
    steady = acquired * (state.steady + 1)
    settled = steady > limits.acquired_time
    calibrated = settled * (state.dwell >= limits.calibration_time) * (tilt < limits.science_tilt)

    advance = (mode == POINTING) * settled + (mode == CALIBRATION) * calibrated
    following = ca.if_else(lost, POINTING, mode + advance)
    return Supervisor(troubled, steady, (following == mode) * (state.dwell + 1)), following
