"""A suite to copy: does the closed loop still meet its requirements?

    pytest examples/ci_suite --junitxml=results.xml --dragfree-out=runs

The fixture `dragfree_run` comes with the install. Tests that ask for the same run share it.
"""

from pathlib import Path

import pytest

DESIGN = Path(__file__).with_name("design.toml")
ACTIVE_SUN = {"environment.f107": 180, "environment.ap": 30}


@pytest.fixture
def nominal(dragfree_run):
    return dragfree_run(DESIGN)


def test_every_requirement_passes(nominal):
    nominal.assert_passes()


def test_science_mode_is_reached_and_kept(nominal):
    nominal.assert_between("gnc1/mode", 2, 2)
    nominal.assert_between("gnc2/mode", 2, 2)


def test_roll_has_a_margin_of_two(nominal):
    nominal.assert_peak("sat1/attitude_error[1]", below="1 mrad")


def test_the_along_track_residual_is_quiet_in_the_band(nominal):
    nominal.assert_spectrum("sat1/residual_acceleration[1]", below=1e-8, band=("1 mHz", "0.1 Hz"))


def test_the_peaks_hold_under_an_active_sun(dragfree_run):
    run = dragfree_run(DESIGN, duration="8 h", set=ACTIVE_SUN)
    run.assert_passes("sat?.*_peak")


def test_the_checks_can_fail(dragfree_run):
    run = dragfree_run(DESIGN, duration="8 h", set=ACTIVE_SUN | {"gnc.drag_free": False})
    run.assert_fails("sat1.linear_peak.x")
