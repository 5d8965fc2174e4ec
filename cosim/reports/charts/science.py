"""The science observable: what gravity does to the range, beside what the residuals do."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim.reports import sources
from cosim.reports.charts import CONTRAST, Chart, colour, faint
from cosim.reports.charts.spectra import BAND_FILL, fit_decades, stated_curves, thin_spectrum
from cosim.results.series import FEWEST_ROWS_FOR_A_SPECTRUM, Signal, Spectrum
from cosim.results.stored import StoredRun
from cosim.verdicts.stream import Array

_ORBIT_PORTS = ("position", "velocity", "acceleration")
_MOST_ROWS = 40_000
"""Seven of Welch's segments at the default record step; more would only cost time."""
_LONGEST_STEP_S = 30.0
"""Coarser samples alias the short wavelengths of the field."""
_HZ_PER_DEGREE = 2e-4
"""A little over the orbit's frequency. Beyond the field's end, its curve is numerical noise."""
_CAPTION = (
    "The second derivative of the distance between the satellites. Gravity is the signal, and what "
    "drag-free control leaves of the other forces is its noise. The simulated field ends near "
    "0.18 mHz times its degree; beyond that the laser's curve also holds the integrator's noise."
)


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


def science_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield the spectra of the range acceleration's parts."""
    with np.errstate(all="ignore"):
        spectra = range_spectra(result)
    if "gravity" not in spectra or not all(np.isfinite(s.asd).all() for s in spectra.values()):
        return
    chart = Chart("range_acceleration", "The science observable", _CAPTION, row_height_px=380)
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
            points = thin_spectrum(spectrum.frequency[shown], spectrum.asd[shown, 0])
            chart.line(0, label, *points, shade, width)
    if "laser" in spectra:
        frequency = spectra["laser"].frequency
        levels = [curve(frequency) for curve in stated_curves(result, "laser.noise_curve")]
        white = filter(None, sources.quantities(result, "m/sqrt(Hz)", "laser.noise"))
        for noise in levels or [np.full_like(frequency, level) for level in white]:
            density = noise * (2 * np.pi * frequency) ** 2
            chart.line(0, "laser noise", frequency, density, colour(2), dash="dot")
    residual = f"{result.members('plant')[0]}/residual_acceleration"
    for verdict in sources.Source("", result, residual).verdicts("spectrum")[:1]:
        assert verdict.band_hz is not None
        chart.span(0, *verdict.band_hz, "measurement band", BAND_FILL)
    fit_decades(chart, "m/s²/√Hz", most_decades=11)
    yield chart
