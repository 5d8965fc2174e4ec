"""The names of the files in a folder of results, and the versions that they record."""

import contextlib
import functools
import importlib.metadata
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

FROM_DATA, FROM_A_HOST = "data", "host"
"""A summary has these for its `master` if the signals, or the satellites' bodies, were given."""

RUN_FILES = (SCENARIO, SIGNALS, DIGEST, SUMMARY, REPORT, CHECKPOINT)
BATCH_FILES = (SCENARIO, JOURNAL, RUNS_CSV, REPORT)
_STUDY_FILES = (CAMPAIGN, SWEEP, COMPARISON, ANALYSIS, SCIENCE, MATRIX)
RESULT_FILES = (*RUN_FILES, *_STUDY_FILES, JOURNAL, RUNS_CSV, LINEAR, RECOVERED, MATRIX_CSV)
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
    versions = {"python": platform.python_version()} | dict.fromkeys(_PACKAGES, "unknown")
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def changes_between(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """Say which of the entries that both have differ, or return an empty text if none does."""
    return "; ".join(
        f"{name} was {before[name]} and is now {value}"
        for name, value in now.items()
        if before.get(name, value) != value
    )


def stand_ins(path: Path) -> dict[int, Path]:
    """Return the files that took new content while `path` was open elsewhere, the newest last."""
    pattern = re.compile(rf"{re.escape(path.stem)}\.new([1-9][0-9]*){re.escape(path.suffix)}")
    matches = (pattern.fullmatch(other.name) for other in path.parent.glob("*.new*"))
    return dict(sorted((int(match[1]), path.with_name(match[0])) for match in matches if match))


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
