"""Signals against time, drawn as the band between their extremes so that no peak is lost."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.reports import sources
from cosim.reports.charts import BOUND, CONTRAST, Chart, colour, faint, grouped, plain
from cosim.reports.labels import axis_titles, clock, port_title, prefixed, quantity_text, time_text
from cosim.reports.sources import Source
from cosim.results.stored import StoredRun
from cosim.verdicts.stream import Array

_MOST_BUCKETS = 1000
_ROWS_READ_AT_ONCE = 100_000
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
class Extremes:
    """A signal's least and greatest values, and their times, by side, bucket and element."""

    source: Source
    unit: str
    time: Array
    value: Array

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(self.value.shape[2])


@dataclass(frozen=True)
class Band:
    """One element of a signal, as a curve of a panel."""

    label: str
    shade: str
    extremes: Extremes
    element: int

    def sides(self) -> tuple[Array, Array]:
        """Return the times and the values, with a row for the least and one for the greatest."""
        time, value = self.extremes.time[..., self.element], self.extremes.value[..., self.element]
        filled = ~np.isnan(value[0])  # Plotly cannot fill a band that has gaps.
        return time[:, filled], value[:, filled]


@dataclass(frozen=True)
class Panel:
    """One row of a timeline."""

    heading: str
    bands: list[Band]
    limits: Sequence[float] = ()
    limit_label: str = "bound"
    owners: str = ""
    """Whose curves these are, where other panels have others'."""


def extremes_of(source: Source) -> Extremes:
    """Place each extreme of a signal's envelope at the time when it occurred.

    A peak that a verdict names has its exact time. Any other has that of the recorded row that
    stands out in its bucket, or else the bucket's end, so that it does not precede its cause.
    """
    result, signal = source.result, source.signal
    envelope, end_s = result.envelope(signal), result.summary["simulated_s"]
    starts, *sides = merge_buckets(envelope.time, envelope.minimum, envelope.maximum, _MOST_BUCKETS)
    value = np.stack(sides)
    ends = starts if np.array_equal(value[0], value[1]) else np.append(starts, end_s)[1:]
    time = np.zeros_like(value) + ends[:, None]
    if signal in result and ends is not starts:
        parts = 1 + int(end_s / (step_s := sources.step_of(result, signal)) / _ROWS_READ_AT_ONCE)
        for part in np.array_split(np.arange(len(starts)), min(parts, len(starts))):
            if len(rows := result.signal(signal, starts[part[0]], ends[part[-1]] + step_s)):
                edges = np.searchsorted(rows.time, [starts[part], ends[part]])
                first, last = edges.clip(max=len(rows) - 1)[..., None]
                within = np.minimum(first + np.arange((last - first).max() + 1), last)
                values = rows.values.reshape(len(rows), -1)[within]
                picks = np.fmin(values, np.inf).argmin(1), np.fmax(values, -np.inf).argmax(1)
                found = rows.time[first + np.stack(picks)]
                time[:, part] = found.clip(starts[part, None], ends[part, None])
    for verdict in source.verdicts("peak"):
        if verdict.worst_time_s is not None:
            bucket = np.searchsorted(starts, verdict.worst_time_s, side="right") - 1
            time[:, bucket][np.abs(value[:, bucket]) == verdict.value] = verdict.worst_time_s
    return Extremes(source, envelope.unit, time, value)


