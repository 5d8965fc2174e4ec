"""Charts as the plain data that plotly.js draws, since plotly's Python classes load slowly."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.results.stored import UnknownNameError

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c6d31", "#333333")
"""Okabe and Ito's first five, which colour-blind readers can tell apart, and three darker ones."""
BOUND = "#c1121f"
CONTRAST = "#7a7f87"
_GRID = "#e6e8eb"
_ROW_GAP_PX = 34
_MARGINS_PX = {"l": 72, "r": 20, "t": 62, "b": 52}


def plain(text: object) -> str:
    """Return text that plotly, which reads a subset of HTML in labels, shows as it is."""
    return html.escape(str(text), quote=False)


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
    rows: int = 1
    columns: int = 1
    row_height_px: int = 300
    row_gap_px: int = _ROW_GAP_PX
    column_gap: float = 0.025
    """As a share of the width."""
    traces: list[dict[str, Any]] = field(default_factory=list)
    layout: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        inner = self.rows * (self.row_height_px + self.row_gap_px) - self.row_gap_px
        self.layout |= {
            "height": inner + _MARGINS_PX["t"] + _MARGINS_PX["b"],
            "margin": _MARGINS_PX,
            "font": {"family": "system-ui, Segoe UI, Helvetica, Arial, sans-serif", "size": 12},
            "plot_bgcolor": "white",
            "legend": {"orientation": "h", "x": 0, "y": 1 + 24 / inner, "yanchor": "bottom"},
            "hovermode": "closest",
            "hoverlabel": {"namelength": -1},
            "shapes": [],
            "annotations": [],
        }
        gap = self.column_gap
        width = (1 + gap) / self.columns
        for panel in range(self.rows * self.columns):
            row, column = divmod(panel, self.columns)
            top = 1 - row * (self.row_height_px + self.row_gap_px) / inner
            x, y = axis_names(panel)
            frame = {"gridcolor": _GRID, "linecolor": "#9aa0a8", "mirror": True, "zeroline": False}
            self.layout[f"xaxis{x[1:]}"] = frame | {
                "domain": [column * width, min(1.0, (column + 1) * width - gap)],
                "anchor": y,
            }
            self.layout[f"yaxis{y[1:]}"] = frame | {
                "domain": [max(0.0, top - self.row_height_px / inner), top],
                "anchor": x,
            }

    def x_axis(self, panel: int, label: str | None = None, **settings: object) -> None:
        """Label and adjust a panel's horizontal axis."""
        self._axis(axis_names(panel)[0], label, settings)

    def y_axis(self, panel: int, label: str | None = None, **settings: object) -> None:
        """Label and adjust a panel's vertical axis."""
        self._axis(axis_names(panel)[1], label, settings)

    def _axis(self, axis: str, label: str | None, settings: dict[str, object]) -> None:
        if label is not None:
            settings["title"] = {"text": plain(label), "standoff": 8, "font": {"size": 12}}
        self.layout[f"{axis[0]}axis{axis[1:]}"].update(settings)

    def heading(self, panel: int, text: str) -> None:
        """Write above a panel."""
        x, y = axis_names(panel)
        place = {"xref": f"{x} domain", "yref": f"{y} domain", "x": 0, "y": 1}
        style = {"xanchor": "left", "yanchor": "bottom", "showarrow": False}
        self.layout["annotations"].append({"text": f"<b>{plain(text)}</b>", **place, **style})

    def add(self, panel: int, label: str, **trace: object) -> None:
        """Add a trace. Those with one label share one entry of the legend."""
        x, y = axis_names(panel)
        name = plain(label)
        listed = any(other["name"] == name and other["showlegend"] for other in self.traces)
        common = {"type": "scatter", "name": name, "legendgroup": name, "showlegend": not listed}
        self.traces.append({**common, "xaxis": x, "yaxis": y, **trace})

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
        name = plain(label)
        listed = any(shape["name"] == name for shape in self.layout["shapes"])
        self.layout["shapes"].append(
            {"type": "rect", "xref": x, "yref": f"{y} domain", "x0": start, "x1": end}
            | {"y0": 0, "y1": 1, "fillcolor": fill, "layer": "below"}
            | {"line": {"width": 1, "color": fill}}
            | {"name": name, "legendgroup": name, "showlegend": not listed}
        )


def axis_names(panel: int) -> tuple[str, str]:
    """Return plotly's names for the axes of a panel."""
    number = str(panel + 1) if panel else ""
    return f"x{number}", f"y{number}"


def as_figures(charts: Iterable[Chart], name: str | None = None) -> "Figure | dict[str, Figure]":
    """Return the Plotly figure of one chart, or with no name those of all by name."""
    from plotly.graph_objects import Figure

    by_name = {chart.name: chart for chart in charts}
    if name is None:
        return {name: as_figures([chart], name) for name, chart in by_name.items()}
    if name not in by_name:
        known = f"use {', '.join(by_name)}" if by_name else "fly long enough to measure something"
        raise UnknownNameError(
            f'There is no plot "{name}".\n'
            f"Fix: {known}. A run draws only what it judged, or recorded by record.signals."
        )
    chart = by_name[name]
    return Figure(chart.traces, chart.layout).update_layout(
        title={"text": plain(chart.title), "y": 0.98, "yanchor": "top"},
        margin_t=chart.layout["margin"]["t"] + 30,
        height=chart.layout["height"] + 30,
    )
