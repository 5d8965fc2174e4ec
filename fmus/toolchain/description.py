"""What an FMU says about itself: its XML for FMI 2 and FMI 3, its units, and its data sheet."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fmus.declaration import Variable
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.layout import Slot, role_span

NO_TOKEN = "{GUID}"
"""Holds the GUID's place until all that goes into an FMU is known."""
_KINDS = {
    "parameter": {"causality": "parameter", "variability": "fixed"},
    "input": {"causality": "input", "variability": "continuous"},
    "output": {"causality": "output", "variability": "discrete"},
    "state": {"causality": "local", "variability": "discrete"},
}
_ABILITIES = {
    2: ("canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"),
    3: ("canGetAndSetFMUState", "canSerializeFMUState"),
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_BASES = ("kg", "m", "s", "A", "K", "rad")
_DERIVED: dict[str, tuple[float, dict[str, int]]] = {
    **{base: (1.0, {base: 1}) for base in _BASES},
    "1": (1.0, {}),
    "d": (86400.0, {"s": 1}),
    "deg": (math.pi / 180, {"rad": 1}),
    "Hz": (1.0, {"s": -1}),
    "J": (1.0, {"kg": 1, "m": 2, "s": -2}),
    "N": (1.0, {"kg": 1, "m": 1, "s": -2}),
    "Pa": (1.0, {"kg": 1, "m": -1, "s": -2}),
    "T": (1.0, {"kg": 1, "s": -2, "A": -1}),
    "W": (1.0, {"kg": 1, "m": 2, "s": -3}),
}
"""Each unit that a name such as "kg.m2" may hold: its factor, and its powers of SI units."""
_SECTIONS = {"input": "Inputs", "output": "Outputs", "parameter": "Parameters", "state": "States"}
_NEEDS = {
    "native": "The FMU needs no Python and reads no file. Its C code is in <code>sources</code>;"
    " compile it with <code>-ffp-contract=off</code> to keep the last bits.",
    "python": "The FMU runs Python code. Its host needs Python with dragfree installed, and must"
    " unpack it in a folder whose path is plain ASCII.",
}
_STYLE = (
    "body{font-family:sans-serif;max-width:70em;margin:2em auto}table{border-collapse:collapse}"
    "td,th{border-bottom:1px solid #ccc;padding:.2em .8em;text-align:left;vertical-align:top}"
)


def element_names(variable: Variable) -> list[str]:
    """Return the names of a variable's scalars in FMI 2."""
    if not isinstance(variable.start, tuple):
        return [variable.name]
    return [f"{variable.name}[{k + 1}]" for k in range(variable.size)]


def scalar_names(slots: Mapping[str, Slot]) -> list[str]:
    """Return the name of each value reference of FMI 2, in order."""
    return [name for slot in slots.values() for name in element_names(slot.variable)]


def fmi_unit(declared: str) -> str:
    """Return the name under which a declared unit appears in an FMU."""
    return "1" if declared in ("count", "") else declared


def base_unit(name: str) -> dict[str, str] | None:
    """Return the attributes of a `BaseUnit`, or None if whole powers of SI units cannot say it."""
    factor, powers = 1.0, dict.fromkeys(_BASES, 0)
    for separator, term in re.findall(r"([./]?)([^./]+)", name):
        match = re.fullmatch(r"([A-Za-z]+|1)(\d*)", term)
        if not match or match[1] not in _DERIVED:
            return None
        power = int(match[2] or 1) * (-1 if separator == "/" else 1)
        scale, bases = _DERIVED[match[1]]
        factor *= scale**power
        for base, exponent in bases.items():
            powers[base] += exponent * power
    attributes = {base: str(power) for base, power in powers.items() if power}
    return attributes if factor == 1 else {**attributes, "factor": repr(factor)}


def define_units(parent: Element, names: Iterable[str], prefix: str = "") -> None:
    """Append a `Unit` element for each name. SSP's elements have a prefix."""
    for name in sorted(set(names)):
        unit = SubElement(parent, f"{prefix}Unit", name=name)
        base = base_unit(name)
        if base is not None:
            SubElement(unit, f"{prefix}BaseUnit", base)


def xml_number(value: float) -> str:
    """Write a real so that it reads back to the same bits."""
    return repr(float(value)).replace("inf", "INF").replace("nan", "NaN")


def xml_bytes(root: Element) -> bytes:
    """Serialise a document. Characters that XML cannot hold become U+FFFD."""
    indent(root)
    text = _NOT_XML.sub("\ufffd", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'.encode()


def model_description(blueprint: Blueprint, sources: Sequence[str] = ()) -> bytes:
    """Describe an FMU. `sources` are the C files that rebuild it."""
    fmi2, native = blueprint.fmi == 2, blueprint.build == "native"
    root = Element("fmiModelDescription", fmiVersion=f"{blueprint.fmi}.0")
    root.set("guid" if fmi2 else "instantiationToken", NO_TOKEN)
    root.attrib.update(modelName=blueprint.identifier, description=blueprint.description)
    root.attrib.update(generationTool="dragfree", variableNamingConvention="structured")
    able = dict.fromkeys(_ABILITIES[blueprint.fmi], "true")
    able["needsExecutionTool"] = "false" if native else "true"
    for kind in ("ModelExchange", "CoSimulation") if fmi2 and native else ("CoSimulation",):
        interface = SubElement(root, kind, able, modelIdentifier=blueprint.identifier)
        if fmi2 and sources:
            SubElement(interface, "SourceFiles").extend([Element("File", name=n) for n in sources])
    interface.set("canHandleVariableCommunicationStepSize", "true")
    if fmi2:
        root.set("numberOfEventIndicators", "0")
    units = [fmi_unit(slot.variable.unit) for slot in blueprint.slots.values()]
    define_units(SubElement(root, "UnitDefinitions"), units)
    categories = SubElement(root, "LogCategories")
    SubElement(categories, "Category", name="logStatusError", description="Why a call failed")
    periods = 600 if blueprint.table is None else len(blueprint.table) - 1
    step, stop = xml_number(blueprint.period_s), xml_number(periods * blueprint.period_s)
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=step, stopTime=stop)
    variables, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    (_variables_fmi2 if fmi2 else _variables_fmi3)(blueprint, variables, structure)
    return xml_bytes(root)


def build_description(blueprint: Blueprint, sources: Sequence[str]) -> bytes:
    """Write FMI 3's `sources/buildDescription.xml`."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(root, "BuildConfiguration", modelIdentifier=blueprint.identifier)
    files = SubElement(configuration, "SourceFileSet", language="C99")
    for name in sources:
        SubElement(files, "SourceFile", name=name)
    return xml_bytes(root)


def datasheet(blueprint: Blueprint) -> bytes:
    """Write the page `documentation/index.html`, with the FMU's timing and every variable."""
    period = blueprint.period_s
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f"<title>{escape(blueprint.name)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(blueprint.name)}</h1><p>{escape(blueprint.description)}</p>",
        f"<p>The period is {period:g} s. Inputs are sampled at the start of each period and outputs"
        " change at its end, whatever step the host takes. No output depends directly on an input."
        " Parameters are fixed once initialisation ends.</p>",
        f"<p>{_NEEDS[blueprint.build]}</p>",
    ]
    if manual := blueprint.component.manual:
        from markdown_it import MarkdownIt

        lines.append(MarkdownIt().enable("table").render(manual.read_text(encoding="utf-8")))
    for role, title in _SECTIONS.items():
        rows = [_row(blueprint, slot) for slot in blueprint.slots.values() if slot.role == role]
        if rows:
            heads = "".join(f"<th>{h}</th>" for h in ("Name", "Size", "Unit", "Start", "Meaning"))
            lines += [f"<h2>{title}</h2><table><tr>{heads}</tr>", *rows, "</table>"]
    return "\n".join([*lines, "</body></html>\n"]).encode(errors="replace")


