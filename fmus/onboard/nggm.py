"""The `gnc` FMU of NGGM: the Embedded Model Control unit of one satellite of the pair."""

from fmus import dispatch, ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.onboard import drag_free, failures, formation, slots, survival
from fmus.onboard.slots import AT_FIX
from gnc.navigation import FIX_SIZE, KEPT_FIXES, Angles, join_fixes
from gnc.nggm import loops
from gnc.nggm.guidance import Frame, Roll
from gnc.nggm.modes import Supervisor
from gnc.nggm.pointing import Pointing, aim
from gnc.nggm.tuning import Monitors, Tuning
from gnc.signals import Accelerometer, Estimates, Gnss, StarTracker, Tilt

ACCELERATION_REFERENCE = Variable(
    "acceleration_reference",
    "m/s2",
    "Added to the reference of the linear loops, body axes",
    zeros(3),
)
_TUNING, _MONITORS = Group("gnc", Tuning()), Group("monitors", Monitors())
_HANDSHAKE = Group("handshake", loops.Handshake())
_OWN_FIXES = Variable("own_fixes", "1", "The last fixes", zeros(FIX_SIZE * KEPT_FIXES))
_FRAME, _FRAME_ANGLES = Group("frame", Frame()), Group("frame_angles", Angles())
_ROLL, _ATTITUDE = Group("roll", Roll()), Group("attitude", Angles())
_POINTING, _SUPERVISOR = Group("pointing", Pointing()), Group("supervisor", Supervisor())
_SLOW_STATES = (_FRAME, _FRAME_ANGLES, _ROLL, _ATTITUDE, _POINTING, _SUPERVISOR)
_UNIT = loops.NggmStates(
    _FRAME.variables,
    _FRAME_ANGLES.variables,
    _ROLL.variables,
    _ATTITUDE.variables,
    _POINTING.variables,
    _SUPERVISOR.variables,
    drag_free.LOOPS.variables,
    _HANDSHAKE.variables,
    drag_free.LAW_INPUTS.variables,
)


@component_factory
def nggm_gnc_component(
    *,
    thrusters: int = 8,
    own_limits: bool = False,
    controller: str = "emc",
    laws: str = "",
    watching: bool = False,
    surviving: bool = False,
) -> Component:
    """Declare the GNC unit. It reads sensors and the link only.

    `controller` is its own drag-free law, and `laws` has a user's: see `fmus.onboard.slots`.
    With `watching` it finds failed thrusters, and allocates among the rest. With `surviving`
    it recovers from a tumble and coasts through outages, on a gyro and Sun sensors too.
    """
    rated, kept = dispatch.Allocation(thrusters, own_limits), failures.records(thrusters).variables
    moving = kept.minimum, kept.maximum
    allocation = dispatch.Allocation(thrusters, own_limits, moving) if watching else rated
    commands, actuators = ports.thrust_command(thrusters), slots.actuators(allocation, laws)
    tuning, monitors = _TUNING.variables, _MONITORS.variables
    fast, shared, roll, pair = _UNIT.loops, _UNIT.handshake, _UNIT.roll, formation.PAIR.variables
    fix, (day, second) = Gnss(*ports.GNSS), ports.EPOCH
    pair_up = bind(join_fixes, _OWN_FIXES, fix, Gnss(*ports.LINK), ports.LEADER)
    find_sun = bind(loops.find_sun, roll.target, fix, day, second, TIME, tuning)
    pointed = _UNIT._replace(coast=survival.COAST.variables if surviving else None)
    point = bind(
        loops.point,
        pointed,
        survival.BRIDGED.variables if surviving else pair,
        StarTracker(*ports.STAR_TRACKER),
        Tilt(*ports.TILT),
        ports.FORMATION_ACCELERATION,
        TIME,
        tuning,
        monitors,
        survival.AIDS if surviving else None,
    )
    follow = bind(loops.follow, _UNIT, slots.POINTING_COMMAND, tuning, ports.TICKS_PER_FIX)
    observe = bind(
        loops.observe,
        fast,
        shared,
        _UNIT.brief,
        Accelerometer(*ports.ACCELEROMETER),
        ACCELERATION_REFERENCE,
        rated.actuators,
        drag_free.linear_speed(controller, tuning.drag_free_speed),
        tuning,
        monitors,
    )
    fire = bind(loops.dispatch_thrust, fast, shared, allocation.shared, actuators, ports.TICK_S)
    published = ports.MODE, ports.ROLL_REFERENCE, Estimates(*ports.ESTIMATES)
    report = bind(loops.report, _UNIT).into(published)
    method = drag_free.CONTROLLERS[controller]
    unit = Component(
        name="gnc",
        description=f"NGGM drag-free, pointing and formation control by {method}",
        period_s=ports.TICK_S,
        parameters=(
            ports.LEADER,
            *ports.EPOCH,
            *allocation.parameters,
            _TUNING,
            _MONITORS,
            *formation.PARAMETERS,
        ),
        inputs=(
            *ports.ACCELEROMETER,
            *ports.STAR_TRACKER,
            *ports.GNSS,
            *ports.TILT,
            *ports.LINK,
            ACCELERATION_REFERENCE,
        ),
        outputs=(
            commands,
            dispatch.SATURATED,
            ports.ROLL_REFERENCE,
            survival.MODE if surviving else ports.MODE,
            *ports.ESTIMATES,
            formation.command_output(ports.TICKS_PER_FIX),
        ),
        states=(
            *allocation.states,
            drag_free.LOOPS,
            _HANDSHAKE,
            _OWN_FIXES,
            formation.PAIR,
            ports.FORMATION_ACCELERATION,
            *formation.STATES,
            *_SLOW_STATES,
            drag_free.LAW_INPUTS,
            slots.POINTING_COMMAND,
        ),
        start=allocation.start,
    )
    nothing = slots.UnitPart()
    sequence = (
        AT_FIX("pair_up", pair_up.into((_OWN_FIXES, pair))),
        *formation.control_tasks(ports.TICK_S, ports.TICKS_PER_FIX),
        AT_FIX("find_sun", find_sun.into(roll.target), when="gnc.sun_tracking"),
        survival.bridging(pair) if surviving else nothing,
        AT_FIX("point", point.into(pointed)),
        survival.overseeing(_UNIT, monitors) if surviving else nothing,
        slots.pointing_slot(
            bind(aim, _UNIT.attitude, shared.mode, tuning), bind(loops.signals, _UNIT)
        ),
        slots.follow_pointing(follow.into(_UNIT), shared.reference, shared.ramp),
        Task("observe", observe.into((fast, shared, _UNIT.brief))),
        survival.overriding(_UNIT) if surviving else nothing,
        drag_free.slot(controller, drag_free.Loop(dispatch.DEMAND, dispatch.SATURATED)),
        slots.allocation_slot(allocation),
        Task("dispatch", fire.into((fast, shared, commands))),
        failures.watching(allocation, commands, monitors) if watching else nothing,
        AT_FIX("report", report, phase=ports.TICKS_PER_FIX - 1),
        survival.reporting() if surviving else nothing,
    )
    return slots.with_laws(unit, sequence, laws)
