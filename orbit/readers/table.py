"""The one reader of users' delimited tables, however a person or a program saved them."""

import contextlib
import csv
import functools
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.maths import Array
from orbit.readers.text import Place, decimal, plain, quote, text_blocks

MAX_BYTES = 200_000_000
_LARGE_BYTES = 500_000
_MOST_TITLE_LINES = 200
_DELIMITERS = (";", "\t", "|", ",", " ", "  ")
_COMMENT = re.compile(r'\s*"?(%+|```|//|END\W*$|#(?![A-ZÄÖÜ/0]{3,}[!?]|N/?[AV]\b))')
"""A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment."""
_PREFIX = re.compile(r"(?i)^\s*([#%]+ *(?=[^;,|\t])((units?|columns):)?|(double|float) \w+\(.*)")
"""NumPy and MATLAB write a header as a comment, and that of a Modelica table names no columns."""
_ROUND = r"(?<!rt)(?<!√)(?<!\bder)\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)"
_INDEX = r"\[[\d, ]+\]|(?<! )\((?:[\d,:]+|(?-i:[tf]))\)"
_UNIT = re.compile(rf"(?i)(?!{_INDEX})(?:{_ROUND}|\[([^\[\]]*)\])((?:\^-?\d|²)?/\S+)?")
_TELLING_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[mun]?s|sec|[mk]?hz|rad/s|c?m\^?[2²]|kg/m\^?[3³]")
_NO_UNIT = re.compile(r"(?i)[-–—=_:. ]*|units?:?|[\w ]+:.*|double|single|float\d*|u?int\d*|bool\w*")
_MISSING = re.compile(r"|-?nan|n/?a|null|none|[+-]?inf|#.*", re.IGNORECASE)
_VALUE = re.compile(r"[+-]?[.,]?\d(?!/[a-z])|(true|false)$", re.IGNORECASE)
_NUMERAL = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([eEdD][+-]?\d+)?", re.ASCII)
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\d|\1)", re.ASCII)


class Column(NamedTuple):
    """A heading such as `thrust[1] (mN)`, and the other cells above the first value."""

    name: str
    unit: str = ""
    notes: tuple[str, ...] = ()

    def is_called(self, pattern: str) -> bool:
        """Tell whether the `folded` name, with or without the unit, matches a pattern."""
        return any(re.fullmatch(pattern, folded(text)) for text in (self.name, str(self)))

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


