"""`cosim.analyse`."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from cosim.planning.planner import plan
from cosim.reports.analysis.result import Analysis, AnalysisSummary
from cosim.results.files import storing, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import ANALYSIS, LINEAR
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.studies.analyse.findings import Findings, find
from cosim.studies.analyse.matlab import write_mat
from cosim.studies.run import resolve
from orbit.errors import gathering_warnings


def analyse(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    set: Mapping[str, Any] | None = None,
    laws: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    say: Callable[[str], None] | None = None,
) -> Analysis:
    """Find each loop's stability margins and each spectral requirement's noise budget.

    `set` and `laws` are as for `run`. The folder `out`, or a new one under `runs/`, gets
    analysis.json, linear.mat and, unless `report` is false, report.html. Too little margin is a
    result. Bad input raises `InputError`, and a design that has no science mode `RunError`.
    """
    resolved = resolve(scenario, set=set, laws=laws)
    warned = list(resolved.warnings)
    with gathering_warnings(warned):
        plan(resolved)  # Its messages name the user's files, where later ones name their copies.
    with claimed(out, f"{resolved.name}-analysis", resolved) as claim:
        folder = claim.folder
        with gathering_warnings(warned):
            found = find(claim.scenario, say)
        summary = summary_of(resolved, found, warned)
        with storing(f"the results to {folder}", "analyse again into a new folder."):
            write_mat(folder / LINEAR, found.lineariser, found.loops)
            write_summary(folder / ANALYSIS, summary)
    analysis = Analysis(folder)
    if report:
        analysis.write_report()
    return analysis


def summary_of(scenario: Scenario, found: Findings, warned: list[str]) -> AnalysisSummary:
    """Return the content of analysis.json."""
    return {
        **new_summary(scenario.name, warned),
        "limits": {
            "phase_margin_deg": round(math.degrees(scenario["analysis.phase_margin"]), 9),
            "gain_margin_db": scenario["analysis.gain_margin_db"],
        },
        "notes": found.notes,
        "loops": [loop.written() for loop in found.loops],
        "budgets": [budget.written() for budget in found.budgets],
    }
