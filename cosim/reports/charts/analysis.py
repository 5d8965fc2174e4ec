"""Bode and Nichols charts of the loops, and the budgets of the requirements."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cosim.reports.charts import BOUND, CONTRAST, Chart, colour, grouped, plain
from cosim.reports.charts.spectra import LOG_AXIS
from cosim.reports.labels import unit_text
from cosim.results.analysis import Budget, Loop
from cosim.verdicts.stream import Array

SHOWN_DB = 70.0
_DASHES = ("solid", "dash", "dot")
_TITLES = {"drag_free": "Drag-free", "pointing": "Pointing", "formation": "Formation"}


def analysis_charts(
    loops: Iterable[Loop], budgets: Sequence[Budget], phase_deg: float, gain_db: float
) -> Iterator[Chart]:
    """Yield two charts for each kind of loop, and one for each group of requirements."""
    for kind, alike in grouped(loops, lambda loop: loop.slot).items():
        yield _bode(kind, alike)
        yield _nichols(kind, alike, phase_deg, gain_db)
    keys = list(dict.fromkeys(key for budget in budgets for key in budget.sources))
    taken: set[str] = set()
    for title, group in grouped(budgets, _title).items():
        name = re.sub(r"\W+", "_", title, flags=re.ASCII).strip("_") + "_budget"
        while name in taken:
            name += "_"
        taken.add(name)
        yield _budgets(name, title, group, keys)


def _title(budget: Budget) -> str:
    parts = budget.requirement.split(".")
    return parts[1] if len(parts) == 3 else budget.requirement


def _curves(loops: Sequence[Loop]) -> Iterator[tuple[str, Array, Array, Array, str, str]]:
    """Yield each loop's name, frequencies, gains in dB and phases, and its colour and dash."""
    axes = list(dict.fromkeys(loop.axis for loop in loops))
    for loop in loops:
        gain = 20 * np.log10(np.abs(loop.response) + 1e-300)
        # Far above unit gain the response is the inverse of a rounding error.
        start = np.flatnonzero(gain > SHOWN_DB).max(initial=0)
        frequency, gain = loop.frequency_hz[start:], gain[start:]
        phase = np.degrees(np.unwrap(np.angle(loop.response[start:])))
        anchor = phase[np.abs(frequency - (loop.crossover_hz or 0)).argmin()]
        phase -= 360 * math.ceil(anchor / 360)
        dash = "solid" if loop.owner == loops[0].owner else "dash"
        yield loop.name, frequency, gain, phase, colour(axes.index(loop.axis)), dash


def _bode(kind: str, loops: Sequence[Loop]) -> Chart:
    caption = "Each loop broken at its command, with the others closed. A dot marks the crossover."
    chart = Chart(f"{kind}_bode", f"{_TITLES[kind]} loops: Bode", caption, 2, 1, 240, shared_x=True)
    chart.requirements = [loop.name for loop in loops]
    for loop, (name, frequency, gain, phase, shade, dash) in zip(
        loops, _curves(loops), strict=True
    ):
        for panel, values in enumerate((gain, phase)):
            chart.line(panel, name, frequency, values, shade, dash=dash)
            if loop.crossover_hz:
                level = np.interp(loop.crossover_hz, frequency, values)
                chart.line(panel, name, [loop.crossover_hz], [level], shade)
    for panel, level in enumerate((0, -180)):
        chart.x_axis(panel, "Frequency", "Hz", **LOG_AXIS)
        chart.layout["shapes"].append(
            {"type": "line", "xref": "paper", "yref": f"y{panel + 1}".removesuffix("1"), "name": ""}
            | {"x0": 0, "x1": 1, "y0": level, "y1": level, "line": {"color": CONTRAST, "width": 1}}
        )
    chart.y_axis(0, "Gain", "dB", hoverformat=".1f", range=[-50, SHOWN_DB])
    chart.y_axis(1, "Phase", "deg", hoverformat=".1f", range=[-400, 20])
    return chart


def _nichols(kind: str, loops: Sequence[Loop], phase_deg: float, gain_db: float) -> Chart:
    caption = "A loop that crosses a red bar has less margin than the scenario asks."
    chart = Chart(f"{kind}_nichols", f"{_TITLES[kind]} loops: Nichols", caption, row_height_px=380)
    for name, frequency, gain, phase, shade, dash in _curves(loops):
        hover = "%{customdata:.3g} Hz, %{y:.1f} dB, %{x:.1f}°"
        chart.line(
            0, name, phase, gain, shade, dash=dash, customdata=frequency, hovertemplate=hover
        )
    chart.line(0, "least margins", [-180 - phase_deg, -180 + phase_deg], [0, 0], BOUND, 3)
    chart.line(0, "least margins", [-180, -180], [-gain_db, gain_db], BOUND, 3)
    chart.x_axis(0, "Phase", "deg", hoverformat=".1f", range=[-360, 0])
    chart.y_axis(0, "Gain", "dB", hoverformat=".1f", range=[-40, 40])
    return chart


def _budgets(name: str, title: str, budgets: Sequence[Budget], keys: list[str]) -> Chart:
    columns = min(len({budget.requirement.split(".")[-1] for budget in budgets}), 3)
    caption = "The sources add in power to the total, in the bins that a verdict judges."
    chart = Chart(name, f"Budget: {title}", caption, len(budgets), columns, 260)
    chart.requirements = [budget.requirement for budget in budgets]
    for panel, budget in enumerate(budgets):
        frequency, unit = budget.frequency_hz, unit_text(budget.unit)
        floor = max(budget.total.min() / 30, budget.total.max() / 1e5, 1e-300)
        chart.line(panel, "bound", frequency, budget.bound, BOUND, 2)
        chart.line(panel, "total", frequency, budget.total, "#000000", 2.4)
        for key, density in budget.sources.items():
            if density.max() > floor:
                place = keys.index(key)
                share = 100 * (density / np.maximum(budget.total, 1e-300)) ** 2
                text = "%{x} Hz, %{y} " + plain(unit) + ": %{customdata:.0f} % of the power"
                hover = {"customdata": share, "hovertemplate": text}
                chart.line(
                    panel,
                    key,
                    frequency,
                    density,
                    colour(place % 7),
                    1.3,
                    _DASHES[place // 7 % 3],
                    **hover,
                )
        top = 2 * max(budget.bound.max(), budget.total.max())
        chart.heading(panel, budget.requirement)
        chart.x_axis(panel, "Frequency", "Hz", **LOG_AXIS, nticks=4)
        chart.y_axis(panel, "ASD", unit, range=[math.log10(floor), math.log10(top)], **LOG_AXIS)
    return chart
