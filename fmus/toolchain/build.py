"""Build a component into an unpacked FMU in the cache."""

import atexit
import ctypes
import functools
import json
import os
import re
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from fmus.declaration import Component
from fmus.toolchain import compiler, description
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.cache import cached_folder, digest, whole_folder
from fmus.toolchain.compiler import LINUX, WINDOWS, host_target, package_folder, tuned_target
from fmus.toolchain.layout import role_span
from fmus.toolchain.recipes import recipe_key, remembered
from orbit.errors import InputError

Say: TypeAlias = Callable[[str], None] | None

PYTHON_TARGETS = {LINUX: "libpythonfmu-export.so", WINDOWS: "pythonfmu-export.dll"}
"""The platforms for which pythonfmu has a binary."""

_TRACING = threading.Lock()
"""Threads may compile side by side, but CasADi's symbols are not safe between them."""
_SCRIPT = '''"""Loaded by pythonfmu. The resources beside it say which component to run."""

import ctypes

from fmus.toolchain.slave import ComponentSlave

# The loader runs this file for each instance, and then drops a reference that it does not own.
ctypes.pythonapi.Py_IncRef(ctypes.py_object(globals()))


class Slave(ComponentSlave):
    pass
'''
_SCRIPT_MODULE = f"dragfree_slave_{digest(_SCRIPT)[:8]}"


def build_fmu(component: Component, build: str = "native", say: Say = None) -> Path:
    """Return the folder of the component's FMI 2 FMU, for use on this machine.

    A behaviour runs in Python in either build. `say` is called with a line of text before each
    slow step.
    """
    if build not in ("native", "python"):
        raise InputError(f'The build "{build}" is unknown.\nFix: use "native" or "python".')
    plays_rows = build == "native" and component.watch is not None
    bridged = component.behaviour and (plays_rows or host_target() not in PYTHON_TARGETS)
    if not bridged and (component.behaviour or build == "python"):
        blueprint = Blueprint(component, component.name, "python", (host_target(),), for_run=True)
        return at_plain_path(build_blueprint(blueprint, say))
    # The note gives each behaviour a library of its own to attach to.
    identity = recipe_key(component.recipe) if component.recipe else id(component)
    note = f"Behaviour {identity}." if bridged else ""
    blueprint = Blueprint(
        component, component.name, "native", (tuned_target(),), note=note, for_run=True
    )
    folder = build_blueprint(blueprint, say)
    if bridged:
        from fmus.toolchain.native.bridge import attach

        attach(component, folder)
    return folder


def is_native(fmu_folder: Path) -> bool:
    """Tell whether one of our FMUs was built in the native shell."""
    return (fmu_folder / "sources").is_dir()


def build_blueprint(blueprint: Blueprint, say: Say = None) -> Path:
    """Return the folder of an FMU. Its GUID and its folder's name are a hash of its content."""
    table = None if blueprint.table is None else blueprint.table.tobytes()
    given = blueprint.name, blueprint.note, blueprint.fmi, blueprint.build, blueprint.targets
    key = digest(*given, blueprint.for_run, blueprint.start_values.tobytes(), table)
    name = remembered(blueprint.component, key, lambda: _built(blueprint, say).name)
    return whole_folder("fmus", name) or _built(blueprint, say)


def _built(blueprint: Blueprint, say: Say) -> Path:
    native = blueprint.build == "native"
    with _TRACING:
        files = _native_files(blueprint) if native else _python_files(blueprint)
        files["documentation/index.html"] = description.datasheet(blueprint)
    content = digest(*files, *files.values())

    def fill(folder: Path) -> None:
        token = f"{{{uuid.UUID(content)}}}".encode()
        for name in files.keys() & {"modelDescription.xml", "sources/start.c"}:
            files[name] = files[name].replace(description.NO_TOKEN.encode(), token, 1)
        images: dict[str, list[bytes]] = {}
        for target in blueprint.targets:
            platform = target.fmi2_folder if blueprint.fmi == 2 else target.fmi3_folder
            name = f"binaries/{platform}/{blueprint.identifier}{target.suffix}"
            images.setdefault(name, []).append(_binary(blueprint, files, target, say).read_bytes())
        binaries = {name: compiler.universal_binary(parts) for name, parts in images.items()}
        for name, data in (files | binaries).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)

    return cached_folder("fmus", digest(content, blueprint.targets, compiler.FLAGS), fill)


