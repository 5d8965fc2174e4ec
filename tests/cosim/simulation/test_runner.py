import json
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from cosim.results.folder import claimed
from cosim.simulation import simulate
from cosim.studies.load import load
from cosim.studies.run import run
from orbit.errors import InputError, RunError
from tests.cosim import toy_mission


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy.toml").write_text(toy_mission.install(monkeypatch))
    return lambda **options: run("toy.toml", **{"report": False, **options})


@pytest.fixture
def no_building(monkeypatch):
    monkeypatch.setattr(simulate, "open_master", lambda *_: pytest.fail("it began to build"))


def test_a_run_leaves_the_documented_files(toy, tmp_path):
    toy(out="a", seed=7)
    names = {path.name for path in (tmp_path / "a").iterdir()}
    assert names == {"scenario.toml", "signals.h5", "digest.h5", "summary.json"}
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    facts = [summary[key] for key in ("format_version", "seed", "simulated_s", "settled_s")]
    assert facts == [2, 7, 600, 100]
    assert summary["versions"]["numpy"] == np.__version__
    assert summary["requirements"][0].keys() >= {"name", "value", "bound", "unit", "verdict"}
    with h5py.File(tmp_path / "a/signals.h5") as file:
        group, seconds = file["sat1"], np.arange(601.0)
        assert set(group) == {"time", "residual_acceleration", "ramp", "position", "mode"}
        assert (file.attrs["format_version"], group["position"].attrs["unit"]) == (2, "m")
        np.testing.assert_array_equal(group["time"], seconds)
        np.testing.assert_allclose(group["position"][:, 0], seconds, atol=1e-9)
        # The mean of t - 0.9, ..., t.
        np.testing.assert_allclose(group["ramp"][1:], seconds[1:] - 0.45, atol=1e-9)


def test_a_long_enough_run_finds_the_density_of_the_noise(toy):
    result = toy(duration=55_100)
    assert result.passed
    assert result.exit_status == 0
    assert result.verdicts["rms"].value == pytest.approx(toy_mission.DENSITY * 5**0.5, rel=0.01)
    for spectrum in (result.judged("asd"), result.spectrum("sat1/residual_acceleration")):
        assert np.median(spectrum.asd) == pytest.approx(toy_mission.DENSITY, rel=0.03)
    assert result.judged("asd").asd.max() == result.verdicts["asd"].value
    envelope = result.envelope("sat1/residual_acceleration")
    assert max(envelope.maximum.max(), -envelope.minimum.min()) >= result.verdicts["peak"].value


def test_a_short_run_says_how_long_it_must_be(toy):
    result = toy()
    assert (result.verdict, result.exit_status, result.passed) == ("undecided", 1, False)
    assert "needs a duration of 55100 s" in repr(result)


def test_modes_findings_and_figures_reach_the_result(toy):
    result = toy()
    assert [(e.time_s, e.text) for e in result.events if e.kind == "mode"] == [
        (0, "pointing"),
        (100, "calibration"),
        (250, "science"),
    ]
    finding = result.events[-1]
    assert (finding.date[:19], finding.end_date[:19]) == (
        "2022-09-20T00:08:20",
        "2022-09-20T00:10:00",
    )
    assert result.figures["area"].value == pytest.approx(600**2 / 2, rel=1e-3)


def test_the_stored_scenario_repeats_the_run_and_another_seed_does_not(toy):
    first = toy(seed=4, duration="77.7 s", set={"record.step": "0.1 s"})
    again = run(first.folder / "scenario.toml", report=False, master="fmpy")
    other = toy(seed=5, duration="77.7 s", set={"record.step": "0.1 s"})
    assert len({first.folder, again.folder, other.folder}) == 3
    noise = [result["sat1/residual_acceleration"] for result in (first, again, other)]
    assert noise[0].time[-1] == 77.7
    np.testing.assert_array_equal(noise[0], noise[1])
    assert not np.array_equal(noise[0], noise[2])


