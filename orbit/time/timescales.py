"""UTC instants, the ways in which people write them, and the SI seconds between them."""

import bisect
import calendar
import datetime
import functools
import re
from dataclasses import dataclass
from importlib.resources import files

from orbit.errors import BadValue, InputError

DAY_S = 86400.0
TT_MINUS_TAI_S = 32.184
_MJD_ORDINAL = datetime.date(1858, 11, 17).toordinal()
_AHEAD_OF_TAI_S = {"TAI": 0.0, "TT": TT_MINUS_TAI_S, "GPS": -19.0}
_STAMP = re.compile(
    r"(?P<year>\d{4})-(?:(?P<month>\d\d)-(?P<day>\d\d)|(?P<ordinal>\d{3}))"
    r"(?:[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d*)?))?)?"
    r" ?(?:Z|UTC|(?P<sign>[+-])(?P<zone_hour>[01]\d)(?::?(?P<zone_minute>[0-5]\d))?)?",
    re.IGNORECASE | re.ASCII,
)

_MONTHS = "january february march april may june july august september october november december"
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>\d\d?|[a-z]{3,9})"
_TIME = r"(?:[ t,_]+(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?)?"
_ZONE = r" ?(?:utc|gmt|z)? ?(?P<zone>[+-]\d\d:?\d\d)?"
_FORMS = [
    re.compile(date + _TIME + _ZONE, re.ASCII)
    for date in (
        rf"{_YEAR}[-/. ]{_MONTH}[-/. ]{_DAY}",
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


def _day_length(day: int) -> float:
    return DAY_S + tai_minus_utc(day + 1) - tai_minus_utc(day)


@dataclass(frozen=True, order=True)
class Epoch:
    """A UTC instant. `second` reaches 86400 and beyond only during a leap second."""

    day: int
    """The modified Julian date of the UTC day."""
    second: float = 0.0

    @classmethod
    def parse(cls, stamp: str | datetime.date, scale: str = "UTC") -> "Epoch":
        """Read an ISO 8601 date or time, by month or by day of the year, on a time scale.

        The scale is UTC, TAI, TT or GPS. A time without a zone is on that scale, never local.
        """
        text = stamp.strip() if isinstance(stamp, str) else stamp.isoformat()
        try:
            day, minute, second = _read_stamp(text)
            leaping = scale == "UTC" and minute == 1439
            if second >= 60 + (_day_length(day) - DAY_S if leaping else 0):
                raise ValueError("that minute has no leap second")
        except ValueError as cause:
            raise InputError(
                f"{text!r} is not a date and time: {cause}.\nFix: write it as 2022-09-20T00:00:00."
            ) from None
        return cls.on_scale(scale, day, 60 * minute + second)

    @classmethod
    def on_scale(cls, scale: str, day: int, second: float) -> "Epoch":
        """Return the instant at which a UTC, TAI, TT or GPS clock shows this MJD and second."""
        if scale == "UTC":
            return cls(day).plus(second)
        if scale not in _AHEAD_OF_TAI_S:
            raise InputError(f"The time scale {scale!r} is unknown.\nFix: use UTC, TAI, TT or GPS.")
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


def _read_stamp(text: str) -> tuple[int, int, float]:
    """Return the MJD, the minute of that day and the second of that minute, at Greenwich."""
    match = _STAMP.fullmatch(text)
    if not match:
        raise ValueError("it is not in ISO 8601 form")
    field = {k: int(v or 0) for k, v in match.groupdict().items() if k not in ("second", "sign")}
    if match["ordinal"]:
        if not 1 <= field["ordinal"] <= 365 + calendar.isleap(field["year"]):
            raise ValueError("the year has no such day")
        ordinal = datetime.date(field["year"], 1, 1).toordinal() + field["ordinal"] - 1
    else:
        ordinal = datetime.date(field["year"], field["month"], field["day"]).toordinal()
    datetime.time(field["hour"], field["minute"])
    zone = (60 * field["zone_hour"] + field["zone_minute"]) * (-1 if match["sign"] == "-" else 1)
    days, minute = divmod(60 * field["hour"] + field["minute"] - zone, 1440)
    return ordinal - _MJD_ORDINAL + days, minute, float(match["second"] or 0)


def iso_date(written: str, day_first: bool | None = None) -> str:
    """Respell "20 Sep 2022 14:00" or "2022/9/20". Any other text comes back as it is.

    `day_first` says how to read 05/09/2022, which is otherwise refused.
    """
    text = " ".join(written.lower().split())
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=t|$)", r"\1-\2-\3", text)
    text = re.sub(r"(?<=\dt)(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", text)
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return written
    day, month = int(match["day"]), _month(match["month"])
    if month is None:
        return written
    if match["month"].isdigit() and match.groupdict().get("mark"):
        if day_first is None and max(day, month) <= 12 and day != month:
            raise BadValue(
                "which does not tell the day from the month", "write it as year-month-day"
            )
        if month > 12 if day_first is None else not day_first:
            day, month = month, day
    hour = int(match["hour"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    time = f"{hour:02}{match['rest'] or ':00'}{match['zone'] or ''}"
    return f"{match['year']}-{month:02}-{day:02}T{time}"


def _month(word: str) -> int | None:
    if word.isdigit():
        return int(word)
    return next((k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)), None)
