import numpy as np
import pytest

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from fmus.onboard.goce import goce_gnc_component
from fmus.toolchain.build import build_fmu
from fmus.toolchain.machine import Machine
from orbit.errors import InputError

CONTROLLERS = ("emc", "mpc", "hinf")
SHORT = {"gnc.calibration_start": 1000, "gnc.science_start": 2500}
TABLE_II_FORCE = np.array([20.5e-3, 0.57e-3, 1.15e-3])
TABLE_II_TORQUE = np.array([0.24e-3, 0.18e-3, 0.32e-3])
SIGNALS = {
    "sat1": "residual_acceleration attitude_error linear_bias angular_bias",
    "gnc1": "mode thrust_command force_command torque_command saturated overloaded_time "
    "angular_bias_estimate",
}


def fly(controller, seconds, start=0, **settings):
    """Return every tick of a shortened timeline, by port. Row 10 t is time `start` + t."""
    scenario = load_scenario("goce", SHORT | {"gnc.controller": controller} | settings)
    probes = [Probe(member, port) for member, ports in SIGNALS.items() for port in ports.split()]
    with open_master(planner.plan(scenario).system, probes) as master:
        while master.tick < 10 * start:
            master.advance(10000)
        rows = {probe.port: values.copy() for probe, values in master.advance(10 * seconds).items()}
    rows["error"] = rows["residual_acceleration"][:, 0] + rows["linear_bias"][:, 0]
    return rows


def modes_of(rows):
    mode = rows["mode"][:, 0]
    return mode[np.flatnonzero(np.diff(mode)) + 1].tolist()


def surge(factor, duration=60):
    storm = {"kind": "storm", "start": 5000, "duration": duration, "ramp": 5, "wind_factor": 1}
    return [storm | {"factor": factor}]


def check_tables(run):
    run.assert_passes()
    # Within a factor of 2 of the observer paper's Table 3, or better.
    for axis, published in zip("xyz", (0.013e-6, 0.010e-6, 0.007e-6), strict=True):
        assert run.verdicts[f"sat1.linear_asd.{axis}"].value < 2 * published
    found, true = run["gnc1/angular_bias_estimate"], run["sat1/angular_bias"]
    np.testing.assert_allclose(found.values[-1], true.values[-1], rtol=0.05)
    assert [round(event.time_s, -2) for event in run.events if event.kind == "mode"] == [
        0,
        68500,
        79000,
    ]


