"""Compile a user's FMU that has C sources but no binary for this platform."""

import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cosim.planning.system import UserFmu
from cosim.planning.user_fmus.archive import read_description, read_xml
from cosim.scenario.values import printable
from fmus.toolchain.build import Say
from fmus.toolchain.cache import cached_folder, digest
from fmus.toolchain.compiler import host_target, package_folder, zig_cc
from orbit.errors import InputError, RunError

if TYPE_CHECKING:
    from lxml.etree import _Element

_CPP = (".cpp", ".cc", ".cxx", ".C")
_FLAGS = (
    *("-O2", "-fPIC", "-w", "-ffp-contract=off"),
    *("-Wno-implicit-function-declaration", "-Wno-incompatible-function-pointer-types"),
)
_MEANINGFUL_OPTION = re.compile(
    r"[-/][DUI]\S+|-std=\S+|-f(wrapv|(un)?signed-char|no-strict-aliasing)"
)
"""The compiler options that change what the code means. Others tune one particular compiler."""


class SourceBuild(NamedTuple):
    """How an FMU's sources make a library here. Each file under `sources` has its options."""

    listed: dict[str, list[str]]
    unlisted: dict[str, list[str]]
    """C files that no list names and no other file includes, for when the listed do not suffice."""
    libraries: list[str]


def c_files(folder: Path) -> list[Path]:
    """Return the C and C++ files of an unpacked FMU."""
    return [f for f in folder.glob("sources/**/*") if f.suffix in (".c", *_CPP) and f.is_file()]


def plan_build(folder: Path, identifier: str) -> SourceBuild:
    """Choose the build for this platform. A ValueError says why there is none."""
    sources = folder / "sources"
    if not re.fullmatch(r"\w+", identifier, re.ASCII):
        raise ValueError("its modelIdentifier is no name in C")
    try:
        root = read_xml(sources / "buildDescription.xml")
        chosen = _configuration(root.findall("BuildConfiguration"), identifier)
    except FileNotFoundError:
        # FMI 2 may list the files under each interface, which then serves as a configuration.
        root = read_xml(folder / "modelDescription.xml")
        chosen = _configuration(root.findall("*[SourceFiles]") or [root], identifier)
    except SyntaxError as error:
        raise ValueError(f"its buildDescription.xml cannot be read: {error}") from None
    file_sets = chosen.iter("SourceFileSet", "SourceFiles")
    listed = {name: _options(file_set) for file_set in file_sets for name in _names(file_set)}
    for name in listed:
        if not (sources / name).resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"its source {name} lies outside the FMU")
        if not (sources / name).is_file():
            raise ValueError(f"it lists the source {name}, which it does not hold")
    unlisted = sorted(_standalone(folder) - {*_names(root)})
    return SourceBuild(
        {name: options for name, options in listed.items() if not name.endswith((".h", ".hpp"))},
        dict.fromkeys(unlisted, next(iter(listed.values()), [])),
        [library.get("name", "") for library in chosen.iter("Library")],
    )


def _configuration(found: list["_Element"], identifier: str) -> "_Element":
    """Return the configuration for this platform, or else the one for every platform."""
    found = [c for c in found if c.get("modelIdentifier") == identifier] or found
    for platform in (host_target().fmi3_folder, host_target().fmi2_folder, None):
        if fitting := [c for c in found if c.get("platform") == platform]:
            # Of several for one platform, that for Visual C suits our compiler least.
            return min(fitting, key=lambda c: bool(c.findall("SourceFileSet[@compiler='VisualC']")))
    platforms = ", ".join(sorted({c.attrib["platform"] for c in found})) or "no platform"
    raise ValueError(f"its buildDescription.xml says how to build it for {platforms} only")


def _names(element: "_Element") -> list[str]:
    files = element.xpath(".//SourceFile | descendant-or-self::SourceFiles/File")
    return [file.get("name", "").replace("\\", "/") for file in files]


