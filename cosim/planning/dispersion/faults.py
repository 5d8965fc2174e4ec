"""Draw a fault's kind and its target, so that the one can strike the other."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from cosim.planning.dispersion.distributions import Distribution
from cosim.planning.faults import can_strike

_FIELD = re.compile(r"(fault\.\d+\.)(kind|target)")


def counterpart(
    dispersion: Mapping[str, Distribution], name: str, value: Any
) -> dict[str, Distribution]:
    """Return the choices of a fault's target that suit this kind, or of its kind for a target.

    It is empty unless `name` is one of the two, and both are drawn. Where none suits, all are
    kept, so that planning the run says what is wrong.
    """
    field = _FIELD.fullmatch(name)
    is_kind = bool(field and field[2] == "kind")
    other = field[1] + ("target" if is_kind else "kind") if field else ""
    if other not in dispersion:
        return {}
    values = dispersion[other].fields["values"]
    suited = [v for v in values if (can_strike(value, v) if is_kind else can_strike(v, value))]
    return {other: dataclasses.replace(dispersion[other], fields={"values": suited or values})}
