import dataclasses

import numpy as np
import pytest

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from cosim.studies.run import run
from fmus.devices import truth
from fmus.devices.accelerometer import Accelerometer
from fmus.devices.gnss import Gnss
from fmus.devices.thrusters import Thrusters
from fmus.plant.faults import Entry, fault_player
from fmus.toolchain.machine import Machine
from orbit.errors import InputError

START_S, END_S = 600, 620
DURING = slice(10 * START_S + 1, 10 * END_S + 1)
"""The rows published at the end of the ticks that a fault covers."""
VALID = [f"{s}_valid" for s in ("accelerometer", "star_tracker", "gnss", "tilt", "link")]
WATCHED = ("thrust", "accelerometer_linear", "accelerometer_angular", "drag_acceleration", *VALID)


def plan_with(*faults, **settings):
    return planner.plan(load_scenario("nggm-inline", {"fault": list(faults), **settings}))


def fly(*others, **fault):
    """Return every tick of the plants' outputs over 640 s."""
    faults = [{"start": START_S, "duration": END_S - START_S, **fault}] if fault else []
    probes = [Probe(member, port) for member in ("sat1", "sat2") for port in WATCHED]
    with open_master(plan_with(*others, *faults).system, probes) as master:
        return {f"{p.member}/{p.port}": rows.copy() for p, rows in master.advance(6400).items()}


@pytest.fixture(scope="module")
def healthy():
    return fly()


def test_a_thruster_that_is_off_gives_nothing_for_just_that_time(healthy):
    faulty = fly(kind="off", target="sat1.thruster3")
    thrust = faulty["sat1/thrust"]
    # The thrust dies away, and comes back, with the thruster's 50 ms lag.
    assert thrust[DURING, 2][10:].max() < 1e-12
    assert thrust[DURING.stop, 2] > 1e-5
    assert np.delete(thrust[DURING], 2, axis=1).all()
    assert faulty["sat2/thrust"][DURING].all()
    np.testing.assert_array_equal(thrust[: DURING.start], healthy["sat1/thrust"][: DURING.start])


def test_a_degraded_thruster_gives_its_fraction(healthy):
    thrust = fly(kind="degraded", target="Sat2/Thruster[8]", factor="70 %")["sat2/thrust"]
    ratio = thrust[DURING.start] / healthy["sat2/thrust"][DURING.start]
    # Over its first 0.1 s, a lag of 50 ms delivers this much of a step on average.
    delivered = 1 - 0.5 * (1 - np.exp(-2))
    np.testing.assert_allclose(ratio, [1] * 7 + [1 - 0.3 * delivered], rtol=0.01)


def test_a_stuck_thruster_no_longer_follows_its_commands():
    # A storm calls for more forward thrust.
    storm = {"kind": "storm", "factor": 4, "start": START_S + 5, "ramp": 5}
    free = fly(storm)["sat1/thrust"][DURING, 0]
    stuck = fly(storm, kind="stuck", target="sat1.thruster1")["sat1/thrust"][DURING, 0]
    assert free[-50:].mean() - free[:50].mean() > 1e-4
    # What is left is the thruster's own noise, of a few micronewtons.
    assert np.abs(stuck - free[0]).max() < 2e-5


def test_a_bias_jump_adds_to_the_reading(healthy):
    size = {"linear": [1e-6, 0, -2e-6], "angular": [0, 3e-7, 0]}
    faulty = fly(kind="bias_jump", target="sat1.accelerometer", duration=None, **size)
    for motion, expected in size.items():
        change = faulty[f"sat1/accelerometer_{motion}"] - healthy[f"sat1/accelerometer_{motion}"]
        assert not change[: DURING.start].any()
        np.testing.assert_allclose(change[DURING.start], expected, atol=1e-18)


def test_a_spike_lasts_one_tick(healthy):
    faulty = fly(kind="spike", target="sat1.accelerometer", duration=None, linear=[0, 4e-5, 0])
    change = (faulty["sat1/accelerometer_linear"] - healthy["sat1/accelerometer_linear"])[:, 1]
    assert change[DURING.start] == pytest.approx(4e-5)
    assert change[DURING.start - 1] == change[DURING.start + 1] == 0


@pytest.mark.parametrize("sensor", ["accelerometer", "star_tracker", "gnss", "tilt", "link"])
def test_an_outage_silences_that_sensor_alone(healthy, sensor):
    faulty = fly(kind="dropout" if sensor == "accelerometer" else "outage", target=f"sat1.{sensor}")
    lost = {port: (healthy[f"sat1/{port}"] - faulty[f"sat1/{port}"]).sum() / 10 for port in VALID}
    assert lost == {port: 20 if port == f"{sensor}_valid" else 0 for port in VALID}


def test_a_storm_ramps_the_drag_of_both_satellites(healthy):
    faulty = fly(kind="storm", factor=10, wind_factor=1, ramp=4)
    for member in ("sat1", "sat2"):
        name = f"{member}/drag_acceleration"
        ratio = faulty[name][DURING.start - 1 :, 0] / healthy[name][DURING.start - 1 :, 0]
        # Before, half way up, at the top and after. Solar pressure is part of the drag signal.
        np.testing.assert_allclose(ratio[[0, 21, 100, 201]], [1, 5.5, 10, 1], rtol=0.05)


def test_a_storm_strengthens_the_cross_wind(healthy):
    calm = healthy["sat1/drag_acceleration"][DURING.start + 1, 1:]
    small, double = (
        fly(kind="storm", factor=1, wind_factor=factor, ramp=0)["sat1/drag_acceleration"][
            DURING.start + 1, 1:
        ]
        - calm
        for factor in (1.1, 1.2)
    )
    assert np.abs(small).min() > 1e-12
    # Drag is not quite linear in the wind.
    np.testing.assert_allclose(double, 2 * small, rtol=0.03)


