"""`cosim.verify`: which of the user's requirements has been verified, and by what."""

import dataclasses
import graphlib
import os
import urllib.parse
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf
from pathlib import Path
from typing import NamedTuple, TypeAlias

from cosim.planning.plan import stability_name
from cosim.reports.analysis import Analysis
from cosim.reports.charts import grouped
from cosim.reports.comparison import Comparison
from cosim.reports.labels import anchor
from cosim.reports.sweep import Sweep
from cosim.reports.verification import COLUMNS, Entry, Evidence, Verification, worst_standing
from cosim.results import formats
from cosim.results.batch import StoredBatch
from cosim.results.files import storing, write_summary
from cosim.results.folder import claimed
from cosim.results.stored import Stored, StoredRun, new_summary
from cosim.results.table import duration_text
from cosim.scenario.files import path_from
from cosim.scenario.values import printable
from cosim.studies.batch.rows import Journal, write_csv
from cosim.studies.load import load
from cosim.studies.verify.listing import as_id, read_list
from cosim.verdicts.requirement import Identity, Outcome
from orbit.errors import InputError

Folder: TypeAlias = str | os.PathLike[str] | Stored

_OF_A_MASTER = {formats.FROM_DATA: "data", formats.FROM_A_HOST: "hosted simulation"}
_OF_A_BUDGET: dict[str, Outcome] = {"over": "fail", "close": "undecided", "within": "pass"}


class Source(NamedTuple):
    """A stored result, or a test, with the ids that it gives and what it shows."""

    label: str
    method: str
    folder: Path | None
    identities: list[Identity]
    findings: list[Evidence]
    about: str = ""
    """Its scenario and its extent, by which a reader tells a stray folder."""


