import tomllib
from pathlib import Path

import numpy as np
import pytest

from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run
from cosim.planning.planner import load_scenario, plan
from orbit.errors import InputError
from orbit.spacecraft.thrusters import NGGM_DIRECTIONS, NGGM_POSITIONS

EXAMPLE = Path(__file__).parents[4] / "examples" / "twelve-thrusters.toml"
TWELVE = tomllib.loads(EXAMPLE.read_text("utf-8"))["thrusters"]
PLACES, PUSHES = TWELVE["positions"], TWELVE["directions"]


def members(source, **thrusters):
    scenario = load_scenario(source, {f"thrusters.{k}": v for k, v in thrusters.items()})
    return {member.name: member for member in plan(scenario).system.members}


@pytest.mark.parametrize(
    "written",
    [
        np.ravel(PLACES).tolist(),
        np.array(PLACES),
        str(PLACES),
        str(tuple(map(tuple, PLACES))),
        ", ".join(map(str, np.ravel(PLACES))),
        [[f"{100 * x:g} cm" for x in row] for row in PLACES],
        str([[f"{100 * x:g} cm" for x in row] for row in PLACES]),
    ],
)
def test_positions_read_alike_flat_in_rows_and_as_text(written):
    read = load_scenario(EXAMPLE, {"thrusters.positions": written})["thrusters.positions"]
    assert read == pytest.approx(np.ravel(PLACES).tolist(), rel=1e-15)


def test_one_limit_may_be_a_list_while_the_other_serves_all():
    flown = members(EXAMPLE, maximum="[" + ", ".join(["3 mN"] * 4 + ["2 mN"] * 8) + "]")
    for name in ("sat1", "gnc2"):
        assert flown[name].parameters["thrusters.maximum"] == (3e-3,) * 4 + (2e-3,) * 8
        assert flown[name].parameters["thrusters.minimum"] == (5e-5,) * 12


@pytest.mark.parametrize(("source", "places"), [("nggm-inline", NGGM_POSITIONS), (EXAMPLE, PLACES)])
def test_moving_a_thruster_needs_no_other_build(source, places):
    moved = np.ravel(places) + 0.1 * np.eye(np.size(places))[1]
    before, after = members(source), members(source, positions=moved)
    for name in ("sat1", "gnc1"):
        assert after[name].model is before[name].model
        assert after[name].parameters["thrusters.positions"] == tuple(moved)


def test_a_campaign_draws_each_of_twelve_thrusters():
    spread = {
        "thrusters.positions": {"distribution": "normal", "sigma": "1 cm"},
        "thrusters.maximum": {"distribution": "uniform", "half_width": "0.1 mN"},
    }
    scenario = load_scenario(EXAMPLE, {"dispersion": spread, "thrusters.maximum": [2e-3] * 12})
    run = scenario_of_run(scenario, 1, draw(read_dispersion(scenario), 1, 1))
    (sat,) = (m.parameters for m in plan(run).system.members if m.name == "sat1")
    assert 0.005 < np.std(sat["thrusters.positions"] - np.ravel(PLACES)) < 0.02
    assert len(set(sat["thrusters.maximum"])) == 12


FORWARD = [[abs(x), y, z] for x, y, z in PUSHES]
SEVEN = {"positions": NGGM_POSITIONS[:21], "directions": NGGM_DIRECTIONS[:21]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"directions": PUSHES[:11]},
            "directions has 11 thrusters, but thrusters.positions has 12",
        ),
        (
            {"positions": PLACES[:6], "directions": PUSHES[:6]},
            "has 6 thrusters.\nFix: give 7 to 32",
        ),
        ({"positions": PLACES * 3, "directions": PUSHES * 3}, "has 36 thrusters"),
        ({"positions": [*PLACES[:11], [1, 2]]}, "row 12 has 2 values.\nFix: give it 3"),
        ({"positions": np.transpose(PLACES)}, "row 1 has 12 values"),
        ({"positions": [0.5] * 35}, "has 35 values"),
        ({"positions": []}, "not a list of values"),
        ({"positions": 1.5}, "not a list of values"),
        ({"positions": [[[1, 2, 3]] * 3] * 12}, "thrusters.positions is"),
        ({"positions": [*PLACES[:11], [1, 2, "nan"]]}, "thrusters.positions is"),
        ({"directions": [*PUSHES[:11], [0, 0, 0]]}, "zero length, for thruster 12"),
        ({"maximum": [2e-3] * 8}, "maximum is a list of 8, but there are 12 thrusters"),
        ({"maximum": [2] * 12}, 'write "2 mN"'),
        ({"maximum": "0.01 mN"}, "is 1e-05 N, which is not above thrusters.minimum"),
        ({"maximum": [2e-3] * 11 + [1e-5]}, "for thruster 12, which is not above"),
        ({"directions": FORWARD}, "no thruster pushes towards -x force"),
        ({"positions": [0] * 36}, r"no thruster pushes towards \+roll torque"),
        (SEVEN, r"no thruster pushes towards the mixture [-+]0\.\d\d"),
        (
            {"minimum": "1 mN", "maximum": [5e-3, 5e-3, 1.0001e-3, 1.0001e-3] * 3},
            "leaves no authority towards -x force",
        ),
    ],
)
def test_an_unusable_layout_is_refused_with_its_key_and_a_fix(change, message):
    with pytest.raises(InputError, match=message) as caught:
        members(EXAMPLE, **change)
    assert "thrusters." in str(caught.value)
    assert "\nFix: " in str(caught.value)
