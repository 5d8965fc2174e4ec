"""Keys that hold curves, and `--set` into one table of a list."""

from pathlib import Path

import numpy as np
import pytest

from cosim.planning import catalogue
from cosim.planning.planner import load_scenario, plan
from cosim.scenario import Key
from orbit.errors import InputError
from orbit.readers.curve import Curve

PAIRS = [[0.001, 4e-8], [0.1, 2e-8]]
CURVE = Curve((0.001, 0.1), (4e-8, 2e-8))
FAULTS = [{"kind": "off", "target": "thruster1", "start": 1}, {"kind": "storm", "start": 2}]


@pytest.fixture(autouse=True)
def with_curves(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    extra = (
        Key("one", "", "curve", unit="N/sqrt(Hz)"),
        Key("three", "", "curve", unit="N/sqrt(Hz)", axes=3),
        Key("row", "", "tables", fields=(Key("curve", "", "curve"), Key("parameters", "", "raw"))),
    )
    keys = catalogue.keys("nggm", "full") | {key.name: key for key in extra}
    monkeypatch.setattr(catalogue, "keys", lambda *_: keys)
    Path("c.csv").write_text("f,v\n0.001,4e-8\n0.1,2e-8\n")


@pytest.mark.parametrize(
    "value", [PAIRS, str(PAIRS), np.array(PAIRS), "c.csv", [["1 mHz", 4e-8], ["100 mHz", 2e-8]]]
)
def test_a_curve_is_pairs_or_a_file(value):
    scenario = load_scenario("nggm-inline", {"one": value, "three": value})
    assert (scenario["one"], scenario["three"]) == (CURVE, (CURVE,))


def test_a_stored_curve_outlives_its_file():
    Path("axes.csv").write_text("f,x,y,z\n1,1,2,3\n2,4,5,6\n")
    mixed = ["c.csv", PAIRS, "c.csv"]
    for three, last in (("axes.csv", Curve((1, 2), (3, 6))), (mixed, CURVE)):
        scenario = load_scenario("nggm-inline", {"three": three, "row": [{"curve": "c.csv"}]})
        Path("stored.toml").write_text(text := scenario.to_toml())
        stored = load_scenario("stored.toml")
        assert ".csv" not in text
        assert (stored["three"][2], stored["row"][0]["curve"]) == (last, CURVE)


def test_the_unit_in_a_heading_counts():
    Path("c.csv").write_text("f,noise (uN/√Hz)\n1,2\n2,3\n", "utf-8")
    scenario = load_scenario("nggm-inline", {"one": "c.csv", "row": [{"curve": "c.csv"}]})
    for curve in (scenario["one"], scenario["row"][0]["curve"]):
        assert curve.values == pytest.approx((2e-6, 3e-6), rel=1e-12)
    Path("c.csv").write_text("f,noise (N/Hz)\n1,2\n2,3\n")
    for settings in ({"one": "c.csv"}, {"row": [{"curve": "c.csv"}]}):
        with pytest.raises(InputError, match=r"c.csv:1: .*N/Hz"):
            load_scenario("nggm-inline", settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"one": PAIRS[::-1]}, "pair 2 is not at a higher frequency"),
        ({"one": [[1, 1], [2, -1]]}, "pair 2 has a number that is not above zero"),
        ({"one": 3e-9}, "not a list of 2 to"),
        ({"one": "missing.csv"}, "there is no file"),
        ({"three": [PAIRS, PAIRS]}, "holds 2 curves.\nFix: give one, or one for each of 3"),
        ({"fault.1.start": 5}, r"fault.1.start is set, but the scenario has 0 \[\[fault"),
        ({"fault": FAULTS, "fault.0.start": 5}, "count them from 1"),
        ({"fault": FAULTS, "fault.start": 5}, "count them from 1"),
        ({"fault": FAULTS, "fault.1.strat": 5}, "did you mean start"),
        ({"fault": FAULTS, "fault.1.start": "5 km"}, 'fault.1.start is "5 km"'),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario("nggm-inline", settings)


def test_set_changes_one_field_of_one_table():
    before = load_scenario("nggm-inline", {"fault": FAULTS})
    after = load_scenario(before, {"fault.2.start": "7h", "Fault[1].target": "thruster2"})
    first, second = before["fault"]
    assert after["fault"] == (first | {"target": "thruster2"}, second | {"start": 25200.0})
    Path("base.toml").write_text(before.to_toml())
    Path("later.toml").write_text('base = "base.toml"\nfault.2.start = "30 h"\n')
    with pytest.raises(InputError, match=r"later.toml:2: fault.2.start is 108000 s"):
        plan(load_scenario("later.toml"))


def test_set_reaches_into_a_table_within_a_table():
    row = {"parameters": {"gain": 1, "loop": {"rate": 2, "lag": 3}}}
    settings = {"row.1.parameters.gain": "2.5", "row.1.parameters.loop.rate": "5 Hz"}
    scenario = load_scenario("nggm-inline", {**settings, "row": [row]})
    assert scenario["row"][0]["parameters"] == {"gain": 2.5, "loop.rate": "5 Hz", "loop.lag": 3}


def test_a_run_is_not_held_to_a_dispersion_that_it_does_not_draw():
    assert plan(load_scenario("nggm-inline", {"thrusters.scale_error": 0})).requirements