@dataclass(frozen=True)
class Table:
    """The rows under a header. A column is addressed by its name or its position."""

    header: Place
    columns: tuple[Column, ...]
    title: str
    """The lines above the header."""
    delimiter: str
    lines_above: int
    max_bytes: int = MAX_BYTES
    text: str | None = None
    """If this is one of a table's `parts`: the lines that it has after `lines_above`."""

    def __len__(self) -> int:
        return len(self._parsed[0] if self._parsed else self._cells)

    def position(self, column: str | int, found: Sequence[int] = ()) -> int:
        """Return where a column stands. `found` gives the positions of its other names."""
        if isinstance(column, int):
            return column
        found = found or [k for k, c in enumerate(self.columns) if c.is_called(folded(column))]
        if len(found) > 1:
            raise self.header.error(f"the column {quote(column)} is there twice", "remove one")
        if not found:
            names = ", ".join(quote(str(c)) for c in self.columns[:40] if c.name)
            cause = f"the header has no column {column}, only {names}"
            raise self.header.error(cause, "add it, or give a column that name")
        return found[0]

    def parts(self) -> Iterator["Table"]:
        """Yield the rows as tables of a few megabytes each, so that any length fits in memory."""
        above = self.lines_above
        for text in self._blocks():
            if any((part := replace(self, lines_above=above, text=text)).rows()):
                yield part
            above += text.count("\n")

    def place(self, row: int) -> Place:
        """Return the file and line of a row."""
        return Place(self.header.path, next(islice(self.rows(), row % len(self), None))[0])

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row that is neither empty nor a comment."""
        names = [column.name.upper() for column in self.columns]
        kept = ("" if _COMMENT.match(line) else line for line in _lines(self._blocks(1 << 20)))
        for number, cells in _split_lines(kept, self.delimiter):
            line = self.lines_above + number
            if cells is None:
                raise Place(self.header.path, line).error(
                    "a quotation mark is left open", "close it"
                )
            if any(cells[len(names) :]):
                raise Place(self.header.path, line).error(
                    f"the row has {len(cells)} fields and the header {len(names)}",
                    "mend the row; with decimal commas, separate the fields by semicolons",
                )
            # Files joined end to end repeat the header.
            repeated = (column_of(c).name.upper() == n for c, n in zip(cells, names, strict=False))
            if any(cells) and (_VALUE.match(cells[0]) or not all(repeated)):
                yield line, cells

    def texts(self, column: str | int) -> list[str]:
        """Return the cells of a column."""
        index = self.position(column)
        if self._parsed and not self.is_plain(index):
            return [cell.strip() for cell in self._parsed[index].tolist()]
        return [cells[index] if index < len(cells) else "" for cells in self._cells]

    def numbers(self, column: str | int, gaps: bool = False, cells: Sequence[str] = ()) -> Array:
        """Return a column of finite numbers. With `gaps`, a cell without one gives NaN.

        `cells` are read in place of the column's own, for a caller that has taken units from them.
        """
        index = self.position(column)
        if self.is_plain(index):
            parsed = self._parsed[index].astype(float)
            if not (np.isinf(parsed) if gaps else ~np.isfinite(parsed)).any():
                return parsed
        rows = enumerate(cells or self.texts(index))
        return np.array([self._number(index, row, cell, gaps) for row, cell in rows])

    def is_plain(self, column: int) -> bool:
        """Tell whether a column is known to hold bare numbers alone, or in a part also blanks."""
        return bool(self._parsed) and self._parsed[column].dtype == float

    def numeric_columns(self) -> list[int]:
        """Return the columns' positions, but for remarks and a program's unnamed row numbers."""
        named = (k for k, column in enumerate(self.columns) if column.name)
        return [k for k in named if self.is_plain(k) or any(map(_VALUE.match, self.texts(k)))]

    def check(self, column: str | int, good: ArrayLike, cause: str, fix: str) -> None:
        """Refuse the first row that is not good. `cause` reads on from "x is '1', "."""
        for row in np.flatnonzero(~np.asarray(good, dtype=bool))[:1]:
            name, cell = self.columns[self.position(column)].name, self.texts(column)[row]
            found = f"{quote(cell)}, {cause}" if cell else "missing"
            raise self.place(row).error(f"{quote(name)[1:-1]} is {found}", fix)

    def _blocks(self, block_bytes: int = 1 << 22) -> Iterator[str]:
        """Yield the text from the first row on, in blocks of whole lines."""
        if self.text is not None:
            yield self.text
            return
        skip = self.lines_above
        for block in text_blocks(self.header.path, self.max_bytes, block_bytes):
            *skipped, rest = block.split("\n", skip)
            if not (skip := skip - len(skipped)) and rest:
                yield rest

    @functools.cached_property
    def _cells(self) -> list[list[str]]:
        return [cells for _, cells in self.rows()]

    @functools.cached_property
    def _parsed(self) -> list[NDArray[np.generic]]:
        """The columns of a large file, read by pandas; none if any row needs the care of `rows`."""
        blanks = ["", "nan", "NaN"] if self.text else []  # Only recordings are read in parts.
        first = next(self.rows())[1]
        types = [float if _NUMERAL.fullmatch(cell) or cell in blanks else object for cell in first]
        size = len(self.text) if self.text else self.header.path.stat().st_size
        if size < _LARGE_BYTES or float not in types:
            return []
        import pandas as pd

        sep, dtype = self.delimiter.strip(" ") or r"\s+", dict(enumerate(types))
        gaps = {k: blanks for k, kind in dtype.items() if kind is float}
        options = {"na_filter": bool(blanks), "na_values": gaps, "keep_default_na": False}
        read = functools.partial(pd.read_csv, sep=sep, header=None, dtype=dtype, **options)
        with contextlib.suppress(ValueError, TypeError):
            frame = pd.concat(read(io.BytesIO(block.encode())) for block in self._blocks())
            columns, width = [column.to_numpy() for _, column in frame.items()], len(self.columns)
            texts = ["".join(c) if c.dtype == object else "" for c in columns]
            is_odd = any(mark in text for text in texts for mark in (*',"#%`', "//"))
            fits = width <= len(columns) == len(types) and not "".join(texts[width:]).strip()
            # `rows` passes over a row of empty cells, and refuses one that has too many.
            blank = frame.isna() | (frame == "") if blanks else None
            if blank is not None and (blank.all(axis=1).any() or not blank.values[:, width:].all()):
                return []
            return columns if fits and not is_odd else []
        return []

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell surely uses as decimal ones. That of 1,234 may be either."""
        numerals = [cell for cell in chain(*self._cells) if _NUMERAL.fullmatch(cell)]
        if not any("," in cell for cell in numerals):
            return {"."}
        sure = (_ungrouped(cell) for cell in numerals if not _ONE_GROUP.fullmatch(cell))
        marks = {mark for cell in sure for mark in ".," if cell.count(mark) == 1}
        return marks or ({","} if self.delimiter == ";" else set())

    def _number(self, column: int, row: int, cell: str, gaps: bool) -> float:
        if not _ONE_GROUP.fullmatch(cell):
            cell = _ungrouped({"true": "1", "false": "0"}.get(cell.lower(), cell))
        elif self._decimal_marks == {"," if cell[-4] == "." else "."}:
            cell = cell[:-4] + cell[-3:]
        elif cell[-4] == "," and self._decimal_marks != {","}:
            cause = "whose comma may be a decimal or a thousands mark"
            self.check(column, np.arange(len(self)) != row, cause, "use a decimal point alone")
        value = decimal(cell.replace(",", "."))
        if value is None and not (gaps and _MISSING.fullmatch(cell)):
            self.check(column, np.arange(len(self)) != row, "which is not a number", "correct it")
        return np.nan if value is None else value


