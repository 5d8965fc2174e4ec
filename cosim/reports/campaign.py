"""`cosim.Campaign`: its table, and the charts of how the margins spread and what drives them."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.reports.charts import BOUND, Chart, colour, faint, lanes, plain
from cosim.reports.labels import unit_text
from cosim.reports.page import Reported
from cosim.results.batch import CampaignSummary, Column, StoredBatch
from cosim.results.formats import CAMPAIGN
from cosim.results.table import Block, least_of_numbered
from cosim.verdicts.stream import Array

_TIGHTEST = 6
"""How many requirements get a histogram and a plot against their driver."""
_MOST_DOTS = 500
_SHARE = "Value over bound"
_HEADER = ("requirement", "bound", "median", "95 %", "worst", "run", "failed", "driven by")
_FIGURE_HEADER = ("figure", "lowest", "median", "highest", "unit", "driven by")


class Campaign(StoredBatch, Reported):
    """The result of `cosim.campaign`."""

    summary_name, summary_type, template = CAMPAIGN, CampaignSummary, "campaign.html"
    summary: CampaignSummary

    @property
    def pass_rate(self) -> float:
        """The share of the runs in which every requirement is `pass`."""
        return self.summary["pass_rate"]

    def charts(self) -> Iterator[Chart]:
        """Yield every requirement's spread, and the histograms and drivers of the tightest."""
        if measured := [entry for entry in self._tightest_first() if entry["name"] in self._shares]:
            yield self._spread_chart()
            yield self._histograms([entry["name"] for entry in measured[:_TIGHTEST]])
        if driven := [entry for entry in measured if entry["drivers"]]:
            yield self._driver_chart(driven[:_TIGHTEST])

    def _page_content(self) -> dict[str, object]:
        causes = zip(self._table["run"], self._table["cause"], strict=True)
        return {
            "headline": f"{self._notes()[0]} {self._rate_text()}",
            "requirements": self._tightest_first(),
            "broken": [(run, cause) for run, cause in causes if cause],
            "drivers": _drivers,
        }

    def _rate_text(self) -> str:
        if self.summary["undecided"] == self.summary["runs"]:
            return "A run of any one of them says why it is undecided."
        (low, high), sure = self.summary["pass_rate_interval"], self.summary["confidence"]
        span = f"{low:.1%} to {high:.1%} at {sure:.0%} confidence"
        return f"The pass rate is {self.pass_rate:.1%} ({span})."

    def _printed(self) -> Iterator[Block]:
        yield [_HEADER, *map(_row, self.summary["requirements"])]
        yield [_FIGURE_HEADER, *_figure_rows(self.summary["figures"])]
        counts, *notes = self._notes()
        if worst := self.summary["worst"]:
            share = "{requirement} at {share_of_bound:.3g} times its bound"
            why = worst.get("cause") or share.format_map(worst)
            notes += [f"Worst is run {worst['run']}: {why}", f"  {worst['command']}"]
        yield [f"{self.name}: {counts}", self._rate_text(), *notes, f"Results are in {self.folder}"]

    @functools.cached_property
    def _shares(self) -> dict[str, Array]:
        """Each run's value over its bound, for the requirements that any run has measured."""
        shares = {}
        for entry in self.summary["requirements"]:
            values, own = np.array(self._table.get(entry["name"], []), float), entry["bounds"] or ()
            if np.isfinite(values).any():
                bounds = own if len(own) == len(values) else entry["bound"]
                shares[entry["name"]] = np.where(np.isinf(values), np.nan, values) / bounds
        return shares

    def _tightest_first(self) -> list[Column]:
        worst = {name: float(np.nanmax(share)) for name, share in self._shares.items()}
        return sorted(self.summary["requirements"], key=lambda e: -worst.get(e["name"], -1))

    def _drawn(self, name: str) -> tuple[np.ndarray, Array, dict[str, object], list[str]]:
        """Return the runs to draw, with their shares, their marker and their names.

        They are all, or else the worst and an even pick of the rest by rank.
        """
        share = self._shares[name]
        runs = np.argsort(-share)[: np.isfinite(share).sum()]
        if len(runs) > _MOST_DOTS:
            worst = _MOST_DOTS // 5
            rest = np.linspace(worst, len(runs) - 1, _MOST_DOTS - worst).astype(int)
            runs = np.append(runs[:worst], runs[rest])
        shades = [BOUND if value > 1 else faint(colour(0), 0.55) for value in share[runs]]
        names = [f"run {plain(self._table['run'][k])}" for k in runs]
        return runs, share[runs], {"size": 6, "color": shades}, names

    def _spread_chart(self) -> Chart:
        caption = "A dot for each run. Left of the line is within the bound."
        chart = lanes("spread", "Every requirement", caption, list(self._shares), _SHARE)
        for row, name in enumerate(self._shares):
            runs, share, marker, names = self._drawn(name)
            # Steps of the golden ratio part the dots evenly, and the same way every time.
            lane = row + 0.5 * (runs * 0.618 % 1 - 0.5)
            hover = {"hovertext": names, "hoverinfo": "x+text+name"}
            chart.dots(0, name, share, lane, marker, **hover, showlegend=False)
        return chart

    def _histograms(self, names: Sequence[str]) -> Chart:
        caption = "The requirements whose worst run comes nearest the bound, or furthest past it."
        chart = Chart("distributions", "The tightest requirements", caption, len(names), 3, 210)
        for panel, name in enumerate(names):
            share = self._shares[name][np.isfinite(self._shares[name])]
            # Runs that barely differ would give a hairline on an axis that reaches the bound.
            bins = int(np.clip(np.sqrt(len(share)) * 2, 5, 40))
            room = max(0.01 * bins * abs(1 - share.max()) - np.ptp(share) / 2, 0)
            counts, edges = np.histogram(share, bins, (share.min() - room, share.max() + room))
            middles, width = (edges[:-1] + edges[1:]) / 2, float(edges[1] - edges[0]) * 0.94
            marker = {"color": [BOUND if middle > 1 else colour(0) for middle in middles]}
            bars = {"type": "bar", "x": middles, "y": counts.astype(float), "width": width}
            chart.add(panel, name, **bars, marker=marker, showlegend=False)
            if share.min() < 1.5 and share.max() > 0.5:
                chart.line(panel, "bound", [1, 1], [0, counts.max()], BOUND, 2, dash="dash")
            chart.heading(panel, name)
            chart.x_axis(panel, _SHARE)
            chart.y_axis(panel, "Runs")
        return chart

    def _driver_chart(self, entries: Sequence[Column]) -> Chart:
        caption = "The tightest requirements that have a driver, each against its strongest one."
        chart = Chart("drivers", "What drives the margins", caption, len(entries), 3, 210)
        for panel, entry in enumerate(entries):
            runs, share, marker, names = self._drawn(name := entry["name"])
            key, correlation = entry["drivers"][0]["parameter"], entry["drivers"][0]["correlation"]
            x = [plain(x) if isinstance(x := self._table[key][k], str) else x for k in runs]
            chart.dots(panel, name, x, share, marker, hovertext=names, showlegend=False)
            chart.heading(panel, f"{name}, correlation {correlation:+.2f}")
            chart.x_axis(panel, key, unit_text(self._units.get(key, "")), exponentformat="power")
            chart.y_axis(panel, _SHARE)
        return chart


def _row(entry: Column) -> tuple[str, ...]:
    spread = ["-"] * 4
    if (worst := entry["worst"]) and (levels := entry["percentiles"]):
        spread = [f"{x:.2e}" for x in (levels["50"], levels["95"], worst["value"])]
        spread.append(str(worst["run"]))
    return entry["name"], f"{entry['bound']:.3g}", *spread, str(entry["failed"]), _drivers(entry)


def _figure_rows(figures: Sequence[Column]) -> Iterator[tuple[str, ...]]:
    lowest = {entry["name"]: entry["lowest"]["value"] for entry in figures if entry["lowest"]}
    shown = least_of_numbered(lowest).values()
    for entry in (entry for entry in figures if entry["name"] in shown):
        assert entry["percentiles"] and entry["highest"]
        values = lowest[entry["name"]], entry["percentiles"]["50"], entry["highest"]["value"]
        unit = "" if entry["unit"] == "1" else entry["unit"]
        yield entry["name"], *(f"{value:.3g}" for value in values), unit, _drivers(entry)


def _drivers(entry: Column) -> str:
    text = "{parameter} {through} ({correlation:+.2f})"
    return ", ".join(map(text.format_map, entry["drivers"][:2])).replace(" value (", " (")
