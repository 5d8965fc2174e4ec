"""Curves over frequency, such as a noise density or a bound, and the reader of their files."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from orbit.errors import InputError
from orbit.maths import Array
from orbit.readers.columns import Meaning, recased, units
from orbit.readers.headings import Column, folded
from orbit.readers.table import Table, read_table
from orbit.readers.text import File, quote

MOST_POINTS = 50_000
_STEP_WIDTH = 1e-9
"""Two rows at one frequency are a step, which is given this relative width."""
_FREQUENCY_NAME = r"(fourier_|angular_|cent(re|er)_)?fr[eé][qkc][^\W_]*(_\d+)?|f_?\d*"
_HERTZ = units({"hz 1s s1 hertz": 1.0, "mhz": 1e-3, "uhz": 1e-6, "khz": 1e3})
_RADIANS_A_SECOND = units({"rads radsec rads1 radpers": 1 / (2 * np.pi)})
_FREQUENCY = Meaning("frequency_hz", (_FREQUENCY_NAME,), _HERTZ | _RADIANS_A_SECOND)
_NOT_HERTZ = re.compile(
    r"omega|ω|2_?pi|rad|pulsat|angular|^[wt]$|period|time|tau|wave|cpr|rpm|cycles|normal"
)
"""Names under which a first column without a unit is not taken for a frequency in Hz."""
_NO_CURVE = re.compile(
    r"^(i|n|nr|no|id|idx|index|bin|row|point|sample)$|phase|coheren|period|uncert|confid"
    r"|(^|_)(std|sigma|lower|upper|ci)(_|$)"
)
"""An analyser also writes row numbers, phases and confidence limits."""
_AMPLITUDE = r"(?<![a-z])\(?(?:[munpµμ]?(?:nm|n|m|rad|g|v)|deg|arcsec)(?![a-z])"
_DENSITY_UNIT = re.compile(rf"(?i){_AMPLITUDE}(?:[^\s,;]| (?=[a-z]+\^?-\d|hz))*?hz[^\s,;\]]*")
"""A density's unit amid other words, from the signal's unit to the hertz."""
_POWER_IN_TITLE = r"(?i)\bpsd\b|power.(spectr|densit)|\bdb[a-zµ]{0,2}\b"
_NOT_SI_AMPLITUDE = re.compile(
    r"psd|power|varian|squared|[ps]xx|[ps]yy|(?<![a-z])(db[a-zµ]{0,2}|log(10)?)(?![a-z])"
    r"|(?<!rt)(?<!rt.)(?<!√)hz|milli|micro|nano|pico|\de-?\d|10\^|\^2|²|^s(_?[afnx]|\(f\))?$"
    r"|(?<![a-z])([munpµμ](nm?|m|rad|g)|deg|arcsec)(?![a-z])"
)
"""What in a name suggests a power, a logarithm or a scaled unit."""
_PER_ROOT_HERTZ = re.compile(
    r"(?i) ?/ ?(?:(?:sqrt|root|rt|√) ?(?:\(hz\)|hz)|hz\^?(?:\(1/2\)|1/2|0?\.5))"
    r"|[ *]hz\^?(?:\(-1/2\)|-1/2|-0?\.5)"
)
_SYMBOLS = str.maketrans("¹²⁴⁻·[]", "124-*()")
_TWO_SIDED = re.compile(r"(?i)(two|double|2).?sided")


@dataclass(frozen=True)
class Curve:
    """Positive values at rising frequencies in Hz, joined by straight lines on log-log axes."""

    frequencies: tuple[float, ...]
    values: tuple[float, ...]
    unit: str = field(default="", compare=False, kw_only=True)
    """The amplitude density's unit as the user stated it, if at all. The values are in SI units."""

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency."""
        return self.frequencies[0], self.frequencies[-1]

    def __call__(self, frequency_hz: ArrayLike) -> Array:
        """Return the curve at these frequencies. It stays level beyond its ends."""
        inside = np.log(np.clip(frequency_hz, *self.span))
        return np.exp(np.interp(inside, np.log(self.frequencies), np.log(self.values)))


def read_curves(path: File, to_si: Callable[[str], float]) -> tuple[Curve, ...]:
    """Read a curve from each column of values, over the nearest frequencies to its left.

    Unless a heading names them, the frequencies are the first column. `to_si` gives the factor for
    an amplitude density's unit, such as uN/sqrt(Hz), or raises `InputError` with a cause and a fix.
    """
    table = read_table(path, [_FREQUENCY.pattern])
    used = table.numeric_columns()
    if len(used) < 2 or not 2 <= len(table) <= MOST_POINTS:
        raise table.header.error(
            f"the curve has {len(table)} rows and {len(used)} columns of numbers",
            f"give from 2 to {MOST_POINTS} rows, each with a frequency and a value",
        )
    names = [folded(column.name) for column in table.columns]
    useful = [k for k in used if not _NO_CURVE.search(names[k])]
    used = useful if len(useful) > 1 else used
    abscissas = [k for k in used if _is_frequency(table.columns[k])]
    if len(abscissas) in (0, len(used)):
        abscissas = used[:1]
    columns = [k for k in used if k not in abscissas]
    axes = [re.findall(r"(?<![a-z])[fa]?([xyz])(?![a-z])", names[k]) for k in columns]
    if sorted(axes) == [["x"], ["y"], ["z"]]:
        columns = [k for _, k in sorted(zip(axes, columns, strict=True))]
    pairs = [(max((a for a in abscissas if a < k), default=abscissas[0]), k) for k in columns]
    return tuple(_curve(table, *pair, to_si) for pair in pairs)


def _is_frequency(column: Column) -> bool:
    has_no_root = not re.search(r"(?i)(sqrt|rt|√|/)\W*hz", str(column))
    is_named = column.is_called(f"{_FREQUENCY.pattern}|omega.*|[mk]?hz")
    return has_no_root and (is_named or folded(column.unit) in _FREQUENCY.units)


def _curve(table: Table, abscissa: int, column: int, to_si: Callable[[str], float]) -> Curve:
    unit, factor, is_power = _scale(table, column, to_si)
    frequencies, values = _frequencies(table, abscissa, unit), table.numbers(column, gaps=True)
    # A spectrum starts with its mean, at 0 Hz, which is no part of the curve.
    kept = frequencies != 0
    fix = "correct or remove the row: a curve lies on logarithmic axes"
    table.check(abscissa, frequencies >= 0, "which is below zero", fix)
    table.check(column, ~kept | np.isfinite(values), "which is not a number", fix)
    table.check(column, ~kept | (values > 0), "which is not above zero", fix)
    order = 1 if frequencies[-1] >= frequencies[0] else -1
    in_order = order * np.diff(frequencies, prepend=frequencies[0]) >= 0
    table.check(abscissa, in_order, "which is out of order", "sort the rows by frequency")
    rows = np.column_stack([frequencies, np.sqrt(abs(values)) if is_power else values])
    points = [point for point, _ in itertools.groupby(rows[kept][::order].tolist())]
    frequencies, values = np.reshape(points, (-1, 2)).T
    frequencies[1:] *= np.where(np.diff(frequencies) == 0, 1 + _STEP_WIDTH, 1)
    if len(frequencies) < 2 or (np.diff(frequencies) <= 0).any():
        raise table.header.error(
            "the curve has fewer than two frequencies above 0 Hz, or more than two values at one",
            "add rows, or save the frequencies with more digits",
        )
    return Curve(tuple(frequencies.tolist()), tuple((factor * values).tolist()), unit=unit)


def _frequencies(table: Table, index: int, unit_of_values: str) -> Array:
    """Return the column in Hz, unless it may be something else."""
    column, heading = table.columns[index], quote(str(table.columns[index]))
    name, stated = folded(column.name), column.unit.strip("-")
    if not stated and (ending := re.search(r"((mega|[muk])?hz|rad_?\w*s\w*)$", name)):
        stated = ending[0]
    in_title = _in_title(table, r"\b(?:[mkM]Hz|rad/s(?:ec)?)\b(?!/)")
    in_cells = re.search("(?i)hz", table.sample[0][index])
    if not (stated or in_cells) and (_NOT_HERTZ.search(name) or in_title):
        raise table.header.error(
            f"the column {heading} may not be a frequency in Hz"
            + f", as the lines above it speak of {in_title}" * bool(in_title),
            'give frequencies, and end the heading in their unit, as in "frequency (mHz)"',
        )
    if "log" in name or ("rad" in stated.lower() and not unit_of_values):
        raise table.header.error(
            f"with the column {heading}, the values may not be a density over frequency in Hz",
            'give the frequencies in Hz, or state the values\' unit, as in "noise (N/sqrt(Hz))"',
        )
    if stated and folded(stated).replace("_", "") not in _FREQUENCY.units:
        raise table.header.error(f"the column {heading} is in {quote(stated)}", "give it in Hz")
    return _FREQUENCY.values(table, index, _FREQUENCY.units.get(folded(stated).replace("_", ""), 1))


def _scale(table: Table, index: int, to_si: Callable[[str], float]) -> tuple[str, float, bool]:
    """Return the unit of the column's amplitude, its factor, and whether the column is a power."""
    column, heading = table.columns[index], quote(str(table.columns[index]))
    in_name = _DENSITY_UNIT.search(column.name)
    labelled = re.search(r"(?im)^\W*y.?units?\W+([^\s,;]+)", table.title)
    stated = column.unit.strip("-") or (in_name and in_name[0]) or (labelled and labelled[1]) or ""
    suggested = "" if stated else _in_title(table, _DENSITY_UNIT.pattern)
    doubtful = _NOT_SI_AMPLITUDE.search(column.name.lower()) or (
        not suggested and _in_title(table, _POWER_IN_TITLE) and "asd" not in column.name.lower()
    )
    advice = 'give such values, or end the heading in their unit, as in "noise (uN/sqrt(Hz))"'
    if (doubtful and not stated) or _TWO_SIDED.search(f"{table.title} {column}"):
        cause = "suggests that this is no amplitude density in SI units, one-sided"
        raise table.header.error(f"the heading {heading}, or a line above it, {cause}", advice)
    if not (stated or suggested):
        return "", 1.0, False
    unit, is_power = _amplitude_unit(recased(stated or suggested))
    try:
        factor = to_si(unit)
    except InputError as error:
        raise InputError(f"{table.header}: the column {heading} has a unit, {error}") from None
    if suggested and (factor != 1 or is_power):
        cause = f"the column {heading} has no unit, but a line above it has {quote(suggested)}"
        raise table.header.error(cause, advice)
    return unit, factor, is_power


