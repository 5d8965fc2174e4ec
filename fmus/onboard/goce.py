"""The `gnc` FMU of GOCE, with one of three drag-free controllers behind the same ports."""

from fmus import dispatch, ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices import accelerometer, gnss, star_tracker
from fmus.devices.thrusters import command_port
from fmus.onboard import drag_free, failures, inputs, slots
from fmus.onboard.slots import AT_FIX, BEFORE_FIX
from gnc.goce import attitude, loops
from gnc.goce.settings import GoceMonitors, GoceTuning
from gnc.signals import Accelerometer, Estimates
from orbit.spacecraft.thrusters import IonThruster

ION = dispatch.known_part("ion_thruster", IonThruster(), *loops.Ion._fields)
_SETTINGS, _MONITORS = Group("gnc", GoceTuning()), Group("monitors", GoceMonitors())
_LIMITED = loops.Limited(
    Variable("ion_command", "N", "Thrust asked of the ion thruster"),
    Variable("overloaded", "1", "1 while the controller cannot keep within the limits"),
    dispatch.DEMAND,
)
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
    *,
    controller: str = "emc",
    thrusters: int = 8,
    own_limits: bool = False,
    laws: str = "",
    watching: bool = False,
) -> Component:
    """Declare the GNC unit. The controllers differ in the six 10 Hz loops alone.

    `thrusters` counts the micro-thrusters; the ion thruster's command comes after theirs. `laws`
    describes a user's laws: see `fmus.onboard.slots`. With `watching` it finds failed
    micro-thrusters whenever its accelerometers are on, and allocates among the rest.
    """
    allocation = (failures.allocation if watching else dispatch.Allocation)(thrusters, own_limits)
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
    commands = loops.Commands(command_port(thrusters + 1), *_REPORTED)
    states, settings = slots.state_records(loops.GoceStates), known.settings
    shared, demand = states.handshake, states.demand
    fix, tracker = inputs.GNSS.sample, inputs.TRACKER.sample
    speeds = drag_free.speeds(controller, settings.drag_free_speed, settings.angular_speed)
    flags = shared.beyond_reach, demand.constrained, demand.fallen_back
    loop = drag_free.LoopVariables(states.law_inputs, states.loops, demand.wanted, *flags)

    aim = bind(attitude.aim, states.attitude, states.supervisor.mode, settings)
    follow = bind(loops.follow, states, slots.POINTING_COMMAND, settings, ports.TICKS_PER_FIX)
    observe = bind(loops.observe, states, Accelerometer(*accelerometer.PORTS), known, speeds)
    fire = bind(loops.dispatch_thrust, states, _LIMITED, allocation.shared, commands, known)
    report = bind(loops.report, states).into((ports.MODE, Estimates(*ports.ESTIMATES)))
    # Pointing mode, which is 0, does not read the accelerometers. Along the track the ion
    # thruster's noise has a thousand times the power of a micro-thruster's.
    watch = allocation, commands.thrusts, states.loops, known.monitors
    monitor = failures.monitor(*watch, enabled=states.supervisor.mode, along_track=1e-3)
    unit = Component(
        name="gnc",
        description=f"GOCE drag-free and attitude control by {drag_free.CONTROLLERS[controller]}",
        period_s=ports.TICK_S,
        parameters=(*allocation.parameters, ION, _SETTINGS, _MONITORS),
        inputs=(*accelerometer.PORTS, *star_tracker.PORTS, *gnss.PORTS),
        outputs=(*commands, ports.MODE, *ports.ESTIMATES, *_DEMANDS),
        start=allocation.start,
        manual=inputs.MANUAL,
    )
    sequence = (
        inputs.of_one_satellite(states.supervisor.mode),
        AT_FIX("point", bind(loops.point, states, fix, tracker, TIME, known).into(states)),
        slots.pointing_slot(aim, bind(loops.signals, states)),
        slots.follow_pointing(follow.into(states), shared.reference, shared.ramp),
        Task("observe", observe.into(states)),
        drag_free.slot(controller, loop),
        Task("limit", bind(loops.limit, states, known).into(_LIMITED)),
        slots.allocation_slot(allocation),
        Task("dispatch", fire.into((states, commands))),
        monitor if watching else slots.UnitPart(),
        Task("state_demand", bind(loops.demanded, demand.wanted, commands, known).into(_DEMANDS)),
        BEFORE_FIX("report", report),
    )
    return slots.with_laws(unit, sequence, laws)
