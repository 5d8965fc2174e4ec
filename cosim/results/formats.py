"""The names of the files in a folder of results, and the versions that they record."""

import functools
import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, TypeAlias

from cosim.migrations import FORMAT_VERSION
from cosim.verdicts.requirement import Outcome
from orbit.errors import InputError

SCENARIO = "scenario.toml"
SIGNALS = "signals.h5"
DIGEST = "digest.h5"
SUMMARY = "summary.json"
REPORT = "report.html"
JOURNAL = "journal.jsonl"
CHECKPOINT = "checkpoint"
CAMPAIGN = "campaign.json"
SWEEP = "sweep.json"
RUNS_CSV = "runs.csv"
COMPARISON = "comparison.json"
ANALYSIS = "analysis.json"
LINEAR = "linear.mat"
SCIENCE = "science.json"
RECOVERED = "recovered.gfc"
MATRIX = "matrix.json"
MATRIX_CSV = "matrix.csv"
RUN_SCENARIOS = "scenarios"
LOCK = ".dragfree.lock"

FROM_DATA = "data"
"""A summary has this for its `master` if the signals were given, and nothing was flown."""

RUN_FILES = (SCENARIO, SIGNALS, DIGEST, SUMMARY, REPORT, CHECKPOINT)
BATCH_FILES = (SCENARIO, JOURNAL, RUNS_CSV, REPORT)
RESULT_FILES = tuple(
    dict.fromkeys(
        [
            *RUN_FILES,
            *BATCH_FILES,
            CAMPAIGN,
            SWEEP,
            COMPARISON,
            ANALYSIS,
            LINEAR,
            SCIENCE,
            RECOVERED,
            MATRIX,
            MATRIX_CSV,
        ]
    )
)
"""A folder that has any of these holds results, which a command must not write over."""


Status: TypeAlias = Literal["finished", "interrupted", "broken"]
WORST_FIRST: tuple[Outcome, ...] = ("fail", "undecided", "pass")

_PACKAGES = (
    *("dragfree", "numpy", "scipy", "casadi", "ziglang", "fmpy", "pythonfmu", "h5py"),
    *("skyfield", "skyfield-data", "astropy-iers-data", "sgp4", "pymsis", "ppigrf"),
)


def worst_of(outcomes: Iterable[Outcome]) -> Outcome:
    """Return the verdict on a whole, from those on its parts."""
    return min(outcomes, key=WORST_FIRST.index)


@functools.cache
def package_versions() -> dict[str, str]:
    """Return the version of Python, and of each package whose release can change a result."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


def changes_between(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """Say which of the entries that both have differ, or return an empty text if none does."""
    return "; ".join(
        f"{name} was {before[name]} and is now {value}"
        for name, value in now.items()
        if before.get(name, value) != value
    )


def stand_in(path: Path, number: int) -> Path:
    """Name the file that takes new content while another program has `path` open."""
    return path.with_name(f"{path.stem}.new{number}{path.suffix}")


def stand_ins(path: Path) -> dict[int, Path]:
    """Return a file's stand-ins by number, the newest last."""
    pattern = re.compile(rf"{re.escape(path.stem)}\.new([1-9][0-9]*){re.escape(path.suffix)}")
    try:
        names = os.listdir(path.parent)  # noqa: PTH208
    except OSError:
        return {}
    numbers = sorted(int(found[1]) for found in map(pattern.fullmatch, names) if found)
    return {number: stand_in(path, number) for number in numbers}


def current(path: Path) -> Path:
    """Return where the newest content of a result file is: itself, unless it has a stand-in."""
    return [path, *stand_ins(path).values()][-1]


def check_version(path: Path, version: object) -> None:
    """Refuse a file that a later release wrote, or that has no version."""
    if not str(version).isdecimal():
        raise InputError(
            f"{path} has no format_version, so it is not a result of dragfree.\n"
            "Fix: name the folder of a run."
        )
    if int(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, which is newer than the {FORMAT_VERSION} "
            "that this dragfree reads.\nFix: upgrade dragfree."
        )


def damaged(path: Path, cause: str) -> InputError:
    """Return the error for a stored file that cannot be read."""
    return InputError(
        f"{path} cannot be read: {cause}.\n"
        "Fix: restore it, or repeat the run from its scenario.toml."
    )
