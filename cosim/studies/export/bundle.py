"""Decide how each member is built for export, and write the files."""

import io
import os
import tempfile
import zipfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cosim.planning.system import Member, System
from cosim.studies.export.imported_fmus import Guest
from cosim.studies.export.ssp import system_structure
from cosim.studies.export.standalone import has_twin, native_twins
from fmus.toolchain.blueprint import Blueprint, Build
from fmus.toolchain.build import PYTHON_TARGETS, Say, build_blueprint
from fmus.toolchain.compiler import LINUX, MACOS, MACOS_ARM, WINDOWS, Target, host_target
from orbit.errors import InputError

SSP_FILE = "system.ssp"
PLATFORMS = {
    "linux64": (LINUX,),
    "win64": (WINDOWS,),
    "darwin64": (MACOS, MACOS_ARM),
    "all": (LINUX, WINDOWS, MACOS, MACOS_ARM),
}


def export_system(
    system: System,
    out: Path,
    *,
    title: str,
    duration_s: float,
    fmi: int = 2,
    build: Build = "native",
    platform: str | None = None,
    standalone: bool = False,
    say: Say = None,
) -> list[Path]:
    """Write `<member>.fmu` for each member and `system.ssp`, and return their paths.

    Each of our FMUs has its member's parameters as start values; a user's has them in the SSP
    alone. Nothing is written unless all builds succeed, and no file is overwritten.
    """
    targets = PLATFORMS[platform] if platform else (host_target(),)
    if build == "python" and platform == "all":
        targets = tuple(PYTHON_TARGETS)
        if say:
            say("Python FMUs exist for linux64 and win64 only")
    against_python = _against_python(fmi, targets, standalone)
    guests = {m.name: Guest(m, m.user_fmu) for m in system.members if m.user_fmu}
    ours = [member for member in system.members if member.name not in guests]
    _check_members(ours, build, against_python)
    paths = [out / f"{member.name}.fmu" for member in system.members] + [out / SSP_FILE]
    _prepare_folder(out, paths)

    stood_in = [member for member in ours if against_python and has_twin(member)]
    if stood_in and say and not standalone:
        say(f"Python FMUs do not suit {against_python}, so this is as with --standalone")
    twins, duration_s = native_twins(stood_in, duration_s, say)

    def blueprint(given: Member) -> Blueprint:
        member, table = twins.get(given.name, (given, None))
        kind: Build = "python" if member.model.behaviour else build
        starts = {"period": member.period_s, **member.parameters}
        note = f"Start values from the scenario {title}."
        return Blueprint(member.model, member.name, kind, targets, fmi, starts, table, note)

    blueprints = {member.name: blueprint(member) for member in ours}
    structure = system_structure(system, {**blueprints, **guests}, title, duration_s)
    for guest in guests.values():
        guest.warn(system.tick_s, targets, standalone)
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        archives = pool.map(lambda b: zip_folder(build_blueprint(b, say)), blueprints.values())
        fmus = dict(zip(blueprints, archives, strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
    for name, guest in guests.items():
        path = guest.fmu.path
        fmus[name] = path.read_bytes() if path.is_file() else zip_folder(guest.fmu.folder)
    fmus = {member.name: fmus[member.name] for member in system.members}
    ssp = {"SystemStructure.ssd": structure}
    ssp |= {f"resources/{name}.fmu": archive for name, archive in fmus.items()}
    with tempfile.TemporaryDirectory(prefix=".export-", dir=out) as draft:
        for path, archive in zip(paths, [*fmus.values(), _zip(ssp)], strict=True):
            Path(draft, path.name).write_bytes(archive)
        for path in paths:
            Path(draft, path.name).rename(path)
    return paths


def zip_folder(folder: Path) -> bytes:
    """Pack an FMU, without the byte code that loading a Python FMU leaves in it."""
    files = (p for p in sorted(folder.rglob("*")) if p.is_file() and p.parent.name != "__pycache__")
    return _zip({path.relative_to(folder).as_posix(): path.read_bytes() for path in files})


def _zip(files: Mapping[str, bytes]) -> bytes:
    """Pack files without their dates, so that equal content gives equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            method = zipfile.ZIP_STORED if name.endswith(".fmu") else zipfile.ZIP_DEFLATED
            archive.writestr(entry, data, method, compresslevel=3)
    return buffer.getvalue()


def _against_python(fmi: int, targets: tuple[Target, ...], standalone: bool) -> str:
    """Name what rules Python FMUs out, if anything does."""
    if standalone:
        return "--standalone"
    if fmi == 3:
        return "FMI 3"
    return " and ".join(t.fmi3_folder for t in targets if t not in PYTHON_TARGETS)


def _check_members(members: list[Member], build: Build, against_python: str) -> None:
    if against_python and build == "python":
        raise InputError(
            f"--build python does not go with {against_python}: Python FMUs need Python, and "
            "exist only as FMI 2 for linux64 and win64.\nFix: use --build native."
        )
    for member in members:
        if against_python and member.model.behaviour and not has_twin(member):
            raise InputError(
                f"{member.name} is Python code, which does not go with {against_python}.\n"
                "Fix: export it as FMI 2 for linux64 or win64, without --standalone."
            )


def _prepare_folder(out: Path, paths: list[Path]) -> None:
    try:
        if taken := [path.name for path in paths if path.is_symlink() or path.exists()]:
            raise InputError(
                f"{out} already holds {', '.join(taken)}.\n"
                "Fix: name another folder with --out, or delete these files."
            )
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(
            f"{out}: cannot write to this folder ({error.strerror}).\n"
            "Fix: name another folder with --out."
        ) from None
