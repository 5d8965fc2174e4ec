"""A table of states, whichever format it came in, and the GCRS state at any time within it."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from orbit.maths import Array
from orbit.maths.earth import EARTH_GM
from orbit.maths.path import predict
from orbit.readers.conventions import Caveats, Label, spelling
from orbit.readers.text import Line, Place, quote
from orbit.time.almanac import EARTH_RATE
from orbit.time.frames import Axes
from orbit.time.timescales import Epoch

_SAME_TIME_S = 1e-9
_SLACK_S = 1e-3
_LONGEST_ARC = 0.6
"""Radians of orbit between two rows, beyond which interpolation is not trusted."""
_SAME_PLACE_M = 10.0
_ARC_S, _ARC_ROWS = 600.0, 12
"""An arc to fit has at least this length and these rows, where the file does."""
_FRAMES = {
    "GCRF": (r"GCRF\d?|ICRF\d?", r"GCRS|ICRS|EARTHICRF"),
    "EME2000": (r"EME2000|J2000", r"(M?EME|EARTHM|M)?J?(2000|2K)(EQ)?|EME00|ECIJ2000"),
    "ITRF": (
        r"(IG[SBC]|IT[RF]|IER|WGS|SLR|DPOD|GTRF|CGCS|BDCS|PZ90|JGS).*|FIXED",
        r"ECE?F|ECR|CTR?[SF]|TR[SF]|(EARTH|BODY)FIXED|DTRF\d*|JTRF\d*",
    ),
    "TDR": (r"TDR|GRC|EFG|GTOD", r"PEF|TIR[SF]"),
    "TEME": (r"TEME(OFDATE|OFEPOCH)?", r"TEMED"),
    "TOD": (r"TO[DE](EARTH)?|TRUEOF(DATE|EPOCH)", r"TETE|TODEQ"),
    "MOD": (r"MO[DE](EARTH)?|MEANOF(DATE|EPOCH)", r"MODEQ"),
}
"""Each frame's names in the formats' standards, and producers' own names for it."""


class Frame(NamedTuple):
    """What a file says of its frame, and the axes if the name is known."""

    place: Place
    key: str
    name: str
    axes: Axes | None = None

    @classmethod
    def named(cls, key: str, line: Line, caveats: Caveats, at: Epoch | None = None) -> "Frame":
        """Return the frame that a key names. A frame of date stands still as it is `at` a time."""
        place, name = line
        for usual, (standard, own) in _FRAMES.items():
            if not re.fullmatch(f"{standard}|{own}", word := spelling(name)):
                continue
            if not re.fullmatch(standard, word):
                caveats.add("frame", place, f"the frame {quote(name)} is taken to be {usual}")
            if usual in ("TEME", "TOD", "MOD") and re.search(r"EPOCH|^[TM]OE", word) and not at:
                raise place.error(
                    f"the frame {quote(name)} is that of an epoch which the file does not give",
                    "add REF_FRAME_EPOCH, or CoordinateSystemEpoch in an STK file",
                )
            return cls(place, key, name, Axes(usual, at))
        return cls(place, key, name)


class Rows(NamedTuple):
    """Positions, and velocities if there are any, in m and m/s, at `seconds` after an `origin`."""

    place: Callable[[int], Place]
    origin: Epoch
    seconds: Array
    states: Array


class PositionArc(NamedTuple):
    """GCRS positions in m, a row each, and their times in s from a start."""

    seconds: Array
    position: Array


