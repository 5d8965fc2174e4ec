"""The one reader of users' delimited tables, however a person or a spreadsheet saved them."""

import contextlib
import csv
import functools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.errors import InputError
from orbit.readers.text import Place, plain, quote, read_text

MAX_BYTES = 200_000_000
_MOST_TITLE_LINES = 200
_DELIMITERS = ";\t|, "
_COMMENT = re.compile(r'\s*"?(%+|```|#(?![A-ZÄÖÜ/0]{3,}[!?]|N/?[AV]\b))')
"""A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment."""
_HEADING = re.compile(r"(.+?)\s*(?:(?<!rt)(?<!√)\((.+)\)|\[(\D.*|1/.*)\])", re.IGNORECASE)
_NUMERAL = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([eEdD][+-]?\d+)?", re.ASCII)
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\d|\1)", re.ASCII)


class Column(NamedTuple):
    """A heading such as `thrust[1] (mN)`, as its name and its unit. Either may be empty."""

    name: str
    unit: str = ""

    def is_called(self, name: str) -> bool:
        """Tell whether this is the column `name`. `Area (m²)` is called area_m2."""
        return _folded(name) in (_folded(self.name), _folded(f"{self.name} {self.unit}"))


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. A column is addressed by its name or its position."""

    header: Place
    columns: tuple[Column, ...]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return any(column.is_called(name) for column in self.columns)

    def place(self, row: int) -> Place:
        """Return the file and line of a row."""
        return Place(self.header.path, self.lines[row])

    def only(self, wanted: Sequence[bool]) -> "Table":
        """Return the table with only some of its rows."""
        rows, lines = list(compress(self.rows, wanted)), list(compress(self.lines, wanted))
        return Table(self.header, self.columns, rows, lines, self.delimiter)

    def texts(self, column: str | int) -> list[str]:
        """Return the cells of a column."""
        index = self.position(column)
        return [cells[index] if index < len(cells) else "" for cells in self.rows]

    def numbers(self, column: str | int, default: float | None = None) -> NDArray[np.float64]:
        """Return a column of finite numbers. `default` fills one that the table lacks."""
        if default is not None and isinstance(column, str) and column not in self:
            return np.full(len(self), float(default))
        cells = self.texts(column)
        if self._decimal_marks != {","} and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                if np.isfinite(numbers := np.array(cells, dtype=float)).all():
                    return numbers
        name = self._name(column)
        return np.array([self._number(row, cell, name) for row, cell in enumerate(cells)])

    def numeric_columns(self) -> list[int]:
        """Return the columns' positions, but for remarks and a program's unnamed row numbers."""
        return [
            k
            for k, column in enumerate(self.columns)
            if column.name and any(re.match(r"[+-]?[.,]?\d", cell) for cell in self.texts(k))
        ]

    def check(self, column: str | int, good: ArrayLike, cause: str, fix: str) -> None:
        """Refuse the first row that is not good. `cause` reads on from "x is '1', "."""
        for row in np.flatnonzero(~np.asarray(good, dtype=bool))[:1]:
            cell = quote(self.texts(column)[row])
            raise self.place(row).error(f"{self._name(column)} is {cell}, {cause}", fix)

    def check_rising(self, column: str | int, values: ArrayLike) -> None:
        """Refuse the first row whose value is not above that of the row before."""
        rising = np.diff(values, prepend=-np.inf) > 0
        fix = f"sort the rows by {self._name(column)}, and give each value once"
        self.check(column, rising, "which is not above that of the row before", fix)

    def _name(self, column: str | int) -> str:
        if isinstance(column, str):
            return column
        name = self.columns[column].name
        return quote(name)[1:-1] if name else f"column {column + 1}"

    def position(self, column: str | int) -> int:
        """Return where a column stands, counted from zero."""
        if isinstance(column, int):
            return column
        found = [k for k, candidate in enumerate(self.columns) if candidate.is_called(column)]
        if len(found) > 1:
            raise self.header.error(f"the column {quote(column)} is there twice", "remove one")
        if not found:
            names = quote(", ".join(" ".join(c).strip() for c in self.columns))
            raise self.header.error(
                f"the header has no column {column}, only {names}", "add it, in SI units"
            )
        return found[0]

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell surely uses as decimal ones. That of 1,234 may be either."""
        if not any("," in cell for cells in self.rows for cell in cells):
            return {"."}
        numerals = (c for cells in self.rows for c in cells if _NUMERAL.fullmatch(c))
        sure = (_ungrouped(cell) for cell in numerals if not _ONE_GROUP.fullmatch(cell))
        marks = {mark for cell in sure for mark in ".," if cell.count(mark) == 1}
        return marks or ({","} if self.delimiter == ";" and self._has_comma_numeral() else set())

    def _has_comma_numeral(self) -> bool:
        return any("," in c and _NUMERAL.fullmatch(c) for cells in self.rows for c in cells)

    def _number(self, row: int, cell: str, name: str) -> float:
        if not _NUMERAL.fullmatch(cell):
            return self.place(row).number(cell, name, "correct the value")
        if not _ONE_GROUP.fullmatch(cell):
            cell = _ungrouped(cell)
        elif self._decimal_marks == {"," if cell[-4] == "." else "."}:
            cell = cell[:-4] + cell[-3:]
        elif cell[-4] == "," and self._decimal_marks != {","}:
            raise self.place(row).error(
                f"{name} is {quote(cell)}, whose comma may be a decimal or a thousands mark",
                "use a decimal point and no thousands separator",
            )
        return self.place(row).number(cell.replace(",", "."), name, "correct the value")


