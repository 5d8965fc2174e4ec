import warnings

import numpy as np
import pymsis
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from skyfield.framelib import itrs

from cosim import cli
from cosim.planning.planner import load_scenario
from cosim.planning.world import world
from cosim.results.folder import claimed_file
from cosim.studies.propagate.api import propagate
from orbit.environment.space_weather import packaged_weather
from orbit.errors import InputError
from orbit.gravity.field import EARTH_GM, egm2008
from orbit.motion.integrator import Coast
from orbit.readers import start_states
from orbit.time.timescales import Epoch
from tests.orbit import independent_gravity as independent

STATE = [5451207.849, 3193595.498, 2299098.063, -2343.823034, -1207.394812, 7234.400925]
EPOCH = "2021-03-20T00:00:00"
START = [f"--state={','.join(map(str, STATE))}", f"--epoch={EPOCH}"]
RADIUS = 6723137.0
SPEED = np.sqrt(EARTH_GM / RADIUS)
CIRCLE = [RADIUS, 0, 0, 0, 0, SPEED]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_csv(path):
    lines = path.read_text("ascii").splitlines()
    epoch = next(line.split()[-1] for line in lines if "# epoch_utc" in line)
    return epoch, np.loadtxt([line for line in lines if line[0].isdigit()], delimiter=",", ndmin=2)


def worst(a, b):
    return np.linalg.norm(a - b, axis=1).max()


@pytest.mark.parametrize(("name", "forces"), [("", "gravity"), ("_sunmoon", "gravity,sunmoon")])
def test_a_day_agrees_with_orekit(reference_data, tmp_path, name, forces):
    _, expected = read_csv(reference_data / "oracle" / f"nggm345_grav32{name}.csv")
    options = ["--duration=24h", "--step=10min", f"--forces={forces}", "--out=orbit.csv"]
    assert cli.main(["propagate", *START, *options]) == 0
    epoch, rows = read_csv(tmp_path / "orbit.csv")
    assert epoch == EPOCH
    np.testing.assert_array_equal(rows[0], expected[0])
    np.testing.assert_array_equal(rows[:, 0], expected[:, 0])
    assert worst(rows[:, 1:4], expected[:, 1:4]) < 2e-3


def test_grace_fo_is_followed_as_well_as_orekit_follows_it(reference_data):
    ours, flown = [], []
    for path in sorted((reference_data / "real").glob("gracefo_*.csv")):
        epoch, rows = read_csv(path)
        ours.append(propagate(state=rows[0, 1:], epoch=epoch, duration="6 h", degree=70).position)
        flown.append(rows[:361, 1:4])
        assert worst(ours[-1], flown[-1]) < 1.5 * 6.0
    ranges = [np.linalg.norm(np.subtract(*pair), axis=1) for pair in (ours, flown)]
    assert np.abs(np.subtract(*ranges)).max() < 1.5 * 0.056


def scipy_orbit(epoch, state, times):
    """Degree 32, Sun and Moon, sharing only the coefficients with the product."""
    field, grid = egm2008(32), np.arange(-300.0, times[-1] + 301, 60.0)
    instants = independent.skyfield_times(Epoch.parse(epoch), grid)
    rotation = CubicSpline(grid, np.moveaxis(itrs.rotation_at(instants), -1, 0))
    bodies = CubicSpline(grid, np.stack(independent.sun_and_moon(instants), axis=1))

    def rate(time, state):
        r, turn = state[:3], rotation(time)
        pull = turn.T @ independent.spherical_acceleration(field, turn @ r)
        for gm, body in zip((1.32712440041e20, 4.9028001e12), bodies(time), strict=True):
            pull += gm * ((body - r) / np.linalg.norm(body - r) ** 3)
            pull -= gm * body / np.linalg.norm(body) ** 3
        return np.r_[state[3:], pull - field.gm * r / np.linalg.norm(r) ** 3]

    options = {"rtol": 1e-13, "atol": 1e-9, "max_step": 40, "t_eval": times}
    return solve_ivp(rate, (0, times[-1]), state, "DOP853", **options).y.T


@pytest.mark.parametrize(
    ("epoch", "state", "hours"),
    [
        ("2016-12-31T22:30:00", STATE, 3),
        pytest.param("2015-06-30T12:00:00", STATE, 24, marks=pytest.mark.slow),
        pytest.param(
            "2003-10-29T03:00:00", [6.6e6, 0, 0, 0, -5e3, 6.4e3], 24, marks=pytest.mark.slow
        ),
    ],
)
def test_other_dates_and_leap_seconds_agree_with_scipy(epoch, state, hours):
    ours = propagate(state=state, epoch=epoch, duration=3600 * hours, step=97.3)
    expected = scipy_orbit(epoch, state, ours.time)
    assert worst(ours.position, expected[:, :3]) < 4e-4 * hours
    assert worst(ours.velocity, expected[:, 3:]) < 4e-7 * hours


