"""The two kinds of name that users write: the path of a key, and the name of a signal."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Any

from cosim.scenario.toml_text import flatten
from cosim.scenario.values import alternatives, fold, nearest, quoted
from fmus.keys import Key
from orbit.errors import BadValue

AXES = {"x": 0, "y": 1, "z": 2, "roll": 0, "pitch": 1, "yaw": 2}


@dataclasses.dataclass(frozen=True)
class KeyPath:
    """A place in a scenario that holds a value, such as `orbit.altitude` or `fault.1.start`."""

    root: Key
    row: int = 0
    """The number of a table in the list `root`, from 1."""
    field: Key | None = None
    """The key within that table."""
    entry: str = ""
    """A name inside a raw field, such as `gain` in `add.1.parameters.gain`."""
    element: int = 0
    """One number of a vector, from 1, as in `spacecraft.inertia[2]`."""

    @property
    def name(self) -> str:
        """The path as messages and stored results spell it."""
        name = f"{self.root.name}.{self.row}.{self.field.name}" if self.field else self.root.name
        return f"{name}[{self.element}]" if self.element else f"{name}.{self.entry}".rstrip(".")

    @property
    def key(self) -> Key:
        """The key that reads a value for this place."""
        key = dataclasses.replace(self.field or self.root, name=self.name)
        if not self.element:
            return key
        usual = max(key.default, key=abs) if isinstance(key.default, tuple) else key.default
        return dataclasses.replace(key, default=usual, each=0, required=True)

    def value_in(self, settings: Mapping[str, Any]) -> Any:
        """Return the value at this place. A raw field that lacks the entry gives None."""
        value = self._whole(settings)
        if self.entry:
            return flatten(value).get(self.entry) if isinstance(value, Mapping) else None
        return value[self.element - 1] if self.element else value

    def put(self, settings: dict[str, Any], value: object) -> None:
        """Set this place to a value that `key` has read. The tables on the way are copied."""
        whole = self._whole(settings)
        if self.entry:
            value = {**(flatten(whole) if isinstance(whole, Mapping) else {}), self.entry: value}
        elif self.element:
            value = (*whole[: self.element - 1], value, *whole[self.element :])
        if self.field:
            rows = list(settings[self.root.name])
            rows[self.row - 1] = {**rows[self.row - 1], self.field.name: value}
            value = tuple(rows)
        settings[self.root.name] = value

    def _whole(self, settings: Mapping[str, Any]) -> Any:
        value = settings[self.root.name]
        return value[self.row - 1][self.field.name] if self.field else value


def find_key(written: str, keys: Mapping[str, Key], settings: Mapping[str, Any]) -> KeyPath | None:
    """Return the place that a path names, or None if it starts with none of the `keys`.

    A row, field or element that does not exist raises a `BadValue`, whose cause starts with "but".
    """
    if written in keys:
        return KeyPath(keys[written])
    folded = {fold(name): key for name, key in keys.items()}
    stem, element = _split_index(written)
    head, row, rest, *_ = [*re.sub(r"^([^.]*)\[(\d+)\]", r"\1.\2", written).split(".", 2), "", ""]
    if row and (table := folded.get(fold(head))) and table.kind == "tables":
        path = _find_field(table, row, rest, len(settings[table.name]))
    elif key := folded.get(fold(stem)):
        path = KeyPath(key)
    else:
        return None
    if not element or path.entry:
        return path
    whole = path.value_in(settings)
    size = len(whole) if path.key.kind == "quantity" and isinstance(whole, tuple) else 0
    if not 1 <= int(element) <= size:
        fix = f"count from [1] to [{size}]" if size else "name the key alone"
        raise BadValue(f"but that is no element of {path.name}", fix)
    return dataclasses.replace(path, element=int(element))


def _find_field(table: Key, row: str, rest: str, count: int) -> KeyPath:
    name, _, entry = rest.partition(".")
    fields = {fold(field.name): field for field in table.fields}
    field = fields.get(fold(_split_index(name)[0]))
    if not (row.isdecimal() and len(row) < 9 and 1 <= int(row) <= count):
        fix = f"count them from 1, as in {table.name}.1.{(field or table.fields[0]).name}"
        fix = fix if count else f"add one to the file, or with --set '{table.name}=[{{...}}]'"
        raise BadValue(f"but the scenario has {count} [[{table.name}]]", fix)
    if field is None or (entry and field.kind != "raw"):
        guess = nearest(name, fields)
        fix = f"did you mean {guess}" if guess else f"end it in {alternatives(fields)}"
        raise BadValue(f"but [[{table.name}]] has no key {quoted(rest)}", fix)
    return KeyPath(table, int(row), field, entry)


def _split_index(name: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*)\[(\d{1,9})\]", name)
    return (found[1], found[2]) if found else (name, "")


def signal_spelling(signal: str) -> str:
    """Return the form in which the names of signals are compared."""
    return fold(signal).lstrip("/").replace("/", ".")


def find_signal(written: str, known: Collection[str]) -> str | None:
    """Return the one of the `known` names, each `member/port`, that a user means, or None.

    A dot may stand for the slash. Case counts only where two names differ by case alone.
    """
    bare = written.strip().lstrip("/")
    for name in (bare, bare.replace(".", "/", 1)):
        if name in known:
            return name
    alike = [name for name in known if signal_spelling(name) == signal_spelling(bare)]
    return alike[0] if len(alike) == 1 else None


def element_names(size: int) -> dict[str, int]:
    """Return each way to name an element of a signal, with the element's index."""
    return {str(k + 1): k for k in range(size)} | (AXES if size == 3 else {})


def find_element(written: str, sizes: Mapping[str, int]) -> tuple[str, int | None]:
    """Return the signal and the element, from zero, that `sat1/thrust[3]` or `sat1/rate.y` names.

    `sizes` has the size of each known signal. The element is None if the whole signal is named.
    """
    if name := find_signal(written, sizes):
        return name, None
    parts = re.fullmatch(r"(.+?)\s*(?:\[(.*)\]|\.(\w+))", written.strip())
    stem = parts[1] if parts else written
    if not parts or not (name := find_signal(stem, sizes)):
        guess = nearest(stem if "/" in stem else written.replace(".", "/", 1), sizes)
        example = next(iter(sizes), "sat1/thrust")
        fix = f'perhaps you mean "{guess}"' if guess else f'write it like "{example}"'
        raise BadValue("which is no output of a component", fix)
    if (axis := fold(parts[2] or parts[3] or "")) not in (elements := element_names(sizes[name])):
        fix = f"count from [1] to [{sizes[name]}], or name none for all of them"
        raise BadValue(f"but {name.partition('/')[2]} has no such element", fix)
    return name, elements[axis]
