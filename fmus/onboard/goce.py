"""The `gnc` FMU of GOCE, with one of three drag-free controllers behind the same ports."""

from functools import partial

from fmus import dispatch, ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices.thrusters import command_port
from fmus.onboard import drag_free, failures, inputs, slots
from fmus.onboard.slots import AT_FIX, BEFORE_FIX, update
from gnc.goce import attitude, loops
from gnc.goce.settings import ORDER, GoceMonitors, GoceTuning, Ion
from gnc.signals import Estimates
from orbit.spacecraft.thrusters import IonThruster

ION = dispatch.known_part("ion_thruster", IonThruster(), *Ion._fields)
_SETTINGS, _MONITORS = Group("gnc", GoceTuning()), Group("monitors", GoceMonitors())
_vector = partial(Variable, start=zeros(3))
_OVERLOADED = "Time so far with a clipped command, or without a feasible plan"
_REPORTED = (
    _vector("force_command", "N", "Nominal force of the commands", record="mean"),
    _vector("torque_command", "N.m", "Nominal torque of the commands", record="mean"),
    dispatch.SATURATED,
    Variable("overloaded_time", "s", _OVERLOADED, record="sample", kind="clock"),
    _vector("force_demand", "N", "Force asked for before any limit, or commanded if more"),
    _vector("torque_demand", "N.m", "Torque asked for before any limit, or commanded if more"),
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
    describes a user's laws: see `slots`. With `watching` it finds failed micro-thrusters whenever
    its accelerometers are on, and allocates among the rest.
    """
    allocation, sensors = failures.allocation(thrusters, own_limits, watching), inputs.sensors(2)
    settings, monitors, ion = _SETTINGS.variables, _MONITORS.variables, Ion(**vars(ION.variables))
    speeds = settings.drag_free_speed, settings.angular_speed
    gates = monitors.linear_gate, monitors.angular_gate
    predictors = drag_free.predictors(controller, ORDER, speeds, gates)
    hardware = dispatch.NOMINAL_BODY, drag_free.actuators(laws, allocation), ion
    known = loops.Known(settings, monitors, predictors, *hardware, ports.TICK_S)
    unit = slots.state_records(loops.Unit)
    sent = loops.Commands(command_port(thrusters + 1), *_REPORTED)
    shared, mode, predicted = unit.handshake, unit.supervisor.mode, (unit.orbit, unit.attitude)

    frame = slots.UnitPart(
        start=allocation.start,
        parameters=(*allocation.parameters, ION, _SETTINGS, _MONITORS),
        inputs=inputs.PORTS,
        outputs=(*sent[:-2], ports.MODE, *ports.ESTIMATES, *sent[-2:]),
    )
    point = update(attitude.measure, predicted, sensors, settings.frame_speed, monitors)
    aim = bind(loops.aim, unit.attitude, mode, settings)
    follow = update(loops.follow, unit, slots.POINTING_COMMAND, known, ports.TICKS_PER_FIX)
    fire = bind(loops.dispatch, unit, sent, allocation.shares, known).into((unit, sent))
    report = bind(loops.report, unit).into((ports.MODE, Estimates(*ports.ESTIMATES)))
    # Pointing mode, which is 0, does not read the accelerometers. Along the track the ion
    # thruster's noise has a thousand times the power of a micro-thruster's.
    watched = allocation, sent.thrusts, sensors, unit.loops, predictors
    return inputs.sensing_unit(
        f"GOCE drag-free and attitude control by {drag_free.CONTROLLERS[controller]}",
        frame,
        inputs.of_one_satellite(sensors, mode),
        AT_FIX("change_mode", update(loops.change_mode, unit, TIME, settings, monitors)),
        AT_FIX("point", point),
        slots.pointing_slot(laws, aim, bind(loops.signals, unit)),
        AT_FIX("follow", follow, loop_break=slots.pointing_break(shared.reference, shared.ramp)),
        Task("observe", update(loops.observe, unit, sensors.accelerometer, known)),
        drag_free.slot(laws, controller, unit.loops),
        Task("limit", bind(loops.limit, unit, known).into((shared, dispatch.DEMAND))),
        drag_free.allocation_slot(laws, allocation),
        Task("dispatch", fire),
        watching and failures.monitor(*watched, enabled=mode, along_track=1e-3),
        BEFORE_FIX("report", report),
    )