def test_a_broken_run_names_the_component_and_keeps_its_signals(toy):
    with pytest.raises(RunError, match=r"(?s)sat1 broke the run at t = 200.1 s.*signals\.h5"):
        toy(out="a", set={"toy.breaks_at": 200.05})
    result = load("a")
    assert (result.status, result.exit_status, result.verdict) == ("broken", 3, "undecided")
    noise = result["sat1/residual_acceleration"]
    assert noise.time[-1] == 200
    assert np.isfinite(noise).all()


def test_the_folder_of_another_run_is_refused_and_left_alone(toy, tmp_path, request):
    toy(out="a")
    before = {path: path.read_bytes() for path in (tmp_path / "a").iterdir()}
    request.getfixturevalue("no_building")
    with pytest.raises(InputError, match=r"already holds scenario\.toml, signals\.h5"):
        toy(out="a")
    assert {path: path.read_bytes() for path in (tmp_path / "a").iterdir()} == before


def test_a_folder_with_other_files_is_used(toy, tmp_path):
    assert toy(out=".").folder == tmp_path
    assert (tmp_path / "toy.toml").exists()


def test_a_folder_in_use_is_refused(toy, tmp_path, no_building):
    with claimed("a", "other"), pytest.raises(InputError, match="in use"):
        toy(out="a", resume=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "toy.toml"}, "is a file"),
        ({"out": "toy.toml/a"}, "Cannot write"),
        ({"set": {"record.step": "0.25 s"}}, r'use "0\.2 s" or "0\.3 s"'),
        ({"duration": -1}, "duration"),
        ({"build": "rust"}, "native or python"),
        ({"resume": True}, "no unfinished run"),
    ],
)
def test_bad_input_builds_and_leaves_nothing(toy, tmp_path, no_building, options, message):
    with pytest.raises(InputError, match=message):
        toy(**options)
    assert [path.name for path in tmp_path.iterdir()] == ["toy.toml"]


def test_a_recording_too_large_for_the_disk_is_refused(toy, tmp_path, no_building, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**9))
    with pytest.raises(InputError, match="longer record"):
        toy(out="a", duration="1 year", set={"record.step": 0.1})
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("written", "recorded"),
    [("sat1.hidden, */pos*", {"sat1/hidden", "sat1/position"}), ([], set())],
)
def test_only_the_chosen_signals_are_recorded_and_no_verdict_changes(toy, written, recorded):
    usual, chosen = toy(out="a"), toy(out="b", set={"record.signals": written}, report=True)
    assert set(chosen.signals) == recorded
    assert (chosen.verdicts, chosen.figures) == (usual.verdicts, usual.figures)
    # What is judged is still drawn, from the digest.
    assert chosen.envelope("sat1/residual_acceleration").maximum.max() > 0
    assert "residual_acceleration" in chosen.plot()


def test_a_signal_to_record_must_exist(toy, no_building):
    with pytest.raises(InputError, match=r'(?s)matches no output.*mean "sat1/ramp"'):
        toy(set={"record.signals": ["sat1/rmap"]})


def test_a_signal_that_was_not_recorded_points_to_the_key_that_records_it(toy):
    result = toy(set={"record.signals": ["sat1/ramp"]})
    readers = [result.signal, result.spectrum, result.envelope, result.to_pandas, result.to_xarray]
    readers += [lambda name: result.to_csv("a.csv", name), lambda n: result.to_mat("a.mat", n)]
    for read in readers:
        with pytest.raises(KeyError, match=r'(?s)"sat1/hidden" was not recorded.*record\.signals'):
            read("sat1.hidden")
    with pytest.raises(KeyError, match="was not recorded"):
        result["sat1/residual_acceleration"]
    with pytest.raises(KeyError, match='use "sat1/hidden"'):
        result["sat1/hiden"]
    with pytest.raises(InputError, match=r"(?s)recorded no signal.*record\.signals"):
        toy(set={"record.signals": []}).to_pandas()
    assert toy(set={"record.signals": ["sat1/hidden"]})["sat1/hidden"].unit == "N"
