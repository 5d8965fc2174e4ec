"""OEM and SP3, written from a circular orbit in closed form, with skyfield's rotations."""

import datetime
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield import framelib
from skyfield.api import load
from skyfield.data import iers
from skyfield.sgp4lib import TEME

from orbit.errors import DataWarning, InputError
from orbit.readers import start_states
from orbit.time.timescales import Epoch

START = datetime.datetime(2021, 3, 20, 12)
EPOCH = Epoch.parse(START)
RADIUS, RATE = 6723e3, 1.14533e-3
TIMES = np.arange(12) * 60.0
AHEAD_OF_UTC = {"UTC": 0, "TAI": 37, "TT": 69.184, "GPS": 18, "GAL": 18, "BDT": 4, "TDB": 69.1856}


@pytest.fixture(scope="module")
def timescale():
    from astropy_iers_data import IERS_A_FILE

    scale = load.timescale(builtin=True)
    with open(IERS_A_FILE, "rb") as stream:  # noqa: PTH123
        iers.install_polar_motion_table(scale, iers.parse_x_y_dut1_from_finals_all(stream))
    return scale


def circle(seconds):
    angle = RATE * np.atleast_1d(seconds)[:, None] + 0.3
    first, second = np.array([0.6, 0.8, 0.0]), np.array([-0.224, 0.168, 0.96])
    position = RADIUS * (np.cos(angle) * first + np.sin(angle) * second)
    return np.hstack([position, RADIUS * RATE * (np.cos(angle) * second - np.sin(angle) * first)])


def circle_in(frame, timescale):
    def position(seconds):
        rotation = frame.rotation_at(timescale.utc(2021, 3, 20, 12, 0, seconds))
        rotation = rotation if rotation.ndim == 3 else rotation[..., None]
        return (rotation * circle(seconds)[:, :3].T).sum(axis=1).T

    return np.hstack([position(TIMES), position(TIMES + 0.5) - position(TIMES - 0.5)])


def stamp(seconds, scale="UTC"):
    return START + datetime.timedelta(seconds=seconds + AHEAD_OF_UTC.get(scale, 0))


def metadata(frame, scale, times):
    return {
        "OBJECT_NAME": "PROBE",
        "OBJECT_ID": "2021-001A",
        "CENTER_NAME": "EARTH",
        "REF_FRAME": frame,
        "TIME_SYSTEM": scale,
        "START_TIME": stamp(times[0], scale).isoformat(),
        "STOP_TIME": stamp(times[-1], scale).isoformat(),
    }


def segment(states, frame="GCRF", scale="UTC", times=TIMES):
    keys = "".join(f"{k} = {v}\n" for k, v in metadata(frame, scale, times).items())
    rows = "".join(
        f"{stamp(time, scale).isoformat()} {' '.join(f'{x:.10f}' for x in state / 1e3)}\n"
        for time, state in zip(times, states, strict=True)
    )
    return f"META_START\n{keys}META_STOP\n{rows}"


def oem(*arguments, **options):
    header = "CCSDS_OEM_VERS = 2.0\nCREATION_DATE = 2021-03-21T00:00:00\nORIGINATOR =\n"
    return header + segment(*arguments, **options)


def oem_xml(states, frame="GCRF", scale="UTC"):
    def tags(pairs):
        return "".join(f"<{name}>{value}</{name}>\n" for name, value in pairs)

    names = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
    rows = tags(
        ("stateVector", tags(zip(names, [f"{stamp(t, scale):%Y-%jT%T.%f}", *x / 1e3], strict=True)))
        for t, x in zip(TIMES, states, strict=True)
    )
    content = tags([("metadata", tags(metadata(frame, scale, TIMES).items())), ("data", rows)])
    return (
        '<?xml version="1.0"?>\n<oem id="CCSDS_OEM_VERS" version="2.0">\n'
        f"<header><CREATION_DATE/><ORIGINATOR/></header><body><segment>{content}</segment></body></oem>"
    )


def sp3(states, frame="IGS20", scale="GPS", kinds="PV"):
    lines = [
        f"#d{kinds[-1]}{stamp(0, scale):%Y %m %d %H %M %S.%f}00      12 ORBIT {frame:5} FIT TEST",
        "+    1   L01",
        f"%c L  cc {scale} ccc cccc",
        "/* made up",
    ]
    for time, state in zip(TIMES, states, strict=True):
        lines.append(f"*  {stamp(time, scale):%Y %m %d %H %M %S.%f}00")
        for kind, vector in zip(kinds, (state[:3] / 1e3, state[3:] * 10), strict=False):
            lines.append(f"{kind}L01{''.join(f'{x:14.6f}' for x in vector)} 999999.999999")
    return "\n".join([*lines, "EOF\n"])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trajectories") / "orbit.txt"

    def read(text, seconds=None):
        path.write_text(text, encoding="utf-8")
        (state,) = start_states(path, epoch=None if seconds is None else EPOCH.plus(seconds))
        return state

    return read


