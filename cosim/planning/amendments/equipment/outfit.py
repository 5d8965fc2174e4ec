"""Declare each satellite's plant again, with the hardware that its scenario asks for."""

import dataclasses

from cosim.planning.amendments.equipment import body, noise
from cosim.planning.plan import Plan
from cosim.planning.system import Member
from cosim.scenario import Key, Scenario
from cosim.verdicts import Finding
from fmus.toolchain.blueprint import declare_again

_FITTINGS = (body.panels, body.mounting, body.modes, noise.curves)
_PLANTS = ("sat", "mission_sat")


def keys(full: bool, paired: bool) -> tuple[Key, ...]:
    """Return the keys of a mission with or without the 10 Hz loops, and a partner's beam."""
    fast = (*body.FULL_KEYS, *noise.FULL_KEYS) if full else ()
    return (*body.KEYS, *noise.KEYS, *fast, *(noise.PAIR_KEYS if paired else ()))


def amend(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with the optional hardware fitted, or raise `InputError`."""
    if "spacecraft.panels" not in scenario:
        return plan
    body.masses(scenario)
    fittings = [fitting(scenario) for fitting in _FITTINGS]
    options = {name: value for each in fittings for name, value in each.options.items()}
    parameters = {name: value for each in fittings for name, value in each.parameters.items()}

    def fitted(member: Member) -> Member:
        if not options or member.model.recipe is None or member.model.name not in _PLANTS:
            return member
        model = declare_again(member.model, **options)
        return dataclasses.replace(
            member, model=model, parameters={**member.parameters, **parameters}
        )

    members, tank = tuple(map(fitted, plan.system.members)), scenario["spacecraft.propellant"]
    empty = [
        Finding("spacecraft.propellant is used up", member.name, "propellant", tank)
        for member in members
        if tank and member.model.name in _PLANTS
    ]
    system = dataclasses.replace(plan.system, members=members)
    return dataclasses.replace(plan, system=system, observations=(*plan.observations, *empty))
