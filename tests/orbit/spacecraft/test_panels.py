"""Panels against the closed forms of free-molecular flow and of radiation pressure."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy import integrate, special

from orbit.spacecraft import body, panels

SPEED, GAS_K, WALL_K, GAS_CONSTANT = 7600.0, 1000.0, 300.0, 8314.462618 / 16
RATIO = SPEED / np.sqrt(2 * GAS_CONSTANT * GAS_K)
EARTH_M, RADIUS_M = 6378137.0, 6778137.0


def surface(area, normal, centre=(0, 0, 0), visible=(0, 0), infrared=(0, 0), alpha=1.0):
    area = np.atleast_1d(area)
    rows = [
        np.broadcast_to(v, (len(area), np.shape(v)[-1]))
        for v in (normal, centre, visible, infrared)
    ]
    table = panels.Panels(ca.DM(area), *(ca.DM(row.ravel()) for row in rows))
    return panels.Surface(table, panels.Walls(alpha, WALL_K), panels.Ambient())


def sphere(count=600):
    """Return the areas and normals of a unit sphere's panels, on Fibonacci's lattice."""
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - z**2)
    return np.full(count, 4 * np.pi / count), np.c_[ring * np.cos(turn), ring * np.sin(turn), z]


def leaving_temperature(alpha):
    """A molecule leaves with 2kT, between its own energy and the wall's."""
    return (1 - alpha) * SPEED**2 / (4 * GAS_CONSTANT) + alpha * WALL_K