class Trajectory(NamedTuple):
    """One satellite's states in one frame, in SI units, a row for each time."""

    label: Label
    caveats: Caveats
    frame: Frame
    epoch: Epoch
    """The first time that may be used; `seconds` count from it."""
    usable_s: float
    seconds: Array
    position: Array
    velocity: Array | None

    def distance_s(self, epoch: Epoch) -> float:
        """Return how far an instant is outside the usable span."""
        elapsed = epoch.seconds_since(self.epoch)
        return max(-elapsed, elapsed - self.usable_s, 0.0)

    def state_at(self, epoch: Epoch) -> tuple[Array, Array]:
        """Return position and velocity, GCRS, SI."""
        if self.distance_s(epoch) > _SLACK_S:
            span = f"the nearest run from {self.epoch} to {self.epoch.plus(self.usable_s)}"
            raise self.label.place.error(
                f"the epoch {epoch} is outside the states of {self.label.name}, of which "
                f"{span if self.usable_s else f'the nearest is at {self.epoch}'} UTC",
                "leave the epoch out, or choose one within the file",
            )
        offsets = self.seconds - epoch.seconds_since(self.epoch)
        row = int(np.argmin(np.abs(offsets)))
        if not np.linalg.norm(self.position[row]) > 6.3e6:
            raise self.label.place.error(
                f"at {epoch}, {self.label.name} is inside the Earth",
                "give positions in km, or in an STK file state their DistanceUnit",
            )
        self._check_velocity(row)
        if self.velocity is not None and abs(offsets[row]) < _SAME_TIME_S:
            state = self.position[row], self.velocity[row]
        else:
            state = self._interpolate(epoch, offsets, row)
        return (self.frame.axes or self._turning_frame(offsets, *state)).to_gcrs(epoch, *state)

    def arc(self, epoch: Epoch) -> PositionArc | None:
        """Return the positions around an instant, if `state_at` has to derive the velocity."""
        if self.velocity is not None:
            return None
        offsets = self.seconds - epoch.seconds_since(self.epoch)
        first, end = self._unbroken(offsets, int(np.argmin(np.abs(offsets))))
        nearest = first + np.argsort(np.abs(offsets[first:end]))
        span = np.maximum.accumulate(offsets[nearest]) - np.minimum.accumulate(offsets[nearest])
        rows = np.sort(nearest[: max(_ARC_ROWS, np.count_nonzero(span <= _ARC_S))])
        turn = (self.frame.axes or Axes("ITRF")).from_gcrs(epoch, offsets[rows])
        return PositionArc(offsets[rows], np.einsum("nji,nj->ni", turn, self.position[rows]))

    def _turning_frame(self, offsets: Array, position: Array, velocity: Array) -> Axes:
        """Return the Earth's frame for an unknown one, if the motion shows that it turns."""
        place, key, name, _ = self.frame
        found = f"{quote(name)}, which is not a known frame" if name else "missing"
        found = f"{key} is {found}"
        apart = np.where(np.abs(offsets) > _SLACK_S, np.abs(offsets), np.inf)
        row = int(np.argmin(np.abs(apart - self._longest_step_s(0) / 4)))

        def miss(rate: float) -> float:
            start = [*position, *(velocity + np.cross([0, 0, rate], position))]
            x, y, z = predict(start, (0, 0, 1), [offsets[row]])[:3, 0]
            cos, sin = math.cos(rate * offsets[row]), math.sin(rate * offsets[row])
            return math.dist((cos * x + sin * y, cos * y - sin * x, z), self.position[row])

        if not 10 * miss(EARTH_RATE) + 10 < miss(0.0):
            fix = f"export the orbit in one of {', '.join(_FRAMES)}, and state which"
            raise place.error(found, fix)
        self.caveats.add("frame", place, f"{found}; it turns with the Earth, so ITRF is taken")
        return Axes("ITRF")

    def _unbroken(self, offsets: Array, row: int) -> tuple[int, int]:
        """Return the first row after the gap before this row, and that after the next gap."""
        gaps = np.flatnonzero(np.diff(offsets) > self._longest_step_s(row)) + 1
        return gaps[gaps <= row].max(initial=0), gaps[gaps > row].min(initial=len(offsets))

    def _longest_step_s(self, row: int) -> float:
        return _LONGEST_ARC * float(np.sqrt(np.linalg.norm(self.position[row]) ** 3 / EARTH_GM))

    def _check_velocity(self, row: int) -> None:
        """Catch velocities in the wrong unit, by the way to the next row."""
        other = row + 1 if row + 1 < len(self.seconds) else row - 1
        step = self.seconds[other] - self.seconds[row]
        if self.velocity is None or not 0.1 < abs(step) < self._longest_step_s(row):
            return
        chord = (self.position[other] - self.position[row]) / step
        mean = (self.velocity[other] + self.velocity[row]) / 2
        if np.linalg.norm(chord - mean) > 0.1 * np.linalg.norm(chord) + 10:
            raise self.label.place.error(
                f"the velocities of {self.label.name} ({np.linalg.norm(mean):.0f} m/s) do not fit "
                f"its positions ({np.linalg.norm(chord):.0f} m/s)",
                "check their unit: km/s in an OEM, dm/s in SP3",
            )

    def _interpolate(self, epoch: Epoch, offsets: Array, row: int) -> tuple[Array, Array]:
        """Lay a polynomial through four states, or through nine positions."""
        from scipy.interpolate import KroghInterpolator

        needed, wanted = (7, 9) if self.velocity is None else (2, 4)
        first, end = self._unbroken(offsets, row)
        if end - first < needed or offsets[first] > _SLACK_S or offsets[end - 1] < -_SLACK_S:
            raise self.label.place.error(
                f"the states of {self.label.name} around {epoch} are too few or too far apart "
                "to interpolate",
                "choose another epoch, or use a file with a shorter step and with velocities",
            )
        start = max(first, min(int(np.searchsorted(offsets, 0.0)) - wanted // 2, end - wanted))
        rows = slice(start, min(start + wanted, end))
        times, values = offsets[rows], self.position[rows]
        if self.velocity is not None:
            times = np.repeat(times, 2)
            values = np.stack([values, self.velocity[rows]], axis=1).reshape(-1, 3)
        position, velocity = KroghInterpolator(times, values).derivatives(0.0, 2)
        return position, velocity


def trajectories(
    label: Label,
    frame: Frame,
    rows: Rows,
    caveats: Caveats,
    usable_s: tuple[float, float] = (-math.inf, math.inf),
) -> list[Trajectory]:
    """Put rows in order of time, and divide them where a time repeats with another velocity."""
    order = np.arange(len(rows.seconds))[:: -1 if (np.diff(rows.seconds) < 0).all() else 1]
    seconds, states = rows.seconds[order], rows.states[order]
    for row in order[~(np.abs(states) < 1e13).all(axis=1)][:1]:
        raise rows.place(row).error("this state is not that of an Earth orbit")
    for row in order[np.abs(seconds) > 1e10][:1]:
        raise rows.place(row).error("this time is centuries from the file's epoch", "correct it")
    steps, changes = np.diff(seconds), np.diff(states, axis=0)
    has_moved = np.linalg.norm(changes[:, :3], axis=1) > _SAME_PLACE_M
    for row in order[1:][(steps < 0) | ((steps == 0) & has_moved)][:1]:
        raise rows.place(row).error("this time is not later than the one before")
    found, kept = [], np.flatnonzero(np.append(True, (steps > 0) | changes.any(axis=1)))
    for part in np.split(kept, np.flatnonzero(np.diff(seconds[kept]) == 0) + 1):
        first, last = max(seconds[part[0]], usable_s[0]), min(seconds[part[-1]], usable_s[1])
        if first <= last:
            times = rows.origin.plus(first), last - first, seconds[part] - first
            velocity = states[part, 3:] if states.shape[1] == 6 else None
            found.append(Trajectory(label, caveats, frame, *times, states[part, :3], velocity))
    if not found:
        raise label.place.error("no state lies in the usable span", "correct that span")
    return found


def check_last_row(file: Place, text: str, rows: Sequence[str], whole: bool) -> None:
    """Refuse a table of numbers whose last row is cut short, by the form of the rows above it.

    `whole` says that the header expects no more rows.
    """
    if not rows or not text.rstrip(" \t").endswith(rows[-1]):
        return

    def form(line: str) -> tuple[int, str]:
        words = re.split(r"[\s,;|]+", line.strip(" \t,;|"))
        return len(words), re.sub(r"[\d+-]", "0", words[-1].partition(".")[2])

    *above, last = map(form, rows[-20:])
    if last != above[0] if len(set(above)) == 1 else not whole:
        raise Place(file.path, text.count("\n") + 1).error(
            "the file ends within this row; it is cut short",
            "download it again, or if the row is whole, add a line end after it",
        )
