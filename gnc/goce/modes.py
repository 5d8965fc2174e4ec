"""GOCE's three modes, and the Boolean noise switches that they set.

Canuto, Molano and Massotti (2010), section 3.6 and Table 2. The timeline allows each advance, and
the monitors must agree. Whatever goes wrong leads back to pointing, and the sequence runs again.
"""

from dataclasses import dataclass

import casadi as ca

from gnc.goce.settings import GoceMonitors, GoceTuning
from gnc.signals import CALIBRATION, POINTING, SCIENCE
from orbit.maths.symbols import Expr, quantity

WARM_UP_S = 10
"""The linear predictors run for this long before their loops close."""


@dataclass(frozen=True)
class Switches:
    """The paper's l_a and l_g. Its l_v is 0 in `orbit_predictor` and 1 in `attitude`."""

    accelerometer: Expr
    """l_a: the accelerometers are read."""
    fused: Expr
    """l_g: they estimate the torques, and the star tracker only their drift."""

    @property
    def calibrating(self) -> Expr:
        """Whether the noise w_a drives the bias. Otherwise the bias is unobservable, and frozen."""
        return self.accelerometer * (1 - self.fused)


def switches(mode: Expr) -> Switches:
    """Return the row of Table 2."""
    return Switches(accelerometer=mode != POINTING, fused=mode == SCIENCE)


@dataclass(frozen=True)
class GoceSupervisor:
    """The mode and its counters."""

    mode: Expr = quantity(POINTING, "1", "The mode in force")
    outage: Expr = quantity(0, "s", "Time without a usable accelerometer sample")
    steady: Expr = quantity(0, "s", "Time for which the attitude has been acquired")
    dwell: Expr = quantity(0, "s", "Time in this mode")


def supervise(
    state: GoceSupervisor,
    time: Expr,
    delivered: Expr,
    tracked: Expr,
    angle: Expr,
    rate: Expr,
    settings: GoceTuning,
    limits: GoceMonitors,
) -> GoceSupervisor:
    """Return the state for the next second.

    `delivered` and `tracked` are 1 if the accelerometers and the star tracker gave a sample. Losing
    the tracker changes no mode: the accelerometers hold the attitude better than pointing mode.
    """
    outage = (1 - delivered) * (state.outage + 1)
    error = ca.mmax(ca.fabs(angle))
    lost = ca.logic_or(outage > limits.accelerometer_timeout, error > limits.lost_angle)
    acquired = (error < limits.acquired_angle) * (ca.mmax(ca.fabs(rate)) < limits.acquired_rate)
    steady = delivered * tracked * acquired * (state.steady + 1)

    calibrated = (time >= settings.science_start) * (state.dwell >= limits.calibration_time)
    due = (state.mode == POINTING) * (time >= settings.calibration_start)
    due += (state.mode == CALIBRATION) * calibrated
    mode = ca.if_else(lost, POINTING, state.mode + due * (steady > limits.acquired_time))
    return GoceSupervisor(mode, outage, steady, (mode == state.mode) * (state.dwell + 1))


def closed_loops(state: GoceSupervisor, settings: GoceTuning) -> Expr:
    """Return 1 for each of the six axes whose accelerometer drives the thrusters."""
    on = switches(state.mode)
    linear = settings.drag_free * ca.logic_or(on.fused, on.calibrating * (state.dwell >= WARM_UP_S))
    return ca.vertcat(ca.repmat(linear, 3), ca.repmat(on.fused, 3))
