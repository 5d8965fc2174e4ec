"""Users' laws in flight."""

import numpy as np
import pytest
from scipy import signal

import cosim
from cosim.planning.planner import load_scenario, plan, with_laws
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from tests.cosim.planning.laws.law_files import EXAMPLES, SOON, delayed, linear_fmu, pid

LAWS = EXAMPLES / "laws"
GOCE_SOON = SOON | {"gnc.calibration_start": 300, "gnc.science_start": 600}


def integrator(gain=1.5):
    return signal.lti([gain], [1, 0])


def fly(laws, seconds, signals, scenario="nggm-inline", **settings):
    """Return each signal at every tick."""
    system = plan(with_laws(load_scenario(scenario, settings), laws)).system
    probes = [Probe(*name.split("/")) for name in signals.split()]
    with open_master(system, probes) as master:
        rows = master.advance(round(seconds / system.tick_s))
        return [rows[probe].copy() for probe in probes]


def rms(rows):
    return np.sqrt(np.mean(rows**2, axis=0))


def test_an_integrator_leaves_the_drag_times_its_sensitivity_on_the_satellite_that_flies_it():
    # S = s / (s + k exp(-s tau)), where tau is the 0.2 s from command to measurement.
    names = "sat1/drag_acceleration sat1/residual_acceleration sat2/residual_acceleration"
    flown = fly({"sat1.drag_free": integrator(0.2)}, 9000, names, **SOON)
    frequency, (drag, residual, ours) = signal.welch(
        np.array(flown)[:, 20000:, 0], 10, nperseg=10000
    )
    s = 2j * np.pi * frequency
    expected = np.abs(s / (s + 0.2 * np.exp(-0.2 * s))) ** 2 * drag
    for low, high in ((0.003, 0.01), (0.01, 0.03), (0.03, 0.06)):
        band = (frequency >= low) & (frequency < high)
        assert np.sqrt(np.mean(residual[band] / expected[band])) == pytest.approx(1, abs=0.1)
        assert ours[band].mean() < 0.1 * residual[band].mean()


@pytest.mark.slow
def test_a_dense_law_of_the_greatest_size_answers_as_scipy_simulates_it():
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(200, 200)))[0]
    a = turn * random.uniform(0.1, 0.95, 200) @ turn.T
    b, c = random.normal(size=(200, 6)), 1e-3 * random.normal(size=(6, 200))
    law = a, b, c, 0.2 * np.eye(6), 0.1
    error, answer = fly({"drag_free": law}, 20, "gnc1/drag_free_error gnc1/drag_free_answer")
    assert answer.any()
    np.testing.assert_allclose(answer, signal.dlsim(law, error)[1], rtol=0, atol=1e-18)


def test_an_integrator_recovers_from_saturation_at_once():
    storm = {"kind": "storm", "start": 100, "duration": 20, "factor": 30, "ramp": 1}
    names = "gnc1/saturated sat1/residual_acceleration"
    saturated, residual = fly({"drag_free": integrator()}, 140, names, fault=[storm])
    assert saturated[1050:1150].all()
    assert not saturated[1230:].any()
    assert np.abs(residual[1260:, :]).max() < 1e-6 < np.abs(residual[1100, 0]) / 10


POINTING = "sat1/attitude_error sat1/angular_acceleration gnc1/mode"


def test_a_pid_holds_pointing_without_a_bump_as_python_and_as_matrices():
    assert len([line for line in (LAWS / "pid.py").read_text().splitlines() if line]) < 20
    attitude, acceleration, mode = fly({"pointing": LAWS / "pid.py"}, 3000, POINTING, **SOON)
    entry = np.argmax(mode == 2)
    assert 0 < entry < 15000
    assert (mode[entry:] == 2).all()
    assert (np.abs(attitude[entry:]).max(axis=0) < [5e-4, 2e-5, 2e-5]).all()
    ours = fly({}, 3000, POINTING, **SOON)
    np.testing.assert_array_equal(attitude[: entry - 10], ours[0][: entry - 10])
    assert not np.allclose(attitude[-1], ours[0][-1], rtol=1e-3, atol=0)
    after = slice(entry - 10, entry + 600)
    assert (
        np.abs(acceleration[after]).max(axis=0) < 1.3 * np.abs(ours[1][after]).max(axis=0)
    ).all()

    same = fly({"pointing": (*pid(), 1)}, 3000, POINTING, **SOON)[0]
    assert (np.abs(same - attitude) < 1e-9 * rms(attitude)).all()


def test_an_fmu_gives_the_signals_of_its_matrices_with_two_periods_of_delay(tmp_path):
    fmu = linear_fmu(tmp_path / "pid.fmu", *pid(), period_s=1.0)
    wired, _, mode = fly({"pointing": fmu}, 2000, POINTING, **SOON)
    inside = fly({"pointing": (*delayed(*delayed(*pid())), 1)}, 2000, POINTING, **SOON)[0]
    assert (mode[-5000:] == 2).all()
    assert (np.abs(wired - inside) < 1e-9 * rms(inside)).all()


