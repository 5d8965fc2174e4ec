"""The keys that a start file takes the place of."""

import math

import pytest

from cosim.planning.planner import load_scenario
from cosim.planning.world import world
from orbit.errors import DataWarning, InputError
from orbit.motion import start


@pytest.fixture
def pair(reference_data):
    return {"orbit.start": reference_data / "tle/gracefo_2020-10-26.3le"}


@pytest.mark.parametrize(("stated", "nominal"), [({}, 174.9e3), ({"formation.distance": 2e5}, 2e5)])
def test_a_pair_keeps_its_distance_unless_one_is_stated(pair, tmp_path, stated, nominal):
    scenario = load_scenario("nggm-inline", pair | stated)
    (tmp_path / "scenario.toml").write_text(scenario.to_toml())
    for each in (scenario, load_scenario(tmp_path / "scenario.toml")):
        assert world(each, 2).references.distance == pytest.approx(nominal, rel=1e-3)


def test_an_altitude_beside_a_start_file_is_warned_of(pair):
    with pytest.warns(DataWarning, match="no effect beside orbit.start: orbit.altitude"):
        world(load_scenario("nggm-inline", pair | {"orbit.altitude": "400 km"}), 2)


def test_a_swing_on_an_inline_pair_is_warned_of():
    with pytest.warns(DataWarning, match="no effect on an inline pair"):
        world(load_scenario("nggm-inline", {"formation.swing": "10 deg"}), 2)


def test_two_docked_modules_are_no_formation(reference_data):
    docked = {
        "orbit.start": reference_data / "tle/stations.tle",
        "orbit.satellite": "[25544, 49044]",
    }
    with pytest.raises(InputError, match="m apart"):
        world(load_scenario("nggm-inline", docked), 2)


def test_a_start_error_moves_the_leader_without_placing_the_pair_again(monkeypatch):
    nominal = world(load_scenario("nggm-inline"), 2)
    monkeypatch.delattr(start, "place")
    moved = world(load_scenario("nggm-inline", {"formation.error.distance": "1234 m"}), 2)
    assert math.dist(moved.states[0].position, nominal.states[0].position) == pytest.approx(
        1234, abs=0.5
    )
    assert (moved.states[1], moved.references) == (nominal.states[1], nominal.references)
