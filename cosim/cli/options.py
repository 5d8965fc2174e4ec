"""The kinds of argument that a command takes, and the reading of `KEY=VALUE`."""

import argparse
import difflib
import re
from collections.abc import Callable, Iterable
from typing import TypeAlias

from orbit.errors import InputError

Option: TypeAlias = Callable[[argparse.ArgumentParser], argparse.Action]

_TABLES = re.compile(r"\[?\s*(\{.*\})[\s,]*\]?", re.DOTALL)


def option(name: str, metavar: str, text: str, **settings: object) -> Option:
    """Declare an option that has a value. Its name is that of the function's keyword."""
    return lambda parser: parser.add_argument(name, metavar=metavar, help=text, **settings)  # type: ignore[arg-type]


def flag(name: str, text: str) -> Option:
    """Declare an option that sets its keyword to true, or with `--no-` to false."""
    action, keyword = "store_true", None
    if name.startswith("--no-"):
        action, keyword = "store_false", name.removeprefix("--no-")
    return lambda parser: parser.add_argument(name, action=action, dest=keyword, help=text)


def choice(name: str, choices: str, text: str) -> Option:
    """Declare an option whose value is one of `a|b`, in any letter case."""
    return option(name, choices, text, choices=choices.split("|"), type=str.lower)


def argument(metavar: str, text: str, nargs: str | None = None) -> Option:
    """Declare positional arguments. Together they are the function's own, in their order."""
    action = "extend" if nargs == "+" else "append"
    return option("arguments", metavar, text, nargs=nargs, action=action)


def pairs(name: str, metavar: str, text: str, example: str, **settings: object) -> Option:
    """Declare an option that may be repeated, and whose assignments add up to a dict."""
    return option(name, metavar, text, action=_Assign, const=example, **settings)


def unknown_word(program: str, kind: str, word: str, known: Iterable[str]) -> InputError:
    """Return the error for a misspelt command or option."""
    guesses = difflib.get_close_matches(word, known, 1, 0.7)
    fix = f"did you mean {guesses[0]}?" if guesses else f"see {program} --help."
    return InputError(f'{program} has no {kind} "{word}".\nFix: {fix}')


class _Assign(argparse.Action):
    def __call__(
        self, _: object, namespace: argparse.Namespace, value: object, option: object = None
    ) -> None:
        earlier = getattr(namespace, self.dest, {})
        settings = parse_settings([str(value)], str(option), self.const, earlier)
        if self.dest in ("vary", "find") and len(settings) == len(earlier):
            raise InputError(f"{option} names a key twice.\nFix: give all its values at once.")
        setattr(namespace, self.dest, settings)


def parse_settings(
    assignments: Iterable[str] | None,
    flag: str = "--set",
    example: str = "orbit.altitude=400km",
    earlier: dict[str, str] | None = None,
) -> dict[str, str]:
    """Split each `KEY=VALUE`. The values stay text, for `load_scenario`.

    Of two values for one key the last wins, but tables such as `fault={...}` add up.
    """
    settings = dict(earlier or {})
    for assignment in assignments or ():
        name, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals or not name or not value:
            raise InputError(
                f'{flag} "{assignment}" needs a name, "=" and a value.\n'
                f"Fix: write it like {flag} {example}"
            )
        both = [_TABLES.fullmatch(text) for text in (settings.get(name, ""), value)]
        if both[0] and both[1] and "." not in name:
            value = f"[{both[0][1]}, {both[1][1]}]"
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
        settings[name] = value[1:-1] if is_quoted else value
    return settings
