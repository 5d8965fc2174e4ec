"""Put the user's FMUs, Python controllers, tables and wires into a planned system."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeAlias

from cosim.planning.system import DEFAULT_TIMEOUT_S, Member, Role, System, Wire
from cosim.planning.user_fmus.controllers import with_controller
from cosim.planning.user_fmus.description import Description
from cosim.planning.user_fmus.fitting import Fitting, flat_table, outline
from cosim.planning.user_fmus.signals import is_signal_file, player
from cosim.planning.user_fmus.units import Unit, conversions
from cosim.scenario import Key, Scenario
from cosim.scenario.names import find_signal, signal_spelling
from cosim.scenario.values import alternatives, nearest, printable, quoted
from fmus.declaration import Component, Variable
from orbit.errors import InputError, warn

Row: TypeAlias = Mapping[str, Any]
"""One of the scenario's tables, by field."""


def _fmu_table(table: str, description: str, *, name: str, file: str) -> Key:
    fields = (
        Key("name", name, "text", required=True),
        Key("file", file, "path", required=True),
        Key("period", "Time between its steps, a whole number of ticks", unit="s", minimum=1e-6),
        Key("ports", "For each port, the FMU's variable, a list of them, or false for none", "raw"),
        Key("parameters", "Start values, by the names that the file gives them", "raw"),
        Key(
            "interface",
            "Which of the FMU's to use; if not given, co-simulation where it has that",
            "choice",
            choices=("co-simulation", "model-exchange"),
        ),
        Key(
            "tolerance",
            "Relative, of the FMU's integration; if not given, the FMU's own. 0 tells it none",
            minimum=0,
            maximum=0.1,
        ),
    )
    return Key(table, description, "tables", fields=fields)


_TABLES = (
    _fmu_table(
        "replace",
        "Components whose work an FMU or a Python controller of your own does",
        name="The component, such as gnc1",
        file="An FMI 2 or 3 FMU, or a .py file",
    ),
    _fmu_table(
        "add",
        "Further FMUs and tables of signals, which [[wire]] connects",
        name="A name for the new component",
        file="An FMI 2 or 3 FMU, or a .csv file with the column time_s",
    ),
    Key(
        "wire",
        "Further connections. One to an input that is already fed takes the old one's place",
        "tables",
        fields=(
            Key("from", "An output, such as gnc1.thrust_command", "text", required=True),
            Key("to", "An input, such as sat1.thrust_command", "text", required=True),
        ),
    ),
)
_TIMEOUT = Key(
    "supervision.timeout",
    "Wall time after which a call of a user's FMU counts as a hang, and breaks the run",
    default=DEFAULT_TIMEOUT_S,
    unit="s",
    minimum=0.1,
)
KEYS = (*_TABLES, _TIMEOUT)
IMPORT_FIELDS = _TABLES[0].fields[2:]
"""The fields, beside `name` and `file`, of every table that can name an FMU."""

_FIT = (
    "change the FMU, or map its variables under `ports` in the scenario's [[{table}]] table. "
    'There, name = false does without a port, and "*" = false without every missing input'
)
_KEYS_BEHIND = {
    "epoch_day": ("epoch", "orbit.start"),
    "f107": ("environment.f107",),
    "ap": ("environment.ap",),
    "with_ap_history": ("environment.ap_history",),
    "density_scale": ("environment.density_scale",),
    "with_sun_moon": ("environment.sun_moon",),
    "with_tides": ("environment.tides",),
    "formation_law": ("gnc.formation",),
}
"""The keys that set a parameter of another name."""
_KEYS_BUILT_IN: dict[Role, tuple[str, ...]] = {
    "orbit": ("environment.gravity_degree", "environment.gravity_file"),
    "environment": (
        "environment.space_weather",
        "environment.geomagnetic_file",
        "environment.density_file",
    ),
    "gnc": ("gnc.controller",),
}
"""The keys that choose a component's data or equations, which no parameter can change."""


def attach_user_fmus(
    system: System, scenario: Scenario, judged: Collection[tuple[str, str]], laws: Mapping[str, int]
) -> System:
    """Return the system with `[[replace]]`, laws given as FMUs, `[[add]]` and `[[wire]]` applied.

    `judged` has the member and port of each requirement. `laws` gives, for the name of each member
    of role "law", the number of its `[[law]]` table, counted from 1. One `InputError` lists all
    that does not fit.
    """
    if not laws and not any(scenario[key.name] for key in _TABLES):
        return system
    work = _Attachment(system, scenario, judged)
    work.apply("replace", work.replace)
    for name, number in laws.items():
        work.apply("law", partial(work.fit, "law", work.members[name]), number)
    work.apply("add", work.add)
    work.apply("wire", work.wire)
    return work.finish()


