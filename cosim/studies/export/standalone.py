"""Native twins of the Python components, which carry their data for the scenario's span."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.planning.system import Member, Probe, System
from cosim.simulation.master.opening import open_master
from fmus.declaration import Component
from fmus.onboard.controller import controller_component
from fmus.plant.environment import models_of
from fmus.plant.standalone import standalone_environment, standalone_ephemeris
from fmus.toolchain.build import Say
from fmus.toolchain.layout import lay_out
from orbit.environment.standalone import Layout
from orbit.errors import warn
from orbit.maths import Array
from orbit.time.timescales import Epoch

MAX_TABLE_VALUES = 4_000_000
"""32 MB in each binary."""

_USERS_CONTROLLER = f"{controller_component.__module__}:{controller_component.__name__}"


class Twin(NamedTuple):
    """A native member, and its outputs at each period if it replays them."""

    member: Member
    table: Array | None = None


def has_twin(member: Member) -> bool:
    """Tell whether a member is one of our Python components, which have native stand-ins."""
    recipe = member.model.recipe
    return bool(member.model.behaviour and recipe and recipe.factory != _USERS_CONTROLLER)


def native_twins(
    members: Sequence[Member], duration_s: float, say: Say = None
) -> tuple[dict[str, Twin], float]:
    """Return each member's twin by name, and the time that they all cover."""
    played = [member for member in members if member.role not in ("ephemeris", "environment")]
    rates = [sum(port.size for port in m.model.outputs) / m.period_s for m in played]
    # The satellites of a pair fly in the same air, at nearly the same height.
    if air := next((member for member in members if member.role == "environment"), None):
        models = models_of(air.model, air.parameters)
        state = np.hstack([air.parameters["start_position"], air.parameters["start_velocity"]])
        layout = Layout.around(models, state, air.period_s)
        rates.append(layout.values_per_s)
    if duration_s * max(rates, default=0.0) > MAX_TABLE_VALUES:
        asked_s, duration_s = duration_s, float(math.floor(MAX_TABLE_VALUES / max(rates)))
        warn(
            f"The tables end after {duration_s / 86400:.1f} days of the scenario's "
            f"{asked_s / 86400:.1f}, at their size limit. Their FMUs stop a longer run there."
        )
    if air:
        if say:
            say(f"Tabulating the air for {duration_s:g} s")
        environment = standalone_environment(models, layout, duration_s, air.period_s)

    def twin(member: Member) -> Twin:
        if member.role == "environment":
            return _modelling(member, environment)
        if member.role != "ephemeris":
            return _replaying(member, duration_s)
        day, second = np.hstack([member.parameters["epoch_day"], member.parameters["epoch_second"]])
        epoch = Epoch(int(day), float(second))
        return _modelling(member, standalone_ephemeris(epoch, duration_s, member.period_s))

    return {member.name: twin(member) for member in members}, duration_s


def _modelling(member: Member, model: Component) -> Twin:
    declared = lay_out(model)
    kept = {name: value for name, value in member.parameters.items() if name in declared}
    return Twin(dataclasses.replace(member, model=model, parameters=kept))


def _replaying(member: Member, duration_s: float) -> Twin:
    probes = [Probe(member.name, port.name) for port in member.model.outputs]
    with open_master(System((member,), ()), probes) as master:
        # A host may step a slow FMU a whole period past the end.
        table = np.hstack([*master.advance(math.ceil(duration_s / member.period_s) + 2).values()])
    model = dataclasses.replace(
        member.model, period_s=member.period_s, behaviour=None, fixed_period=True, recipe=None
    )
    return Twin(dataclasses.replace(member, model=model, parameters={}), table)
