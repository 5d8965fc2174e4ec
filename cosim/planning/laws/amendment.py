"""Check each `[[law]]`, and declare the GNC units again with the laws in their slots."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from cosim.planning.laws import forms
from cosim.planning.laws.forms import Socket
from cosim.planning.plan import Plan
from cosim.planning.system import Member, System, Wire
from cosim.planning.user_fmus.attach import IMPORT_FIELDS, attach_user_fmus
from cosim.scenario import Key, Scenario
from cosim.scenario.values import alternatives, fold, quoted
from fmus.declaration import Component
from fmus.onboard.slots import slots_of
from fmus.toolchain.blueprint import declare_again
from fmus.toolchain.layout import lay_out
from orbit.errors import InputError

SLOTS = ("drag_free", "pointing", "formation", "allocation")
_IMPORTING = {key.name: key for key in IMPORT_FIELDS}

KEYS = (
    Key(
        "law",
        "A control law of your own, in one slot of the GNC unit",
        "tables",
        fields=(
            Key("slot", "The law whose place it takes", "choice", choices=SLOTS, required=True),
            Key("file", "Matrices in a .mat or .npz, a .py file, or an FMU", "path", required=True),
            Key("satellite", "Such as sat1; if not given, all", "text"),
            *_IMPORTING.values(),
        ),
    ),
)


def amend(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with the user's laws. That of an FMU is a member still to be fitted."""
    if not scenario["law"]:
        return plan
    units = {m.name: m for m in plan.system.members if m.name.startswith("gnc")}
    chosen: dict[str, dict[str, tuple[int, forms.Form]]] = {name: {} for name in units}
    problems = []
    for number, row in enumerate(scenario["law"], 1):
        try:
            for name in _units_of(scenario, number, units):
                if other := chosen[name].get(row["slot"]):
                    first = scenario["law"][other[0] - 1]["file"]
                    raise InputError(
                        f"{row['file']} and {first} are two laws for the slot {row['slot']} of "
                        f"{_satellite(name)}.\nFix: remove one, or give each its own `satellite`. "
                        "`law = []` drops the laws of a base."
                    )
                socket = _socket(scenario, number, units[name])
                chosen[name][row["slot"]] = number, _form(row, socket)
        except InputError as error:
            place = scenario.origins.get(f"law.{number}", "")
            problems.append(str(error) if str(error).startswith(place) else f"{place}{error}")
    if problems:
        raise InputError("\n".join(problems))
    if scenario["gnc.controller"] != "emc" and all("drag_free" in laws for laws in chosen.values()):
        raise scenario.error(
            "gnc.controller",
            f"is {quoted(scenario['gnc.controller'])}, so that two laws claim the slot drag_free",
            "remove it or the [[law]]",
        )
    system = plan.system
    for name, laws in chosen.items():
        if laws:
            system = _with_laws(system, units[name], {s: form for s, (_, form) in laws.items()})
    return dataclasses.replace(plan, system=system)


