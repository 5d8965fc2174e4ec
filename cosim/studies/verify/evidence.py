"""What each kind of stored result shows of each requirement. Only summaries are read."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cosim.planning.plan import stability_name
from cosim.reports.analysis import Analysis
from cosim.reports.charts import grouped
from cosim.reports.comparison import Comparison
from cosim.reports.labels import anchor
from cosim.reports.sweep import Sweep
from cosim.reports.verification import Evidence, Standing, worst_standing
from cosim.results.batch import StoredBatch
from cosim.results.formats import FROM_DATA, JOURNAL, WORST_FIRST, damaged
from cosim.results.stored import StoredRun
from cosim.studies.batch.rows import Journal
from cosim.verdicts.requirement import Identity
from orbit.errors import InputError

_OF_A_BUDGET: dict[str, Standing] = {"over": "fail", "close": "undecided", "within": "pass"}


class Source(NamedTuple):
    """A stored result, or a test, with the ids that it gives and what it shows."""

    label: str
    method: str
    folder: Path | None
    identities: list[Identity]
    findings: list[Evidence]


def finding(
    name: str,
    verdict: Standing,
    value: float | None = None,
    bound: float | None = None,
    unit: str = "",
    chart: str = "",
) -> Evidence:
    """Return the worst that a source shows of a requirement, which it may draw as `chart`."""
    return {
        "requirement": name,
        "evidence": "",
        "method": "",
        "value": value,
        "bound": bound,
        "unit": unit,
        "margin": bound / value if value and bound is not None else None,
        "verdict": verdict,
        "link": f"#{anchor(chart or name)}",
    }


def sources_in(stored: object, label: str) -> Iterator[Source]:
    """Yield the source that a loaded folder is. A comparison gives one for each of its runs."""
    if isinstance(stored, Comparison):
        for name, run in stored.runs.items():
            yield from sources_in(run, f"{label}: {name}")
        return
    if isinstance(stored, StoredRun):
        faulty = any(event.kind == "fault" for event in stored.events)
        flown = "simulation with faults" if faulty else "simulation"
        method = "data" if stored.summary["master"] == FROM_DATA else flown
        rows = [finding(n, v.verdict, v.value, v.bound, v.unit) for n, v in stored.verdicts.items()]
        is_whole = stored.status == "finished"
    elif isinstance(stored, StoredBatch):
        method, rows, is_whole = _of_batch(stored)
    elif isinstance(stored, Analysis):
        method, rows, is_whole = "analysis", [*_of_analysis(stored)], stored.verdict != "undecided"
    else:
        raise InputError(
            f"{label} holds no verdicts.\n"
            "Fix: name the folders of runs, judged data, campaigns, sweeps or analyses."
        )
    # What held up to a breakdown or an interruption has not been shown to hold.
    for row in () if is_whole else rows:
        row["verdict"] = worst_standing([row["verdict"], "undecided"])
    yield Source(label, method, stored.folder.resolve(), stored.summary.get("ids", []), rows)


def _of_batch(batch: StoredBatch) -> tuple[str, list[Evidence], bool]:
    """Each requirement gets its worst run, by verdict first and then by share of the bound."""
    summary, outcomes = batch.summary, Journal(batch.folder).outcomes
    if len(outcomes) < summary["runs"]:
        raise damaged(batch.folder / JOURNAL, f"it lacks some of the {summary['runs']} runs")
    is_whole, method = len(outcomes) >= summary["requested"], "campaign"
    if isinstance(batch, Sweep):
        method = "search" if batch.limits else "sweep"
        # A search flies failing runs by design. Its evidence is the better side of each limit.
        sides = [
            max(zip(map(WORST_FIRST.index, limit.verdicts), limit.runs, strict=False), default=None)
            for limit in batch.limits
        ]
        is_whole &= all(sides)
        outcomes = {run: outcomes[run] for _, run in filter(None, sides)} or outcomes
    # A requirement that is named like another column of runs.csv has a suffix in the summary.
    columns = {e["name"].removesuffix(" (requirement)"): e for e in summary["requirements"]}
    rows = []
    for name in dict.fromkeys([*columns, *(n for o in outcomes.values() for n in o.requirements)]):
        value, bound, verdict = min(
            (run.requirements.get(name, (None, 0.0, "undecided")) for run in outcomes.values()),
            key=lambda each: (
                WORST_FIRST.index(each[2]),
                each[1] / each[0] if each[0] else math.inf,
            ),
        )
        column = columns.get(name, {"name": name, "unit": ""})
        rows.append(finding(name, verdict, value, bound or None, column["unit"], column["name"]))
    return method, rows, is_whole and not any(run.cause for run in outcomes.values())


def _of_analysis(analysis: Analysis) -> Iterator[Evidence]:
    """A slot's stability goes by its worst loop, as in a run."""
    slots = grouped(analysis.loops.values(), lambda loop: stability_name(loop.owner, loop.slot))
    for name, loops in slots.items():
        demand, worst = max((loop.demand(*analysis.limits), loop.name) for loop in loops)
        yield finding(name, "pass" if demand <= 1 else "fail", demand, 1.0, "1", worst)
    for name, budget in analysis.budgets.items():
        value, bound = (float(asd[budget.worst_bin]) for asd in (budget.total, budget.bound))
        yield finding(name, _OF_A_BUDGET[budget.standing], value, bound, budget.unit)
