"""The environment as `sat` sees it, along an SGP4 orbit, against direct calls of the libraries."""

import datetime
import functools
from types import SimpleNamespace

import numpy as np
import pymsis
import pytest
from scipy.signal import periodogram
from sgp4.api import WGS72, Satrec
from skyfield.api import load, wgs84
from skyfield.framelib import itrs
from skyfield.positionlib import Geocentric
from skyfield.units import Distance

from fmus.plant.environment import environment_component
from fmus.toolchain.machine import Machine
from orbit.environment.space_weather import ROW, SpaceWeather
from orbit.gravity.field import egm2008
from orbit.motion.integrator import Coast
from orbit.time.almanac import SUN, almanac
from orbit.time.timescales import Epoch

EPOCH = Epoch.parse("2022-09-20T18:00:00")
CUBICS = ("density", "wind", "magnetic_field", "solar_pressure")
# A storm begins at midnight, and the density nearly doubles.
DAYS = [(100, 120, 5), (160, 120, 5), (160, 120, 120), (160, 120, 120)]
WEATHER = SpaceWeather(
    np.array(
        [(EPOCH.day - 1 + k, *day, False, *[np.nan] * 8) for k, day in enumerate(DAYS)], dtype=ROW
    ),
    "test",
)


def track(seconds, inclination=90.0, turns=15.75, drag=0.0):
    """Return the states on an orbit with J3, J4 and drag, which the FMU cannot foresee."""
    model = Satrec()
    motion = turns * 2 * np.pi / 1440
    model.sgp4init(
        WGS72, "i", 1, 26561.0, drag, 0, 0, 1e-3, 1, np.radians(inclination), 0, motion, 0.4
    )

    def position(at):
        return 1e3 * model.sgp4_array(np.full(len(at), model.jdsatepoch), at / 86400)[1]

    return position(seconds), (position(seconds + 0.1) - position(seconds - 0.1)) / 0.2


def started(position, velocity, **parameters):
    machine = Machine(environment_component(space_weather=WEATHER.to_bytes()))
    start = {"start_position": position, "start_velocity": velocity}
    for name, value in (
        {"epoch_day": EPOCH.day, "epoch_second": EPOCH.second} | start | parameters
    ).items():
        machine[name] = value
    machine.initialize()
    return machine


def step(machine, position, velocity):
    machine["path_interval"] = machine.time, 1.0
    machine["path_polynomial"] = [*position, *velocity, *np.zeros(6)]
    machine.step()


@functools.cache
def fly(hours=12.0, period=10.0, orbit=(), **parameters):
    times = np.arange(0, hours * 3600, period)
    position, velocity = track(times, *orbit)
    machine = started(position[0], velocity[0], period=period, **parameters)
    rows = {name: [] for name in (*CUBICS, "sunlight")}
    for time, *state in zip(times, position, velocity, strict=True):
        assert machine["environment_interval"].tolist() == [time, period]
        for name in CUBICS:
            rows[name].append(machine[f"{name}_polynomial"].reshape(4, -1))
        rows["sunlight"].append(machine["sunlight"][0])
        step(machine, *state)
    return SimpleNamespace(times=times, **{name: np.array(rows[name]) for name in rows})


def at(cubics, fraction):
    return np.polynomial.polynomial.polyval(fraction, np.moveaxis(cubics, 1, 0))


def located(seconds, *orbit):
    time = load.timescale(builtin=True).utc(2022, 9, 20, 18, 0, seconds)
    return time, Geocentric(Distance(m=track(seconds, *orbit)[0].T).au, t=time)


