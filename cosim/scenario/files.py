"""Scenario files: the built-in ones, TOML with line numbers, and chains of `base`."""

import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from cosim.migrations import FORMAT_VERSION, add_former_fields
from cosim.scenario.units import BadValue
from cosim.scenario.values import alternatives, fold, locate, nearest, quoted
from orbit.errors import InputError

MAX_BYTES = 32_000_000
"""A stored scenario holds the points of its curves."""
BUILT_IN_FOLDER = Path(__file__).with_name("builtin")

_HEADER = re.compile(r"\s*(\[\[?)([^\[\]=#]+)\]\]?\s*(#.*)?")
_ASSIGNMENT = re.compile(r"\s*([^=#\[\s][^=#]*)=(.*)")
_CAPITALISED_FLAG = re.compile(r"^([^=#\n]+=[ \t]*)(true|false)(?=[ \t]*(#|$))", re.I | re.M)
_STRING_OR_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[^\S \t\n]|\u200b""")
_MOST_SYNTAX_ERRORS = 10
BUILT_IN_LABEL = "built-in "


@dataclass
class Layer:
    """What one file, or the command line, states."""

    table: dict[str, object]
    label: str = ""
    """The file's name for messages."""
    folder: Path = field(default_factory=Path.cwd)
    lines: dict[str, int] = field(default_factory=dict)
    """By folded key. The entries of `[[fault]]` are `fault.1`, `fault.1.time` and so on."""
    problems: list[str] = field(default_factory=list)
    stem: str = ""
    version: int = FORMAT_VERSION
    """The format that the file says it has."""
    restates: bool = False
    """Whether its values were stated elsewhere, or by nobody."""

    def where(self, name: str) -> str:
        """Return the `file:line: ` that starts a message about a key."""
        name = fold(name)
        while name and name not in self.lines:
            name = name.rpartition(".")[0]
        line = f":{self.lines[name]}" if name else ""
        return f"{self.label}{line}: " if self.label else ""

    def take(self, name: str) -> object:
        """Remove and return a top-level value, however its key is capitalised."""
        written = next((key for key in self.table if fold(key) == name), None)
        return None if written is None else self.table.pop(written)


def built_in_scenarios() -> dict[str, Path]:
    """Return the file of each built-in scenario, by name."""
    return {path.stem: path for path in sorted(BUILT_IN_FOLDER.glob("*.toml"))}


def read_chain(source: object) -> list[Layer]:
    """Read a scenario and its bases, the furthest base first."""
    layers: list[Layer] = []
    seen: list[Path] = []
    subject, folder = "the scenario", Path.cwd()
    while True:
        try:
            path = find_scenario(source, folder)
            if path in seen:
                circle = " -> ".join(link.name for link in (*seen[seen.index(path) :], path))
                fix = "let the chain end in a built-in scenario, or in a file without base"
                raise BadValue(f"which closes a cycle: {circle}", fix)
        except BadValue as bad:
            problems = [problem for layer in layers for problem in layer.problems]
            problems.append(f"{subject} is {quoted(source)}, {bad}")
            raise InputError("\n".join(problems)) from None
        seen.append(path)
        layer = _read_layer(path)
        layers.insert(0, layer)
        if (source := layer.take("base")) is None:
            return layers
        subject, folder = f"{layer.where('base')}base", path.parent


def find_scenario(source: object, folder: Path) -> Path:
    """Return the file of a built-in name, of a path from `folder`, or of a run's folder."""
    built_in = built_in_scenarios()
    if not isinstance(source, str | Path) or not str(source).strip():
        raise BadValue("which is not a name", f"use a file or {alternatives(built_in)}")
    if isinstance(source, str) and (name := fold(source).replace("_", "-")) in built_in:
        return built_in[name]
    path = locate(str(source).strip(), folder)
    if (path / "scenario.toml").is_file():
        return path / "scenario.toml"
    if path.exists():
        return path
    neighbours = [file.name for file in path.parent.glob("*.toml")] if path.parent.is_dir() else []
    guess = nearest(path.name, [*built_in, *neighbours])
    fix = f"did you mean {guess}?" if guess else "check the path."
    fix += f" The built-in scenarios are {', '.join(built_in)}"
    raise BadValue("which is neither a file nor a built-in scenario", fix)


