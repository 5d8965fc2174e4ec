import datetime
import math

import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.scenario import Key
from cosim.scenario.units import EVERYDAY_UNITS, BadValue, to_unit
from cosim.scenario.values import read_value, write_value
from orbit.errors import InputError


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("345 km", "m", 345e3),
        ("345KM", "m", 345e3),
        (" 345\u00a0Kilometres ", "m", 345e3),
        ("0.345 Mm", "m", 345e3),
        ("3.45e5", "m", 345e3),
        ("100 nmi", "m", 185200.0),
        ("24 H", "s", 86400.0),
        ("0.1s", "s", 0.1),
        ("1h30min", "s", 5400.0),
        ("10 y", "s", 315576000.0),
        ("−90°", "rad", -math.pi / 2),
        ("2 µrad", "rad", 2e-6),
        ("1 arcsec", "rad", math.pi / 648000),
        ("5 %", "1", 0.05),
        ("3 mN", "N", 3e-3),
        ("1.2 t", "kg", 1200.0),
        ("1000 KG", "kg", 1000.0),
        ("1 mHz", "Hz", 1e-3),
        ("2 1/min", "1/s", 1 / 30),
        ("0.01 µm/s²/√Hz", "m/s2/sqrt(Hz)", 1e-8),
        ("10 nm/s^2/sqrt(Hz)", "m/s2/sqrt(Hz)", 1e-8),
        ("200 nm/s²", "m/s2", 2e-7),
        ("3 pN/sqrt(Hz)", "N/sqrt(Hz)", 3e-12),
        ("2 mm2", "m2", 2e-6),
        ("2 um s-2", "m/s2", 2e-6),
        ("2 mN.m", "N.m", 2e-3),
        ("5 g*cm**2", "kg.m2", 5e-7),
        ("150 sfu", "sfu", 150.0),
    ],
)
def test_a_quantity_reads_as_written(text, unit, expected):
    assert to_unit(text, unit) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("345 km", "s", "cannot be converted to s"),
        ("10 m", "s", "cannot be converted to s"),
        ("5 %", "rad", "cannot be converted to rad"),
        ("5 deg", "1", "cannot be converted to a plain number"),
        ("1 Hz", "rad/s", "cannot be converted"),
        ("345 furlongz", "m", "not known"),
        ("1,5 h", "s", "more than one way"),
        ("345 000 m", "m", "more than one way"),
        ("10³ m", "m", "not known"),
        ("2 m**9**9**9", "m", "not known"),
        ("km", "m", "not a number"),
        ("nan", "m", "not a number"),
        ("1e999 m", "m", "not a finite number"),
        (True, "m", "not a number"),
    ],
)
def test_a_doubtful_quantity_is_refused(text, unit, cause):
    with pytest.raises(InputError, match=cause):
        to_unit(text, unit)


def test_the_everyday_factors_are_those_of_pint():
    registry = pint.UnitRegistry()
    for unit, scales in EVERYDAY_UNITS.items():
        for name, scale in scales.items():
            spelt = {"y": "year", "°": "degree"}.get(name, name)
            expected = registry.Quantity(1.0, spelt).to("" if unit == "1" else unit).magnitude
            assert scale == pytest.approx(expected, rel=1e-15, abs=0), name


@given(
    st.floats(allow_nan=False, allow_infinity=False)
    | st.integers(0, 10**6).map(lambda n: n * 60.0),
    st.sampled_from([("m", "km"), ("rad", "deg"), ("s", "h"), ("1", None), ("1/s2", None)]),
)
def test_a_written_quantity_reads_back_to_the_same_bits(value, units):
    key = Key("k", "", unit=units[0], usual_unit=units[1], default=0.0)
    assert read_value(key, write_value(key, value), None) == value


@given(st.text("0123456789 .,eE+-*/^()%°kmshz√²", max_size=12))
def test_any_text_is_a_finite_number_or_a_refusal(text):
    try:
        assert math.isfinite(to_unit(text, "m/s2"))
    except InputError as error:
        assert "Fix:" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "2022-09-20T14:05:00Z",
        "2022-09-20 14:05",
        "2022-09-20 16:05:00+02:00",
        "2022/9/20 14:05 UTC",
        "2022-263T14:05:00",
        "20220920T140500Z",
        "20.09.2022 14:05",
        "9/20/2022 2:05 PM",
        "20 Sep 2022 14:05:00.000",
        "20-SEP-2022 14:05",
        "September 20th, 2022, 14:05",
    ],
)
def test_the_usual_spellings_of_a_date_agree(text):
    epoch = read_value(Key("epoch", "", "epoch"), text, None)
    assert (epoch.day, epoch.second) == (59842, 14 * 3600 + 300)


@pytest.mark.parametrize("text", ["03/04/2022", "2022-02-30", "yesterday", "20 Foo 2022"])
def test_a_doubtful_date_is_refused(text):
    with pytest.raises(BadValue):
        read_value(Key("epoch", "", "epoch"), text, None)


def test_a_list_with_one_unit_at_its_end_is_refused():
    key = Key("offset", "", unit="m", default=(0.0, 0.0, 0.0))
    assert read_value(key, '["1 mm", 0, "3 mm"]', None) == (1e-3, 0.0, 3e-3)
    with pytest.raises(BadValue, match="only some values have a unit"):
        read_value(key, "1, 2, 3 mm", None)


def test_a_bare_number_that_has_lost_its_prefix_is_refused():
    key = Key("thrust", "", "quantity", 2e-3, "N")
    with pytest.raises(BadValue, match='"3 mN", or "3 N"'):
        read_value(key, 3, None)
    assert [read_value(key, value, None) for value in ("3 N", 0.03)] == [3, 0.03]


def test_a_ton_is_refused_and_a_timedelta_is_a_time():
    with pytest.raises(InputError, match="907"):
        to_unit("1 ton", "kg")
    assert to_unit(datetime.timedelta(minutes=1), "s") == 60
