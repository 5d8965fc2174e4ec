"""`environment.density_file` and `density_scale`, as the satellite sees them."""

import numpy as np
import pytest
from skyfield.api import load, wgs84
from skyfield.framelib import itrs
from skyfield.positionlib import Geocentric
from skyfield.units import Distance

import cosim
from cosim.planning.planner import load_scenario, plan
from fmus.toolchain.machine import Machine
from orbit.environment.measured_air import read_density
from orbit.errors import DataWarning, InputError, RunError
from orbit.time.timescales import Epoch

START = Epoch.parse("2022-09-20")
pytestmark = pytest.mark.filterwarnings("ignore:.*the air has nothing above")


def wave(seconds):
    return 5e-12 * (1 + 0.3 * np.sin(2 * np.pi * np.asarray(seconds) / 400))


def table(seconds, density=wave, wind=""):
    head = "utc,density_kg_m3" + ",crosswind_east_m_s,crosswind_north_m_s" * bool(wind)
    return "\n".join([head, *(f"{START.plus(t)},{density(t):.6e}{wind}" for t in seconds)]) + "\n"


TIMES = np.arange(-60.0, 2000, 30)


@pytest.fixture
def settings(tmp_path):
    def settings(text, **more):
        (tmp_path / "air.csv").write_text(text)
        return {"environment.density_file": tmp_path / "air.csv", "duration": 1800} | more

    return settings


def members(settings):
    return {m.name: m for m in plan(load_scenario("nggm-inline", settings)).system.members}


def published(settings, steps=180, name="density"):
    """Return the outputs of the environment by itself, a row for each 10 s."""
    member = members(settings)["environment1"]
    machine = Machine(member.model)
    for key, value in member.parameters.items():
        machine[key] = value
    machine["path_interval"] = 0.0, 0.0
    machine.initialize()
    rows = []
    for _ in range(steps):
        rows.append(machine[name].copy())
        machine.step()
    return np.array(rows)


def test_the_file_is_followed_between_its_rows_and_scaled(settings):
    cubics = published(
        settings(table(TIMES), **{"environment.density_scale": 2}), name="density_polynomial"
    )
    expected = 2 * wave(10 * np.arange(180) + 7)
    np.testing.assert_allclose(np.polynomial.polynomial.polyval(0.7, cubics.T), expected, rtol=1e-3)


def test_the_scale_multiplies_the_model():
    plain, scaled = (published({"environment.density_scale": k}, 5) for k in (1, 0.75))
    np.testing.assert_allclose(scaled, 0.75 * plain, rtol=1e-12)


def test_a_scenario_may_choose_the_daily_index():
    # At 06:00 the great storm of that evening had not begun, but the day's Ap of 105 counts it.
    daily, timed = (
        published({"epoch": "2024-05-10T06:00", "environment.ap_history": flag}, 1)
        for flag in (False, True)
    )
    assert daily / timed > 1.2


def test_rows_closer_than_the_period_do_not_alias(settings):
    text = table(np.arange(-20.0, 300), lambda t: 5e-12 * (1 + 0.1 * np.cos(2 * np.pi * t / 10)))
    np.testing.assert_allclose(published(settings(text, duration=250), 25), 5e-12, rtol=5e-3)


def test_the_satellite_feels_the_file_and_its_wind(settings):
    text = table(TIMES, wind=",-300,100")
    calm = {"turbulence.density": 0, "turbulence.wind": [0, 0]}
    flown = cosim.run("nggm-inline", set=settings(text, duration=120) | calm, report=False)
    drag = flown["sat1/drag_acceleration"]
    ratio = np.linalg.norm(drag.values, axis=1)[2:] / wave(drag.time[2:])
    # Turbulence would give 3 %. What is left is the slow change of airspeed and attitude.
    assert np.std(ratio) / np.mean(ratio) < 0.005

    air, position = flown["environment1/air_velocity"], flown["orbit1/position"]
    when = air.time[-1]
    time = load.timescale().utc(2022, 9, 20, 0, 0, when)
    place = Geocentric(Distance(m=position.values[position.time == when][0]).au, t=time)
    spin = 7.292115e-5 * itrs.rotation_at(time)[2]
    wind = air.values[-1] - np.cross(spin, place.xyz.m)
    north, east, up = wgs84.subpoint_of(place).rotation_at(time) @ wind
    np.testing.assert_allclose([east, north, up], [-300, 100, 0], atol=0.5)


def test_without_a_crosswind_all_of_the_winds_turbulence_stays(settings):
    parameters = members(settings(table(TIMES, wind=",,")))["sat2"].parameters
    assert parameters["unresolved_air.corners"] == (0.01, 1e-7, 1e-7)


def test_a_short_gap_is_bridged_with_a_warning(settings):
    text = table(TIMES).replace(f"{wave(300):.6e}", "NaN", 1)
    with pytest.warns(DataWarning, match="gap from 2022-09-20T00:04:30 to 2022-09-20T00:05:30"):
        density = published(settings(text), 31)[30]
    assert density == pytest.approx(np.sqrt(wave(270) * wave(330)), rel=1e-5, abs=0)


def test_an_exported_fmu_stops_beyond_its_rows(settings):
    with pytest.raises(RunError, match="outside the measured density"):
        published(settings(table(TIMES)), 220)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(TIMES[3:]), "covers 2022-09-20T00:00:30 to .* the run 2022-09-20T00:00:00 to"),
        (table(TIMES[:40]), "to 2022-09-20T00:18:30, and the run .* to 2022-09-20T00:30:00"),
        (table([*TIMES[:9], *TIMES[40:]]), "no values from 2022-09-20T00:03:00 to .*T00:19:00"),
        (table(TIMES)[:-2], ":70: density_kg_m3 .* no density of air"),
        (table(TIMES, lambda t: -wave(t)), ":2: density_kg_m3 .* no density of air"),
        (table(TIMES).replace(":30,", ":00,"), ":3: utc .* other values"),
        (table(TIMES).replace("2022-09-20", "05/09/2022"), ":4: .* tell the day from the month"),
        (table(TIMES, wind=",1,2").replace("north", "up"), "no column crosswind_north_m_s"),
    ],
    ids=lambda value: value[:30] if "\n" not in value else "",
)
def test_a_file_that_cannot_serve_is_refused_with_dates_or_lines(settings, text, message):
    with pytest.raises(InputError, match=message):
        members(settings(text))


def test_a_gap_outside_the_run_and_the_order_of_rows_do_not_matter(settings):
    text = table([9000.0, *TIMES[::-1], 0.0]).replace("2022-09-20T", "20 Sep 2022 ")
    expected = published(settings(table(TIMES)), 20)
    np.testing.assert_allclose(published(settings(text), 20), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "epoch"),
    [("CHAMP_2003-11-20", "2003-11-20T15:00:20"), ("GRACE-FO-A_2024-05-11", "2024-05-11T06:00:15")],
)
def test_the_peak_of_a_measured_storm_replays(reference_data, name, epoch):
    path = reference_data / "flown" / f"density_30s_{name}.csv"
    settings = {"environment.density_file": path, "epoch": epoch, "duration": "6 h"}
    cubics = published(settings, 2160, "density_polynomial")[2::3]
    first, seconds, values = read_density(path)
    row = np.searchsorted(seconds, Epoch.parse(epoch).seconds_since(first))
    # The rows fall 7 s into every third cubic.
    ratio = np.polynomial.polynomial.polyval(0.7, cubics.T) / values[row : row + 720, 0]
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 1e-3
