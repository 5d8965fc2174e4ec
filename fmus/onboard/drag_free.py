"""The drag-free slot of a GNC unit, and our three laws for it."""

from typing import NamedTuple

from fmus import dispatch, ports
from fmus.declaration import Group, Task, Variable, bind
from fmus.onboard import slots
from fmus.onboard.slots import UnitPart, Vector
from gnc.laws import drag_free, hinf, mpc

CONTROLLERS = {
    "emc": "Embedded Model Control",
    "mpc": "model predictive control",
    "hinf": "H-infinity control",
}
WEIGHTS = Group("mpc", mpc.Weights())
_AXES = "x, y, z in m/s2, roll, pitch, yaw in rad/s2"
_SPEC = slots.SlotSpec(
    "drag_free",
    Vector(6, "1", f"Reference less measured acceleration: {_AXES}"),
    Vector(6, "1", f"The demanded accelerations: {_AXES}"),
    ports.TICK_S,
    by_axis=True,
)


class LoopVariables(NamedTuple):
    """The unit's variables that a drag-free law reads and writes."""

    inputs: drag_free.LawInputs
    loops: drag_free.DragFree
    wanted: Variable
    beyond_reach: Variable
    constrained: Variable | None = None
    fallen_back: Variable | None = None


def slot(controller: str, loop: LoopVariables) -> slots.Slot:
    """Return the slot, with one of `CONTROLLERS` as the unit's own law."""
    own = {"emc": _emc, "mpc": _mpc, "hinf": _hinf}[controller](loop)
    sense = bind(drag_free.signals, loop.inputs, loop.loops, loop.wanted, dispatch.SATURATED)
    return slots.shared_slot(_SPEC, own, sense, loop.wanted)


def speeds(controller: str, linear: Variable, angular: Variable) -> drag_free.Speeds:
    """Return the predictors' speeds. The MPC has its own linear speed, and spreads them all."""
    if controller != "mpc":
        return drag_free.Speeds(linear, angular)
    own = WEIGHTS.variables
    return drag_free.Speeds(own.predictor_speed, angular, own.predictor_pattern)


def _emc(loop: LoopVariables) -> UnitPart:
    return UnitPart((Task("cancel", bind(drag_free.cancel, loop.inputs).into(loop.wanted)),))


def _hinf(loop: LoopVariables) -> UnitPart:
    text = "Coefficients of the H-infinity controller, in powers of 1/z"
    filters = hinf.Filters._make(
        Variable(name, "1", text + ", without the leading 1" * ("denominator" in name), values)
        for name, values in hinf.filters(ports.TICK_S)._asdict().items()
    )
    history = Group("history", hinf.History()).variables
    follow = bind(hinf.follow, history, loop.inputs, loop.loops, loop.beyond_reach, filters)
    return UnitPart((Task("filter", follow.into((history, loop.wanted))),), parameters=filters)


def _mpc(loop: LoopVariables) -> UnitPart:
    """Declare the MPC. Its costly tasks run only for a plant whose free optimum crosses a bound."""
    model = mpc.MpcModel(WEIGHTS.variables, dispatch.BODY.variables.inertia, ports.TICK_S)
    given = loop.inputs, loop.loops, model
    plans = tuple(Group(name, mpc.initial_plan(name)).variables for name in mpc.AXES)
    design = bind(mpc.design, model).into(tuple(plan.gain for plan in plans))
    tasks = [Task("plan_freely", bind(mpc.plan_freely, plans, *given).into(plans))]
    for name, plan in zip(mpc.AXES, plans, strict=True):
        screen = bind(mpc.screen, name, plan.state, *given).into(plan.solvable)
        solve = bind(mpc.solve, name, plan.state, *given).into((plan.residual, plan.planned))
        tasks += [
            Task(f"screen_{name}", screen, when=plan.bounded.name, loops=True),
            Task(f"solve_{name}", solve, when=plan.solvable.name, loops=True),
        ]
    apply = bind(mpc.apply, plans, loop.inputs, loop.beyond_reach)
    tasks += [
        Task("apply_plan", apply.into((plans, loop.wanted, loop.constrained, loop.fallen_back)))
    ]
    return UnitPart(tuple(tasks), (Task("design_mpc", design, loops=True),), (WEIGHTS,))
