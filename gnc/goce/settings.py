"""The settings of GOCE's flight software."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from gnc.design import speed_of
from orbit.maths.symbols import Expr, clip, quantise, quantity, switch, threshold

ORDER = 3
"""The order of the 10 Hz predictors, eq. (26)."""
FORCE_LIMITS_N = (20.5e-3, 0.57e-3, 1.15e-3)
TORQUE_LIMITS_NM = (0.24e-3, 0.18e-3, 0.32e-3)
"""Table II of Prieto and Ahmad, in body axes: along track, cross track, radial."""


@dataclass(frozen=True)
class GoceTuning:
    """The timeline and the force limits are the papers'. The eigenvalues are dragfree's own.

    The torque limits are what the micro-thrusters can always deliver at once, so that a plant
    whose disturbances exceed Table II keeps its attitude, and the verdict shows the excess.
    """

    drag_free: Expr = switch(True, "Cancel linear acceleration; false opens the loops")
    calibration_start: Expr = quantity(68500, "s", "When the accelerometers are switched on", 0)
    science_start: Expr = quantity(79000, "s", "When the accelerometers take over the torques", 0)
    mean_drag: Expr = quantity(8e-3, "N", "Ion thrust while the linear loops are open", 0)
    force_limit: Expr = quantity(FORCE_LIMITS_N, "N", "Limit of the force command, body axes", 0)
    torque_limit: Expr = quantity(
        (0.5e-3, 1e-3, 1.2e-3), "N.m", "Limit of the torque command in science mode", 0
    )
    drag_free_speed: Expr = speed_of(0.25, "Speed of the three linear 10 Hz predictors")
    angular_speed: Expr = speed_of(0.12, "Speed of the three angular 10 Hz predictors")
    lateral_corners: Expr = quantity(
        (6e-4, 4e-4), "Hz", "Cross-track and radial force are cancelled above these", 1e-6, 0.1
    )
    feed_forward: Expr = switch(
        True, "Cancel the gyroscopic and gravity-gradient terms from the model, eq. (29)"
    )
    frame_speed: Expr = speed_of(0.02, "Speed of the orbital frame's predictor")
    coarse_predictor_speed: Expr = speed_of(
        (0.008, 0.004, 0.004), "Slowest attitude predictor speeds before science mode", 0.06
    )
    coarse_control_speed: Expr = speed_of(
        (0.1, 0.05, 0.05), "Speeds of the roll, pitch and yaw laws before science mode"
    )
    science_predictor_speed: Expr = speed_of(
        (0.001,) * 3, "Slowest attitude predictor speeds in science mode", 0.06
    )
    science_control_speed: Expr = speed_of(
        (0.02,) * 3, "Speeds of the roll, pitch and yaw laws in science mode"
    )
    slew_rate: Expr = threshold(5e-5, "rad/s", "Rate at which a large error is closed")
    slew_acceleration: Expr = threshold(8e-7, "rad/s2", "Limit of the pointing feedback")


@dataclass(frozen=True)
class FlownTuning:
    """The settings of GOCE as it flew, which are all dragfree's own."""

    drag_free: Expr = switch(True, "Cancel linear acceleration; false opens the loops")
    mean_drag: Expr = quantity(8e-3, "N", "Ion thrust at first, and while the loop is open", 0)
    drag_free_speed: Expr = speed_of(0.25, "Speed of the along-track 10 Hz predictor")
    frame_speed: Expr = speed_of(0.02, "Speed of the orbital frame's predictor")
    attitude_speed: Expr = speed_of(0.01, "Slowest speed of the attitude predictor", 0.06)
    magnetic_frequency: Expr = quantity(
        (0.01, 0.006, 0.002), "rad/s", "Natural frequency asked of roll, pitch and yaw", 0, 0.1
    )
    magnetic_damping: Expr = quantity(
        (0.8,) * 3, "1", "Damping ratio of roll, pitch and yaw", 0, 10
    )
    magnetic_sacrifice: Expr = quantity(
        (0.06, 0.3, 1), "1", "How much of the torque along the field each axis goes without", 1e-6
    )


@dataclass(frozen=True)
class Gates:
    """The thresholds of outlier rejection."""

    linear_gate: Expr = threshold(2e-6, "m/s2", "Model error that marks an outlier")
    star_tracker_gate: Expr = threshold(2e-4, "rad", "Model error that marks an outlier")
    position_gate: Expr = threshold(100, "m", "Model error that marks an outlier in GNSS")
    velocity_gate: Expr = threshold(0.5, "m/s", "Model error that marks an outlier in GNSS")


@dataclass(frozen=True)
class GoceMonitors(Gates):
    """The thresholds of outlier rejection and of the mode logic."""

    acquired_angle: Expr = quantity(5e-4, "rad", "Largest error at which the mode advances", 0)
    acquired_rate: Expr = quantity(1e-5, "rad/s", "Largest rate at which the mode advances", 0)
    acquired_time: Expr = quantity(120, "s", "How long angle and rate must stay within those", 0)
    calibration_time: Expr = quantity(1200, "s", "Least time over which the bias is averaged", 10)
    lost_angle: Expr = quantity(2e-3, "rad", "Error at which the mode falls back", 0)
    accelerometer_timeout: Expr = quantity(20, "s", "Outage after which the mode falls back", 0)
    angular_gate: Expr = threshold(1e-6, "rad/s2", "Model error that marks an outlier")


class Ion(NamedTuple):
    """The ion thruster, which pushes along x: its place in m, and its thrusts in N."""

    position: Expr
    minimum: Expr
    maximum: Expr
    quantum: Expr

    def command(self, wanted: Expr, most: Expr) -> Expr:
        """Return the nearest thrust that it takes. That is never zero, which would turn it off."""
        return clip(quantise(wanted, self.quantum), ca.fmax(self.minimum, self.quantum), most)
