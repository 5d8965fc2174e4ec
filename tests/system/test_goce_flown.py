"""GOCE as it flew: the ion thruster and magnetic torquers alone."""

import numpy as np
import pytest

from cosim.planning.planner import load_scenario
from orbit.errors import InputError

DAY = {"duration": "19 h", "record.step": 10}


def test_a_day_meets_the_flown_requirements_with_the_ion_thruster_alone(dragfree_run):
    run = dragfree_run("goce-flown", set=DAY)
    run.assert_passes()
    assert run["sat1/thrust"].values.ndim == 1
    assert np.abs(run["gnc1/dipole_command"].values).max() < 400
    # ESA's record has 172 g of xenon used in that week.
    assert run.figures["sat1.propellant"].value * 7 * 24 / 19 == pytest.approx(0.172, rel=0.2)


def test_without_its_loops_every_requirement_on_them_fails(dragfree_run):
    idle = {"gnc.drag_free": False, "gnc.mean_drag": "5 mN", "torquers.scale_error": [-1, -1, -1]}
    run = dragfree_run("goce-flown", set=DAY | idle | {"ion_thruster.misalignment": "2 deg"})
    held = {name for name, verdict in run.verdicts.items() if verdict.verdict != "fail"}
    assert held == {"sat1.tank", "sat1.saturation"}


def test_it_has_no_keys_for_micro_thrusters():
    with pytest.raises(InputError, match=r"thrusters\.positions"):
        load_scenario("goce-flown", {"thrusters.positions": [0] * 24})


@pytest.mark.slow
def test_ten_days_pass(dragfree_run):
    dragfree_run("goce-flown", set={"record.step": 60}).assert_passes()
