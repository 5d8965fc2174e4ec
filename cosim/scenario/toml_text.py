"""TOML with each value on one line, where tomli_w alone gives a vector a line per element."""

import functools
import os
import tomllib
from collections.abc import Mapping

import tomli_w


def assignments(table: Mapping[str, object]) -> list[str]:
    """Return a `key = value` line for each entry that has a value."""
    return [_key(str(key)) + toml_text(value) for key, value in table.items() if value is not None]


@functools.lru_cache(maxsize=1024)
def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix("0\n")


def flatten(table: Mapping[str, object]) -> dict[str, object]:
    """Return the values of nested tables by dotted name, as TOML splits names at their dots."""
    flat: dict[str, object] = {}
    for name, value in table.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[name] = value
    return flat


def plain(value: object) -> object:
    """Return a NumPy array or number as Python's own lists and numbers."""
    return value.tolist() if hasattr(value, "tolist") else value


def toml_text(value: object) -> str:
    """Write one value, such as a scenario file or a Python caller may give."""
    value = plain(value)
    if type(value) is float:  # Most values are, and each run of a batch writes hundreds.
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{ {', '.join(assignments(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_text, value))}]"
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    return tomli_w.dumps({"x": value}).removeprefix("x = ").removesuffix("\n")


def from_toml_text(value: object) -> object:
    """Read a value that came as the text of a `--set`, such as `[{...}]`, if it is TOML."""
    try:
        return tomllib.loads(f"value = {value}")["value"] if isinstance(value, str) else value
    except (ValueError, RecursionError):
        return value
