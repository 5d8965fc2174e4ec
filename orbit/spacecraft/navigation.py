"""The sensors that deliver once a second, and the link that carries the partner's fix.

A `mounting` is a misalignment in standard deviations. An `outage` of 1 silences a sensor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.frames import unit
from orbit.maths.path import Point
from orbit.maths.symbols import Expr, clip, quantity
from orbit.spacecraft import noise
from orbit.spacecraft.body import TICK_S, Motion
from orbit.spacecraft.surroundings import Surroundings

FIX_S = 1.0
LONGEST_LINK_DELAY = 3
FIX_SIZE = 8
"""Time, position, velocity and the valid flag."""
HALF_SUNLIGHT_PA = 2.28e-6
"""Half the radiation pressure at 1 au. In less light the Sun sensors report nothing."""
_AIMED = "The partner's tilt sensor sees the beam while it is aimed this well"


@dataclass(frozen=True)
class StarTracker:
    """White noise and a fixed misalignment, alike on all axes."""

    noise: Expr = quantity(10e-6, "rad", "Standard deviation of a sample, per axis", 0, 0.01)
    misalignment: Expr = quantity(20e-6, "rad", "Standard deviation of the mounting", 0, 0.01)
    rate_limit: Expr = quantity(math.pi, "rad/s", "It is blind while the body turns faster", 0)


@dataclass(frozen=True)
class TiltSensor:
    """It sees the partner's laser beam."""

    noise: Expr = quantity(0.5e-6, "rad/sqrt(Hz)", "White noise ASD", 0)
    field_of_view: Expr = quantity(2e-3, "rad", "Half angle within which it sees", 1e-6, 1)


@dataclass(frozen=True)
class LaserRanging:
    """The science instrument; the flight software does not use it."""

    noise: Expr = quantity(20e-9, "m/sqrt(Hz)", "White noise ASD of the range", 0)
    tilt_to_length: Expr = quantity(
        0, "m/rad", "The range gains this times the pitch and the yaw of each satellite", -10, 10
    )
    beam_half_angle: Expr = quantity(math.pi, "rad", _AIMED, 1e-6, math.pi)


@dataclass(frozen=True)
class Pushes:
    """What the laser resolves of the centre of mass's motion, and `orbit` cannot know. GCRS."""

    delta_v: Expr = quantity((0, 0, 0), "m/s", "At the last whole second")
    gained: Expr = quantity((0, 0, 0), "m/s", "In the second before that")
    summed: Expr = quantity((0, 0, 0), "m/s", "The delta-v at the end of each tick since")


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


@dataclass(frozen=True)
class Gyro:
    """Three rate gyros along the body axes. The errors are assumed."""

    noise: Expr = quantity(2e-6, "rad/s", "Standard deviation of a sample, per axis", 0)
    bias: Expr = quantity(5e-6, "rad/s", "Standard deviation of each bias at the start", 0)
    drift: Expr = quantity(6e-7, "rad/s", "Standard deviation of its random walk in an hour", 0)
    scale_error: Expr = quantity(5e-4, "1", "Standard deviation of each scale error", 0, 0.3)
    misalignment: Expr = quantity(5e-4, "rad", "Standard deviation of the mounting", 0, 0.3)
    range: Expr = quantity(0.2, "rad/s", "The reading saturates at this", 1e-6)


@dataclass(frozen=True)
class SunSensor:
    """Cells on all faces, which give the Sun's direction at any attitude. Errors are assumed."""

    noise: Expr = quantity(5e-3, "rad", "Standard deviation of a sample, per axis", 0, 1)
    misalignment: Expr = quantity(9e-3, "rad", "Standard deviation of the mounting", 0, 0.3)
    albedo: Expr = quantity(
        0.03, "1", "Earthshine that is taken for sunlight, with the Sun overhead", 0, 0.5
    )


class Fix(NamedTuple):
    """A GNSS receiver's output, in GCRS."""

    time: Expr
    position: Expr
    velocity: Expr
    valid: Expr


