"""The commented file that `dragfree new` writes."""

import textwrap
from collections.abc import Mapping

from cosim.migrations import FORMAT_VERSION
from cosim.scenario.resolved import Scenario
from cosim.scenario.toml_text import assignments, toml_text
from cosim.scenario.values import alternatives, limits_text, write_value
from fmus.keys import Key

_INTRODUCTION = """\
# A dragfree scenario. It takes every value from its base, as the lines below show.
# To change one, remove the "#" in front of its key, and of its [table] if that has one.
# A quantity is a number in SI units, or text with a unit: "345 km", "24 h".
# Paths are relative to this file.
"""


def template(scenario: Scenario, base: str) -> str:
    """Return a file that equals `scenario`, named as its `base`, with each key commented out."""
    sections: dict[str, list[str]] = {"": []}
    lists: list[str] = []
    for name, key in scenario.declared.items():
        table, _, short = name.rpartition(".")
        if key.kind == "tables":
            lists += ["", *_comment(describe(key)), f"# [[{name}]]"]
            lists += [f"#{_line(f.name, f, f.default)}  # {describe(f)}" for f in key.fields]
        elif key.kind in ("raw", "texts"):
            lists += ["", *_comment(describe(key)), f"# [{name}]"]
            stated = scenario[name] if isinstance(scenario[name], Mapping) else {}
            lists += [f"# {line}" for line in assignments(stated)]
        else:
            value = None if name in ("name", "description") else scenario[name]
            entry = ["", *_comment(describe(key)), f"#{_line(short, key, value)}"]
            sections.setdefault(table, []).extend(entry)
    lines = [_INTRODUCTION, f"format_version = {FORMAT_VERSION}", f"base = {toml_text(base)}"]
    for table, entries in sections.items():
        lines += ["", "", f"[{table}]", *entries[1:]] if table else entries
    return "\n".join([*lines, "", *lists]).rstrip() + "\n"


def describe(key: Key) -> str:
    """Return a key's description, followed by what it may be."""
    allowed = limits_text(key)
    if key.choices:
        words = [*(["a file"] if key.kind == "path" else []), *map(toml_text, key.choices)]
        allowed = alternatives(words)
    return key.description.rstrip(".") + (f" ({allowed})." if allowed else ".")


def _line(name: str, key: Key, value: object) -> str:
    return f" {name} = {toml_text('' if value is None else write_value(key, value))}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="## ", subsequent_indent="## ")
