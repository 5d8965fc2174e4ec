"""The built-in gains leave room above the limits of 30 degrees and 6 dB."""

import pytest

import cosim


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "controller"),
    [
        *((name, "emc") for name in ("nggm-inline", "nggm-pendulum", "nggm-2032", "goce-flown")),
        *(("goce", controller) for controller in ("emc", "mpc", "hinf")),
    ],
)
def test_every_loop_has_33_degrees_and_every_budget_is_within(tmp_path, scenario, controller):
    settings = {"gnc.controller": controller}
    analysis = cosim.analyse(scenario, set=settings, out=tmp_path / "analysis", report=False)
    assert min(loop.phase_margin_deg for loop in analysis.loops.values()) >= 33
    assert min(loop.least_gain_margin_db for loop in analysis.loops.values()) >= 8
    assert {budget.standing for budget in analysis.budgets.values()} == {"within"}
    # The instruments' own noise sets the budgets of the science, whatever the gains are.
    assert min(b.margin for name, b in analysis.budgets.items() if "science" not in name) >= 1.5
