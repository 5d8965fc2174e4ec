import dataclasses

import casadi as ca
import numpy as np
import pytest

from orbit.gravity.field import MAX_DEGREE, GravityField, egm2008
from orbit.gravity.forces import MOON_GM, SUN_GM, gravity_function
from orbit.gravity.harmonics import harmonic_acceleration
from orbit.time.almanac import almanac
from orbit.time.frames import itrs_from_gcrs
from orbit.time.timescales import Epoch
from tests.orbit.independent_gravity import kaula_field, spherical_acceleration

EPOCH = Epoch.parse("2021-01-01")


def harmonics(field):
    position = ca.MX.sym("position", 3)
    function = ca.Function("harmonics", [position], [harmonic_acceleration(field, position)])
    return lambda at: function(at).full().ravel()


@pytest.mark.parametrize("degree", [2, 5, 6, 32, 120, 360])
def test_acceleration_equals_the_gradient_in_spherical_coordinates(degree):
    field = egm2008(degree) if degree <= 120 else kaula_field(degree, seed=3)
    ours = harmonics(field)
    for direction in np.random.default_rng(degree).normal(size=(5, 3)):
        # So near the ground, degree 360 still gives 1e-7 m/s2.
        position = 6.45e6 * direction / np.linalg.norm(direction)
        expected = spherical_acceleration(field, position)
        np.testing.assert_allclose(ours(position), expected, rtol=0, atol=1e-15)


def test_the_poles_are_ordinary_points_at_the_highest_degree():
    field = kaula_field(MAX_DEGREE, seed=4)
    ours = harmonics(field)
    for side in (1, -1):
        # On the axis only orders 0 and 1 act, and their Legendre functions have closed forms.
        r, n = 6.45e6, np.arange(1, field.degree + 1)
        scale = field.gm / r**2 * (field.radius / r) ** n * side ** (n + 1) * np.sqrt(2 * n + 1)
        across = scale * np.sqrt(n * (n + 1) / 2)
        expected = [
            across @ field.cosine[1:, 1],
            across @ field.sine[1:, 1],
            -(scale * (n + 1)) @ field.cosine[1:, 0],
        ]
        for off_axis in (0.0, 1e-7):
            found = ours([off_axis, 0.0, side * r])
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-15)


def test_a_field_survives_the_trip_through_bytes():
    field = dataclasses.replace(kaula_field(7, seed=5), tide_system="zero_tide")
    back = GravityField.from_bytes(field.to_bytes())
    assert (back.gm, back.radius, back.tide_system) == (field.gm, field.radius, "zero_tide")
    np.testing.assert_array_equal([back.cosine, back.sine], [field.cosine, field.sine])


def gravity(field, position, seconds, tides):
    rows = almanac(EPOCH, seconds)
    skies = np.column_stack([rows, np.tile([0, tides], (len(rows), 1))])
    return gravity_function(field)(position, skies.T).full().T


def tidal_pull(field, position, seconds):
    return gravity(field, position, seconds, 1) - gravity(field, position, seconds, 0)


def test_tides_are_near_those_of_one_love_number():
    field, position, seconds = egm2008(0), np.array([3.1e6, -4.4e6, 4.0e6]), np.arange(30) * 1e5
    rows, r = almanac(EPOCH, seconds), np.linalg.norm(position)
    expected = 0.0
    for gm, body in ((SUN_GM, rows[:, 5:8]), (MOON_GM, rows[:, 8:11])):
        distance = np.linalg.norm(body, axis=1, keepdims=True)
        cosine = (body / distance @ position / r)[:, None]
        size = 1.5 * 0.30 * gm * field.radius**5 / (distance**3 * r**4)
        expected += size * ((1 - 5 * cosine**2) * position / r + 2 * cosine * body / distance)
    miss = np.linalg.norm(tidal_pull(field, position, seconds) - expected, axis=1)
    # The K1 correction alone is 2e-8 m/s2, of up to 3e-7.
    assert np.linalg.norm(expected, axis=1).max() > 2.5e-7
    assert miss.max() < 3e-8


@pytest.mark.slow
def test_the_k1_tide_has_the_love_number_of_the_resonant_core():
    # K1 is the part of order 1 that stands still among the stars. Over the Moon's nodal cycle
    # its Love number is 0.257 (IERS Conventions, Table 6.5a), against the nominal 0.298.
    field, seconds = egm2008(0), np.linspace(0, 18.613 * 365.25 * 86400, 4000, endpoint=False)
    seconds -= 17 * 365.25 * 86400
    rows, r = almanac(EPOCH, seconds), 7e6
    forcing = sum(
        3 * gm * body[:, 1] * body[:, 2] / np.linalg.norm(body, axis=1) ** 5
        for gm, body in ((SUN_GM, rows[:, 5:8]), (MOON_GM, rows[:, 8:11]))
    )
    pull = tidal_pull(field, [0.0, 0.0, r], seconds)[:, 1]
    assert pull.mean() / (forcing.mean() * field.radius**5 / r**4) == pytest.approx(0.257, abs=2e-3)


@pytest.mark.parametrize(("system", "c20"), [("zero_tide", -4.2007e-9), ("mean_tide", -1.8115e-8)])
def test_one_earth_in_another_tide_system_pulls_the_same_with_tides(system, c20):
    free, position = egm2008(2), itrs_from_gcrs(EPOCH, 0.0)[0] @ [3.1e6, -4.4e6, 4.0e6]
    cosine = free.cosine.copy()
    cosine[2, 0] += c20
    other = dataclasses.replace(free, cosine=cosine, tide_system=system)
    with_tides, without = (
        np.abs(gravity(other, position, 0.0, on) - gravity(free, position, 0.0, on)).max()
        for on in (1, 0)
    )
    assert with_tides < 1e-11
    assert without > 5e-8
