"""Build the flight code with its server, for this machine or for one of QEMU's boards."""

import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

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
    server = {"gnc.h": files["gnc.h"]}
    server |= server_files(library, "port_qemu.c" if board else "port_host.c")

    def compile_unit(folder: Path) -> None:
        if say:
            say(f"Compiling the flight code for {processor}; the result is cached")
        with written_out(files) as sources:
            zig_cc([*flags, "-c", "gnc.c", "-o", str(folder / "gnc.o")], sources)

    unit = cached_folder("objects", digest(files, flags), compile_unit) / "gnc.o"
    name = "gnc_server" + ".exe" * (sys.platform == "win32")

    def link(folder: Path) -> None:
        sources, rest = (
            [n for n in server if n.endswith(".c")],
            [str(unit), "-o", str(folder / name)],
        )
        with written_out(server) as written:
            if board is None:
                zig_cc([*machine, "-O2", "-s", *sources, *rest], written)
                return
            for source in sources:
                zig_cc([*flags, "-c", source, "-o", f"{source}.o"], written)
            _link_for(board, [*(f"{source}.o" for source in sources), *rest], written)

    key = digest(unit.parent.name, server, Path(__file__).read_bytes())
    return cached_folder("programs", key, link) / name


def _link_for(board: Board, arguments: Sequence[str], folder: Path) -> None:
    places = {"ram": 0, "request_box": REQUEST_BOX, "reply_box": REPLY_BOX, "stack_top": STACK_TOP}
    addresses = {name: board.ram_address + place for name, place in places.items()}
    (folder / "board.ld").write_text(_LINKER_SCRIPT.format(code=board.code_address, **addresses))
    linker = [board.linker, "-m", "elf32_sparc"] if board.linker else [str(zig()), "ld.lld"]
    command = [*linker, "-T", "board.ld", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RunError(f"The flight code could not be linked:\n{done.stderr[-4000:]}")