def fit_users_fmus(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with the user's FMUs in its system."""
    members = {member.name: member for member in plan.system.members}
    laws = {
        name: number
        for number, row in enumerate(scenario["law"], 1)
        for unit in _units_of(scenario, number, members)
        if (name := _member_name(row["slot"], unit)) in members
    }
    judged = {(requirement.member, requirement.port) for requirement in plan.requirements}
    system = attach_user_fmus(plan.system, scenario, judged, laws)
    outputs = {(member.name, p.name) for member in system.members for p in member.model.outputs}
    observations = tuple(o for o in plan.observations if (o.member, o.port) in outputs)
    return dataclasses.replace(plan, system=system, observations=observations)


def _satellite(unit: str) -> str:
    return unit.replace("gnc", "sat")


def _member_name(slot: str, unit: str) -> str:
    return unit.replace("gnc", f"{slot}_law")


def _units_of(scenario: Scenario, number: int, members: Mapping[str, Member]) -> list[str]:
    units = {_satellite(name): name for name in members if name.startswith("gnc")}
    written = scenario["law"][number - 1]["satellite"]
    if written is None or fold(written) in ("both", "all"):
        return list(units.values())
    if (name := fold(written).replace("_", "")) not in units:
        cause = f"is {quoted(written)}, which this mission does not have"
        raise scenario.error(f"law.{number}.satellite", cause, f"use {alternatives(units)}")
    return [units[name]]


def _declared(unit: Member, laws: Mapping[str, Any]) -> Component:
    """Declare the unit again. A law in `drag_free` has the plain controller beside it."""
    assert unit.model.recipe is not None
    plain = "drag_free" in laws and "controller" in unit.model.recipe.options
    options = {"controller": "emc"} if plain else {}
    return declare_again(unit.model, laws=json.dumps(laws, sort_keys=True), **options)


def _socket(scenario: Scenario, number: int, unit: Member) -> Socket:
    """Return the slot that a table names, or say why this unit has none."""
    slot, place = scenario["law"][number - 1]["slot"], f"law.{number}.slot"
    if any(row["name"].lower() == unit.name for row in scenario["replace"]):
        cause = f"is a slot of {unit.name}, which the scenario replaces whole"
        raise scenario.error(place, cause, "remove the one or the other, or name a `satellite`")
    offered = slots_of(unit.model)
    if slot not in offered:
        where = f"mission {scenario['mission']} at fidelity {quoted(scenario['fidelity'])}"
        cause = f"is {quoted(slot)}, which {where} does not have"
        raise scenario.error(
            place, cause, f"use {alternatives([name for name in SLOTS if name in offered])}"
        )
    if slot == "formation" and scenario["gnc.formation"] == "off":
        cause = 'is "formation", but gnc.formation is "off"'
        raise scenario.error(place, cause, "remove the one or the other")
    return forms.socket(offered[slot], unit.model, unit.parameters)


def _form(row: Mapping[str, Any], socket: Socket) -> forms.Form:
    path, kind = row["file"], row["file"].suffix.lower()
    if kind == ".fmu":
        return forms.Form({"form": "wired"}, {})
    if kind not in (".mat", ".npz", ".py"):
        raise InputError(f"{path} is no kind of law.\nFix: give a .mat, .npz, .py or .fmu file.")
    for name, key in _IMPORTING.items():
        if row[name] not in (key.default, {}) and (name, kind) != ("parameters", ".py"):
            raise InputError(f"`{name}` means nothing for {path}.\nFix: remove it.")
    if kind == ".py":
        return forms.traced(row, socket)
    return forms.matrices(path, socket)


def _with_laws(system: System, unit: Member, laws: Mapping[str, forms.Form]) -> System:
    model = _declared(unit, {slot: form.structure for slot, form in laws.items()})
    declared = lay_out(model)
    parameters = {name: value for name, value in unit.parameters.items() if name in declared}
    members, wires = [], list(system.wires)
    for slot, form in laws.items():
        parameters |= {f"{slot}_law.{name}": value for name, value in form.parameters.items()}
        if form.structure["form"] == "wired":
            member, connections = _stand_in(system, unit, model, slot)
            members.append(member)
            wires += connections
    changed = dataclasses.replace(unit, model=model, parameters=parameters)
    kept = (changed if member is unit else member for member in system.members)
    return dataclasses.replace(system, members=(*kept, *members), wires=tuple(wires))


def _stand_in(
    system: System, unit: Member, model: Component, slot: str
) -> tuple[Member, list[Wire]]:
    """Return a member with the ports that an FMU in this slot may have, and their wires."""
    name, variables = _member_name(slot, unit.name), lay_out(model)
    sources = {w.input: (w.source, w.output) for w in system.wires if w.target == unit.name}
    sources |= {port.name: (unit.name, port.name) for port in unit.model.outputs}
    inputs = [variables[port].variable for port in sources]
    for part in ("shortfall", "active", "error"):
        sources[part] = unit.name, f"{slot}_{part}"
        inputs.insert(0, dataclasses.replace(variables[f"{slot}_{part}"].variable, name=part))
    inputs = [dataclasses.replace(port, optional=port.name != "error") for port in inputs]
    command = dataclasses.replace(variables[f"{slot}_answer"].variable, name="command")
    period_s = slots_of(model)[slot].period_s
    law = Component(name, f"The {slot} law", period_s, inputs=tuple(inputs), outputs=(command,))
    wires = [Wire(*source, name, port) for port, source in sources.items()]
    return Member(name, law, period_s, role="law", satellite=unit.satellite), [
        *wires,
        Wire(name, "command", unit.name, f"{slot}_answer"),
    ]
