"""The runs of a campaign or a sweep, read back from its folder."""

import csv
import functools
import html
import io
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.results.formats import RUN_SCENARIOS, RUNS_CSV, current, damaged, read_summary
from cosim.results.frames import with_units
from orbit.errors import InputError
from orbit.readers.text import read_text

if TYPE_CHECKING:
    import pandas
    import xarray

_MAX_BYTES = 500_000_000

Columns = Mapping[str, Sequence[str]]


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


class StoredBatch:
    """What campaigns and sweeps share. `summary` is their JSON file."""

    summary_name: str

    def __init__(self, folder: str | os.PathLike[str], strict: bool = False) -> None:
        self.folder, self.strict = Path(folder).absolute(), strict
        if not (self.folder / self.summary_name).is_file():
            kind = type(self).__name__.lower()
            raise InputError(f"{folder} has no {self.summary_name}.\nFix: name a {kind}'s folder.")
        self.summary = read_summary(self.folder / self.summary_name)
        self.name: str = self.summary["name"]
        self.warnings: list[str] = list(self.summary.get("warnings", ()))

    @property
    def passed(self) -> bool:
        """Whether every run was flown, and every requirement of each is `pass`."""
        return bool(self.summary["passed"] == self.summary["requested"])

    @property
    def exit_status(self) -> int:
        """What the command exits with: 1 if a run failed or, if strict, unless all passed."""
        return int(not self.passed if self.strict else self.summary["failed"] > 0)

    @functools.cached_property
    def runs(self) -> list[Run]:
        """The runs, by rising number."""
        columns, (settings, requirements, figures) = self._columns, self._entries

        def cells(group: Sequence[tuple[Mapping[str, Any], str]], k: int) -> dict[str, Any]:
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

    def plot(self, name: str | None = None) -> Any:
        """Return one of the report's Plotly figures, or with no name all of them by name."""
        from cosim.reports.charts import as_figures

        return as_figures(self._charts(), name)

    def _charts(self) -> Sequence[Any]:
        raise NotImplementedError

    def _with_units(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        for name in self._units.keys() & dataset.variables.keys():
            dataset[name].attrs["units"] = self._units[name]
        return dataset

    @functools.cached_property
    def _entries(self) -> list[list[tuple[Mapping[str, Any], str]]]:
        """The parameters, requirements and figures of the summary, each with its column."""
        header = read_columns(self.folder).keys()
        groups = [self.summary.get(g, ()) for g in ("parameters", "requirements", "figures")]
        found = [[(entry, entry["name"]) for entry in group] for group in groups]
        found[2] = [(e, f"{c} (figure)" if f"{c} (figure)" in header else c) for e, c in found[2]]
        return [[(entry, column) for entry, column in g if column in header] for g in found]

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        return {column: entry["unit"] for group in self._entries for entry, column in group}

    @functools.cached_property
    def _columns(self) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        for name, cells in read_columns(self.folder).items():
            try:
                kind = int if name in ("run", "seed") else float
                texts = name in ("verdict", "findings", "cause")
                columns[name] = list(cells) if texts else [kind(c) if c else None for c in cells]
            except ValueError:
                columns[name] = list(cells)
        return columns

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def scenario_path(folder: Path, run: int) -> Path:
    """Return where a batch keeps the scenario of a run."""
    return folder / RUN_SCENARIOS / f"run-{run}.toml"


def read_columns(folder: Path) -> Columns:
    """Read runs.csv by column, less the quote that keeps text from becoming a formula."""
    rows = csv.reader(io.StringIO(read_text(current(folder / RUNS_CSV), _MAX_BYTES)))
    cells = [[cell.removeprefix("'") for cell in row] for row in rows if row]
    if any(len(row) != len(cells[0]) for row in cells):
        raise damaged(current(folder / RUNS_CSV), "its rows differ in length")
    return {name: column for name, *column in zip(*cells, strict=True)}
