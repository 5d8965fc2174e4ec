"""The `ephemeris` FMU: the Earth's orientation and the places of Sun and Moon."""

import functools

import numpy as np

from fmus.declaration import Component, Variable, component_factory, zeros
from fmus.plant.playback import Batches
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
        behaviour=lambda: Batches(EPHEMERIS, _BATCH, _rows, EPOCH),
        watch=(),
        fixed_period=False,
    )


@functools.lru_cache(maxsize=4)
def _rows(period: float, offset: float, batch: int, day: float, second: float) -> Array:
    starts = offset + period * (batch * _BATCH + np.arange(_BATCH))
    times = starts[:, None] + period * FRACTIONS
    samples = almanac(Epoch(int(day), second), times.ravel()).reshape(*times.shape, -1)
    first = samples[:, :1]
    cubics = np.concatenate([first, CUBIC_FROM_CHANGES @ (samples[:, 1:] - first)], axis=1)
    cubics[:, 0, ROTATION] %= 2 * np.pi
    parts = (cubics[..., part].reshape(_BATCH, -1) for part in (ANGLES, SUN, MOON))
    return np.column_stack([starts, np.full(_BATCH, period), *parts])
