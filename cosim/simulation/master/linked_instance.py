"""The members that a target stands for: its GNC unit, and the meters of an emulated processor.

Both masters call them as they do an FMU.
"""

import ctypes
from collections.abc import Callable, Iterable

import numpy as np
from fmpy.fmi1 import FMICallException

from cosim.planning.processor import METERED_EVERY
from cosim.planning.system import Member
from cosim.simulation.flight_library import start_values_of
from cosim.simulation.master.c_code import address_of
from cosim.simulation.master.instance import FATAL, Access, Action, FmuLog, Instance
from cosim.simulation.targets.lines import EmulatorLine
from cosim.simulation.targets.link import SET_STATE, STEP, Link, LinkError, Target
from cosim.simulation.targets.programs import BOARDS
from cosim.verdicts.stream import Array
from fmus.toolchain.blueprint import role_span
from fmus.toolchain.layout import lay_out

_WORD = ctypes.c_size_t
_Move = ctypes.CFUNCTYPE(ctypes.c_int, _WORD, _WORD, _WORD, _WORD)
_Step = ctypes.CFUNCTYPE(ctypes.c_int, _WORD, ctypes.c_double, ctypes.c_double, ctypes.c_int)


class ArrayInstance(Instance):
    """A member with no FMU, whose variables lie in an array here."""

    def __init__(self, member: Member) -> None:
        self.member, self.name, self.log = member, member.name, FmuLog(member.name)
        self._slots, self.values = lay_out(member.model), start_values_of(member)
        self._running = self._fatal = False
        self._handles: dict[tuple[str, ...], int] = {}
        self._places: dict[int, np.ndarray] = {}
        self._buffers: dict[tuple[int, int], Array] = {}
        self._callbacks = {
            "set": _Move(self._set),
            "get": _Move(self._get),
            "step": _Step(self._do),
        }

    def enter_initialization(self) -> None:
        """Do nothing: the array has the parameters."""

    def exit_initialization(self) -> None:
        """Do nothing."""

    def access(self, ports: Iterable[str]) -> Access:
        """Prepare to read or write these ports. The handle tells a callback which they are."""
        names = tuple(ports)
        references = super().access(names).references
        handle = self._handles.setdefault(names, len(self._handles))
        self._places[handle] = references.astype(np.intp)
        return Access(handle, references, references.size)

    def write(self, access: Access, values: Array) -> None:
        """Set ports."""
        self.values[access.references] = values

    def read(self, access: Access) -> Array:
        """Get ports."""
        return self.values[access.references]

    @property
    def handle(self) -> int:
        """Nothing: each callback knows its instance."""
        return 0

    def address(self, action: Action) -> int:
        """Return the address of a function that is called as FMI 2's for reals is."""
        return address_of(self._callbacks[action])  # type: ignore[arg-type]

    def _buffer(self, address: int, count: int) -> Array:
        if (address, count) not in self._buffers:
            memory = (ctypes.c_double * count).from_address(address)
            self._buffers[address, count] = np.ctypeslib.as_array(memory)
        return self._buffers[address, count]

    def _set(self, handle: int, _references: int, count: int, address: int) -> int:
        self.values[self._places[handle]] = self._buffer(address, count)
        return 0

    def _get(self, handle: int, _references: int, count: int, address: int) -> int:
        self._buffer(address, count)[:] = self.values[self._places[handle]]
        return 0

    def _do(self, _handle: int, time_s: float, _period_s: float, _final: int) -> int:
        try:
            self.step(time_s)
        except BaseException as error:  # It cannot pass through the compiled loop.
            if not isinstance(error, FMICallException):
                self.log.add(FATAL, f"its step was cut short by {error!r}".encode())
            return FATAL
        return 0

    @property
    def can_save_state(self) -> bool:
        """Always."""
        return True

    def save_state(self) -> bytes:
        """Return the variables."""
        return self.values.astype("<f8").tobytes()

    def load_state(self, serialised: bytes) -> None:
        """Return to a saved state."""
        self.values[:] = np.frombuffer(serialised, "<f8")[: self.values.size]

    def close(self) -> None:
        """Do nothing."""


class LinkedUnit(ArrayInstance):
    """A GNC unit on a target. Each step is one request and its reply."""

    def __init__(self, member: Member, target: Target) -> None:
        super().__init__(member)
        self._given, self._inputs, self._outputs = (
            self.values[role_span(self._slots, role)] for role in ("parameter", "input", "output")
        )
        self._first_output = role_span(self._slots, "output").start
        self._has_states = False
        self.counts = 0
        """How far the target's counter rose in the last step."""
        self.link = Link(target)

    def _linked(self, call: Callable[[], Array | None]) -> Array:
        try:
            return np.asarray(call())
        except LinkError as error:
            self.log.add(FATAL, str(error).encode())
            raise FMICallException(self.name, FATAL) from None

    def exit_initialization(self) -> None:
        """Send the parameters, and start the unit."""
        self._outputs[:] = self._linked(lambda: self.link.start(self._given, self._outputs.size))

    def step(self, time_s: float) -> None:
        """Advance by one period."""
        self._linked(self._exchange)

    def _exchange(self) -> None:
        self.counts, self._outputs[:] = self.link.ask(STEP, self._inputs, 0, self._outputs.size)
        self._has_states = False

    def read(self, access: Access) -> Array:
        """Get variables. The states, which a linear model needs, are fetched when asked for."""
        kept = self.values[self._first_output :]
        is_state = access.references >= self._first_output + self._outputs.size
        if is_state.any() and not self._has_states:
            kept[:], self._has_states = self._linked(self.link.state)[: kept.size], True
        return super().read(access)

    def save_state(self) -> bytes:
        """Return the variables here, and the target's state."""
        return super().save_state() + self._linked(self.link.state).tobytes()

    def load_state(self, serialised: bytes) -> None:
        """Put the target back into a saved state."""
        super().load_state(serialised)
        state = np.frombuffer(serialised, "<f8")[self.values.size :]
        self._linked(lambda: self.link.send(SET_STATE, state))
        self._has_states = False

    def close(self) -> None:
        """Hang up, and end the target if we started it."""
        self.link.line.close()


class ProcessorMeters(ArrayInstance):
    """Publishes what the unit's last step took. It comes after the unit in the system."""

    def __init__(self, member: Member, unit: LinkedUnit) -> None:
        super().__init__(member)
        assert isinstance(unit.link.line, EmulatorLine)
        self._unit, self._line = unit, unit.link.line
        self._per_instruction = BOARDS[unit.link.target.name].counts_per_instruction
        self._at = {name: slot.offset for name, slot in self._slots.items()}

    def exit_initialization(self) -> None:
        """Publish the sizes."""
        self.values[self._at["code"]] = self._line.code_bytes
        self.values[self._at["memory"]] = self._unit.link.memory_bytes
        self._measure_stack()

    def step(self, time_s: float) -> None:
        """Publish the instructions of the tick, and now and then the depth of the stack."""
        values, at, period_s = self.values, self._at, self.member.period_s
        values[at["instructions"]] = count = round(self._unit.counts / self._per_instruction)
        values[at["executed"]] += count
        values[at["load"]] = count * values[at["instruction_time"]] / period_s
        if (round(time_s / period_s) + 1) % METERED_EVERY == 0:
            self._measure_stack()

    def _measure_stack(self) -> None:
        at = self._at["stack"]
        self.values[at] = max(self.values[at], self._line.stack_bytes())
