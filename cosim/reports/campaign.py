"""`cosim.Campaign`: its table, and the charts of how the margins spread and what drives them."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cosim.reports.charts import BOUND, Chart, colour, faint, plain, shortened
from cosim.reports.labels import unit_text
from cosim.reports.result import Reported
from cosim.results.batch import CampaignSummary, RequirementSpread, Spread, StoredBatch
from cosim.results.formats import CAMPAIGN
from cosim.results.table import aligned, changes, least_of_numbered, strictness
from cosim.verdicts.stream import Array

_TIGHTEST = 6
"""How many requirements get a histogram and a plot against their driver."""
_MOST_DOTS = 500
_SHARE = "Value over bound"


class Campaign(StoredBatch, Reported):
    """The result of `cosim.campaign`."""

    summary_name, summary_type, template = CAMPAIGN, CampaignSummary, "campaign.html"
    summary: CampaignSummary

    @property
    def pass_rate(self) -> float:
        """The share of the runs in which every requirement is `pass`."""
        return self.summary["pass_rate"]

    def charts(self) -> list[Chart]:
        """Return every requirement's spread, and the histograms and drivers of the tightest."""
        shares, units = self._shares, self._units
        measured = [entry for entry in self._tightest_first() if entry["name"] in shares]
        driven = [entry for entry in measured if entry["drivers"]]
        return [
            *_spread_chart(shares, self.cells["run"]),
            *_histogram_chart([entry["name"] for entry in measured[:_TIGHTEST]], shares),
            *_driver_chart(driven[:_TIGHTEST], shares, self.cells, units),
        ]

    def page_content(self) -> dict[str, object]:
        """Return the requirements in the order of the table, and the runs that broke."""
        causes = zip(self.cells["run"], self.cells["cause"], strict=True)
        broken = [(run, cause) for run, cause in causes if cause]
        return {"requirements": self._tightest_first(), "broken": broken}

    @functools.cached_property
    def _shares(self) -> dict[str, Array]:
        """Each run's value over its bound, for the requirements that any run has measured."""
        shares = {}
        for entry in self.summary["requirements"]:
            values, own = _numbers(self.cells.get(entry["name"], ())), entry["bounds"] or ()
            if np.isfinite(values).any():
                shares[entry["name"]] = values / (
                    own if len(own) == len(values) else entry["bound"]
                )
        return shares

    def _tightest_first(self) -> list[RequirementSpread]:
        worst = {name: float(np.nanmax(share)) for name, share in self._shares.items()}
        return sorted(self.summary["requirements"], key=lambda e: -worst.get(e["name"], -1))

    def __repr__(self) -> str:
        summary = self.summary
        rows = [("requirement", "bound", "median", "95 %", "worst", "run", "failed", "driven by")]
        rows += map(_row, summary["requirements"])
        lines = aligned(rows, right=range(1, 7))
        if figures := [*_figure_rows(summary)]:
            header = ("figure", "lowest", "median", "highest", "unit", "driven by")
            lines += ["", *aligned([header, *figures], right=range(1, 4))]
        low, high = summary["pass_rate_interval"]
        lines += [
            "",
            f"{summary['name']}: {summary['passed']} of {summary['runs']} runs pass "
            f"({summary['pass_rate']:.1%}; {low:.1%} to {high:.1%} at "
            f"{summary['confidence']:.0%} confidence).",
        ]
        if summary["failed"]:
            lines.append(f"{summary['failed']} fail, of which {summary['broken']} broke.")
        if summary["undecided"]:
            lines.append(f"{summary['undecided']} are undecided; each one's own run says why.")
        if summary["with_findings"]:
            lines.append(f"{summary['with_findings']} have findings, which runs.csv lists.")
        lines += [*strictness(self), *changes(summary)]
        if self.warnings:
            lines.append(f"Warnings: {len(self.warnings)}, which campaign.json lists.")
        if worst := summary["worst"]:
            why = worst.get("cause") or (
                f"{worst['requirement']} at {worst['share_of_bound']:.3g} times its bound"
            )
            lines += [f"Worst is run {worst['run']}: {why}", f"  {worst['command']}"]
        return "\n".join([*lines, f"Results are in {self.folder}"])


