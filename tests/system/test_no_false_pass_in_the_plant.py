"""Designs that the plant once let pass: empty tanks, saturation, noise lines and smooth air."""

import numpy as np
import pytest
from scipy import signal

import cosim
from cosim.planning import catalogue
from cosim.planning.missions.nggm import IDLE_WHEN_SETTLED
from cosim.planning.planner import load_scenario, plan
from fmus.onboard.formation import mission_gnc_component
from fmus.plant.mission_mode import mission_satellite_component
from fmus.toolchain.layout import lay_out
from fmus.toolchain.tracing import trace

MISSION = {"fidelity": "mission", "duration": "2 d"}


@pytest.fixture
def fly(tmp_path_factory):
    def fly(settings, scenario="nggm-inline"):
        return cosim.run(scenario, set=settings, out=tmp_path_factory.mktemp("run"), report=False)

    return fly


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        ("nggm-inline", {"duration": "5 h"}),
        ("nggm-inline", MISSION),
        pytest.param("goce-flown", {"duration": "2 h"}, marks=pytest.mark.slow),
    ],
)
def test_an_empty_tank_stops_the_thrusters_and_fails(fly, scenario, settings):
    result = fly(settings | {"spacecraft.propellant": "1 g"}, scenario)
    thrust, spent = result["sat1/thrust"], result["sat1/propellant"]
    assert (result.verdicts["sat1.tank"].verdict, result.exit_status) == ("fail", 1)
    assert spent.values.max() == pytest.approx(1e-3, rel=5e-3)
    assert thrust.values[-1].max() < 1e-12
    last_burn = thrust.time[thrust.values.reshape(len(thrust), -1).sum(axis=1) > 1e-5][-1]
    assert result.figures["sat1.tank_days"].value * 86400 == pytest.approx(last_burn, abs=21)


def test_a_tank_that_lasts_passes_and_gives_its_days_by_the_rocket_equation(fly):
    result = fly(MISSION | {"spacecraft.propellant": "5 kg"})
    flow = result["sat1/thrust"].values[1:].sum(axis=1).mean() / (2000 * 9.80665)
    assert result.verdicts["sat1.tank"].verdict == "pass"
    assert result.figures["sat1.tank_days"].value == pytest.approx(5 / flow / 86400, rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "failing"),
    [
        ({}, None),
        ({"environment.density_scale": 6}, "sat1.authority"),
        ({"thrusters.maximum": "0.15 mN"}, "sat2.authority"),
        (
            {"orbit.altitude": "600 km", "spacecraft.inertia": [2200, 8000, 9100]}
            | {"spacecraft.inertia_products": [0, 0, 2000]},
            "sat1.torque_authority",
        ),
    ],
)
def test_mission_mode_fails_where_the_thrusters_fall_short(fly, settings, failing):
    result = fly(MISSION | settings)
    assert result["sat1/saturated"].values[1000:].any() == bool(failing)
    assert result.verdicts[failing].verdict == "fail" if failing else result.passed
    assert "30 requirements of the 10 Hz loops are not judged" in repr(result)


def live_parameters(component):
    """Follow the equations back from the outputs, by their sparsity."""
    slots, tasks = lay_out(component), (*component.start, *component.tasks)
    names = [name for name, slot in slots.items() for _ in slot.variable.starts]
    live = {k for k, name in enumerate(names) if slots[name].role == "output"}
    live |= {slots[task.when].offset for task in tasks if task.when}
    links = [pair for task in tasks for pair in trace(component, task).dependencies()]
    while more := {read for written, read in links if written in live} - live:
        live |= more
    return {name for name in names if slots[name].role == "parameter"}, {names[k] for k in live}


def test_mission_mode_warns_of_every_parameter_that_its_equations_do_not_read():
    plants = (mission_satellite_component(panels=count, mounted=True) for count in (0, 2))
    declared, live = zip(*map(live_parameters, (*plants, mission_gnc_component())), strict=True)
    keys = catalogue.keys("nggm", "mission").keys()
    idle = set().union(*declared).difference(*live) & keys - {"seed"}
    assert idle == set(IDLE_WHEN_SETTLED) - {"environment.geomagnetic_file"}
    with pytest.warns(cosim.DataWarning, match=r'no effect at fidelity "mission": thrusters\.lag'):
        plan(load_scenario("nggm-inline", MISSION | {"thrusters.lag": 0.4}))


