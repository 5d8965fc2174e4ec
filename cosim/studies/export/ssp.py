"""Write `SystemStructure.ssd`: wiring, parameters and step sizes, in SSP 1.0.

libcosim and OMSimulator match prefixes literally, so the tags carry them as written.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from cosim.planning.system import System, Wire
from fmus.toolchain import description
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.description import xml_number
from orbit.errors import DataWarning, InputError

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
        unit, names = (
            description.fmi_unit(slot.variable.unit),
            description.element_names(slot.variable),
        )
        defined = None if description.base_unit(unit) is None else unit
        ports[port] = [Connector(name, slot.role, "Real", defined) for name in names]
        for connector, value in zip(ports[port], blueprint.start_values[slot.span], strict=True):
            # libcosim cannot read an infinity. The FMU has the value as its start anyway.
            if slot.role == "parameter" and math.isfinite(value):
                starts[connector] = xml_number(value)
    return Part(blueprint.component.description, ports, starts)


def system_structure(
    system: System, parts: Mapping[str, Part], title: str, duration_s: float
) -> bytes:
    """Describe the system, whose FMUs lie in the archive as `resources/<member>.fmu`."""
    tick, listed = xml_number(system.tick_s), [c for part in parts.values() for c in _listed(part)]
    tolerances = {"absoluteTolerance": "1e-4", "relativeTolerance": "1e-4"}
    master = _tag("oms:FixedStepMaster", description="oms-ma", stepSize=tick, **tolerances)
    algorithm = _tag("osp:FixedStepAlgorithm", baseStepSize=tick, numWorkerThreads="0")
    top = _tag(
        "ssd:System",
        _list("ssd:Elements", (_component(m.name, parts[m.name]) for m in system.members)),
        _list("ssd:Connections", (c for wire in system.wires for c in _connections(wire, parts))),
        _annotation(
            "org.openmodelica", _tag("oms:Annotations", _tag("oms:SimulationInformation", master))
        ),
        name="system",
        description=title,
    )
    enumerations = (
        _tag(
            "ssc:Enumeration",
            *(_tag("ssc:Item", name=n, value=str(v)) for n, v in items),
            name=name,
        )
        for name, items in {c.enumeration: c.items for c in listed if c.enumeration}.items()
    )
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

    starts = [
        _tag("ssv:Parameter", _tag(f"ssv:{start.type}", value=value), name=start.name)
        for start, value in part.starts.items()
    ]
    values = _tag(
        "ssv:ParameterSet", _tag("ssv:Parameters", *starts), version="1.0", name="scenario"
    )
    binding = _tag("ssd:ParameterBinding", _tag("ssd:ParameterValues", values))
    hint = _annotation(_LIBCOSIM, _tag("osp:StepSizeHint", value=xml_number(part.step_s or 0)))
    return _tag(
        "ssd:Component",
        _list("ssd:Connectors", map(connector, _listed(part))),
        _tag("ssd:ParameterBindings", binding) if starts else None,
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
        message = f"{label} joins different types, which not every host converts; libcosim cannot."
        warnings.warn(message, DataWarning, stacklevel=2)
