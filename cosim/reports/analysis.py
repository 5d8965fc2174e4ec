"""`cosim.Analysis`: its tables, the loops' Bode and Nichols charts, and the budgets' charts."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cosim.reports.charts import BOUND, CONTRAST, LOG_AXIS, Chart, colour, grouped, plain
from cosim.reports.labels import number_text, unit_text
from cosim.reports.page import Reported
from cosim.results.analysis import Budget, Loop, Plant
from cosim.results.formats import ANALYSIS
from cosim.results.series import Frame, as_frame
from cosim.results.stored import Summary, UnknownNameError
from cosim.results.table import Block
from cosim.verdicts.requirement import Outcome

_LOOP_HEADER = ("Loop", "Crossover, Hz", "Phase, deg", "Gain, dB", "Delay, s", "Disk", "Verdict")
_BUDGET_HEADER = ("Requirement", "Margin", "At, mHz", "Led by", "Share", "Total")
_LOOP_UNITS = {
    "crossover_hz": "Hz",
    "phase_margin_deg": "deg",
    "gain_margin_down_db": "dB",
    "gain_margin_up_db": "dB",
    "delay_margin_s": "s",
    "disk_margin": "1",
}
SHOWN_DB = 70.0
_CRITICAL_LINE = {"color": CONTRAST, "width": 1}
_DASHES = ("solid", "dash", "dot")


class AnalysisSummary(Summary):
    """analysis.json. Its lists hold what each loop, plant and budget writes."""

    verdict: Outcome
    limits: dict[str, float]
    notes: list[str]
    loops: list[dict[str, Any]]
    plants: list[dict[str, Any]]
    budgets: list[dict[str, Any]]


class Analysis(Reported):
    """Margins and budgets. It prints as their tables, also in a notebook."""

    summary_name, summary_type, template = ANALYSIS, AnalysisSummary, "analysis.html"
    summary: AnalysisSummary

    def _unpack(self) -> None:
        summary, limits = self.summary, self.summary["limits"]
        self.verdict = summary["verdict"]
        """`fail` if a loop lacks its margins, or if a budget is over its bound."""
        self.loops = {entry["name"]: Loop.read(entry) for entry in summary["loops"]}
        self.plants = {entry["name"]: Plant.read(entry) for entry in summary["plants"]}
        self.budgets = {entry["requirement"]: Budget.read(entry) for entry in summary["budgets"]}
        self.limits = limits["phase_margin_deg"], limits["gain_margin_db"]
        self.notes = list(summary["notes"])
        """What was assumed or left out."""

    def charts(self) -> Iterator[Chart]:
        """Yield two charts for each kind of loop, and one for each group of requirements."""
        closed = (loop for loop in self.loops.values() if loop.closed)
        for kind, alike in grouped(closed, lambda loop: loop.slot).items():
            yield from _loop_charts(kind, alike, *self.limits)
        budgets, taken = self.budgets.values(), set[str]()
        keys = list(dict.fromkeys(key for budget in budgets for key in budget.sources))
        for title, group in grouped(budgets, _title).items():
            name = re.sub(r"\W+", "_", title, flags=re.ASCII).strip("_") + "_budget"
            while name in taken:
                name += "_"
            taken.add(name)
            yield _budgets(name, title, group, keys)

    def to_pandas(self, requirement: str | None = None) -> Frame:
        """Return a row for each loop, or a requirement's budget with a row for each frequency."""
        if requirement is None:
            rows = []
            for loop in self.loops.values():
                down, up = loop.gain_margin_db
                rows.append(vars(loop) | {"gain_margin_down_db": down, "gain_margin_up_db": up})
            frame = as_frame(rows, _LOOP_UNITS, "name", columns=["name", "stable", *_LOOP_UNITS])
            return frame.astype(dict.fromkeys(_LOOP_UNITS, float))
        if requirement not in self.budgets:
            known = ", ".join(self.budgets) or "a scenario with a spectral requirement"
            raise UnknownNameError(f'There is no budget "{requirement}".\nFix: use {known}.')
        budget = self.budgets[requirement]
        columns = {"bound": budget.bound, "total": budget.total, **budget.sources}
        units = {"frequency": "Hz", **dict.fromkeys(columns, budget.unit)}
        return as_frame({"frequency": budget.frequency_hz, **columns}, units, "frequency")

    def _page_content(self) -> dict[str, object]:
        weakest = max(self.loops.values(), key=lambda x: x.demand(*self.limits), default=None)
        *tables, remarks = self._printed()
        return {"tables": tables, "remarks": remarks, "weakest": weakest}

    def _printed(self) -> Iterator[Block]:
        yield [_LOOP_HEADER, *map(self._loop_row, self.loops.values())]
        yield [_BUDGET_HEADER, *map(_budget_row, self.budgets.values())]
        yield [*self.notes, *self._remarks()]

    def _loop_row(self, loop: Loop) -> tuple[str, ...]:
        gains = " ".join("none" if db is None else f"{db:+.1f}" for db in loop.gain_margin_db)
        phase = "none" if loop.phase_margin_deg is None else f"{loop.phase_margin_deg:.1f}"
        margins = phase, gains, _number(loop.delay_margin_s), f"{loop.disk_margin:.2f}"
        margins = (_defect(loop), "-", "-", "-") if _defect(loop) else margins
        verdict = "pass" if loop.meets(*self.limits) else "fail"
        return loop.name, _number(loop.crossover_hz), *margins, verdict

    def _remarks(self) -> Iterator[str]:
        limits = "{:g} deg and {:g} dB".format(*self.limits)
        failed = (loop for loop in self.loops.values() if not loop.meets(*self.limits))
        counts = Counter(_defect(loop) or f"short of {limits}" for loop in failed)
        if found := ", ".join(f"{count} {what}" for what, count in counts.items()):
            yield f"Of {len(self.loops)} loops: {found}."
        elif self.loops:
            yield f"Every loop is stable, with {limits} or more."
        else:
            yield "No loop is closed."
        if over := [name for name, budget in self.budgets.items() if budget.standing == "over"]:
            yield f"Over the bound: {', '.join(over)}."
        if self.verdict == "undecided":
            yield "The analysis is undecided, for the reason above."


def _defect(loop: Loop) -> str:
    return "open" if not loop.closed else "" if loop.stable else "unstable"


def _budget_row(budget: Budget) -> tuple[str, ...]:
    leader, where = budget.leader, f"{budget.worst_frequency_hz * 1e3:.3g}"
    share = f"{100 * budget.shares[leader]:.0f} %" if leader else "-"
    return budget.requirement, _number(budget.margin), where, leader or "-", share, budget.standing


def _number(value: float | None) -> str:
    return "none" if value is None else number_text(value).replace(",", "")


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
        bode.layout["shapes"].append({"type": "line", **place, "line": _CRITICAL_LINE})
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