def test_a_curves_lines_are_in_the_flown_noise(fly):
    """The laser's noise is the range less the true distance; SciPy finds each line's power."""
    curve = [[1e-3, 1e-4]]
    for centre in (0.021, 0.2):
        curve += [[centre * (1 + side * 1e-3), 1e-4 if side else 1e-2] for side in (-1, 0, 1)]
    result = fly({"duration": "6 h", "laser.noise_curve": curve})
    line = result["orbit1/position"].values - result["orbit2/position"].values
    errors = [
        result[f"sat{n}/laser_range"].values.ravel() - np.linalg.norm(line, axis=1) for n in (1, 2)
    ]
    frequency, power = signal.welch(np.array(errors), nperseg=2000)
    for centre in (0.021, 0.2):
        # Each flank is an exponential from 1e-4 down to 1e-8 in power.
        area = 2e-3 * centre * 1e-4 / np.log(1e4)
        near = np.abs(frequency - centre) < 2.1e-3
        np.testing.assert_allclose((power[:, near] - 1e-8).sum(axis=1) / 2000, area, rtol=0.15)
    assert np.sqrt(power[:, (frequency > 0.03) & (frequency < 0.15)].mean()) == pytest.approx(
        1e-4, rel=0.05
    )


@pytest.mark.slow
def test_thruster_noise_with_lines_breaks_the_roll_spectrum(fly, reference_data):
    result = fly({"thrusters.noise_curve": reference_data / "failing" / "noise_with_lines.csv"})
    assert result.verdicts["sat1.angular_asd.roll"].verdict == "fail"


@pytest.mark.parametrize("step_s", [30, 2, 600])
def test_turbulence_stays_above_what_a_density_file_resolves(fly, tmp_path, step_s):
    times = np.datetime64("2022-09-20T00:00:00") + np.arange(0, 25000, step_s)
    (tmp_path / "air.csv").write_text(
        "utc,density_kg_m3\n" + "".join(f"{t},5e-12\n" for t in times)
    )
    settings = {"duration": "6 h", "environment.density_file": tmp_path / "air.csv"}
    drag = fly(settings | {"turbulence.wind": [0, 0]})["sat1/drag_acceleration"].values[1000:, 0]
    frequency, power = signal.welch(drag / drag.mean(), nperseg=4000, window="blackmanharris")
    # Eq. (10) of Canuto, Molano and Massotti (2010), with 0.41 at 5 mHz.
    shape = 1 / ((1 + (frequency / 1e-3) ** 2) * (1 + (frequency / 0.02) ** 2))
    share, nyquist = power / (0.41**2 * 26 * 1.0625 * shape), 0.5 / max(step_s, 10)
    above = (frequency > max(nyquist, 2e-3)) & (frequency < max(3 * nyquist, 0.02))
    assert np.sqrt(share[above].mean()) == pytest.approx(1, abs=0.1)
    if step_s < 600:
        assert np.sqrt(share[(frequency > 1e-3) & (frequency < nyquist / 7)].mean()) < 0.2


@pytest.mark.slow
def test_a_loop_that_fails_in_our_air_fails_in_a_smooth_file_too(fly, reference_data):
    slow = {"gnc.drag_free_speed": 0.03, "turbulence.density": 1.2}
    smooth = {"environment.density_file": reference_data / "failing" / "density_smooth.csv"}
    assert fly(slow | smooth).verdicts["sat1.linear_asd.x"].verdict == "fail"


@pytest.mark.parametrize(
    ("settings", "loop"),
    [
        ({"accelerometer.linear_bias": [5e-7, 0, 0]}, "distance"),
        ({"accelerometer.linear_bias": [3.6e-7, 0, 0]}, "distance"),
        ({"formation_control.differential_limit": 1e-8}, "distance"),
        ({"formation_control.mean_limit": 1e-9}, "altitude"),
    ],
)
def test_a_formation_command_that_stays_at_its_limit_is_an_open_loop(fly, settings, loop):
    verdicts = fly(MISSION | {"duration": "1 d"} | settings).verdicts
    assert verdicts["formation.distance"].verdict == "pass"
    assert verdicts["formation.stability"].verdict == "fail"
    assert f"formation.{loop} is open" in verdicts["formation.stability"].reason


@pytest.mark.parametrize(("bias", "verdict"), [(1.8e-7, "pass"), (2.2e-7, "fail")])
def test_a_common_bias_is_held_against_the_mean_limit_long_before_the_unit_sees_it(
    fly, bias, verdict
):
    lasting = {"kind": "bias_jump", "start": 100, "linear": [bias, 0, 0]}
    faults = [lasting | {"target": f"sat{n}.accelerometer"} for n in (1, 2)]
    assert fly({"fault": faults}).verdicts["formation.stability"].verdict == verdict
