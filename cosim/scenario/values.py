"""Reading the value of one key, and writing it so that it reads back the same."""

import contextlib
import difflib
import functools
import hashlib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

from cosim.scenario.toml_text import flatten, from_toml_text, plain
from cosim.scenario.units import EVERYDAY_UNITS, BadValue, read_quantity, split_quantity
from fmus.keys import Key
from orbit.errors import InputError
from orbit.time.timescales import Epoch

_LIKELY_UNITS = {"m": ("km", "mm"), "rad": ("deg", "mrad", "urad"), "N": ("mN", "uN"), "1": ("%",)}
_PREFIXES = dict(enumerate("munp", 1))
_YES, _NO = ("true", "t", "yes", "y", "on", "1"), ("false", "f", "no", "n", "off", "0")
_WHOLE = re.compile(r"\s*([+-]?\d{1,30}(?:_\d{1,30})*)(\.0+)?\s*")
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


@functools.lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """Return the form in which names are compared: case, hyphens and spaces do not count."""
    return re.sub(r"[-_\s]+", "_", unicodedata.normalize("NFKC", name).strip().lower())


def nearest(name: str, names: Iterable[str]) -> str | None:
    """Return the known name that a misspelt or misplaced one most likely stands for."""
    known = {fold(candidate): candidate for candidate in names}
    name = fold(name)[:100]
    table, _, last = name.rpartition(".")
    matches = (
        [k for k in known if table and k.startswith(f"{table}.") and k.endswith(f"_{last}")]
        or difflib.get_close_matches(name, known, 1, 0.85)
        or difflib.get_close_matches(name, [k for k in known if k.rpartition(".")[2] == last], 1, 0)
        or difflib.get_close_matches(name, known, 1, 0.6)
    )
    return known[matches[0]] if matches else None


def printable(text: str) -> str:
    """Return one line that TOML, XML and a terminal can all hold."""
    return _UNPRINTABLE.sub("?", " ".join(text.split()))


def quoted(value: object) -> str:
    """Show a user's value in a message."""
    text = str(value).lower() if isinstance(value, bool) else _UNPRINTABLE.sub("?", str(value))
    text = text if len(text) <= 200 else text[:197] + "..."
    return f'"{text}"' if isinstance(value, str | Path) else text


def read_value(key: Key, value: object, folder: Path) -> Any:
    """Check and convert a value, or raise `BadValue`. Paths are relative to `folder`."""
    value = plain(value)
    unset = value is None or (isinstance(value, str) and value.strip().lower() in ("", "none"))
    clearable = key.optional or (key.default is None and not key.required)
    if unset and clearable and "none" not in key.choices:
        return None
    match key.kind:
        case "quantity":
            return _quantities(key, value)
        case "whole":
            if not (digits := _WHOLE.fullmatch(str(value))):
                raise BadValue("which is not a whole number", "give one such as 3")
            return _within_limits(key, int(digits[1]))
        case "flag":
            if (word := str(value).strip().lower().removesuffix(".0")) not in (*_YES, *_NO):
                raise BadValue("which is neither true nor false", "write true or false")
            return word in _YES
        case "choice":
            return _choice(key, value)
        case "text" if isinstance(value, list | tuple | Mapping):
            joined = quoted(", ".join(map(str, value)))
            raise BadValue("which is not text", f"write it in quotes: {joined}")
        case "text":
            return str(value) if isinstance(value, Path) else printable(str(value))
        case "texts":
            return _texts(from_toml_text(value))
        case "path":
            return _path(key, value, folder)
        case "epoch":
            # What is kept is what a resolved scenario will say, so that it repeats the run.
            return Epoch.parse(Epoch.parse(value).isoformat())
        case "curve":
            from cosim.scenario.curves import read_curve_value  # `dragfree list` spares NumPy.

            return read_curve_value(key, value, lambda name: Path(_path(key, name, folder)))
    return _with_paths(key, value, folder)


def write_value(key: Key, value: Any) -> Any:
    """Return what to put in a TOML file, such that `read_value` gives back the same bits."""
    if value is None:
        return "none"
    match key.kind:
        case "quantity" if isinstance(value, tuple):
            return [_with_unit(key, element) for element in value]
        case "quantity":
            return _with_unit(key, value)
        case "path" if isinstance(value, Path):
            return str(value)
        case "epoch":
            return value.isoformat()
        case "curve":
            from cosim.scenario.curves import write_curve_value

            return write_curve_value(value)
        case "tables":
            return [
                {f.name: write_value(f, row[f.name]) for f in key.fields if row[f.name] is not None}
                for row in value
            ]
    return value


