"""The solar and geomagnetic indices that drive the atmosphere."""

import enum
import functools
import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orbit.errors import DataWarning, InputError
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


class Caveat(enum.IntFlag):
    """Why a day's values are not plain observations."""

    PREDICTED = enum.auto()
    BURST = enum.auto()
    NO_F107 = enum.auto()
    NO_MEAN = enum.auto()
    NO_AP = enum.auto()
    NO_AP_FORECAST = enum.auto()
    NO_HISTORY = enum.auto()
    PART_HISTORY = enum.auto()


_FLUX_CAVEATS = {
    Caveat.BURST: f"F10.7 is above {BURST_F107:g} (a solar radio burst); its 81-day mean is used",
    Caveat.NO_F107: "F10.7 is missing; it is interpolated between the nearest days",
    Caveat.NO_MEAN: "the 81-day mean of F10.7 is missing; it is taken from the days given",
}
_AP_CAVEATS = {
    Caveat.NO_AP: "Ap is missing; it is interpolated between the nearest days",
    Caveat.NO_AP_FORECAST: f"there is no Ap; the long-term mean of {TYPICAL_AP:g} is used",
}
_HISTORY_CAVEATS = {
    Caveat.NO_HISTORY: "there is no 3-hourly ap; the daily Ap is used, which mistimes a storm",
    Caveat.PART_HISTORY: "some 3-hourly ap are missing; the daily Ap stands in for them",
}


