"""The reference master: a plain loop in Python, which trusts no `Variable.every`."""

import time

import numpy as np

from cosim.simulation.master.base import MASTER, Master
from cosim.simulation.master.bus import Places, places_of
from cosim.simulation.master.instance import Breakdown


class ReferenceMaster(Master):
    """Sets every wired input and gets every needed output of each member, in each period."""

    def _prepare(self) -> None:
        self._seconds = dict.fromkeys(self._instances, 0.0)
        self._refused: Breakdown | None = None
        self._inputs, self._outputs = [], []
        for name, instance in self._instances.items():
            period, wires = self._periods[name], self._bus.feeds[name]
            sources, fed = self._bus.carried(wires)
            setting = instance.arguments([wire.input for wire in wires], fed)
            self._inputs.append((instance, period, setting, sources, fed))
            signals = self._bus.outputs(name)
            places = places_of(signal.span for signal in signals)
            found = np.zeros(places.size)
            getting = instance.arguments([signal.variable.name for signal in signals], found)
            wanted_every = np.array([s.wanted_every for s in signals for _ in s.variable.starts])
            self._outputs.append((instance, period, getting, places, found, wanted_every))

    def _run(self, ticks: int) -> None:
        bus, block, self._refused = self._bus.values, self._buffers.block, None
        rates = [self._recording(every) for every in {probe.every for probe in self._bus.probed}]
        for tick in range(self.tick, self.tick + ticks):
            for every, places, ends, widths in rates:
                if tick % every == 0:
                    block[ends] = bus[places]
                    ends += widths
            self._watch.tick += 1
            try:
                self._exchange(tick)
            except Breakdown as breakdown:
                self._refused = breakdown
            if self._refused or not self._bus.is_healthy():
                return

    def _recording(self, every: int) -> tuple[int, Places, Places, Places]:
        """Return the places of a rate's elements on the bus and in the block, and their strides."""
        due = {probe: signal for probe, signal in self._bus.probed.items() if probe.every == every}
        sizes, starts = [signal.variable.size for signal in due.values()], self._buffers.starts
        rows = (slice(starts[probe], starts[probe] + due[probe].variable.size) for probe in due)
        places = places_of(signal.span for signal in due.values())
        return every, places, places_of(rows), np.repeat(sizes, sizes)

    def _exchange(self, tick: int) -> None:
        bus, tick_s = self._bus.values, self._watch.tick_s
        for instance, period, setting, sources, fed in self._inputs:
            if tick % period == 0 and sources.size:
                fed[0] = bus[sources] if len(fed) == 1 else bus[sources] * fed[1] + fed[2]
                instance.call("set", *setting)
        for instance, period, getting, places, found, wanted_every in self._outputs:
            if (tick + 1) % period == 0:
                started = time.perf_counter()
                instance.step((tick + 1 - period) * tick_s)
                self._seconds[instance.name] += time.perf_counter() - started
                if places.size:
                    instance.call("get", *getting)
                    wanted = (tick + 1) % wanted_every == 0
                    bus[places[wanted]] = found[wanted]

    def _refusal(self) -> Breakdown | None:
        return self._refused

    def _elapsed_s(self) -> dict[str, float]:
        return self._seconds | {MASTER: self._wall_s - sum(self._seconds.values())}
