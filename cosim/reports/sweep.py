"""`cosim.Sweep`: its table, the margins against each key, a map of two keys, and the limits."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cosim.geoid.pairs import FIGURE
from cosim.reports.charts import BOUND, COLOURS, Chart, colour, grouped, plain, shortened
from cosim.reports.labels import number_text, unit_text
from cosim.reports.page import Reported
from cosim.results.batch import Column, Limit, Point, StoredBatch, SweepSummary
from cosim.results.formats import SWEEP, WORST_FIRST, worst_of
from cosim.results.table import Block
from cosim.scenario.values import printable

_MOST_PRINTED_ROWS = 60
_MOST_PRINTED_LIMITS = 30
_OUTLINES = ("circle-open", "square-open", "diamond-open", "triangle-up-open", "star-open")
_MARKS = {
    "pass": {"symbol": "circle", "color": "#1a7f4b"},
    "undecided": {"symbol": "diamond", "color": "#8a6100"},
    "fail": {"symbol": "x", "color": BOUND},
    "refused or broke": {"symbol": "square-open", "color": "black"},
}
_RED_TO_BLUE = [[0, "#d6604d"], [0.5, "#f7f7f7"], [1, "#4393c3"]]


class Sweep(StoredBatch, Reported):
    """The result of `cosim.sweep`."""

    summary_name, summary_type, template = SWEEP, SweepSummary, "sweep.html"
    summary: SweepSummary

    def _unpack(self) -> None:
        super()._unpack()
        names = [field.name for field in dataclasses.fields(Limit)]
        self.limits = [Limit(*(entry[name] for name in names)) for entry in self.summary["limits"]]
        """The limit that `find` came to at each point of the grid."""
        if self.limits:
            # A search flies failing runs by design, so only its best one counts.
            best = [max(x.verdicts, key=WORST_FIRST.index) for x in self.limits if x.verdicts]
            flown = self.summary["runs"] == self.summary["requested"]
            ended = flown and len(best) == len(self.limits)
            self.verdict = worst_of([*best, "pass" if ended else "undecided"])

    def charts(self) -> Iterator[Chart]:
        """Yield the charts that the sweep's keys and measured runs allow."""
        keys, points, limits = self.summary["parameters"], self.summary["points"], self.limits
        by_run = {point["run"]: point for point in points}
        sides = [[by_run[run] for run in limit.runs] for limit in limits if limit.fails is not None]
        if sides and keys[1:]:
            yield _limits_chart(keys, points, sides)
        if any(point["margin"] for point in points):
            if keys[1:] and not limits:
                yield _map_chart(keys, points)
            for k in [len(keys) - 1] if limits else range(len(keys)):
                yield _margins_chart(keys, points, self.summary["requirements"], k)

    def _dimensions(self) -> list[str]:
        return ["run"] if self.limits else [key["name"] for key in self.summary["parameters"]]

    def _page_content(self) -> dict[str, object]:
        runs, requirements = [point["run"] for point in self.summary["points"]], []
        for entry in self.summary["requirements"]:
            pairs = zip(entry["margins"], runs, strict=True)
            found = [(margin, run) for margin, run in pairs if margin is not None]
            margin, run = min(found, default=(None, None))
            over = sum(each < 1 for each, _ in found)
            requirements.append({"name": entry["name"], "margin": margin, "run": run, "over": over})
        return {
            "headline": self._notes()[0],
            "requirements": sorted(requirements, key=lambda e: (e["run"] is None, e["margin"])),
            "points": self._in_order(),
            "broken": self._broken,
            "geoid": self._geoid_errors(),
        }

    @functools.cached_property
    def _broken(self) -> dict[int, list[str]]:
        """The requirements that are over their bounds, in each run."""
        broken: dict[int, list[str]] = {point["run"]: [] for point in self.summary["points"]}
        for entry in self.summary["requirements"]:
            for names, margin in zip(broken.values(), entry["margins"], strict=True):
                if margin is not None and margin < 1:
                    names.append(entry["name"])
        return broken

    def _geoid_errors(self) -> dict[int, float]:
        """Return the figure of the science, for each run that has it."""
        return {run.run: value for run in self.runs if (value := run.figures.get(FIGURE))}

    def _in_order(self) -> list[Point]:
        """Return the points as the grid has them, and those of a search by rising value."""
        places = {tuple(limit.at.values()): k for k, limit in enumerate(self.limits)}
        points = self.summary["points"]
        if not places:
            return points
        return sorted(points, key=lambda p: (places[*p["values"][:-1]], p["values"][-1]))

    def _printed(self) -> Iterator[Block]:
        keys, geoid = (key["name"] for key in self.summary["parameters"]), self._geoid_errors()
        science = ["Geoid error (m)"] * bool(geoid)
        rows = [("Run", *keys, *science, "Tightest requirement", "Margin", "Verdict")]
        for point in self._in_order()[:_MOST_PRINTED_ROWS]:
            run, labels = point["run"], [printable(label)[:60] for label in point["labels"]]
            labels += [f"{geoid[run]:.3g}" if run in geoid else "-" for _ in science]
            why = printable(point["cause"] or point["requirement"] or "-").partition(" Fix: ")[0]
            if (count := len(self._broken[run])) > 1 and not point["cause"]:
                why = f"{why[:70]} (of {count} over the bound)"
            margin = number_text(point["margin"]).replace("–", "-")
            rows.append((str(run), *labels, why[:100], margin, point["verdict"]))
        yield from (rows, list(self._closing()))

    def _closing(self) -> Iterator[str]:
        """Yield the counts, the limits and the way to the results."""
        if (more := self.summary["runs"] - _MOST_PRINTED_ROWS) > 0:
            yield f"... and {more} more in runs.csv"
        counts, *notes = self._notes()
        yield from (f"{self.name}: {counts}", *notes)
        yield from (limit.text for limit in self.limits[:_MOST_PRINTED_LIMITS])
        if (more := len(self.limits) - _MOST_PRINTED_LIMITS) > 0:
            yield f"... and {more} more limits in sweep.json"
        if len(self.limits) == 1:
            yield from (f"  {command}" for command in self.limits[0].commands)
        yield f"Results are in {self.folder}"


