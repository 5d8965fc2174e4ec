"""Of the commands that claim one place, one has it."""

import multiprocessing
import os

import pytest

from cosim.results.folder import claimed, claimed_file
from orbit.errors import InputError


def write_once(barrier, folders, wins):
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
def test_of_four_processes_that_claim_at_once_exactly_one_writes(tmp_path):
    context, folders = multiprocessing.get_context("fork"), [tmp_path / str(k) for k in range(25)]
    barrier, wins = context.Barrier(4, timeout=60), context.SimpleQueue()
    racers = [context.Process(target=write_once, args=(barrier, folders, wins)) for _ in range(4)]
    for racer in racers:
        racer.start()
    for racer in racers:
        racer.join()
    winners = []
    while not wins.empty():
        winners.append(wins.get())
    assert [racer.exitcode for racer in racers] == [0] * 4
    assert sorted(winners) == sorted((f.name, int((f / "result").read_text())) for f in folders)
    assert {path.name for folder in folders for path in folder.iterdir()} == {"result"}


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
