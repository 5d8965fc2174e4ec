"""Make a user's FMU loadable: compile it if it ships only source, and keep its globals its own."""

import contextlib
import ctypes
import importlib
import re
import shutil
import struct
import sys
from collections.abc import Collection, Iterator
from pathlib import Path

from cosim.planning.system import Member, is_python_fmu
from cosim.planning.user_fmus.sources import compiled
from fmus.toolchain.build import Say
from fmus.toolchain.cache import cached_folder, digest

_LIBRARY = re.compile(r".+\.(so(\.\d+)*|dll)", re.IGNORECASE)
_STANDARD_LIBRARY = re.compile(rb"_Z(GV)?Z?N?K?(S[tsaiod]|9__gnu)")
_DYNAMIC_SYMBOLS, _WEAK, _UNIQUE = 11, 2, 10


def loadable_folders(members: Collection[Member], say: Say) -> dict[str, Path]:
    """Return the folder to load for each of the users' FMUs among the members."""
    folders: dict[str, Path] = {}
    taken: set[str] = set()
    for member in members:
        if member.user_fmu is None:
            continue
        folder = member.user_fmu.folder
        if member.user_fmu.from_source:
            folder = compiled(member.user_fmu, say)
        elif folders and not is_python_fmu(folder):
            folder = _separated(folder, taken)
        folders[member.name] = folder
        taken |= {library.name for library in _libraries(folder)}
    return folders


def _libraries(folder: Path) -> list[Path]:
    return [file for file in folder.rglob("*") if _LIBRARY.fullmatch(file.name) and file.is_file()]


def _separated(folder: Path, taken: Collection[str]) -> Path:
    """Return the folder, or a copy that shares nothing with the FMUs that were loaded before.

    Each instance already has its own files. But a loader reuses a bundled library of the same
    name, and on Linux the "unique" symbols that GCC makes of C++'s inline and template statics.
    """
    images = {file.relative_to(folder): file.read_bytes() for file in _libraries(folder)}
    clashing = [
        name
        for name in sorted({file.name for file in images}.intersection(taken))
        if any(f"{name}\0".encode() in image for f, image in images.items() if f.name != name)
    ]
    if not clashing and not any(any(_unique_symbols(image)) for image in images.values()):
        return folder
    # A new name has the old one's length, so that it can take its place inside a binary.
    letters = {name: len(name.partition(".")[0]) for name in clashing}
    renamed = {n: (digest(folder, n) * 9)[:count] + n[count:] for n, count in letters.items()}

    def fill(copy: Path) -> None:
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        for file, image in images.items():
            changed = bytearray(image)
            for place in _unique_symbols(image):
                changed[place] = _WEAK << 4 | image[place] & 15
            for old, new in renamed.items():
                changed = changed.replace(f"{old}\0".encode(), f"{new}\0".encode())
            for name in {file.name, renamed.get(file.name, file.name)}:
                (copy / file).with_name(name).write_bytes(changed)

    return cached_folder("imported", digest(folder, renamed), fill)


def _unique_symbols(image: bytes) -> Iterator[int]:
    """Yield the place of the binding of each unique symbol in a 64-bit ELF file.

    Those of the C++ library are left out, since it and the FMU must agree on them.
    """
    if not image.startswith(b"\x7fELF\x02\x01"):
        return
    try:
        table, entry_size, count = struct.unpack_from("<Q10xHH", image, 40)
        sections = [
            struct.unpack_from("<4xI16xQQI", image, table + k * entry_size) for k in range(count)
        ]
        for kind, start, size, strings in sections:
            for place in range(start, start + size, 24) if kind == _DYNAMIC_SYMBOLS else ():
                name, info = struct.unpack_from("<IB", image, place)
                if info >> 4 == _UNIQUE and not _STANDARD_LIBRARY.match(
                    image, sections[strings][1] + name
                ):
                    yield place + 4
    except (struct.error, IndexError):
        return  # The loader says what is wrong with a damaged file.


@contextlib.contextmanager
def own_script(folder: Path) -> Iterator[None]:
    """Instantiate within this, so that a pythonfmu FMU runs its own script and no namesake."""
    if not is_python_fmu(folder):
        yield
        return
    resources = folder / "resources"
    name = (resources / "slavemodule.txt").read_text(encoding="utf-8").strip()
    namesake = sys.modules.pop(name, None)
    sys.path.insert(0, str(resources))
    try:
        # A script that cannot be imported fails again in the library, which logs the cause.
        with contextlib.suppress(Exception):
            script = importlib.import_module(name)
            # The library drops a reference to the script's globals that it does not own.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(vars(script)))
        yield
    finally:
        sys.path.remove(str(resources))
        if namesake is not None:
            sys.modules[name] = namesake
