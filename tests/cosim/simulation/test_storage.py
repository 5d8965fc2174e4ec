"""Results survive a full disk, and files that another program has open."""

import contextlib
import errno
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

import cosim
from cosim.cli import main
from cosim.results.files import storing, write_durably
from cosim.results.formats import current
from cosim.simulation import signal_file, simulate
from cosim.simulation.signal_file import SignalFile
from cosim.studies.batch import Batch, cluster
from cosim.studies.batch.job import Outcome
from orbit.errors import DataWarning, InputError, RunError
from tests.cosim.simulation import test_resume
from tests.cosim.simulation.test_resume import assert_identical

pytestmark = pytest.mark.filterwarnings("ignore:.*another program")
toy, unbroken, stopped = test_resume.toy, test_resume.unbroken, test_resume.stopped


@contextlib.contextmanager
def open_elsewhere(*names):
    """Do as Windows does to files that Excel has open: they can be read, and nothing else."""
    held = set(names)

    def guarded(function, touched):
        def call(*arguments, **options):
            if any(p.name in held and p.exists() for p in touched(*arguments)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", guarded(Path.replace, lambda *paths: paths))
        patch.setattr(Path, "unlink", guarded(Path.unlink, lambda path, *_: [path]))
        writes = guarded(Path.open, lambda path, mode="r", *_: [path] * (mode[0] in "wa"))
        patch.setattr(Path, "open", writes)
        yield held


@contextlib.contextmanager
def disk_full_at(name):
    """From the writing of this file on, no other can be written either."""
    opener, full = Path.open, []

    def opened(path, mode="r", *more, **options):
        if (full or name in path.name) and mode[0] in "wa":
            full.append(path)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opener(path, mode, *more, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "open", opened)
        yield


def free_space(monkeypatch, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size))


@pytest.fixture
def flown(monkeypatch):
    """Stand in for the cluster, and list the runs that it is given."""
    runs = []

    def outcomes(_client, jobs, _say):
        for job in jobs:
            runs.append(job.run)
            yield Outcome(job.run, "pass")

    monkeypatch.setattr(cluster, "connect", lambda *_: contextlib.nullcontext(object()))
    monkeypatch.setattr(cluster, "outcomes", outcomes)
    monkeypatch.setattr(Batch, "_prepare", lambda *_: 1)
    return runs


def campaign(toy, out, runs, report=False):
    return cosim.campaign(toy, runs=runs, out=out, resume=True, report=report)


def test_readers_get_the_last_write_whichever_copies_are_open(tmp_path):
    path = tmp_path / "runs.csv"
    own, first, second = path.name, "runs.new1.csv", "runs.new2.csv"
    turns = [[], [own], [own], [own, first], [first], [second], [own], []]
    for number, names in enumerate(turns):
        with open_elsewhere(*names):
            write_durably(path, bytes([number]), result=True)
        assert current(path).read_bytes() == bytes([number])
    assert list(tmp_path.iterdir()) == [path]


def test_a_run_finishes_with_all_its_files_open(toy, stopped, unbroken, tmp_path):
    folder = shutil.copytree(stopped, tmp_path / "copy")
    (folder / "report.html").write_text("of the interrupted run")
    os.utime(folder / "report.html", (0, 0))
    names = {path.name for path in folder.iterdir() if path.is_file()}
    with open_elsewhere(*names, "state.bin"), pytest.warns(DataWarning, match="report.html"):
        result = cosim.run(toy, out=folder, resume=True)
        assert_identical(result, unbroken, warned=True)
    assert_identical(cosim.run(toy, out=folder, resume=True), unbroken, warned=True)
    assert {path.name for path in folder.iterdir()} == names
    assert "plotly" in (folder / "report.html").read_text("utf-8")


def test_a_campaign_finishes_with_all_its_files_open(toy, flown, tmp_path):
    campaign(toy, tmp_path, 2, report=True)
    names = {path.name for path in tmp_path.iterdir()}
    with open_elsewhere(*names), pytest.warns(DataWarning, match="runs.new1.csv"):
        campaign(toy, tmp_path, 3)
        result = campaign(toy, tmp_path, 5, report=True)
        assert (len(result.runs), result.summary["runs"]) == (5, 5)
    campaign(toy, tmp_path, 5, report=True)
    assert flown == [1, 2, 3, 4, 5]
    assert {path.name for path in tmp_path.iterdir()} == names
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 6


