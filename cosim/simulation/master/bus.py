"""The published value of every output that is wired, probed or watched, in one flat array."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Member, Probe, System, Wire
from fmus.declaration import Variable
from fmus.toolchain.machine import FAILURE


@dataclass(frozen=True)
class Signal:
    """An output's place on the bus."""

    member: str
    variable: Variable
    wanted_every: int
    """Nothing reads a new value but at multiples of this many ticks."""
    every: int
    """The same, or more where the output is declared to change less often."""
    span: slice


class Bus:
    """Signals lie in order of `every`, then of member, so one FMI call fills one stretch."""

    def __init__(self, system: System, probes: Iterable[Probe]) -> None:
        periods = {member.name: system.ticks_per_period(member) for member in system.members}
        readers = defaultdict(list)
        for wire in system.wires:
            readers[wire.source, wire.output].append(periods[wire.target])
        for probe in probes:
            readers[probe.member, probe.port].append(probe.every)
        found = [
            (member.name, port, *_rates(member, port, periods[member.name], readers))
            for member in system.members
            for port in member.model.outputs
            if (member.name, port.name) in readers or _is_failure(member, port)
        ]
        self.signals: dict[tuple[str, str], Signal] = {}
        size = 0
        for name, port, wanted_every, every in sorted(found, key=lambda entry: entry[-1]):
            span = slice(size, size + port.size)
            self.signals[name, port.name] = Signal(name, port, wanted_every, every, span)
            size = span.stop
        if missing := sorted(set(readers) - set(self.signals)):
            raise ValueError(f"no such outputs: {', '.join(map('.'.join, missing))}")
        self.values = np.zeros(size)
        members = {member.name: member for member in system.members}
        self.failures = [
            s for s in self.signals.values() if _is_failure(members[s.member], s.variable)
        ]
        self._check(system)

    def _check(self, system: System) -> None:
        sizes = {(m.name, port.name): port.size for m in system.members for port in m.model.inputs}
        for wire in system.wires:
            if sizes.pop((wire.target, wire.input), None) != self.source(wire).variable.size:
                raise ValueError(f"{wire} does not end at a free input of the output's size")

    def source(self, wire: Wire) -> Signal:
        """Return the signal that a wire carries."""
        return self.signals[wire.source, wire.output]

    def carried(self, wires: Sequence[Wire]) -> tuple[NDArray[np.intp], NDArray[np.float64] | None]:
        """Return the positions that these wires read, and any factors and offsets, in two rows."""
        signals = [self.source(wire) for wire in wires]
        if all((wire.factor, wire.offset) == (1, 0) for wire in wires):
            return positions(signals), None
        scales = [
            [np.broadcast_to(scale, signal.variable.size) for scale in (wire.factor, wire.offset)]
            for wire, signal in zip(wires, signals, strict=True)
        ]
        return positions(signals), np.hstack(scales).astype(float)

    def outputs(self, member: str) -> list[Signal]:
        """Return a member's signals, in their order on the bus."""
        return [signal for signal in self.signals.values() if signal.member == member]


def _is_failure(member: Member, port: Variable) -> bool:
    return port.name == FAILURE and (member.user_fmu is None or member.user_fmu.reports_failure)


def _rates(
    member: Member, port: Variable, period: int, readers: Mapping[tuple[str, str], list[int]]
) -> tuple[int, int]:
    """Return a signal's `wanted_every` and `every`. A user's FMU is read after each step."""
    if member.user_fmu:
        return period, period
    read, changes = math.gcd(*readers.get((member.name, port.name), [1])), period * port.every
    if read % changes == 0 and port.name != FAILURE:
        return read, read
    return period, changes


def positions(signals: Sequence[Signal]) -> NDArray[np.intp]:
    """Return the bus positions of the elements of these signals, one after the other."""
    return np.array([k for s in signals for k in range(s.span.start, s.span.stop)], np.intp)