@pytest.mark.parametrize("alpha", [1.0, 0.93, 0.5])
@pytest.mark.parametrize("degrees", [0, 30, 80, 90, 95])
def test_a_plate_has_the_pressure_and_shear_of_schaaf_and_chambre(degrees, alpha):
    angle, centre = np.radians(degrees), np.array([0.3, -0.2, 0.5])
    normal, along = (
        np.array([np.cos(angle), np.sin(angle), 0]),
        np.array([np.sin(angle), -np.cos(angle), 0]),
    )
    wrench = panels.air_wrench(surface(2.0, normal, centre, alpha=alpha), ca.DM([SPEED, 0, 0]))

    s, heat = RATIO * np.cos(angle), np.sqrt(leaving_temperature(alpha) / GAS_K)
    tail, share = np.exp(-(s**2)), special.erfc(-s)
    pressure = (s / np.sqrt(np.pi) + heat / 2) * tail + (
        0.5 + s**2 + np.sqrt(np.pi) / 2 * heat * s
    ) * share
    shear = RATIO * np.sin(angle) * (tail / np.sqrt(np.pi) + s * share)
    force = -2.0 * SPEED**2 / 2 * (pressure * normal + shear * along) / RATIO**2
    expected = np.r_[force, np.cross(centre, force)]
    np.testing.assert_allclose(wrench.full().ravel(), expected, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("alpha", [1.0, 0.93])
def test_a_sphere_of_many_panels_has_sentmans_drag_coefficient(alpha):
    way, s = np.array([0.6, -0.48, 0.64]), RATIO
    wrench = panels.air_wrench(surface(*sphere(), alpha=alpha), ca.DM(SPEED * way)).full().ravel()
    coefficient = (
        (2 * s**2 + 1) / (np.sqrt(np.pi) * s**3) * np.exp(-(s**2))
        + (4 * s**4 + 4 * s**2 - 1) / (2 * s**4) * special.erf(s)
        + 2 * np.sqrt(np.pi) / (3 * s) * np.sqrt(leaving_temperature(alpha) / GAS_K)
    )
    # The lattice's own error is 2e-5.
    np.testing.assert_allclose(wrench[:3], -np.pi * SPEED**2 / 2 * coefficient * way, rtol=1e-3)


def light(shape, sun=(0, 0, 0)):
    vectors = sun, (0, 0, RADIUS_M), (1, 0, 0)
    return panels.light_wrench(shape, *map(ca.DM, vectors)).full().ravel()[:3]


def test_sunlight_on_a_mirror_and_on_a_sphere():
    sun, dark = 4.5e-6 * np.array([-0.6, 0.8, 0]), {"albedo": 0, "infrared": 0}
    mirror = surface(2.0, (1, 0, 0), visible=(1, 0))
    mirror = mirror._replace(ambient=panels.Ambient(**dark))
    np.testing.assert_allclose(light(mirror, sun), [-2 * 2.0 * 4.5e-6 * 0.36, 0, 0], atol=1e-20)
    assert not light(mirror, -sun).any()
    # A sphere's coefficient is 1 + 4/9 of the diffuse share, whatever the specular one.
    ball = surface(*sphere(), visible=(0.3, 0.45))._replace(ambient=panels.Ambient(**dark))
    np.testing.assert_allclose(light(ball, sun), np.pi * 1.2 * sun, atol=2e-3 * 4.5e-6 * np.pi)


@pytest.mark.parametrize("normal", [(0, 0, -1), (1, 0, 0), (0, 0.8, -0.6)])
def test_the_earths_light_is_the_integral_over_the_ground_in_sight(normal):
    sun, normal = -4.54e-6 * np.array([0.5, 0, np.sqrt(0.75)]), np.array(normal)
    arc, turn = np.meshgrid(
        np.linspace(0, np.arccos(EARTH_M / RADIUS_M), 300), np.linspace(0, 2 * np.pi, 200)
    )
    ground = np.stack([np.sin(arc) * np.cos(turn), np.sin(arc) * np.sin(turn), np.cos(arc)], -1)
    way = np.array([0, 0, RADIUS_M]) - EARTH_M * ground
    distance = np.linalg.norm(way, axis=-1, keepdims=True)
    way /= distance
    solid = (
        (way * ground).sum(-1, keepdims=True) * EARTH_M**2 * np.sin(arc)[..., None] / distance**2
    )
    cosine, total = np.maximum(-way @ normal, 0)[..., None], 0
    bands = (0.3 * -(ground @ sun)[..., None], 0.4, 0.2), (237 / 299792458, 0.1, 0.3)
    for exitance, specular, diffuse in bands:
        push = (1 - specular) * way - 2 * (specular * cosine + diffuse / 3) * normal
        total += exitance / np.pi * solid * cosine * push
    expected = integrate.trapezoid(integrate.trapezoid(total, arc[0], axis=1), turn[:, 0], axis=0)

    plate = surface(1.0, normal, visible=(0.4, 0.2), infrared=(0.1, 0.3))
    direct = light(plate._replace(ambient=panels.Ambient(albedo=0, infrared=0)), sun)
    error = np.linalg.norm(light(plate, sun) - direct - expected) / np.linalg.norm(expected)
    assert error < 0.03  # Ten beams stand for the whole disc.


@pytest.mark.parametrize(
    ("yaw", "pitch"), [(0, 0), (0.064, 0), (0, -0.064), (0.1, 0.1), (0.8, 0.6)]
)
def test_the_drag_of_the_box_follows_that_of_its_six_panels(yaw, pitch):
    areas, normals = np.array([1.1, 2.4, 4.2]), np.vstack([np.eye(3), -np.eye(3)])
    way = np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)])
    box = body.Spacecraft(area=ca.DM(areas))
    rounded, projected = (
        -2 * float(ca.dot(body.drag_force(craft, 1, ca.DM(way)), way))
        for craft in (box, dataclasses.replace(box, thermal_spread=0))
    )
    assert projected == pytest.approx(3 * areas @ abs(way), rel=1e-12)
    assert rounded == pytest.approx(3 * areas @ np.r_[way[0], np.hypot(way[1:], 0.07) - 0.07])
    shape = panels.Panels(
        *map(ca.DM, (np.tile(areas, 2), normals.ravel(), [0] * 18, [0] * 12, [0] * 12))
    )
    wrench = panels.air_wrench(
        panels.Surface(shape, panels.Walls(), panels.Ambient()), ca.DM(7700 * way)
    )
    sentman = -2 * float(ca.dot(wrench[:3], way)) / 7700**2
    assert rounded == pytest.approx(sentman, rel=0.09 if yaw <= 0.1 else 0.25)
