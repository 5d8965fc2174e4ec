"""Signals against time, drawn as the band between their extremes so that no peak is lost."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.reports import sources
from cosim.reports.charts import BOUND, CONTRAST, Chart, colour, faint, plain
from cosim.reports.labels import axis_titles, port_title, prefixed, time_unit
from cosim.results.series import Envelope
from cosim.results.stored import StoredRun
from cosim.verdicts.stream import Array

_MOST_BUCKETS = 1000
_SPANS = {
    "settling": "rgba(120,120,120,0.13)",
    "fault": "rgba(193,18,31,0.16)",
    "finding": "rgba(106,61,154,0.13)",
}
_MOST_SPANS = 100
_SCALE_NOTE = "The scale leaves out the start-up; double-click to see all."
_ESTIMATES = (
    (
        "linear_disturbance_estimate",
        ("drag_acceleration", "linear_bias"),
        "Linear disturbance: estimated and true",
        "The truth is drag plus the accelerometer's bias. The estimate also takes in radiation "
        "pressure and the thrusters' errors.",
    ),
    (
        "angular_disturbance_estimate",
        ("angular_disturbance",),
        "Angular disturbance: estimated and true",
        "The estimate also takes in the thrusters' errors and any bias not yet calibrated.",
    ),
    (
        "angular_bias_estimate",
        ("angular_bias",),
        "Angular accelerometer bias: calibrated and true",
        "The flight software finds the bias in its calibration mode.",
    ),
)
"""The output of `gnc`, the outputs of `sat` whose sum it estimates, a title and a caption."""


@dataclass(frozen=True)
class Band:
    """One element of a signal, as a curve of a panel."""

    label: str
    shade: str
    envelope: Envelope
    element: int


@dataclass(frozen=True)
class Panel:
    """One row of a timeline."""

    heading: str
    bands: list[Band]
    limits: Sequence[float] = ()
    limit_label: str = "bound"


def bounded_charts(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield a chart for each judged output, inside its peak bounds where it has them."""
    first = next(iter(runs.values()))
    judged = {verdict.signal for verdict in first.verdicts.values()}
    for port in sources.judged_ports(first, ["peak", "rms", "spectrum"]):
        if port not in ("thrust", "mode"):  # These have charts of their own.
            yield _port_chart(runs, [s for s in sources.signals_of(first, port) if s in judged])


def effort_charts(result: StoredRun) -> Iterator[Chart]:
    """Yield what the control asks for and delivers, unless a requirement has it drawn already."""
    judged = sources.judged_ports(result, ["peak", "rms", "spectrum"])
    for port in ("net_thrust", "formation_command", "force_command", "torque_command"):
        if port not in judged and (signals := sources.signals_of(result, port)):
            yield _port_chart({"": result}, signals)


def _port_chart(runs: Mapping[str, StoredRun], signals: Sequence[str]) -> Chart:
    first, port = next(iter(runs.values())), sources.port_of(signals[0])
    found = [
        (sources.curve_label(label, signal, signals), result, result.envelope(signal))
        for label, result in runs.items()
        for signal in signals
        if signal in result.digested
    ]
    size = found[0][2].minimum.shape[1]
    found = [curve for curve in found if curve[2].minimum.shape[1] == size]
    panels = []
    for element, axis in enumerate(axis_titles(port, found[0][2].unit, size)):
        bands = [Band(label, colour(k), e, element) for k, (label, _, e) in enumerate(found)]
        bounds = {
            verdict.bound
            for _, result, envelope in found
            for verdict in sources.verdicts_on(result, envelope.name, element, ["peak"])
        }
        panels.append(Panel(axis, bands, [side * b for b in sorted(bounds) for side in (-1, 1)]))
    description = first.digested[signals[0]].rstrip(".")
    return timeline(runs, port, port_title(port), f"{description}. {_SCALE_NOTE}", panels)