def assert_on_circle(state, metres, metres_per_second):
    expected = circle(state.epoch.seconds_since(EPOCH))[0]
    np.testing.assert_allclose(state.position, expected[:3], rtol=0, atol=metres)
    np.testing.assert_allclose(state.velocity, expected[3:], rtol=0, atol=metres_per_second)


class Eme2000:
    def rotation_at(_):
        return framelib.ICRS_to_J2000


@pytest.mark.parametrize("form", [oem, oem_xml])
@pytest.mark.parametrize(
    ("name", "frame", "metres"),
    [
        ("ICRF", framelib.ICRS, 1e-5),
        ("EME2000", Eme2000, 1e-5),
        ("TEME", TEME, 0.02),
        ("TOD", framelib.true_equator_and_equinox_of_date, 1e-3),
        ("MOD", framelib.mean_equator_and_equinox_of_date, 1e-3),
        # Skyfield leaves out the measured pole offsets, a centimetre here.
        ("ITRF2014", framelib.itrs, 0.03),
    ],
)
def test_an_oem_is_turned_from_its_frame(read, timescale, form, name, frame, metres):
    # The file's velocities are central differences, good to 0.5 mm/s.
    assert_on_circle(read(form(circle_in(frame, timescale), name)), metres, 1e-3)


@pytest.mark.parametrize("form", [oem, oem_xml])
@pytest.mark.parametrize("scale", ["UTC", "TAI", "TT", "GPS", "TDB"])
def test_an_oem_keeps_its_time_system(read, form, scale):
    state = read(form(circle(TIMES), scale=scale))
    assert state.epoch.seconds_since(EPOCH) == pytest.approx(
        0, abs=5e-5 if scale == "TDB" else 1e-9
    )


@given(seconds=st.floats(0, TIMES[-1]))
def test_an_oem_is_interpolated_anywhere(read, seconds):
    assert_on_circle(read(oem(circle(TIMES)), seconds), 1e-4, 1e-5)


@pytest.mark.parametrize("form", [oem, oem_xml, sp3])
def test_spaces_and_blank_lines_at_line_ends_change_nothing(read, form):
    text = form(circle(TIMES))
    np.testing.assert_array_equal(read(text.replace("\n", " \t\n\n")).position, read(text).position)


def test_segments_are_not_interpolated_across(read):
    later = TIMES + TIMES[-1]
    text = oem(circle(TIMES)) + segment(circle(later + 5), times=later)
    assert_on_circle(read(text, 650), 1e-4, 1e-5)
    for seconds in (660, 670):
        np.testing.assert_allclose(
            read(text, seconds).position, circle(seconds + 5)[0, :3], atol=1e-4
        )


def test_an_oem_starts_at_its_usable_time(read):
    text = oem(circle(TIMES)).replace(
        "STOP_TIME", "USEABLE_START_TIME = 2021-079T12:02:30\nSTOP_TIME"
    )
    assert read(text).epoch == EPOCH.plus(150)
    assert_on_circle(read(text), 1e-4, 1e-5)
    with pytest.raises(InputError, match="outside the states"):
        read(text, 60)