class Sample(NamedTuple):
    """A sensor's output. A silent sensor keeps its value."""

    value: Expr
    valid: Expr


class Seen(NamedTuple):
    """What each of these sensors is given: the truth at the end of a tick that starts at `time`."""

    motion: Motion
    rate: Expr
    time: Expr
    draws: Expr
    outage: Expr = 0

    def in_body(self, vector_gcrs: Expr) -> Expr:
        """Return a vector in body axes."""
        return quaternion.to_matrix(self.motion.attitude).T @ vector_gcrs


def read_star_tracker(held: Sample, tracker: StarTracker, mounting: Expr, seen: Seen) -> Sample:
    """Measure the GCRS-from-body quaternion."""
    blind = ca.fmax(seen.outage, ca.sumsqr(seen.rate) > tracker.rate_limit**2)
    error = tracker.misalignment * mounting + tracker.noise * seen.draws
    measured = quaternion.turned(seen.motion.attitude, error)
    return Sample(ca.if_else(blind, held.value, measured), 1 - blind)


def fix_at_start(start: Point, time: Expr) -> Fix:
    """Return what a receiver shows until its first fix: the start state, marked invalid."""
    return Fix(time, start.position, start.velocity, 0)


def read_gnss(gnss: Gnss, time: Expr, true: Point, shared_draws: Expr, own_draws: Expr) -> Fix:
    """Measure position and velocity, with six draws of each kind."""
    own = own_draws / math.sqrt(2)
    position = true.position + gnss.position_noise * shared_draws[:3]
    velocity = true.velocity + gnss.velocity_noise * shared_draws[3:]
    position += gnss.differential_position_noise * own[:3]
    return Fix(time, position, velocity + gnss.differential_velocity_noise * own[3:], 1)


def receive(held: Fix, gnss: Gnss, shared_draws: Expr, seen: Seen) -> Fix:
    """Return the fix at the end of the tick."""
    true = Point(seen.motion.position, seen.motion.velocity)
    fresh = read_gnss(gnss, seen.time + TICK_S, true, shared_draws, seen.draws)
    return interrupt(seen.outage, held, fresh)


def interrupt(outage: Expr, held: Fix, fresh: Fix) -> Fix:
    """Return the fresh fix, or during an outage the held one, marked invalid."""
    pairs = zip(held._replace(valid=0), fresh, strict=True)
    return Fix(*(ca.if_else(outage, old, new) for old, new in pairs))


def link_at_start(partner: Point, time: Expr) -> tuple[Fix, Expr]:
    """Return what the link shows until it first delivers, and the fixes in transit then."""
    fix = fix_at_start(partner, time)
    return fix, ca.repmat(ca.vertcat(*fix), LONGEST_LINK_DELAY - 1)


def relay(held: Fix, in_transit: Expr, link: Link, sent: Fix, outage: Expr) -> tuple[Fix, Expr]:
    """Return the partner's fix that arrives now, and those that are still in transit."""
    queue = ca.vertsplit(ca.vertcat(*sent, in_transit), FIX_SIZE)
    arriving = queue[0]
    for age in range(1, LONGEST_LINK_DELAY):
        arriving = ca.if_else(link.delay > age * FIX_S, queue[age], arriving)
    fresh = Fix(*ca.vertsplit(arriving, [0, 1, 4, 7, 8]))
    return interrupt(outage, held, fresh), ca.vertcat(*queue[:-1])


def read_tilt(
    held: Sample, sensor: TiltSensor, laser: LaserRanging, partner_error: Expr, seen: Seen
) -> Sample:
    """Measure pitch and yaw from the trailer-to-leader line, in rad.

    The sensor needs the partner's beam. That lies along the partner's x axis, and so follows from
    its true attitude error.
    """
    line = unit(seen.in_body(seen.motion.forward))
    tilt = ca.vertcat(line[2], -line[1])
    in_view = ca.logic_and(line[0] > 0, ca.sumsqr(tilt) < sensor.field_of_view**2)
    astray = ca.fmin(ca.sumsqr(partner_error[1:]), math.pi**2) > laser.beam_half_angle**2
    valid = in_view * (1 - astray) * (1 - seen.outage)
    tilt += noise.white_sigma(sensor.noise, FIX_S) * seen.draws
    return Sample(ca.if_else(valid, tilt, held.value), valid)


