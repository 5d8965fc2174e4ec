"""The scenario table `[dispersion]`, and the scenario of each run of a campaign."""

import contextlib
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from cosim.planning import catalogue
from cosim.planning.faults import can_strike, without_idle_settings
from cosim.planning.planner import load_scenario, plan
from cosim.planning.requirements import own_requirement
from cosim.planning.rows import read_each
from cosim.planning.user_fmus.controllers import python_settings
from cosim.planning.user_fmus.description import Description
from cosim.planning.user_fmus.fitting import number_parameter
from cosim.planning.vehicle import derived_seed
from cosim.scenario import Key, Scenario
from cosim.scenario.load import split_inertia
from cosim.scenario.names import KeyPath, flatten
from cosim.scenario.units import BadValue, read_quantity, split_quantity
from cosim.scenario.values import (
    alternatives,
    fold,
    limits_text,
    list_items,
    nearest,
    printable,
    quoted,
    read_value,
    write_value,
)
from fmus import Controller, Law
from orbit.errors import DataWarning

FIELDS = {
    "normal": ("sigma", "mean", "low", "high"),
    "uniform": ("low", "high", "half_width"),
    "log-uniform": ("low", "high"),
    "choice": ("values",),
}
_WIDTHS = ("sigma", "half_width")
_EXAMPLE = 'write it like { distribution = "normal", sigma = 0.1 }'
_STANDARD = NormalDist()


class Target(NamedTuple):
    """What a distribution draws: the key that reads its values, and the scenario's own value."""

    key: Key
    centre: object
    in_unit: Callable[[object], object] = lambda quantity: quantity
    """Converts what only a user's FMU knows the unit of."""


@dataclass(frozen=True)
class Distribution:
    """How one key is drawn. `fields` are in the key's unit; `centre` is the scenario's value."""

    key: Key
    kind: str
    fields: Mapping[str, Any]
    centre: object

    @property
    def follows_scenario(self) -> bool:
        """Whether the scenario's own value has any effect."""
        return "half_width" in self.fields or (self.kind == "normal" and "mean" not in self.fields)

    @property
    def size(self) -> int:
        """The number of independent draws: one for each element of a vector."""
        return 1 if self.kind == "choice" else np.size(self.key.default)

    def draw(self, fractions: list[float]) -> object:
        """Return the value at these quantiles, each strictly between 0 and 1."""
        if self.kind == "choice":
            return self.fields["values"][int(fractions[0] * len(self.fields["values"]))]
        if self.key.kind == "epoch":
            low, high = self.fields["low"], self.fields["high"]
            return low.plus(math.floor(fractions[0] * high.seconds_since(low)))
        values = [self._quantile(k, fraction) for k, fraction in enumerate(fractions)]
        return tuple(values) if isinstance(self.key.default, tuple) else values[0]

    def extremes(self) -> list[object]:
        """Return the values that a bounded distribution is sure to come to, or close to."""
        if self.kind == "choice":
            return list(self.fields["values"])
        ends = () if self.kind == "normal" else (1e-9, 1 - 1e-9)
        return [self.draw([end] * self.size) for end in ends]

    def element(self, field: str, k: int, default: object = None) -> Any:
        """Return a field for one element of the key."""
        value = self.fields.get(field, default)
        return value[k] if isinstance(value, tuple) else value

    def bounds(self, k: int) -> tuple[Any, Any]:
        """Return the range of one element. A normal distribution is cut off there."""
        if "half_width" in self.fields:
            centre, width = self.element("mean", k, self.centre), self.element("half_width", k)
            return centre - width, centre + width
        return self.element("low", k, self.key.minimum), self.element("high", k, self.key.maximum)

    def _quantile(self, k: int, fraction: float) -> float:
        low, high = self.bounds(k)
        whole = self.key.kind == "whole"
        if self.kind == "normal":
            value, sigma = self.element("mean", k, self.centre), self.element("sigma", k)
            if sigma:
                first, last = (_STANDARD.cdf((end - value) / sigma) for end in (low, high))
                inside = min(max(first + fraction * (last - first), 1e-16), 1 - 1e-16)
                value += sigma * _STANDARD.inv_cdf(inside)
        elif self.kind == "log-uniform":
            value = low * (high / low) ** fraction
        else:
            value = low - whole / 2 + fraction * (high - low + whole)
        value = min(max(value, low), high)
        return round(value) if whole else float(value)

    def written(self) -> dict[str, object]:
        """Return the table that reads back as this distribution, from any folder."""

        def text(value: object) -> object:
            is_kept = isinstance(value, Path) or self.key.kind == "tables"
            return value if is_kept else write_value(self.key, value)

        fields = self.fields.items()
        stated = {name: [*map(text, v)] if name == "values" else text(v) for name, v in fields}
        return {"distribution": self.kind, **stated}


