import errno
import os
import shlex
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

from cosim.results.formats import LOCK
from cosim.simulation import checkpoint
from cosim.simulation import simulate as flight
from cosim.simulation.master.base import Master
from cosim.simulation.master.instance import Instance
from cosim.simulation.recorder import Recorder
from cosim.simulation.signal_file import Track
from cosim.simulation.simulate import Interrupted
from cosim.studies.load import load
from cosim.studies.run import run
from orbit.errors import DataWarning, InputError, RunError
from tests.cosim import toy_mission

ROOT = Path(__file__).resolve().parents[3]

# The command, with a checkpoint after every chunk, killed on entering some call of a function.
DOOMED = """
import os, pkgutil, signal, sys
from cosim import cli
from cosim.planning import catalogue
from tests.cosim import toy_mission
from cosim.simulation.master.base import Master
from cosim.simulation.master.instance import Instance
from cosim.simulation import simulate as flight

catalogue.MISSIONS["toy", "full"] = toy_mission.MISSION
flight.FIRST_CHECKPOINT_WALL_S = flight.CHECKPOINT_WALL_S = 0
flight.ADVANCE_WALL_S = 1e9
where, name, left = sys.argv[1], sys.argv[2], int(sys.argv[3])
owner = pkgutil.resolve_name(where)
original = getattr(owner, name)

def counted(*arguments, **options):
    global left
    left -= 1
    if not left:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments, **options)

setattr(owner, name, counted)
del sys.argv[1:4]
cli.main()
"""
MOMENTS = {
    "before the scenario is stored": ("pathlib:Path", "replace", 1),
    "while signals.h5 is laid out": ("h5py:Group", "create_dataset", 3),
    "before the first checkpoint": ("cosim.simulation.checkpoint:Checkpoint", "save", 1),
    "with rows past a checkpoint": (
        "cosim.simulation.checkpoint:Checkpoint",
        "save",
        9,
    ),
    "inside a checkpoint": ("cosim.simulation.checkpoint", "write_durably", 12),
    "inside digest.h5": ("h5py:Group", "create_group", 4),
    "before the summary": ("cosim.results.files", "write_summary", 1),
    "before tidying up": ("shutil", "rmtree", 1),
}
needs_posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        path = tmp_path_factory.mktemp("toy") / "toy.toml"
        path.write_text(toy_mission.install(monkeypatch).replace("600", "56000"))
        yield path


@pytest.fixture(scope="module")
def unbroken(toy):
    return run(toy, out=toy.parent / "unbroken", report=False)


@pytest.fixture(scope="module")
def stopped(toy):
    interrupt(toy, toy.parent / "stopped")
    return toy.parent / "stopped"


def interrupt(scenario, out, after=12, number=signal.SIGINT, **options):
    pushes, push = iter(range(1, 10**9)), Recorder.push

    def push_and_signal(self, chunk):
        if next(pushes) == after:
            signal.raise_signal(number)
        push(self, chunk)

    with pytest.MonkeyPatch.context() as monkeypatch, pytest.raises(Interrupted) as caught:
        monkeypatch.setattr(Recorder, "push", push_and_signal)
        monkeypatch.setattr(flight, "ADVANCE_WALL_S", 1e9)
        run(scenario, out=out, report=False, **options)
    return str(caught.value)


def kill(moment, *arguments):
    command = [sys.executable, "-c", DOOMED, *map(str, (*moment, "run", *arguments, "--no-report"))]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert ended.returncode == -signal.SIGKILL, ended.stderr


def assert_identical(result, reference, warned=False):
    assert bool(result.summary["warnings"]) == warned
    assert result.summary | {"warnings": []} == reference.summary
    assert result.signals == reference.signals
    for name in reference.signals:
        assert result[name].values.tobytes() == reference[name].values.tobytes(), name
        assert np.array_equal(result.envelope(name).maximum, reference.envelope(name).maximum)
    assert not (result.folder / "checkpoint").exists()


def resumed_from_s(said):
    (line,) = (text for text in said if text.startswith("Resuming from"))
    return float(line.split()[2])


def contents(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != LOCK}