def direct_density(seconds, *orbit, indices=None):
    place = wgs84.geographic_position_of(located(seconds, *orbit)[1])
    day = 1 + ((EPOCH.second + seconds) // 86400).astype(int)
    table = np.array(DAYS, dtype=float) if indices is None else np.tile(indices, (4, 1))
    dates = np.datetime64("2022-09-20T18:00:00") + seconds.astype("timedelta64[s]")
    where = place.longitude.degrees, place.latitude.degrees, place.elevation.km
    ap = np.tile(table[day, 2:], 7)
    return pymsis.calculate(dates, *where, table[day - 1, 0], table[day, 1], ap, version=0)[:, 0]


# Over an hour this orbit leaves the prediction by 200 m in height, against a scale height of 50 km.
# Over five minutes it hardly does, which leaves the error of everything else.
@pytest.mark.parametrize(("options", "tolerance"), [({}, 5e-3), ({"horizon": 300}, 3e-4)])
def test_density_matches_pymsis_in_degrees_along_a_polar_orbit(options, tolerance):
    flight = fly(**options)
    seconds = flight.times + 7
    ratio = at(flight.density, 0.7)[:, 0] / direct_density(seconds)
    away_from_midnight = np.abs(seconds - 6 * 3600) > 2 * 3600
    assert np.abs(ratio[away_from_midnight] - 1).max() < tolerance
    assert ratio.max() > 1.2 > 0.85 > ratio.min()


def test_fixed_indices_replace_the_table():
    flight = fly(1.0, horizon=300, fix_f107=1, f107=220, fix_ap=1, ap=40)
    expected = direct_density(flight.times, indices=(220, 220, 40))
    np.testing.assert_allclose(flight.density[:, 0, 0], expected, rtol=3e-4)


@pytest.mark.parametrize(("options", "tesla"), [({}, 15e-9), ({"horizon": 300}, 0.5e-9)])
def test_the_field_matches_ppigrf_along_an_orbit_and_over_the_poles(options, tesla):
    import ppigrf

    flight = fly(**options)
    rows = slice(0, 1200, 2)
    time, place = located(flight.times[rows] + 7)
    latitude, longitude, radius = place.frame_latlon(itrs)
    assert latitude.degrees.max() > 89.3 and latitude.degrees.min() < -89.3
    date = datetime.datetime(2022, 9, 20, 18)
    local = ppigrf.igrf_gc(radius.km, 90 - latitude.degrees, longitude.degrees, date)
    up = place.frame_xyz(itrs).km / radius.km
    east = np.array([-np.sin(longitude.radians), np.cos(longitude.radians), 0 * radius.km])
    field_itrs = local[0] * up + local[1] * np.cross(east, up, axis=0) + local[2] * east
    expected = 1e-9 * np.einsum("ijn,in->nj", itrs.rotation_at(time), field_itrs)
    # The field changes by up to 2 nT in 100 m.
    np.testing.assert_allclose(at(flight.magnetic_field[rows], 0.7), expected, rtol=0, atol=tesla)


def test_without_wind_the_air_turns_with_the_earth():
    flight = fly(1.0, horizon=300, **{"wind.speed": 0, "wind.polar_speed": 0})
    time, place = located(flight.times)
    expected = 7.292115e-5 * np.cross(itrs.rotation_at(time)[2].T, place.position.m.T)
    np.testing.assert_allclose(flight.wind[:, 0], expected, rtol=0, atol=2e-3)


def test_the_wind_is_level_and_blows_from_day_to_night():
    wind = (fly(1.0).wind - fly(1.0, **{"wind.speed": 0, "wind.polar_speed": 0}).wind)[:, 0]
    position, sun = track(fly(1.0).times)[0], almanac(EPOCH, 0)[0, SUN]
    assert np.abs((wind * position).sum(axis=1) / 6.7e6).max() < 0.05
    assert np.mean(wind @ sun) / np.linalg.norm(sun) < -50
    assert 200 < np.linalg.norm(wind, axis=1).max() <= 450


def test_sunlight_follows_the_two_cones():
    flight = fly(2.0, 1.0, horizon=300)
    position = track(flight.times)[0]
    to_sun = almanac(EPOCH, flight.times)[:, SUN] - position
    distance, radius = np.linalg.norm(to_sun, axis=1), np.linalg.norm(position, axis=1)
    separation = np.arccos(-(to_sun * position).sum(axis=1) / (distance * radius))
    # Count the points of the Sun's disc that the Earth's disc leaves free.
    x, y = np.mgrid[-1:1:41j, -1:1:41j]
    x, y = (np.outer(695.7e6 / distance, axis[x**2 + y**2 <= 1]) for axis in (x, y))
    free = np.cos(separation[:, None] + x) * np.cos(y) < np.sqrt(
        1 - (6378137 / radius[:, None]) ** 2
    )
    expected = free.mean(axis=1)
    assert 12 < np.count_nonzero((expected > 0) & (expected < 1)) < 40
    np.testing.assert_allclose(flight.sunlight, expected, rtol=0, atol=0.02)
    pressure = -1361 / 299792458 * 149597870700.0**2 * to_sun / distance[:, None] ** 3
    np.testing.assert_allclose(
        flight.solar_pressure[:, 0], flight.sunlight[:, None] * pressure, rtol=0, atol=1e-12
    )


def test_the_pressure_does_not_overshoot_in_the_penumbra():
    sizes = np.linalg.norm(at(fly().solar_pressure, np.linspace(0, 1, 11)), axis=1)
    full = sizes[fly().sunlight == 1, 0].max()
    assert sizes.max() < full * (1 + 1e-6)
    dark = (fly().sunlight[:-1] == 0) & (fly().sunlight[1:] == 0)
    assert dark.mean() > 0.3
    assert not sizes[:-1][dark].any()


FALLING = (96.0, 16.45, 3e-4)


@pytest.mark.parametrize("name", CUBICS)
@pytest.mark.parametrize(
    "options", [{}, {"hours": 3.0, "orbit": FALLING}, {"period": 240.0}], ids=str
)
def test_value_and_slope_are_continuous_at_every_join(name, options):
    cubics = getattr(fly(**options), name)
    rounding = 1e-12 * np.abs(cubics[:, 0]).max()
    end_slope = cubics[:, 1] + 2 * cubics[:, 2] + 3 * cubics[:, 3]
    np.testing.assert_allclose(cubics.sum(axis=1)[:-1], cubics[1:, 0], rtol=0, atol=rounding)
    np.testing.assert_allclose(end_slope[:-1], cubics[1:, 1], rtol=0, atol=rounding)


def test_midnight_and_the_joins_add_no_lines_to_the_science_band():
    def spectrum(density):
        frequency, power = periodogram(density / density.mean(), 0.5, "blackmanharris")
        return frequency, np.sqrt(power)

    frequency, ours = spectrum(at(fly().density, np.arange(5) / 5).ravel())
    _, stepping = spectrum(direct_density(np.arange(0, 12 * 3600, 2.0)))
    band = (frequency > 3e-3) & (frequency <= 0.1)  # Below it lie the orbit's own harmonics.
    assert stepping[band].max() > 0.1
    assert ours[band].max() < 1e-3
    # 1e-4 of a drag of 1e-5 m/s2 is a tenth of the requirement, before any rejection.
    assert ours[(frequency > 0.01) & (frequency <= 0.1)].max() < 1e-4


def test_an_orbit_in_the_real_field_is_foreseen_for_hours_and_leaves_no_lines():
    times = np.arange(0, 12 * 3600, 60.0)
    states = Coast(egm2008(32), EPOCH).track([6723137, 0, 0, 0, 134.4, 7698.7], 15.0, 2879)[::4]
    settings = {"fix_f107": 1, "f107": 150, "fix_ap": 1, "ap": 15, "period": 60}
    far = started(states[0, :3], states[0, 3:], with_harmonics=1, horizon=21600, **settings)
    density, starts = [], set()
    for state in states:
        density.append(far["density"][0])
        starts.add(far["stretch"][0])
        step(far, state[:3], state[3:])
    time = located(times)[0]
    place = wgs84.geographic_position_of(Geocentric(Distance(m=states[:, :3].T).au, t=time))
    where = place.longitude.degrees, place.latitude.degrees, place.elevation.km
    dates = np.datetime64("2022-09-20T18:00:00") + times.astype("timedelta64[s]")
    indices = np.full(len(times), 150), np.full(len(times), 150), np.full((len(times), 7), 15)
    ratio = density / pymsis.calculate(dates, *where, *indices, version=0)[:, 0]
    assert starts == {0, 21600}
    assert np.abs(ratio[np.abs(times - 6 * 3600) > 2 * 3600] - 1).max() < 2e-3
    frequency, power = periodogram(density / np.mean(density), 1 / 60, "blackmanharris")
    assert np.sqrt(power[frequency > 3e-3].max()) < 1e-3


def test_a_satellite_that_leaves_the_prediction_is_followed():
    flight = fly(hours=3.0, orbit=FALLING, horizon=86400)
    heights = np.linalg.norm(track(np.array([0.0, 10500.0]), *FALLING)[0], axis=1)
    assert heights[0] - heights[1] > 3e3
    np.testing.assert_allclose(
        flight.density[:, 0, 0], direct_density(flight.times, *FALLING), rtol=0.04
    )


def test_coarse_nodes_keep_the_mean_density():
    coarse = fly(period=240.0, node_spacing=240, horizon=21600, with_field=0, with_sunlight=0)
    fine = at(fly().density, 0.5).mean()
    assert at(coarse.density, 0.5).mean() == pytest.approx(fine, rel=2e-3, abs=0)
    assert not coarse.magnetic_field.any() and not coarse.solar_pressure.any()


def test_with_no_orbit_connected_it_flies_on_by_itself():
    machine = started(*(rows[0] for rows in track(np.zeros(1))))
    machine.step(1000)
    assert machine["density"][0] == pytest.approx(fly().density[1000, 0, 0], rel=5e-3, abs=0)


def test_a_path_into_the_earth_stays_finite():
    machine = started([6.6e6, 0, 0], [-3000.0, 0, 0])
    for _ in range(400):
        machine.step()
        assert np.isfinite(machine.values).all()


@pytest.mark.parametrize("saved_at", [0, 5, 359, 360, 400])
def test_a_restored_state_continues_bit_for_bit(saved_at):
    position, velocity = track(np.arange(800) * 10.0)
    first, other = started(position[0], velocity[0]), started(position[50], velocity[50], ap=9)
    for row in range(saved_at):
        step(first, position[row], velocity[row])
    other.values[:] = first.values
    other.resume(first.count, first.origin)
    for row in range(saved_at, 800):
        for machine in (first, other):
            step(machine, position[row], velocity[row])
        assert first.values.tobytes() == other.values.tobytes()
