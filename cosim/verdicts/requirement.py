"""What a run is judged against, and the verdict on it."""

import fnmatch
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

from cosim.verdicts.stream import Array
from orbit.readers.curve import Curve

Kind: TypeAlias = Literal["peak", "mean", "rms", "spectrum", "stability"]
Outcome: TypeAlias = Literal["pass", "fail", "undecided"]

ONE_ORBIT_S = 5500.0


@dataclass(frozen=True)
class Derived:
    """A signal that no member publishes, worked out from some that they do."""

    description: str
    unit: str
    size: int
    operands: tuple[tuple[str, str], ...]
    """The member and port of each operand. One that a user's FMU lacks is left out."""
    compute: Callable[..., Array] = field(compare=False)
    """Takes a (rows, size) array of each operand. A slower operand is held between updates."""


@dataclass(frozen=True)
class Requirement:
    """An upper bound on an output of one member, judged on every value that it publishes.

    Three-part names that differ only in the last, such as `sat1.linear_peak.x`, share a row of
    the terminal table.

    The kind `stability` judges no signal. Its `port` names a slot, and its value is the greatest
    ratio of a limit to the phase or gain margin of one of that slot's loops.
    """

    name: str
    member: str
    port: str
    element: int | None
    """Counted from zero. None judges every element and reports the worst."""
    kind: Kind
    bound: float
    """On the magnitude, the mean, the root mean square or the one-sided amplitude density."""
    unit: str
    """The bound's unit, which is the port's, with `/sqrt(Hz)` for a spectrum."""
    band: tuple[float, float] | None = None
    """In Hz, for a spectrum."""
    window: tuple[float | None, float | None] = (None, None)
    """In seconds since the epoch. None is the settling time or the end of the run."""
    minimum_s: float = ONE_ORBIT_S
    """How much of an open-ended window a bound must see before it can pass."""
    segment_s: float | None = None
    """Length of Welch's segments. None is 10,000 s, or ten periods of the band's lower edge."""
    curve: Curve | None = None
    """A spectral bound that varies with frequency. `bound` is then its lowest in the band."""
    derived: Derived | None = None
    """If given, `port` is no output but the name of this signal."""
    reference: float = 0.0
    """A peak, mean or RMS is taken of the signal less this."""

    def __post_init__(self) -> None:
        if (self.kind == "spectrum") != (self.band is not None):
            raise ValueError(f"{self.name}: a spectrum needs a band, and nothing else takes one")
        if self.band is not None and not 0 < self.band[0] < self.band[1]:
            raise ValueError(f"{self.name}: the band must rise from above zero")

    def bound_at(self, frequency_hz: float | Array) -> Array:
        """Return the spectral bound at each frequency."""
        if self.curve is None:
            return np.full(np.shape(frequency_hz), self.bound)
        return self.curve(frequency_hz)


class Identity(TypedDict):
    """What the user's own requirement list calls a requirement. A text may be empty."""

    requirement: str
    id: str
    description: str
    parent: str


def is_named(name: str, pattern: str) -> bool:
    """Tell whether a pattern is a requirement's name or its group, or fits one with `*` or `?`."""
    return name == pattern or any(fnmatch.fnmatchcase(name, p) for p in (pattern, f"{pattern}.*"))


def per_axis(
    member: str, title: str, port: str, axes: Sequence[str] | Mapping[str, int], **bound: Any
) -> list[Requirement]:
    """Return one requirement named `member.title.axis` for each axis of a vector port.

    `axes` names the elements in order, or maps some names to their elements.
    """
    elements = axes if isinstance(axes, Mapping) else {axis: k for k, axis in enumerate(axes)}
    return [
        Requirement(f"{member}.{title}.{axis}", member, port, element, **bound)
        for axis, element in elements.items()
    ]


@dataclass(frozen=True)
class Tone:
    """A sine in a signal. Its amplitude is in the signal's unit."""

    frequency_hz: float
    amplitude: float


@dataclass(frozen=True)
class Verdict:
    """How one requirement came out. Times are in seconds since the epoch."""

    name: str
    value: float | None
    """The peak, the RMS, or the worst spectral bin or tone; None if nothing could be measured."""
    bound: float
    """If the bound is a curve, this is its value at the worst frequency."""
    unit: str
    verdict: Outcome
    kind: Kind
    signal: str
    """As `sat1/residual_acceleration`."""
    element: int | None
    """Counted from zero; the worst one when the requirement covers them all."""
    window_s: tuple[float, float | None]
    band_hz: tuple[float, float] | None = None
    worst_time_s: float | None = None
    worst_frequency_hz: float | None = None
    first_violation_s: float | None = None
    """When the magnitude first exceeded a peak bound."""
    needed_s: float | None = None
    """The duration that a run needs, when this one was too short to decide."""
    reason: str = ""
    """Why the verdict is undecided; for stability, also which loop is the worst."""
    segment_s: float | None = None
    """The spectral lines are the inverse of this apart."""
    failed_band_hz: tuple[float, float] | None = None
    """The adjoining bins around the worst one that fail."""
    tone: Tone | None = None
    """The worst tone, if it breaks the bound."""
    curve: tuple[tuple[float, float], ...] | None = None
    """The frequencies and values of a bound that is a curve."""

    @property
    def margin(self) -> float | None:
        """The bound over the value: above 1 is within the bound."""
        if self.value is None:
            return None
        return self.bound / self.value if self.value else float("inf")

    @property
    def where(self) -> str:
        """The worst time or frequency and the first violation, in words."""
        if self.worst_frequency_hz is not None:
            return ", ".join(self._spectral_places(self.worst_frequency_hz))
        if self.worst_time_s is None:
            return ""
        worst = f"{'at' if self.kind == 'peak' else 'largest at'} {self.worst_time_s:.10g} s"
        if self.first_violation_s is None:
            return worst
        return f"{worst}, first over the bound at {self.first_violation_s:.10g} s"

    def _spectral_places(self, worst_hz: float) -> Iterator[str]:
        if self.tone is None or self.tone.frequency_hz != worst_hz:
            yield f"at {worst_hz * 1e3:.4g} mHz"
        if self.tone is not None:
            unit = self.unit.removesuffix("/sqrt(Hz)")
            size = f"{self.tone.amplitude:.3g}" + ("" if unit == "1" else f" {unit}")
            yield f"with a tone of {size} at {self.tone.frequency_hz * 1e3:.5g} mHz"
        if self.failed_band_hz is not None:
            low, high = (f"{edge * 1e3:.4g}" for edge in self.failed_band_hz)
            yield f"over the bound from {low} to {high} mHz"

    def __str__(self) -> str:
        value = "no value" if self.value is None else f"{self.value:.3g}"
        unit = "" if self.unit == "1" else f" {self.unit}"
        parts = [f"{self.name}: {self.verdict}, {value} against {self.bound:.3g}{unit}", self.where]
        return " ".join(filter(None, parts)) + (f" ({self.reason})" if self.reason else "")
