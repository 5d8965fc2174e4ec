"""The keys that a sweep varies or searches, with their values as the user wrote them."""

import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim.planning.dispersion import key_of_values, number_at
from cosim.planning.planner import load_scenario
from cosim.scenario import Scenario
from cosim.scenario.names import KeyPath
from cosim.scenario.units import BadValue, read_quantity, split_quantity
from cosim.scenario.values import fold, quoted, read_value
from cosim.studies.batch.rows import as_cell
from orbit.errors import InputError

MOST_POINTS = 10_000
_FIXED = ("mission", "name", "description", "dispersion")
_RANGE = re.compile(r"(?P<low>.*?)(?:\.{2,3}|…)(?P<high>.*)", re.DOTALL)
_COUNT = re.compile(r"(?P<span>.*?):\s*(?P<count>[^:]*?)\s*(?P<log>:\s*log)?", re.DOTALL | re.I)
_SEPARATOR = re.compile(r"\"[^\"]*\"|'[^']*'|[\[\]{}(),]")


class Value(NamedTuple):
    """One value of a key."""

    setting: object
    """As `--set` takes it."""
    stored: float | str
    """As runs.csv has it: a number in SI units, or text."""
    shown: float | str
    """A number in the unit that the user wrote, or text."""
    label: str


class Axis:
    """A key, `fault.1.start` or `spacecraft.inertia[2]`. One number fills a whole vector."""

    def __init__(self, scenario: Scenario, written: str, example: object) -> None:
        self.path = _find(scenario, str(written).strip(), example)
        self.key, self.name = self.path.key, self.path.name
        self.unit = self.key.unit
        """That in which the user wrote the values."""
        self._scenario, self._bare = scenario, False
        held = self.path.value_in(scenario) if self.key.kind == "quantity" else None
        self._size = len(held) if isinstance(held, tuple) else 0

    def put(self, value: Value, settings: dict[str, object]) -> None:
        """Add a value to the settings of a run."""
        fills = self._size and not isinstance(value.stored, str)
        settings[self.name] = [value.setting] * self._size if fills else value.setting

    def values(self, given: object) -> list[Value]:
        """Read "V1,V2", "LOW..HIGH:COUNT", with ":log" for even ratios, or a list."""
        ranged = self.key.kind in ("quantity", "whole", "raw", "epoch")
        if isinstance(given, str) and ranged and _RANGE.fullmatch(given) and "../" not in given:
            found = self._range(given)
        else:
            found = self._listed(_items(given))
        if len({value.stored for value in found}) < len(found):
            raise BadValue("which has a value twice", "give each once, or fewer points")
        return found

    def ends(self, given: object) -> tuple[float, float]:
        """Read "LOW..HIGH" or a pair, in the unit that is written last."""
        match = _RANGE.fullmatch(given) if isinstance(given, str) else None
        pair = [match["low"], match["high"]] if match else _items(given)
        if len(pair) != 2 or self.key.kind not in ("quantity", "whole", "raw"):
            raise BadValue("which is no range of numbers", "write it like 300km..400km")
        with contextlib.suppress(InputError):
            # An FMU's integer takes no fraction, be it of a range or of a search.
            key = number_at(self._scenario, self.path).key if self.path.entry else self.key
            self.key = key if key.kind == "whole" else self.key
        low, high = self._numbers(pair)
        if not low < high:
            raise BadValue("which is an empty range", "give the lower end first")
        return low, high

    def at(self, number: float) -> Value:
        """Return the value that is this number in the user's unit."""
        if self.key.kind == "whole":
            return Value(round(number), round(number), round(number), str(round(number)))
        text = f"{number:.12g}{_suffix(self.unit)}"
        # The text is what flies, so that `--set` with it repeats the run bit for bit.
        setting = text if _suffix(self.unit) else float(text)
        if self._bare and self.key.unit != "1":
            setting = f"{number:.12g}"  # It may have lost its prefix, which loading will tell.
        return Value(setting, read_quantity(setting, self.key.unit), float(f"{number:.12g}"), text)

    def _range(self, given: str) -> list[Value]:
        match = _COUNT.fullmatch(given.strip())
        if not match or not re.fullmatch(r"\d[\d_]*", match["count"]) or len(match["count"]) > 30:
            raise BadValue("which has no count of points", "write it like 300km..400km:5")
        count = int(match["count"].replace("_", ""))
        if not 2 <= count <= MOST_POINTS:
            size = "an empty range" if count == 0 else f"a grid of {count:,} points"
            raise BadValue(f"which is {size}", f"give from 2 to {MOST_POINTS:,} points")
        if self.key.kind == "epoch":
            first, last = (self._read(end) for end in match["span"].split("..", 1))
            if (span_s := last.seconds_since(first)) <= 0:
                raise BadValue("which is an empty range", "give the earlier date first")
            return self._listed([first.plus(round(s)) for s in np.linspace(0, span_s, count)])
        low, high = self.ends(match["span"])
        if match["log"] and low <= 0:
            raise BadValue("which cannot rise by even ratios from zero or below", "raise LOW")
        spaced = np.geomspace if match["log"] else np.linspace
        return [self.at(x) for x in spaced(low, high, count)]

    def _listed(self, items: list[object]) -> list[Value]:
        if not items or any(isinstance(item, str) and not item for item in items):
            raise BadValue("which lacks a value", "write it like 300km,350km,400km")
        if self.key.kind in ("quantity", "whole", "raw") and all(map(_is_number, items)):
            if self.key.kind == "whole":
                return [self.at(self._read(item)) for item in items]
            return [self.at(number) for number in self._numbers(items)]
        if self.path.element:
            raise BadValue("which is not a list of numbers", "give one number for each point")
        self.key, found = key_of_values(self._scenario, self.path, items), []
        for item in items:
            read = self._read(item)
            text = str(as_cell(self.key, read))
            label = str(item) if isinstance(item, str) and self.key.kind != "flag" else text
            if self.key.kind == "curve":
                # The points are kept now, so that a file which changes later changes no run.
                label = text = str(item) if isinstance(item, str | Path) else text
            kept = self.key.kind in ("curve", "path")
            found.append(Value(read if kept else item, text, label, label))
        return found

    def _read(self, item: object) -> Any:
        """Read a value without regard to the key's limits: a point beyond them is a row."""
        key = dataclasses.replace(self.key, minimum=-math.inf, maximum=math.inf)
        return read_value(key, item, Path.cwd())

    def _numbers(self, items: list[object]) -> list[float]:
        """Settle the user's unit. In "300..400 km" the last value's serves all."""
        units = [split_quantity(item, self.key.unit)[1] for item in items]
        self._bare = not any(units)
        if self.key.kind == "raw" and not self._bare:
            self.key = dataclasses.replace(self.key, unit=units[-1] or max(units))
        if not any(units[:-1]):
            items = [f"{item} {units[-1]}" for item in items[:-1]] + items[-1:]
        numbers = [read_quantity(item, self.key.unit) for item in items]
        # "1 h 30 min" has no one unit.
        simple = [unit for unit in units if unit and not re.search(r"\s\d", unit)]
        self.unit = simple[-1] if simple and self.key.kind != "whole" else self.key.unit
        zero, one = (read_quantity(f"{x}{_suffix(self.unit)}", self.key.unit) for x in (0, 1))
        return [(number - zero) / (one - zero) for number in numbers]


