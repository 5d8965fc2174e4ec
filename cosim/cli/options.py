"""The arguments that several commands share."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

import typer
from typer.models import ArgumentInfo, OptionInfo

from orbit.errors import InputError

_TABLES = re.compile(r"\[?\s*(\{.*\})[\s,]*\]?", re.DOTALL)


def argument(metavar: str, text: str) -> ArgumentInfo:
    """Declare a positional argument by its name in the usage line and its help."""
    return typer.Argument(metavar=metavar, help=text, show_default=False)


def option(metavar: str, text: str) -> OptionInfo:
    """Declare an option by the name of its value in the usage line and its help."""
    return typer.Option(metavar=metavar, help=text)


ScenarioArgument: TypeAlias = Annotated[
    str, argument("SCENARIO", "A TOML file, or a name from `dragfree list`.")
]
SetOption: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help='Change a key, as in --set "orbit.altitude=400 km". May be repeated.',
    ),
]
OutOption: TypeAlias = Annotated[
    Path | None, option("DIR", "Folder for the results. [default: a new one in runs/]")
]
BuildOption: TypeAlias = Annotated[
    Literal["native", "python"],
    typer.Option(case_sensitive=False, help="Compiled FMUs, or Python ones to debug."),
]
StrictOption: TypeAlias = Annotated[
    bool,
    typer.Option(help="Exit with 1 unless all is judged and passes, or only if something fails."),
]
DurationOption: TypeAlias = Annotated[
    str | None, option("D", "Simulated time, such as 10min, 24h or 30d.")
]
SeedOption: TypeAlias = Annotated[int | None, option("N", "Seed of all noise.")]
BatchOutOption: TypeAlias = Annotated[Path, option("DIR", "Folder for the results.")]
BatchResumeOption: TypeAlias = Annotated[
    bool, typer.Option("--resume", help="Fly only the runs that --out lacks.")
]
WorkersOption: TypeAlias = Annotated[
    int | None,
    typer.Option(
        "--workers", metavar="N", min=1, max=1024, help="Local workers. [default: one per core]"
    ),
]
SchedulerOption: TypeAlias = Annotated[
    str | None, option("ADDRESS", "Use this Dask scheduler's workers.")
]


def say(text: str) -> None:
    """Print progress to standard error, in one write, since several threads may do so at once."""
    sys.stderr.write(f"{text}\n")


def parse_settings(
    assignments: Iterable[str] | None, flag: str = "--set", example: str = "orbit.altitude=400km"
) -> dict[str, str]:
    """Split each `KEY=VALUE`. The values stay text, for `load_scenario`.

    Of two values for one key the last wins, but tables such as `fault={...}` add up.
    """
    settings: dict[str, str] = {}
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
        settings[name] = _unquoted(value)
    return settings


def parse_grid(assignments: list[str] | None, flag: str, example: str) -> dict[str, str]:
    """Split each `KEY=VALUES` of a sweep, in which no key may come twice."""
    found = parse_settings(assignments, flag, example)
    if len(found) < len(assignments or ()):
        raise InputError(f"{flag} names a key twice.\nFix: give all its values at once.")
    return found


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'" else value
