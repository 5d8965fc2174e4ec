"""Build and start the flight code with its server, on this machine or on one of QEMU's boards."""

import contextlib
import ctypes
import functools
import mmap
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fmus.toolchain.build import Say
from fmus.toolchain.cache import cached_folder, digest
from fmus.toolchain.compiler import host_target, written_out, zig, zig_cc
from fmus.toolchain.native.library import FLIGHT_FLAGS, Library
from fmus.toolchain.native.resources import PROCESSORS
from orbit.errors import InputError, RunError


@dataclass(frozen=True)
class Board:
    """One of QEMU's machines. `port_qemu.c` knows its devices."""

    emulator: str
    package: str
    """Debian's, for the emulator."""
    options: tuple[str, ...]
    counts_per_instruction: float
    """An instruction takes 2^shift ns of the emulated time, which the board's counter measures."""
    code_address: int
    ram_address: int
    linker: str | None = None
    """Zig's own cannot link SPARC."""


BOARDS = {
    "leon3": Board(
        emulator="qemu-system-sparc",
        package="qemu-system-sparc",
        options=("-M", "leon3_generic", "-icount", "shift=7"),
        counts_per_instruction=128e-9 * 40e6,
        code_address=0x40000000,
        ram_address=0x40000000,
        linker="sparc64-linux-gnu-ld",
    ),
    "cortex-m7": Board(
        emulator="qemu-system-arm",
        package="qemu-system-arm",
        options=("-M", "mps2-an500", "-icount", "shift=7"),
        counts_per_instruction=128e-9 * 25e6,
        code_address=0,
        ram_address=0x60000000,
    ),
    "riscv64": Board(
        emulator="qemu-system-riscv64",
        package="qemu-system-misc",
        options=("-M", "virt", "-bios", "none", "-icount", "shift=0"),
        counts_per_instruction=1,
        code_address=0x80000000,
        ram_address=0x80000000,
    ),
}

# Places in a board's RAM. Code has the first 4 MiB, since QEMU is slow to write to a page of code.
REQUEST_BOX, REPLY_BOX, STACK_BOTTOM, STACK_TOP = 0x400000, 0x420000, 0x440000, 0x480000
RAM_BYTES = 0x1000000
_POLL_S = 0.1
_PAINT = 0xA5A5A5A5
_SET_PARENT_DEATH_SIGNAL = 1
_HERE = Path(__file__).parent
_LINKER_SCRIPT = """ENTRY(code_start)
SECTIONS {{
    . = {code};
    .text : {{ code_start = .; KEEP(*(.start)) *(.text* .rodata* .srodata*) code_end = .; }}
    ASSERT(code_end - code_start <= {request_box} - {ram}, "the code exceeds 4 MiB")
    request_box = {request_box}; reply_box = {reply_box}; stack_top = {stack_top};
    . = {stack_top};
    .data : {{ *(.data* .sdata* .sbss* .bss*) }}
    ASSERT(. <= {ram} + 0xE00000, "the unit's memory exceeds 9.5 MiB")
    /DISCARD/ : {{ *(.ARM.ex* .eh_frame*) }}
}}
"""


def server_files(library: Library, port: str = "port_host.c") -> dict[str, str]:
    """Return the server of a library and one port of it, as texts by name."""
    names, model_hash = ("gnc_link.h", "gnc_link.c", port), f"{library.model_hash:016x}"
    return {n: (_HERE / n).read_text("utf-8").replace("@MODEL_HASH@", model_hash) for n in names}


def require_programs(processor: str) -> None:
    """Refuse a board whose optional programs are not installed."""
    if sys.platform != "linux":
        raise InputError(f"{processor} is emulated on Linux only.\nFix: use --target host.")
    board = BOARDS[processor]
    packages = {board.emulator: board.package, board.linker: "binutils-sparc64-linux-gnu"}
    if missing := [name for name in packages if name and not shutil.which(name)]:
        raise InputError(
            f"The target {processor} needs {' and '.join(missing)}, which the PATH lacks.\n"
            f"Fix: on Debian or Ubuntu, apt install {' '.join(packages[n] for n in missing)}"
        )


