"""Spectra: under their bounds, of the noise that was asked for, and of the range acceleration."""

import contextlib
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from cosim.planning import catalogue
from cosim.reports import sources
from cosim.reports.charts import BOUND, CONTRAST, Chart, colour, faint, grouped
from cosim.reports.labels import axis_titles, port_title, unit_text
from cosim.reports.sources import Source
from cosim.results.series import FEWEST_ROWS_FOR_A_SPECTRUM, Signal, Spectrum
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
_ORBIT_PORTS = ("position", "velocity", "acceleration")
_MOST_ROWS = 40_000
"""Seven of Welch's segments at the default record step; more would only cost time."""
_LONGEST_STEP_S = 30.0
"""Coarser samples alias the short wavelengths of the field."""
_HZ_PER_DEGREE = 2e-4
"""A little over the orbit's frequency. Beyond the field's end, its curve is numerical noise."""
_RANGE_CAPTION = (
    "The second derivative of the distance between the satellites. Gravity is the signal, and what "
    "drag-free control leaves of the other forces is its noise. The simulated field ends near "
    "0.18 mHz times its degree; beyond that the laser's curve also holds the integrator's noise."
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


def fit_decades(chart: Chart, unit: str, most_decades: int = 8) -> None:
    """Give log-log panels one scale: whole decades up, the data's own range across."""
    x, y = (np.concatenate([trace[axis] for trace in chart.traces]) for axis in "xy")
    top = math.ceil(np.log10(1.3 * y.max()))
    bottom = max(math.floor(np.log10(y[y > 0].min())), top - most_decades)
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
        "True values in the judged time. Dots are the bins that the verdict holds to the bound."
        if any(
            v.window_s[0] < first.result.summary["simulated_s"] for v in first.verdicts("spectrum")
        )
        else "True values of the whole run, start-up included: it ended before it had settled."
    )
    groups = grouped(spectra, lambda s: (spectra[s].asd.shape[1], s.bounds("spectrum")))
    # Judged data may lack some elements.
    given = [np.any([spectra[s].asd.any(axis=0) for s in alike], 0) for alike in groups.values()]
    sizes, title = [int(each.sum()) for each in given], f"{port_title(port)}: spectrum"
    chart = Chart(f"{port}_spectrum", title, caption, sum(sizes), min(max(sizes), 3))
    chart.requirements = [v.name for source in spectra for v in source.verdicts("spectrum")]
    shades, panels = {source: colour(k) for k, source in enumerate(spectra)}, itertools.count()
    for shown, alike in zip(given, groups.values(), strict=True):
        whose = f": {', '.join(source.label for source in alike)}" * (len(groups) > 1)
        drag = port == "residual_acceleration" and spectrum_of(
            alike[0].result, alike[0].signal.replace(port, "drag_acceleration")
        )
        axes = enumerate(axis_titles(port, example.unit, len(shown)))
        for k, axis in itertools.compress(axes, shown):
            panel, bounds = next(panels), {}
            for source in alike:
                points = spectra[source].frequency, spectra[source].asd[:, k]
                chart.line(panel, source.label, *points, shades[source])
                for verdict in (v for v in source.verdicts("spectrum") if v.element in (k, None)):
                    bounds[verdict.band_hz, verdict.curve or verdict.bound] = verdict
                    _draw_judged(chart, panel, source, verdict, shades[source])
            note = "" if bounds else " (no spectral bound)"
            chart.heading(panel, (axis + whose).lstrip(": ") + note)
            if drag:
                points = drag.frequency, drag.asd[:, k]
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
    frequency_hz = verdict.tone and verdict.tone.frequency_hz
    if frequency_hz and frequency_hz == verdict.worst_frequency_hz and verdict.element is not None:
        marker = {"color": BOUND, "size": 10, "symbol": "triangle-down"}
        chart.dots(panel, "tone, in its line", [frequency_hz], [verdict.value], marker)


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


def gravity_range_acceleration(position: Array, velocity: Array, gravity: Array) -> Array:
    """Return the range acceleration of two bodies in free fall, from their differences (n, 3).

    It is the relative gravity along the line, plus the centrifugal term of the line's turning.
    """
    distance = np.linalg.norm(position, axis=1)
    line = position / distance[:, None]
    across = np.cross(line, velocity)
    return np.einsum("ij,ij->i", line, gravity) + np.einsum("ij,ij->i", across, across) / distance


