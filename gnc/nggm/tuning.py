"""The settings of NGGM's flight software."""

import math
from dataclasses import dataclass

from gnc.design import speed_of
from orbit.maths.symbols import Expr, quantity, switch, threshold


@dataclass(frozen=True)
class Tuning:
    """Eigenvalues and options. The paper gives no values; these are dragfree's own."""

    drag_free: Expr = switch(True, "Cancel linear acceleration; false opens the loops")
    drag_free_speed: Expr = speed_of(0.085, "Speed of the six 10 Hz predictors")
    frame_speed: Expr = speed_of(
        (0.05, 0.15, 0.15), "Speed of the formation frame's predictor: roll, pitch, yaw"
    )
    feed_forward: Expr = switch(True, "Feed the frame's acceleration forward")
    tilt_predictor_speed: Expr = speed_of(0.006, "Slowest speed of the tilt predictor", 0.06)
    tilt_control_speed: Expr = speed_of(0.15, "Speed of pitch and yaw on the tilt sensor")
    roll_predictor_speed: Expr = speed_of(0.001, "Slowest speed of the roll predictor", 0.06)
    roll_control_speed: Expr = speed_of(0.01, "Speed of the roll law in science mode")
    coarse_predictor_speed: Expr = speed_of(
        0.004, "Slowest speed of the star tracker's predictor before science mode", 0.06
    )
    coarse_control_speed: Expr = speed_of(0.05, "Speed of the law before science mode")
    slew_rate: Expr = threshold(1e-4, "rad/s", "Rate at which a large error is closed")
    slew_acceleration: Expr = threshold(1.5e-6, "rad/s2", "Limit of the pointing feedback")
    sun_tracking: Expr = switch(False, "Roll the zenith face towards the Sun")
    sun_roll_limit: Expr = quantity(
        math.radians(45), "rad", "Largest roll for Sun tracking", 0, math.pi / 2
    )


@dataclass(frozen=True)
class Monitors:
    """The thresholds of the mode logic and of outlier rejection."""

    acquired_angle: Expr = quantity(2e-4, "rad", "Largest error at which calibration starts", 0)
    acquired_rate: Expr = quantity(3e-6, "rad/s", "Largest rate at which calibration starts", 0)
    acquired_time: Expr = quantity(120, "s", "How long angle and rate must stay within those", 0)
    calibration_time: Expr = quantity(2400, "s", "Least time over which the bias is averaged", 10)
    science_tilt: Expr = quantity(5e-6, "rad", "Largest pitch or yaw at which science starts", 0)
    lost_tilt: Expr = quantity(5e-4, "rad", "Pitch or yaw at which the mode falls back", 0)
    lost_roll: Expr = quantity(1e-3, "rad", "Roll at which the mode falls back", 0)
    saturation_timeout: Expr = quantity(10, "s", "Saturation after which the mode falls back", 0)
    accelerometer_timeout: Expr = quantity(5, "s", "Outage after which the mode falls back", 0)
    tilt_timeout: Expr = quantity(86400, "s", "Outage after which the mode falls back", 0)
    navigation_timeout: Expr = quantity(
        86400, "s", "Outage of star tracker, GNSS or link after which the mode falls back", 0
    )
    linear_gate: Expr = threshold(2e-6, "m/s2", "Model error that marks an outlier")
    angular_gate: Expr = threshold(4e-6, "rad/s2", "Model error that marks an outlier")
    star_tracker_gate: Expr = threshold(2e-4, "rad", "Model error that marks an outlier")
    tilt_gate: Expr = threshold(2e-5, "rad", "Model error that marks an outlier")
    frame_gate: Expr = threshold(2e-5, "rad", "Model error that marks an outlier in GNSS")


@dataclass(frozen=True)
class SurvivalBounds:
    """The errors that the unit assumes in a coast, and where the coarse loops take over."""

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
    slew_angle: Expr = quantity(0.05, "rad", "Error at which the coarse loops take over", 0)
    capture_angle: Expr = quantity(3e-3, "rad", "Error under which the fine loops resume", 0)
    capture_rate: Expr = quantity(2e-5, "rad/s", "Rate error under which the fine loops resume", 0)
