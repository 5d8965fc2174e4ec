"""What lets a stored result show itself, and `cosim.Result`, which does so for one run."""

import abc
import html
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from cosim.reports import sources
from cosim.reports.charts import BOUND, Chart, as_figures, colour, shortened, timelines
from cosim.reports.charts.diagram import BOX_HEIGHT, BOX_WIDTH, diagram
from cosim.reports.charts.geometry import ground_track_chart, layout_charts
from cosim.reports.charts.science import science_chart
from cosim.reports.charts.spectra import LOG_AXIS, noise_chart, spectrum_charts
from cosim.results.formats import WORST_FIRST
from cosim.results.stored import Stored, StoredRun
from cosim.results.table import as_html, as_text, verdict_rows
from cosim.verdicts.observations import Measured
from cosim.verdicts.requirement import Verdict

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_EFFORTS = ("propellant", "net_thrust", "formation_command", "force_command", "torque_command")


class Reported(Stored):
    """A kind of result that has charts and a page. It prints as its command's table."""

    template: ClassVar[str]

    @abc.abstractmethod
    def charts(self) -> list[Chart]:
        """Return the charts of the report."""

    @abc.abstractmethod
    def page_content(self) -> dict[str, object]:
        """Return what the template needs beside what every page gets."""

    def plot(self, name: str | None = None) -> "Figure | dict[str, Figure]":
        """Return one of the report's Plotly figures, or with no name all of them by name."""
        return as_figures(self.charts(), name)

    def write_report(self) -> Path:
        """Write report.html into the folder, and return its path."""
        from cosim.reports.page import write_page

        shared = {"name": self.name, "result": self, "summary": self.summary}
        made = {
            "scenario": sources.scenario_text(self.folder),
            "versions": self.summary["versions"],
        }
        content = {**shared, **made, **self.page_content()}
        return write_page(self.folder, self.template, self.charts(), **content)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Result(StoredRun, Reported):
    """Verdicts, figures and events of a run, and the way to its signals and plots.

    `verdicts` and `figures` are by name, `events` in order of time, `warnings` a list of texts,
    and `summary` is summary.json.
    """

    template = "run.html"

    def charts(self) -> list[Chart]:
        """Return every chart that the run has the signals for."""
        alone = {"": self}
        charts = [
            *spectrum_charts(alone),
            *science_chart(self),
            *timelines.bounded_charts(alone),
            *timelines.thrust_chart(alone),
            *timelines.effort_charts(alone, *_EFFORTS),
            *timelines.estimate_charts(self),
            *timelines.event_chart(self),
            *ground_track_chart(self),
            *layout_charts(self),
            *noise_chart(self),
        ]
        return [*charts, *margin_chart({self.name: self}, charts, others_only=True)]

    def page_content(self) -> dict[str, object]:
        """Return the rows of the tables, and the drawing of the system."""
        outcomes = [verdict.verdict for verdict in self.verdicts.values()]
        # `sat1.propellant` and `sat2.propellant` share a row, under their name and meaning.
        figures: dict[tuple[str, str], dict[str, Measured]] = {}
        for figure in self.figures.values():
            owner, _, title = figure.name.partition(".")
            owner, title = (owner, title) if owner in self.members("plant") else ("", figure.name)
            figures.setdefault((title, figure.description), {})[owner] = figure
        return {
            "counts": {
                word: outcomes.count(word) for word in WORST_FIRST[::-1] if word in outcomes
            },
            "tightest": tightest({"": self}),
            "outline": sources.outline(self),
            "figures": figures,
            "rows": verdict_rows(self),
            "segments": sorted({v.segment_s for v in self.verdicts.values() if v.segment_s}),
            "diagram": diagram(self.summary["system"]),
            "box": (BOX_WIDTH, BOX_HEIGHT),
        }

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def tightest(runs: Mapping[str, StoredRun]) -> tuple[str, Verdict] | None:
    """Return the run and the verdict with the least margin, among those that fail if any do."""
    found = [(label, v) for label, run in runs.items() for v in run.verdicts.values() if v.value]
    return min(found, key=lambda pair: (pair[1].verdict != "fail", pair[1].margin), default=None)


def margin_chart(
    runs: Mapping[str, StoredRun], charts: Sequence[Chart], others_only: bool = False
) -> Iterator[Chart]:
    """Yield a dot for each margin, or only for those of requirements that `charts` do not show."""
    shown = {name for chart in charts for name in chart.requirements}
    margins = {
        label: {
            name: verdict.margin
            for name, verdict in run.verdicts.items()
            if 0 < (verdict.margin or 0) < math.inf and not (others_only and name in shown)
        }
        for label, run in runs.items()
    }
    if not (names := list(dict.fromkeys(name for each in margins.values() for name in each))):
        return
    title = "Other margins" if others_only else "Margins"
    caption = "The bound over the value. A requirement is met to the right of the line."
    chart = Chart("margins", title, caption, row_height_px=18 * len(names) + 30)
    chart.requirements = [name for name in names if name not in shown]
    for index, (label, each) in enumerate(margins.items()):
        rows, values = [names.index(name) for name in each], list(each.values())
        marker = {"color": colour(index), "size": 8, "symbol": index % 6, "opacity": 0.8}
        chart.add(0, label, x=values, y=rows, mode="markers", marker=marker)
    ends = [len(names) - 0.5, -0.5]
    chart.line(0, "bound", [1, 1], ends, BOUND, 2)
    chart.x_axis(0, "Margin", **LOG_AXIS, nticks=4)
    ticks = {"tickvals": list(range(len(names))), "ticktext": list(map(shortened, names))}
    chart.y_axis(0, "", "", range=ends, automargin=True, **ticks)
    yield chart
