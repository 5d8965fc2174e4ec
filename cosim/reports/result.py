"""`cosim.Result`: one run, with its charts and its page."""

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping

from cosim.reports import sources
from cosim.reports.charts import Chart, colour, geometry, lanes, spectra, timelines
from cosim.reports.charts.diagram import diagram
from cosim.reports.page import Reported
from cosim.results.stored import StoredRun
from cosim.results.table import Block, run_blocks, verdict_rows
from cosim.verdicts.requirement import Verdict

_EFFORTS = ("propellant", "net_thrust", "formation_command", "force_command", "torque_command")


class Result(StoredRun, Reported):
    """Verdicts, figures and events of a run, and the way to its signals and plots.

    `verdicts` and `figures` are by name, `events` in order of time, `warnings` a list of texts,
    and `summary` is summary.json.
    """

    template = "run.html"

    def charts(self) -> Iterator[Chart]:
        """Yield every chart that the run has the signals for."""
        alone, shown = {"": self}, set[str]()
        for chart in itertools.chain(
            spectra.spectrum_charts(alone),
            spectra.range_chart(self),
            timelines.bounded_charts(alone),
            timelines.thrust_chart(alone),
            timelines.effort_charts(alone, *_EFFORTS),
            timelines.estimate_charts(self),
            timelines.event_chart(self),
            geometry.ground_track_chart(self),
            geometry.layout_charts(self),
            spectra.noise_chart(self),
        ):
            shown.update(chart.requirements)
            yield chart
        yield from margin_chart("Other margins", {self.name: self}, shown)

    def _printed(self) -> Iterator[Block]:
        return run_blocks(self)

    def _page_content(self) -> dict[str, object]:
        # `sat1.propellant` and `sat2.propellant` share a row, under their name and meaning.
        figures: dict[tuple[str, str], dict[str, object]] = {}
        for figure in self.figures.values():
            owner, _, title = figure.name.partition(".")
            owner, title = (owner, title) if owner in self.members("plant") else ("", figure.name)
            figures.setdefault((title, figure.description), {})[owner] = figure
        return {
            "tightest": tightest({"": self}),
            "stated": functools.partial(sources.stated, self),
            "figures": figures,
            "rows": verdict_rows(self),
            "diagram": diagram(self.summary["system"]),
        }


def tightest(runs: Mapping[str, StoredRun]) -> tuple[str, Verdict] | None:
    """Return the run and the verdict with the least margin, among those that fail if any do."""
    found = [(label, v) for label, run in runs.items() for v in run.verdicts.values() if v.value]
    return min(found, key=lambda pair: (pair[1].verdict != "fail", pair[1].margin), default=None)


def margin_chart(
    title: str, runs: Mapping[str, StoredRun], hidden: Collection[str] = ()
) -> Iterator[Chart]:
    """Yield a dot for the margin of each requirement in each run."""
    margins = {
        label: {n: v.margin for n, v in run.verdicts.items() if 0 < (v.margin or 0) < math.inf}
        for label, run in runs.items()
    }
    names = list(dict.fromkeys(n for each in margins.values() for n in each if n not in hidden))
    if names:
        caption = "The bound over the value. A requirement is met to the right of the line."
        chart = lanes("margins", title, caption, names, "Margin")
        for index, (label, each) in enumerate(margins.items()):
            rows = [row for row, name in enumerate(names) if name in each]
            marker = {"color": colour(index), "size": 8, "symbol": index % 6, "opacity": 0.8}
            chart.dots(0, label, [each[names[row]] for row in rows], rows, marker)
        yield chart
