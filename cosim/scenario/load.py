"""From a file, its bases and the overrides to a checked scenario, with all errors at once."""

import itertools
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cosim.scenario.files import BUILT_IN_LABEL, Layer, read_chain
from cosim.scenario.inertia import split_inertia
from cosim.scenario.keys import selecting_keys, split_cell
from cosim.scenario.resolved import Scenario
from cosim.scenario.toml_text import from_toml_text
from cosim.scenario.units import BadValue
from cosim.scenario.values import alternatives, fold, nearest, printable, quoted, read_value
from fmus.keys import Key
from orbit.errors import DataWarning, InputError

_MOST_PROBLEMS = 30


def read_scenario(
    source: str | Path | Scenario,
    overrides: Mapping[str, Any],
    missions: Collection[tuple[str, str]],
    keys_of: Callable[[str, str], Mapping[str, Key]],
) -> Scenario:
    """Read a scenario of one of these missions and fidelities, whose keys `keys_of` gives."""
    if isinstance(source, Scenario) and not overrides:
        return source
    layers = [_as_layer(source)] if isinstance(source, Scenario) else read_chain(source)
    for base in layers[:-1]:
        base.take("name")
        base.take("description")
    stem = printable(layers[-1].stem)
    layers.append(Layer("", Path.cwd(), dict(overrides)))

    # These two keys decide which others there are.
    chooser = _Reader({key.name: key for key in selecting_keys(missions)})
    for layer in layers:
        chooser.read(layer, skip_unknown=True)
    chooser.raise_problems()
    mission, fidelity = chooser.settings["mission"], chooser.settings["fidelity"]
    if (mission, fidelity) not in missions:
        offered = alternatives(pair[1] for pair in missions if pair[0] == mission)
        raise InputError(
            f'fidelity is "{fidelity}", which mission {mission} does not have.\nFix: use {offered}.'
        )

    def others() -> Iterator[tuple[str, Mapping[str, Key]]]:
        # On demand, and this mission's first: listing a mission's keys declares its FMUs.
        for pair in sorted(missions, key=lambda pair: pair[0] != mission):
            yield pair[0], keys_of(*pair)

    reader = _Reader(keys_of(mission, fidelity), mission, others)
    if isinstance(source, Scenario):
        reader.origins, reader.folders = dict(source.origins), dict(source.folders)
    for layer in layers:
        reader.problems += layer.problems
        reader.read(layer)
    reader.raise_problems()
    if reader.idle:
        warnings.warn(
            f'no effect at fidelity "{fidelity}": {", ".join(reader.idle)}',
            DataWarning,
            stacklevel=3,
        )
    reader.settings["name"] = reader.settings["name"] or stem
    return Scenario(reader.keys, reader.settings, reader.origins, reader.folders)


def _as_layer(scenario: Scenario) -> Layer:
    table = scenario.written()
    if scenario["epoch"] is None:
        table.pop("epoch", None)
    return Layer("", Path.cwd(), table, stem=scenario.name)


