"""A scenario with every key resolved."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.migrations import FORMAT_VERSION
from cosim.scenario.files import BUILT_IN_LABEL, path_from
from cosim.scenario.keys import DEFAULT_EPOCH
from cosim.scenario.names import KeyPath, find_key
from cosim.scenario.toml_text import assignments
from cosim.scenario.values import file_hash, write_value
from fmus.keys import Key
from orbit.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Mapping[str, Any]):
    """The value of every key of a mission, in SI units, by dotted name."""

    declared: Mapping[str, Key]
    settings: Mapping[str, Any]
    origins: Mapping[str, str] = field(default_factory=dict)
    """The `file:line: ` of each key that a file states; `fault.1` for the first `[[fault]]`."""
    folders: Mapping[str, Path] = field(default_factory=dict)
    """The folder of the file that states a key, for paths inside a raw value."""
    hashes: Mapping[Path, str] = field(default_factory=dict)
    """The SHA-256 of each input file that was too large to copy."""
    warnings: tuple[str, ...] = ()
    """The warnings that reading it gave, for the results of its runs."""

    def __getitem__(self, name: str) -> Any:
        return self.settings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.settings)

    def __len__(self) -> int:
        return len(self.settings)

    def __repr__(self) -> str:
        return f"<Scenario {self.name}>"

    @property
    def name(self) -> str:
        """The title of the run."""
        return str(self["name"])

    def find(self, written: str) -> KeyPath | None:
        """Return the place that a path such as `fault.1.start` names; see `find_key`."""
        return find_key(written, self.declared, self.settings)

    def given(self, name: str) -> bool:
        """Tell whether a key has another value than its default."""
        return self[name] not in (self.declared[name].default, ())

    def yields(self, name: str) -> bool:
        """Tell whether another key has taken the place of one that the user has not stated."""
        other = self.declared[name].yields_to
        stated = not self.origins.get(name, BUILT_IN_LABEL).startswith(BUILT_IN_LABEL)
        return bool(other and self[other]) and not stated and not self.given(name)

    def error(self, name: str, cause: str, fix: str = "") -> InputError:
        """Return the refusal of a key. `cause` reads on from its name: "is 3 s, which ..."."""
        place = name
        while place and place not in self.origins:
            place = place.rpartition(".")[0]
        advice = f"\nFix: {fix.rstrip('.')}." if fix else ""
        return InputError(f"{self.origins.get(place, '')}{name} {cause.rstrip('.')}.{advice}")

    def written(self) -> dict[str, Any]:
        """Return what a file would state for each key that has a value, or has been cleared."""
        stated = {
            name: write_value(self.declared[name], value)
            for name, value in self.items()
            if (value not in (None, ()) or self.given(name)) and not self.yields(name)
        }
        if self["epoch"] is None and self.get("orbit.start") is None:
            stated["epoch"] = DEFAULT_EPOCH
        return {name: stated[name] for name in self if name in stated}

    def to_toml(self, folder: Path | None = None) -> str:
        """Return a file that needs no base and repeats the run bit for bit.

        Give the `folder` in which it will lie to have its paths relative to that.
        """

        def named(path: Path) -> object:
            if path in self.hashes:
                return {"path": str(path), "sha256": self.hashes[path]}
            return path_from(folder, path) if folder else path

        sections: dict[str, list[str]] = {"": [f"format_version = {FORMAT_VERSION}"]}
        lists = []
        for name, value in self.with_files(named).written().items():
            table, _, short = name.rpartition(".")
            if self.declared[name].kind == "tables":
                lists += [[f"[[{name}]]", *assignments(row)] for row in value]
            elif isinstance(value, Mapping):
                lists.append([f"[{name}]", *assignments(value)])
            else:
                sections.setdefault(table, [f"[{table}]"]).extend(assignments({short: value}))
        return "\n\n".join("\n".join(lines) for lines in (*sections.values(), *lists)) + "\n"

    def files(self) -> set[Path]:
        """Return the input files that it names, in keys, tables and raw values alike."""
        found: set[Path] = set()
        self.with_files(found.add)
        return found

    def with_files(self, change: Callable[[Path], object]) -> "Scenario":
        """Return the scenario with `change(path)` in place of each input file."""

        def changed(value: object) -> object:
            if isinstance(value, dict):
                return {name: changed(item) for name, item in value.items()}
            if type(value) is list or type(value) is tuple:
                return type(value)(map(changed, value))
            return change(value) if isinstance(value, Path) else value

        return dataclasses.replace(self, settings={n: changed(v) for n, v in self.items()})

    def read_file(self, path: Path) -> bytes:
        """Return an input file. One that was too large to copy is refused if it has changed."""
        if (digest := file_hash(path)) != self.hashes.get(path, digest):
            raise InputError(f"{path} has changed since it was first read.\nFix: restore it.")
        return path.read_bytes()
