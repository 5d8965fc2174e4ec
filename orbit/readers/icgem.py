"""Gravity fields in the ICGEM format (.gfc), versions 1 and 2.

The file is streamed, and rows above the wanted degree are passed over without being parsed.
"""

import datetime
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np

from orbit.errors import DataWarning
from orbit.maths.earth import EARTH_GM, EQUATORIAL_RADIUS_M
from orbit.readers.text import Place, plain, quote, text_blocks
from orbit.time.timescales import DAY_S, Epoch

TideSystem: TypeAlias = Literal["tide_free", "zero_tide", "mean_tide"]

MAX_BYTES = 2_000_000_000
"""A field of degree 2190 has about 250 MB."""

_HEADER_LINES = 10_000
_YEAR_S = 365.25 * DAY_S
_KINDS = {
    "gfc": "value",
    "gfct": "value",
    "trnd": "trend",
    "dot": "trend",
    "acos": "cosine",
    "asin": "sine",
}
_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.(\d{0,4}))?", re.ASCII)


def read_icgem(
    path: str | os.PathLike[str], degree: int, epoch: Epoch, or_lower: bool
) -> tuple["Header", np.ndarray]:
    """Return the header, and normalised C and S to a degree, as they are at the epoch.

    `or_lower` accepts a file that ends below the degree.
    """
    path = Path(path)
    blocks = ("\n" + block.removesuffix("\n") for block in text_blocks(path, MAX_BYTES))
    header, line, rest = _read_header(path, blocks)
    if degree > header.degree and not or_lower:
        raise header.degree_place.error(
            f"max_degree is {header.degree}, but degree {degree} was asked for",
            f"ask for degree {header.degree} or less, or use a larger model",
        )
    rows = _Rows(header, min(degree, header.degree), epoch)
    for place, fields in _wanted_rows(path, line, itertools.chain([rest], blocks), rows):
        rows.add(place, fields)
    rows.check_whole(path)
    return header, rows.coefficients()


@dataclass(frozen=True)
class Header:
    """What the file states of its field, in SI units."""

    gm: float
    radius: float
    degree: int
    degree_place: Place
    normalised: bool
    tide_system: TideSystem | None


def _read_header(path: Path, blocks: Iterator[str]) -> tuple[Header, int, str]:
    """Return the header, the number of its last line, and the rest of the first block."""
    block = next(blocks, "")
    end = re.search(r"\n[^\S\n]*end_of_head[^\n]*", block, re.IGNORECASE)
    lines = block[: end.end()].split("\n")[1:] if end else []
    if not end or len(lines) > _HEADER_LINES:
        raise Place(path, block.rstrip().count("\n")).error(
            "no end_of_head line comes before this one, so this is not a whole ICGEM file",
            "use a .gfc file as the ICGEM service gives it out",
        )
    # Prose comes first and may start a line with a keyword, so the last use of each one counts.
    stated: dict[str, tuple[Place, list[str]]] = {}
    for number, line in enumerate(lines, start=1):
        key, *words = plain(line).lower().split() or [""]
        if key.startswith("begin_of_head"):
            stated.clear()
        elif words:
            key = "gravity_constant" if key.endswith("gravity_constant") else key
            stated[key] = Place(path, number), words
    return _interpret(stated, Place(path, len(lines))), len(lines), block[end.end() :]


