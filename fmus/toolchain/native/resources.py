"""What a flight library needs on a processor, from its compiled code and without running it."""

import functools
import math
import re
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path

from fmus.toolchain.cache import cached_json, digest
from fmus.toolchain.compiler import written_out, zig_cc
from fmus.toolchain.native.library import FLIGHT_FLAGS, Library

PROCESSORS = {
    "leon3": ("-target", "sparc-freestanding-none", "-mcpu=leon3"),
    "cortex-m7": ("-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m7+fp_armv8d16"),
    "riscv64": (
        *("-target", "riscv64-freestanding-none", "-mcpu=generic_rv64+m+a+f+d+c+zicsr"),
        *("-mabi=lp64d", "-mcmodel=medany"),
    ),
}
"""The flags of `zig cc`. A plain `cortex_m7` would do doubles in software."""

_CALLERS_MEMORY = """
gnc_state_t the_state;
gnc_inputs_t the_inputs;
gnc_outputs_t the_outputs;
"""
_COUNTED_LOOP = re.compile(r"for \((?:int32_t )?(\w) ?= ?0[,;].*\b\1 ?< ?(\w+)[;)].*\+\+")
_ADDRESSES = {"call": 2, "tail": 2, "la": 2, "lla": 2}
"""RISC-V's assembler makes several instructions of each of these."""


@dataclass(frozen=True)
class Resources:
    """Sizes in bytes, and upper bounds on instructions. A bound is None where none is known."""

    code: int
    """With the constants and the parameters."""
    ram: int
    """One unit's state, inputs and outputs."""
    stack: int
    """The deepest chain of calls under `gnc_init` or `gnc_step`."""
    tick_instructions: int | None
    """Of `gnc_step`, if every task were due and took every branch."""
    instructions: Mapping[str, int | None]
    """Of one call of each function that `gnc_step` calls."""


def resources_of(library: Library, processor: str) -> Resources:
    """Compile a library for one of `PROCESSORS`, and read the result."""
    files = {Path(path).name: text for path, text in library.files.items()}
    includes = (f'#include "{name}"\n' for name in files if name.endswith(".c"))
    files["whole.c"] = "".join([*includes, _CALLERS_MEMORY])
    flags = *PROCESSORS[processor], *FLIGHT_FLAGS
    listing = "-S", "-g", "-fverbose-asm", "-Xclang", "-stack-usage-file", "-Xclang", "stack"

    def measure() -> Sequence:
        with written_out(files) as folder:
            zig_cc([*flags, *listing, "whole.c", "-o", "all.s"], folder)
            zig_cc([*flags, "-g0", "-c", "whole.c", "-o", "all.o"], folder)
            return astuple(_read(folder, files))

    key = digest(files, flags, Path(__file__).read_bytes())
    return Resources(*cached_json("resources", key, measure))


@dataclass
class _Loop:
    """A loop of the machine code, or a whole function, without the loops inside it."""

    parent: "_Loop | None" = None
    passes: float = 0
    """The most that a `for` of the source makes, of those with an instruction in this loop."""
    instructions: int = 0
    calls: Counter[str] = field(default_factory=Counter)

    @property
    def runs(self) -> float:
        """The most runs of an instruction in a call. A loop's test may run once more than it."""
        own = self.passes + 1 if self.passes else math.inf
        return self.parent.runs * own if self.parent else 1


def _read(folder: Path, files: Mapping[str, str]) -> Resources:
    functions = _loops_by_function((folder / "all.s").read_text(encoding="latin-1"), files)
    usage = re.findall(r":(\w+)\t(\d+)\t", (folder / "stack").read_text(encoding="utf-8"))
    frames = {name: int(size) for name, size in usage}

    def called(name: str) -> list[str]:
        return [callee for loop in functions[name] for callee in loop.calls]

    @functools.cache
    def stack(name: str) -> int:
        return frames[name] + max(map(stack, called(name)), default=0)

    @functools.cache
    def most(name: str) -> float:
        return sum(
            loop.runs * (loop.instructions + sum(n * most(f) for f, n in loop.calls.items()))
            for loop in functions[name]
        )

    def bound(name: str) -> int | None:
        return int(most(name)) if math.isfinite(most(name)) else None

    code, ram = _section_sizes((folder / "all.o").read_bytes())
    tasks = {name: bound(name) for name in functions if name in called("gnc_step")}
    return Resources(code, ram, max(stack("gnc_init"), stack("gnc_step")), bound("gnc_step"), tasks)