def build_program(library: Library, processor: str, say: Say = None) -> Path:
    """Return the cached program for `host` or one of `BOARDS`. It holds no parameter's value."""
    board = BOARDS.get(processor)
    machine = PROCESSORS[processor] if board else ("-target", host_target().triple)
    flags = (*machine, *FLIGHT_FLAGS, "-g0")
    files = {Path(path).name: text for path, text in library.files.items()}
    files.pop("gnc_parameters.c", None)
    port = "port_qemu.c" if board else "port_host.c"
    files |= server_files(library, port)
    name = "gnc_server" + ".exe" * (sys.platform == "win32")

    def fill(folder: Path) -> None:
        if say:
            say(f"Compiling the flight code for {processor}; the result is cached")
        server, linked = ["gnc_link.c", port], ["gnc.c.o", "-o", str(folder / name)]
        with written_out(files) as sources:
            for source in ["gnc.c", *server] if board else ["gnc.c"]:
                zig_cc([*flags, "-c", source, "-o", f"{source}.o"], sources)
            if board:
                _link_for(board, [*(f"{source}.o" for source in server), *linked], sources)
            else:
                zig_cc([*machine, "-O2", "-s", *server, *linked], sources)

    return cached_folder("programs", digest(files, flags, Path(__file__).read_bytes()), fill) / name


def _link_for(board: Board, arguments: Sequence[str], folder: Path) -> None:
    places = {"ram": 0, "request_box": REQUEST_BOX, "reply_box": REPLY_BOX, "stack_top": STACK_TOP}
    addresses = {name: board.ram_address + place for name, place in places.items()}
    (folder / "board.ld").write_text(_LINKER_SCRIPT.format(code=board.code_address, **addresses))
    linker = [board.linker, "-m", "elf32_sparc"] if board.linker else [str(zig()), "ld.lld"]
    command = [*linker, "-T", "board.ld", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RunError(f"The flight code could not be linked:\n{done.stderr[-4000:]}")


class ChildLine:
    """The standard input and output of a program that ends when this process does."""

    def __init__(
        self, command: Sequence[str], timeout_s: float, shared: Sequence[int] = ()
    ) -> None:
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        tie = None
        if sys.platform == "linux":  # QEMU would outlive the end of its input.
            prctl = ctypes.CDLL(None).prctl
            tie = functools.partial(prctl, _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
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
        assert self.process.stdin and self.process.stdout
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
        """Wait for so many bytes. Raise `TimeoutError` on silence, and `OSError` on an exit."""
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
        with self._errors, contextlib.suppress(OSError):
            self.process.communicate()


class EmulatorLine(ChildLine):
    """A board in QEMU, whose RAM we share. One byte on its UART rings `port_qemu.c`."""

    def __init__(self, board: Board, image: Path, timeout_s: float) -> None:
        with tempfile.TemporaryFile() as file:
            file.truncate(RAM_BYTES)
            self._ram = mmap.mmap(file.fileno(), RAM_BYTES)
            words = np.frombuffer(self._ram, np.uint32)
            self._stack = words[STACK_BOTTOM // 4 : STACK_TOP // 4]
            self._stack[:] = _PAINT
            memory = f"id=ram,size={RAM_BYTES},mem-path=/dev/fd/{file.fileno()},share=on"
            command = [
                *(board.emulator, *board.options, "-kernel", str(image), "-serial", "stdio"),
                *("-nic", "none", "-display", "none", "-monitor", "none"),
                *("-object", f"memory-backend-file,{memory}", "-machine", "memory-backend=ram"),
                *("-m", f"{RAM_BYTES}B"),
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
        self._ram[REQUEST_BOX : REQUEST_BOX + len(frame)] = frame
        self._taken = 0
        super().write(b"R")

    def read(self, count: int) -> bytes:
        """Wait for the reply, and return its next bytes."""
        if not self._taken and super().read(1) != b"R":
            raise OSError("its processor took a trap")
        first, self._taken = REPLY_BOX + self._taken, self._taken + count
        return self._ram[first : first + count]

    def stack_bytes(self) -> int:
        """Return how deep the stack has been written so far."""
        return 4 * (self._stack.size - int((self._stack != _PAINT).argmax()))
