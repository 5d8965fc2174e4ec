"""Our end of the protocol that `gnc_link.c` describes, and the targets that speak it."""

import re
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.planning.system import System
from cosim.scenario import Scenario
from cosim.simulation.flight_library import unit_library
from cosim.simulation.targets import programs
from cosim.simulation.targets.programs import BOARDS, ChildLine, EmulatorLine
from fmus.toolchain.build import Say
from orbit.errors import InputError, RunError
from orbit.maths import Array

HELLO, SET_PARAMETERS, START, STEP, GET_STATE, SET_STATE = range(1, 7)
REPLY, REFUSAL = 128, 255
CHUNK = 64
MARK, HEADER = b"DF1", struct.Struct("<3sBIQII")
_NOTHING = np.empty(0)
_REFUSALS = {
    1: "received a damaged frame",
    3: "lost the sequence of frames, as after a reset",
    4: "did not understand a request",
}
_TCP = re.compile(r"tcp://(?:\[[^]]+\]|[\w.-]+):(\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Target:
    """Where a GNC unit runs, with all that any process needs to reach it."""

    name: str
    """As the user gave it."""
    unit: str
    """The member that runs there."""
    model_hash: int
    program: Path | None
    """What we start, unless the user has."""
    timeout_s: float
    baud_rate: int

    def open_line(self) -> ChildLine:
        """Start the target, or connect to it. pySerial's port is used as a `ChildLine` is."""
        if self.program and self.name in BOARDS:
            return EmulatorLine(BOARDS[self.name], self.program, self.timeout_s)
        if self.program:
            return ChildLine([str(self.program)], self.timeout_s)
        import serial

        url = self.name.replace("tcp://", "socket://")
        limits = {"timeout": self.timeout_s, "write_timeout": self.timeout_s}
        return serial.serial_for_url(url, self.baud_rate, exclusive=True, **limits)


class LinkError(Exception):
    """The target failed."""

    def __init__(self, target: Target, what: str) -> None:
        super().__init__(f"the target {target.name} {what}.")


def check_target(name: str, scenario: Scenario) -> None:
    """Refuse a target that does not exist or lacks its programs, or a run with no flight code."""
    if scenario["fidelity"] != "full":
        raise scenario.error("fidelity", "has no flight software for a target", 'use "full"')
    address = _TCP.fullmatch(name)
    is_serial = re.fullmatch(r"(?i)COM\d+", name) or (Path(name).is_char_device())
    if name in BOARDS:
        programs.require_programs(name)
    elif not (name == "host" or is_serial or (address and 0 < int(address[1]) < 2**16)):
        raise InputError(
            f'There is no target "{name}".\nFix: use host, {", ".join(BOARDS)}, tcp://HOST:PORT, '
            "or a serial port that is plugged in, such as /dev/ttyUSB0 or COM3."
        )


def prepare_target(name: str, system: System, scenario: Scenario, say: Say) -> Target:
    """Print the first satellite's unit, and build its program if we are to start the target."""
    units = system.of_role("gnc")[:1]
    library = unit_library(system, units)
    program = programs.build_program(library, name, say) if name in ("host", *BOARDS) else None
    settings = scenario["processor.timeout"], round(scenario["processor.baud_rate"])
    return Target(name, units[0].name, library.model_hash, program, *settings)


class Link:
    """One session with a target's server. Every call may raise `LinkError`."""

    def __init__(self, target: Target) -> None:
        self.target, self._sequence = target, 0
        try:
            self.line = target.open_line()
        except (OSError, ValueError) as error:
            raise RunError(
                f"The target {target.name} cannot be reached: {str(error) or 'it is silent'}.\n"
                "Fix: check that it is running and connected, and that no other run is using it."
            ) from None

    def start(self, parameters: Array, outputs: int) -> Array:
        """Initialise the unit, and return its outputs."""
        self.state_size, self.memory_bytes = map(int, self.ask(HELLO, expected=2)[1])
        self.send(SET_PARAMETERS, parameters)
        return self.ask(START, expected=outputs)[1]

    def send(self, kind: int, values: Array) -> None:
        """Set all the parameters or the whole state, in frames that a small UART can take."""
        for first in range(0, values.size, CHUNK):
            self.ask(kind, values[first : first + CHUNK], first)

    def state(self) -> Array:
        """Return the outputs, the states, and the rest that the future depends on."""
        firsts = range(0, self.state_size, CHUNK)
        sizes = {first: min(CHUNK, self.state_size - first) for first in firsts}
        return np.concatenate([self.ask(GET_STATE, _NOTHING, *each)[1] for each in sizes.items()])

    def ask(
        self, kind: int, values: Array = _NOTHING, argument: int = 0, expected: int = 0
    ) -> tuple[int, Array]:
        """Send a request, and return the reply's argument and its `expected` values."""
        sequence, ours = self._sequence, self.target.model_hash
        self._sequence = (sequence + 1) % 2**32
        frame = HEADER.pack(MARK, kind, sequence, ours, argument, values.size)
        frame += values.astype("<f8", copy=False).tobytes()
        try:
            self.line.write(frame + zlib.crc32(frame).to_bytes(4, "little"))
            header = self._read(HEADER.size)
            mark, answer, echoed, theirs, argument, count = HEADER.unpack(header)
            if mark != MARK or count not in (0, expected):
                raise LinkError(self.target, "sent a damaged frame: its header is wrong")
            rest = self._read(8 * count + 4)
        except TimeoutError:
            silence = f"fell silent for {self.target.timeout_s:g} s (processor.timeout)"
            raise LinkError(self.target, silence) from None
        except OSError as error:
            raise LinkError(self.target, f"died: {error.strerror or error}") from None
        if zlib.crc32(header + rest[:-4]) != int.from_bytes(rest[-4:], "little"):
            raise LinkError(self.target, "sent a damaged frame: its checksum is wrong")
        if theirs != ours:
            raise LinkError(
                self.target,
                f"runs another model: its hash is {theirs:016x}, and the scenario's {ours:016x}.\n"
                "Fix: build it again from this scenario's export --flight-code",
            )
        if answer == REFUSAL:
            raise LinkError(self.target, _REFUSALS.get(argument, "refused a request"))
        if (answer, echoed, count) != (kind + REPLY, sequence, expected):
            raise LinkError(self.target, f"sent a frame that is no reply to request {sequence}")
        return argument, np.frombuffer(rest, "<f8", count)

    def _read(self, count: int) -> bytes:
        if len(got := self.line.read(count)) < count:  # pySerial tells of silence in this way.
            raise TimeoutError
        return got
