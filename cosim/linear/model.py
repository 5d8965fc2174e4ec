"""The linear model of one scenario: its loops, and the noise in its requirements."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.linear.black_box import BlackBox, identify
from cosim.linear.budgets import Powers, noise_powers, operands_of
from cosim.linear.linearise import COMMANDED, Lineariser, acting_members, is_plant
from cosim.linear.loops import loops_of
from cosim.linear.operating_points import Point
from cosim.linear.periodic import Periodic
from cosim.planning.plan import Plan
from cosim.results.analysis import Loop
from cosim.scenario import Scenario
from cosim.verdicts import Requirement
from orbit.errors import InputError


def check_open_to_analysis(scenario: Scenario, plan: Plan) -> None:
    """Refuse a satellite or a whole GNC unit whose equations are hidden."""
    for member in acting_members(plan.system):
        is_ours = member.user_fmu is None and member.model.behaviour is None
        if not is_ours and (member.name.rstrip("12") in ("sat", "gnc") or not member.user_fmu):
            raise scenario.error(
                "replace",
                f"puts your own code in the place of {member.name}, which hides its modes and "
                "loops from a linear model",
                "give your law as a [[law]], which keeps the rest of the unit",
            )


def black_boxes(plan: Plan, point: Point) -> dict[str, BlackBox]:
    """Model each of the user's FMUs that the loops reach."""
    acting = acting_members(plan.system)
    names = {member.name for member in acting}
    judged = [operand for each in plan.requirements for operand in operands_of(each)]
    return {
        member.name: identify(
            plan.system, member, point, names, {port for m, port in judged if m == member.name}
        )
        for member in acting
        if member.user_fmu
    }


@dataclass(frozen=True)
class _Side:
    """One satellite's closed loops, and the requirements that are worked out with them."""

    closed: Periodic
    requirements: tuple[Requirement, ...]


class Model:
    """A plan's closed loops at one operating point. `satellites` leaves the others out."""

    def __init__(
        self,
        plan: Plan,
        point: Point,
        boxes: Mapping[str, BlackBox],
        satellites: Sequence[str] | None = None,
    ) -> None:
        self.lineariser = Lineariser(plan.system, point, boxes)
        plants = [member.name for member in plan.system.members if is_plant(member.name)]
        tape = self.lineariser.closed(o for each in plan.requirements for o in operands_of(each))
        # The satellites hardly touch, so each is reduced alone, with whatever does reach it.
        self._sides = []
        for plant in satellites or plants:
            own = [each for each in plan.requirements if _owner(each, plants) == plant]
            wanted = tuple(f"{m}/{port}" for each in own for m, port in operands_of(each))
            wanted += (f"{COMMANDED}{plant}.",)
            closed = tape.lift(lambda _: True, operator.methodcaller("startswith", wanted))
            if not all(np.isfinite(matrix).all() for matrix in (closed.a, closed.b, closed.c)):
                raise InputError(
                    f"The loops of {plant} have no finite derivative in science mode.\n"
                    "Fix: look in your law for a root, a norm or a division at zero."
                )
            self._sides.append(_Side(closed.triangular(), tuple(own)))

    def loops(self) -> list[Loop]:
        """Return the drag-free and the pointing loops."""
        loops = [loop for side in self._sides for loop in loops_of(side.closed)]
        return sorted(loops, key=lambda loop: loop.name.rpartition(".")[0])

    def powers(self) -> Powers:
        """Return what each noise source adds to each requirement. The loops must be stable."""
        system, point = self.lineariser.system, self.lineariser.point
        powers: Powers = {}
        for side in self._sides:
            powers |= noise_powers(side.closed, system, point, side.requirements)
        return powers


def _owner(requirement: Requirement, plants: Sequence[str]) -> str:
    return next((name for name in plants if name[-1] == requirement.member[-1]), plants[0])