@dataclass(frozen=True, eq=False)
class SpaceWeather:
    """Usable indices for each day from `first_day` (MJD) on, with gaps and bursts mended."""

    source: str
    rows: NDArray[np.void]
    first_day: int
    f107: Array
    f107_mean: Array
    ap: Array
    three_hourly: Array
    """Eight values of ap for each day. The daily Ap stands in for missing ones."""
    caveats: NDArray[np.int64]
    open_ended: bool
    """Whether typical values stand in outside the table. If not, such a run is refused."""

    @classmethod
    def from_rows(
        cls, rows: NDArray[np.void], source: str, open_ended: bool = False
    ) -> "SpaceWeather":
        """Spread rows of type `ROW`, in order of date and with some F10.7, over every day."""
        days = np.arange(rows["day"][0], rows["day"][-1] + 1)
        table = {name: np.full(len(days), np.nan) for name in ("f107", "f107_mean", "ap")}
        for name, column in table.items():
            # Published values have one decimal, which single precision does not keep exactly.
            column[rows["day"] - days[0]] = np.round(rows[name].astype(float), 1)
        f107, mean, ap = table.values()
        slots = np.full((len(days), len(THREE_HOURLY)), np.nan)
        slots[rows["day"] - days[0]] = np.column_stack([rows[name] for name in THREE_HOURLY])
        lacking = np.isnan(slots)
        predicted = rows["predicted"][np.searchsorted(rows["day"], days)]
        burst = f107 > BURST_F107
        known_ap = np.flatnonzero(np.isfinite(ap))
        past_ap = np.arange(len(days)) > (known_ap[-1] if len(known_ap) else -1)
        # Monthly predictions are meant to be interpolated, so the days between are no gaps.
        caveats = (
            Caveat.PREDICTED * predicted
            | Caveat.BURST * burst
            | Caveat.NO_F107 * (np.isnan(f107) & ~predicted)
            | Caveat.NO_MEAN * (np.isnan(mean) & ~predicted)
            | Caveat.NO_AP * (np.isnan(ap) & ~past_ap)
            | Caveat.NO_AP_FORECAST * past_ap
            | Caveat.NO_HISTORY * lacking.all(axis=1)
            | Caveat.PART_HISTORY * (lacking.any(axis=1) & ~lacking.all(axis=1))
        )
        f107 = _bridge(np.where(burst, np.nan, f107), TYPICAL_F107)
        mean = _bridge(mean, _centred_mean(f107) if np.isnan(mean).all() else np.nan)
        ap = np.where(past_ap, TYPICAL_AP, _bridge(ap, TYPICAL_AP))
        f107 = np.where(burst, mean, f107)
        slots = np.where(lacking, ap[:, None], slots)
        return cls(source, rows, int(days[0]), f107, mean, ap, slots, caveats, open_ended)

    @classmethod
    def from_bytes(cls, packed: bytes) -> "SpaceWeather":
        """Undo `to_bytes`."""
        return cls.from_rows(np.load(io.BytesIO(packed)), "space weather")

    def to_bytes(self) -> bytes:
        """Return the rows in the form in which an FMU carries them."""
        stream = io.BytesIO()
        np.save(stream, self.rows)
        return stream.getvalue()

    @property
    def last_day(self) -> int:
        """The last day of the table, as an MJD."""
        return self.first_day + len(self.f107) - 1

    def indices(self, days: NDArray[np.int64]) -> Array:
        """Return three rows for these days (MJD): the day before's F10.7, its mean, and Ap."""
        today = days - self.first_day
        indices = np.array(
            [
                self.f107.take(today - 1, mode="clip"),
                self.f107_mean.take(today, mode="clip"),
                self.ap.take(today, mode="clip"),
            ]
        )
        if self.open_ended:
            outside = (today < 0) | (today >= len(self.f107))
            indices[:, outside] = [[TYPICAL_F107], [TYPICAL_F107], [TYPICAL_AP]]
        return indices

    def has_history(self, days: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Tell which of these days (MJD) have 3-hourly ap."""
        today = days - self.first_day
        known = (self.caveats.take(today, mode="clip") & Caveat.NO_HISTORY) == 0
        return known & ((today >= 0) & (today < len(self.ap)) | (not self.open_ended))

    def ap_history(self, day: int, seconds: Array) -> Array:
        """Return six values for each time, in UTC seconds from a day (MJD), as NRLMSISE-00 wants.

        They are ap now and 3, 6 and 9 h ago, and its means from 12 to 33 and from 36 to 57 h ago.
        """
        slot, since = np.divmod(seconds + AP_FADE_S / 2, _SLOT_S)
        now = (day - self.first_day) * round(DAY_S / _SLOT_S) + slot.astype(np.int64)
        ap = self.three_hourly.take(now[:, None] - np.arange(_SLOTS_BACK + 2), mode="clip")
        done = np.minimum(since / AP_FADE_S, 1.0)[:, None]
        ap = ap[:, 1:] + (ap[:, :-1] - ap[:, 1:]) * done**3 * (10 + done * (6 * done - 15))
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
            self._report_outside(first_day, last_day)
        elif f107 and first_day == self.first_day:
            self._warn(
                f"the model needs F10.7 of {_date(first_day - 1)}, the day before the first row; "
                "that row's value is used"
            )
        if (
            history
            and 0 <= first_day - self.first_day < 3
            and self.has_history(np.array(first_day))
        ):
            self._warn(
                "the model needs ap of the 57 h before the run; the first row's first value stands "
                "in for any that the file lacks"
            )
        causes = {Caveat.PREDICTED: "the indices are predictions, not observations"}
        causes |= (_FLUX_CAVEATS if f107 else {}) | (_AP_CAVEATS if ap else {})
        for caveat, cause in (causes | (_HISTORY_CAVEATS if history else {})).items():
            # Where Ap itself is missing, that says it all.
            unsaid = (self.caveats & sum(_AP_CAVEATS) == 0) | (caveat not in _HISTORY_CAVEATS)
            days = self.first_day + np.flatnonzero((self.caveats & caveat) * unsaid)
            lag = 1 if caveat in (Caveat.BURST, Caveat.NO_F107) else 0
            days = days[(days >= first_day - lag) & (days <= last_day)]
            if len(days):
                self._warn(f"{_dates(days)}, {cause}")

    def _report_outside(self, first_day: int, last_day: int) -> None:
        spans = (
            f"it covers {_date(self.first_day)} to {_date(self.last_day)}, and the run "
            f"{_date(first_day)} to {_date(last_day)}"
        )
        if not self.open_ended:
            raise InputError(
                f"{self.source}: {spans}.\nFix: use a file that covers the run, change the epoch, "
                "or set environment.f107 and environment.ap."
            )
        self._warn(f"{spans}; outside it F10.7 = {TYPICAL_F107:g} and Ap = {TYPICAL_AP:g} are used")

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.source}: {message}.", DataWarning, stacklevel=3)


def read_space_weather(path: str | Path) -> SpaceWeather:
    """Return the indices in a user's CelesTrak file."""
    return SpaceWeather.from_rows(read_rows(path), str(path))


@functools.cache
def packaged_weather() -> SpaceWeather:
    """Return CelesTrak's history since 1957 and its predictions, as installed."""
    with np.load(PACKAGED_ROWS) as columns:
        rows = np.empty(len(columns["day"]), ROW)
        for name in columns.files:
            rows[name] = columns[name]
    return SpaceWeather.from_rows(rows, "packaged space weather", open_ended=True)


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


def _dates(days: NDArray[np.int64]) -> str:
    if len(days) == 1:
        return f"on {_date(days[0])}"
    return f"on {len(days)} days from {_date(days[0])} to {_date(days[-1])}"
