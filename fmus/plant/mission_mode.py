"""The `sat` FMU of mission mode: `orbit.spacecraft.settled`, with the flight code's allocation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fmus import declaration, dispatch, ports
from fmus.declaration import NOISE, TIME, Component, Group, Task, Variable, bind, zeros
from fmus.devices import accelerometer, gnss, truth
from fmus.devices.accelerometer import DRIFT, SEAT, Accelerometer
from fmus.devices.device import ASSEMBLE, Device, Part, Stage, assemble, at_start, drawn, during
from fmus.devices.noise_curves import curve_parts
from fmus.devices.panels import Panels
from fmus.devices.thrusters import LAYOUT_KEYS, Thrusters, usage_ports
from fmus.devices.truth import GUSTS, PARTNER_PATH, PATH, SPACECRAFT, TRUTH
from fmus.keys import Key, parameter_keys
from fmus.plant.satellite import Body, formation_truth
from fmus.ports import DELTA_V, LEADER
from gnc.allocation.dispatch import design_allocator, fire
from gnc.nggm.tuning import Tuning
from orbit.spacecraft import settled
from orbit.spacecraft.accelerometer import bias
from orbit.spacecraft.navigation import Fix
from orbit.spacecraft.settled import PERIOD_S
from orbit.spacecraft.surroundings import Surroundings, Weather
from orbit.spacecraft.thrusters import sized_thrusters

_UNMET = Variable(
    "angular_shortfall", "rad/s2", "Angular acceleration that the thrusters fail to give", zeros(3)
)
_SHAPED = Variable("sensor_noise", "m/s2", "Of the accelerometer, from its curve", zeros(3))
_LOOPS = Group("loops", settled.Loops())
_APPLIED = Variable("applied", "1", "Linear and angular acceleration of the thrusts", zeros(6))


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


@declaration.component_factory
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
    shape, sensor = Panels(panels) if panels else None, accelerometer.SETTINGS.variables
    micro = Group("thrusters", sized_thrusters(thrusters, own_limits))
    (flaws, built), seat = drawn(ASSEMBLE, "flaws", 6), SEAT if mounted else None
    fitted = micro.variables, sensor, flaws, seat, shape.surface if shape else None
    hardware = settled.Hardware(LEADER, SPACECRAFT.variables, *fitted)
    (thrust, net, spent), offset = usage_ports(thrusters), replace(accelerometer.BIASES[0], every=1)
    drag, tuning = TRUTH.drag_acceleration, dispatch.known_part("gnc", Tuning(), "drag_free")
    true = settled.Truth(TRUTH.residual_acceleration, drag, thrust, net, offset, spent, _UNMET)
    air, fix = ports.SURROUNDINGS[:3], Fix(*ports.every_period(gnss.PORTS))
    world = Weather(Surroundings(*air), GUSTS.variables.value), (PATH, PARTNER_PATH)
    command, shaped = ports.FORMATION_ACCELERATION, _SHAPED if curves else 0
    given = settled.Inputs(command, tuning.variables.drag_free, *world, shaped)

    allocation = dispatch.Allocation(thrusters, own_limits)
    # At 10 Hz the loops dither the quantised commands, whose mean over a period is then smooth.
    actuators = allocation.actuators._replace(quantum=1e-15)
    places, mass, inertia = weighed = (
        Variable("true_positions", "m", "Of the thrusters", zeros(3 * thrusters)),
        Variable("true_mass", "kg", "At the start"),
        Variable("true_inertia", "kg.m2", "The matrix", zeros(9)),
    )
    directions, closed_form = micro.variables.directions, allocation.closed_form
    design = bind(design_allocator, places, directions, mass, inertia, closed_form)
    loops, wanted, looped = _LOOPS.variables, dispatch.DEMAND, bool(shape and shape.loops)
    renew = bind(bias, sensor, DRIFT.variables, LEADER).into((offset, None))
    cancel = bind(settled.demand, loops, true, hardware, given, TIME, NOISE)
    push = bind(settled.push, true, DELTA_V, loops, hardware, _APPLIED, wanted)
    navigate = bind(settled.navigate, gnss.SETTINGS.variables, PATH, TIME, gnss.SHARED_DRAWS, NOISE)
    tasks = (
        Task("bias", renew),
        Task("cancel", cancel.into((loops, drag, wanted)), noise=3, loops=looped),
        *allocation.tasks,
        Task("fire", bind(fire, actuators, allocation.shares).into((thrust, _APPLIED))),
        Task("push", push.into((true, DELTA_V))),
        Task("navigate", navigate.into(fix), noise=6),
    )
    parts = [
        Part((LEADER, *truth.START, *truth.PARTNER_START, SPACECRAFT), outputs=(DELTA_V,)),
        *truth.turbulence("cancel", PERIOD_S, measured_air),
        built + Part((micro,)) + accelerometer.drifting(PERIOD_S),
        *gnss.receiver(fix, Stage.PREPARE, every=1),
        Part((tuning,), (command, *PATH, *PARTNER_PATH, *air), (*true, dispatch.SATURATED)),
        at_start("bias", renew) + at_start("weigh", bind(settled.weigh, hardware).into(weighed)),
        at_start("design_allocator", design.into(actuators.allocator)),
        Part(states=(*allocation.states, _LOOPS, *weighed, _APPLIED), start=allocation.start[1:]),
        during(Stage.MOVE, *tasks),
        *formation_truth(PERIOD_S, every=1),
        Part(shape.part.parameters if shape else ()),
        accelerometer.MOUNTED if mounted else Part(),
    ]
    if curves:
        curve = accelerometer.LINEAR_CURVE._replace(signal=_SHAPED, valid=1)
        parts += curve_parts(curve, lines, PERIOD_S, to_output=False)
    description = "Drag-free satellite by its residual: bias, drift, noise and thrust limits"
    return assemble("mission_sat", description, PERIOD_S, parts)
