"""The paths of keys, and the names of signals."""

import pytest

from cosim.planning.planner import load_scenario
from cosim.scenario.names import find_element, find_signal
from orbit.errors import InputError

SIZES = {"sat1/thrust": 8, "sat1/rate": 3, "box/y": 1, "box/Y": 1, "box/u[2]": 1, "box/bus.x": 3}
FAULT = {"fault": [{"kind": "outage", "target": "gnss", "start": 60}]}


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("sat1/thrust", ("sat1/thrust", None)),
        ("/Sat1.Thrust[8]", ("sat1/thrust", 7)),
        ("sat1/rate.Pitch", ("sat1/rate", 1)),
        ("sat1.rate [z]", ("sat1/rate", 2)),
        ("box.Y", ("box/Y", None)),
        ("box/u[2]", ("box/u[2]", None)),
        ("box.bus.x", ("box/bus.x", None)),
        ("box.bus.x.y", ("box/bus.x", 1)),
    ],
)
def test_a_signal_is_found_however_it_is_spelt(written, expected):
    assert find_element(written, SIZES) == expected


def test_a_name_that_fits_two_signals_or_none_is_not_guessed():
    assert find_signal("BOX/y", SIZES) is None
    for written in ("sat1/thrust[0]", "sat1/thrust[9]", "sat1/thrust.x", "sat1/thrust[]"):
        with pytest.raises(InputError, match="has no such element"):
            find_element(written, SIZES)
    with pytest.raises(InputError, match='perhaps you mean "sat1/thrust"'):
        find_element("sat1.trust[1]", SIZES)


@pytest.mark.parametrize(
    ("written", "name", "value"),
    [
        ("Orbit.Altitude", "orbit.altitude", 345e3),
        ("fault[1].START", "fault.1.start", 60),
        ("spacecraft.inertia[2]", "spacecraft.inertia[2]", 800),
    ],
)
def test_a_path_leads_to_its_value(written, name, value):
    scenario = load_scenario("nggm-inline", FAULT)
    path = scenario.find(written)
    assert (path.name, path.value_in(scenario)) == (name, value)
    assert path.value_in(load_scenario(scenario, {written: 1.01 * value})) == 1.01 * value


@pytest.mark.parametrize(
    ("written", "fix"),
    [
        ("fault.2.start", "count them from 1"),
        ("fault.1.strat", "did you mean start"),
        ("spacecraft.inertia[4]", r"count from \[1\] to \[3\]"),
        ("spacecraft.mass[1]", "name the key alone"),
    ],
)
def test_a_path_that_leads_nowhere_is_refused_with_its_fix(written, fix):
    with pytest.raises(InputError, match=fix):
        load_scenario("nggm-inline", FAULT | {written: 1})
