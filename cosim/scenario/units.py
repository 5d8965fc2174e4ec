"""Quantities as people write them: a number in SI units, or text such as "345 km"."""

import datetime
import functools
import math
import re
from typing import TYPE_CHECKING

from orbit.errors import BadValue, InputError

if TYPE_CHECKING:
    import pint

_SCALES = {
    "s": {
        "s sec secs second seconds": 1.0,
        "ms": 1e-3,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
        "week weeks": 604800.0,
        "y yr yrs year years": 31557600.0,
    },
    "m": {
        "m metre metres meter meters": 1.0,
        "mm": 1e-3,
        "km kilometre kilometres kilometer kilometers": 1e3,
    },
    "rad": {
        "rad radian radians": 1.0,
        "mrad": 1e-3,
        "urad": 1e-6,
        "deg ° degree degrees": math.pi / 180,
    },
    "rad/s": {"deg/s": math.pi / 180},
    "N": {"mN": 1e-3, "uN": 1e-6},
    "1": {"% percent": 0.01, "ppm": 1e-6},
}
EVERYDAY_UNITS = {
    unit: {name: scale for names, scale in scales.items() for name in names.split()}
    for unit, scales in _SCALES.items()
}
"""Factors to SI for the units of most scenarios, since pint takes half a second to start."""
_PREFIXES = {"k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}

_NUMBER = r"[+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*(.*)", re.ASCII | re.DOTALL)
_TIME_PART = re.compile(r"(\d+\.?\d*)\s*([a-z]+)\s*", re.ASCII)
_TYPOGRAPHY = str.maketrans("−–µμº·×⋅", "--uu°***")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_LONGEST_TEXT = 80


def density_unit(unit: str) -> str:
    """Return the unit of the amplitude spectral density of a signal."""
    return f"{unit}/sqrt(Hz)"


def to_unit(value: object, unit: str) -> float:
    """Return a quantity in `unit`. A bare number is taken to be in that unit already."""
    try:
        return read_quantity(value, unit)
    except BadValue as bad:
        raise InputError(f'cannot use "{value}", {bad}') from None


def read_quantity(value: object, unit: str) -> float:
    """As `to_unit`, but raise `BadValue`, so that the caller can name the key."""
    number, written = split_quantity(value, unit)
    if written in ("", unit):
        result = number
    elif (scale := _everyday_scale(written, unit)) is not None:
        # Dividing keeps "100 ms" equal to 0.1.
        is_decimal_fraction = scale < 1 and math.log10(scale).is_integer()
        result = number / round(1 / scale) if is_decimal_fraction else number * scale
    elif unit == "s" and (total := _compound_time(str(value))) is not None:
        result = total
    else:
        result = _convert(number, written, unit)
    if not math.isfinite(result):
        raise BadValue("which is not a finite number", _example(unit))
    return result


def read_density(value: object, unit: str) -> float:
    """Read an amplitude spectral density. With the unit "1", that of any signal, in SI units."""
    number, written = split_quantity(value, unit)
    if unit != "1" or not written:
        return read_quantity(value, unit)
    if (found := _parse(written)) is None or found.dimensionality["[time]"].real % 1 != 0.5:
        raise BadValue(
            f'and "{written}" is not the unit of an amplitude density',
            'give one per sqrt(Hz), such as "nm/s2/sqrt(Hz)"',
        )
    return read_quantity(_registry().Quantity(number, found).to_base_units().magnitude, unit)


def si_unit(written: str) -> str:
    """Return the SI unit of what a known unit measures, spelt so that it reads back exactly."""
    unit = _parse(written.translate(_TYPOGRAPHY))
    powers = _registry().Quantity(1, unit).to_base_units().unit_items()
    symbol = _registry().get_symbol
    return "*".join(symbol(name) + f"^{power:g}" * (power != 1) for name, power in powers)


