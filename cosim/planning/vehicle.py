"""From a scenario to its vehicles, and from the vehicles to a system of FMUs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from cosim.planning.faults import Fault, read_faults
from cosim.planning.laws import tables as laws
from cosim.planning.missions.mission import Mission, Options, controller_parameters
from cosim.planning.system import Member, Role, System
from cosim.planning.wiring import configured, wire_by_name
from cosim.planning.world import World
from cosim.scenario import Scenario
from fmus.declaration import Component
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


class Vehicle(NamedTuple):
    """One satellite as its scenario has it: its FMUs, thrusters, laws by slot, and faults."""

    number: int
    members: Sequence[Member]
    thrusters: Thrusters
    laws: Mapping[str, laws.ChosenLaw]
    faults: Sequence[Fault]


def vehicles(mission: Mission, scenario: Scenario, world: World) -> Iterator[Vehicle]:
    """Yield each satellite with its devices, laws and faults, or raise `InputError`."""
    devices, values = [], dict(world.turbulence)
    for offered in mission.devices:
        wanted = not offered.switches or any(scenario[key.name] for key in offered.switches)
        if wanted and (fitted := offered.configure(scenario)):
            period_s = MISSION_PERIOD_S if mission.settled else TICK_S
            device, filters = with_curves(fitted[0], scenario, period_s)
            devices.append(device)
            values |= {**fitted[1], **filters}
    plant = settled_satellite if mission.settled else hardware if mission.hosted else satellite
    (thrusters,) = (device for device in devices if isinstance(device, Thrusters))
    numbers, options = range(1, mission.satellites + 1), mission.unit_options(scenario, thrusters)
    # The body's own inputs act on its air, which a host has in its place.
    struck = () if mission.settled or not scenario["fault"] else devices[mission.hosted :]
    inputs = [each for device in struck for each in device.part.faults]
    faults = read_faults(scenario, numbers, inputs)
    chosen = laws.read_laws(scenario, numbers, mission.unit(**options), _told(scenario, world, 1))
    replaced = [row["name"].lower() for row in scenario["replace"]]
    for n in numbers:
        own = [fault for fault in faults if n in fault.satellites]
        members = [_member("sat", n, "plant", plant(devices), values)]
        members.append(_member("gnc", n, "gnc", *_unit(mission, scenario, options, chosen[n])))
        if scenario.get(WITH_TORQUERS.name):
            members.append(_member("unloading", n, "unloading", unloading_component(), {}))
        if entries := [entry for fault in own for entry in fault.entries]:
            ports, short = [i.port for i in inputs], mission.exported or f"faults{n}" in replaced
            members.append(_member("faults", n, "faults", *fault_player(ports, entries, short)))
        yield Vehicle(n, members, thrusters, chosen[n], own)


def system_of(scenario: Scenario, world: World, fleet: Sequence[Vehicle]) -> System:
    """Put the vehicles into their world, and wire them."""
    bare = *world.members, *(member for vehicle in fleet for member in vehicle.members)
    members = tuple(configured(m, scenario, _told(scenario, world, m.satellite or 1)) for m in bare)
    system = whole = System(members, wire_by_name(members))
    for vehicle in fleet:
        for slot in (slot for slot, law in vehicle.laws.items() if law.is_fmu):
            member, wires = laws.stand_in(system, vehicle.number, slot)
            whole = System((*whole.members, member), (*whole.wires, *wires))
    return whole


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
