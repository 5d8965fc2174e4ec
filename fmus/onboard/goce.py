"""The `gnc` FMU of GOCE, with one of three drag-free controllers behind the same ports."""

from fmus import dispatch, ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.onboard import drag_free, slots
from fmus.onboard.slots import AT_FIX
from gnc.goce import loops
from gnc.goce.attitude import Bias, Tracking, aim
from gnc.goce.loops import LetThrough
from gnc.goce.modes import GoceSupervisor
from gnc.goce.orbit_predictor import OrbitEstimate
from gnc.goce.settings import GoceMonitors, GoceTuning
from gnc.navigation import Angles
from gnc.signals import Accelerometer, Estimates, Gnss, StarTracker
from orbit.spacecraft.thrusters import IonThruster

ION = dispatch.known_part("ion_thruster", IonThruster(), *loops.Ion._fields)
_SETTINGS, _MONITORS = Group("gnc", GoceTuning()), Group("monitors", GoceMonitors())
_FAST: tuple[Group, ...] = (
    drag_free.LOOPS,
    Group("bias", Bias()),
    Group("passed", LetThrough()),
    Group("handshake", loops.GoceHandshake()),
    drag_free.LAW_INPUTS,
)
_SLOW: tuple[Group, ...] = (
    Group("orbit", OrbitEstimate()),
    Group("attitude", Angles()),
    Group("tracking", Tracking()),
    Group("supervisor", GoceSupervisor()),
)
_WANTED = Variable("wanted", "1", "The controller's command before the limits", zeros(6))
_ION_COMMAND = Variable("ion_command", "N", "Thrust asked of the ion thruster")
_CONSTRAINED = Variable("constrained", "1", "1 while a limit shapes the controller's plan")
_OVERLOADED = Variable("overloaded", "1", "1 while the controller cannot keep within the limits")
_FALLEN_BACK = Variable("fallen_back", "1", "1 while the controller has no feasible plan")
_REPORTED = (
    Variable("force_command", "N", "Nominal force of the commands", zeros(3), record="mean"),
    Variable("torque_command", "N.m", "Nominal torque of the commands", zeros(3), record="mean"),
    dispatch.SATURATED,
    Variable(
        "overloaded_time",
        "s",
        "Time so far with a clipped command, or without a feasible plan",
        record="sample",
        kind="clock",
    ),
)
_DEMANDS = (
    Variable(
        "force_demand", "N", "Force asked for before any limit, or commanded if more", zeros(3)
    ),
    Variable(
        "torque_demand", "N.m", "Torque asked for before any limit, or commanded if more", zeros(3)
    ),
)


@component_factory
def goce_gnc_component(
    *, controller: str = "emc", thrusters: int = 8, own_limits: bool = False, laws: str = ""
) -> Component:
    """Declare the GNC unit. The controllers differ in the six 10 Hz loops alone.

    `thrusters` counts the micro-thrusters, which the ion thruster follows. `laws` has a user's:
    see `fmus.onboard.slots`.
    """
    allocation = dispatch.Allocation(thrusters, own_limits)
    known = loops.GoceParameters(
        dispatch.BODY.variables.mass,
        dispatch.BODY.variables.inertia,
        dispatch.BODY.variables.inertia_products,
        slots.actuators(allocation, laws),
        loops.Ion(**vars(ION.variables)),
        _SETTINGS.variables,
        _MONITORS.variables,
        ports.TICK_S,
    )
    fired = loops.Commands(ports.thrust_command(thrusters + 1), *_REPORTED)
    fast = loops.FastStates._make(group.variables for group in _FAST)
    slow = loops.SlowStates._make(group.variables for group in _SLOW)
    limited = loops.Limited(_ION_COMMAND, _OVERLOADED, dispatch.DEMAND)
    mode, settings, shared = slow.supervisor.mode, known.settings, fast.handshake
    fix, tracker = Gnss(*ports.GNSS), StarTracker(*ports.STAR_TRACKER)
    point = bind(loops.point, slow, fast, fix, tracker, TIME, known)
    follow = bind(loops.follow, slow, shared, slots.POINTING_COMMAND, settings, ports.TICKS_PER_FIX)
    speed = drag_free.linear_speed(controller, settings.drag_free_speed)
    observe = bind(loops.observe, fast, Accelerometer(*ports.ACCELEROMETER), mode, known, speed)
    loop = drag_free.Loop(_WANTED, shared.beyond_reach, _CONSTRAINED, _FALLEN_BACK)
    fire = bind(
        loops.dispatch_thrust,
        fast,
        _WANTED,
        limited,
        allocation.shared,
        _CONSTRAINED,
        fired.overloaded_time,
        known,
    )
    report = bind(loops.report, slow, fast).into((ports.MODE, Estimates(*ports.ESTIMATES)))
    unit = Component(
        name="gnc",
        description=f"GOCE drag-free and attitude control by {drag_free.CONTROLLERS[controller]}",
        period_s=ports.TICK_S,
        parameters=(*allocation.parameters, ION, _SETTINGS, _MONITORS),
        inputs=(*ports.ACCELEROMETER, *ports.STAR_TRACKER, *ports.GNSS),
        outputs=(*fired, ports.MODE, *ports.ESTIMATES, *_DEMANDS),
        states=(
            *allocation.states,
            *_FAST,
            *(_WANTED, _ION_COMMAND, _CONSTRAINED, _OVERLOADED, _FALLEN_BACK),
            *_SLOW,
            slots.POINTING_COMMAND,
        ),
        start=allocation.start,
    )
    sequence = (
        AT_FIX("point", point.into((slow, fast))),
        slots.pointing_slot(
            bind(aim, slow.attitude, mode, settings), bind(loops.signals, slow, shared)
        ),
        slots.follow_pointing(follow.into((slow.attitude, shared)), shared.reference, shared.ramp),
        Task("observe", observe.into(fast)),
        drag_free.slot(controller, loop),
        Task("limit", bind(loops.limit, fast, _WANTED, _FALLEN_BACK, known).into(limited)),
        slots.allocation_slot(allocation),
        Task("dispatch", fire.into((fast, fired))),
        Task("state_demand", bind(loops.demanded, _WANTED, fired, known).into(_DEMANDS)),
        AT_FIX("report", report, phase=ports.TICKS_PER_FIX - 1),
    )
    return slots.with_laws(unit, sequence, laws)
