"""The one reader of users' delimited tables, however a person or a program saved them."""

import csv
import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.cells import WIDTH, Cells, as_cells, different_texts, forms, respelt, trimmed
from orbit.readers.text import File, Place, plain, quote, text_blocks

MAX_BYTES = 200_000_000
_LARGE_BYTES = 500_000
_BLOCK_BYTES, _BLOCKS_AT_ONCE = 1 << 17, 16
"""A block stays in the processor's cache while it is decoded and searched."""
_MOST_TITLE_LINES = 200
_DELIMITERS = (";", "\t", "|", ",", " ", "  ")
_COMMENT = re.compile(r'[^\S\n]*"?(%|```|//|END[^\w\n]*$|#(?![A-ZÄÖÜ/0]{3,}[!?]|N/?[AV]\b))')
"""A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment."""
_PREFIX = re.compile(r"(?i)^\s*([#%]+ *(?=[^;,|\t])((units?|columns):)?|(double|float) \w+\(.*)")
"""NumPy and MATLAB write a header as a comment, and that of a Modelica table names no columns."""
_ROUND = r"(?<!rt)(?<!√)(?<!\bder)\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)"
_INDEX = r"\[[\d, ]+\]|(?<! )\((?:[\d,:]+|(?-i:[tf]))\)"
_UNIT = re.compile(rf"(?i)(?!{_INDEX})(?:{_ROUND}|\[([^\[\]]*)\])((?:\^-?\d|²)?/\S+)?")
_TELLING_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[mun]?s|sec|[mk]?hz|rad/s|c?m\^?[2²]|kg/m\^?[3³]")
_NO_UNIT = re.compile(r"(?i)[-–—=_:. ]*|units?:?|[\w ]+:.*|double|single|float\d*|u?int\d*|bool\w*")
_MISSING = re.compile(r"(?i)|-?nan|n/?a|<na>|null|none|[+-]?inf|#.*|-?1\.#(ind|qnan)")
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:[\d.]+)?(Z|[+-]\d\d:\d\d)?)?")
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
    asides: re.Pattern[str]
    """Matches each line among the rows that is none, from the line end before it."""
    max_bytes: int
    sample: Sequence[list[str]] = ()
    """The cells of the first rows."""
    part: Sequence[str] = ()
    """If this is one of a table's `parts`: the blocks of lines that it has after `lines_above`."""

    def __len__(self) -> int:
        return len(self._parsed[0] if self._parsed else self._rows)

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
        above, blocks = self.lines_above, self._blocks()
        while some := list(islice(blocks, _BLOCKS_AT_ONCE)):
            if len(part := replace(self, lines_above=above, part=some)):
                yield part
            above += sum(block.count("\n") for block in some)

    def rows(self, whole: bool = False) -> Iterator[tuple[Place, list[str]]]:
        """Yield the place and the cells of each row. If they must be `whole`, none may be short."""
        lines = _lines(map(self._without_asides, self._blocks()))
        for number, cells in _split_lines(lines, self.delimiter):
            place, width = Place(self.header.path, self.lines_above + number), len(self.columns)
            if cells is None:
                raise place.error("a quotation mark is left open", "close it")
            if any(cells[width:]):
                raise place.error(
                    f"the row has {len(cells)} fields and the header {width}",
                    "mend the row; with decimal commas, separate the fields by semicolons",
                )
            if any(cells):
                if whole and len(cells) < width:
                    raise place.error("the row has fewer fields than the header; it is cut short")
                yield place, cells + [""] * (width - len(cells))

    def place(self, row: int) -> Place:
        """Return the file and line of a row."""
        return next(islice(self.rows(), row % len(self), None))[0]

    def error(self, column: int, row: int, cause: str, fix: str) -> InputError:
        """Return the refusal of a cell. `cause` reads on from "x is '1', "."""
        place, cells = next(islice(self.rows(), row, None))
        found = f"{quote(cells[column])}, {cause}" if cells[column] else "missing"
        return place.error(f"{quote(self.columns[column].name)[1:-1]} is {found}", fix)

    def check(self, column: int, good: ArrayLike, cause: str, fix: str) -> None:
        """Refuse the first row that is not good."""
        if not np.all(good):
            raise self.error(column, int(np.argmin(good)), cause, fix)

    def texts(self, column: str | int) -> list[str]:
        """Return the cells of a column."""
        index = self.position(column)
        return [cells[index] for cells in self._rows]

    def values(self, column: int) -> NDArray[np.generic]:
        """Return a column's `cells`, or in a large table perhaps its numbers or its dates."""
        return self._parsed[column] if self._parsed else self.cells(column)

    def cells(self, column: int) -> Cells:
        """Return a column as it is written."""
        if self._parsed and self._parsed[column].dtype.kind == "S":
            return np.asarray(self._parsed[column], np.bytes_)
        return as_cells(self.texts(column), self._width(column))

    def numbers(self, column: str | int, gaps: bool = False, cells: Cells | None = None) -> Array:
        """Return a column of finite numbers. With `gaps` a cell may also give NaN or an infinity.

        `cells` are read in place of the column's own, for a caller that has taken units from them.
        """
        index = self.position(column)
        if cells is None and self._parsed and self._parsed[index].dtype == float:
            numbers = np.asarray(self._parsed[index], float)
        else:
            numbers = np.empty(len(self))
            for rows, first, codes in forms(self.cells(index) if cells is None else cells):
                if _DECIMAL.fullmatch(numeral := self._numeral(index, rows[0], first)):
                    numbers[rows] = respelt(codes, first, numeral)
                elif first.lower() in _WORDS or _MISSING.fullmatch(first):
                    numbers[rows] = _WORDS.get(first.lower(), np.nan)
                else:
                    raise self.error(index, rows[0], "which is not a number", "correct it")
        self.check(index, gaps or np.isfinite(numbers), "which is not a number", "correct it")
        return numbers

    def numeric_columns(self) -> list[int]:
        """Return the columns' positions, but for remarks and a program's unnamed row numbers."""

        def has_values(index: int) -> bool:
            if (values := self.values(index)).dtype.kind != "S":
                return not np.isnan(values).all()
            return any(map(_VALUE.match, different_texts(values.astype("S6"))))

        return [k for k, column in enumerate(self.columns) if column.name and has_values(k)]

    def _blocks(self) -> Iterator[str]:
        """Yield the text from the first row on, in blocks of whole lines."""
        if self.part:
            yield from self.part
            return
        skip = self.lines_above
        for block in text_blocks(self.header.path, self.max_bytes, _BLOCK_BYTES):
            *skipped, rest = block.split("\n", skip)
            if not (skip := skip - len(skipped)) and rest:
                yield plain(rest if rest.endswith("\n") else f"{rest}\n")

    def _without_asides(self, block: str) -> str:
        # NumPy sees four times as quickly that each line starts with a digit, as it mostly does.
        codes = np.frombuffer(block.encode(), np.uint8)
        if codes.take(np.flatnonzero(codes == ord("\n")) + 1, mode="wrap").tobytes().isdigit():
            return block
        return self.asides.sub("\n", f"\n{block}")[1:]

    def _width(self, column: int) -> int:
        cell = self.sample[0][column]  # FMPy writes a whole array into one.
        return WIDTH * (1 + cell.count(" ") if _VALUE.match(cell) and ":" not in cell else 1)

    @functools.cached_property
    def _rows(self) -> list[list[str]]:
        return [cells for _, cells in self.rows()]

    @functools.cached_property
    def _parsed(self) -> list[NDArray[np.generic]]:
        """The columns as pandas reads them; none if the table is faulty, or too small to gain."""
        if self.header.path.stat().st_size < _LARGE_BYTES:
            return []
        first = dict(enumerate(self.sample[0][: len(self.columns)]))
        dated = {k for k, cell in first.items() if _ISO_DATE.fullmatch(cell)}
        numeric = {k for k, c in first.items() if _NUMERAL.fullmatch(c) or _MISSING.fullmatch(c)}
        if any(":" in first[k] for k in first.keys() - dated):
            dated.clear()  # The time of day may have a column of its own.
        try:
            return self._read_quickly(dated, first.keys() - dated - numeric)
        except ValueError:
            return []

    def _read_quickly(self, dated: set[int], texts: set[int]) -> list[NDArray[np.generic]]:
        """Read with pandas. A column that it cannot take as numbers or dates joins the `texts`."""
        import pandas as pd

        blocks: Iterator[str] = map(self._without_asides, self._blocks())
        mark = self.delimiter.strip(" ")
        if self.delimiter == "  " and " " in "".join(self.sample[0]):
            blocks, mark = ("\n".join(_tabbed(block.split("\n"), 2)) for block in blocks), "\t"
        types = {k: f"S{self._width(k)}" for k in texts}
        read = functools.partial(
            pd.read_csv,
            sep=mark or r"\s+",
            decimal="," if self._decimal_marks(chain(*self.sample)) == {","} else ".",
            dtype=types,
            parse_dates=sorted(dated - texts),
            date_format="ISO8601",
            header=None,
            skipinitialspace=True,
            low_memory=False,
        )
        # pandas takes the number of columns from its first row, and so is given a full one.
        top = (mark or " ").join(["nan"] * max(map(len, self.sample))) + "\n"
        columns: list[list[NDArray[np.generic]]] = [[] for _ in self.columns]
        np.empty(1 << 24, np.uint8)  # Once glibc has freed so much, it keeps pandas's buffers.
        for block in blocks:
            some = map(str.encode, chain([top, block], islice(blocks, _BLOCKS_AT_ONCE)))
            frame = read(SimpleNamespace(read=lambda _, some=some: next(some, b""), __iter__=None))
            found = [
                column.to_numpy("M8[ns]" if hasattr(column.dtype, "tz") else None)[1:]
                for _, column in frame.items()
            ]
            if any(pd.notna(beyond).any() for beyond in found[len(columns) :]):
                raise ValueError("a row has too many fields")
            if odd := {k for k in range(len(columns)) if not _is_parsed(found[k])} - texts:
                # A comma beyond the sample may change what 1.250 means in every column.
                if any("," in str(cell) for k in odd for cell in found[k]):
                    odd |= set(range(len(columns))) - dated
                return self._read_quickly(dated, texts | odd)
            for k, pieces in enumerate(columns):
                pieces.append(trimmed(np.asarray(found[k], types[k])) if k in texts else found[k])
        return [np.concatenate(columns.pop(0)) for _ in self.columns]

    def _decimal_marks(self, cells: Iterable[str]) -> set[str]:
        """Return the marks that some cell surely has as decimal ones. That of 1,234 is unsure."""
        numerals = list(filter(_NUMERAL.fullmatch, cells))
        if not any("," in cell for cell in numerals):
            return {"."}
        sure = (_ungrouped(cell) for cell in numerals if not _ONE_GROUP.fullmatch(cell))
        marks = {mark for cell in sure for mark in ".," if cell.count(mark) == 1}
        return marks or ({","} if self.delimiter == ";" else set())

    @functools.cached_property
    def _marks(self) -> set[str]:
        texts = (k for k in range(len(self.columns)) if self.values(k).dtype.kind == "S")
        firsts = (first for k in texts for _, first, _ in forms(self.cells(k)))
        return self._decimal_marks(chain(firsts, *self.sample))

    def _numeral(self, column: int, row: int, cell: str) -> str:
        """Respell a number without thousands marks, and with a decimal point."""
        if not _ONE_GROUP.fullmatch(cell):
            cell = _ungrouped(cell)
        elif self._marks == {"," if cell[-4] == "." else "."}:
            cell = cell[:-4] + cell[-3:]
        elif cell[-4] == "," and self._marks != {","}:
            cause = "whose comma may be a decimal or a thousands mark"
            raise self.error(column, row, cause, "use a decimal point alone")
        return cell.lower().replace(",", ".").replace("d", "e")


