"""The sensors that work at any attitude and rate: a gyro and Sun sensors, read once a second."""

import math
from dataclasses import dataclass

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.frames import unit
from orbit.maths.symbols import Expr, clip, quantity
from orbit.spacecraft.body import Motion
from orbit.spacecraft.navigation import FIX_S, Sample
from orbit.spacecraft.surroundings import Surroundings

HALF_SUNLIGHT_PA = 2.28e-6
"""Half the radiation pressure at 1 au. In less light the Sun sensors report nothing."""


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


@dataclass(frozen=True)
class Flaws:
    """Both as built."""

    gyro_bias: Expr = quantity((0, 0, 0), "rad/s", "True bias")
    gyro_scale: Expr = quantity((0, 0, 0), "1", "Measured over true rate")
    gyro_turn: Expr = quantity((0, 0, 0), "rad", "Turn of the gyro's axes")
    sun_turn: Expr = quantity((0, 0, 0), "rad", "Turn of the Sun sensors' axes")


def build(gyro: Gyro, sun: SunSensor, draws: Expr) -> Flaws:
    """Draw the errors from twelve normal draws."""
    return Flaws(
        gyro.bias * draws[:3],
        1 + gyro.scale_error * draws[3:6],
        gyro.misalignment * draws[6:9],
        sun.misalignment * draws[9:],
    )


def read_gyro(
    gyro: Gyro, flaws: Flaws, rate: Expr, draws: Expr, outage: Expr = 0
) -> tuple[Expr, Sample]:
    """Return the bias a second on, and the measured inertial rate in rad/s and body axes."""
    bias = flaws.gyro_bias + gyro.drift * math.sqrt(FIX_S / 3600) * draws[3:]
    sensed = flaws.gyro_scale * _in_turned_axes(rate, flaws.gyro_turn)
    reading = clip(sensed + bias + gyro.noise * draws[:3], -gyro.range, gyro.range)
    return bias, Sample((1 - outage) * reading, 1 - outage)


def read_sun(
    sensor: SunSensor,
    flaws: Flaws,
    motion: Motion,
    around: Surroundings,
    time: Expr,
    draws: Expr,
    outage: Expr = 0,
) -> Sample:
    """Return the unit vector to the Sun in body axes, or zero in the Earth's shadow."""
    pressure = around.at(around.solar_pressure, time)
    sun, up = -unit(pressure), unit(motion.position)
    light = sun - sensor.albedo * ca.fmax(ca.dot(sun, up), 0) * up
    seen = _in_turned_axes(quaternion.to_matrix(motion.attitude).T @ light, flaws.sun_turn)
    lit = (1 - outage) * (ca.sumsqr(pressure) > HALF_SUNLIGHT_PA**2)
    return Sample(lit * unit(seen + sensor.noise * draws), lit)


def _in_turned_axes(vector: Expr, small_turn: Expr) -> Expr:
    return vector - ca.cross(small_turn, vector)
