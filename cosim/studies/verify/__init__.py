"""`cosim.verify`: which of the user's requirements has been verified, and by what."""

import graphlib
import os
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from cosim.reports.verification import COLUMNS, Entry, Evidence, Verification, worst_standing
from cosim.results.files import storing, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import MATRIX, MATRIX_CSV, REPORT, current
from cosim.results.stored import Stored, new_summary
from cosim.scenario.files import path_from
from cosim.scenario.values import printable
from cosim.studies.batch.rows import write_csv
from cosim.studies.load import load
from cosim.studies.verify.evidence import Source, finding, sources_in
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
    entries = _Entries()
    for name, (description, parents) in listed.items():
        entries[name].update({"description": description, "parents": [*parents]})
    for identity in (identity for source in sources for identity in source.identities):
        entry, parent = entries[as_id(identity["id"])], as_id(identity["parent"])
        entry["description"] = entry["description"] or identity["description"]
        entry["parents"] += [parent] if parent and parent not in entry["parents"] else []
    unlisted = [name for name in entries if listed and name not in listed]
    warned = [f"The requirement list lacks these ids: {', '.join(unlisted)}"] if unlisted else []
    for name, parent in [(name, p) for name, entry in entries.items() for p in entry["parents"]]:
        entries[parent]["children"].append(name)
    for name, row in _evidence(sources, folder):
        entries[name]["evidence"].append(row)
    entries.sum_up()
    summary = {**new_summary("Verification matrix", warned), "entries": list(entries.values())}
    with storing(f"the matrix to {folder}", "verify again into a new folder."):
        write_summary(folder / MATRIX, summary)
        verification = Verification(folder)
        write_csv(folder / MATRIX_CSV, COLUMNS, map(dict.values, verification.rows))
    verification.write_report()
    return verification


class _Entries(dict[str, Entry]):
    """By id. Naming an id adds it."""

    def __missing__(self, name: str) -> Entry:
        self[name] = Entry(
            id=name,
            description="",
            parents=[],
            children=[],
            verdict="unverified",
            margin=None,
            evidence=[],
        )
        return self[name]

    def sum_up(self) -> None:
        """Give each id the worst of its evidence and its children, which come first."""
        order = graphlib.TopologicalSorter({name: each["children"] for name, each in self.items()})
        try:
            for entry in map(self.__getitem__, order.static_order()):
                parts: list[Entry | Evidence] = [self[child] for child in entry["children"]]
                parts += entry["evidence"]
                margins = (margin for part in parts if (margin := part["margin"]) is not None)
                entry["margin"] = min(margins, default=None)
                entry["verdict"] = worst_standing(part["verdict"] for part in parts)
        except graphlib.CycleError as circle:
            raise InputError(
                f"These requirements are each other's parents: {' > '.join(circle.args[1])}.\n"
                "Fix: correct one of the parents, in the requirement list or in the scenarios."
            ) from None


def _evidence(sources: Sequence[Source], out: Path) -> Iterator[tuple[str, Evidence]]:
    """Yield each finding with its id, and then each requirement that has an id and no finding.

    A source that gives a requirement no id takes those that other sources give it, so that its
    failure cannot lie beside their pass. With no id at all, a requirement goes by its name.
    """
    everyones, shown = _ids_by_requirement(sources), set()
    for source in sources:
        own, page = _ids_by_requirement([source]), _page(source, out)
        for row in source.findings:
            name, link = row["requirement"], page and page + row["link"]
            for given in own.get(name) or everyones.get(name) or [as_id(name)]:
                shown.add((given, name))
                yield given, row | {"evidence": source.label, "method": source.method, "link": link}
    for name, ids in everyones.items():
        lacking = finding(name, "unverified") | {"link": ""}
        yield from ((given, lacking) for given in ids if (given, name) not in shown)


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