def limits_text(key: Key) -> str:
    """State a key's limits in its usual unit; empty if it has none."""
    low, high = (_limit(key, limit) for limit in (key.minimum, key.maximum))
    if low and high:
        return f"from {low} to {high}"
    return f"at least {low}" if low else f"at most {high}" if high else ""


def _limit(key: Key, limit: float) -> str:
    if not math.isfinite(limit):
        return ""
    if key.kind == "whole":
        return str(int(limit))
    unit = key.usual_unit or key.unit
    if key.unit == "s":
        unit = "years" if limit >= 3e7 else "d" if limit >= 86400 else "s"
    scale = 1.0 if unit == key.unit else read_quantity(f"1 {unit}", key.unit)
    number = f"{limit / scale:.4g}"
    return number if unit == "1" else f"{number} {unit}"


def _with_unit(key: Key, value: float) -> str | float:
    if key.unit == "1":
        return float(value)
    units = ["years", "h", "min"] if key.unit == "s" and value >= 600 else []
    if units and value > 2 * 86400:
        units.insert(1, "d")
    if key.unit != "s" and key.usual_unit in EVERYDAY_UNITS.get(key.unit, ()):
        units = [str(key.usual_unit)]
    elif key.unit == "rad" and len(repr(value)) > 12:
        units = ["deg"]
    for unit in units:
        number = value / EVERYDAY_UNITS[key.unit][unit]
        if abs(number) > 1e9 or (key.unit == "s" and not number.is_integer()):
            continue
        if read_quantity(text := f"{number:.12g} {unit}", key.unit) == value:
            return text
    return f"{repr(float(value)).removesuffix('.0')} {key.unit}"


def _within_limits(key: Key, number: float, is_bare: bool = False) -> float:
    if key.minimum <= number <= key.maximum:
        return number
    side, limit = ("below", key.minimum) if number < key.minimum else ("above", key.maximum)
    cause = f"which is {side} the limit of {_limit(key, limit)}"
    for unit in filter(None, (key.usual_unit, *_LIKELY_UNITS.get(key.unit, ())) if is_bare else ()):
        if key.minimum <= read_quantity(guess := f"{number:.12g} {unit}", key.unit) <= key.maximum:
            taken = "as a fraction" if key.unit == "1" else f"in {key.unit}"
            fix = f'write "{guess}" if that is what you mean'
            raise BadValue(f"{cause}; a bare number is taken {taken}", fix)
    raise BadValue(cause, f"give a value {limits_text(key)}".replace("value at", "value of at"))


def _quantity(key: Key, value: object) -> float:
    """Read a number, but not `thrusters.maximum = 2`. Who writes 2e-3 thinks in SI already."""
    is_bare = not split_quantity(value, key.unit)[1]
    number = _within_limits(key, read_quantity(value, key.unit), is_bare)
    if not (is_bare and abs(number) >= 0.05 and re.match(r"(m|rad|N|s|Hz)\b", key.unit)):
        return number
    usual = max(map(abs, key.default if isinstance(key.default, tuple) else (key.default or 0,)))
    if usual and (usual < 1 or key.each) and abs(number) >= 200 * usual:
        times, digits = abs(number) / usual, f"{number:.12g}"
        if prefix := _PREFIXES.get(round(math.log10(times) / 3)):
            raise BadValue(
                f"which is {times:.3g} times its default; a bare number is taken in {key.unit}",
                f'write "{digits} {prefix}{key.unit}", '
                f'or "{digits} {key.unit}" if that is what you mean',
            )
    return number


def _is_list(value: object) -> bool:
    # A lone comma may be a decimal one, for which `read_quantity` has the advice.
    text = value if isinstance(value, str) else ""
    return isinstance(value, list | tuple) or "[" in text or text.count(",") > 1


def list_items(value: object) -> Sequence[object]:
    """Return the items of a list, which may be written as text. Its rows stay text."""
    if not isinstance(value, str):
        return value if isinstance(value, list | tuple) else ()
    inner = value.strip()[1:-1] if re.match(r"\s*[\[(]\s*[\[(]", value) else value.strip(" []()")
    return [part.strip(" \"'") for part in re.split(r",(?![^\[(]*[\])])", inner)]


