"""Tell which signal each heading means, and join the arrays of all sources into signals."""

import functools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.planning.user_fmus.units import Unit, conversion
from cosim.scenario.names import element_names, find_element
from cosim.studies.judge.sources import Clock, Series
from cosim.verdicts.samples import BLOCK_ROWS, Blocks
from fmus.declaration import Variable
from orbit.errors import BadValue, InputError, warn
from orbit.maths import Array
from orbit.readers.headings import Column, column_of, folded
from orbit.readers.text import quote

Name: TypeAlias = tuple[str, str]
"""A member and its port."""


class Target(NamedTuple):
    """What a heading holds."""

    signal: Name
    element: int | None = None
    unit: str = ""
    """As stated with `--column`."""


class Signal(NamedTuple):
    """A signal in its port's unit."""

    blocks: Blocks
    averaged: bool = False


class Headings:
    """The headings of the `known` signals, and those that the user has mapped to them."""

    def __init__(
        self, known: Mapping[Name, Variable], wanted: Collection[Name], mapped: Mapping[str, str]
    ) -> None:
        self._known, self._wanted = known, wanted
        self._targets: dict[str, Target] = {}
        self._unseen: dict[str, Collection[str]] = {}
        self._ignored: list[str] = []
        self.time = Column("")
        for signal, heading in mapped.items():
            if folded(signal) == "time":
                self.time = column_of(heading)
            else:
                self._map(signal, column_of(heading))
        # A signal that the user has mapped is not also taken from its usual heading.
        taken = {target[:2] for target in self._targets.values()}
        usual = (pair for n in known for pair in self._spellings("/".join(n), Target(n)).items())
        self._targets = {key: each for key, each in usual if each[:2] not in taken} | self._targets

    def is_wanted(self, origin: str, heading: str) -> bool:
        """Tell whether a heading holds a signal that is needed, and note that it is there."""
        key = folded(heading)
        self._unseen = {said: keys for said, keys in self._unseen.items() if key not in keys}
        if target := self._targets.get(key):
            return target.signal in self._wanted
        # Elements that count from 0 would each be read as the one before.
        if (stem := self._targets.get(re.sub(r"_\d+$", "", key))) and stem.signal in self._wanted:
            size = self._known[stem.signal].size
            raise InputError(
                f"{origin}: {quote(heading)} is no element of {'/'.join(stem.signal)}.\n"
                f"Fix: count the elements from [1] to [{size}], or name each with --column."
            )
        self._ignored += [heading] if heading else []
        return False

    def signals(self, series: Iterable[tuple[Series, Clock]]) -> dict[Name, Signal]:
        """Return the signals that these arrays make up, once all sources have been opened."""
        ignored = ", ".join(map(quote, self._ignored[:8])) + (", ..." if self._ignored[8:] else "")
        for said in self._unseen:
            others = f", only {ignored}" if ignored else ""
            raise InputError(f"The data has no {said}{others}.\nFix: correct --column.")
        pieces: dict[Name, dict[tuple[float, ...], _Piece]] = {}
        for each, clock in series:
            target = self._targets[folded(each.heading)]
            span = *clock.seconds(slice(1)), *clock.seconds(slice(-1, None)), len(clock)
            piece = _Piece(self._known[target.signal], clock)
            pieces.setdefault(target.signal, {}).setdefault(span, piece).add(each, clock, target)
        if not pieces:
            example = "/".join(next(iter(self._wanted), ("sat1", "thrust")))
            raise InputError(
                f"The data has no signal that a requirement needs. It has {ignored or 'no other'}."
                f"\nFix: use headings such as {example}[1], or --column '{example}[1]=HEADING'."
            )
        if ignored:
            warn(f"These headings name no signal, and are ignored: {ignored}.")
        return {
            name: Signal(
                functools.partial(_joined, [own[span] for span in sorted(own)]),
                any(part.series.averaged for piece in own.values() for part in piece.parts),
            )
            for name, own in pieces.items()
        }

    def _spellings(self, heading: str, target: Target) -> dict[str, Target]:
        """Return the `folded` headings of a target, and of its elements if it is a whole signal."""
        ends = element_names(self._known[target.signal].size) if target.element is None else {}
        found = {folded(f"{heading} {end}"): target._replace(element=k) for end, k in ends.items()}
        return found | {folded(heading): target}

    def _map(self, signal: str, column: Column) -> None:
        names = {"/".join(name): name for name in self._known}
        try:
            name, element = find_element(signal, {n: self._known[k].size for n, k in names.items()})
        except BadValue as bad:
            raise InputError(f"--column has {quote(signal)}, {bad}") from None
        spellings = self._spellings(column.name, Target(names[name], element, column.unit))
        if spellings.keys() & self._targets.keys():
            raise InputError(f"--column has {quote(column.name)} twice.\nFix: give it one signal.")
        self._targets |= spellings
        self._unseen[quote(column.name)] = spellings.keys()


