"""Signals against time, drawn as the band between their extremes so that no peak is lost."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.reports import sources
from cosim.reports.charts import BOUND, CONTRAST, Chart, colour, faint, grouped, plain
from cosim.reports.labels import axis_titles, clock, port_title, prefixed, quantity_text, time_text
from cosim.reports.sources import Source, settled_s
from cosim.results.stored import StoredRun
from cosim.simulation.envelope import merge_buckets
from cosim.verdicts.stream import Array

_MOST_BUCKETS = 1000
_MOST_THRUSTERS_IN_A_PANEL = 8
_FARTHEST_LIMIT = 4
"""A limit that is more times the signal's size is left off the scale, which it would flatten."""
_JUDGED = ("peak", "mean", "rms", "spectrum")
_SPANS = {
    "settling": "rgba(120,120,120,0.13)",
    "fault": "rgba(193,18,31,0.12)",
    "finding": "rgba(106,61,154,0.09)",
}
_MOST_SPANS = 100
_SCALE_NOTE = "The scale leaves out the start-up; double-click to see all."
_ESTIMATES = {
    ("linear_disturbance_estimate", "drag_acceleration", "linear_bias"): (
        "Linear disturbance: estimated and true",
        "The truth is drag plus the accelerometer's bias. The estimate also takes in radiation "
        "pressure and the thrusters' errors.",
    ),
    ("angular_disturbance_estimate", "angular_disturbance"): (
        "Angular disturbance: estimated and true",
        "The estimate also takes in the thrusters' errors and any bias not yet calibrated.",
    ),
    ("angular_bias_estimate", "angular_bias"): (
        "Angular accelerometer bias: calibrated and true",
        "The flight software finds the bias in its calibration mode.",
    ),
}
"""A title and a caption, by the output of `gnc` and those of `sat` whose sum it estimates."""


class Band(NamedTuple):
    """A signal's least and greatest values and their times, by side, bucket and maybe element."""

    source: Source
    unit: str
    time: Array
    value: Array
    label: str = ""
    shade: str = ""

    def element(self, k: int, label: str, shade: str) -> "Band":
        """Return one element, as a curve of a panel."""
        filled = ~np.isnan(self.value[0, :, k])  # Plotly cannot fill a band that has gaps.
        time, value = self.time[:, filled, k], self.value[:, filled, k]
        return Band(self.source, self.unit, time, value, label, shade)


class Panel(NamedTuple):
    """One row of a timeline."""

    heading: str
    bands: list[Band]
    limits: Sequence[float] = ()
    limit_label: str = "bound"
    owners: str = ""
    """Whose curves these are, where other panels have others'."""


def extremes_of(source: Source) -> Band:
    """Return a signal's envelope in few enough buckets to draw, with each extreme at its time."""
    envelope = source.result.envelope(source.signal)
    parts = envelope.minimum, envelope.maximum, envelope.minimum_time, envelope.maximum_time
    count = math.ceil(len(envelope.time) / _MOST_BUCKETS) or 1
    value, time = np.split(merge_buckets(np.stack(parts, axis=1), count).swapaxes(0, 1), 2)
    # An older digest has no times of its own, but its verdicts have those of their peaks.
    for verdict in source.verdicts("peak"):
        if verdict.worst_time_s is not None:
            bucket = np.searchsorted(envelope.time[::count], verdict.worst_time_s, side="right") - 1
            time[:, bucket][np.abs(value[:, bucket]) == verdict.value] = verdict.worst_time_s
    return Band(source, envelope.unit, time, value)


