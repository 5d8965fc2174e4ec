"""The `playback` FMU: it plays a user's table of signals."""

import bisect
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fmus.declaration import Component, Variable, component_factory, zeros
from fmus.ports import TICK_S
from orbit.maths import Array

_PERIODS_AHEAD = 16384


@component_factory
def playback_component(*, outputs: str, table: bytes) -> Component:
    """Declare a player. `outputs` is a JSON list of the name, unit and size of each.

    `table` holds rows of little-endian doubles: a time in s, and then each output's elements.
    """
    ports = tuple(
        Variable(name, unit, "Played from a table", zeros(size) if size > 1 else 0.0, record="mean")
        for name, unit, size in json.loads(outputs)
    )
    return Component(
        name="playback",
        description="Plays a table of signals, straight between its rows and level beyond them",
        period_s=TICK_S,
        outputs=ports,
        behaviour=lambda: _Player(ports, table),
        watch=(),
        fixed_period=False,
    )


def played_rows(component: Component) -> dict[str, tuple[Array, Array]]:
    """Return the times and the (count, size) rows of each output, if the component is a player."""
    recipe = component.recipe
    if recipe is None or recipe.factory != f"{__name__}:{playback_component.__name__}":
        return {}
    table = recipe.options["table"]
    assert isinstance(table, bytes)
    rows, columns = _unpacked(component.outputs, table)
    return {name: (rows[:, 0], rows[:, 1:][:, own]) for name, own in columns.items()}


def _unpacked(ports: Sequence[Variable], table: bytes) -> tuple[Array, dict[str, slice]]:
    """Return the rows, and where each port stands among the columns after the time."""
    ends = np.cumsum([port.size for port in ports]).tolist()
    columns = {p.name: slice(end - p.size, end) for p, end in zip(ports, ends, strict=True)}
    return np.frombuffer(table, "<f8").reshape(-1, 1 + ends[-1]), columns


class _Player:
    """Works out many periods at once. They depend on the time alone."""

    def __init__(self, ports: Sequence[Variable], table: bytes) -> None:
        self._rows, self._columns = _unpacked(ports, table)
        self._key: tuple[float, ...] = ()

    def start(self, time: float, values: Mapping[str, Any]) -> None:
        self._publish(time, 0, values)

    def step(self, time: float, values: Mapping[str, Any]) -> None:
        # What is written now shows at the end of the period.
        self._publish(time, 1, values)

    def ahead(self) -> Array:
        return self._levels[self._row :]

    def _publish(self, time: float, ahead: int, values: Mapping[str, Any]) -> None:
        period = values["period"].item()
        count = round(time / period)
        offset = round(time - count * period, 6)
        batch, self._row = divmod(count + ahead, _PERIODS_AHEAD)
        if (period, offset, batch) != self._key:
            self._key = period, offset, batch
            periods = np.arange(_PERIODS_AHEAD, dtype=float) + batch * _PERIODS_AHEAD
            times = (offset + period * periods).round(9)
            # On just the rows around these times, `interp` works out each slope once.
            first, last = (bisect.bisect(self._rows[:, 0], end) for end in times[[0, -1]])
            known, *columns = self._rows[max(first - 1, 0) : last + 1].T.copy()
            self._levels = np.column_stack([np.interp(times, known, each) for each in columns])
        for name, own in self._columns.items():
            values[name][...] = self._levels[self._row, own]
