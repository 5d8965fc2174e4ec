"""The default master: it lays the work out by rate, and hands it to the loop in tick_loop.c."""

import ctypes
import functools
from collections import defaultdict
from collections.abc import Sequence
from ctypes import POINTER, c_double, c_int64, c_void_p
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Probe, Wire
from cosim.simulation.master.base import MASTER, Master
from cosim.simulation.master.bus import Signal, positions
from cosim.simulation.master.instance import Access, Instance
from cosim.simulation.master.starting import Refused
from cosim.simulation.master.watch import fields
from fmus.toolchain.compiler import compile_library

_WIDEST = 4


class _Call(ctypes.Structure):
    _fields_ = (*fields(c_void_p, "function instance"), ("member", c_int64))


class _Transfer(ctypes.Structure):
    _fields_ = (
        ("call", _Call),
        ("references", c_void_p),
        ("reference_count", c_int64),
        ("values", c_void_p),
        ("count", c_int64),
        *fields(c_void_p, "place factor offset"),
    )


class _Step(ctypes.Structure):
    _fields_ = (
        ("call", _Call),
        ("period_s", c_double),
        *fields(c_int64, "elapsed_ns timed_calls"),
    )


class _Record(ctypes.Structure):
    _fields_ = (*fields(c_void_p, "signal row"), ("stride", c_int64))


class _Rate(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "every phase"),
        ("records", c_void_p * (_WIDEST + 1)),
        ("sets", POINTER(_Transfer)),
        ("set_count", c_int64),
        ("steps", POINTER(_Step)),
        ("step_count", c_int64),
        ("gets", POINTER(_Transfer)),
        ("get_count", c_int64),
        ("failures", c_void_p),
        *fields(c_int64, "failure_count first last"),
    )


class _Program(ctypes.Structure):
    _fields_ = (
        ("rates", POINTER(_Rate)),
        ("rate_count", c_int64),
        ("bus", c_void_p),
        ("tick_s", c_double),
        ("tick", c_void_p),
        *fields(c_int64, "profile refusing_member status"),
    )


@functools.cache
def tick_loop() -> ctypes.CDLL:
    """Load the tick loop, compiling it if the cache lacks it.

    A CDLL releases the GIL, which a Python FMU takes back for the length of its own calls.
    """
    source = Path(__file__).with_name("tick_loop.c")
    library = ctypes.CDLL(str(compile_library({source.name: source.read_text(encoding="utf-8")})))
    library.run_ticks.argtypes = (POINTER(_Program), c_int64)
    library.run_ticks.restype = None
    library.clock_cost_ns.restype = c_double
    return library