@pytest.mark.parametrize(
    ("duration", "step", "times"),
    [
        (25.5, 7, [0, 7, 14, 21, 25.5]),
        (0.3, 0.1, [0, 0.1, 0.2, 0.3]),
        (5, 60, [0, 5]),
        (500_000, 250_000, [0, 250_000, 500_000]),
        (200_020, 10, np.arange(0, 200_021, 10)),
    ],
)
def test_rows_come_at_each_step_and_at_the_end(duration, step, times):
    flown = propagate(state=STATE, epoch=EPOCH, duration=duration, step=step)
    np.testing.assert_allclose(flown.time, times, rtol=1e-15)
    end = propagate(state=STATE, epoch=EPOCH, duration=duration + 100, step=duration)
    np.testing.assert_allclose(flown.position[-1], end.position[1], rtol=0, atol=1e-6)


def test_an_oem_stamps_the_leap_second_and_reads_back(tmp_path):
    epoch = "2016-12-31T23:59:30"
    flown = propagate(state=STATE, epoch=epoch, duration=300, step=30, out="orbit.oem")
    text = (tmp_path / "orbit.oem").read_text()
    assert "\n2016-12-31T23:59:60.000000 " in text
    assert "STOP_TIME = 2017-01-01T00:04:29.000000\n" in text
    (back,) = start_states("orbit.oem", epoch=Epoch.parse("2017-01-01T00:00:59"))
    np.testing.assert_allclose(back.position, flown.position[3], rtol=0, atol=1e-5)
    np.testing.assert_allclose(back.velocity, flown.velocity[3], rtol=0, atol=1e-8)


def energy(flown):
    return np.sum(flown.velocity**2, axis=1) / 2 - EARTH_GM / np.linalg.norm(flown.position, axis=1)


def test_drag_does_the_work_that_pymsis_densities_give():
    options = {"state": CIRCLE, "epoch": EPOCH, "duration": 5490, "step": 30, "degree": 0}
    flown = propagate(**options, forces="gravity,drag", mass="500 kg", area=2, drag_coefficient=2.2)
    times = independent.skyfield_times(Epoch.parse(EPOCH), flown.time)
    from skyfield.api import wgs84
    from skyfield.positionlib import Geocentric
    from skyfield.units import Distance

    place = wgs84.geographic_position_of(Geocentric(Distance(m=flown.position.T).au, t=times))
    count = len(flown.time)
    # The observed indices of that day.
    history = packaged_weather().ap_history(Epoch.parse(EPOCH).day, flown.time)
    density = pymsis.calculate(
        np.datetime64(EPOCH) + flown.time.astype("timedelta64[s]"),
        place.longitude.degrees,
        place.latitude.degrees,
        place.elevation.km,
        [73.1] * count,
        [74.7] * count,
        np.column_stack([[27] * count, history]),
        version=0,
        geomagnetic_activity=-1,
    )[:, 0]
    work = np.trapezoid(-0.5 * 2.2 * 2 / 500 * density * SPEED**3, flown.time)
    # Wind, co-rotation and the blend of the indices at midnight are left out of the expected work.
    assert energy(flown)[-1] - energy(flown)[0] == pytest.approx(work, rel=0.08)


def test_sunlight_pushes_away_from_the_sun():
    options = {"state": CIRCLE, "epoch": EPOCH, "duration": 100, "step": 100, "degree": 0}
    pushed = propagate(**options, forces="gravity,srp", mass=10, area=2, reflectivity=1.5)
    gain = pushed.velocity[-1] - propagate(**options, forces="gravity").velocity[-1]
    # At the March equinox the Sun is along x, at 0.996 au; 1361 W/m2 give 4.54e-6 Pa at 1 au.
    expected = 4.54e-6 / 0.996**2 * 1.5 * 2 / 10 * 100
    np.testing.assert_allclose(gain, [-expected, 0, 0], rtol=0, atol=0.015 * expected)


def test_the_tides_option_reaches_the_orbit():
    with_tides = propagate(state=STATE, epoch=EPOCH, duration=3000, forces="gravity,tides")
    coasts = [Coast(egm2008(32), Epoch.parse(EPOCH), False, tides) for tides in (True, False)]
    same, other = (coast.after(STATE, 3000)[:3] - with_tides.position[-1] for coast in coasts)
    assert np.linalg.norm(same) < 1e-4
    assert np.linalg.norm(other) > 0.1


