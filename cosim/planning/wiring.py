"""The wires between members, by the names of their ports."""

from collections.abc import Sequence

from cosim.planning.system import Member, Wire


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
