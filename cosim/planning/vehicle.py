"""From a scenario to its vehicles, and from the vehicles to a system of FMUs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from cosim.planning.faults import Fault, read_faults
from cosim.planning.laws import tables as laws
from cosim.planning.missions.mission import Mission, controller_parameters
from cosim.planning.system import Member, Role, System
from cosim.planning.wiring import configured, wire_by_name
from cosim.planning.world import World
from cosim.scenario import Scenario
from fmus.declaration import Component, Option
from fmus.devices.device import Device, FaultInput, Values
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


@dataclass(frozen=True)
class Vehicle:
    """One satellite, as its scenario has it."""

    number: int
    devices: tuple[Device, ...]
    values: Values
    """Of those parameters of the devices that no key of their name sets."""
    fault_inputs: tuple[FaultInput, ...]
    unit_options: Mapping[str, Option]
    laws: Mapping[str, laws.ChosenLaw]
    """By slot."""
    faults: Sequence[Fault]


def vehicles(mission: Mission, scenario: Scenario, world: World) -> list[Vehicle]:
    """Return each satellite's devices, laws and faults, or raise `InputError`."""
    devices, values = [], dict(world.turbulence)
    for offered in mission.devices:
        wanted = not offered.switches or any(scenario[key.name] for key in offered.switches)
        if wanted and (fitted := offered.configure(scenario)):
            period_s = MISSION_PERIOD_S if mission.settled else TICK_S
            device, filters = with_curves(fitted[0], scenario, period_s)
            devices.append(device)
            values |= {**fitted[1], **filters}
    options = mission.unit_options(scenario, next(d for d in devices if isinstance(d, Thrusters)))
    # The body's own inputs act on its air, which a host has in its place.
    struck = () if mission.settled or not scenario["fault"] else devices[mission.hosted :]
    inputs = tuple(each for device in struck for each in device.declare().faults)
    numbers, shared = range(1, mission.satellites + 1), (tuple(devices), values, inputs, options)
    faults = read_faults(scenario, numbers, inputs)
    chosen = laws.read_laws(scenario, numbers, mission.unit(**options), _told(scenario, world, 1))
    return [
        Vehicle(n, *shared, chosen[n], [f for f in faults if n in f.satellites]) for n in numbers
    ]


def system_of(
    mission: Mission, scenario: Scenario, world: World, fleet: Sequence[Vehicle]
) -> System:
    """Put the vehicles into their world, and wire them."""
    members = (
        *world.members,
        *(m for vehicle in fleet for m in _members(mission, scenario, vehicle)),
    )
    members = tuple(
        configured(m, scenario, _told(scenario, world, m.satellite or 1)) for m in members
    )
    system = whole = System(members, wire_by_name(members))
    for vehicle in fleet:
        for slot in (slot for slot, law in vehicle.laws.items() if law.is_fmu):
            member, wires = laws.stand_in(system, vehicle.number, slot)
            whole = System((*whole.members, member), (*whole.wires, *wires))
    return whole


def _members(mission: Mission, scenario: Scenario, vehicle: Vehicle) -> Iterator[Member]:
    def member(stem: str, role: Role, model: Component, values: Values) -> Member:
        name = f"{stem}{vehicle.number}"
        return Member(name, model, model.period_s, values, role=role, satellite=vehicle.number)

    plant = settled_satellite if mission.settled else hardware if mission.hosted else satellite
    yield member("sat", "plant", plant(vehicle.devices), vehicle.values)

    options = dict(vehicle.unit_options)
    values: dict[str, float | tuple[float, ...]] = dict(controller_parameters(scenario))
    if "drag_free" in vehicle.laws and "controller" in options:
        # A user's law in that slot has the plain controller beside it.
        options["controller"], values = "emc", {}
    if "allocation" in vehicle.laws:
        # Only the unit's own allocation can do without a failed thruster.
        options["watching"] = False
    if vehicle.laws:
        structures = {slot: law.form.structure for slot, law in vehicle.laws.items()}
        options["laws"] = json.dumps(structures, sort_keys=True)
    for slot, law in vehicle.laws.items():
        values |= {f"{slot}_law.{name}": value for name, value in law.form.parameters.items()}
    yield member("gnc", "gnc", mission.unit(**options), values)

    if scenario.get(WITH_TORQUERS.name):
        yield member("unloading", "unloading", unloading_component(), {})
    if entries := [entry for fault in vehicle.faults for entry in fault.entries]:
        ports = [each.port for each in vehicle.fault_inputs]
        replaced = f"faults{vehicle.number}" in (row["name"].lower() for row in scenario["replace"])
        yield member(
            "faults", "faults", *fault_player(ports, entries, mission.exported or replaced)
        )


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