@pytest.mark.slow
def test_degree_360_from_a_file_crosses_the_pole(tmp_path):
    field, epoch = independent.kaula_field(360, seed=6), Epoch.parse(EPOCH)
    (tmp_path / "fine.gfc").write_text(independent.gfc_text(field))
    state = [0, -1e6, 6.45e6, 0, 7.72e3, 1.2e3]
    flown = propagate(
        state=state, epoch=EPOCH, duration=300, gravity="fine.gfc", degree=360, forces="gravity"
    )
    grid = np.arange(-60.0, 400.0, 20.0)
    turns = np.moveaxis(itrs.rotation_at(independent.skyfield_times(epoch, grid)), -1, 0)
    rotation = CubicSpline(grid, turns)

    def rate(time, state):
        r, turn = state[:3], rotation(time)
        pull = turn.T @ independent.spherical_acceleration(field, turn @ r)
        return np.r_[state[3:], pull - field.gm * r / np.linalg.norm(r) ** 3]

    end = solve_ivp(rate, (0, 300), state, "DOP853", rtol=1e-13, atol=1e-9, max_step=5).y[:3, -1]
    coarser = Coast(field.truncated(250), epoch, False).after(state, 300)[:3]
    assert np.linalg.norm(flown.position[-1] - end) < 1e-6
    assert np.linalg.norm(coarser - end) > 1e-5


def test_a_fall_stops_with_status_3_and_keeps_the_rows(tmp_path, capsys):
    arguments = ["--state=6778137,0,0,0,3000,0", f"--epoch={EPOCH}", "--duration=300d"]
    assert cli.main(["propagate", *arguments, "--out=fall.csv"]) == 3
    assert "orbit1 broke the run at t = 290 s: the orbit has re-entered" in capsys.readouterr().err
    assert read_csv(tmp_path / "fall.csv")[1][:, 0].tolist() == [0, 60, 120, 180, 240]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "No start"),
        (["some.tle", *START], "Both a file"),
        (["missing.tle"], "no such file"),
        (START[:1], "needs its time"),
        ([*START, "--epoch=yesterday"], "--epoch: 'yesterday'"),
        ([*START, "--epoch=2100-01-01"], "do not lie between"),
        ([*START, "--state=1,2,3"], "not six numbers"),
        ([*START, "--state=7e6,0,0,0,nan,0"], "not finite"),
        ([*START, "--state=6723,0,0,0,7.7,0"], "6.7 km from the Earth's centre"),
        ([*START, "--state=7e6,0,0,0,12000,0"], "escapes the Earth"),
        ([*START, "--state=2.6e7,0,0,0,3900,0", "--forces=gravity,drag"], "the drag model"),
        ([*START, "--duration=-1h"], "not above zero"),
        ([*START, "--duration=3kg"], "--duration"),
        ([*START, "--step=1e-9"], "rows"),
        ([*START, "--degree=121"], "add --gravity"),
        ([*START, "--degree=-1"], "--degree"),
        ([*START, "--gravity=small.gfc", "--degree=5"], "small.gfc:4: max_degree is 4"),
        ([*START, "--forces=gravity,wind"], "'wind'"),
        ([*START, "--forces=drag"], "add gravity"),
        ([*START, "--mass=5"], "no effect"),
        ([*START, "--out=orbit.txt"], ".csv or .oem"),
        ([*START, "--out=mine.csv"], "not an earlier result"),
        ([*START, "--out=mine.csv/orbit.csv"], "Cannot write to"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(tmp_path, capsys, arguments, cause):
    (tmp_path / "mine.csv").write_text("precious")
    (tmp_path / "small.gfc").write_text(independent.gfc_text(egm2008(4)))
    assert cli.main(["propagate", "--duration=1h", "--out=orbit.csv", *arguments]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert "Fix: " in message
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine.csv", "small.gfc"]
    assert (tmp_path / "mine.csv").read_text() == "precious"


def test_an_earlier_result_is_replaced_unless_it_is_the_input(tmp_path):
    for duration in (900, 600):
        propagate(state=STATE, epoch=EPOCH, duration=duration, satellite="a\nb", out="orbit.oem")
    text = (tmp_path / "orbit.oem").read_text()
    assert "STOP_TIME = 2021-03-20T00:10:00" in text
    assert "OBJECT_NAME = a?b\n" in text
    with pytest.raises(InputError, match="also an input"):
        propagate("orbit.oem", duration=60, out=tmp_path / "orbit.oem")
    with claimed_file(tmp_path / "busy.csv"), pytest.raises(InputError, match="in use"):
        propagate("orbit.oem", duration=60, out="busy.csv")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"environment.gravity_degree": 121}, "ends at degree 120"),
        ({"environment.gravity_file": "moon.gfc"}, "not the Earth's"),
        ({"orbit.start": "high.oem"}, "beyond the range"),
        ({"orbit.satellite": "GOCE"}, "set orbit.start"),
        ({"formation.kind": "pendulum", "orbit.inclination": "20 deg"}, "too wide"),
        ({"formation.distance": "10 km", "formation.error.distance": "-9 km"}, "more than half"),
    ],
)
def test_a_run_refuses_a_world_beyond_its_models(tmp_path, settings, cause):
    moon = independent.gfc_text(egm2008(4)).replace(repr(EARTH_GM), "4.9028e12")
    (tmp_path / "moon.gfc").write_text(moon)
    propagate(state=[2.6e7, 0, 0, 0, 3900, 0], epoch=EPOCH, duration=600, out="high.oem")
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=cause):
        world(load_scenario("nggm-inline", settings), 2)
