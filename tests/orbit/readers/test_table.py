"""Users' tables read the same however they were saved, and faults are named by line."""

import datetime
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbit.errors import InputError
from orbit.readers.columns import SECONDS, UTC, dates, elapsed, stated_unit
from orbit.readers.table import read_table
from orbit.time.timescales import Epoch

ROWS = [[0.0, 0.25], [1.5, -2e-7], [1234.5, 3.0]]


@pytest.fixture(params=[0, 10**6], ids=["as a large file", "as a small file"])
def saved(tmp_path, monkeypatch, request):
    monkeypatch.setattr("orbit.readers.table._LARGE_BYTES", request.param)

    def save(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "time_s,force\n0,0.25\n1.5,-2e-7\n1234.5,3\n",
        "Bench test, 3 May\r\n\r\nTime (s);Force;\r\n0;0,25;\r\n;;\r\n1,5;-2E-07;\r\n1.234,5;3;",
        'time_s,force\n0,"0,25"\n"1,5",-2e-7\n"1 234,5",3\n',
        'force,note,time_s\n0.25,"a, b",0\n-2e-7,,1.5\n3,c,"1,234.5"\n',
        "# time_s force\n0.0   0.25\n# a remark\n 1.5  -2D-7\n1234.5 3\n",
        "sep=\t\ntime\tforce\n[s]\t[N]\n0\t0.25\n1.5\t−2e-7\n1234.5\t3\n".replace(
            "time\t", "time_s\t"
        ),
        "# columns: time_s, force\ntime_s,force\n0,0.25\ntime_s,force\n1.5,-2e-7\n1234.5,3\n",
        ",time_s,force\n0,0,0.25\n1,1.5,-2e-7\n2,1234.5,3\n",
        "| time_s | force |\n|---|---|\n| 0 | 0.25 |\n| 1.5 | -2e-7 |\n| 1234.5 | 3 |\n",
        "Time (s)  Side note  force\n0  a b  0.25\n1.5  c  -2e-7\n1234.5  d  3\nEND\n",
        "time_s,12:30\nforce,on\n\ntime_s,force\n0,0.25\n1.5,-2e-7\n1234.5,3\n",
        'time_s,force\n0,0.25\n" "," "\n1.5,-2e-7\n1234.5,3\n',
        "time_s,force\n0,0.25\n\f\n1.5,-2e-7\n1234.5,3\n",
        "note,time_s,force\na,0,0.25\n#b,1,9\nc,1.5,-2e-7\nd,1234.5,3\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(saved, text):
    table = read_table(saved(text), ["time_s", "force"])
    assert np.column_stack([table.numbers("time_s"), table.numbers("force")]).tolist() == ROWS


def test_columns_may_be_text_or_named_with_their_unit(saved):
    text = "UTC,Area (m²),remark\n2022-09-20 00:00,2.5,top\n2022-09-20 00:10,1,\n"
    table = read_table(saved(text, "utf-16"), ["utc", "area_m2"])
    assert table.texts("utc") == ["2022-09-20 00:00", "2022-09-20 00:10"]
    assert table.numbers("area_m2").tolist() == [2.5, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,force\n0,1\n\n1,abc\n", r"t.csv:4: force is 'abc'"),
        ("time_s,force\n0,1\n1\n", r"t.csv:3: force is missing"),
        ("time_s,force\n0,nan\n1,2\n", r"t.csv:2: force is 'nan'"),
        ("time_s,force\n0,1\n1,5,2,5\n", r"t.csv:3: the row has 4 fields"),
        ('time_s,force\n0,"1,234"\n', r"t.csv:2: .* decimal or a thousands mark"),
        ("time_s,force,Force\n0,1,2\n", r"t.csv:1: the column 'force' is there twice"),
        ("time_s,thrust (N)\n0,1\n", r"t.csv:1: .* no column force, only 'time_s', 'thrust \(N\)'"),
        ("0,1\n1,2\n", r"t.csv:1: .* no column force, only 'column 1'"),
        ("time_s,force\n", r"no rows of values under 'time_s,force'"),
        ("time_s,force (N)\ns,mN\n0,1\n", r"t.csv:1: the column 'force \(N\)' is also .* 'mN'"),
        ('time_s,force,note\n0,1,\n1,2,"open\n2,3,\n', r"t.csv:3: a quotation mark is left open"),
    ],
)
def test_a_fault_is_named_with_its_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text), ["time_s", "force"]).numbers("force")


