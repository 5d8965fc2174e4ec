"""The standalone environment in FMPy, on orbits other than the one that it was exported for."""

import functools

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Member
from cosim.studies.export import standalone
from fmus.plant.playback import playback_component
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint
from fmus.toolchain.compiler import host_target
from fmus.toolchain.machine import Machine
from orbit.errors import DataWarning
from orbit.maths.path import predict
from tests.fmus.hosting import Hosted

# The great storm of May 2024 begins at 17 h.
STORM = {"epoch": "2024-05-10T16:00", "duration": "9 h"}
OUTPUTS = ("density", "wind", "magnetic_field", "solar_pressure")


def environment(settings):
    members = plan(load_scenario("nggm-inline", settings)).system.members
    return next(member for member in members if member.name == "environment1")


@functools.cache
def exported():
    member = environment(STORM)
    twin = standalone.native_twins([member], 9 * 3600.0)[0][member.name].member
    blueprint = Blueprint(twin.model, twin.name, "native", (host_target(),), 2, twin.parameters)
    return member, build_blueprint(blueprint)


def circle(height_m, inclination_deg, steps):
    radius, tilt = 6378137 + height_m, np.radians(inclination_deg)
    ahead = np.sqrt(3.986004415e14 / radius) * np.array([-np.cos(tilt), 0, np.sin(tilt)])
    return predict([0, radius, 0, *ahead], (0, 0, 1), [0.0] + [10.0] * (steps - 1)).T


def started(member, **parameters):
    machine = Machine(member.model)
    for name, value in (member.parameters | parameters).items():
        machine[name] = value
    machine.initialize()
    return machine


def along(track, fmu, step):
    """Give each state as the path, and return the cubics at 0.7 of each period from the second."""
    rows = []
    for count, state in enumerate(track):
        fmu["path_interval"], fmu["path_polynomial"] = (10.0 * count, 1.0), [*state, *[0.0] * 6]
        step()
        cubics = [np.reshape(fmu[f"{name}_polynomial"], (4, -1)) for name in OUTPUTS]
        rows.append(np.polynomial.polynomial.polyval(0.7, np.hstack(cubics)))
    return np.hsplit(np.array(rows), [1, 4, 7])


@pytest.mark.parametrize(("height_m", "inclination_deg"), [(325e3, 89), (400e3, 51.6)])
def test_it_gives_our_surroundings_on_another_orbit(height_m, inclination_deg):
    (member, folder), track = exported(), circle(height_m, inclination_deg, 3240)
    hosted = Hosted(folder).start()
    theirs = along(track, hosted, lambda: hosted.step(10.0))
    start = {"start_position": track[0, :3], "start_velocity": track[0, 3:]}
    full = started(member, **start, horizon=600, with_harmonics=0)  # The track has J2 alone.
    ours = along(track, full, full.step)

    miss = theirs[0] / ours[0] - 1
    assert ours[0].max() > 2 * ours[0].min()
    assert np.sqrt(np.mean(miss**2)) < 0.01 and np.abs(miss).max() < 0.03
    np.testing.assert_allclose(theirs[1], ours[1], rtol=0, atol=0.05)
    np.testing.assert_allclose(theirs[2], ours[2], rtol=0, atol=1e-9)
    np.testing.assert_allclose(theirs[3], ours[3], rtol=0, atol=2e-8)
    assert (ours[3] == 0).any()


@pytest.mark.parametrize("height_m", [250e3, 470e3])
def test_outside_its_heights_it_says_so(height_m):
    hosted = Hosted(exported()[1]).start()
    with pytest.raises(FMICallException):
        along(circle(height_m, 89, 2), hosted, lambda: hosted.step(10.0))
    assert "heights from 26" in hosted.log[-1][2]


def test_alone_it_follows_its_own_orbit_until_its_span_ends():
    hosted = Hosted(exported()[1]).start()
    hosted.step(9 * 3600.0)
    assert 1e-12 < hosted["density"][0] < 1e-10
    with pytest.raises(FMICallException):
        hosted.step(30.0)
    assert "outside the 32400 s from 2024-05-10T16:00:00 UTC" in hosted.log[-1][2]


@pytest.mark.filterwarnings("ignore:.*the air has nothing above")
def test_measured_air_is_replayed_at_any_height(tmp_path):
    rows = [f"2022-09-20T00:{k:02}:00,{5 + np.sin(k):.4f}e-12,{20 * k},-100" for k in range(30)]
    head = "utc,density_kg_m3,crosswind_east_m_s,crosswind_north_m_s"
    (tmp_path / "air.csv").write_text("\n".join([head, *rows]))
    member = environment({"environment.density_file": tmp_path / "air.csv", "duration": 1200})
    twin = started(standalone.native_twins([member], 1200.0)[0][member.name].member)
    track = circle(600e3, 60, 120)
    full = started(
        member, start_position=track[0, :3], start_velocity=track[0, 3:], with_harmonics=0
    )
    theirs, ours = along(track, twin, twin.step), along(track, full, full.step)
    np.testing.assert_allclose(theirs[0], ours[0], rtol=1e-3)
    np.testing.assert_allclose(theirs[1], ours[1], rtol=0, atol=0.05)
    assert twin["failure"] == 0


def test_tables_stop_at_their_size_limit_with_a_warning(monkeypatch):
    monkeypatch.setattr(standalone, "MAX_TABLE_VALUES", 2000)
    with pytest.warns(DataWarning, match="size limit"):
        found, covered_s = standalone.native_twins([environment({})], 86400.0)
    assert 3600 < covered_s < 4 * 3600
    assert f"the {covered_s:g} s from" in found["environment1"].member.model.description


def test_a_played_file_is_replayed_from_a_table():
    table = np.array([[0.0, 1.0], [2.0, 5.0]]).tobytes()
    player = Member("push", playback_component(outputs='[["force", "N", 1]]', table=table), 0.1)
    twin, rows = standalone.native_twins([player], 3.0)[0]["push"]
    folder = build_blueprint(Blueprint(twin.model, "push", "native", (host_target(),), table=rows))
    hosted = Hosted(folder).start()
    assert [hosted.step(1.0)["force"][0] for _ in range(3)] == pytest.approx([3, 5, 5])
