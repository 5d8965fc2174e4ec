"""Where a master keeps values: those published now on the bus, and the probes' rows in buffers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Member, Probe, System, Wire
from fmus.declaration import Variable
from fmus.toolchain.machine import FAILURE
from orbit.maths import Array

Rows: TypeAlias = dict[Probe, Array]
Places: TypeAlias = NDArray[np.intp]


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
    """The published value of every output that is wired, probed or a `failure`, in one array.

    Signals lie in order of `every`, then of member, so one FMI call fills one stretch.
    """

    def __init__(self, system: System, probes: Sequence[Probe]) -> None:
        periods = {member.name: system.ticks_per_period(member) for member in system.members}
        readers = defaultdict(list)
        for wire in system.wires:
            readers[wire.source, wire.output].append(periods[wire.target])
        for probe in probes:
            readers[probe.member, probe.port].append(probe.every)
        found = [
            (member, port, *_rates(member, port, periods[member.name], read))
            for member in system.members
            for port in member.model.outputs
            if (read := readers.pop((member.name, port.name), [])) or _is_failure(member, port)
        ]
        if readers:
            raise ValueError(f"no such outputs: {', '.join(map('.'.join, sorted(readers)))}")
        self.signals: dict[tuple[str, str], Signal] = {}
        self.failures: list[Signal] = []
        size = 0
        for member, port, wanted_every, every in sorted(found, key=lambda entry: entry[-1]):
            span = slice(size, size := size + port.size)
            signal = Signal(member.name, port, wanted_every, every, span)
            self.signals[member.name, port.name] = signal
            self.failures += [signal] * _is_failure(member, port)
        self.values = np.zeros(size)
        self._failure_places = places_of(signal.span for signal in self.failures)
        self.feeds = {member.name: self._feeds(member, system.wires) for member in system.members}
        """The wires into each member, in the order of its inputs."""
        self.probed = {probe: self.signals[probe.member, probe.port] for probe in probes}

    def _feeds(self, member: Member, wires: Sequence[Wire]) -> list[Wire]:
        sizes = {port.name: port.size for port in member.model.inputs}
        fed: dict[str, Wire] = {}
        for wire in (wire for wire in wires if wire.target == member.name):
            if sizes.pop(wire.input, None) != self.source(wire).variable.size:
                raise ValueError(f"{wire} does not end at a free input of the output's size")
            fed[wire.input] = wire
        return [fed[port.name] for port in member.model.inputs if port.name in fed]

    def source(self, wire: Wire) -> Signal:
        """Return the signal that a wire carries."""
        return self.signals[wire.source, wire.output]

    def carried(self, wires: Sequence[Wire]) -> tuple[Places, Array]:
        """Return the places that some wires read, and a row to gather their values in.

        If any of them converts a unit, a row of factors and one of offsets follow it.
        """
        places = places_of(self.source(wire).span for wire in wires)
        if all((wire.factor, wire.offset) == (1, 0) for wire in wires):
            return places, np.zeros((1, places.size))
        rows = [
            [
                np.resize(row, self.source(wire).variable.size)
                for row in (0, wire.factor, wire.offset)
            ]
            for wire in wires
        ]
        return places, np.hstack(rows, dtype=float)

    def outputs(self, member: str) -> list[Signal]:
        """Return a member's signals, in their order on the bus."""
        return [signal for signal in self.signals.values() if signal.member == member]

    def is_healthy(self) -> bool:
        """Tell whether every value is finite, and every `failure` zero."""
        return bool(np.isfinite(self.values).all() and not self.values[self._failure_places].any())


class Buffers:
    """An array for the rows of each probe of a bus, all in one block that `allocate` gives.

    NumPy asks for huge pages for one large block, which the many streams of stores then share.
    """

    def __init__(self, bus: Bus, allocate: Callable[[int], Array] = np.empty) -> None:
        self._sizes = {probe: signal.variable.size for probe, signal in bus.probed.items()}
        self._allocate, self.capacity = allocate, -1

    def begin(self, first: int, ticks: int) -> None:
        """Make room for so many ticks, and start again with the rows of the tick `first`."""
        self._first = first
        if ticks <= self.capacity:
            return
        counts = [(ticks // probe.every + 1) * size for probe, size in self._sizes.items()]
        # An odd number of cache lines each, so that like arrays do not crowd one set of the cache.
        *starts, end = np.cumsum([0, *(8 * (math.ceil(count / 8) | 1) for count in counts)])
        self.block, self.capacity = self._allocate(end), ticks
        self.starts = dict(zip(self._sizes, starts, strict=True))
        self._arrays = {
            probe: self.block[self.starts[probe] :][:count].reshape(-1, size)
            for (probe, size), count in zip(self._sizes.items(), counts, strict=True)
        }

    def rows(self, stop: int) -> Rows:
        """Return each probe's rows since `begin`, for the ticks before `stop`."""
        return {
            probe: array[: (stop - 1) // probe.every - (self._first - 1) // probe.every]
            for probe, array in self._arrays.items()
        }


def places_of(spans: Iterable[slice]) -> Places:
    """Return the indices in some stretches of an array, one after the other."""
    return np.concatenate([np.empty(0, np.intp), *(np.arange(s.start, s.stop) for s in spans)])


def _is_failure(member: Member, port: Variable) -> bool:
    return port.name == FAILURE and (member.user_fmu is None or member.user_fmu.reports_failure)


def _rates(member: Member, port: Variable, period: int, readers: list[int]) -> tuple[int, int]:
    """Return a signal's `wanted_every` and `every`. A user's FMU is read after each step."""
    if member.user_fmu:
        return period, period
    read, changes = math.gcd(*readers), period * port.every
    if read % changes == 0 and port.name != FAILURE:
        return read, read
    return period, changes
