"""A system of FMUs, ready to be run or exported: its members and the wires between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fmus.declaration import Component


@dataclass(frozen=True)
class Member:
    """One FMU instance: a component that dragfree builds, or a user's FMU file."""

    name: str
    model: Component | Path
    period_s: float
    parameters: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    """Values that replace the model's start values, in its units, by variable name."""


@dataclass(frozen=True)
class Wire:
    """A whole output port of one member, read by an input port of another."""

    source: str
    output: str
    target: str
    input: str


@dataclass(frozen=True)
class System:
    """Every period is a whole multiple of the shortest, which is the master's tick."""

    members: tuple[Member, ...]
    wires: tuple[Wire, ...]

    @property
    def tick_s(self) -> float:
        """The master's step."""
        return min(member.period_s for member in self.members)


@dataclass(frozen=True)
class Probe:
    """An output port that the master reads at every multiple of `every` ticks."""

    member: str
    port: str
    every: int = 1
