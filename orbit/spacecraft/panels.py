"""Flat panels in place of the box. Each is one-sided, and none shadows another.

A wrench is a force in N and a torque in N m about the nominal centre of mass, in body axes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.earth import EQUATORIAL_RADIUS_M
from orbit.maths.frames import orbital_frame, unit
from orbit.maths.symbols import Expr, quantity
from orbit.spacecraft.body import Motion
from orbit.spacecraft.surroundings import Weather

STEP_S = 1.0
"""The time between evaluations."""
GAS_CONSTANT = 8314.462618
"""J/(kg K), for a molecular mass of 1."""
LIGHT_SPEED = 299792458.0
_RINGS = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))
_BEAMS_PER_RING = 5
_SIX = (0,) * 6


@dataclass(frozen=True)
class Panels:
    """The shape. Each vector has its numbers for one panel after another."""

    area: Expr = quantity(1, "m2", "Of each panel", 0)
    normal: Expr = quantity((1, 0, 0), "1", "x, y, z of each one's outward unit normal", -1, 1)
    centre: Expr = quantity((0, 0, 0), "m", "x, y, z of each, from the nominal centre of mass")
    visible: Expr = quantity((0, 0), "1", "Specular and diffuse share of sunlight, of each", 0, 1)
    infrared: Expr = quantity((0, 0), "1", "Specular and diffuse share of heat, of each", 0, 1)


@dataclass(frozen=True)
class Walls:
    """How the panels give back the air that strikes them."""

    accommodation: Expr = quantity(0.93, "1", "Of the air's energy on the panels", 0, 1)
    wall_temperature: Expr = quantity(300, "K", "Of the panels", 1, 2000)


@dataclass(frozen=True)
class Ambient:
    """What the panels need to know of the world beside its cubics. It does not change."""

    gas_temperature: Expr = quantity(1000, "K", "Of the air, for panels", 100, 5000)
    molecular_mass: Expr = quantity(
        16, "1", "Mean relative mass of its molecules, for panels", 1, 50
    )
    albedo: Expr = quantity(0.3, "1", "Share of sunlight that the Earth reflects, for panels", 0, 1)
    infrared: Expr = quantity(237, "W/m2", "Heat that the Earth radiates, for panels", 0, 1000)


class Surface(NamedTuple):
    """All the parameters."""

    panels: Panels
    walls: Walls
    ambient: Ambient


@dataclass(frozen=True)
class Loads:
    """The wrenches move in a straight line between evaluations, so they have no steps."""

    air: Expr = quantity(_SIX, "1", "Wrench of the air at the last evaluation, over its density")
    light: Expr = quantity(_SIX, "1", "Wrench of all radiation then")
    air_change: Expr = quantity(_SIX, "1", "Change of the first since the evaluation before")
    light_change: Expr = quantity(_SIX, "1", "Change of the second")
    due: Expr = quantity(0, "s", "Time of the next evaluation")
    known: Expr = quantity(0, "1", "1 after the first evaluation")


def air_wrench(surface: Surface, airspeed_body: Expr) -> Expr:
    """Return the wrench at a density of 1 kg/m^3, for a velocity through the air in m/s.

    Sentman's equations for diffuse re-emission, as vectors. A molecule leaves with an energy that
    lies between its own and the wall's 2kT, by the accommodation.
    """
    walls, ambient = surface.walls, surface.ambient
    gas = GAS_CONSTANT / ambient.molecular_mass
    thermal = ca.sqrt(2 * gas * ambient.gas_temperature)
    kept = (1 - walls.accommodation) / 2 * ca.sumsqr(airspeed_body)
    leaving = ca.sqrt(kept + 2 * walls.accommodation * gas * walls.wall_temperature)

    def force(panel: Panels, airspeed: Expr, thermal: Expr, leaving: Expr) -> Expr:
        # The speed ratio along the normal, S cos(theta).
        ratio = ca.dot(airspeed, panel.normal) / thermal
        share = 1 + ca.erf(ratio)
        arriving = thermal / 2 * (ca.exp(-(ratio**2)) / math.sqrt(math.pi) + ratio * share)
        pressure = thermal**2 / 4 * share + math.sqrt(math.pi) / 2 * leaving * arriving
        return -panel.area * (arriving * airspeed + pressure * panel.normal)

    return _summed(force, surface.panels, airspeed_body, thermal, leaving)


def light_wrench(surface: Surface, sun_body: Expr, position_body: Expr, forward_body: Expr) -> Expr:
    """Return the wrench of sunlight, a pressure in Pa away from the Sun, and of the Earth's light.

    `position_body` is geocentric. `forward_body` only anchors the pattern of the Earth's beams.
    """
    ways, albedo, heat = _earth_beams(surface.ambient, sun_body, position_body, forward_body)
    ways = ca.horzcat(ways, unit(sun_body))
    visible = ca.vertcat(albedo, ca.dot(sun_body, ways[:, -1]))

    def force(panel: Panels, ways: Expr, visible: Expr, heat: Expr) -> Expr:
        cosines = ca.fmax(-ways.T @ panel.normal, 0)
        specular = visible * panel.visible[0] + heat * panel.infrared[0]
        diffuse = visible * panel.visible[1] + heat * panel.infrared[1]
        # Sums of four terms let the build work on the beams side by side.
        recoils = ca.vertsplit(cosines * (specular * cosines + diffuse * (1 / 3)), 4)
        recoil = 2 * sum(map(ca.sum1, recoils))
        return panel.area * (ways @ (cosines * (visible + heat - specular)) - recoil * panel.normal)

    return _summed(force, surface.panels, ways, visible, ca.vertcat(heat, 0))


def evaluate(surface: Surface, loads: Loads, motion: Motion, weather: Weather, time: Expr) -> Loads:
    """Evaluate the wrenches, which the ticks of the next `STEP_S` will then approach."""
    body_from_gcrs, around = quaternion.to_matrix(motion.attitude).T, weather.around
    air = air_wrench(surface, weather.airspeed(body_from_gcrs, motion.velocity, time))
    vectors = around.at(around.solar_pressure, time), motion.position, motion.velocity
    light = light_wrench(surface, *(body_from_gcrs @ vector for vector in vectors))
    changes = loads.known * (air - loads.air), loads.known * (light - loads.light)
    return Loads(air, light, *changes, time + STEP_S, 1)


def press(loads: Loads, density: Expr, time: Expr) -> tuple[Expr, Expr]:
    """Return the drag force, and the wrench of air and light. Both are `STEP_S` late."""
    missing = (loads.due - time) * (1 / STEP_S)
    air = (loads.air - missing * loads.air_change) * density
    return air[:3], air + (loads.light - missing * loads.light_change)


def _earth_beams(
    ambient: Ambient, sun: Expr, position: Expr, forward: Expr
) -> tuple[Expr, Expr, Expr]:
    """Return the direction, and the pressure of albedo and of heat, of beams from the Earth's disc.

    The Earth is a Lambertian sphere. The beams lie on Gauss's nodes in the cosine of the nadir
    angle. In the umbra the Sun is unknown, but then no lit ground is in sight.
    """
    up, radius = unit(position), ca.norm_2(position) / EQUATORIAL_RADIUS_M
    axes = orbital_frame(position, ca.cross(ca.cross(up, forward), up))
    depth = 1 - ca.sqrt(ca.fmax(1 - 1 / radius**2, 0))
    # The solid angle of a beam, over the pi that turns an exitance into a radiance.
    share = 2 * depth / (len(_RINGS) * _BEAMS_PER_RING)
    ways, lit = [], []
    for ring, node in enumerate(_RINGS):
        cosine = 1 - node * depth
        sine = ca.sqrt(1 - cosine**2)
        distance = radius * cosine - ca.sqrt(ca.fmax(1 - (radius * sine) ** 2, 0))
        for beam in range(_BEAMS_PER_RING):
            turn = 2 * math.pi * (beam + ring / 2) / _BEAMS_PER_RING
            way = axes @ ca.vertcat(sine * math.cos(turn), sine * math.sin(turn), cosine)
            ways.append(way)
            lit.append(ca.fmax(-ca.dot(sun, radius * up - distance * way), 0))
    heat = ca.repmat(share * ambient.infrared / LIGHT_SPEED, len(ways))
    return ca.horzcat(*ways), share * ambient.albedo * ca.vertcat(*lit), heat


def _summed(force: Callable[..., Expr], panels: Panels, *common: Expr) -> Expr:
    """Sum the wrench of `force(panel, *common)`. On MX symbols this stays a loop."""
    count = panels.area.shape[0]
    columns = [ca.reshape(vector, -1, count) for vector in vars(panels).values()]
    own = [ca.SX.sym("panel", column.shape[0]) for column in columns]
    shared = [ca.SX.sym("common", *ca.vertcat(value).shape) for value in common]
    panel = Panels(*own)
    push = force(panel, *shared)
    one = ca.Function("panel", [*own, *shared], [ca.vertcat(push, ca.cross(panel.centre, push))])
    every = one.map("panels", "serial", count, list(range(len(own), one.n_in())), [0])
    return every(*columns, *common)