@pytest.mark.parametrize("name", ["digest.h5", "summary.json", "report.html"])
def test_a_run_that_filled_the_disk_is_finished_without_flying(
    toy, unbroken, tmp_path, monkeypatch, capsys, name
):
    free_space(monkeypatch, 10**8)
    with disk_full_at(name):
        assert main(["run", str(toy), "--out", str(tmp_path)]) == 3
    said = capsys.readouterr().err
    assert "No space left on device.\nFix: free some space" in said
    assert ("dragfree report" if name == "report.html" else "--resume") in said
    monkeypatch.setattr(simulate, "open_master", None)
    free_space(monkeypatch, 300_000)  # For the last batch of rows.
    assert_identical(cosim.run(toy, out=tmp_path, resume=True, report=False), unbroken)


def test_a_signal_file_that_a_full_disk_tore_is_mended(toy, unbroken, tmp_path, monkeypatch):
    def tear(_self, path, _lengths):
        with path.open("r+b") as file:
            file.write(bytes(200))
        raise RuntimeError("Can't decrement id ref count (file write failed: errno = 28, ...)")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
        patch.setattr(SignalFile, "_add_deflated", tear)
        cosim.run(toy, out=tmp_path, report=False)
    monkeypatch.setattr(simulate, "open_master", None)
    assert_identical(cosim.run(toy, out=tmp_path, resume=True, report=False), unbroken)


def test_other_errors_are_not_blamed_on_the_disk():
    with pytest.raises(RuntimeError, match=r"^a fault$"), storing("results", "resume"):
        raise RuntimeError("a fault")


def test_resuming_needs_room_only_for_the_rest(toy, stopped, unbroken, tmp_path, monkeypatch):
    def size(result):
        return sum(result[name].values.nbytes for name in result.signals)

    folder = shutil.copytree(stopped, tmp_path / "copy")
    done = size(cosim.load(folder))
    rest = size(unbroken) - done
    free_space(monkeypatch, rest // 2)
    with pytest.raises(InputError, match="The rest of the run needs"):
        cosim.run(toy, out=folder, resume=True, report=False)
    free_space(monkeypatch, rest + done // 2)
    inode = (folder / "checkpoint/signals.h5").stat().st_ino
    assert_identical(cosim.run(toy, out=folder, resume=True, report=False), unbroken)
    assert (folder / "signals.h5").stat().st_ino == inode


@pytest.mark.parametrize("name", ["campaign.json", "report.html"])
def test_a_campaign_that_filled_the_disk_flies_nothing_again(toy, flown, tmp_path, name):
    with disk_full_at(name), pytest.raises(RunError, match=r"(?s)No space.*(--resume|report)"):
        campaign(toy, tmp_path, 3, report=True)
    assert len(campaign(toy, tmp_path, 3).runs) == 3
    assert flown == [1, 2, 3]


@pytest.mark.parametrize(
    ("header", "change"),
    [
        ({"inputs": {"The version of dragfree": "0.0.1"}}, "dragfree was 0.0.1"),
        ({"format_version": 2, "inputs": {}, "versions": {"numpy": "0.9"}}, "numpy was 0.9"),
    ],
)
def test_a_campaign_of_other_packages_resumes_with_a_warning(toy, flown, tmp_path, header, change):
    campaign(toy, tmp_path, 2)
    journal = tmp_path / "journal.jsonl"
    journal.write_text("\n".join([json.dumps(header), *journal.read_text().split("\n")[1:]]))
    with pytest.warns(DataWarning, match=f"began with other packages: {change} and is now"):
        result = campaign(toy, tmp_path, 3)
    assert flown == [1, 2, 3]
    assert change in result.warnings[0]


def test_rows_that_a_checkpoint_could_not_write_are_counted_once(
    toy, unbroken, tmp_path, monkeypatch
):
    write, refusals = signal_file._write_at, [PermissionError(errno.EACCES, "Access is denied")]

    def refused_once(path, start, data):
        if refusals and len(data) < 4 * signal_file.PIECE_VALUES:
            raise refusals.pop()
        write(path, start, data)

    monkeypatch.setattr(simulate, "FIRST_CHECKPOINT_WALL_S", 0)
    monkeypatch.setattr(signal_file, "_write_at", refused_once)
    test_resume.interrupt(toy, tmp_path)
    assert not refusals
    assert_identical(cosim.run(toy, out=tmp_path, resume=True, report=False), unbroken)
