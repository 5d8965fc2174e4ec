"""A system of FMUs, ready to be run or exported: its members and the wires between them."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

from fmus.declaration import Component, Variable

DEFAULT_TIMEOUT_S = 600.0
"""The wall time that one call of a user's FMU may take."""
SOLVER_TOLERANCE = 1e-6
"""Of Model Exchange, unless the FMU states a tighter one or the scenario any other."""

Role: TypeAlias = Literal[
    "ephemeris",
    "environment",
    "orbit",
    "plant",
    "gnc",
    "unloading",
    "law",
    "faults",
    "added",
    "processor",
]


@dataclass(frozen=True)
class Binding:
    """Where one element of a port lies in a user's FMU.

    In the port's unit, the element is `factor` times the FMU's value, plus `offset`.
    """

    variable: str
    index: int = 0
    """Position within an FMI 3 array, from zero."""
    factor: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class UserFmu:
    """A user's FMU, checked and unpacked, that does the work of a member."""

    path: Path
    folder: Path
    bindings: Mapping[str, tuple[Binding, ...]]
    """The elements of each of the member's ports and parameters."""
    settings: Mapping[str, Sequence[float | bool | str]] = field(default_factory=dict)
    """Start values by the FMU's own names, in its own units and types."""
    array_sizes: Mapping[str, int] = field(default_factory=dict)
    """Of FMI 3's arrays, with the structural parameters in `settings`."""
    model_exchange: bool = False
    """Whether we integrate it. Otherwise it is stepped by co-simulation."""
    substeps: int = 1
    """How many of its own fixed steps make a period."""
    binary: str = ""
    """The path of its library for this platform, within the FMU."""
    tolerance: float | None = None
    """The relative tolerance that the FMU is told, if any."""
    solver_tolerance: float = SOLVER_TOLERANCE
    """The relative tolerance to which we integrate Model Exchange."""
    per_second: float = 1.0
    """How many of its own units of time make a second."""
    from_source: bool = False
    """Whether it has to be compiled, for lack of a binary for this platform."""
    reports_failure: bool = True
    """Whether an output named `failure` stops the run. Only a real scalar does."""


@dataclass(frozen=True)
class Member:
    """One FMU instance."""

    name: str
    model: Component
    """The ports as the system sees them, and the equations unless there is a `user_fmu`."""
    period_s: float
    parameters: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    """Values that replace the model's start values, in its units, by variable name."""
    user_fmu: UserFmu | None = None
    role: Role = "added"
    """What it does in the system. A user's FMU keeps the role of the member that it replaces."""
    satellite: int | None = None
    """The satellite that it belongs to, counted from 1; None if it serves them all."""

    def outputs_of_kind(self, kind: str) -> list[str]:
        """Name its outputs of a declared kind."""
        return [port.name for port in self.model.outputs if port.kind == kind]


@dataclass(frozen=True)
class Wire:
    """A whole output port of one member, read by an input port of another."""

    source: str
    output: str
    target: str
    input: str
    factor: float | tuple[float, ...] = 1.0
    offset: float | tuple[float, ...] = 0.0
    """The input is `factor` times the output, plus `offset`, where a user's FMU has other units.

    A tuple has a value for each element, where the units of a port's elements differ.
    """


@dataclass(frozen=True)
class System:
    """Every period is a whole multiple of the shortest, which is the master's tick."""

    members: tuple[Member, ...]
    wires: tuple[Wire, ...]

    @property
    def tick_s(self) -> float:
        """The master's step."""
        return min(member.period_s for member in self.members)

    @functools.cached_property
    def outputs(self) -> dict[str, tuple[Member, Variable]]:
        """Every output and its member, by a name such as `sat1/thrust`."""
        return {f"{m.name}/{v.name}": (m, v) for m in self.members for v in m.model.outputs}

    def of_role(self, role: Role) -> tuple[Member, ...]:
        """Return the members that have a role, in the order of their satellites."""
        return tuple(member for member in self.members if member.role == role)

    def member(self, role: Role, satellite: int | None) -> Member:
        """Return the one member of a satellite that has a role."""
        (found,) = (member for member in self.of_role(role) if member.satellite == satellite)
        return found

    def ticks_per_period(self, member: Member) -> int:
        """Return the member's period as a count of ticks."""
        ticks = round(member.period_s / self.tick_s)
        if not math.isclose(ticks * self.tick_s, member.period_s, rel_tol=1e-9):
            raise ValueError(f"the period of {member.name} is no multiple of {self.tick_s} s")
        return ticks


@dataclass(frozen=True)
class Probe:
    """An output port that the master reads at every multiple of `every` ticks."""

    member: str
    port: str
    every: int = 1


def is_python_fmu(folder: Path) -> bool:
    """Tell whether an unpacked FMU was built by pythonfmu."""
    return (folder / "resources" / "slavemodule.txt").is_file()
