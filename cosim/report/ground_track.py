"""Where the first satellite flew."""

import math
from collections.abc import Iterator

import numpy as np

from cosim.report import sources
from cosim.report.chart import Chart, colour
from cosim.report.labels import duration_text, prefixed
from cosim.results.result import Result
from orbit.frames import itrs_from_gcrs
from orbit.timescales import Epoch

_FEWEST_POINTS, _MOST_POINTS = 1000, 3000
_SPAN_S = 86400.0


def ground_track_chart(result: Result) -> Iterator[Chart]:
    """Yield the track of the first day or more, coloured by the drag where that was recorded."""
    if "orbit1/position" not in result:
        return
    step_s = result.summary["record_step_s"]
    span_s = min(max(_SPAN_S, _FEWEST_POINTS * step_s), result.summary["simulated_s"])
    spacing_s = max(span_s / _MOST_POINTS, step_s)
    every = math.ceil(spacing_s / sources.step_of(result, "orbit1/position"))
    position = result.signal("orbit1/position", end=span_s, every=every)
    if not len(position):
        return
    rotation = itrs_from_gcrs(Epoch.parse(result.summary["epoch"]), position.time)
    x, y, z = np.einsum("nij,nj->in", rotation, position.values)
    marker: dict[str, object] = {"size": 4, "color": colour(0)}
    if "sat1/drag_acceleration" in result:
        every = math.ceil(spacing_s / sources.step_of(result, "sat1/drag_acceleration"))
        drag = result.signal("sat1/drag_acceleration", end=span_s, every=every)
        if len(drag) > 1:
            # The first row is the FMU's start value, from before it has felt any air.
            size = np.interp(position.time, drag.time[1:], np.linalg.norm(drag[1:], axis=1))
            scale, unit = prefixed(drag.unit, float(size.max()))
            bar = {"title": {"text": f"Drag ({unit})", "side": "right"}, "thickness": 12}
            marker |= {"color": size * scale, "colorscale": "Viridis", "colorbar": bar}
    caption = (
        f"The first {duration_text(span_s)} of satellite 1, in geocentric latitude and longitude."
    )
    chart = Chart("ground_track", "Ground track", caption, row_height_px=440)
    longitude, latitude = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    hover = "%{y:.2f}° N, %{x:.2f}° E at %{customdata:.0f} s<extra></extra>"
    points = {"x": longitude, "y": latitude, "customdata": position.time, "mode": "markers"}
    chart.add(0, "track", **points, marker=marker, hovertemplate=hover, showlegend=False)
    start = {"symbol": "star", "size": 13, "color": colour(1), "line": {"width": 1}}
    chart.add(0, "start", x=longitude[:1], y=latitude[:1], mode="markers", marker=start)
    chart.layout["showlegend"] = True
    chart.x_axis(0, "Longitude (°E)", range=[-180, 180], dtick=30)
    chart.y_axis(0, "Latitude (°N)", range=[-92, 92], dtick=30)
    yield chart