def _row(entry: RequirementSpread) -> tuple[str, str, str, str, str, str, str, str]:
    median = high = worst = run = "-"
    if entry["worst"] and entry["percentiles"]:
        median, high = (f"{entry['percentiles'][p]:.2e}" for p in ("50", "95"))
        worst, run = f"{entry['worst']['value']:.2e}", str(entry["worst"]["run"])
    bound, failed = f"{entry['bound']:.3g}", str(entry["failed"])
    return entry["name"], bound, median, high, worst, run, failed, _drivers(entry)


def _figure_rows(summary: CampaignSummary) -> Iterator[tuple[str, ...]]:
    entries = {entry["name"]: entry for entry in summary["figures"]}
    lowest = {name: entry["lowest"]["value"] for name, entry in entries.items() if entry["lowest"]}
    for name in least_of_numbered(lowest).values():
        entry = entries[name]
        if entry["percentiles"] and entry["highest"]:
            values = lowest[name], entry["percentiles"]["50"], entry["highest"]["value"]
            unit = "" if entry["unit"] == "1" else entry["unit"]
            yield name, *(f"{value:.3g}" for value in values), unit, _drivers(entry)


def _drivers(entry: Spread) -> str:
    texts = []
    for driver in entry["drivers"][:2]:
        through = "" if driver["through"] == "value" else f" {driver['through']}"
        texts.append(f"{driver['parameter']}{through} ({driver['correlation']:+.2f})")
    return ", ".join(texts)


def _numbers(cells: Sequence[str]) -> Array:
    values = np.array([float(cell or "nan") for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _extremes_first(share: Array) -> NDArray[np.intp]:
    """Return the runs to draw: all, or the worst and an even pick of the rest by rank."""
    order = np.argsort(-share)[: np.isfinite(share).sum()]
    if len(order) <= _MOST_DOTS:
        return order
    worst = _MOST_DOTS // 5
    rest = np.linspace(worst, len(order) - 1, _MOST_DOTS - worst).astype(int)
    return order[np.concatenate([np.arange(worst), rest])]


def _dots(share: Array) -> dict[str, object]:
    shades = [BOUND if value > 1 else faint(colour(0), 0.55) for value in share]
    return {"mode": "markers", "marker": {"size": 6, "color": shades}, "showlegend": False}


def _spread_chart(shares: Mapping[str, Array], runs: Sequence[str]) -> Iterator[Chart]:
    if not shares:
        return
    caption = "A dot for each run. Left of the line is within the bound."
    chart = Chart("spread", "Every requirement", caption, row_height_px=22 * len(shares) + 20)
    chart.requirements = list(shares)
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
    chart.x_axis(
        0, _SHARE, type="log", range=shown, exponentformat="power", nticks=4, hoverformat=".3g"
    )
    chart.y_axis(
        0,
        tickvals=list(range(len(shares))),
        ticktext=[shortened(name) for name in shares],
        range=edges,
        automargin=True,
    )
    yield chart


def _histogram_chart(names: Sequence[str], shares: Mapping[str, Array]) -> Iterator[Chart]:
    if not names:
        return
    caption = "The requirements whose worst run comes nearest to the bound, or furthest past it."
    chart = Chart("distributions", "The tightest requirements", caption, len(names), 3, 210)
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
    entries: Sequence[RequirementSpread],
    shares: Mapping[str, Array],
    columns: Mapping[str, Sequence[str]],
    units: Mapping[str, str],
) -> Iterator[Chart]:
    if not entries:
        return
    caption = "The tightest requirements that have a driver, each against its strongest one."
    chart = Chart("drivers", "What drives the margins", caption, len(entries), 3, 210)
    for panel, entry in enumerate(entries):
        driver, share = entry["drivers"][0], shares[entry["name"]]
        drawn = _extremes_first(share)
        cells = [columns[driver["parameter"]][k] for k in drawn]
        try:
            x: Array | list[str] = _numbers(cells)
        except ValueError:
            x = list(map(plain, cells))
        hover = [f"run {plain(columns['run'][k])}" for k in drawn]
        chart.add(panel, entry["name"], x=x, y=share[drawn], hovertext=hover, **_dots(share[drawn]))
        chart.heading(panel, f"{entry['name']}, correlation {driver['correlation']:+.2f}")
        unit = unit_text(units.get(driver["parameter"]) or "1")
        chart.x_axis(panel, driver["parameter"], unit, exponentformat="power")
        chart.y_axis(panel, _SHARE)
    yield chart
