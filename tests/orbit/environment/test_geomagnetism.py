import datetime

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbit.environment.geomagnetism import REFERENCE_RADIUS, FieldModel, igrf
from orbit.errors import DataWarning, InputError
from orbit.gravity.harmonics import harmonic_acceleration
from orbit.time.timescales import Epoch


def field_itrs(model, day, positions):
    position = ca.MX.sym("position", 3)
    tesla = harmonic_acceleration(model.as_potential(day), position)
    return ca.Function("field", [position], [tesla])(positions).full()


def ppigrf_itrs(date, radius_km, colatitude_deg, longitude_deg):
    import ppigrf

    up, south, east = np.array(ppigrf.igrf_gc(radius_km, colatitude_deg, longitude_deg, date))[:, 0]
    theta, phi = np.radians(colatitude_deg), np.radians(longitude_deg)
    outward = up * np.sin(theta) + south * np.cos(theta)
    return 1e-9 * np.array(
        [
            outward * np.cos(phi) - east * np.sin(phi),
            outward * np.sin(phi) + east * np.cos(phi),
            up * np.cos(theta) - south * np.sin(theta),
        ]
    )


@pytest.mark.parametrize("date", ["1975-06-01", "2012-07-05", "2029-12-01"])
def test_igrf_matches_ppigrf(date):
    generator = np.random.default_rng(1)
    radius, theta, phi = generator.uniform([6500, 0.1, 0], [8000, 179.9, 360], (200, 3)).T
    sin = np.sin(np.radians(theta))
    direction = [
        sin * np.cos(np.radians(phi)),
        sin * np.sin(np.radians(phi)),
        np.cos(np.radians(theta)),
    ]
    field = field_itrs(igrf(), Epoch.parse(date).day, radius * 1e3 * np.array(direction))
    expected = ppigrf_itrs(datetime.datetime.fromisoformat(date), radius, theta, phi)
    # The two place a date in its year differently by up to a day, which is 0.3 nT.
    np.testing.assert_allclose(field, expected, rtol=0, atol=0.3e-9)


@pytest.mark.parametrize(("z", "colatitude"), [(6723e3, 1e-6), (-6723e3, 180 - 1e-6)])
def test_the_field_exactly_over_a_pole_is_the_limit_of_that_beside_it(z, colatitude):
    field = field_itrs(igrf(), 59842, np.array([[0.0], [0.0], [z]]))
    expected = ppigrf_itrs(datetime.datetime(2022, 9, 20), 6723.0, colatitude, 70.0)
    np.testing.assert_allclose(field[:, 0], expected, rtol=0, atol=0.3e-9)


def test_a_date_beyond_the_model_warns_and_holds_the_last_field():
    late, end = Epoch.parse("2040-01-01").day, Epoch.parse("2030-01-02").day
    with pytest.warns(DataWarning, match="1900.0 to 2030.0"):
        igrf().check(59842, late)
    position = np.array([[4e6], [3e6], [4.5e6]])
    np.testing.assert_array_equal(
        field_itrs(igrf(), late, position), field_itrs(igrf(), end, position)
    )


def shc(g10, g11, h11):
    return (
        "# a dipole\n1 1 2 2 1\n2020.0 2025.0\n"
        f"1 0 {g10} {g10 + 50}\n1 1 {g11} {g11}\n1 -1 {h11} {h11 - 100}\n"
    )


def igrf_table(g10, g11, h11):
    return (
        "c/s deg ord IGRF SV\ng/h n m 2020.0 2020-25\n"
        f"g 1 0 {g10} 10\ng 1 1 {g11} 0\nh 1 1 {h11} -20\n"
    )


def wmm(g10, g11, h11):
    return f"2020.0 TEST 01/01/2020\n1 0 {g10} 0 10 0\n1 1 {g11} {h11} 0 -20\n{'9' * 48}\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("field") / "model.txt"

    def read(text):
        path.write_text(text)
        return FieldModel.from_bytes(FieldModel.from_file(path).to_bytes())

    return read


@given(
    form=st.sampled_from([shc, igrf_table, wmm]),
    g10=st.integers(-35000, -20000),
    g11=st.integers(-6000, 6000),
    h11=st.integers(-6000, 6000),
)
def test_a_users_dipole_gives_the_closed_form_field(read, form, g10, g11, h11):
    moment = 1e-9 * np.array([g11, h11 - 40, g10 + 20])  # Two years on.
    up = np.array([0.48, -0.6, 0.64])
    field = field_itrs(read(form(g10, g11, h11)), 59579.5, 2 * REFERENCE_RADIUS * up[:, None])
    np.testing.assert_allclose(field[:, 0], (3 * (moment @ up) * up - moment) / 8, atol=1e-16)


DIPOLE = (-29000, -1500, 4600)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (shc(*DIPOLE)[:-6], ":6: .*cut short"),
        (shc(*DIPOLE).replace("1 1 2 2", "1 2 2 2"), ":6: the file ends at degree 1"),
        (shc(*DIPOLE).replace("1 1 -1500", "1 3 -1500"), ":5: .*impossible"),
        (igrf_table(*DIPOLE).rpartition("h 1")[0], ":4: .*missing"),
        (wmm(*DIPOLE).partition("9999")[0], ":3: .*cut short"),
        (wmm(-29, -2, 5), "nanotesla"),
        ("some\nother\nfile\n", "not a geomagnetic"),
    ],
)
def test_faults_are_refused_by_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(
    form=st.sampled_from([shc, igrf_table, wmm]),
    place=st.floats(0, 1),
    junk=st.text("019 -.e\nh", max_size=4),
)
def test_damage_gives_a_refusal_or_a_finite_field(read, form, place, junk):
    text = form(*DIPOLE)
    cut = round(place * len(text))
    try:
        model = read(text[:cut] + junk + text[cut + 2 :])
    except InputError as error:
        assert "model.txt" in str(error)
    else:
        assert np.isfinite(field_itrs(model, 59842, np.full((3, 1), 4e6))).all()
