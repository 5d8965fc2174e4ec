"""Read a long column of text at once. Cells that differ only in their digits are parsed as one."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from orbit.maths import Array
from orbit.time.timescales import Epoch

Cells: TypeAlias = NDArray[np.bytes_]
"""Texts in UTF-8."""
Indices: TypeAlias = NDArray[np.intp]
Codes: TypeAlias = NDArray[np.uint8]
"""The bytes of some cells, a row each."""

WIDTH = 48
"""No number or date needs more bytes."""
_ROWS_AT_ONCE = 1 << 15
_MINUTE_AND_SECOND = re.compile(
    r"(?!.*[+-]\d\d:?[1-9]\d$).*?(?:\d:|[Tt]\d\d)(\d\d):?(\d\d(?:\.\d*)?)?", re.ASCII
)
"""It passes over a zone such as +05:30, in which an hour may hold a leap second."""


def as_cells(texts: Iterable[str], width: int = WIDTH) -> Cells:
    """Return texts as `trimmed` cells."""
    return trimmed(np.array([text.encode() for text in texts], f"S{width}"))


def trimmed(cells: Cells) -> Cells:
    """Drop the room that no cell uses. One that was cut to fit ends in "?", and so is no number."""
    longest = np.strings.str_len(cells).max(initial=1)
    fitted = cells.astype(f"S{longest}")
    if longest == cells.itemsize:
        last = fitted[:, np.newaxis].view(np.uint8)[:, -1]
        last[last > 0] = ord("?")
    return np.strings.strip(fitted)


def distinct(cells: Cells) -> tuple[Indices, Indices]:
    """Return the first row of each different cell, and for every row which of those it equals."""
    starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    seen: dict[bytes, int] = {}
    firsts = list(map(seen.setdefault, cells[starts].tolist(), starts.tolist()))
    found = np.array(list(seen.values()))
    return found, np.repeat(found.searchsorted(firsts), np.diff(starts, append=len(cells)))


def different_texts(cells: Cells) -> list[str]:
    """Return each text once."""
    return [cell.decode(errors="replace") for cell in cells[distinct(cells)[0]].tolist()]


def forms(cells: Cells) -> Iterator[tuple[Indices, str, Codes]]:
    """Yield the rows whose cells differ only in their digits, the first of these cells, and all.

    A leading zero makes another form, since 0,125 can only have a decimal comma.
    """
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        codes = cells[start : start + _ROWS_AT_ONCE, np.newaxis].view(np.uint8)
        is_digit = codes - ord("0") < 10
        is_digit[:, :2] &= codes[:, :2] != ord("0")
        _, form = distinct(_joined(codes * ~is_digit + is_digit))
        for rows in np.split(np.argsort(form, kind="stable"), np.bincount(form).cumsum()[:-1]):
            yield start + rows, cells[start + rows[0]].decode("latin-1"), codes.take(rows, axis=0)


def respelt(codes: Codes, first: str, numeral: str) -> Array:
    """Return the numbers of one form, given its `first` cell as Python spells that number."""
    given, wanted = ([k for k, c in enumerate(text) if c.isdigit()] for text in (first, numeral))
    spelt = np.tile(np.frombuffer(numeral.encode(), np.uint8), (len(codes), 1))
    spelt[:, wanted] = codes[:, given]
    return _joined(spelt).astype(float)


def field(codes: Codes, match: re.Match[str], group: int) -> Array:
    """Return the number that each cell of a form has where the first has a group of a match."""
    places = [k for k in range(*match.span(group)) if match.string[k] != "."]
    whole = (codes[:, places] - ord("0")) @ 10.0 ** np.arange(len(places))[::-1]
    return whole / 10.0 ** len((match[group] or "").partition(".")[2])


def instants(
    cells: Cells, read: Callable[[int], Epoch], clock: re.Pattern[str] = _MINUTE_AND_SECOND
) -> tuple[Epoch, Array]:
    """Return the midnight before the first stamp, and the SI seconds from it to each stamp.

    `read` gives the instant of a row or refuses it. It is asked for the first row of each hour, and
    for any with a minute or a second over 59. `clock` matches up to those two, as its groups.
    """
    midnight, seconds = Epoch(read(0).day), np.empty(len(cells))
    for rows, first, codes in forms(cells):
        minute = second = np.zeros(len(rows))
        if match := clock.match(first):
            minute, second = field(codes, match, 1), field(codes, match, 2)
            codes[(minute < 60) & (second < 60), match.start(1) : match.end()] = ord("_")
        asked, hour = distinct(_joined(codes))
        known = np.array([read(row).seconds_since(midnight) for row in rows[asked].tolist()])
        # The rounding gives equal stamps equal times, whichever row of their hour was read.
        starts = (known - 60 * minute[asked] - second[asked]).round(6)
        seconds[rows] = starts[hour] + 60 * minute + second
    return midnight, seconds


def _joined(codes: Codes) -> Cells:
    return codes.view(f"S{codes.shape[1]}").ravel()
