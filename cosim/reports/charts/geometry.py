"""Drawings of the ground track, of the thrusters and panels, and of the thrusters' authority."""

import math
from collections.abc import Iterator

import numpy as np

from cosim.planning.system import Role
from cosim.reports import sources
from cosim.reports.charts import CONTRAST, Chart, colour, faint
from cosim.reports.labels import clock, prefixed
from cosim.results.formats import FROM_DATA
from cosim.results.series import Signal
from cosim.results.stored import StoredRun
from cosim.results.table import duration_text
from cosim.verdicts.stream import Array
from gnc.allocation.authority import AXES, Authority, authority, wrench_matrix
from orbit.errors import InputError
from orbit.readers.panels import read_panels
from orbit.time.frames import itrs_from_gcrs
from orbit.time.timescales import Epoch

_MOST_POINTS = 3000
_SPAN_S = 86400.0
_LONGEST_GAP_S = 60.0
"""Dots further apart than this line up into false tracks."""
_LONGEST_ARC_S = 6000.0
_VIEWS = (("From the zenith", 0, 1), ("From the side", 0, 2), ("From ahead", 1, 2))
_AXIS_TITLES = ("x, forward", "y, orbit normal", "z, zenith")


def ground_track_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield the first day's track, coloured by the drag where that was recorded finely enough."""
    span_s = min(_SPAN_S, result.summary["simulated_s"])

    def first_day(role: Role, port: str) -> Signal | None:
        for name in sources.recorded(result, role, port)[:1]:
            every = max(1, math.ceil(span_s / _MOST_POINTS / sources.step_of(result, name)))
            return result.signal(name, end=span_s, every=every)
        return None

    position, velocity = first_day("orbit", "position"), first_day("orbit", "velocity")
    if not (position and velocity):
        return
    if (step_s := sources.step_of(result, position.name)) > _LONGEST_ARC_S:
        return
    caption = f"The first {duration_text(span_s)} of satellite 1; the latitude is geocentric."
    time, points = position.time, position.values
    marker: dict[str, object] = {"size": 4, "color": colour(0)}
    if step_s > _LONGEST_GAP_S:
        time = np.arange(0, span_s, _SPAN_S / _MOST_POINTS)
        points = along_circles(position, velocity, time)
        caption += f" Circular arcs fill the {duration_text(step_s)} between recorded rows."
    elif (drag := first_day("plant", "drag_acceleration")) and len(drag) > 1:
        # The first row is the FMU's start value, from before it has felt any air.
        size = np.interp(time, drag.time[1:], np.linalg.norm(drag[1:], axis=1))
        scale, unit = prefixed(drag.unit, float(size.max()))
        bar = {"title": {"text": f"Drag ({unit})", "side": "right"}, "thickness": 12}
        marker |= {"color": size * scale, "colorscale": "Viridis", "colorbar": bar}

    rotation = itrs_from_gcrs(Epoch.parse(result.summary["epoch"]), time)
    x, y, z = np.einsum("nij,nj->in", rotation, points)
    east, north = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    chart = Chart("ground_track", "Ground track", caption, row_height_px=440)
    seconds, unit = clock(result.summary["simulated_s"])
    text = "%{y:.1f}° N, %{x:.1f}° E at %{customdata:,.5~r} " + unit + "<extra></extra>"
    hover = {"customdata": time / seconds, "hovertemplate": text}
    chart.dots(0, "track", east, north, marker, **hover, showlegend=False)
    star = {"symbol": "star", "size": 13, "color": colour(1), "line": {"width": 1}}
    chart.dots(0, "start", east[:1], north[:1], star)
    chart.layout["showlegend"] = True
    chart.x_axis(0, "Longitude", "°E", range=[-180, 180])
    chart.y_axis(0, "Latitude", "°N", range=[-92, 92])
    yield chart


def along_circles(position: Signal, velocity: Signal, time: Array) -> Array:
    """Return the position at each time, on a circular orbit from the last row before it."""
    rows = np.searchsorted(position.time, time, side="right") - 1
    start, forward = position[rows], velocity[rows]
    rate = (np.linalg.norm(forward, axis=1) / np.linalg.norm(start, axis=1))[:, None]
    angle = rate * (time - position.time[rows])[:, None]
    return start * np.cos(angle) + forward / rate * np.sin(angle)


def layout_charts(result: StoredRun) -> Iterator[Chart]:
    """Yield the drawing and the authority, if the run has a satellite with micro-thrusters."""
    units = {"positions": "m", "directions": "1", "minimum": "N", "maximum": "N"}
    positions, directions, least, most = (
        np.array(sources.quantities(result, unit, f"thrusters.{key}"))
        for key, unit in units.items()
    )
    if positions.size and result.summary["master"] != FROM_DATA:
        matrix = wrench_matrix(positions, directions)
        yield _drawing(result, positions.reshape(-1, 3), matrix[:3].T)
        yield _authority_chart(authority(matrix, least, most))


