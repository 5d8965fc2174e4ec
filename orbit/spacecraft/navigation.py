"""The sensors that deliver once a second, and the link that carries the partner's fix."""

import math
from dataclasses import dataclass

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.frames import unit
from orbit.maths.symbols import Expr, quantity
from orbit.spacecraft import noise

FIX_S = 1.0
LONGEST_LINK_DELAY = 3
FIX_SIZE = 8
"""Time, position, velocity and the valid flag."""


@dataclass(frozen=True)
class StarTracker:
    """White noise and a fixed misalignment, alike on all axes."""

    noise: Expr = quantity(10e-6, "rad", "Standard deviation of a sample, per axis", 0, 0.01)
    misalignment: Expr = quantity(20e-6, "rad", "Standard deviation of the mounting", 0, 0.01)


@dataclass(frozen=True)
class TiltSensor:
    """It sees the partner's laser beam."""

    noise: Expr = quantity(0.5e-6, "rad/sqrt(Hz)", "White noise ASD", 0)
    field_of_view: Expr = quantity(2e-3, "rad", "Half angle within which it sees", 1e-6, 1)


@dataclass(frozen=True)
class LaserRanging:
    """The science instrument; the flight software does not use it."""

    noise: Expr = quantity(20e-9, "m/sqrt(Hz)", "White noise ASD of the range", 0)


@dataclass(frozen=True)
class Gnss:
    """White errors per axis. The two receivers share most of theirs, so the difference is fine."""

    position_noise: Expr = quantity(2, "m", "Standard deviation of the shared error", 0)
    velocity_noise: Expr = quantity(0.02, "m/s", "Standard deviation of the shared error", 0)
    differential_position_noise: Expr = quantity(
        0.01, "m", "Standard deviation of the difference of two receivers", 0
    )
    differential_velocity_noise: Expr = quantity(
        1e-3, "m/s", "Standard deviation of the difference of two receivers", 0
    )


@dataclass(frozen=True)
class Link:
    """The radio link between the satellites."""

    delay: Expr = quantity(
        1, "s", "Age of the partner's fix on arrival, rounded up to a second", 0, LONGEST_LINK_DELAY
    )


def read_star_tracker(
    tracker: StarTracker, gcrs_from_body: Expr, mounting_draws: Expr, draws: Expr
) -> Expr:
    """Return the measured GCRS-from-body quaternion."""
    error = tracker.misalignment * mounting_draws + tracker.noise * draws
    return quaternion.turned(gcrs_from_body, error)


def read_tilt(sensor: TiltSensor, line_body: Expr, draws: Expr) -> tuple[Expr, Expr]:
    """Return pitch and yaw from the trailer-to-leader line, and whether the beam is in view."""
    line = unit(line_body)
    tilt = ca.vertcat(line[2], -line[1])
    in_view = ca.logic_and(line[0] > 0, ca.sumsqr(tilt) < sensor.field_of_view**2)
    return tilt + noise.white_sigma(sensor.noise, FIX_S) * draws, in_view


def read_range(laser: LaserRanging, separation: Expr, draw: Expr) -> Expr:
    """Return the measured distance between the centres of mass, m."""
    return ca.norm_2(separation) + noise.white_sigma(laser.noise, FIX_S) * draw


def read_gnss(
    gnss: Gnss, position: Expr, velocity: Expr, shared_draws: Expr, own_draws: Expr
) -> tuple[Expr, Expr]:
    """Return the measured position and velocity, from six draws of each kind."""
    own = own_draws / math.sqrt(2)
    return (
        position
        + gnss.position_noise * shared_draws[:3]
        + gnss.differential_position_noise * own[:3],
        velocity
        + gnss.velocity_noise * shared_draws[3:]
        + gnss.differential_velocity_noise * own[3:],
    )


def relay(link: Link, in_transit: Expr, sent: Expr) -> tuple[Expr, Expr]:
    """Return what is still in transit and the fix that arrives, given the one sent a second ago."""
    queue = ca.vertcat(sent, in_transit)
    arriving = sent
    for age in range(1, LONGEST_LINK_DELAY):
        older = queue[age * FIX_SIZE : (age + 1) * FIX_SIZE]
        arriving = ca.if_else(link.delay > age * FIX_S, older, arriving)
    return queue[:-FIX_SIZE], arriving