def _read_distribution(scenario: Scenario, path: KeyPath, table: object) -> Distribution:
    """Check one entry of `[dispersion]`, or raise a `BadValue` that reads on from its name."""
    if not isinstance(table, Mapping):
        raise BadValue(f"is {quoted(table)}, which is not a table", _EXAMPLE)
    stated = {fold(name): value for name, value in table.items()}
    named = stated.pop("distribution", None)
    kind = fold(str(named)).replace("_", "-")
    if kind not in FIELDS:
        cause = "names no distribution" if named is None else f"has the unknown {quoted(named)}"
        raise BadValue(cause, f"set distribution to {alternatives(FIELDS)}")
    if unknown := [name for name in stated if name not in FIELDS[kind]]:
        cause = f"has {quoted(unknown[0])}, which a {kind} distribution does not take"
        raise BadValue(cause, f"use {alternatives(FIELDS[kind])}")
    if kind == "choice":
        target = Target(key_of_values(scenario, path, stated.get("values")), None)
    else:
        target = number_at(scenario, path)
    key, is_span = target.key, kind == "uniform" and "half_width" not in stated
    is_number = key.kind in ("quantity", "whole") or (key.kind == "epoch" and is_span)
    if kind != "choice" and not is_number:
        dates = ', or "uniform" with low and high' if key.kind == "epoch" else ""
        raise BadValue("is not a number", f'use the distribution "choice"{dates}')
    if kind == "uniform" and set(stated) not in ({"low", "high"}, {"half_width"}):
        raise BadValue("has no clear range", "give low and high, or half_width alone")
    needed = {"normal": ["sigma"], "uniform": []}.get(kind, FIELDS[kind])
    if missing := [name for name in needed if name not in stated]:
        raise BadValue(f"lacks {missing[0]}", f"a {kind} distribution needs {' and '.join(needed)}")
    folder = scenario.folders.get("dispersion", Path.cwd())
    fields = {name: _read_field(target, name, value, folder) for name, value in stated.items()}
    distribution = Distribution(key, kind, fields, target.centre)
    if distribution.follows_scenario and target.centre is None:
        raise BadValue("spreads about a key that has no value", "give the key a value")
    for k in range(0 if kind == "choice" else distribution.size):
        _check_range(distribution, k)
    return distribution


def key_of_values(scenario: Scenario, path: KeyPath, values: object) -> Key:
    """Return the key that reads listed values. An inertia matrix sets two keys, so it stays raw."""
    is_matrix = f"{path.name}_products" in scenario and any(map(split_inertia, list_items(values)))
    return replace(path.key, kind="raw") if is_matrix else path.key


def number_at(scenario: Scenario, path: KeyPath) -> Target:
    """Return how a place reads numbers. A bound or a parameter learns that from what it is of."""
    key, centre = path.key, path.value_in(scenario)
    field = path.field.name if path.field else ""
    if field == "start":
        return Target(replace(key, maximum=scenario["duration"]), centre)
    if key.each:  # A list of any length keeps the scenario's.
        return Target(replace(key, default=centre, each=0), centre)
    if not (field == "bound" or (field == "parameters" and path.entry)):
        return Target(key, centre)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        system = plan(scenario).system
    if field == "bound":
        bound = own_requirement(scenario, system, path.row)
        return Target(Key(key.name, "", unit=bound.unit, minimum=0), bound.bound)
    row = scenario[path.root.name][path.row - 1]
    file, stated = row["file"], flatten(row["parameters"] or {})
    if file.suffix.lower() == ".py":
        own = python_settings(file, Law if path.root.name == "law" else Controller, stated)
        if path.entry in own:
            return Target(Key(key.name, "", default=own[path.entry]), own[path.entry])
    elif zipfile.is_zipfile(file) and file.suffix.lower() != ".npz":
        name = row.get("name", path.root.name)
        found, value, in_unit = number_parameter(Description(file, name), stated, path.entry)
        # What the mission passes to an FMU of the same name takes the place of its start value.
        passed = {p for m in system.members if m.name == name.lower() for p in m.parameters}
        is_passed = centre is None and path.entry.partition("[")[0] in passed
        return Target(replace(found, name=key.name), None if is_passed else value, in_unit)
    raise BadValue(f"names no parameter of {file.name}", "correct or remove it")