def bounded_charts(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield a chart for each judged output, inside its peak bounds where it has them."""
    for port, found in sources.judged(runs, *_JUDGED).items():
        if port not in ("thrust", "mode"):  # These have charts of their own.
            yield _port_chart(port, found)


def effort_charts(runs: Mapping[str, StoredRun], *ports: str) -> Iterator[Chart]:
    """Yield what the control asks for and uses, unless a requirement has it drawn already."""
    for port in ports:
        if port not in sources.judged(runs, *_JUDGED) and (found := sources.of_port(runs, port)):
            yield _port_chart(port, found)


def _port_chart(port: str, found: list[Source]) -> Chart:
    """Overlay only signals with the same bounds and faults, so that none is shown another's."""

    def setting(band: Band) -> tuple[object, ...]:
        faults = tuple((e.time_s, e.end_s, e.text) for e in band.source.events("fault"))
        settled = band.source.result.summary["settled_s"]
        return band.value.shape[2], band.source.bounds("peak"), faults, settled

    panels, groups = [], grouped(map(extremes_of, found), setting).values()
    for alike in groups:
        first, peaks = alike[0], alike[0].source.verdicts("peak")
        whose = ", ".join(each.source.label for each in alike) if len(groups) > 1 else ""
        for k, axis in enumerate(axis_titles(port, first.unit, first.value.shape[2])):
            bands = [b.element(k, b.source.label, colour(found.index(b.source))) for b in alike]
            bounds = sorted({v.bound for v in peaks if v.element in (k, None)})
            limits = [side * bound for bound in bounds for side in (-1, 1)]
            panels.append(Panel(axis, bands, limits, owners=whose))
    description = found[0].result.digested[found[0].signal].rstrip(".")
    return _timeline(port, port_title(port), f"{description}. {_SCALE_NOTE}", panels)


def thrust_chart(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield the thrust of each thruster between its limits, in rows for each satellite and run."""
    panels = []
    for source in sources.of_port(runs, "thrust"):
        thrust = extremes_of(source)
        limits, ion_limits = (
            sources.quantities(source.result, "N", f"{table}.minimum", f"{table}.maximum")
            for table in ("thrusters", "ion_thruster")
        )
        count = thrust.value.shape[2] - bool(ion_limits)
        rows = -(-count // _MOST_THRUSTERS_IN_A_PANEL)
        for some in np.array_split(range(count), rows) if count else ():
            which = f", thrusters {some[0] + 1} to {some[-1] + 1}" * (rows > 1)
            bands = [thrust.element(k, f"thruster {k + 1}", colour(k)) for k in some]
            panels.append(Panel(source.label + which, bands, limits, "limit"))
        if ion_limits:
            ion = thrust.element(count, "ion thruster", CONTRAST)
            panels.append(Panel(f"{source.label}, ion thruster", [ion], ion_limits, "limit"))
    if panels:
        caption = "True thrust of each thruster. Double-click one in the legend to see it alone."
        yield _timeline("thrust", "Thrust", caption, panels)


def estimate_charts(result: StoredRun) -> Iterator[Chart]:
    """Yield what the first satellite's flight software believes, over the truth."""
    for (port, *true_ports), (title, caption) in _ESTIMATES.items():
        signals = [sources.recorded(result, "gnc", port)]
        signals += (sources.recorded(result, "plant", true_port) for true_port in true_ports)
        if not all(signals):
            continue
        found = (Source(first.partition("/")[0], result, first) for first, *_ in signals)
        estimate, truth, *biases = map(extremes_of, found)
        panels = []
        for k, axis in enumerate(axis_titles(port, truth.unit, 3)):
            true = truth.element(k, f"true, in {truth.source.label}", colour(0))
            for bias in biases:  # It hardly moves within a bucket.
                middles = bias.time[..., k].mean(axis=0), bias.value[..., k].mean(axis=0)
                true.value[:] += np.interp(true.time, *middles)
            believed = estimate.element(k, f"estimated by {estimate.source.label}", colour(1))
            panels.append(Panel(axis, [believed, true]))
        yield _timeline(port, title, caption, panels)


def _timeline(name: str, title: str, caption: str, panels: list[Panel]) -> Chart:
    """Stack panels over one time axis, each marked with the faults and findings of its signals.

    A comparison opens on the settled part, which is where controllers differ.
    """
    shown = dict.fromkeys(band.source for panel in panels for band in panel.bands)
    runs = {source.result for source in shown}
    end_s = max(run.summary["simulated_s"] for run in runs)
    faults = [event.time_s for source in shown for event in source.events("fault")]
    start_s = min(*map(settled_s, runs), *faults) if len(runs) > 1 else 0.0
    height = 130 if panels[2:] else 200
    chart = Chart(name, title, caption, len(panels), row_height_px=height, shared_x=True)
    chart.requirements = [verdict.name for source in shown for verdict in source.verdicts()]
    seconds = _time_axis(chart, start_s, end_s)
    ranges = [_range(panel, start_s) for panel in panels]
    for row, panel in enumerate(panels):
        # A signal that stays at zero borrows a neighbour's scale.
        low, high = next((each for each in (ranges[row], *ranges) if any(each)), ranges[row])
        scale, unit = prefixed(panel.bands[0].unit, max(-low, high))
        margin = 0.08 * (high - low) or 1.0
        beyond = [quantity_text(x, panel.bands[0].unit) for x in panel.limits if x > high]
        note = f" ({panel.limit_label} {beyond[0]} off scale)" if beyond else ""
        chart.heading(row, f"{panel.heading}{note}: {panel.owners}".strip(": "))
        reach = [(low - margin) * scale, (high + margin) * scale]
        chart.y_axis(row, unit=unit, range=reach, exponentformat="power", hoverformat=".4g")
        for band in panel.bands:
            time, value, stroke = band.time / seconds, band.value * scale, faint(band.shade, 0.8)
            chart.line(row, band.label, time[0], value[0], stroke, 1)
            if not np.array_equal(*value):
                fill = {"fill": "tonexty", "fillcolor": faint(band.shade, 0.4)}
                chart.line(row, band.label, time[1], value[1], stroke, 1, **fill)
        for limit in panel.limits:
            ends, level = [0, end_s / seconds], [limit * scale] * 2
            chart.line(row, panel.limit_label, ends, level, BOUND, 1.8, "dash", legendrank=1002)
        _mark_spans(chart, row, panel, seconds)
    return chart


def _time_axis(chart: Chart, start_s: float, end_s: float) -> float:
    """Give every panel the page's clock, and return the seconds in its unit."""
    seconds, unit = clock(end_s)
    reach = [start_s / seconds, (end_s or 1.0) / seconds]
    for panel in range(chart.panels):
        chart.x_axis(panel, "Time", unit, range=reach, tickformat=",.7~r")
    return seconds


def event_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield the modes, faults and findings as bars on the time axis."""
    end_s, until = result.summary["simulated_s"], {}
    by_lane = grouped(result.events, lambda event: plain(f"{event.member} {event.kind}"))
    for lane, events in by_lane.items():
        # A mode lasts until its member's next one.
        for event, next_s in zip(events, [*(e.time_s for e in events[1:]), end_s], strict=True):
            own_s = next_s if event.kind == "mode" else end_s
            until[event] = lane, min(own_s if event.end_s is None else event.end_s, end_s)
    if not by_lane:
        return
    caption = "Hover over a bar for its times, and for why a mode was entered."
    chart = Chart("events", "Modes and faults", caption, row_height_px=34 * len(by_lane) + 10)
    modes = sources.of_port({"": result}, "mode")
    chart.requirements = [verdict.name for source in modes for verdict in source.verdicts()]
    seconds = _time_axis(chart, 0.0, end_s)
    chart.layout["barmode"] = "overlay"
    chart.y_axis(0, categoryarray=sorted(by_lane, reverse=True), automargin=True)
    for index, events in enumerate(grouped(result.events, lambda e: (e.kind, e.text)).values()):
        shade = BOUND if events[0].kind == "fault" else colour(index)
        spells = [(e.time_s, until[e][1], e.reason and f": {plain(e.reason)}") for e in events]
        chart.add(
            0,
            events[0].text,
            type="bar",
            orientation="h",
            y=[until[event][0] for event in events],
            base=[start / seconds for start, _, _ in spells],
            x=[(end - start) / seconds for start, end, _ in spells],
            hovertext=[f"{time_text(a, end_s)} to {time_text(b, end_s)}{w}" for a, b, w in spells],
            hoverinfo="text+name",
            # The outline keeps a one-minute fault visible in a ten-year run.
            marker={"color": shade, "line": {"color": shade, "width": 1.5}},
        )
    yield chart


def _range(panel: Panel, start_s: float) -> tuple[float, float]:
    """Return the span of zero, of the values after the start-up, and of the limits near them."""
    values = np.zeros(1)
    for band in panel.bands:
        result, time, value = band.source.result, band.time, band.value
        since_s = max(start_s, min(settled_s(result), result.summary["simulated_s"] / 4))
        values = np.append(values, value[(time >= since_s) & (np.abs(value) < 1e30)])
    farthest = _FARTHEST_LIMIT * np.abs(values).max() or np.inf
    values = np.append(values, [limit for limit in panel.limits if abs(limit) <= farthest])
    return float(values.min()), float(values.max())


def _mark_spans(chart: Chart, row: int, panel: Panel, seconds: float) -> None:
    """Shade the settling, faults and findings. Name the owners of any that not all curves have."""
    shown = dict.fromkeys(band.source for band in panel.bands)
    owners: dict[tuple[str, float, float], dict[str, None]] = {}
    for source in shown:
        end_s, settled = source.result.summary["simulated_s"], settled_s(source.result)
        spans = [("settling", 0.0, settled)] if settled > 0.002 * end_s else []
        for event in source.events("fault") + source.events("finding"):
            spans.append((event.kind, event.time_s, end_s if event.end_s is None else event.end_s))
        for span in spans[: _MOST_SPANS // len(shown)]:
            owners.setdefault(span, {})[source.label] = None
    for (kind, start, end), labels in owners.items():
        label = kind if len(labels) == len(shown) else f"{kind} of {', '.join(labels)}"
        chart.span(row, start / seconds, end / seconds, label, _SPANS[kind])
