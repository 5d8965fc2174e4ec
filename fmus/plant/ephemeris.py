"""The `ephemeris` FMU: the Earth's orientation and the places of Sun and Moon."""

import functools
from collections.abc import Mapping

import numpy as np

from fmus.declaration import Component, Variable, component_factory, zeros
from fmus.ports import EPOCH
from orbit.maths import Array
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


def epoch_of(values: Mapping[str, Array]) -> Epoch:
    """Return the epoch that an FMU's variables hold."""
    day, second = (values[variable.name].item() for variable in EPOCH)
    return Epoch(int(day), second)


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


class _Ephemeris(Player):
    """Publishes cubics from a batch that depends on the parameters and the time alone."""

    played = EPHEMERIS

    def start(self, time: float, values: Mapping[str, Array], ahead: int = 0) -> None:
        period = values["period"].item()
        count = round(time / period)
        batch, row = divmod(count + ahead, _BATCH)
        offset = round(time - count * period, 6)
        self.play(_rows(epoch_of(values), period, offset, batch)[row:], values)

    def step(self, time: float, values: Mapping[str, Array]) -> None:
        self.start(time, values, ahead=1)


@functools.lru_cache(maxsize=4)
def _rows(epoch: Epoch, period: float, offset: float, batch: int) -> Array:
    starts = offset + period * (batch * _BATCH + np.arange(_BATCH))
    times = starts[:, None] + period * FRACTIONS
    samples = almanac(epoch, times.ravel()).reshape(*times.shape, -1)
    first = samples[:, :1]
    cubics = np.concatenate([first, CUBIC_FROM_CHANGES @ (samples[:, 1:] - first)], axis=1)
    cubics[:, 0, ROTATION] %= 2 * np.pi
    parts = (cubics[..., part].reshape(_BATCH, -1) for part in (ANGLES, SUN, MOON))
    return np.column_stack([starts, np.full(_BATCH, period), *parts])
