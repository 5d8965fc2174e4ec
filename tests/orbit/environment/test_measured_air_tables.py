"""A table of densities means the same in every form in which people save it."""

import numpy as np
import pytest

from orbit.environment.measured_air import read_density
from orbit.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "air.csv").write_text(text, "utf-8")
        return read_density(tmp_path / "air.csv")

    return read


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("utc,density_kg_m3", "2022-09-20T01:00:{s},{d}e-12"),
        ("timestamp,rho", "2022-09-20 01:00:{s}+00:00,{d}e-12"),
        ("timestamp,rho", "2022-09-20 03:00:{s}+02:00,{d}e-12"),
        ("Time,Density", "20-Sep-2022 01:00:{s},{d}e-12"),
        ('"Time (UTCG)","Density (g/cm^3)"', "20 Sep 2022 01:00:{s}.000,{d}e-15"),
        ("Sat.UTCGregorian     Density (kg/km3)", "20 Sep 2022 01:00:{s}.000     {d}e-3"),
        ("Datum;Uhrzeit;density [kg m-3]", "20.09.2022;01:00:{s};{d},0E-12"),
        ("DATE,DENSITY\nyyyy-mm-dd,KG/M3", "9/20/2022 1:00:{s} AM,{d}e-12"),
        ("# date time time_system density", "2022-09-20 01:00:{gps} GPS {d}e-12"),
        ("time (GPS),density", "2022-09-20T01:00:{gps},{d}e-12"),
        ("time_gps,density", "2022-09-20T01:00:{gps},{d}e-12"),
    ],
)
def test_times_and_units_are_read_as_meant(read, header, row):
    rows = (row.format(s=s, gps=s + 18, d=d) for s, d in ((10, 4), (40, 5)))
    epoch, seconds, values = read("\n".join([header, *rows]))
    assert (str(epoch), seconds.tolist()) == ("2022-09-20T01:00:10", [0, 30])
    np.testing.assert_allclose(values, [[4e-12], [5e-12]], rtol=1e-15)


def test_leap_seconds_count_and_one_date_tells_the_order_of_all(read):
    for times in (
        ["2016-12-31T23:59:59", "2017-01-01T00:00:00"],
        ["31/12/2016 23:59:59", "1/1/2017"],
    ):
        assert read("utc,rho\n{},1e-12\n{},1e-12\n".format(*times))[1].tolist() == [0, 2]
    assert str(read("utc,rho\n09/05/2022,1e-12\n09/13/2022,1e-12\n")[0].date) == "2022-09-05"


def test_the_wind_may_have_other_names_and_units(read):
    text = "utc,rho,Wind North (km/s),zonal_wind\n2022-09-20,1e-12,0.1,7\n2022-09-21,1e-12,0.2,8\n"
    assert read(text)[2][:, 1:].tolist() == [[7, 100], [8, 200]]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("utc,density,crosswind", "'crosswind' would be ignored"),
        ("utc,density,v_east", "'v_east' would be ignored"),
        ("utc,density (1/cm3),h", r"unit of the column 'density \(1/cm3\)'"),
        ("time (CET),density,h", r"'time \(CET\)' are in 'cet'"),
        ("mjd,density,h", "no column utc, only 'mjd', 'density', 'h'"),
    ],
)
def test_what_could_be_misread_is_refused_by_its_column(read, header, message):
    with pytest.raises(InputError, match=message):
        read(f"{header}\n2022-09-20,1e-12,7\n2022-09-21,1e-12,8\n")
