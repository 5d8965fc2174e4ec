import datetime
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield.framelib import itrs

from orbit.errors import DataWarning, InputError
from orbit.time.almanac import (
    EARTH_RATE,
    LAST_EPOCH,
    MOON,
    ROTATION,
    SUN,
    almanac,
    check_span,
    last_orientation_day,
)
from orbit.time.frames import Axes, itrs_from_gcrs
from orbit.time.timescales import Epoch
from tests.orbit.independent_gravity import skyfield_times, sun_and_moon

BEFORE_LEAP = Epoch.parse("2016-12-31T12:00:00")


@pytest.mark.parametrize(
    ("seconds", "stamp"),
    [
        (43199.5, "2016-12-31T23:59:59.5"),
        (43200.5, "2016-12-31T23:59:60.5"),
        (43201, "2017-01-01T00:00:00"),
        (86400, "2017-01-01T11:59:59"),
    ],
)
def test_elapsed_seconds_count_the_leap_second(seconds, stamp):
    assert BEFORE_LEAP.plus(seconds).isoformat() == stamp
    assert Epoch.parse(stamp).seconds_since(BEFORE_LEAP) == seconds


@pytest.mark.parametrize(
    ("stamp", "scale"),
    [
        ("2021-07-16 23:59:42Z", "UTC"),
        ("2021-197T23:59:42.000", "UTC"),
        ("2021-07-17T01:59:42+02:00", "UTC"),
        (datetime.datetime(2021, 7, 16, 23, 59, 42), "UTC"),
        ("2021-07-17", "GPS"),
        ("2021-07-17T00:00:19", "TAI"),
        ("2021-07-17T00:00:51.184", "TT"),
    ],
)
def test_one_instant_in_many_spellings(stamp, scale):
    assert Epoch.parse(stamp, scale).isoformat() == "2021-07-16T23:59:42"


@pytest.mark.parametrize(
    "stamp", ["2021-02-29", "2021-366", "2021-06-30T23:59:60", "2021-01-01T24:30", "01/02/2021", ""]
)
def test_impossible_times_are_refused(stamp):
    with pytest.raises(InputError, match="Fix"):
        Epoch.parse(stamp)


@pytest.mark.parametrize("stamp", ["0001-01-01T00:00+05:00", "9999-12-31T23:59:59-05:00"])
def test_a_time_beyond_the_calendar_is_refused(stamp):
    with pytest.raises(InputError, match="end of the calendar"):
        Epoch.parse(stamp)


@given(st.integers(42000, 70000), st.floats(0, 86399), st.floats(-3e8, 3e8))
def test_adding_writing_and_reading_keep_the_instant(day, second, elapsed):
    start = Epoch(day, second)
    later = Epoch.parse(start.plus(elapsed).isoformat())
    assert later.seconds_since(start) == pytest.approx(elapsed, abs=2e-7)


@pytest.mark.parametrize("epoch", [BEFORE_LEAP, Epoch.parse("2021-03-20T07:13:02.5")])
def test_orientation_sun_and_moon_follow_plain_skyfield(epoch):
    seconds = np.random.default_rng(1).uniform(-2e6, 2e6, 40)
    times = skyfield_times(epoch, seconds)
    # Skyfield leaves out the pole offsets, 2e-9 rad. Polar motion is 1e-6 rad.
    expected = np.moveaxis(itrs.rotation_at(times), -1, 0)
    np.testing.assert_allclose(itrs_from_gcrs(epoch, seconds), expected, rtol=0, atol=5e-9)
    sun, moon = sun_and_moon(times)
    np.testing.assert_allclose(almanac(epoch, seconds)[:, SUN], sun, rtol=0, atol=20)
    np.testing.assert_allclose(almanac(epoch, seconds)[:, MOON], moon, rtol=0, atol=150)


def test_the_earth_turns_evenly_through_a_leap_second():
    # Interpolating UT1 - UTC across its step would change the rate by 1e-5.
    angle = almanac(BEFORE_LEAP, np.arange(0.0, 2e5, 100.0))[:, ROTATION]
    np.testing.assert_allclose(np.diff(angle) / 100, EARTH_RATE, rtol=5e-8)


def test_a_point_on_the_ground_moves_as_skyfield_says():
    from skyfield.toposlib import ITRSPosition
    from skyfield.units import Distance

    place = [4.0e6, -3.0e6, 3.9e6]
    expected = ITRSPosition(Distance(m=np.array(place))).at(skyfield_times(BEFORE_LEAP, 0.0))
    position, velocity = Axes("ITRF").to_gcrs(BEFORE_LEAP, place, [0, 0, 0])
    np.testing.assert_allclose(position, expected.position.m, rtol=0, atol=0.03)
    # Skyfield spins the Earth about its figure axis, and leaves out precession.
    np.testing.assert_allclose(velocity, expected.velocity.m_per_s, rtol=0, atol=1e-3)


def test_beyond_the_series_its_last_values_stand_in_with_a_warning():
    late = Epoch(last_orientation_day() + 1000)
    lines = (files("astropy_iers_data") / "data" / "finals2000A.all").read_text().splitlines()
    last = [line for line in lines if line[58:68].strip()][-1]
    assert float(last[7:15]) == last_orientation_day()
    polar_motion = np.radians([float(last[18:27]) / 3600, float(last[37:46]) / 3600])
    with pytest.warns(DataWarning, match="keep their last values"):
        check_span(late, 60.0)
    np.testing.assert_allclose(almanac(late, 0.0)[0, 3:5], polar_motion, rtol=1e-12)


@pytest.mark.parametrize(("epoch", "span"), [(Epoch.parse("1960-01-01"), 1), (LAST_EPOCH, 1)])
def test_dates_without_data_are_refused(epoch, span):
    with pytest.raises(InputError, match="do not lie between"):
        check_span(epoch, span)