def merge_buckets(time: Array, low: Array, high: Array, most: int) -> tuple[Array, Array, Array]:
    """Join neighbouring min-max buckets until there are at most `most`. Times are their starts."""
    starts = np.arange(0, len(time), max(1, -(-len(time) // most)))
    if len(starts) == len(time):
        return time, low, high
    return time[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def bounded_charts(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield a chart for each judged output, inside its peak bounds where it has them."""
    for port in sources.judged_ports(runs.values(), *_JUDGED):
        if port not in ("thrust", "mode"):  # These have charts of their own.
            yield _port_chart(port, sources.of_port(runs, port, *_JUDGED))


def effort_charts(runs: Mapping[str, StoredRun], *ports: str) -> Iterator[Chart]:
    """Yield what the control asks for and uses, unless a requirement has it drawn already."""
    judged = sources.judged_ports(runs.values(), *_JUDGED)
    for port in ports:
        if port not in judged and (found := sources.of_port(runs, port)):
            yield _port_chart(port, found)


def _port_chart(port: str, found: Sequence[Source]) -> Chart:
    """Overlay only signals with the same bounds and faults, so that none is shown another's."""

    def setting(curve: tuple[int, Extremes]) -> tuple[object, ...]:
        source, size = curve[1].source, curve[1].size
        faults = tuple((e.time_s, e.end_s, e.text) for e in source.events("fault"))
        return size, source.bounds("peak"), faults, source.result.summary["settled_s"]

    panels, groups = [], grouped(enumerate(map(extremes_of, found)), setting).values()
    for alike in groups:
        first = alike[0][1]
        peaks = first.source.verdicts("peak")
        whose = ", ".join(each.source.label for _, each in alike) if len(groups) > 1 else ""
        for element, axis in enumerate(axis_titles(port, first.unit, first.size)):
            bands = [Band(each.source.label, colour(k), each, element) for k, each in alike]
            bounds = {v.bound for v in peaks if v.element in (element, None)}
            limits = [side * bound for bound in sorted(bounds) for side in (-1, 1)]
            panels.append(Panel(axis, bands, limits, owners=whose))
    description = found[0].result.digested[found[0].signal].rstrip(".")
    return timeline(port, port_title(port), f"{description}. {_SCALE_NOTE}", panels)


def thrust_chart(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield the thrust of each thruster between its limits, in rows for each satellite and run."""
    panels = []
    for source in sources.of_port(runs, "thrust"):
        thrust = extremes_of(source)
        limits = sources.settings(source.result, "thrusters", "N", "minimum", "maximum")
        ion_limits = sources.settings(source.result, "ion_thruster", "N", "minimum", "maximum")
        count = thrust.size - bool(ion_limits)
        rows = -(-count // _MOST_THRUSTERS_IN_A_PANEL)
        for some in np.array_split(range(count), rows) if count else ():
            which = f", thrusters {some[0] + 1} to {some[-1] + 1}" * (rows > 1)
            bands = [Band(f"thruster {k + 1}", colour(k), thrust, k) for k in some]
            panels.append(Panel(source.label + which, bands, limits, "limit"))
        if ion_limits:
            ion = Band("ion thruster", CONTRAST, thrust, count)
            panels.append(Panel(f"{source.label}, ion thruster", [ion], ion_limits, "limit"))
    if panels:
        caption = "True thrust of each thruster. Double-click one in the legend to see it alone."
        yield timeline("thrust", "Thrust", caption, panels)


def estimate_charts(result: StoredRun) -> Iterator[Chart]:
    """Yield what the first satellite's flight software believes, over the truth."""
    for port, true_ports, title, caption in _ESTIMATES:
        signals = [sources.recorded(result, "gnc", port)]
        signals += (sources.recorded(result, "plant", true_port) for true_port in true_ports)
        if all(signals):
            estimate, *parts = (
                extremes_of(Source(sources.member_of(signal), result, signal)) for signal in signals
            )
            truth = functools.reduce(_plus, parts)
            curves = (
                (f"estimated by {estimate.source.label}", colour(1), estimate),
                (f"true, in {truth.source.label}", colour(0), truth),
            )
            panels = [
                Panel(axis, [Band(*curve, element) for curve in curves])
                for element, axis in enumerate(axis_titles(port, truth.unit, 3))
            ]
            yield timeline(port, title, caption, panels)


def _plus(fast: Extremes, slow: Extremes) -> Extremes:
    """Add a signal that hardly moves within a bucket."""
    times, middles = slow.time.mean(axis=0).T, slow.value.mean(axis=0).T
    offsets = [np.interp(fast.time[..., k], times[k], middles[k]) for k in range(fast.size)]
    return replace(fast, value=fast.value + np.stack(offsets, axis=-1))


def timeline(name: str, title: str, caption: str, panels: list[Panel]) -> Chart:
    """Stack panels over one time axis, each marked with the faults and findings of its signals.

    A comparison opens on the settled part, which is where controllers differ.
    """
    shown = [band.extremes.source for panel in panels for band in panel.bands]
    runs = {source.result for source in shown}
    end_s = max(run.summary["simulated_s"] for run in runs)
    faults = [event.time_s for source in shown for event in source.events("fault")]
    start_s = min(*map(_settled_s, runs), *faults) if len(runs) > 1 else 0.0
    height = 130 if panels[2:] else 200
    chart = Chart(name, title, caption, len(panels), row_height_px=height, shared_x=True)
    chart.requirements = [verdict.name for source in shown for verdict in source.verdicts()]
    seconds = time_axis(chart, start_s, end_s)
    ranges = [_range(panel, start_s) for panel in panels]
    for row, panel in enumerate(panels):
        # A signal that stays at zero borrows a neighbour's scale.
        low, high = next((each for each in (ranges[row], *ranges) if any(each)), ranges[row])
        own_unit = panel.bands[0].extremes.unit
        scale, unit = prefixed(own_unit, max(-low, high))
        margin = 0.08 * (high - low) or 1.0
        beyond = [quantity_text(limit, own_unit) for limit in panel.limits if limit > high]
        note = f" ({panel.limit_label} {beyond[0]} off scale)" if beyond else ""
        chart.heading(row, f"{panel.heading}{note}: {panel.owners}".strip(": "))
        reach = [(low - margin) * scale, (high + margin) * scale]
        chart.y_axis(row, unit=unit, range=reach, exponentformat="power", hoverformat=".4g")
        for band in panel.bands:
            time, value = band.sides()
            time, value, stroke = time / seconds, value * scale, faint(band.shade, 0.8)
            chart.line(row, band.label, time[0], value[0], stroke, 1)
            if not np.array_equal(*value):
                fill = faint(band.shade, 0.4)
                chart.line(
                    row, band.label, time[1], value[1], stroke, 1, fill="tonexty", fillcolor=fill
                )
        for limit in panel.limits:
            ends = [0, end_s / seconds]
            level = [limit * scale] * 2
            chart.line(row, panel.limit_label, ends, level, BOUND, 1.8, "dash", legendrank=1002)
        _mark_spans(chart, row, panel, seconds)
    return chart


def time_axis(chart: Chart, start_s: float, end_s: float) -> float:
    """Give every panel the page's clock, and return the seconds in its unit."""
    seconds, unit = clock(end_s)
    reach = [start_s / seconds, (end_s or 1.0) / seconds]
    for panel in range(chart.panels):
        chart.x_axis(panel, "Time", unit, range=reach, tickformat=",.7~r")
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
    modes = sources.of_port({"": result}, "mode")
    chart.requirements = [verdict.name for source in modes for verdict in source.verdicts()]
    seconds = time_axis(chart, 0.0, end_s)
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
            hovertext=[
                f"{time_text(start, end_s)} to {time_text(until, end_s)}{why}"
                for _, start, until, why in spells
            ],
            hoverinfo="text+name",
            # The outline keeps a one-minute fault visible in a ten-year run.
            marker={"color": shade, "line": {"color": shade, "width": 1.5}},
        )
    yield chart


def _settled_s(result: StoredRun) -> float:
    """Return when a run had settled, or zero if it ended before that."""
    settled_s = result.summary["settled_s"]
    return settled_s if settled_s < result.summary["simulated_s"] else 0.0


def _range(panel: Panel, start_s: float) -> tuple[float, float]:
    """Return the span of zero, of the values after the start-up, and of the limits near them."""
    values = [np.zeros(1)]
    for band in panel.bands:
        (time, value), result = band.sides(), band.extremes.source.result
        since_s = max(start_s, min(_settled_s(result), result.summary["simulated_s"] / 4))
        values.append(value[(time >= since_s) & (np.abs(value) < 1e30)])
    joined = np.concatenate(values)
    farthest = _FARTHEST_LIMIT * np.abs(joined).max() or np.inf
    joined = np.append(joined, [limit for limit in panel.limits if abs(limit) <= farthest])
    return float(joined.min()), float(joined.max())


def _mark_spans(chart: Chart, row: int, panel: Panel, seconds: float) -> None:
    """Shade the settling, faults and findings. Name the owners of any that not all curves have."""
    shown = dict.fromkeys(band.extremes.source for band in panel.bands)
    owners: dict[tuple[str, float, float], dict[str, None]] = {}
    for source in shown:
        end_s, settled_s = source.result.summary["simulated_s"], _settled_s(source.result)
        spans = [("settling", 0.0, settled_s)] if settled_s > 0.002 * end_s else []
        spans += [
            (event.kind, event.time_s, end_s if event.end_s is None else event.end_s)
            for kind in ("fault", "finding")
            for event in source.events(kind)
        ]
        for span in spans[: _MOST_SPANS // len(shown)]:
            owners.setdefault(span, {})[source.label] = None
    for (kind, start, end), labels in owners.items():
        label = kind if len(labels) == len(shown) else f"{kind} of {', '.join(labels)}"
        chart.span(row, start / seconds, end / seconds, label, _SPANS[kind])