def test_an_fmu_that_lacks_the_slots_input_is_refused(tmp_path):
    fmu = linear_fmu(tmp_path / "pid.fmu", *pid(), period_s=1.0, reads="u")
    with pytest.raises(cosim.InputError, match="lacks the input error"):
        fly({"pointing": fmu}, 1, POINTING)
    mapped = {"slot": "pointing", "file": fmu, "ports": {"error": "u"}}
    assert plan(load_scenario("nggm-inline", {"law": [mapped]}))


def test_a_pid_with_its_sign_reversed_fails(tmp_path):
    a, b, c, d = pid()
    settings = SOON | {"verdict.settle": 3000}
    laws = {"pointing": (a, b, -c, -d, 1)}
    result = cosim.run(
        "nggm-inline", duration="4 h", set=settings, laws=laws, out=tmp_path, report=False
    )
    assert result.verdict == "fail"


def test_the_allocation_example_meets_the_demand_around_its_idle_thrust():
    names = "sat1/residual_acceleration gnc1/thrust_command gnc2/thrust_command"
    residual, thrust, ours = fly({"sat1.allocation": LAWS / "allocation.py"}, 300, names, **SOON)
    assert np.abs(residual[600:]).max() < 1e-6
    # Least squares adds nothing to a balanced tetrad's sum, so the mean is the idle thrust.
    np.testing.assert_allclose(thrust[600:].mean(axis=1), 1e-3, rtol=0.01)
    assert ours[600:].mean() < 0.5e-3


@pytest.mark.slow
def test_a_linear_allocation_is_raised_until_no_thruster_pulls():
    scenario = load_scenario("nggm-inline")
    places, directions = (
        np.reshape(scenario[f"thrusters.{k}"], (8, 3)) for k in ("positions", "directions")
    )
    masses = np.r_[[scenario["spacecraft.mass"]] * 3, scenario["spacecraft.inertia"]]
    inverse = np.linalg.pinv((np.hstack([directions, np.cross(places, directions)]) / masses).T)
    names = "sat1/residual_acceleration gnc1/thrust_command gnc1/saturated"
    residual, thrust, saturated = fly({"allocation": ([], [], [], inverse, 0)}, 300, names, **SOON)
    assert np.abs(residual[600:]).max() < 1e-6
    assert not saturated[600:].any()
    np.testing.assert_allclose(thrust[600:].min(axis=1), scenario["thrusters.minimum"], rtol=0.02)


def test_the_formation_example_holds_a_pair_that_drifts_without_it():
    def distance(laws, **settings):
        (error,) = fly(
            laws, 12 * 86400, "sat1/formation_error", "nggm-10-years", duration="12 d", **settings
        )
        return np.abs(error[:, 0]).max()

    assert distance({"formation": LAWS / "formation.py"}) < 3e3
    assert distance({}, **{"gnc.formation": "off"}) > 2e4


@pytest.mark.slow
def test_goce_takes_laws_in_two_slots_without_a_bump():
    laws = {"drag_free": integrator(), "pointing": LAWS / "pid.py"}
    names = "sat1/residual_acceleration sat1/attitude_error gnc1/mode gnc1/force_command"
    residual, attitude, mode, force = fly(laws, 3000, names, "goce", **GOCE_SOON)
    ours = fly({}, 3000, names, "goce", **GOCE_SOON)
    assert (mode[10000:] == 2).all()
    assert np.abs(residual[20000:, 0]).max() < 1e-6 < np.abs(ours[0][:3000, 0]).max()
    assert np.abs(attitude[10000:]).max() < 5e-4
    assert np.abs(np.diff(force[10:, 0])).max() <= np.abs(np.diff(ours[3][10:, 0])).max()


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["mpc", "hinf"])
def test_goces_laws_fly_nggm(controller):
    names = "sat1/residual_acceleration gnc1/mode"
    residual, mode = fly({}, 3000, names, **SOON, **{"gnc.controller": controller})
    assert (mode[20000:] == 2).all()
    assert np.abs(residual[10000:]).max() < 1e-6
    assert not np.array_equal(residual, fly({}, 3000, names, **SOON)[0])


@pytest.mark.slow
def test_a_command_that_is_not_finite_stops_the_run(tmp_path):
    source = (LAWS / "formation.py").read_text().replace("scale * rise", "np.sqrt(-1 - rise**2)")
    (tmp_path / "law.py").write_text(source)
    with pytest.raises(cosim.RunError, match="formation_answer"):
        cosim.run(
            "nggm-10-years",
            duration="1 d",
            laws={"formation": tmp_path / "law.py"},
            out=tmp_path / "out",
            report=False,
        )
