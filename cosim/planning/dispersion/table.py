"""The scenario table `[dispersion]`, and the scenario of each run of a campaign."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cosim.planning import catalogue
from cosim.planning.dispersion.distributions import FIELDS, Distribution, read_distribution
from cosim.planning.dispersion.faults import counterpart
from cosim.planning.faults import without_idle_settings
from cosim.planning.laws.forms import python_settings
from cosim.planning.wiring import derived_seed
from cosim.scenario import Key, Scenario
from cosim.scenario.toml_text import from_toml_text
from cosim.scenario.units import BadValue
from cosim.scenario.values import fold, nearest, printable, quoted
from orbit.errors import InputError

_FIXED = ("seed", "name", "description", "mission", "fidelity")
_FIELD_NAMES = {"distribution", *(name for names in FIELDS.values() for name in names)}
_ROW = re.compile(r"(\w+)\.(\d+)\.(\w+)(?:\.(\w+))?")


def read_dispersion(scenario: Scenario) -> dict[str, Distribution]:
    """Return the distribution of each dispersed key, or raise `InputError` with every problem."""
    table = scenario["dispersion"] or {}
    if not isinstance(table, Mapping):
        raise scenario.error("dispersion", "is not a table", "start it with a line [dispersion]")
    if not table:
        return {}
    targets = _targets(scenario)
    folder = scenario.folders.get("dispersion", Path.cwd())
    found, problems = {}, []
    for name, stated in _entries(table, targets).items():
        try:
            if stated is False or str(stated).lower() == "false":
                continue
            if name in targets:
                key, centre = targets[name]
                found[key.name] = read_distribution(key, stated, centre, folder)
            elif not _of_other_fidelity(scenario, name):
                raise _not_a_target(name, scenario, targets)
        except BadValue as bad:
            shown = f"dispersion.{printable(name)[:200]}"
            problems.append(str(scenario.error(shown, bad.cause, bad.fix)))
    if problems:
        raise InputError("\n".join(problems[:30]))
    return dict(sorted(found.items()))


def _targets(scenario: Scenario) -> dict[str, tuple[Key, Any]]:
    """Return each key that can be drawn, with its value. `fault.2.start` is one of a table."""
    targets = {}
    for name, key in scenario.declared.items():
        if key.kind not in ("tables", "raw") and name not in _FIXED:
            # A list of any length keeps the scenario's.
            sized = dataclasses.replace(key, default=scenario[name], each=0) if key.each else key
            targets[fold(name)] = sized, scenario[name]
        for number, row in enumerate(scenario[name] if key.kind == "tables" else (), 1):
            for field in (field for field in key.fields if field.kind != "raw"):
                place = f"{name}.{number}.{field.name}"
                most = scenario["duration"] if field.name == "start" else field.maximum
                key_of_row = dataclasses.replace(field, name=place, maximum=most)
                targets[fold(place)] = key_of_row, row[field.name]
    for number, row in enumerate(scenario["law"], 1):
        for name, value in python_settings(row).items():
            place = f"law.{number}.parameters.{name}"
            targets[fold(place)] = Key(place, "Of the Python law", default=value), value
    return targets


def _entries(table: Mapping[str, Any], targets: Mapping[str, Any]) -> dict[str, Any]:
    """Return what is stated for each target. A whole table replaces; a single field amends."""
    entries, amendments = {}, []
    for name, value in _flat(table, targets, ""):
        target, _, field = name.rpartition(".")
        if name not in targets and field in _FIELD_NAMES and target:
            amendments.append((target, field, value))
        else:
            entries[name] = value
    for target, field, value in amendments:
        stated = entries.get(target)
        entries[target] = {**(stated if isinstance(stated, Mapping) else {}), field: value}
    return entries


def _flat(
    table: Mapping[str, Any], targets: Mapping[str, Any], prefix: str
) -> Iterator[tuple[str, Any]]:
    for written, stated in table.items():
        inline = str(stated).lstrip().startswith(("{", "["))
        name, value = fold(f"{prefix}{written}"), from_toml_text(stated) if inline else stated
        if isinstance(value, Mapping) and name not in targets and len(name) < 200:
            yield from _flat(value, targets, f"{name}.")
        else:
            yield name, value


def _of_other_fidelity(scenario: Scenario, name: str) -> bool:
    pairs = (pair for pair in catalogue.MISSIONS if pair[0] == scenario["mission"])
    return name not in scenario and any(name in map(fold, catalogue.keys(*pair)) for pair in pairs)


def _not_a_target(name: str, scenario: Scenario, targets: Mapping[str, Any]) -> BadValue:
    if name in scenario:
        fix = "each run has its own seed already" if name == "seed" else "remove it"
        return BadValue(f"cannot be drawn, as {quoted(name)} is fixed for a campaign", fix)
    guess = nearest(name, targets)
    fix = f"did you mean {guess}" if guess else "`dragfree new FILE.toml` lists the keys"
    return BadValue("names no key of this scenario", fix)


def draw(dispersion: Mapping[str, Distribution], seed: int, run: int) -> dict[str, Any]:
    """Return a run's values. Each depends on the seed, the run and its own entry alone.

    Only a fault's target depends on its kind too.
    """
    entries, drawn = dict(dispersion), {}
    for name in sorted(entries):
        fractions = [_fraction(f"{seed}/{run}/{name}/{k}") for k in range(entries[name].size)]
        drawn[name] = entries[name].draw(fractions)
        entries |= counterpart(dispersion, name, drawn[name])
    return {name: drawn[name] for name in dispersion}


def _fraction(label: str) -> float:
    bits = int.from_bytes(hashlib.sha256(label.encode()).digest()[:6], "big")
    return (bits + 0.5) / 2**48


def scenario_of_run(scenario: Scenario, run: int, drawn: Mapping[str, Any]) -> Scenario:
    """Return the campaign's scenario with a run's seed and values, and nothing left to draw."""
    settings: dict[str, Any] = {
        **scenario,
        "name": f"{scenario.name}, run {run}",
        "seed": derived_seed(scenario["seed"], f"run {run}"),
        "dispersion": None,
    }
    rekinded = []
    for name, value in drawn.items():
        if name not in settings and (place := _ROW.fullmatch(name)):
            rows = [dict(row) for row in settings[place[1]]]
            row, field, entry = rows[int(place[2]) - 1], place[3], place[4]
            row[field] = {**(row[field] or {}), entry: value} if entry else value
            if (place[1], field) == ("fault", "kind"):
                rekinded.append(int(place[2]) - 1)
            settings[place[1]] = tuple(rows)
        else:
            settings[name] = value
    if rekinded:
        settings["fault"] = tuple(
            without_idle_settings(row) if k in rekinded else row
            for k, row in enumerate(settings["fault"])
        )
    return dataclasses.replace(scenario, settings=settings)
