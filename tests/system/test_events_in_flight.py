"""A design's verdict must not depend on when an event strikes, or on flying too briefly."""

import pytest

pytestmark = pytest.mark.slow
ALONG_TRACK = "sat1.linear_asd.x"


def after_a_bias_jump(dragfree_run, start):
    jump = {"kind": "bias_jump", "target": "sat1.accelerometer", "linear": [2e-8, 0, 0]}
    settings = {"fault": [jump | {"start": start}], "record.signals": []}
    return dragfree_run("nggm-inline", set=settings).verdicts[ALONG_TRACK]


def test_a_bias_jump_reads_the_same_at_any_time(dragfree_run):
    verdicts = [after_a_bias_jump(dragfree_run, start) for start in (55_000, 56_250, 57_500)]
    values = [verdict.value for verdict in verdicts]
    assert {verdict.verdict for verdict in verdicts} == {"fail"}
    assert max(values) < 1.1 * min(values)


@pytest.mark.parametrize("start", [20_020, 22_000, 84_000, 86_380])
def test_a_bias_jump_near_an_end_of_the_window_does_not_pass(dragfree_run, start):
    assert after_a_bias_jump(dragfree_run, start).verdict != "pass"


@pytest.mark.parametrize("duration", ["8.5 h", "20 h"])
def test_a_noisy_sensor_fails_a_run_that_is_too_short_to_pass(dragfree_run, duration):
    run = dragfree_run("nggm-inline", duration=duration, set={"tilt_sensor.noise": 5e-6})
    run.assert_fails("sat1.angular_asd.pitch", "sat2.pointing_asd.yaw")
    assert run.verdicts[ALONG_TRACK].verdict == "undecided"
