"""The system of `export --hosted`: devices and GNC units, to be wired to the user's own bodies."""

import dataclasses
import warnings

from cosim.planning.system import Member, System
from fmus.plant.hardware import staggered
from orbit.errors import DataWarning


def for_any_master(system: System) -> System:
    """Return a hosted plan's system as an FMI master must step it, with `hardwareN` for `satN`."""
    names = {member.name: f"hardware{member.satellite}" for member in system.of_role("plant")}
    read = {wire.source for wire in system.wires}

    def exported(member: Member) -> Member:
        if member.role not in ("plant", "gnc"):
            return member
        if member.user_fmu or member.model.behaviour:
            warnings.warn(
                f"{member.name} is your own, and takes a whole tick to answer. Under a master that "
                "steps all FMUs at once, the loop then has up to 0.2 s more delay than in a run.",
                DataWarning,
                stacklevel=2,
            )
            return dataclasses.replace(member, name=names.get(member.name, member.name))
        model = staggered(member.model, is_hardware=member.role == "plant")
        name = names.get(member.name, member.name)
        return dataclasses.replace(member, name=name, model=model, period_s=model.period_s)

    # The orbits are there for our own record alone, and the ephemeris for Sun tracking.
    kept = (m for m in system.members if m.name in read or m.role not in ("orbit", "ephemeris"))
    wires = (
        dataclasses.replace(
            w, source=names.get(w.source, w.source), target=names.get(w.target, w.target)
        )
        for w in system.wires
    )
    return System(tuple(map(exported, kept)), tuple(wires))
