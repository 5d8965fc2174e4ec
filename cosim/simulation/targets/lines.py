"""The lines that carry bytes to a target: pipes, an emulator's RAM, TCP and a serial port.

A line raises `TimeoutError` if the target is silent, and another `OSError` if it is gone.
"""

import contextlib
import ctypes
import functools
import mmap
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cosim.simulation.targets import programs

_POLL_S = 0.1
_PAINT = 0xA5A5A5A5
_SET_PARENT_DEATH_SIGNAL = 1


class ChildLine:
    """The standard input and output of a program that ends when this process does."""

    def __init__(
        self, command: Sequence[str], timeout_s: float, shared: Sequence[int] = ()
    ) -> None:
        self._held = contextlib.ExitStack()
        self._errors = self._held.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        tie = None
        if sys.platform == "linux":  # QEMU would outlive the end of its input.
            tie = functools.partial(
                ctypes.CDLL(None).prctl, _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL
            )
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            pass_fds=shared,
            preexec_fn=tie,
            # Ctrl-C must leave the target alive, for the checkpoint.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        self._to, self._from = self.process.stdin, self.process.stdout
        self._waited_s: float | None = None
        self._is_silent, self._closed = False, threading.Event()
        threading.Thread(target=self._watch, args=(timeout_s,), daemon=True).start()

    def _watch(self, timeout_s: float) -> None:
        """End a read that takes too long. Time for which we were suspended does not count."""
        while not self._closed.wait(_POLL_S):
            if (waited_s := self._waited_s) is not None:
                self._waited_s = waited_s + _POLL_S
                if waited_s >= timeout_s:
                    self._is_silent = True
                    self.process.kill()

    def write(self, frame: bytes) -> None:
        """Send a whole frame."""
        with contextlib.suppress(OSError):  # The read that follows says how the program ended.
            self._to.write(frame)
            self._to.flush()

    def read(self, count: int) -> bytes:
        """Wait for exactly so many bytes."""
        self._waited_s = 0.0
        if len(got := self._from.read(count)) == count:
            self._waited_s = None
            return got
        status = self.process.wait()
        if self._is_silent:
            raise TimeoutError
        self._errors.seek(0)
        said = self._errors.read().decode(errors="replace").splitlines()
        how = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
        raise OSError(": ".join([f"its process {how}", *said[-1:] * (status > 0)]))

    def close(self) -> None:
        """End the program."""
        self._closed.set()
        self.process.kill()
        with self._held, contextlib.suppress(OSError):
            self.process.communicate()


class EmulatorLine(ChildLine):
    """A board in QEMU, whose RAM we share. One byte on its UART rings `port_qemu.c`."""

    def __init__(self, board: programs.Board, image: Path, timeout_s: float) -> None:
        with tempfile.TemporaryFile() as file:
            file.truncate(programs.RAM_BYTES)
            self._ram = mmap.mmap(file.fileno(), programs.RAM_BYTES)
            words = np.frombuffer(self._ram, np.uint32)
            self._stack = words[programs.STACK_BOTTOM // 4 : programs.STACK_TOP // 4]
            self._stack[:] = _PAINT
            memory = f"id=ram,size={programs.RAM_BYTES},mem-path=/dev/fd/{file.fileno()},share=on"
            command = [
                *(board.emulator, *board.options, "-kernel", str(image), "-serial", "stdio"),
                *("-nic", "none", "-display", "none", "-monitor", "none"),
                *("-object", f"memory-backend-file,{memory}", "-machine", "memory-backend=ram"),
                *("-m", f"{programs.RAM_BYTES}B"),
            ]
            super().__init__(command, timeout_s, [file.fileno()])
        self._taken = 0
        try:
            self.code_bytes = int.from_bytes(self.read(4), "little")
        except BaseException:
            self.close()
            raise

    def write(self, frame: bytes) -> None:
        """Put a frame in its box, and wake the processor."""
        self._ram[programs.REQUEST_BOX : programs.REQUEST_BOX + len(frame)] = frame
        self._taken = 0
        super().write(b"R")

    def read(self, count: int) -> bytes:
        """Wait for the reply, and return its next bytes."""
        if not self._taken and super().read(1) != b"R":
            raise OSError("its processor took a trap")
        first, self._taken = programs.REPLY_BOX + self._taken, self._taken + count
        return self._ram[first : first + count]

    def stack_bytes(self) -> int:
        """Return how deep the stack has been written so far."""
        return 4 * (self._stack.size - int((self._stack != _PAINT).argmax()))


class SerialLine:
    """A serial port, with eight bits, no parity, one stop bit and no flow control, or a socket."""

    def __init__(self, url: str, baud_rate: int, timeout_s: float) -> None:
        import serial

        limits = {"timeout": timeout_s, "write_timeout": timeout_s}
        self._port = serial.serial_for_url(url, baud_rate, exclusive=True, **limits)

    def write(self, frame: bytes) -> None:
        """Send a whole frame."""
        self._port.write(frame)

    def read(self, count: int) -> bytes:
        """Wait for exactly so many bytes."""
        if len(got := bytes(self._port.read(count))) < count:
            raise TimeoutError
        return got

    def close(self) -> None:
        """Free the port."""
        self._port.close()
