"""`cosim.Analysis`, and its page."""

import html
import os
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from cosim.reports.charts import Chart
from cosim.reports.charts.analysis import analysis_charts
from cosim.reports.labels import number_text
from cosim.reports.result import Reported
from cosim.results.analysis import Budget, Loop, Plant
from cosim.results.formats import ANALYSIS
from cosim.results.series import with_units
from cosim.results.stored import Summary, UnknownNameError
from cosim.results.table import aligned, html_table
from cosim.verdicts.requirement import Outcome

if TYPE_CHECKING:
    import pandas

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
        summary = self.summary
        with self._parsing():
            self.loops = {entry["name"]: Loop.read(entry) for entry in summary["loops"]}
            self.plants = {entry["name"]: Plant.read(entry) for entry in summary["plants"]}
            self.budgets = {each["requirement"]: Budget.read(each) for each in summary["budgets"]}
            self.limits = (
                summary["limits"]["phase_margin_deg"],
                summary["limits"]["gain_margin_db"],
            )
        self.notes = list(summary["notes"])
        """What was assumed or left out."""

    @property
    def verdict(self) -> Outcome:
        """`fail` if a loop lacks its margins, or if a budget is over its bound."""
        return self.summary["verdict"]

    def charts(self) -> list[Chart]:
        """Return the charts of the loops and of the budgets."""
        closed = [loop for loop in self.loops.values() if loop.closed]
        return list(analysis_charts(closed, [*self.budgets.values()], *self.limits))

    def page_content(self) -> dict[str, object]:
        """Return the tables, the remarks, and the loop and the budget that are tightest."""
        loops = self.loops.values()
        return {
            "remarks": list(self._remarks()),
            "tables": self._tables(),
            "weakest": max(loops, key=lambda loop: loop.demand(*self.limits), default=None),
            "budget": min(self.budgets.values(), key=lambda each: each.margin, default=None),
        }

    def to_pandas(self, requirement: str | None = None) -> "pandas.DataFrame":
        """Return a row for each loop, or a requirement's budget with a row for each frequency."""
        import pandas

        if requirement is None:
            rows = {name: _loop_figures(loop) for name, loop in self.loops.items()}
            frame = pandas.DataFrame.from_dict(rows, "index", columns=["stable", *_LOOP_UNITS])
            frame = frame.astype(dict.fromkeys(_LOOP_UNITS, float)).rename_axis("name")
            return with_units(frame, _LOOP_UNITS)
        if requirement not in self.budgets:
            known = ", ".join(self.budgets) or "a scenario with a spectral requirement"
            raise UnknownNameError(f'There is no budget "{requirement}".\nFix: use {known}.')
        budget = self.budgets[requirement]
        columns = {"bound": budget.bound, "total": budget.total, **budget.sources}
        frame = pandas.DataFrame(columns, pandas.Index(budget.frequency_hz, name="frequency"))
        return with_units(frame, {"frequency": "Hz", **dict.fromkeys(columns, budget.unit)})

    def __repr__(self) -> str:
        tables = ["\n".join(aligned(rows)) for rows in self._tables()]
        return "\n\n".join([*tables, "\n".join(self._remarks())])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(line)}</p>" for line in self._remarks())
        return "".join(map(html_table, self._tables())) + remarks

    def _tables(self) -> list[list[tuple[str, ...]]]:
        loops: list[tuple[str, ...]] = [
            ("Loop", "Crossover, Hz", "Phase, deg", "Gain, dB", "Delay, s", "Disk", "Verdict"),
            *map(self._loop_row, self.loops.values()),
        ]
        budgets: list[tuple[str, ...]] = [
            ("Requirement", "Margin", "At, mHz", "Led by", "Share", "Total"),
            *map(_budget_row, self.budgets.values()),
        ]
        return [rows for rows in (loops, budgets) if rows[1:]]

    def _loop_row(self, loop: Loop) -> tuple[str, ...]:
        gains = " ".join("none" if db is None else f"{db:+.1f}" for db in loop.gain_margin_db)
        phase = "none" if loop.phase_margin_deg is None else f"{loop.phase_margin_deg:.1f}"
        delay = "none" if loop.delay_margin_s is None else _number(loop.delay_margin_s)
        margins = (phase, gains, delay, f"{loop.disk_margin:.2f}")
        return (
            loop.name,
            "none" if loop.crossover_hz is None else _number(loop.crossover_hz),
            *(margins if loop.closed and loop.stable else (_defect(loop), "-", "-", "-")),
            "pass" if loop.meets(*self.limits) else "fail",
        )

    def _remarks(self) -> Iterator[str]:
        yield from self.notes
        limits = "{:g} deg and {:g} dB".format(*self.limits)
        failed = (loop for loop in self.loops.values() if not loop.meets(*self.limits))
        counts = Counter(_defect(loop) or f"short of {limits}" for loop in failed)
        if counts:
            found = ", ".join(f"{count} {what}" for what, count in counts.items())
            yield f"Of {len(self.loops)} loops: {found}."
        else:
            yield (
                f"Every loop is stable, with {limits} or more."
                if self.loops
                else "No loop is closed."
            )
        if over := [name for name, budget in self.budgets.items() if budget.standing == "over"]:
            yield f"Over the bound: {', '.join(over)}."
        if self.verdict == "undecided":
            yield "The analysis is undecided, for the reason above."


def _defect(loop: Loop) -> str:
    return "open" if not loop.closed else "" if loop.stable else "unstable"


def _loop_figures(loop: Loop) -> tuple[float | None, ...]:
    phase = loop.stable, loop.crossover_hz, loop.phase_margin_deg
    return *phase, *loop.gain_margin_db, loop.delay_margin_s, loop.disk_margin


def _budget_row(budget: Budget) -> tuple[str, ...]:
    leader = budget.leader
    return (
        budget.requirement,
        _number(budget.margin),
        f"{budget.worst_frequency_hz * 1e3:.3g}",
        leader or "-",
        f"{100 * budget.shares[leader]:.0f} %" if leader else "-",
        budget.standing,
    )


def _number(value: float) -> str:
    return number_text(value).replace(",", "")
