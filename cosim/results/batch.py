"""What a campaign or a sweep stores: the entries of its summary, and its runs."""

import contextlib
import csv
import functools
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Required, TypedDict

from cosim.results.formats import RUN_SCENARIOS, RUNS_CSV, current, damaged
from cosim.results.series import Frame, as_frame
from cosim.results.stored import JudgedSummary, Stored
from cosim.results.table import changes, strictness
from cosim.verdicts.requirement import Outcome
from orbit.readers.text import read_text

if TYPE_CHECKING:
    import xarray

_MAX_BYTES = 500_000_000
_TEXTS = ("verdict", "findings", "cause")
_Group = Literal["parameters", "requirements", "figures"]
_GROUPS: tuple[_Group, ...] = ("parameters", "requirements", "figures")


@dataclass(frozen=True)
class Run:
    """One run of a campaign or a sweep. Numbers are in SI units, and None if not measured."""

    run: int
    seed: int
    verdict: str
    settings: Mapping[str, float | str]
    """What was drawn or varied for it."""
    requirements: Mapping[str, float | None]
    figures: Mapping[str, float | None]
    findings: str
    cause: str
    """Why it was refused or broke."""
    scenario: Path | None
    """The file with which `cosim.run` repeats it, and keeps its signals."""


class Driver(TypedDict):
    """A drawn key with which a requirement or a figure is correlated."""

    parameter: str
    correlation: float
    through: str
    """`value`, `deviation` from the median, or `being` one of its choices."""


class Column(TypedDict, total=False):
    """A drawn or varied key, a requirement or a figure. Each has a column of runs.csv."""

    name: Required[str]
    unit: Required[str]
    shown_unit: str
    """In which the user wrote the values of a sweep's key."""
    margins: list[float | None]
    """Of a requirement, in each run of a sweep."""
    percentiles: dict[str, float] | None
    """With `drivers`: how a value spreads over the runs of a campaign that did not break."""
    drivers: list[Driver]
    worst: dict[str, float] | None
    """A campaign's `run` and its `value`. A figure has no bound, so it names both extremes."""
    lowest: dict[str, float] | None
    highest: dict[str, float] | None
    description: str
    bound: float
    bounds: list[float] | None
    """Each run's, if they differ."""
    passed: int
    failed: int


class BatchSummary(JudgedSummary):
    """The counts of runs and the columns, which campaign.json and sweep.json share."""

    requested: int
    runs: int
    passed: int
    failed: int
    undecided: int
    broken: int
    with_findings: int
    parameters: list[Column]
    requirements: list[Column]
    figures: list[Column]


class CampaignSummary(BatchSummary):
    """campaign.json."""

    pass_rate: float
    pass_rate_interval: tuple[float, float]
    confidence: float
    worst: dict[str, object] | None
    """A `run`, its `command`, and its `cause` or else its `requirement` and `share_of_bound`."""


class Point(TypedDict):
    """A run of a sweep, with its tightest requirement. Each list has an entry for each key."""

    run: int
    values: list[float | str]
    shown: list[Any]
    """Numbers in the user's unit, or texts."""
    labels: list[str]
    verdict: Outcome
    requirement: str | None
    margin: float | None
    cause: str


class SweepSummary(BatchSummary):
    """sweep.json. Each of its `limits` has the fields of a `Limit`."""

    limits: list[dict[str, Any]]
    points: list[Point]


@dataclass(frozen=True)
class Limit:
    """Where a search found that the design stops passing. Values are in SI units."""

    key: str
    passes: float | None
    """The nearest value whose run passed; None if none did, or if both ends agree."""
    fails: float | None
    """The nearest value beyond it, whose run fails or is undecided; None if both ends agree."""
    unit: str
    requirement: str | None
    """The one that breaks first; None if both ends agree, or if the run itself broke."""
    at: Mapping[str, float | str]
    """The values of the varied keys."""
    verdicts: Sequence[Outcome]
    """Of the `runs` on either side of the limit, or at the two ends if those agree."""
    runs: Sequence[int]
    commands: Sequence[str]
    text: str

    def __str__(self) -> str:
        return self.text