def _loops_by_function(assembly: str, files: Mapping[str, str]) -> dict[str, list[_Loop]]:
    """Count the instructions in each loop. LLVM's comments say which loop each block is in."""
    numbered = re.findall(r'^\t\.file\t(\d+) (?:".*?" )?"(?:.*/)?(.*?)"', assembly, re.MULTILINE)
    passes = {
        (number, str(line)): most
        for number, name in numbered
        for line, most in _loops_in(files.get(name, ""))
    }
    bodies = dict(re.findall(r"^(\w+):.*\n\.Lfunc_begin((?s:.*?))^\.Lfunc_end", assembly, re.M))
    functions = {}
    for name, body in bodies.items():
        loops: dict[str, _Loop] = defaultdict(_Loop)
        for block in re.split(r"^(?=\.LBB|. %bb\.)", body, flags=re.MULTILINE):
            if "Loop Header" in block:
                loop = loops[block[2 : block.index(":")]]
                loop.parent = loops[["", *re.findall(r"Parent Loop (\w+)", block)][-1]]
            else:
                loop = loops[inside[1] if (inside := re.search(r"Header=(\w+)", block)) else ""]
            places = re.findall(r"^\t\.loc\t(\d+) (\d+)", block, re.MULTILINE)
            loop.passes = max([loop.passes, *(passes.get(place, 0) for place in places)])
            for mnemonic, operands in re.findall(r"^\t([a-z][\w.,]*)([^@!\n]*)", block, re.M):
                loop.instructions += _ADDRESSES.get(mnemonic, 1)
                loop.calls.update(set(re.findall(r"[\w.]+", operands)) & bodies.keys())
        functions[name] = list(loops.values())
    return functions


def _loops_in(code: str) -> Iterator[tuple[int, float]]:
    """Yield the line of each loop, and the most passes that it can make.

    Where a loop counts up to an argument, as in a product of matrices, the longest call decides.
    """
    lengths: dict[str, float] = {}
    for number, line in enumerate(code.split("\n"), 1):
        if head := re.match(r"static [\w ]+ (\w+)\(", line):
            lengths = _greatest_arguments(head[1], code)
        if counted := _COUNTED_LOOP.search(line):
            yield number, lengths.get(counted[2], _count(counted[2]))
        elif re.search(r"\b(for|while) ?\(", line):
            yield number, math.inf
        elif pointers := re.search(r"double \*\w+\[(\d+)\] = \{", line):
            yield number, 8 * int(pointers[1])  # The compiler may clear them byte by byte.


def _greatest_arguments(function: str, code: str) -> dict[str, float]:
    """Return the most that any call gives for each of a function's parameters, by name."""
    lists = [each.split(",") for each in re.findall(rf"\b{function}\(([^;{{]*)\)", code)]
    columns = zip(*lists, strict=False)
    return {own.split(" ")[-1]: max(map(_count, given), default=0) for own, *given in columns}


def _count(text: str) -> float:
    return int(text) if text.strip().isdigit() else math.inf


def _section_sizes(elf: bytes) -> tuple[int, int]:
    """Return the bytes of an object file that are loaded: those only read, and those written."""
    order, word = "<>"[elf[5] - 1], "IQ"[elf[4] - 1]
    *_, table, _, _, _, _, spacing, count = struct.unpack_from(f"{order}HHI3{word}I5H", elf, 16)
    sizes = [0, 0]
    for k in range(count):
        flags, _, _, size = struct.unpack_from(f"{order}4{word}", elf, table + k * spacing + 8)
        writable, loaded = flags & 1, flags & 2
        sizes[writable] += size if loaded else 0
    return sizes[0], sizes[1]
