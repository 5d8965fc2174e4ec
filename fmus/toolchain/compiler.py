"""Compile C to shared libraries with the `ziglang` package, for this machine or any other."""

import contextlib
import functools
import importlib.util
import os
import platform
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fmus.toolchain.cache import cached_folder, digest, tool_folder
from orbit.errors import RunError

# Fused multiply-adds would change last bits from one processor to the next.
FLAGS = ("-O2", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-fPIC", "-g0")


@dataclass(frozen=True)
class Target:
    """A processor and operating system, with the folder that each FMI version gives it."""

    triple: str
    fmi2_folder: str
    fmi3_folder: str
    suffix: str
    cpu: str = "baseline"
    linking: tuple[str, ...] = ()


# Our C needs nothing of the compiler's own runtime on Linux, which takes 4 s to build.
_NO_RUNTIME = ("-rtlib=none",)
LINUX = Target("x86_64-linux-gnu.2.17", "linux64", "x86_64-linux", ".so", linking=_NO_RUNTIME)
LINUX_ARM = replace(LINUX, triple="aarch64-linux-gnu.2.17", fmi3_folder="aarch64-linux")
WINDOWS = Target("x86_64-windows-gnu", "win64", "x86_64-windows", ".dll")
MACOS = Target("x86_64-macos.11.0", "darwin64", "x86_64-darwin", ".dylib")
MACOS_ARM = Target("aarch64-macos.11.0", "darwin64", "aarch64-darwin", ".dylib")


def host_target() -> Target:
    """Return the target whose binaries load here and on every machine of this kind."""
    arm = platform.machine().lower() in ("arm64", "aarch64")
    if sys.platform == "darwin":
        return MACOS_ARM if arm else MACOS
    if sys.platform == "win32":
        return WINDOWS
    return LINUX_ARM if arm else LINUX


@functools.cache
def tuned_target() -> Target:
    """Return the target for this machine's Python: the same bits, sooner, here only.

    It has the processor's vectors. On Linux it uses the C library that Python has loaded.
    """
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    here = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    # NumPy names the levels since 2.4, and their parts before.
    if here & {"X86_V4", "AVX512_SKX"}:
        cpu = "x86_64_v4"
    else:
        cpu = "x86_64_v3" if "X86_V3" in here or here >= {"AVX2", "FMA3", "F16C"} else "baseline"
    return replace(host_target(), cpu=cpu, linking=("-nostdlib",) * (sys.platform == "linux"))


def units_of(sources: Mapping[str, str]) -> list[str]:
    """Return the files that are compiled. Those in a folder are included by others."""
    return sorted(name for name in sources if name.endswith(".c") and "/" not in name)


def compile_library(
    sources: Mapping[str, str], target: Target | None = None, flags: Sequence[str] = ()
) -> Path:
    """Return the cached shared library made of the `.c` files in `sources`, texts by file name.

    The FMI headers are on the include path, and symbols are hidden unless marked for export.
    The default target is the tuned one.
    """
    chosen, units = target or tuned_target(), units_of(sources)
    headers = {name: text for name, text in sources.items() if name not in units}
    options = ["-target", chosen.triple, f"-mcpu={chosen.cpu}", *FLAGS, *flags]
    objects = [_compile_object(name, {**headers, name: sources[name]}, options) for name in units]
    library = f"library{chosen.suffix}"

    def link(folder: Path) -> None:
        # The C runtime is built once per target, so the link stays on the baseline processor.
        arguments = ["-target", chosen.triple, "-O2", "-shared", "-s", *chosen.linking]
        zig_cc([*arguments, *map(str, objects), "-o", library], folder)

    key = digest([unit.parent.name for unit in objects], chosen.linking)
    return cached_folder("libraries", key, link) / library


def universal_binary(images: Sequence[bytes]) -> bytes:
    """Join macOS libraries for several processors, as Apple's `lipo` does. One stays as it is."""
    if len(images) == 1:
        return images[0]
    alignment_bits = 14
    page = 1 << alignment_bits
    header, body = struct.pack(">II", 0xCAFEBABE, len(images)), b""
    for image in images:
        cpu_type, cpu_subtype = struct.unpack_from("<II", image, 4)
        body += bytes(-len(body) % page)
        offset = page + len(body)
        header += struct.pack(">5I", cpu_type, cpu_subtype, offset, len(image), alignment_bits)
        body += image
    return header.ljust(page, b"\0") + body


def package_folder(name: str) -> Path:
    """Find an installed package without paying for its import."""
    spec = importlib.util.find_spec(name)
    if spec is None or spec.origin is None:
        raise RunError(f"The package {name} is missing.\nFix: pip install {name}")
    return Path(spec.origin).parent


def zig() -> Path:
    """Return the compiler's program."""
    return package_folder("ziglang") / ("zig.exe" if sys.platform == "win32" else "zig")


def _compile_object(name: str, files: Mapping[str, str], options: list[str]) -> Path:
    def compile_into(folder: Path) -> None:
        include = package_folder("fmpy") / "c-code"
        with written_out(files, folder) as sources:
            # The linker takes a % in the path of its output for a pattern, so that is relative.
            zig_cc([*options, "-I", str(include), "-c", name, "-o", "../unit.o"], sources)

    key = digest(name, sorted(files.items()), options, zig().stat().st_size)
    return cached_folder("objects", key, compile_into) / "unit.o"


@contextlib.contextmanager
def written_out(files: Mapping[str, str], parent: Path | None = None) -> Iterator[Path]:
    """Yield a temporary folder that holds these texts."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        for name, text in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text, encoding="utf-8")
        yield Path(folder)


def zig_cc(arguments: list[str], folder: Path) -> None:
    """Run the C compiler in a folder."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, tool_folder("zig") as runtime:
        caches = {"ZIG_GLOBAL_CACHE_DIR": str(runtime), "ZIG_LOCAL_CACHE_DIR": scratch}
        done = subprocess.run(
            [zig(), "cc", *arguments],
            cwd=folder,
            env={**caches, **os.environ},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    if done.returncode:
        report = done.stderr[-4000:]
        raise RunError(f"The C compiler failed with status {done.returncode}:\n{report}")