def _places(points: Sequence[Point], k: int | None) -> list[Any]:
    """Return where the points lie along a key, in numbers or texts; or else their margins."""
    shown = (point["margin"] if k is None else point["shown"][k] for point in points)
    return [plain(x) if isinstance(x, str) else x for x in shown]


def _along(points: Sequence[Point], k: int) -> Sequence[Point]:
    texts = isinstance(points[0]["shown"][k], str)
    return points if texts else sorted(points, key=lambda point: point["shown"][k])


def _key_axis(key: Column, places: list[Any]) -> dict[str, Any]:
    if isinstance(places[0], str):
        return {"label": key["name"], "type": "category", "categoryarray": [*dict.fromkeys(places)]}
    unit, is_wide = unit_text(key["shown_unit"]), max(places) > 20 * min(places) > 0
    scale = {"type": "log", "nticks": 4} if is_wide else {"type": "linear"}
    return {"label": key["name"], "unit": unit, "exponentformat": "power", **scale}


def _draw_runs(
    chart: Chart, points: Sequence[Point], series: Mapping[str, list[Point]], x: int, y: int | None
) -> None:
    """Mark each run with its verdict, in the outline of its series if there are few of those."""
    for number, (label, alike) in enumerate(series.items() if len(series) <= len(COLOURS) else ()):
        shape = {"symbol": _OUTLINES[number % len(_OUTLINES)], "line": {"width": 1.6}}
        marker = {"color": colour(number), "size": 14, **shape}
        chart.dots(0, label or "limit", _places(alike, x), _places(alike, y), marker)
    for kind, alike in grouped(points, _kind).items():
        heights = [height or 1 if y is None else height for height in _places(alike, y)]
        hover = {"hoverinfo": "text", "hovertext": list(map(_hover, alike))}
        chart.dots(0, kind, _places(alike, x), heights, {"size": 9, **_MARKS[kind]}, **hover)


def _hover(point: Point) -> str:
    why = point["cause"][:80] or f"{point['requirement']}, margin {number_text(point['margin'])}"
    return f"run {plain(point['run'])}: {plain(', '.join(point['labels'])[:80])}<br>{plain(why)}"


def _kind(point: Point) -> str:
    return "refused or broke" if point["cause"] else point["verdict"]


def _margins_chart(
    keys: Sequence[Column], points: Sequence[Point], requirements: Sequence[Column], k: int
) -> Chart:
    """Draw each run as a point. A line between two would cross the bound where nothing flew."""
    if keys[1:]:
        caption, series = "The tightest requirement of each run.", _slices(keys, points, k)
    else:
        caption = "Each kind of requirement, for its worst satellite and axis."
        series = _families(points, requirements)
    caption += (
        " Above the dashed line is within the bound, and a run with no margin is drawn on it."
    )
    caption += " Nothing is known between the runs; --find searches for a limit."
    name, places = keys[k]["name"], _places(_along(points, k), k)
    chart = Chart(name, f"Margin against {name}", caption, row_height_px=340)
    chart.requirements = [entry["name"] for entry in requirements]
    dashed = {"color": BOUND, "width": 2, "dash": "dash"}
    chart.add(0, "bound", mode="lines", x=[places[0], places[-1]], y=[1, 1], line=dashed)
    _draw_runs(chart, points, series, k, None)
    chart.x_axis(0, **_key_axis(keys[k], places))
    tightest = np.log10([1, *filter(None, _places(points, None))])
    shown = [float(tightest.min()) - 0.15, float(tightest.max()) + (len(keys) == 1) + 0.15]
    chart.y_axis(0, "Margin", type="log", range=shown, tickformat="~g", hoverformat=".3g", nticks=8)
    return chart


