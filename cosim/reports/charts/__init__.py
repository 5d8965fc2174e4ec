"""Charts as the plain data that plotly.js draws, since plotly's Python classes load slowly."""

import functools
import html
import textwrap
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

Item = TypeVar("Item")
Label = TypeVar("Label", bound=Hashable)

COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c6d31", "#333333"),
    *("#9acd32", "#e7298a", "#00ced1", "#d55e00", "#000080", "#b39ddb", "#005a32", "#f0d020"),
)
"""The first five are Okabe and Ito's, which colour-blind readers can tell apart."""
BOUND = "#c1121f"
CONTRAST = "#7a7f87"
LOG_AXIS = {"type": "log", "exponentformat": "power", "hoverformat": ".3g"}
_GRID = "#e6e8eb"
_FONT = {"family": "system-ui, Segoe UI, Helvetica, Arial, sans-serif", "size": 12}
_FRAME = {"gridcolor": _GRID, "linecolor": "#9aa0a8", "mirror": True, "zeroline": False}
_TICKS = {"ticks": "outside", "ticklen": 7, "tickcolor": _GRID}
"""They keep the first number clear of that in the corner above it."""
_HEADING_PX = 36
_MARGINS_PX = {"l": 72, "r": 24, "t": _HEADING_PX + 30, "b": 56}
_COLUMN_GAP = 0.24
"""As a share of a column's width. It holds the numbers and the title of an axis."""
_LINE_LENGTH = 36
"""The characters that fit over a panel on a phone."""


def plain(text: object) -> str:
    """Return text that plotly, which reads a subset of HTML in labels, shows as it is."""
    return html.escape(str(text), quote=False)


@functools.lru_cache
def wrapped(text: str, most_lines: int | None = None) -> str:
    """Return plain text in lines that are short enough for the narrowest chart."""
    lines = textwrap.wrap(text, _LINE_LENGTH, max_lines=most_lines, placeholder=" …")
    return "<br>".join(map(plain, lines))


def shortened(text: str, most: int = 28) -> str:
    """Return plain text that is short enough to stand beside an axis."""
    return plain(text if len(text) <= most else f"{text[: most - 1]}…")


def grouped(items: Iterable[Item], by: Callable[[Item], Label]) -> dict[Label, list[Item]]:
    """Gather the items for which `by` gives the same label, in their order."""
    groups: dict[Label, list[Item]] = {}
    for item in items:
        groups.setdefault(by(item), []).append(item)
    return groups


def colour(index: int) -> str:
    """Return the colour of a chart's `index`-th series."""
    return COLOURS[index % len(COLOURS)]


