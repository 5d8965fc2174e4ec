"""Geomagnetic coefficient files: SHC, the IGRF table, and WMM.COF."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orbit.maths import Array
from orbit.readers.text import File, Place, numbered_lines, plain, quote, read_text

MAX_BYTES = 20_000_000
MAX_DEGREE = 30
"""Higher degrees are left out; they give under 10 nT in orbit."""
FORECAST_YEARS = 5.0

_Lines = list[tuple[Place, list[str]]]
_Terms = Iterator[tuple[Place, float, float, bool, list[float]]]
"""For each term its degree, its order, whether it is a sine term, and a value for each year."""


def read_coefficients(path: File) -> tuple[Array, NDArray[np.complex128]]:
    """Return decimal years, and g - ih in nT (Schmidt) indexed by year, degree and order."""
    file = Place(Path(path))
    numbered = numbered_lines(file.path, plain(read_text(path, MAX_BYTES)))
    lines = [(place, line.split()) for place, line in numbered if line[0] not in "#%"]
    firsts = [words[0].lower() for _, words in lines[:5]]
    if len(lines) > 2 and "g/h" in firsts:
        (head, words), *rows = lines[firsts.index("g/h") :]
        if not (years := head.numbers(words[3:-1], "a year")):
            raise head.error("the header names no year")
        years.append(years[-1] + FORECAST_YEARS)
        terms = _igrf_terms(rows, len(years))
    elif len(lines) > 2 and firsts[0].isdigit() and len(lines[0][1]) >= 5:
        years = _shc_years(lines)
        terms = _shc_terms(lines[2:], len(years))
    elif len(lines) > 2 and len(lines[1][1]) == 6 and lines[1][1][:2] == ["1", "0"]:
        year = lines[0][0].number(firsts[0], "the model's year")
        years, terms = [year, year + FORECAST_YEARS], _wmm_terms(lines[1:])
    else:
        fix = "use an .shc file, the IGRF coefficient table or WMM.COF"
        raise file.error("this is not a geomagnetic coefficient file", fix)
    if not years or np.any(np.diff(years) <= 0) or not 1000 < years[0] <= years[-1] < 3000:
        raise file.error("its times are not decimal years in rising order")
    coefficients = _assemble(lines[-1][0], terms, len(years))
    if not np.all(np.abs(np.log10(np.abs(coefficients[:, 1, 0]) / 3e4 + 1e-9)) < 1):
        fix = "use a main-field model in nanotesla"
        raise file.error("its dipole is nowhere near the Earth's 30000 nT", fix)
    return np.array(years), coefficients


def _numbers(place: Place, words: list[str], count: float) -> list[float]:
    if len(words) != count:
        raise place.error(f"the row has {len(words)} numbers, not {count:g}; is it cut short?")
    return place.numbers(words)


def _shc_years(lines: _Lines) -> list[float]:
    (head, words), years_line, *rows = lines
    _, highest, count, spline_order, _ = head.numbers(words[:5])
    years = _numbers(*years_line, count)
    if (last := max(place.number(words[0], "the degree") for place, words in rows)) != highest:
        cause = f"the file ends at degree {last:g}, but its header says {highest:g}"
        raise rows[-1][0].error(cause)
    if spline_order > 2 and np.max(np.diff(years), initial=0) > 1:
        raise head.error(
            f"its spline of order {spline_order:g} is sampled less than yearly, and dragfree "
            "interpolates linearly",
            "export the model at times at most a year apart",
        )
    return years


def _shc_terms(rows: _Lines, years: int) -> _Terms:
    previous = None
    for place, words in rows:
        degree, order, *values = _numbers(place, words, years + 2)
        # Sine terms have a negative order, or in some files repeat the order of the cosine term.
        yield place, degree, abs(order), order < 0 or previous == (degree, order), values
        previous = degree, order


def _igrf_terms(rows: _Lines, years: int) -> _Terms:
    for place, (kind, *words) in rows:
        if kind not in ("g", "h"):
            raise place.error(f"the row starts with {quote(kind)}, not g or h")
        degree, order, *values, rate = _numbers(place, words, years + 2)
        yield place, degree, order, kind == "h", [*values, values[-1] + FORECAST_YEARS * rate]


def _wmm_terms(rows: _Lines) -> _Terms:
    for place, words in rows:
        if words[0].startswith("9999"):
            return
        degree, order, g, h, g_rate, h_rate = _numbers(place, words, 6)
        yield place, degree, order, False, [g, g + FORECAST_YEARS * g_rate]
        if order:
            yield place, degree, order, True, [h, h + FORECAST_YEARS * h_rate]
    raise place.error("the file ends here, before its closing row of nines; it is cut short")


def _assemble(end: Place, terms: _Terms, years: int) -> NDArray[np.complex128]:
    given: dict[tuple[float, float, bool], list[float]] = {}
    for place, n, m, sine, values in terms:
        if n < 1 or not 0 <= m <= n or given.setdefault((n, m, sine), values) is not values:
            raise place.error(f"degree {n:g}, order {m:g} is impossible or is there twice")
    size = int(min(max(given, default=[1])[0], MAX_DEGREE)) + 1
    coefficients = np.zeros((years, size, size), dtype=complex)
    for n, m in np.transpose(np.tril_indices(size))[1:].tolist():
        if (n, m, False) not in given or (n, m, m > 0) not in given:
            raise end.error(
                f"a term of degree {n}, order {m} is missing; the file is cut short "
                "or is not a whole main-field model"
            )
        coefficients[:, n, m] = given[n, m, False] - 1j * np.array(given.get((n, m, True), 0.0))
    return coefficients