class _Attachment:
    """The members and wires of a system, as the scenario's tables change them one by one."""

    def __init__(
        self, system: System, scenario: Scenario, judged: Collection[tuple[str, str]]
    ) -> None:
        self.old, self.scenario, self.judged = system, scenario, judged
        self.members = {member.name: member for member in system.members}
        self.wires = {(wire.target, wire.input): wire for wire in system.wires}
        self.fittings: dict[str, tuple[Fitting, str]] = {}
        """Each with the kind of table that asked for it."""
        self.units: dict[str, Mapping[str, tuple[Unit, ...]]] = {}
        """Of each element of the ports that an FMU or a table brings with it, by member."""
        self.refusals: list[str] = []
        self.named: set[tuple[str, str]] = set()

    def apply(self, table: str, change: Callable[[Row], None], only: int | None = None) -> None:
        """Make a change for each row, or for `only` one. Keep a refusal, and go on."""
        for number, row in enumerate(self.scenario[table], 1):
            try:
                if only in (None, number):
                    change(row)
            except InputError as error:
                self.refusals.append(f"{self.scenario.origins.get(f'{table}.{number}', '')}{error}")

    def _check_once(self, table: str, name: str) -> None:
        if (table, name) in self.named:
            raise InputError(f"[[{table}]] has {name} twice.\nFix: remove one of them.")
        self.named.add((table, name))

    def replace(self, row: Row) -> None:
        self._check_once("replace", row["name"])
        name = row["name"].lower()
        if name not in self.members:
            raise InputError(
                f"There is no component {quoted(row['name'])} to replace.\n"
                f"Fix: use {alternatives(self.members)}."
            )
        if row["file"].suffix.lower() == ".py":
            old = self._with_period(self.members[name], row)
            _refuse_fields(f"{name} is a Python file", row, "ports", "tolerance")
            settings = flat_table(name, "parameters", row["parameters"])
            self.members[name] = with_controller(old, row["file"], settings)
        else:
            self.fit("replace", self.members[name], row)

    def add(self, row: Row) -> None:
        name = row["name"]
        self._check_once("add", name)
        if name in (*self.members, "master") or not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.A):
            raise InputError(
                f"{quoted(name)} cannot name an added FMU.\n"
                "Fix: use letters, digits and underscores, and no name of another component."
            )
        blank = Component(name, row["file"].name, self.old.tick_s)
        member = Member(name, blank, blank.period_s)
        if not is_signal_file(row["file"]):
            self.fit("add", member, row)
            return
        member = self._with_period(member, row)
        _refuse_fields(f"{name} is a table", row, "parameters", "tolerance")
        sources = [_split(wire["from"])[0] for wire in self.scenario["wire"]]
        ports, is_wired = flat_table(name, "ports", row["ports"]), signal_spelling(name) in sources
        duration_s = self.scenario["duration"]
        model, self.units[name] = player(member, row["file"], ports, duration_s, self.old, is_wired)
        self.members[name] = dataclasses.replace(member, model=model)

    def _with_period(self, member: Member, row: Row) -> Member:
        if row["period"] is None:
            return member
        tick_s = self.old.tick_s
        ticks = round(row["period"] / tick_s)
        if not math.isclose(ticks * tick_s, row["period"], rel_tol=1e-9):
            raise InputError(
                f"The period of {member.name} is {row['period']:g} s, which is not a whole number "
                f'of ticks ({tick_s:g} s).\nFix: use "{max(ticks, 1) * tick_s:g} s".'
            )
        return dataclasses.replace(member, period_s=float(max(row["period"], tick_s)))

    def fit(self, table: str, member: Member, row: Row) -> None:
        old = self._with_period(member, row)
        optional = {port.name for port in old.model.outputs if port.optional}
        fitting = Fitting(
            old,
            Description(row["file"], old.name, row["interface"]),
            flat_table(old.name, "ports", row["ports"]),
            flat_table(old.name, "parameters", row["parameters"]),
            {wire.output for wire in self.old.wires if wire.source == old.name} - optional,
            judged=sorted(port for member, port in self.judged if member == old.name),
            asked=self._asked_of(old.name),
            tolerance=row["tolerance"],
            # A law's slot has been told its period by now.
            tick_s=self.old.tick_s if row["period"] is None and table != "law" else None,
        )
        self.fittings[old.name] = fitting, table
        self.members[old.name], self.units[old.name] = fitting.member, fitting.units
        if table == "replace" and fitting.member.period_s != old.period_s:
            own_s = fitting.member.period_s
            warn(f"{old.name} steps every {own_s:g} s, as its FMU asks, not {old.period_s:g} s")

    def _asked_of(self, member: str) -> list[str]:
        """Return what wires and requirements name in a member, which may be part of an array."""
        wired = [row[end] for row in self.scenario["wire"] for end in ("from", "to")]
        requirements = self.scenario["requirement"]
        judged = [row[end] or "" for row in requirements for end in ("signal", "minus")]
        # A requirement counts a vector's elements by itself.
        named = wired + [name for name in judged if not re.search(r"\[\d+\]$", name)]
        return [port for owner, port in map(_split, named) if owner == signal_spelling(member)]

    def wire(self, row: Row) -> None:
        self._check_once("wire", row["to"])
        # A port may be missing only because its FMU was refused, which is already reported.
        ends = {_split(row[end])[0] for end in ("from", "to")}
        if self.refusals and not ends <= set(map(signal_spelling, self.members)):
            return
        source, output = self._port(row["from"], "outputs")
        target, port = self._port(row["to"], "inputs")
        scale = conversions(self._units(source, output), self._units(target, port))
        if scale is None:
            raise InputError(
                f"{source}.{outline(output)} cannot feed {target}.{outline(port)}.\n"
                "Fix: connect ports of one size and dimension. `ports` joins scalars into a vector."
            )
        self.wires[target, port.name] = Wire(source, output.name, target, port.name, *scale)

    def _port(self, address: str, side: str) -> tuple[str, Variable]:
        known = ((name, p) for name, m in self.members.items() for p in getattr(m.model, side))
        ports = {f"{name}/{port.name}": (name, port) for name, port in known}
        for name, (fitting, _) in self.fittings.items():
            renamed = {f"{name}/{own}": f"{name}/{port}" for own, port in fitting.renamed.items()}
            ports |= {own: ports[port] for own, port in renamed.items() if port in ports}
        if (found := find_signal(address, ports)) is None:
            guess = nearest(address, [known.replace("/", ".", 1) for known in ports])
            raise InputError(
                f"[[wire]] names {quoted(address)}, which is none of the numeric {side}.\n"
                + (f"Fix: did you mean {guess}?" if guess else "Fix: write it as component.port.")
            )
        return ports[found]

    def _units(self, member: str, port: Variable) -> tuple[Unit, ...]:
        return self.units.get(member, {}).get(port.name, (Unit(port.unit),) * port.size)

    def finish(self) -> System:
        for name, (fitting, table) in self.fittings.items():
            try:
                fitting.check(self._fed(name), name, _FIT.format(table=table))
            except InputError as error:
                self.refusals.append(str(error))
        if self.refusals:
            raise InputError("\n".join(self.refusals))
        self._warn()
        inputs = {(n, p.name) for n, member in self.members.items() for p in member.model.inputs}
        outputs = {(n, p.name) for n, member in self.members.items() for p in member.model.outputs}
        wires = [
            w for end, w in self.wires.items() if end in inputs and (w.source, w.output) in outputs
        ]
        system = System(tuple(self.members.values()), tuple(wires))
        if system.tick_s != self.old.tick_s:
            raise InputError(
                f"No component is left with the mission's tick of {self.old.tick_s:g} s.\n"
                "Fix: remove `period` from a [[replace]] table."
            )
        return system

    def _fed(self, name: str) -> set[str]:
        return {port for member, port in self.wires if member == name}

    def _warn(self) -> None:
        for name, (fitting, _) in self.fittings.items():
            if unfed := printable(", ".join(fitting.unfed(self._fed(name)))):
                warn(f"nothing feeds these inputs of {name}, which keep their starts: {unfed}")
            if wireless := printable(", ".join(fitting.wireless)):
                kinds = "they are text, binary or clocked"
                warn(f"these outputs of {name} are not recorded, as {kinds}: {wireless}")
        for old in self.old.members:
            if self.members[old.name] is old:
                continue
            missing = [p for p in old.parameters if p not in self.members[old.name].parameters]
            keys = [key for p in missing for key in _KEYS_BEHIND.get(p, [p] if "." in p else [])]
            keys += _KEYS_BUILT_IN.get(old.role, ())
            if lost := [key for key in keys if key in self.scenario and self.scenario.given(key)]:
                keys_text = ", ".join(lost)
                warn(f"no effect on {old.name}, whose FMU has no such parameter: {keys_text}")


def _split(signal: str) -> tuple[str, str]:
    """Return the member that a signal's name starts with, as names are compared, and the rest."""
    member, port, *_ = *re.split("[./]", signal.strip().lstrip("/"), maxsplit=1), ""
    return signal_spelling(member), port


def _refuse_fields(what: str, row: Row, *fields: str) -> None:
    for field in fields:
        if row[field]:
            raise InputError(f"{what}, which has no `{field}`.\nFix: remove that field.")