def _drawing(result: StoredRun, places: Array, pushes: Array) -> Chart:
    caption = (
        "Nominal places in body axes. Each arrow is a thruster's force, against its plume; one "
        "that points along the view is short."
    )
    chart = Chart("layout", "Layout", caption, 3, 3)
    _draw_panels(chart, result)
    names = [str(k + 1) for k in range(len(places))]
    if ion := sources.quantities(result, "m", "ion_thruster.position"):
        places, pushes = np.vstack([places, ion]), np.vstack([pushes, [1, 0, 0]])
        names.append("ion")
    tips = places + 0.3 * np.abs(places).max() * pushes
    arrows = np.stack([places, tips, np.nan * tips], axis=1).reshape(-1, 3).T
    hover = [
        f"thruster {name} at {np.round(place, 3).tolist()} m, towards {np.round(push, 3).tolist()}"
        for name, place, push in zip(names, places, pushes, strict=True)
    ]
    for panel, (title, across, up) in enumerate(_VIEWS):
        chart.heading(panel, title)
        chart.x_axis(panel, _AXIS_TITLES[across], "m")
        chart.y_axis(panel, _AXIS_TITLES[up], "m", scaleanchor=f"x{panel + 1 if panel else ''}")
        heads = {"symbol": "arrow", "angleref": "previous", "size": [0, 9, 0] * len(places)}
        shafts = {"mode": "lines+markers", "line": {"color": colour(0), "width": 1.5}}
        chart.dots(panel, "force", arrows[across], arrows[up], heads, **shafts, hoverinfo="skip")
        # Thrusters that hide each other in this view share a label.
        spots = np.round(places[:, [across, up]] / (0.12 * np.abs(places).max()))
        labels = [
            ", ".join(np.compress(same, names)) if same.argmax() == k else ""
            for k, same in enumerate((spots[:, None] == spots).all(axis=2))
        ]
        sides = [f"{'top' if place[up] >= 0 else 'bottom'} center" for place in places]
        texts = {"mode": "markers+text", "text": labels, "textposition": sides, "cliponaxis": False}
        x, y, dot = places[:, across], places[:, up], {"color": colour(1), "size": 7}
        chart.dots(panel, "thruster", x, y, dot, **texts, hovertext=hover, hoverinfo="text")
        cross = {"color": CONTRAST, "symbol": "cross", "size": 9}
        chart.dots(panel, "centre of mass", [0], [0], cross)
    return chart


def _draw_panels(chart: Chart, result: StoredRun) -> None:
    """Draw each panel as a square of its area, since a panel file gives no outlines."""
    if not (file := sources.stated(result, "spacecraft.panels")):
        return
    try:
        panels = read_panels(result.folder / file)
    except InputError:
        chart.caption += " The panel file can no longer be read, so the panels are not drawn."
        return
    chart.caption += " A panel is a square of its area, with a line along its outward normal."
    if (centres := panels.centre) is None:
        centres = np.array([sources.quantities(result, "m", "spacecraft.centre_of_pressure")])
        chart.caption += " The file gives no centres, so all act at the centre of pressure."
    half = np.sqrt(panels.area)[:, None] / 2
    first = np.cross(panels.normal, np.eye(3)[np.abs(panels.normal).argmin(axis=1)])
    first *= half / np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(panels.normal, first)
    corners = [a * first + b * second for a, b in ((1, 1), (1, -1), (-1, -1), (-1, 1), (1, 1))]
    gap = np.nan * first
    strokes = np.stack([*corners, gap, 0 * first, 0.4 * half * panels.normal, gap], axis=1)
    points = (centres[:, None] + strokes).reshape(-1, 3)
    for panel, (_, across, up) in enumerate(_VIEWS):
        shade = faint(colour(2), 0.6)
        chart.line(panel, "panel", points[:, across], points[:, up], shade, 1, hoverinfo="skip")


def _authority_chart(found: Authority) -> Chart:
    count = len(found.without)
    vital = ", ".join(str(k) for k in range(1, count + 1) if k not in found.spares)
    if not (spare := ", ".join(map(str, found.spares))):
        survival = f"The layout has no spare: it survives the loss of none of its {count} thrusters"
    elif vital:
        survival = f"Single losses that the layout survives: {spare}. That it does not: {vital}"
    else:
        survival = f"The layout survives the loss of any one of its {count} thrusters"
    caption = (
        "The most that the micro-thrusters give on each axis with nothing on the others, all lit "
        f"and within their limits. {survival}."
    )
    chart = Chart("authority", "Control authority", caption, 2, 2, 200)
    cases = {"all thrusters": found.reach}
    if found.spares:
        left = found.without[np.array(found.spares) - 1]
        cases["least after a loss that it survives"] = np.sign(found.reach) * abs(left).min(axis=0)
    for panel, unit in enumerate(("N", "N.m")):
        axes = slice(3 * panel, 3 * panel + 3)
        scale, shown = prefixed(unit, float(np.abs(found.reach[:, axes]).max()))
        chart.x_axis(panel, "Torque" if panel else "Force", shown, zeroline=True)
        chart.y_axis(panel, autorange="reversed")
        for k, (label, reach) in enumerate(cases.items()):
            low, high = scale * reach[:, axes]
            texts = [f"{a:.3g} to {b:+.3g}" for a, b in zip(low, high, strict=True)]
            bars = {"type": "bar", "orientation": "h", "base": low.tolist(), "x": high - low}
            style = {"marker": {"color": colour(k)}, "hovertemplate": "%{text} " + shown}
            inside = {"textposition": "inside", "insidetextanchor": "middle", "textangle": 0}
            chart.add(panel, label, **bars, y=AXES[axes], text=texts, **style, **inside)
    return chart
