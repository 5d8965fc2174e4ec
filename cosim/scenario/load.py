"""From a file, its bases and the overrides to a checked scenario, with all errors at once."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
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
from orbit.errors import InputError, warn

_MOST_PROBLEMS = 30
_PRODUCTS = {"xy": (0, 1), "xz": (0, 2), "yz": (1, 2)}


def read_scenario(
    source: str | Path | Scenario,
    overrides: Mapping[str, object],
    missions: Collection[tuple[str, str]],
    keys_of: Callable[[str, str], Mapping[str, Key]],
) -> Scenario:
    """Read a scenario of one of these missions and fidelities, whose keys `keys_of` gives."""
    if not isinstance(source, Scenario):
        earlier, layers = Scenario({}, {}), read_chain(source)
    elif overrides:
        table = {n: v for n, v in source.written().items() if n != "epoch" or source["epoch"]}
        earlier, layers = source, [Layer(table, stem=source.name, restates=True)]
    else:
        return source
    stem = printable(layers[-1].stem)
    layers.append(Layer(dict(overrides)))

    # These two keys decide which others there are.
    chooser = _Reader({key.name: key for key in selecting_keys(missions)}, earlier)
    for layer in layers:
        table = {n: v for n, v in layer.table.items() if fold(str(n)) in chooser.keys}
        chooser.read(replace(layer, table=table))
    mission, fidelity = chooser.settings["mission"], chooser.settings["fidelity"]
    chooser.raise_problems()
    if (mission, fidelity) not in missions:
        offered = alternatives(pair[1] for pair in missions if pair[0] == mission)
        raise InputError(
            f'fidelity is "{fidelity}", which mission {mission} does not have.\nFix: use {offered}.'
        )

    def owners(name: str) -> Iterator[tuple[str, Key]]:
        # On demand, and this mission's first: listing a mission's keys declares its FMUs.
        for pair in sorted(missions, key=lambda pair: pair[0] != mission):
            yield from ((pair[0], k) for n, k in keys_of(*pair).items() if fold(n) == fold(name))

    reader = _Reader(keys_of(mission, fidelity), earlier)
    reader.read(Layer(former_defaults(layers[0].version, layers[0].table, mission), restates=True))
    for base in layers[:-2]:
        base.take("name")
        base.take("description")
    idle = []
    for layer in layers:
        reader.problems += layer.problems
        for name, value in reader.read(layer):
            owner, key = next(owners(name), ("", None))
            if key is None or owner != mission:
                reader.refuse_unknown(layer, name, mission, owner)
                continue
            origin = earlier.origins.get(key.name, "") if layer.restates else layer.label
            is_changed = reader.value(layer, key, name, key.name, value) != key.default
            idle += [key.name] if is_changed and not origin.startswith(BUILT_IN_LABEL) else []
    reader.raise_problems()
    if idle:
        warn(f'no effect at fidelity "{fidelity}": {", ".join(idle)}')
    reader.settings["name"] = reader.settings["name"] or stem
    return Scenario(reader.keys, reader.settings, reader.origins, reader.folders, earlier.hashes)


class _Reader:
    """Gathers values layer by layer, and problems along with them."""

    def __init__(self, keys: Mapping[str, Key], earlier: Scenario) -> None:
        self.keys, self._folded = keys, {fold(name): key for name, key in keys.items()}
        self.settings: dict[str, Any] = {
            name: () if key.kind == "tables" else key.default for name, key in keys.items()
        }
        self.origins, self.folders = dict(earlier.origins), dict(earlier.folders)
        self.problems: list[str] = []

    def read(self, layer: Layer) -> list[tuple[str, object]]:
        """Take a layer's values, and return those whose names are unknown."""
        seen, parts = set(), []
        for name, value in self._entries(layer, layer.table):
            if (key := self._folded.get(fold(name))) is None:
                parts.append((name, value))
            elif key.name in seen and key.kind != "raw":
                self._refuse(layer, name, f"{key.name} is given twice.\nFix: remove one of them.")
            else:
                seen.add(key.name)
                self._set(layer, key, value)
        # These come last, as they may change a table or a vector that this layer gives.
        return [part for part in parts if not self._set_part(layer, *part)]

    def value(self, layer: Layer, key: Key, place: str, shown: str, value: object) -> object:
        try:
            return read_value(key, value, layer.folder)
        except BadValue as bad:
            self._refuse(layer, place, f"{shown} is {quoted(value)}, {bad}")
            return None

    def refuse_unknown(self, layer: Layer, name: str, mission: str, owner: str) -> None:
        members = [known for known in self.keys if fold(known).startswith(f"{fold(name)}.")]
        guess = nearest(name, ["base", "format_version", *self.keys])
        if fold(name) in ("base", "format_version"):
            fix = "state it once, at the top of a scenario file."
        elif owner:
            fix = f"remove it, or start from a scenario of mission {owner}."
        elif members:
            fix = f"it is a table; set one of its keys, such as {members[0]}."
        elif guess and "." not in guess and fold(name).endswith(f".{guess}"):
            fix = f"did you mean {guess}? In a file it must stand above the first [table]."
        elif guess:
            fix = f"did you mean {guess}?"
        else:
            fix = "remove it. `dragfree new FILE.toml` writes a file with every key."
        cause = f"{quoted(name)[1:-1]} is not a key of mission {mission}"
        self._refuse(layer, name, f"{cause}.\nFix: {fix}")

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError("\n".join(self.problems))

    def _refuse(self, layer: Layer, place: str, text: str) -> None:
        if len(self.problems) >= _MOST_PROBLEMS:
            raise InputError("\n".join([*self.problems, "... and more."]))
        self.problems.append(layer.where(place) + text)

    def _entries(
        self, layer: Layer, table: Mapping[str, object], prefix: str = ""
    ) -> Iterator[tuple[str, object]]:
        """Flatten tables into dotted names, down to the declared keys."""
        for written, value in table.items():
            head, _, rest = (name := f"{prefix}{written}").partition(".")
            owner, products = self._folded.get(fold(head)), f"{fold(name)}_products"
            if rest and owner is not None and owner.kind == "raw":
                yield head, {rest: value}
            elif isinstance(value, Mapping) and self._is_branch(name, value):
                yield from self._entries(layer, value, f"{name}.")
            else:
                try:
                    parts = split_inertia(value) if products in self._folded else None
                    yield from zip((name, products), parts or [value], strict=False)
                except BadValue as bad:
                    self._refuse(layer, name, f"{name} is {quoted(value)}, {bad}")

    def _is_branch(self, name: str, table: Mapping[str, object]) -> bool:
        """Tell a table of further keys from the value of a key. `fault.1.start` has two."""
        if key := self._folded.get(fold(name)):
            return key.kind == "tables" and bool(table) and all(str(n).isdecimal() for n in table)
        return len(name) < 200

    def _set_part(self, layer: Layer, name: str, value: object) -> bool:
        """Change one field of a table, or one element of a vector. Tell if the name is of one."""
        try:
            if (path := find_key(name, self.keys, self.settings)) is None:
                return False
        except BadValue as bad:
            self._refuse(layer, name, f"{quoted(name)[1:-1]} is set, {bad}")
            return True
        value = from_toml_text(value) if path.key.kind == "raw" else value
        path.put(self.settings, self.value(layer, path.key, name, path.name, value))
        self.origins[path.name] = layer.where(name)
        return True

    def _set(self, layer: Layer, key: Key, value: object) -> None:
        name, before = key.name, self.settings[key.name]
        value = from_toml_text(value) if key.kind in ("tables", "raw") else value
        if key.kind == "tables":
            value = self._tables(layer, key, [value] if isinstance(value, Mapping) else value)
        elif key.kind == "raw" and isinstance(value, Mapping):
            value = {
                entry: self.value(layer, key, name, f"{name}.{entry}", from_toml_text(stated))
                for entry, stated in value.items()
            }
        else:
            value = self.value(layer, key, name, name, value)
        adds = isinstance(before, dict) and isinstance(value, dict) and value
        self.settings[name] = before | value if adds else value
        if not layer.restates:
            self.origins[name], self.folders[name] = layer.where(name), layer.folder

    def _tables(self, layer: Layer, key: Key, tables: object) -> tuple[dict[str, object], ...]:
        """Add to the tables of the base. One with the same name is replaced; `[]` drops all."""
        name = key.name
        if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
            cause = f"{name} is {quoted(tables)}, which is not a table"
            self._refuse(layer, name, f"{cause}.\nFix: start each one with a line [[{name}]].")
            return ()
        added = [
            (self._row(layer, key, f"{name}.{number}", table), layer.where(f"{name}.{number}"))
            for number, table in enumerate(tables, 1)
        ]
        names = {row.get("name") for row, _ in added} - {None}
        kept = [
            (row, self.origins.get(f"{name}.{number}", ""))
            for number, row in enumerate(self.settings[name], 1)
            if added and row.get("name") not in names
        ]
        if not layer.restates:
            self.origins |= {f"{name}.{k}": where for k, (_, where) in enumerate(kept + added, 1)}
        return tuple(row for row, _ in kept + added)

    def _row(
        self, layer: Layer, key: Key, place: str, table: Mapping[str, object]
    ) -> dict[str, object]:
        fields = {fold(field.name): field for field in key.fields}
        row = {field.name: field.default for field in key.fields}
        for name, value in table.items():
            if field := fields.get(fold(name)):
                shown = f"{key.name}.{field.name}"
                row[field.name] = self.value(layer, field, f"{place}.{name}", shown, value)
            else:
                guess, cause = nearest(name, row), f"[[{key.name}]] has no key {quoted(name)}"
                fix = f"did you mean {guess}?" if guess else f"use {', '.join(row)}."
                self._refuse(layer, f"{place}.{name}", f"{cause}.\nFix: {fix}")
        for field in key.fields:
            if field.required and fold(field.name) not in map(fold, table):
                cause = f"[[{key.name}]] lacks {field.name}"
                self._refuse(layer, place, f"{cause}.\nFix: add it ({field.description}).")
        return row


def split_inertia(value: object) -> tuple[list[object], list[object]] | None:
    """Return the diagonal and the entries xy, xz and yz; None if the value is not in rows."""
    value = from_toml_text(plain(value))
    if not isinstance(value, list | tuple) or not any(isinstance(r, list | tuple) for r in value):
        return None
    if [len(row) if isinstance(row, list | tuple) else 0 for row in value] != [3, 3, 3]:
        fix = "give three rows of three, or the three moments"
        raise BadValue("which is not a 3 x 3 matrix", fix)
    numbers = [[read_quantity(entry, "kg.m2") for entry in row] for row in value]
    rounding = 1e-9 * max(abs(numbers[k][k]) for k in range(3))
    for name, (i, j) in _PRODUCTS.items():
        if not math.isclose(numbers[i][j], numbers[j][i], rel_tol=1e-6, abs_tol=rounding):
            cause = f"whose entry {name} is {numbers[i][j]:g} but {name[::-1]} {numbers[j][i]:g}"
            raise BadValue(cause, "make the matrix symmetric")
    return [value[k][k] for k in range(3)], [value[i][j] for i, j in _PRODUCTS.values()]