@pytest.mark.parametrize(
    ("top", "expected"),
    [
        ("t (ms),f (mN)\n-,-", [("t", "ms"), ("f", "mN")]),
        ("t,f\n[ms],(mN)", [("t", "ms"), ("f", "mN")]),
        ("t,f\n# ms, mN", [("t", "ms"), ("f", "mN")]),
        ("# units: ms, mN\nt,f", [("t", "ms"), ("f", "mN")]),
        ("t,f\n# first, rough", [("t", ""), ("f", "")]),
        ("t,f\ns,1", [("t", "s"), ("f", "1")]),
        ("t,f\ndouble,double\nms,mN\n---,---", [("t", "ms"), ("f", "mN")]),
        ("t,f\n,Type: double\n,Unit: mN\n,PortIndex: 1", [("t", ""), ("f", "mN")]),
        ("t,F\nt (ms),f (mN)", [("t", "ms"), ("f", "mN")]),
        ("t(s),der(x)", [("t", "s"), ("der(x)", "")]),
        ("t [1/s],der(x) (m/s)", [("t", "1/s"), ("der(x)", "m/s")]),
        ("t,u(2)", [("t", ""), ("u(2)", "")]),
        ("t,f [mN] x", [("t", ""), ("f x", "mN")]),
        ("t,f (mN)[2]", [("t", ""), ("f[2]", "mN")]),
        ("t,a (rms) (m/(s2 sqrt(Hz)))", [("t", ""), ("a (rms)", "m/(s2 sqrt(Hz))")]),
    ],
)
def test_a_unit_is_found_wherever_it_is_stated(saved, top, expected):
    table = read_table(saved(f"{top}\n2,3\n4,5\n"), ["t"])
    assert [column[:2] for column in table.columns] == expected
    assert table.numbers(1).tolist() == [3, 5]


@given(
    rows=st.lists(
        st.tuples(*[st.floats(-1e30, 1e30, allow_subnormal=False, width=64)] * 2), min_size=1
    ),
    delimiter=st.sampled_from([",", ";", "\t", "|", " ", "   ", ", "]),
    ending=st.sampled_from(["", "# a comment\n", "END"]),
)
def test_the_quick_and_the_careful_reading_agree(tmp_path_factory, rows, delimiter, ending):
    path = tmp_path_factory.getbasetemp() / "bits.csv"
    lines = [("a", "note", "b"), *((repr(a), "x", repr(b)) for a, b in rows)]
    path.write_text("".join(delimiter.join(line) + "\n" for line in lines) + ending)
    with mock.patch("orbit.readers.table._LARGE_BYTES", 0):
        table = read_table(path, ["a", "b"])
        assert table.values(0).dtype == float
    # Before version 3.1, pandas may miss the last bits.
    found = np.column_stack([table.numbers("a"), table.numbers("b")])
    np.testing.assert_allclose(found, rows, rtol=1e-14)
    assert table.place(-1).line == len(lines)


@pytest.mark.parametrize(("row", "said"), [("7", "force is missing"), ("7,1,2", "the row has 3")])
def test_a_fault_deep_in_a_large_file_is_named_with_its_line(saved, row, said):
    text = "time_s,force\n" + "0.12345678901234,0.12345678901234\n" * 40_000
    with pytest.raises(InputError, match=f"t.csv:40002: {said}"):
        read_table(saved(f"{text}{row}\n8,1\n"), ["time_s"]).numbers("force")


