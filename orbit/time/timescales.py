"""UTC instants, the ways in which people write them, and the SI seconds between them."""

import bisect
import calendar
import datetime
import functools
import re
from dataclasses import dataclass
from importlib.resources import files

from orbit.errors import BadValue

DAY_S = 86400.0
TT_MINUS_TAI_S = 32.184
_MJD_ORDINAL = datetime.date(1858, 11, 17).toordinal()
_AHEAD_OF_TAI_S = {"TAI": 0.0, "TT": TT_MINUS_TAI_S, "GPS": -19.0}

_MONTHS = "january february march april may june july august september october november december"
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>\d\d?|[a-z]{3,9})"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d*)?))? ?(?P<half>[ap]m)?"
_ZONE = r"(?P<sign>[+-])(?P<zone_hour>[01]\d)(?::?(?P<zone_minute>[0-5]\d))?"
_FORMS = [
    re.compile(f"{date}(?:[ t,_]+{_CLOCK})? ?(?:utc|gmt|z)? ?(?:{_ZONE})?", re.ASCII)
    for date in (
        rf"{_YEAR}[-/. ]{_MONTH}[-/. ]{_DAY}",
        rf"{_YEAR}-(?P<day>\d{{3}})",
        rf"{_DAY}(?P<mark>[-/. ]) ?{_MONTH}[-/., ]+{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.? {_DAY},? {_YEAR}",
    )
]


@functools.cache
def leap_table() -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Return the days (MJD) from which each value of TAI - UTC holds, and the values in s."""
    text = (files("astropy_iers_data") / "data" / "Leap_Second.dat").read_text("ascii")
    rows = [line.split() for line in text.splitlines() if line.strip() and "#" not in line]
    return tuple(int(float(row[0])) for row in rows), tuple(float(row[-1]) for row in rows)


def tai_minus_utc(day: int) -> float:
    """Return TAI - UTC in seconds on a UTC day (MJD). It is held outside the leap-second table."""
    days, offsets = leap_table()
    return offsets[max(bisect.bisect_right(days, day) - 1, 0)]


def mjd(year: int, month: int, day: int) -> int:
    """Return the modified Julian date of a calendar day, or raise ValueError."""
    return datetime.date(year, month, day).toordinal() - _MJD_ORDINAL


def _day_length(day: int) -> float:
    return DAY_S + tai_minus_utc(day + 1) - tai_minus_utc(day)


@dataclass(frozen=True, order=True)
class Epoch:
    """A UTC instant. `second` reaches 86400 and beyond only during a leap second."""

    day: int
    """The modified Julian date of the UTC day."""
    second: float = 0.0

    @classmethod
    def parse(cls, stamp: object, scale: str = "UTC", day_first: bool | None = None) -> "Epoch":
        """Read a date or time as `read_stamp` does, or raise `BadValue`.

        The scale is UTC, TAI, TT or GPS. A time without a zone is on that scale, never local.
        """
        day, hour, minute, second, zone = read_stamp(str(stamp), day_first)
        days, minutes = divmod(60 * hour + minute - zone, 1440)
        leap_s = _day_length(day + days) - DAY_S if scale == "UTC" and minutes == 1439 else 0
        if hour > 23 or minute > 59 or (second or 0) >= 60 + leap_s:
            raise _no_date("that day has no such time")
        if not mjd(1, 1, 1) < day + days < mjd(9999, 12, 31):
            raise _no_date("it is at an end of the calendar")
        return cls.on_scale(scale, day + days, 60 * minutes + (second or 0.0))

    @classmethod
    def on_scale(cls, scale: str, day: int, second: float) -> "Epoch":
        """Return the instant at which a UTC, TAI, TT or GPS clock shows this MJD and second."""
        if scale == "UTC":
            return cls(day).plus(second)
        return cls(day).plus(second - _AHEAD_OF_TAI_S[scale] - tai_minus_utc(day))

    @property
    def date(self) -> datetime.date:
        """The UTC calendar day."""
        return datetime.date.fromordinal(self.day + _MJD_ORDINAL)

    @property
    def tt_second(self) -> float:
        """Terrestrial time, in seconds since 0 h TT of `day`."""
        return self.second + tai_minus_utc(self.day) + TT_MINUS_TAI_S

    def plus(self, si_seconds: float) -> "Epoch":
        """Return the instant that many elapsed seconds later, leap seconds counted."""
        days, rest = divmod(float(si_seconds), DAY_S)
        day = self.day + int(days)
        second = self.second + rest - (tai_minus_utc(day) - tai_minus_utc(self.day))
        while second < 0:
            day -= 1
            second += _day_length(day)
        while second >= _day_length(day):
            second -= _day_length(day)
            day += 1
        return Epoch(day, second)

    def seconds_since(self, other: "Epoch") -> float:
        """Return the elapsed SI seconds from `other` to this instant."""
        leaps = tai_minus_utc(self.day) - tai_minus_utc(other.day)
        return (self.day - other.day) * DAY_S + leaps + (self.second - other.second)

    def isoformat(self, digits: int | None = None) -> str:
        """Write the instant with that many decimals, or with those it needs, up to nine."""
        places = 9 if digits is None else digits
        rounded = Epoch(self.day).plus(round(self.second, places))
        minute = min(int(rounded.second // 60), 1439)
        second = f"{rounded.second - 60 * minute:0{places + 3 if places else 2}.{places}f}"
        if digits is None:
            second = second.rstrip("0").removesuffix(".")
        return f"{rounded.date.isoformat()}T{minute // 60:02}:{minute % 60:02}:{second}"

    def __str__(self) -> str:
        return self.isoformat()


def read_stamp(text: str, day_first: bool | None = None) -> tuple[int, int, int, float | None, int]:
    """Return the MJD, hour, minute and second, and the minutes by which the zone is ahead.

    The text is in ISO 8601, by month or by day of the year, or is like "20 Sep 2022 2:00 pm".
    `day_first` says how to read 05/09/2022, which is otherwise refused.
    """
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=t|$)", r"\1-\2-\3", " ".join(text.lower().split()))
    text = re.sub(r"(?<=\dt)(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", text)
    if not (match := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        raise _no_date("it is not in ISO 8601 form")
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    second = float(match["second"]) if match["second"] else None
    zone = 60 * int(match["zone_hour"] or 0) + int(match["zone_minute"] or 0)
    return _day(match, day_first), hour, minute, second, -zone if match["sign"] == "-" else zone


def _day(match: re.Match[str], day_first: bool | None) -> int:
    year, day, word = int(match["year"]), int(match["day"]), match.groupdict().get("month")
    if word is None:
        if not (year and 1 <= day <= 365 + calendar.isleap(year)):
            raise _no_date("the year has no such day")
        return mjd(year, 1, 1) + day - 1
    named = (k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(word))
    month = int(word) if word.isdigit() else next(named, 0)
    if word.isdigit() and "mark" in match.groupdict():
        if day_first is None and max(day, month) <= 12 and day != month:
            cause = "which does not tell the day from the month"
            raise BadValue(cause, "write it as year-month-day")
        if month > 12 if day_first is None else not day_first:
            day, month = month, day
    try:
        return mjd(year, month, day)
    except ValueError as cause:
        raise _no_date(str(cause)) from None


def _no_date(cause: str) -> BadValue:
    return BadValue(f"which is not a date and time: {cause}", 'write it like "2022-09-20T00:00:00"')