def _is_parsed(values: NDArray[np.generic]) -> bool:
    if values.dtype.kind != "M":
        return values.dtype == float
    # pandas completes a stamp that is cut short, as 00:5 to 00:05, which puts it out of order.
    return not np.isnat(values).any() and np.array_equal(values, np.maximum.accumulate(values))


def read_table(path: File, names: Sequence[str] = (), max_bytes: int = MAX_BYTES) -> Table:
    """Read the rows under the line that has the most of these names; see `Column.is_called`.

    If no line has any, the table starts at its first row of numbers, and needs no header.
    Titles, comments, empty rows, rows of units and the delimiter are all found by themselves.
    """
    blocks = map(plain, text_blocks(path, max_bytes, _BLOCK_BYTES))
    head = list(islice(_lines(blocks), _MOST_TITLE_LINES))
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
    title, asides = "\n".join(head[:top]), _asides(head[top:start], delimiter)
    table = Table(header, tuple(columns), title, delimiter, start, asides, max_bytes)
    if not (sample := [cells for _, cells in islice(table.rows(), 100)]):
        raise header.error(f"there are no rows of values under {quote(head[top])}", "add them")
    return replace(table, sample=sample)


def _asides(header: list[str], delimiter: str) -> re.Pattern[str]:
    """Match a comment, a row of empty cells, or the header again, as in files joined end to end."""
    worded = filter(None, (re.findall(r"\w+", line)[:1000] for line in header[:5]))
    again = ("(?i:{})".format(r"[^\w\n]*".join(["", *words, ""])) for words in worded)
    kinds = f"{_COMMENT.pattern}.*", rf'(?:[ \t\f\v{delimiter[0]}]|" *")*', *again
    return re.compile(rf'(?m)\n(?![ "]*+[+-]?\d)(?:{"|".join(kinds)})$')


@functools.lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """Return the words in lower case, joined by underscores: `Area (m²)` gives area_m2."""
    name = unicodedata.normalize("NFKC", name).replace("MHz", "megahz").replace("%", " percent")
    return "_".join(re.findall(r"[^\W_]+", name.replace("^", "").lower().replace("μ", "u")))


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(block.removesuffix("\n").split("\n") for block in blocks)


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


def _tabbed(lines: Iterable[str], spaces: int) -> Iterator[str]:
    """Put tabs between columns of fixed width, which are at least so many spaces apart."""
    apart = re.compile(rf"\s{{{spaces},}}")
    return (apart.sub("\t", line.strip()) for line in lines)


def _split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Yield each row's line number and cells. A quotation that never ends gives None."""
    lines = _tabbed(lines, len(delimiter)) if delimiter[0] == " " else lines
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
