"""Claim the place that a command writes to, so that it never writes over other results.

A claim is a lock that ends with its process. The place is checked while the lock is held, so of
two commands that start at the same moment, one is refused.
"""

import contextlib
import errno
import itertools
import os
import platform
import re
import shutil
import time
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from cosim.planning.planner import load_scenario
from cosim.results.files import removed, settle
from cosim.results.formats import CHECKPOINT, JOURNAL, LOCK, RESULT_FILES, SCENARIO, SUMMARY
from cosim.results.inputs import INPUTS, differences, store_scenario
from cosim.scenario import Scenario
from fmus.toolchain.cache import NO_LOCKS, machine_name
from orbit.errors import DataWarning, InputError

RUNS = Path("runs")


@dataclass
class Claim:
    """A folder that this process alone may write to."""

    folder: Path
    scenario: Scenario = field(init=False)
    """If one was given: the scenario as it is stored, which names the copies of its files."""
    started: bool = False
    """Set it once there is work to keep. Until then, an error undoes what the claim has written."""


@contextlib.contextmanager
def claimed(
    out: str | os.PathLike[str] | None,
    title: str,
    scenario: Scenario | None = None,
    *,
    writes: Collection[str] = RESULT_FILES,
    resumes: Collection[str] = (),
) -> Iterator[Claim]:
    """Hold the folder `out`, or a new one under `runs/` that is named after `title`.

    The folder is refused if it is in use, cannot be written to, or holds any of the names in
    `writes`. To continue earlier work, list the files which that work may have left in `resumes`;
    its stored scenario must then equal `scenario`. A `scenario` is stored with its input files.
    """
    folder = _new_folder(title) if out is None else Path(out).expanduser()
    claim = Claim(folder)
    with contextlib.ExitStack() as undo, contextlib.ExitStack() as held:
        with _writable(folder):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file, not a folder.\nFix: give another --out.")
            if out is None or not folder.exists():
                undo.callback(_remove_if_empty, folder)
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(folder, folder / LOCK, bool(resumes)))
            _check_contents(folder, scenario, writes, resumes)
            for name in resumes:
                settle(folder / name)
            fresh, before = not (folder / SCENARIO).exists(), set(folder.glob(f"{INPUTS}/*"))
        try:
            if scenario is not None:
                with _writable(folder):
                    claim.scenario = store_scenario(scenario, folder)
            yield claim
        except BaseException:
            if scenario is not None and fresh and not claim.started:
                # The same command must work again once the cause is mended.
                (folder / SCENARIO).unlink(missing_ok=True)
                for copy in set(folder.glob(f"{INPUTS}/*")) - before:
                    shutil.rmtree(copy, ignore_errors=True)
                    _remove_if_empty(folder / INPUTS)
            raise
        undo.pop_all()


@contextlib.contextmanager
def claimed_file(path: Path, may_exist: bool = False) -> Iterator[None]:
    """Hold the name of a single file, as `claimed` holds a folder."""
    with contextlib.ExitStack() as held:
        with _writable(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(path, path.with_name(f".{path.name[:100]}.lock")))
            if not may_exist and os.path.lexists(path):
                raise InputError(f"{path} exists already.\nFix: give --out the name of a new file.")
        yield


def folder_to_resume(source: object, scenario: Scenario) -> Path:
    """Find the run that `--resume` means when no `--out` names it."""
    if isinstance(source, str | os.PathLike) and Path(source).name == SCENARIO:
        beside = Path(source).parent
        if _is_unfinished(beside) or (beside / SUMMARY).is_file():
            return beside
    stored = sorted(RUNS.glob(f"*/{SCENARIO}"), key=lambda path: path.stat().st_mtime)
    for path in reversed(stored):
        with contextlib.suppress(InputError):
            if _is_unfinished(path.parent) and not _differences(path, scenario):
                return path.parent
    raise InputError(
        f"--resume found no unfinished run of this scenario under {RUNS}/.\n"
        "Fix: name the run's folder with --out, or leave out --resume to start a new run."
    )


def _is_unfinished(folder: Path) -> bool:
    # A run that was killed before its first checkpoint has left its lock's file.
    return (folder / CHECKPOINT).is_dir() or (folder / LOCK).exists()


def _new_folder(title: str) -> Path:
    """Make a folder under `runs/` that no other run has, even one started at the same moment."""
    title = re.sub(r"[^\w-]+", "-", title).strip("-")[:40] or "run"
    stem = f"{title}-{time.strftime('%Y%m%d-%H%M%S')}"
    with _writable(RUNS):
        RUNS.mkdir(exist_ok=True)
        for number in itertools.count(1):
            with contextlib.suppress(FileExistsError):
                (folder := RUNS / (stem if number == 1 else f"{stem}-{number}")).mkdir()
                break
    return folder


@contextlib.contextmanager
def _locked(place: Path, lock_file: Path, resuming: bool = False) -> Iterator[None]:
    """Hold a lock, and a marker beside it that names this host.

    The locks of a shared file system may be local to each host, or missing, but creating a file
    is atomic everywhere. A marker that no lock can show to be stale yields only to resuming.
    """
    lock, marker = FileLock(lock_file, fallback_to_soft=False), lock_file.with_suffix(".host")
    host = f"{platform.node()} ({machine_name()})"
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{place} is in use by a command that is still going.\n"
            "Fix: wait for that command, or give another --out."
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
    with contextlib.ExitStack() as held:
        held.callback(lock.release)
        holder = ""
        with contextlib.suppress(FileNotFoundError):
            holder = marker.read_text("utf-8", "replace")
        if resuming or (lock.is_locked and holder == host):
            marker.unlink(missing_ok=True)
        try:
            with marker.open("x", encoding="utf-8") as file:
                # Removed before the release, after which they may already be the next holder's.
                held.callback(removed, marker, lock_file)
                file.write(host)
        except FileExistsError:
            raise InputError(
                f"{place} is in use by a command on {holder or 'another host'}, unless "
                f"that was killed.\nFix: wait for it, give another --out, or if it was killed, "
                f"add --resume where the command has it, or delete {marker}."
            ) from None
        yield


def _check_contents(
    folder: Path, scenario: Scenario | None, writes: Collection[str], resumes: Collection[str]
) -> None:
    found = [name for name in writes if os.path.lexists(folder / name)]
    if foreign := [name for name in found if name not in resumes]:
        fixes = ["give another --out"]
        if CHECKPOINT in found or JOURNAL in found:
            fixes.append("continue that work with its own command and --resume")
        if foreign != [SCENARIO]:  # On its own, it may be the very file that the user is flying.
            fixes.append("delete these files")
        raise InputError(
            f"{folder} already holds {', '.join(foreign)}.\nFix: {', or '.join(fixes)}."
        )
    if found and scenario and (differences := _differences(folder / SCENARIO, scenario)):
        raise InputError(
            f"{folder} holds a run of another scenario, so it cannot be resumed with this one:\n"
            + "".join(f"  {line}\n" for line in differences[:10])
            + f"Fix: resume with {folder / SCENARIO} as the scenario, or give another --out."
        )


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


@contextlib.contextmanager
def _writable(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = "free some space, or " if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise InputError(
            f"Cannot write to {place}: {error.strerror}.\n"
            f"Fix: {full}give --out a place that you can write to."
        ) from None


def _differences(stored: Path, scenario: Scenario) -> list[str]:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return differences(load_scenario(stored), scenario)
    except InputError as error:
        raise InputError(
            f"{stored.parent} cannot be resumed, as its scenario does not load:\n{error}"
        ) from None