@functools.cache
def at_plain_path(folder: Path) -> Path:
    """Return the folder under a name that pythonfmu reads, or else a copy that lasts until exit.

    Its loader decodes only %20 in the URI of the resources, knows no server's name, and crashes on
    what it then cannot find. That happens before any of our code runs in the FMU.
    """
    if name := _plain_name(folder):
        return name
    # On Windows the temporary folder has the user's name in it, but anyone may write to the other.
    places = Path(tempfile.gettempdir()), Path(os.environ.get("PROGRAMDATA", "/tmp"))
    for place in filter(None, map(_plain_name, places)):
        try:
            copy = Path(tempfile.mkdtemp(prefix="dragfree-", dir=place))
        except OSError:
            continue
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        return shutil.copytree(folder, copy / folder.name)
    raise InputError(
        f"{folder}: Python FMUs cannot be loaded from a path with special characters.\n"
        "Fix: set DRAGFREE_CACHE to a local folder whose path is plain ASCII."
    )


def _plain_name(folder: Path) -> Path | None:
    names = [folder.absolute(), folder.resolve()]
    if sys.platform == "win32":
        # Most volumes keep a short name in ASCII for each folder, as MLLER~1 for Müller.
        short = ctypes.create_unicode_buffer(32768)
        if ctypes.windll.kernel32.GetShortPathNameW(str(names[0]), short, len(short)):
            names.append(Path(short.value))
    return next((n for n in names if re.fullmatch("file:///([^%]|%20)*", n.as_uri())), None)


def _native_files(blueprint: Blueprint) -> dict[str, bytes]:
    from fmus.toolchain.native.codegen import native_sources

    sources = native_sources(blueprint)
    units = compiler.units_of(sources)
    files = {f"sources/{name}": text.encode() for name, text in sources.items()}
    if blueprint.fmi == 3:
        files["sources/buildDescription.xml"] = description.build_description(blueprint, units)
    return files | {"modelDescription.xml": description.model_description(blueprint, units)}


def _python_files(blueprint: Blueprint) -> dict[str, bytes]:
    from fmus.toolchain.slave import RECIPE_FILE

    recipe = blueprint.component.recipe
    if recipe is None:
        raise ValueError(f"a Python FMU of {blueprint.name} needs a component_factory")
    blobs = {name: value for name, value in recipe.options.items() if isinstance(value, bytes)}
    saved = {
        "format_version": 2,
        "factory": recipe.factory,
        "options": {name: value for name, value in recipe.options.items() if name not in blobs},
        "blobs": list(blobs),
        "names": description.scalar_names(blueprint.slots),
        "ports": role_span(blueprint.slots, "state").start,
        "start_values": blueprint.start_values.tolist(),
        "calculated": sorted(blueprint.calculated),
    }
    return {
        "modelDescription.xml": description.model_description(blueprint),
        f"resources/{RECIPE_FILE}": json.dumps(saved).encode(),
        f"resources/{_SCRIPT_MODULE}.py": _SCRIPT.encode(),
        "resources/slavemodule.txt": _SCRIPT_MODULE.encode(),
        **{f"resources/{name}.bin": data for name, data in blobs.items()},
    }


def _binary(
    blueprint: Blueprint, files: Mapping[str, bytes], target: compiler.Target, say: Say
) -> Path:
    if blueprint.build == "python":
        if target not in PYTHON_TARGETS:
            raise InputError(
                f"{blueprint.name} cannot be a Python FMU: pythonfmu has no binary for "
                f"{target.fmi3_folder}.\nFix: use --build native."
            )
        binaries = package_folder("pythonfmu") / "resources" / "binaries"
        return binaries / target.fmi2_folder / PYTHON_TARGETS[target]
    if say:
        say(f"Compiling {blueprint.name} for {target.fmi3_folder}; the result is cached")
    code = (name for name in files if name.endswith((".c", ".h")))
    sources = {name.removeprefix("sources/"): files[name].decode() for name in code}
    sources["prefix.h"] = ""  # A shared library has plain names, and two units share their objects.
    if blueprint.for_run:  # Its start values are its own, so a second compilation gains nothing.
        sources[f"fmi{blueprint.fmi}.c"] += sources.pop("start.c")
    # Only the code that CasADi writes is left for the compiler to pack, which takes it long.
    packed = blueprint.in_vectors and not any(task.loops for task in blueprint.component.tasks)
    flags = "-fomit-frame-pointer", *["-fno-slp-vectorize"] * packed
    return compiler.compile_library(sources, target, flags)
