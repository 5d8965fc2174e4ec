"""From a file, its bases and the overrides to a checked scenario, with all errors at once."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cosim.migrations import former_defaults
from cosim.scenario.files import BUILT_IN_LABEL, Layer, read_chain
from cosim.scenario.keys import selecting_keys
from cosim.scenario.names import find_key
from cosim.scenario.resolved import Scenario
from cosim.scenario.toml_text import from_toml_text, plain
from cosim.scenario.units import BadValue, read_quantity
from cosim.scenario.values import alternatives, fold, nearest, printable, quoted, read_value
from fmus.keys import Key
from orbit.errors import DataWarning, InputError

_MOST_PROBLEMS = 30
_PRODUCTS = {"xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


def read_scenario(
    source: str | Path | Scenario,
    overrides: Mapping[str, object],
    missions: Collection[tuple[str, str]],
    keys_of: Callable[[str, str], Mapping[str, Key]],
) -> Scenario:
    """Read a scenario of one of these missions and fidelities, whose keys `keys_of` gives."""
    if isinstance(source, Scenario) and not overrides:
        return source
    layers = [_as_layer(source)] if isinstance(source, Scenario) else read_chain(source)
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
    former = former_defaults(layers[0].version, layers[0].table, mission)
    reader.read(Layer("", Path.cwd(), former, stem=stem), skip_unknown=True)
    for base in layers[:-2]:
        base.take("name")
        base.take("description")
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
    hashes = source.hashes if isinstance(source, Scenario) else {}
    return Scenario(reader.keys, reader.settings, reader.origins, reader.folders, hashes)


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
        seen, parts = set(), []
        for name, value in self._with_matrices(layer):
            key = self.folded.get(fold(name))
            if len(self.problems) > _MOST_PROBLEMS:
                return
            if key is None:
                parts.append((name, value))
            elif key.name in seen and key.kind != "raw":
                self.problems.append(
                    f"{layer.where(name)}{key.name} is given twice.\nFix: remove one of them."
                )
            else:
                seen.add(key.name)
                self._set(layer, key, value)
        # These come last, as they may change a table or a vector that this layer gives.
        for name, value in parts:
            if len(self.problems) <= _MOST_PROBLEMS and not skip_unknown:
                self._set_part(layer, name, value)

    def raise_problems(self) -> None:
        if self.problems:
            more = ["... and more."] if len(self.problems) > _MOST_PROBLEMS else []
            raise InputError("\n".join(self.problems[:_MOST_PROBLEMS] + more))

    def _with_matrices(self, layer: Layer) -> Iterator[tuple[str, object]]:
        """Yield a layer's entries. An inertia matrix becomes its moments and its products."""
        for name, value in self._entries(layer.table):
            products = f"{fold(name)}_products"
            try:
                parts = split_inertia(value) if products in self.folded else None
            except BadValue as bad:
                self.problems.append(f"{layer.where(name)}{name} is {quoted(value)}, {bad}")
                continue
            yield from zip((name, products), parts, strict=True) if parts else [(name, value)]

    def _entries(
        self, table: Mapping[str, object], prefix: str = ""
    ) -> Iterator[tuple[str, object]]:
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

    def _is_branch(self, name: str, table: Mapping[str, object]) -> bool:
        """Tell a table of further keys from the value of a key. `fault.1.start` has two."""
        if key := self.folded.get(fold(name)):
            return key.kind == "tables" and bool(table) and all(str(n).isdecimal() for n in table)
        return len(name) < 200

    def _set_part(self, layer: Layer, name: str, value: object) -> None:
        """Change one field of a table, or one element of a vector."""
        try:
            path = find_key(name, self.keys, self.settings)
        except BadValue as bad:
            self.problems.append(f"{layer.where(name)}{quoted(name)[1:-1]} is set, {bad}")
            return
        if path is None:
            self._unknown(layer, name, value)
            return
        value = from_toml_text(value) if path.key.kind == "raw" else value
        path.put(self.settings, self._value(layer, path.key, name, path.name, value))
        self.origins[path.name] = layer.where(name)

    def _set(self, layer: Layer, key: Key, value: object) -> None:
        if key.kind in ("tables", "raw"):
            value = from_toml_text(value)
        if key.kind == "tables":
            self._add_tables(layer, key, value)
        elif key.kind == "raw" and isinstance(value, Mapping) and value:
            earlier = self.settings[key.name]
            entries = {
                name: self._value(layer, key, key.name, f"{key.name}.{name}", from_toml_text(entry))
                for name, entry in value.items()
            }
            self.settings[key.name] = (earlier if isinstance(earlier, dict) else {}) | entries
        else:
            read = self._value(layer, key, key.name, key.name, value)
            adds = key.kind == "texts" and read and self.settings[key.name]
            self.settings[key.name] = self.settings[key.name] | read if adds else read
        if layer.label or not layer.stem:
            self.origins[key.name] = layer.where(key.name)
            self.folders[key.name] = layer.folder

    def _value(self, layer: Layer, key: Key, place: str, shown: str, value: object) -> object:
        try:
            return read_value(key, value, layer.folder)
        except BadValue as bad:
            self.problems.append(f"{layer.where(place)}{shown} is {quoted(value)}, {bad}")
            return None

    def _add_tables(self, layer: Layer, key: Key, tables: object) -> None:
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

    def _row(
        self, layer: Layer, key: Key, number: int, table: Mapping[str, object]
    ) -> dict[str, object]:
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

    def _unknown(self, layer: Layer, name: str, value: object) -> None:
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


def split_inertia(value: object) -> tuple[list[object], list[object]] | None:
    """Return the diagonal and the entries xy, xz and yz; None if the value is not in rows."""
    value = from_toml_text(plain(value))
    if not isinstance(value, list | tuple) or not any(isinstance(r, list | tuple) for r in value):
        return None
    if [len(row) if isinstance(row, list | tuple) else 0 for row in value] != [3, 3, 3]:
        raise BadValue(
            "which is not a 3 x 3 matrix", "give three rows of three, or the three moments"
        )
    numbers = [[read_quantity(entry, "kg.m2") for entry in row] for row in value]
    rounding = 1e-9 * max(abs(numbers[k][k]) for k in range(3))
    for name, (i, j) in _PRODUCTS.items():
        if not math.isclose(numbers[i][j], numbers[j][i], rel_tol=1e-6, abs_tol=rounding):
            raise BadValue(
                f"whose entry {name} is {numbers[i][j]:g} but {name[::-1]} {numbers[j][i]:g}",
                "make the matrix symmetric",
            )
    return [value[k][k] for k in range(3)], [value[i][j] for i, j in _PRODUCTS.values()]