@pytest.mark.parametrize("form", ["{!r}", "{:.6E}", "{:,.4f}", "{:.3f}"])
@pytest.mark.parametrize("marks", [".,", ",.", ", ", ".'"])
def test_numbers_of_many_forms_in_one_column_read_as_python_reads_them(saved, form, marks):
    rng = np.random.default_rng(1)
    values = rng.normal(size=300) * 10.0 ** rng.integers(-4, 8, 300)
    written = [form.format(value) for value in values.tolist()]
    cells = (cell.translate(str.maketrans(".,E", f"{marks}D")) for cell in written)
    table = read_table(saved("k;v\n" + "".join(f"1;{cell}\n" for cell in cells)), ["k", "v"])
    expected = [float(cell.replace(",", "")) for cell in written]
    # Before version 3.1, pandas keeps 17 digits, and counts leading zeros among them.
    np.testing.assert_allclose(table.numbers("v"), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("header", "form", "ahead_s"),
    [
        ("utc", "{:%Y-%m-%dT%H:%M:%S.%f}", 0),
        ("utc", "{:%Y-%m-%d %H:%M:%S.%f}+05:30", 19800),
        ("utc", "{:%Y-%jT%H:%M:%S.%f}Z", 0),
        ("utc", "{:%Y%m%dT%H%M%S.%f}", 0),
        ("utc", "{:%d %b %Y %H:%M:%S.%f}", 0),
        ("utc", "{:%m/%d/%Y %I:%M:%S.%f %p}", 0),
        ("date,time", "{:%d.%m.%Y,%H:%M:%S.%f}", 0),
        ("date,time", "{:%Y-%m-%d,%H:%M:%S.%f}", 0),
        ("time (GPS)", "{:%Y-%m-%dT%H:%M:%S.%f}", 17),
    ],
)
def test_dates_of_every_form_count_the_leap_second_between_them(saved, header, form, ahead_s):
    # The last minute of 2016 had 61 seconds. GPS time was 17 s ahead of UTC before it.
    clock = np.sort(np.random.default_rng(2).integers(0, 8 * 86400, 400)) / 4
    start = datetime.datetime(2016, 12, 31) + datetime.timedelta(seconds=ahead_s)
    rows = (form.format(start + datetime.timedelta(seconds=t)) + ",1\n" for t in clock)
    _, midnight, seconds = dates(read_table(saved(f"{header},v\n{''.join(rows)}"), [UTC.pattern]))
    expected = clock if "GPS" in header else clock + (clock >= 86400)
    found = seconds + midnight.seconds_since(Epoch.parse("2016-12-31"))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_a_stamp_within_a_leap_second_is_read_and_one_within_no_leap_second_is_not(saved):
    text = "utc,v\n2016-12-31T23:59:59,1\n2016-12-31T23:59:60,1\n2017-01-01T00:00:00,1\n"
    assert dates(read_table(saved(text), ["utc"]))[2].tolist() == [86399, 86400, 86401]
    with pytest.raises(InputError, match=r"t.csv:3: utc is '2016-12-31T23:58:60'"):
        dates(read_table(saved(text.replace("59:60", "58:60")), ["utc"]))


def test_each_cell_may_have_its_own_unit(saved):
    table = read_table(saved("time,v\n500 ms,1\n2 sec,1\n3,1\n1e1min,1\n"), [SECONDS.pattern])
    assert elapsed(table, 0).tolist() == [0.5, 2, 3, 600]


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("force_mN", "mN"),
        ("FORCE_MN", "mN"),
        ("Force_UN", "uN"),
        ("ANGLE_DEG", "deg"),
        ("ACCEL_NM_S2", "nm/s2"),
        ("torque_mnm", "mN*m"),
        ("TORQUE_MNM", "mN*m"),
        ("TORQUE_NM", ""),
        ("FORCE_N", ""),
    ],
)
def test_a_unit_in_a_name_is_found_in_capitals_too(saved, heading, unit):
    assert stated_unit(read_table(saved(f"t,{heading}\n0,1\n"), ["t"]), 1) == unit


@pytest.mark.parametrize("stamp", ["2022-09-20T00:5", "2022-09-20T00", "2022-09", "now"])
def test_a_damaged_stamp_is_refused(saved, stamp):
    text = f"utc,v\n2022-09-20T00:49:50,1\n{stamp},1\n2022-09-20T00:50:10,1\n"
    with pytest.raises(InputError, match=f"t.csv:3: utc is '{stamp}'"):
        dates(read_table(saved(text), ["utc"]))


def test_a_decimal_comma_far_down_tells_what_a_point_is_in_another_column(saved):
    table = read_table(saved("t;a;b\n" + "0;0;0\n" * 150 + "1;1.250;0,5\n"), ["t"])
    assert [table.numbers(name)[-1] for name in "ab"] == [1250, 0.5]