def read_table(path: str | os.PathLike[str], required: Sequence[str] = ()) -> Table:
    """Read the rows under the header that has the `required` columns.

    With none required, the table starts at its first row of numbers, and needs no header.
    Titles, comments, empty rows, a row of units and the delimiter are all found by themselves.
    """
    table = _parse(Path(path), plain(read_text(path, MAX_BYTES)), required)
    for name in required:
        table.position(name)
    if not table.rows:
        raise table.header.error("there are no rows under this header", "add them")
    return table


def has_column(text: str, name: str) -> bool:
    """Tell whether a text is a delimited table with this column."""
    return (
        _header(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES], [name], ";\t|,")
        is not None
    )


def table_rows(path: Path, text: str, column: str) -> Iterator[tuple[Place, dict[str, str]]]:
    """Yield the rows of a downloaded table that has `column`, by upper-case column name."""
    table = _parse(path, text, [column])
    names = [found.name.upper() for found in table.columns]
    for name in filter(None, names):
        table.position(name)
    for row, cells in enumerate(table.rows):
        if len(cells) < len(names):
            raise _misfit(table.place(row), cells, names)
        if table.delimiter != ",":
            cells = [c.replace(",", ".") if _NUMERAL.fullmatch(c) else c for c in cells]
        yield table.place(row), dict(zip(names, cells, strict=False))


def _parse(path: Path, text: str, required: Sequence[str]) -> Table:
    lines = text.split("\n")
    head = lines[:_MOST_TITLE_LINES]
    found = _header(head, required, _DELIMITERS) if required else _first_numbers(head)
    if found is None:
        wanted = f"header row with the column {required[0]}" if required else "row of numbers"
        example = ",".join(required) or "0.001,2e-8"
        raise Place(path).error(f"there is no {wanted}", f"start the table like {example}")
    start, delimiter = found
    headings = _trimmed(_headings(lines[start], delimiter))
    headed = bool(required) or not any(map(_NUMERAL.fullmatch, headings))
    columns = [_column(heading if headed else "") for heading in headings]
    if not headed:
        # Without names, only the first row tells that a table starts further to the right.
        columns = [Column(f"column {k}" if cell else "") for k, cell in enumerate(headings, 1)]
    rows, numbers = [], []
    repeated = [heading.upper() for heading in headings] if headed else [None]
    for line, cells in _rows(path, lines, start + headed, delimiter):
        if cells[0].upper() == repeated[0] and [c.upper() for c in _trimmed(cells)] == repeated:
            continue  # Files joined end to end repeat the header.
        if any(cells[len(columns) :]):
            raise _misfit(Place(path, line), cells, columns)
        rows.append(cells)
        numbers.append(line)
    if len(rows) > 1 and _are_units(rows[0], rows[1]):
        units = [cell.strip("()[]") if cell[:1] in "([" else cell for cell in rows.pop(0)]
        columns[: len(units)] = [Column(c.name, c.unit or u) for c, u in zip(columns, units)]  # noqa: B905
        del numbers[0]
    return Table(Place(path, start + 1), tuple(columns), rows, numbers, delimiter)


