import csv
import datetime
import itertools
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbit.environment.atmosphere import log_density
from orbit.environment.space_weather import SpaceWeather, packaged_weather, read_space_weather
from orbit.errors import DataWarning, InputError
from orbit.time.timescales import Epoch

FIRST = Epoch.parse("2021-03-01").day
ROWS = [(0, 70.1, 75.1, 4), (1, 72.2, 75.2, 6), (2, 74.3, 75.3, 8), (3, 78.4, 75.4, 12)]
"""Day since FIRST, F10.7, its mean, Ap."""


def table(rows, kind="OBS"):
    header = "DATE,AP_AVG,F10.7_ADJ,F10.7_OBS,F10.7_DATA_TYPE,F10.7_OBS_CENTER81,F10.7_OBS_LAST81\n"
    return header + "".join(
        f"{Epoch(FIRST + day).date},{ap},200.0,{flux},{kind},{mean},200.0\n"
        for day, flux, mean, ap in rows
    )


def fixed_width(rows, section="OBSERVED"):
    lines = "".join(
        f"{Epoch(FIRST + day).date:%Y %m %d} 2558 26{'':60}{ap:>4}{'':10} 200.0   200.0 200.0"
        f"{flux:>6}{mean:>6} 200.0\n"
        for day, flux, mean, ap in rows
    )
    return f"DATATYPE CssiSpaceWeather\nBEGIN {section}\n{lines}END {section}\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("weather") / "sw.txt"

    def read(text):
        path.write_text(text)
        return read_space_weather(path)

    return read


def on(weather, day):
    return weather.indices(np.array([day]))[:, 0].tolist()


@given(
    form=st.sampled_from([table, fixed_width]),
    values=st.lists(
        st.tuples(st.integers(600, 4000), st.integers(600, 3000), st.integers(0, 400)),
        min_size=2,
        max_size=8,
    ),
)
def test_a_day_has_the_observed_flux_of_the_day_before(read, form, values):
    rows = [(day, flux / 10, mean / 10, ap) for day, (flux, mean, ap) in enumerate(values)]
    weather = SpaceWeather.from_bytes(read(form(rows)).to_bytes())
    for yesterday, (day, _, mean, ap) in itertools.pairwise(rows):
        assert on(weather, FIRST + day) == [yesterday[1], mean, ap]


@pytest.mark.parametrize(
    "dress",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace("F10,7", "F10.7"),
        lambda text: "Space weather\n\n" + text.replace(",", "\t") + "\t\t\n",
        lambda text: text + text,
        lambda _: table(ROWS[::-1]),
        lambda text: text.replace("F10.7", "F10_7").replace("2021-03-0", "2021-Mar-0"),
        lambda text: re.sub(r"2021-03-(..)", r"\1.03.2021", text),
        lambda text: re.sub(r"2021-03-0(.)", r"3/\1/2021", text) + "3/13/2021,5,,70,OBS,70,\n",
        lambda text: text.replace("AP_AVG", "Ap").replace("F10.7_OBS,", "F10.7 (sfu),"),
        lambda text: (
            text.replace("DATE", "#YYYY MM DD")
            .replace("7_OBS,", "7obs,")
            .translate({44: 32, 45: 32})
        ),
    ],
)
def test_a_table_reads_the_same_after_a_spreadsheet(read, dress):
    assert on(read(dress(table(ROWS))), FIRST + 2) == [72.2, 75.3, 8]


def test_a_radio_burst_is_replaced_with_a_warning(read):
    weather = read(table([ROWS[0], (1, 707.6, 75.2, 6), *ROWS[2:]]))
    with pytest.warns(DataWarning, match="on 2021-03-02, F10.7 is above 400"):
        weather.check(FIRST + 2, FIRST + 2)
    assert on(weather, FIRST + 2) == [75.2, 75.3, 8]
    where = np.array([43200.0]), np.array([[6723e3], [0.0], [0.0]])
    mended, quiet = (
        log_density(FIRST + 2, *where, w.indices) for w in (weather, read(table(ROWS)))
    )
    assert abs(mended - quiet) < 0.1


@pytest.mark.parametrize("gap", [[], [(1, "", "", "")], [(1, -1, 0, -1)]])
def test_missing_indices_are_interpolated_with_a_warning(read, gap):
    weather = read(table([ROWS[0], *gap, *ROWS[2:]]))
    with pytest.warns(DataWarning, match="on 2021-03-02, .* is missing") as caught:
        weather.check(FIRST + 1, FIRST + 3)
    assert len(caught) == 3
    assert on(weather, FIRST + 1) + on(weather, FIRST + 2) == pytest.approx(
        [70.1, 75.2, 6, 72.2, 75.3, 8]
    )


