"""`cosim.Comparison`: several runs, side by side."""

import os
import tomllib
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypedDict

from cosim.reports import sources
from cosim.reports.charts import Chart, timelines
from cosim.reports.charts.spectra import spectrum_charts
from cosim.reports.result import Reported, Result, margin_chart, tightest
from cosim.results.formats import COMPARISON, Status, worst_of
from cosim.results.stored import StoredRun, Summary
from cosim.results.table import aligned, html_table, strictness
from cosim.scenario.names import flatten
from cosim.verdicts.requirement import Outcome, Verdict

if TYPE_CHECKING:
    import pandas


class ComparedFigure(TypedDict):
    """A number that is set beside the verdicts of a run."""

    name: str
    value: float
    unit: str


class ComparedRun(TypedDict):
    """A run's label, the path from the comparison's folder to its own, and its figures."""

    name: str
    folder: str
    figures: list[ComparedFigure]


class ComparisonSummary(Summary):
    """comparison.json."""

    runs: list[ComparedRun]


class Comparison(Reported):
    """`runs` has each result by its label, and `figures` what is set beside their verdicts."""

    summary_name, summary_type, template = COMPARISON, ComparisonSummary, "comparison.html"
    summary: ComparisonSummary

    def __init__(self, folder: str | os.PathLike[str], strict: bool = True) -> None:
        super().__init__(folder, strict)
        self.runs: dict[str, Result] = {}
        self.figures: dict[str, dict[str, float]] = {}
        self._figure_rows: dict[tuple[str, str], dict[str, float]] = {}
        with self._parsing():
            for entry in self.summary["runs"]:
                label, figures = entry["name"], entry["figures"]
                self.runs[label] = Result((self.folder / entry["folder"]).resolve(), strict)
                self.figures[label] = {figure["name"]: figure["value"] for figure in figures}
                for figure in figures:
                    row = self._figure_rows.setdefault((figure["name"], figure["unit"]), {})
                    row[label] = figure["value"]

    @property
    def verdict(self) -> Outcome:
        """The worst of the runs' verdicts."""
        return worst_of(run.verdict for run in self.runs.values())

    @property
    def status(self) -> Status:
        """`broken` if any run broke."""
        return "broken" if any(run.status == "broken" for run in self.runs.values()) else "finished"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the margins, with a row for each requirement and a column for each run."""
        import pandas

        margins = {
            label: {name: verdict.margin for name, verdict in run.verdicts.items()}
            for label, run in self.runs.items()
        }
        return pandas.DataFrame(margins, dtype=float).rename_axis("requirement")

    def charts(self) -> list[Chart]:
        """Overlay every output that any of the runs is judged on, then thrust and propellant."""
        runs = self.runs
        # Runs of other lengths would lie outside a shared time axis.
        groups = [runs] if self._alike else [{label: run} for label, run in runs.items()]
        thrust = [chart for group in groups for chart in timelines.thrust_chart(group)]
        for number, chart in enumerate(thrust[1:], 2):
            chart.name += f"_{number}"
        charts = [*spectrum_charts(runs), *timelines.bounded_charts(runs), *thrust]
        charts += timelines.effort_charts(runs, "propellant")
        return [*margin_chart(runs, charts), *charts]

    def page_content(self) -> dict[str, object]:
        """Return the rows of the tables. The scenario on the page is that of the first run."""
        first = next(iter(self.runs.values()))
        return {
            "runs": self.runs,
            "first": first,
            "tightest": tightest(self.runs),
            "alike": self._alike,
            "requirements": {name: found[0] for name, found in self._requirements().items()},
            "figures": self._figure_rows,
            "differences": _differences(self.runs),
            "scenario": sources.scenario_text(first.folder),
            "versions": first.summary["versions"],
        }

    def __repr__(self) -> str:
        outcomes = ", ".join(
            f"{label}: {'broke' if run.status == 'broken' else run.verdict}"
            for label, run in self.runs.items()
        )
        return "\n".join([*aligned(self._rows()), "", f"{outcomes}.", *strictness(self)])

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    @property
    def _alike(self) -> bool:
        """Whether the runs share their seed and their times."""
        summaries = (run.summary for run in self.runs.values())
        facts = {(s["seed"], s["simulated_s"], s["settled_s"], s["epoch"]) for s in summaries}
        return len(facts) == 1

    def _requirements(self) -> dict[str, list[Verdict]]:
        """Return the verdicts of all runs, by the name of their requirement."""
        found: dict[str, list[Verdict]] = {}
        for run in self.runs.values():
            for name, verdict in run.verdicts.items():
                found.setdefault(name, []).append(verdict)
        return found

    def _rows(self) -> list[tuple[str, ...]]:
        """Return the requirements and then the figures, with a column for each run."""
        rows = [("Requirement", *self.runs, "Bound", "Unit")]
        for name, found in self._requirements().items():
            bounds = " or ".join(dict.fromkeys(f"{verdict.bound:.3g}" for verdict in found))
            cells = (_verdict_cell(run.verdicts.get(name)) for run in self.runs.values())
            rows.append((name, *cells, bounds, found[0].unit))
        rows += [("",) * len(rows[0]), ("Figure", *self.runs, "", "Unit")]
        for (name, unit), values in self._figure_rows.items():
            cells = (f"{values[label]:.4g}" if label in values else "-" for label in self.runs)
            rows.append((name, *cells, "", unit))
        return rows


def _verdict_cell(verdict: Verdict | None) -> str:
    if verdict is None:
        return "-"
    return verdict.verdict if verdict.value is None else f"{verdict.value:.2e} {verdict.verdict}"


def _differences(runs: Mapping[str, StoredRun]) -> dict[str, list[str]]:
    """Return each run's value of the scenario keys in which they differ."""
    stated = [_stated(run) for run in runs.values()]
    keys = dict.fromkeys(
        key for each in stated for key in each if key not in ("name", "description")
    )
    rows = {key: [each.get(key, "–") for each in stated] for key in keys}
    return {key: values for key, values in rows.items() if len(set(values)) > 1}


def _stated(run: StoredRun) -> dict[str, str]:
    """Return the values in a run's scenario by their paths, such as `fault.1.start`."""
    table = tomllib.loads(sources.scenario_text(run.folder))
    for name, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            table[name] = {str(number): row for number, row in enumerate(value, 1)}
    return {name: str(value) for name, value in flatten(table).items() if name != "format_version"}
