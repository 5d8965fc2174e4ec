"""Gravity fields in the ICGEM format (.gfc), versions 1 and 2.

The file is streamed, and rows above the wanted degree are passed over without being parsed.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from orbit.errors import warn
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM, EQUATORIAL_RADIUS_M
from orbit.readers.text import File, Place, numbered_lines, plain, quote, text_blocks
from orbit.time.timescales import DAY_S, Epoch, mjd

TideSystem: TypeAlias = Literal["tide_free", "zero_tide", "mean_tide"]

MAX_BYTES = 2_000_000_000
"""A field of degree 2190 has about 250 MB."""

_YEAR_S = 365.25 * DAY_S
_KINDS = {"gfc": "gfc", "gfct": "gfc", "trnd": "trnd", "dot": "trnd", "acos": "cos", "asin": "sin"}
_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.(\d{0,4}))?", re.ASCII)


class Header(NamedTuple):
    """What the file states of its field, in SI units."""

    gm: float
    radius: float
    degree: int
    degree_place: Place
    normalised: bool
    tide_system: TideSystem | None


class _Row(NamedTuple):
    place: Place
    key: str
    n: int
    m: int
    rest: list[str]
    """C, S, and perhaps their errors, dates and a period."""


def read_icgem(path: File, degree: int, epoch: Epoch, or_lower: bool) -> tuple[Header, Array]:
    """Return the header, and normalised C and S to a degree, as they are at the epoch.

    `or_lower` accepts a file that ends below the degree.
    """
    path = Path(path)
    blocks = ("\n" + block.removesuffix("\n") for block in text_blocks(path, MAX_BYTES))
    first = next(blocks)
    if not (end := re.search(r"(?i)\n[^\S\n]*end_of_head.*", first)):
        raise Place(path, first.rstrip().count("\n")).error(
            "no end_of_head line comes before this one, so this is not a whole ICGEM file",
            "use a .gfc file as the ICGEM service gives it out",
        )
    last = Place(path, first.count("\n", 0, end.end()))
    header = _header(last, first[1 : end.start()])
    if degree > header.degree and not or_lower:
        raise header.degree_place.error(
            f"max_degree is {header.degree}, but degree {degree} was asked for",
            f"ask for degree {header.degree} or less, or use a larger model",
        )
    degree, body = min(degree, header.degree), itertools.chain([first[end.end() :]], blocks)
    if not (rows := list(_wanted_rows(last, body, degree, header.degree))):
        raise header.degree_place.error("no coefficients follow; the file is cut short")
    field, is_given = _coefficients([row for row in rows if row.n <= degree], header, degree, epoch)
    missing = np.argwhere(np.tril(~is_given)[2:]) + np.array([2, 0])
    _check_end(rows, header.degree, is_full=not len(missing) or not is_given[:, 1:].any())
    if len(missing):
        warn(
            f"{path} has no row for {len(missing)} of its coefficients, the first being "
            f"degree {missing[0, 0]} order {missing[0, 1]}. They are taken as zero."
        )
    return header, field


def _header(end: Place, text: str) -> Header:
    # Prose comes first and may start a line with a keyword, so the last use of each one counts.
    stated: dict[str, tuple[Place, list[str]]] = {}
    for place, line in numbered_lines(end.path, plain(text).lower()):
        key, *words = line.split()
        if key.startswith("begin_of_head"):
            stated.clear()
        elif words:
            stated[re.sub(".*gravity_constant$", "earth_gravity_constant", key)] = place, words

    def number(key: str) -> tuple[Place, float]:
        if key not in stated:
            raise end.error(f"the header ends without {key}")
        place, words = stated[key]
        return place, place.number(words[0], key)

    def word(key: str, default: str) -> tuple[Place, str]:
        place, words = stated.get(key, (end, [default]))
        return place, "_".join(words).replace("-", "_")

    use_earth = "use a gravity field of the Earth"
    place, product = word("product_type", "gravity_field")
    if not product.startswith("gravity_field"):
        raise place.error(f"product_type is {quote(product)}, not gravity_field", use_earth)
    (gm_place, gm), (radius_place, radius) = number("earth_gravity_constant"), number("radius")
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
        fix = "state tide_free, zero_tide, mean_tide or unknown"
        raise place.error(f"tide_system is {quote(tides)}", fix)
    return Header(gm, radius, int(degree), degree_place, norm.startswith("fully"), system)


def _wanted_rows(above: Place, blocks: Iterator[str], degree: int, top: int) -> Iterator[_Row]:
    """Yield the rows that may be within the degree, those of the `top` one, and the last row."""
    lead, others = str(degree)[0], str(degree)[1:]
    higher = rf"(?!{top}[ \t])(?:[1-9]\d+|(?!{lead})[{lead}-9])\d{{{len(others)}}}"
    wanted = re.compile(rf"\n(?![ \t]*+[a-z]++[ \t]++{higher}[ \t])(.*)")
    line, last, seen = above.line or 0, (0, ""), 0
    for block in blocks:
        done = 0
        for match in wanted.finditer(block):
            line += block.count("\n", done, match.start(1))
            done, seen = match.start(1), line
            if fields := plain(match[1]).partition("#")[0].split():
                yield _row(Place(above.path, line), fields, top)
        line += block.count("\n", done)
        if content := block.rstrip():
            last = line - block.count("\n", len(content)), content[content.rfind("\n") :]
    if last[0] > seen:
        yield _row(Place(above.path, last[0]), last[1].split(), top)


def _row(place: Place, fields: list[str], top: int) -> _Row:
    if fields[0].lower() not in _KINDS:
        raise place.error(f"a row starts with {quote(fields[0])}, not with {', '.join(_KINDS)}")
    if len(fields) < 5:
        raise place.error("the row is cut short: it needs a degree, an order, C and S")
    if not re.fullmatch(r"[0-9]{1,7} [0-9]{1,7}", indices := " ".join(fields[1:3])):
        raise place.error(f"{quote(indices)} is not a degree and an order")
    n, m = int(fields[1]), int(fields[2])
    if not m <= n <= top:
        raise place.error(f"degree {n} and order {m} do not fit a field of max_degree {top}")
    return _Row(place, fields[0].lower(), n, m, fields[3:])


def _check_end(rows: list[_Row], top: int, is_full: bool) -> None:
    """Refuse a file that stops early. `is_full` says that it is zonal, or lacks no wanted row."""
    *above, last = rows
    alike = next((row for row in reversed(above) if row.key == last.key), last)
    if len(last.rest) < min(len(alike.rest), 4):
        raise last.place.error("the last row has fewer columns than the others; it is cut short")
    if not (any(row.m == top for row in rows) or (last.n == top and is_full)):
        raise last.place.error(
            f"the file ends here, before degree and order {top} of its max_degree; it is cut short"
        )


def _coefficients(
    rows: list[_Row], header: Header, degree: int, epoch: Epoch
) -> tuple[Array, np.ndarray]:
    """Return C and S, (2, degree + 1, degree + 1), from the rows that hold, and which are given."""
    terms: dict[tuple[int, int, str, float], tuple[Place, list[float]]] = {}
    years: dict[tuple[int, int], float] = {}  # From a coefficient's reference time to the epoch.
    for place, key, n, m, rest in rows:
        pair = [place.number(rest[0], "C"), place.number(rest[1], "S")]
        pair = pair if header.normalised else [_normalised(value, n, m) for value in pair]
        if (n or _KINDS[key] != "gfc") and max(map(abs, pair)) > 1e-2:
            raise place.error("the coefficient is far too large; the row is cut short or damaged")
        if n == 0 and _KINDS[key] == "gfc" and pair[0] and abs(pair[0] - 1) > 1e-3:
            raise place.error(f"C00 is {pair[0]:g}, where it should be 1")
        dates, period = ([], 0.0) if key == "gfc" else _timing(place, key, rest[2:])
        if len(dates) == 2 and not dates[0] <= epoch < dates[1]:
            continue
        if key == "gfct":
            years[n, m] = epoch.seconds_since(dates[0]) / _YEAR_S
        first, earlier = terms.setdefault((n, m, _KINDS[key], period), (place, pair))
        if earlier != pair:
            cause = f"degree {n} order {m} has another value on line {first.line}"
            raise place.error(cause, "remove one of the rows")
    field, is_given = np.zeros((2, degree + 1, degree + 1)), np.zeros((degree + 1,) * 2, bool)
    for (n, m, kind, period), (place, (c, s)) in terms.items():
        if kind != "gfc" and (n, m) not in years:
            raise place.error(f"degree {n} order {m} has no gfct row to give a reference time")
        factor = 1.0 if kind == "gfc" else years[n, m]
        if period:
            factor = (math.cos if kind == "cos" else math.sin)(2 * math.pi * factor / period)
        field[:, n, m] += factor * c, factor * s
        is_given[n, m] = True
    for place, _, n, m, _ in (row for row in rows if not is_given[row.n, row.m]):
        cause = f"no interval of degree {n} order {m} holds on {epoch.date}"
        raise place.error(cause, "choose an epoch that the model covers, or a static model")
    return field, is_given


def _timing(place: Place, key: str, tail: list[str]) -> tuple[list[Epoch], float]:
    """Return a row's reference time or interval, and its period in years or else zero."""
    tail = list(itertools.takewhile(lambda text: text[0] in "+-.0123456789", tail))
    try:
        dates = [_date(*match.groups("1200")) for match in map(_DATE.fullmatch, tail) if match]
    except ValueError:
        raise place.error(f"{quote(' '.join(tail))} has a date that is no yyyymmdd") from None
    if len(dates) > 2 or (key == "gfct" and not dates):
        raise place.error(f"the {key} row needs one or two dates as yyyymmdd")
    if key not in ("acos", "asin"):
        return dates, 0.0
    # Error columns come in pairs, so a period makes the count of the other columns odd.
    period = place.number(tail[-1], "the period") if (len(tail) - len(dates)) % 2 else 0.0
    if period < 1e-6:
        raise place.error(f"the {key} row has no period in years as its last column")
    return dates, period


@functools.lru_cache(maxsize=256)
def _date(year: str, month: str, day: str, clock: str) -> Epoch:
    """Read yyyymmdd.hhmm. A date alone is the middle of that day."""
    hour, minute = divmod(int(clock.ljust(4, "0")), 100)
    return Epoch(mjd(int(year), int(month), int(day))).plus(3600 * hour + 60 * minute)


def _normalised(value: float, n: int, m: int) -> float:
    if value == 0:
        return 0.0
    log_square = math.lgamma(n + m + 1) - math.lgamma(n - m + 1)
    log_square -= math.log((2 if m else 1) * (2 * n + 1))
    return math.copysign(math.exp(min(math.log(abs(value)) + log_square / 2, 1.0)), value)
