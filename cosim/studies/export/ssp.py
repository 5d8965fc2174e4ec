"""Write `SystemStructure.ssd`: wiring, parameters and step sizes, in SSP 1.0.

libcosim and OMSimulator match prefixes literally, so the tags carry them as written.
"""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from cosim.planning.system import System, Wire
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.description import (
    base_unit,
    define_units,
    element_names,
    fmi_unit,
    xml_bytes,
    xml_number,
)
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
    enumeration: str = ""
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
        unit = fmi_unit(slot.variable.unit)
        defined = None if base_unit(unit) is None else unit
        ports[port] = [
            Connector(n, slot.role, "Real", defined) for n in element_names(slot.variable)
        ]
        for connector, value in zip(ports[port], blueprint.start_values[slot.span], strict=True):
            # libcosim cannot read an infinity. The FMU has the value as its start anyway.
            if slot.role == "parameter" and math.isfinite(value):
                starts[connector] = xml_number(value)
    return Part(blueprint.component.description, ports, starts)


def system_structure(
    system: System, parts: Mapping[str, Part], title: str, duration_s: float
) -> bytes:
    """Describe the system, whose FMUs lie in the archive as `resources/<member>.fmu`."""
    # OMSimulator makes identifiers of the names, so the user's title is a description.
    header = {"version": "1.0", "name": "dragfree", "description": title}
    root = Element(
        "ssd:SystemStructureDescription", _NAMESPACES | header, generationTool="dragfree"
    )
    top = SubElement(root, "ssd:System", name="system", description=title)
    elements = SubElement(top, "ssd:Elements")
    connections = _connections(system, parts)
    elements.extend([_component(member.name, parts[member.name]) for member in system.members])
    if len(connections):
        top.append(connections)
    tick = xml_number(system.tick_s)
    settings = SubElement(_annotation(top, "org.openmodelica"), "oms:Annotations")
    SubElement(
        SubElement(settings, "oms:SimulationInformation"),
        "oms:FixedStepMaster",
        description="oms-ma",
        stepSize=tick,
        absoluteTolerance="1e-4",
        relativeTolerance="1e-4",
    )
    listed = [connector for part in parts.values() for connector in _listed(part)]
    if enumerations := {c.enumeration: c.items for c in listed if c.type == "Enumeration"}:
        defined = SubElement(root, "ssd:Enumerations")
        for name, items in enumerations.items():
            enumeration = SubElement(defined, "ssc:Enumeration", name=name)
            for item, value in items:
                SubElement(enumeration, "ssc:Item", name=item, value=str(value))
    if units := {real.attrib["unit"] for real in root.iter("ssc:Real") if "unit" in real.attrib}:
        define_units(SubElement(root, "ssd:Units"), units, prefix="ssc:")
    experiment = SubElement(
        root, "ssd:DefaultExperiment", startTime="0", stopTime=xml_number(duration_s)
    )
    algorithm = SubElement(_annotation(experiment, _LIBCOSIM), "osp:Algorithm")
    SubElement(algorithm, "osp:FixedStepAlgorithm", baseStepSize=tick, numWorkerThreads="0")
    return xml_bytes(root)


def _annotation(parent: Element, kind: str) -> Element:
    return SubElement(SubElement(parent, "ssd:Annotations"), "ssc:Annotation", type=kind)


def _listed(part: Part) -> list[Connector]:
    named = {c.name: c for found in (*part.ports.values(), part.starts) for c in found}
    return [connector for connector in named.values() if connector.kind]


def _component(name: str, part: Part) -> Element:
    component = Element(
        "ssd:Component",
        name=name,
        description=part.description,
        type="application/x-fmu-sharedlibrary",
        source=f"resources/{name}.fmu",
        implementation=part.implementation,
    )
    connectors = SubElement(component, "ssd:Connectors")
    for connector in _listed(part):
        element = SubElement(connectors, "ssd:Connector", name=connector.name)
        element.set("kind", str(connector.kind))
        if connector.type:
            details = {"unit": connector.unit, "name": connector.enumeration}
            SubElement(element, f"ssc:{connector.type}", {k: v for k, v in details.items() if v})
    if not len(connectors):
        component.remove(connectors)
    if part.starts:
        binding = SubElement(SubElement(component, "ssd:ParameterBindings"), "ssd:ParameterBinding")
        inline = SubElement(binding, "ssd:ParameterValues")
        values = SubElement(inline, "ssv:ParameterSet", version="1.0", name="scenario")
        parameters = SubElement(values, "ssv:Parameters")
        for connector, value in part.starts.items():
            parameter = SubElement(parameters, "ssv:Parameter", name=connector.name)
            SubElement(parameter, f"ssv:{connector.type}", value=value)
    # Only where it is needed: OMSimulator refuses an SSP in which a component has any annotation.
    if part.step_s:
        hint = _annotation(component, _LIBCOSIM)
        SubElement(hint, "osp:StepSizeHint", value=xml_number(part.step_s))
    return component


def _connections(system: System, parts: Mapping[str, Part]) -> Element:
    connections = Element("ssd:Connections")
    for wire in system.wires:
        starts, ends = parts[wire.source].ports[wire.output], parts[wire.target].ports[wire.input]
        _check_ends(wire, starts, ends)
        factors, offsets = (np.resize(x, len(starts)) for x in (wire.factor, wire.offset))
        for start, end, factor, offset in zip(starts, ends, factors, offsets, strict=True):
            connection = SubElement(
                connections,
                "ssd:Connection",
                startElement=wire.source,
                startConnector=start.name,
                endElement=wire.target,
                endConnector=end.name,
            )
            scale = factor * start.factor / end.factor
            shift = (factor * start.offset + offset - end.offset) / end.factor
            if (scale, shift) != (1, 0):
                connection.set("suppressUnitConversion", "true")
                numbers = {"factor": xml_number(scale), "offset": xml_number(shift)}
                SubElement(connection, "ssc:LinearTransformation", numbers)
            # A run passes an enumeration's value, and SSP its item's name unless it is mapped.
            pairs = [(a, b) for a, value in start.items for b, same in end.items if value == same]
            if any(a != b for a, b in pairs):
                mapping = SubElement(connection, "ssc:EnumerationMappingTransformation")
                for source, target in pairs:
                    SubElement(mapping, "ssc:MapEntry", source=source, target=target)
    return connections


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
