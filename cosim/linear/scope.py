"""Which members a linear model covers, and what it needs from flights.

Every run imports this module. The others need SciPy, so a run imports them only to find margins.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from cosim.planning.system import Member, System, Wire
from cosim.verdicts import Requirement
from cosim.verdicts.spectrum import standard_segment
from cosim.verdicts.stream import Array
from fmus.onboard.slots import slots_of
from orbit.errors import InputError

WORLD = ("ephemeris", "environment", "orbit")
"""What members of these roles publish is taken as given: the loops move an orbit only slowly."""

Replay: TypeAlias = Callable[[Member, Sequence[Mapping[str, Array]], Sequence[str]], Array]
"""Steps a fresh instance of a member once for each set of inputs. It returns the named outputs,
with a row for the end of each step."""


class NoLinearModel(InputError):
    """A part of the system cannot be linearised. The message's first line says why."""


def refusal(member: Member, cause: str) -> NoLinearModel:
    """Return the error for a user's FMU that cannot be modelled."""
    assert member.user_fmu
    return NoLinearModel(
        f"{member.user_fmu.path.name}, the FMU for {member.name}, {cause}, so it has no linear "
        "model.\nFix: give the law as matrices or in Python, or judge it by a run."
    )


@dataclass(frozen=True)
class Point:
    """An operating point: the members' variables at one time, by member and name.

    Of a user's FMU, and of a member that no loop passes through, it has the outputs only.
    """

    time_s: float
    values: Mapping[str, Mapping[str, Array]]
    members: tuple[Member, ...] = ()
    """The members that flew. A model of others takes only what changes in flight from them."""

    def delivered(self, wire: Wire) -> Array | None:
        """Return what a wire brings to its input, if that is known."""
        output = self.values.get(wire.source, {}).get(wire.output)
        return None if output is None else output * wire.factor + wire.offset


def is_hidden(member: Member) -> bool:
    """Tell whether users' code stands in for a member, and cannot be modelled by its ports."""
    return member.role in ("plant", "gnc") if member.user_fmu else bool(member.model.behaviour)


def orbital_laws(system: System) -> set[str]:
    """Name the users' FMUs that fill a slot which steps once in an orbit."""
    answers = {
        (unit.name, slot.answer.name)
        for unit in system.of_role("gnc")
        for slot in slots_of(unit.model).values()
        if slot.step_parameter
    }
    return {wire.source for wire in system.wires if (wire.target, wire.input) in answers}


def acting_members(system: System) -> list[Member]:
    """Return the plants, and the members that they reach other than through their orbits."""
    slow = orbital_laws(system) | {m.name for m in system.members if m.role in WORLD}
    names = {member.name for member in system.of_role("plant")}
    for _ in system.members:
        names |= {wire.target for wire in system.wires if wire.source in names} - slow
    return [member for member in system.members if member.name in names]


def operands_of(requirement: Requirement) -> tuple[tuple[str, str], ...]:
    """Return the members and ports from which a requirement's signal comes."""
    derived = requirement.derived
    return derived.operands if derived else ((requirement.member, requirement.port),)


def segment_of(requirement: Requirement) -> float:
    """Return the length of the segments from which the requirement's spectrum is estimated."""
    assert requirement.band
    return requirement.segment_s or standard_segment(requirement.band)