class StoredBatch(Stored):
    """What campaigns and sweeps share."""

    summary: BatchSummary

    def _unpack(self) -> None:
        self.verdict = "fail" if self.summary["failed"] else "pass" if self.passed else "undecided"

    @property
    def passed(self) -> bool:
        """Whether every run was flown, and every requirement of each is `pass`."""
        return self.summary["passed"] == self.summary["requested"]

    @functools.cached_property
    def runs(self) -> list[Run]:
        """The runs, by rising number."""
        groups, runs = [self._columns_of(group).items() for group in _GROUPS], []
        for cells in zip(*self._table.values(), strict=True):
            row = dict(zip(self._table, cells, strict=True))
            settings, values, figures = ({e["name"]: row[own] for own, e in g} for g in groups)
            path = scenario_path(self.folder, row["run"])
            outcome = row["verdict"], settings, values, figures, row["findings"], row["cause"]
            runs.append(Run(row["run"], row["seed"], *outcome, path if path.is_file() else None))
        return runs

    def to_pandas(self) -> Frame:
        """Return runs.csv, indexed by run, with each column's unit in `attrs["units"]`."""
        table = {n: [math.nan if x is None else x for x in xs] for n, xs in self._table.items()}
        return as_frame(table, self._units, "run")

    def to_xarray(self) -> "xarray.Dataset":
        """Return the same along `run`, or along each key of a grid, with each one's `units`."""
        dataset = self.to_pandas().reset_index().set_index(self._dimensions()).to_xarray()
        for name, unit in self._units.items():
            dataset[name].attrs["units"] = unit
        return dataset

    def _dimensions(self) -> list[str]:
        return ["run"]

    def _notes(self) -> list[str]:
        """Return the counts of the runs, and then what else the terminal says of any batch."""
        summary, warnings = self.summary, len(self.warnings)
        counts = "{passed} of {runs} runs pass, {undecided} are undecided and {failed} fail"
        counts += ", of which {broken} were refused or broke." if summary["broken"] else "."
        notes = [counts.format_map(summary), *strictness(self), *changes(summary)]
        if summary["with_findings"]:
            notes.append(f"{summary['with_findings']} have findings, which runs.csv lists.")
        return notes + [f"Warnings: {warnings}, which {self.summary_name} lists."] * bool(warnings)

    @functools.cached_property
    def _table(self) -> dict[str, list[Any]]:
        """runs.csv by column, less the quote that keeps text from becoming a formula."""
        path = current(self.folder / RUNS_CSV)
        rows = [row for row in csv.reader(io.StringIO(read_text(path, _MAX_BYTES))) if row]
        if any(len(row) != len(rows[0]) for row in rows):
            raise damaged(path, "its rows differ in length")
        for name in (name for name in ("run", "seed", *_TEXTS) if name not in rows[0]):
            raise damaged(path, f"it has no column {name}")
        return {n.removeprefix("'"): _read(n, cells) for n, *cells in zip(*rows, strict=True)}

    def _columns_of(self, group: _Group) -> dict[str, Column]:
        """Return a group's entries by their headings in runs.csv."""
        found = {}
        for entry in self.summary[group]:
            marked = f"{entry['name']} (figure)"
            found[marked if group == "figures" and marked in self._table else entry["name"]] = entry
        return {heading: entry for heading, entry in found.items() if heading in self._table}

    @property
    def _units(self) -> dict[str, str]:
        return {heading: e["unit"] for g in _GROUPS for heading, e in self._columns_of(g).items()}


def _read(heading: str, cells: list[str]) -> list[object]:
    """Return a column as numbers, with None for an empty cell, or else as texts."""
    if heading not in _TEXTS:
        kind = int if heading in ("run", "seed") else float
        with contextlib.suppress(ValueError):
            return [kind(cell.removeprefix("'")) if cell else None for cell in cells]
    return [cell.removeprefix("'") for cell in cells]


def scenario_path(folder: Path, run: int) -> Path:
    """Return where a batch keeps the scenario of a run."""
    return folder / RUN_SCENARIOS / f"run-{run}.toml"
