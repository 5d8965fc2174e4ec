"""The members that a target stands for: its GNC unit, and the meters of an emulated processor.

Both masters call them as they do an FMU.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from fmpy.fmi1 import FMICallException

from cosim.planning.processor import METERED_EVERY
from cosim.planning.system import Member
from cosim.simulation.flight_library import start_values_of
from cosim.simulation.master.c_code import DO_STEP, MOVE, library
from cosim.simulation.master.instance import FATAL, OK, Instance, Watch
from cosim.simulation.targets.link import SET_STATE, STEP, Link, LinkError, Target
from cosim.simulation.targets.programs import BOARDS, EmulatorLine
from fmus.toolchain.blueprint import role_span
from orbit.maths import Array


class ArrayInstance(Instance):
    """A member with no FMU, whose variables lie in an array here."""

    def __init__(self, member: Member, watch: Watch) -> None:
        super().__init__(member, watch)
        self.values, adapter = start_values_of(member), library("adapter.c")
        self.handle = self.values.ctypes.data
        self.functions = {
            "set": MOVE(("array_set", adapter)),
            "step": DO_STEP(self._do_step),
            "get": MOVE(("array_get", adapter)),
        }

    def enter_initialization(self) -> None:
        """Do nothing: the array has the parameters."""

    def _advance(self, time_s: float) -> None:
        raise NotImplementedError

    def _do_step(self, _handle: int, time_s: float, _period_s: float, _final: int) -> int:
        try:
            self._advance(time_s)
        except BaseException as error:  # It cannot pass through the compiled loop.
            cause = str(error) if isinstance(error, LinkError) else None
            self.hear(FATAL, (cause or f"its step was cut short by {error!r}").encode())
            return FATAL
        return OK

    def save_state(self) -> bytes:
        """Return the variables."""
        return self.values.astype("<f8").tobytes()

    def load_state(self, serialised: bytes) -> None:
        """Return to a saved state."""
        self.values[:] = np.frombuffer(serialised, "<f8", self.values.size)

    def close(self) -> None:
        """Do nothing."""


class LinkedUnit(ArrayInstance):
    """A GNC unit on a target. Each step is one request and its reply."""

    def __init__(self, member: Member, watch: Watch, target: Target) -> None:
        super().__init__(member, watch)
        self._parameters, self._inputs, self._outputs = (
            self.values[role_span(self._slots, role)] for role in ("parameter", "input", "output")
        )
        self._kept = self.values[role_span(self._slots, "output").start :]
        self._has_states = False
        self.counts = 0
        """How far the target's counter rose in the last step."""
        self.link = Link(target)

    @contextlib.contextmanager
    def _linked(self) -> Iterator[Link]:
        """Report a failure of the link as an FMU would its own."""
        try:
            yield self.link
        except LinkError as error:
            self.hear(FATAL, str(error).encode())
            raise FMICallException(self.name, FATAL) from None

    def exit_initialization(self) -> None:
        """Send the parameters, and start the unit."""
        with self._linked() as link:
            self._outputs[:] = link.start(self._parameters, self._outputs.size)

    def _advance(self, time_s: float) -> None:
        self.counts, self._outputs[:] = self.link.ask(STEP, self._inputs, 0, self._outputs.size)
        self._has_states = False

    def read(self, *ports: str) -> Array:
        """Get variables. The states, which a linear model needs, are fetched when asked for."""
        if not self._has_states and any(self._slots[port].role == "state" for port in ports):
            with self.calling(), self._linked() as link:
                self._kept[:], self._has_states = link.state()[: self._kept.size], True
        return super().read(*ports)

    def save_state(self) -> bytes:
        """Return the variables here, and the target's state."""
        with self._linked() as link:
            return super().save_state() + link.state().tobytes()

    def load_state(self, serialised: bytes) -> None:
        """Put the target back into a saved state."""
        super().load_state(serialised)
        with self._linked() as link:
            link.send(SET_STATE, np.frombuffer(serialised, "<f8")[self.values.size :])
        self._has_states = False

    def close(self) -> None:
        """Hang up, and end the target if we started it."""
        self.link.line.close()


class ProcessorMeters(ArrayInstance):
    """Publishes what the unit's last step took. It comes after the unit in the system."""

    def __init__(self, member: Member, watch: Watch, unit: Instance) -> None:
        super().__init__(member, watch)
        assert isinstance(unit, LinkedUnit) and isinstance(unit.link.line, EmulatorLine)
        self._unit, self._line = unit, unit.link.line
        self._per_instruction = BOARDS[unit.link.target.name].counts_per_instruction
        self._at = {name: slot.offset for name, slot in self._slots.items()}

    def exit_initialization(self) -> None:
        """Publish the sizes."""
        line, memory = self._line, self._unit.link.memory_bytes
        self.write({"code": line.code_bytes, "memory": memory, "stack": line.stack_bytes()})

    def _advance(self, time_s: float) -> None:
        """Publish the instructions of the tick, and now and then the depth of the stack."""
        values, at, period_s = self.values, self._at, self.member.period_s
        values[at["instructions"]] = count = round(self._unit.counts / self._per_instruction)
        values[at["executed"]] += count
        values[at["load"]] = count * values[at["instruction_time"]] / period_s
        if (round(time_s / period_s) + 1) % METERED_EVERY == 0:
            values[at["stack"]] = max(values[at["stack"]], self._line.stack_bytes())
