"""Geomagnetic coefficient files: SHC, the IGRF table, and WMM.COF."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orbit.readers.text import Place, numbered_lines, plain, quote, read_text

MAX_BYTES = 20_000_000
MAX_DEGREE = 30
"""Higher degrees are left out; they give under 10 nT in orbit."""
FORECAST_YEARS = 5.0

_Lines = list[tuple[Place, list[str]]]
_Terms = list[tuple[Place, int, int, bool, list[float]]]
"""For each term its degree, its order, whether it is a sine term, and a value for each year."""


def read_coefficients(
    path: str | os.PathLike[str],
) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
    """Return decimal years, and g - ih in nT (Schmidt) indexed by year, degree and order."""
    path = Path(path)
    lines = [
        (place, line.split())
        for place, line in numbered_lines(path, plain(read_text(path, MAX_BYTES)))
        if not line.lstrip().startswith(("#", "%"))
    ]
    if len(lines) < 3:
        raise _unknown(path)
    if any(words[0].lower() == "g/h" for _, words in lines[:5]):
        years, terms = _igrf_table(lines)
    elif lines[0][1][0].isdigit() and len(lines[0][1]) >= 5:
        years, terms = _shc(lines)
    elif len(lines[1][1]) == 6 and lines[1][1][:2] == ["1", "0"]:
        years, terms = _wmm(lines)
    else:
        raise _unknown(path)
    if np.any(np.diff(years) <= 0) or not 1000 < years[0] <= years[-1] < 3000:
        raise Place(path).error("its times are not decimal years in rising order")
    return np.array(years), _assemble(lines[-1][0], terms, len(years))


def _unknown(path: Path) -> Exception:
    return Place(path).error(
        "this is not a geomagnetic coefficient file",
        "use an .shc file, the IGRF coefficient table or WMM.COF",
    )


def _numbers(place: Place, words: list[str], count: int) -> list[float]:
    if len(words) != count:
        raise place.error(f"the row has {len(words)} numbers, not {count}; is it cut short?")
    return [place.number(word, "a value") for word in words]


def _shc(lines: _Lines) -> tuple[list[float], _Terms]:
    (head, words), (place, year_words), *rows = lines
    _, highest, count, spline_order, _ = _numbers(head, words[:5], 5)
    years = _numbers(place, year_words, int(count))
    terms: _Terms = []
    previous = None
    for place, words in rows:
        degree, order, *values = _numbers(place, words, len(years) + 2)
        # Sine terms have a negative order, or in some files repeat the order of the cosine term.
        sine = order < 0 or previous == (degree, order)
        terms.append((place, int(degree), int(abs(order)), sine, values))
        previous = (degree, order)
    if (last := max(term[1] for term in terms)) != highest:
        raise place.error(f"the file ends at degree {last}, but its header says {highest:g}")
    if spline_order > 2 and np.max(np.diff(years), initial=0) > 1:
        raise head.error(
            f"its spline of order {spline_order:g} is sampled less than yearly, and dragfree "
            "interpolates linearly",
            "export the model at times at most a year apart",
        )
    return years, terms


def _igrf_table(lines: _Lines) -> tuple[list[float], _Terms]:
    first = next(k for k, (_, words) in enumerate(lines) if words[0].lower() == "g/h")
    head, words = lines[first]
    years = [head.number(word, "a year") for word in words[3:-1]]
    if not years:
        raise head.error("the header names no year")
    terms: _Terms = []
    for place, (kind, *words) in lines[first + 1 :]:
        if kind not in ("g", "h"):
            raise place.error(f"the row starts with {quote(kind)}, not g or h")
        degree, order, *values, rate = _numbers(place, words, len(years) + 3)
        values.append(values[-1] + FORECAST_YEARS * rate)
        terms.append((place, int(degree), int(order), kind == "h", values))
    return [*years, years[-1] + FORECAST_YEARS], terms


def _wmm(lines: _Lines) -> tuple[list[float], _Terms]:
    year = lines[0][0].number(lines[0][1][0], "the model's year")
    terms: _Terms = []
    for place, words in lines[1:]:
        if words[0].startswith("9999"):
            return [year, year + FORECAST_YEARS], terms
        degree, order, g, h, g_rate, h_rate = _numbers(place, words, 6)
        terms.append((place, int(degree), int(order), False, [g, g + FORECAST_YEARS * g_rate]))
        if order:
            terms.append((place, int(degree), int(order), True, [h, h + FORECAST_YEARS * h_rate]))
    raise place.error("the file ends here, before its closing row of nines; it is cut short")


def _assemble(end: Place, terms: _Terms, years: int) -> NDArray[np.complex128]:
    highest = min(max((term[1] for term in terms), default=1), MAX_DEGREE)
    seen = set()
    for place, degree, order, sine, _ in terms:
        if degree < 1 or not 0 <= order <= degree or (degree, order, sine) in seen:
            raise place.error(f"degree {degree}, order {order} is impossible or is there twice")
        seen.add((degree, order, sine))
    for degree in range(1, highest + 1):
        for order in range(degree + 1):
            if not {(degree, order, False), (degree, order, order > 0)} <= seen:
                raise end.error(
                    f"a term of degree {degree}, order {order} is missing; the file is cut short "
                    "or is not a whole main-field model"
                )
    coefficients = np.zeros((years, highest + 1, highest + 1), dtype=complex)
    for _, degree, order, sine, values in terms:
        if degree <= highest:
            coefficients[:, degree, order] += np.multiply(values, -1j if sine else 1)
    if not np.all(np.abs(np.log10(np.abs(coefficients[:, 1, 0]) / 3e4 + 1e-9)) < 1):
        raise Place(end.path).error(
            "its dipole is nowhere near the Earth's 30000 nT", "use a main-field model in nanotesla"
        )
    return coefficients
