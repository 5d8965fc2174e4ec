"""`[[law]]`: check each table, and read the law that it names for a slot of the GNC unit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.planning.laws.forms import flown
from cosim.planning.laws.matrices import read_matrices
from cosim.planning.rows import Row, rows
from cosim.planning.system import Member, System, Wire
from cosim.planning.user_fmus.attach import IMPORT_FIELDS
from cosim.planning.user_fmus.controllers import python_settings, read_source
from cosim.scenario import Key, Scenario
from cosim.scenario.values import alternatives, fold, quoted
from fmus.declaration import Component
from fmus.devices.device import Values
from fmus.onboard.controller import user_class
from fmus.onboard.python_law import Law, trace_law
from fmus.onboard.slots import SlotSpec, slots_of
from fmus.toolchain.layout import lay_out
from orbit.errors import BadValue, InputError

SLOTS = ("drag_free", "pointing", "formation", "allocation")
_LAW_PORTS = ("shortfall", "active", "error")
"""What a slot tells the FMU in it. The unit has each as the output `SLOT_PORT`."""
_FIELDS = (
    Key("slot", "The law whose place it takes", "choice", choices=SLOTS, required=True),
    Key("file", "Matrices in a .mat or .npz, a .py file, or an FMU", "path", required=True),
    Key("satellite", "Such as sat1; if not given, all", "text"),
    *IMPORT_FIELDS,
)
_LAW = "A control law of your own, in one slot of the GNC unit"
KEYS = (Key("law", _LAW, "tables", fields=_FIELDS),)


class ChosenLaw(NamedTuple):
    """A law's entry in the build option `laws`, its parameters, and its table's number, from 1."""

    structure: Mapping[str, object]
    parameters: Mapping[str, float | tuple[float, ...]]
    table: int = 0

    @property
    def is_fmu(self) -> bool:
        """Whether it is a member of its own, wired to the unit."""
        return self.structure["form"] == "wired"


def read_laws(
    scenario: Scenario, satellites: Sequence[int], unit: Component, told: Values
) -> dict[int, dict[str, ChosenLaw]]:
    """Return each satellite's laws by slot. `told` has values of the unit's parameters."""
    chosen: dict[int, dict[str, ChosenLaw]] = {satellite: {} for satellite in satellites}
    problems = []
    for number, row in enumerate(rows(scenario, "law"), 1):
        try:
            served = _satellites_of(row, satellites)
            for satellite in served:
                if other := chosen[satellite].get(row["slot"]):
                    first = scenario["law"][other.table - 1]["file"]
                    raise InputError(
                        f"{row['file']} and {first} are two laws for the slot {row['slot']} of "
                        f"sat{satellite}.\nFix: remove one, or give each its own `satellite`. "
                        "`law = []` drops the laws of a base."
                    )
            law = _read(row, _slot(row, served, unit), unit, told)
            for satellite in served:
                chosen[satellite][row["slot"]] = law._replace(table=number)
        except InputError as error:
            place = scenario.origins.get(f"law.{number}", "")
            problems.append(str(error) if str(error).startswith(place) else f"{place}{error}")
    if problems:
        raise InputError("\n".join(problems))
    controller = scenario["gnc.controller"]
    if controller != "emc" and all("drag_free" in laws for laws in chosen.values()):
        cause = f"is {quoted(controller)}, so that two laws claim the slot drag_free"
        raise scenario.error("gnc.controller", cause, "remove it or the [[law]]")
    return chosen


def stand_in(system: System, satellite: int, slot: str) -> tuple[Member, list[Wire]]:
    """Return a member with the ports that an FMU in this slot may have, and their wires."""
    name, unit = f"{slot}_law{satellite}", system.member("gnc", satellite)
    variables, specs = lay_out(unit.model), slots_of(unit.model).values()
    of_laws = tuple(f"{spec.name}_{part}" for spec in specs for part in _LAW_PORTS)
    sources = {w.input: (w.source, w.output) for w in system.wires if w.target == unit.name}
    sources |= {port.name: (unit.name, port.name) for port in unit.model.outputs}
    sources = {port: source for port, source in sources.items() if port not in of_laws}
    inputs = [variables[port].variable for port in sources]
    for part in _LAW_PORTS:
        sources[part] = unit.name, f"{slot}_{part}"
        inputs.insert(0, dataclasses.replace(variables[f"{slot}_{part}"].variable, name=part))
    inputs = [dataclasses.replace(port, optional=port.name != "error") for port in inputs]
    command = dataclasses.replace(variables[f"{slot}_answer"].variable, name="command")
    period_s = slots_of(unit.model)[slot].period_s
    law = Component(name, f"The {slot} law", period_s, inputs=tuple(inputs), outputs=(command,))
    wires = [Wire(*source, name, port) for port, source in sources.items()]
    wires.append(Wire(name, "command", unit.name, f"{slot}_answer"))
    return Member(name, law, period_s, role="law", satellite=satellite), wires


def _satellites_of(row: Row, satellites: Sequence[int]) -> Sequence[int]:
    names = {f"sat{satellite}": satellite for satellite in satellites}
    if (written := row["satellite"]) is None or fold(written) in ("both", "all"):
        return satellites
    if (name := fold(written).replace("_", "")) not in names:
        cause = f"is {quoted(written)}, which this mission does not have"
        raise row.error("satellite", cause, f"use {alternatives(names)}")
    return [names[name]]


def _slot(row: Row, served: Sequence[int], unit: Component) -> SlotSpec:
    """Return the slot that a table names, or say why these satellites' units have none."""
    slot, scenario = row["slot"], row.scenario
    for name in {new["name"].lower() for new in scenario["replace"]} & {f"gnc{n}" for n in served}:
        cause = f"is a slot of {name}, which the scenario replaces whole"
        raise row.error("slot", cause, "remove the one or the other, or name a `satellite`")
    offered = slots_of(unit)
    if slot not in offered:
        where = f"mission {scenario['mission']} at fidelity {quoted(scenario['fidelity'])}"
        cause = f"is {quoted(slot)}, which {where} does not have"
        raise row.error("slot", cause, f"use {alternatives(n for n in SLOTS if n in offered)}")
    if slot == "formation" and scenario["gnc.formation"] == "off":
        cause = 'is "formation", but gnc.formation is "off"'
        raise row.error("slot", cause, "remove the one or the other")
    return offered[slot]


