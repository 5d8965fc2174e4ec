"""The report of one run."""

from pathlib import Path

from cosim.reports import sources
from cosim.reports.charts import Chart, timelines
from cosim.reports.charts.diagram import BOX_HEIGHT, BOX_WIDTH, diagram
from cosim.reports.charts.geometry import ground_track_chart, layout_charts
from cosim.reports.charts.science import science_chart
from cosim.reports.charts.spectra import noise_chart, spectrum_charts
from cosim.reports.page import write_page
from cosim.results.formats import WORST_FIRST
from cosim.results.stored import StoredRun
from cosim.results.table import verdict_rows
from cosim.verdicts.observations import Measured


def figure_rows(result: StoredRun) -> dict[tuple[str, str], dict[str, Measured]]:
    """Put `sat1.propellant` and `sat2.propellant` side by side, under their name and meaning."""
    rows: dict[tuple[str, str], dict[str, Measured]] = {}
    for figure in result.figures.values():
        owner, _, title = figure.name.partition(".")
        owner, title = (owner, title) if owner in ("sat1", "sat2") else ("", figure.name)
        rows.setdefault((title, figure.description), {})[owner] = figure
    return rows


def run_charts(result: StoredRun) -> list[Chart]:
    """Return every chart that the run has the signals for."""
    alone = {"": result}
    return [
        *spectrum_charts(alone),
        *science_chart(result),
        *timelines.bounded_charts(alone),
        *timelines.thrust_chart(alone),
        *timelines.effort_charts(result),
        *timelines.estimate_charts(result),
        *timelines.event_chart(result),
        *ground_track_chart(result),
        *layout_charts(result),
        *noise_chart(result),
    ]


def write_run_report(result: StoredRun) -> Path:
    """Write report.html into the run's folder."""
    outcomes = [verdict.verdict for verdict in result.verdicts.values()]
    return write_page(
        result.folder,
        "run.html",
        run_charts(result),
        name=result.name,
        result=result,
        summary=result.summary,
        counts={word: outcomes.count(word) for word in reversed(WORST_FIRST) if word in outcomes},
        outline=sources.outline(result),
        figures=figure_rows(result),
        rows=verdict_rows(result),
        segments=sorted({v.segment_s for v in result.verdicts.values() if v.segment_s}),
        diagram=diagram(result.summary["system"]),
        box=(BOX_WIDTH, BOX_HEIGHT),
        scenario=sources.scenario_text(result.folder),
        versions=result.summary["versions"],
    )
