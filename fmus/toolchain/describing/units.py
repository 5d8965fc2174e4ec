"""Unit names such as "kg.m2" or "m/s2/sqrt(Hz)", as FMI and SSP define them."""

import math
import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement

_BASES = ("kg", "m", "s", "A", "K", "rad")
_DERIVED: dict[str, tuple[float, dict[str, int]]] = {
    **{base: (1.0, {base: 1}) for base in _BASES},
    "1": (1.0, {}),
    "d": (86400.0, {"s": 1}),
    "deg": (math.pi / 180, {"rad": 1}),
    "Hz": (1.0, {"s": -1}),
    "J": (1.0, {"kg": 1, "m": 2, "s": -2}),
    "N": (1.0, {"kg": 1, "m": 1, "s": -2}),
    "Pa": (1.0, {"kg": 1, "m": -1, "s": -2}),
    "T": (1.0, {"kg": 1, "s": -2, "A": -1}),
    "W": (1.0, {"kg": 1, "m": 2, "s": -3}),
}


def fmi_unit(declared: str) -> str:
    """Return the name under which a declared unit appears in an FMU."""
    return "1" if declared in ("count", "") else declared


def base_unit(name: str) -> dict[str, str] | None:
    """Return the attributes of a `BaseUnit`, or None if whole powers of SI units cannot say it."""
    factor, powers = 1.0, dict.fromkeys(_BASES, 0)
    for separator, term in re.findall(r"([./]?)([^./]+)", name):
        match = re.fullmatch(r"([A-Za-z]+|1)(\d*)", term)
        if not match or match[1] not in _DERIVED:
            return None
        power = int(match[2] or 1) * (-1 if separator == "/" else 1)
        scale, bases = _DERIVED[match[1]]
        factor *= scale**power
        for base, exponent in bases.items():
            powers[base] += exponent * power
    attributes = {base: str(power) for base, power in powers.items() if power}
    return attributes if factor == 1 else {**attributes, "factor": repr(factor)}


def define_units(parent: Element, names: Iterable[str], prefix: str = "") -> None:
    """Append a `Unit` element for each name. SSP's elements have a prefix."""
    for name in sorted(set(names)):
        unit = SubElement(parent, f"{prefix}Unit", name=name)
        base = base_unit(name)
        if base is not None:
            SubElement(unit, f"{prefix}BaseUnit", base)