def _in_title(table: Table, pattern: str) -> str:
    """Return a unit that the lines above the header mention by itself, and not after a number."""
    found = re.search(
        pattern, re.sub(r"(?<![\w^/])\d[\d.e+-]*[ ,;\t]?[^\s,;]*?(?i:hz|db|rad/s)", "", table.title)
    )
    return found[0].removesuffix(")" * (found[0].count(")") - found[0].count("("))) if found else ""


def _amplitude_unit(written: str) -> tuple[str, bool]:
    """Respell a density's unit as X/sqrt(Hz), and tell if it was that of a power, X^2/Hz."""
    text = written.translate(_SYMBOLS).replace("**", "^").replace("rms", "").strip("_ ")
    text = re.sub(r"_+(per_)?| per ", "/", re.sub(r"(?i)(sqrt|rt)_hz", "sqrtHz", text))
    text = re.sub(_PER_ROOT_HERTZ, "/sqrt(Hz)", text)
    # Accelerometers' makers give micro-g, which is not a mass.
    text = re.sub(r"^(\(?[munµμ]?)g(?=\)?(\^?2)?/(sqrt|Hz))", r"\1gravity", text)
    if squared := re.fullmatch(r"\((.*/sqrt\(Hz\))\)\^?2", text):
        return squared[1], True
    if not (power := re.fullmatch(r"(?i)(.+?) ?(?:/ ?hz|[ *]hz\^?-1)", text)):
        return text, False
    if squared := re.fullmatch(r"(\(.*\))\^?2", power[1]):
        return f"{squared[1]}/sqrt(Hz)", True
    if re.search(r"[^\W\d](?![^\W\d]|\^?-?[2468])", power[1]):
        return text, False
    halved = re.sub(r"\^?(-?\d)", lambda exponent: f"^{int(exponent[1]) // 2}", power[1])
    return f"{halved.replace('^1', '')}/sqrt(Hz)", True
