"""`cosim.verify`: which of the user's requirements has been verified, and by what."""

import csv
import graphlib
import io
import os
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from cosim.reports.labels import anchor
from cosim.reports.verification import COLUMNS, Entry, Evidence, Verification, worst_standing
from cosim.results.files import storing, write_durably, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import MATRIX, MATRIX_CSV, REPORT, current
from cosim.results.stored import Stored, new_summary
from cosim.scenario.files import path_from
from cosim.scenario.values import printable
from cosim.studies.batch.rows import csv_cell
from cosim.studies.load import load
from cosim.studies.verify.evidence import Finding, Source, sources_in
from cosim.studies.verify.listing import Listed, as_id, read_list
from orbit.errors import InputError

Folder: TypeAlias = str | os.PathLike[str] | Stored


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


def write_matrix(
    folder: Path, sources: Sequence[Source], listed: Mapping[str, Listed]
) -> Verification:
    """Write matrix.json, matrix.csv and report.html into a folder that has been claimed."""
    known = {name: Listed(each.description, [*each.parents]) for name, each in listed.items()}
    for identity in (identity for source in sources for identity in source.identities):
        entry, parent = known.setdefault(as_id(identity["id"]), Listed()), as_id(identity["parent"])
        entry.description = entry.description or identity["description"]
        entry.parents += [parent] if parent and parent not in entry.parents else []
    unlisted = [name for name in known if listed and name not in listed]
    warned = [f"The requirement list lacks these ids: {', '.join(unlisted)}"] if unlisted else []
    evidence: dict[str, list[Evidence]] = {}
    for name, row in _evidence(sources, folder):
        evidence.setdefault(name, []).append(row)
    for name in [*(parent for each in known.values() for parent in each.parents), *evidence]:
        known.setdefault(name, Listed())
    summary = {**new_summary("Verification matrix", warned), "entries": _entries(known, evidence)}
    with storing(f"the matrix to {folder}", "verify again into a new folder."):
        write_summary(folder / MATRIX, summary)
        verification, text = Verification(folder), io.StringIO()
        rows = ([csv_cell(row[column]) for column in COLUMNS] for row in verification.rows)
        csv.writer(text, lineterminator="\n").writerows([COLUMNS, *rows])
        write_durably(folder / MATRIX_CSV, text.getvalue().encode(errors="replace"), result=True)
    verification.write_report()
    return verification


def _evidence(sources: Sequence[Source], out: Path) -> Iterator[tuple[str, Evidence]]:
    """Yield each finding with its id, and then each requirement that has an id and no finding.

    A source that gives a requirement no id takes those that other sources give it, so that its
    failure cannot lie beside their pass. With no id at all, a requirement goes by its name.
    """
    everyones, shown = _ids_by_requirement(sources), set()
    for source in sources:
        own, page = _ids_by_requirement([source]), _page(source, out)
        for finding in source.findings:
            name = finding.requirement
            link = page and f"{page}#{anchor(finding.chart or name)}"
            for given in own.get(name) or everyones.get(name) or [as_id(name)]:
                shown.add((given, name))
                yield given, _row(finding, source, link)
    for name, ids in everyones.items():
        for given in (each for each in ids if (each, name) not in shown):
            lacking = _row(Finding(name, "undecided"), Source("", "", None, [], []), "")
            yield given, {**lacking, "verdict": "unverified"}


def _ids_by_requirement(sources: Sequence[Source]) -> dict[str, dict[str, None]]:
    ids: dict[str, dict[str, None]] = {}
    for identity in (identity for source in sources for identity in source.identities):
        ids.setdefault(identity["requirement"], {})[as_id(identity["id"])] = None
    return ids


def _page(source: Source, out: Path) -> str:
    """Return the link to a source's report, if it has one."""
    if source.folder is None or not (page := current(source.folder / REPORT)).is_file():
        return ""
    way = path_from(out, page)
    return page.as_uri() if Path(way).is_absolute() else urllib.parse.quote(os.fsencode(way))


def _row(finding: Finding, source: Source, link: str) -> Evidence:
    value, bound = finding.value, finding.bound
    return {
        "requirement": finding.requirement,
        "evidence": source.label,
        "method": source.method,
        "value": value,
        "bound": bound,
        "unit": finding.unit,
        "margin": bound / value if value and bound is not None else None,
        "verdict": finding.verdict,
        "link": link,
    }


def _entries(known: Mapping[str, Listed], evidence: Mapping[str, list[Evidence]]) -> list[Entry]:
    """Sum up each id over its evidence and its children, which come first."""
    children: dict[str, list[str]] = {name: [] for name in known}
    for name, parent in ((name, p) for name, each in known.items() for p in each.parents):
        children[parent].append(name)
    try:
        order = list(graphlib.TopologicalSorter(children).static_order())
    except graphlib.CycleError as circle:
        raise InputError(
            f"These requirements are each other's parents: {' > '.join(circle.args[1])}.\n"
            "Fix: correct one of the parents, in the requirement list or in the scenarios."
        ) from None
    entries: dict[str, Entry] = {}
    for name in order:
        rows = evidence.get(name, [])
        parts: list[Entry | Evidence] = [*rows, *(entries[child] for child in children[name])]
        entries[name] = {
            "id": name,
            "description": known[name].description,
            "parents": known[name].parents,
            "children": children[name],
            "verdict": worst_standing(part["verdict"] for part in parts),
            "margin": min((m for part in parts if (m := part["margin"]) is not None), default=None),
            "evidence": rows,
        }
    return [entries[name] for name in known]
