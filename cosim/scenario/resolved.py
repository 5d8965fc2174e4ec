"""A scenario with every key resolved."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.scenario.files import BUILT_IN_LABEL
from cosim.scenario.keys import DEFAULT_EPOCH, FORMAT_VERSION
from cosim.scenario.toml_text import assignments
from cosim.scenario.values import write_value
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
    warnings: tuple[str, ...] = ()
    """What reading it warned of, for the results of its runs."""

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

    def given(self, name: str) -> bool:
        """Tell whether a key has another value than its default."""
        return self[name] not in (self.declared[name].default, ())

    def yields(self, name: str) -> bool:
        """Tell whether another key has taken the place of one that the user has not stated."""
        other = self.declared[name].yields_to
        stated = not self.origins.get(name, BUILT_IN_LABEL).startswith(BUILT_IN_LABEL)
        return bool(other and self[other]) and not stated and not self.given(name)

    def files(self) -> set[Path]:
        """Return the files that its keys and tables name."""
        values = list(self.values())
        tables = [v for v in values if isinstance(v, tuple) and v and isinstance(v[0], dict)]
        values += [value for table in tables for row in table for value in row.values()]
        return {value for value in values if isinstance(value, Path)}

    def error(self, name: str, cause: str, fix: str = "") -> InputError:
        """Return the refusal of a key. `cause` reads on from its name: "is 3 s, which ..."."""
        place = name
        while place and place not in self.origins:
            place = place.rpartition(".")[0]
        advice = f"\nFix: {fix.rstrip('.')}." if fix else ""
        return InputError(f"{self.origins.get(place, '')}{name} {cause.rstrip('.')}.{advice}")

    def written(self) -> dict[str, Any]:
        """Return what a file would state for each key that has a value."""
        stated = {
            name: write_value(self.declared[name], value)
            for name, value in self.items()
            if value is not None and value != () and not self.yields(name)
        }
        if self["epoch"] is None and self.get("orbit.start") is None:
            stated["epoch"] = DEFAULT_EPOCH
        return {name: stated[name] for name in self if name in stated}

    def to_toml(self) -> str:
        """Return a file that needs no base and repeats the run bit for bit."""
        sections: dict[str, list[str]] = {"": [f"format_version = {FORMAT_VERSION}"]}
        lists = []
        for name, value in self.written().items():
            table, _, short = name.rpartition(".")
            if self.declared[name].kind == "tables":
                lists += [[f"[[{name}]]", *assignments(row)] for row in value]
            elif isinstance(value, Mapping):
                lists.append([f"[{name}]", *assignments(value)])
            else:
                sections.setdefault(table, [f"[{table}]"]).extend(assignments({short: value}))
        return "\n\n".join("\n".join(lines) for lines in (*sections.values(), *lists)) + "\n"