def _quantities(key: Key, value: object) -> float | tuple[float, ...]:
    """Read a number, a vector of the default's size, or `each` numbers for any count of things."""
    if key.each > 1 or (key.each and _is_list(value)):
        items = _flat_rows(key, value)
    elif not isinstance(key.default, tuple):
        return _quantity(key, value)
    elif len(items := list_items(value)) != len(key.default):
        fix = f"write it like {write_value(key, key.default)}".replace("'", '"')
        raise BadValue(f"but it takes a list of {len(key.default)} values", fix)
    written = [split_quantity(item, key.unit) for item in items]
    if written[-1][1] not in ("", key.unit) and any(n and not unit for n, unit in written):
        raise BadValue("where only some values have a unit", "give each value its unit")
    return tuple(_quantity(key, item) for item in items)


def _flat_rows(key: Key, value: object) -> Sequence[object]:
    if not (flat := list_items(value)):
        raise BadValue("which is not a list of values", f"give {key.each} for each")
    if any(map(_is_list, flat)):
        rows = [list_items(row) if _is_list(row) else [row] for row in flat]
        for number, row in enumerate(rows, 1):
            if len(row) != key.each:
                raise BadValue(f"whose row {number} has {len(row)} values", f"give it {key.each}")
        flat = [item for row in rows for item in row]
    if len(flat) % key.each:
        raise BadValue(f"which has {len(flat)} values", f"give {key.each} for each, best in rows")
    return flat


def _choice(key: Key, value: object) -> str:
    word = "off" if value is False else fold(str(value)).replace("_", "")
    for choice in key.choices:
        if fold(choice).replace("_", "") == word:
            return choice
    raise BadValue("which is not one of its choices", f"use {alternatives(key.choices)}")


def alternatives(words: Iterable[str]) -> str:
    """Join words as "a, b or c"."""
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def _texts(table: object) -> dict[str, str]:
    """Read a table of texts. TOML splits a name that is not in quotes at its dots."""
    if not isinstance(table, Mapping):
        raise BadValue("which is no table", 'write it like { "name" = "text" }')
    for name, entry in (flat := flatten(table)).items():
        if not isinstance(entry, str) or not entry.strip():
            raise BadValue(f"in which {quoted(name)} has no text", "write that in quotes")
    return {printable(str(name)): printable(str(entry)) for name, entry in flat.items()}


def locate(text: str, folder: Path) -> Path:
    """Return the absolute path that a scenario in `folder` means, on whatever system written."""
    try:
        path = folder / Path(text).expanduser()
        if "\\" in text and not path.exists():
            path = folder / text.replace("\\", "/")
        path.exists()
        return path.resolve()
    except (OSError, ValueError, RuntimeError):
        raise BadValue("which is not a usable path", "check the path") from None


def file_hash(path: Path) -> str:
    """Return the SHA-256 of an input file."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.\nFix: make the file readable.") from None


def _is_hashed_file(value: object) -> TypeGuard[Mapping[str, str]]:
    """Tell the form in which a stored scenario names a file that was too large to copy."""
    return isinstance(value, Mapping) and set(value) == {"path", "sha256"}


def _with_paths(key: Key, value: object, folder: Path) -> object:
    """Return a raw value with a Path for each text that names a file, so that it is stored too.

    A plain word is left alone, even if a file has that name.
    """
    if _is_hashed_file(value):
        return _path(key, value, folder)
    if isinstance(value, Mapping):
        return {name: _with_paths(key, item, folder) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_paths(key, item, folder) for item in value]
    if isinstance(value, Path) or (isinstance(value, str) and re.search(r"[./\\]", value)):
        with contextlib.suppress(BadValue):
            return _path(key, value, folder)
    return value


def _path(key: Key, value: object, folder: Path) -> Path | str:
    if _is_hashed_file(value):
        path = Path(_path(key, value["path"], folder))
        if file_hash(path) != value["sha256"]:
            fix = "restore the file, or give its path alone to fly it as it is now"
            raise BadValue("but that file has changed since the scenario was stored", fix)
        return path
    if not isinstance(value, str | Path):
        raise BadValue("which is not a path", "write the file's name in quotes")
    if fold(str(value)) in map(fold, key.choices):
        return _choice(key, value)
    path = locate(str(value).strip(), folder)
    if not path.is_file():
        cause = f"but {path} is a folder" if path.is_dir() else f"but there is no file {path}"
        words = f", or use {alternatives(key.choices)}" if key.choices else ""
        raise BadValue(cause, f"check the path, which is taken from {folder}{words}")
    if _UNPRINTABLE.search(str(path)):
        raise BadValue("whose full path is not valid text", "rename the file or its folder")
    return path
