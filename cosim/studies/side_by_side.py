"""`cosim.compare`: stored runs, or the controllers of one scenario, side by side."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from cosim.reports.result import Result, load
from cosim.results.columns import html_table
from cosim.results.folder import claimed
from cosim.results.formats import SUMMARY
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.scenario.files import BUILT_IN_FOLDER
from cosim.scenario.values import printable
from cosim.studies import comparison
from cosim.studies.comparison import Flown
from cosim.studies.run import resolve
from orbit.errors import InputError

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = str | os.PathLike[str] | StoredRun


class Comparison:
    """`runs` has each result by its label, and `figures` what is set beside their verdicts."""

    def __init__(self, folder: Path, flown: Mapping[str, Flown], strict: bool) -> None:
        self.folder, self._flown = folder, dict(flown)
        self.runs = {label: Result(each.result.folder, strict) for label, each in flown.items()}
        self.figures = {
            label: {figure.name: figure.value for figure in each.figures}
            for label, each in flown.items()
        }

    @property
    def passed(self) -> bool:
        """Whether every requirement of every run is `pass`."""
        return all(run.passed for run in self.runs.values())

    @property
    def exit_status(self) -> int:
        """What `dragfree compare` exits with: the worst of the runs' statuses."""
        return max(
            int(run.strict or run.verdict == "fail")
            if run.status == "interrupted"
            else run.exit_status
            for run in self.runs.values()
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the margins, with a row for each requirement and a column for each run."""
        import pandas

        margins = {
            label: {name: verdict.margin for name, verdict in run.verdicts.items()}
            for label, run in self.runs.items()
        }
        return pandas.DataFrame(margins, dtype=float).rename_axis("requirement")

    def plot(self, name: str | None = None) -> Any:
        """Return one of the report's Plotly figures, or with no name all of them by name."""
        from cosim.reports.charts import as_figures
        from cosim.reports.comparison_report import comparison_charts

        return as_figures(comparison_charts(self.runs), name)

    def __repr__(self) -> str:
        return comparison.as_text(self._flown)

    def _repr_html_(self) -> str:
        return html_table(comparison.as_rows(self._flown))


def compare(
    *runs: Source | Scenario | Iterable[Source] | Mapping[str, Source],
    controllers: str | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    strict: bool = False,
    say: Callable[[str], None] | None = None,
    progress: bool = False,
) -> Comparison:
    """Set runs side by side, and write comparison.json and report.html into `out`.

    Give two or more results or their folders, a list of them, or a dict by label. Or give one
    scenario, which is then flown under each of `controllers` (all, if not given), with `duration`,
    `seed` and `set` as in `cosim.run`. With `strict`, `exit_status` is 1 unless all pass.
    """
    folder = None if out is None else Path(out).expanduser()
    given: Any = runs
    if len(runs) == 1 and not isinstance(runs[0], str | os.PathLike | StoredRun | Scenario):
        given = runs[0] if isinstance(runs[0], Mapping) else tuple(runs[0])
    elif len(runs) == 1 and not _is_run(runs[0]):
        scenario = resolve(given[0], duration=duration, seed=seed, set=set)
        if isinstance(controllers, str):
            controllers = controllers.replace(",", " ").lower().split()
        talk = say or (lambda _text: None)
        folder, flown = comparison.compare(scenario, controllers, folder, talk, progress, strict)
        return Comparison(folder, flown, strict)

    options = {"controllers": controllers, "duration": duration, "seed": seed, "set": set or None}
    if idle := [f"--{name}" for name, value in options.items() if value is not None]:
        raise InputError(
            f"Stored runs are not flown again, so {' and '.join(idle)} can change nothing.\n"
            "Fix: leave that out, or give one scenario in place of the folders."
        )
    flown = {label: comparison.measured(run) for label, run in _labelled(given).items()}
    with claimed(out, "compare") as claim:
        comparison.write_comparison(claim.folder, " against ".join(flown), flown)
    return Comparison(claim.folder, flown, strict)


def _is_run(source: Any) -> bool:
    if isinstance(source, StoredRun | Scenario):
        return isinstance(source, StoredRun)
    built_in = str(source) in (file.stem for file in BUILT_IN_FOLDER.glob("*.toml"))
    return not built_in and (Path(source) / SUMMARY).is_file()


def _labelled(given: Sequence[Source] | Mapping[str, Source]) -> dict[str, StoredRun]:
    """Open the runs. Without labels, each has the end of its path that tells it from the others."""
    sources = given.values() if isinstance(given, Mapping) else given
    runs = [load(s.folder if isinstance(s, StoredRun) else Path(s).expanduser()) for s in sources]
    folders = [run.folder.resolve() for run in runs]
    if len(runs) < 2 or len({*folders}) < len(runs):
        cause = "names a run twice" if runs[1:] else "needs at least two runs"
        raise InputError(
            f"A comparison {cause}.\nFix: give the folders of different runs, or one scenario."
        )
    if isinstance(given, Mapping):
        return dict(zip(map(str, given), runs, strict=True))
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        labels = [printable("/".join(folder.parts[-depth:])) for folder in folders]
        if len({*labels}) == len(labels):
            return dict(zip(labels, runs, strict=True))
    return {f"run {number}": run for number, run in enumerate(runs, 1)}
