"""The report of `dragfree campaign`: how the margins spread, and what drives them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cosim.reports import sources
from cosim.reports.batches.stored import Columns, read_columns
from cosim.reports.charts import BOUND, Chart, colour, faint, plain
from cosim.reports.labels import unit_text
from cosim.reports.page import write_page
from cosim.verdicts.stream import Array

_TIGHTEST = 6
"""How many requirements get a histogram and a plot against their driver."""
_MOST_DOTS = 500
_SHARE = "Value over bound"

Entry = Mapping[str, Any]


def write_campaign_report(folder: Path, summary: Entry) -> Path:
    """Write report.html from campaign.json and runs.csv."""
    columns = read_columns(folder)
    charts, requirements = campaign_charts(summary, columns)
    runs, causes = columns.get("run", ()), columns.get("cause", ())
    return write_page(
        folder,
        "campaign.html",
        charts,
        name=summary["name"],
        summary=summary,
        requirements=requirements,
        broken=[(run, cause) for run, cause in zip(runs, causes, strict=False) if cause],
        scenario=sources.scenario_text(folder),
        versions=summary["versions"],
    )


def campaign_charts(summary: Entry, columns: Columns) -> tuple[list[Chart], list[Entry]]:
    """Return the charts, and the requirements with the tightest first."""
    shares = {
        entry["name"]: _numbers(columns.get(entry["name"], ())) / _bounds(entry, columns)
        for entry in summary["requirements"]
    }
    shares = {name: share for name, share in shares.items() if np.isfinite(share).any()}
    measured = [entry for entry in summary["requirements"] if entry["name"] in shares]
    measured.sort(key=lambda entry: -np.nanmax(shares[entry["name"]]))
    units = {parameter["name"]: parameter["unit"] for parameter in summary["parameters"]}
    charts = [
        *_spread_chart(shares, columns.get("run", ())),
        *_histogram_chart([entry["name"] for entry in measured[:_TIGHTEST]], shares),
        *_driver_chart([e for e in measured if e["drivers"]][:_TIGHTEST], shares, columns, units),
    ]
    return charts, measured + [e for e in summary["requirements"] if e["name"] not in shares]


def _bounds(entry: Entry, columns: Columns) -> Any:
    """Return each run's own bound, or the one that they share."""
    own = entry.get("bounds") or ()
    return np.array(own) if len(own) == len(columns.get(entry["name"], [0])) else entry["bound"]


def _numbers(cells: Sequence[str]) -> Array:
    values = np.array([float(cell or "nan") for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _extremes_first(share: Array) -> Any:
    """Return the runs to draw: all, or the worst and an even pick of the rest by rank."""
    order = np.argsort(-share)[: np.isfinite(share).sum()]
    if len(order) <= _MOST_DOTS:
        return order
    worst = _MOST_DOTS // 5
    rest = np.linspace(worst, len(order) - 1, _MOST_DOTS - worst).astype(int)
    return order[np.concatenate([np.arange(worst), rest])]


def _dots(share: Array) -> dict[str, Any]:
    shades = [BOUND if value > 1 else faint(colour(0), 0.55) for value in share]
    return {"mode": "markers", "marker": {"size": 6, "color": shades}, "showlegend": False}


def _spread_chart(shares: Mapping[str, Array], runs: Sequence[str]) -> Iterator[Chart]:
    if not shares:
        return
    caption = "A dot for each run. Left of the line is within the bound."
    chart = Chart("spread", "Every requirement", caption, row_height_px=22 * len(shares) + 20)
    for row, (name, share) in enumerate(shares.items()):
        drawn = _extremes_first(share)
        # Steps of the golden ratio part the dots evenly, and the same way every time.
        lane = row + 0.5 * (drawn * 0.618 % 1 - 0.5)
        hover = {"hovertext": [f"run {plain(runs[k])}" for k in drawn], "hoverinfo": "x+text+name"}
        chart.add(0, name, x=share[drawn], y=lane, **_dots(share[drawn]), **hover)
    edges = [len(shares) - 0.4, -0.6]
    chart.line(0, "bound", [1, 1], edges, BOUND, 2, dash="dash")
    every = np.concatenate([[1.0], *shares.values()])
    reach = np.log10(every[every > 0])
    shown = [float(reach.min()) - 0.1, float(reach.max()) + 0.1]
    chart.x_axis(0, _SHARE, type="log", range=shown, tickformat="~g", nticks=8, hoverformat=".3g")
    chart.y_axis(
        0,
        tickvals=list(range(len(shares))),
        ticktext=list(map(plain, shares)),
        range=edges,
        automargin=True,
    )
    yield chart


def _panels(name: str, title: str, caption: str, count: int) -> Chart:
    columns = min(count, 3)
    return Chart(name, title, caption, -(-count // columns), columns, 210, 84, column_gap=0.07)


def _histogram_chart(names: Sequence[str], shares: Mapping[str, Array]) -> Iterator[Chart]:
    if not names:
        return
    caption = "The requirements whose worst run comes nearest to the bound, or furthest past it."
    chart = _panels("distributions", "The tightest requirements", caption, len(names))
    for panel, name in enumerate(names):
        share = shares[name][np.isfinite(shares[name])]
        counts, edges = np.histogram(share, bins=int(np.clip(np.sqrt(len(share)) * 2, 5, 40)))
        middles = (edges[:-1] + edges[1:]) / 2
        marker = {"color": [BOUND if middle > 1 else colour(0) for middle in middles]}
        bars = {"x": middles, "y": counts.astype(float), "width": float(edges[1] - edges[0]) * 0.94}
        chart.add(panel, name, type="bar", **bars, marker=marker, showlegend=False)
        if share.min() < 1.5 and share.max() > 0.5:
            chart.line(panel, "bound", [1, 1], [0, counts.max()], BOUND, 2, dash="dash")
        chart.heading(panel, name)
        chart.x_axis(panel, _SHARE)
        chart.y_axis(panel, "Runs")
    yield chart


def _driver_chart(
    entries: Sequence[Entry],
    shares: Mapping[str, Array],
    columns: Columns,
    units: Mapping[str, str],
) -> Iterator[Chart]:
    if not entries:
        return
    caption = "The tightest requirements that have a driver, each against its strongest one."
    chart = _panels("drivers", "What drives the margins", caption, len(entries))
    for panel, entry in enumerate(entries):
        driver, share = entry["drivers"][0], shares[entry["name"]]
        drawn = _extremes_first(share)
        cells = [columns[driver["parameter"]][k] for k in drawn]
        try:
            x: Any = _numbers(cells)
        except ValueError:
            x = list(map(plain, cells))
        hover = [f"run {plain(columns['run'][k])}" for k in drawn]
        chart.add(panel, entry["name"], x=x, y=share[drawn], hovertext=hover, **_dots(share[drawn]))
        chart.heading(panel, f"{entry['name']}, correlation {driver['correlation']:+.2f}")
        unit = unit_text(units.get(driver["parameter"]) or "1")
        label = driver["parameter"] + (f" ({unit})" if unit else "")
        chart.x_axis(panel, label, exponentformat="power")
        chart.y_axis(panel, _SHARE)
    yield chart
