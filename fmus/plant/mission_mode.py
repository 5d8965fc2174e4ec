"""The `sat` FMU of mission mode: `orbit.spacecraft.settled`, with the flight code's allocation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fmus import dispatch, ports
from fmus.declaration import (
    NOISE,
    TIME,
    Component,
    Group,
    Task,
    Variable,
    bind,
    component_factory,
    zeros,
)
from fmus.devices import accelerometer, gnss
from fmus.devices.accelerometer import DRIFT, SEAT, Accelerometer
from fmus.devices.device import Device, Part, Stage, assemble
from fmus.devices.noise_curves import curve_parts
from fmus.devices.panels import Panels
from fmus.devices.thrusters import LAYOUT_KEYS, Thrusters, usage_ports
from fmus.devices.truth import GUSTS, PARTNER_PATH, PARTNER_START, PATH, SPACECRAFT, START, TRUTH
from fmus.keys import Key, parameter_keys
from fmus.plant.satellite import GUST_DRAWS, TURBULENCE, Body, formation_truth, gust_draws
from gnc.allocation.dispatch import design_allocator, fire
from gnc.nggm.tuning import Tuning
from orbit.spacecraft import settled
from orbit.spacecraft.navigation import Fix, fix_at_start
from orbit.spacecraft.surroundings import Surroundings
from orbit.spacecraft.thrusters import sized_thrusters

PERIOD_S = ports.MISSION_PERIOD_S
_UNMET = Variable(
    "angular_shortfall", "rad/s2", "Angular acceleration that the thrusters fail to give", zeros(3)
)


def settled_keys() -> tuple[Key, ...]:
    """Return those keys of the devices that still act when the 10 Hz loops have settled."""
    optional = *Panels().scenario_keys(), *accelerometer.SEAT_KEYS, accelerometer.LINEAR_CURVE.key
    return *LAYOUT_KEYS, *parameter_keys([mission_satellite_component()]), *optional


def settled_satellite(devices: Iterable[Device]) -> Component:
    """Declare the satellite with what is left of these devices."""
    options: dict[str, Any] = {}
    for device in devices:
        match device:
            case Body(measured_air=measured_air):
                options |= {"measured_air": measured_air}
            case Thrusters(count, own_limits):
                options |= {"thrusters": count, "own_limits": own_limits}
            case Accelerometer(mounted):
                options |= {"mounted": mounted, "curves": device.curves, "lines": device.lines}
            case Panels(count):
                options |= {"panels": count}
    return mission_satellite_component(**options)


@component_factory
def mission_satellite_component(
    *,
    thrusters: int = 8,
    own_limits: bool = False,
    panels: int = 0,
    mounted: bool = False,
    curves: str = "",
    lines: int = 0,
    measured_air: bool = False,
) -> Component:
    """Declare the drag-free satellite, with options, parameters and outputs of the full one."""
    shape = Panels(panels) if panels else None
    shaped = Variable("sensor_noise", "m/s2", "Of the accelerometer, from its curve", zeros(3))
    tuning, loops = (
        dispatch.known_part("gnc", Tuning(), "drag_free"),
        Group("loops", settled.Loops()),
    )
    axes = Variable("body_axes", "1", "GCRS-from-body matrix, by column", zeros(9))
    usage, bias = usage_ports(thrusters), replace(accelerometer.BIASES[0], every=1)
    residual, drag = TRUTH.residual_acceleration, TRUTH.drag_acceleration
    truth = settled.Truth(
        residual, drag, usage.thrust, usage.net_thrust, bias, usage.propellant, _UNMET
    )
    state = settled.State(
        loops.variables, GUSTS.variables, axes, DRIFT.variables, ports.DELTA_V, truth
    )
    air, fix = ports.SURROUNDINGS[:3], Fix(*ports.every_period(gnss.PORTS))
    given = settled.Inputs(
        ports.FORMATION_ACCELERATION,
        tuning.variables.drag_free,
        Surroundings(*air),
        PATH,
        PARTNER_PATH,
        shape.surface if shape else None,
        shaped if curves else 0,
    )
    allocation = dispatch.Allocation(thrusters, own_limits)
    micro = Group("thrusters", sized_thrusters(thrusters, own_limits))
    groups = SPACECRAFT, TURBULENCE, micro, accelerometer.SETTINGS
    sensor, seat = accelerometer.SETTINGS.variables, SEAT.variables if mounted else None
    body = SPACECRAFT.variables, TURBULENCE.variables
    hardware = settled.Hardware(ports.LEADER, *body, micro.variables, sensor, seat)
    # At 10 Hz the loops dither the quantised commands, whose mean over a period is then smooth.
    actuators = allocation.actuators._replace(quantum=1e-15)
    places, mass, inertia = built = (
        Variable("true_positions", "m", "Of the thrusters", zeros(3 * thrusters)),
        Variable("true_mass", "kg", "At the start"),
        Variable("true_inertia", "kg.m2", "The matrix", zeros(9)),
    )
    applied = Variable("applied", "1", "Linear and angular acceleration of the thrusts", zeros(6))
    build = bind(settled.assemble, state, hardware, NOISE, PERIOD_S).into(state)
    directions, closed_form = micro.variables.directions, allocation.closed_form
    design = bind(design_allocator, places, directions, mass, inertia, closed_form)
    push = bind(settled.push, state, hardware, truth.thrust, applied, dispatch.DEMAND, PERIOD_S)
    cancel = bind(settled.demand, state, hardware, given, TIME, (GUST_DRAWS, NOISE), PERIOD_S)
    navigate = bind(
        settled.navigate, gnss.SETTINGS.variables, PATH, TIME, gnss.SHARED_DRAWS, NOISE, PERIOD_S
    )
    looped = bool(shape and shape.loops)
    core = Part(
        parameters=(
            ports.LEADER,
            gnss.SHARED_SEED,
            *START,
            *PARTNER_START,
            *groups,
            gnss.SETTINGS,
            tuning,
        ),
        inputs=(given.command, *PATH, *PARTNER_PATH, *air),
        outputs=(ports.DELTA_V, *fix, *truth, dispatch.SATURATED),
        states=(*allocation.states, loops, GUSTS, axes, DRIFT, gnss.SHARED_DRAWS, *built, applied),
        start=(
            Task("assemble", build, noise=6),
            Task("weigh", bind(settled.weigh, hardware).into(built)),
            Task("design_allocator", design.into(actuators.allocator)),
            allocation.start[1],
            Task("fix_at_start", bind(fix_at_start, START, TIME).into(fix)),
        ),
        tasks={
            Stage.MOVE: (
                accelerometer.drift_task(PERIOD_S),
                Task("cancel", cancel.into((state, dispatch.DEMAND)), noise=3, loops=looped),
                *allocation.tasks,
                Task(
                    "fire", bind(fire, actuators, allocation.shares).into((truth.thrust, applied))
                ),
                Task("push", push.into(state)),
                gnss.shared_error_task(every=1),
                Task("navigate", navigate.into(fix), noise=6),
            )
        },
    )
    parts = [gust_draws("cancel", PERIOD_S, measured_air), core, formation_truth(PERIOD_S, every=1)]
    if shape:
        parts.append(Part(shape.groups))
    if mounted:
        parts.append(Part((accelerometer.MOUNTING,), states=(SEAT,), start=(accelerometer.MOUNT,)))
    if curves:
        curve = accelerometer.LINEAR_CURVE._replace(signal=shaped, valid=1)
        parts += curve_parts(curve, lines, to_output=False)
    description = "Drag-free satellite by its residual: bias, drift, noise and thrust limits"
    return assemble("mission_sat", description, PERIOD_S, parts)
