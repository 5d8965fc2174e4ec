"""`cosim.Science`: the geoid's errors by degree and by source, against the Earth's own signal."""

import textwrap
from collections.abc import Iterator
from typing import Literal, TypedDict, cast

import numpy as np

from cosim.geoid import harmonics
from cosim.geoid.pairs import SOURCES, monthly_signal
from cosim.reports.charts import BOUND, CONTRAST, LOG_AXIS, Chart, colour
from cosim.reports.labels import quantity_text
from cosim.reports.page import Reported
from cosim.results.formats import SCIENCE
from cosim.results.series import Frame, as_frame
from cosim.results.stored import Summary
from cosim.results.table import Block, duration_text
from cosim.scenario.values import printable

CAVEAT = (
    "This is a budget of instrument errors. It leaves out the aliasing of tides and weather, and "
    "the errors of the orbits, so it is a lower bound and no forecast."
)
_CALIBRATIONS = {
    "fitted": "The accelerometers' scales, alignments and delays are fitted, as the ground would.",
    "raw": "The accelerometers are raw: only their biases are fitted.",
}
_UNEXPLAINED_SIGMAS = 5.0
"""Chance leaves one coefficient in two million this far off."""
_SHOWN_DECADES = 3


class PairEntry(TypedDict):
    """A pair as it was flown. Its spectra are those of `cosim.geoid.lumped.Spectrum`, by source."""

    name: str
    altitude_m: float
    inclination_deg: float
    distance_m: float
    flown_s: float
    frequency_hz: list[float]
    error_asd: dict[str, list[float]]


class ScienceSummary(Summary):
    """science.json. Errors are of the geoid, in m, for each `degree`."""

    days: float
    calibration: Literal["fitted", "raw"]
    degree: list[int]
    geoid_error_m: list[float]
    cumulative_m: float
    sources: dict[str, list[float]]
    outlook_error_m: list[float]
    """Of a solution to the highest degree that the orbits allow, from which the crossing comes."""
    crossing_degree: int | None
    resolution_m: float | None
    pairs: list[PairEntry]


class Solution(TypedDict):
    """What `--solve` adds to it. Each degree's coefficients are its cosines, then its sines."""

    solved_error_m: list[float]
    formal_error_m: list[float]
    error_over_variance: float
    coefficient_error_m: list[float]
    coefficient_sigma_m: list[float]


