"""The `playback` FMU, which plays a user's table of signals, and how any FMU plays rows."""

import bisect
import functools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fmus.declaration import Component, Variable, component_factory, zeros
from fmus.ports import TICK_S
from orbit.maths import Array

_BATCH = 16384


@dataclass(eq=False)
class Player:
    """The part of a `Foreseeing` behaviour that plays rows of the variables `played`."""

    played: tuple[Variable, ...]

    def play(self, rows: Array, values: Mapping[str, Array]) -> None:
        """Publish the first row, and keep all for `ahead`."""
        self._ahead, row = rows, rows[0]
        for variable in self.played:
            view = values[variable.name]
            view[:], row = row[: view.size], row[view.size :]

    def ahead(self) -> Array:
        """Return the rows that are left."""
        return self._ahead


@dataclass(eq=False)
class Batches(Player):
    """Plays `rows(period, offset, batch, *parameters)`, which has `size` periods from that batch.

    The periods start `offset` seconds after the multiples of their length.
    """

    size: int
    rows: Callable[..., Array]
    parameters: tuple[Variable, ...] = ()

    def start(self, time: float, values: Mapping[str, Array], ahead: int = 0) -> None:
        """Publish the row of so many periods after `time`."""
        period, given = values["period"].item(), (values[v.name].item() for v in self.parameters)
        count = round(time / period)
        batch, row = divmod(count + ahead, self.size)
        self.play(self.rows(period, round(time - count * period, 6), batch, *given)[row:], values)

    def step(self, time: float, values: Mapping[str, Array]) -> None:
        """Publish the next row, since what is written now shows at the end of the period."""
        self.start(time, values, ahead=1)


@component_factory
def playback_component(*, outputs: str, table: bytes) -> Component:
    """Declare a player. `outputs` is a JSON list of the name, unit and size of each.

    `table` holds rows of little-endian doubles: a time in s, and then each output's elements.
    """
    ports = tuple(
        Variable(name, unit, "Played from a table", zeros(size) if size > 1 else 0.0, record="mean")
        for name, unit, size in json.loads(outputs)
    )
    levels = functools.partial(_levels, _unpacked(ports, table))
    return Component(
        name="playback",
        description="Plays a table of signals, straight between its rows and level beyond them",
        period_s=TICK_S,
        outputs=ports,
        behaviour=lambda: Batches(ports, _BATCH, functools.lru_cache(maxsize=1)(levels)),
        watch=(),
        fixed_period=False,
    )


def played_rows(component: Component) -> dict[str, tuple[Array, Array]]:
    """Return the times and the (count, size) rows of each output, if the component is a player."""
    recipe, ports = component.recipe, component.outputs
    if recipe is None or recipe.factory != f"{__name__}:{playback_component.__name__}":
        return {}
    table = recipe.options["table"]
    assert isinstance(table, bytes)
    times, *parts, _ = np.hsplit(_unpacked(ports, table), np.cumsum([1, *(p.size for p in ports)]))
    return {port.name: (times[:, 0], part) for port, part in zip(ports, parts, strict=True)}


def _unpacked(ports: Sequence[Variable], table: bytes) -> Array:
    return np.frombuffer(table, "<f8").reshape(-1, 1 + sum(port.size for port in ports))


def _levels(rows: Array, period: float, offset: float, batch: int) -> Array:
    times = (offset + period * (np.arange(_BATCH, dtype=float) + batch * _BATCH)).round(9)
    # On just the rows around these times, `interp` works out each slope once.
    first, last = (bisect.bisect(rows[:, 0], end) for end in times[[0, -1]])
    known, *columns = rows[max(first - 1, 0) : last + 1].T.copy()
    return np.column_stack([np.interp(times, known, each) for each in columns])
