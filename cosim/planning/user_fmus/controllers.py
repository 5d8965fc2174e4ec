"""Put a user's Python controller in a member's place."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from cosim.planning.system import Member
from cosim.planning.user_fmus.fitting import flat_table
from cosim.scenario.units import BadValue
from cosim.scenario.values import quoted, read_value
from fmus.keys import Key
from fmus.onboard.controller import Controller, controller_like, own_parameters, user_class
from orbit.errors import InputError

MOST_SOURCE_BYTES = 2**22


def with_controller(old: Member, path: Path, settings: Mapping[str, object]) -> Member:
    """Return the member, run by the controller in a file, with `settings` for its attributes."""
    source = read_source(path)
    model = controller_like(old.model, source, path.name, old.period_s)
    parameters = {name: value for name, value in old.parameters.items() if name != "period"}
    parameters |= python_settings(path, Controller, settings)
    return dataclasses.replace(old, model=model, parameters=parameters)


def read_source(path: Path) -> bytes:
    """Return a user's Python file."""
    try:
        with path.open("rb") as file:
            source = file.read(MOST_SOURCE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.\nFix: make the file readable.") from None
    if len(source) > MOST_SOURCE_BYTES:
        raise InputError(
            f"{path} is larger than {MOST_SOURCE_BYTES >> 20} MiB.\n"
            "Fix: move its data to an installed package."
        )
    return source


def python_settings(
    path: Path, base: type, settings: object
) -> dict[str, float | tuple[float, ...]]:
    """Run a Python law or controller, and return its parameters with the scenario's `settings`."""
    own = own_parameters(user_class(read_source(path), path.name, base))
    values, problems = {}, []
    for name, value in flat_table(path, "parameters", settings).items():
        if name not in own:
            known = f"use {', '.join(own)}" if own else "make it a class attribute, and a number"
            problems.append(f"{path} has no parameter {quoted(name)}.\nFix: {known}.")
            continue
        try:
            number = int(value) if isinstance(value, bool) else value
            values[name] = read_value(Key(name, "", default=own[name]), number, path.parent)
        except BadValue as bad:
            problems.append(f"The parameter {name} of {path.name} is {quoted(value)}, {bad}")
    if problems:
        raise InputError("\n".join(problems))
    return own | values
