"""`cosim.export`: a scenario's FMUs and their wiring, for other tools."""

import io
import os
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Member, System
from cosim.results.folder import claimed
from cosim.scenario import Scenario
from cosim.simulation.flight_library import unit_library
from cosim.studies.export.flight_code import ENTRIES, flight_code_files, summary_table
from cosim.studies.export.hosted import for_any_master, with_bodies
from cosim.studies.export.ssp import imported_part, own_part, system_structure, warn_of_host_limits
from cosim.studies.export.standalone import has_twin, native_twins
from cosim.studies.run import check_choice
from fmus.toolchain.blueprint import Blueprint, Build
from fmus.toolchain.build import PYTHON_TARGETS, Say, build_blueprint
from fmus.toolchain.compiler import LINUX, LINUX_ARM, MACOS, MACOS_ARM, WINDOWS, Target, host_target
from fmus.toolchain.native.resources import Resources
from orbit.errors import InputError

SSP_FILE = "system.ssp"
PLATFORMS = {
    "linux64": (LINUX,),
    "win64": (WINDOWS,),
    "darwin64": (MACOS, MACOS_ARM),
    "all": (LINUX, WINDOWS, MACOS, MACOS_ARM),
}


@dataclass(frozen=True)
class Export:
    """The files that `cosim.export` wrote."""

    folder: Path
    fmus: Mapping[str, Path]
    """By component."""
    ssp: Path

    def __str__(self) -> str:
        return "\n".join(map(str, (*self.fmus.values(), self.ssp)))


@dataclass(frozen=True)
class FlightCode:
    """The library that `cosim.export` wrote with `flight_code`."""

    folder: Path
    resources: Mapping[str, Resources]
    """What the library needs, by processor."""

    def __str__(self) -> str:
        paths = (str(self.folder / entry) for entry in ENTRIES)
        return "\n".join([summary_table(self.resources), "", *paths])


def export(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    out: str | os.PathLike[str],
    set: Mapping[str, object] | None = None,
    fmi: Literal[2, 3, "2", "3"] = 2,
    build: Build = "native",
    platform: Literal["linux64", "win64", "darwin64", "all"] | None = None,
    standalone: bool = False,
    hosted: bool = False,
    body: str | os.PathLike[str] | None = None,
    flight_code: bool = False,
    say: Say = None,
) -> Export | FlightCode:
    """Write a scenario's FMUs, and system.ssp with their wiring, into the folder `out`.

    The options are those of `dragfree export`; `set` and `say` are as in `cosim.run`.
    Our FMUs have the scenario's parameters as start values; a user's has them in the SSP alone.
    With `flight_code`, write the GNC unit's C library instead, and return a `FlightCode`.
    Nothing is written unless all builds succeed, and no file is overwritten.
    """
    check_choice("fmi", str(fmi), ("2", "3"))
    check_choice("build", build, ("native", "python"))
    check_choice("platform", platform or "all", tuple(PLATFORMS))
    loaded, hosted = load_scenario(scenario, set), hosted or body is not None
    if flight_code:
        of_fmus = {"--fmi": str(fmi) != "2", "--build": build != "native", "--platform": platform}
        of_fmus |= {"--standalone": standalone, "--hosted": hosted}
        if clash := next(filter(of_fmus.get, of_fmus), None):
            raise InputError(
                f"{clash} is about FMUs, and --flight-code writes none.\nFix: leave out either."
            )
        return _export_flight_code(loaded, out, say)
    system = plan(loaded, hosted, exported=True).system
    if hosted:
        system, standalone = for_any_master(system), True
    if body is not None:
        system = with_bodies(system, Path(body))
    targets = PLATFORMS[platform] if platform else (host_target(),)
    if build == "python" and platform == "all":
        targets = tuple(PYTHON_TARGETS)
        if say:
            say("Python FMUs exist for linux64 and win64 only")
    ours = [member for member in system.members if not member.user_fmu]
    if against_python := _against_python(int(fmi), targets, standalone):
        _refuse_python(ours, build, against_python)
    files = {member.name: f"{member.name}.fmu" for member in system.members}
    with claimed(out, loaded.name, writes=[*files.values(), SSP_FILE]) as claim:
        stood_in = [member for member in ours if against_python and has_twin(member)]
        if stood_in and say and not standalone:
            say(f"Python FMUs do not suit {against_python}, so this is as with --standalone")
        twins, duration_s = native_twins(stood_in, loaded["duration"], say)
        blueprints, note = [], f"Start values from the scenario {loaded.name}."
        for member, table in (twins.get(given.name, (given, None)) for given in ours):
            kind: Build = "python" if member.model.behaviour else build
            starts = {"period": member.period_s, **member.parameters}
            blueprints.append(
                Blueprint(member.model, member.name, kind, targets, int(fmi), starts, table, note)
            )
        warn_of_host_limits(system, targets, standalone)
        write_system(system, blueprints, claim.folder, loaded.name, duration_s, say)
    fmus = {name: claim.folder / file for name, file in files.items()}
    return Export(claim.folder, fmus, claim.folder / SSP_FILE)