class _Reader:
    """Gathers values layer by layer, and problems along with them."""

    def __init__(
        self,
        keys: Mapping[str, Key],
        mission: str = "",
        others: Callable[[], Iterable[tuple[str, Mapping[str, Key]]]] = tuple,
    ) -> None:
        self.keys = keys
        self.mission = mission
        self.others = others
        self.folded = {fold(name): key for name, key in keys.items()}
        self.settings: dict[str, Any] = {
            n: () if k.kind == "tables" else k.default for n, k in keys.items()
        }
        self.origins: dict[str, str] = {}
        self.folders: dict[str, Path] = {}
        self.problems: list[str] = []
        self.idle: list[str] = []

    def read(self, layer: Layer, skip_unknown: bool = False) -> None:
        seen, edits = set(), []
        for name, value in self._with_matrices(layer):
            key = self.folded.get(fold(name))
            if len(self.problems) > _MOST_PROBLEMS:
                return
            if key is None and (cell := self._cell(name)):
                edits.append((*cell, value))
            elif key is None:
                if not skip_unknown:
                    self._unknown(layer, name, value)
            elif key.name in seen and key.kind != "raw":
                self.problems.append(
                    f"{layer.where(name)}{key.name} is given twice.\nFix: remove one of them."
                )
            else:
                seen.add(key.name)
                self._set(layer, key, value)
        for edit in edits:
            self._edit(layer, *edit)

    def raise_problems(self) -> None:
        if self.problems:
            more = ["... and more."] if len(self.problems) > _MOST_PROBLEMS else []
            raise InputError("\n".join(self.problems[:_MOST_PROBLEMS] + more))

    def _with_matrices(self, layer: Layer) -> Iterator[tuple[str, Any]]:
        """Yield a layer's entries. An inertia matrix becomes its moments and its products."""
        for name, value in self._entries(layer.table):
            products = f"{fold(name)}_products"
            try:
                parts = split_inertia(value) if products in self.folded else None
            except BadValue as bad:
                self.problems.append(f"{layer.where(name)}{name} is {quoted(value)}, {bad}")
                continue
            yield from zip((name, products), parts, strict=True) if parts else [(name, value)]

    def _entries(self, table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Flatten tables into dotted names, down to the declared keys."""
        for written, value in table.items():
            name = f"{prefix}{written}"
            head, _, rest = name.partition(".")
            owner = self.folded.get(fold(head))
            if rest and owner is not None and owner.kind == "raw":
                yield head, {rest: value}
            elif isinstance(value, Mapping) and self._is_branch(name, value):
                yield from self._entries(value, f"{name}.")
            else:
                yield name, value

    def _is_branch(self, name: str, table: Mapping[str, Any]) -> bool:
        """Tell a table of further keys from the value of a key. `fault.1.start` has two."""
        if key := self.folded.get(fold(name)):
            return key.kind == "tables" and bool(table) and all(str(n).isdecimal() for n in table)
        return len(name) < 200

    def _cell(self, name: str) -> tuple[Key, str, str] | None:
        """Split a name such as `law.1.parameters.gain` into its list, its row and the rest."""
        head, row, rest = split_cell(name)
        key = self.folded.get(fold(head))
        return (key, row, rest) if key and key.kind == "tables" else None

    def _edit(self, layer: Layer, key: Key, row: str, rest: str, value: Any) -> None:
        """Change one field of a table that this layer or an earlier one has given."""
        rows, shown = list(self.settings[key.name]), f"{key.name}.{row}.{rest}".rstrip(".")
        name, _, inner = rest.partition(".")
        field = next((field for field in key.fields if fold(field.name) == fold(name)), None)
        number = int(row) if row.isdecimal() and len(row) < 9 else 0
        if not 1 <= number <= len(rows):
            fix = (
                f"count them from 1, as in {key.name}.1.{(field or key.fields[0]).name}"
                if rows
                else f"add one to the file, or with --set '{key.name}=[{{...}}]'"
            )
            cause = f"but the scenario has {len(rows)} [[{key.name}]]"
        elif field is None or (inner and field.kind != "raw"):
            guess = nearest(name, rows[0])
            cause = f"but [[{key.name}]] has no key {quoted(rest)}"
            fix = f"did you mean {guess}" if guess else f"end it in {alternatives(rows[0])}"
        else:
            if field.kind == "raw":
                value = _with_entry(rows[number - 1][field.name], inner, from_toml_text(value))
            read = self._value(layer, field, shown, shown, value)
            rows[number - 1] = {**rows[number - 1], field.name: read}
            self.settings[key.name] = tuple(rows)
            self.origins[f"{key.name}.{number}.{field.name}"] = layer.where(shown)
            return
        self.problems.append(
            f"{layer.where(shown)}{quoted(shown)[1:-1]} is set, {cause}.\nFix: {fix}."
        )

    def _set(self, layer: Layer, key: Key, value: Any) -> None:
        if key.kind in ("tables", "raw"):
            value = from_toml_text(value)
        if key.kind == "tables":
            self._add_tables(layer, key, value)
        elif isinstance(value, Mapping) and value and isinstance(self.settings[key.name], Mapping):
            self.settings[key.name] = {**self.settings[key.name], **value}
        else:
            self.settings[key.name] = self._value(layer, key, key.name, key.name, value)
        if layer.label or not layer.stem:
            self.origins[key.name] = layer.where(key.name)
            self.folders[key.name] = layer.folder

    def _value(self, layer: Layer, key: Key, place: str, shown: str, value: Any) -> Any:
        try:
            return read_value(key, value, layer.folder)
        except BadValue as bad:
            self.problems.append(f"{layer.where(place)}{shown} is {quoted(value)}, {bad}")
            return None

    def _add_tables(self, layer: Layer, key: Key, tables: Any) -> None:
        """Add to the tables of the base. One with the same name is replaced; `[]` drops all."""
        tables = [tables] if isinstance(tables, Mapping) else tables
        if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
            self.problems.append(
                f"{layer.where(key.name)}{key.name} is {quoted(tables)}, which is not a table.\n"
                f"Fix: start each one with a line [[{key.name}]]."
            )
            return
        added = [
            (self._row(layer, key, number, table), layer.where(f"{key.name}.{number}"))
            for number, table in enumerate(tables, 1)
        ]
        names = {row.get("name") for row, _ in added} - {None}
        kept = [
            (row, self.origins.get(f"{key.name}.{number}", ""))
            for number, row in enumerate(self.settings[key.name], 1)
            if added and row.get("name") not in names
        ]
        self.settings[key.name] = tuple(row for row, _ in kept + added)
        if layer.label or not layer.stem:
            for number, (_, origin) in enumerate(kept + added, 1):
                self.origins[f"{key.name}.{number}"] = origin

    def _row(self, layer: Layer, key: Key, number: int, table: Mapping[str, Any]) -> dict[str, Any]:
        fields = {fold(field.name): field for field in key.fields}
        row = {field.name: field.default for field in key.fields}
        place = f"{key.name}.{number}"
        for name, value in table.items():
            if field := fields.get(fold(name)):
                shown = f"{key.name}.{field.name}"
                row[field.name] = self._value(layer, field, f"{place}.{name}", shown, value)
            else:
                guess = nearest(name, row)
                self.problems.append(
                    f"{layer.where(f'{place}.{name}')}[[{key.name}]] has no key {quoted(name)}.\n"
                    + (f"Fix: did you mean {guess}?" if guess else f"Fix: use {', '.join(row)}.")
                )
        stated = set(map(fold, table))
        for field in key.fields:
            if field.required and fold(field.name) not in stated:
                self.problems.append(
                    f"{layer.where(place)}[[{key.name}]] lacks {field.name}.\n"
                    f"Fix: add it ({field.description})."
                )
        return row

    def _unknown(self, layer: Layer, name: str, value: Any) -> None:
        for _, keys in itertools.takewhile(lambda pair: pair[0] == self.mission, self.others()):
            for other in (key for key in keys.values() if fold(key.name) == fold(name)):
                origin = layer.label or (self.origins.get(other.name, "") if layer.stem else "")
                changed = self._value(layer, other, name, other.name, value) != other.default
                if changed and not origin.startswith(BUILT_IN_LABEL):
                    self.idle.append(other.name)
                return
        members = [known for known in self.keys if fold(known).startswith(f"{fold(name)}.")]
        guess = nearest(name, ["base", "format_version", *self.keys])
        if fold(name) in ("base", "format_version"):
            fix = "state it once, at the top of a scenario file."
        elif owners := [mission for mission, keys in self.others() if name in keys]:
            fix = f"remove it, or start from a scenario of mission {owners[0]}."
        elif members:
            fix = f"it is a table; set one of its keys, such as {members[0]}."
        elif guess and "." in name and "." not in guess and fold(name).endswith(f".{guess}"):
            fix = f"did you mean {guess}? In a file it must stand above the first [table]."
        elif guess:
            fix = f"did you mean {guess}?"
        else:
            fix = "remove it. `dragfree new FILE.toml` writes a file with every key."
        self.problems.append(
            f"{layer.where(name)}{quoted(name)[1:-1]} is not a key of mission "
            f"{self.mission}.\nFix: {fix}"
        )


def _with_entry(table: Any, name: str, value: Any) -> Any:
    """Return a raw table with a dotted name set, at whatever depth TOML has put that name."""
    if not name:
        return value
    entries = dict(table) if isinstance(table, Mapping) else {}
    head, _, rest = name.partition(".")
    if rest and isinstance(entries.get(head), Mapping):
        return entries | {head: _with_entry(entries[head], rest, value)}
    return entries | {name: value}
