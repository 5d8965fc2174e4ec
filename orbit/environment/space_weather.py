"""The solar and geomagnetic indices that drive the atmosphere."""

import functools
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from orbit.environment import packed, unpacked
from orbit.errors import InputError, warn
from orbit.maths import Array
from orbit.readers.celestrak import ROW, THREE_HOURLY, read_rows
from orbit.time.timescales import DAY_S, Epoch

TYPICAL_F107 = 120.0
TYPICAL_AP = 13.0
"""Near the means since 1957; they stand in where there is no value at all."""
BURST_F107 = 400.0
"""A daily flux above this is a radio burst, which does not heat the thermosphere."""
AP_FADE_S = 3600.0
"""One 3-hourly ap gives way to the next over this time, centred on the mark between them."""
_SLOT_S = 3 * 3600.0
_SLOTS_BACK = 19
"""NRLMSISE-00 remembers ap for this many slots of three hours."""
PACKAGED_ROWS = Path(__file__).parents[1] / "data" / "space_weather.npz"
_BURST = f"F10.7 is above {BURST_F107:g} (a solar radio burst); its 81-day mean is used"
_NO_MEAN = "the 81-day mean of F10.7 is missing; it is taken from the days given"
_NO_HISTORY = "there is no 3-hourly ap; the daily Ap is used, which mistimes a storm"
_PART_HISTORY = "some 3-hourly ap are missing; the daily Ap stands in for them"


class Caveat(NamedTuple):
    """Why some days' values of an index are not plain observations."""

    of: Literal["any", "f107", "ap", "history"]
    days: NDArray[np.bool_]
    cause: str
    lag: int = 0
    """The model reads the value so many days later."""


