"""What a scenario sets in a user's FMU: its `parameters`, read by type, and its period."""

import math
import re
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

from cosim.planning.user_fmus.description import Description, Element
from cosim.scenario.units import BadValue
from cosim.scenario.values import nearest, quoted, read_value
from fmus.keys import Key


def read_settings(
    fmu: Description, parameters: Mapping[str, Any], problems: list[str]
) -> dict[str, list[Any]]:
    """Return the values of each variable. Structural parameters resize the FMU's arrays first."""
    structural = fmu.names("structuralParameter")
    sizing = _read(fmu, {k: v for k, v in parameters.items() if k in structural}, problems)
    try:
        if sizing:
            fmu.resize(sizing)
    except ValueError as error:
        problems.append(f"with these structural parameters {error}")
    return sizing | _read(
        fmu, {k: v for k, v in parameters.items() if k not in structural}, problems
    )


def _read(
    fmu: Description, parameters: Mapping[str, Any], problems: list[str]
) -> dict[str, list[Any]]:
    settings: dict[str, list[Any]] = {}
    for name, stated in parameters.items():
        elements, values = fmu.find(name), _row_by_row(stated)
        if not elements or not all(map(_has_start_value, elements)):
            problems.append(
                f"it has no parameter {quoted(name)}{guess(name, fmu.names('parameter'))}"
            )
        elif len(values) != len(elements):
            problems.append(f"parameter {name} takes {len(elements)} values, not {len(values)}")
        elif len(elements) < math.prod(elements[0].variable.shape or ()):
            problems.append(f"parameter {name} is part of an array; give all of it")
        elif any(element.variable.name in settings for element in elements):
            problems.append(f"parameter {name} is given twice, whole and by element")
        else:
            try:
                for element, value in zip(elements, values, strict=True):
                    read = _value(element, value, fmu)
                    settings.setdefault(element.variable.name, []).append(read)
            except BadValue as bad:
                problems.append(f"parameter {name} is {quoted(stated)}, {bad.cause}")
    return settings


def _row_by_row(stated: Any) -> list[Any]:
    if not isinstance(stated, list):
        return [stated]
    return [value for row in stated for value in _row_by_row(row)]


def _has_start_value(element: Element) -> bool:
    variable = element.variable
    settable = variable.causality in ("parameter", "input") or variable.initial == "exact"
    return settable and variable.variability != "constant" and variable.type != "Clock"


def _value(element: Element, stated: Any, fmu: Description) -> Any:
    variable = element.variable
    items = {item.name: int(item.value) for item in getattr(variable.declaredType, "items", ())}
    if items and isinstance(stated, str) and stated in items:
        return items[stated]
    if items and stated not in items.values():
        raise BadValue(f"which is none of {', '.join(f'{k} ({v})' for k, v in items.items())}", "")
    value = read_value(_key(element), stated, fmu.path.parent)
    if variable.type == "Binary" and not re.fullmatch("([0-9a-fA-F]{2})*", value):
        raise BadValue("which is not pairs of hexadecimal digits", "")
    return value


def _key(element: Element) -> Key:
    """Return a key that reads a value of the element's type, in its unit and limits."""
    variable = element.variable
    if variable.type in ("Boolean", "String", "Binary"):
        return Key(
            element.label, "", "flag" if variable.type == "Boolean" else "text", required=True
        )
    low, high = -float("inf"), float("inf")
    whole = not variable.type.startswith(("Real", "Float"))
    if whole:
        bits = int(re.sub(r"\D", "", variable.type) or 32)
        low = 0 if variable.type.startswith("U") else -(2 ** (bits - 1))
        high = low + 2**bits - 1
    low, high = float(variable.min or low), float(variable.max or high)
    unit = element.unit.name or "1"
    return Key(element.label, "", "whole" if whole else "quantity", 0, unit, low, high)


def stepping(
    step_s: float, period_s: float, tick_s: float | None, problems: list[str]
) -> tuple[float, int]:
    """Return the period of an FMU with a fixed step, and how many of its steps that holds.

    The period may grow to a whole number of ticks, unless `tick_s` is None.
    """
    if count := _whole(period_s / step_s):
        return period_s, count
    if tick_s and (count := _whole(step_s / tick_s)):
        return round(count * tick_s, 9), 1
    ticks = Fraction(step_s / period_s).limit_denominator(1000).numerator
    common = f', such as "{ticks * period_s:g} s"' if _whole(ticks * period_s / step_s) else ""
    problems.append(
        f"it declares a fixed step of {step_s:g} s, and a period of {period_s:g} s is no whole "
        f"number of these; give a period that is{common}, or export it with another step"
    )
    return period_s, 1


def _whole(ratio: float) -> int:
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-6) else 0


def guess(name: str, names: Collection[str]) -> str:
    """Return a clause that offers the nearest of some names, if one is near."""
    near = nearest(name, list(names)[:5000])
    return f"; the nearest name is {quoted(near)}" if near else ""
