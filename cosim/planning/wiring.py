"""Joining members into a system: parameters from the scenario, seeds, and wires by name."""

import dataclasses
import hashlib
from collections.abc import Sequence

from cosim.planning.system import Member, Wire
from cosim.scenario import Scenario
from fmus.devices.device import Values
from fmus.toolchain.layout import flatten


def derived_seed(seed: int, name: str) -> int:
    """Return a seed for `name` that a double holds exactly, unrelated to that of any other."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:6], "big")


def configured(member: Member, scenario: Scenario, offered: Values) -> Member:
    """Give a member its seed, and each parameter the value of the key or the offer of its name.

    Parameters that the member already has are kept.
    """
    seed = scenario["seed"]
    values = {**scenario.settings, **offered, "shared_seed": derived_seed(seed, "shared")}
    found: dict[str, float | Sequence[float]] = {"seed": float(derived_seed(seed, member.name))}
    for variable in flatten(member.model.parameters):
        value = values.get(variable.name)
        if isinstance(value, int | float):
            for_all = (float(value),) * variable.size
            found[variable.name] = for_all if variable.size > 1 else float(value)
        elif value is not None and not isinstance(value, str):
            found[variable.name] = tuple(map(float, value))
    return dataclasses.replace(member, parameters={**found, **member.parameters})


def wire_by_name(members: Sequence[Member]) -> tuple[Wire, ...]:
    """Feed each input from the output of the same name.

    An input `partner_x` reads `x` of the other satellite. An input with no source is left open.
    """
    wires, outputs = [], {m.name: {port.name for port in m.model.outputs} for m in members}
    for target in members:
        own = [m for m in members if m is not target and m.satellite in (None, target.satellite)]
        other = [m for m in members if m.satellite not in (None, target.satellite)]
        for port in target.model.inputs:
            output = port.name.removeprefix("partner_")
            near = own if output == port.name else other
            sources = [member.name for member in near if output in outputs[member.name]]
            if len(sources) > 1:
                raise ValueError(f"{target.name}.{port.name} could come from any of {sources}")
            wires += [Wire(source, output, target.name, port.name) for source in sources]
    return tuple(wires)
