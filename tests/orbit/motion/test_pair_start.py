import math

import numpy as np
import pytest

from orbit.gravity.field import egm2008
from orbit.motion.integrator import Coast
from orbit.motion.start import Circle, Formation, StartErrors, place
from orbit.time.timescales import Epoch

EPOCH = Epoch.parse("2022-09-20")
FIELD = egm2008(4)
NGGM = Circle(345e3, math.radians(89))


def fly(start, days):
    coast = Coast(FIELD, EPOCH)
    return [coast.track(state, 30.0, int(2880 * days))[:, :3] for state in start.states]


def elements(state):
    r, v = np.split(np.array(state), 2)
    normal = np.cross(r, v)
    axis = 1 / (2 / np.linalg.norm(r) - v @ v / FIELD.gm)
    return np.linalg.norm(r), axis, math.acos(normal[2] / np.linalg.norm(normal))


@pytest.fixture(scope="module")
def inline():
    return place(FIELD, EPOCH, NGGM, Formation(200e3))


def test_references_are_those_of_a_separate_prototype(inline):
    # An RK4 integration of two point masses in a J2 to J4 field.
    references = inline.references
    assert references.nodal_period == pytest.approx(5488.17, abs=0.01)
    assert references.radius == pytest.approx(6722392, abs=2)
    assert references.rate == pytest.approx(1.1448601e-3, abs=1e-9)
    assert (references.distance, references.node_offset) == (200e3, 0)


def test_the_pair_keeps_its_distance_and_altitude(inline):
    leader, trailer = fly(inline, 32 * inline.references.nodal_period / 86400)
    first, second = (d.mean() for d in np.array_split(np.linalg.norm(leader - trailer, axis=1), 2))
    assert first == pytest.approx(200e3, abs=2)
    # Equal elements with different anomalies drift by 2.7 km a day or more.
    assert second == pytest.approx(200e3, abs=100)
    assert np.linalg.norm(leader, axis=1).mean() == pytest.approx(6378137 + 345e3, abs=20)
    assert (leader[0] - trailer[0]) @ inline.states[1][3:] > 0


def test_a_pendulum_swings_by_its_angle():
    start = place(FIELD, EPOCH, NGGM, Formation(200e3, math.radians(15)))
    assert start.references.distance == pytest.approx(193185, abs=1)
    assert start.references.node_offset == pytest.approx(0.0077, abs=1e-5)
    leader, trailer = fly(start, 0.2)
    line, middle = (leader - trailer)[:-1], (leader + trailer) / 2
    normal = np.cross(middle[:-1], middle[1:])
    sine = np.sum(line * normal, axis=1) / np.prod(np.linalg.norm([line, normal], axis=2), axis=0)
    assert np.degrees(np.arcsin([sine.min(), sine.max()])) == pytest.approx([-15, 15], abs=0.15)


def test_a_given_state_leads_and_is_kept(inline):
    start = place(FIELD, EPOCH, np.array(inline.states[:1]), Formation(200e3))
    assert start.states[0] == inline.states[0]
    np.testing.assert_allclose(start.states[1][:3], inline.states[1][:3], rtol=0, atol=3)


def test_a_given_pair_is_kept_and_measured(inline):
    start = place(FIELD, EPOCH, np.array(inline.states), Formation(50e3))
    assert start.states == inline.states
    assert start.references.distance == pytest.approx(200e3, abs=1)


def test_one_equatorial_satellite_has_keplers_period():
    start = place(egm2008(0), EPOCH, Circle(500e3, 0.0), sun_moon=False)
    rate = math.sqrt(FIELD.gm / 6878137.0**3)
    assert len(start.states) == 1
    assert start.references.rate == pytest.approx(rate, rel=1e-9)
    assert start.references.nodal_period == pytest.approx(2 * math.pi / rate, rel=1e-9)


@pytest.mark.parametrize(
    ("errors", "moved", "changes"),
    [
        (StartErrors(distance=2000), 2000, (0, 0, 0)),
        (StartErrors(radial=1000), 1000, (1000, 0, 0)),
        (StartErrors(semi_major_axis=40), 0, (0, 40, 0)),
        (StartErrors(lateral=300), 9, (0, 0, 300)),
    ],
)
def test_each_start_error_changes_what_it_names(inline, errors, moved, changes):
    leader, trailer = place(
        FIELD, EPOCH, np.array(inline.states), Formation(200e3, 0, errors)
    ).states
    assert trailer == inline.states[1]
    assert math.dist(leader[:3], inline.states[0][:3]) == pytest.approx(moved, abs=0.5)
    found = np.subtract(elements(leader), elements(inline.states[0])) * [1, 1, 6.728e6]
    # J2 makes the osculating semi-major axis differ a little from the energy's.
    assert found == pytest.approx(changes, abs=3.5)