def faint(hex_colour: str, opacity: float) -> str:
    """Return a colour with transparency."""
    red, green, blue = bytes.fromhex(hex_colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


@dataclass
class Chart:
    """A grid of panels, numbered from zero along the rows.

    The methods' extra keywords are attributes of plotly's, which are passed on unread.
    """

    name: str
    title: str
    caption: str
    panels: int = 1
    columns: int = 1
    """At most. A narrow page has fewer, so each panel labels its own axes."""
    row_height_px: int = 300
    shared_x: bool = False
    """Whether the panels stand close, over one horizontal axis that only the last one labels."""
    requirements: list[str] = field(default_factory=list)
    """Those whose rows link here, unless an earlier chart has them."""
    traces: list[dict[str, Any]] = field(default_factory=list)
    layout: dict[str, Any] = field(default_factory=dict)
    _hovers: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.columns = min(self.columns, self.panels)
        rows, gap_px = -(-self.panels // self.columns), 40 if self.shared_x else 92
        inner_px = rows * (self.row_height_px + gap_px) - gap_px
        gaps = {"xgap": _COLUMN_GAP, "ygap": gap_px / (self.row_height_px + gap_px)}
        above = {"y": 1 + _HEADING_PX / inner_px, "yanchor": "bottom"}
        self.layout |= {
            "grid": {"rows": rows, "columns": self.columns, "pattern": "independent", **gaps},
            "height": inner_px + _MARGINS_PX["t"] + _MARGINS_PX["b"],
            "meta": {"panels": self.panels, "pitch": self.row_height_px + gap_px, "gap": gap_px},
            "margin": _MARGINS_PX,
            "font": _FONT,
            "plot_bgcolor": "white",
            "legend": {"orientation": "h", "tracegroupgap": 0, **above},
            "modebar": {"orientation": "v"},
            "hovermode": "closest",
            "hoverlabel": {"namelength": -1},
            "shapes": [],
            "annotations": [],
        }
        for panel in range(self.panels):
            x, y = axis_names(panel)
            self.x_axis(panel, "", "", anchor=y, **_FRAME, **_TICKS)
            self.y_axis(panel, "", "", anchor=x, **_FRAME)

    def figure(self) -> "Figure":
        """Return the chart for Python, with its title."""
        from plotly.graph_objects import Figure

        height, top = self.layout["height"] + 40, self.layout["margin"]["t"] + 40
        title = {"text": plain(self.title), "y": 1 - 10 / height, "yanchor": "top"}
        figure = Figure(self.data(), self.layout)
        return figure.update_layout(title=title, margin_t=top, height=height)

    def data(self) -> list[dict[str, Any]]:
        """Return the traces. Those that say nothing else on hover give their values with units."""

        def hover(trace: dict[str, Any]) -> dict[str, str]:
            lines = [self._hovers.get(trace[f"{a}axis"], f"%{{{a}}}") for a in "xy"]
            lines += ["%{hovertext}"] * ("hovertext" in trace)
            return {} if "hoverinfo" in trace else {"hovertemplate": "<br>".join(lines)}

        return [hover(trace) | trace for trace in self.traces]

    def x_axis(self, panel: int, label: str = "", unit: str = "", **settings: object) -> None:
        """Label and adjust a panel's horizontal axis. A fixed `dtick` would not follow a zoom."""
        if self.shared_x and panel < self.panels - 1:
            last = axis_names(self.panels - 1)[0]
            settings |= {"title": {}, "showticklabels": False, "matches": last}
        self._axis(axis_names(panel)[0], label, unit, settings)

    def y_axis(self, panel: int, label: str = "", unit: str = "", **settings: object) -> None:
        """Label and adjust a panel's vertical axis."""
        self._axis(axis_names(panel)[1], label, unit, settings)

    def _axis(self, axis: str, label: str, unit: str, settings: dict[str, object]) -> None:
        if title := f"{label} ({unit})" if label and unit else label or unit:
            self._hovers[axis] = plain(f"{label} %{{{axis[0]}}} {unit}".strip())
            settings = {"title": {"text": wrapped(title), "standoff": 8, "font": _FONT}} | settings
        self.layout.setdefault(f"{axis[0]}axis{axis[1:]}", {}).update(settings)

    def spectral_axes(self, panel: int, unit: str, decades: ArrayLike | None = None) -> None:
        """Make a panel one of amplitude densities, between two powers of ten if given."""
        self.x_axis(panel, "Frequency", "Hz", **LOG_AXIS, nticks=4)
        self.y_axis(panel, "ASD", unit, **LOG_AXIS, range=np.asarray(decades).tolist())

    def heading(self, panel: int, text: str) -> None:
        """Write above a panel."""
        x, y = axis_names(panel)
        place = {"xref": f"{x} domain", "yref": f"{y} domain", "x": 0, "y": 1}
        style = {"xanchor": "left", "yanchor": "bottom", "showarrow": False, "align": "left"}
        self.layout["annotations"].append({"text": f"<b>{wrapped(text, 2)}</b>", **place, **style})

    def add(self, panel: int, label: str, **trace: object) -> None:
        """Add a trace. Those with one label share one entry of the legend."""
        x, y = axis_names(panel)
        name = wrapped(label)
        listed = any(other["name"] == name and other["showlegend"] for other in self.traces)
        common = {"type": "scatter", "name": name, "legendgroup": name, "showlegend": not listed}
        self.traces.append({**common, "xaxis": x, "yaxis": y, **trace})

    def dots(
        self, panel: int, label: str, x: object, y: object, marker: dict, **trace: object
    ) -> None:
        """Add markers."""
        self.add(panel, label, **{"x": x, "y": y, "mode": "markers", "marker": marker, **trace})

    def line(
        self,
        panel: int,
        label: str,
        x: ArrayLike,
        y: ArrayLike,
        shade: str,
        width: float = 1.3,
        dash: str = "solid",
        **trace: object,
    ) -> None:
        """Add a curve."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        mode = "lines" if len(x) > 1 else "markers"
        style = {"color": shade, "width": width, "dash": dash}
        self.add(panel, label, mode=mode, line=style, x=x, y=y, **trace)

    def span(self, panel: int, start: float, end: float, label: str, fill: str) -> None:
        """Shade an interval of the horizontal axis."""
        x, y = axis_names(panel)
        name = wrapped(label)
        listed = any(shape["name"] == name for shape in self.layout["shapes"])
        self.layout["shapes"].append(
            {"type": "rect", "xref": x, "yref": f"{y} domain", "x0": start, "x1": end}
            | {"y0": 0, "y1": 1, "fillcolor": fill, "layer": "below"}
            | {"line": {"width": 1, "color": fill}}
            | {"name": name, "legendgroup": name, "showlegend": not listed}
        )


def lanes(name: str, title: str, caption: str, requirements: Sequence[str], ratio: str) -> Chart:
    """Start a chart with a lane for each requirement, across a line where its `ratio` is 1."""
    chart = Chart(name, title, caption, row_height_px=20 * len(requirements) + 30)
    chart.requirements, ends = list(requirements), [len(requirements) - 0.4, -0.6]
    chart.line(0, "bound", [1, 1], ends, BOUND, 2, "dash")
    chart.x_axis(0, ratio, **LOG_AXIS, nticks=4)
    rows, names = list(range(len(requirements))), list(map(shortened, requirements))
    chart.y_axis(0, range=ends, automargin=True, tickvals=rows, ticktext=names)
    return chart


def axis_names(panel: int) -> tuple[str, str]:
    """Return plotly's names for the axes of a panel."""
    number = str(panel + 1) if panel else ""
    return f"x{number}", f"y{number}"
