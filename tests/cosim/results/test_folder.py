"""Of the commands that claim one place, one has it."""

import errno
import multiprocessing
import os
import subprocess
import sys

import pytest

import cosim
from cosim.cli import main
from cosim.results.folder import claimed, claimed_file
from fmus.toolchain.compiler import compile_library
from orbit.errors import InputError


def write_once(barrier, folders, wins, locks):
    with pytest.MonkeyPatch.context() as patch:
        unshare(patch, locks, f"node {os.getpid()}")
        race(barrier, folders, wins)


def unshare(patch, locks, host):
    """Be a host whose locks are `shared`, `local` to it, or `missing`."""

    def flock(*_):
        if locks == "missing":
            raise OSError(errno.ENOLCK, "No locks available")

    if locks != "shared":
        patch.setattr("fcntl.flock", flock)
        patch.setattr("platform.node", lambda: host)


def race(barrier, folders, wins):
    for folder in folders:
        barrier.wait()
        try:
            with claimed(folder, "race", writes=["result"]):
                (folder / "result").write_text(str(os.getpid()))
        except InputError:
            continue
        wins.put((folder.name, os.getpid()))


@pytest.mark.skipif(os.name != "posix", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("locks", ["shared", "local", "missing"])
def test_of_four_processes_that_claim_at_once_exactly_one_writes(tmp_path, locks):
    context, folders = multiprocessing.get_context("fork"), [tmp_path / str(k) for k in range(25)]
    barrier, wins = context.Barrier(4, timeout=60), context.SimpleQueue()
    arguments = barrier, folders, wins, locks
    racers = [context.Process(target=write_once, args=arguments) for _ in range(4)]
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join()
    winners = []
    while not wins.empty():
        winners.append(wins.get())
    assert [racer.exitcode for racer in racers] == [0] * 4
    assert sorted(winners) == sorted((f.name, int((f / "result").read_text())) for f in folders)
    left = {path.name for folder in folders for path in folder.iterdir()}
    assert left == {"result"} if locks == "shared" else left <= {"result", ".dragfree.lock"}


def test_a_failure_leaves_no_folder_and_spares_one_that_was_there(tmp_path):
    for folder in (tmp_path / "new", tmp_path):
        with pytest.raises(ZeroDivisionError), claimed(folder, "failing"):
            raise ZeroDivisionError
    assert list(tmp_path.iterdir()) == []


def test_a_file_has_one_holder_and_its_neighbours_stay_free(tmp_path):
    with claimed_file(tmp_path / "a.csv"), claimed_file(tmp_path / "b.csv"):
        with pytest.raises(InputError, match="in use"), claimed_file(tmp_path / "a.csv"):
            pass
        (tmp_path / "a.csv").touch()
    with pytest.raises(InputError, match="exists already"), claimed_file(tmp_path / "a.csv"):
        pass
    with claimed_file(tmp_path / "a.csv", may_exist=True):
        pass
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


@pytest.mark.skipif(os.name != "posix", reason="imitates POSIX file systems")
def test_the_claim_of_another_host_yields_only_to_resuming(tmp_path, monkeypatch):
    (tmp_path / ".dragfree.host").write_text("node7")
    unshare(monkeypatch, "local", "node8")
    with pytest.raises(InputError, match=r"(?s)on node7.*--resume"), claimed(tmp_path, "new"):
        pass
    with claimed(tmp_path, "resumed", resumes=["result"]):
        assert "node8" in (tmp_path / ".dragfree.host").read_text()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="preloads a library")
def test_a_run_is_flown_and_read_on_a_file_system_without_locks(tmp_path):
    source = """#include <errno.h>
    __attribute__((visibility("default"))) int flock(int f, int how) { errno = ENOLCK; return -1; }
    """
    environment = os.environ | {"LD_PRELOAD": str(compile_library({"no_locks.c": source}))}
    program = "import cosim; print(len(cosim.run('goce', duration=3, out='a')['sat1/thrust']))"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.stdout.split() == [b"4"], done.stderr.decode()


COMMANDS = [
    "run goce",
    "analyse goce",
    "tune goce --optimise",
    "compare goce",
    "campaign goce --runs 2",
    "sweep goce --vary seed=1,2",
    "export goce",
    "propagate --state 7e6,0,0,0,7.5e3,0 --epoch 2020-01-01 --duration 1h",
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
@pytest.mark.parametrize("obstacle", ["file", "permission"])
def test_a_place_that_cannot_be_written_is_refused_before_any_work(
    tmp_path, monkeypatch, capsys, command, obstacle
):
    place = tmp_path / "place"
    place.touch() if obstacle == "file" else place.mkdir(0o555)
    if obstacle == "permission" and os.access(place, os.W_OK):
        pytest.skip("this user may write anywhere")
    # The export comes first: imported later, it would keep the stand-in for good.
    monkeypatch.setattr("cosim.studies.export.api.build_blueprint", None)
    monkeypatch.setattr("fmus.toolchain.build.build_blueprint", None)
    monkeypatch.setattr("cosim.simulation.master.opening.build_fmu", None)
    name = {"tune": "tuned.toml", "propagate": "orbit.csv"}.get(command.split()[0], "")
    out = place / (name or ("out" if obstacle == "file" else ""))
    assert main([*command.split(), "--out", str(out)]) == 2
    assert capsys.readouterr().err.startswith(f"Cannot write to {out}")


def test_a_user_s_own_scenario_in_the_way_is_not_offered_for_deletion(tmp_path):
    (tmp_path / "scenario.toml").write_text('base = "goce"')
    with pytest.raises(InputError, match=r"holds scenario\.toml\.\nFix: give another --out\.$"):
        cosim.run(tmp_path / "scenario.toml", out=tmp_path)
