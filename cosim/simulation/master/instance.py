"""One FMU instance. FMPy loads, initialises, saves and frees it, under either master."""

import contextlib
import copy
import ctypes
import functools
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, TypeAlias
from xml.etree import ElementTree

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from numpy.typing import ArrayLike

from cosim.planning.system import Member
from cosim.simulation.master.bus import Places, Rows, places_of
from cosim.verdicts.observations import Event
from fmus.toolchain.layout import Slot, lay_out
from orbit.errors import RunError
from orbit.maths import Array

Action: TypeAlias = Literal["set", "step", "get"]

OK, WARNING, DISCARD, ERROR, FATAL = range(5)
STATUS_NAMES = {WARNING: "warning", DISCARD: "discard", ERROR: "error", FATAL: "fatal"}
KEPT_MESSAGES = 20
MOST_CHARACTERS = 4000

_loaded: weakref.WeakValueDictionary[int, "Instance"] = weakref.WeakValueDictionary()


class Breakdown(RunError):
    """A member failed at `time_s`."""

    def __init__(self, member: str, time_s: float, cause: str) -> None:
        super().__init__(member, time_s, cause)
        self.member, self.time_s, self.cause = member, time_s, cause
        self.rows: Rows = {}
        """The chunk's rows from before that time."""
        self.events: Sequence[Event] = ()
        """What users' FMUs had logged."""

    def __str__(self) -> str:
        return f"{self.member} broke the run at t = {self.time_s:.10g} s: {self.cause}"


class Watch(ctypes.Structure):
    """How far a master has come, in memory that can outlive its process. adapter.c mirrors it.

    `tick` counts the ticks that have begun, whose rows are all recorded. `calls` is odd while the
    code of a user's FMU runs, and `member` numbers the last one called. `message` is the last that
    any of them logged, and `speaker` numbers its member.
    """

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("tick", "calls", "member", "speaker")),
        ("tick_s", ctypes.c_double),
        ("message", ctypes.c_char * 480),
    )

    @property
    def time_s(self) -> float:
        """The end of the last tick that has begun."""
        return self.tick * self.tick_s