def _find(scenario: Scenario, name: str, example: object) -> KeyPath:
    """Return the place in the scenario that a name addresses."""
    if (head := fold(name).partition(".")[0]) in _FIXED:
        raise InputError(f"{head} cannot be varied.\nFix: choose a key that changes a run.")
    with contextlib.suppress(BadValue):
        if path := scenario.find(name):
            return path
    load_scenario(scenario, {name: example})  # It knows best what was meant.
    raise InputError(
        f'{name} has no effect at fidelity "{scenario["fidelity"]}".\nFix: vary another key.'
    )


def _suffix(unit: str) -> str:
    return "" if unit == "1" else f" {unit}"


def _is_number(item: object) -> bool:
    return bool(re.match(r"\s*[+−-]?\.?\d", str(item))) and str(item).count(",") < 2


def _items(given: object) -> list[object]:
    if isinstance(given, str):
        given = [item.strip().strip("\"'") for item in _split(given)]
    if isinstance(given, Mapping) or not np.iterable(given):
        raise BadValue("which is not a list of values", f"write it like [{quoted(given)}]")
    if len(items := list(itertools.islice(given, MOST_POINTS + 1))) > MOST_POINTS:
        raise BadValue(f"which is a grid of over {MOST_POINTS:,} points", "give fewer")
    return [item.tolist() if hasattr(item, "tolist") else item for item in items]


def _split(text: str) -> Iterator[str]:
    """Split at the commas that are outside brackets and quotes."""
    depth = start = 0
    for mark in _SEPARATOR.finditer(text):
        depth += (mark[0] in "[{(") - (mark[0] in "]})")
        if mark[0] == "," and depth == 0:
            yield text[start : mark.start()]
            start = mark.end()
    yield text[start:]
