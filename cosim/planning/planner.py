"""From a file to a scenario, and from a scenario to its plan."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cosim.geoid.pairs import geoid_figure
from cosim.planning import catalogue
from cosim.planning.laws.matrices import law_tables
from cosim.planning.plan import Plan, stability_name
from cosim.planning.processor import load_name, meters_of
from cosim.planning.requirements import identities, recorded_signals, with_own_requirements
from cosim.planning.system import Member, System
from cosim.planning.user_fmus.attach import attach_user_fmus
from cosim.planning.vehicle import fleet
from cosim.planning.world import hosted_world, world
from cosim.scenario import Scenario
from cosim.scenario.load import read_scenario
from cosim.verdicts import Figure, Finding, Observation, Requirement
from cosim.verdicts.observations import signals_of
from cosim.verdicts.requirement import ONE_ORBIT_S
from fmus.onboard.slots import slots_of
from gnc.signals import SCIENCE
from orbit.errors import InputError, gathering_warnings
from orbit.time.timescales import DAY_S

_MOST_TIME_AT_LIMIT = 0.01
"""A saturated loop is open. The papers give no bound, so this share of the time is assumed."""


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


def plan(
    scenario: Scenario, hosted: bool = False, emulated: bool = False, exported: bool = False
) -> Plan:
    """Lay out the FMUs, wires and requirements of a scenario, or raise `InputError`.

    If it is `hosted`, another simulator flies the bodies and their orbits. If it is `emulated`,
    the first GNC unit runs on an emulated processor, whose load is judged. If it is `exported`,
    its FMUs go to other tools, whose users would meet each spare parameter.
    """
    mission = catalogue.MISSIONS[scenario["mission"], scenario["fidelity"]]
    if hosted and mission.settled:
        cause = 'is "mission", which has no sensors or actuators for a host'
        raise scenario.error("fidelity", cause, 'use "full"')
    around = world(scenario, mission.satellites, mission.settled)
    around = hosted_world(around) if hosted else around
    system, events, maxima, law_fmus = fleet(scenario, mission, around, hosted, exported)
    bounds, watched = [*mission.requirements(scenario, around)], [*mission.observations(scenario)]
    for plant in system.of_role("plant"):
        if tank := scenario.get("spacecraft.propellant", 0.0):
            signal, whole_run = (f"{plant.name}.tank", plant.name, "propellant", 0), (0, None)
            bounds.append(Requirement(*signal, "peak", tank, "kg", window=whole_run))
        watched += _thrust_budget(plant, tank, maxima)

    stability = tuple(_stability(system, scenario))
    system = attach_user_fmus(system, scenario, {(r.member, r.port) for r in bounds}, law_fmus)
    if emulated:
        meters, load, figures = meters_of(system, scenario)
        system = dataclasses.replace(system, members=(*system.members, meters))
        bounds, watched = [*bounds, load], [*watched, *figures]
    if mission.satellites == 2:
        watched += geoid_figure(system.member("plant", 1).name, around.states, around.references)
    bounds += (*_operating_state(scenario, system, mission.has_modes), *stability)
    requirements, left_out, replaced = with_own_requirements(scenario, system, bounds)
    names = [*(each.name for each in requirements), *left_out, *mission.unjudged]
    ids = tuple(identities(scenario, names, [*map(load_name, system.of_role("gnc")[:1])]))
    published = {(member.name, port.name) for member, port in system.outputs.values()}
    seen = tuple(each for each in watched if published.issuperset(signals_of(each)))
    judged = requirements, scenario["verdict.settle"], around.epoch, seen, tuple(events)
    recorded = recorded_signals(scenario, system, requirements)
    return Plan(system, *judged, left_out, replaced, recorded, mission.unjudged, ids)


def _operating_state(scenario: Scenario, system: System, has_modes: bool) -> Iterator[Requirement]:
    """Yield that the thrusters stay clear of their limits, and each unit in science mode.

    The first orbit is left to the start-up, however early the signals are judged. A user's unit is
    not held to a mode, since it need not have the built-in one's.
    """
    needed_s, start_s = sorted((scenario["verdict.settle"], ONE_ORBIT_S))
    required = partial(Requirement, unit="1", window=(start_s, None), minimum_s=needed_s)
    for plant in system.of_role("plant"):
        for port in plant.outputs_of_kind("saturation"):
            name = f"{plant.name}.saturation"
            yield required(name, plant.name, port, 0, "mean", _MOST_TIME_AT_LIMIT)
    for unit in (unit for unit in system.of_role("gnc") if has_modes and not unit.user_fmu):
        for port in unit.outputs_of_kind("mode"):
            name = f"{unit.name}.science_mode"
            yield required(name, unit.name, port, 0, "peak", 0.5, reference=SCIENCE)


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


def _thrust_budget(plant: Member, tank: float, maxima: Sequence[float]) -> Iterator[Observation]:
    """Yield the figures that say how near a satellite is to the limits of thrusters and tank."""
    sat = plant.name
    if tank:
        yield Finding("spacecraft.propellant is used up", sat, "propellant", tank)
        name, text = f"{sat}.tank_days", "Time that the tank lasts, at this run's mean flow"
        yield Figure(name, text, sat, "propellant", "lasts", "d", scale=1 / DAY_S, level=tank)
    name, text = f"{sat}.propellant_per_day", "Propellant used in a day, over the whole run"
    yield Figure(name, text, sat, "propellant", "rate", "kg", scale=DAY_S)
    # Mission mode has no commands to watch, but tells when it cannot meet the demand.
    name, text = f"{sat}.time_at_limit", "Share of the time with a thruster at a limit"
    for port in plant.outputs_of_kind("saturation"):
        yield Figure(name, text, sat, port, "mean", "1", settled=True)
    for k, most in enumerate(maxima):
        name, text = f"{sat}.headroom.{k + 1}", f"Maximum less peak thrust of thruster {k + 1}"
        yield Figure(name, text, sat, "thrust", "peak", "N", k, -1.0, True, offset=most)
