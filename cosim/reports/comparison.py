"""`cosim.Comparison`: several runs, side by side."""

from collections.abc import Iterator
from typing import Any

from cosim.reports import sources
from cosim.reports.charts import Chart, grouped, timelines
from cosim.reports.charts.spectra import spectrum_charts
from cosim.reports.page import Reported
from cosim.reports.result import Result, margin_chart, tightest
from cosim.results.formats import COMPARISON, worst_of
from cosim.results.series import Frame, as_frame
from cosim.results.stored import StoredRun, Summary
from cosim.results.table import Block, strictness
from cosim.scenario.names import flatten
from cosim.verdicts.requirement import Verdict


class ComparisonSummary(Summary):
    """comparison.json. A run has a `name`, the path from here to its `folder`, and `figures`."""

    runs: list[dict[str, Any]]


class Comparison(Reported):
    """`runs` has each result by its label, and `figures` what is set beside their verdicts."""

    summary_name, summary_type, template = COMPARISON, ComparisonSummary, "comparison.html"
    summary: ComparisonSummary

    def _unpack(self) -> None:
        self.runs: dict[str, Result] = {}
        self.figures: dict[str, dict[str, float]] = {}
        self._units: dict[str, str] = {}
        for entry in self.summary["runs"]:
            label, figures = entry["name"], entry["figures"]
            self.runs[label] = Result((self.folder / entry["folder"]).resolve(), self.strict)
            self.figures[label] = {figure["name"]: figure["value"] for figure in figures}
            self._units |= {figure["name"]: figure["unit"] for figure in figures}
        self.verdict = worst_of(run.verdict for run in self.runs.values())
        if any(run.status == "broken" for run in self.runs.values()):
            self.status = "broken"
        verdicts = (verdict for run in self.runs.values() for verdict in run.verdicts.values())
        self._verdicts = grouped(verdicts, lambda verdict: verdict.name)
        summaries = (run.summary for run in self.runs.values())
        facts = {(s["seed"], s["simulated_s"], s["settled_s"], s["epoch"]) for s in summaries}
        self._are_alike = len(facts) == 1

    def to_pandas(self) -> Frame:
        """Return the margins, with a row for each requirement and a column for each run."""
        runs = self.runs.items()
        margins = {label: {n: v.margin for n, v in run.verdicts.items()} for label, run in runs}
        return as_frame(margins, dtype=float).rename_axis("requirement")

    def charts(self) -> Iterator[Chart]:
        """Overlay every output that any of the runs is judged on, then thrust and propellant."""
        runs = self.runs
        charts = [*spectrum_charts(runs), *timelines.bounded_charts(runs)]
        # Runs of other lengths would lie outside a shared time axis.
        groups = [runs] if self._are_alike else [{label: run} for label, run in runs.items()]
        thrust = [chart for group in groups for chart in timelines.thrust_chart(group)]
        for number, chart in enumerate(thrust[1:], 2):
            chart.name += f"_{number}"
        charts += [*thrust, *timelines.effort_charts(runs, "propellant")]
        for margins in margin_chart("Margins", runs):
            shown = {name for chart in charts for name in chart.requirements}
            margins.requirements = [name for name in margins.requirements if name not in shown]
            yield margins
        yield from charts

    def _page_content(self) -> dict[str, object]:
        """The scenario on the page is that of the first run."""
        first, stated = next(iter(self.runs.values())), list(map(_stated, self.runs.values()))
        values = {key: [each.get(key, "–") for each in stated] for each in stated for key in each}
        return {
            "first": first,
            "tightest": tightest(self.runs),
            "alike": self._are_alike,
            "verdicts": self._verdicts,
            "units": self._units,
            "differences": {key: row for key, row in values.items() if len(set(row)) > 1},
            "warnings": list(dict.fromkeys(w for run in self.runs.values() for w in run.warnings)),
            "scenario": sources.scenario_text(first.folder),
            "versions": first.summary["versions"],
        }

    def _printed(self) -> Iterator[Block]:
        requirements = [("Requirement", *self.runs, "Bound", "Unit")]
        for name, found in self._verdicts.items():
            bounds = " or ".join(dict.fromkeys(f"{verdict.bound:.3g}" for verdict in found))
            cells = (_verdict_cell(run.verdicts.get(name)) for run in self.runs.values())
            requirements.append((name, *cells, bounds, found[0].unit))
        figures = [("Figure", *self.runs, "Unit")]
        for name, unit in self._units.items():
            cells = (f"{own[name]:.4g}" if name in own else "-" for own in self.figures.values())
            figures.append((name, *cells, unit))
        outcomes = ", ".join(
            f"{label}: {'broke' if run.status == 'broken' else run.verdict}"
            for label, run in self.runs.items()
        )
        yield from (requirements, figures, [f"{outcomes}.", *strictness(self)])


def _verdict_cell(verdict: Verdict | None) -> str:
    if verdict is None:
        return "-"
    return verdict.verdict if verdict.value is None else f"{verdict.value:.2e} {verdict.verdict}"


def _stated(run: StoredRun) -> dict[str, str]:
    """Return the values that matter in a run's scenario by their paths, such as `fault.1.start`."""
    tables = dict(sources.scenario_tables(run))
    for name, value in tables.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            tables[name] = {str(number): row for number, row in enumerate(value, 1)}
    idle = ("format_version", "name", "description")
    return {name: str(value) for name, value in flatten(tables).items() if name not in idle}
