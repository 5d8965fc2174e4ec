"""Open a user's FMU: unpack it safely, and read its variables, grouped into vectors by name."""

import contextlib
import hashlib
import json
import lzma
import math
import re
import shutil
import stat
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cosim.migrations import python_fmu
from cosim.planning.system import is_python_fmu
from cosim.planning.user_fmus.units import Unit
from cosim.scenario.values import printable, quoted
from fmus.toolchain.build import at_plain_path
from fmus.toolchain.cache import cached_folder
from fmus.toolchain.compiler import host_target
from orbit.errors import InputError

if TYPE_CHECKING:
    from fmpy.model_description import InterfaceType, ModelVariable

MOST_BYTES = 2**30
MOST_DESCRIPTION_BYTES = 2**26
MOST_FILES = 50_000

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
_AGAIN = "Fix: export or copy the FMU again."
_INDEXED = re.compile(r"(.+)\[(\d{1,9})\]")
_MATRIX = re.compile(r"(.+)\[(\d{1,9}(?: *, *\d{1,9})+)\]")
_MOST_ELEMENTS = 1_000_000


@dataclass(frozen=True)
class Element:
    """One number of the FMU: a scalar variable, or an element of an FMI 3 array."""

    label: str
    variable: "ModelVariable"
    index: int
    unit: Unit

    @property
    def items(self) -> dict[str, int]:
        """The value of each item of an enumeration, by name."""
        return {i.name: int(i.value) for i in getattr(self.variable.declaredType, "items", ())}

    @property
    def is_real(self) -> bool:
        """Whether this is a floating-point number."""
        return self.variable.type in ("Real", "Float64", "Float32")

    @property
    def is_number(self) -> bool:
        """Whether a wire can carry this: a real, an integer, a Boolean or an enumeration."""
        return self.variable.type not in ("String", "Binary", "Clock") and not self.variable.clocks


