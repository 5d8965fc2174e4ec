"""One FMU instance. FMPy loads, initialises, saves and frees it, under either master."""

import contextlib
import ctypes
import functools
import itertools
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from fmpy.model_description import ModelDescription, read_model_description
from numpy.typing import ArrayLike, NDArray

from cosim.planning.system import Member
from cosim.planning.user_fmus.archive import read_description
from cosim.simulation.master.c_code import address_of
from fmus.toolchain.layout import lay_out
from orbit.errors import RunError

Action: TypeAlias = Literal["set", "step", "get"]

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4
STATUS_NAMES = {WARNING: "warning", DISCARD: "discard", ERROR: "error", FATAL: "fatal"}
KEPT_MESSAGES = 20
MOST_CHARACTERS = 4000

_logs: weakref.WeakValueDictionary[int, "FmuLog"] = weakref.WeakValueDictionary()
_handles = itertools.count(1)


class FmuLog:
    """The last messages of one instance."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.listener: Callable[[int, str], None] | None = None
        self.messages: deque[str] = deque(maxlen=KEPT_MESSAGES)

    def add(self, status: int, message: bytes | None) -> None:
        """Keep a message, without the control characters that could steer a terminal."""
        text = (message or b"").decode(errors="replace").rstrip()[:MOST_CHARACTERS]
        self.messages.append("".join(c if c.isprintable() or c == "\n" else " " for c in text))
        if self.listener:
            self.listener(status, self.messages[-1])

    def fmi2_callbacks(self) -> fmi2.fmi2CallbackFunctions:
        """Return FMI 2 callbacks that log here."""
        handle = next(_handles)
        _logs[handle] = self
        callbacks = fmi2.fmi2CallbackFunctions(
            logger=_fmi2_logger,
            allocateMemory=fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc),
            freeMemory=fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free),
            componentEnvironment=handle,
        )
        # ctypes cannot take printf arguments. FMPy's proxy formats them, where it has a binary.
        with contextlib.suppress(OSError):
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(ctypes.byref(callbacks))
        return callbacks

    def __str__(self) -> str:
        lines = [line for message in self.messages for line in message.splitlines()]
        return "".join(f"\n  {line}" for line in lines)


def _dispatch(handle: int, instance: bytes, status: int, category: bytes, message: bytes) -> None:
    # The proxy has one target for the whole process, so other users of FMPy arrive here too.
    # Some FMUs pass no environment, but their name.
    named = (log for log in _logs.values() if log.listener and log.name.encode() == instance)
    if log := _logs.get(handle) or next(named, None):
        log.add(status, message)
    else:
        fmpy.fmi1.printLogMessage(handle, instance, status, category, message)


_fmi2_logger = fmi2.fmi2CallbackLoggerTYPE(_dispatch)


@dataclass(frozen=True)
class Access:
    """The first arguments of the call that sets or gets some ports, which hold `size` reals."""

    handle: int
    references: NDArray[np.uint32]
    size: int


class Instance:
    """The FMU of one of our own components, addressed by the member's port names."""

    fmu: fmi2.FMU2Slave | fmi2.FMU2Model | fmi3.FMU3Slave | fmi3.FMU3Model

    def __init__(self, member: Member, folder: Path) -> None:
        self.member = member
        self.name = member.name
        self.log = FmuLog(member.name)
        written_ns = (folder / "modelDescription.xml").stat().st_mtime_ns
        self._description = _described(folder, written_ns, bool(member.user_fmu))
        self._interface = self._description.coSimulation
        self._running = self._fatal = False
        self._load(folder)

    def _load(self, folder: Path) -> None:
        self._slots = lay_out(self.member.model)
        try:
            self._load_library(fmi2.FMU2Slave, folder)
            self.fmu.instantiate(loggingOn=True, callbacks=self.log.fmi2_callbacks())
        except Exception as error:  # FMPy raises plain Exception
            raise RunError(f"{self.name} did not load: {error}{self.log}") from error

    def _load_library(self, kind: type, folder: Path, library: Path | None = None) -> None:
        # FMPy enters the library's folder, and stays there if the library does not load.
        with contextlib.chdir("."):
            self.fmu = kind(
                guid=self._description.guid,
                modelIdentifier=self._interface.modelIdentifier,
                unzipDirectory=str(folder),
                instanceName=self.name,
                libraryPath=library and str(library),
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

    def address(self, action: Action) -> int:
        """Return the address of a function that is called as FMI 2's for reals is."""
        name = {"set": "fmi2SetReal", "step": "fmi2DoStep", "get": "fmi2GetReal"}[action]
        return address_of(getattr(self.fmu.dll, name))

    def report_silent_warning(self) -> None:
        """Do nothing: our own FMUs never return the status warning."""

    def note_failure(self, status: int) -> str:
        """Remember that a call returned this status, and return the cause for the user."""
        self._running &= status == DISCARD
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
        """Terminate and free the instance. An error rules out the first, and fatal both."""
        if self._running:
            try:
                self.fmu.terminate()
            except FMICallException as error:
                self.note_failure(error.status)
        if not self._fatal:
            self._free()

    def _free(self) -> None:
        self.fmu.freeInstance()


class Refused(Exception):
    """An FMI call returned a status worse than a warning."""

    def __init__(self, instance: Instance, status: int) -> None:
        self.instance, self.status = instance, status


@contextlib.contextmanager
def calling(instance: Instance) -> Iterator[Instance]:
    """Name the instance in any refusal of the calls within."""
    try:
        yield instance
    except FMICallException as error:
        raise Refused(instance, error.status) from None


@functools.lru_cache(maxsize=16)
def _described(folder: Path, _written_ns: int, is_users: bool) -> ModelDescription:
    """Parse once for a pair, and for all the runs of a campaign's worker."""
    # Ours are checked by the tests, and a user's was when it was unpacked.
    return read_description(folder) if is_users else read_model_description(folder, validate=False)
