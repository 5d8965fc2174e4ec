"""A run's folder: choose it, claim it, and never write over another run."""

import contextlib
import errno
import os
import re
import shlex
import shutil
import subprocess
import time
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cosim.planning.planner import load_scenario
from cosim.results.formats import (
    ANALYSIS,
    CAMPAIGN,
    CHECKPOINT,
    DIGEST,
    JOURNAL,
    LINEAR,
    REPORT,
    RUNS_CSV,
    SCENARIO,
    SIGNALS,
    SUMMARY,
    SWEEP,
)
from cosim.scenario import Scenario
from cosim.simulation.recording.copies import law_copies, stored_toml
from cosim.simulation.recording.files import settle, write_durably
from orbit.errors import InputError

RUNS = Path("runs")
RESULT_FILES = (SIGNALS, DIGEST, SUMMARY, REPORT, RUNS_CSV, ANALYSIS, LINEAR)


def keep_laws(folder: Path, scenario: Scenario) -> list[Path]:
    """Copy the scenario's laws into a results folder, and return the copies that are new there."""
    new = {folder / place: path for path, place in law_copies(scenario).items()}
    new = {copy: path for copy, path in new.items() if not copy.exists()}
    for copy, path in new.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        write_durably(copy, path.read_bytes())
    return list(new)


def command_line(words: Sequence[str]) -> str:
    """Return a command as this platform's shell takes it."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def new_folder(name: str) -> Path:
    """Make a folder under `runs/` that no other run has, even one started at the same moment."""
    title = re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"
    stem = f"{title}-{time.strftime('%Y%m%d-%H%M%S')}"
    with _writable(RUNS):
        RUNS.mkdir(exist_ok=True)
        folder, number = RUNS / stem, 1
        while True:
            try:
                folder.mkdir()
            except FileExistsError:
                number += 1
                folder = RUNS / f"{stem}-{number}"
            else:
                return folder


def folder_to_resume(source: object, scenario: Scenario) -> Path:
    """Find the run that `--resume` means when no `--out` names it."""
    if isinstance(source, str | os.PathLike) and Path(source).name == SCENARIO:
        beside = Path(source).parent
        if (beside / CHECKPOINT).is_dir() or (beside / SUMMARY).is_file():
            return beside
    stored = sorted(RUNS.glob(f"*/{SCENARIO}"), key=lambda path: path.stat().st_mtime)
    for path in reversed(stored):
        with contextlib.suppress(InputError):
            if (path.parent / CHECKPOINT).is_dir() and not _differences(path, scenario):
                return path.parent
    raise InputError(
        f"--resume found no unfinished run of this scenario under {RUNS}/.\n"
        "Fix: name the run's folder with --out, or leave out --resume to start a new run."
    )


def check_folder(folder: Path, scenario: Scenario, resume: bool) -> None:
    """Refuse a folder that holds another run. This changes nothing."""
    with _writable(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, not a folder.\nFix: give another --out.")
        held = [name for name in (SCENARIO, *RESULT_FILES) if (folder / name).exists()]
        work = folder / CHECKPOINT
        if work.exists() and not (work.is_dir() and set(os.listdir(work)) <= {"lock"}):  # noqa: PTH208
            held.append(CHECKPOINT)
    if not held:
        return
    if not resume:
        unfinished = ", or add --resume to continue that run" if work.is_dir() else ""
        raise InputError(
            f"{folder} already holds another run ({', '.join(held)}).\n"
            f"Fix: give another --out, or delete the folder{unfinished}."
        )
    if differences := _differences(folder / SCENARIO, scenario):
        raise InputError(
            f"{folder} holds a run of another scenario, so it cannot be resumed with this one:\n"
            + "".join(f"  {line}\n" for line in differences[:10])
            + f"Fix: resume with {folder / SCENARIO} as the scenario, or give another --out."
        )


@contextlib.contextmanager
def claimed(folder: Path, scenario: Scenario, resume: bool) -> Iterator["Claim"]:
    """Hold the folder against other processes, with the scenario written into it."""
    check_folder(folder, scenario, resume)
    claim = Claim(folder)
    with _writable(folder):
        claim.work.mkdir(parents=True, exist_ok=True)
        lock = FileLock(claim.work / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{folder} is in use by a run that is still going.\n"
                "Fix: wait for that run, or give another --out."
            ) from None
    fresh, copies = False, []
    try:
        # Another process may have come and gone since the first look.
        check_folder(folder, scenario, resume)
        with _writable(folder):
            for name in (*RESULT_FILES, JOURNAL, CAMPAIGN, SWEEP) if resume else ():
                settle(folder / name)
            copies = keep_laws(folder, scenario)
            if fresh := not (folder / SCENARIO).exists():
                write_durably(folder / SCENARIO, stored_toml(scenario).encode())
        yield claim
    finally:
        lock.release()
        abandoned = fresh and not claim.started
        if claim.spent or abandoned:
            shutil.rmtree(claim.work, ignore_errors=True)
        if abandoned:
            # Nothing was flown, so the same command must work again once the cause is mended.
            (folder / SCENARIO).unlink(missing_ok=True)
            for copy in copies:
                copy.unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    copy.parent.rmdir()
                    copy.parent.parent.rmdir()
            if claim.made_folder:
                with contextlib.suppress(OSError):
                    folder.rmdir()


class Claim:
    """A folder in use. Its holder says when flying has started and when `work` is spent."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.work = folder / CHECKPOINT
        self.made_folder = not folder.exists()
        self.started = False
        self.spent = False


@contextlib.contextmanager
def _writable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = "free some space, or " if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}.\n"
            f"Fix: {full}give --out a folder that you can write to."
        ) from None


def _differences(stored: Path, scenario: Scenario) -> list[str]:
    try:
        before = _flat(tomllib.loads(stored.read_text(encoding="utf-8-sig")))
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(
            f"{stored} cannot be read ({cause}), so the run cannot be resumed.\n"
            "Fix: give another --out to start again."
        ) from None
    now = _flat(tomllib.loads(stored_toml(scenario)))
    if now.keys() != before.keys():
        # A run from an earlier release lacks the keys that were added since.
        with contextlib.suppress(InputError):
            before = _flat(tomllib.loads(stored_toml(load_scenario(stored))))
    return [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
    ]


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        flat.update(
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
