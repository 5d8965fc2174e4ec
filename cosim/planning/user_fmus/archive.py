"""The files of a user's FMU: unpack them safely, read its XML, and find its binary."""

import functools
import hashlib
import io
import lzma
import re
import shutil
import stat
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.scenario.values import quoted
from fmus.toolchain.cache import cached_folder
from fmus.toolchain.compiler import Target
from orbit.errors import InputError

if TYPE_CHECKING:
    from fmpy.model_description import ModelDescription
    from lxml.etree import _Element

MOST_BYTES = 2**30
MOST_DESCRIPTION_BYTES = 2**26
MOST_FILES = 50_000

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
_AGAIN = "Fix: export or copy the FMU again."
_INHERITED = ("unit", "relativeQuantity", "min", "max", "intervalVariability")
"""The attributes that matter here and that a variable takes from its declared type."""
_PROCESSORS = {
    "x86_64": rb"\x7fELF.{14}\x3e\x00|\xcf\xfa\xed\xfe\x07\x00\x00\x01",
    "aarch64": rb"\x7fELF.{14}\xb7\x00|\xcf\xfa\xed\xfe\x0c\x00\x00\x01",
}
"""How an ELF or a Mach-O file for each processor starts."""


def unpack(path: Path, instance: str) -> Path:
    """Return the folder of the unpacked FMU.

    Each instance has a copy of its own, and so of any global variables in the FMU's library.
    """
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            entries = _checked_entries(path, archive)
            file.seek(0)
            digest = hashlib.file_digest(file, lambda: hashlib.sha256(instance.encode()))
            key = digest.hexdigest()[:32]
            return cached_folder("imported", key, lambda folder: _extract(archive, entries, folder))
    except InputError:
        raise
    except _DAMAGE as error:
        cause = f"is not an FMU, or is damaged: as a ZIP archive, {error}"
        raise InputError(f"{path} {cause}.\n{_AGAIN}") from None
    except OSError as error:
        raise InputError(
            f"{path} could not be unpacked: {error.strerror or error}.\n"
            "Fix: check that the file is readable and whole, and that the cache's disk has room."
        ) from None


def _checked_entries(path: Path, archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    entries: dict[str, zipfile.ZipInfo] = {}
    problems = []
    for entry in archive.infolist():
        # Some Windows tools write backslashes, although the standard forbids them.
        name = entry.filename.replace("\\", "/")
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if name.startswith("/") or ":" in name or any(re.fullmatch("[. ]+", p) for p in parts):
            problems.append(f"the path {quoted(entry.filename)} leaves the FMU's folder")
        elif stat.S_ISLNK(entry.external_attr >> 16):
            problems.append(f"{quoted(entry.filename)} is a symbolic link")
        elif not name.endswith("/"):
            entries["/".join(parts)] = entry
    if "modelDescription.xml" not in entries:
        problems.append("it has no modelDescription.xml at its top level")
    # zipfile stops at an entry's stated size, so the stated sizes bound what is written.
    sizes = {name: entry.file_size for name, entry in entries.items()}
    for what, size, most in (
        ("it", sum(sizes.values()), MOST_BYTES),
        ("its model description", sizes.get("modelDescription.xml", 0), MOST_DESCRIPTION_BYTES),
    ):
        if size > most:
            cause = f"{what} unpacks to {size / 2**20:.0f} MiB"
            problems.append(f"{cause}; the limit is {most >> 20} MiB")
    if len(entries) > MOST_FILES:
        problems.append(f"it holds {len(entries)} files; the limit is {MOST_FILES}")
    if problems:
        listed = "".join(f"\n  - {problem}" for problem in problems[-20:])
        raise InputError(f"{path} was not unpacked:{listed}\n{_AGAIN}")
    return entries


def _extract(archive: zipfile.ZipFile, entries: dict[str, zipfile.ZipInfo], folder: Path) -> None:
    (folder / "resources").mkdir(exist_ok=True)
    for name, entry in entries.items():
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        with archive.open(entry) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        if entry.external_attr >> 16 & stat.S_IXUSR:
            target.chmod(0o755)


def read_xml(file: Path) -> "_Element":
    """Return the root of a file, without comments. One that is malformed raises a SyntaxError."""
    from lxml import etree

    parser = etree.XMLParser(remove_comments=True, remove_pis=True)
    return etree.fromstring(file.read_bytes(), parser)


@functools.lru_cache(maxsize=16)
def read_description(folder: Path) -> "ModelDescription":
    """Return FMPy's record of an FMU that `unpack` gave, with each variable's attributes complete.

    FMPy 0.3.32 drops a variable's `relativeQuantity` and the limits of unsigned types. It also
    refuses some valid files, so it is given a tidied copy.
    """
    from fmpy import read_model_description
    from lxml import etree

    typed = _tidy(root := read_xml(folder / "modelDescription.xml"))
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
        archive.writestr("modelDescription.xml", etree.tostring(root))
    # Many usable FMUs break the schema in ways that do not matter here.
    model = read_model_description(copy, validate=False)
    for variable in model.modelVariables:
        stated = typed[(variable.alias or variable).name]
        variable.relativeQuantity = stated.get("relativeQuantity") in ("true", "1")
        variable.min, variable.max = stated.get("min"), stated.get("max")
    return model


def _tidy(root: "_Element") -> dict[str, "_Element"]:
    """Move the types' attributes to their variables. Return each variable's typed element."""
    is_fmi3 = root.get("fmiVersion", "").startswith("3")
    if root.get("fmiVersion", "").startswith("2.0"):
        root.set("fmiVersion", "2.0")
    for element in root.xpath("//*[@dependencies or @clocks]"):
        for name in {"dependencies", "clocks"}.intersection(element.attrib):
            element.set(name, " ".join(element.get(name).split()))
    inherited = {}
    for declared in root.iterfind("TypeDefinitions/*"):
        kind = declared if is_fmi3 else declared[0]
        inherited[declared.get("name")] = {n: kind.get(n) for n in _INHERITED if n in kind.attrib}
        for name in set(kind.attrib) - {"name"}:
            del kind.attrib[name]
    typed = {}
    for variable in root.iterfind("ModelVariables/*[@name]"):
        value = next((e for e in variable if e.tag != "Annotations" and not is_fmi3), variable)
        for name, text in inherited.get(value.get("declaredType"), {}).items():
            value.set(name, value.get(name, text))
        if value.tag == "Clock":
            value.attrib.pop("declaredType", None)
        if variable.get("causality") in ("parameter", "calculatedParameter"):
            variable.set("variability", variable.get("variability", "fixed"))
        typed[variable.get("name")] = value
    return typed


def find_binary(folder: Path, identifier: str, is_fmi3: bool, target: Target) -> str | None:
    """Return the path within an FMU of its library for a platform, if it has one.

    FMI 2's `linux64` and `darwin64` mean Intel's processors, and ARM's have FMI 3's folders. But
    some tools put any processor's library in the former, so the file itself is asked.
    """
    files = {file.relative_to(folder).as_posix() for file in folder.glob("binaries/*/*")}
    others = [mark for name, mark in _PROCESSORS.items() if not target.fmi3_folder.startswith(name)]
    for platform in [target.fmi3_folder] + [target.fmi2_folder] * (not is_fmi3):
        if (path := f"binaries/{platform}/{identifier}{target.suffix}") in files:
            with (folder / path).open("rb") as library:
                if not re.match(b"|".join(others), library.read(20), re.DOTALL):
                    return path
    return None