def at_start(motion: Motion) -> tuple[Expr, Expr]:
    """Return the distance in m and the attitude with which a satellite of a pair starts."""
    return ca.norm_2(motion.forward), motion.attitude


def read_range(
    laser: LaserRanging, leader: Expr, own: Sequence[Expr], other: Sequence[Expr], seen: Seen
) -> tuple[Expr, Expr, Expr]:
    """Return in m the laser's reading, the true distance, and the error that the pointing makes.

    Each satellite gives its correction from `correct_path`, and its attitude error.
    """
    true = ca.norm_2(seen.motion.forward + (2 * leader - 1) * (own[0] - other[0]))
    pointing = laser.tilt_to_length * ca.sum1((own[1] + other[1])[1:])
    return true + (pointing + noise.white_sigma(laser.noise, FIX_S) * seen.draws), true, pointing


def compare_range(measured: Expr, true: Expr, motion: Motion) -> tuple[Expr, Expr]:
    """Return the error of a range in m, and the true attitude at its time."""
    return measured - true, motion.attitude


def add_tick(summed: Expr, delta_v: Expr) -> Expr:
    """Add the delta-v at the end of a tick to `Pushes.summed`."""
    return summed + delta_v


def correct_path(pushes: Pushes, delta_v: Expr, excess: Expr) -> tuple[Pushes, Expr, Expr]:
    """At a whole second, return two displacements in m that the laser would otherwise miss.

    `orbit` foresees its path for two seconds, as if the push stayed as it was. The first is what it
    will add to the end of the next second's path, once it knows how the push has changed. It also
    takes each second's push as even. The second is the sum of what the real ticks add to that.
    """
    gained = delta_v - pushes.delta_v
    excess += TICK_S * (pushes.summed - gained / 2) - FIX_S * (pushes.delta_v + gained / 2)
    return Pushes(delta_v, gained, 0 * gained), 2 * FIX_S * (gained - pushes.gained), excess


def read_gyro(gyro: Gyro, flaws: Expr, walk: Expr, seen: Seen) -> tuple[Expr, Sample]:
    """Return the random walk of the bias a second on, and the measured rate in rad/s.

    `flaws` are the biases, the scale errors and the mounting, in standard deviations.
    """
    bias, scale, mounting = ca.vertsplit(flaws, 3)
    walk += gyro.drift * math.sqrt(FIX_S / 3600) * seen.draws[3:]
    turned = seen.rate - ca.cross(gyro.misalignment * mounting, seen.rate)
    errors = gyro.bias * bias + walk + gyro.noise * seen.draws[:3]
    reading = clip((1 + gyro.scale_error * scale) * turned + errors, -gyro.range, gyro.range)
    return walk, Sample((1 - seen.outage) * reading, 1 - seen.outage)


def read_sun(sensor: SunSensor, mounting: Expr, around: Surroundings, seen: Seen) -> Sample:
    """Return the unit vector to the Sun in body axes, or zero in the Earth's shadow."""
    pressure = around.at(around.solar_pressure, seen.time)
    sun, up = -unit(pressure), unit(seen.motion.position)
    light = seen.in_body(sun - sensor.albedo * ca.fmax(ca.dot(sun, up), 0) * up)
    light -= ca.cross(sensor.misalignment * mounting, light)
    lit = (1 - seen.outage) * (ca.sumsqr(pressure) > HALF_SUNLIGHT_PA**2)
    return Sample(lit * unit(light + sensor.noise * seen.draws), lit)
