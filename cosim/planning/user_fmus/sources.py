"""Compile a user's FMU that has C sources but no binary for this platform."""

import contextlib
import dataclasses
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from cosim.planning.system import UserFmu
from cosim.planning.user_fmus.archive import read_description
from cosim.scenario.values import printable
from fmus.toolchain.build import Say
from fmus.toolchain.cache import cached_folder, digest
from fmus.toolchain.compiler import host_target, package_folder, zig_cc
from orbit.errors import InputError, RunError

_CPP = (".cpp", ".cc", ".cxx", ".C")
_FLAGS = (
    *("-O2", "-fPIC", "-w", "-ffp-contract=off"),
    *("-Wno-implicit-function-declaration", "-Wno-incompatible-function-pointer-types"),
)
_MEANINGFUL_OPTION = re.compile(
    r"[-/][DUI]\S+|-std=\S+|-f(wrapv|(un)?signed-char|no-strict-aliasing)"
)
"""The compiler options that change what the code means. Others tune one particular compiler."""


@dataclass(frozen=True)
class SourceFile:
    """A file under `sources`, with the options that it is compiled with."""

    name: str
    options: tuple[str, ...] = ()


@dataclass(frozen=True)
class SourceBuild:
    """How an FMU's sources make a library on this platform."""

    listed: list[SourceFile]
    unlisted: list[SourceFile]
    """C files that no list names and no other file includes, for when the listed do not suffice."""
    libraries: list[str]


def has_sources(folder: Path) -> bool:
    """Tell whether an unpacked FMU holds any C or C++ file."""
    return any(_c_files(folder / "sources"))


def plan_build(folder: Path, identifier: str) -> SourceBuild:
    """Choose the build for this platform. A ValueError says why there is none."""
    sources = folder / "sources"
    if not re.fullmatch(r"\w+", identifier, re.ASCII):
        raise ValueError("its modelIdentifier is no name in C")
    listed, libraries = [], []
    if (description := sources / "buildDescription.xml").is_file():
        try:
            root = ElementTree.parse(description).getroot()
        except ElementTree.ParseError as error:
            raise ValueError(f"its buildDescription.xml cannot be read: {error}") from None
        configuration = _configuration(root, identifier)
        listed = [f for found in configuration.iter("SourceFileSet") for f in _set_files(found)]
        libraries = [library.get("name", "") for library in configuration.iter("Library")]
        named = {file.get("name", "").replace("\\", "/") for file in root.iter("SourceFile")}
    else:
        found = read_description(folder).buildConfigurations
        own = [c for c in found if c.modelIdentifier == identifier] or found
        lists = [
            [n.replace("\\", "/") for n in c.sourceFileSets[0].sourceFiles] for c in own + found
        ]
        listed = [SourceFile(name) for names in lists[:1] for name in names]
        named = {name for names in lists for name in names}
    for file in listed:
        if not (sources / file.name).resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"its source {file.name} lies outside the FMU")
        if not (sources / file.name).is_file():
            raise ValueError(f"it lists the source {file.name}, which it does not hold")
    options = listed[0].options if listed else ()
    unlisted = [SourceFile(name, options) for name in _standalone(sources) if name not in named]
    return SourceBuild(
        [f for f in listed if not f.name.endswith((".h", ".hpp"))], unlisted, libraries
    )


def _configuration(root: ElementTree.Element, identifier: str) -> ElementTree.Element:
    """Return the configuration for this platform, or else the one for every platform."""
    host, found = host_target(), root.findall("BuildConfiguration")
    found = [c for c in found if c.get("modelIdentifier") == identifier] or found
    for platform in (host.fmi3_folder, host.fmi2_folder, None):
        if fitting := [c for c in found if c.get("platform") == platform]:
            # Of several for one platform, that for Visual C suits our compiler least.
            return min(fitting, key=lambda c: bool(c.findall("SourceFileSet[@compiler='VisualC']")))
    platforms = ", ".join(sorted({c.attrib["platform"] for c in found})) or "no platform"
    raise ValueError(f"its buildDescription.xml says how to build it for {platforms} only")