def _interpret(stated: dict[str, tuple[Place, list[str]]], end: Place) -> Header:
    def number(key: str) -> tuple[Place, float]:
        if key not in stated:
            name = "earth_gravity_constant" if key == "gravity_constant" else key
            raise end.error(f"the header ends without {name}")
        place, words = stated[key]
        return place, place.number(words[0], key)

    def word(key: str, default: str) -> tuple[Place, str]:
        place, words = stated.get(key, (end, [default]))
        return place, "_".join(words).replace("-", "_")

    use_earth = "use a gravity field of the Earth"
    place, product = word("product_type", "gravity_field")
    if not product.startswith("gravity_field"):
        raise place.error(f"product_type is {quote(product)}, not gravity_field", use_earth)
    (gm_place, gm), (radius_place, radius) = number("gravity_constant"), number("radius")
    if abs(gm / EARTH_GM - 1) > 1e-3:
        place, body = word("body", "earth")
        if not body.startswith("earth"):
            raise place.error(f"this is a field of {quote(body.title())}, not the Earth", use_earth)
        raise gm_place.error(f"the gravity constant {gm:g} m3/s2 is not the Earth's", use_earth)
    if abs(radius / EQUATORIAL_RADIUS_M - 1) > 1e-2:
        raise radius_place.error(f"the radius {radius:g} m is not the Earth's", use_earth)
    degree_place, degree = number("max_degree")
    if degree < 0 or degree % 1 or degree > 1e6:
        raise degree_place.error(f"max_degree is {degree:g}, which is no degree")

    place, norm = word("norm", "fully_normalized")
    if not norm.startswith(("fully_normali", "unnormali")):
        raise place.error(f"norm is {quote(norm)}", "state fully_normalized or unnormalized")
    place, tides = word("tide_system", "unknown")
    system = next((name for name in get_args(TideSystem) if tides.startswith(name)), None)
    if system is None and not tides.startswith("unknown"):
        raise place.error(
            f"tide_system is {quote(tides)}", "state tide_free, zero_tide, mean_tide or unknown"
        )
    return Header(gm, radius, int(degree), degree_place, norm.startswith("fully"), system)


def _wanted_rows(
    path: Path, line: int, blocks: Iterator[str], rows: "_Rows"
) -> Iterator[tuple[Place, list[str]]]:
    """Yield the rows that may be wanted, those of the file's top degree, and its last row."""
    longer = rf"(?!{rows.header.degree}[ \t])[1-9][0-9]{{{len(str(rows.degree))},}}"
    wanted = re.compile(rf"\n(?![ \t]*[a-z]+[ \t]+{longer}[ \t])([^\n]*)")
    last, seen = (0, ""), 0
    for block in blocks:
        if content := block.rstrip():
            last = line + content.count("\n"), content.rpartition("\n")[2]
        done = 0
        for match in wanted.finditer(block):
            line += block.count("\n", done, match.start(1))
            done, seen = match.start(1), line
            fields = plain(match[1]).partition("#")[0].split()
            if fields:
                yield Place(path, line), fields
        line += block.count("\n", done)
    if last[0] > seen:
        yield Place(path, last[0]), last[1].split()