def _header(lines: Sequence[str], names: Sequence[str], delimiters: str) -> tuple[int, str] | None:
    """Return the index and delimiter of the line that has the most of these columns."""
    best, found = (0, False), None
    for index, line in enumerate(lines):
        if len(line) > 100_000 or not any(_folded(n).split("_")[0] in line.lower() for n in names):
            continue
        for delimiter in delimiters:
            columns = [_column(heading) for heading in _headings(line, delimiter)]
            count = sum(any(column.is_called(name) for column in columns) for name in names)
            # A title or a comment may name the columns too, so a row of values must follow.
            following = (_cells(later, delimiter) for later in lines[index + 1 :])
            below = next((c for c in following if any(c) and not _is_comment(c)), [])
            score = count, any(cell[:1].isdigit() or cell[:1] in "+-." for cell in below if cell)
            if count and len(columns) > 1 and score > best:
                best, found = score, (index, delimiter)
        if best == (len(names), True):
            break
    return found


def _first_numbers(lines: Sequence[str]) -> tuple[int, str] | None:
    """Return the index of the header above the first row of numbers, or else of that row."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = [cell for cell in _cells(line, delimiter) if cell]
            if len(cells) > 1 and all(map(_NUMERAL.fullmatch, cells[:2])):
                return _table_top(lines, index, delimiter), delimiter
    return None


def _table_top(lines: Sequence[str], start: int, delimiter: str) -> int:
    width = len(_trimmed(_cells(lines[start], delimiter)))
    for index in reversed(range(start)):
        cells = _trimmed(_headings(lines[index], delimiter))
        named = [cell for cell in cells if cell]
        if not named:
            continue
        if any(map(_NUMERAL.fullmatch, named[:2])) and len(cells) <= width:
            if _is_comment(_cells(lines[index], delimiter)):
                continue
            start = index  # A damaged row must not pass for a title.
        elif len(named) > 1 and (len(cells) == width or (len(cells) > width and delimiter != " ")):
            start = index
            if not any(re.fullmatch(r"[(\[]?[mk]?Hz[)\]]?", cell) for cell in named):
                break  # Above a row of units there may be one of names.
        elif not _is_comment(_cells(lines[index], delimiter)):
            break
    return start


def _rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list]]:
    """Yield the line number and the cells of each row that is neither empty nor a comment."""
    kept = ("" if _COMMENT.match(line) else line for line in lines[start:])
    spaced = (" ".join(line.split()) if delimiter == " " else line for line in kept)
    reader = csv.reader(
        (f"{line}\n" for line in spaced), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for written in reader:
            cells = [cell.strip() for cell in written]
            if any(cells):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise Place(path, start + reader.line_num).error(f"not a valid table: {error}") from None


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except (csv.Error, StopIteration):
        return []


def _headings(line: str, delimiter: str) -> list[str]:
    """Split a header, which NumPy and MATLAB write as a comment."""
    line = re.sub(r"^\s*[#%]+ *(?=[^;,|\t])", "", line)
    if delimiter == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    return [cell.strip("'") for cell in _cells(line, delimiter)]


def _column(heading: str) -> Column:
    match = _HEADING.fullmatch(heading)
    return Column(match[1], (match[2] or match[3]).strip()) if match else Column(heading)


def _folded(name: str) -> str:
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).replace("^", "").lower())
    return "_".join(words)


def _trimmed(cells: Sequence[str]) -> list[str]:
    return list(cells[: max((k for k, cell in enumerate(cells, 1) if cell), default=0)])


def _is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and bool(_COMMENT.match(cells[0]))


def _are_units(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Tell a row such as `Hz, N/sqrt(Hz)` from a row of values, even from one that has none."""
    if any(re.fullmatch(r"nan|n/?a|null|none|[+-]?inf|#.*", cell, re.IGNORECASE) for cell in cells):
        return False
    over_numbers = [a for a, b in zip(cells, below, strict=False) if a and _NUMERAL.fullmatch(b)]
    return bool(over_numbers) and not any(re.match(r"[+-]?[.,]?\d(?!/)", cell) for cell in cells)


def _ungrouped(numeral: str) -> str:
    """Take the thousands marks from a numeral such as 1,234.5, 1.234.567 or 1 234,5."""
    groups = _GROUPS.match(numeral)
    if groups is None or (
        groups[1] in ".," and not groups[2] and numeral[groups.end() :][:1] in "eEdD"
    ):
        return numeral
    return groups[0].replace(groups[1], "") + numeral[groups.end() :]


def _misfit(place: Place, cells: Sequence[str], columns: Sequence[object]) -> InputError:
    return place.error(
        f"the row has {len(cells)} fields and the header {len(columns)}; "
        "it is cut short or damaged",
        "mend the row; with decimal commas, separate the fields by semicolons",
    )
