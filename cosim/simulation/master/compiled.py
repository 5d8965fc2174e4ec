"""The default master: it prints the work of a tick as straight C, for the loop in tick_loop.c.

The text holds the system's structure alone. Rates, factors and addresses are data, so that a
change of numbers compiles nothing.
"""

import ctypes
import functools
import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cosim.planning.system import Probe, Wire
from cosim.simulation.master.base import MASTER, Master
from cosim.simulation.master.c_code import Pinned, address_of, library, structures
from cosim.simulation.master.instance import Action, Breakdown, Instance
from orbit.maths import Array

_C = structures("tick_loop.c")


class CompiledMaster(Master):
    """Moves a signal only when it can have changed, in one call for each member and rate."""

    late: Collection[str] = ()
    """Members that get their inputs of each tick only after the others have stepped."""
    given: Sequence[tuple[str, Sequence[str], Array]] = ()
    """A late member, some of its inputs, and the array that these are set from in each tick."""

    def _prepare(self) -> None:
        self._calls: list[ctypes.Structure] = []
        self._callees: list[tuple[Instance, Action, object]] = []
        bus, pin = self._bus, Pinned()
        fetched = (signal.every for signal in bus.signals.values())
        everies = sorted({*self._periods.values(), *fetched, *(p.every for p in bus.probed)})
        self._recorded = sorted(bus.probed, key=lambda probe: (probe.every, self._width(probe)))
        self._loop = library("tick_loop.c", "\n".join(self._tick(everies)))
        self._table = (_C.Call * len(self._calls))(*self._calls)
        self._next_rows, self._pin = np.zeros(len(bus.probed), np.uintp), pin
        self._program = _C.Program(
            calls=pin(self._table),
            rates=pin([_C.Rate(every) for every in everies]),
            rate_count=len(everies),
            bus=pin(bus.values),
            rows=pin(self._next_rows),
            tick=ctypes.addressof(self._watch),
            tick_s=self.system.tick_s,
            profile=self._setup.profile,
        )
        self._run_ticks = functools.partial(self._loop.run_ticks, ctypes.pointer(self._program))

    def _tick(self, everies: list[int]) -> Iterator[str]:
        """Yield the C of a tick. A member steps before its slower outputs are read."""
        early = [name for name in self._instances if name not in self.late]
        for rate, every in enumerate(everies):
            yield f"if (rates[{rate}].phase == 0) {{"
            yield from self._records(every)
            yield "}"
        yield "++*p->tick;"
        for rate, every in enumerate(everies):
            yield f"if (rates[{rate}].phase == 0) {{"
            yield from self._sets(every, early if every == 1 else self._instances)
            yield "}"
        for rate, every in enumerate(everies):
            yield f"if (ends(rates + {rate})) {{"
            yield from self._steps(rate, every, early)
            if every == 1:
                yield from self._sets(every, self.late)
                for name, ports, values in self.given:
                    yield self._move(name, "set", ports, values)
            yield from self._steps(rate, every, self.late)
            yield from self._checks(every)
            yield "}"

    def _width(self, probe: Probe) -> int:
        return self._bus.probed[probe].variable.size

    def _records(self, every: int) -> Iterator[str]:
        first = sum(probe.every < every for probe in self._recorded)
        due = (probe for probe in self._recorded if probe.every == every)
        for width, probes in itertools.groupby(due, self._width):
            places = [str(self._bus.probed[probe].span.start) for probe in probes]
            yield f"RECORD({first}, {width}, {len(places)}, {', '.join(places)});"
            first += len(places)

    def _sets(self, every: int, members: Collection[str]) -> Iterator[str]:
        for name in members:
            if wires := [wire for wire in self._bus.feeds[name] if self._set_every(wire) == every]:
                places, values = self._bus.carried(wires)
                yield f"to = calls[{len(self._calls)}].values;"
                runs = np.flatnonzero(np.diff(places, prepend=-2) != 1)
                for first, count in zip(runs, np.diff(runs, append=places.size), strict=True):
                    yield f"GATHER({first}, {places[first]}, {count});"
                if len(values) > 1:
                    yield f"convert(to, {places.size});"
                yield self._move(name, "set", [wire.input for wire in wires], values)

    def _set_every(self, wire: Wire) -> int:
        period, changes = self._periods[wire.target], self._bus.source(wire).every
        # A user's FMU gets all its inputs at once, as some may share an array.
        skips = changes % period == 0 and not self._instances[wire.target].member.user_fmu
        return changes if skips else period

    def _steps(self, rate: int, every: int, members: Collection[str]) -> Iterator[str]:
        """Step members of one role in turn, and read each only once the next has stepped.

        The processor then has their code at hand, and need not wait for the last results.
        """
        roles = {name: self._instances[name].member.role for name in members}
        ordered = sorted(members, key=lambda name: [*roles.values()].index(roles[name]))
        for name, last in zip([*ordered, None], [None, *ordered], strict=True):
            if name and self._periods[name] == every:
                yield f"STEP({self._add(name, 'step', self._instances[name].handle)}, {rate});"
            if last and (own := [each for each in self._bus.outputs(last) if each.every == every]):
                stretch = self._bus.values[own[0].span.start :]
                yield self._move(last, "get", [signal.variable.name for signal in own], stretch)

    def _checks(self, every: int) -> Iterator[str]:
        if spans := [signal.span for signal in self._bus.signals.values() if signal.every == every]:
            first, count = spans[0].start, spans[-1].stop - spans[0].start
            yield f"healthy &= all_finite(bus + {first}, {count});"
        for signal in self._bus.failures:
            if signal.every == every:
                yield f"healthy &= bus[{signal.span.start}] == 0;"

    def _move(self, member: str, action: Action, ports: Sequence[str], values: Array) -> str:
        return (
            f"MOVE({self._add(member, action, *self._instances[member].arguments(ports, values))});"
        )

    def _add(self, member: str, action: Action, *arguments: object) -> int:
        """Enter a call in the table, and return its number."""
        instance = self._instances[member]
        words = map(address_of, (instance.functions[action], *arguments))
        self._calls.append(_C.Call(*words, period_s=instance.member.period_s))
        self._callees.append((instance, action, arguments))
        return len(self._calls) - 1

    def begin_rows(self, ticks: int) -> None:
        """Make room for the rows of so many ticks."""
        super().begin_rows(ticks)
        starts = np.array([self._buffers.starts[probe] for probe in self._recorded])
        self._next_rows[:] = self._buffers.block.ctypes.data + 8 * starts

    def _run(self, ticks: int) -> None:
        self._program.status = 0
        self._run_ticks(ctypes.c_int64(ticks))

    def _refusal(self) -> Breakdown | None:
        if not self._program.status:
            return None
        return self._callees[self._program.refused_call][0].breakdown(self._program.status)

    def _elapsed_s(self) -> dict[str, float]:
        # Each timed step holds one reading of the clock, and leaves another to the master.
        self._loop.clock_cost_ns.restype = ctypes.c_double
        clock_s = 1e-9 * self._loop.clock_cost_ns()
        seconds = dict.fromkeys(self._instances, 0.0) | {MASTER: self._wall_s}
        for call, (instance, *_) in zip(self._table, self._callees, strict=True):
            seconds[instance.name] += 1e-9 * call.elapsed_ns - clock_s * call.timed_calls
            seconds[MASTER] -= 1e-9 * call.elapsed_ns + clock_s * call.timed_calls
        return seconds