def _read_layer(path: Path) -> Layer:
    from orbit.readers.text import read_text

    shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    if path.parent == BUILT_IN_FOLDER:
        label, text = BUILT_IN_LABEL + path.stem, path.read_text("utf-8")
    else:
        label, text = str(shown), read_text(shown, MAX_BYTES)
    # Mend what TOML forbids but has one meaning: a web page's no-break spaces, and `False`.
    text = _STRING_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)
    lines = _CAPITALISED_FLAG.sub(lambda match: match[1] + match[2].lower(), text).split("\n")
    table, problems = _parse(label, lines)
    layer = Layer(table, label, path.parent, _line_numbers(lines), problems, path.stem)
    version = layer.take("format_version")
    number = str(FORMAT_VERSION if version is None else version).strip().removesuffix(".0")
    if number not in map(str, range(1, FORMAT_VERSION + 1)):
        cause, fix = "not a known version", f"write {FORMAT_VERSION}"
        if isinstance(version, int | float) and version > FORMAT_VERSION:
            cause = f"newer than the {FORMAT_VERSION} that this dragfree reads"
            fix = "upgrade dragfree"
        subject = f"{layer.where('format_version')}format_version is {quoted(version)}"
        raise InputError(f"{subject}, which is {cause}.\nFix: {fix}.")
    layer.version = int(number)
    add_former_fields(layer.version, layer.table)
    return layer


def _parse(label: str, lines: list[str]) -> tuple[dict[str, object], list[str]]:
    """Parse TOML, passing over faulty assignments so that the later ones are checked too."""
    lines = list(lines)
    problems: list[str] = []
    while True:
        try:
            return tomllib.loads("\n".join(lines) + "\n"), problems
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).rpartition(" (at ")
        except (RecursionError, ValueError):
            cause, place = "a value is nested too deeply or is too long", ""
        found = re.match(r"line (\d+)", place)
        number = min(int(found[1]), len(lines)) if found else 0
        line = lines[number - 1] if number else ""
        problems.append(
            f"{label}{f':{number}' if number else ''}: not valid TOML ({cause.lower()})"
            f"{f': {quoted(line.strip())[1:-1]}' if line.strip() else '.'}\n"
            f"Fix: {_syntax_fix(line, cause)}."
        )
        whole_line = _ASSIGNMENT.fullmatch(line) and "array" not in cause
        if not whole_line or len(problems) == _MOST_SYNTAX_ERRORS:
            raise InputError("\n".join(problems))
        lines[number - 1] = ""


def _syntax_fix(line: str, cause: str) -> str:
    assignment = _ASSIGNMENT.fullmatch(line)
    value = assignment[2].partition("#")[0].strip() if assignment else ""
    if "overwrite" in cause or "twice" in cause:
        return "give each key and each [table] once"
    if re.search("[“”‘’„]", line):
        return 'use straight quotes (")'
    if "\\" in value:
        return "write the path with / or in single quotes"
    if re.fullmatch(r"[+-]?\d+(,\d+)+\S*", value):
        return "use a decimal point and no thousands separator"
    if assignment and value and value[0] not in "\"'[{":
        return f"put the value in quotes: {assignment[1].strip()} = {quoted(value)}"
    return 'write lines such as [orbit] and altitude = "345 km"; `dragfree new` makes an example'


def _line_numbers(lines: list[str]) -> dict[str, int]:
    """Find where keys stand, which tomllib does not tell."""

    def dotted(name: str) -> str:
        return ".".join(fold(part.strip(" \t\"'")) for part in name.split("."))

    numbers: dict[str, int] = {}
    counts: dict[str, int] = {}
    prefix = ""
    for number, line in enumerate(lines, 1):
        if header := _HEADER.fullmatch(line):
            name = dotted(header[2])
            numbers.setdefault(name, number)
            if header[1] == "[[":
                counts[name] = counts.get(name, 0) + 1
                name = f"{name}.{counts[name]}"
                numbers[name] = number
            prefix = f"{name}."
        elif assignment := _ASSIGNMENT.fullmatch(line):
            numbers.setdefault(prefix + dotted(assignment[1]), number)
    return numbers


def path_from(folder: Path, target: Path) -> str:
    """Return the way from a folder to a target. One on another drive keeps its whole path."""
    try:
        return Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:
        return target.as_posix()