def split_quantity(value: object, unit: str) -> tuple[float, str]:
    """Return the number and the unit as written, which is empty for a bare number."""
    if type(value) is float and math.isfinite(value):  # A curve may have 100,000 of them.
        return value, ""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds(), "s"
    text = " ".join(str(value).translate(_TYPOGRAPHY).split())
    match = _QUANTITY.fullmatch(text) if len(text) <= _LONGEST_TEXT else None
    if match is None or isinstance(value, bool):
        raise BadValue("which is not a number", _example(unit))
    if re.match(r"[,.'’]?\d", match[2]) and not match[2].startswith("1/"):
        raise BadValue(
            "whose digits can be read in more than one way",
            "use a decimal point and no thousands separator",
        )
    return float(match[1]), match[2]


def _everyday_scale(written: str, unit: str) -> float | None:
    scales, bare = EVERYDAY_UNITS.get(unit, {}), written.translate(_SUPERSCRIPTS).replace("^", "")
    if bare[1:] == unit and bare[0] in _PREFIXES and re.match(r"(m|s|rad|N|Hz|T)([/.]|$)", unit):
        return _PREFIXES[bare[0]]
    # Mm and Ms are units in their own right, so their case is not a slip.
    if written in scales or (written[:1] == "M" and len(written) == 2 and written[1].islower()):
        return scales.get(written)
    return scales.get(written.lower().rstrip("."))


def _compound_time(text: str) -> float | None:
    """Read a sum such as "1 h 30 min"."""
    text = text.strip().lower()
    parts = _TIME_PART.findall(text)
    scales = EVERYDAY_UNITS["s"]
    if _TIME_PART.sub("", text) or any(name not in scales for _, name in parts):
        return None
    return sum(float(number) * scales[name] for number, name in parts) if len(parts) > 1 else None


def _convert(number: float, written: str, unit: str) -> float:
    if written.lower() in ("ton", "tons"):
        raise BadValue("but a ton is 907, 1000 or 1016 kg", 'write "t" for 1000 kg')
    wanted = _parse(unit)
    readings = [found for text in (written, written.lower()) if (found := _parse(text)) is not None]
    if not readings:
        raise BadValue(f'whose unit "{written}" is not known', _example(unit))
    root = _registry().get_root_units
    for found in readings:
        # Root units keep the radian, so that neither per cent nor hertz passes for an angle.
        if wanted is not None and root(found)[1] == root(wanted)[1]:
            return float(_registry().Quantity(number, found).to(wanted).magnitude)
    target = "a plain number" if unit == "1" else unit
    raise BadValue(f'and "{written}" cannot be converted to {target}', _example(unit))


def _parse(unit: str) -> "pint.Unit | None":
    """Return pint's unit for the spellings of FMI, of papers and of Python; None if unknown."""
    text = unit.translate(_SUPERSCRIPTS).replace("**", "^").replace("°C", "degC")
    text = re.sub(r"(?:sqrt|√|rt) ?(?:\((\w+)\)|(Hz|s|h)\b)", r"(\1\2^0.5)", text)
    text = re.sub(r"(?<=[A-Za-z])(-?\d)(?!\d)", r"^\1", text)
    text = re.sub(r"\.(?=[A-Za-z])", "*", text)
    # pint evaluates arithmetic, so only small powers may bring digits in.
    bare = re.sub(r"(?<=[A-Za-z)])\^(?:-?\d(?:\.\d)?|\(-?\d(?:/\d)?\))|^1(?=/|$)", "", text)
    if not re.fullmatch(r"[A-Za-z_°%*/() ]*", bare):
        return None
    try:
        found = _registry().parse_units("1" + text if text.startswith("/") else text)
        _registry().get_root_units(found)  # dB/Hz parses, but has none.
        return found
    except Exception:  # pint's parser raises a dozen kinds, its own and the tokenizer's
        return None


@functools.cache
def _registry() -> "pint.UnitRegistry[float]":
    import pint

    registry: pint.UnitRegistry[float] = pint.UnitRegistry()
    registry.define("solar_flux_unit = [solar_flux] = sfu")
    return registry


def _example(unit: str) -> str:
    examples = {"s": '"10 min" or "24 h"', "m": '"345 km"', "rad": '"89 deg" or "2 mrad"'}
    if unit == "1":
        return "give a plain number"
    example = examples.get(unit, f'"2.5 {unit}"')
    return f"give a number in {unit}, or a number and its unit, such as {example}"
