"""Spectra under their bounds, and the flown noise over the curves that the scenario asked for."""

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator, Mapping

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

BAND_FILL = "rgba(86,180,233,0.12)"
_NOISE_CAPTION = (
    "Each curve of the scenario, and the density of the filter that stands for it in flight. "
    f"A run warns where they are more than {noise.LARGEST_MISFIT:.0%} apart above "
    f"{1e3 * noise.WATCHED_FROM_HZ:g} mHz."
)


def spectrum_charts(runs: Mapping[str, StoredRun]) -> Iterator[Chart]:
    """Yield a chart for each output with a spectral requirement, overlaying the labelled runs."""
    for port, found in sources.judged(runs, "spectrum").items():
        if spectra := {s: spectrum for s in found if (spectrum := spectrum_of(s.result, s.signal))}:
            yield _chart(port, spectra)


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


def fit_decades(chart: Chart, unit: str, most_decades: int = 8) -> None:
    """Give log-log panels one scale: whole decades up, the data's own range across."""
    x, y = (np.concatenate([trace[axis] for trace in chart.traces]) for axis in "xy")
    top = math.ceil(np.log10(1.3 * y.max()))
    bottom = max(math.floor(np.log10(y.min())), top - most_decades)
    across = np.log10([x.min(), x.max()]).tolist()
    for panel in range(chart.panels):
        chart.spectral_axes(panel, unit, [bottom, top])
        # About a tick a decade, until the reader zooms in.
        chart.x_axis(panel, range=across, nticks=math.ceil(across[1] - across[0]))
        chart.y_axis(panel, nticks=top - bottom + 1)
        if panel:
            chart.x_axis(panel, matches="x")
            chart.y_axis(panel, matches="y")


def _chart(port: str, spectra: Mapping[Source, Spectrum]) -> Chart:
    """Overlay only spectra with the same bounds, so that none is shown under another's."""
    first, example = next(iter(spectra.items()))
    caption = (
        "True values after settling. Dots are the bins that the verdict holds to the bound."
        if first.result.summary["simulated_s"] > first.result.summary["settled_s"]
        else "True values of the whole run, start-up included: it ended before it had settled."
    )
    groups = grouped(spectra, lambda s: (spectra[s].asd.shape[1], s.bounds("spectrum")))
    sizes, title = [size for size, _ in groups], f"{port_title(port)}: spectrum"
    chart = Chart(f"{port}_spectrum", title, caption, sum(sizes), min(max(sizes), 3))
    chart.requirements = [v.name for source in spectra for v in source.verdicts("spectrum")]
    shades, panels = {source: colour(k) for k, source in enumerate(spectra)}, itertools.count()
    for size, alike in zip(sizes, groups.values(), strict=True):
        whose = f": {', '.join(source.label for source in alike)}" * (len(groups) > 1)
        drag = port == "residual_acceleration" and spectrum_of(
            alike[0].result, alike[0].signal.replace(port, "drag_acceleration")
        )
        for k, axis in enumerate(axis_titles(port, example.unit, size)):
            panel, bounds = next(panels), {}
            for source in alike:
                points = thin_spectrum(spectra[source].frequency, spectra[source].asd[:, k])
                chart.line(panel, source.label, *points, shades[source])
                for verdict in (v for v in source.verdicts("spectrum") if v.element in (k, None)):
                    bounds[verdict.band_hz, verdict.curve or verdict.bound] = verdict
                    _draw_judged(chart, panel, source, verdict, shades[source])
            chart.heading(
                panel, (axis + whose).lstrip(": ") + " (no spectral bound)" * (not bounds)
            )
            if drag:
                points = thin_spectrum(drag.frequency, drag.asd[:, k])
                chart.line(panel, "uncompensated drag", *points, CONTRAST, legendrank=1001)
            _draw_bounds(chart, panel, bounds.values())
    fit_decades(chart, unit_text(example.unit))
    return chart


def _draw_judged(chart: Chart, panel: int, source: Source, verdict: Verdict, shade: str) -> None:
    """Mark the judged bins, and the height of a tone's line, which their average does not reach."""
    if bins := source.result.judged(verdict.name):
        density = bins.asd.reshape(len(bins.frequency), -1).max(axis=1)
        shown = np.isfinite(density) & (density > 0)
        marker = {"color": shade, "size": 5, "line": {"color": "white", "width": 0.5}}
        chart.dots(panel, source.label, bins.frequency[shown], density[shown], marker)
    is_tone = verdict.tone and verdict.tone.frequency_hz == verdict.worst_frequency_hz
    if is_tone and verdict.value and verdict.element is not None:
        marker = {"color": BOUND, "size": 10, "symbol": "triangle-down"}
        chart.dots(
            panel, "tone, in its line", [verdict.worst_frequency_hz], [verdict.value], marker
        )


def _draw_bounds(chart: Chart, panel: int, verdicts: Collection[Verdict]) -> None:
    for verdict in verdicts:
        assert verdict.band_hz is not None
        (low, high), points = verdict.band_hz, verdict.curve or ((1.0, verdict.bound),)
        corners = np.array([low, *(f for f, _ in points if low < f < high), high])
        bound = Curve(*zip(*points, strict=True))(corners)
        chart.line(panel, "bound", corners, bound, BOUND, 2.5, legendrank=1002)
        # Among adjoining bands, the one with the lowest bound is the measurement band.
        if verdict.bound == min(other.bound for other in verdicts):
            chart.span(panel, low, high, "measurement band", BAND_FILL)


def stated_curves(result: StoredRun, name: str) -> tuple[Curve, ...]:
    """Return the curves that a run's scenario gives for a noise key."""
    if (written := sources.stated(result, name)) is None:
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
    tick_s = sources.member(result, result.members("plant")[0])["period_s"]
    for panel, (name, curves) in enumerate(stated.items()):
        step_s = max(tick_s, TICK_S * known[name].signal.every)
        for k, curve in enumerate(dict.fromkeys(curves)):
            frequency = noise.frequencies_for(curve, step_s)
            flown = noise.fitted(curve, step_s).density(frequency, step_s)
            whose, pale = f" {curves.index(curve) + 1}" * (len(curves) > 1), faint(colour(k), 0.35)
            chart.line(panel, f"curve{whose}", frequency, curve(frequency), pale, 6)
            chart.line(panel, f"flown{whose}", frequency, flown, colour(k))
        chart.heading(panel, name)
        chart.spectral_axes(panel, unit_text(known[name].key.unit))
    yield chart
