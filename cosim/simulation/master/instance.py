"""One FMU instance. FMPy loads, initialises, saves and frees it, under either master."""

import contextlib
import ctypes
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from numpy.typing import ArrayLike, NDArray

from cosim.planning.system import Member
from cosim.simulation.master.fmu_log import FmuLog
from fmus.toolchain.layout import lay_out
from orbit.errors import RunError

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4
STATUS_NAMES = {WARNING: "warning", DISCARD: "discard", ERROR: "error", FATAL: "fatal"}


@dataclass(frozen=True)
class Access:
    """The first arguments of the call that sets or gets some ports, which hold `size` reals."""

    handle: int
    references: NDArray[np.uint32]
    size: int


class Instance:
    """The FMU of one of our own components, addressed by the member's port names."""

    fmu: Any

    def __init__(self, member: Member, folder: Path, description: Any) -> None:
        self.member = member
        self.name = member.name
        self.log = FmuLog(member.name)
        self._description = description
        self._interface = description.coSimulation
        self._running = self._fatal = False
        self._load(folder)

    def _load(self, folder: Path) -> None:
        self._slots = lay_out(self.member.model)
        try:
            self._load_library(FMU2Slave, folder)
            self.fmu.instantiate(loggingOn=True, callbacks=self.log.fmi2_callbacks())
        except Exception as error:  # FMPy raises plain Exception
            raise RunError(f"{self.name} did not load: {error}{self.log}") from error

    def _load_library(self, kind: type, folder: Path) -> None:
        # FMPy enters the library's folder, and stays there if the library does not load.
        with contextlib.chdir("."):
            self.fmu = kind(
                guid=self._description.guid,
                modelIdentifier=self._interface.modelIdentifier,
                unzipDirectory=str(folder),
                instanceName=self.name,
            )

    def enter_initialization(self) -> None:
        """Set the parameters, and begin to initialise at time zero."""
        own = self.member.period_s == self.member.model.period_s
        self.write_ports(
            ({} if own else {"period": self.member.period_s}) | {**self.member.parameters}
        )
        self.fmu.setupExperiment(startTime=0.0)
        self.fmu.enterInitializationMode()

    def exit_initialization(self) -> None:
        """Make the FMU ready to step."""
        self.fmu.exitInitializationMode()
        self._running = True

    def write_ports(self, values: Mapping[str, ArrayLike]) -> None:
        """Set inputs or parameters by name."""
        columns = {name: np.ravel(value).astype(float) for name, value in values.items()}
        for name, column in columns.items():
            if column.size != self._size(name):
                raise ValueError(f"{self.name} has no variable {name} of size {column.size}")
        if columns:
            self.write(self.access(columns), np.concatenate(list(columns.values())))

    def _size(self, port: str) -> int:
        return self._slots[port].variable.size if port in self._slots else 0

    def access(self, ports: Iterable[str]) -> Access:
        """Prepare to read or write these ports, one after the other, in one call."""
        spans = [self._slots[port].span for port in ports]
        references = [k for span in spans for k in range(span.start, span.stop)]
        return Access(self.handle, np.array(references, np.uint32), len(references))

    def write(self, access: Access, values: NDArray[np.float64]) -> None:
        """Set ports."""
        self.fmu.setReal(access.references.tolist(), values.tolist())

    def read(self, access: Access) -> NDArray[np.float64]:
        """Get ports."""
        return np.array(self.fmu.getReal(access.references.tolist()))

    def step(self, time_s: float) -> None:
        """Advance over the period that starts at this time."""
        self.fmu.doStep(time_s, self.member.period_s)

    @property
    def handle(self) -> int:
        """The first argument of the function that steps."""
        return self.fmu.component

    def address(self, action: Literal["set", "step", "get"]) -> int:
        """Return the address of a function that is called as FMI 2's for reals is."""
        name = {"set": "fmi2SetReal", "step": "fmi2DoStep", "get": "fmi2GetReal"}[action]
        return address_of(getattr(self.fmu.dll, name))

    def report_silent_warning(self) -> None:
        """Do nothing: our own FMUs never return the status warning."""

    def note_failure(self, status: int) -> str:
        """Remember that a call returned this status, and return the cause for the user."""
        self._running = False
        self._fatal |= status == FATAL
        return self._cause(status)

    def _cause(self, status: int) -> str:
        own_words = "; ".join(dict.fromkeys(self.log.messages))
        return own_words or f"the FMU returned the status {STATUS_NAMES.get(status, status)}"

    @property
    def can_save_state(self) -> bool:
        """Whether the FMU declares that it can serialise its state."""
        return bool(self._interface.canGetAndSetFMUstate and self._interface.canSerializeFMUstate)

    def save_state(self) -> bytes:
        """Return the FMU's serialised state."""
        state = self.fmu.getFMUState()
        serialised = bytes(self.fmu.serializeFMUState(state))
        self.fmu.freeFMUState(state)
        return serialised

    def load_state(self, serialised: bytes) -> None:
        """Return the FMU to a saved state."""
        state = self.fmu.deserializeFMUState(serialised)
        self.fmu.setFMUState(state)
        self.fmu.freeFMUState(state)

    def close(self) -> None:
        """Terminate and free the instance. After a fatal status the standard allows neither."""
        if self._running:
            try:
                self.fmu.terminate()
            except FMICallException as error:
                self.note_failure(error.status)
        if not self._fatal:
            self._free()

    def _free(self) -> None:
        self.fmu.freeInstance()


def address_of(function: Any) -> int:
    """Return where a function of a loaded library is."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0