def _read_field(target: Target, name: str, value: object, folder: Path) -> object:
    key = replace(target.key, required=True, optional=False)
    if name in _WIDTHS:
        key = replace(key, minimum=0, maximum=math.inf)

    def converted(item: object) -> object:
        unit = split_quantity(item, key.unit)[1] if name in _WIDTHS and key.unit != "s" else ""
        # A width is a difference, so 5 degC is 5 K.
        if unit and (zero := read_quantity(target.in_unit(f"0 {unit}"), key.unit)):
            return read_quantity(target.in_unit(item), key.unit) - zero
        return target.in_unit(item)

    choices = value if isinstance(value, list) else []
    if name == "values" and not choices:
        raise BadValue(f"has values = {quoted(value)}", "give a list of at least one value")
    try:
        if name == "values":
            return [read_value(target.key, item, folder) for item in choices]
        if not isinstance(key.default, tuple):
            return read_value(key, converted(value), folder)
        items = list_items(value) if choices or "," in str(value) else [value] * len(key.default)
        return read_value(key, list(map(converted, items)), folder)
    except BadValue as bad:
        raise BadValue(f"has {name} = {quoted(value)}, {bad.cause}", bad.fix) from None


def _check_range(distribution: Distribution, k: int) -> None:
    key, (low, high) = distribution.key, distribution.bounds(k)
    if (high.seconds_since(low) if key.kind == "epoch" else high - low) < 0:
        raise BadValue("has its low above its high", "swap them")
    if key.kind == "epoch":
        return
    if low < key.minimum or high > key.maximum:
        cause = f"reaches from {low:g} to {high:g}, but the key must be {limits_text(key)}"
        raise BadValue(cause, "narrow half_width, or give low and high in its place")
    if distribution.kind == "log-uniform" and low <= 0:
        raise BadValue("is log-uniform, but its low is not above zero", "raise low")
    mean = distribution.element("mean", k, distribution.centre)
    if distribution.kind == "normal" and not low <= mean <= high:
        raise BadValue(f"has its mean, {mean:g}, outside low and high", "widen them, or set mean")


_FIXED = ("seed", "name", "description", "mission", "fidelity", "dispersion")
_FIELD_NAMES = {"distribution", *(name for names in FIELDS.values() for name in names)}


def read_dispersion(scenario: Scenario) -> dict[str, Distribution]:
    """Return the distribution of each dispersed key, or raise `InputError` with every problem."""
    table = scenario["dispersion"] or {}
    if not isinstance(table, Mapping):
        raise scenario.error("dispersion", "is not a table", "start it with a line [dispersion]")
    found, entries = dict[str, Distribution](), _entries(table, scenario)

    def add(name: str) -> None:
        try:
            if str(entries[name]).lower() != "false" and (path := _path(scenario, name)):
                found[path.name] = _read_distribution(scenario, path, entries[name])
        except BadValue as bad:
            shown = f"dispersion.{printable(name)[:200]}"
            raise scenario.error(shown, bad.cause, bad.fix) from None

    read_each(add, entries)
    return dict(sorted(found.items()))


