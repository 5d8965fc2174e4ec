"""Native twins of the Python components, which carry their data for the scenario's span."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Member
from fmus.declaration import Component
from fmus.plant.environment import models_of
from fmus.plant.standalone import standalone_environment, standalone_ephemeris
from fmus.toolchain.build import Say
from fmus.toolchain.layout import lay_out
from fmus.toolchain.machine import Machine
from orbit.environment.standalone import Layout
from orbit.errors import DataWarning
from orbit.time.timescales import Epoch

MAX_TABLE_VALUES = 4_000_000
"""32 MB in each binary."""

_KINDS = ("ephemeris", "environment", "playback")
"""Their outputs follow from time and place. A controller has no twin."""


class Twin(NamedTuple):
    """A native member, and its outputs at each period if it replays them."""

    member: Member
    table: NDArray[np.float64] | None = None


def has_twin(member: Member) -> bool:
    """Tell whether a member is a Python component that a native one can stand in for."""
    return member.model.behaviour is not None and member.model.name in _KINDS


def native_twins(
    members: Sequence[Member], duration_s: float, say: Say = None
) -> tuple[dict[str, Twin], float]:
    """Return each member's twin by name, and the time that they all cover."""
    rates = [_outputs(m) / m.period_s for m in members if m.model.name == "playback"]
    # The satellites of a pair fly in the same air, at nearly the same height.
    if air := next((member for member in members if member.model.name == "environment"), None):
        models, field = models_of(air.model, air.parameters)
        state = np.hstack([air.parameters["start_position"], air.parameters["start_velocity"]])
        layout = Layout.around(models, state, air.period_s)
        rates.append(layout.values_per_s)
    duration_s = _within_limit(duration_s, max(rates, default=0.0))
    if air:
        if say:
            say(f"Tabulating the air for {duration_s:g} s")
        environment = standalone_environment(models, field, layout, duration_s, air.period_s)

    def twin(member: Member) -> Twin:
        if member.model.name == "playback":
            return _replaying(member, duration_s)
        if member.model.name == "environment":
            return _modelling(member, environment)
        given: Mapping[str, Any] = member.parameters
        epoch = Epoch(given["epoch_day"], given["epoch_second"])
        return _modelling(member, standalone_ephemeris(epoch, duration_s, member.period_s))

    return {member.name: twin(member) for member in members}, duration_s


def _within_limit(duration_s: float, values_per_s: float) -> float:
    if duration_s * values_per_s <= MAX_TABLE_VALUES:
        return duration_s
    longest_s = float(math.floor(MAX_TABLE_VALUES / values_per_s))
    warnings.warn(
        f"The tables end after {longest_s / 86400:.1f} days of the scenario's "
        f"{duration_s / 86400:.1f}, at their size limit. Their FMUs stop a longer run there.",
        DataWarning,
        stacklevel=3,
    )
    return longest_s


def _modelling(member: Member, model: Component) -> Twin:
    declared = lay_out(model)
    kept = {name: value for name, value in member.parameters.items() if name in declared}
    return Twin(dataclasses.replace(member, model=model, parameters=kept))


def _replaying(member: Member, duration_s: float) -> Twin:
    machine = Machine(member.model)
    for name, value in {"period": member.period_s, **member.parameters}.items():
        machine[name] = value
    machine.initialize()
    # A host may step a slow FMU a whole period past the end.
    table = np.empty((math.ceil(duration_s / member.period_s) + 2, _outputs(member)))
    for row in table:
        row[:] = np.concatenate([machine.views[port.name] for port in member.model.outputs])
        machine.step()
    model = dataclasses.replace(
        member.model, period_s=member.period_s, behaviour=None, fixed_period=True, recipe=None
    )
    return Twin(dataclasses.replace(member, model=model, parameters={}), table)


def _outputs(member: Member) -> int:
    return sum(port.size for port in member.model.outputs)
