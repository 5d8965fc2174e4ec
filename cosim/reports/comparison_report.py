"""The report of `dragfree compare`: several runs, side by side."""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cosim.reports import sources
from cosim.reports.charts import BOUND, Chart, colour, plain, timelines
from cosim.reports.charts.spectra import LOG_AXIS, spectrum_charts
from cosim.reports.labels import time_unit
from cosim.reports.page import write_page
from cosim.results.stored import StoredRun

_ALIKE = ("seed", "simulated_s", "settled_s", "epoch")


def write_comparison_report(folder: Path, summary: dict[str, Any]) -> Path:
    """Write report.html from the comparison's summary and the runs that it names."""
    runs = {entry["name"]: StoredRun(folder / entry["folder"]) for entry in summary["runs"]}
    figures: dict[tuple[str, str], dict[str, Any]] = {}
    for entry in summary["runs"]:
        for figure in entry["figures"]:
            row = figures.setdefault((figure["name"], figure["unit"]), {})
            row[entry["name"]] = figure["value"]
    first = next(iter(runs.values()))
    requirements: dict[str, Any] = {}
    for run in runs.values():
        for name, verdict in run.verdicts.items():
            requirements.setdefault(name, verdict)
    return write_page(
        folder,
        "comparison.html",
        comparison_charts(runs),
        name=summary["name"],
        runs=runs,
        first=first,
        alike=_alike(runs),
        requirements=requirements,
        figures=figures,
        differences=_differences(runs),
        scenario=sources.scenario_text(first.folder),
        versions=first.summary["versions"],
    )


def _alike(runs: Mapping[str, StoredRun]) -> bool:
    return len({tuple(run.summary[key] for key in _ALIKE) for run in runs.values()}) == 1


def _differences(runs: Mapping[str, StoredRun]) -> dict[str, list[str]]:
    """Return each run's value of the scenario keys in which they differ."""
    stated = [dict(_flat(tomllib.loads(sources.scenario_text(r.folder)))) for r in runs.values()]
    keys = dict.fromkeys(
        key for each in stated for key in each if key not in ("name", "description")
    )
    rows = {key: [each.get(key, "–") for each in stated] for key in keys}
    return {key: values for key, values in rows.items() if len(set(values)) > 1}


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {str(number): row for number, row in enumerate(value, 1)}
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, str(value)


def comparison_charts(runs: Mapping[str, StoredRun]) -> list[Chart]:
    """Overlay every output that any of the runs is judged on, then thrust and propellant."""
    charts: dict[str, Chart] = {}
    drawn: set[tuple[str, str]] = set()
    for label, run in runs.items():
        # The charts take their outputs from the first run, so each that has others leads in turn.
        if (
            judged := {(v.signal, v.kind) for v in run.verdicts.values() if v.signal in run}
        ) - drawn:
            drawn |= judged
            led = {label: run, **runs}
            for chart in (*spectrum_charts(led), *timelines.bounded_charts(led)):
                charts.setdefault(chart.name, chart)
    # Runs of other lengths would lie outside a shared time axis.
    groups = [runs] if _alike(runs) else [{label: run} for label, run in runs.items()]
    thrust = [chart for group in groups for chart in timelines.thrust_chart(group)]
    for number, chart in enumerate(thrust[1:], 2):
        chart.name += f"_{number}"
    return [*_margin_chart(runs), *charts.values(), *thrust, *_propellant_chart(runs)]


def _margin_chart(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    margins = {
        label: {n: v.margin for n, v in run.verdicts.items() if v.margin and np.isfinite(v.margin)}
        for label, run in runs.items()
    }
    if not (names := list(dict.fromkeys(name for each in margins.values() for name in each))):
        return
    caption = "The bound over the value. A requirement is met to the right of the line."
    chart = Chart("margins", "Margins", caption, row_height_px=18 * len(names) + 30)
    for index, (label, each) in enumerate(margins.items()):
        rows, values = [names.index(name) for name in each], np.array(list(each.values()))
        marker = {"color": colour(index), "size": 8, "symbol": index % 6, "opacity": 0.8}
        chart.add(0, label, x=values, y=rows, mode="markers", marker=marker)
    ends = [len(names) - 0.5, -0.5]
    chart.line(0, "bound", [1, 1], ends, BOUND, 2)
    chart.x_axis(0, "Margin", **LOG_AXIS)
    ticks = {"tickvals": list(range(len(names))), "ticktext": list(map(plain, names))}
    chart.y_axis(0, None, range=ends, automargin=True, **ticks)
    yield chart


def _propellant_chart(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    chart = Chart("propellant", "Propellant", "Used since each run's own start.")
    seconds, unit = time_unit(max(run.summary["simulated_s"] for run in runs.values()) or 1.0)
    for index, (label, run) in enumerate(runs.items()):
        signals = sources.signals_of(run, "propellant")
        for signal, dash in zip(signals, ("solid", "dash"), strict=False):
            used, name = run.envelope(signal), sources.curve_label(label, signal, signals)
            chart.line(0, name, used.time / seconds, used.maximum[:, 0], colour(index), dash=dash)
    chart.x_axis(0, f"Time ({unit})")
    chart.y_axis(0, "kg", exponentformat="power")
    if chart.traces:
        yield chart
