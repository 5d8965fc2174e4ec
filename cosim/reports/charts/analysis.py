"""Bode and Nichols charts of the loops, and the budgets of the requirements."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cosim.reports.charts import BOUND, CONTRAST, LOG_AXIS, Chart, colour, grouped, plain
from cosim.reports.labels import unit_text
from cosim.results.analysis import Budget, Loop

SHOWN_DB = 70.0
_DASHES = ("solid", "dash", "dot")


def analysis_charts(
    loops: Iterable[Loop], budgets: Sequence[Budget], phase_deg: float, gain_db: float
) -> Iterator[Chart]:
    """Yield two charts for each kind of loop, and one for each group of requirements."""
    for kind, alike in grouped(loops, lambda loop: loop.slot).items():
        yield from _loop_charts(kind, alike, phase_deg, gain_db)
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


def _loop_charts(kind: str, loops: list[Loop], phase_deg: float, gain_db: float) -> list[Chart]:
    title, axes = kind.replace("_", "-").capitalize(), list(dict.fromkeys(x.axis for x in loops))
    caption = "Each loop broken at its command, with the others closed. A dot marks the crossover."
    bode = Chart(f"{kind}_bode", f"{title} loops: Bode", caption, 2, 1, 240, shared_x=True)
    bode.requirements = [loop.name for loop in loops]
    caption = "A loop that crosses a red bar has less margin than the scenario asks."
    nichols = Chart(f"{kind}_nichols", f"{title} loops: Nichols", caption, row_height_px=380)
    for loop in loops:
        gain = 20 * np.log10(np.abs(loop.response) + 1e-300)
        # Far above unit gain the response is the inverse of a rounding error.
        start = np.flatnonzero(gain > SHOWN_DB).max(initial=0)
        frequency, gain = loop.frequency_hz[start:], gain[start:]
        phase = np.degrees(np.unwrap(np.angle(loop.response[start:])))
        phase -= 360 * math.ceil(phase[np.abs(frequency - (loop.crossover_hz or 0)).argmin()] / 360)
        shade, dash = colour(axes.index(loop.axis)), _DASHES[loop.owner != loops[0].owner]
        for panel, values in enumerate((gain, phase)):
            bode.line(panel, loop.name, frequency, values, shade, dash=dash)
            if loop.crossover_hz:
                level = np.interp(loop.crossover_hz, frequency, values)
                bode.line(panel, loop.name, [loop.crossover_hz], [level], shade)
        text = "%{customdata:.3g} Hz, %{y:.1f} dB, %{x:.1f}°"
        hover = {"customdata": frequency, "hovertemplate": text}
        nichols.line(0, loop.name, phase, gain, shade, 1.3, dash, **hover)
    for panel, (axis, critical) in enumerate((("y", 0), ("y2", -180))):
        bode.x_axis(panel, "Frequency", "Hz", **LOG_AXIS)
        place = {"xref": "paper", "x0": 0, "x1": 1, "yref": axis, "y0": critical, "y1": critical}
        bode.layout["shapes"].append(
            {"type": "line", **place, "line": {"color": CONTRAST, "width": 1}}
        )
    bode.y_axis(0, "Gain", "dB", hoverformat=".1f", range=[-50, SHOWN_DB])
    bode.y_axis(1, "Phase", "deg", hoverformat=".1f", range=[-400, 20])
    nichols.line(0, "least margins", [-180 - phase_deg, -180 + phase_deg], [0, 0], BOUND, 3)
    nichols.line(0, "least margins", [-180, -180], [-gain_db, gain_db], BOUND, 3)
    nichols.x_axis(0, "Phase", "deg", hoverformat=".1f", range=[-360, 0])
    nichols.y_axis(0, "Gain", "dB", hoverformat=".1f", range=[-40, 40])
    return [bode, nichols]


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
        text = "%{x} Hz, %{y} " + plain(unit) + ": %{customdata:.0f} % of the power"
        for key, density in budget.sources.items():
            if density.max() > floor:
                shade, dash = colour(keys.index(key) % 7), _DASHES[keys.index(key) // 7 % 3]
                share = 100 * (density / np.maximum(budget.total, 1e-300)) ** 2
                hover = {"customdata": share, "hovertemplate": text}
                chart.line(panel, key, frequency, density, shade, 1.3, dash, **hover)
        chart.heading(panel, budget.requirement)
        top = 2 * max(budget.bound.max(), budget.total.max())
        chart.spectral_axes(panel, unit, np.log10([floor, top]))
    return chart
