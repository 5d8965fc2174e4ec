"""The published value of every output that is wired, probed or watched, in one flat array."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cosim.system import Probe, System, Wire
from fmus.declaration import Variable
from fmus.machine import FAILURE


@dataclass(frozen=True)
class Signal:
    """An output's place on the bus. It changes only at multiples of `every` ticks."""

    member: str
    variable: Variable
    every: int
    span: slice


class Bus:
    """Signals lie in order of `every`, then of member, so one FMI call fills one stretch."""

    def __init__(self, system: System, probes: Iterable[Probe]) -> None:
        wanted = {(wire.source, wire.output) for wire in system.wires}
        wanted |= {(probe.member, probe.port) for probe in probes}
        found = [
            (system.ticks_per_period(member) * (1 if member.user_fmu else port.every), member, port)
            for member in system.members
            for port in member.model.outputs
            if (member.name, port.name) in wanted or port.name == FAILURE
        ]
        self.signals: dict[tuple[str, str], Signal] = {}
        size = 0
        for every, member, port in sorted(found, key=lambda entry: entry[0]):
            span = slice(size, size + port.size)
            self.signals[member.name, port.name] = Signal(member.name, port, every, span)
            size = span.stop
        if missing := sorted(wanted - set(self.signals)):
            raise ValueError(f"no such outputs: {', '.join(map('.'.join, missing))}")
        self.values = np.zeros(size)
        self.failures = [s for s in self.signals.values() if s.variable.name == FAILURE]
        self._check(system)

    def _check(self, system: System) -> None:
        sizes = {(m.name, port.name): port.size for m in system.members for port in m.model.inputs}
        for wire in system.wires:
            if sizes.pop((wire.target, wire.input), None) != self.source(wire).variable.size:
                raise ValueError(f"{wire} does not end at a free input of the output's size")

    def source(self, wire: Wire) -> Signal:
        """Return the signal that a wire carries."""
        return self.signals[wire.source, wire.output]

    def outputs(self, member: str) -> list[Signal]:
        """Return a member's signals, in their order on the bus."""
        return [signal for signal in self.signals.values() if signal.member == member]


def positions(signals: Sequence[Signal]) -> NDArray[np.intp]:
    """Return the bus positions of the elements of these signals, one after the other."""
    return np.array([k for s in signals for k in range(s.span.start, s.span.stop)], np.intp)
