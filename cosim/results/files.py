"""Write result files whole, though the disk may fill or another program may have them open."""

import contextlib
import errno
import json
import os
import re
import shlex
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cosim.results.formats import REPORT, current, stand_ins
from orbit.errors import RunError, warn

_PAUSES_S = (0.02, 0.1, 0.3)
"""Virus scanners and indexers hold a new file for a moment."""
_HELD = (errno.EACCES, errno.EPERM, errno.EBUSY)


class StorageError(RunError):
    """Results could not be written, through no fault of the run."""


def command_line(words: Sequence[str]) -> str:
    """Return a command as this platform's shell takes it."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


@contextlib.contextmanager
def storing(what: str, remedy: str) -> Iterator[None]:
    """Turn a failure to write `what` into a message that ends with how to carry on."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # HDF5 gives the system's error only inside a long text.
        found = None if isinstance(error, RunError) else re.search(r"errno = (\d+)", str(error))
        if not found and not isinstance(error, OSError):
            raise
        number = int(found[1]) if found else getattr(error, "errno", None)
        cause = os.strerror(number) if number else error
        mend = "free some space" if number in (errno.ENOSPC, errno.EDQUOT) else "mend that"
        raise StorageError(f"Cannot write {what}: {cause}.\nFix: {mend}, then {remedy}") from error


@contextlib.contextmanager
def replacing(path: Path, result: bool = False) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` only once it is whole.

    A `result` that cannot take that place becomes its stand-in, which `current` leads readers to.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        if result:
            _publish(partial, path)
        elif not _moved(partial, path, _PAUSES_S):
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_durably(path: Path, *parts: bytes, result: bool = False) -> None:
    """Replace a file so that a kill or a power cut leaves the old one or the new one."""
    with replacing(path, result) as partial, partial.open("wb") as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def write_summary(path: Path, summary: Mapping[str, object]) -> None:
    """Write the JSON file of a run or of a study."""
    write_durably(path, f"{json.dumps(summary, indent=1)}\n".encode(), result=True)


def settle(path: Path) -> None:
    """Give the newest stand-in the file's own name, if nothing holds any of them now."""
    if found := stand_ins(path):
        *older, newest = found.values()
        # An older one that stayed behind would be taken for the newest.
        if removed(*older):
            _moved(newest, path)


def discard_report(folder: Path) -> None:
    """Remove a report that new results have outdated."""
    path = folder / REPORT
    if not removed(path, *stand_ins(path).values()):
        message = f"{path} is out of date, and another program keeps it from being removed."
        warn(message)


def _publish(partial: Path, path: Path) -> None:
    earlier = stand_ins(path)
    if not _moved(partial, current(path), () if earlier else _PAUSES_S):
        partial.replace(path.with_stem(f"{path.stem}.new{max(earlier, default=0) + 1}"))
    settle(path)
    if (place := current(path)) != path:
        warn(
            f"{path} cannot be replaced; another program may have it open. Its new content is in "
            f"{place.name}, which takes its place on the next write or --resume."
        )


def _moved(source: Path, target: Path, pauses_s: tuple[float, ...] = ()) -> bool:
    for pause_s in (0, *pauses_s):
        time.sleep(pause_s)
        try:
            source.replace(target)
        except OSError as error:
            if error.errno not in _HELD:
                raise
        else:
            source.unlink(missing_ok=True)  # Renaming does nothing if both are links to one file.
            return True
    return False


def removed(*paths: Path) -> bool:
    """Delete files as far as that is allowed, and tell whether all are gone."""
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
    return not any(path.exists() for path in paths)
