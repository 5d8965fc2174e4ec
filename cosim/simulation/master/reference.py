"""The reference master: a plain loop of FMPy calls, which trusts no `Variable.every`."""

import time

import numpy as np
from fmpy.fmi1 import FMICallException

from cosim.simulation.master.base import MASTER, Master
from cosim.simulation.master.bus import positions
from cosim.simulation.master.instance import Refused


class ReferenceMaster(Master):
    """Sets every wired input and gets every needed output of each member, in each period."""

    def _prepare(self) -> None:
        self._seconds = dict.fromkeys(self._instances, 0.0)
        self._inputs, self._outputs = [], []
        for name, instance in self._instances.items():
            period = self.system.ticks_per_period(instance.member)
            wires = [wire for wire in self.system.wires if wire.target == name]
            fed = instance.access(wire.input for wire in wires)
            self._inputs.append((instance, period, fed, *self._bus.carried(wires)))
            signals = self._bus.outputs(name)
            access = instance.access(signal.variable.name for signal in signals)
            wanted_every = np.array([s.wanted_every for s in signals for _ in s.variable.starts])
            self._outputs.append((instance, period, access, positions(signals), wanted_every))

    def _run(self, ticks: int) -> Refused | None:
        first, refusal = self.tick, None
        while self.tick < first + ticks and refusal is None and self._healthy():
            for probe, signal in self._probed.items():
                if self.tick % probe.every == 0:
                    row = (self.tick - first) // probe.every
                    self.buffers[probe][row] = self._bus.values[signal.span]
            self._watch.tick += 1
            refusal = self._exchange(self.tick - 1)
        return refusal

    def _exchange(self, tick: int) -> Refused | None:
        bus, tick_s = self._bus.values, self.system.tick_s
        try:
            for instance, period, access, sources, scales in self._inputs:
                if tick % period == 0 and sources.size:
                    values = (
                        bus[sources] if scales is None else bus[sources] * scales[0] + scales[1]
                    )
                    instance.write(access, values)
            for instance, period, access, places, wanted_every in self._outputs:
                if (tick + 1) % period == 0:
                    started = time.perf_counter()
                    instance.step((tick + 1 - period) * tick_s)
                    self._seconds[instance.name] += time.perf_counter() - started
                    if places.size:
                        wanted = (tick + 1) % wanted_every == 0
                        bus[places[wanted]] = instance.read(access)[wanted]
        except FMICallException as error:
            return Refused(instance, error.status)
        return None

    def _elapsed_s(self) -> dict[str, float]:
        return self._seconds | {MASTER: self._wall_s - sum(self._seconds.values())}
