"""`cosim.BasiliskHost`, and our plant against Basilisk's."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cosim
from orbit.maths.path import Point, path_between
from tests.fmus.plant.test_satellite import IDEAL, satellite

pytest.importorskip("Basilisk", reason='needs the extra: pip install "dragfree[basilisk]"')

EXAMPLES = Path(__file__).parents[3] / "examples"


def vacuum(count=2, step_s=0.1):
    """Return a simulation with a point-mass Earth and its gravity gradient alone."""
    from Basilisk.simulation import GravityGradientEffector, gravityEffector, spacecraft
    from Basilisk.utilities.SimulationBaseClass import SimBaseClass

    simulation, bodies = SimBaseClass(), [spacecraft.Spacecraft() for _ in range(count)]
    task = simulation.CreateNewTask("task", round(step_s * 1e9))
    simulation.CreateNewProcess("world").addTask(task)
    earth = simulation.earth = gravityEffector.GravBodyData()
    earth.planetName, earth.mu, earth.isCentralBody = "earth", 3.986004415e14, True
    for body in bodies:
        body.gravField.gravBodies = spacecraft.GravBodyVector([earth])
        gradient = GravityGradientEffector.GravityGradientEffector()
        gradient.addPlanetName("earth")
        body.addDynamicEffector(gradient)
        simulation.AddModelToTask("task", body)
        simulation.AddModelToTask("task", gradient)
    return simulation, bodies


def fly(simulation, until_s):
    simulation.ConfigureStopTime(round(until_s * 1e9))
    simulation.ExecuteSimulation()


def flown(folder, until_s=1, step_s=0.1, change=lambda bodies: None, **options):
    with cosim.BasiliskHost("nggm-inline", out=folder, report=False, **options) as host:
        simulation, bodies = vacuum(step_s=step_s)
        host.place(bodies)
        change(bodies)
        host.attach(simulation, bodies)
        simulation.InitializeSimulation()
        fly(simulation, until_s)
    return host.result


@pytest.mark.slow
def test_the_example_reaches_science_mode_free_of_drag(tmp_path, monkeypatch):
    text = (EXAMPLES / "basilisk_pair.py").read_text()
    assert len(text.splitlines()) < 15
    (tmp_path / "short.py").write_text(text.replace(", out=", ", duration=4000, out="))
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path("short.py")["host"].result
    assert (result.status, result.summary["warnings"]) == ("finished", [])
    for number in (1, 2):
        assert result[f"gnc{number}/mode"].values[-1] == 2
        # The thrusters cancel a drag of some 5e-7 m/s2, and leave the accelerometer's bias.
        assert result[f"sat{number}/force"].values[-100:, 0].mean() > 2e-4
        residual = result[f"sat{number}/residual_acceleration"].values[-500:]
        assert np.abs(np.abs(residual) - 1.2e-7).max() < 3e-8
        assert np.abs(result[f"sat{number}/attitude_error"].values[-100:, 1:]).max() < 2e-5


@pytest.mark.parametrize(("step_s", "centre"), [(0.1, 0.0), (0.025, 0.0), (0.1, 0.3)])
def test_each_load_acts_about_the_centre_of_mass_over_the_next_tick(tmp_path, step_s, centre):
    def shift(bodies):
        for body in bodies:
            body.hub.r_BcB_B = [centre, -centre, centre / 2]

    every = {"record.step": 0.1, "record.signals": ["sat1/*"]}
    result = flown(tmp_path, 30, step_s, shift, set=every)
    assert result.summary["warnings"] == []
    force, torque, linear, angular = (
        result[f"sat1/{name}"].values[-200:-1]
        for name in ("force", "torque", "residual_acceleration", "angular_acceleration")
    )
    assert np.ptp(force, axis=0).min() > 2e-6
    # Basilisk's acceleration is a difference of orbital velocities, good to about 3e-11 m/s2.
    np.testing.assert_allclose(linear[1:], force[:-1] / 1000, atol=2e-10)
    # The gravity gradient and the gyroscopic torque are left over, and change slowly.
    commanded = np.diff(torque[:-1], axis=0) / [220, 800, 910]
    assert np.abs(commanded).max(axis=0).min() > 3e-9
    np.testing.assert_allclose(np.diff(angular[1:], axis=0), commanded, atol=5e-10)


def test_a_slip_is_raised_as_our_own_error_without_a_traceback(tmp_path, capfd):
    def in_kilometres(bodies):
        bodies[1].hub.r_CN_NInit = [6723.0, 0, 0]

    with pytest.raises(cosim.InputError, match=r"truths\[1\].position .*\n.*not kilometres"):
        flown(tmp_path / "km", change=in_kilometres)
    with pytest.raises(cosim.InputError, match=r"period divides 0\.1 s"):
        flown(tmp_path / "slow", step_s=0.2)
    with pytest.raises(cosim.InputError, match="the leader first"):
        flown(tmp_path / "swapped", change=list.reverse)
    with pytest.raises(cosim.InputError, match="no list of 2 different Basilisk spacecraft"):
        flown(tmp_path / "one", change=list.pop)
    with pytest.raises(cosim.InputError, match="longer duration"):
        flown(tmp_path / "long", 3, duration=2)
    assert cosim.load(tmp_path / "long")["orbit1/position"].time[-1] == 2
    assert "Traceback" not in capfd.readouterr().err


def test_another_mass_than_the_scenarios_is_named(tmp_path):
    with pytest.warns(cosim.DataWarning, match=r"spacecraft\[1\] has the mass 750 kg"):
        result = flown(tmp_path, change=lambda bodies: setattr(bodies[1].hub, "mHub", 750.0))
    assert len(result.summary["warnings"]) == 1


@pytest.mark.slow
def test_our_tumbling_attitude_agrees_with_basilisks_over_an_orbit():
    tumbling = {
        "spacecraft.start_rate": (0.01, 0.02, -0.01),
        "spacecraft.inertia_products": (12, -25, 8),
    }
    ours = satellite(**IDEAL | tumbling)
    simulation, (body,) = vacuum(1)
    hub, start = body.hub, Rotation.from_quat(ours["motion.attitude"], scalar_first=True)
    hub.mHub, hub.IHubPntBc_B = 1000.0, [[220, 12, -25], [12, 800, 8], [-25, 8, 910]]
    hub.r_CN_NInit, hub.v_CN_NInit = list(ours["motion.position"]), list(ours["motion.velocity"])
    hub.sigma_BNInit, hub.omega_BN_BInit = start.as_mrp().tolist(), list(ours["angular_rate"])
    log = body.scStateOutMsg.recorder(10**10)
    simulation.AddModelToTask("task", log)
    simulation.InitializeSimulation()
    fly(simulation, 5500)
    points = list(map(Point, log.r_CN_N, log.v_CN_N))
    worst = 0.0
    for k, theirs in enumerate(Rotation.from_mrp(log.sigma_BN[1:])):
        path = path_between(10 * k, 10, *points[k : k + 2])
        ours["path_interval"], ours["path_polynomial"] = (v.full().ravel() for v in path)
        ours.step(100)
        turned = Rotation.from_quat(ours["motion.attitude"], scalar_first=True)
        worst = max(worst, (turned.inv() * theirs).magnitude())
    print(f"The attitudes differ by at most {worst:.2g} rad.")
    assert k == 549
    assert worst < 10e-6
