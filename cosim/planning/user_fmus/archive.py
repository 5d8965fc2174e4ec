"""Unpack a user's FMU into the cache, refusing an archive that could do harm on the way."""

import hashlib
import lzma
import re
import shutil
import stat
import zipfile
import zlib
from pathlib import Path

from cosim.scenario.values import quoted
from fmus.toolchain.cache import cached_folder
from orbit.errors import InputError

MOST_BYTES = 2**30
MOST_DESCRIPTION_BYTES = 2**26
MOST_FILES = 50_000

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
_AGAIN = "Fix: export or copy the FMU again."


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
        raise InputError(
            f"{path} is not an FMU, or is damaged: as a ZIP archive, {error}.\n{_AGAIN}"
        ) from None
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
    # zipfile stops at an entry's stated size, so the stated sizes bound what is written.
    if (size := sum(entry.file_size for entry in entries.values())) > MOST_BYTES:
        problems.append(
            f"it unpacks to {size / 2**20:.0f} MiB; the limit is {MOST_BYTES >> 20} MiB"
        )
    if len(entries) > MOST_FILES:
        problems.append(f"it holds {len(entries)} files; the limit is {MOST_FILES}")
    if "modelDescription.xml" not in entries:
        problems.append("it has no modelDescription.xml at its top level")
    elif entries["modelDescription.xml"].file_size > MOST_DESCRIPTION_BYTES:
        problems.append(
            f"its model description passes the limit of {MOST_DESCRIPTION_BYTES >> 20} MiB"
        )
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
