"""The one reader of users' delimited tables, however a person or a program saved them."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.cells import WIDTH, Cells, as_cells, different_texts, forms, respelt, trimmed
from orbit.readers.headings import (
    COMMENT,
    MISSING,
    NUMERAL,
    VALUE,
    Column,
    are_units,
    column_of,
    find_header,
    first_numbers,
    first_values,
    folded,
    headings_in,
    split_lines,
    tabbed,
    with_unit_rows,
)
from orbit.readers.text import File, Place, plain, quote, text_blocks

MAX_BYTES = 200_000_000
_LARGE_BYTES = 500_000
_BLOCK_BYTES, _BLOCKS_AT_ONCE = 1 << 17, 16
"""A block stays in the processor's cache while it is decoded and searched."""
_MOST_TITLE_LINES = 200
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:[\d.]+)?(Z|[+-]\d\d:\d\d)?)?")
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\d|\1)", re.ASCII)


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
        for number, cells in split_lines(lines, self.delimiter):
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
                elif first.lower() in _WORDS or MISSING.fullmatch(first):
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
            return any(map(VALUE.match, different_texts(values.astype("S6"))))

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
        return WIDTH * (1 + cell.count(" ") if VALUE.match(cell) and ":" not in cell else 1)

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
        numeric = {k for k, c in first.items() if NUMERAL.fullmatch(c) or MISSING.fullmatch(c)}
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
            blocks, mark = ("\n".join(tabbed(block.split("\n"), 2)) for block in blocks), "\t"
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
        numerals = list(filter(NUMERAL.fullmatch, cells))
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
    named = find_header(head, names)
    top, delimiter = named or first_numbers(head)
    header, headings = Place(Path(path), top + 1), headings_in(head[top], delimiter)
    # Without names, only the first row tells that a table starts further to the right.
    start, columns = top, [Column(f"column {k}" if c else "") for k, c in enumerate(headings, 1)]
    if named or not any(map(NUMERAL.fullmatch, headings)):
        start, stack = first_values(head, top + 1, delimiter), []
        for index in (k for k in range(max(top - 1, 0), start) if k != top):
            cells = headings_in(head[index], delimiter)
            is_aside = index < top or COMMENT.match(head[index])
            if not is_aside or (are_units(cells) and len(cells) == len(headings)):
                stack.append(cells)
        stacked = islice(zip_longest(headings, *stack, fillvalue=""), len(headings))
        columns = [with_unit_rows(header, column_of(heading), cells) for heading, *cells in stacked]
    title, asides = "\n".join(head[:top]), _asides(head[top:start], delimiter)
    table = Table(header, tuple(columns), title, delimiter, start, asides, max_bytes)
    if not (sample := [cells for _, cells in islice(table.rows(), 100)]):
        raise header.error(f"there are no rows of values under {quote(head[top])}", "add them")
    return replace(table, sample=sample)


def _asides(header: list[str], delimiter: str) -> re.Pattern[str]:
    """Match a comment, a row of empty cells, or the header again, as in files joined end to end."""
    worded = filter(None, (re.findall(r"\w+", line)[:1000] for line in header[:5]))
    again = ("(?i:{})".format(r"[^\w\n]*".join(["", *words, ""])) for words in worded)
    kinds = f"{COMMENT.pattern}.*", rf'(?:[ \t\f\v{delimiter[0]}]|" *")*', *again
    return re.compile(rf'(?m)\n(?![ "]*+[+-]?\d)(?:{"|".join(kinds)})$')


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(block.removesuffix("\n").split("\n") for block in blocks)


def _ungrouped(numeral: str) -> str:
    """Take the thousands marks from a numeral such as 1,234.5, 1.234.567 or 1 234,5."""
    groups = _GROUPS.match(numeral)
    if groups is None or (
        groups[1] in ".," and not groups[2] and numeral[groups.end() :][:1] in "eEdD"
    ):
        return numeral
    return groups[0].replace(groups[1], "") + numeral[groups.end() :]
