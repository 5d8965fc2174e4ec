"""Write `SystemStructure.ssd`: wiring, parameters and step sizes, in SSP 1.0.

A user's FMU is copied unchanged, and the SSP says the rest, or a warning says what it cannot.
libcosim and OMSimulator match prefixes literally, so the tags carry them as written.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from fmpy.model_description import ModelVariable

from cosim.planning.system import Binding, Member, System, UserFmu, Wire, is_python_fmu
from cosim.planning.user_fmus.archive import find_binary, read_description
from fmus.toolchain import description
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.compiler import Target
from fmus.toolchain.description import xml_number
from orbit.errors import InputError, warn

_NAMESPACES = {
    "xmlns:ssc": "http://ssp-standard.org/SSP1/SystemStructureCommon",
    "xmlns:ssd": "http://ssp-standard.org/SSP1/SystemStructureDescription",
    "xmlns:ssv": "http://ssp-standard.org/SSP1/SystemStructureParameterValues",
    "xmlns:osp": "http://opensimulationplatform.com/SSP/OSPAnnotations",
    "xmlns:oms": "https://raw.githubusercontent.com/OpenModelica/OMSimulator/master/schema/oms.xsd",
}
_LIBCOSIM = "com.opensimulationplatform"


class Connector(NamedTuple):
    """A variable of an FMU, as the SSP names it."""

    name: str
    kind: str | None
    """Its causality; None if SSP 1.0 has no such connector, though it can bind a start value."""
    type: str | None
    """Such as Real; None for an FMI 3 array, which SSP 1.0 has no type for."""
    unit: str | None = None
    factor: float = 1.0
    offset: float = 0.0
    """In the port's unit, the value is `factor` times the FMU's, plus `offset`."""
    enumeration: str | None = None
    items: tuple[tuple[str, int], ...] = ()
    """The enumeration's names and values."""


class Part(NamedTuple):
    """What the SSP says of one FMU."""

    description: str
    ports: Mapping[str, list[Connector]]
    starts: Mapping[Connector, str]
    """Start values, spelt as in XML."""
    implementation: str = "CoSimulation"
    step_s: float | None = None
    """The step that its host must take, if that is longer than the system's tick."""


def own_part(blueprint: Blueprint) -> Part:
    """Describe one of our FMUs, which has its step as the parameter `period`."""
    ports, starts = {}, {}
    for port, slot in blueprint.slots.items():
        if slot.role == "state" or (slot.role == "parameter" and port not in blueprint.starts):
            continue
        if blueprint.fmi == 3 and isinstance(slot.variable.start, tuple):
            ports[port] = [Connector(port, slot.role, None)]
            continue
        unit = description.fmi_unit(slot.variable.unit)
        defined = None if description.base_unit(unit) is None else unit
        names = description.element_names(slot.variable)
        ports[port] = [Connector(name, slot.role, "Real", defined) for name in names]
        for connector, value in zip(ports[port], blueprint.start_values[slot.span], strict=True):
            # libcosim cannot read an infinity. The FMU has the value as its start anyway.
            if slot.role == "parameter" and math.isfinite(value):
                starts[connector] = xml_number(value)
    return Part(blueprint.component.description, ports, starts)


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
        is_fmi3 = read_description(fmu.folder).fmiVersion[0] == "3"
        library = fmu.folder, Path(fmu.binary).stem, is_fmi3
        if lacking := [t.fmi3_folder for t in targets if not find_binary(*library, t)]:
            _warn(member, f"has no binary for {', '.join(lacking)}, and is copied as it is")
        if standalone and is_python_fmu(fmu.folder):
            _warn(member, "needs Python, although the other FMUs do not")
        if fmu.model_exchange:
            _warn(member, "flies as Model Exchange, which the host must integrate; libcosim cannot")
        if fmu.tolerance:
            _warn(member, f"is given the tolerance {fmu.tolerance:g}, which the SSP cannot pass on")
        if fmu.per_second != 1:
            unit = "another unit than the second"
            _warn(member, f"counts time in {unit}, which the host must convert")
        if fmu.substeps > 1:
            _warn(member, f"needs steps of {member.period_s / fmu.substeps:g} s from its host")
        if member.period_s != system.tick_s:
            hint = "The SSP says so to libcosim, in an annotation that OMSimulator refuses"
            _warn(member, f"must be stepped every {member.period_s:g} s. {hint}")


def _warn(member: Member, limit: str) -> None:
    assert member.user_fmu
    warn(f"{member.name} ({member.user_fmu.path}) {limit}.")


