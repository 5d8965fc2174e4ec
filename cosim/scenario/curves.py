"""The value of a key of the kind `curve`: pairs, the file that holds them, or one for each axis."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeGuard

from cosim.scenario.toml_text import from_toml_text, plain
from cosim.scenario.units import BadValue, read_density, read_quantity, si_unit, split_quantity
from fmus.keys import Key
from orbit.errors import InputError
from orbit.readers.curve import MOST_POINTS, Curve, read_curves

_EXAMPLE = "write it like [[0.001, 2e-8], [0.1, 1e-8]], or give the path of a CSV file"


def read_curve_value(
    key: Key, value: object, find: Callable[[object], Path]
) -> Curve | tuple[Curve, ...]:
    """Return a Curve, or a tuple of them for a key with axes. `find` checks a path."""
    value = from_toml_text(value) if str(value).lstrip().startswith("[") else value
    items: Sequence[object] = [value]
    if _is_list(value) and value and not any(map(_is_pair, value)) and _nested(value[0]):
        items = value
    curves = [curve for item in items for curve in _curves(key, item, find)]
    if key.axes >= 0 and len(curves) not in (1, key.axes or 1):
        each = f", or one for each of {key.axes} axes" if key.axes > 1 else ""
        raise BadValue(f"which holds {len(curves)} curves", f"give one{each}")
    return tuple(curves) if key.axes else curves[0]


def write_curve_value(value: Curve | tuple[Curve, ...]) -> Sequence[object]:
    """Return the pairs themselves, so that a stored scenario outlives the file."""
    if isinstance(value, Curve):
        # The unit of the first pair stands for all, since bare numbers are in SI units too.
        first = f"{value.values[0]!r} {value.unit}" if value.unit else value.values[0]
        levels = (first, *value.values[1:])
        return [list(pair) for pair in zip(value.frequencies, levels, strict=True)]
    written = [write_curve_value(curve) for curve in value]
    return written if len(written) > 1 else written[0]


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(plain(value), list | tuple)


def _nested(item: object) -> bool:
    return isinstance(item, str | Path | Curve) or (_is_list(item) and any(map(_is_list, item)))


def _is_pair(item: object) -> TypeGuard[Sequence[object]]:
    return _is_list(item) and len(item) == 2 and not any(map(_is_list, item))


def _curves(key: Key, value: object, find: Callable[[object], Path]) -> tuple[Curve, ...]:
    if isinstance(value, Curve):
        return (value,)
    if isinstance(value, str | Path):
        path = find(value)
        try:
            curves = read_curves(path, lambda unit: _factor(unit, key.unit))
        except InputError as error:
            cause, _, fix = str(error).partition(".\nFix: ")
            raise BadValue(f"which is refused: {cause}", fix.rstrip(".")) from None
        return tuple(dataclasses.replace(each, unit=_si_unit(key, {each.unit})) for each in curves)
    pairs = list(filter(_is_pair, items := value if _is_list(value) else ()))
    if len(pairs) < len(items) or not 2 <= len(pairs) <= MOST_POINTS:
        raise BadValue(f"which is not a list of 2 to {MOST_POINTS} pairs", _EXAMPLE)
    frequencies, values = [0.0], []
    for number, (frequency, level) in enumerate(pairs, 1):
        try:
            frequencies.append(read_quantity(frequency, "Hz"))
            values.append(read_density(level, key.unit))
        except BadValue as bad:
            cause = f"whose pair {number} is [{frequency}, {level}], {bad.cause}"
            raise BadValue(cause, bad.fix) from None
        if min(frequencies[-1], values[-1]) <= 0:
            cause = f"whose pair {number} has a number that is not above zero"
            raise BadValue(cause, "correct or remove it: a curve lies on logarithmic axes")
        if frequencies[-1] <= frequencies[-2]:
            cause = f"whose pair {number} is not at a higher frequency than the one before"
            raise BadValue(cause, "sort the pairs by frequency, and give each frequency once")
    stated = {split_quantity(level, key.unit)[1] for _, level in pairs}
    return (Curve(tuple(frequencies[1:]), tuple(values), unit=_si_unit(key, stated)),)


def _si_unit(key: Key, stated: set[str]) -> str:
    """Return the unit of a curve that may be of any signal, for its owner to check."""
    units = {si_unit(unit) for unit in stated if unit and key.unit == "1"}
    if len(units) > 1:
        cause = f"which mixes the units {' and '.join(sorted(stated - {''}))}"
        raise BadValue(cause, "give all its values in units of one quantity")
    return "".join(units)


def _factor(written: str, unit: str) -> float:
    return 1.0 if written.lower() == unit.lower() else read_density(f"1 {written}", unit)