@needs_posix
@pytest.mark.parametrize("moment", MOMENTS)
def test_a_killed_run_resumes_bit_for_bit(toy, unbroken, tmp_path, moment):
    kill(MOMENTS[moment], toy, "--out", tmp_path)
    said = []
    assert_identical(run(toy, out=tmp_path, resume=True, report=False, say=said.append), unbroken)
    if moment in list(MOMENTS)[:3]:
        assert "The folder has no checkpoint, so the run starts from 0 s." in said
    elif moment != "before tidying up":
        assert resumed_from_s(said) > 0


@needs_posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "duration", "options"),
    [
        ("nggm-inline", "32000 s", {"fault": '[{kind="storm", start=2000, duration=9000}]'}),
        ("nggm-10-years", "60 d", {}),
    ],
)
def test_the_pair_resumes_bit_for_bit_after_two_kills(tmp_path, scenario, duration, options):
    reference = run(scenario, duration=duration, set=options, out=tmp_path / "a", report=False)
    stored, said = tmp_path / "a/scenario.toml", []
    for saves in (7, 3):
        moment = ("cosim.simulation.checkpoint:Checkpoint", "save", saves)
        kill(moment, stored, "--out", tmp_path / "b", "--resume")
    resumed = run(stored, out=tmp_path / "b", resume=True, report=False, say=said.append)
    assert resumed_from_s(said) > 0
    assert_identical(resumed, reference)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_readable_results_and_says_how_to_resume(
    toy, unbroken, tmp_path, number
):
    folder = tmp_path / "my run"
    message = interrupt(toy, folder, after=8, number=number)
    command = shlex.split(message.partition("Resume with: ")[2])
    assert command[2:] == [str(folder / "scenario.toml"), "--out", str(folder), "--resume"]
    partial = load(folder)
    assert (partial.status, partial.verdict) == ("interrupted", "undecided")
    noise = partial["sat1/residual_acceleration"]
    assert noise.time[-1] > 5000
    np.testing.assert_array_equal(noise, unbroken["sat1/residual_acceleration"][: len(noise)])

    interrupt(toy, folder, after=9, resume=True)
    said = []
    assert_identical(run(command[2], resume=True, report=False, say=said.append), unbroken)
    assert resumed_from_s(said) > noise.time[-1]


def test_resume_finds_the_unfinished_run_by_itself(toy, unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    interrupt(toy, None)
    interrupt(toy, None, seed=2)
    assert_identical(run(toy, resume=True, report=False), unbroken)
    assert len(list((tmp_path / "runs").iterdir())) == 2


def test_a_full_disk_stops_the_run_and_it_can_be_resumed(toy, unbroken, tmp_path, monkeypatch):
    consume = Track.consume

    def until_full(self, batch):
        if batch.first > 100_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        consume(self, batch)

    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"(?s)No space.*--resume"):
        patch.setattr(flight, "FIRST_CHECKPOINT_WALL_S", 0)
        patch.setattr(Track, "consume", until_full)
        run(toy, out=tmp_path, report=False)
    assert_identical(run(toy, out=tmp_path, resume=True, report=False), unbroken)


def test_a_run_goes_on_when_an_fmu_fails_to_give_its_state(toy, unbroken, tmp_path, monkeypatch):
    def refuse(_instance):
        raise FMICallException("fmi2GetFMUstate", 3)

    monkeypatch.setattr(flight, "FIRST_CHECKPOINT_WALL_S", 0)
    monkeypatch.setattr(Instance, "save_state", refuse)
    with pytest.warns(DataWarning, match="no more checkpoints"):
        assert_identical(run(toy, out=tmp_path, report=False), unbroken, warned=True)


def flip_a_bit(data):
    # In the signal file, this falls after the times and among the first rows of noise.
    at = 100_000
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("name", "damage", "options", "message"),
    [
        ("state.bin", flip_a_bit, {}, "does not match its checksum"),
        ("state.bin", lambda data: data[:-1], {}, "does not match its checksum"),
        ("state.bin", lambda data: b"", {}, "is damaged"),
        ("state.bin", lambda data: data.replace(b"point 3", b"point 4", 1), {}, "version 4"),
        ("signals.h5", flip_a_bit, {}, "lost rows of sat1/residual_acceleration"),
        ("signals.h5", lambda data: data[:80], {}, "lost rows of"),
        ("state.bin", bytes, {"seed": 2}, "seed was 1 and is now 2"),
        ("state.bin", bytes, {"duration": 60_001}, "duration was"),
        ("state.bin", bytes, {"build": "python"}, "the build was native and is now python"),
    ],
)
def test_a_refused_resume_harms_nothing(toy, stopped, tmp_path, name, damage, options, message):
    folder = shutil.copytree(stopped, tmp_path / "copy")
    path = folder / "checkpoint" / name
    path.write_bytes(damage(path.read_bytes()))
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        run(toy, out=folder, resume=True, report=False, **options)
    assert contents(folder) == before