def _set_files(file_set: ElementTree.Element) -> list[SourceFile]:
    stated = file_set.get("compilerOptions", "").split()
    options = [f"-{option[1:]}" for option in stated if _MEANINGFUL_OPTION.fullmatch(option)]
    for definition in file_set.iter("PreprocessorDefinition"):
        if definition.get("optional") not in ("true", "1"):
            options.append(f"-D{definition.get('name')}={definition.get('value', '1')}")
    options += [f"-I{folder.get('name')}" for folder in file_set.iter("IncludeDirectory")]
    if file_set.get("language", "").startswith("C++"):
        options += ["-x", "c++"]
    names = [file.get("name", "").replace("\\", "/") for file in file_set.iter("SourceFile")]
    return [SourceFile(name, tuple(options)) for name in names]


def _c_files(sources: Path) -> Iterator[Path]:
    return (file for file in sources.rglob("*") if file.suffix in (".c", *_CPP) and file.is_file())


def _standalone(sources: Path) -> list[str]:
    """Return the C files that no other file includes."""
    texts = (f.read_bytes() for f in (*_c_files(sources), *sources.rglob("*.h")) if f.is_file())
    pattern = re.compile(rb'#\s*include\s*["<](?:.*[/\\])?(.+?)[">]')
    included = {os.fsdecode(name) for text in texts for name in pattern.findall(text)}
    files = (file for file in _c_files(sources) if file.name not in included)
    return sorted(file.relative_to(sources).as_posix() for file in files)


def compiled(fmu: UserFmu, say: Say) -> Path:
    """Return a copy of the FMU that has its binary."""
    build = plan_build(fmu.folder, Path(fmu.binary).stem)

    def fill(copy: Path) -> None:
        if say:
            say(f"Compiling {fmu.path.name} from its sources; the result is cached")
        shutil.copytree(fmu.folder, copy, dirs_exist_ok=True)
        try:
            _build(build, copy, copy / fmu.binary)
        except RunError as error:
            lines = str(error).replace(f"{copy}{os.sep}", "").splitlines()
            raise InputError(
                f"{fmu.path} has no binary for this platform, and its sources do not compile:"
                + "".join(f"\n  {printable(line)}" for line in lines[1:13])
                + f"\nFix: export it with a binary for {host_target().fmi3_folder}."
            ) from None

    key = digest(fmu.folder, fmu.binary, host_target(), dataclasses.astuple(build))
    return cached_folder("imported", key, fill)


def _build(build: SourceBuild, folder: Path, library: Path) -> None:
    sources, target = folder / "sources", ["-target", host_target().triple]
    headers, version = package_folder("fmpy") / "c-code", read_description(folder).fmiVersion[0]
    header = (headers / f"fmi{version}Functions.h").read_text("utf-8")
    functions = re.findall(r"#define (fmi\d\w+) +fmi\dFullName", header)
    # Sources put their identifier before each function's name, and a library must not.
    common = [f"-D{library.stem}_{function}={function}" for function in functions]
    common += [f"-I{sources}", f"-I{headers}"]
    common += [f"-idirafter{found}" for found in sorted({f.parent for f in sources.rglob("*.h")})]
    objects: dict[str, SourceFile] = {}

    def add_object(file: SourceFile) -> None:
        name = f"dragfree-{len(objects)}.o"
        zig_cc(
            [*target, *_FLAGS, *file.options, *common, "-c", f"./{file.name}", "-o", name], sources
        )
        objects[name] = file

    def link() -> bool:
        """Return whether the library has the FMI functions."""
        # Without -Bsymbolic, a global such as `step` or `error` would be the C library's.
        elf = ["-Wl,-Bsymbolic", "-Wl,-z,defs", "-Wl,-rpath,$ORIGIN"] * (library.suffix == ".so")
        libraries = [f"-L{library.parent}", *(f"-l{name}" for name in build.libraries)]
        if any(f.name.endswith(_CPP) or "c++" in f.options for f in objects.values()):
            libraries.append("-lc++")
        zig_cc([*target, "-shared", "-s", *elf, *objects, *libraries, "-o", str(library)], sources)
        return f"fmi{version}Instantiate".encode() in library.read_bytes()

    library.parent.mkdir(parents=True, exist_ok=True)
    for file in build.listed:
        add_object(file)
    with contextlib.suppress(RunError):
        if objects and link():
            return
    errors = []
    for file in build.unlisted:
        try:
            add_object(file)
        except RunError as error:  # It may be meant for another platform, and not be needed.
            errors.append(error)
    try:
        if link():
            return
    except RunError as error:
        errors.append(error)
    if errors:
        raise errors[0]
