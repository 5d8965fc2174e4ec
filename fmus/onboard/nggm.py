"""The `gnc` FMU of NGGM: the Embedded Model Control unit of one satellite of the pair."""

from dataclasses import replace
from functools import partial

from fmus import dispatch, ports
from fmus.declaration import Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices import gnss, laser
from fmus.devices.coarse_sensors import GYRO_PORTS, SUN_PORTS
from fmus.devices.thrusters import command_port
from fmus.onboard import drag_free, failures, formation, inputs, slots
from fmus.onboard.slots import AT_FIX, BEFORE_FIX, UnitPart, state_records, update
from gnc import navigation
from gnc.laws.drag_free import Loops
from gnc.nggm import guidance, loops, pairing, survival
from gnc.nggm.tuning import Monitors, SurvivalBounds, Tuning
from gnc.signals import Estimates

_ADDED = "Added to the reference of the linear loops, body axes"
ACCELERATION_REFERENCE = Variable("acceleration_reference", "m/s2", _ADDED, zeros(3))
_TUNING, _MONITORS = Group("gnc", Tuning()), Group("monitors", Monitors())
BOUNDS = Group("monitors", SurvivalBounds())
_FALLBACKS = (3, "coasting"), (4, "detumbling"), (5, "slewing"), (6, "safe")
_MODE = ports.labelled("mode", "mode", (*ports.MODE.labels, *_FALLBACKS))
_output = partial(Variable, record="sample", every=ports.TICKS_PER_FIX)
_STALLED = "1 after an orbit at full thrust has not slowed a tumble"
_UNSURE = "Uncertainty from coasting, up to the safe mode's limit"
BEYOND_AUTHORITY = _output("beyond_authority", "1", _STALLED)
_REPORTED = (
    ports.labelled("mode_reason", "reason", tuple((r.value, r.text) for r in survival.Reason)),
    _output("attitude_uncertainty", "rad", _UNSURE, zeros(3)),
    BEYOND_AUTHORITY,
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

    `controller` names its own drag-free law, and `laws` describes a user's: see `slots`. With
    `watching` it finds failed thrusters, and allocates among the rest. With `surviving` it recovers
    from a tumble and coasts through outages, on a gyro and Sun sensors too.
    """
    allocation = failures.allocation(thrusters, own_limits, watching)
    commands, sensors = command_port(thrusters), inputs.sensors(6 if surviving else 4)
    tuning, monitors, leader = _TUNING.variables, _MONITORS.variables, ports.LEADER
    speeds, body = (tuning.drag_free_speed,) * 2, dispatch.NOMINAL_BODY
    gates = monitors.linear_gate, monitors.angular_gate
    predictors = drag_free.predictors(controller, 4, speeds, gates)
    bounds = BOUNDS.variables if surviving else BOUNDS.record
    known = loops.Known(tuning, monitors, bounds, predictors, body, ports.NOMINAL, ports.EPOCH)

    six = Group("loops", Loops()).variables
    six = replace(six, wanted=dispatch.DEMAND, beyond_reach=dispatch.SATURATED)
    unit = state_records(loops.Unit, loops=six)
    shared, mode, gap = unit.handshake, unit.supervisor.mode, unit.gap
    paired = state_records(pairing.Pairing, pair=formation.PAIR, unit=unit)
    whole, timing = state_records(survival.Survival, unit=unit), paired.timing
    # A surviving unit flies on a copy of the pair, which it predicts while there is no fix.
    pair = Group("bridged_pair", navigation.Pair()).variables if surviving else paired.pair
    checks = replace(Group("checks", pairing.PairChecks()).variables, status=inputs.STATUS)

    rated = dispatch.Allocation(thrusters, own_limits).actuators
    modes = _MODE if surviving else ports.MODE
    frame = UnitPart(
        start=(*allocation.start, Task("begin", update(loops.begin, six, rated, tuning))),
        parameters=(leader, *ports.EPOCH, *allocation.parameters, _TUNING, _MONITORS),
        inputs=(*inputs.PORTS, *laser.TILT_PORTS, *gnss.LINK_PORTS, ACCELERATION_REFERENCE),
        outputs=(commands, dispatch.SATURATED, ports.ROLL_REFERENCE, modes, *ports.ESTIMATES),
    )
    align = update(pairing.align, paired.pair, timing, leader)
    track_sun = update(guidance.track_sun, unit.roll, sensors, ports.EPOCH, tuning.sun_roll_limit)
    keep = bind(navigation.keep_pair, pair, gap, paired.pair).into((pair, gap))
    resume, restart = (update(guidance.restart, unit.frame, pair, new) for new in (False, True))
    bridge = slots.joined(
        AT_FIX("keep_pair", keep),
        AT_FIX("predict_pair", update(navigation.predict_pair, pair), when=gap.length.name),
        AT_FIX("resume_frame", resume, when=gap.ended.name),
        UnitPart(parameters=(BOUNDS,), inputs=(*GYRO_PORTS, *SUN_PORTS)),
    )
    steering = whole.coarse.steering.name
    coarse_control = slots.joined(
        AT_FIX("oversee", update(survival.oversee, whole, sensors, known)),
        AT_FIX("steer_coarsely", update(survival.steer, whole, sensors, known), when=steering),
        AT_FIX("announce", bind(survival.announce, whole, known).into(whole.coarse)),
    )
    aim = bind(loops.aim, unit.attitude, mode, tuning)
    follow = update(loops.follow, unit, slots.POINTING_COMMAND, tuning, ports.TICKS_PER_FIX)
    override = update(survival.override, six.wanted, whole.coarse)
    actuators = drag_free.actuators(laws, allocation)
    fire = bind(loops.dispatch, unit, allocation.shares, actuators, ports.TICK_S)
    published = ports.MODE, ports.ROLL_REFERENCE, Estimates(*ports.ESTIMATES)
    announced = bind(survival.report, whole, known).into((_MODE, *_REPORTED))
    check = update(pairing.check, checks, paired, sensors, monitors)
    return inputs.sensing_unit(
        f"NGGM drag-free, pointing and formation control by {drag_free.CONTROLLERS[controller]}",
        frame,
        inputs.collect(sensors, mode, checks, unit.intended.rate),
        AT_FIX("pair_up", update(pairing.pair_up, paired, sensors, leader)),
        AT_FIX("align_fixes", align, when=timing.skewed.name),
        formation.control_part(laws, ports.TICK_S, ports.TICKS_PER_FIX),
        AT_FIX("fly_alone", update(pairing.fly_alone, paired, sensors), when=timing.searching.name),
        AT_FIX("find_sun", track_sun, when=tuning.sun_tracking.name),
        surviving and bridge,
        AT_FIX("screen_fix", update(guidance.screen_fix, unit.frame, pair, monitors.frame_gate)),
        AT_FIX("restart_frame", restart, when=unit.frame.restarting.name),
        AT_FIX("point", update(loops.point, unit, pair, timing.alone, sensors, known)),
        surviving and AT_FIX("reacquire", update(survival.reacquire, whole, sensors, known)),
        AT_FIX("measure", update(loops.measure, unit, sensors, formation.STATES.share_gcrs, known)),
        surviving and coarse_control,
        slots.pointing_slot(laws, aim, bind(loops.signals, unit)),
        AT_FIX("follow", follow, loop_break=slots.pointing_break(shared.reference, shared.ramp)),
        Task("observe", update(loops.observe, unit, sensors, ACCELERATION_REFERENCE, known)),
        surviving and Task("override", override, when=steering),
        drag_free.slot(laws, controller, six),
        drag_free.allocation_slot(laws, allocation),
        Task("dispatch", fire.into((unit, commands))),
        watching and failures.monitor(allocation, commands, sensors, six, predictors),
        BEFORE_FIX("report", bind(loops.report, unit).into(published)),
        surviving and UnitPart((BEFORE_FIX("report_survival", announced),), outputs=_REPORTED),
        BEFORE_FIX("check_inputs", check, when=sensors.reception.checking.name),
        UnitPart(outputs=(inputs.STATUS,)),
    )