def test_the_built_in_meets_tables_i_and_ii(dragfree_run):
    check_tables(dragfree_run("goce"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_every_controller_does_on_three_seeds(dragfree_run, controller, seed):
    check_tables(dragfree_run("goce", seed=seed, set={"gnc.controller": controller}))


@pytest.mark.slow
def test_open_loops_fail_along_the_track(dragfree_run):
    run = dragfree_run("goce", set={"gnc.drag_free": False})
    assert run.verdicts["sat1.linear_asd.x"].value > 50 * 2.5e-8
    run.assert_between("gnc1/force_command[1]", "7.99 mN", "8.01 mN")


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_modes_switch_without_a_bump(controller):
    rows = fly(controller, 5000)
    steps, ticks = np.diff(rows["torque_command"], axis=0), (10000, 25000)
    # A mode is published at the end of the second in which it took effect.
    assert (np.flatnonzero(np.diff(rows["mode"][:, 0])) - 9).tolist() == list(ticks)
    # A step at the switch is one more draw of the noise. Without the hand-over it is 10 or more.
    for tick in ticks:
        assert (np.abs(steps[tick]) < 4 * steps[tick + 1000 : tick + 6000].std(axis=0)).all()
    assert np.abs(rows["attitude_error"][25000:] - rows["attitude_error"][25000]).max() < 5e-4
    np.testing.assert_allclose(
        rows["angular_bias_estimate"][-1], rows["angular_bias"][-1], rtol=0.05
    )
    np.testing.assert_allclose(rows["force_command"][10:10000] - [8e-3, 0, 0], 0, atol=8e-6)
    ion = np.diff(rows["thrust_command"][:, 8])
    assert np.abs(ion[10000:10200]).max() < 5 * ion[12000:].std()


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_on_the_papers_timeline_no_switch_steps_by_three_ordinary_steps(controller):
    timeline = {"gnc.calibration_start": 68500, "gnc.science_start": 79000}
    rows = fly(controller, 16000, start=68000, **timeline)
    steps = np.diff(rows["torque_command"], axis=0)
    assert modes_of(rows) == [1, 2]
    for tick in (5000, 110000):
        assert (np.abs(steps[tick]) < 3 * steps[tick + 1000 : tick + 11000].std(axis=0)).all()
    assert np.abs(rows["attitude_error"][110000:] - rows["attitude_error"][110000]).max() < 5e-4


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_drag_surge_meets_the_limits_and_leaves_no_wind_up(controller):
    rows = fly(controller, 5200, fault=surge(4))
    force, thrust = np.abs(rows["force_command"]).max(axis=0), rows["thrust_command"][1:]
    assert (force <= TABLE_II_FORCE).all()
    assert (force[:2] > 0.99 * TABLE_II_FORCE[:2]).all()
    assert (thrust >= [2e-6] * 8 + [0.6e-3]).all()
    assert (thrust <= [1.2e-3] * 8 + [20.5e-3]).all()
    assert np.abs(rows["error"][50100:50500]).min() > 5e-6
    assert np.abs(rows["error"][50660:]).max() < 4e-7
    overloaded, limited = rows["overloaded_time"][-1, 0], rows["saturated"].sum() / 10
    assert 50 < overloaded < 65
    # Only the MPC has steps in which it plans along a limit and still meets its goal.
    assert (limited > overloaded + 0.5) == (controller == "mpc")


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_imposed_torque_limits_hold_in_science_mode(controller):
    beyond = {"spacecraft.centre_of_pressure": [-0.3, 0.01, 0.01], "spacecraft.dipole": [2, 2, 2]}
    rows = fly(controller, 6000, **beyond, **{"gnc.torque_limit": TABLE_II_TORQUE.tolist()})
    science = np.flatnonzero((rows["mode"][:-10, 0] == 2) & (rows["mode"][10:, 0] == 2))
    peaks = np.abs(rows["torque_command"][science]).max(axis=0)
    assert (peaks <= TABLE_II_TORQUE).all()
    assert (peaks > 0.97 * TABLE_II_TORQUE).any()


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_short_outages_and_outliers_are_ridden_through(controller):
    wild = {"linear": [1e-3] * 3, "angular": [1e-3] * 3}
    faults = [
        {"kind": "spike", "target": "accelerometer", "start": 1500, **wild},
        {"kind": "spike", "target": "accelerometer", "start": 5000, **wild},
        {"kind": "outage", "target": "accelerometer", "start": 5100, "duration": 10},
        {"kind": "outage", "target": "star_tracker", "start": 5200, "duration": 120},
        {"kind": "outage", "target": "gnss", "start": 5400, "duration": 600},
    ]
    rows = fly(controller, 6500, fault=faults)
    assert modes_of(rows) == [1, 2]
    assert np.abs(rows["error"][14000:]).max() < 1e-6
    assert np.abs(rows["attitude_error"][14000:]).max() < 5e-4
    assert not rows["saturated"][14000:].any()


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize(
    "fault", [{"kind": "outage", "duration": 200}, {"kind": "bias_jump", "angular": [2e-7, 0, 0]}]
)
def test_a_lasting_accelerometer_fault_leads_through_a_new_calibration(controller, fault):
    rows = fly(controller, 6000, fault=[{"target": "accelerometer", "start": 3500, **fault}])
    assert modes_of(rows) == [1, 2, 0, 1, 2]
    assert np.abs(rows["attitude_error"][35000:]).max() < 3e-3
    true = rows["angular_bias"][-1] + fault.get("angular", 0)
    np.testing.assert_allclose(rows["angular_bias_estimate"][-1], true, rtol=0.05)


def test_the_feed_forward_takes_the_known_torque_off_the_predictor():
    # A product of inertia makes a steady gyroscopic torque, n^2 J_xy about z.
    still = {"spacecraft.inertia_products": [200, 0, 0], "spacecraft.start_attitude": [0, 0, 0]}
    plain, fed = (fly("emc", 300, **still, **{"gnc.feed_forward": on}) for on in (False, True))
    assert np.abs(fed["attitude_error"]).max() < np.abs(plain["attitude_error"]).max() / 2


def test_soft_limits_shrink_the_planned_residual():
    soft = {"mpc.soft_limits": True, "mpc.linear_limit": [1e-9, 1e-3, 1e-3]}
    tight, free = fly("mpc", 1030, **soft), fly("mpc", 1030)
    assert tight["saturated"][10110:].mean() > 0.9
    assert not free["saturated"][10110:].any()
    assert (
        np.diff(tight["force_command"][10110:, 0]).std()
        < np.diff(free["force_command"][10110:, 0]).std()
    )


def test_the_three_units_have_the_same_ports():
    units = [goce_gnc_component(controller=controller) for controller in CONTROLLERS]
    assert len({(unit.inputs, unit.outputs) for unit in units}) == 1


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_each_unit_passes_fmpys_validation(controller):
    from fmpy.validation import validate_fmu

    assert validate_fmu(str(build_fmu(goce_gnc_component(controller=controller)))) == []


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_equations_in_python_repeat_the_native_unit_through_a_surge(controller):
    settings = {
        "gnc.controller": controller,
        "gnc.calibration_start": 0,
        "gnc.science_start": 10,
        "monitors.acquired_time": 2,
        "monitors.calibration_time": 30,
        "spacecraft.start_attitude": [0, 0, 0],
        "fault": [surge(3, 12)[0] | {"start": 60}],
    }
    system = planner.plan(load_scenario("goce", settings)).system
    unit = next(member for member in system.members if member.name == "gnc1")
    inputs = [Probe("sat1", port.name) for port in unit.model.inputs]
    outputs = [Probe("gnc1", name) for name in ("thrust_command", "mode", "saturated")]
    with open_master(system, inputs + outputs) as master:
        rows = master.advance(800)
        machine = Machine(unit.model)
        for name, value in unit.parameters.items():
            machine[name] = value
        machine.initialize()
        for tick in range(799):
            for probe in inputs:
                machine[probe.port] = rows[probe][tick]
            machine.step()
            np.testing.assert_allclose(
                machine["thrust_command"], rows[outputs[0]][tick + 1], atol=1e-12
            )
        assert rows[outputs[1]][600] == 2
        assert rows[outputs[2]][600:].any()


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_both_builds_fly_alike(dragfree_run, controller):
    settings = {"gnc.controller": controller, "gnc.calibration_start": 0, "gnc.science_start": 300}
    settings["monitors.calibration_time"] = 100
    native, python = (
        dragfree_run("goce", duration=600, set=settings, build=build)
        for build in ("native", "python")
    )
    assert native["gnc1/mode"].values[-1] == 2
    np.testing.assert_allclose(
        python["sat1/thrust"].values, native["sat1/thrust"].values, atol=1e-9
    )


@pytest.mark.parametrize(
    ("scenario", "settings", "cause"),
    [
        ("goce", {"gnc.science_start": 100}, "calibration starts only at 68500 s"),
        ("goce", {"gnc.force_limit": [1e-4, 1e-3, 1e-3]}, "ion_thruster.minimum"),
        ("goce", {"gnc.controller": "pid"}, "emc"),
        ("nggm-10-years", {"gnc.controller": "mpc"}, "no 10 Hz loops"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(scenario, settings, cause):
    with pytest.raises(InputError, match=cause):
        planner.plan(load_scenario(scenario, settings))