def _read(row: Row, slot: SlotSpec, unit: Component, told: Values) -> ChosenLaw:
    path, kind = row["file"], row["file"].suffix.lower()
    if kind == ".fmu":
        return ChosenLaw({"form": "wired"}, {})
    if kind not in (".mat", ".npz", ".py"):
        raise InputError(f"{path} is no kind of law.\nFix: give a .mat, .npz, .py or .fmu file.")
    for key in IMPORT_FIELDS:
        if row[key.name] not in (key.default, {}) and (key.name, kind) != ("parameters", ".py"):
            raise InputError(f"`{key.name}` means nothing for {path}.\nFix: remove it.")
    period_s = np.array(told[slot.step_parameter] if slot.step_parameter else slot.period_s).item()
    if kind == ".py":
        values = python_settings(path, Law, row["parameters"])
        law = user_class(read_source(path), path.name, Law)
        function, reads = trace_law(law, path.name, unit, slot, period_s)
        traced = {"form": "traced", "function": function.serialize(), "reads": reads}
        sizes = {name: np.size(start) for name, start in values.items()}
        return ChosenLaw(traced | {"parameters": sizes}, values)
    try:
        matrices = flown(*read_matrices(path), slot, period_s)
    except BadValue as bad:
        raise InputError(f"{path}: {bad}") from None
    (order, inputs), outputs = matrices["B"].shape, len(matrices["C"])
    structure = {"form": "matrices", "order": order, "inputs": inputs, "outputs": outputs}
    columns = {name: tuple(matrix.ravel("F").tolist()) for name, matrix in matrices.items()}
    return ChosenLaw(structure, columns | {"periods": columns["periods"][0]})