class _Part(NamedTuple):
    series: Series
    clock: Clock
    elements: slice
    factor: float
    offset: float


class _Piece:
    """Those arrays of one signal that have the same times."""

    def __init__(self, variable: Variable, clock: Clock) -> None:
        self._variable, self.clock = variable, clock
        self.parts: list[_Part] = []

    def add(self, series: Series, clock: Clock, target: Target) -> None:
        variable, name, first = self._variable, "/".join(target.signal), target.element or 0
        size = variable.size if target.element is None else 1
        if (width := series.values.size // len(clock)) != size:
            cause = f"has {width} values at each time, not {size}"
            raise series.error(cause, f"name each element, as in {name}[1]")
        for other, _, taken, *_ in self.parts:
            if taken.start < first + size and first < taken.stop:
                cause = f"gives {name} again, after {quote(other.heading)} of {other.origin}"
                raise series.error(cause, "give each signal once")
        stated = [unit for unit in (series.unit, target.unit) if unit] or [""]
        wanted = Unit(variable.unit, relative=variable.relative or None)
        scales = {conversion(Unit(unit), wanted) for unit in stated}
        if (scale := scales.pop()) is None or scales:
            cause = f"is in {' and in '.join(map(quote, stated))}, but {name} is in {variable.unit}"
            raise series.error(cause, "state one unit, which can be converted to that")
        self.parts.append(_Part(series, clock, slice(first, first + size), *scale))

    def read(self, span: slice) -> tuple[Array, Array]:
        times = self.clock.seconds(span)
        rows = np.full((len(times), self._variable.size), np.nan)
        for series, clock, elements, factor, offset in self.parts:
            if clock is not self.clock and (clock.seconds(span) != times).any():
                cause = f"has other times than {quote(self.parts[0].series.heading)}"
                raise series.error(cause, "give the elements of a signal the same times")
            values = series.rows(len(clock), span).astype(float, copy=False)
            rows[:, elements] = values * factor + offset
            for row in np.flatnonzero(np.isinf(values))[:1] // values.shape[1]:
                cause = f"is infinite at {times[row]:.10g} s, so the signal has diverged"
                raise series.error(cause, "end the data before that")
        return times, rows


def _joined(pieces: list[_Piece]) -> Iterator[tuple[Array, Array]]:
    """Yield the rows of pieces that follow one another, such as a file for each day."""
    latest = -np.inf
    for piece in pieces:
        for first in range(0, len(piece.clock), BLOCK_ROWS):
            times, rows = piece.read(slice(first, first + BLOCK_ROWS))
            before, latest = np.append(latest, times[:-1]), times[-1]
            for row in np.flatnonzero(~((times >= before) & np.isfinite(times)))[:1]:
                cause = f"has the time {times[row]:.10g} s after {before[row]:.10g} s"
                fix = "sort the rows by time, and give no stretch twice"
                raise piece.parts[0].series.error(cause, fix)
            yield times, rows
