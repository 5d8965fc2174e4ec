"""What each kind of stored result shows of each requirement. Only summaries are read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from cosim.planning.plan import stability_name
from cosim.reports.analysis import Analysis
from cosim.reports.comparison import Comparison
from cosim.reports.sweep import Sweep
from cosim.results.analysis import Loop
from cosim.results.batch import StoredBatch
from cosim.results.formats import FROM_DATA, JOURNAL, WORST_FIRST, damaged, worst_of
from cosim.results.stored import StoredRun
from cosim.studies.batch.rows import Journal
from cosim.verdicts.requirement import Identity, Outcome
from orbit.errors import InputError

_OF_A_BUDGET: dict[str, Outcome] = {"over": "fail", "close": "undecided", "within": "pass"}


@dataclass(frozen=True)
class Finding:
    """The worst that one source shows of one requirement."""

    requirement: str
    verdict: Outcome
    value: float | None = None
    bound: float | None = None
    unit: str = ""
    chart: str = ""
    """The name under which the source's report draws it, if not the requirement's."""


@dataclass(frozen=True)
class Source:
    """A stored result, or a test, with the ids that it gives and what it shows."""

    label: str
    method: str
    folder: Path | None
    identities: list[Identity]
    findings: list[Finding]


def sources_in(stored: object, label: str) -> Iterator[Source]:
    """Yield the source that a loaded folder is. A comparison gives one for each of its runs."""
    if isinstance(stored, Comparison):
        for name, run in stored.runs.items():
            yield from sources_in(run, f"{label}: {name}")
        return
    if isinstance(stored, StoredRun):
        method, findings, is_whole = _of_run(stored)
    elif isinstance(stored, StoredBatch):
        method, findings, is_whole = _of_batch(stored)
    elif isinstance(stored, Analysis):
        method, findings, is_whole = "analysis", _of_analysis(stored), stored.verdict != "undecided"
    else:
        raise InputError(
            f"{label} holds no verdicts.\n"
            "Fix: name the folders of runs, judged data, campaigns, sweeps or analyses."
        )
    if not is_whole:
        # What held up to a breakdown or an interruption has not been shown to hold.
        findings = [replace(f, verdict=worst_of([f.verdict, "undecided"])) for f in findings]
    yield Source(label, method, stored.folder.resolve(), stored.summary.get("ids", []), findings)


def _of_run(run: StoredRun) -> tuple[str, list[Finding], bool]:
    faulty = any(event.kind == "fault" for event in run.events)
    flown = "simulation with faults" if faulty else "simulation"
    findings = [Finding(n, v.verdict, v.value, v.bound, v.unit) for n, v in run.verdicts.items()]
    method = "data" if run.summary["master"] == FROM_DATA else flown
    return method, findings, run.status == "finished"


def _of_batch(batch: StoredBatch) -> tuple[str, list[Finding], bool]:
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
    names = dict.fromkeys([*columns, *(n for run in outcomes.values() for n in run.requirements)])
    findings = []
    for name in names:
        found = [run.requirements.get(name, (None, 0.0, "undecided")) for run in outcomes.values()]
        value, bound, verdict = min(found, key=_worst_first)
        column: Mapping[str, object] = columns.get(name, {})
        unit, chart = str(column.get("unit", "")), str(column.get("name", ""))
        findings.append(Finding(name, verdict, value, bound or None, unit, chart))
    return method, findings, is_whole and not any(run.cause for run in outcomes.values())


def _worst_first(measured: tuple[float | None, float, Outcome]) -> tuple[int, float]:
    value, bound, verdict = measured
    return WORST_FIRST.index(verdict), bound / value if value else float("inf")


def _of_analysis(analysis: Analysis) -> list[Finding]:
    """A slot's stability goes by its worst loop, as in a run."""
    slots: dict[str, list[Loop]] = {}
    for loop in analysis.loops.values():
        slots.setdefault(stability_name(loop.owner, loop.slot), []).append(loop)
    findings = []
    for name, loops in slots.items():
        demand, worst = max((loop.demand(*analysis.limits), loop.name) for loop in loops)
        findings.append(Finding(name, "pass" if demand <= 1 else "fail", demand, 1.0, "1", worst))
    for name, budget in analysis.budgets.items():
        value, bound = (float(asd[budget.worst_bin]) for asd in (budget.total, budget.bound))
        findings.append(Finding(name, _OF_A_BUDGET[budget.standing], value, bound, budget.unit))
    return findings
