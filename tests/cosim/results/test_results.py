import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from cosim.results.formats import FORMAT_VERSION
from cosim.results.series import Signal
from cosim.studies.load import load
from orbit.errors import InputError

STORED = Path(__file__).resolve().parents[2] / "stored_runs"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED / f"format_{FORMAT_VERSION}", tmp_path / "run")


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_run_stored_in_any_released_format_still_opens(version):
    # Each is 30 s of the toy mission, with a failed peak and a spectrum from 4 to 5 Hz.
    result = load(STORED / f"format_{version}")
    position = result["sat1/position"]
    assert position.unit == "m"
    np.testing.assert_allclose(position.values, np.outer(np.arange(31), [1, -1]), atol=1e-9)
    assert (result.verdict, result.verdicts["ramp"].first_violation_s) == ("fail", 20.1)
    assert result.judged("fast").asd.max() == result.verdicts["fast"].value
    assert result.spectrum("sat1/residual_acceleration").unit == "m/s2/sqrt(Hz)"
    assert result.envelope("sat1/ramp").maximum.max() == pytest.approx(30)
    assert result.figures["area"].value == pytest.approx(451.5)
    assert result.events[0].text == "pointing"
    assert (result.members("plant"), result.warnings) == (["sat1"], [])


def test_the_extremes_of_a_digest_without_times_are_placed_by_the_recorded_rows(tmp_path):
    folder = shutil.copytree(STORED / "format_1", tmp_path / "run")
    # The position is (t, -t) for 30 s, so each span has its extremes at its two ends.
    with h5py.File(folder / "digest.h5", "a") as file:
        group = file["envelopes/sat1/position"]
        low, high = [[0, -9], [10, -19], [20, -30]], [[9, 0], [19, -10], [30, -20]]
        for name, values in {"time": [0, 10, 20], "minimum": low, "maximum": high}.items():
            del group[name]
            group[name] = np.array(values, float)
    envelope = load(folder).envelope("sat1/position")
    assert envelope.minimum_time.tolist() == [[0, 10], [10, 20], [20, 30]]
    assert envelope.maximum_time.tolist() == [[10, 0], [20, 10], [30, 20]]


def test_a_signal_can_be_cut_and_thinned(folder):
    result = load(folder)
    signal = result.signal("/sat1/position", start=9.5, end=20, every=5)
    np.testing.assert_array_equal(signal.time, [10, 15, 20])
    np.testing.assert_allclose(signal[:, 1], [-10, -15, -20])
    assert len(result.signal("sat1.ramp", start=99)) == 0


def test_an_unknown_name_gets_the_nearest(folder):
    with pytest.raises(KeyError, match='use "sat1/position"'):
        load(folder)["sat1/positon"]


def test_the_spectrum_of_any_signal_finds_the_density_of_white_noise():
    values = 0.25**0.5 * np.random.default_rng(0).standard_normal(50_000)
    spectrum = Signal("noise", 2.0 * np.arange(50_000), values, "m", "").spectrum()
    np.testing.assert_allclose(spectrum.asd[spectrum.frequency > 0.1], 1.0, rtol=0.08)


def test_csv_reads_back_exactly(folder, tmp_path):
    result = load(folder)
    path = result.to_csv(tmp_path / "a.csv", ["sat1/ramp", "sat1/residual_acceleration"])
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header[:3] == ["time (s)", "sat1/ramp (s)", "sat1/residual_acceleration[1] (m/s2)"]
    np.testing.assert_array_equal(
        np.array(rows, float)[:, 2:], result["sat1/residual_acceleration"]
    )
    with pytest.raises(InputError, match="run's own files"):
        result.to_csv(folder / "signals.h5", "sat1/ramp")


def test_mat_reads_back_exactly(folder, tmp_path):
    from scipy.io import loadmat

    result = load(folder)
    path = result.to_mat(tmp_path / "a.mat", result.signals)
    position = loadmat(path, simplify_cells=True)["sat1"]["position"]
    assert position["unit"] == "m"
    np.testing.assert_array_equal(position["values"], result["sat1/position"])


def test_piped_output_is_plain_and_names_stay_text(folder, capsys, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    edit_summary(folder, name="[red]<i>\x1b[2J")
    print(load(folder))
    printed = capsys.readouterr().out
    assert printed.startswith("[red]<i>")
    assert "\x1b" not in printed
    assert "<i>" not in load(folder)._repr_html_()


def test_a_newer_format_is_refused(folder):
    with h5py.File(folder / "signals.h5", "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match=r"signals\.h5 has format_version .* newer"):
        load(folder)
    edit_summary(folder, format_version=FORMAT_VERSION + 1)
    with pytest.raises(InputError, match=r"summary\.json has format_version .* newer"):
        load(folder)


@pytest.mark.parametrize("name", ["summary.json", "signals.h5", "digest.h5"])
def test_a_damaged_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:300])
    with pytest.raises(InputError, match=f"{name} cannot be read"):
        load(folder)


def test_a_summary_that_lacks_an_entry_is_named(folder):
    summary = json.loads((folder / "summary.json").read_text())
    del summary["settled_s"]
    (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match=r"summary\.json cannot be read: it lacks settled_s"):
        load(folder)


def test_times_may_have_units_and_a_wrong_verdict_gets_the_nearest(folder):
    result = load(folder)
    assert result.signal("sat1/position", "0.25 min", "20 s").time.tolist() == list(range(15, 21))
    with pytest.raises(InputError, match='use "ramp"'):
        result.verdicts["rump"]
