"""What a user's FMU offers: the interface that flies, and its variables as vectors by name."""

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from cosim.migrations import python_fmu
from cosim.planning.system import is_python_fmu
from cosim.planning.user_fmus.archive import find_binary, read_description, unpack
from cosim.planning.user_fmus.sources import c_files, plan_build
from cosim.planning.user_fmus.units import Unit, conversion
from cosim.scenario.values import printable
from fmus.toolchain.build import at_plain_path
from fmus.toolchain.compiler import host_target
from orbit.errors import InputError

if TYPE_CHECKING:
    from fmpy.model_description import ModelVariable

Settings: TypeAlias = Mapping[str, Sequence[float | str]]
"""The values of variables, by the FMU's own names."""

MOST_ELEMENTS = 1_000_000
_INDEXED = re.compile(r"(.+)\[(\d{1,9}(?: *, *\d{1,9})*)\]")


class Element(NamedTuple):
    """One number of the FMU: a scalar variable, or an element of an FMI 3 array."""

    label: str
    """`x` for a scalar, and `x[1]`, `x[2]`, ... for a vector in either version."""
    variable: "ModelVariable"
    """Of an alias that can be set, the variable that it stands for."""
    place: tuple[str, int]
    """The variable's name and the index in it, which the aliases of an input have in common."""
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
    """A user's FMU, unpacked into `folder`. `interface` is the one that the scenario asks for."""

    def __init__(self, path: Path, instance: str, interface: str | None = None) -> None:
        folder = unpack(path, instance)
        self.path, self.folder = path, at_plain_path(folder) if is_python_fmu(folder) else folder
        if any(folder.glob("resources/dragfree_slave_*.py")):
            try:
                python_fmu(json.loads((folder / "resources" / "component.json").read_bytes()))
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        try:
            self._model = model = read_description(self.folder)
            defined = (unit for unit in model.unitDefinitions if unit.baseUnit is not None)
            self.units = {unit.name: Unit.defined(unit.name, unit.baseUnit) for unit in defined}
            """The units that the FMU defines, by name."""
            self.gather({})
        except Exception as error:  # FMPy raises plain Exception, and whatever lxml does
            cause = printable(str(error).replace(f"{self.folder}/", ""))[:300]
            raise InputError(
                f"{path}: its modelDescription.xml cannot be read: {cause}\n"
                "Fix: export the FMU again. `fmpy validate` lists its faults."
            ) from None
        host, is_fmi3 = host_target(), model.fmiVersion[0] == "3"
        stepping, exchanging = (
            kind and find_binary(folder, kind.modelIdentifier, is_fmi3, host)
            for kind in (model.coSimulation, model.modelExchange)
        )
        must_exchange = not model.coSimulation or (exchanging and not (stepping or c_files(folder)))
        self.model_exchange = interface == "model-exchange" if interface else bool(must_exchange)
        self._interface = model.modelExchange if self.model_exchange else model.coSimulation
        self.shipped: str | None = exchanging if self.model_exchange else stepping
        """Where in the FMU the library for this platform is, if it has one."""
        by_tuple = is_fmi3 or not host.fmi3_folder.startswith("x86_64")
        self._platform = host.fmi3_folder if by_tuple else host.fmi2_folder
        self._identifier = getattr(self._interface, "modelIdentifier", None) or ""
        self.binary = self.shipped or f"binaries/{self._platform}/{self._identifier}{host.suffix}"
        """Where that library is, or else belongs."""
        self.is_ours = model.generationTool == "dragfree" and "period" in self.vectors
        """Whether dragfree exported it, so that its `period` is the time between steps."""
        self.tolerance = _positive(getattr(model.defaultExperiment, "tolerance", None))
        """The relative tolerance of its default experiment, if it states one."""

    def gather(self, structural: Settings) -> None:
        """Name all elements, with the sizes that these values of structural parameters make."""
        self.array_sizes: dict[str, int] = {}
        """The number of elements in each of FMI 3's arrays."""
        elements, groups = list(self._elements(structural)), defaultdict(list)
        self._named: dict[str, list[Element]] = {}
        for element, stem, indices in elements:
            self._named[element.label] = [element]
            if indices:
                groups[stem].append((indices, element))
                self._named.setdefault(_spelt(stem, indices), [element])
        joined = {
            stem: [element for _, element in sorted(found, key=lambda pair: pair[0])]
            for stem, found in groups.items()
            if stem not in self._named and len({e.variable.causality for _, e in found}) == 1
        }
        self._named |= joined
        self.vectors: dict[str, list[Element]] = {}
        """By label without the index. A scalar, also of FMI 2's matrices, is a vector of one."""
        for element, stem, _ in elements:
            is_in_vector = stem in joined and "," not in element.label[len(stem) :]
            name = stem if is_in_vector else element.label
            self.vectors[name] = self._named[name]

    def _elements(self, structural: Settings) -> Iterator[tuple[Element, str, tuple[int, ...]]]:
        """Yield each element with its name without indices, and those. FMI 3's count from one."""
        settable: dict[tuple[str, int, str], ModelVariable] = {}
        count, unit_of = 0, functools.cache(self._unit)
        for variable in self._model.modelVariables:
            name, original = variable.name, variable
            if variable.causality in ("input", "parameter", "structuralParameter"):
                identity = variable.type, variable.valueReference, variable.causality
                original = settable.setdefault(identity, variable)
            shape = [
                int(structural.get(getattr(dimension.variable, "name", ""), [size])[0])
                for dimension, size in zip(variable.dimensions, variable.shape, strict=True)
            ]
            if (count := count + math.prod(max(size, 1) for size in shape)) > MOST_ELEMENTS:
                raise ValueError(f"it declares over {MOST_ELEMENTS} values")
            unit = unit_of(variable.unit or "", variable.relativeQuantity)
            if not shape:
                yield Element(name, original, (original.name, 0), unit), *_split(name)
                continue
            self.array_sizes[name] = math.prod(shape)
            for k, indices in enumerate(itertools.product(*(range(1, n + 1) for n in shape))):
                yield Element(f"{name}[{k + 1}]", original, (original.name, k), unit), name, indices

    def _unit(self, name: str, relative: bool) -> Unit:
        return dataclasses.replace(self.units.get(name) or Unit(name), relative=relative)

    def find(self, name: str) -> list[Element]:
        """Return the elements of a scalar, vector or matrix of this name; none if there is none."""
        return self._named.get(name) or self._named.get(_spelt(*_split(name)), [])

    def names(self, causality: str) -> list[str]:
        """Return the names of the vectors and scalars of one causality."""
        return [n for n, found in self.vectors.items() if found[0].variable.causality == causality]

    @functools.cached_property
    def per_second(self) -> float | None:
        """How many of the FMU's units of time make a second; None if it has no time."""
        for name in self.names("independent"):
            if (unit := self.vectors[name][0].unit).name not in ("s", "1"):
                scale = conversion(Unit("s"), unit)
                return scale[0] if scale else None
        return 1.0

    def fixed_step(self) -> tuple[float, bool] | None:
        """Return the step that co-simulation declares, and whether a call may span several."""
        spans = bool(self._interface.canHandleVariableCommunicationStepSize)
        proposed = None if spans else getattr(self._model.defaultExperiment, "stepSize", None)
        step = _positive(self._interface.fixedInternalStepSize or proposed)
        return (step / (self.per_second or 1), spans) if step else None

    def is_dae(self, settings: Settings) -> bool:
        """Tell whether a structural flag turns its equations into a DAE, as FMI-LS-DAE has it."""
        flags = (
            settings.get(v.name, [v.start in ("true", "1")])[0]
            for v in self._model.modelVariables
            if (v.type, v.causality) == ("Boolean", "structuralParameter")
        )
        return self.model_exchange and any(self.folder.glob("extra/*fmi-ls-dae*/*")) and any(flags)

    def obstacles(self) -> list[str]:
        """Return the reasons why the FMU cannot fly here through its interface."""
        model = self._model
        if model.fmiVersion.startswith("1"):
            return ["it is an FMI 1 FMU; export it as FMI 2 or 3"]
        if model.coSimulation is None and model.modelExchange is None:
            offered = "only Scheduled Execution" if model.scheduledExecution else "no interface"
            return [f"it offers {offered}; export it for co-simulation or Model Exchange"]
        if self._interface is None:
            lacking = "Model Exchange" if self.model_exchange else "co-simulation"
            return [f"it has no {lacking} interface; remove `interface` to use the other"]
        found = [
            f"it needs its input clock {variable.name} to be ticked, and Clocks are not supported; "
            "export it with its sampling inside"
            for variable in model.modelVariables
            if (variable.type, variable.causality) == ("Clock", "input")
            and variable.intervalVariability != "triggered"
        ]
        if self.per_second is None:
            found.append("its independent variable is not a time; export it as a function of time")
        return found if self.shipped else found + self._build_obstacles()

    def _build_obstacles(self) -> list[str]:
        lack = f"it has no binary for this platform ({self.binary})"
        if (self.folder / self.binary).is_file():
            lack = f"its {self.binary} is for another processor"
        fix = f"export it for {self._platform}"
        if not c_files(self.folder):
            shipped = {file.parent.name for file in self.folder.glob("binaries/*/*")}
            others = ", ".join(sorted(shipped - {self._platform}))
            offered = f"; it has binaries for {others}" if others else ""
            return [f"{lack}{offered}; {fix}, or with its C sources, which are then compiled here"]
        try:
            plan_build(self.folder, self._identifier)
        except ValueError as error:
            return [f"{lack}, and {error}; {fix}"]
        return []


def _positive(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        if text and 0 < float(text) < math.inf:
            return float(text)
    return None


def _split(label: str) -> tuple[str, tuple[int, ...]]:
    match = _INDEXED.fullmatch(label)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (label, ())


def _spelt(stem: str, indices: tuple[int, ...]) -> str:
    return f"{stem}[{','.join(map(str, indices))}]" if indices else stem
