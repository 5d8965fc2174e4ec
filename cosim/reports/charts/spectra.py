"""Spectra under their bounds, and the flown noise over the curves that the scenario asked for."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cosim.planning import catalogue
from cosim.reports import sources
from cosim.reports.charts import BOUND, CONTRAST, Chart, colour, faint, grouped
from cosim.reports.labels import axis_titles, port_title, unit_text
from cosim.reports.sources import Source
from cosim.results.series import Spectrum
from cosim.results.stored import StoredRun
from cosim.scenario.units import BadValue
from cosim.scenario.values import read_value
from cosim.verdicts import Verdict
from cosim.verdicts.stream import Array
from fmus.devices import noise_curves as noise
from fmus.ports import TICK_S
from orbit.errors import InputError
from orbit.readers.curve import Curve

LOG_AXIS = {"type": "log", "exponentformat": "power", "hoverformat": ".3g"}
BAND_FILL = "rgba(86,180,233,0.12)"
_CONTRASTS = {"residual_acceleration": ("drag_acceleration", "uncompensated drag")}
_NOISE_CAPTION = (
    "Each curve of the scenario, and the density of the filter that stands for it in flight. "
    f"A run warns where they are more than {noise.LARGEST_MISFIT:.0%} apart above "
    f"{1e3 * noise.WATCHED_FROM_HZ:g} mHz."
)


def spectrum_charts(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield a chart for each output with a spectral requirement, overlaying the labelled runs."""
    for port in sources.judged_ports(runs.values(), "spectrum"):
        curves = [
            (source, spectrum)
            for source in sources.of_port(runs, port, "spectrum")
            if (spectrum := spectrum_of(source.result, source.signal))
        ]
        if curves:
            yield _chart(port, curves)


def spectrum_of(result: StoredRun, signal: str) -> Spectrum | None:
    """Return a signal's spectrum, unless it was not recorded or the run is too short."""
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        spectrum = result.spectrum(signal)
        if np.isfinite(spectrum.asd).all() and spectrum.asd.any():
            return spectrum
    return None


def thin_spectrum(frequency: Array, density: Array, per_decade: int = 80) -> tuple[Array, Array]:
    """Keep the lowest and the highest point of each step of a logarithmic frequency axis."""
    shown = (frequency > 0) & (density > 0) & np.isfinite(density)
    frequency, density = frequency[shown], density[shown]
    if not len(frequency):
        return frequency, density
    step = np.floor(np.log10(frequency) * per_decade)
    order = np.lexsort((density, step))
    firsts = np.flatnonzero(np.diff(step, prepend=-np.inf))
    kept = np.zeros(len(step), dtype=bool)
    kept[order[firsts]] = kept[order[firsts - 1]] = True
    return frequency[kept], density[kept]


def fit_decades(chart: Chart, most_decades: int = 8) -> None:
    """Give log-log panels one scale: whole decades up, the data's own range across."""
    x, y = (np.concatenate([trace[axis] for trace in chart.traces]) for axis in "xy")
    top = math.ceil(np.log10(1.3 * y.max()))
    bottom = max(math.floor(np.log10(y.min())), top - most_decades)
    across = [float(np.log10(x.min())), float(np.log10(x.max()))]
    # About a tick a decade, until the reader zooms in.
    for panel in range(chart.panels):
        ticks = math.ceil(across[1] - across[0])
        chart.x_axis(panel, "Frequency", "Hz", **LOG_AXIS, range=across, nticks=ticks)
        chart.y_axis(panel, **LOG_AXIS, range=[bottom, top], nticks=top - bottom + 1)
        if panel:
            chart.x_axis(panel, matches="x")
            chart.y_axis(panel, matches="y")


