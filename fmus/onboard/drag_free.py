"""The slots of the 10 Hz loops: drag-free control with our three laws, and the allocation."""

import json

from fmus import dispatch, ports
from fmus.declaration import Group, Task, Variable, bind, zeros
from fmus.onboard.slots import SlotSpec, UnitPart, joined, slot_port, update
from gnc.allocation.dispatch import Actuators
from gnc.design import EQUAL
from gnc.laws import drag_free, hinf, mpc, user
from gnc.laws.drag_free import Loops
from gnc.signals import copy

CONTROLLERS = {
    "emc": "Embedded Model Control",
    "mpc": "model predictive control",
    "hinf": "H-infinity control",
}
WEIGHTS = Group("mpc", mpc.Weights())
_AXES = "x, y, z in m/s2, roll, pitch, yaw in rad/s2"
_DEMANDED = f"The demanded accelerations: {_AXES}"


def predictors(controller: str, order: int, speeds: tuple, gates: tuple) -> drag_free.Predictors:
    """Return the predictors' settings. The MPC has its own linear speed, and spreads them all."""
    own = WEIGHTS.variables.predictor_speed, WEIGHTS.variables.predictor_pattern
    linear, pattern = own if controller == "mpc" else (speeds[0], EQUAL)
    return drag_free.Predictors(order, (linear, speeds[1]), pattern, gates)


def slot(laws: str, controller: str, loops: Loops) -> UnitPart:
    """Return the drag-free slot, with one of `CONTROLLERS` as the unit's own law."""
    error = slot_port("drag_free_error", 6, "1", f"Reference less measured acceleration: {_AXES}")
    answer = slot_port("drag_free_answer", 6, "1", _DEMANDED)
    own = _mpc(loops) if controller == "mpc" else controller == "hinf" and _hinf(loops)
    spec = SlotSpec("drag_free", error, answer, ports.TICK_S, by_axis=True)
    law = spec.shared(laws, own, bind(drag_free.signals, loops, dispatch.SATURATED), loops.wanted)
    note = Task("note_demand", bind(copy, loops.wanted).into(loops.asked))
    return joined(law, spec.name in json.loads(laws or "{}") and note)


def _hinf(loops: Loops) -> UnitPart:
    text = "Coefficients of the H-infinity controller, in powers of 1/z"
    filters = hinf.Filters._make(
        Variable(name, "1", text + ", without the leading 1" * ("denominator" in name), values)
        for name, values in hinf.filters(ports.TICK_S, *hinf.DEFAULT_DESIGN)._asdict().items()
    )
    history = Group("history", hinf.History()).variables
    follow = bind(hinf.follow, history, loops, filters).into((history, loops))
    return UnitPart((Task("filter", follow),), parameters=filters)


def _mpc(loops: Loops) -> UnitPart:
    """Declare the MPC. Its costly tasks run only for a plant whose free optimum crosses a bound."""
    start, tasks, plans = [], [], []
    for name, axes in mpc.AXES.items():
        model = mpc.Model(axes, WEIGHTS.variables, dispatch.NOMINAL_BODY.inertia, ports.TICK_S)
        sizes = (count * len(axes) for count in (2 * mpc.HORIZON * len(axes), 2, 2, 1))
        plans.append(plan := Group(name, mpc.Plan(*map(zeros, sizes))).variables)
        start.append(Task(f"design_{name}", bind(mpc.free_gain, model).into(plan.gain), loops=True))
        screen, solve = (update(step, plan, loops, model) for step in (mpc.screen, mpc.solve))
        tasks += [
            Task(f"plan_{name}", update(mpc.plan_freely, plan, loops, model)),
            Task(f"screen_{name}", screen, when=plan.bounded.name, loops=True),
            Task(f"solve_{name}", solve, when=plan.solvable.name, loops=True),
        ]
    apply = bind(mpc.apply, tuple(plans), loops).into((tuple(plans), loops))
    return UnitPart((*tasks, Task("apply_plan", apply)), tuple(start), (WEIGHTS,))


def allocation_slot(laws: str, allocation: dispatch.Allocation) -> UnitPart:
    """Return the slot between the demand and the thrusters' shares."""
    count, error = allocation.shares.size, slot_port("allocation_error", 6, "1", _DEMANDED)
    thrusts = slot_port("allocation_answer", count, "N", "Thrust of each micro-thruster")
    spec = SlotSpec("allocation", error, thrusts, ports.TICK_S)
    sense = update(user.always_active, spec.signals, dispatch.DEMAND)
    limit = bind(user.limit_thrusts, thrusts, allocation.actuators)
    limit = limit.into((allocation.shares, spec.signals.shortfall, dispatch.SATURATED))
    before, after = Task("sense_allocation", sense), Task("limit_allocation", limit)
    return spec.filled(laws, UnitPart(allocation.tasks), before, after)


def actuators(laws: str, allocation: dispatch.Allocation) -> Actuators:
    """Return the actuators that take the shares. A user's shares are thrusts, and need no lift."""
    own = allocation.actuators
    return own._replace(lift=0) if "allocation" in json.loads(laws or "{}") else own
