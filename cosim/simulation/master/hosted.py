"""The compiled master, stepped one tick at a time by a simulator that flies the bodies."""

import ctypes
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from cosim.planning.system import Probe, System
from cosim.simulation.master.base import MasterSetup
from cosim.simulation.master.bus import Bus
from cosim.simulation.master.compiled import CompiledMaster
from cosim.simulation.master.opening import build_system
from fmus.plant.hardware import GIVEN, PARTNER
from fmus.toolchain.build import Say
from orbit.maths import Array

TRUTH_SIZE = sum(port.size for port in GIVEN)
OVERRIDABLE = ("solar_pressure_polynomial", "magnetic_field_polynomial")
"""The hardware's inputs that the host gives itself, if no wire feeds them."""


class HostedMaster(CompiledMaster):
    """Within a tick it steps each satellite's hardware last, with the command of that tick.

    Each tick reads `truth`, which has a row for each satellite, and `surroundings`, which has each
    satellite's cubics of `OVERRIDABLE`. Call `step` between `begin_rows` and `end_rows`.
    """

    def __init__(self, setup: MasterSetup, truth: Array) -> None:
        super().__init__(setup)
        self.surroundings = np.zeros((len(truth), len(OVERRIDABLE), 12))
        bodies = [member for member in self.system.members if member.role in ("plant", "orbit")]
        self.late, self.given = [member.name for member in bodies], []
        for member in bodies:
            row = (member.satellite or 1) - 1
            wired = {wire.input for wire in self._bus.feeds[member.name]}
            free = {port.name for port in member.model.inputs} - wired
            for names, values in (
                ([port.name for port in GIVEN], truth[row]),
                ([port.name for port in PARTNER], truth[row - 1]),
                (list(OVERRIDABLE), self.surroundings[row]),
            ):
                if ports := [name for name in names if name in free]:
                    self.given.append((member.name, ports, values))

    def _prepare(self) -> None:
        super()._prepare()
        self.step = functools.partial(self._run_ticks, ctypes.c_int64(1))
        """Runs one tick, and returns other than 0 if the run has broken."""


def hosted_master(
    system: System, probes: Sequence[Probe], truth: Array, say: Say = None
) -> AbstractContextManager[HostedMaster]:
    """Build a system's FMUs, and open a `HostedMaster` on them, in this process."""
    setup = MasterSetup(system, Bus(system, probes), build_system(system, say=say))
    return HostedMaster(setup, truth).opened()