class _Rows:
    """Adds up the rows that hold at the epoch."""

    def __init__(self, header: Header, degree: int, epoch: Epoch) -> None:
        self.header, self.degree, self._epoch = header, degree, epoch
        self._terms: dict[tuple[int, int, str, float], tuple[Place, float, float]] = {}
        self._years: dict[tuple[int, int], float] = {}
        """From each time-variable coefficient's reference time to the epoch."""
        self._elsewhen: dict[tuple[int, int], Place] = {}
        self._widths: dict[str, int] = {}
        self._last: tuple[Place, int, bool] | None = None
        self._has_corner = False

    def add(self, place: Place, fields: list[str]) -> None:
        """Take one row, split at its spaces."""
        key = fields[0].lower()
        if key not in _KINDS:
            raise place.error(f"a row starts with {quote(fields[0])}, not with {', '.join(_KINDS)}")
        if len(fields) < 5:
            raise place.error("the row is cut short: it needs a degree, an order, C and S")
        if not all(f.isascii() and f.isdigit() and len(f) < 8 for f in fields[1:3]):
            raise place.error(f"{quote(' '.join(fields[1:3]))} is not a degree and an order")
        n, m = int(fields[1]), int(fields[2])
        if not m <= n <= self.header.degree:
            raise place.error(
                f"degree {n} and order {m} do not fit a field of max_degree {self.header.degree}"
            )
        self._last = place, n, len(fields) < self._widths.get(key, 0)
        self._widths[key] = min(len(fields), 7)
        self._has_corner |= m == self.header.degree
        if n > self.degree:
            return

        c, s = place.number(fields[3], "C"), place.number(fields[4], "S")
        if not self.header.normalised:
            c, s = _normalised(c, n, m), _normalised(s, n, m)
        if (n or _KINDS[key] != "value") and max(abs(c), abs(s)) > 1e-2:
            raise place.error("the coefficient is far too large; the row is cut short or damaged")
        if n == 0 and _KINDS[key] == "value" and c and abs(c - 1) > 1e-3:
            raise place.error(f"C00 is {c:g}, where it should be 1")
        period = 0.0
        if key != "gfc":
            dates, period = _timing(place, key, fields[5:])
            if len(dates) == 2 and not dates[0] <= self._epoch < dates[1]:
                self._elsewhen[n, m] = place
                return
            if key == "gfct":
                self._years[n, m] = self._epoch.seconds_since(dates[0]) / _YEAR_S
        first = self._terms.setdefault((n, m, _KINDS[key], period), (place, c, s))
        if first[1:] != (c, s):
            raise place.error(
                f"degree {n} order {m} has another value on line {first[0].line}",
                "remove one of the rows",
            )

    def check_whole(self, path: Path) -> None:
        """Refuse a file that stops early, and warn of rows that a whole one leaves out."""
        if self._last is None:
            raise self.header.degree_place.error("no coefficients follow; the file is cut short")
        place, last_degree, narrow = self._last
        if narrow:
            raise place.error("the last row has fewer columns than the others; it is cut short")
        for (n, m), row in self._elsewhen.items():
            if (n, m, "value", 0.0) not in self._terms:
                raise row.error(
                    f"no interval of degree {n} order {m} holds on {self._epoch.date}",
                    "choose an epoch that the model covers, or a static model",
                )
        missing = [
            (n, m)
            for n in range(2, self.degree + 1)
            for m in range(n + 1)
            if (n, m, "value", 0.0) not in self._terms
        ]
        zonal = not any(m for _, m, _, _ in self._terms)
        at_top = last_degree == self.header.degree
        if not self._has_corner and not (at_top and (zonal or not missing)):
            raise place.error(
                f"the file ends here, before degree and order {self.header.degree} of its "
                "max_degree; it is cut short"
            )
        if missing:
            warnings.warn(
                f"{path} has no row for {len(missing)} of its coefficients, the first being "
                f"degree {missing[0][0]} order {missing[0][1]}. They are taken as zero.",
                DataWarning,
                stacklevel=3,
            )

    def coefficients(self) -> np.ndarray:
        """Return C and S at the epoch, shape (2, degree + 1, degree + 1)."""
        total = np.zeros((2, self.degree + 1, self.degree + 1))
        for (n, m, kind, period), (place, c, s) in self._terms.items():
            if kind != "value" and (n, m) not in self._years:
                raise place.error(f"degree {n} order {m} has no gfct row to give a reference time")
            factor = 1.0 if kind == "value" else self._years[n, m]
            if period:
                factor = (math.cos if kind == "cosine" else math.sin)(2 * math.pi * factor / period)
            total[0, n, m] += factor * c
            total[1, n, m] += factor * s
        return total


def _timing(place: Place, key: str, tail: list[str]) -> tuple[list[Epoch], float]:
    """Return a row's reference time or interval, and its period in years or else zero."""
    tail = list(itertools.takewhile(lambda text: text[0] in "+-.0123456789", tail))
    dates = [_date(place, match) for text in tail if (match := _DATE.fullmatch(text))]
    if len(dates) > 2 or (key == "gfct" and not dates):
        raise place.error(f"the {key} row needs one or two dates as yyyymmdd")
    if key not in ("acos", "asin"):
        return dates, 0.0
    # Error columns come in pairs, so a period makes the count of the other columns odd.
    period = place.number(tail[-1], "the period") if (len(tail) - len(dates)) % 2 else 0.0
    if period < 1e-6:
        raise place.error(f"the {key} row has no period in years as its last column")
    return dates, period


def _date(place: Place, match: re.Match[str]) -> Epoch:
    """Read yyyymmdd.hhmm. A date alone is the middle of that day."""
    try:
        day = Epoch.parse(datetime.date(int(match[1]), int(match[2]), int(match[3])))
    except ValueError:
        raise place.error(f"{match[0]} is not a date as yyyymmdd") from None
    clock = "1200" if match[4] is None else match[4].ljust(4, "0")
    return day.plus(3600 * int(clock[:2]) + 60 * int(clock[2:]))


def _normalised(value: float, n: int, m: int) -> float:
    if value == 0:
        return 0.0
    log_square = math.lgamma(n + m + 1) - math.lgamma(n - m + 1)
    log_square -= math.log((2 if m else 1) * (2 * n + 1))
    return math.copysign(math.exp(min(math.log(abs(value)) + log_square / 2, 1.0)), value)
