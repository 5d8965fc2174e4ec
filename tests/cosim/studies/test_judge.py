"""`cosim.judge`, against runs, noise of known density, and orbits in closed form."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import cosim
from cosim.cli import main
from tests.manual import Excerpt

pytestmark = pytest.mark.filterwarnings("ignore::cosim.DataWarning")

X, ASD, PEAK = "sat1/residual_acceleration[1]", "sat1.linear_asd.x", "sat1.linear_peak.x"
DENSITY = 3e-9
LASER = {"verdict.range_error": [[1e-3, 1e-6], [0.1, 1e-6]]}
"""A requirement on a signal that is held between whole seconds."""
EPOCH = pd.Timestamp("2022-09-20")


@pytest.fixture
def judge(tmp_path):
    folders = (tmp_path / f"judged-{k}" for k in range(1000))

    def judged(*data, scenario="nggm-inline", set=(), **options):
        settings = {"verdict.settle": 0, **dict(set)}
        options = {"report": False, "out": next(folders)} | options
        return cosim.judge(scenario, *data, set=settings, **options)

    return judged


def white(step_s, duration_s=100_000, seed=1):
    time = np.arange(round(duration_s / step_s) + 1) * step_s
    noise = np.random.default_rng(seed).normal(0, DENSITY / np.sqrt(2 * step_s), len(time))
    return pd.DataFrame({"time": time, X: noise})


def level(result):
    """The density over the bins above 10 mHz, whose scatter together is under 1 %."""
    bins = result.judged(ASD)
    return np.sqrt(np.mean(bins.asd[bins.frequency > 0.01] ** 2))


def values(result):
    return {name: v.value for name, v in result.verdicts.items() if v.value is not None}


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    ports = "residual_acceleration", "angular_acceleration", "attitude*", "at_limit", "formation*"
    signals = [*(f"sat?/{port}" for port in ports), "orbit?/position", "orbit?/velocity", "*/mode"]
    settings = {"record.step": 0.1, "record.signals": [*signals, "sat1/range_error"], **LASER}
    folder = tmp_path_factory.mktemp("flown") / "run"
    return cosim.run("nggm-inline", duration=75_000, set=settings, out=folder, report=False)


@pytest.mark.slow
def test_a_runs_own_signals_give_its_verdicts(flown, tmp_path, capsys):
    words = [
        "judge",
        str(flown.folder / "scenario.toml"),
        str(flown.folder / "signals.h5"),
        "--out",
    ]
    assert main([*words, str(tmp_path / "all")]) == 1
    result = cosim.load(tmp_path / "all")
    expected = {name: value for name, value in values(flown).items() if "stability" not in name}
    assert values(result) == pytest.approx(expected, rel=1e-9, abs=0)
    assert {v.kind for v in result.verdicts.values() if v.verdict != "pass"} == {"stability"}
    assert "given data" in (tmp_path / "all" / "report.html").read_text("utf-8")

    advice = result.warnings[-1].rpartition("--set ")[2]
    assert main([*words, str(tmp_path / "rest"), "--no-report", "--set", advice]) == 0
    assert "Left out: sat1.stability.drag_free" in capsys.readouterr().out


@pytest.mark.slow
def test_errors_from_a_runs_positions_and_attitudes_are_the_plants(flown, judge, tmp_path):
    states = [name for name in flown.signals if name.endswith(("attitude", "position", "velocity"))]
    result = judge(flown.to_mat(tmp_path / "states.mat", states), set={"verdict.settle": 20_000})
    assert len(values(result)) == 9
    for name, value in values(result).items():
        # The attitudes are 1 s apart, and the run judged ten times as many.
        assert value == pytest.approx(flown.verdicts[name].value, rel=1e-3, abs=0), name
        assert result.verdicts[name].verdict == "pass"


@pytest.mark.slow
def test_derived_errors_follow_the_roll_towards_the_sun_and_a_pendulum(judge, tmp_path):
    states = ["sat1/attitude", "sat2/attitude", "orbit1/position", "orbit2/position"]
    errors = ["sat1/attitude_error", "sat2/attitude_error", "sat1/formation_error"]
    settings = {"gnc.sun_tracking": True, "record.step": 0.1, "record.signals": states + errors}
    run = cosim.run(
        "nggm-pendulum", duration=6000, set=settings, out=tmp_path / "run", report=False
    )
    given = run.to_xarray(states)
    result = judge(given, scenario="nggm-pendulum", set={"gnc.sun_tracking": True})
    for name, within in zip(errors, (1e-6, 1e-6, 0.01), strict=True):
        assert result[name].values[5600:] == pytest.approx(run[name].values[56_000::10], abs=within)


@pytest.mark.parametrize("step_s", [0.1, 0.25, 1 / 3, 1.0240137, 5.0])
def test_white_noise_reads_right_at_any_rate_with_gaps_and_jitter(judge, step_s):
    rng, frame = np.random.default_rng(2), white(step_s, 130_000)
    kept = ~frame.time.between(40_000, 52_000) & (rng.random(len(frame)) > 0.02)
    frame.time += rng.uniform(-0.3, 0.3, len(frame)) * step_s + 0.4 * step_s * (frame.time > 45_000)
    result = judge(frame[kept])
    assert level(result) == pytest.approx(DENSITY, rel=0.02, abs=0)
    assert result.verdicts[ASD].verdict == "pass"
    (gap,) = (event for event in result.events if "has a gap" in event.text)
    assert (gap.time_s, gap.end_s) == pytest.approx((40_000, 52_000), abs=3 * step_s)


def test_dropouts_of_any_length_bias_no_frequency(judge):
    clean, rng = white(1.0, 200_000), np.random.default_rng(3)
    holed = clean.copy()
    for first in range(100, len(clean) - 100, 400):
        holed.loc[first : first + rng.integers(0, 30), X] = np.nan
    ratio = judge(holed).judged(ASD).asd / judge(clean).judged(ASD).asd
    assert ratio == pytest.approx(1, abs=0.04)
    assert ratio.mean() == pytest.approx(1, abs=0.01)


def test_slow_signals_do_not_leak_through_dropouts(judge):
    frame = white(1.0)
    frame[X] += 5e-7 + 3e-7 * np.sin(2 * np.pi * frame.time / 5500)
    result = judge(frame[np.random.default_rng(4).random(len(frame)) > 0.03])
    assert level(result) == pytest.approx(DENSITY, rel=0.02, abs=0)


@pytest.mark.parametrize("stretch_s", [20, 300, 1500, 6000])
def test_slow_signals_are_no_event_in_a_short_stretch_between_gaps(judge, stretch_s):
    frame = white(1.0)
    frame[X] += 3e-7 * np.sin(2 * np.pi * frame.time / 5500)
    kept = ~frame.time.between(40_000, 48_000) | frame.time.between(41_000, 41_000 + stretch_s)
    assert judge(frame[kept]).verdicts[ASD].verdict == "pass"


def test_a_drifting_clock_keeps_its_times(judge):
    frame = white(0.1)
    frame.loc[990_000, X] = 2e-6
    frame.time *= 1 + 8e-6
    result = judge(frame)
    assert result.verdicts[PEAK].worst_time_s == pytest.approx(frame.time[990_000], abs=0.2)
    assert level(result) == pytest.approx(DENSITY, rel=0.02, abs=0)


def spoiled(how):
    frame = white(1.0)
    time, rng = frame.time, np.random.default_rng(5)
    if how == "burst beside a gap":
        frame[X] += 1e-7 * np.sin(0.3 * time) * time.between(39_500, 40_000)
    elif how == "burst between gaps":
        frame[X] += 1e-7 * np.sin(0.3 * time) * time.between(42_000, 42_500)
        return frame[~time.between(40_000, 41_000) & ~time.between(44_000, 45_000)]
    elif how == "diverged":
        frame.loc[90_000:, X] = np.nan
    elif how == "other element missing":
        frame["sat1/residual_acceleration[2]"] = frame[X].mask(time.between(10_000, 11_000))
        return frame
    elif how == "uneven":
        frame.time = np.sort(rng.uniform(0, 1e5, len(frame)))
    elif how == "sieve":
        return frame[rng.random(len(frame)) > 0.15]
    elif how == "chopped":
        return frame[time % 9000 > 100]
    return frame[~frame.time.between(40_000, 41_000)]


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ("burst beside a gap", "near an end of the window or a gap"),
        ("burst between gaps", "near an end of the window or a gap"),
        ("diverged", "its values end at 89999 s"),
        ("other element missing", "gaps at different times"),
        ("uneven", "not evenly spaced"),
        ("sieve", "short gaps take 14.9 %"),
        ("chopped", "too little data"),
    ],
)
def test_what_the_rows_cannot_show_is_undecided(judge, how, reason):
    verdict = judge(spoiled(how)).verdicts[ASD]
    assert verdict.verdict == "undecided"
    assert reason in verdict.reason


@pytest.mark.parametrize(("level", "from_s"), [(0, 0), (3e-8, 0), (0, 60_000)])
def test_a_dead_channel_passes_nothing(judge, level, from_s):
    data = white(0.1)
    data.loc[data.time >= from_s, X] = level
    verdicts = judge(data).verdicts
    assert (verdicts[ASD].verdict, "dead" in verdicts[ASD].reason) == ("undecided", True)
    assert verdicts[PEAK].verdict == ("pass" if level or from_s else "undecided")


def test_the_page_of_a_bench_test_shows_only_what_was_given(judge):
    own = {"signal": X, "kind": "spectrum", "bound": 1e-8, "band": [0.05, 1], "start": 0}
    settings = {"verdict.settle": 20_000, "verdict.without": ["*"], "requirement": [own]}
    result = judge(white(0.1, 8000), set=settings)
    charts = {chart.name: chart for chart in result.charts()}
    assert (result.verdict, charts["residual_acceleration_spectrum"].panels) == ("pass", 1)
    assert "settled" not in charts["residual_acceleration_spectrum"].caption
    assert "layout" not in charts
    assert "judged from" not in str(result)


def test_noise_over_the_bound_fails_despite_gaps(judge):
    frame = spoiled("sieve")
    assert judge(frame.assign(**{X: 5 * frame[X]})).verdicts[ASD].verdict == "fail"


def test_missing_and_slow_signals_are_undecided_but_a_peak_over_its_bound_fails(judge):
    frame = white(10.0).assign(**{"sat1/attitude_error.roll": 1e-4, "sat1/attitude_error.yaw": 0})
    result = judge(frame, report=True)
    assert result.exit_status == 1
    assert "too slow for the band, which needs 5 s" in result.verdicts[ASD].reason
    assert "one every 0.1 s" in result.verdicts[PEAK].reason
    assert result.verdicts["sat1.pointing_peak.roll"].verdict == "pass"
    assert "has no sat1/residual_acceleration[2]" in result.verdicts["sat1.linear_peak.y"].reason
    assert "has no sat2/residual_acceleration" in result.verdicts["sat2.linear_asd.x"].reason
    frame.loc[77, X] = -3e-6
    verdict = judge(frame).verdicts[PEAK]
    assert (verdict.verdict, verdict.value, verdict.worst_time_s) == ("fail", 3e-6, 770)


def test_a_peak_and_an_rms_need_as_many_rows_as_a_run(judge):
    bound = {"signal": X, "bound": 1e-6}
    own = [
        bound | {"name": "rms", "kind": "rms"},
        bound | {"name": "across", "kind": "peak", "start": 1000, "end": 4000},
        bound | {"name": "before", "kind": "peak", "start": 1000, "end": 1900},
        bound | {"name": "all", "kind": "peak", "signal": "sat1/residual_acceleration"},
    ]
    frame = white(0.1, 9000)
    kept = frame[~frame.time.between(2000, 3000)]
    verdicts = judge(kept, set={"requirement": own}).verdicts
    assert verdicts["rms"].value == pytest.approx(np.sqrt(np.mean(kept[X] ** 2)), rel=1e-9, abs=0)
    outcomes = [verdicts[name].verdict for name in (PEAK, "rms", "across", "before", "all")]
    assert outcomes == ["pass", "pass", "undecided", "pass", "undecided"]
    assert "too little" in judge(frame[~frame.time.between(2000, 6000)]).verdicts[PEAK].reason


def test_rows_at_one_time_lose_no_peak(judge):
    frame = pd.concat([white(0.1, 6000), pd.DataFrame({"time": [50.01], X: [-2e-6]})])
    assert judge(frame.sort_values("time")).verdicts[PEAK].value == 2e-6


def test_a_difference_is_judged_where_both_signals_have_rows(judge):
    frame = white(0.1, 6000)
    other = pd.DataFrame({"time": frame.time, "sat2/residual_acceleration[1]": frame[X] + 2e-7})
    own = {"name": "gap", "signal": X, "minus": "sat2/residual_acceleration[1]", "kind": "rms"}
    result = judge(frame, other[100:], set={"requirement": [own | {"bound": 1e-7}]})
    assert result.verdicts["gap"].value == pytest.approx(2e-7, rel=1e-9, abs=0)
    assert result.verdicts["gap"].verdict == "fail"


def saved(form, frame, folder):
    """Return the arguments of `judge` for the same rows in another form."""
    time, nano, path = frame.time.to_numpy(), frame[X].to_numpy() * 1e9, folder / "data.csv"
    dates = EPOCH + pd.to_timedelta(time, "s")
    if form == "utc":
        table = pd.DataFrame({"UTC": dates, f"{X} [nm/s^2]": nano})
        table.to_csv(path, index=False, date_format="%Y-%m-%dT%H:%M:%S.%fZ")
    elif form == "spreadsheet":
        table = pd.DataFrame({"Zeit (ms)": time * 1e3, "ax (nm/s2)": nano, "remark": "ok"})
        path.write_text("Bench 3\n\n" + table.to_csv(sep=";", decimal=",", index=False), "utf-16")
        return [path], {X: "ax"}
    elif form == "own headings":
        pd.DataFrame({"ax": nano, "clock": time / 60, "t": 1}).to_csv(path, index=False)
        return [path], {X: "ax (nm/s2)", "time": "clock (min)"}
    elif form == "two files":
        frame[:5000].to_csv(path, index=False)
        frame[5000:].to_csv(folder / "later.csv.gz", index=False)
        return [folder / "later.csv.gz", path], {}
    elif form == "mat":
        savemat(path := folder / "data.mat", {"tout": time, "log": {"ax": frame[X].to_numpy()}})
        return [path], {X: "log.ax"}
    elif form == "hdf5":
        with h5py.File(path := folder / "data.nc", "w") as file:
            file["time"], file["imu/acc"] = time[np.newaxis] + 3600, np.tile(nano, (3, 1))
            file["time"].attrs["units"] = "seconds since 2022-09-19 23:00:00"
            file["imu/acc"].attrs["units"] = "nm/s2"
        return [path], {"sat1/residual_acceleration": "imu/acc"}
    elif form == "pandas":
        index = dates.tz_localize("UTC").tz_convert("Asia/Tokyo")
        return [pd.Series(nano, index, name=f"{X} (nm/s2)")], {}
    elif form == "xarray":
        array = pd.Series(nano, pd.Index(dates, name="time"), name="ax").to_xarray()
        return [array.assign_attrs(units="nm/s2")], {X: "ax"}
    return [path], {}


FORMS = ["utc", "spreadsheet", "own headings", "two files", "mat", "hdf5", "pandas", "xarray"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_same_verdicts(judge, tmp_path, form):
    frame = white(4.0, 70_000)
    frame.loc[9000:9001, X] = np.nan
    data, columns = saved(form, frame, tmp_path)
    result, clean = judge(*data, columns=columns), values(judge(frame))
    assert {name: values(result)[name] for name in clean} == pytest.approx(clean, rel=1e-9, abs=0)
    assert result.verdicts[ASD].verdict == "pass"


def test_links_and_foreign_names_in_an_hdf5_file_do_not_stop_the_judging(judge, tmp_path):
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file["time"], file["sat1/residual_acceleration"] = np.arange(9.0), np.full((9, 3), 2e-9)
        file["sat1/parent"] = h5py.SoftLink("/")
        file["température".encode("latin-1")] = np.arange(9.0)
    with pytest.warns(cosim.DataWarning, match="are ignored: 'temp.rature'.$"):
        assert judge(path).verdicts[PEAK].value == 2e-9
    with h5py.File(path, "a") as file:
        file["loop"] = h5py.SoftLink("/loop")
    with pytest.raises(cosim.InputError, match="cannot be read as HDF5"):
        judge(path)


def test_a_signal_may_be_the_very_array_of_its_times(judge):
    time = np.arange(9.0)
    data = xr.Dataset({"time": ("row", time), X: ("row", time)})
    assert judge(data).verdicts[PEAK].value == 8


def test_columns_whose_names_read_alike_are_refused(judge):
    frame = pd.DataFrame({"time": [0, 1], X: 0.0, 1: 0.0, "1": 0.0})
    with pytest.raises(cosim.InputError, match="the column '1' is there twice"):
        judge(frame)


def test_what_a_result_exports_is_judged_as_it_is(judge, tmp_path):
    first = judge(white(1.0, 60_000))
    names = first.signals
    for data in first.to_pandas(), first.to_xarray(), first.to_csv(tmp_path / "a.csv", names):
        assert values(judge(data)) == pytest.approx(values(first), rel=1e-9, abs=0)


def test_means_of_a_run_are_allowed_their_droop(judge):
    frame = white(0.1, 60_000)
    means = judge(frame.assign(**{X: 2 * frame[X]}), set={"record.step": 5})
    assert means.verdicts[ASD].verdict == "pass"
    assert "36 % low" in judge(means.folder / "signals.h5").verdicts[ASD].reason


def circular(time, behind=0.0):
    """Return the positions and the orbital frame of a polar orbit of 6720 km and 5500 s."""
    angle = 2 * np.pi * time / 5500 - behind
    up = np.column_stack([np.cos(angle), 0 * angle, np.sin(angle)])
    forward = np.column_stack([-np.sin(angle), 0 * angle, np.cos(angle)])
    return 6.72e6 * up, Rotation.from_matrix(np.stack([forward, np.cross(up, forward), up], -1))


def vector(name, time, rows):
    return pd.DataFrame(rows, time, [f"{name}[{k + 1}]" for k in range(rows.shape[1])])


@pytest.mark.parametrize("scenario", ["nggm-inline", "goce"])
def test_errors_follow_from_slow_positions_with_a_gap_and_fast_attitudes(judge, scenario):
    slow, fast = np.arange(0, 18_001, 30.0), np.arange(0.25, 18_000, 0.5)
    slow = slow[(slow < 6000) | (slow > 7000)]
    half = 0.015 if scenario == "nggm-inline" else 0.0
    error = np.array([1e-3, -2e-4, 5e-5])
    attitude = np.roll((circular(fast)[1] * Rotation.from_rotvec(error)).as_quat(), 1, axis=1)
    data = [
        vector("orbit1/position", slow, circular(slow, -half)[0]),
        vector("sat1/attitude", fast, attitude),
    ]
    data += [vector("sat2/position", slow, circular(slow, half)[0])] if half else []
    result = judge(data, scenario=scenario, set={"record.step": 0.5})
    found = result["sat1/attitude_error"]
    missing = np.isnan(found.values[:, 0])
    assert found.values[~missing] == pytest.approx(np.tile(error, ((~missing).sum(), 1)), abs=3e-8)
    assert found.time[missing & (abs(found.time - 9000) < 8900)][[0, -1]] == pytest.approx(
        [5970, 7020], abs=31
    )
    if half:
        errors = result["sat1/formation_error"].values
        assert np.nanmax(errors[:, 0]) == pytest.approx(2 * 6.72e6 * np.sin(half) - 2e5, abs=1)
        assert np.nanmax(errors[:, 1]) - np.nanmin(errors[:, 1]) < 1e-3


@pytest.mark.parametrize(
    ("text", "columns", "said"),
    [
        ("time,a\n0,1\n1,2", {}, "no signal that a requirement needs. It has 'a'"),
        ("time,a\n0,1\n1,2", {X: "b"}, "has no 'b', only 'a'"),
        ("time,a\n0,1\n1,2", {"sat1/residual": "a"}, "no output of a component"),
        ("time,a\n0,1\n1,2", {"sat1/residual_acceleration": "a"}, "1 values at each time, not 3"),
        ("time,a (rad)\n0,1\n1,2", {X: "a"}, "is in 'rad', but"),
        ("time,a (nm/s2)\n0,1\n1,2", {X: "a (um/s2)"}, "in 'nm/s2' and in 'um/s2'"),
        ("time,sat1/residual_acceleration[0]\n0,1\n1,2", {}, "count the elements from"),
        (f"time,{X},{X}\n0,1,1\n1,2,2", {}, "again"),
        (f"time,{X}\n1,1\n0,2", {}, "data.csv:3: .*sort the rows"),
        (f"time,{X}\n0,1\n1,-Inf", {}, "data.csv:3: .*diverged"),
        (f"time,{X}\n0,1\n1,oops", {}, "data.csv:3: .*not a number"),
        (f"time,{X}\n1700000000,1\n1700000001,2", {}, "count seconds from the start"),
        (f"utc,{X}\n2020-01-01T00:00:00,1\n2020-01-01T00:00:01,2", {}, "--set epoch="),
        ("time,p[1],p[2],p[3]\n0,6720,0,0\n1,6720,7,0", {"sat1/position": "p"}, "not kilometres"),
    ],
)
def test_bad_data_is_refused_and_leaves_no_folder(tmp_path, text, columns, said):
    (path := tmp_path / "data.csv").write_text(text)
    still = vector("sat1/attitude", [0.0, 1.0], np.eye(4)[:2])
    data = [path, still] if "kilo" in said else [path]
    with pytest.raises(cosim.InputError, match=f"(?s){said}"):
        cosim.judge("goce", *data, columns=columns, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_long_table_is_read_in_parts_that_know_their_lines(judge, tmp_path):
    frame, path = white(0.1, 20_000), tmp_path / "long.csv"
    frame.loc[[0, 150_000], X] = np.nan
    frame.to_csv(path, index=False)
    assert path.stat().st_size > 1 << 22
    assert values(judge(path)) == pytest.approx(values(judge(frame)), rel=1e-9, abs=0)
    path.write_text(path.read_text() + "1,0\n")
    with pytest.raises(cosim.InputError, match=f"long.csv:{len(frame) + 2}: "):
        judge(path)


@pytest.mark.slow
def test_a_played_file_is_judged_on_its_own_rows(tmp_path):
    slow, gappy = white(5.0, 56_000), white(1.0, 56_000)
    gappy = gappy[~gappy.time.between(10_000, 40_000)]
    own = []
    for name, frame in ("slow", slow), ("gappy", gappy):
        frame.rename(columns={X: "a (m/s2)"}).to_csv(tmp_path / f"{name}.csv", index=False)
        spectrum = {"signal": f"{name}/a", "kind": "spectrum", "band": [0.05, 0.1]}
        own += [
            spectrum | {"name": name, "bound": 0.8 * DENSITY},
            {"name": f"{name}-rms", "signal": f"{name}/a", "kind": "rms", "bound": 1},
        ]
    added = [{"name": name, "file": tmp_path / f"{name}.csv"} for name in ("slow", "gappy")]
    settings = {"add": added, "requirement": own, "verdict.settle": 0}
    with warnings.catch_warnings(action="ignore"):
        result = cosim.run("goce-flown", duration=56_000, set=settings, out=tmp_path / "out")
    for name, frame in ("slow", slow), ("gappy", gappy):
        assert result.verdicts[name].verdict == "fail"
        assert np.mean(result.judged(name).asd) == pytest.approx(DENSITY, rel=0.03, abs=0)
        rms = result.verdicts[f"{name}-rms"]
        assert rms.value == pytest.approx(np.sqrt(np.mean(frame[X] ** 2)), rel=1e-9, abs=0)
        assert rms.verdict == "undecided"
    assert any("a has a gap of 30002 s" in event.text for event in result.events)


def test_the_manuals_example_works_and_its_report_is_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = Excerpt("verification", "Judge data from anywhere").run_python()
    assert level(example["result"]) == pytest.approx(2e-9 * np.sqrt(2), rel=0.02, abs=0)
    assert "residual_acceleration_spectrum" in example["result"].plot()