def _options(file_set: "_Element") -> list[str]:
    stated = file_set.get("compilerOptions", "").split()
    options = [f"-{option[1:]}" for option in stated if _MEANINGFUL_OPTION.fullmatch(option)]
    for definition in file_set.iter("PreprocessorDefinition"):
        if definition.get("optional") not in ("true", "1"):
            options.append(f"-D{definition.get('name')}={definition.get('value', '1')}")
    options += [f"-I{folder.get('name')}" for folder in file_set.iter("IncludeDirectory")]
    return options + ["-x", "c++"] * file_set.get("language", "").startswith("C++")


def _standalone(folder: Path) -> set[str]:
    """Return the C files that no other file includes."""
    files, pattern = c_files(folder), re.compile(rb'#\s*include\s*["<](?:.*[/\\])?(.+?)[">]')
    texts = (f.read_bytes() for f in (*files, *folder.glob("sources/**/*.h")) if f.is_file())
    included = {os.fsdecode(name) for text in texts for name in pattern.findall(text)}
    return {f.relative_to(folder / "sources").as_posix() for f in files if f.name not in included}


def compiled(fmu: UserFmu, say: Say) -> Path:
    """Return a copy of the FMU that has its binary."""
    build = plan_build(fmu.folder, Path(fmu.binary).stem)
    version = read_description(fmu.folder).fmiVersion[0]

    def fill(copy: Path) -> None:
        if say:
            say(f"Compiling {fmu.path.name} from its sources; the result is cached")
        shutil.copytree(fmu.folder, copy, dirs_exist_ok=True)
        (copy / fmu.binary).parent.mkdir(parents=True, exist_ok=True)
        try:
            _build(build, version, copy / "sources", copy / fmu.binary)
        except RunError as error:
            lines = str(error).replace(f"{copy}{os.sep}", "").splitlines()
            raise InputError(
                f"{fmu.path} has no binary for this platform, and its sources do not compile:"
                + "".join(f"\n  {printable(line)}" for line in lines[1:13])
                + f"\nFix: export it with a binary for {host_target().fmi3_folder}."
            ) from None

    return cached_folder("imported", digest(fmu.folder, fmu.binary, host_target(), build), fill)


def _build(build: SourceBuild, version: str, sources: Path, library: Path) -> None:
    def compiler(*arguments: str) -> None:
        zig_cc(["-target", host_target().triple, *arguments], sources)

    headers = package_folder("fmpy") / "c-code"
    header = (headers / f"fmi{version}Functions.h").read_text("utf-8")
    functions = re.findall(r"#define (fmi\d\w+) +fmi\dFullName", header)
    # Sources put their identifier before each function's name, and a library must not.
    common = [f"-D{library.stem}_{function}={function}" for function in functions]
    common += [f"-I{sources}", f"-I{headers}"]
    common += [f"-idirafter{found}" for found in sorted({f.parent for f in sources.rglob("*.h")})]
    # Without -Bsymbolic, a global such as `step` or `error` would be the C library's.
    elf = ["-Wl,-Bsymbolic", "-Wl,-z,defs", "-Wl,-rpath,$ORIGIN"] * (library.suffix == ".so")
    objects, libraries = list[str](), [f"-L{library.parent}", *(f"-l{n}" for n in build.libraries)]
    for files in (build.listed, build.unlisted):
        errors = []
        for name, options in files.items():
            output = f"dragfree-{len(objects)}.o"
            try:
                compiler(*_FLAGS, *options, *common, "-c", f"./{name}", "-o", output)
            except RunError as error:
                if files is build.listed:
                    raise
                errors.append(error)  # It may be meant for another platform, and not be needed.
                continue
            objects.append(output)
            libraries += ["-lc++"] * (name.endswith(_CPP) or "c++" in options)
        try:
            compiler("-shared", "-s", *elf, *objects, *libraries, "-o", str(library))
            if objects and f"fmi{version}Instantiate".encode() in library.read_bytes():
                return
        except RunError as error:
            errors.append(error)
    if errors:
        raise errors[0]
