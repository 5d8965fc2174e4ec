"""A user's FMU as a guest in an export: it is copied unchanged, and the SSP says the rest."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import fmpy
import numpy as np

from cosim.planning.system import Binding, Member, UserFmu, is_python_fmu
from fmus.toolchain.compiler import Target
from orbit.errors import DataWarning


class Connector(NamedTuple):
    """A variable as the SSP names it. `factor` and `offset` bring it to the port's unit."""

    name: str
    kind: str | None
    """Real, Integer, Boolean or String; None for an array, which SSP 1.0 has no type for."""
    factor: float = 1.0
    offset: float = 0.0


class Guest:
    """A member whose work a user's FMU does."""

    def __init__(self, member: Member, fmu: UserFmu) -> None:
        self.member, self.fmu = member, fmu
        self._description = fmpy.read_model_description(fmu.folder, validate=False)
        self._variables = {variable.name: variable for variable in self._description.modelVariables}

    def connectors(self, port: str) -> list[Connector]:
        """Return one for each element of a port, or one for an FMI 3 array that is all of it."""
        bindings = self.fmu.bindings.get(port, ())
        if bindings and self._is_whole_array(bindings):
            bindings = bindings[:1]
        return [Connector(b.variable, self.kind(b.variable), b.factor, b.offset) for b in bindings]

    def _is_whole_array(self, bindings: Sequence[Binding]) -> bool:
        first = bindings[0]
        size = self.fmu.array_sizes.get(first.variable, 0)
        whole = [Binding(first.variable, k, first.factor, first.offset) for k in range(size)]
        return list(bindings) == whole

    def kind(self, name: str) -> str | None:
        """Return a variable's type in SSP 1.0."""
        variable = self._variables[name]
        if variable.shape or variable.type == "Binary":
            return None
        if variable.type in ("Boolean", "String"):
            return str(variable.type)
        return "Real" if variable.type.startswith(("Real", "Float")) else "Integer"

    def causality(self, name: str) -> str:
        """Return a variable's causality, as the kind of an SSP connector."""
        causality: str = self._variables[name].causality
        return causality if causality in ("input", "output") else "parameter"

    def start_values(self) -> dict[str, Any]:
        """Return what a run here sets, by the FMU's own names and in its own units."""
        values: dict[str, Any] = {}
        for port, value in self.member.parameters.items():
            for binding, number in zip(self.fmu.bindings[port], np.ravel(value), strict=True):
                values[binding.variable] = (number - binding.offset) / binding.factor
        return values | {name: given[0] for name, given in self.fmu.settings.items()}

    def warn(self, tick_s: float, targets: Sequence[Target], standalone: bool) -> None:
        """Warn of each way in which another host cannot do with it what a run here does."""
        for doubt in self._doubts(tick_s, targets, standalone):
            warnings.warn(
                f"{self.member.name} ({self.fmu.path}) {doubt}.", DataWarning, stacklevel=2
            )

    def _doubts(self, tick_s: float, targets: Sequence[Target], standalone: bool) -> Iterator[str]:
        fmi2 = self._description.fmiVersion.startswith("2")
        folders = {target.fmi2_folder if fmi2 else target.fmi3_folder for target in targets}
        if lacking := sorted(f for f in folders if not (self.fmu.folder / "binaries" / f).is_dir()):
            yield f"has no binary for {', '.join(lacking)}, and is copied as it is"
        if standalone and is_python_fmu(self.fmu.folder):
            yield "needs Python, although the other FMUs do not"
        if self.fmu.model_exchange:
            yield "flies as Model Exchange, which the host must integrate; libcosim cannot"
        if self.fmu.substeps > 1:
            yield f"needs steps of {self.member.period_s / self.fmu.substeps:g} s from its host"
        if self.member.period_s != tick_s:
            yield (
                f"must be stepped every {self.member.period_s:g} s. The SSP says so to libcosim, "
                "in an annotation that OMSimulator refuses"
            )
        if untyped := [name for name in self.start_values() if self.kind(name) is None]:
            yield f"needs {', '.join(untyped)} set in the host: SSP 1.0 holds no array or binary"
