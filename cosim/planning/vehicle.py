"""Fit each satellite with its devices, laws and faults, and wire it into its world."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cosim.planning.faults import read_faults
from cosim.planning.laws import tables as laws
from cosim.planning.missions.mission import Mission, Options, controller_parameters
from cosim.planning.system import Member, Role, System
from cosim.planning.wiring import wire_by_name
from cosim.planning.world import World
from cosim.scenario import Scenario
from cosim.verdicts.observations import Event
from fmus.declaration import Component, flatten
from fmus.devices.device import Values
from fmus.devices.magnetics import WITH_TORQUERS
from fmus.devices.noise_curves import with_curves
from fmus.devices.thrusters import Thrusters
from fmus.onboard.unloading import unloading_component
from fmus.plant.faults import fault_player
from fmus.plant.hardware import hardware
from fmus.plant.mission_mode import settled_satellite
from fmus.plant.satellite import satellite
from fmus.ports import MISSION_PERIOD_S, TICK_S
from gnc.formation.laws import LAWS


class Fleet(NamedTuple):
    """The system, the faults that it meets, and the greatest thrust of each thruster in N."""

    system: System
    faults: Sequence[Event] = ()
    maxima: Sequence[float] = ()
    law_fmus: Mapping[str, int] = {}
    """The number of the `[[law]]` whose FMU is to take the place of each member so named."""


def fleet(
    scenario: Scenario, mission: Mission, world: World, hosted: bool, exported: bool
) -> Fleet:
    """Return the mission's satellites in their world, or raise `InputError`. See `plan`."""
    devices, values = [], dict(world.turbulence)
    for offered in mission.devices:
        wanted = not offered.switches or any(scenario[key.name] for key in offered.switches)
        if wanted and (fitted := offered.configure(scenario)):
            period_s = MISSION_PERIOD_S if mission.settled else TICK_S
            device, filters = with_curves(fitted[0], scenario, period_s)
            devices.append(device)
            values |= {**fitted[1], **filters}
    plant = settled_satellite if mission.settled else hardware if hosted else satellite
    (thrusters,) = (device for device in devices if isinstance(device, Thrusters))
    numbers, options = range(1, mission.satellites + 1), mission.unit_options(scenario, thrusters)
    # The body's own inputs act on its air, which a host has in its place.
    struck = () if mission.settled or not scenario["fault"] else devices[hosted:]
    inputs = [each for device in struck for each in device.part.faults]
    faults = read_faults(scenario, numbers, inputs)
    chosen = laws.read_laws(scenario, numbers, mission.unit(**options), _told(scenario, world, 1))
    replaced = [row["name"].lower() for row in scenario["replace"]]

    members, events, law_fmus = [*world.members], list[Event](), {}
    for n in numbers:
        own = [fault for fault in faults if n in fault.satellites]
        members.append(sat := _member("sat", n, "plant", plant(devices), values))
        members.append(_member("gnc", n, "gnc", *_unit(mission, scenario, options, chosen[n])))
        if scenario.get(WITH_TORQUERS.name):
            members.append(_member("unloading", n, "unloading", unloading_component(), {}))
        if entries := [entry for fault in own for entry in fault.entries]:
            ports, short = [each.port for each in inputs], exported or f"faults{n}" in replaced
            members.append(_member("faults", n, "faults", *fault_player(ports, entries, short)))
        events += (Event(fault.start, fault.end, "fault", sat.name, fault.text) for fault in own)
    members = [_configured(member, scenario, world) for member in members]
    system = whole = System(tuple(members), wire_by_name(members))
    for n in numbers:
        for slot in (slot for slot, law in chosen[n].items() if law.is_fmu):
            member, wires = laws.stand_in(system, n, slot)
            whole = System((*whole.members, member), (*whole.wires, *wires))
            law_fmus[member.name] = chosen[n][slot].table
    return Fleet(whole, events, thrusters.maxima(scenario), law_fmus)


def derived_seed(seed: int, name: str) -> int:
    """Return a seed for `name` that a double holds exactly, unrelated to that of any other."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:6], "big")


def _member(stem: str, number: int, role: Role, model: Component, values: Values) -> Member:
    return Member(f"{stem}{number}", model, model.period_s, values, role=role, satellite=number)


def _unit(
    mission: Mission, scenario: Scenario, options: Options, own: Mapping[str, laws.ChosenLaw]
) -> tuple[Component, Values]:
    """Return the GNC unit with a user's own laws in it, and the parameters that no key sets."""
    options = dict(options)
    values: dict[str, float | tuple[float, ...]] = dict(controller_parameters(scenario))
    if "drag_free" in own and "controller" in options:
        # A user's law in that slot has the plain controller beside it.
        options["controller"], values = "emc", {}
    if "allocation" in own:
        # Only the unit's own allocation can do without a failed thruster.
        options["watching"] = False
    if own:
        structures = {slot: law.structure for slot, law in own.items()}
        options["laws"] = json.dumps(structures, sort_keys=True)
    for slot, law in own.items():
        values |= {f"{slot}_law.{name}": value for name, value in law.parameters.items()}
    return mission.unit(**options), values


def _told(scenario: Scenario, world: World, number: int) -> Values:
    """Return the parameters that every member of a satellite is given, if it has them."""
    own, partner = world.states[number - 1], world.states[-number]
    return {
        "epoch_day": world.epoch.day,
        "epoch_second": world.epoch.second,
        "formation_law": LAWS.index(scenario.get("gnc.formation", LAWS[0])),
        "nominal_period": world.references.nodal_period,
        **{f"nominal_{name}": value for name, value in vars(world.references).items()},
        "leader": float(number == 1),
        **{f"start_{name}": value for name, value in own._asdict().items()},
        **{f"partner_start_{name}": value for name, value in partner._asdict().items()},
    }


def _configured(member: Member, scenario: Scenario, world: World) -> Member:
    """Give a member its seed, and each unset parameter the key or `_told` value of its name."""
    seed, told = scenario["seed"], _told(scenario, world, member.satellite or 1)
    values = {**scenario.settings, **told, "shared_seed": derived_seed(seed, "shared")}
    found: dict[str, float | Sequence[float]] = {"seed": float(derived_seed(seed, member.name))}
    for variable in flatten(member.model.parameters):
        value = values.get(variable.name)
        if isinstance(value, int | float):
            for_all = (float(value),) * variable.size
            found[variable.name] = for_all if variable.size > 1 else float(value)
        elif value is not None and not isinstance(value, str):
            found[variable.name] = tuple(map(float, value))
    return dataclasses.replace(member, parameters={**found, **member.parameters})