def _families(points: Sequence[Point], requirements: Sequence[Column]) -> dict[str, list[Point]]:
    """Return the runs with the margins of the tightest kinds of requirement, as `linear_peak`."""
    lines: dict[str, list[Point]] = {}
    kinds = grouped(requirements, lambda e: ".".join(e["name"].split(".")[1:-1]) or e["name"])
    for name, alike in kinds.items():
        columns = zip(*(entry["margins"] for entry in alike), strict=True)
        if any(least := [min(filter(None, margins), default=None) for margins in columns]):
            lines[name] = [{**p, "margin": m} for p, m in zip(points, least, strict=True)]
    order = sorted(lines, key=lambda name: min(p["margin"] for p in lines[name] if p["margin"]))
    return {name: lines[name] for name in order[: len(COLOURS)]}


def _slices(keys: Sequence[Column], points: Sequence[Point], k: int) -> dict[str, list[Point]]:
    """Return the runs that differ in key k alone, by the values of the other keys."""
    others = [(n, key["name"]) for n, key in enumerate(keys) if n != k]
    return grouped(
        points, lambda p: ", ".join(f"{key} = {p['labels'][n][:40]}" for n, key in others)
    )


def _map_chart(keys: Sequence[Column], points: Sequence[Point]) -> Chart:
    caption = "The margin of each run's tightest requirement: blue is within the bound."
    caption += " Each cell shows its worst run over the further keys." if len(keys) > 2 else ""
    chart = Chart("map", "Map of the margin", caption, row_height_px=420)
    # Each value gets a cell of the same size, however the values are spaced.
    columns, rows = (list(dict.fromkeys(p["labels"][k] for p in _along(points, k))) for k in (0, 1))
    levels: list[list[float | None]] = [[None] * len(columns) for _ in rows]
    placed: list[Point] = []
    for (across, up), cell in grouped(points, lambda point: tuple(point["labels"][:2])).items():
        worst = max(cell, key=lambda p: (list(_MARKS).index(_kind(p)), -(p["margin"] or 0)))
        x, y = columns.index(across), rows.index(up)
        placed.append({**worst, "shown": [x, y]})
        levels[y][x] = float(np.log10(worst["margin"])) if worst["margin"] else None
    reach = min(max([0.3, *(abs(z) for row in levels for z in row if z is not None)]), 2)
    ticks = [0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 100]
    bar = {"title": {"text": "Margin"}, "tickvals": np.log10(ticks).tolist(), "ticktext": ticks}
    scale = {"zmin": -reach, "zmax": reach, "colorscale": _RED_TO_BLUE, "colorbar": bar}
    style = {"xgap": 1, "ygap": 1, "hoverinfo": "skip", "showlegend": False}
    chart.add(0, "margin", type="heatmap", z=levels, **scale, **style)
    _draw_runs(chart, placed, {}, 0, 1)
    for set_axis, key, labels in ((chart.x_axis, keys[0], columns), (chart.y_axis, keys[1], rows)):
        named = list(range(0, len(labels), -(-len(labels) // 12)))
        texts = {"tickvals": named, "ticktext": [shortened(labels[n], 18) for n in named]}
        span = [-0.5, len(labels) - 0.5]
        set_axis(0, key["name"], "", **texts, range=span, showgrid=False, automargin=True)
    return chart


def _limits_chart(keys: list[Column], points: list[Point], sides: list[list[Point]]) -> Chart:
    caption = "The runs on either side of each limit. Where both ends agree, there is none."
    chart = Chart("limits", f"The limit of {keys[-1]['name']}", caption, row_height_px=340)
    nearest, both = [pair[0] for pair in sides], [side for pair in sides for side in pair]
    _draw_runs(chart, both, _slices(keys[:-1], nearest, 0), 0, -1)
    chart.x_axis(0, **_key_axis(keys[0], _places(points, 0)))
    chart.y_axis(0, **_key_axis(keys[-1], _places(nearest, -1)))
    return chart
