"""Fly each distinct run once, whichever tests and processes ask for it."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock

import cosim
from cosim.results.formats import SUMMARY
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.simulation.recording.checkpoint import file_fingerprints
from cosim.studies.run import resolve
from cosim.testing.assertions import CheckedRun, Record
from orbit.errors import RunError


class SharedRuns:
    """Call it like `cosim.run`. Calls that resolve to the same scenario share one run."""

    def __init__(self, folder: Path, record: Record, strict: bool = False) -> None:
        self._folder, self._record, self._strict = folder, record, strict

    def __call__(
        self,
        scenario: str | os.PathLike[str] | Scenario,
        *,
        duration: float | str | None = None,
        seed: int | None = None,
        set: Mapping[str, Any] | None = None,
        build: Literal["native", "python"] = "native",
        master: Literal["compiled", "fmpy"] = "compiled",
        replace: Mapping[str, Any] | None = None,
        strict: bool | None = None,
    ) -> CheckedRun:
        """Return the finished run. Bad input raises `InputError`, and a broken run `RunError`.

        With `strict`, which defaults to `--dragfree-strict`, every requirement must be `pass`.
        """
        __tracebackhide__ = True
        resolved = resolve(scenario, duration=duration, seed=seed, set=set)
        folder = self._folder / _folder_name(resolved, build, master, dict(replace or {}))
        options: dict[str, Any] = {"build": build, "master": master, "replace": replace}
        self._folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not _has_ended(folder):
                shutil.rmtree(folder, ignore_errors=True)  # What a killed worker has left.
                try:
                    cosim.run(resolved, out=folder, report=False, **options)
                except RunError:
                    if not _has_ended(folder):
                        raise
        checked = CheckedRun(folder, self._record)
        self._record("dragfree.folder", str(folder))
        if checked.status == "broken":
            raise RunError(f"{checked.summary['cause']}\nThe signals so far are in {folder}")
        if self._strict if strict is None else strict:
            checked.assert_passes()
        return checked


def _has_ended(folder: Path) -> bool:
    return (folder / SUMMARY).exists() and StoredRun(folder).status in ("finished", "broken")


def _folder_name(scenario: Scenario, build: str, master: str, replace: dict[str, Any]) -> str:
    facts = scenario.to_toml(), build, master, sorted((k, str(v)) for k, v in replace.items())
    # Two tests may write different files to one path.
    contents = list(file_fingerprints(_files([scenario, replace])).values())
    digest = hashlib.sha256(repr((facts, contents)).encode())
    title = re.sub(r"[^\w-]+", "-", scenario.name, flags=re.ASCII).strip("-")[:40] or "run"
    return f"{title}-{digest.hexdigest()[:12]}"


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _files(item)
    elif isinstance(value, str | Path) and os.path.isfile(value):  # noqa: PTH113 (never raises)
        yield Path(value)
