"""Where the first satellite flew."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.reports import sources
from cosim.reports.charts.chart import Chart, colour
from cosim.reports.charts.thinning import Array
from cosim.reports.labels import duration_text, prefixed
from cosim.results.series import Signal
from cosim.results.stored import StoredRun
from orbit.time.frames import itrs_from_gcrs
from orbit.time.timescales import Epoch

_MOST_POINTS = 3000
_SPAN_S = 86400.0
_LONGEST_GAP_S = 60.0
"""Dots further apart than this line up into false tracks."""
_LONGEST_ARC_S = 6000.0


def ground_track_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield the first day's track, coloured by the drag where that was recorded finely enough."""
    if "orbit1/position" not in result or "orbit1/velocity" not in result:
        return
    position = _first_day(result, "orbit1/position")
    step_s = sources.step_of(result, "orbit1/position")
    if not len(position) or step_s > _LONGEST_ARC_S:
        return
    span_s = min(_SPAN_S, result.summary["simulated_s"])
    caption = f"The first {duration_text(span_s)} of satellite 1; the latitude is geocentric."
    time, points = position.time, position.values
    marker: dict[str, Any] = {"size": 4, "color": colour(0)}
    if step_s > _LONGEST_GAP_S:
        time = np.arange(0, span_s, _SPAN_S / _MOST_POINTS)
        points = along_circles(position, _first_day(result, "orbit1/velocity"), time)
        caption += f" Circular arcs fill the {duration_text(step_s)} between recorded rows."
    else:
        marker |= _drag_colours(result, time)

    rotation = itrs_from_gcrs(Epoch.parse(result.summary["epoch"]), time)
    x, y, z = np.einsum("nij,nj->in", rotation, points)
    longitude, latitude = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    chart = Chart("ground_track", "Ground track", caption, row_height_px=440)
    hover = "%{y:.1f}° N, %{x:.1f}° E at %{customdata:.0f} s<extra></extra>"
    dots = {"x": longitude, "y": latitude, "customdata": time, "mode": "markers"}
    chart.add(0, "track", **dots, marker=marker, hovertemplate=hover, showlegend=False)
    star = {"symbol": "star", "size": 13, "color": colour(1), "line": {"width": 1}}
    chart.add(0, "start", x=longitude[:1], y=latitude[:1], mode="markers", marker=star)
    chart.layout["showlegend"] = True
    chart.x_axis(0, "Longitude (°E)", range=[-180, 180], dtick=30)
    chart.y_axis(0, "Latitude (°N)", range=[-92, 92], dtick=30)
    yield chart


def along_circles(position: Signal, velocity: Signal, time: Array) -> Array:
    """Return the position at each time, on a circular orbit from the last row before it."""
    rows = np.searchsorted(position.time, time, side="right") - 1
    start, forward = position[rows], velocity[rows]
    rate = (np.linalg.norm(forward, axis=1) / np.linalg.norm(start, axis=1))[:, None]
    angle = rate * (time - position.time[rows])[:, None]
    return start * np.cos(angle) + forward / rate * np.sin(angle)


def _first_day(result: StoredRun, name: str) -> Signal:
    spacing_s = min(_SPAN_S, result.summary["simulated_s"]) / _MOST_POINTS
    every = max(1, math.ceil(spacing_s / sources.step_of(result, name)))
    return result.signal(name, end=_SPAN_S, every=every)


def _drag_colours(result: StoredRun, time: Array) -> dict[str, Any]:
    if "sat1/drag_acceleration" not in result:
        return {}
    drag = _first_day(result, "sat1/drag_acceleration")
    if len(drag) < 2:
        return {}
    # The first row is the FMU's start value, from before it has felt any air.
    size = np.interp(time, drag.time[1:], np.linalg.norm(drag[1:], axis=1))
    scale, unit = prefixed(drag.unit, float(size.max()))
    bar = {"title": {"text": f"Drag ({unit})", "side": "right"}, "thickness": 12}
    return {"color": size * scale, "colorscale": "Viridis", "colorbar": bar}
