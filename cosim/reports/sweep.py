"""`cosim.Sweep`: its table, the margins against each key, a map of two keys, and the limits."""

import dataclasses
import functools
import html
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.geoid.pairs import FIGURE
from cosim.reports.charts import BOUND, COLOURS, Chart, colour, grouped, plain, shortened
from cosim.reports.labels import number_text, unit_text
from cosim.reports.result import Reported
from cosim.results.batch import Limit, Margins, Point, StoredBatch, SweepSummary, VariedKey
from cosim.results.formats import SWEEP, WORST_FIRST, worst_of
from cosim.results.table import aligned, changes, html_table, strictness
from cosim.scenario.values import printable
from cosim.verdicts.requirement import Outcome

if TYPE_CHECKING:
    import xarray

_MOST_PRINTED_ROWS = 60
_MOST_PRINTED_LIMITS = 30
_MOST_ROWS = 500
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

    @functools.cached_property
    def limits(self) -> list[Limit]:
        """The limit that `find` came to at each point of the grid."""
        names = [field.name for field in dataclasses.fields(Limit)]
        return [Limit(*(entry[name] for name in names)) for entry in self.summary["limits"]]

    @property
    def verdict(self) -> Outcome:
        """As a campaign's. A search flies failing runs by design, so only its best one counts."""
        if not self.limits:
            return super().verdict
        searches = (limit.verdicts or ["undecided"] for limit in self.limits)
        best = [max(verdicts, key=WORST_FIRST.index) for verdicts in searches]
        ended = self.summary["runs"] == self.summary["requested"]
        return worst_of([*best, "pass" if ended else "undecided"])

    def to_xarray(self) -> "xarray.Dataset":
        """Return the runs with a dimension for each varied key, or along `run` for a search."""
        if self.limits:
            return super().to_xarray()
        keys = [parameter["name"] for parameter in self.summary["parameters"]]
        return self._with_units(self.to_pandas().reset_index().set_index(keys).to_xarray())

    def charts(self) -> list[Chart]:
        """Return the charts that the sweep's keys and measured runs allow."""
        keys, points, limits = self.summary["parameters"], self.summary["points"], self.limits
        charts = list(_limits_chart(keys, points, limits))
        if any(point["margin"] for point in points):
            if len(keys) > 1 and not limits:
                charts.append(_map_chart(keys, points))
            for k in [len(keys) - 1] if limits else range(len(keys)):
                charts.append(_margins_chart(keys, points, self.summary["requirements"], k))
        return charts

    def page_content(self) -> dict[str, object]:
        """Return the runs that the page lists, and the requirements, the tightest first."""
        points = self.summary["points"]
        requirements: list[dict[str, Any]] = []
        for entry in self.summary["requirements"]:
            pairs = zip(entry["margins"], points, strict=True)
            found = [(margin, point["run"]) for margin, point in pairs if margin is not None]
            margin, run = min(found, default=(None, None))
            over = sum(each < 1 for each, _ in found)
            requirements.append({"name": entry["name"], "margin": margin, "run": run, "over": over})
        return {
            "points": self._in_order()[:_MOST_ROWS],
            "requirements": sorted(requirements, key=lambda e: (e["run"] is None, e["margin"])),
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

    def __repr__(self) -> str:
        return "\n".join([*aligned(self._rows()), "", *self._closing()])

    def _repr_html_(self) -> str:
        return f"{html_table(self._rows())}<p>{'<br>'.join(map(html.escape, self._closing()))}</p>"

    def _in_order(self) -> list[Point]:
        """Return the points as the grid has them, and those of a search by rising value."""
        points = self.summary["points"]
        if not self.limits:
            return points
        places = {tuple(limit.at.values()): k for k, limit in enumerate(self.limits)}
        return sorted(points, key=lambda p: (places[*p["values"][:-1]], p["values"][-1]))

    def _rows(self) -> list[tuple[str, ...]]:
        keys = (parameter["name"] for parameter in self.summary["parameters"])
        geoid = self._geoid_errors()
        science = ["Geoid error (m)"] * bool(geoid)
        rows: list[tuple[str, ...]] = [
            ("Run", *keys, *science, "Tightest requirement", "Margin", "Verdict")
        ]
        for point in self._in_order()[:_MOST_PRINTED_ROWS]:
            labels = (printable(label)[:60] for label in point["labels"])
            why = printable(point["cause"] or point["requirement"] or "-").partition(" Fix: ")[0]
            if (count := len(self._broken[point["run"]])) > 1 and not point["cause"]:
                why = f"{why[:70]} (of {count} over the bound)"
            margin = number_text(point["margin"]).replace("–", "-")
            error = [
                f"{geoid[point['run']]:.3g}" if point["run"] in geoid else "-" for _ in science
            ]
            rows.append((str(point["run"]), *labels, *error, why[:100], margin, point["verdict"]))
        return rows

    def _closing(self) -> Iterator[str]:
        """Yield the counts, the limits and the way to the results."""
        summary, broken = self.summary, self.summary["broken"]
        if (more := summary["runs"] - _MOST_PRINTED_ROWS) > 0:
            yield f"... and {more} more in runs.csv"
        yield (
            f"{self.name}: of {summary['runs']} runs {summary['passed']} pass, "
            f"{summary['undecided']} are undecided and {summary['failed']} fail"
            + (f", of which {broken} were refused or broke." if broken else ".")
        )
        yield from (*strictness(self), *changes(summary))
        if self.warnings:
            yield f"Warnings: {len(self.warnings)}, which sweep.json lists."
        yield from (printable(limit.text) for limit in self.limits[:_MOST_PRINTED_LIMITS])
        if (more := len(self.limits) - _MOST_PRINTED_LIMITS) > 0:
            yield f"... and {more} more limits in sweep.json"
        if len(self.limits) == 1:
            yield from (f"  {command}" for command in self.limits[0].commands)
        yield f"Results are in {self.folder}"


def _places(points: Iterable[Point], k: int) -> list[Any]:
    """Return where the points lie along a key: numbers, or texts in their given order."""
    return [plain(x) if isinstance(x := point["shown"][k], str) else x for point in points]


def _along(points: Sequence[Point], k: int) -> Sequence[Point]:
    texts = isinstance(points[0]["shown"][k], str)
    return points if texts else sorted(points, key=lambda point: point["shown"][k])


def _key_axis(keys: Sequence[VariedKey], points: Sequence[Point], k: int) -> dict[str, Any]:
    unit, places = unit_text(keys[k]["shown_unit"]), list(dict.fromkeys(_places(points, k)))
    if isinstance(places[0], str):
        return {"label": keys[k]["name"], "type": "category", "categoryarray": places}
    wide = max(places) > 20 * min(places) > 0
    scale = {"type": "log", "nticks": 4} if wide else {"type": "linear"}
    return {"label": keys[k]["name"], "unit": unit, "exponentformat": "power", **scale}


def _marks(chart: Chart, points: Sequence[Point], k: int, y: Callable) -> None:
    """Mark each run with its verdict, at the height that `y` gives a list of runs."""
    for kind, alike in grouped(points, _kind).items():
        hover = [
            plain(f"run {p['run']}: {', '.join(p['labels'])[:80]}")
            + "<br>"
            + plain(p["cause"][:80] or f"{p['requirement']}, margin {number_text(p['margin'])}")
            for p in alike
        ]
        marks = {"mode": "markers", "marker": {"size": 9, **_MARKS[kind]}, "hoverinfo": "text"}
        chart.add(0, kind, x=_places(alike, k), y=y(alike), hovertext=hover, **marks)


def _outlines(chart: Chart, series: dict[str, Sequence[Point]], k: int, y: Callable) -> None:
    """Give each series of runs its own outline, if there are few enough to tell apart."""
    for number, (label, alike) in enumerate(series.items() if len(series) <= len(COLOURS) else ()):
        shape = {"symbol": _OUTLINES[number % len(_OUTLINES)], "line": {"width": 1.6}}
        marker = {"color": colour(number), "size": 14, **shape}
        chart.add(
            0, label or "limit", x=_places(alike, k), y=y(alike), mode="markers", marker=marker
        )


def _kind(point: Point) -> str:
    return "refused or broke" if point["cause"] else point["verdict"]


def _margins_chart(
    keys: Sequence[VariedKey], points: Sequence[Point], requirements: Sequence[Margins], k: int
) -> Chart:
    """Draw each run as a point. A line between two would cross the bound where nothing flew."""
    caption = (
        "Each kind of requirement, for its worst satellite and axis."
        if len(keys) == 1
        else "The tightest requirement of each run."
    ) + (
        " Above the dashed line is within the bound, and a run with no margin is drawn on it."
        " Nothing is known between the runs; --find searches for a limit."
    )
    name = keys[k]["name"]
    chart = Chart(name, f"Margin against {name}", caption, row_height_px=340)
    chart.requirements = [entry["name"] for entry in requirements]
    series = _families(points, requirements) if len(keys) == 1 else _slices(keys, points, k)
    _outlines(chart, series, k, lambda alike: [point["margin"] for point in alike])
    ends = _places(_along(points, k), k)
    dashed = {"color": BOUND, "width": 2, "dash": "dash"}
    chart.add(0, "bound", mode="lines", x=[ends[0], ends[-1]], y=[1, 1], line=dashed)
    _marks(chart, points, k, lambda alike: [point["margin"] or 1 for point in alike])
    chart.x_axis(0, **_key_axis(keys, points, k))
    tightest = np.log10([1, *(point["margin"] for point in points if point["margin"])])
    shown = [float(tightest.min()) - 0.15, float(tightest.max()) + (len(keys) == 1) + 0.15]
    ticks = {"tickformat": "~g", "hoverformat": ".3g", "nticks": 8}
    chart.y_axis(0, "Margin", "", type="log", range=shown, **ticks)
    return chart


def _families(
    points: Sequence[Point], requirements: Sequence[Margins]
) -> dict[str, Sequence[Point]]:
    """Return the runs with the margins of each of the tightest kinds of requirement."""
    lines: dict[str, list[Point]] = {}
    for name, alike in grouped(requirements, _family).items():
        columns = zip(*(entry["margins"] for entry in alike), strict=True)
        least = [min(filter(None, margins), default=None) for margins in columns]
        if any(least):
            lines[name] = [{**p, "margin": m} for p, m in zip(points, least, strict=True)]
    order = sorted(lines, key=lambda name: min(p["margin"] for p in lines[name] if p["margin"]))
    return {name: lines[name] for name in order[: len(COLOURS)]}


def _family(requirement: Margins) -> str:
    """Return `linear_peak` for `sat1.linear_peak.x`, as in a run's table its axes share a row."""
    return ".".join(requirement["name"].split(".")[1:-1]) or requirement["name"]


def _slices(
    keys: Sequence[VariedKey], points: Sequence[Point], k: int
) -> dict[str, Sequence[Point]]:
    """Return the runs that differ in key k alone, by the values of the other keys."""

    def others(point: Point) -> str:
        pairs = enumerate(zip(keys, point["labels"], strict=True))
        return ", ".join(f"{key['name']} = {label[:40]}" for n, (key, label) in pairs if n != k)

    return dict(grouped(points, others))


def _map_chart(keys: Sequence[VariedKey], points: Sequence[Point]) -> Chart:
    caption = "The margin of each run's tightest requirement: blue is within the bound."
    caption += " Each cell shows its worst run over the further keys." if len(keys) > 2 else ""
    chart = Chart("map", "Map of the margin", caption, row_height_px=420)
    badness = list(_MARKS)
    cells = grouped(points, lambda point: tuple(point["values"][:2])).values()
    worst = [max(c, key=lambda p: (badness.index(_kind(p)), -(p["margin"] or 0))) for c in cells]
    # Each value gets a cell of the same size, however the values are spaced.
    columns, rows = (list(dict.fromkeys(p["labels"][k] for p in _along(points, k))) for k in (0, 1))
    placed: list[Point] = [
        {**p, "shown": [columns.index(p["labels"][0]), rows.index(p["labels"][1])]} for p in worst
    ]
    levels: list[list[float | None]] = [[None] * len(columns) for _ in rows]
    for point in placed:
        if margin := point["margin"]:
            levels[point["shown"][1]][point["shown"][0]] = float(np.log10(margin))
    reach = min(max([0.3, *(abs(z) for row in levels for z in row if z is not None)]), 2)
    ticks = [0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 100]
    bar = {"title": {"text": "Margin"}, "tickvals": np.log10(ticks).tolist(), "ticktext": ticks}
    scale = {"zmin": -reach, "zmax": reach, "colorscale": _RED_TO_BLUE, "colorbar": bar}
    cell = {"xgap": 1, "ygap": 1, "hoverinfo": "skip", "showlegend": False}
    chart.add(0, "margin", type="heatmap", z=levels, **scale, **cell)
    _marks(chart, placed, 0, lambda alike: _places(alike, 1))
    for set_axis, key, labels in zip(
        (chart.x_axis, chart.y_axis), keys, (columns, rows), strict=False
    ):
        named = list(range(0, len(labels), -(-len(labels) // 12)))
        texts = {"tickvals": named, "ticktext": [shortened(labels[n], 18) for n in named]}
        span = [-0.5, len(labels) - 0.5]
        set_axis(0, key["name"], "", **texts, range=span, showgrid=False, automargin=True)
    return chart


def _limits_chart(
    keys: Sequence[VariedKey], points: Sequence[Point], limits: Sequence[Limit]
) -> Iterator[Chart]:
    by_run = {point["run"]: point for point in points}
    found = [[by_run[run] for run in e.runs] for e in limits if e.fails is not None]
    if len(keys) < 2 or not found:
        return
    caption = "The runs on either side of each limit. Where both ends agree, there is none."
    chart = Chart("limits", f"The limit of {keys[-1]['name']}", caption, row_height_px=340)
    nearest: list[Point] = [{**sides[0], "labels": sides[0]["labels"][:-1]} for sides in found]
    _outlines(chart, _slices(keys[:-1], nearest, 0), 0, lambda alike: _places(alike, -1))
    _marks(chart, [side for sides in found for side in sides], 0, lambda a: _places(a, -1))
    chart.x_axis(0, **_key_axis(keys, points, 0))
    chart.y_axis(0, **_key_axis(keys, nearest, len(keys) - 1))
    yield chart
