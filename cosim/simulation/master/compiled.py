"""The default master: it lays the work out by rate, and hands it to the loop in tick_loop.c."""

import ctypes
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from ctypes import Structure

import numpy as np

from cosim.planning.system import Probe, Wire
from cosim.simulation.master.base import MASTER, Master
from cosim.simulation.master.bus import Signal, positions
from cosim.simulation.master.c_code import Pinned, library, structures
from cosim.simulation.master.instance import Access, Action, Instance, Refused

_WIDEST = 4
"""The most elements that one `Record` of the loop copies."""
_C = structures("tick_loop.c")


class CompiledMaster(Master):
    """Moves a signal only when it can have changed, in one call for each member and rate."""

    def _prepare(self) -> None:
        self._loop, self._pin = library("tick_loop.c"), Pinned()
        self._records: list[tuple[Structure, Probe, int]] = []
        self._steps: dict[str, Structure] = {}
        periods = {m.name: self.system.ticks_per_period(m) for m in self.system.members}

        wires: dict[int, dict[str, list[Wire]]] = defaultdict(lambda: defaultdict(list))
        for wire in sorted(self.system.wires, key=lambda wire: self._bus.source(wire).span.start):
            period, changes = periods[wire.target], self._bus.source(wire).every
            # A user's FMU gets all its inputs at once, as some may share an array.
            skips = changes % period == 0 and not self._instances[wire.target].member.user_fmu
            wires[changes if skips else period][wire.target].append(wire)

        everies = {*wires, *periods.values(), *(probe.every for probe in self._probed)}
        everies |= {signal.every for signal in self._bus.signals.values()}
        rates = [r for every in sorted(everies) for r in self._rates(every, wires[every], periods)]
        self._program = _C.Program(
            self._pin(rates),
            len(rates),
            self._bus.values.ctypes.data,
            self.system.tick_s,
            ctypes.addressof(self._watch),
            profile=self._profiling,
        )

    def _rates(
        self, every: int, wires: Mapping[str, Sequence[Wire]], periods: Mapping[str, int]
    ) -> list[Structure]:
        rate = self._rate(every, wires, periods, self._instances)
        rate.records = self._lay_out_records(every)
        return [rate]

    def _rate(
        self,
        every: int,
        wires: Mapping[str, Sequence[Wire]],
        periods: Mapping[str, int],
        members: Collection[str],
        more_sets: Sequence[Structure] = (),
    ) -> Structure:
        """Lay out the calls of these members that are due once in `every` ticks."""
        chosen = {name: instance for name, instance in self._instances.items() if name in members}
        due = [instance for name, instance in chosen.items() if periods[name] == every]
        calls = [(self._call(i, "step", i.handle), i.member.period_s) for i in due]
        steps = (_C.Step * len(due))(*calls)
        self._steps.update(zip((instance.name for instance in due), steps, strict=True))

        sets = [self._set(chosen[name], ends) for name, ends in wires.items() if name in chosen]
        sets += more_sets
        signals = [signal for signal in self._bus.signals.values() if signal.every == every]
        gets = [
            self._get(instance, own)
            for name, instance in chosen.items()
            if (own := [signal for signal in signals if signal.member == name])
        ]
        failures = positions([signal for signal in self._bus.failures if signal.every == every])
        return _C.Rate(
            every=every,
            sets=self._pin(sets),
            set_count=len(sets),
            steps=self._pin(steps),
            step_count=len(steps),
            gets=self._pin(gets),
            get_count=len(gets),
            failures=self._pin(failures),
            failure_count=failures.size,
            first=signals[0].span.start if signals else 0,
            last=signals[-1].span.stop if signals else 0,
        )

    def _lay_out_records(self, every: int) -> tuple[int, ...]:
        """Cut the probes of a rate into pieces, and return where those of each width start."""
        pieces = [
            (min(signal.variable.size - first, _WIDEST), probe, first)
            for probe, signal in self._probed.items()
            if probe.every == every
            for first in range(0, signal.variable.size, _WIDEST)
        ]
        pieces.sort(key=lambda piece: piece[0])
        records = (_C.Record * len(pieces))()
        for record, (_, probe, first) in zip(records, pieces, strict=True):
            signal = self._probed[probe]
            record.signal = self._on_bus(signal.span.start + first)
            record.stride = signal.variable.size
            self._records.append((record, probe, first))
        starts = np.searchsorted([piece[0] for piece in pieces], range(1, _WIDEST + 2)).tolist()
        return tuple(self._pin(records) + ctypes.sizeof(_C.Record) * k for k in starts)

    def _set(self, instance: Instance, wires: Sequence[Wire]) -> Structure:
        access = instance.access(wire.input for wire in wires)
        transfer = self._transfer(instance, "set", access)
        places, scales = self._bus.carried(wires)
        if scales is None and np.all(np.diff(places) == 1):
            transfer.values = self._on_bus(int(places[0]))
            return transfer
        transfer.values, transfer.place = (
            self._pin(np.zeros(places.size)),
            self._pin(places),
        )
        transfer.count = places.size
        if scales is not None:
            transfer.factor, transfer.offset = (self._pin(row.copy()) for row in scales)
        return transfer

    def _get(self, instance: Instance, signals: Sequence[Signal]) -> Structure:
        access = instance.access(signal.variable.name for signal in signals)
        transfer = self._transfer(instance, "get", access)
        transfer.values = self._on_bus(signals[0].span.start)
        return transfer

    def _transfer(self, instance: Instance, action: Action, access: Access) -> Structure:
        call = self._call(instance, action, access.handle)
        return _C.Transfer(call, self._pin(access.references), access.references.size)

    def _call(self, instance: Instance, action: Action, handle: int) -> Structure:
        return _C.Call(instance.address(action), handle, list(self._instances).index(instance.name))

    def _on_bus(self, position: int) -> int:
        return self._bus.values[position:].ctypes.data

    def _run(self, ticks: int) -> Refused | None:
        self._rewind()
        self._loop.run_ticks(ctypes.byref(self._program), ctypes.c_int64(ticks))
        return self._refusal()

    def _rewind(self) -> None:
        for record, probe, first in self._records:
            record.row = self.buffers[probe].ctypes.data + 8 * first

    def _refusal(self) -> Refused | None:
        program = self._program
        if program.refusing_member < 0:
            return None
        return Refused(list(self._instances.values())[program.refusing_member], program.status)

    def _elapsed_s(self) -> dict[str, float]:
        # Each timed step holds one reading of the clock, and leaves another to the master.
        self._loop.clock_cost_ns.restype = ctypes.c_double
        clock_s = 1e-9 * self._loop.clock_cost_ns()
        steps = {name: self._steps[name] for name in self._instances}
        seconds = {name: 1e-9 * s.elapsed_ns - clock_s * s.timed_calls for name, s in steps.items()}
        readings = 2 * sum(step.timed_calls for step in steps.values())
        seconds[MASTER] = self._wall_s - sum(seconds.values()) - clock_s * readings
        return {name: max(elapsed, 0.0) for name, elapsed in seconds.items()}
