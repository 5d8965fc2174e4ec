"""Write `SystemStructure.ssd`: wiring, parameters and step sizes, in SSP 1.0.

libcosim and OMSimulator match prefixes literally, so the tags carry them as written.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from cosim.planning.system import System, Wire
from cosim.studies.export.imported_fmus import Connector, Guest
from fmus.declaration import Variable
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
_SPELLINGS: Mapping[str, Callable[[Any], str]] = {
    "Real": xml_number,
    "Integer": lambda value: str(round(value)),
    "Boolean": lambda value: "true" if value else "false",
    "String": str,
}


def system_structure(
    system: System, parts: Mapping[str, Blueprint | Guest], title: str, duration_s: float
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
    for member in system.members:
        part = parts[member.name]
        elements.append(_guest(part, system) if isinstance(part, Guest) else _component(part))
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


def _is_array(blueprint: Blueprint, variable: Variable) -> bool:
    """SSP 1.0 has no type for FMI 3's arrays: their connectors take it from the FMU."""
    return blueprint.fmi == 3 and isinstance(variable.start, tuple)


def _connector_names(blueprint: Blueprint, port: str) -> list[str]:
    variable = blueprint.slots[port].variable
    return [port] if _is_array(blueprint, variable) else element_names(variable)


def _component(blueprint: Blueprint) -> Element:
    """Give the step size as the parameter `period`, not as libcosim's `osp:StepSizeHint`.

    OMSimulator refuses a whole SSP in which a component has any annotation.
    """
    component = _named(blueprint.name, blueprint.component.description, "CoSimulation")
    connectors = SubElement(component, "ssd:Connectors")
    values = {}
    for port, slot in blueprint.slots.items():
        if slot.role == "state" or (slot.role == "parameter" and port not in blueprint.starts):
            continue
        unit = fmi_unit(slot.variable.unit)
        for index, name in enumerate(_connector_names(blueprint, port), slot.offset):
            connector = SubElement(connectors, "ssd:Connector", name=name, kind=slot.role)
            if not _is_array(blueprint, slot.variable):
                SubElement(connector, "ssc:Real", {} if base_unit(unit) is None else {"unit": unit})
                # libcosim cannot read an infinity. The FMU has the value as its start anyway.
                if slot.role == "parameter" and math.isfinite(blueprint.start_values[index]):
                    values[name] = ("Real", blueprint.start_values[index])
    _bind(component, values)
    return component


def _guest(guest: Guest, system: System) -> Element:
    """Its connectors state no unit: each connection has its conversion written out."""
    member, starts = guest.member, guest.start_values()
    interface = "ModelExchange" if guest.fmu.model_exchange else "CoSimulation"
    component = _named(member.name, guest.fmu.path.name, interface)
    ports = (*member.model.inputs, *member.model.outputs)
    names = [connector.name for port in ports for connector in guest.connectors(port.name)]
    connectors = SubElement(component, "ssd:Connectors")
    for name in dict.fromkeys((*names, *starts)):
        connector = SubElement(connectors, "ssd:Connector", name=name, kind=guest.causality(name))
        if kind := guest.kind(name):
            SubElement(connector, f"ssc:{kind}")
    _bind(component, {n: (kind, value) for n, value in starts.items() if (kind := guest.kind(n))})
    if member.period_s != system.tick_s:
        hint = _annotation(component, _LIBCOSIM)
        SubElement(hint, "osp:StepSizeHint", value=xml_number(member.period_s))
    return component


def _named(name: str, description: str, implementation: str) -> Element:
    return Element(
        "ssd:Component",
        name=name,
        description=description,
        type="application/x-fmu-sharedlibrary",
        source=f"resources/{name}.fmu",
        implementation=implementation,
    )


def _bind(component: Element, values: Mapping[str, tuple[str, Any]]) -> None:
    """Give start values, each with its type."""
    if not values:
        return
    binding = SubElement(SubElement(component, "ssd:ParameterBindings"), "ssd:ParameterBinding")
    inline = SubElement(binding, "ssd:ParameterValues")
    named = SubElement(inline, "ssv:ParameterSet", version="1.0", name="scenario")
    parameters = SubElement(named, "ssv:Parameters")
    for name, (kind, value) in values.items():
        parameter = SubElement(parameters, "ssv:Parameter", name=name)
        SubElement(parameter, f"ssv:{kind}", value=_SPELLINGS[kind](value))


def _ends(part: Blueprint | Guest, port: str) -> list[Connector]:
    if isinstance(part, Guest):
        return part.connectors(port)
    kind = None if _is_array(part, part.slots[port].variable) else "Real"
    return [Connector(name, kind) for name in _connector_names(part, port)]


def _connections(system: System, parts: Mapping[str, Blueprint | Guest]) -> Element:
    connections = Element("ssd:Connections")
    for wire in system.wires:
        starts, ends = _ends(parts[wire.source], wire.output), _ends(parts[wire.target], wire.input)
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
    return connections


def _check_ends(wire: Wire, starts: list[Connector], ends: list[Connector]) -> None:
    label = f"The wire from {wire.source}.{wire.output} to {wire.target}.{wire.input}"
    arrays = [connector for connector in (*starts, *ends) if connector.kind is None]
    if arrays and not (len(starts) == len(ends) == 1 and len(arrays) == 2):
        raise InputError(
            f"{label} joins scalars with elements of the FMI 3 array {arrays[0].name}, which "
            "SSP 1.0 cannot say.\nFix: give --fmi the version of your own FMU."
        )
    if any(start.kind != end.kind for start, end in zip(starts, ends, strict=True)):
        message = f"{label} joins different types, which not every host converts; libcosim cannot."
        warnings.warn(message, DataWarning, stacklevel=2)