def test_an_oem_is_interpolated_across_a_leap_second(tmp_path):
    clock = ["23:59:00", "23:59:30", "23:59:60"], ["00:00:29", "00:00:59"]
    stamps = [f"2016-12-31T{t}" for t in clock[0]] + [f"2017-01-01T{t}" for t in clock[1]]
    text = oem(circle(TIMES[:5] / 2), times=TIMES[:5])
    for seconds, new in zip(TIMES, stamps, strict=False):
        text = text.replace(stamp(seconds).isoformat(), new)
    (tmp_path / "leap.oem").write_text(text)
    (state,) = start_states(tmp_path / "leap.oem", epoch=Epoch.parse("2017-01-01T00:00:00"))
    np.testing.assert_allclose(state.position, circle(61)[0, :3], rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*has no velocities")
@pytest.mark.parametrize("kinds", ["PV", "P"])
@pytest.mark.parametrize("scale", ["GPS", "GAL", "BDT", "UTC", "TAI"])
def test_sp3_is_turned_from_its_frame_clock_and_units(read, timescale, scale, kinds):
    text = sp3(circle_in(framelib.itrs, timescale), scale=scale, kinds=kinds)
    assert read(text).epoch == EPOCH
    for seconds in (None, 200.5):
        assert_on_circle(read(text, seconds), 0.03, 1e-3)


def test_sp3_rows_marked_as_missing_are_left_out(read, timescale):
    states = circle_in(framelib.itrs, timescale)
    states[[0, 5]] = 0
    assert read(sp3(states)).epoch == EPOCH.plus(60)
    assert_on_circle(read(sp3(states), 300), 0.03, 1e-3)


STATES = circle(TIMES)
SPARSE = np.array([0.0, 60.0, 3000.0, 3060.0])


@pytest.mark.parametrize(
    ("text", "seconds", "message"),
    [
        (oem(STATES, "MCI"), None, ":8: REF_FRAME is 'MCI'"),
        (oem_xml(STATES, "MCI"), None, ":6: REF_FRAME is 'MCI'"),
        (oem(STATES, scale="MET"), None, ":9: TIME_SYSTEM"),
        (oem(STATES).replace("EARTH", "MOON"), None, ":7: CENTER_NAME"),
        (oem(STATES)[:-50], None, ":24: .*cut short"),
        (oem(STATES)[:-3], None, ":24: .*cut short"),
        (oem(STATES).replace("12:03:00", "12:02:00"), None, ":16: .*not later"),
        (oem_xml(STATES)[:-200], None, r":\d+: .*cut short"),
        (oem(STATES * [1, 1, 1, 1e3, 1e3, 1e3]), None, "velocities .* do not fit"),
        (oem(STATES / 1e3), None, "inside the Earth"),
        (oem(STATES), 661, "outside the states"),
        (oem(circle(SPARSE), times=SPARSE), 1000, "too far apart"),
        (sp3(STATES, "MARS"), None, ":1: the frame"),
        (sp3(STATES, scale="XYZ"), None, ":3: the time system"),
        (sp3(STATES)[:-9], None, ":40: .*cut short"),
        (re.sub(r"(?m)^(P\S+) +", r"\1 ", sp3(STATES)), None, ":6: .*spaces"),
        (sp3(STATES * [1, 1, 1, 0.1, 0.1, 0.1]), None, "velocities .* do not fit"),
        (sp3(STATES) * 2, None, "follow the EOF"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_faults_are_refused_by_line(read, text, seconds, message):
    with pytest.raises(InputError, match=message):
        read(text, seconds)


@given(kept=st.floats(0, 0.98))
def test_cut_xml_is_refused(read, kept):
    text = oem_xml(STATES)
    with pytest.raises(InputError, match=r"orbit\.txt"):
        read(text[: round(kept * len(text))])


@pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")
@given(
    form=st.sampled_from([oem, oem_xml, sp3]),
    place=st.floats(0, 1),
    junk=st.text("019 -.eE\n*P<é", max_size=4),
)
def test_damage_never_crashes_a_reader(read, form, place, junk):
    text = form(STATES)
    cut = round(place * len(text))
    try:
        state = read(text[:cut] + junk + text[cut + 2 :], 100)
    except InputError as error:
        assert "orbit.txt" in str(error)
    else:
        assert np.isfinite([state.position, state.velocity]).all()


@pytest.mark.parametrize(
    ("name", "epoch", "rotation"),
    [
        ("iss_2024-02-16.oem", "2024-02-16T12:00:00", framelib.ICRS_to_J2000),
        ("leo_icrf_60s.oem", "2020-06-01T12:00:00", np.eye(3)),
    ],
)
def test_real_oems_start_at_their_first_row(reference_data, name, epoch, rotation):
    path = reference_data / "oem" / name
    row = next(line for line in path.read_text().splitlines() if line.startswith(epoch))
    expected = np.array(row.split()[1:], dtype=float).reshape(2, 3) * 1e3 @ rotation
    for twin in path.parent.glob(f"{path.stem}.*"):
        (state,) = start_states(twin)
        assert state.epoch == Epoch.parse(epoch)
        np.testing.assert_allclose([state.position, state.velocity], expected, rtol=0, atol=1e-6)


def test_the_real_sp3_matches_skyfield_with_and_without_its_velocities(
    reference_data, timescale, read
):
    path = reference_data / "sp3" / "swarm_a_2018-10-02.sp3"
    (state,) = start_states(path)
    assert state.epoch == Epoch.parse("2018-10-01T23:59:42")
    lines = path.read_text().splitlines(keepends=True)
    first_itrs = np.array(next(x for x in lines if x[0] == "P").split()[1:4], dtype=float) * 1e3
    rotation = framelib.itrs.rotation_at(timescale.utc(2018, 10, 1, 23, 59, 42))
    np.testing.assert_allclose(state.position, first_itrs @ rotation, rtol=0, atol=0.03)
    with pytest.warns(DataWarning, match="has no velocities"):
        derived = read("".join(line for line in lines if line[0] != "V"))
    np.testing.assert_allclose(derived.velocity, state.velocity, rtol=0, atol=1e-3)