def _row(blueprint: Blueprint, slot: Slot) -> str:
    variable = slot.variable
    start = ", ".join(f"{value:.10g}" for value in blueprint.start_values[slot.span])
    if slot.offset in blueprint.calculated:
        start = "calculated"
    cells = variable.name, str(variable.size), fmi_unit(variable.unit), start, variable.description
    return f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"


def _attributes(blueprint: Blueprint, slot: Slot) -> tuple[dict[str, str], dict[str, str]]:
    """Return what FMI 2 says on a variable, and what it says on the variable's type."""
    variable = slot.variable
    general = {"description": variable.description, **_KINDS[slot.role]}
    if slot.role != "input":
        general["initial"] = "calculated" if slot.offset in blueprint.calculated else "exact"
    real = {"unit": fmi_unit(variable.unit)}
    for name, limit in (("min", variable.minimum), ("max", variable.maximum)):
        if math.isfinite(limit):
            real[name] = xml_number(limit)
    return general, real


def _variables_fmi2(blueprint: Blueprint, variables: Element, structure: Element) -> None:
    for slot in blueprint.slots.values():
        general, real = _attributes(blueprint, slot)
        for index, name in enumerate(element_names(slot.variable), slot.offset):
            identity = {"name": name, "valueReference": str(index)}
            scalar = SubElement(variables, "ScalarVariable", identity | general)
            SubElement(scalar, "Real", real | _start(blueprint, slice(index, index + 1)))
    outputs = range(len(variables))[role_span(blueprint.slots, "output")]
    initial = {k: blueprint.calculated[k] for k in outputs if k in blueprint.calculated}
    for tag, unknowns in (("Outputs", dict.fromkeys(outputs, ())), ("InitialUnknowns", initial)):
        parent = SubElement(structure, tag) if unknowns else structure
        for index, given in unknowns.items():
            dependencies = _numbers(k + 1 for k in given)
            SubElement(parent, "Unknown", index=str(index + 1), dependencies=dependencies)


def _variables_fmi3(blueprint: Blueprint, variables: Element, structure: Element) -> None:
    owners = [slot.offset for slot in blueprint.slots.values() for _ in slot.variable.starts]
    initial = []
    for slot in blueprint.slots.values():
        general, real = _attributes(blueprint, slot)
        reference = {"valueReference": str(slot.offset)}
        attributes = reference | general | real | _start(blueprint, slot.span)
        element = SubElement(variables, "Float64", attributes, name=slot.variable.name)
        if isinstance(slot.variable.start, tuple):
            SubElement(element, "Dimension", start=str(slot.variable.size))
        if slot.role == "output":
            SubElement(structure, "Output", reference, dependencies="")
        if slot.role == "output" and slot.offset in blueprint.calculated:
            elements = range(len(owners))[slot.span]
            given = _numbers({owners[k] for index in elements for k in blueprint.calculated[index]})
            initial.append(Element("InitialUnknown", reference, dependencies=given))
    structure.extend(initial)
    clock = {"name": "time", "valueReference": str(len(owners)), "causality": "independent"}
    SubElement(variables, "Float64", clock, unit="s", description="Time since the epoch")


def _start(blueprint: Blueprint, span: slice) -> dict[str, str]:
    values = " ".join(map(xml_number, blueprint.start_values[span]))
    return {} if span.start in blueprint.calculated else {"start": values}


def _numbers(numbers: Iterable[int]) -> str:
    return " ".join(map(str, sorted(numbers)))
