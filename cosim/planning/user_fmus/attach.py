"""From a mission's system to the one with the user's parts in it, with every mismatch listed."""

import dataclasses
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from cosim.planning.system import Member, System, Wire, is_python_fmu
from cosim.planning.user_fmus.archive import unpack
from cosim.planning.user_fmus.controllers import with_controller
from cosim.planning.user_fmus.description import Description
from cosim.planning.user_fmus.fitting import Fitting, outline
from cosim.planning.user_fmus.signals import is_signal_file, player
from cosim.planning.user_fmus.units import Unit, conversions
from cosim.scenario import Scenario
from cosim.scenario.values import alternatives, fold, nearest, printable, quoted
from fmus.declaration import Component, Variable
from fmus.ports import COARSE_SENSORS
from fmus.toolchain.build import at_plain_path
from orbit.errors import DataWarning, InputError

_MOST_LISTED = 100
_FIT = (
    "Fix: change the FMU, or map its variables under `ports` in the scenario's [[{table}]] table. "
    'There, name = false does without a port, and "*" = false without every missing input.'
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
_KEYS_BUILT_IN = {
    "orbit": ("environment.gravity_degree", "environment.gravity_file"),
    "environment": (
        "environment.space_weather",
        "environment.geomagnetic_file",
        "environment.density_file",
    ),
    "gnc": ("gnc.controller",),
}
"""The keys that choose a component's data or equations, which no parameter can change."""
_DISPENSABLE = {port.name for port in COARSE_SENSORS}
"""The ports that an FMU may lack at either end of their wire."""


def refit(system: System, scenario: Scenario, judged: Collection[tuple[str, str]]) -> System:
    """Replace, add and wire. `judged` has the member and port of each requirement."""
    work = _Refit(system, scenario, judged)
    for table, apply in (("replace", work.replace), ("add", work.add), ("wire", work.wire)):
        names = [row.get("name", row.get("to")) for row in scenario[table]]
        for number, row in enumerate(scenario[table], 1):
            where = scenario.origins.get(f"{table}.{number}", "")
            try:
                if names[number - 1] in names[: number - 1]:
                    name = names[number - 1]
                    raise InputError(f"[[{table}]] has {name} twice.\nFix: remove one of them.")
                apply(row)
            except InputError as error:
                work.refusals.append(f"{where}{error}")
    return work.finish()


class _Refit:
    def __init__(
        self, system: System, scenario: Scenario, judged: Collection[tuple[str, str]]
    ) -> None:
        self.old, self.scenario, self.judged = system, scenario, judged
        self.members = {member.name: member for member in system.members}
        self.wires = {(wire.target, wire.input): wire for wire in system.wires}
        self.fittings: dict[str, Fitting] = {}
        self.tables: dict[str, str] = {}
        self.played: dict[str, dict[str, Unit]] = {}
        self.refusals: list[str] = []

    def replace(self, row: Mapping[str, Any]) -> None:
        name = row["name"].lower()
        if name not in self.members:
            raise InputError(
                f"There is no component {quoted(row['name'])} to replace.\n"
                f"Fix: use {alternatives(self.members)}."
            )
        old = self.members[name]
        old = dataclasses.replace(old, period_s=self._period_s(row, old.period_s))
        if row["file"].suffix.lower() == ".py":
            if row["ports"]:
                raise InputError(
                    f"{name} is a Python file, which has no `ports`.\nFix: remove them."
                )
            self.members[name] = with_controller(old, row["file"], _table(row, "parameters"))
            return
        read = {(w.source, w.output) for w in self.old.wires if w.output not in _DISPENSABLE}
        self._fit(
            old, row, {port for member, port in (*read, *self.judged) if member == name}, "replace"
        )

    def add(self, row: Mapping[str, Any]) -> None:
        name = row["name"]
        if name in (*self.members, "master") or not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.A):
            raise InputError(
                f"{quoted(name)} cannot name an added FMU.\n"
                "Fix: use letters, digits and underscores, and no name of another component."
            )
        period_s = self._period_s(row, self.old.tick_s)
        if not is_signal_file(row["file"]):
            self._fit(
                Member(name, Component(name, row["file"].name, period_s), period_s), row, (), "add"
            )
        elif row["parameters"]:
            raise InputError(f"{name} is a table, which has no `parameters`.\nFix: remove them.")
        else:
            times = period_s, self.scenario["duration"]
            played = player(name, row["file"], _table(row, "ports"), *times)
            self.members[name], self.played[name] = played

    def _period_s(self, row: Mapping[str, Any], default: float) -> float:
        if row["period"] is None:
            return default
        tick_s = self.old.tick_s
        ticks = round(row["period"] / tick_s)
        if not math.isclose(ticks * tick_s, row["period"], rel_tol=1e-9):
            raise InputError(
                f"The period of {row['name']} is {row['period']:g} s, which is not a whole number "
                f'of ticks ({tick_s:g} s).\nFix: use "{max(ticks, 1) * tick_s:g} s".'
            )
        return float(max(row["period"], tick_s))

    def _fit(
        self, old: Member, row: Mapping[str, Any], needed: Collection[str], table: str
    ) -> None:
        folder = unpack(row["file"], old.name)
        description = Description(
            row["file"], at_plain_path(folder) if is_python_fmu(folder) else folder
        )
        ports, parameters = _table(row, "ports"), _table(row, "parameters")
        self.tables[old.name] = table = row.get("table", table)
        self.fittings[old.name] = fitting = Fitting(
            *(old, description, ports, parameters, needed),
            interface=row["interface"],
            asked=self._asked_of(old.name),
            # A law's slot has been told its period by now.
            tick_s=self.old.tick_s if row["period"] is None and table != "law" else None,
        )
        self.members[old.name] = fitting.member
        if table == "replace" and fitting.member.period_s != old.period_s:
            own_s = fitting.member.period_s
            _warn(f"{old.name} steps every {own_s:g} s, as its FMU asks, not {old.period_s:g} s")

    def _asked_of(self, member: str) -> list[str]:
        """Return what wires and requirements name in a member, which may be part of an array."""
        wired = [row[end] for row in self.scenario["wire"] for end in ("from", "to")]
        judged = [
            row[end] or "" for row in self.scenario["requirement"] for end in ("signal", "minus")
        ]
        # A requirement counts a vector's elements by itself.
        named = wired + [name for name in judged if not re.search(r"\[\d+\]$", name)]
        return [name[len(member) + 1 :] for name in named if re.match(f"{member}[./]", name)]

    def wire(self, row: Mapping[str, Any]) -> None:
        # A port may be missing only because its FMU was refused, which is already reported.
        ends = {row[end].partition(".")[0] for end in ("from", "to")}
        if self.refusals and not ends <= set(self.members):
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
        ports = {
            f"{name}.{port.name}": (name, port)
            for name, member in self.members.items()
            for port in getattr(member.model, side)
        }
        member, _, own = address.partition(".")
        if member in self.fittings:
            address = f"{member}.{self.fittings[member].renamed.get(own, own)}"
        # A spreadsheet's headings come in any case.
        alike = [known for known in ports if fold(known) == fold(address)]
        address = alike[0] if len(alike) == 1 else address
        if address not in ports:
            guess = nearest(address, ports)
            raise InputError(
                f"[[wire]] names {quoted(address)}, which is none of the numeric {side}.\n"
                + (f"Fix: did you mean {guess}?" if guess else "Fix: write it as component.port.")
            )
        return ports[address]

    def _units(self, member: str, port: Variable) -> tuple[Unit, ...]:
        if member in self.fittings and port.name in self.fittings[member].units:
            return self.fittings[member].units[port.name]
        return (self.played.get(member, {}).get(port.name, Unit(port.unit)),) * port.size

    def finish(self) -> System:
        for name, fitting in self.fittings.items():
            if problems := [*fitting.problems, *self._loose_ends(name, fitting)]:
                assert fitting.member.user_fmu is not None
                listed = "".join(f"\n  - {printable(p)}" for p in problems[:_MOST_LISTED])
                more = f"\n  and {n} more" if (n := len(problems) - _MOST_LISTED) > 0 else ""
                self.refusals.append(
                    f"{fitting.member.user_fmu.path} does not fit as {name}:{listed}{more}\n"
                    + _FIT.format(table=self.tables[name])
                )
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

    def _unfed(self, name: str) -> list[str]:
        return [port for port in self.fittings[name].own_inputs if (name, port) not in self.wires]

    def _loose_ends(self, name: str, fitting: Fitting) -> Iterator[str]:
        wired = [port for port in fitting.unread if (name, port) in self.wires]
        if unread := [port for port in wired if port not in _DISPENSABLE]:
            yield from (f"it lacks the input {port}" for port in unread)
            # One of these may be the same input, misspelt.
            yield from (f"nothing feeds its input {quoted(port)}" for port in self._unfed(name))
        outputs = {port.name for port in fitting.member.model.outputs}
        for member, port in sorted(self.judged):
            if member == name and port in fitting.left_out and port not in outputs:
                yield f"ports.{port} is false, but a requirement is judged on it"

    def _warn(self) -> None:
        for name in self.fittings:
            if unfed := printable(", ".join(self._unfed(name))):
                _warn(f"nothing feeds these inputs of {name}, which keep their starts: {unfed}")
            if wireless := printable(", ".join(self.fittings[name].wireless)):
                kinds = "they are text, binary or clocked"
                _warn(f"these outputs of {name} are not recorded, as {kinds}: {wireless}")
        for old in self.old.members:
            if self.members[old.name] is old:
                continue
            missing = [p for p in old.parameters if p not in self.members[old.name].parameters]
            keys = [key for p in missing for key in _KEYS_BEHIND.get(p, [p] if "." in p else [])]
            keys += _KEYS_BUILT_IN.get(old.name.rstrip("12"), ())
            if lost := [key for key in keys if _is_given(self.scenario, key)]:
                _warn(
                    f"no effect on {old.name}, whose FMU has no such parameter: {', '.join(lost)}"
                )


def _is_given(scenario: Scenario, key: str) -> bool:
    return key in scenario and scenario.given(key)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def _table(row: Mapping[str, Any], field: str) -> dict[str, Any]:
    """Return `ports` or `parameters`, with the names that TOML splits at dots joined again."""
    if not isinstance(row[field] or {}, Mapping):
        raise InputError(
            f"`{field}` of {row['name']} is {quoted(row[field])}, which is not a table.\n"
            f"Fix: write it like {field} = {{ name = value }}."
        )
    return dict(_flat(row[field] or {}, ""))


def _flat(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