@pytest.mark.parametrize(("form", "kind"), [(table, "PRM"), (fixed_width, "MONTHLY_PREDICTED")])
def test_monthly_predictions_are_interpolated_and_get_a_typical_ap(read, form, kind):
    weather = read(form([(0, 100.0, 110.0, ""), (31, 131.0, 172.0, "")], kind))
    with pytest.warns(DataWarning) as caught:
        weather.check(FIRST + 10, FIRST + 10)
    predicted, no_ap = (str(warning.message) for warning in caught)
    assert "predictions" in predicted
    assert "mean of 13" in no_ap
    assert on(weather, FIRST + 10) == pytest.approx([109, 130, 13])


def test_a_file_must_cover_the_run_unless_both_indices_are_fixed(read):
    weather = read(table(ROWS))
    with pytest.raises(InputError, match="covers 2021-03-01 to 2021-03-04, and the run 2021-03-03"):
        weather.check(FIRST + 2, FIRST + 4)
    with warnings.catch_warnings(action="error"):
        weather.check(FIRST + 2, FIRST + 4, f107=False, ap=False)
        weather.check(FIRST + 1, FIRST + 3)


def test_outside_the_packaged_data_the_warning_says_what_is_used():
    day = Epoch.parse("2050-01-01").day
    with pytest.warns(DataWarning, match="F10.7 = 120 and Ap = 13 are used"):
        packaged_weather().check(day, day)
    assert on(packaged_weather(), day) == [120, 120, 13]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(ROWS)[:-12], ":5: .*cut short"),
        (table(ROWS).replace("2021-03-02", "03/02/2021"), ":3: DATE .* the day from the month"),
        (table(ROWS).replace("72.2", "7x.2"), ":3: F10.7_OBS is '7x.2'"),
        (table([*ROWS, (1, 99.0, 75.2, 6)]), ":6: .*twice"),
        (table([(0, 70.0, 75.0, 500)]), ":2: Ap is 500"),
        (table([]), "no row"),
        (table(ROWS).replace("F10.7_OBS,", "FLUX,"), "no column F10.7_OBS"),
        (table(ROWS).replace("F10.7_ADJ", "ap0"), "'ap0' would be ignored"),
        (fixed_width(ROWS).replace("  ", " "), ":3: .*spaces"),
        (fixed_width(ROWS).rpartition("END")[0], ":6: .*cut short"),
        ("<html>Not found</html>", "not a CelesTrak"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_faults_are_refused_by_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(form=st.sampled_from([table, fixed_width]), place=st.floats(0, 1), junk=st.text('09 ,."\nx'))
def test_damage_gives_a_refusal_or_usable_indices(read, form, place, junk):
    text = form(ROWS)
    cut = round(place * len(text))
    try:
        weather = read(text[:cut] + junk + text[cut + 2 :])
    except InputError as error:
        assert "sw.txt" in str(error)
    else:
        indices = weather.indices(FIRST + np.arange(-2, 7))
        assert ((indices >= 0) & (indices <= 400)).all()


@pytest.mark.parametrize("name", ["SW_2021.csv", "SW_2005_burst.csv", "SW_2025-10_predicted.csv"])
def test_real_tables_and_the_packaged_one_hold_the_published_values(reference_data, name):
    path = reference_data / "space_weather" / name
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    for weather in (read_space_weather(path), packaged_weather()):
        for row in rows:
            index = Epoch.parse(row["DATE"]).day - weather.first_day
            flux, mean = float(row["F10.7_OBS"]), float(row["F10.7_OBS_CENTER81"])
            assert weather.f107[index] == (flux if flux <= 400 else mean)
            assert (weather.f107_mean[index], weather.ap[index]) == (
                mean,
                float(row["AP_AVG"] or 13),
            )


def test_the_real_fixed_width_file_holds_the_published_values(reference_data):
    path = reference_data / "space_weather" / "SW_2026-04_predicted.txt"
    weather = read_space_weather(path)
    rows = [line.split() for line in path.read_text().splitlines() if line.startswith("20")]
    assert len(rows) == len(weather.rows) == 200
    for row in rows:
        index = Epoch.parse(datetime.date(*map(int, row[:3]))).day - weather.first_day
        assert (weather.f107[index], weather.f107_mean[index]) == (float(row[-3]), float(row[-2]))
        assert weather.ap[index] == (float(row[22]) if len(row) > 22 else 13)