def _path(scenario: Scenario, name: str) -> KeyPath | None:
    """Return the place that is drawn, or None for a key of another fidelity of the mission."""
    try:
        path = scenario.find(name)
    except BadValue as bad:
        raise BadValue(f"names no key of this scenario, {bad.cause}", bad.fix) from None
    if path is None:
        pairs = (pair for pair in catalogue.MISSIONS if pair[0] == scenario["mission"])
        if any(name.partition("[")[0] in catalogue.keys(*pair) for pair in pairs):
            return None
        guess = nearest(name, scenario)
        fix = f"did you mean {guess}" if guess else "`dragfree new FILE.toml` lists the keys"
        raise BadValue("names no key of this scenario", fix)
    if path.name in _FIXED:
        fix = "each run has its own seed already" if name == "seed" else "remove it"
        raise BadValue(f"cannot be drawn, as {quoted(name)} is fixed for a campaign", fix)
    return path


def _entries(table: Mapping[str, object], scenario: Scenario) -> dict[str, object]:
    """Return what is stated for each path. A whole table replaces; a single field amends."""

    def spelt(name: str) -> str:
        with contextlib.suppress(BadValue):
            if path := scenario.find(name):
                return path.name
        return fold(name)

    entries, amendments = {}, []
    for name, value in _flat(table):
        target, _, field = name.rpartition(".")
        if target and _is_field(field, value):
            amendments.append((spelt(target), fold(field), value))
        else:
            entries[spelt(name)] = value
    for target, field, value in amendments:
        stated = entries.get(target)
        entries[target] = {**(stated if isinstance(stated, Mapping) else {}), field: value}
    return entries


def _is_field(name: str, value: object) -> bool:
    """Tell a field of a distribution from a parameter of a user's FMU that has the same name."""
    return fold(name) in _FIELD_NAMES and not isinstance(value, Mapping) and value is not False


def _flat(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield dotted names, down to the tables that are distributions."""
    for name, value in table.items():
        if isinstance(value, Mapping) and value and not any(map(_is_field, value, value.values())):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def draw(dispersion: Mapping[str, Distribution], seed: int, run: int) -> dict[str, object]:
    """Return a run's values. Each depends on the seed, the run and its own entry alone.

    Only a fault's target depends on its kind too.
    """
    entries, drawn = dict(dispersion), {}
    for name in sorted(entries):
        words = (derived_seed(seed, f"{run}/{name}/{k}") for k in range(entries[name].size))
        drawn[name] = entries[name].draw([(word + 0.5) / 2**48 for word in words])
        entries |= counterpart(dispersion, name, drawn[name])
    return {name: drawn[name] for name in dispersion}


def scenario_of_run(scenario: Scenario, run: int, drawn: Mapping[str, object]) -> Scenario:
    """Return the campaign's scenario with a run's seed and values, and nothing left to draw."""
    # Whole tables and inertia matrices are still as they were written, and are read as by `--set`.
    keys = {name for name, key in scenario.declared.items() if key.kind in ("tables", "quantity")}
    unread = {n: v for n, v in drawn.items() if n in keys and isinstance(v, list | dict | str)}
    scenario = load_scenario(scenario, unread)
    seed, title = derived_seed(scenario["seed"], f"run {run}"), f"{scenario.name}, run {run}"
    settings: dict[str, Any] = {**scenario, "name": title, "seed": seed, "dispersion": None}
    for path in filter(None, (scenario.find(name) for name in drawn if name not in unread)):
        path.put(settings, drawn[path.name])
    # A fault of another kind has no use for some fields of the kind that the scenario states.
    settings["fault"] = tuple(
        without_idle_settings(row) if f"fault.{number}.kind" in drawn else row
        for number, row in enumerate(settings["fault"], 1)
    )
    return replace(scenario, settings=settings)


def counterpart(
    dispersion: Mapping[str, Distribution], name: str, value: Any
) -> dict[str, Distribution]:
    """Return the choices of a fault's target that suit this kind, or of its kind for a target.

    It is empty unless `name` is one of the two, and both are drawn. Where none suits, all are
    kept, so that planning the run says what is wrong.
    """
    row, _, field = name.rpartition(".")
    other = f"{row}.target" if field == "kind" else f"{row}.kind"
    if not row.startswith("fault.") or field not in ("kind", "target") or other not in dispersion:
        return {}
    values, inputs = dispersion[other].fields["values"], catalogue.fault_inputs()
    pairs = {v: (value, v) if field == "kind" else (v, value) for v in values}
    suited = [v for v in values if can_strike(*pairs[v], inputs)]
    return {other: replace(dispersion[other], fields={"values": suited or values})}
