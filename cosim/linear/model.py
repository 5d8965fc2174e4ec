"""The linear model of a plan at one operating point, and its drag-free and pointing loops."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.linear.identification import black_boxes
from cosim.linear.linearise import COMMANDED, INJECTED, NOISE, PUSHED, Frozen, Recording
from cosim.linear.margins import loops_of
from cosim.linear.periodic import Periodic, Tape
from cosim.linear.scope import NoLinearModel, Point, Replay, acting_members, operands_of
from cosim.planning.system import System
from cosim.results.analysis import Loop
from cosim.verdicts import Requirement
from fmus.ports import DELTA_V


@dataclass(frozen=True)
class Model(Frozen):
    """A system's closed loops at one point, for some spectral requirements."""

    requirements: Sequence[Requirement]
    first_only: bool = False
    """Whether to leave out the loops and requirements of the second satellite."""

    @functools.cached_property
    def tape(self) -> Tape:
        """The closed loops, with their breaks."""
        watched = [operand for each in self.requirements for operand in operands_of(each)]
        watched += [(plant.name, DELTA_V.name) for plant in self.system.of_role("plant")]
        return Recording(self, acting_members(self.system), watched, breaks=True).run()

    @functools.cached_property
    def sides(self) -> list[tuple[Periodic, list[Requirement]]]:
        """Each satellite's `triangular` system, and its requirements.

        The satellites hardly touch, so each is reduced alone, with whatever does reach it.
        """
        owners, sides = {m.name: m.satellite or 1 for m in self.system.members}, []
        for plant in self.system.of_role("plant")[: 1 if self.first_only else None]:
            own = [each for each in self.requirements if owners[each.member] == plant.satellite]
            wanted = tuple(f"{m}/{port}" for each in own for m, port in operands_of(each))
            wanted += (f"{COMMANDED}{plant.name}.", f"{plant.name}/{DELTA_V.name}")
            sources = (INJECTED, PUSHED, NOISE) if own else (INJECTED, PUSHED)
            inputs, outputs = (operator.methodcaller("startswith", p) for p in (sources, wanted))
            sides.append((reduced(self.tape.lift(inputs, outputs), plant.name), own))
        return sides

    def loops(self) -> list[Loop]:
        """Return the drag-free and the pointing loops."""
        each = (loops_of(closed, checked=self.tape.has_slow_law) for closed, _ in self.sides)
        return sorted((x for loops in each for x in loops), key=lambda x: (x.owner, x.slot))


def model_of(
    system: System, requirements: Sequence[Requirement], point: Point, replay: Replay
) -> Model:
    """Return the model at a point. `replay` is for the users' FMUs in its loops."""
    watched = [operand for each in requirements for operand in operands_of(each)]
    return Model(system, point, black_boxes(system, watched, point, replay), requirements)


def reduced(closed: Periodic, owner: str) -> Periodic:
    """Return a system as `triangular`, or refuse one that is not finite."""
    if all(np.isfinite(matrix).all() for matrix in (closed.a, closed.b, closed.c, closed.d)):
        return closed.triangular()
    raise NoLinearModel(
        f"The loops of {owner} have no finite derivative in science mode.\n"
        "Fix: look in your law for a root, a norm or a division at zero."
    )
