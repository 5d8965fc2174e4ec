"""What a campaign or a sweep stores: the entries of its summary, and its runs."""

import csv
import functools
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from cosim.results.formats import RUN_SCENARIOS, RUNS_CSV, current, damaged
from cosim.results.series import with_units
from cosim.results.stored import JudgedSummary, Stored
from cosim.verdicts.requirement import Outcome
from orbit.readers.text import read_text

if TYPE_CHECKING:
    import pandas
    import xarray

_MAX_BYTES = 500_000_000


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


class Column(TypedDict):
    """A drawn or varied key, a requirement or a figure. Each has a column of runs.csv."""

    name: str
    unit: str


class BatchSummary(JudgedSummary):
    """The counts of runs that campaign.json and sweep.json share."""

    requested: int
    runs: int
    passed: int
    failed: int
    undecided: int
    broken: int
    with_findings: int


class Driver(TypedDict):
    """A drawn key with which a requirement or a figure is correlated."""

    parameter: str
    correlation: float
    through: str
    """`value`, `deviation` from the median, or `being` one of its choices."""


class Extreme(TypedDict):
    """The run that gave the worst, lowest or highest value."""

    run: int
    value: float


class Spread(Column):
    """How a value spreads over the runs of a campaign that did not break."""

    percentiles: dict[str, float] | None
    drivers: list[Driver]


class RequirementSpread(Spread):
    """The spread of a requirement's value. `bounds` has each run's, if they differ."""

    bound: float
    bounds: list[float] | None
    passed: int
    failed: int
    worst: Extreme | None


class FigureSpread(Spread):
    """The spread of a figure, which has no bound to say which extreme is the worse."""

    description: str
    lowest: Extreme | None
    highest: Extreme | None


class WorstRun(TypedDict):
    """The first run that broke, or else the one that used most of a bound."""

    run: int
    requirement: str | None
    command: str
    cause: NotRequired[str]
    share_of_bound: NotRequired[float]


class CampaignSummary(BatchSummary):
    """campaign.json."""

    parameters: list[Column]
    pass_rate: float
    pass_rate_interval: tuple[float, float]
    confidence: float
    worst: WorstRun | None
    requirements: list[RequirementSpread]
    figures: list[FigureSpread]


class VariedKey(Column):
    """A key of a sweep, with the unit in which the user wrote its values."""

    shown_unit: str


class Margins(Column):
    """A requirement's margin in each run of a sweep."""

    margins: list[float | None]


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

    parameters: list[VariedKey]
    limits: list[dict[str, Any]]
    points: list[Point]
    requirements: list[Margins]
    figures: list[Column]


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

    summary: CampaignSummary | SweepSummary

    @property
    def verdict(self) -> Outcome:
        """`fail` if any run failed, and `pass` only if every run was flown and passed."""
        return "fail" if self.summary["failed"] else "pass" if self.passed else "undecided"

    @property
    def passed(self) -> bool:
        """Whether every run was flown, and every requirement of each is `pass`."""
        return self.summary["passed"] == self.summary["requested"]

    @functools.cached_property
    def runs(self) -> list[Run]:
        """The runs, by rising number."""
        columns, (settings, requirements, figures) = self._columns, self._entries

        def cells(group: Sequence[tuple[Column, str]], k: int) -> dict[str, Any]:
            return {entry["name"]: columns[column][k] for entry, column in group}

        return [
            Run(
                number,
                columns["seed"][k],
                columns["verdict"][k],
                cells(settings, k),
                cells(requirements, k),
                cells(figures, k),
                columns["findings"][k],
                columns["cause"][k],
                path if (path := scenario_path(self.folder, number)).is_file() else None,
            )
            for k, number in enumerate(columns["run"])
        ]

    def to_pandas(self) -> "pandas.DataFrame":
        """Return runs.csv, indexed by run, with each column's unit in `attrs["units"]`."""
        import pandas

        columns = {
            name: [math.nan if cell is None else cell for cell in cells]
            for name, cells in self._columns.items()
        }
        return with_units(pandas.DataFrame(columns).set_index("run"), self._units)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the same along the dimension `run`, each variable with its `units`."""
        return self._with_units(self.to_pandas().to_xarray())

    def _with_units(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        for name in self._units.keys() & dataset.variables.keys():
            dataset[name].attrs["units"] = self._units[name]
        return dataset

    @functools.cached_property
    def cells(self) -> dict[str, list[str]]:
        """runs.csv by column, less the quote that keeps text from becoming a formula."""
        path = current(self.folder / RUNS_CSV)
        rows = csv.reader(io.StringIO(read_text(path, _MAX_BYTES)))
        cells = [[cell.removeprefix("'") for cell in row] for row in rows if row]
        if any(len(row) != len(cells[0]) for row in cells):
            raise damaged(path, "its rows differ in length")
        return {name: column for name, *column in zip(*cells, strict=True)}

    @functools.cached_property
    def _entries(self) -> list[list[tuple[Column, str]]]:
        """The parameters, requirements and figures of the summary, each with its column."""
        summary, header = self.summary, self.cells.keys()
        groups: list[Sequence[Column]]
        groups = [summary["parameters"], summary["requirements"], summary["figures"]]
        found = [[(entry, entry["name"]) for entry in group] for group in groups]
        found[2] = [(e, f"{c} (figure)" if f"{c} (figure)" in header else c) for e, c in found[2]]
        return [[(entry, column) for entry, column in g if column in header] for g in found]

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        return {column: entry["unit"] for group in self._entries for entry, column in group}

    @functools.cached_property
    def _columns(self) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        for name, cells in self.cells.items():
            try:
                kind = int if name in ("run", "seed") else float
                texts = name in ("verdict", "findings", "cause")
                columns[name] = list(cells) if texts else [kind(c) if c else None for c in cells]
            except ValueError:
                columns[name] = list(cells)
        return columns


def scenario_path(folder: Path, run: int) -> Path:
    """Return where a batch keeps the scenario of a run."""
    return folder / RUN_SCENARIOS / f"run-{run}.toml"