def _chart(port: str, curves: Sequence[tuple[Source, Spectrum]]) -> Chart:
    """Overlay only spectra with the same bounds, so that none is shown under another's."""
    summary = curves[0][0].result.summary
    caption = (
        "True values after settling. Dots are the bins that the verdict holds to the bound."
        if summary["simulated_s"] > summary["settled_s"]
        else "True values of the whole run, start-up included: it ended before it had settled."
    )
    groups = grouped(curves, lambda curve: (curve[1].asd.shape[1], curve[0].bounds("spectrum")))
    sizes = [size for size, _ in groups]
    title = f"{port_title(port)}: spectrum"
    chart = Chart(f"{port}_spectrum", title, caption, sum(sizes), min(max(sizes), 3))
    chart.requirements = [v.name for source, _ in curves for v in source.verdicts("spectrum")]
    shades = {source: colour(k) for k, (source, _) in enumerate(curves)}
    contrast_port, contrast_label = _CONTRASTS.get(port, ("", ""))
    for number, alike in enumerate(groups.values()):
        first, example = alike[0]
        whose = f": {', '.join(source.label for source, _ in alike)}" * (len(groups) > 1)
        contrast = spectrum_of(first.result, f"{sources.member_of(first.signal)}/{contrast_port}")
        for element, axis in enumerate(axis_titles(port, example.unit, sizes[number])):
            panel, bounds = sum(sizes[:number]) + element, {}
            for source, spectrum in alike:
                label, shade = source.label, shades[source]
                points = thin_spectrum(spectrum.frequency, spectrum.asd[:, element])
                chart.line(panel, label, *points, shade)
                for verdict in source.verdicts("spectrum"):
                    if verdict.element in (element, None):
                        bounds[verdict.band_hz, verdict.curve or verdict.bound] = verdict
                        _draw_bins(chart, panel, label, source.result.judged(verdict.name), shade)
                    if verdict.element == element:
                        _draw_tone(chart, panel, verdict)
            heading = (axis + whose).lstrip(": ")
            chart.heading(panel, heading if bounds else f"{heading} (no spectral bound)")
            if contrast:
                points = thin_spectrum(contrast.frequency, contrast.asd[:, element])
                chart.line(panel, contrast_label, *points, CONTRAST, legendrank=1001)
            for verdict in bounds.values():
                # Among adjoining bands, the one with the lowest bound is the measurement band.
                lowest = verdict.bound == min(other.bound for other in bounds.values())
                _draw_bound(chart, panel, verdict, shade=lowest)
            chart.y_axis(panel, "ASD", unit_text(example.unit))
    fit_decades(chart)
    return chart


def _draw_bins(chart: Chart, panel: int, label: str, bins: Spectrum | None, shade: str) -> None:
    if bins is None:
        return
    density = bins.asd.reshape(len(bins.frequency), -1).max(axis=1)
    shown = np.isfinite(density) & (density > 0)
    marker = {"color": shade, "size": 5, "line": {"color": "white", "width": 0.5}}
    chart.add(
        panel, label, x=bins.frequency[shown], y=density[shown], mode="markers", marker=marker
    )


def _draw_tone(chart: Chart, panel: int, verdict: Verdict) -> None:
    """Mark the height of a tone's line, which the averaged spectrum does not reach."""
    if verdict.tone and verdict.value and verdict.tone.frequency_hz == verdict.worst_frequency_hz:
        place = {"x": np.array([verdict.worst_frequency_hz]), "y": np.array([verdict.value])}
        marker = {"color": BOUND, "size": 10, "symbol": "triangle-down"}
        chart.add(panel, "tone, in its line", **place, mode="markers", marker=marker)


def _draw_bound(chart: Chart, panel: int, verdict: Verdict, shade: bool) -> None:
    assert verdict.band_hz is not None
    (low, high), points = verdict.band_hz, verdict.curve or ((1.0, verdict.bound),)
    corners = np.array([low, *(f for f, _ in points if low < f < high), high])
    bound = Curve(*zip(*points, strict=True))(corners)
    chart.line(panel, "bound", corners, bound, BOUND, 2.5, legendrank=1002)
    if shade:
        chart.span(panel, *verdict.band_hz, "measurement band", BAND_FILL)


def stated_curves(result: StoredRun, name: str) -> tuple[Curve, ...]:
    """Return the curves that a run's scenario gives for a noise key."""
    table, _, short = name.partition(".")
    if (written := sources.stated_table(result, table).get(short)) is None:
        return ()
    try:
        return read_value(catalogue.noise_curves()[name].key, written, result.folder)
    except BadValue as bad:
        raise InputError(f"{result.folder}: the stored {name} is damaged, {bad}") from None


def noise_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield a panel for each key that has a curve."""
    known = catalogue.noise_curves()
    stated = {name: curves for name in known if (curves := stated_curves(result, name))}
    if not stated:
        return
    chart = Chart("noise_curves", "Noise curves", _NOISE_CAPTION, len(stated), 3, 240)
    tick_s = next(
        m["period_s"] for m in result.summary["system"]["members"] if m["role"] == "plant"
    )
    for panel, (name, curves) in enumerate(stated.items()):
        step_s = max(tick_s, TICK_S * known[name].signal.every)
        for k, curve in enumerate(dict.fromkeys(curves)):
            frequency = noise.frequencies_for(curve, step_s)
            flown = noise.fitted(curve, step_s).density(frequency, step_s)
            whose = f" {curves.index(curve) + 1}" * (len(curves) > 1)
            chart.line(
                panel, f"curve{whose}", frequency, curve(frequency), faint(colour(k), 0.35), 6
            )
            chart.line(panel, f"flown{whose}", frequency, flown, colour(k))
        chart.heading(panel, name)
        chart.x_axis(panel, "Frequency", "Hz", **LOG_AXIS, nticks=6)
        chart.y_axis(panel, "ASD", unit_text(known[name].key.unit), **LOG_AXIS)
    yield chart