def verify(
    *folders: Folder | Iterable[Folder],
    requirements: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Verification:
    """Gather stored results under the ids of their requirements, and write the matrix to `out`.

    `requirements` is a CSV file with the column `id`, and optionally `description` and `parent`.
    The folders are only read: no scenario is loaded, so none of their code runs.
    """
    groups = ([each] if isinstance(each, str | os.PathLike | Stored) else each for each in folders)
    given: list[Folder] = [folder for group in groups for folder in group]
    if not given:
        raise InputError("There is no evidence.\nFix: name the folders of runs or studies.")
    listed = {} if requirements is None else read_list(requirements)
    paths = (each.folder if isinstance(each, Stored) else Path(each) for each in given)
    sources = [source for path in paths for source in sources_in(load(path), printable(str(path)))]
    with claimed(out, "verify") as claim:
        return write_matrix(claim.folder, list({s.folder: s for s in sources}.values()), listed)


def write_matrix(out: Path, sources: Sequence[Source], listed: Mapping[str, Entry]) -> Verification:
    """Write matrix.json, matrix.csv and report.html into a folder that has been claimed."""
    entries = defaultdict(Entry, listed)
    for identity in (identity for source in sources for identity in source.identities):
        entry, parent = entries[as_id(identity["id"])], as_id(identity["parent"])
        entry.description = entry.description or identity["description"]
        entry.parents += [parent] if parent and parent not in entry.parents else []
    for name, parent in [(name, p) for name, entry in entries.items() for p in entry.parents]:
        entries[parent].children.append(name)
    unlisted = [name for name in entries if listed and name not in listed]
    warned = [f"The requirement list lacks these ids: {', '.join(unlisted)}"] if unlisted else []
    for name, row in _evidence(sources, out):
        entries[name].evidence.append(row)
    _sum_up(entries)
    summary = [{"id": name, **dataclasses.asdict(entry)} for name, entry in entries.items()]
    with storing(f"the matrix to {out}", "verify again into a new folder."):
        facts = new_summary("Verification matrix", warned)
        used = [[s.label, s.method, s.about, _page(s, out)] for s in sources if s.folder]
        write_summary(out / formats.MATRIX, {**facts, "entries": summary, "sources": used})
        verification = Verification(out)
        write_csv(out / formats.MATRIX_CSV, COLUMNS, map(dict.values, verification.rows))
    verification.write_report()
    return verification


def _sum_up(entries: Mapping[str, Entry]) -> None:
    """Give each id the worst of its evidence and its children, which come first."""
    order = graphlib.TopologicalSorter({name: each.children for name, each in entries.items()})
    try:
        for entry in map(entries.__getitem__, order.static_order()):
            parts: list[Entry | Evidence] = [*entry.evidence, *(entries[n] for n in entry.children)]
            entry.margin = min((p.margin for p in parts if p.margin is not None), default=None)
            entry.verdict = worst_standing(part.verdict for part in parts)
    except graphlib.CycleError as circle:
        raise InputError(
            f"These requirements are each other's parents: {' > '.join(circle.args[1])}.\n"
            "Fix: correct one of the parents, in the requirement list or in the scenarios."
        ) from None


def _evidence(sources: Sequence[Source], out: Path) -> Iterator[tuple[str, Evidence]]:
    """Yield each finding with its id, and then each requirement that has an id and no finding.

    A source that gives a requirement no id takes those that other sources give it, so that its
    failure cannot lie beside their pass. Its pass fills no gap of theirs, as it may be of another
    design. With no id at all, a requirement goes by its name.
    """
    everyones, shown = _ids_by_requirement(sources), set[tuple[str, str]]()
    for source in sources:
        own, page = _ids_by_requirement([source]), _page(source, out)
        for row in source.findings:
            name, row.evidence, row.method = row.requirement, source.label, source.method
            row.link = page and f"{page}#{anchor(row.link or name)}"
            row.margin = row.bound / row.value if row.value and row.bound is not None else None
            shown.update((given, name) for given in own.get(name, ()))
            for given in own.get(name) or everyones.get(name) or [as_id(name)]:
                yield given, row
    for name, ids in everyones.items():
        yield from ((i, Evidence(name, "unverified")) for i in ids if (i, name) not in shown)


def _ids_by_requirement(sources: Sequence[Source]) -> dict[str, dict[str, None]]:
    ids: dict[str, dict[str, None]] = {}
    for identity in (identity for source in sources for identity in source.identities):
        ids.setdefault(identity["requirement"], {})[as_id(identity["id"])] = None
    return ids


def _page(source: Source, out: Path) -> str:
    """Return the link to a source's report, if it has one."""
    if not source.folder or not (page := formats.current(source.folder / formats.REPORT)).is_file():
        return ""
    way = path_from(out, page)
    return page.as_uri() if Path(way).is_absolute() else urllib.parse.quote(os.fsencode(way))


def sources_in(stored: object, label: str) -> Iterator[Source]:
    """Yield the source that a loaded folder is. A comparison gives one for each of its runs."""
    if isinstance(stored, Comparison):
        for name, run in stored.runs.items():
            yield from sources_in(run, f"{label}: {name}")
        return
    if isinstance(stored, StoredRun):
        faulty = any(event.kind == "fault" for event in stored.events)
        method = _OF_A_MASTER.get(stored.summary["master"], "simulation") + " with faults" * faulty
        extent = f"{duration_text(stored.summary['simulated_s'])}, {stored.origin}"
        verdicts, is_whole = stored.verdicts.values(), stored.status == "finished"
        rows = [Evidence(v.name, v.verdict, v.value, v.bound, v.unit) for v in verdicts]
    elif isinstance(stored, StoredBatch):
        method, rows, is_whole = _of_batch(stored)
        extent = f"{stored.summary['runs']} runs"
    elif isinstance(stored, Analysis):
        method, rows, is_whole = "analysis", [*_of_analysis(stored)], stored.verdict != "undecided"
        extent = "linear model"
    else:
        raise InputError(
            f"{label} holds no verdicts.\n"
            "Fix: name the folders of runs, judged data, campaigns, sweeps or analyses."
        )
    # What held up to a breakdown or an interruption has not been shown to hold.
    for row in () if is_whole else rows:
        row.verdict = worst_standing([row.verdict, "undecided"])
    ids, about = stored.summary.get("ids", []), f"{stored.name}: {extent}"
    yield Source(label, method, stored.folder.resolve(), ids, rows, about)


def _of_batch(batch: StoredBatch) -> tuple[str, list[Evidence], bool]:
    """Each requirement gets its worst run, by verdict first and then by share of the bound."""
    summary, journal, rank = batch.summary, Journal(batch.folder), formats.WORST_FIRST.index
    if len(runs := journal.outcomes) < summary["runs"]:
        raise formats.damaged(journal.path, f"it lacks some of the {summary['runs']} runs")
    is_whole, method = len(runs) >= summary["requested"], "campaign"
    if isinstance(batch, Sweep):
        method = "search" if batch.limits else "sweep"
        # A search flies failing runs by design. Its evidence is the better side of each limit.
        is_whole &= all(limit.runs for limit in batch.limits)
        sides = [zip(map(rank, x.verdicts), x.runs, strict=True) for x in batch.limits if x.runs]
        runs = {run: runs[run] for _, run in map(max, sides)} or runs
    # A requirement that is named like another column of runs.csv has a suffix in the summary.
    columns = {e["name"].removesuffix(" (requirement)"): e for e in summary["requirements"]}
    rows = []
    for name in dict.fromkeys([*columns, *(n for run in runs.values() for n in run.requirements)]):
        found = (run.requirements.get(name, (None, 0.0, "undecided")) for run in runs.values())
        column = columns.get(name, {"name": name, "unit": ""})
        value, bound, word = min(found, key=lambda m: (rank(m[2]), m[1] / m[0] if m[0] else inf))
        rows.append(Evidence(name, word, value, bound or None, column["unit"], column["name"]))
    return method, rows, is_whole and not any(run.cause for run in runs.values())


def _of_analysis(analysis: Analysis) -> Iterator[Evidence]:
    """A slot's stability goes by its worst loop, as in a run."""
    slots = grouped(analysis.loops.values(), lambda loop: stability_name(loop.owner, loop.slot))
    for name, loops in slots.items():
        demand, worst = max((loop.demand(*analysis.limits), loop.name) for loop in loops)
        yield Evidence(name, "pass" if demand <= 1 else "fail", demand, 1.0, "1", worst)
    for name, budget in analysis.budgets.items():
        value, bound = (float(asd[budget.worst_bin]) for asd in (budget.total, budget.bound))
        yield Evidence(name, _OF_A_BUDGET[budget.standing], value, bound, budget.unit)
