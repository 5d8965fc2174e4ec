"""Conversion between the units that two ends of a connection declare."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cosim.scenario.units import BadValue, read_quantity, split_quantity

if TYPE_CHECKING:
    from fmpy.model_description import BaseUnit

_BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd")


@dataclass(frozen=True)
class Unit:
    """A unit by its name, which is empty if none is declared.

    An FMU may also define it: in `si`, a value is `factor` times as large, plus `offset`.
    """

    name: str
    si: str | None = None
    factor: float = 1.0
    offset: float = 0.0
    relative: bool | None = None
    """Whether the value is a difference, to which no offset applies. Only an FMU says."""

    @classmethod
    def defined(cls, name: str, base: "BaseUnit") -> "Unit":
        """Make a unit from FMPy's record of a `BaseUnit` element."""
        powers = [f"{unit}^{getattr(base, unit)}" for unit in _BASE_UNITS if getattr(base, unit)]
        return cls(name, "*".join(powers) or "1", float(base.factor), float(base.offset))

    def spellings(self) -> list[str]:
        """Return what to try. Tools differ on whether a definition counts the radian."""
        if self.si is None:
            return [{"count": "1", "-": "1"}.get(self.name, self.name)]
        return [self.si, "rad" if self.si == "1" else f"rad*{self.si}"]


@functools.cache
def conversion(source: Unit, target: Unit) -> tuple[float, float] | None:
    """Return the factor and offset that take a value to `target`; None if there are none.

    A value with no declared unit is taken to be in the unit of the other end.
    """
    if source.relative or target.relative:
        scale = conversion(*(dataclasses.replace(unit, relative=None) for unit in (source, target)))
        # A difference has no place on a scale whose zero is arbitrary, as that of Celsius is.
        absolute = [unit for unit in (source, target) if unit.relative is False]
        if scale is None or (scale[1] and any(map(_has_offset, absolute))):
            return None
        return scale[0], 0.0
    namesakes = source.name == target.name and not (source.si and target.si)
    if not source.name or not target.name or namesakes or source == target:
        return 1.0, 0.0
    if not all(math.isfinite(u.factor + u.offset) and u.factor for u in (source, target)):
        return None
    for written in source.spellings():
        for wanted in target.spellings():
            try:
                # So far apart, an offset costs the slope no digits.
                zero, far = (_read(number, written, wanted) for number in (0, 2**60))
            except BadValue:
                continue
            slope = (far - zero) / 2**60
            factor = slope * source.factor / target.factor
            offset = (slope * source.offset + zero - target.offset) / target.factor
            return 1.0 if math.isclose(factor, 1, rel_tol=1e-14) else factor, offset
    return None


def conversions(
    sources: Sequence[Unit], targets: Sequence[Unit]
) -> tuple[float, float] | tuple[tuple[float, ...], tuple[float, ...]] | None:
    """Return one factor and offset for the elements of two ports, or one each if they differ."""
    scales = [scale for pair in zip(sources, targets, strict=False) if (scale := conversion(*pair))]
    if not len(scales) == len(sources) == len(targets):
        return None
    factors, offsets = zip(*scales, strict=True)
    return scales[0] if len(set(scales)) == 1 else (factors, offsets)


def in_unit(stated: object, unit: Unit, defined: Mapping[str, Unit]) -> object:
    """Return a quantity such as "5 mm" as a number in a unit of an FMU, by the FMU's definitions.

    What those have no bearing on is returned as it is, to be read by the unit's name.
    """
    number, written = split_quantity(stated, unit.name or "1")
    if not written or not unit.name or not (unit.si or unit.relative or written in defined):
        return stated
    if (scale := conversion(defined.get(written) or Unit(written), unit)) is None:
        raise BadValue(f'and "{written}" cannot be converted to {unit.name}', "")
    # The rounding keeps "700 ms" equal to 0.7.
    return number if scale == (1, 0) else float(f"{number * scale[0] + scale[1]:.15g}")


def read_difference(stated: object, unit: str) -> float:
    """Read a quantity to which no offset applies, so that "2 degC" is 2 K."""
    number, written = split_quantity(stated, unit)
    factor, offset = conversion(Unit(written), Unit(unit)) or (1.0, 0.0)
    return number * factor if offset else read_quantity(stated, unit)


def _has_offset(unit: Unit) -> bool:
    return bool((conversion(unit, Unit("K")) or (1.0, unit.offset))[1])


def _read(number: int, written: str, wanted: str) -> float:
    # A bare number would be read as being in the wanted unit, whatever that is.
    if written == wanted:
        return number
    return read_quantity(f"{number} {'m/m' if written == '1' else written}", wanted)
