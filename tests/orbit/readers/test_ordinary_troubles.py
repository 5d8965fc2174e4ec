"""Files as producers really write them, and the formats beside OEM and SP3."""

import re
import warnings
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield import framelib
from skyfield.sgp4lib import TEME

from orbit.errors import DataWarning, InputError
from orbit.readers import start_states
from orbit.time.timescales import Epoch
from tests.orbit.readers.test_element_sets import OMM, kvn, summed, table, tle
from tests.orbit.readers.test_trajectories import (
    EPOCH,
    STATES,
    TIMES,
    Eme2000,
    assert_on_circle,
    circle,
    circle_in,
    oem,
    sp3,
    timescale,  # noqa: F401
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("troubles") / "orbit.txt"

    def read(text, seconds=None, choice=None, warns=None):
        path.write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            (state,) = start_states(path, choice, None if seconds is None else EPOCH.plus(seconds))
        said = " ".join(str(w.message) for w in caught if w.category is DataWarning)
        assert re.search(warns, said) if warns else not said
        return state

    return read


@pytest.fixture(scope="module")
def seen_in(timescale):  # noqa: F811
    return lambda frame: circle_in(frame, timescale)


def opm(state, frame="GCRF", units=("km", "km/s"), size=1e3):
    keys = {
        "OBJECT_NAME": "PROBE",
        "CENTER_NAME": "EARTH",
        "REF_FRAME": frame,
        "TIME_SYSTEM": "GPS",
        "EPOCH": "2021-03-20T12:00:18",
    }
    for index, name in enumerate(("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")):
        keys[name] = f"{state[index] / size:.10f} [{units[index // 3]}]"
    return "CCSDS_OPM_VERS = 2.0\n" + "".join(f"{k} = {v}\n" for k, v in keys.items())


def opm_xml(*arguments):
    body = re.sub(r"(?m)^(\w+) = (\S+) \[(.*)\]", r'<\1 units="\3">\2</\1>', opm(*arguments))
    body = re.sub(r"(?m)^(\w+) = (.*)", r"<\1>\2</\1>", body.partition("\n")[2])
    return f"<opm><body>\n{body}</body></opm>"


def stk(states, system="ICRF", keys="", times=TIMES, stamp="{:.6f}".format):
    rows = "".join(
        f"{stamp(time)} {' '.join(f'{x:.14e}' for x in state)}\n"
        for time, state in zip(times, states, strict=True)
    )
    kind = "EphemerisTimePos" + "Vel" * (states.shape[1] > 3)
    return (
        f"stk.v.12.0\n# made up\nBEGIN Ephemeris\n NumberOfEphemerisPoints\t{len(times)}\n"
        f" ScenarioEpoch 20 Mar 2021 12:00:00.000\n CoordinateSystem {system}\n{keys}"
        f" {kind}\n\n{rows}\nEND Ephemeris\n"
    )


@pytest.mark.parametrize("form", [opm, opm_xml])
def test_an_opm_is_turned_from_its_frame_clock_and_units(read, seen_in, form):
    state = read(form(seen_in(framelib.itrs)[0], "ITRF-2014"))
    assert state.epoch == EPOCH
    assert_on_circle(state, 0.03, 1e-3)
    assert_on_circle(read(form(STATES[0], "GCRF", ("m", "m/s"), 1.0)), 1e-6, 1e-9)


def test_an_opm_needs_no_last_line_end_if_its_last_value_is_whole(read):
    text = re.sub(r" \[.*\]", "", opm(STATES[0])).rstrip()
    assert_on_circle(read(text), 1e-6, 1e-6)
    with pytest.raises(InputError, match="may be cut short"):
        read(text[:-1])


@pytest.mark.parametrize("lengths", [(68, 68), (63, 63)])
def test_a_tle_without_check_digits_is_read_but_one_short_line_is_not(read, lengths):
    *_, first, second = tle().splitlines()
    state = read(f"{first[: lengths[0]]}\n{second[: lengths[1]]}\n", warns="no check digits")
    assert state.position.tolist() == read(f"```\n{tle()}\n```").position.tolist()
    for text in (f"{first}\n{second[:58]}{second[59:]}\n", f"{first[:68]}\n{second[:62]}\n"):
        with pytest.raises(InputError, match="characters, not 69"):
            read(text)


@pytest.mark.parametrize(
    ("table_name", "system", "frame"),
    [("Eci", "", Eme2000), ("Eci", "TEMEOfDate", TEME), ("ECF", "", framelib.itrs)],
)
def test_an_old_stk_table_names_its_own_frame(read, seen_in, table_name, system, frame):
    text = stk(seen_in(frame), system).replace("EphemerisTime", f"Ephemeris{table_name}Time")
    assert_on_circle(read(text, 200.5, warns="the table's name says"), 0.03, 1e-3)
    other = "J2000" if table_name == "ECF" else "Fixed"
    with pytest.raises(InputError, match="but CoordinateSystem is"):
        read(text.replace(f"CoordinateSystem {system}", f"CoordinateSystem {other}"))


def state_table(top, states, stamp, mark=","):
    rows = (
        [stamp(time), *(f"{x:.9f}" for x in row)] for time, row in zip(TIMES, states, strict=True)
    )
    return top + "\n" + "".join(mark.join(row) + "\n" for row in rows)


def test_a_table_of_states_is_read_as_propagate_stk_and_gmat_write_it(read, seen_in):
    def dated(time):
        return f"20 Mar 2021 12:{time / 60:02.0f}:00.000"

    axes, km = ["x", "y", "z", "vx", "vy", "vz"], seen_in(Eme2000) / 1e3
    own = f"# epoch_utc: {EPOCH}\n# frame: GCRS\nt_s,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s"
    report = '"Time (UTCG)",' + ",".join(f'"{x} (km{"/sec" * ("v" in x)})"' for x in axes)
    gmat = "   ".join(["Sat.UTCGregorian", *(f"Sat.EarthMJ2000Eq.{x.upper()}" for x in axes)])
    for text, warns in (
        (state_table(own, STATES, str), None),
        (state_table(f"Satellite-A:  J2000 Position & Velocity\n\n{report}", km, dated), None),
        (state_table(report, seen_in(framelib.itrs) / 1e3, dated), "turns with the Earth"),
        (state_table(gmat, km, dated, "     "), "states are in km"),
    ):
        assert_on_circle(read(text, 200.5, warns=warns), 0.03, 1e-3)
    for text, message in (
        (state_table(report, km, dated), "# frame: GCRS.* is missing"),
        (state_table(own, STATES, str).partition("\n")[2], "an epoch that the file does not give"),
        (state_table(own, STATES, str)[:-6], "cut short"),
    ):
        with pytest.raises(InputError, match=message):
            read(text)


def test_an_opm_says_that_its_manoeuvres_are_not_flown(read):
    read(opm(STATES[0]) + "MAN_EPOCH_IGNITION = 2021-03-21T00:00:00\n" * 2, warns="not flown")


@pytest.mark.parametrize(
    ("system", "frame"),
    [
        ("ICRF", framelib.ICRS),
        ("J2000", Eme2000),
        ("Fixed", framelib.itrs),
        ("TEMEOfDate", TEME),
        ("TrueOfDate", framelib.true_equator_and_equinox_of_date),
        ("MeanOfDate", framelib.mean_equator_and_equinox_of_date),
    ],
)
def test_an_stk_file_is_turned_from_its_frame(read, seen_in, system, frame):
    assert_on_circle(read(stk(seen_in(frame), system), 200.5), 0.03, 1e-3)


@pytest.mark.parametrize(
    "text",
    [
        stk(STATES / 1e3, keys="DistanceUnit Kilometers\n"),
        stk(STATES, keys="TimeFormat UTCG\n", stamp=lambda t: f"20 Mar 2021 12:{t / 60:02.0f}:00"),
        stk(STATES, keys="TimeFormat JDate\n", stamp=lambda t: 2459294 + Decimal(t) / 86400),
        stk(
            STATES, keys="TimeFormat ModJDate\n", stamp=lambda t: Decimal(t + 43200) / 86400 + 59293
        ),
        stk(STATES / 1852, keys="DistanceUnit NauticalMiles # as flown\n").replace("Mar", "March"),
        stk(STATES, keys="TimeFormat EpMin\n", stamp=lambda t: t / 60),
        stk(STATES, keys="BEGIN SegmentBoundaryTimes\n0.0\nEND SegmentBoundaryTimes\n"),
        stk(STATES).replace("END Eph", "CovarianceTimePos\n0 1 0 0 1 0 1\nEND Eph"),
        re.sub(r"(?m)^(OBJECT_ID|ORIGINATOR|CREATION_DATE|ST\w+_TIME|CCSDS).*\n", "", oem(STATES)),
        oem(STATES) + "\nCOVARIANCE_START\nEPOCH = 2021-03-20T12:00:00\n1e-6\n\nCOVARIANCE_STOP\n",
        re.sub(r"(?m)^(\S+12:03:00 .*\n)", r"\1COMMENT again\n\1", oem(STATES)),
        re.sub(r"(?m)^(2021\S+ .*)", r"\1 0.0 0.0 0.0", oem(STATES)),
        "".join(oem(STATES).splitlines(True)[k] for k in [*range(12), *range(23, 11, -1)]),
        oem(STATES).rstrip(),
    ],
    ids=lambda _: "",
)
def test_what_the_formats_allow_is_read_without_a_word(read, text):
    assert_on_circle(read(text, 200.5), 1e-4, 1e-5)


def test_a_repeated_time_with_another_velocity_divides_the_states(read):
    kicked = STATES[5] + [0, 0, 0, 0, 0, 5.0]
    text = stk(np.vstack([STATES[:6], kicked]), times=[*TIMES[:6], TIMES[5]])
    assert_on_circle(read(text, 290), 1e-4, 1e-5)
    np.testing.assert_allclose(read(text, 300).velocity, kicked[3:])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (oem(STATES, "gcrs"), ":8: the frame 'gcrs' is taken to be GCRF"),
        (oem(STATES).replace("CENTER_NAME = EARTH\n", ""), "the Earth is taken"),
        (oem(STATES).replace("12:11:00\n", "18:00:00\n"), ":11: STOP_TIME .* states end"),
        (oem(STATES).replace("12:00:00\n", "09:00:00\n"), ":10: START_TIME .* states begin"),
        (oem(STATES).replace("12:03:00 ", "12:02:60.000 "), ":16: the time 12:02:60 is carried"),
        (oem(STATES).replace("12:00:00 ", "11:60:00 "), ":13: the time 11:60:00 is carried"),
        (stk(STATES).replace("\t12", "\t500"), "announces 500 states; all 12"),
        (stk(STATES).replace("END Ephemeris\n", ""), "END Ephemeris is missing"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_what_is_odd_but_clear_is_read_with_a_warning(read, text, warning):
    assert_on_circle(read(text, 200.5, warns=warning), 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("IGS20", "CTS  ", "'CTS' is taken to be ITRF"),
        ("IGS20", "UNDEF", "turns with the Earth, so ITRF"),
        ("IGS20", "     ", "is missing; it turns with the Earth"),
        ("EOF\n", "", "no EOF line"),
        ("\nEOF\n", "", "no EOF line"),
        ("     12 ", "    288 ", "header's start or count differs"),
        ("*  2021 03 20 12 00", "*  2021 03 20 11 60", "11:60:18 is carried over"),
        ("cc GPS", "cc ccc", "GPS time is taken"),
    ],
)
def test_an_odd_sp3_is_read_with_a_warning(read, seen_in, old, new, warning):
    text = sp3(seen_in(framelib.itrs)).replace(old, new)
    assert_on_circle(read(text, 200.5, warns=warning), 0.03, 1e-3)


@pytest.mark.parametrize("midnight", ["03 31 24", "04 01 24", "03 32 00"])
def test_sp3_stamps_roll_over_at_the_end_of_a_month(tmp_path, midnight):
    text = sp3(STATES, "GCRF", "UTC").replace("*  2021 03 20 12 00", "*  2021 03 31 23 59")
    text = text.replace("03 20 12 01", f"{midnight} 00")
    text = re.sub(r"03 20 12 (\d\d)", lambda m: f"04 01 00 {int(m[1]) - 1:02}", text)
    (tmp_path / "a.sp3").write_text(text)
    with pytest.warns(DataWarning):
        (state,) = start_states(tmp_path / "a.sp3", epoch=Epoch.parse("2021-04-01T00:00:10"))
    np.testing.assert_allclose(state.position, circle(70)[0, :3], rtol=0, atol=0.01)


def test_a_frame_without_polar_motion_is_read(read):
    from skyfield.api import load

    assert_on_circle(read(oem(circle_in(framelib.itrs, load.timescale()), "TDR")), 0.05, 1e-3)


def test_an_element_set_from_the_day_after_a_years_last_rolls_over(read):
    state = read(tle(epoch="21366.25000000"), warns="day 366 of 2021")
    assert state.epoch == Epoch.parse("2022-01-01T06:00")


def test_a_drag_term_with_a_long_exponent_is_tiny(read):
    # sgp4 alone reads 0.87, with which the satellite would re-enter at once.
    odd = read(tle(drag="87000-10"), 86400, warns="two-digit exponent")
    np.testing.assert_allclose(odd.position, read(tle(drag=" 00000+0"), 86400).position, atol=0.1)


def test_an_omm_without_a_drag_term_holds_at_its_own_epoch_alone(read):
    text = kvn(OMM).replace("BSTAR = .2E-4\n", "")
    state = read(text, warns="BSTAR is missing")
    np.testing.assert_allclose(state.position, read(kvn(OMM)).position, rtol=0, atol=0.01)
    with pytest.raises(InputError, match="BSTAR is missing"):
        read(text, 0)


ODD = {"NORAD_CAT_ID": "70002", "OBJECT_NAME": "ODD", "MEAN_MOTION": "x"}


@pytest.mark.parametrize(
    ("good", "odd", "cause"),
    [
        (tle(), "ODD\n" + tle("70002").replace("243.0", "244.0"), "checksum"),
        (tle(), "ODD\n" + tle("70002")[:70], "line 2"),
        (tle(), "ODD\n" + " ".join(tle("70002")[:69].split()) + tle("70002")[69:], "spaces"),
        (kvn(OMM), kvn(OMM | ODD), "MEAN_MOTION"),
        (table(OMM), table(OMM | ODD), "MEAN_MOTION"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_one_damaged_entry_stops_only_those_who_ask_for_it(read, good, odd, cause):
    state = read(odd + good, choice="70001", warns=f"{cause}.*That entry is left out")
    np.testing.assert_array_equal(state.position, read(good).position)
    with pytest.raises(InputError, match=cause):
        read(odd + good, choice="ODD")


def test_one_damaged_satellite_of_an_sp3_stops_only_those_who_ask_for_it(read):
    text = sp3(STATES, "GCRF").replace("\n*", "\nPL02" + "*" * 56 + "\n*").replace("up\nP", "up ")
    assert_on_circle(read(text, choice="L01", warns="left out"), 1e-3, 1e-6)
    with pytest.raises(InputError, match="three numbers"):
        read(text, choice="L02")


@pytest.mark.parametrize(
    ("text", "choice", "message"),
    [
        (oem(STATES, "ECI"), None, "'ECI', which is not a known frame"),
        (oem(STATES).replace("TIME_SYSTEM = UTC\n", ""), None, "TIME_SYSTEM is missing"),
        (oem(STATES).replace("12:03:00 ", "12:61:00 "), None, ":16: the time is"),
        (opm(STATES[0], units=("mi", "km/s")), None, ":7: X is in 'mi'"),
        (opm(STATES[0]).replace("OPM", "OCM"), None, "a CCSDS OCM, which is not read"),
        (stk(STATES, "TrueOfEpoch"), None, "epoch which the file does not give"),
        (stk(STATES, keys="CentralBody Moon\n"), None, ":7: CentralBody is 'Moon'"),
        (stk(STATES).replace("TimePosVel", "LLATimePos"), None, ":7: .* not Cartesian"),
        (stk(STATES / 1e3), None, "inside the Earth"),
        (stk(STATES).replace("ScenarioEpoch", "#"), None, "ScenarioEpoch is missing"),
        (tle() + tle("70002")[:100], "70001", ":4: .*cut short"),
        (summed(tle(epoch="21367.00000000")[:68]) + tle()[69:], None, "no such day"),
    ],
    ids=lambda value: value if value and len(value) < 50 else "",
)
def test_what_is_unclear_is_refused_with_its_cause(read, text, choice, message):
    with pytest.raises(InputError, match=message):
        read(text, choice=choice)


FORMS = st.sampled_from([oem(STATES), sp3(STATES, "GCRF"), stk(STATES), opm(STATES[0])])


@given(text=FORMS, kept=st.floats(0.05, 1))
def test_a_file_cut_within_a_row_is_refused_and_one_cut_between_rows_warns(read, text, kept):
    cut = text[: round(kept * len(text))].rstrip(" ")
    if text[len(cut) :].strip() in ("", "[km/s]"):
        return
    if cut.endswith("\n") or text[len(cut)] == "\n":
        try:
            state = read(cut, warns="STOP_TIME|no EOF|END Ephemeris")
        except InputError:
            return
        np.testing.assert_array_equal(state.position, read(text).position)
    else:
        with pytest.raises(InputError, match=r"orbit\.txt"):
            read(cut)


@given(text=FORMS, place=st.floats(0, 1), junk=st.text("019 -.eE\n*P=:é", max_size=4))
def test_damage_crashes_no_reader(tmp_path_factory, text, place, junk):
    path, cut = tmp_path_factory.getbasetemp() / "damaged.txt", round(place * len(text))
    path.write_text(text[:cut] + junk + text[cut + 2 :], encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            (state,) = start_states(path)
    except InputError as error:
        assert "damaged.txt" in str(error)
    else:
        assert np.isfinite([state.position, state.velocity]).all()


@pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")
@pytest.mark.parametrize(
    ("name", "epoch", "orekit"),
    [
        ("gracefo2_rso_cts.sp3", "2024-02-19T09:59:42", (-3699248.37, 3797776.81, 4332630.44)),
        ("ilrsa_no_eof.sp3", "2018-07-29", (-2525738.44, 11985559.52, 1345167.48)),
        ("asi_minute60.sp3", "2016-07-06T16:00", (1631600.87, -3874987.48, 11518085.95)),
        ("cov_blank_before_stop.oem", "2026-01-01T12:00", (-5936163.07, 1590590.37, 3336770.78)),
        ("stop_time_later.oem", "2019-09-09", (3128956.72, -5925357.54, -1102343.06)),
        ("geo.opm", "2006-06-02T23:59:46", (6655994.2, -40218575.1, -82917.7)),
    ],
)
def test_published_files_give_the_state_that_orekit_reads(reference_data, name, epoch, orekit):
    (state,) = start_states(reference_data / "troublesome" / name)
    assert state.epoch == Epoch.parse(epoch)
    assert np.linalg.norm(state.position - orekit) < 0.05


def test_a_published_catalogue_with_an_odd_drag_term_is_read(reference_data):
    (state,) = start_states(reference_data / "troublesome" / "catalogue_bstar10.tle", "43476")
    (alone,) = start_states(reference_data / "tle" / "gracefo_2026-03-19.3le", "43476")
    np.testing.assert_array_equal(state.position, alone.position)
