"""The variables and tasks of thrust allocation, for the GNC units and mission mode's plant."""

from dataclasses import field, fields, make_dataclass, replace
from typing import Any

from fmus.declaration import Group, Task, Variable, bind, zeros
from gnc.allocation import general, tetrads
from gnc.allocation.dispatch import Actuators, Allocator, design_nominal
from gnc.signals import Body
from orbit.maths.symbols import Expr
from orbit.spacecraft.body import Spacecraft
from orbit.spacecraft.thrusters import sized_thrusters


def known_part(name: str, record: Any, *members: str) -> Group[Any]:
    """Return the design values of a part of the plant that the flight software may know.

    They keep the plant's names, so that one scenario key sets both. The errors stay unknown.
    """
    kept = [
        (member.name, Any, field(default=getattr(record, member.name), metadata=member.metadata))
        for member in fields(record)
        if member.name in members
    ]
    return Group(name, make_dataclass(f"Known{type(record).__name__}", kept, frozen=True)())


def for_each_thruster(name: str, record: Any, count: int) -> Group[Any]:
    """Declare a record in which each field without start values has one for each thruster."""
    empty = (member for member, start in vars(record).items() if start == ())
    return Group(name, replace(record, **dict.fromkeys(empty, zeros(count))))


BODY = known_part("spacecraft", Spacecraft(), *Body._fields)
NOMINAL_BODY = Body(**vars(BODY.variables))
DEMAND = Variable("demand", "1", "The six accelerations asked of the micro-thrusters", zeros(6))
SATURATED = Variable(
    "saturated", "1", "1 while the demand is beyond the thrusters", record="mean", kind="saturation"
)


class Allocation:
    """The allocation among `count` thrusters, which have one pair of limits or each their own.

    Its `tasks` read `DEMAND`, and write `SATURATED` and the `shares` that `fire` takes. With eight
    thrusters and common limits it holds both laws, so that moving a thruster compiles nothing.
    `moving` are states that take the place of the least and the greatest thrusts.
    """

    def __init__(
        self, count: int, own_limits: bool, moving: tuple[Expr, Expr] | None = None
    ) -> None:
        known = "positions", "directions", "minimum", "maximum", "quantum"
        group = known_part("thrusters", sized_thrusters(count, own_limits), *known)
        maps = Group("allocator", Allocator(zeros(6 * count), zeros(6 * count)))
        remembered = for_each_thruster("allocation_piece", general.Piece(), count)
        self.shares = Variable("shares", "N", "Thrusts, before any tetrad is lifted", zeros(count))
        self.parameters = (BODY, group)
        self.states = (maps, DEMAND, self.shares, remembered)

        thrusters, allocator, piece = group.variables, maps.variables, remembered.variables
        rated = thrusters.minimum, thrusters.maximum
        limits: tuple[Expr, Expr] = moving or rated
        self.actuators = Actuators(allocator, *limits, thrusters.quantum, allocator.tetrads)
        self.closed_form = count == tetrads.COUNT and not own_limits and not moving
        self.nominal = general.Reach(allocator.to_acceleration, *rated, thrusters.maximum)
        self.reach = reach = general.Reach(allocator.to_acceleration, *limits, thrusters.maximum)
        self.piece, written = piece, (piece, self.shares, SATURATED)
        layout = thrusters.positions, thrusters.directions
        design = bind(design_nominal, *layout, NOMINAL_BODY, self.closed_form).into(allocator)
        begin = bind(general.start, reach).into(piece)
        self.start = Task("design_allocator", design), Task("start_allocation", begin)

        solve, cross = (bind(step, piece, reach, DEMAND) for step in (general.solve, general.cross))
        most = general.CROSSINGS_PER_THRUSTER * count
        self.tasks: tuple[Task, ...] = (
            Task("allocate", solve.into(written), when=allocator.general.name),
            Task("change_thruster_set", cross.into(written), when=piece.left.name, repeats=most),
        )
        if self.closed_form:
            given = allocator.to_thrust, DEMAND, *limits
            share_out = bind(tetrads.share_out, *given).into((self.shares, SATURATED))
            prioritise = bind(tetrads.prioritised, *given).into(self.shares)
            self.tasks = (
                Task("share_out", share_out, when=allocator.tetrads.name),
                Task("prioritise", prioritise, when=SATURATED.name),
                *self.tasks,
            )
