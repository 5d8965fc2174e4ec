"""Where each variable of a component lies in the FMU's one flat array of reals."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from fmus.declaration import PERIOD, Component, Variable, flatten
from orbit.maths import Array

Role: TypeAlias = Literal["parameter", "input", "output", "state"]
ROLES: tuple[Role, ...] = get_args(Role)
_SEED = Variable("seed", "1", "Whole number that seeds the noise", 1.0, 0.0, 2.0**53)


class Slot(NamedTuple):
    """A variable's part of the flat array. Element k has the value reference `offset + k`."""

    variable: Variable
    role: Role
    offset: int
    span: slice


@functools.lru_cache(maxsize=64)
def lay_out(component: Component) -> dict[str, Slot]:
    """Place the parameters, inputs, outputs and states, in that order, by name."""
    period_s = component.period_s
    period = replace(PERIOD, start=period_s)
    if component.fixed_period:
        period = replace(period, minimum=period_s * (1 - 1e-12), maximum=period_s * (1 + 1e-12))
    parameters = period, _SEED, *component.parameters
    sections = parameters, component.inputs, component.outputs, component.states
    slots: dict[str, Slot] = {}
    offset = 0
    for role, entries in zip(ROLES, sections, strict=True):
        for variable in flatten(entries):
            if variable.name in slots:
                raise ValueError(f"{component.name} declares {variable.name} twice")
            span = slice(offset, offset + variable.size)
            slots[variable.name], offset = Slot(variable, role, offset, span), span.stop
    return slots


def role_span(slots: Mapping[str, Slot], role: Role) -> slice:
    """Return the part of the flat array that holds all variables of one role."""
    before = ROLES[: ROLES.index(role)]
    first = sum(slot.variable.size for slot in slots.values() if slot.role in before)
    return slice(first, first + sum(s.variable.size for s in slots.values() if s.role == role))


def start_values(slots: Mapping[str, Slot], given: Mapping[str, ArrayLike] | None = None) -> Array:
    """Return the flat array of a new instance, with any `given` values in place of the declared."""
    values = np.array([x for slot in slots.values() for x in slot.variable.starts], dtype=float)
    for name, value in (given or {}).items():
        values[slots[name].span] = np.ravel(value)
    return values