def _export_flight_code(scenario: Scenario, out: str | os.PathLike[str], say: Say) -> FlightCode:
    if scenario["fidelity"] != "full":
        cause = "puts a model of settled loops in the place of the flight software"
        raise scenario.error("fidelity", cause, 'use "full"')
    system = plan(scenario).system
    library = unit_library(system)
    with claimed(out, scenario.name, writes=ENTRIES) as claim:
        files, resources = flight_code_files(scenario, system, library, say)
        _write_whole({path: text.encode() for path, text in files.items()}, claim.folder)
    return FlightCode(claim.folder, resources)


def write_system(
    system: System, ours: list[Blueprint], out: Path, title: str, duration_s: float, say: Say
) -> None:
    """Build our FMUs, and write them, the user's FMUs and the SSP into a folder."""
    parts = {blueprint.name: own_part(blueprint) for blueprint in ours}
    parts |= {m.name: imported_part(m, system) for m in system.members if m.user_fmu}
    structure = system_structure(system, parts, title, duration_s)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        archives = pool.map(lambda each: zip_folder(build_blueprint(each, say), each.targets), ours)
        files = {f"{each.name}.fmu": archive for each, archive in zip(ours, archives, strict=True)}
    for member in system.members:
        if fmu := member.user_fmu:
            archive = fmu.path.read_bytes() if fmu.path.is_file() else zip_folder(fmu.folder)
            files[f"{member.name}.fmu"] = archive
    resources = {f"resources/{name}": archive for name, archive in files.items()}
    files[SSP_FILE] = _zip({"SystemStructure.ssd": structure} | resources)
    _write_whole(files, out)


def _write_whole(files: Mapping[str, bytes], out: Path) -> None:
    """Write files aside, and move them into a folder once all are whole."""
    with tempfile.TemporaryDirectory(prefix=".export-", dir=out) as draft:
        for name, data in files.items():
            Path(draft, name).parent.mkdir(exist_ok=True)
            Path(draft, name).write_bytes(data)
        for entry in list(Path(draft).iterdir()):
            entry.rename(out / entry.name)


def zip_folder(folder: Path, targets: Sequence[Target] = ()) -> bytes:
    """Pack an FMU, without the byte code that loading a Python FMU leaves in it.

    FMI 2 puts a library for ARM in FMI 3's folder, and FMPy looks in Intel's, so both get it.
    """
    found = (p for p in sorted(folder.rglob("*")) if p.is_file() and p.parent.name != "__pycache__")
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}
    for target in set(targets) & {LINUX_ARM, MACOS_ARM}:
        for path in folder.glob(f"binaries/{target.fmi2_folder}/*"):
            files[f"binaries/{target.fmi3_folder}/{path.name}"] = path.read_bytes()
    return _zip(files)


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
        return "--standalone or --hosted"
    if fmi == 3:
        return "FMI 3"
    return " and ".join(t.fmi3_folder for t in targets if t not in PYTHON_TARGETS)


def _refuse_python(members: list[Member], build: Build, against_python: str) -> None:
    if build == "python":
        raise InputError(
            f"--build python does not go with {against_python}: Python FMUs need Python, and "
            "exist only as FMI 2 for linux64 and win64.\nFix: use --build native."
        )
    for member in members:
        if member.model.behaviour and not has_twin(member):
            raise InputError(
                f"{member.name} is Python code, which does not go with {against_python}.\n"
                "Fix: export it as FMI 2 for linux64 or win64, without those options."
            )
