"""From a file to a scenario, and from a scenario to its plan."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cosim.geoid.pairs import geoid_figure
from cosim.planning import catalogue
from cosim.planning.ids import identities
from cosim.planning.laws.matrices import law_tables
from cosim.planning.laws.tables import law_member_name
from cosim.planning.plan import Plan, stability_name
from cosim.planning.processor import load_name, meters_of
from cosim.planning.requirements import recorded_signals, with_own_requirements
from cosim.planning.system import System
from cosim.planning.user_fmus.attach import attach_user_fmus
from cosim.planning.vehicle import operating_state, system_of, tanks, thrust_budget, vehicles
from cosim.planning.world import hosted_world, world
from cosim.scenario import Scenario
from cosim.scenario.load import read_scenario
from cosim.verdicts import Requirement
from cosim.verdicts.observations import Event, signals_of
from fmus.onboard.slots import slots_of
from orbit.errors import InputError, gathering_warnings


def load_scenario(
    source: str | os.PathLike[str] | Scenario, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a TOML file or a built-in scenario, and change the keys in `overrides`.

    An override is written as in a file or after `--set`: `{"orbit.altitude": "400 km"}`.
    Raises `InputError` with every problem found.
    """
    if not isinstance(overrides or {}, Mapping):
        raise InputError(f"set is {overrides!r}.\nFix: give a dict of names and values.")
    source = Path(source) if isinstance(source, os.PathLike) else source
    said = list(source.warnings) if isinstance(source, Scenario) else []
    with gathering_warnings(said):
        scenario = read_scenario(source, overrides or {}, catalogue.MISSIONS, catalogue.keys)
    return dataclasses.replace(scenario, warnings=tuple(said)) if said else scenario


def with_replacements(scenario: Scenario, files: Mapping[str, str | Path]) -> Scenario:
    """Return the scenario with these components replaced, as by `--replace COMPONENT=FILE`.

    Where the scenario already replaces one, only the file changes; ports and parameters stay.
    """
    if not files:
        return scenario
    stated = {row["name"]: row for row in scenario.written().get("replace", [])}
    rows = [{**stated.get(name, {}), "name": name, "file": file} for name, file in files.items()]
    return load_scenario(scenario, {"replace": rows})


def with_laws(scenario: Scenario, laws: Mapping[str, Any]) -> Scenario:
    """Return the scenario with these laws, each in place of any that it has in the same slot."""
    new = load_scenario(load_scenario(scenario, {"law": []}), {"law": law_tables(laws)})
    taken = {(row["slot"], row["satellite"]) for row in new["law"]}
    kept = [
        row
        for row in scenario.written().get("law", [])
        if not taken & {(row["slot"], None), (row["slot"], row.get("satellite"))}
    ]
    return load_scenario(new, {"law": kept}) if kept else new


def plan(scenario: Scenario, hosted: bool = False, emulated: bool = False) -> Plan:
    """Lay out the FMUs, wires and requirements of a scenario, or raise `InputError`.

    If it is `hosted`, another simulator flies the bodies and their orbits. If it is `emulated`,
    the first GNC unit runs on an emulated processor, whose load is judged.
    """
    mission = catalogue.MISSIONS[scenario["mission"], scenario["fidelity"]]
    around = world(scenario, mission.satellites, mission.settled)
    if hosted:
        if mission.settled:
            cause = 'is "mission", which has no sensors or actuators for a host'
            raise scenario.error("fidelity", cause, 'use "full"')
        mission, around = dataclasses.replace(mission, hosted=True), hosted_world(around)
    fleet = vehicles(mission, scenario, around)
    system = system_of(mission, scenario, around, fleet)
    observations, events = [*mission.observations(scenario)], list[Event]()
    for vehicle in fleet:
        plant = system.member("plant", vehicle.number)
        observations += thrust_budget(scenario, vehicle, plant)
        events += (Event(f.start, f.end, "fault", plant.name, f.text()) for f in vehicle.faults)
    law_fmus = {
        law_member_name(slot, vehicle.number): law.table
        for vehicle in fleet
        for slot, law in vehicle.laws.items()
        if law.is_fmu
    }

    of_mission = (*mission.requirements(scenario, around), *tanks(scenario, system))
    stability = tuple(_stability(system, scenario))
    system = attach_user_fmus(system, scenario, {(r.member, r.port) for r in of_mission}, law_fmus)
    if emulated:
        meters, load, figures = meters_of(system, scenario)
        system = dataclasses.replace(system, members=(*system.members, meters))
        of_mission, observations = (*of_mission, load), [*observations, *figures]
    outputs = {
        (member.name, port.name) for member in system.members for port in member.model.outputs
    }
    if mission.satellites == 2:
        leader = system.member("plant", 1).name
        observations += geoid_figure(leader, around.states, around.references)
    requirements, left_out, replaced = with_own_requirements(
        scenario, system, (*of_mission, *operating_state(mission, scenario, system), *stability)
    )
    names = [*(each.name for each in requirements), *left_out, *mission.unjudged]
    ids = identities(scenario, system, names, [*map(load_name, system.of_role("gnc")[:1])])
    return Plan(
        system,
        requirements,
        scenario["verdict.settle"],
        around.epoch,
        tuple(each for each in observations if outputs.issuperset(signals_of(each))),
        tuple(events),
        left_out,
        replaced,
        recorded_signals(scenario, system, requirements),
        mission.unjudged,
        tuple(ids),
    )


def _stability(system: System, scenario: Scenario) -> Iterator[Requirement]:
    """Yield a requirement on the margins of each slot whose loops a linear model can open."""
    slots = []
    for unit in system.of_role("gnc"):
        plant = system.member("plant", unit.satellite).name
        # Mission mode has no drag-free loops to judge, but switching them off must not pass.
        if scenario["fidelity"] == "full" or not scenario["gnc.drag_free"]:
            slots.append((plant, "drag_free"))
        slots += [(plant, task.loop_break.slot) for task in unit.model.tasks if task.loop_break]
    if any("formation" in slots_of(unit.model) for unit in system.of_role("gnc")):
        slots.append((system.member("plant", 1).name, "formation"))
    for plant, slot in slots:
        yield Requirement(stability_name(plant, slot), plant, slot, None, "stability", 1.0, "1")
