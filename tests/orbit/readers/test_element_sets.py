"""TLE and OMM. The satellites are made up; skyfield's EarthSatellite is the reference."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield.api import EarthSatellite, load

from orbit.errors import DataWarning, InputError
from orbit.readers import start_states
from orbit.time.timescales import Epoch

TIMESCALE = load.timescale(builtin=True)


def summed(line):
    return line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10)


def tle(
    number="70001",
    launch="21001A",
    epoch="21079.12345678",
    drag=" 20000-4",
    inclination=89.0,
    node=120.0,
    anomaly=243.0,
    turns=15.7,
):
    first = f"1 {number}U {launch:8} {epoch}  .00000500  00000-0 {drag} 0  999"
    second = f"2 {number} {inclination:8.4f} {node:8.4f} 0012000 117.0000 {anomaly:8.4f} "
    return f"{summed(first)}\n{summed(f'{second}{turns:11.8f} 1352')}\n"


OMM = {
    "OBJECT_NAME": "PROBE (A)",
    "OBJECT_ID": "2021-001A",
    "EPOCH": "2021-03-20T02:57:46.665792",
    "MEAN_MOTION": "15.7",
    "ECCENTRICITY": ".0012",
    "INCLINATION": "89.0",
    "RA_OF_ASC_NODE": "120.0",
    "ARG_OF_PERICENTER": "117.0",
    "MEAN_ANOMALY": "243.0",
    "BSTAR": ".2E-4",
    "NORAD_CAT_ID": "70001",
}


def kvn(fields):
    return "CCSDS_OMM_VERS = 2.0\nORIGINATOR =\n" + "".join(
        f"{k} = {v}\n" for k, v in fields.items()
    )


def xml(fields):
    body = "".join(f"<{k}>{v}</{k}>\n" for k, v in fields.items())
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm><omm><ORIGINATOR/>\n{body}</omm></ndm>\n'


def as_json(fields):
    return json.dumps([fields], indent=1)


def table(fields, delimiter=","):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows([fields, fields.values()])
    return stream.getvalue()


def european_table(fields):
    return "sep=;\n" + table(
        {k: v if k == "EPOCH" else v.replace(".", ",") for k, v in fields.items()}, ";"
    )


OMM_FORMS = [kvn, xml, as_json, table, european_table]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("elements") / "orbit.txt"

    def read(text, *arguments, **options):
        path.write_text(text, encoding="utf-8")
        return start_states(path, *arguments, **options)

    return read


def assert_matches_skyfield(state, satellite):
    date = state.epoch.date
    expected = satellite.at(
        TIMESCALE.utc(date.year, date.month, date.day, 0, 0, state.epoch.second)
    )
    # A centimetre is 1.3 µs of flight. Skyfield leaves out the slow turning of TEME, 0.1 mm/s.
    np.testing.assert_allclose(state.position, expected.position.m, rtol=0, atol=0.01)
    np.testing.assert_allclose(state.velocity, expected.velocity.m_per_s, rtol=0, atol=1e-3)


@given(
    inclination=st.floats(0, 180),
    node=st.floats(0, 359),
    anomaly=st.floats(0, 359),
    turns=st.floats(1, 16),
    elapsed=st.floats(-1e5, 1e5),
)
def test_mean_elements_pass_through_sgp4_and_then_into_gcrs(read, elapsed, **elements):
    text = tle(**elements)
    (state,) = read(text, epoch=Epoch.parse("2021-03-20").plus(elapsed))
    assert_matches_skyfield(state, EarthSatellite(*text.splitlines(), ts=TIMESCALE))


def test_the_epoch_is_kept_to_a_microsecond(read):
    # By hand: day 79 of 2021 is 20 March, and 0.12345678 d is 10666.665792 s.
    assert read(tle())[0].epoch.isoformat() == "2021-03-20T02:57:46.665792"


@pytest.mark.parametrize(
    ("number", "launch", "expected"),
    [
        ("    5", "58002B", "5"),
        ("00005", "", "5"),
        ("A0001", "", "100001"),
        ("Z9999", "", "339999"),
    ],
)
def test_padded_and_lettered_numbers_and_blank_designators_are_read(read, number, launch, expected):
    (state,) = read(tle(number, launch), expected)
    assert state.name == expected
    np.testing.assert_array_equal(state.position, read(tle())[0].position)


def test_blanks_in_place_of_zeros_keep_their_value(read):
    (blank,) = read(tle(epoch="21 79.12345678", drag="        "), epoch=Epoch.parse("2021-03-25"))
    (zeros,) = read(tle(drag=" 00000+0"), epoch=Epoch.parse("2021-03-25"))
    np.testing.assert_array_equal(blank.position, zeros.position)


@pytest.mark.parametrize(
    "dress",
    [
        lambda text: "0 PROBE\n" + text,
        lambda text: "# from a web page\n\n" + text.replace(" ", "\u00a0"),
        lambda text: "".join(f"    {line}  \n\n" for line in text.splitlines()),
        str.rstrip,
    ],
)
def test_a_set_reads_the_same_however_it_was_pasted(read, dress):
    np.testing.assert_array_equal(read(dress(tle()))[0].position, read(tle())[0].position)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n".join(" ".join(line.split()) for line in tle().splitlines()), ":1: .*spaces"),
        (tle().replace("243.0", "244.0"), ":2: the checksum"),
        ("PROBE\n" + tle()[:70], ":2: the file ends before line 2"),
        (tle()[70:], ":1: this line 2 has no line 1"),
        (tle()[:70] + tle("70002")[70:], ":2: line 2 is of satellite 70002"),
        (tle(epoch="21400.00000000"), ":1: .*day 400"),
        (tle(turns=0), ":2: the mean motion is 0"),
        (tle(turns=18), ":1: .*give no orbit"),
        (tle() + "NEXT ONE\n", ":3: no element set follows"),
        (summed(tle()[:62] + "4" + tle()[63:68]) + tle()[69:], "SGP4-XP"),
        ("<html><body>Too many requests</body></html>", ":1: this is not a TLE"),
    ],
)
def test_damaged_sets_are_refused_by_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(place=st.integers(0, 138), character=st.sampled_from([*"0159 -.Ox\t", ""]))
def test_one_wrong_character_never_gives_another_orbit(read, place, character):
    text = tle()
    try:
        (state,) = read(text[:place] + character + text[place + 1 :])
    except InputError as error:
        assert "orbit.txt:" in str(error)
    else:
        np.testing.assert_array_equal(state.position, read(text)[0].position)


@pytest.mark.parametrize("days", [10, 100, 365, 3650])
def test_a_high_drag_set_is_refused_after_its_reentry(read, days):
    falling = tle(drag=" 50000-4", turns=16.58)
    with pytest.raises(InputError, match="re-entered"):
        read(falling, epoch=Epoch.parse("2021-03-20").plus(days * 86400))


def test_a_stale_set_warns(read):
    with pytest.warns(DataWarning, match="30 days from the start"):
        read(tle(), epoch=Epoch.parse("2021-04-19"))


def test_a_leap_second_counts_as_flight_time(read):
    text = tle(epoch="16366.50000000")
    before, during, after = (
        read(text, epoch=Epoch.parse(stamp))[0]
        for stamp in ("2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00")
    )
    np.testing.assert_allclose((after.position - before.position) / 2, during.velocity, atol=0.1)


def test_of_a_history_the_nearest_or_else_the_newest_set_is_used(read):
    old, new = tle(), tle(epoch="21089.00000000", anomaly=10)
    assert read(new + old)[0].epoch == Epoch.parse("2021-03-30")
    epoch = Epoch.parse("2021-03-21")
    np.testing.assert_array_equal(
        read(old + new, epoch=epoch)[0].position, read(old, epoch=epoch)[0].position
    )


PAIR = "BACK\n" + tle() + "FRONT\n" + tle("70002", "21001B", anomaly=244.7)
THREE = PAIR + "FAR\n" + tle("70003", "21001C", anomaly=10)


@pytest.mark.parametrize("choice", ["FRONT", "front", "70002", "2021-001B"])
def test_a_satellite_is_chosen_by_name_number_or_designator(read, choice):
    assert [state.name for state in read(THREE, choice, satellites=2)] == ["FRONT"]


def test_in_a_large_catalogue_only_the_chosen_set_must_be_whole(read):
    catalogue = "".join(tle(f"7{k:04}", anomaly=k) for k in range(100))
    catalogue = catalogue.replace(" 50.0000", " 51.5000")
    (state,) = read(catalogue, "70007")
    assert_matches_skyfield(state, EarthSatellite(*tle(anomaly=7).splitlines(), ts=TIMESCALE))
    with pytest.raises(InputError, match=":102: the checksum"):
        read(catalogue, "70050")


@pytest.mark.parametrize(("text", "choice"), [(PAIR, None), (THREE, "70001, front")])
def test_a_pair_starts_both_with_the_leader_first(read, text, choice):
    leader, follower = read(text, choice, satellites=2)
    assert (leader.name, follower.name) == ("FRONT", "BACK")
    # 1.7 degrees of an orbit with a radius of 6737 km.
    assert np.linalg.norm(leader.position - follower.position) == pytest.approx(200e3, rel=0.01)


@pytest.mark.parametrize(
    ("text", "choice", "satellites", "message"),
    [
        (THREE, None, 2, r"3 satellites: BACK \(70001\), FRONT \(70002\), FAR \(70003\)"),
        (PAIR, None, 1, "2 satellites: BACK"),
        (PAIR, "BACK,FRONT", 1, "names 2 satellites"),
        (PAIR, "BACK,70001", 2, "twice"),
        (THREE, "SIDE", 1, "no satellite is called 'SIDE'; it holds BACK"),
        (THREE, "BACK,FAR", 2, "not a pair"),
        (THREE.replace("FAR", "BACK"), "BACK", 1, "fits 2 satellites"),
    ],
)
def test_an_open_or_wrong_choice_is_refused(read, text, choice, satellites, message):
    with pytest.raises(InputError, match=message):
        read(text, choice, satellites=satellites)


@pytest.mark.parametrize("form", OMM_FORMS)
def test_an_omm_gives_the_state_of_the_same_tle(read, form):
    epoch = Epoch.parse("2021-03-23")  # Late enough for the drag term to count.
    (state,) = read(form(OMM), "probe (a)", epoch)
    assert_matches_skyfield(state, EarthSatellite(*tle().splitlines(), ts=TIMESCALE))


@pytest.mark.parametrize("form", OMM_FORMS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"REF_FRAME": "EME2000"}, "REF_FRAME is 'EME2000'"),
        ({"MEAN_ELEMENT_THEORY": "DSST"}, "MEAN_ELEMENT_THEORY"),
        ({"INCLINATION": "1.55 [rad]"}, "INCLINATION is in 'rad'"),
        ({"MEAN_ANOMALY": "nan"}, "MEAN_ANOMALY .* not a number"),
        ({"MEAN_MOTION": ""}, "MEAN_MOTION is missing"),
        ({"EPOCH": "2021-03-20 02:57"}, "EPOCH .* with seconds"),
        ({"EPHEMERIS_TYPE": "4"}, "SGP4-XP"),
    ],
)
def test_an_omm_that_sgp4_would_misread_is_refused_by_line(read, form, change, message):
    with pytest.raises(InputError, match=rf"orbit\.txt:\d+: .*{message}"):
        read(form(OMM | change))


def test_an_omm_keeps_its_time_system(read):
    (state,) = read(kvn(OMM | {"TIME_SYSTEM": "TAI", "EPOCH": "2021-079T00:00:37"}))
    assert state.epoch == Epoch.parse("2021-03-20")


def test_xml_entities_are_refused(read):
    text = xml(OMM).replace("<ndm>", '<!DOCTYPE ndm [<!ENTITY a "aaaa">]><ndm>')
    with pytest.raises(InputError, match="entity"):
        read(text)


@given(form=st.sampled_from([*OMM_FORMS, lambda _: tle()]), kept=st.floats(0, 1))
def test_a_cut_file_never_gives_another_orbit(read, form, kept):
    text, epoch = form(OMM), Epoch.parse("2021-03-23")
    try:
        (state,) = read(text[: round(kept * len(text))], epoch=epoch)
    except InputError as error:
        assert "orbit.txt" in str(error)
    else:
        np.testing.assert_array_equal(state.position, read(text, epoch=epoch)[0].position)


def test_every_real_tle_matches_skyfield(reference_data):
    checked = 0
    for path in (reference_data / "tle").glob("*.[t3]le"):
        lines = [line for line in path.read_text().splitlines() if line[:2] in ("1 ", "2 ")]
        for first, second in zip(lines[::2], lines[1::2], strict=True):
            (state,) = start_states(path, first[2:7])
            assert_matches_skyfield(state, EarthSatellite(first, second, ts=TIMESCALE))
            checked += 1
    assert checked == 82


def test_every_real_omm_matches_skyfield(reference_data):
    from sgp4 import omm

    folder = reference_data / "tle"
    parsers = {".csv": omm.parse_csv, ".json": json.load, ".xml": omm.parse_xml}
    checked = 0
    for path in (path for path in folder.iterdir() if path.suffix in parsers):
        with path.open() as stream:
            for fields in parsers[path.suffix](stream):
                (state,) = start_states(path, str(fields["NORAD_CAT_ID"]))
                assert state.epoch == Epoch.parse(fields["EPOCH"])
                assert_matches_skyfield(state, EarthSatellite.from_omm(TIMESCALE, fields))
                checked += 1
    assert checked == 58
    as_kvn, as_xml = (start_states(folder / f"cosmos2433_omm.{end}")[0] for end in ("kvn", "xml"))
    np.testing.assert_array_equal(as_kvn.position, as_xml.position)