def read_table(
    path: str | os.PathLike[str], names: Sequence[str] = (), max_bytes: int = MAX_BYTES
) -> Table:
    """Read the rows under the line that has the most of these names; see `Column.is_called`.

    If no line has any, the table starts at its first row of numbers, and needs no header.
    Titles, comments, empty rows, rows of units and the delimiter are all found by themselves.
    """
    head = list(islice(_lines(text_blocks(path, max_bytes)), _MOST_TITLE_LINES))
    named = _header(head, names)
    top, delimiter = named or _first_numbers(head)
    header, headings = Place(Path(path), top + 1), _headings(head[top], delimiter)
    # Without names, only the first row tells that a table starts further to the right.
    start, columns = top, [Column(f"column {k}" if c else "") for k, c in enumerate(headings, 1)]
    if named or not any(map(_NUMERAL.fullmatch, headings)):
        start, stack = _first_values(head, top + 1, delimiter), []
        for index in (k for k in range(max(top - 1, 0), start) if k != top):
            cells = _headings(head[index], delimiter)
            is_aside = index < top or _COMMENT.match(head[index])
            if not is_aside or (_are_units(cells) and len(cells) == len(headings)):
                stack.append(cells)
        stacked = islice(zip_longest(headings, *stack, fillvalue=""), len(headings))
        columns = [
            _with_unit_rows(header, column_of(heading), cells) for heading, *cells in stacked
        ]
    table = Table(header, tuple(columns), "\n".join(head[:top]), delimiter, start, max_bytes)
    if not any(table.rows()):
        raise header.error(f"there are no rows of values under {quote(head[top])}", "add them")
    return table


@functools.lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """Return the words in lower case, joined by underscores: `Area (m²)` gives area_m2."""
    name = unicodedata.normalize("NFKC", name).replace("MHz", "megahz").replace("%", " percent")
    return "_".join(re.findall(r"[^\W_]+", name.replace("^", "").lower().replace("μ", "u")))


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(plain(block).removesuffix("\n").split("\n") for block in blocks)


def _header(lines: list[str], names: Sequence[str]) -> tuple[int, str] | None:
    """Return the index and delimiter of the best line that has values under some of the names."""
    ranks: dict[tuple[int, str], tuple[float, ...]] = {}
    for index, line in enumerate(lines):
        for delimiter in () if _VALUE.match(line.lstrip(' \t"|;,')) else _DELIMITERS:
            columns = [column_of(heading) for heading in _headings(line, delimiter)]
            named = [[k for k, c in enumerate(columns) if c.is_called(name)] for name in names]
            row = _first_values(lines, index + 1, delimiter) if any(named) else len(lines)
            # "Frequency;10;kHz" is an instrument's setting, unless values follow at once.
            is_setting = any(_NUMERAL.fullmatch(column.name) for column in columns)
            rows = lines[index + 1 : index + 2] if is_setting else lines[row : row + 2]
            below = [cells for later in rows if (cells := _headings(later, delimiter))]
            values = {k for cells in below for k, cell in enumerate(cells) if _VALUE.match(cell)}
            fit = sum(len(cells) == len(columns) for cells in below) / max(len(below), 1)
            if len(columns) > 1 and values & {*chain(*named)} and (fit or delimiter[0] != " "):
                count, units = sum(map(bool, named)), sum(bool(c.unit) for c in columns)
                ranks[index, delimiter] = count, fit, -row, not _COMMENT.match(line), units, index
    return max(ranks, key=ranks.__getitem__, default=None)


