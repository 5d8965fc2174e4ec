"""The system of `export --hosted`: devices and GNC units, to be wired to the user's own bodies."""

import dataclasses
from pathlib import Path

import numpy as np

from cosim.planning.system import Member, System
from cosim.planning.user_fmus.description import Description
from cosim.planning.user_fmus.fitting import Fitting
from cosim.planning.wiring import wire_by_name
from fmus.declaration import Component
from fmus.plant.hardware import GIVEN, LOADS, STARTS, staggered, start_of
from orbit.errors import InputError, warn


def for_any_master(system: System) -> System:
    """Return a hosted plan's system as an FMI master must step it, with `hardwareN` for `satN`."""
    names = {member.name: member.name for member in system.members}
    names |= {member.name: f"hardware{member.satellite}" for member in system.of_role("plant")}
    read = {wire.source for wire in system.wires}

    def exported(member: Member) -> Member:
        model, period_s = member.model, member.period_s
        if member.role in ("plant", "gnc") and (member.user_fmu or model.behaviour):
            warn(
                f"{member.name} is your own, and takes a whole tick to answer. Under a master that "
                "steps all FMUs at once, the loop then has up to 0.2 s more delay than in a run."
            )
        elif member.role in ("plant", "gnc"):
            model = staggered(model, is_hardware=member.role == "plant")
            period_s = model.period_s
        return dataclasses.replace(member, name=names[member.name], model=model, period_s=period_s)

    # The orbits are there for our own record alone, and the ephemeris for Sun tracking.
    kept = (m for m in system.members if m.name in read or m.role not in ("orbit", "ephemeris"))
    wires = (
        dataclasses.replace(w, source=names[w.source], target=names[w.target]) for w in system.wires
    )
    return System(tuple(map(exported, kept)), tuple(wires))


def with_bodies(system: System, file: Path) -> System:
    """Add the user's FMU as `bodyN` for each satellite, and wire it by the names of its ports.

    It is given those of `STARTS` that it has as parameters.
    """
    model = Component("body", file.name, system.tick_s, STARTS, LOADS, GIVEN)
    bodies = []
    for plant in system.of_role("plant"):
        name, (first, mass, inertia) = f"body{plant.satellite}", start_of(plant.parameters)
        if name in (member.name for member in system.members):
            raise InputError(f"--body needs the name {name}.\nFix: rename that [[add]] table.")
        values = zip(STARTS, (*first[:4], mass, inertia), strict=True)
        starts = {each.name: tuple(np.asarray(value).ravel().tolist()) for each, value in values}
        blank = Member(name, model, model.period_s, starts, satellite=plant.satellite)
        needed, fed = ([port.name for port in ports] for ports in (GIVEN, LOADS))
        fitted = Fitting(blank, Description(file, name), {}, {}, needed, tick_s=system.tick_s)
        fix = "name its variables so, or connect it with [[add]] and [[wire]] in the scenario"
        fitted.check(fed, "a body", fix)
        if lacking := [each.name for each in STARTS if each.name not in fitted.member.parameters]:
            warn(
                f"{file} lacks these parameters, so it must find their values for each satellite "
                f"itself: {', '.join(lacking)}."
            )
        bodies.append(fitted.member)
    ends = [dataclasses.replace(body, model=model) for body in bodies]
    wires = wire_by_name([*system.of_role("plant"), *ends])
    names = {body.name for body in bodies}
    added = (wire for wire in wires if {wire.source, wire.target} & names)
    return System((*system.members, *bodies), (*system.wires, *added))