class Description:
    """The model description of a user's FMU, which is unpacked into `folder`."""

    def __init__(self, path: Path, instance: str) -> None:
        import fmpy

        folder = unpack(path, instance)
        folder = at_plain_path(folder) if is_python_fmu(folder) else folder
        self.path, self.folder = path, folder
        if any(folder.glob("resources/dragfree_slave_*.py")):
            try:
                python_fmu(json.loads((folder / "resources" / "component.json").read_bytes()))
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        try:
            # Many usable FMUs break the schema in ways that do not matter here.
            self._model = fmpy.read_model_description(folder, validate=False)
            self._gather()
        except Exception as error:  # FMPy raises plain Exception, and whatever lxml does
            cause = printable(str(error).replace(f"{folder}/", ""))[:300]
            raise InputError(
                f"{path}: its modelDescription.xml cannot be read: {cause}\n"
                "Fix: export the FMU again. `fmpy validate` lists its faults."
            ) from None

    def _gather(self) -> None:
        self.elements: dict[str, Element] = {}
        """By label: `x` for a scalar, and `x[1]`, `x[2]`, ... for a vector in either version."""
        self.vectors: dict[str, list[Element]] = {}
        """By label without the index. A scalar is a vector of one element."""
        self._matrices: dict[str, list[Element]] = {}
        """FMI 2's `x[1,1]`, `x[1,2]`, ... as `x`, row by row."""
        units = {
            unit.name: Unit.defined(unit.name, unit.baseUnit)
            for unit in self._model.unitDefinitions
            if unit.baseUnit is not None
        }
        for variable in self._model.modelVariables:
            name = variable.unit or getattr(variable.declaredType, "unit", None) or ""
            size = math.prod(variable.shape or ())
            if len(self.elements) + size > _MOST_ELEMENTS:
                raise ValueError(f"it declares over {_MOST_ELEMENTS} values")
            for k in range(size):
                label = f"{variable.name}[{k + 1}]" if variable.shape else variable.name
                self.elements[label] = Element(label, variable, k, units.get(name, Unit(name)))
        self._matrices, vectors = self._grouped(_MATRIX), self._grouped(_INDEXED)
        for label, element in self.elements.items():
            name = match[1] if (match := _INDEXED.fullmatch(label)) else label
            self.vectors |= {name: vectors[name]} if name in vectors else {label: [element]}

    def _grouped(self, pattern: re.Pattern[str]) -> dict[str, list[Element]]:
        """Join the elements of one name and causality, in the order of their indices."""
        groups = defaultdict(list)
        for label, element in self.elements.items():
            if match := pattern.fullmatch(label):
                groups[match[1]].append((_indices(match[2]), element))
        return {
            name: [element for _, element in sorted(found, key=lambda pair: pair[0])]
            for name, found in groups.items()
            if name not in self.elements and len({e.variable.causality for _, e in found}) == 1
        }

    def resize(self, structural: Mapping[str, Sequence[float | str]]) -> None:
        """Give FMI 3's arrays the sizes that these values of structural parameters make."""
        for variable in self._model.modelVariables:
            variable.shape = tuple(
                structural.get(getattr(dimension.variable, "name", ""), [size])[0]
                for dimension, size in zip(variable.dimensions, variable.shape or (), strict=True)
            )
        self._gather()

    @property
    def array_sizes(self) -> dict[str, int]:
        """The number of elements in each of FMI 3's arrays."""
        return {v.name: math.prod(v.shape) for v in self._model.modelVariables if v.shape}

    def find(self, name: str) -> list[Element]:
        """Return the elements of a scalar, vector or matrix of this name; none if there is none."""
        if found := self.vectors.get(name) or self._matrices.get(name):
            return found
        if name in self.elements:
            return [self.elements[name]]
        if not (match := _MATRIX.fullmatch(name)):
            return []
        wanted = _indices(match[2])
        return [e for e in self.find(match[1]) if _place(e) == wanted]

    def names(self, causality: str) -> list[str]:
        """Return the names of the vectors and scalars of one causality."""
        return [n for n, found in self.vectors.items() if found[0].variable.causality == causality]

    @property
    def is_ours(self) -> bool:
        """Whether dragfree exported it, so that its `period` is the time between steps."""
        return self._model.generationTool == "dragfree" and "period" in self.elements

    def uses_model_exchange(self, interface: str | None) -> bool:
        """Tell which interface flies, given the one that the scenario asks for, if any."""
        return interface == "model-exchange" if interface else self._model.coSimulation is None

    def fixed_step(self) -> tuple[float, bool] | None:
        """Return the step that co-simulation declares, and whether a call may span several."""
        interface, experiment = self._model.coSimulation, self._model.defaultExperiment
        spans = bool(interface.canHandleVariableCommunicationStepSize)
        stated = interface.fixedInternalStepSize or (
            not spans and experiment and experiment.stepSize
        )
        with contextlib.suppress(ValueError):
            if stated and 0 < float(stated) < math.inf:
                return float(stated), spans
        return None

    def is_dae(self, settings: Mapping[str, Sequence[float | str]]) -> bool:
        """Tell whether a structural flag turns its equations into a DAE, as FMI-LS-DAE has it."""
        flags = [
            settings.get(v.name, [v.start in ("true", "1")])[0]
            for v in self._model.modelVariables
            if (v.type, v.causality) == ("Boolean", "structuralParameter")
        ]
        return any(flags) and any(self.folder.glob("extra/*fmi-ls-dae*/*"))

    def _interface(self, model_exchange: bool) -> "InterfaceType":
        return self._model.modelExchange if model_exchange else self._model.coSimulation

    def _binary(self, model_exchange: bool) -> str:
        host = host_target()
        platform = host.fmi3_folder if self._model.fmiVersion.startswith("3") else host.fmi2_folder
        identifier = self._interface(model_exchange).modelIdentifier
        return f"binaries/{platform}/{identifier}{host.suffix}"

    def has_binary(self, model_exchange: bool) -> bool:
        """Tell whether the interface comes compiled for this platform."""
        files = {
            file.relative_to(self.folder).as_posix() for file in self.folder.glob("binaries/*/*")
        }
        return bool(self._interface(model_exchange)) and self._binary(model_exchange) in files

    def _has_sources(self, model_exchange: bool) -> bool:
        sets = [s for found in self._model.buildConfigurations for s in found.sourceFileSets]
        files = [self.folder / "sources" / name for found in sets for name in found.sourceFiles]
        inside = all(file.resolve().is_relative_to(self.folder.resolve()) for file in files)
        named = re.fullmatch(
            r"\w+", self._interface(model_exchange).modelIdentifier or "", re.ASCII
        )
        return bool(named and inside and any(file.is_file() for file in files))

    def obstacles(self, model_exchange: bool) -> list[str]:
        """Return the reasons why the FMU cannot fly here through this interface."""
        model = self._model
        if model.fmiVersion.startswith("1"):
            return ["it is an FMI 1 FMU; export it as FMI 2 or 3"]
        if model.coSimulation is None and model.modelExchange is None:
            offered = "only Scheduled Execution" if model.scheduledExecution else "no interface"
            return [f"it offers {offered}; export it for co-simulation or Model Exchange"]
        if self._interface(model_exchange) is None:
            lacking = "Model Exchange" if model_exchange else "co-simulation"
            return [f"it has no {lacking} interface; remove `interface` to use the other"]
        found = [
            f"it needs its input clock {variable.name} to be ticked, and Clocks are not supported; "
            "export it with its sampling inside"
            for variable in model.modelVariables
            if (variable.type, variable.causality) == ("Clock", "input")
            and variable.intervalVariability != "triggered"
        ]
        if not self.has_binary(model_exchange) and not self._has_sources(model_exchange):
            wanted = self._binary(model_exchange)
            platform = wanted.split("/")[1]
            others = sorted({f.parent.name for f in self.folder.glob("binaries/*/*")} - {platform})
            offered = f"; it has binaries for {', '.join(others)}" if others else ""
            found.append(
                f"it has no binary for this platform ({wanted}){offered}; export it for "
                f"{platform}, or with its C sources, which are then compiled here"
            )
        return found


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


def _indices(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split(",")))


def _place(element: Element) -> tuple[int, ...]:
    """Return the indices of a matrix's element, which count from one in FMI 3."""
    if shape := element.variable.shape:
        return tuple(int(k) + 1 for k in np.unravel_index(element.index, shape))
    match = _MATRIX.fullmatch(element.label)
    return _indices(match[2]) if match else ()
