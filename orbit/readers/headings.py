"""Find the header and the delimiter in a table's first lines, and read its names and units."""

import csv
import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from orbit.readers.text import Place, quote

_DELIMITERS = (";", "\t", "|", ",", " ", "  ")
COMMENT = re.compile(r'[^\S\n]*"?(%|```|//|END[^\w\n]*$|#(?![A-ZÄÖÜ/0]{3,}[!?]|N/?[AV]\b))')
"""A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment."""
_PREFIX = re.compile(r"(?i)^\s*([#%]+ *(?=[^;,|\t])((units?|columns):)?|(double|float) \w+\(.*)")
"""NumPy and MATLAB write a header as a comment, and that of a Modelica table names no columns."""
_ROUND = r"(?<!rt)(?<!√)(?<!\bder)\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)"
_INDEX = r"\[[\d, ]+\]|(?<! )\((?:[\d,:]+|(?-i:[tf]))\)"
_UNIT = re.compile(rf"(?i)(?!{_INDEX})(?:{_ROUND}|\[([^\[\]]*)\])((?:\^-?\d|²)?/\S+)?")
_TELLING_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[mun]?s|sec|[mk]?hz|rad/s|c?m\^?[2²]|kg/m\^?[3³]")
_NO_UNIT = re.compile(r"(?i)[-–—=_:. ]*|units?:?|[\w ]+:.*|double|single|float\d*|u?int\d*|bool\w*")
MISSING = re.compile(r"(?i)|-?nan|n/?a|<na>|null|none|[+-]?inf|#.*|-?1\.#(ind|qnan)")
VALUE = re.compile(r"[+-]?[.,]?\d(?!/[a-z])|(true|false)$", re.IGNORECASE)
NUMERAL = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([eEdD][+-]?\d+)?", re.ASCII)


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


@functools.lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """Return the words in lower case, joined by underscores: `Area (m²)` gives area_m2."""
    name = unicodedata.normalize("NFKC", name).replace("MHz", "megahz").replace("%", " percent")
    return "_".join(re.findall(r"[^\W_]+", name.replace("^", "").lower().replace("μ", "u")))


def find_header(lines: list[str], names: Sequence[str]) -> tuple[int, str] | None:
    """Return the index and delimiter of the best line that has values under some of the names."""
    ranks: dict[tuple[int, str], tuple[float, ...]] = {}
    for index, line in enumerate(lines):
        for delimiter in () if VALUE.match(line.lstrip(' \t"|;,')) else _DELIMITERS:
            columns = [column_of(heading) for heading in headings_in(line, delimiter)]
            named = [[k for k, c in enumerate(columns) if c.is_called(name)] for name in names]
            row = first_values(lines, index + 1, delimiter) if any(named) else len(lines)
            # "Frequency;10;kHz" is an instrument's setting, unless values follow at once.
            is_setting = any(NUMERAL.fullmatch(column.name) for column in columns)
            rows = lines[index + 1 : index + 2] if is_setting else lines[row : row + 2]
            below = [cells for later in rows if (cells := headings_in(later, delimiter))]
            values = {k for cells in below for k, cell in enumerate(cells) if VALUE.match(cell)}
            fit = sum(len(cells) == len(columns) for cells in below) / max(len(below), 1)
            if len(columns) > 1 and values & {*chain(*named)} and (fit or delimiter[0] != " "):
                count, units = sum(map(bool, named)), sum(bool(c.unit) for c in columns)
                ranks[index, delimiter] = count, fit, -row, not COMMENT.match(line), units, index
    return max(ranks, key=ranks.__getitem__, default=None)


def first_values(lines: list[str], start: int, delimiter: str) -> int:
    """Return the index of the first row from `start` on that has values, or marks them missing."""
    for index, line in enumerate(lines[start:], start):
        cells = [] if COMMENT.match(line) else list(filter(None, headings_in(line, delimiter)))
        if any(VALUE.match(c) or MISSING.fullmatch(c) for c in cells) and not are_units(cells):
            return index
    return len(lines)