class Instance:
    """The FMU of one of our own components, addressed by the member's port names."""

    fmu: fmi2.FMU2Slave | fmi2.FMU2Model | fmi3.FMU3Slave | fmi3.FMU3Model
    functions: Mapping[Action, Callable[..., int]]
    """Each is called as FMI 2's SetReal, DoStep or GetReal is."""
    handle: int
    """The first argument of the function that steps."""
    can_save_state, _prefix = True, "fmi2"

    def __init__(self, member: Member, watch: Watch) -> None:
        self.member, self.name, self._watch = member, member.name, watch
        self._messages: deque[str] = deque(maxlen=KEPT_MESSAGES)
        self._running = self._fatal = False

    @functools.cached_property
    def _slots(self) -> dict[str, Slot]:
        return lay_out(self.member.model)

    def _size(self, port: str) -> int:
        return self._slots[port].variable.size if port in self._slots else 0

    def load(self, folder: Path) -> None:
        """Load the library of an unpacked FMU, and instantiate it."""
        try:
            self.fmu = copy.copy(_own_library(folder))
            self.fmu.instanceName = self.name
            self._instantiate_fmi2()
        except Exception as error:  # FMPy raises plain Exception
            raise RunError(f"{self.name} did not load: {error}{self.log}") from error
        dll, self.handle = self.fmu.dll, self.fmu.component
        self.functions = {"set": dll.fmi2SetReal, "step": dll.fmi2DoStep, "get": dll.fmi2GetReal}

    def _instantiate_fmi2(self) -> None:
        _loaded[id(self)] = self
        callbacks = fmi2.fmi2CallbackFunctions(
            logger=_fmi2_logger,
            allocateMemory=fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc),
            freeMemory=fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free),
            componentEnvironment=id(self),
        )
        # ctypes cannot take printf arguments. FMPy's proxy formats them, where it has a binary.
        with contextlib.suppress(OSError):
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(ctypes.byref(callbacks))
        self.fmu.instantiate(loggingOn=True, callbacks=callbacks)

    def hear(self, status: int, message: bytes | None) -> None:
        """Keep a message, without the control characters that could steer a terminal."""
        text = (message or b"").decode(errors="replace").rstrip()[:MOST_CHARACTERS]
        self._messages.append("".join(c if c.isprintable() or c == "\n" else " " for c in text))

    @property
    def log(self) -> str:
        """The last messages, as a sentence to add to a cause; empty if there are none."""
        lines = "".join(f"\n  {line}" for text in self._messages for line in text.splitlines())
        return lines and f". Its log:{lines}"

    def enter_initialization(self) -> None:
        """Set the parameters, and begin to initialise at time zero."""
        is_own = self.member.period_s == self.member.model.period_s
        period = {} if is_own else {"period": self.member.period_s}
        self.write({**period, **self.member.parameters})
        self.fmu.setupExperiment(startTime=0.0)
        self.fmu.enterInitializationMode()

    def exit_initialization(self) -> None:
        """Make the FMU ready to step."""
        self.fmu.exitInitializationMode()
        self._running = True

    def _locate(self, ports: Collection[str]) -> tuple[int, Places]:
        """Return the handle and the value references by which a call names these ports."""
        return self.handle, places_of(self._slots[port].span for port in ports)

    def arguments(self, ports: Collection[str], values: Array) -> tuple[object, ...]:
        """Return those of the call that sets or gets ports, which lie in turn in `values`."""
        handle, references = self._locate(ports)
        listed = references.astype(np.uint32).ctypes.data_as(ctypes.POINTER(ctypes.c_uint))
        reals = values.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
        return handle, listed, references.size, reals

    def call(self, action: Action, *arguments: object) -> None:
        """Call one of `functions`, and raise `Breakdown` for a status worse than a warning."""
        if (status := self.functions[action](*arguments)) not in (OK, WARNING):
            raise self.breakdown(status)

    def write(self, values: Mapping[str, ArrayLike]) -> None:
        """Set inputs or parameters by name."""
        columns = {name: np.ravel(value) for name, value in values.items()}
        for name, column in columns.items():
            if column.size != self._size(name):
                raise ValueError(f"{self.name} has no variable {name} of size {column.size}")
        if columns:
            self.call("set", *self.arguments(columns, np.hstack([*columns.values()], dtype=float)))

    def read(self, *ports: str) -> Array:
        """Get variables, one after the other."""
        values = np.empty(sum(map(self._size, ports)))
        self.call("get", *self.arguments(ports, values))
        return values

    def step(self, time_s: float) -> None:
        """Advance over the period that starts at this time."""
        self.call("step", self.handle, time_s, self.member.period_s, 1)

    def report_silent_warning(self) -> None:
        """Do nothing: our own FMUs never return the status warning."""

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """Turn a refusal of one of FMPy's calls into a `Breakdown`."""
        try:
            yield
        except FMICallException as error:
            raise self.breakdown(error.status) from None

    def breakdown(self, status: int) -> Breakdown:
        """Remember that a call returned this status, and return the error for the user."""
        self._running &= status == DISCARD
        self._fatal |= status == FATAL
        returned = f"the FMU returned the status {STATUS_NAMES.get(status, status)}"
        return Breakdown(self.name, self._watch.time_s, self._cause(returned))

    def _cause(self, returned: str) -> str:
        return "; ".join(dict.fromkeys(self._messages)) or returned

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
            with contextlib.suppress(Breakdown), self.calling():
                self.fmu.terminate()
        if not self._fatal:
            # The library stays: ours serve later runs, and some of users' crash as they unload.
            getattr(self.fmu, f"{self._prefix}FreeInstance")(self.fmu.component)


@functools.lru_cache(maxsize=16)
def _own_library(folder: Path) -> fmi2.FMU2Slave:
    """Load one of our FMUs once for a pair, and for all the runs of a campaign's worker."""
    # FMPy needs two attributes of the description, and they come before all its variables.
    with (folder / "modelDescription.xml").open("rb") as file:
        elements = (element for _, element in ElementTree.iterparse(file, ["start"]))
        guid = next(elements).get("guid")
        identifier = next(e for e in elements if e.tag == "CoSimulation").get("modelIdentifier")
    # FMPy enters the library's folder, and stays there if the library does not load.
    with contextlib.chdir("."):
        return fmi2.FMU2Slave(guid=guid, modelIdentifier=identifier, unzipDirectory=str(folder))


@fmi2.fmi2CallbackLoggerTYPE
def _fmi2_logger(handle: int, name: bytes, status: int, category: bytes, message: bytes) -> None:
    # The proxy has one target for the whole process, so other users of FMPy arrive here too.
    # Some FMUs pass no environment, but their name.
    named = (i for i in _loaded.values() if i.member.user_fmu and i.name.encode() == name)
    if instance := _loaded.get(handle) or next(named, None):
        instance.hear(status, message)
    else:
        fmpy.fmi1.printLogMessage(handle, name, status, category, message)