def _first_values(lines: list[str], start: int, delimiter: str) -> int:
    """Return the index of the first row from `start` on that has values, or marks them missing."""
    for index, line in enumerate(lines[start:], start):
        cells = [] if _COMMENT.match(line) else list(filter(None, _headings(line, delimiter)))
        if any(_VALUE.match(c) or _MISSING.fullmatch(c) for c in cells) and not _are_units(cells):
            return index
    return len(lines)


def _first_numbers(lines: list[str]) -> tuple[int, str]:
    """Return the header above the first row of numbers, or else that row, or else the first."""
    for index, line in enumerate(lines):
        for delimiter in () if _COMMENT.match(line) else _DELIMITERS:
            cells = [cell for cell in _headings(line, delimiter) if cell]
            if len(cells) > 1 and all(map(_NUMERAL.fullmatch, cells[:2])):
                return _table_top(lines, index, delimiter), delimiter
    first = next((k for k, line in enumerate(lines) if line and not _COMMENT.match(line)), 0)
    return first, max(_DELIMITERS[:4], key=lines[first].count)


def _table_top(lines: list[str], start: int, delimiter: str) -> int:
    width = len(_headings(lines[start], delimiter))
    for index in reversed(range(start)):
        cells, is_comment = _headings(lines[index], delimiter), _COMMENT.match(lines[index])
        named = [cell for cell in cells if re.search(r"\w", cell)]
        if any(map(_NUMERAL.fullmatch, named[:2])):
            if not is_comment and (named[0][0].isalpha() or len(cells) > width):
                break
            start = start if is_comment else index  # A damaged row must not pass for a title.
        elif len(named) > 1 and (len(cells) == width or (len(cells) > width and delimiter != " ")):
            start = index
            if not _are_units(cells):
                break  # Above a row of units there may be one of names.
        elif named and not is_comment:
            break
    return start


def _split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Yield each row's line number and cells. A quotation that never ends gives None."""
    if delimiter[0] == " ":  # Columns of fixed width, which are at least so many spaces apart.
        lines = (re.sub(rf"\s{{{len(delimiter)},}}", "\t", line.strip()) for line in lines)
    ended, mark = (f"{line}\n" for line in lines), delimiter.strip(" ") or "\t"
    reader, line = csv.reader(ended, delimiter=mark, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, None if cells and cells[-1].endswith("\n") else [c.strip() for c in cells]
            line = reader.line_num + 1
    except csv.Error:
        yield line, None


def _headings(line: str, delimiter: str) -> list[str]:
    """Split one of the first lines, less any comment mark and the empty cells at its end."""
    line = _PREFIX.sub("", line[:100_000]) if _COMMENT.match(line) or line[:1].isalpha() else line
    if delimiter == " ":
        line = re.sub(r"(?<=[^\s)\]])\s+(?=[(\[])", "", line)
    cells = [cell.strip("'") for cell in next(_split_lines([line], delimiter))[1] or []]
    return cells[: max((k for k, cell in enumerate(cells, 1) if cell), default=0)]


def column_of(heading: str) -> Column:
    """Take the last brackets for the unit, but not those of `u(2)`, `f[2]` or `der(x)`."""
    *_, last = None, *_UNIT.finditer(heading)
    if not (last and (name := (heading[: last.start()].rstrip(" /") + heading[last.end() :]))):
        return Column("" if re.fullmatch(r"Unnamed: \d+", heading) else heading)
    return Column(name, last[0] if last[3] else (last[1] or last[2] or "").strip())


def _with_unit_rows(header: Place, column: Column, cells: list[str]) -> Column:
    unit = column.unit
    for cell in cells:
        bracketed = column_of(f"_ {cell}")
        stated = bracketed.unit if bracketed.name == "_" else re.sub("(?i)^units?: *", "", cell)
        if not _NO_UNIT.fullmatch(stated) and folded(stated) != folded(unit := unit or stated):
            cause = f"the column {quote(str(column))} is also said to be in {quote(stated)}"
            raise header.error(cause, "state its unit once")
    return Column(column.name, unit, tuple(cells))


def _are_units(cells: Sequence[str]) -> bool:
    has_values = any(_VALUE.match(cell) and cell != "1" for cell in cells)
    return len(cells) > 1 and not has_values and any(map(_TELLING_UNIT.fullmatch, cells))


def _ungrouped(numeral: str) -> str:
    """Take the thousands marks from a numeral such as 1,234.5, 1.234.567 or 1 234,5."""
    groups = _GROUPS.match(numeral)
    if groups is None or (
        groups[1] in ".," and not groups[2] and numeral[groups.end() :][:1] in "eEdD"
    ):
        return numeral
    return groups[0].replace(groups[1], "") + numeral[groups.end() :]
