"""Where a master keeps values: those published now on the bus, and the probes' rows in tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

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


class Table(NamedTuple):
    """A row is taken from these places on the bus once in `every` ticks."""

    every: int
    places: Places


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
        self._tabulate(probes, {member.name for member in system.members if member.user_fmu})

    def _feeds(self, member: Member, wires: Sequence[Wire]) -> list[Wire]:
        sizes = {port.name: port.size for port in member.model.inputs}
        fed: dict[str, Wire] = {}
        for wire in (wire for wire in wires if wire.target == member.name):
            if sizes.pop(wire.input, None) != self.source(wire).variable.size:
                raise ValueError(f"{wire} does not end at a free input of the output's size")
            fed[wire.input] = wire
        return [fed[port.name] for port in member.model.inputs if port.name in fed]

    def _tabulate(self, probes: Sequence[Probe], users: set[str]) -> None:
        """Give each probe a table. A user's FMU may have thousands, which share one for a rate."""
        alike = defaultdict(list)
        for probe in dict.fromkeys(probes):
            alike[probe.every, probe.member, probe.member in users or probe.port].append(probe)
        self.tables: list[Table] = []
        self.columns = dict.fromkeys(probes, (0, slice(0)))
        """Each probe's table, by its number, and the columns in it."""
        for number, ((every, *_), joined) in enumerate(alike.items()):
            spans = {probe: self.signals[probe.member, probe.port].span for probe in joined}
            self.tables.append(Table(every, places_of(spans.values())))
            width = 0
            for probe, span in spans.items():
                self.columns[probe] = number, slice(width, width := width + span.stop - span.start)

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
    """Room for the rows of a bus's tables, in one block of reals that `allocate` gives.

    NumPy asks for huge pages for one large block, which the many streams of stores then share.
    """

    def __init__(self, bus: Bus, allocate: Callable[[int], Array] = np.empty) -> None:
        self._bus, self._allocate = bus, allocate
        self.capacity = -1
        """In ticks."""

    def begin(self, first: int, ticks: int) -> None:
        """Make room for so many ticks, and start again with the rows of the tick `first`."""
        self._first = first
        if ticks <= self.capacity:
            return
        shapes = [(ticks // table.every + 1, table.places.size) for table in self._bus.tables]
        # An odd number of cache lines each, so that like arrays do not crowd one set of the cache.
        starts = np.cumsum([0, *(8 * (math.ceil(math.prod(shape) / 8) | 1) for shape in shapes)])
        block, self.capacity = self._allocate(starts[-1]), ticks
        self.arrays = [
            block[start : start + math.prod(shape)].reshape(shape)
            for start, shape in zip(starts, shapes, strict=False)
        ]
        self.addresses = block.ctypes.data + 8 * starts[:-1]

    def between(self, start: int, stop: int) -> list[Array]:
        """Return each table's rows for the ticks from `start` to before `stop`."""
        return [
            array[(start - 1) // every - skipped : (stop - 1) // every - skipped]
            for (every, _), array in zip(self._bus.tables, self.arrays, strict=True)
            for skipped in [(self._first - 1) // every]
        ]

    def rows(self, stop: int) -> Rows:
        """Return each probe's rows since `begin`, for the ticks before `stop`."""
        arrays = self.between(self._first, stop)
        return {probe: arrays[k][:, columns] for probe, (k, columns) in self._bus.columns.items()}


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