def test_losing_a_thruster_is_a_failed_requirement_with_its_time(tmp_path):
    settings = {
        "verdict.settle": 6000,
        "fault": [{"kind": "off", "target": "sat2.thruster1", "start": 7000}],
    }
    result = run("nggm-inline", duration=12_000, set=settings, out=tmp_path, report=False)
    failed = [verdict for verdict in result.verdicts.values() if verdict.verdict == "fail"]
    assert (result.status, result.exit_status) == ("finished", 1)
    peaks = [verdict for verdict in failed if verdict.kind == "peak"]
    assert all(verdict.first_violation_s > 7000 for verdict in peaks)
    assert any(verdict.name.startswith("sat2") for verdict in peaks)
    (event,) = [event for event in result.events if event.kind == "fault"]
    assert dataclasses.astuple(event)[:5] == (7000, None, "fault", "sat2", "thruster1 off")


def test_overlapping_entries_multiply_add_or_switch():
    devices = Thrusters(), Accelerometer(), Gnss()
    inputs = {fault.port.name: fault.port for d in devices for fault in d.part.faults}
    ports = ("fault_thrust_factor", "fault_linear_offset", "fault_gnss_outage")
    entries = [
        Entry(inputs[port], 0, value, start, start + 2)
        for start, values in enumerate([(0.5, 2, 1), (0.2, 3, 1)])
        for port, value in zip(ports, values, strict=True)
    ]
    model, parameters = fault_player([*inputs.values()], entries, short=True)
    player = Machine(model)
    for name, value in parameters.items():
        player[name] = value
    player.initialize()
    seen = []
    for _ in range(4):
        seen.append([player[port][0] for port in ports])
        player.step(10)
    np.testing.assert_allclose(seen, [[0.5, 2, 1], [0.1, 5, 1], [0.2, 3, 1], [1, 0, 0]])


@pytest.mark.parametrize("seed", range(3))
def test_any_timetable_plays_as_its_entries_say(seed):
    """Up to a dozen ramps overlap, which is more than the player follows between its readings."""
    random, times = np.random.default_rng(seed), np.arange(300) / 10
    ports = [fault.port for fault in Accelerometer().part.faults[:1] + truth.STORM]
    expected, entries = np.tile([0.0, 0, 0, 1, 1], (300, 1)), []
    for channel in random.integers(5, size=60):
        start, length = random.integers(0, 250) / 10 * (len(entries) > 2), random.integers(1, 9)
        value, ramp = random.uniform(0, 2), random.choice([0, 0.3, length / 2])
        port, element = (ports[0], channel) if channel < 3 else (ports[channel - 2], 0)
        entries.append(Entry(port, element, value, start, start + length, ramp))
        inside = np.minimum(times + 1e-4 - start, start + length - times - 1e-4)
        rise = np.clip(inside / ramp, 0, 1) if ramp else inside > 0
        weight, so_far = 3 * rise**2 - 2 * rise**3, expected[:, channel]
        so_far += weight * value if channel < 3 else so_far * weight * (value - 1)
    model, parameters = fault_player(ports, entries, short=True)
    player = Machine(model)
    for name, value in parameters.items():
        player[name] = value
    player.initialize()
    for row in expected:
        np.testing.assert_allclose(np.concatenate([player[p.name] for p in ports]), row, rtol=1e-9)
        player.step()


def test_the_number_and_times_of_faults_change_no_fmu():
    fault = {"kind": "bias_jump", "target": "accelerometer", "linear": [1e-9] * 3}
    many = [{**fault, "angular": [1e-9] * 3, "start": 7 * k} for k in range(200)]
    few = {"kind": "off", "target": "thruster1", "start": 5}
    one, other = (plan_with(*faults).system.member("faults", 1) for faults in (many, [few]))
    assert one.model is other.model
    exported = planner.plan(load_scenario("nggm-inline", {"fault": [few]}), exported=True)
    assert exported.system.member("faults", 1).parameters["start"] == (5, 0, 0, 0)
    with pytest.raises(InputError, match="more than 200"):
        plan_with(*many, few)


def test_only_a_struck_satellite_gets_a_faults_fmu():
    plan = plan_with({"kind": "outage", "target": "sat2.tilt sensor", "start": 5})
    assert [m.name for m in plan.system.members if "faults" in m.name] == ["faults2"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"target": "sat3.gnss"}, 'is "sat3.gnss", which no fault of kind outage'),
        ({"target": "sat1.startraker"}, 'like "sat1.star_tracker"'),
        ({"kind": "off", "target": "sat1.thruster9"}, "thruster7 or thruster8"),
        ({"kind": "off"}, "no fault of kind off"),
        ({"target": None}, "target is missing"),
        ({"kind": "melted"}, "not one of its choices"),
        ({"start": "25 h"}, "the run ends at 86400 s"),
        ({"start": -1}, "below the limit"),
        ({"duration": 0.5}, "too short"),
        ({"duration": -60}, "too short"),
        ({"factor": 2}, "means nothing for kind outage"),
        ({"kind": "degraded", "target": "thruster1"}, "what fraction"),
        ({"kind": "degraded", "target": "thruster1", "factor": 70}, "what fraction"),
        ({"kind": "spike", "target": "accelerometer"}, "both zero"),
        ({"kind": "storm", "target": None, "factor": 0.5}, "no storm"),
        ({"kind": "storm", "target": None, "ramp": 31}, "half the duration"),
    ],
)
def test_an_impossible_fault_is_refused_with_the_cause(fault, message):
    with pytest.raises(InputError, match=message):
        plan_with({"kind": "outage", "target": "sat1.gnss", "start": 10, "duration": 60, **fault})
