"""The `ephemeris` FMU: the Earth's orientation and the places of Sun and Moon."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fmus.declaration import Component, Variable, component_factory, zeros
from fmus.ports import EPOCH
from orbit.time.almanac import ANGLES, CUBIC_FROM_CHANGES, FRACTIONS, MOON, ROTATION, SUN, almanac
from orbit.time.timescales import Epoch

PERIOD_S = 60.0

EPHEMERIS = (
    Variable("ephemeris_interval", "s", "Start and length of the interval", zeros(2)),
    Variable(
        "earth_orientation_polynomial",
        "rad",
        "Celestial pole X and Y, rotation angle, and polar motion x and y",
        zeros(20),
    ),
    Variable("sun_polynomial", "m", "The Sun from the geocentre, GCRS", (1.5e11, *zeros(11))),
    Variable("moon_polynomial", "m", "The Moon from the geocentre, GCRS", (3.8e8, *zeros(11))),
)
"""To `orbit`. An interval of no length tells it that no ephemeris is connected."""

_BATCH = 256


@component_factory
def ephemeris_component() -> Component:
    """Declare the FMU. Its period may be anything up to a day."""
    return Component(
        name="ephemeris",
        description="Earth orientation (IAU 2006/2000A, IERS), and Sun and Moon (DE421)",
        period_s=PERIOD_S,
        parameters=EPOCH,
        outputs=EPHEMERIS,
        behaviour=_Ephemeris,
        watch=(),
        fixed_period=False,
    )


class _Ephemeris:
    """Publishes cubics from a batch that depends on the parameters and the time alone."""

    def __init__(self) -> None:
        self._key: tuple[float, ...] = ()

    def start(self, time: float, values: Mapping[str, Any]) -> None:
        self._publish(time, 0, values)

    def step(self, time: float, values: Mapping[str, Any]) -> None:
        self._publish(time, 1, values)

    def ahead(self) -> dict[str, Any]:
        tables = zip(EPHEMERIS, self._tables, strict=True)
        return {port.name: table[self._row :] for port, table in tables}

    def _publish(self, time: float, ahead: int, values: Mapping[str, Any]) -> None:
        period, day, second = (values[n].item() for n in ("period", "epoch_day", "epoch_second"))
        count = round(time / period)
        offset = round(time - count * period, 6)
        batch, self._row = divmod(count + ahead, _BATCH)
        key = (period, day, second, offset, batch)
        if key != self._key:
            starts = offset + period * (batch * _BATCH + np.arange(_BATCH))
            self._key, self._tables = key, _tables(Epoch(int(day), second), starts, period)
        for port, table in zip(EPHEMERIS, self._tables, strict=True):
            values[port.name][...] = table[self._row]


def _tables(epoch: Epoch, starts: Any, period: float) -> list[Any]:
    """Return, for each port, its value in each of the periods that begin at `starts`."""
    times = starts[:, None] + period * FRACTIONS
    samples = almanac(epoch, times.ravel()).reshape(*times.shape, -1)
    first = samples[:, :1]
    cubics = np.concatenate([first, CUBIC_FROM_CHANGES @ (samples[:, 1:] - first)], axis=1)
    cubics[:, 0, ROTATION] %= 2 * np.pi
    intervals = np.column_stack([starts, np.full_like(starts, period)])
    return [
        intervals,
        *(cubics[..., part].reshape(len(starts), -1) for part in (ANGLES, SUN, MOON)),
    ]
