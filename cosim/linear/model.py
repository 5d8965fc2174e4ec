"""The linear model of a plan at one operating point: its loops, and the noise in its signals."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence

import numpy as np

from cosim.linear import formation
from cosim.linear.budgets import Powers, noise_powers, operands_of
from cosim.linear.identification import BlackBox, identify
from cosim.linear.linearise import COMMANDED, INJECTED, NOISE, PUSHED, Lineariser, signals_of
from cosim.linear.margins import loops_of
from cosim.linear.periodic import Array, Periodic
from cosim.linear.scope import NoLinearModel, Point, Replay, acting_members, orbital_laws
from cosim.planning.system import Member, System
from cosim.results.analysis import Loop
from cosim.verdicts import Requirement
from fmus import ports
from fmus.onboard.formation import STATES
from fmus.onboard.slots import slots_of
from fmus.toolchain.layout import flatten

_STEADY_HZ = 5e-6
"""Near the formation loops' crossover, and far below that of any other loop."""


def black_boxes(
    system: System, requirements: Sequence[Requirement], point: Point, replay: Replay
) -> dict[str, BlackBox]:
    """Model each of the user's FMUs that the loops reach, as far as its outputs are used."""
    acting = acting_members(system)
    used = {operand for each in requirements for operand in operands_of(each)}
    names = {member.name for member in acting}
    used |= {(wire.source, wire.output) for wire in system.wires if wire.target in names}
    kinds = {(m.name, port.name): port.kind for m in acting for port in m.model.outputs}
    boxes = {}
    for member in (member for member in acting if member.user_fmu):
        sizes = {port.name: port.size for port in flatten(member.model.inputs)}
        held, inputs = {}, []
        for wire in (wire for wire in system.wires if wire.target == member.name):
            kind, flown = kinds.get((wire.source, wire.output)), point.delivered(wire)
            # A law holds its error near zero. What is left of it would wind an integrator up.
            at_rest = flown is None or kind in ("error", "shortfall")
            held[wire.input] = np.zeros(sizes[wire.input]) if at_rest else np.asarray(flown)
            inputs += [wire.input] * (kind in ("number", "quaternion", "error"))
        outputs = (port.name for port in member.model.outputs if (member.name, port.name) in used)
        boxes[member.name] = identify(member, held, tuple(inputs), tuple(outputs), replay)
    return boxes


class Model:
    """A system's closed loops at one point, for these spectral requirements.

    Given `satellites`, it leaves the other satellites' loops and requirements out.
    """

    def __init__(
        self,
        system: System,
        requirements: Sequence[Requirement],
        point: Point,
        boxes: Mapping[str, BlackBox],
        satellites: Sequence[int] | None = None,
    ) -> None:
        self.system, self.point = system, point
        self.lineariser = Lineariser(system, point, boxes)
        plants = [m for m in system.of_role("plant") if not satellites or m.satellite in satellites]
        owners = {member.name: member.satellite or 1 for member in system.members}
        watched = [operand for each in requirements for operand in operands_of(each)]
        watched += [(plant.name, ports.DELTA_V.name) for plant in plants]
        tape = self.lineariser.closed(watched)
        self._checked = tape.has_slow_law
        # The satellites hardly touch, so each is reduced alone, with whatever does reach it.
        self._sides: list[tuple[Periodic, list[Requirement]]] = []
        for plant in plants:
            own = [each for each in requirements if owners[each.member] == plant.satellite]
            wanted = tuple(f"{m}/{port}" for each in own for m, port in operands_of(each))
            wanted += (f"{COMMANDED}{plant.name}.", f"{plant.name}/{ports.DELTA_V.name}")
            sources = (INJECTED, PUSHED, NOISE) if own else (INJECTED, PUSHED)
            inputs, outputs = (operator.methodcaller("startswith", p) for p in (sources, wanted))
            closed = tape.lift(inputs, outputs)
            if not closed.is_finite:
                raise _not_finite(plant.name)
            self._sides.append((closed.triangular(), own))

    def loops(self) -> list[Loop]:
        """Return the drag-free and the pointing loops."""
        loops = [
            loop for closed, _ in self._sides for loop in loops_of(closed, checked=self._checked)
        ]
        return sorted(loops, key=lambda loop: (loop.owner, loop.slot))

    def formation(self, opened: bool = False) -> Periodic | None:
        """Return the once-per-orbit model of a pair, unless its law is a user's FMU."""
        units = self.system.of_role("gnc")
        if (
            len(units) < 2
            or "formation" not in slots_of(units[0].model)
            or orbital_laws(self.system)
        ):
            return None
        gains = [self._following(u, side[0]) for u, side in zip(units, self._sides, strict=True)]
        return formation.formation_model(units, np.array(gains), opened)

    def formation_loops(self) -> list[Loop]:
        """Return the loops of that model. Of the radial ones, give those that the law uses."""
        closed = self.formation()
        if closed and not closed.is_finite:
            raise _not_finite("the formation")
        if not closed:
            return []
        leader = self.system.member("gnc", 1)
        plants = [self.point.values[plant.name] for plant in self.system.of_role("plant")]
        held = formation.overpowered(leader, self.point.values[leader.name], plants)
        return [
            dataclasses.replace(loop, closed=False) if loop.name in held else loop
            for loop in loops_of(closed.triangular(), formation.RESOLVED_DB)
            if loop.closed or loop.name not in formation.OPTIONAL
        ]

    def _following(self, unit: Member, closed: Periodic) -> Array:
        """Return a satellite's true acceleration over its formation command, forward and up."""
        plant = self.system.member("plant", unit.satellite)
        inputs = [PUSHED + name for name in signals_of(unit.name, ports.FORMATION_ACCELERATION)]
        outputs = signals_of(plant.name, ports.DELTA_V)
        path = closed.between(inputs.__contains__, outputs.__contains__)
        by_input = np.array([sample.signal for sample in path.inputs], str)[:, None] == inputs
        speeds = path.response(np.array([_STEADY_HZ]), outputs)[:, 0] @ by_input
        gain = np.real(2j * np.pi * _STEADY_HZ * speeds)
        flown = self.point.values[unit.name]
        axes = flown[STATES.fix.forward.name], flown[STATES.fix.up.name]
        return np.array([axis @ gain @ axis for axis in axes])

    def powers(self) -> Powers:
        """Return what each noise source adds to each requirement. The loops must be stable."""
        powers: Powers = {}
        for closed, requirements in self._sides:
            powers |= noise_powers(closed, self.system, self.point, requirements)
        return powers


def _not_finite(owner: str) -> NoLinearModel:
    return NoLinearModel(
        f"The loops of {owner} have no finite derivative in science mode.\n"
        "Fix: look in your law for a root, a norm or a division at zero."
    )
