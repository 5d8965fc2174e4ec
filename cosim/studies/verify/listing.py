"""Read the user's requirement list: a table of text, as a spreadsheet saves it."""

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cosim.reports.verification import Entry
from cosim.scenario.values import printable
from orbit.readers.headings import folded
from orbit.readers.text import Place, plain, quote, read_text

MAX_BYTES = 20_000_000
_MOST_TITLE_LINES = 200
_HEADINGS = {
    "id": r"(req_?|requirement_?)?(id|identifier)",
    "description": r"(req_?|requirement_?)?(description|text)",
    "parent": r"parents?(_?(ids?|requirements?))?",
}


def as_id(text: str) -> str:
    """Return the form in which ids are compared."""
    return printable(plain(text))


def read_list(path: str | os.PathLike[str]) -> dict[str, Entry]:
    """Return the requirements by id, in the order of the file."""
    path, listed = Path(path).expanduser(), dict[str, Entry]()
    for place, cells in _rows(path):
        if not (name := as_id(cells["id"])):
            raise place.error("this row has no id", "give it one, or remove the row")
        if name in listed:
            raise place.error(f"the id {quote(name)} is there twice", "give each row its own id")
        listed[name] = Entry(printable(cells.get("description", "")), [cells.get("parent", "")])
    if not listed:
        raise Place(path).error("the list has no requirements", "add a row for each")
    for entry in listed.values():
        [cell] = entry.parents
        parts = [cell] if as_id(cell) in listed else re.split(r"[,;\n]", cell)
        entry.parents = list(dict.fromkeys(filter(None, map(as_id, parts))))
    return listed


def _rows(path: Path) -> Iterator[tuple[Place, dict[str, str]]]:
    """Yield the cells of each row under the header, by the names in `_HEADINGS`."""
    lines = list(io.StringIO(read_text(path, MAX_BYTES)))
    top, mark, headings = _header(path, lines[:_MOST_TITLE_LINES])
    # Strict, since a quotation that is left open would swallow the requirements after it.
    trimmed = (line.rstrip(" \n") + "\n" for line in lines[top + 1 :])
    rows = csv.reader(trimmed, delimiter=mark, skipinitialspace=True, strict=True)
    place = Place(path, top + 2)
    try:
        for cells in rows:
            if any(map(str.strip, cells[len(headings) :])):
                cause = f"the row has {len(cells)} fields and the header {len(headings)}"
                raise place.error(cause, f"put a text that has {mark!r} in it in quotation marks")
            named = dict(zip(headings, cells + [""] * len(headings), strict=False))
            is_note = not any(map(str.strip, cells)) or cells[0].startswith(("# ", "```"))
            if not is_note and _meanings(cells) != headings:
                yield place, named
            place = Place(path, top + 2 + rows.line_num)
    except csv.Error:
        raise place.error("a quotation mark is misplaced or left open", "mend it") from None


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the index, delimiter and meanings of the first line with the most known headings."""
    tried = [
        (index, mark, _meanings(cells))
        for index, line in enumerate(lines)
        for mark in ",;\t|"
        for cells in csv.reader([line[:10_000].rstrip("\n")], delimiter=mark)
    ]
    headers = [entry for entry in tried if "id" in entry[2]]
    if not headers:
        cause = f'there is no column "id"; the file starts with {quote(lines[0].strip())}'
        raise Place(path).error(cause, "start it with the line id,description,parent")
    top, mark, headings = max(headers, key=lambda e: (len({*e[2]} - {""}), -e[0], len(e[2])))
    for name in _HEADINGS:
        if headings.count(name) > 1:
            raise Place(path, top + 1).error(f'two columns mean "{name}"', "rename one of them")
    return top, mark, headings


def _meanings(cells: list[str]) -> list[str]:
    """Return the name in `_HEADINGS` that each cell stands for, or an empty text."""
    return [
        next((name for name, spelt in _HEADINGS.items() if re.fullmatch(spelt, folded(cell))), "")
        for cell in cells
    ]
