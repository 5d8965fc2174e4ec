import pytest

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.planning.system import Wire


@pytest.fixture(scope="module")
def plan():
    overrides = {"duration": "1 min", "spacecraft.mass": "1.1 t", "gnc.drag_free": False}
    return planner.plan(load_scenario("nggm-inline", overrides))


def test_each_satellite_reads_its_own_members_and_only_partner_ports_cross(plan):
    wires = plan.system.wires
    assert Wire("gnc2", "thrust_command", "sat2", "thrust_command") in wires
    assert Wire("sat1", "delta_v", "orbit1", "delta_v") in wires
    assert Wire("sat2", "gnss_position", "sat1", "partner_gnss_position") in wires
    for wire in wires:
        crosses = {wire.source[-1], wire.target[-1]} == {"1", "2"}
        assert crosses == wire.input.startswith("partner_"), wire


def test_the_flight_software_reads_nothing_but_its_satellite_s_sensors(plan):
    for wire in plan.system.wires:
        if wire.target.startswith("gnc"):
            assert wire.source == wire.target.replace("gnc", "sat")
            sensors = "accelerometer", "star_", "gnss", "tilt", "link", "gyro", "sun_sensor"
            assert wire.output.startswith(sensors)


def test_members_get_the_scenario_s_values_and_their_own_seeds(plan):
    given = {member.name: member.parameters for member in plan.system.members}
    assert given["sat1"]["spacecraft.mass"] == given["sat2"]["spacecraft.mass"] == 1100
    assert given["gnc2"]["gnc.drag_free"] == 0
    assert len({parameters["seed"] for parameters in given.values()}) == len(given)
    assert given["sat1"]["shared_seed"] == given["sat2"]["shared_seed"]
    assert given["sat1"]["partner_start_position"] == given["sat2"]["start_position"]


def test_the_requirements_are_those_of_table_1(plan):
    of_signals = (r for r in plan.requirements if r.kind in ("peak", "spectrum"))
    bounds = {r.name: (r.bound, r.band) for r in of_signals if r.name.startswith("sat")}
    expected = {}
    for sat in ("sat1", "sat2"):
        for title, axes in (("linear", "xyz"), ("angular", ("roll", "pitch", "yaw"))):
            expected |= {f"{sat}.{title}_asd.{axis}": (0.01e-6, (1e-3, 0.1)) for axis in axes}
            expected |= {f"{sat}.{title}_peak.{axis}": (1e-6, None) for axis in axes}
        expected |= {f"{sat}.pointing_asd.{a}": (2e-6, (1e-3, 0.1)) for a in ("pitch", "yaw")}
        expected[f"{sat}.pointing_peak.roll"] = (2e-3, None)
    assert bounds == expected
