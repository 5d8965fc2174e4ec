"""The air, field and light about a satellite, with the air's turbulence."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from orbit.maths.path import Path
from orbit.maths.symbols import Expr, polynomial_at, quantity
from orbit.spacecraft import noise

LEVEL_HZ = 5e-3
"""The frequency at which the turbulence's spectral density is stated."""
_GAUSS_POINTS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


class Surroundings(NamedTuple):
    """Cubics over one interval, for `at`. Vectors are in GCRS."""

    interval: Expr
    density: Expr
    wind: Expr
    magnetic_field: Expr = None
    solar_pressure: Expr = None

    def at(self, cubic: Expr, time: Expr) -> Expr:
        """Evaluate one of them."""
        return polynomial_at(cubic, self.interval, time, cubic.shape[0] // 4)


class Weather(NamedTuple):
    """The surroundings with `Gusts.value`, and a storm's factors on density and gusts of wind."""

    around: Surroundings
    gusts: Expr
    density_factor: Expr = 1
    wind_factor: Expr = 1

    def density(self, time: Expr) -> Expr:
        """Return the density of the air in kg/m^3."""
        smooth = self.around.at(self.around.density, time)
        return ca.fmax(smooth * (1 + self.gusts[0]) * self.density_factor, 0)

    def airspeed(self, body_from_gcrs: Expr, velocity: Expr, time: Expr) -> Expr:
        """Return a velocity in GCRS as one through the air, in m/s and body axes."""
        steady = body_from_gcrs @ (velocity - self.around.at(self.around.wind, time))
        return steady - ca.vertcat(0, self.wind_factor * self.gusts[1:])


@dataclass(frozen=True)
class Cannonball:
    """A body that looks the same from all sides."""

    drag_area: Expr = quantity(0, "m2/kg", "Drag coefficient times area, over mass", 0)
    solar_area: Expr = quantity(0, "m2/kg", "Reflectivity times area, over mass", 0)


def push_cannonball(
    delta_v: Expr, ball: Cannonball, path: Path, around: Surroundings, time: Expr, period: Expr
) -> tuple[Expr, Expr]:
    """Return the delta-v and the acceleration at the end of the period, GCRS."""

    def push(time: Expr) -> Expr:
        airspeed = path.at(time).velocity - around.at(around.wind, time)
        drag = ball.drag_area / 2 * around.at(around.density, time) * ca.norm_2(airspeed) * airspeed
        return ball.solar_area * around.at(around.solar_pressure, time) - drag

    mean = sum(weight * push(time + part * period) for part, weight in _GAUSS_POINTS)
    return delta_v + period * mean, push(time + period)


@dataclass(frozen=True)
class Turbulence:
    """The short-term part of density and wind, which the climatology of NRLMSISE-00 leaves out.

    The spectral shape is that of Canuto, Molano and Massotti (2010), eq. (10).
    """

    density: Expr = quantity(0.41, "1/sqrt(Hz)", "ASD of relative density at 5 mHz", 0)
    wind: Expr = quantity((300, 300), "m/s/sqrt(Hz)", "ASD of the y and z wind at 5 mHz", 0)
    corners: Expr = quantity((1e-3, 20e-3), "Hz", "Where the ASD turns to 1/f and 1/f^2", 1e-6, 1)


@dataclass(frozen=True)
class Gusts:
    """Each vector is (relative density, y wind, z wind)."""

    slow: Expr = quantity((0, 0, 0), "1", "Output of the first filter")
    value: Expr = quantity((0, 0, 0), "1", "Output of the second filter")


def high_pass(memory: Expr, corners_hz: Expr, draws: Expr, step_s: float) -> tuple[Expr, Expr]:
    """Put three draws through second-order Butterworth filters. Return their memory first.

    That leaves the turbulence which measured air is too coarse to hold.
    """
    warped = ca.tan(math.pi * ca.fmin(corners_hz * step_s, 0.49))
    band, low = memory[:3], memory[3:]
    high = (draws - (math.sqrt(2) + warped) * band - low) / (1 + (math.sqrt(2) + warped) * warped)
    middle = band + warped * high
    return ca.vertcat(middle + warped * high, low + 2 * warped * middle), high


def step_gusts(gusts: Gusts, turbulence: Turbulence, draws: Expr, step_s: float) -> Gusts:
    """Advance by one step with three normal draws, scaled to give the stated level at 5 mHz."""
    shape = ca.sqrt(1 + (LEVEL_HZ / turbulence.corners) ** 2)
    plateau = ca.vertcat(turbulence.density, turbulence.wind) * shape[0] * shape[1]
    poles = noise.pole(turbulence.corners, step_s)
    slow = noise.low_pass(gusts.slow, noise.white_sigma(plateau, step_s) * draws, poles[0])
    return Gusts(slow, noise.low_pass(gusts.value, slow, poles[1]))
