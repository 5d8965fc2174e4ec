"""The compiled master, stepped one tick at a time by a simulator that flies the bodies."""

import ctypes
import functools
from collections.abc import Mapping, Sequence
from ctypes import Structure

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Wire
from cosim.simulation.master.compiled import CompiledMaster
from cosim.simulation.master.watch import Rows
from fmus.plant.hardware import GIVEN, PARTNER

TRUTH_SIZE = sum(port.size for port in GIVEN)
OVERRIDABLE = ("solar_pressure_polynomial", "magnetic_field_polynomial")
"""The hardware's inputs that the host gives itself, if no wire feeds them."""


class HostedMaster(CompiledMaster):
    """Within a tick it steps each satellite's hardware last, with the command of that tick.

    `surroundings` has each satellite's cubics of `OVERRIDABLE`.
    """

    def _prepare(self) -> None:
        """Wait for `feed`."""

    def feed(self, truth: NDArray[np.float64]) -> None:
        """Read this array, with a row for each satellite, in every tick from now on."""
        self._truth, self.surroundings = truth, np.zeros((len(truth), len(OVERRIDABLE), 12))
        super()._prepare()
        self._program.refusing_member, self._first = -1, 0
        one = ctypes.c_int64(1)
        self.step = functools.partial(self._loop.run_ticks, ctypes.pointer(self._program), one)
        """Runs one tick, and returns other than 0 if the run has broken."""

    def _rates(
        self, every: int, wires: Mapping[str, Sequence[Wire]], periods: Mapping[str, int]
    ) -> list[Structure]:
        if every > 1:
            return super()._rates(every, wires, periods)
        late = [member for member in self.system.members if member.role in ("plant", "orbit")]
        wired = {(wire.target, wire.input) for wire in self.system.wires}
        given = []
        for member in late:
            row = (member.satellite or 1) - 1
            inputs = {port.name for port in member.model.inputs}
            sources: list[tuple[Sequence[str], NDArray[np.float64]]] = [
                ([port.name for port in GIVEN], self._truth[row]),
                ([port.name for port in PARTNER], self._truth[row - 1]),
                (OVERRIDABLE, self.surroundings[row]),
            ]
            for names, values in sources:
                if free := [n for n in names if n in inputs and (member.name, n) not in wired]:
                    instance = self._instances[member.name]
                    given.append(self._transfer(instance, "set", instance.access(free)))
                    given[-1].values = values.ctypes.data
        later = {member.name for member in late}
        early = self._rate(1, wires, periods, self._instances.keys() - later)
        early.records = self._lay_out_records(1)
        last = self._rate(1, wires, periods, later, given)
        last.late = 1
        return [early, last]

    def published(self, member: str, port: str) -> NDArray[np.float64]:
        """Return a view of a probed output, which follows the run."""
        return self._bus.values[self._bus.signals[member, port].span]

    def begin_rows(self, ticks: int) -> None:
        """Make room for the rows of so many calls of `step`."""
        self._first = self.tick
        self._make_room(ticks)
        self._rewind()

    def end_rows(self) -> Rows:
        """Return the rows since `begin_rows`, or raise `Breakdown` with them."""
        return self._rows_since(self._first, self._refusal())
