"""What a mission reports beside its requirements: figures and dated findings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cosim.verdicts.spectrum import Welch
from cosim.verdicts.stream import Combine


@dataclass(frozen=True)
class Figure:
    """A number for the summary and the table, taken from every value of an output."""

    name: str
    description: str
    member: str
    port: str
    statistic: Literal["peak", "mean", "integral", "final", "rate", "lasts"]
    """`peak` is the largest magnitude, `integral` is over time, and `rate` the change a second.
    `lasts` is the time in which the output rises to `level`, or would at its mean rate."""
    unit: str
    """After scaling."""
    combine: Combine = "sum"
    scale: float = 1.0
    settled: bool = False
    """Leave out the time before the run has settled."""
    offset: float = 0.0
    """Added after scaling."""
    level: float = math.inf


@dataclass(frozen=True)
class Finding:
    """Reports the dates between which an output was above a threshold."""

    text: str
    """What that means, such as "drag is beyond the thrusters' reach"."""
    member: str
    port: str
    threshold: float = 0.0
    combine: Combine = "largest"
    join_s: float = 86400.0
    """Spells closer than this are reported as one."""
    at_most: float = math.inf
    """A value above this does not count."""


@dataclass(frozen=True)
class SpectralFigure:
    """A number that is worked out from the spectra of some outputs, after settling."""

    name: str
    description: str
    member: str
    ports: tuple[str, ...]
    unit: str
    highest_hz: float
    measure: Callable[[Sequence[Welch]], float | str]
    """From the estimate of each port. A text says why there is no value."""

    def measured(self, estimates: Sequence[Welch]) -> "Measured":
        """Return the figure."""
        with np.errstate(all="ignore"):
            value = self.measure(estimates)
        if isinstance(value, str):
            return Measured(self.name, None, self.unit, f"{self.description}; none, as {value}")
        return Measured(self.name, value, self.unit, self.description)


AnyFigure: TypeAlias = Figure | SpectralFigure
Observation: TypeAlias = AnyFigure | Finding


def signals_of(observation: Observation) -> list[tuple[str, str]]:
    """Return the member and the port of each output that an observation reads."""
    ports = observation.ports if isinstance(observation, SpectralFigure) else (observation.port,)
    return [(observation.member, port) for port in ports]


@dataclass(frozen=True)
class Measured:
    """The value that a `Figure` took, or None if the run gave nothing to take it from."""

    name: str
    value: float | None
    unit: str
    description: str


@dataclass(frozen=True)
class Event:
    """A mode change, fault or finding. Times are in seconds since the epoch, dates in UTC."""

    time_s: float
    end_s: float | None
    kind: Literal["mode", "fault", "finding"]
    member: str
    text: str
    date: str = ""
    end_date: str | None = None
    reason: str = ""
    """Why a mode was entered, if the unit has the output `mode_reason`."""
