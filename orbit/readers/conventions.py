"""What all orbit files share: satellites' labels, names of frames, time systems and stamps."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from orbit.errors import InputError
from orbit.readers.text import Place, quote
from orbit.time import frames
from orbit.time.timescales import DAY_S, Epoch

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


@dataclass(frozen=True)
class Label:
    """Where a satellite's entry stands, and what it is called. Unknown parts are empty."""

    place: Place
    name: str
    number: str = ""
    """The catalogue number, without leading zeros."""
    designator: str = ""
    """The international designator, as 2018-047A."""


@dataclass(frozen=True)
class Damaged:
    """An entry that cannot be read. It stops only those who ask for its satellite."""

    label: Label
    error: InputError


class Caveats(dict[str, str]):
    """Warnings for whoever uses a record: the first of each kind."""

    def add(self, kind: str, place: Place, text: str) -> None:
        """Note what was odd at a place, and how it was read."""
        self.setdefault(kind, f"{place}: {text}.")


def spelling(name: str) -> str:
    """Return a name without what producers differ in: case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", name).upper()


def named_frame(
    place: Place, name: str, caveats: Caveats, frozen_at: Epoch | None = None
) -> frames.Rotation | None:
    """Return the rotation from GCRS, or None. A frame of date stands still from `frozen_at`."""
    word = spelling(name)
    for frame, usual, standard, own in _FRAMES:
        if not re.fullmatch(standard, word):
            if not re.fullmatch(own, word):
                continue
            caveats.add("frame", place, f"the frame {quote(name)} is taken to be {usual}")
        if frozen_at and frame in _OF_DATE:
            return frames.frozen(frame, frozen_at)
        if frame in _OF_DATE and re.search(r"EPOCH|^[TM]OE", word):
            raise place.error(
                f"the frame {quote(name)} is that of an epoch which the file does not give",
                "add REF_FRAME_EPOCH, or CoordinateSystemEpoch in an STK file",
            )
        return frame
    return None


def check_centre(place: Place, key: str, name: str) -> None:
    """Refuse an orbit about another body."""
    if spelling(name) not in ("EARTH", "399", "GEOCENTER", "EARTHCENTER"):
        raise place.error(f"{key} is {quote(name)}", "use an orbit about the Earth")


class TimeSystem(NamedTuple):
    """The time system of a file's stamps."""

    scale: str = "UTC"
    behind_s: float = 0.0

    @classmethod
    def named(cls, place: Place, key: str, name: str) -> "TimeSystem":
        """Read the value of the key that names it."""
        if spelling(name) not in _CLOCKS:
            raise place.error(
                f"{key} is {quote(name) if name else 'missing'}",
                "use UTC, TAI, TT, TDB, GPS, GAL, BDT, QZS or IRN, and state which",
            )
        return cls(*_CLOCKS[spelling(name)])

    def at(
        self, place: Place, date: datetime.date, time: tuple[int, int, float], caveats: Caveats
    ) -> Epoch:
        """Return an instant. Hour 24, minute 60 and second 60 carry over; beyond is ValueError."""
        (hour, minute, second), day = time, Epoch.parse(date).day
        if not (0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= second < 61):
            raise ValueError("no such time of day")
        days, minutes = divmod(60 * hour + minute, 1440)
        scale = "TT" if self.scale == "TDB" else self.scale
        epoch = Epoch.on_scale(scale, day + days, 60 * minutes + second + self.behind_s)
        if hour == 24 or minute == 60 or (second >= 60 and epoch.second < DAY_S):
            clock = f"{hour:02}:{minute:02}:{second:02.0f}"
            caveats.add("stamp", place, f"the time {clock} is carried over, as are any like it")
        if self.scale != "TDB":
            return epoch
        # TDB - TT to 30 µs, from the Earth's mean anomaly.
        anomaly = math.radians(357.53 + 0.98560028 * (epoch.day + epoch.second / DAY_S - 51544.5))
        return epoch.plus(-0.001657 * math.sin(anomaly) - 0.000014 * math.sin(2 * anomaly))

    def parse(self, place: Place, name: str, stamp: str, caveats: Caveats) -> Epoch:
        """Read an ISO 8601 stamp."""
        try:
            # A spreadsheet that drops the seconds moves the satellite by up to 450 km.
            if match := _STAMP.fullmatch(stamp):
                date, hour, minute, second, zone = match.groups()
                time = int(hour), int(minute), float(second)
                epoch = self.at(place, Epoch.parse(date).date, time, caveats)
                if zone.upper() in ("", "Z", "UTC"):
                    return epoch
                noon = f"{date}T12:00"
                return epoch.plus(Epoch.parse(noon + zone).seconds_since(Epoch.parse(noon)))
        except (InputError, ValueError):
            pass
        found = f"{quote(stamp)}, which is not an ISO 8601 time with seconds"
        raise place.error(
            f"{name} is {found if stamp else 'missing'}",
            "write it as 2022-09-20T00:00:00.000000; a spreadsheet may have changed it",
        )