def system_structure(
    system: System, parts: Mapping[str, Part], title: str, duration_s: float
) -> bytes:
    """Describe the system, whose FMUs lie in the archive as `resources/<member>.fmu`."""
    tick, listed = xml_number(system.tick_s), [c for part in parts.values() for c in _listed(part)]
    tolerances = {"absoluteTolerance": "1e-4", "relativeTolerance": "1e-4"}
    master = _tag("oms:FixedStepMaster", description="oms-ma", stepSize=tick, **tolerances)
    algorithm = _tag("osp:FixedStepAlgorithm", baseStepSize=tick, numWorkerThreads="0")
    simulation = _tag("oms:Annotations", _tag("oms:SimulationInformation", master))
    top = _tag(
        "ssd:System",
        _list("ssd:Elements", (_component(m.name, parts[m.name]) for m in system.members)),
        _list("ssd:Connections", (c for wire in system.wires for c in _connections(wire, parts))),
        _annotation("org.openmodelica", simulation),
        name="system",
        description=title,
    )
    enumerations = []
    for name, items in {c.enumeration: c.items for c in listed if c.enumeration}.items():
        tags = (_tag("ssc:Item", name=item, value=str(value)) for item, value in items)
        enumerations.append(_tag("ssc:Enumeration", *tags, name=name))
    description.define_units(units := _tag("ssd:Units"), {c.unit for c in listed if c.unit}, "ssc:")
    settings = _annotation(_LIBCOSIM, _tag("osp:Algorithm", algorithm))
    root = _tag(
        "ssd:SystemStructureDescription",
        *(top, _list("ssd:Enumerations", enumerations), units if len(units) else None),
        _tag("ssd:DefaultExperiment", settings, startTime="0", stopTime=xml_number(duration_s)),
        # OMSimulator makes identifiers of the names, so the user's title is a description.
        **_NAMESPACES | {"version": "1.0", "name": "dragfree", "description": title},
        generationTool="dragfree",
    )
    return description.xml_bytes(root)


def _tag(tag: str, /, *children: Element | None, **attributes: str | None) -> Element:
    """Make an element of those children and attributes that are not None."""
    element = Element(tag, {name: text for name, text in attributes.items() if text is not None})
    element.extend([child for child in children if child is not None])
    return element


def _list(tag: str, children: Iterable[Element]) -> Element | None:
    """Make an element that SSP allows only if it is not empty."""
    return element if len(element := _tag(tag, *children)) else None


def _annotation(kind: str, content: Element) -> Element:
    return _tag("ssd:Annotations", _tag("ssc:Annotation", content, type=kind))


def _listed(part: Part) -> list[Connector]:
    named = {c.name: c for found in (*part.ports.values(), part.starts) for c in found}
    return [connector for connector in named.values() if connector.kind]


def _component(name: str, part: Part) -> Element:
    def connector(c: Connector) -> Element:
        typed = _tag(f"ssc:{c.type}", unit=c.unit, name=c.enumeration) if c.type else None
        return _tag("ssd:Connector", typed, name=c.name, kind=c.kind)

    starts = _tag("ssv:Parameters")
    for c, value in part.starts.items():
        starts.append(_tag("ssv:Parameter", _tag(f"ssv:{c.type}", value=value), name=c.name))
    values = _tag("ssv:ParameterSet", starts, version="1.0", name="scenario")
    binding = _tag("ssd:ParameterBinding", _tag("ssd:ParameterValues", values))
    hint = _annotation(_LIBCOSIM, _tag("osp:StepSizeHint", value=xml_number(part.step_s or 0)))
    return _tag(
        "ssd:Component",
        _list("ssd:Connectors", map(connector, _listed(part))),
        _tag("ssd:ParameterBindings", binding) if part.starts else None,
        # Only where needed: OMSimulator refuses an SSP in which a component has an annotation.
        hint if part.step_s else None,
        name=name,
        description=part.description,
        type="application/x-fmu-sharedlibrary",
        source=f"resources/{name}.fmu",
        implementation=part.implementation,
    )


def _connections(wire: Wire, parts: Mapping[str, Part]) -> Iterator[Element]:
    starts, ends = parts[wire.source].ports[wire.output], parts[wire.target].ports[wire.input]
    _check_ends(wire, starts, ends)
    factors, offsets = (np.resize(x, len(starts)) for x in (wire.factor, wire.offset))
    for start, end, factor, offset in zip(starts, ends, factors, offsets, strict=True):
        connection = _tag("ssd:Connection", startElement=wire.source, startConnector=start.name)
        connection.attrib |= {"endElement": wire.target, "endConnector": end.name}
        scale = factor * start.factor / end.factor
        shift = (factor * start.offset + offset - end.offset) / end.factor
        if (scale, shift) != (1, 0):
            connection.set("suppressUnitConversion", "true")
            numbers = {"factor": xml_number(scale), "offset": xml_number(shift)}
            connection.append(_tag("ssc:LinearTransformation", **numbers))
        # A run passes an enumeration's value, and SSP its item's name unless it is mapped.
        pairs = [(a, b) for a, value in start.items for b, same in end.items if value == same]
        if any(a != b for a, b in pairs):
            entries = (_tag("ssc:MapEntry", source=a, target=b) for a, b in pairs)
            connection.append(_tag("ssc:EnumerationMappingTransformation", *entries))
        yield connection


def _check_ends(wire: Wire, starts: list[Connector], ends: list[Connector]) -> None:
    label = f"The wire from {wire.source}.{wire.output} to {wire.target}.{wire.input}"
    arrays = [connector for connector in (*starts, *ends) if connector.type is None]
    if arrays and not (len(starts) == len(ends) == 1 and len(arrays) == 2):
        raise InputError(
            f"{label} joins scalars with elements of the FMI 3 array {arrays[0].name}, which "
            "SSP 1.0 cannot say.\nFix: give --fmi the version of your own FMU."
        )
    if any(start.type != end.type for start, end in zip(starts, ends, strict=True)):
        warn(f"{label} joins different types, which not every host converts; libcosim cannot.")
