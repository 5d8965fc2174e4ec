"""How a scenario key is declared, by hand or from an FMU's parameter."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from fmus.declaration import Component, Variable, flatten

Kind: TypeAlias = Literal[
    "quantity",  # A float in `unit`, or a tuple of them if the default is a tuple.
    "whole",  # An int.
    "flag",  # A bool.
    "choice",  # One of `choices`.
    "text",  # A str.
    "texts",  # A dict of str by str.
    "path",  # The absolute Path of a file that exists.
    "epoch",  # An Epoch.
    "curve",  # A Curve in `unit`, or a tuple of them if it has `axes`.
    "tables",  # For `[[name]]`, a tuple with a dict of `fields` for each table.
    "raw",  # Whatever TOML held, for the key's owner to check.
]
"""What `scenario[name]` gives. A key that has no default and is not given is None."""


@dataclass(frozen=True)
class Key:
    """One setting of a scenario."""

    name: str
    description: str
    kind: Kind = "quantity"
    default: Any = None
    unit: str = "1"
    minimum: float = -math.inf
    maximum: float = math.inf
    usual_unit: str | None = None
    """The unit that people write, such as km or deg, for messages and generated files."""
    choices: tuple[str, ...] = ()
    """For a path, the words that may stand in place of a file."""
    fields: tuple["Key", ...] = ()
    required: bool = False
    """For a field: each table must give it."""
    axes: int = 0
    """For a curve: it takes one curve or this many. With -1, the key's owner checks the count."""
    each: int = 0
    """For a quantity: it takes so many numbers, flat or in rows, for each of any count of things.

    If its default is one number, one number also stands for all.
    """
    optional: bool = False
    """It may be set to "none" although it has a default. A key without a default always may."""
    yields_to: str | None = None
    """A key that takes this one's place, unless the user states this one too."""


def parameter_keys(components: Iterable[Component]) -> list[Key]:
    """Return a key for each FMU parameter with a dot in its name."""
    variables = flatten(entry for component in components for entry in component.parameters)
    return [key for key in variable_keys(variables) if "." in key.name]


def variable_keys(variables: Iterable[Variable]) -> tuple[Key, ...]:
    """Return the key that sets each of these FMU parameters."""
    return tuple(map(_key, variables))


def _key(variable: Variable) -> Key:
    name, text, limits = variable.name, variable.description, (variable.minimum, variable.maximum)
    if variable.kind == "flag":
        return Key(name, text, "flag", bool(variable.start))
    if variable.unit == "count" and variable.size == 1:
        return Key(name, text, "whole", int(variable.starts[0]), "1", *limits)
    unit = "1" if variable.unit == "count" else variable.unit
    return Key(name, text, "quantity", variable.start, unit, *limits)