class SpaceWeather:
    """Usable indices for each day from `first_day` (MJD) on, with gaps and bursts mended.

    The rows are of type `ROW`, in order of date and with some F10.7. If the table is `open_ended`,
    typical values stand in outside it. If not, such a run is refused.
    """

    def __init__(self, rows: NDArray[np.void], source: str, open_ended: bool = False) -> None:
        self.rows, self.source, self.open_ended = rows, source, open_ended
        self.first_day, self.last_day = rows["day"][[0, -1]].tolist()
        days = np.arange(self.first_day, self.last_day + 1)
        names = "f107", "f107_mean", "ap", *THREE_HOURLY
        table = np.full((len(names), len(days)), np.nan)
        table[:, rows["day"] - self.first_day] = [rows[name] for name in names]
        # Published values have one decimal, which single precision does not keep exactly.
        (f107, mean, ap), lacking = np.round(table[:3], 1), np.isnan(table[3:])
        burst, has_ap = f107 > BURST_F107, np.isfinite(ap)
        past_ap = days > days[has_ap].max(initial=0)
        self._has_history = ~lacking.all(axis=0)
        # Monthly predictions are meant to be interpolated, so the days between are no gaps.
        predicted = rows["predicted"][np.searchsorted(rows["day"], days)]
        nearest = "it is interpolated between the nearest days"
        self._caveats = (
            Caveat("any", predicted, "the indices are predictions, not observations"),
            Caveat("f107", burst, _BURST, lag=1),
            Caveat("f107", np.isnan(f107) & ~predicted, f"F10.7 is missing; {nearest}", lag=1),
            Caveat("f107", np.isnan(mean) & ~predicted, _NO_MEAN),
            Caveat("ap", ~has_ap & ~past_ap, f"Ap is missing; {nearest}"),
            Caveat("ap", past_ap, f"there is no Ap; the long-term mean of {TYPICAL_AP:g} is used"),
            Caveat("history", has_ap & ~self._has_history, _NO_HISTORY),
            Caveat("history", has_ap & self._has_history & lacking.any(axis=0), _PART_HISTORY),
        )
        f107 = _bridge(np.where(burst, np.nan, f107), TYPICAL_F107)
        self.f107_mean = _bridge(mean, _centred_mean(f107) if np.isnan(mean).all() else np.nan)
        self.f107 = np.where(burst, self.f107_mean, f107)
        self.ap = np.where(past_ap, TYPICAL_AP, _bridge(ap, TYPICAL_AP))
        self.three_hourly = np.where(lacking, self.ap, table[3:]).T.copy()
        """Eight values of ap for each day. The daily Ap stands in for missing ones."""

    @classmethod
    def from_bytes(cls, data: bytes) -> "SpaceWeather":
        """Undo `to_bytes`."""
        return cls(unpacked(data, 1)[0], "space weather")

    def to_bytes(self) -> bytes:
        """Return the rows as an option of the FMU."""
        return packed(self.rows)

    def indices(self, days: NDArray[np.int64]) -> Array:
        """Return three rows for these days (MJD): the day before's F10.7, its mean, and Ap."""
        today = days - self.first_day
        read = (self.f107, today - 1), (self.f107_mean, today), (self.ap, today)
        indices = np.array([column.take(rows, mode="clip") for column, rows in read])
        indices[:, self._is_beyond(days)] = [[TYPICAL_F107], [TYPICAL_F107], [TYPICAL_AP]]
        return indices

    def has_history(self, days: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Tell which of these days (MJD) have 3-hourly ap."""
        return self._has_history.take(days - self.first_day, mode="clip") & ~self._is_beyond(days)

    def _is_beyond(self, days: NDArray[np.int64]) -> NDArray[np.bool_]:
        return ((days < self.first_day) | (days > self.last_day)) & self.open_ended

    def ap_history(self, day: int, seconds: Array) -> Array:
        """Return six values for each time, in UTC seconds from a day (MJD), as NRLMSISE-00 wants.

        They are ap now and 3, 6 and 9 h ago, and its means from 12 to 33 and from 36 to 57 h ago.
        """
        slot, since = np.divmod(seconds + AP_FADE_S / 2, _SLOT_S)
        now = (day - self.first_day) * round(DAY_S / _SLOT_S) + slot.astype(np.int64)
        ap = self.three_hourly.take(now[:, None] - np.arange(_SLOTS_BACK + 2), mode="clip")
        ap = faded(ap[:, 1:], ap[:, :-1], np.minimum(since / AP_FADE_S, 1.0)[:, None])
        return np.column_stack([ap[:, :4], ap[:, 4:12].mean(axis=1), ap[:, 12:].mean(axis=1)])

    def check(
        self,
        first_day: int,
        last_day: int,
        f107: bool = True,
        ap: bool = True,
        history: bool = False,
    ) -> None:
        """Warn of each substitution in a run over these days (MJD), or refuse the run.

        `f107`, `ap` and `history` say which indices the run takes from the table.
        """
        if not (f107 or ap):
            return
        if first_day < self.first_day or last_day > self.last_day:
            spans = f"it covers {_date(self.first_day)} to {_date(self.last_day)}, and the run "
            spans += f"{_date(first_day)} to {_date(last_day)}"
            if not self.open_ended:
                raise InputError(
                    f"{self.source}: {spans}.\nFix: use a file that covers the run, change the "
                    "epoch, or set environment.f107 and environment.ap."
                )
            typical = f"F10.7 = {TYPICAL_F107:g} and Ap = {TYPICAL_AP:g}"
            self._warn(f"{spans}; outside it {typical} are used")
        elif f107 and first_day == self.first_day:
            self._warn(
                f"the model needs F10.7 of {_date(first_day - 1)}, the day before the first row; "
                "that row's value is used"
            )
        into = first_day - self.first_day
        if history and 0 <= into < 3 and self.has_history(np.array(first_day)):
            self._warn(
                "the model needs ap of the 57 h before the run; the first row's first value stands "
                "in for any that the file lacks"
            )
        used = {"any": True, "f107": f107, "ap": ap, "history": history}
        for caveat in self._caveats:
            days = self.first_day + np.flatnonzero(caveat.days & used[caveat.of])
            days = days[(days >= first_day - caveat.lag) & (days <= last_day)]
            if len(days):
                several = f"{len(days)} days from {_date(days[0])} to " * (len(days) > 1)
                self._warn(f"on {several}{_date(days[-1])}, {caveat.cause}")

    def _warn(self, message: str) -> None:
        warn(f"{self.source}: {message}.")


def read_space_weather(path: str | Path) -> SpaceWeather:
    """Return the indices in a user's CelesTrak file."""
    return SpaceWeather(read_rows(path), str(path))


@functools.cache
def packaged_weather() -> SpaceWeather:
    """Return CelesTrak's history since 1957 and its predictions, as installed."""
    with np.load(PACKAGED_ROWS) as columns:
        rows = np.empty(len(columns["day"]), ROW)
        for name in columns.files:
            rows[name] = columns[name]
    return SpaceWeather(rows, "packaged space weather", open_ended=True)


def faded(old: Array, new: Array, done: Array) -> Array:
    """Go from the old values to the new ones as `done` goes from 0 to 1, with no kink."""
    return old + (new - old) * (done**3 * (10 + done * (6 * done - 15)))


def _bridge(values: Array, fallback: float | Array) -> Array:
    """Interpolate across NaNs; with nothing to go by, return the fallback."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.zeros(len(values)) + fallback
    return np.interp(np.arange(len(values)), known, values[known])


def _centred_mean(f107: Array) -> Array:
    window = np.ones(81)
    return (np.convolve(f107, window) / np.convolve(np.ones(len(f107)), window))[40:-40]


def _date(day: int) -> str:
    return str(Epoch(int(day)).date)