class Science(Reported):
    """The result of `cosim.science`. `summary` is science.json."""

    summary_name, summary_type, template = SCIENCE, ScienceSummary, "science.html"
    summary: ScienceSummary

    def _unpack(self) -> None:
        self.verdict = "pass"  # Nothing is judged.
        self._solution = cast(Solution, self.summary) if "solved_error_m" in self.summary else None

    def to_pandas(self) -> Frame:
        """Return the errors in m, with a row for each degree."""
        return as_frame({"degree": self.summary["degree"], **self._curves()}, by="degree")

    def charts(self) -> Iterator[Chart]:
        """Yield the errors by degree, what a solution shows, and each pair's spectra."""
        yield self._degree_chart()
        if self._solution:
            yield from _solution_charts(self._solution)
        yield from map(_spectra_chart, range(1, 3), self.summary["pairs"])

    def _page_content(self) -> dict[str, object]:
        errors = self.summary["sources"]
        largest = _title(max(errors, key=lambda name: float(np.linalg.norm(errors[name]))))
        remarks = list(self._remarks())
        return {"rows": self._rows("µm"), "remarks": remarks, "caveat": CAVEAT, "largest": largest}

    def _printed(self) -> Iterator[Block]:
        headline, *remarks = (printable(x).replace("µ", "u") for x in (*self._remarks(), CAVEAT))
        lines = [line for text in remarks for line in textwrap.wrap(text, 100)]
        yield from ([headline], self._rows("um"), lines)

    def _curves(self) -> dict[str, list[float]]:
        curves = {**self.summary["sources"], "total": self.summary["geoid_error_m"]}
        if solution := self._solution:
            curves |= {"formal": solution["formal_error_m"], "solved": solution["solved_error_m"]}
        return curves

    def _rows(self, unit: str) -> list[tuple[str, ...]]:
        degrees = self.summary["degree"]
        shown = sorted({max(degrees[-1] // part, degrees[0]) for part in (6, 2, 1)})
        rows = [(f"Geoid error in {unit}", *(f"Degree {n}" for n in shown), "All degrees")]
        for name, errors in self._curves().items():
            values = [*(errors[n - degrees[0]] for n in shown), float(np.linalg.norm(errors))]
            rows.append((_title(name), *(f"{float(f'{1e6 * x:.3g}'):g}" for x in values)))
        return rows

    def _remarks(self) -> Iterator[str]:
        summary = self.summary
        yield (
            f"The geoid to degree {summary['degree'][-1]} from {summary['days']:g} days has an "
            f"error of {quantity_text(summary['cumulative_m'], 'm')}, with "
            f"{summary['calibration']} accelerometers."
        )
        for pair in summary["pairs"]:
            yield (
                f"{pair['name']} flew {duration_text(pair['flown_s'])} at "
                f"{pair['altitude_m'] / 1e3:.0f} km and {pair['inclination_deg']:.1f} deg, "
                f"{pair['distance_m'] / 1e3:.0f} km apart."
            )
        yield _CALIBRATIONS[summary["calibration"]]
        if resolution_m := summary["resolution_m"]:
            yield (
                "The error reaches the Earth's monthly signal at degree "
                f"{summary['crossing_degree']}, a resolution of {resolution_m / 1e3:.0f} km."
            )
        else:
            yield (
                "The error is below the Earth's monthly signal up to degree "
                f"{len(summary['outlook_error_m']) + 1}, the highest that was solved for."
            )
        if solution := self._solution:
            yield (
                "The recovery was given the true orbits and attitudes. Its mean squared error over "
                f"variance is {solution['error_over_variance']:.3g}, where 1 is expected."
            )
            worst = _worst_by_order(solution)
            if len(orders := np.flatnonzero(worst > _UNEXPLAINED_SIGMAS)):
                yield (
                    f"Coefficients of {len(orders)} orders are further off than the spectrum "
                    f"explains, as a tone makes them: by {worst.max():.3g} standard deviations at "
                    f"order {worst.argmax()}."
                )

    def _degree_chart(self) -> Chart:
        caption = (
            "The sources add up in squares. The signal is the trend and the seasons of GRACE's "
            "monthly fields (CSR RL05, 2005 to 2010), fitted to degree 35 and extrapolated beyond."
        )
        chart = Chart("degrees", "Geoid error for each degree", caption, row_height_px=440)
        degrees, outlook = self.summary["degree"], self.summary["outlook_error_m"]
        further = degrees[0] + np.arange(len(outlook))
        chart.line(0, "Monthly signal", further, signal := monthly_signal(further), BOUND, 2.5)
        if len(further) > len(degrees):
            chart.line(0, f"Total, to degree {further[-1]}", further, outlook, CONTRAST, 1.5, "dot")
        for number, (name, errors) in enumerate(self._curves().items()):
            style = ("black", 2.5) if name == "total" else (colour(number), 1.3)
            chart.line(0, _title(name), degrees, errors, *style)
        least = np.log10(max(min(self.summary["geoid_error_m"]), 1e-12)) - _SHOWN_DECADES
        chart.x_axis(0, "Degree")
        most = np.log10(max(*signal, *outlook)) + 0.3
        chart.y_axis(0, "Geoid error", "m", **LOG_AXIS, range=[least, most])
        return chart


def _title(name: str) -> str:
    others = {"total": "Total", "formal": "Solution, formal", "solved": "Solution, true"}
    return (SOURCES | others).get(name, name)


def _spectra_chart(number: int, pair: PairEntry) -> Chart:
    caption = "Each is shown as the error of relative acceleration that would do the same harm."
    chart = Chart(f"spectra_{number}", f"Error spectra of {pair['name']}", caption)
    total = pair["error_asd"]["total"]
    for k, name in enumerate(SOURCES):
        chart.line(0, _title(name), pair["frequency_hz"], pair["error_asd"][name], colour(k))
    chart.line(0, "Total", pair["frequency_hz"], total, "black", 2.5)
    span = np.log10(np.maximum([min(total), max(total)], 1e-16)) + np.array([-_SHOWN_DECADES, 0.3])
    chart.spectral_axes(0, "m/s²/√Hz", span)
    return chart


def _worst_by_order(solution: Solution) -> np.ndarray:
    """Return each order's largest error, in standard deviations."""
    ratios = np.abs(np.divide(solution["coefficient_error_m"], solution["coefficient_sigma_m"]))
    return np.max(harmonics.coefficients(ratios), axis=(0, 1))


def _solution_charts(solution: Solution) -> Iterator[Chart]:
    latitudes, longitudes = np.arange(-89.25, 90, 1.5), np.arange(-179.25, 180, 1.5)
    errors = 1e6 * np.array(solution["coefficient_error_m"])
    heights = harmonics.on_grid(errors, np.radians(latitudes), np.radians(longitudes))
    chart = Chart("map", "Map of the error", "The recovered geoid less the flown one.", 1, 1, 440)
    scale = {"colorscale": "RdBu", "zmid": 0, "colorbar": {"title": {"text": "µm"}}}
    cells = {"x": longitudes, "y": latitudes, "z": np.round(heights, 3).tolist()}
    hover = {"hovertemplate": "%{y}° N, %{x}° E: %{z} µm<extra></extra>"}
    chart.add(0, "error", type="heatmap", showlegend=False, **cells, **scale, **hover)
    chart.x_axis(0, "Longitude", "deg")
    chart.y_axis(0, "Latitude", "deg")
    yield chart
    caption = "A tone, which a spectrum spreads over its bin, strikes one order or a few."
    chart = Chart("orders", "Largest error of each order", caption, row_height_px=240)
    worst = _worst_by_order(solution)
    chart.add(0, "largest error", type="bar", y=worst, marker={"color": colour(0)})
    ends = [-0.5, len(worst) - 0.5]
    chart.line(0, "beyond chance", ends, [_UNEXPLAINED_SIGMAS] * 2, BOUND, 2, "dash")
    chart.x_axis(0, "Order")
    chart.y_axis(0, "Standard deviations")
    yield chart