def first_numbers(lines: list[str]) -> tuple[int, str]:
    """Return the header above the first row of numbers, or else that row, or else the first."""
    for index, line in enumerate(lines):
        for delimiter in () if COMMENT.match(line) else _DELIMITERS:
            cells = [cell for cell in headings_in(line, delimiter) if cell]
            if len(cells) > 1 and all(map(NUMERAL.fullmatch, cells[:2])):
                return _table_top(lines, index, delimiter), delimiter
    first = next((k for k, line in enumerate(lines) if line and not COMMENT.match(line)), 0)
    return first, max(_DELIMITERS[:4], key=lines[first].count)


def _table_top(lines: list[str], start: int, delimiter: str) -> int:
    width = len(headings_in(lines[start], delimiter))
    for index in reversed(range(start)):
        cells, is_comment = headings_in(lines[index], delimiter), COMMENT.match(lines[index])
        named = [cell for cell in cells if re.search(r"\w", cell)]
        if any(map(NUMERAL.fullmatch, named[:2])):
            if not is_comment and (named[0][0].isalpha() or len(cells) > width):
                break
            start = start if is_comment else index  # A damaged row must not pass for a title.
        elif len(named) > 1 and (len(cells) == width or (len(cells) > width and delimiter != " ")):
            start = index
            if not are_units(cells):
                break  # Above a row of units there may be one of names.
        elif named and not is_comment:
            break
    return start


def tabbed(lines: Iterable[str], spaces: int) -> Iterator[str]:
    """Put tabs between columns of fixed width, which are at least so many spaces apart."""
    apart = re.compile(rf"\s{{{spaces},}}")
    return (apart.sub("\t", line.strip()) for line in lines)


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Yield each row's line number and cells. A quotation that never ends gives None."""
    lines = tabbed(lines, len(delimiter)) if delimiter[0] == " " else lines
    ended, mark = (f"{line}\n" for line in lines), delimiter.strip(" ") or "\t"
    reader, line = csv.reader(ended, delimiter=mark, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, None if cells and cells[-1].endswith("\n") else [c.strip() for c in cells]
            line = reader.line_num + 1
    except csv.Error:
        yield line, None


def headings_in(line: str, delimiter: str) -> list[str]:
    """Split one of the first lines, less any comment mark and the empty cells at its end."""
    line = _PREFIX.sub("", line[:100_000]) if COMMENT.match(line) or line[:1].isalpha() else line
    if delimiter == " ":
        line = re.sub(r"(?<=[^\s)\]])\s+(?=[(\[])", "", line)
    cells = [cell.strip("'") for cell in next(split_lines([line], delimiter))[1] or []]
    return cells[: max((k for k, cell in enumerate(cells, 1) if cell), default=0)]


def column_of(heading: str) -> Column:
    """Take the last brackets for the unit, but not those of `u(2)`, `f[2]` or `der(x)`."""
    *_, last = None, *_UNIT.finditer(heading)
    if not (last and (name := (heading[: last.start()].rstrip(" /") + heading[last.end() :]))):
        return Column("" if re.fullmatch(r"Unnamed: \d+", heading) else heading)
    return Column(name, last[0] if last[3] else (last[1] or last[2] or "").strip())


def with_unit_rows(header: Place, column: Column, cells: list[str]) -> Column:
    """Add the cells that stand above a column's first value, and any unit that they state."""
    unit = column.unit
    for cell in cells:
        bracketed = column_of(f"_ {cell}")
        stated = bracketed.unit if bracketed.name == "_" else re.sub("(?i)^units?: *", "", cell)
        if not _NO_UNIT.fullmatch(stated) and folded(stated) != folded(unit := unit or stated):
            cause = f"the column {quote(str(column))} is also said to be in {quote(stated)}"
            raise header.error(cause, "state its unit once")
    return Column(column.name, unit, tuple(cells))


def are_units(cells: Sequence[str]) -> bool:
    """Tell whether a row states units, and not names or values."""
    has_values = any(VALUE.match(cell) and cell != "1" for cell in cells)
    return len(cells) > 1 and not has_values and any(map(_TELLING_UNIT.fullmatch, cells))
