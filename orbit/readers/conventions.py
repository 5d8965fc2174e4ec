"""What all orbit files share: satellites' labels, names of frames, time systems and stamps."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from orbit.maths import Array
from orbit.readers.cells import as_cells, instants
from orbit.readers.text import Line, Place, quote
from orbit.time import frames
from orbit.time.timescales import DAY_S, Epoch, iso_date

# The name that messages use, the names in the formats' standards, and producers' own names.
_FRAMES: tuple[tuple[frames.Rotation, str, str, str], ...] = (
    (frames.gcrs_from_gcrs, "GCRF", r"GCRF\d?|ICRF\d?", r"GCRS|ICRS|EARTHICRF"),
    (
        frames.eme2000_from_gcrs,
        "EME2000",
        r"EME2000|J2000",
        r"(M?EME|EARTHM|M)?J?(2000|2K)(EQ)?|EME00|ECIJ2000",
    ),
    (
        frames.itrs_from_gcrs,
        "ITRF",
        r"(IG[SBC]|IT[RF]|IER|WGS|SLR|DPOD|GTRF|CGCS|BDCS|PZ90|JGS).*|FIXED",
        r"ECE?F|ECR|CTR?[SF]|TR[SF]|(EARTH|BODY)FIXED|DTRF\d*|JTRF\d*",
    ),
    (frames.pef_from_gcrs, "TDR", r"TDR|GRC|EFG|GTOD", r"PEF|TIR[SF]"),
    (frames.teme_from_gcrs, "TEME", r"TEME(OFDATE|OFEPOCH)?", r"TEMED"),
    (frames.true_of_date_from_gcrs, "TOD", r"TO[DE](EARTH)?|TRUEOF(DATE|EPOCH)", r"TETE|TODEQ"),
    (frames.mean_of_date_from_gcrs, "MOD", r"MO[DE](EARTH)?|MEANOF(DATE|EPOCH)", r"MODEQ"),
)
_OF_DATE = (frames.teme_from_gcrs, frames.true_of_date_from_gcrs, frames.mean_of_date_from_gcrs)
KNOWN_FRAMES = ", ".join(name for _, name, _, _ in _FRAMES)

# The scale that each clock follows, and the seconds by which it is behind.
_CLOCKS = {
    **dict.fromkeys(("UTC", "Z", "GMT"), ("UTC", 0.0)),
    **dict.fromkeys(("GPS", "GPST", "GAL", "GST", "QZS", "IRN"), ("GPS", 0.0)),
    **dict.fromkeys(("BDT", "BDS"), ("GPS", 14.0)),
    **dict.fromkeys(("TT", "TDT"), ("TT", 0.0)),
    "TAI": ("TAI", 0.0),
    "TDB": ("TDB", 0.0),
}
_STAMP = re.compile(r"(\S+?)[T ] *(\d\d?):(\d\d):(\d\d(?:\.\d*)?) ?(.*)", re.ASCII | re.IGNORECASE)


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


class Frame(NamedTuple):
    """What a file says of its frame, and the rotation from GCRS if the name is known."""

    place: Place
    key: str
    name: str
    rotation: frames.Rotation | None = None


def named_frame(key: str, line: Line, caveats: Caveats, frozen_at: Epoch | None = None) -> Frame:
    """Return the frame that a key names. A frame of date stands still from `frozen_at`."""
    place, name = line
    for rotation, usual, standard, own in _FRAMES:
        if not re.fullmatch(f"{standard}|{own}", word := spelling(name)):
            continue
        if not re.fullmatch(standard, word):
            caveats.add("frame", place, f"the frame {quote(name)} is taken to be {usual}")
        if rotation in _OF_DATE and frozen_at:
            return Frame(place, key, name, frames.frozen(rotation, frozen_at))
        if rotation in _OF_DATE and re.search(r"EPOCH|^[TM]OE", word):
            raise place.error(
                f"the frame {quote(name)} is that of an epoch which the file does not give",
                "add REF_FRAME_EPOCH, or CoordinateSystemEpoch in an STK file",
            )
        return Frame(place, key, name, rotation)
    return Frame(place, key, name)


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
            clock = f"{hour:02}:{minute:02}:{second:02.0f}"
            self.caveats.add(
                "stamp", place, f"the time {clock} is carried over, as are any like it"
            )
        if self._scale != "TDB":
            return epoch
        # TDB - TT to 30 µs, from the Earth's mean anomaly.
        anomaly = math.radians(357.53 + 0.98560028 * (epoch.day + epoch.second / DAY_S - 51544.5))
        return epoch.plus(-0.001657 * math.sin(anomaly) - 0.000014 * math.sin(2 * anomaly))

    def parse(self, place: Place, stamp: str, name: str = "the time") -> Epoch:
        """Read a date with its time of day."""
        with contextlib.suppress(ValueError):
            # A spreadsheet that drops the seconds moves the satellite by up to 450 km.
            if match := _STAMP.fullmatch(iso_date(stamp)):
                date, hour, minute, second, zone = match.groups()
                epoch = self.at(place, Epoch.parse(date).day, int(hour), int(minute), float(second))
                if zone.upper() in ("", "Z", "UTC"):
                    return epoch
                noon = f"{date}T12:00"
                return epoch.plus(Epoch.parse(noon + zone).seconds_since(Epoch.parse(noon)))
        found = f"{quote(stamp)}, which is not a date and a time with seconds"
        raise place.error(
            f"{name} is {found if stamp else 'missing'}",
            "write it as 2022-09-20T00:00:00.000000; a spreadsheet may have changed it",
        )

    def parse_all(self, stamps: Sequence[Line]) -> tuple[Epoch, Array]:
        """Return the midnight before the first stamp, and the seconds from it to each."""
        return instants(as_cells(text for _, text in stamps), lambda row: self.parse(*stamps[row]))