class CompiledMaster(Master):
    """Moves a signal only when it can have changed, in one call for each member and rate."""

    def _prepare(self) -> None:
        self._kept: list[NDArray[Any]] = []
        self._records: list[tuple[_Record, Probe, int]] = []
        self._steps: dict[str, _Step] = {}
        periods = {m.name: self.system.ticks_per_period(m) for m in self.system.members}

        wires: dict[int, dict[str, list[Wire]]] = defaultdict(lambda: defaultdict(list))
        for wire in sorted(self.system.wires, key=lambda wire: self._bus.source(wire).span.start):
            period, changes = periods[wire.target], self._bus.source(wire).every
            # A user's FMU gets all its inputs at once, as some may share an array.
            skips = changes % period == 0 and not self._instances[wire.target].member.user_fmu
            wires[changes if skips else period][wire.target].append(wire)

        everies = {*wires, *periods.values(), *(probe.every for probe in self._probed)}
        everies |= {signal.every for signal in self._bus.signals.values()}
        rates = [self._rate(every, wires[every], periods) for every in sorted(everies)]
        self._program = _Program(
            (_Rate * len(rates))(*rates),
            len(rates),
            self._bus.values.ctypes.data,
            self.system.tick_s,
            ctypes.addressof(self._watch),
            profile=self._profiling,
        )

    def _rate(self, every: int, wires: dict[str, list[Wire]], periods: dict[str, int]) -> _Rate:
        due = [self._instances[name] for name, period in periods.items() if period == every]
        steps = (_Step * len(due))(
            *(
                _Step(self._call(instance, "step", instance.handle), instance.member.period_s)
                for instance in due
            )
        )
        self._steps.update(zip((instance.name for instance in due), steps, strict=True))

        sets = [self._set(self._instances[name], ends) for name, ends in wires.items()]
        signals = [signal for signal in self._bus.signals.values() if signal.every == every]
        gets = [
            self._get(instance, own)
            for name, instance in self._instances.items()
            if (own := [signal for signal in signals if signal.member == name])
        ]
        failures = positions([signal for signal in self._bus.failures if signal.every == every])
        return _Rate(
            every=every,
            records=self._lay_out_records(every),
            sets=(_Transfer * len(sets))(*sets),
            set_count=len(sets),
            steps=steps,
            step_count=len(steps),
            gets=(_Transfer * len(gets))(*gets),
            get_count=len(gets),
            failures=self._keep(failures),
            failure_count=failures.size,
            first=signals[0].span.start if signals else 0,
            last=signals[-1].span.stop if signals else 0,
        )

    def _lay_out_records(self, every: int) -> ctypes.Array[c_void_p]:
        """Cut the probes of a rate into pieces, and return where those of each width start."""
        pieces = [
            (min(signal.variable.size - first, _WIDEST), probe, first)
            for probe, signal in self._probed.items()
            if probe.every == every
            for first in range(0, signal.variable.size, _WIDEST)
        ]
        pieces.sort(key=lambda piece: piece[0])
        records = (_Record * len(pieces))()
        for record, (_, probe, first) in zip(records, pieces, strict=True):
            signal = self._probed[probe]
            record.signal = self._on_bus(signal.span.start + first)
            record.stride = signal.variable.size
            self._records.append((record, probe, first))
        starts = np.searchsorted([piece[0] for piece in pieces], range(1, _WIDEST + 2)).tolist()
        addresses = (ctypes.addressof(records) + ctypes.sizeof(_Record) * k for k in starts)
        return (c_void_p * len(starts))(*addresses)

    def _set(self, instance: Instance, wires: Sequence[Wire]) -> _Transfer:
        access = instance.access(wire.input for wire in wires)
        transfer = self._transfer(self._call(instance, "set", access.handle), access)
        places, scales = self._bus.carried(wires)
        if scales is None and np.all(np.diff(places) == 1):
            transfer.values = self._on_bus(int(places[0]))
            return transfer
        transfer.values, transfer.place = self._keep(np.zeros(places.size)), self._keep(places)
        transfer.count = places.size
        if scales is not None:
            transfer.factor, transfer.offset = (self._keep(row.copy()) for row in scales)
        return transfer

    def _get(self, instance: Instance, signals: Sequence[Signal]) -> _Transfer:
        access = instance.access(signal.variable.name for signal in signals)
        transfer = self._transfer(self._call(instance, "get", access.handle), access)
        transfer.values = self._on_bus(signals[0].span.start)
        return transfer

    def _transfer(self, call: _Call, access: Access) -> _Transfer:
        return _Transfer(call, self._keep(access.references), access.references.size)

    def _call(
        self, instance: Instance, action: Literal["set", "step", "get"], handle: int
    ) -> _Call:
        return _Call(instance.address(action), handle, list(self._instances).index(instance.name))

    def _on_bus(self, position: int) -> int:
        return self._bus.values[position:].ctypes.data

    def _keep(self, array: NDArray[Any]) -> int:
        """Return an array's address, and keep the array alive for as long as the loop."""
        self._kept.append(array)
        return array.ctypes.data

    def _run(self, ticks: int) -> Refused | None:
        for record, probe, first in self._records:
            record.row = self.buffers[probe].ctypes.data + 8 * first
        program = self._program
        tick_loop().run_ticks(program, ticks)
        if program.refusing_member < 0:
            return None
        return Refused(list(self._instances.values())[program.refusing_member], program.status)

    def _elapsed_s(self) -> dict[str, float]:
        # Each timed step holds one reading of the clock, and leaves another to the master.
        clock_s = 1e-9 * tick_loop().clock_cost_ns()
        steps = {name: self._steps[name] for name in self._instances}
        seconds = {name: 1e-9 * s.elapsed_ns - clock_s * s.timed_calls for name, s in steps.items()}
        readings = 2 * sum(step.timed_calls for step in steps.values())
        seconds[MASTER] = self._wall_s - sum(seconds.values()) - clock_s * readings
        return {name: max(elapsed, 0.0) for name, elapsed in seconds.items()}