def range_spectra(result: StoredRun) -> dict[str, Spectrum]:
    """Return the spectrum of each part of the range acceleration, over the run's last rows."""
    # Mission mode has no laser, and its residual lacks the noise that this plot is about.
    ranging = sources.recorded(result, "plant", "laser_range")
    orbits = [sources.recorded(result, "orbit", port) for port in _ORBIT_PORTS]
    if not ranging or any(len(pair) != 2 for pair in orbits):
        return {}
    if (step_s := sources.step_of(result, orbits[0][0])) > _LONGEST_STEP_S:
        return {}
    end_s, settled_s = result.summary["simulated_s"], result.summary["settled_s"]
    start_s = max(end_s - _MOST_ROWS * step_s, settled_s if end_s > 1.1 * settled_s else 0.0)

    def difference(pair: list[str]) -> Array:
        leader, trailer = (result.signal(name, start_s).values for name in pair)
        return leader[: len(trailer)] - trailer[: len(leader)]

    gravity = gravity_range_acceleration(*map(difference, orbits))
    spectra = {"gravity": _spectrum(gravity, step_s, prewhitened=True)}
    # Both x axes point from the trailer to the leader.
    for part in ("residual", "drag"):
        if len(pair := sources.recorded(result, "plant", f"{part}_acceleration")) == 2:
            spectra[part] = _spectrum(difference(pair)[:, 0], sources.step_of(result, pair[0]))
    # The laser reads once a second, however finely it is recorded; its first row is no reading.
    stride = max(1, round(1 / (step_s := sources.step_of(result, ranging[0]))))
    measured = np.diff(result.signal(ranging[0], start_s)[stride::stride], 2)
    spectra["laser"] = _spectrum(measured / (stride * step_s) ** 2, stride * step_s, True)
    return {part: spectrum for part, spectrum in spectra.items() if spectrum}


def _spectrum(values: Array, step_s: float, prewhitened: bool = False) -> Spectrum | None:
    """Estimate directly, or else from second differences, whose gain is then divided out.

    The orbit's own harmonics stand 160 dB over the residual. Estimated directly, they would leak
    through the window and pass for a gravity signal all across the band.
    """
    if len(values) < 3 * FEWEST_ROWS_FOR_A_SPECTRUM:
        return None
    values = np.diff(values, 2) if prewhitened else values
    found = Signal("", np.arange(len(values), dtype=float) * step_s, values, "m/s2", "").spectrum()
    gain = 4 * np.sin(np.pi * found.frequency[:, None] * step_s) ** 2 if prewhitened else 1
    return replace(found, asd=found.asd / gain)


def range_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield the spectra of the range acceleration's parts."""
    with np.errstate(all="ignore"):
        spectra = range_spectra(result)
    if "gravity" not in spectra or not all(np.isfinite(s.asd).all() for s in spectra.values()):
        return
    chart = Chart("range_acceleration", "The science observable", _RANGE_CAPTION, row_height_px=380)
    degrees = sources.quantities(result, "1", "environment.gravity_degree")
    field_end_hz = _HZ_PER_DEGREE * (degrees[0] + 4) if degrees else np.inf
    for name, label, shade, width in (
        ("laser", "measured by laser", faint(colour(3), 0.6), 5),
        ("gravity", "due to gravity", colour(0), 1.6),
        ("residual", "due to residual acceleration", colour(1), 1.6),
        ("drag", "uncompensated drag", CONTRAST, 1.3),
    ):
        if spectrum := spectra.get(name):
            shown = spectrum.frequency <= (field_end_hz if name == "gravity" else np.inf)
            chart.line(0, label, spectrum.frequency[shown], spectrum.asd[shown, 0], shade, width)
    if "laser" in spectra:
        frequency = spectra["laser"].frequency
        levels = [curve(frequency) for curve in stated_curves(result, "laser.noise_curve")]
        white = filter(None, sources.quantities(result, "m/sqrt(Hz)", "laser.noise"))
        for floor in levels or [np.full_like(frequency, level) for level in white]:
            density = floor * (2 * np.pi * frequency) ** 2
            chart.line(0, "laser noise", frequency, density, colour(2), dash="dot")
    residual = f"{result.members('plant')[0]}/residual_acceleration"
    for verdict in sources.Source("", result, residual).verdicts("spectrum")[:1]:
        assert verdict.band_hz is not None
        chart.span(0, *verdict.band_hz, "measurement band", BAND_FILL)
    fit_decades(chart, "m/s²/√Hz", most_decades=11)
    yield chart
