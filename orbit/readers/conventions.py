"""What all orbit files share: satellites' labels, caveats, time systems and stamps."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from orbit.maths import Array
from orbit.readers.cells import as_cells, instants
from orbit.readers.text import Line, Place, quote
from orbit.time.timescales import DAY_S, Epoch, read_stamp

# The scale that each clock follows, and the seconds by which it is behind.
_CLOCKS = {
    **dict.fromkeys(("UTC", "Z", "GMT"), ("UTC", 0.0)),
    **dict.fromkeys(("GPS", "GPST", "GAL", "GST", "QZS", "IRN"), ("GPS", 0.0)),
    **dict.fromkeys(("BDT", "BDS"), ("GPS", 14.0)),
    **dict.fromkeys(("TT", "TDT"), ("TT", 0.0)),
    "TAI": ("TAI", 0.0),
    "TDB": ("TDB", 0.0),
}


class Label(NamedTuple):
    """Where a satellite's entry stands, and what it is called. Unknown parts are empty."""

    place: Place
    name: str
    number: str = ""
    """The catalogue number, without leading zeros."""
    designator: str = ""
    """The international designator, as 2018-047A."""


_Record = TypeVar("_Record")
Entry: TypeAlias = tuple[Label, Callable[[], Sequence[_Record]]]
"""A satellite's part of a file, and what reads it. Damage there stops only those who need it."""


class Caveats(dict[str, str]):
    """Warnings for whoever uses a record: the first of each kind."""

    def add(self, kind: str, place: Place, text: str) -> None:
        """Note what was odd at a place, and how it was read."""
        self.setdefault(kind, f"{place}: {text}.")


def spelling(name: str) -> str:
    """Return a name without what producers differ in: case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", name).upper()


def check_centre(key: str, place: Place, name: str) -> None:
    """Refuse an orbit about another body."""
    if spelling(name) not in ("", "EARTH", "399", "GEOCENTER", "EARTHCENTER"):
        raise place.error(f"{key} is {quote(name)}", "use an orbit about the Earth")


class TimeSystem:
    """Reads the stamps of a file whose `key` names this time system."""

    def __init__(self, key: str, place: Place, name: str, caveats: Caveats) -> None:
        if spelling(name) not in _CLOCKS:
            raise place.error(
                f"{key} is {quote(name) if name else 'missing'}",
                "use UTC, TAI, TT, TDB, GPS, GAL, BDT, QZS or IRN, and state which",
            )
        self._scale, self._behind_s = _CLOCKS[spelling(name)]
        self.caveats = caveats

    def at(self, place: Place, day: int, hour: int, minute: int, second: float) -> Epoch:
        """Return an instant. Hour 24, minute 60 and second 60 carry over; beyond is ValueError."""
        if not (0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= second < 61):
            raise ValueError("no such time of day")
        days, minutes = divmod(60 * hour + minute, 1440)
        scale = "TT" if self._scale == "TDB" else self._scale
        epoch = Epoch.on_scale(scale, day + days, 60 * minutes + second + self._behind_s)
        if hour == 24 or minute == 60 or (second >= 60 and epoch.second < DAY_S):
            clock = f"the time {hour:02}:{minute:02}:{second:02.0f}"
            self.caveats.add("stamp", place, f"{clock} is carried over, as are any like it")
        if self._scale != "TDB":
            return epoch
        # TDB - TT to 30 µs, from the Earth's mean anomaly.
        anomaly = math.radians(357.53 + 0.98560028 * (epoch.day + epoch.second / DAY_S - 51544.5))
        return epoch.plus(-0.001657 * math.sin(anomaly) - 0.000014 * math.sin(2 * anomaly))

    def parse(self, place: Place, stamp: str, name: str = "the time") -> Epoch:
        """Read a date with its time of day."""
        with contextlib.suppress(ValueError):
            day, hour, minute, second, zone = read_stamp(stamp)
            # A spreadsheet that drops the seconds moves the satellite by up to 450 km.
            if second is not None:
                return self.at(place, day, hour, minute, second).plus(-60 * zone)
        found = f"{quote(stamp)}, which is not a date and a time with seconds"
        raise place.error(
            f"{name} is {found if stamp else 'missing'}",
            "write it as 2022-09-20T00:00:00.000000; a spreadsheet may have changed it",
        )

    def parse_all(self, stamps: Sequence[Line]) -> tuple[Epoch, Array]:
        """Return the midnight before the first stamp, and the seconds from it to each."""
        return instants(as_cells(text for _, text in stamps), lambda row: self.parse(*stamps[row]))
