"""`cosim.Analysis`, and its page."""

import os
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from cosim.reports.charts import Chart
from cosim.reports.charts.analysis import analysis_charts
from cosim.reports.labels import number_text
from cosim.reports.page import Reported, Table
from cosim.results.analysis import Budget, Loop, Plant
from cosim.results.formats import ANALYSIS
from cosim.results.series import with_units
from cosim.results.stored import Summary, UnknownNameError
from cosim.verdicts.requirement import Outcome

if TYPE_CHECKING:
    import pandas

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

    def __init__(
        self, source: str | os.PathLike[str] | AnalysisSummary, strict: bool = True
    ) -> None:
        """Open a folder, or take the summary of an analysis that is not stored and has none."""
        if isinstance(source, dict):
            self.summary, self.strict, self.folder = source, strict, None  # type: ignore[assignment]
        else:
            super().__init__(source, strict)
        summary, limits = self.summary, self.summary["limits"]
        with self._parsing():
            self.loops = {entry["name"]: Loop.read(entry) for entry in summary["loops"]}
            self.plants = {entry["name"]: Plant.read(entry) for entry in summary["plants"]}
            self.budgets = {each["requirement"]: Budget.read(each) for each in summary["budgets"]}
            self.limits = limits["phase_margin_deg"], limits["gain_margin_db"]
        self.notes = list(summary["notes"])
        """What was assumed or left out."""

    @property
    def verdict(self) -> Outcome:
        """`fail` if a loop lacks its margins, or if a budget is over its bound."""
        return self.summary["verdict"]

    def charts(self) -> Iterator[Chart]:
        """Yield the charts of the loops and of the budgets."""
        closed = [loop for loop in self.loops.values() if loop.closed]
        return analysis_charts(closed, [*self.budgets.values()], *self.limits)

    def to_pandas(self, requirement: str | None = None) -> "pandas.DataFrame":
        """Return a row for each loop, or a requirement's budget with a row for each frequency."""
        import pandas

        if requirement is None:
            sides = ("gain_margin_down_db", "gain_margin_up_db")
            rows = [
                vars(x) | dict(zip(sides, x.gain_margin_db, strict=True))
                for x in self.loops.values()
            ]
            frame = pandas.DataFrame(rows, columns=["name", "stable", *_LOOP_UNITS])
            frame = frame.astype(dict.fromkeys(_LOOP_UNITS, float)).set_index("name")
            return with_units(frame, _LOOP_UNITS)
        if requirement not in self.budgets:
            known = ", ".join(self.budgets) or "a scenario with a spectral requirement"
            raise UnknownNameError(f'There is no budget "{requirement}".\nFix: use {known}.')
        budget = self.budgets[requirement]
        columns = {"bound": budget.bound, "total": budget.total, **budget.sources}
        frame = pandas.DataFrame(columns, pandas.Index(budget.frequency_hz, name="frequency"))
        return with_units(frame, {"frequency": "Hz", **dict.fromkeys(columns, budget.unit)})

    def _page_content(self) -> dict[str, object]:
        weakest = max(self.loops.values(), key=lambda x: x.demand(*self.limits), default=None)
        return {"printed": self._printed(), "weakest": weakest}

    def _printed(self) -> tuple[list[Table], list[str]]:
        loops = [_LOOP_HEADER, *map(self._loop_row, self.loops.values())]
        budgets = [_BUDGET_HEADER, *map(_budget_row, self.budgets.values())]
        return [loops, budgets], [*self.notes, *self._remarks()]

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
