"""Fit magnetic torquers and a magnetometer, and have the torquers relieve the thrusters."""

import dataclasses

from cosim.planning.plan import Plan
from cosim.planning.system import Member
from cosim.planning.wiring import assemble
from cosim.scenario import Key, Scenario
from fmus.declaration import Component
from fmus.keys import parameter_keys
from fmus.onboard import unloading
from fmus.plant.equipment import MAGNETOMETER, TORQUERS
from fmus.toolchain.blueprint import declare_again

_GROUPS = (TORQUERS, unloading.SETTINGS, MAGNETOMETER)
KEYS = (
    Key("torquers.fitted", "Carry three magnetic torquers, and a magnetometer", "flag", False),
    Key("magnetometer.fitted", "Carry a magnetometer, even without torquers", "flag", False),
    *parameter_keys([Component("", "", 1.0, _GROUPS)]),
)
"""For missions with the 10 Hz loops."""


def amend(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with this hardware on each satellite, if the scenario asks for it."""
    torquers = bool(scenario.get("torquers.fitted"))
    if not (torquers or scenario.get("magnetometer.fitted")):
        return plan
    members = list(plan.system.members)
    for index, member in enumerate(plan.system.members):
        if member.model.name != "sat" or member.model.recipe is None:
            continue
        model = declare_again(member.model, torquers=torquers, magnetometer=True)
        members[index] = dataclasses.replace(member, model=model)
        if torquers:
            model = unloading.unloading_component()
            members.append(
                Member(
                    f"unloading{member.satellite}",
                    model,
                    model.period_s,
                    {},
                    None,
                    "unloading",
                    member.satellite,
                )
            )
    fitted = assemble(scenario, members)
    wires = tuple(dict.fromkeys((*plan.system.wires, *fitted.wires)))
    return dataclasses.replace(plan, system=dataclasses.replace(fitted, wires=wires))
