"""`cosim.Analysis`, and its page."""

import html
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.reports.analysis.charts import analysis_charts
from cosim.reports.charts import Chart, as_figures
from cosim.reports.labels import number_text
from cosim.reports.page import write_page
from cosim.results.analysis import Budget, Loop
from cosim.results.columns import aligned, html_table
from cosim.results.formats import SCENARIO
from cosim.results.frames import with_units
from cosim.results.stored import UnknownNameError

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


class Analysis:
    """Margins and budgets. It prints as their tables, also in a notebook."""

    def __init__(self, summary: Mapping[str, Any], folder: Path | None = None) -> None:
        self.summary, self.folder = summary, folder
        self.loops = {entry["name"]: Loop.read(entry) for entry in summary["loops"]}
        self.budgets = {entry["requirement"]: Budget.read(entry) for entry in summary["budgets"]}
        self.notes: list[str] = list(summary["notes"])
        """What was assumed or left out."""
        self._limits = summary["limits"]["phase_margin_deg"], summary["limits"]["gain_margin_db"]

    @property
    def passed(self) -> bool:
        """Whether every loop is stable, with the margins that the scenario asks."""
        return all(loop.meets(*self._limits) for loop in self.loops.values())

    @property
    def exit_status(self) -> int:
        """That of `dragfree analyse`."""
        return 0 if self.passed else 1

    def plot(self, name: str | None = None) -> Any:
        """Return a Plotly figure of the report; with no name, all of them by name."""
        return as_figures(self._charts(), name)

    def to_pandas(self, requirement: str | None = None) -> "pandas.DataFrame":
        """Return a row for each loop, or a requirement's budget with a row for each frequency."""
        import pandas

        if requirement is None:
            rows = {
                name: (
                    x.stable,
                    x.crossover_hz,
                    x.phase_margin_deg,
                    *x.gain_margin_db,
                    x.delay_margin_s,
                    x.disk_margin,
                )
                for name, x in self.loops.items()
            }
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

    def __str__(self) -> str:
        tables = ["\n".join(aligned(rows)) for rows in self._tables()]
        return "\n\n".join([*tables, "\n".join(self._remarks())])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(line)}</p>" for line in self._remarks())
        return "".join(map(html_table, self._tables())) + remarks

    def _charts(self) -> list[Chart]:
        return list(analysis_charts(self.loops.values(), [*self.budgets.values()], *self._limits))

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
            *(margins if loop.stable else ("unstable", "-", "-", "-")),
            "pass" if loop.meets(*self._limits) else "fail",
        )

    def _remarks(self) -> Iterator[str]:
        yield from self.notes
        limits = "{:g} deg and {:g} dB".format(*self._limits)
        unstable = sum(not loop.stable for loop in self.loops.values())
        short = sum(not loop.meets(*self._limits) for loop in self.loops.values()) - unstable
        if not self.loops:
            yield "No loop is closed."
        elif self.passed:
            yield f"Every loop is stable, with {limits} or more."
        else:
            counts = ((unstable, "unstable"), (short, f"short of {limits}"))
            found = ", ".join(f"{count} {what}" for count, what in counts if count)
            yield f"Of {len(self.loops)} loops: {found}."


def write_analysis_report(folder: Path, summary: Mapping[str, Any]) -> Path:
    """Write the page of an analysis."""
    analysis, stored = Analysis(summary, folder), folder / SCENARIO
    return write_page(
        folder,
        "analysis.html",
        analysis._charts(),
        name=summary["name"],
        summary=summary,
        passed=analysis.passed,
        remarks=list(analysis._remarks()),
        tables=analysis._tables(),
        versions=summary["versions"],
        scenario=stored.read_text("utf-8", "replace") if stored.is_file() else "",
    )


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
