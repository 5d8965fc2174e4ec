"""The drag-free slot of a GNC unit, and our three laws for it."""

from typing import NamedTuple

from fmus import dispatch, ports
from fmus.declaration import Group, Task, Variable, bind, zeros
from fmus.onboard import slots
from fmus.onboard.slots import UnitPart, Vector
from gnc.laws import drag_free, hinf, mpc
from gnc.laws.mpc import AXES

CONTROLLERS = {
    "emc": "Embedded Model Control",
    "mpc": "model predictive control",
    "hinf": "H-infinity control",
}
LOOPS, LAW_INPUTS = Group("loops", drag_free.DragFree()), Group("brief", drag_free.LawInputs())
WEIGHTS = Group("mpc", mpc.Weights())
_AXES = "x, y, z in m/s2, roll, pitch, yaw in rad/s2"
_SPEC = slots.SlotSpec(
    "drag_free",
    Vector(6, "1", f"Reference less measured acceleration: {_AXES}"),
    Vector(6, "1", f"The demanded accelerations: {_AXES}"),
    ports.TICK_S,
    by_axis=True,
)


class Loop(NamedTuple):
    """The unit's variables that a law reads and writes beside `LOOPS` and `BRIEF`."""

    wanted: Variable
    beyond_reach: Variable
    constrained: Variable | None = None
    fallen_back: Variable | None = None


def slot(controller: str, loop: Loop) -> slots.Slot:
    """Return the slot, with one of `CONTROLLERS` as the unit's own law."""
    own = {"emc": _emc, "mpc": _mpc, "hinf": _hinf}[controller](loop)
    sense = bind(
        drag_free.signals, LAW_INPUTS.variables, LOOPS.variables, loop.wanted, dispatch.SATURATED
    )
    return slots.shared_slot(_SPEC, own, sense, loop.wanted)


def linear_speed(controller: str, usual: Variable) -> Variable:
    """Return the speed of the linear predictors, which the predictive law sets for itself."""
    return WEIGHTS.variables.predictor_speed if controller == "mpc" else usual


def _emc(loop: Loop) -> UnitPart:
    return UnitPart(
        (Task("cancel", bind(drag_free.cancel, LAW_INPUTS.variables).into(loop.wanted)),)
    )


def _hinf(loop: Loop) -> UnitPart:
    text = "Of the controller in powers of 1/z"
    filters = hinf.Filters._make(
        Variable(name, "1", text + ", without the leading 1" * ("denominator" in name), values)
        for name, values in hinf.filters(ports.TICK_S)._asdict().items()
    )
    history = Group("history", hinf.History())
    past = history.variables
    follow = bind(
        hinf.follow, past, LAW_INPUTS.variables, LOOPS.variables, loop.beyond_reach, filters
    )
    task = Task("filter", follow.into((past, loop.wanted)))
    return UnitPart((task,), parameters=filters, states=(history,))


def _mpc(loop: Loop) -> UnitPart:
    """Declare tasks of which the dear ones run only for a plant whose optimum crosses a bound."""
    model = mpc.MpcModel(WEIGHTS.variables, dispatch.BODY.variables.inertia, ports.TICK_S)
    given = LAW_INPUTS.variables, LOOPS.variables, model
    plans = tuple(_plan(name, len(axes)) for name, axes in AXES.items())
    design = bind(mpc.design, model).into(tuple(plan.gain for plan in plans))
    tasks = [Task("plan_freely", bind(mpc.plan_freely, plans, *given).into(plans))]
    for name, plan in zip(AXES, plans, strict=True):
        screen = bind(mpc.screen, name, plan.state, *given).into(plan.solvable)
        solve = bind(mpc.solve, name, plan.state, *given).into((plan.residual, plan.planned))
        tasks += [
            Task(f"screen_{name}", screen, when=plan.bounded.name, loops=True),
            Task(f"solve_{name}", solve, when=plan.solvable.name, loops=True),
        ]
    apply = bind(mpc.apply, plans, LAW_INPUTS.variables, loop.beyond_reach)
    apply = apply.into((plans, loop.wanted, loop.constrained, loop.fallen_back))
    return UnitPart(
        tasks=(*tasks, Task("apply_plan", apply)),
        start=(Task("design_mpc", design, loops=True),),
        parameters=(WEIGHTS,),
        states=sum(plans, ()),
    )


def _plan(name: str, axes: int) -> mpc.AxisPlan:
    parts = (
        ("From the state to the optimum without bounds", 2 * mpc.HORIZON * axes**2),
        ("The state as far as the accelerometers have seen it", 2 * axes),
        ("The state when this tick's command takes effect", 2 * axes),
        ("First step of the plan", axes),
        ("1 if the optimum without bounds crosses one", 1),
        ("1 if the solver must run", 1),
        ("1 if there is a feasible plan", 1),
    )
    return mpc.AxisPlan._make(
        Variable(f"{name}_{part}", "1", text, zeros(size) if size > 1 else 0.0)
        for part, (text, size) in zip(mpc.AxisPlan._fields, parts, strict=True)
    )
