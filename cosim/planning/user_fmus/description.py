"""What a user's FMU offers: its interfaces, and its variables grouped into vectors by name."""

import contextlib
import dataclasses
import functools
import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cosim.migrations import python_fmu
from cosim.planning.system import is_python_fmu
from cosim.planning.user_fmus.archive import find_binary, read_description, unpack
from cosim.planning.user_fmus.sources import has_sources, plan_build
from cosim.planning.user_fmus.units import Unit, conversion
from cosim.scenario.values import printable
from fmus.toolchain.build import at_plain_path
from fmus.toolchain.compiler import host_target
from orbit.errors import InputError

if TYPE_CHECKING:
    from fmpy.model_description import InterfaceType, ModelVariable

_INDEXED = re.compile(r"(.+)\[(\d{1,9})\]")
_MATRIX = re.compile(r"(.+)\[(\d{1,9}(?: *, *\d{1,9})+)\]")
_MOST_ELEMENTS = 1_000_000


@dataclass(frozen=True)
class Element:
    """One number of the FMU: a scalar variable, or an element of an FMI 3 array."""

    label: str
    variable: "ModelVariable"
    """Of an alias that can be set, the variable that it stands for."""
    index: int
    unit: Unit

    @property
    def place(self) -> tuple[str, int]:
        """The variable's name and the index, which the aliases of an input have in common."""
        return self.variable.name, self.index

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
        folder = unpack(path, instance)
        folder = at_plain_path(folder) if is_python_fmu(folder) else folder
        self.path, self.folder = path, folder
        if any(folder.glob("resources/dragfree_slave_*.py")):
            try:
                python_fmu(json.loads((folder / "resources" / "component.json").read_bytes()))
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        try:
            self._model = read_description(folder)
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
        self.units = {
            unit.name: Unit.defined(unit.name, unit.baseUnit)
            for unit in self._model.unitDefinitions
            if unit.baseUnit is not None
        }
        """The units that the FMU defines, by name."""
        settable: dict[tuple[str, int, str], ModelVariable] = {}
        for variable in self._model.modelVariables:
            unit = self.units.get(variable.unit) or Unit(variable.unit or "")
            unit = dataclasses.replace(unit, relative=variable.relativeQuantity)
            original = variable
            if variable.causality in ("input", "parameter", "structuralParameter"):
                identity = variable.type, variable.valueReference, variable.causality
                original = settable.setdefault(identity, variable)
            size = math.prod(variable.shape or ())
            if len(self.elements) + size > _MOST_ELEMENTS:
                raise ValueError(f"it declares over {_MOST_ELEMENTS} values")
            for k in range(size):
                label = f"{variable.name}[{k + 1}]" if variable.shape else variable.name
                self.elements[label] = Element(label, original, k, unit)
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
        if interface:
            return interface == "model-exchange"
        can_co_simulate = self.has_binary(False) or has_sources(self.folder)
        return self._model.coSimulation is None or (self.has_binary(True) and not can_co_simulate)

    @property
    def tolerance(self) -> float | None:
        """The relative tolerance of its default experiment, if it states one."""
        return _positive(getattr(self._model.defaultExperiment, "tolerance", None))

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
        interface, experiment = self._model.coSimulation, self._model.defaultExperiment
        spans = bool(interface.canHandleVariableCommunicationStepSize)
        stated = interface.fixedInternalStepSize or (
            not spans and experiment and experiment.stepSize
        )
        step = _positive(stated or None)
        return (step / (self.per_second or 1), spans) if step else None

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

    def _shipped(self, model_exchange: bool) -> str | None:
        if (interface := self._interface(model_exchange)) is None:
            return None
        is_fmi3 = self._model.fmiVersion[0] == "3"
        return find_binary(self.folder, interface.modelIdentifier, is_fmi3, host_target())

    def has_binary(self, model_exchange: bool) -> bool:
        """Tell whether the interface comes compiled for this platform."""
        return bool(self._shipped(model_exchange))

    def binary(self, model_exchange: bool) -> str:
        """Return where in the FMU the library for this platform is, or else belongs."""
        host, interface = host_target(), self._interface(model_exchange)
        by_tuple = self._model.fmiVersion[0] == "3" or not host.fmi3_folder.startswith("x86_64")
        platform = host.fmi3_folder if by_tuple else host.fmi2_folder
        name = f"{interface and interface.modelIdentifier}{host.suffix}"
        return self._shipped(model_exchange) or f"binaries/{platform}/{name}"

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
        if self.per_second is None:
            found.append("its independent variable is not a time; export it as a function of time")
        if not self.has_binary(model_exchange):
            found += self._build_obstacles(model_exchange)
        return found

    def _build_obstacles(self, model_exchange: bool) -> list[str]:
        wanted = self.binary(model_exchange)
        platform = wanted.split("/")[1]
        lack = f"it has no binary for this platform ({wanted})"
        if (self.folder / wanted).is_file():
            lack = f"its {wanted} is for another processor"
        if not has_sources(self.folder):
            others = sorted({f.parent.name for f in self.folder.glob("binaries/*/*")} - {platform})
            offered = f"; it has binaries for {', '.join(others)}" if others else ""
            fix = f"export it for {platform}, or with its C sources, which are then compiled here"
            return [f"{lack}{offered}; {fix}"]
        try:
            plan_build(self.folder, self._interface(model_exchange).modelIdentifier or "")
        except ValueError as error:
            return [f"{lack}, and {error}; export it for {platform}"]
        return []


def _positive(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        if text and 0 < float(text) < math.inf:
            return float(text)
    return None


def _indices(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split(",")))


def _place(element: Element) -> tuple[int, ...]:
    """Return the indices of a matrix's element, which count from one in FMI 3."""
    if shape := element.variable.shape:
        return tuple(int(k) + 1 for k in np.unravel_index(element.index, shape))
    match = _MATRIX.fullmatch(element.label)
    return _indices(match[2]) if match else ()