def test_resuming_a_finished_run_changes_nothing(toy, unbroken):
    before = contents(unbroken.folder)
    assert run(toy, out=unbroken.folder, resume=True, report=False).passed
    assert contents(unbroken.folder) == before


def test_a_changed_input_file_is_refused(tmp_path):
    controller = Path(shutil.copy(ROOT / "examples/pid_controller.py", tmp_path))
    options = {"duration": 60, "replace": {"gnc1": controller}}
    interrupt("nggm-inline", tmp_path / "run", after=1, **options)
    controller.write_text(controller.read_text() + "# retuned\n")
    before = contents(tmp_path / "run")
    with pytest.raises(InputError, match=r"was .*pid_controller\.py .* and is now"):
        run("nggm-inline", out=tmp_path / "run", resume=True, **options)
    assert contents(tmp_path / "run") == before


def test_an_upgrade_that_leaves_the_models_alone_continues(toy, stopped, tmp_path, monkeypatch):
    folder, said = shutil.copytree(stopped, tmp_path / "copy"), []
    monkeypatch.setattr(checkpoint, "package_versions", lambda: {"dragfree": "99"})
    with pytest.warns(DataWarning, match="dragfree was .* and is now 99"):
        assert run(toy, out=folder, resume=True, report=False, say=said.append).passed
    assert resumed_from_s(said) > 5000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("parameters", "because the models of sat1 have changed. So"),
        ("upgrade", r"because the models of sat1 have changed \(dragfree was .* and is now 99\)"),
        ("equations", "because sat1 refused its saved state. So"),
        ("judges", "because the run now records or judges other signals. So"),
    ],
)
def test_an_outdated_checkpoint_names_the_cause_and_the_run_starts_again(
    toy, stopped, unbroken, tmp_path, monkeypatch, change, cause
):
    def refuse(_master, _state):
        raise InputError("sat1 refused its saved state.")

    if change == "upgrade":
        monkeypatch.setattr(checkpoint, "package_versions", lambda: {"dragfree": "99"})
    if change == "judges":
        monkeypatch.setattr(Track, "STATE", (*Track.STATE, "block"))
    elif change != "equations":
        monkeypatch.setattr(checkpoint, "model_fingerprints", lambda _system: {"sat1": "other"})
    else:
        monkeypatch.setattr(Master, "load_state", refuse)
    folder = shutil.copytree(stopped, tmp_path / "copy")
    with pytest.warns(DataWarning, match=cause):
        result = run(toy, out=folder, resume=True, report=False)
    assert "So the run starts again" in result.summary["warnings"].pop()
    assert_identical(result, unbroken)


def test_a_warning_from_before_an_interruption_is_kept(toy, tmp_path, monkeypatch):
    def advance_and_warn(master, ticks, advance=Master.advance):
        if not master.tick:
            warnings.warn("a table is thin here", DataWarning, stacklevel=1)
        return advance(master, ticks)

    monkeypatch.setattr(Master, "advance", advance_and_warn)
    with pytest.warns(DataWarning):
        interrupt(toy, tmp_path, after=2, duration=600)
    resumed = run(toy, out=tmp_path, duration=600, resume=True, report=False)
    assert resumed.warnings == ["a table is thin here"]


def test_the_checkpoint_of_an_earlier_release_is_flown_again_and_says_why(tmp_path):
    # Two minutes of nggm-inline, killed after its checkpoint at 25 s.
    shutil.unpack_archive(ROOT / "tests/stored_runs/checkpoint_1.zip", tmp_path / "old")
    stored, said = tmp_path / "old/scenario.toml", []
    with pytest.warns(DataWarning, match="because an earlier release of dragfree saved it"):
        resumed = run(stored, resume=True, report=False, say=said.append)
    assert not any(text.startswith("Resuming") for text in said)
    assert (resumed.status, resumed.folder) == ("finished", stored.parent)
    assert resumed["orbit2/position"].time[[0, -1]].tolist() == [0, 120]
