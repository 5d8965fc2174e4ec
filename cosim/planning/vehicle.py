"""From a scenario to its vehicles, and from the vehicles to a system of FMUs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from cosim.planning import faults
from cosim.planning.laws import tables as laws
from cosim.planning.missions.mission import Mission, controller_parameters
from cosim.planning.system import Member, Role, System
from cosim.planning.wiring import configured, wire_by_name
from cosim.planning.world import World
from cosim.scenario import Scenario
from cosim.verdicts import Figure, Finding, Observation, Requirement
from cosim.verdicts.requirement import ONE_ORBIT_S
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
from gnc.signals import SCIENCE
from orbit.time.timescales import DAY_S

_MOST_TIME_AT_LIMIT = 0.01
"""A saturated loop is open. The papers give no bound, so this share of the time is assumed."""


@dataclass(frozen=True)
class Vehicle:
    """One satellite, as its scenario has it."""

    number: int
    devices: tuple[Device, ...]
    values: Values
    """Of those parameters of the devices that no key of their name sets."""
    unit_options: Mapping[str, Option]
    laws: Mapping[str, laws.ChosenLaw]
    """By slot."""
    faults: tuple[faults.Fault, ...]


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
    options = mission.unit_options(scenario, _thrusters(devices))
    numbers = range(1, mission.satellites + 1)
    struck = faults.read_faults(scenario, numbers, _inputs(mission, devices))
    chosen = laws.read_laws(scenario, numbers, mission.unit(**options), _told(scenario, world))
    return [
        Vehicle(
            n,
            tuple(devices),
            values,
            options,
            chosen[n],
            tuple(f for f in struck if n in f.satellites),
        )
        for n in numbers
    ]


def system_of(
    mission: Mission, scenario: Scenario, world: World, fleet: Sequence[Vehicle]
) -> System:
    """Put the vehicles into their world, and wire them."""
    told = _told(scenario, world)
    aboard = (member for vehicle in fleet for member in _members(mission, scenario, vehicle))
    members = [
        configured(member, scenario, {**told, **_start(world, member.satellite or 1)})
        for member in (*world.members, *aboard)
    ]
    system = System(tuple(members), wire_by_name(members))
    wired = [
        laws.stand_in(system, vehicle.number, slot)
        for vehicle in fleet
        for slot, law in vehicle.laws.items()
        if law.is_fmu
    ]
    wires = (wire for _, connections in wired for wire in connections)
    return System((*members, *(member for member, _ in wired)), (*system.wires, *wires))


def tanks(scenario: Scenario, system: System) -> Iterator[Requirement]:
    """Yield for each satellite, if it has a stated tank, that the tank lasts the run."""
    if tank := scenario.get("spacecraft.propellant"):
        for sat in (plant.name for plant in system.of_role("plant")):
            yield Requirement(
                f"{sat}.tank", sat, "propellant", 0, "peak", tank, "kg", window=(0, None)
            )


def operating_state(mission: Mission, scenario: Scenario, system: System) -> Iterator[Requirement]:
    """Yield that the thrusters stay clear of their limits, and each unit in science mode.

    The first orbit is left to the start-up, however early the signals are judged. A user's unit is
    not held to a mode, since it need not have the built-in one's.
    """
    settled_s = scenario["verdict.settle"]
    start_s, needed_s = max(settled_s, ONE_ORBIT_S), min(settled_s, ONE_ORBIT_S)
    required = partial(Requirement, unit="1", window=(start_s, None), minimum_s=needed_s)
    for plant in system.of_role("plant"):
        for port in [port.name for port in plant.model.outputs if port.kind == "saturation"]:
            name = f"{plant.name}.saturation"
            yield required(name, plant.name, port, 0, "mean", _MOST_TIME_AT_LIMIT)
    for unit in system.of_role("gnc") if mission.has_modes else ():
        for port in [port.name for port in unit.model.outputs if port.kind == "mode"]:
            if not unit.user_fmu:
                name = f"{unit.name}.science_mode"
                yield required(name, unit.name, port, 0, "peak", 0.5, reference=SCIENCE)


def thrust_budget(scenario: Scenario, vehicle: Vehicle, plant: Member) -> Iterator[Observation]:
    """Yield the figures that say how near a satellite is to the limits of thrusters and tank."""
    sat = plant.name
    if tank := scenario.get("spacecraft.propellant"):
        yield Finding("spacecraft.propellant is used up", sat, "propellant", tank)
        name, text = f"{sat}.tank_days", "Time that the tank lasts, at this run's mean flow"
        yield Figure(name, text, sat, "propellant", "lasts", "d", scale=1 / DAY_S, level=tank)
    name, text = f"{sat}.propellant_per_day", "Propellant used in a day, over the whole run"
    yield Figure(name, text, sat, "propellant", "rate", "kg", scale=DAY_S)
    # Mission mode has no commands to watch, but tells when it cannot meet the demand.
    name, text = f"{sat}.time_at_limit", "Share of the time with a thruster at a limit"
    for port in [port.name for port in plant.model.outputs if port.kind == "saturation"]:
        yield Figure(name, text, sat, port, "mean", "1", settled=True)
    for k, most in enumerate(_thrusters(vehicle.devices).maxima(scenario)):
        name, text = f"{sat}.headroom.{k + 1}", f"Maximum less peak thrust of thruster {k + 1}"
        yield Figure(name, text, sat, "thrust", "peak", "N", k, -1.0, True, offset=most)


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
    if entries := [entry for fault in vehicle.faults for entry in fault.entries()]:
        ports = [each.port for each in _inputs(mission, vehicle.devices)]
        yield member("faults", "faults", *fault_player(ports, entries, 1200))


def _told(scenario: Scenario, world: World) -> Values:
    """Return the parameters that every member is given, if it has them."""
    nominal = world.references
    return {
        "epoch_day": world.epoch.day,
        "epoch_second": world.epoch.second,
        "formation_law": LAWS.index(scenario.get("gnc.formation", LAWS[0])),
        "nominal_period": nominal.nodal_period,
        "nominal_radius": nominal.radius,
        "nominal_rate": nominal.rate,
        "nominal_distance": nominal.distance,
        "nominal_node_offset": nominal.node_offset,
        "nominal_pole": nominal.pole,
    }


def _start(world: World, number: int) -> Values:
    own, partner = world.states[number - 1], world.states[-number]
    return {
        "leader": float(number == 1),
        "start_position": own.position,
        "start_velocity": own.velocity,
        "partner_start_position": partner.position,
        "partner_start_velocity": partner.velocity,
    }


def _thrusters(devices: Sequence[Device]) -> Thrusters:
    return next(device for device in devices if isinstance(device, Thrusters))


def _inputs(mission: Mission, devices: Sequence[Device]) -> list[FaultInput]:
    """Return the fault inputs. The body's own act on its air, which a host has in its place."""
    struck = () if mission.settled else devices[mission.hosted :]
    return [each for device in struck for each in device.declare().faults]
