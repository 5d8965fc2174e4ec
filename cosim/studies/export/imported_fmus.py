"""A user's FMU in an export: it is copied unchanged, and the SSP says the rest."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from fmpy.model_description import ModelVariable, read_model_description

from cosim.planning.system import Binding, Member, System, UserFmu, is_python_fmu
from cosim.studies.export.ssp import Connector, Part
from fmus.toolchain.compiler import Target
from fmus.toolchain.description import xml_number
from orbit.errors import DataWarning


def imported_part(member: Member, tick_s: float) -> Part:
    """Describe a user's FMU. Its connectors state no unit: each connection has its conversion."""
    fmu = member.user_fmu
    assert fmu
    variables = read_model_description(fmu.folder, validate=False).modelVariables
    connectors = {variable.name: _connector(variable) for variable in variables}
    ports = {
        port.name: [
            connectors[b.variable]._replace(factor=b.factor, offset=b.offset)
            for b in _connected(fmu, fmu.bindings[port.name])
        ]
        for port in (*member.model.inputs, *member.model.outputs)
    }
    values: dict[str, float | str] = {}
    for port, value in member.parameters.items():
        for binding, number in zip(fmu.bindings[port], np.ravel(value), strict=True):
            values[binding.variable] = (number - binding.offset) / binding.factor
    values |= {name: given[0] for name, given in fmu.settings.items()}
    if untyped := ", ".join(name for name in values if connectors[name].type is None):
        _warn(member, f"needs {untyped} set in the host: SSP 1.0 holds no array or binary")
    starts = {c: _spelt(c, value) for name, value in values.items() if (c := connectors[name]).type}
    implementation = "ModelExchange" if fmu.model_exchange else "CoSimulation"
    step_s = None if member.period_s == tick_s else member.period_s
    return Part(fmu.path.name, ports, starts, implementation, step_s)


def _connected(fmu: UserFmu, bindings: Sequence[Binding]) -> Sequence[Binding]:
    """Return a binding for each element of a port, or one for an FMI 3 array that is all of it."""
    first = bindings[0]
    size = fmu.array_sizes.get(first.variable, 0)
    whole = [Binding(first.variable, k, first.factor, first.offset) for k in range(size)]
    return [first] if list(bindings) == whole else bindings


def _connector(variable: ModelVariable) -> Connector:
    kind = variable.causality if variable.causality in ("input", "output") else "parameter"
    if variable.shape or variable.type == "Binary":
        return Connector(variable.name, kind, None)
    if variable.type in ("Boolean", "String"):
        return Connector(variable.name, kind, variable.type)
    is_real = variable.type.startswith(("Real", "Float"))
    return Connector(variable.name, kind, "Real" if is_real else "Integer")


def _spelt(connector: Connector, value: float | str) -> str:
    if isinstance(value, str):
        return value
    if connector.type == "Boolean":
        return "true" if value else "false"
    return xml_number(value) if connector.type == "Real" else str(round(value))


def warn_of_host_limits(system: System, targets: Sequence[Target], standalone: bool) -> None:
    """Warn of each way in which another host cannot do with a user's FMU what a run here does."""
    for member in system.members:
        for limit in _limits(member, system.tick_s, targets, standalone):
            _warn(member, limit)


def _limits(
    member: Member, tick_s: float, targets: Sequence[Target], standalone: bool
) -> Iterator[str]:
    if (fmu := member.user_fmu) is None:
        return
    fmi2 = read_model_description(fmu.folder, validate=False).fmiVersion.startswith("2")
    folders = {target.fmi2_folder if fmi2 else target.fmi3_folder for target in targets}
    if lacking := sorted(f for f in folders if not (fmu.folder / "binaries" / f).is_dir()):
        yield f"has no binary for {', '.join(lacking)}, and is copied as it is"
    if standalone and is_python_fmu(fmu.folder):
        yield "needs Python, although the other FMUs do not"
    if fmu.model_exchange:
        yield "flies as Model Exchange, which the host must integrate; libcosim cannot"
    if fmu.substeps > 1:
        yield f"needs steps of {member.period_s / fmu.substeps:g} s from its host"
    if member.period_s != tick_s:
        yield (
            f"must be stepped every {member.period_s:g} s. The SSP says so to libcosim, "
            "in an annotation that OMSimulator refuses"
        )


def _warn(member: Member, limit: str) -> None:
    assert member.user_fmu
    warnings.warn(f"{member.name} ({member.user_fmu.path}) {limit}.", DataWarning, stacklevel=2)
