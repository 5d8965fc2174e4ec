"""A user's FMU in an export: it is copied unchanged, and the SSP says the rest."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from fmpy.model_description import ModelVariable

from cosim.planning.system import Binding, Member, System, UserFmu, is_python_fmu
from cosim.planning.user_fmus.archive import find_binary, read_description
from cosim.studies.export.ssp import Connector, Part
from fmus.toolchain.compiler import Target
from fmus.toolchain.description import xml_number
from orbit.errors import DataWarning


def imported_part(member: Member, system: System) -> Part:
    """Describe a user's FMU. Its connectors state no unit: each connection has its conversion."""
    fmu = member.user_fmu
    assert fmu
    variables = {v.name: v for v in read_description(fmu.folder).modelVariables}
    ports = {
        port.name: [
            _connector(member, variables[b.variable])._replace(factor=b.factor, offset=b.offset)
            for b in _connected(fmu, fmu.bindings[port.name])
        ]
        for port in (*member.model.inputs, *member.model.outputs)
    }
    # An enumeration's connector stops libcosim, so it is listed only where a wire needs it.
    ends = {end for w in system.wires for end in ((w.source, w.output), (w.target, w.input))}
    for port in [name for name, found in ports.items() if any(c.items for c in found)]:
        if (member.name, port) in ends:
            _warn(member, f"has a wire at the enumeration {port}, which libcosim cannot load")
        else:
            del ports[port]
    values: dict[str, float | str] = {}
    for port, shared in member.parameters.items():
        for binding, number in zip(fmu.bindings[port], np.ravel(shared), strict=True):
            values[binding.variable] = (number - binding.offset) / binding.factor
    values |= {name: given[0] for name, given in fmu.settings.items()}
    starts = {}
    for name, value in values.items():
        if value in (-math.inf, math.inf) and value == float(variables[name].start or 0):
            continue  # libcosim cannot read an infinity, and the FMU starts with this one anyway.
        connector = _connector(member, variables[name])
        if (text := _spelt(connector, value)) is None:
            _warn(member, f"needs {name} set in the host: SSP 1.0 holds no array or 64-bit integer")
            continue
        starts[connector] = text
        if doubt := _doubt(connector, value):
            _warn(member, f"has a value for {name} in the SSP, {doubt}")
    implementation = "ModelExchange" if fmu.model_exchange else "CoSimulation"
    step_s = None if member.period_s == system.tick_s else member.period_s
    return Part(fmu.path.name, ports, starts, implementation, step_s)


def _connected(fmu: UserFmu, bindings: Sequence[Binding]) -> Sequence[Binding]:
    """Return a binding for each element of a port, or one for an FMI 3 array that is all of it."""
    first = bindings[0]
    size = fmu.array_sizes.get(first.variable, 0)
    whole = [Binding(first.variable, k, first.factor, first.offset) for k in range(size)]
    return [first] if list(bindings) == whole else bindings


def _connector(member: Member, variable: ModelVariable) -> Connector:
    name, causality = variable.name, variable.causality
    kind = causality if causality in ("input", "output", "parameter") else None
    if variable.shape:
        return Connector(name, kind, None)
    if variable.type == "Enumeration" and (declared := variable.declaredType):
        items = tuple((item.name, int(item.value)) for item in declared.items)
        enumeration = f"{member.name}.{declared.name}"
        return Connector(name, kind, "Enumeration", enumeration=enumeration, items=items)
    if variable.type in ("Boolean", "String", "Binary"):
        return Connector(name, kind, variable.type)
    is_real = variable.type.startswith(("Real", "Float"))
    return Connector(name, kind, "Real" if is_real else "Integer")


def _spelt(connector: Connector, value: float | str) -> str | None:
    """Return a value as the SSP holds it; None if it cannot."""
    if connector.type is None:
        return None
    if isinstance(value, str):
        return value
    if connector.type == "Boolean":
        return "true" if value else "false"
    if connector.type == "Enumeration":
        return next(name for name, number in connector.items if number == value)
    if connector.type == "Integer":
        return str(round(value)) if -(2**31) <= value < 2**31 else None
    return xml_number(value)


def _doubt(connector: Connector, value: float | str) -> str:
    """Say why a host may not apply a start value that the SSP holds, if there is a reason."""
    if connector.type in ("Enumeration", "Binary") or value in (-math.inf, math.inf):
        return "of a kind that not every host reads; libcosim cannot load it"
    if connector.kind not in ("input", "parameter"):
        return "which is neither a parameter nor an input, so that not every host sets it"
    if isinstance(value, str) and Path(value).is_absolute():
        return "which names a file that is not in the export"
    return ""


def warn_of_host_limits(system: System, targets: Sequence[Target], standalone: bool) -> None:
    """Warn of each way in which another host cannot do with a user's FMU what a run here does."""
    for member in system.members:
        if (fmu := member.user_fmu) is None:
            continue
        library = (
            fmu.folder,
            Path(fmu.binary).stem,
            read_description(fmu.folder).fmiVersion[0] == "3",
        )
        if lacking := [t.fmi3_folder for t in targets if not find_binary(*library, t)]:
            _warn(member, f"has no binary for {', '.join(lacking)}, and is copied as it is")
        if standalone and is_python_fmu(fmu.folder):
            _warn(member, "needs Python, although the other FMUs do not")
        if fmu.model_exchange:
            _warn(member, "flies as Model Exchange, which the host must integrate; libcosim cannot")
        if fmu.tolerance:
            _warn(member, f"is given the tolerance {fmu.tolerance:g}, which the SSP cannot pass on")
        if fmu.per_second != 1:
            _warn(
                member, "counts time in another unit than the second, which the host must convert"
            )
        if fmu.substeps > 1:
            _warn(member, f"needs steps of {member.period_s / fmu.substeps:g} s from its host")
        if member.period_s != system.tick_s:
            hint = "The SSP says so to libcosim, in an annotation that OMSimulator refuses"
            _warn(member, f"must be stepped every {member.period_s:g} s. {hint}")


def _warn(member: Member, limit: str) -> None:
    assert member.user_fmu
    warnings.warn(f"{member.name} ({member.user_fmu.path}) {limit}.", DataWarning, stacklevel=2)