def thrust_chart(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield the thrust of each thruster between its limits, a row for each satellite and run."""
    panels = []
    for label, result in runs.items():
        for signal in (signals := sources.signals_of(result, "thrust")):
            envelope = result.envelope(signal)
            heading = sources.curve_label(label, signal, signals)
            size = envelope.minimum.shape[1]
            bands = [Band(f"thruster {k + 1}", colour(k), envelope, k) for k in range(size)]
            limits = sources.settings(result, "thrusters", "N", "minimum", "maximum")
            ion_limits = sources.settings(result, "ion_thruster", "N", "minimum", "maximum")
            if micro := bands[:-1] if ion_limits else bands:
                panels.append(Panel(heading, micro, limits, "limits"))
            if ion_limits:
                ion = Band("ion thruster", CONTRAST, envelope, size - 1)
                panels.append(Panel(f"{heading}, ion thruster", [ion], ion_limits, "limits"))
    if panels:
        caption = "True thrust of each thruster. Double-click one in the legend to see it alone."
        yield timeline(runs, "thrust", "Thrust", caption, panels)


def estimate_charts(result: StoredRun) -> Iterator[Chart]:
    """Yield what the first satellite's flight software believes, over the truth."""
    for port, true_ports, title, caption in _ESTIMATES:
        estimate = sources.recorded(result, "gnc", port)
        parts = [sources.recorded(result, "plant", true_port) for true_port in true_ports]
        if estimate and all(parts):
            truth = functools.reduce(_plus, map(result.envelope, parts))
            curves = (
                (
                    f"estimated by {sources.member_of(estimate)}",
                    colour(1),
                    result.envelope(estimate),
                ),
                (f"true, in {sources.member_of(parts[0])}", colour(0), truth),
            )
            panels = [
                Panel(axis, [Band(*curve, element) for curve in curves])
                for element, axis in enumerate(axis_titles(port, truth.unit, 3))
            ]
            yield timeline({"": result}, port, title, caption, panels)


def _plus(fast: Envelope, slow: Envelope) -> Envelope:
    """Add a signal that hardly moves within a bucket."""
    middles = (slow.minimum + slow.maximum).T / 2
    offset = np.column_stack([np.interp(fast.time, slow.time, middle) for middle in middles])
    return replace(fast, minimum=fast.minimum + offset, maximum=fast.maximum + offset)


def timeline(
    runs: Mapping[str, StoredRun], name: str, title: str, caption: str, panels: list[Panel]
) -> Chart:
    """Stack panels over one time axis, with the faults and findings of the first run marked.

    A comparison opens on the settled part, which is where controllers differ.
    """
    result = next(iter(runs.values()))
    end_s, settled_s = result.summary["simulated_s"], result.summary["settled_s"]
    settled_s = settled_s if settled_s < end_s else 0.0
    shown_from_s = settled_s if len(runs) > 1 else 0.0
    scaled_from_s = max(shown_from_s, min(settled_s, end_s / 4))
    chart = Chart(name, title, caption, len(panels), row_height_px=130 if panels[2:] else 200)
    seconds = time_axis(chart, result, shown_from_s)
    ranges = [_range(panel, scaled_from_s) for panel in panels]
    for row, panel in enumerate(panels):
        # A signal that stays at zero borrows a neighbour's scale.
        low, high = next((each for each in (ranges[row], *ranges) if any(each)), ranges[row])
        scale, unit = prefixed(panel.bands[0].envelope.unit, max(-low, high))
        margin = 0.08 * (high - low) or 1.0
        chart.heading(row, panel.heading)
        shown = [(low - margin) * scale, (high + margin) * scale]
        chart.y_axis(row, unit, range=shown, exponentformat="power", hoverformat=".4g")
        for band in panel.bands:
            time, least, greatest = _buckets(band)
            time, least, greatest = time / seconds, least * scale, greatest * scale
            stroke = faint(band.shade, 0.8)
            chart.line(row, band.label, time, least, stroke, 1)
            if not np.array_equal(least, greatest):
                fill = faint(band.shade, 0.4)
                chart.line(
                    row, band.label, time, greatest, stroke, 1, fill="tonexty", fillcolor=fill
                )
        for limit in panel.limits:
            ends = [0, end_s / seconds]
            level = [limit * scale] * 2
            chart.line(row, panel.limit_label, ends, level, BOUND, 1.8, "dash", legendrank=1002)
        _mark_spans(chart, row, result, seconds)
    return chart


def time_axis(chart: Chart, result: StoredRun, start_s: float = 0.0) -> float:
    """Share one time axis between a chart's rows, and return the seconds in its unit."""
    end_s = result.summary["simulated_s"] or 1.0
    seconds, unit = time_unit(end_s)
    for row in range(chart.rows):
        last = row == chart.rows - 1
        label = f"Time ({unit}) since {result.summary['epoch'][:19]} UTC" if last else None
        chart.x_axis(row, label, range=[start_s / seconds, end_s / seconds], showticklabels=last)
        if row:
            chart.x_axis(row, matches="x")
    return seconds


def event_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield the modes, faults and findings as bars on the time axis."""
    if not result.events:
        return
    end_s = result.summary["simulated_s"]
    bars: dict[tuple[str, str], list[tuple[str, float, float, str]]] = {}
    for index, event in enumerate(result.events):
        later = (
            e for e in result.events[index + 1 :] if (e.kind, e.member) == ("mode", event.member)
        )
        until = event.end_s
        if until is None:
            until = next((e.time_s for e in later), end_s) if event.kind == "mode" else end_s
        lane = f"{event.member} {event.kind}"
        bars.setdefault((event.kind, event.text), []).append(
            (lane, event.time_s, min(until, end_s), event.reason and f": {plain(event.reason)}")
        )
    lanes = sorted({lane for spells in bars.values() for lane, *_ in spells})
    title, caption = (
        "Modes and faults",
        "Hover over a bar for its times, and for why a mode was entered.",
    )
    chart = Chart("events", title, caption, row_height_px=34 * len(lanes) + 10)
    seconds = time_axis(chart, result)
    chart.layout["barmode"] = "overlay"
    chart.y_axis(0, categoryarray=[plain(lane) for lane in lanes[::-1]], automargin=True)
    for index, ((kind, text), spells) in enumerate(bars.items()):
        shade = BOUND if kind == "fault" else colour(index)
        chart.add(
            0,
            text,
            type="bar",
            orientation="h",
            y=[plain(lane) for lane, *_ in spells],
            base=[start / seconds for _, start, *_ in spells],
            x=[(until - start) / seconds for _, start, until, _ in spells],
            hovertext=[f"{start:.10g} s to {until:.10g} s{why}" for _, start, until, why in spells],
            hoverinfo="text+name",
            # The outline keeps a one-minute fault visible in a ten-year run.
            marker={"color": shade, "line": {"color": shade, "width": 1.5}},
        )
    yield chart


def merge_buckets(time: Array, low: Array, high: Array, most: int) -> tuple[Array, Array, Array]:
    """Join neighbouring min-max buckets until there are at most `most`."""
    starts = np.arange(0, len(time), max(1, -(-len(time) // most)))
    if len(starts) == len(time):
        return time, low, high
    counts = np.diff(starts, append=len(time))
    middle = np.add.reduceat(time, starts) / counts
    return middle, np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _buckets(band: Band) -> tuple[Array, Array, Array]:
    envelope, element = band.envelope, band.element
    filled = ~np.isnan(envelope.minimum[:, element])  # Plotly cannot fill a band that has gaps.
    extremes = envelope.minimum[filled, element], envelope.maximum[filled, element]
    return merge_buckets(envelope.time[filled], *extremes, _MOST_BUCKETS)


def _range(panel: Panel, since_s: float) -> tuple[float, float]:
    values = [np.array([0.0, *panel.limits])]
    for band in panel.bands:
        time, low, high = _buckets(band)
        rows = time >= since_s
        values += [low[rows], high[rows]]
    joined = np.concatenate(values)
    finite = joined[np.abs(joined) < 1e30]
    return float(finite.min()), float(finite.max())


def _mark_spans(chart: Chart, row: int, result: StoredRun, seconds: float) -> None:
    end_s, settled_s = result.summary["simulated_s"], result.summary["settled_s"]
    spans = [("settling", 0.0, settled_s)] if 0.002 * end_s < settled_s < end_s else []
    spans += [
        (event.kind, event.time_s, end_s if event.end_s is None else event.end_s)
        for event in result.events
        if event.kind != "mode"
    ]
    for kind, start, end in spans[:_MOST_SPANS]:
        chart.span(row, start / seconds, end / seconds, kind, _SPANS[kind])
