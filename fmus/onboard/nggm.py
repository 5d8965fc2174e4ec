"""The `gnc` FMU of NGGM: the Embedded Model Control unit of one satellite of the pair."""

from fmus import dispatch, ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices import accelerometer, gnss, laser, star_tracker
from fmus.devices.thrusters import command_port
from fmus.onboard import drag_free, failures, formation, inputs, slots, survival
from fmus.onboard.slots import AT_FIX, BEFORE_FIX
from gnc.navigation import FIX_SIZE, KEPT_FIXES
from gnc.nggm import loops, pairing, pointing
from gnc.nggm.tuning import Monitors, Tuning
from gnc.signals import Accelerometer, Estimates

ACCELERATION_REFERENCE = Variable(
    "acceleration_reference",
    "m/s2",
    "Added to the reference of the linear loops, body axes",
    zeros(3),
)
_TUNING, _MONITORS = Group("gnc", Tuning()), Group("monitors", Monitors())
_OWN_FIXES = Variable("own_fixes", "1", "This satellite's last fixes", zeros(FIX_SIZE * KEPT_FIXES))
_TIMING = Group("pair_timing", pairing.Timing()).variables
_SEARCH = Group("link_search", pairing.Search()).variables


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

    `controller` names its own drag-free law, and `laws` describes a user's laws: see
    `fmus.onboard.slots`. With `watching` it finds failed thrusters, and allocates among the rest.
    With `surviving` it recovers from a tumble and coasts through outages, on a gyro and Sun sensors
    too.
    """
    rated = dispatch.Allocation(thrusters, own_limits)
    allocation = failures.allocation(thrusters, own_limits) if watching else rated
    commands, actuators = command_port(thrusters), slots.actuators(allocation, laws)
    tuning, monitors = _TUNING.variables, _MONITORS.variables
    speeds = drag_free.speeds(controller, tuning.drag_free_speed, tuning.drag_free_speed)
    known = loops.NggmParameters(tuning, monitors, rated.actuators, speeds)
    states = slots.state_records(loops.NggmStates, coast=survival.COAST if surviving else None)
    shared, roll, fix = states.handshake, states.roll, inputs.GNSS.sample
    pair = survival.BRIDGED if surviving else formation.PAIR
    measured = loops.Measured(pair, inputs.TRACKER.sample, inputs.TILT.sample, _SEARCH.alone)
    aids = survival.AIDS if surviving else None
    sensed = Accelerometer(*accelerometer.PORTS)
    loop = drag_free.LoopVariables(
        states.law_inputs, states.loops, dispatch.DEMAND, dispatch.SATURATED
    )

    steady = inputs.GNSS, inputs.LINK, inputs.TILT
    coarse = (inputs.GYRO, inputs.SUN_SENSOR) if surviving else ()
    joined = _OWN_FIXES, formation.PAIR, _TIMING
    pair_up = bind(pairing.pair_up, joined, (fix, inputs.LINK.sample), _SEARCH, ports.LEADER, TIME)
    align = bind(pairing.align, formation.PAIR, _TIMING, ports.LEADER).into(formation.PAIR)
    searching = _SEARCH, formation.PAIR, states
    fly_alone = bind(pairing.fly_alone, searching, fix, TIME).into(searching)
    catch_up = bind(pairing.catch_up, inputs.TRACKER.sample, inputs.ATTENTION, states)
    gyro = inputs.GYRO.sample if surviving else None
    seen = pairing.Compared(*steady[1:], gyro, formation.PAIR, _SEARCH.alone, states, monitors)
    memory = Group("pair_checks", pairing.Memory()).variables
    check = bind(pairing.check, inputs.CHECKS, memory, inputs.COMMON, seen, TIME)
    find_sun = bind(loops.find_sun, roll.target, fix, ports.EPOCH, TIME, tuning)
    point = bind(loops.point, states, measured, ports.FORMATION_ACCELERATION, TIME, known, aids)
    aim = bind(pointing.aim, states.attitude, shared.mode, tuning)
    follow = bind(loops.follow, states, slots.POINTING_COMMAND, tuning, ports.TICKS_PER_FIX)
    observe = bind(loops.observe, states, sensed, ACCELERATION_REFERENCE, known)
    fire = bind(loops.dispatch_thrust, states, allocation.shared, actuators, ports.TICK_S)
    published = ports.MODE, ports.ROLL_REFERENCE, Estimates(*ports.ESTIMATES)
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
            *accelerometer.PORTS,
            *star_tracker.PORTS,
            *gnss.PORTS,
            *laser.TILT_PORTS,
            *gnss.LINK_PORTS,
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
        start=allocation.start,
        manual=inputs.MANUAL,
    )
    nothing = slots.UnitPart()
    sequence = (
        inputs.collect(steady, coarse, shared.mode, catch_up),
        AT_FIX("pair_up", pair_up.into(joined)),
        AT_FIX("align_fixes", align, when=_TIMING.skewed.name),
        *formation.control_tasks(ports.TICK_S, ports.TICKS_PER_FIX),
        AT_FIX("fly_alone", fly_alone, when=_SEARCH.searching.name),
        AT_FIX("find_sun", find_sun.into(roll.target), when=tuning.sun_tracking.name),
        survival.bridge_outages(formation.PAIR) if surviving else nothing,
        AT_FIX("point", point.into(states)),
        survival.coarse_control(states, monitors) if surviving else nothing,
        slots.pointing_slot(aim, bind(loops.signals, states)),
        slots.follow_pointing(follow.into(states), shared.reference, shared.ramp),
        Task("observe", observe.into(states)),
        survival.override(states) if surviving else nothing,
        drag_free.slot(controller, loop),
        slots.allocation_slot(allocation),
        Task("dispatch", fire.into((states, commands))),
        failures.monitor(allocation, commands, states.loops, monitors) if watching else nothing,
        BEFORE_FIX("report", bind(loops.report, states).into(published)),
        survival.report() if surviving else nothing,
        inputs.report(check.into((inputs.CHECKS, memory, inputs.STATUS))),
    )
    return slots.with_laws(unit, sequence, laws)
