"""The `hardware` FMU: a satellite's devices without its body, which another simulator flies.

A period takes the truth at its end, and gives the loads to hold over the period after it.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import casadi as ca

from fmus import declaration, ports
from fmus.declaration import TIME, Component, Intermediate, Task, Variable, bind, zeros
from fmus.devices import device, truth
from fmus.devices.device import MOVE, Device, Part, Stage, assemble, at_fix, at_start, periodic
from fmus.devices.noise_curves import flown
from fmus.devices.truth import AROUND, EXPOSURE, FIRING, MOTION, SPACECRAFT, TRUTH
from fmus.plant.satellite import Body
from fmus.ports import LEADER, TICK_S
from fmus.toolchain.machine import FAILURE
from gnc.signals import copy
from orbit.maths import Array
from orbit.maths.path import Path, Point
from orbit.spacecraft import body, flight, hosted

ACTUATE = "actuate"
"""What the devices do in `MOVE` before the body moves. Here it is a task of its own."""
SUBSTEPS = 5
"""An exported FMU divides the tick by this: see `staggered`."""

_ORBIT = ports.PATH[1].starts
_MEAN = "body axes, mean over the last tick"
GIVEN = hosted.Truth(
    Variable("true_position", "m", "Centre of mass, GCRS", _ORBIT[:3]),
    Variable("true_velocity", "m/s", "Its velocity, GCRS", _ORBIT[3:6]),
    Variable("true_attitude", "1", "GCRS-from-body quaternion, scalar first", (1.0, *zeros(3))),
    Variable("true_rate", "rad/s", "Inertial angular rate, body axes", zeros(3)),
    Variable("true_acceleration", "m/s2", f"Non-gravitational, {_MEAN}", zeros(3)),
    Variable("true_angular_acceleration", "rad/s2", f"Inertial, {_MEAN}", zeros(3)),
)
PARTNER = Point(*ports.of_partner(GIVEN[:2]))
LOADS = (
    truth.sampled("force", "N", "Of all actuators, body axes; hold it over the next tick"),
    truth.sampled("torque", "N.m", "The same, about the centre of mass"),
)
STARTS = (
    *truth.START,
    Variable("start_attitude", "1", "GCRS-from-body quaternion to start from", zeros(4)),
    Variable("start_rate", "rad/s", "Inertial rate to start from, body axes", zeros(3)),
    Variable("true_mass", "kg", "At the start"),
    Variable("true_inertia", "kg.m2", "The matrix", zeros(9)),
)
"""What a body needs to start as our own does."""
_OUTPUTS = TRUTH._replace(drag_acceleration=None, angular_disturbance=None)
_STARTED = Variable("started", "1", "1 once the actuators have run", kind="flag")
_SLIP = "a true_* input is not finite or not plausible: check metres, unit length, and no gravity"
_IMPLAUSIBLE = Variable(FAILURE, "1", _SLIP)


@dataclass(frozen=True)
class HostedBody(Body):
    """Stands for the host's body. Of the spacecraft's keys it needs the mass properties."""

    def declare(self) -> Iterator[Part]:
        """Give out the loads, and then take in the truth."""
        motion, craft = MOTION.variables, SPACECRAFT.variables
        path = Path(*(replace(port, every=ports.TICKS_PER_FIX) for port in truth.PATH))
        text, partner = "The thrusters' transient in the {} tick", PARTNER if self.paired else None
        fired, firing = (Variable(n, "1", text.format(n), zeros(6)) for n in ("last", "next"))
        inputs = *GIVEN, *(partner or ()), *AROUND
        outputs = *LOADS, *filter(None, _OUTPUTS), *path, *STARTS[2:], _IMPLAUSIBLE
        yield Part((), inputs, outputs, states=(fired, firing, _STARTED, ports.DELTA_V))
        yield periodic(Stage.EXPOSE, MOVE, bind(ca.DM.zeros, 3).into(EXPOSURE.dipole))
        shift = bind(copy, (firing, FIRING.transient, 1)).into((fired, firing, _STARTED))
        apply = bind(hosted.apply, FIRING.wrench, EXPOSURE.dipole, motion.attitude, AROUND, TIME)
        yield periodic(Stage.ACCELERATE, MOVE, shift)
        yield periodic(Stage.ACCELERATE, MOVE, apply.into(LOADS))
        take = bind(hosted.take_truth, motion, craft, GIVEN, partner, LEADER, fired)
        yield periodic(Stage.MOVE, MOVE, take.into((motion, _OUTPUTS, truth.ACCELERATIONS)))
        yield periodic(Stage.MOVE, MOVE, bind(hosted.is_implausible, GIVEN).into(_IMPLAUSIBLE))
        yield at_fix("follow_path", bind(hosted.straight_path, Point(*GIVEN[:2]), TIME).into(path))
        if partner:
            follow = bind(hosted.straight_path, partner, TIME).into(truth.PARTNER_PATH)
            yield Part(states=truth.PARTNER_PATH) + at_fix("follow_path", follow)

        # The truth about the formation reads those paths, so it comes after them.
        yield from self.placed(_OUTPUTS._replace(angular_acceleration=None))
        starts = bind(hosted.start, motion, TRUTH.angular_rate, craft).into(STARTS[2:])
        first_path = bind(hosted.straight_path, truth.START, TIME, 0).into(path)
        yield at_start("place", starts) + at_start("place", first_path)


def start_of(parameters: device.Values) -> tuple[hosted.Truth, float, Array]:
    """Return the first truth, the mass and the inertia matrix that these parameters give."""
    values = {name: ca.DM(value) for name, value in parameters.items()}
    craft = body.Spacecraft(*(values[each.name] for each in SPACECRAFT))
    own = Point(*(values[each.name] for each in truth.START))
    partner = Point(*(values.get(each.name) for each in truth.PARTNER_START))
    paired = partner if partner.position is not None else None
    motion, true = flight.place(body.Motion(), craft, values[LEADER.name], own, paired)
    attitude, rate, mass, inertia = hosted.start(motion, true.angular_rate, craft)
    state = *own, attitude, rate, ca.DM.zeros(3), ca.DM.zeros(3)
    return hosted.Truth(*(each.full().ravel() for each in state)), float(mass), inertia.full()


def hardware(devices: Sequence[Device]) -> Component:
    """Declare the FMU from a satellite's `Body` and the devices on it, but for its structure."""
    fitted = (HostedBody(d.paired, d.sun_tracking) if isinstance(d, Body) else d for d in devices)
    return hardware_component(devices=device.listed(d for d in fitted if not d.is_structure))


@declaration.component_factory
def hardware_component(*, devices: str) -> Component:
    """Declare the FMU from the JSON list of its devices."""
    whole = sum(flown(devices), Part())
    tasks = tuple(
        (stage, replace(task, name=ACTUATE) if task.name == MOVE and stage < Stage.MOVE else task)
        for stage, task in whole.tasks
    )
    text = "A satellite's sensors and actuators with their errors: truth in, loads out"
    return assemble("hardware", text, TICK_S, [replace(whole, tasks=tasks)])


@declaration.component_factory
def hosted_orbit_component() -> Component:
    """Declare an FMU that publishes the host's orbit once a second, for the record."""
    outputs = (
        truth.sampled("position", "m", "Centre of mass, GCRS", ports.TICKS_PER_FIX),
        truth.sampled("velocity", "m/s", "Its velocity, GCRS", ports.TICKS_PER_FIX),
    )
    begin = at_start("begin", bind(copy, truth.START).into(outputs))
    publish = at_fix("publish", bind(copy, GIVEN[:2]).into(outputs))
    parts = Part(truth.START, GIVEN[:2], outputs), begin, publish
    return assemble("hosted_orbit", "The orbit that the host flies", TICK_S, parts)


def staggered(component: Component, is_hardware: bool) -> Component:
    """Return `hardware` or a GNC unit with each tick spread over `SUBSTEPS` periods.

    An FMI master hands on outputs only between its steps. So the sensors run in the first fifth
    of a tick, the unit in the third and the actuators in the last. The loads then follow the
    truth by one tick, as in our own plant, and not by three. The two idle fifths leave room for a
    tool that needs a delay on each wire.
    """
    period_s, names = TICK_S / SUBSTEPS, [task.name for task in component.tasks]

    def delayed(number: int, task: Task) -> Task:
        delay = SUBSTEPS - (number < names.index(MOVE)) if is_hardware else 2
        clock = bind(operator.sub, TIME, delay * period_s).into(Intermediate.named(TIME.name))
        every = SUBSTEPS * task.every
        phase = (SUBSTEPS * task.phase + delay) % every
        # At time zero no tick has ended that the sensors could have seen.
        when = task.when or (_STARTED.name if delay == SUBSTEPS else None)
        return replace(task, every=every, phase=phase, when=when, earlier=(clock, *task.earlier))

    tasks = tuple(delayed(*each) for each in enumerate(component.tasks))
    outputs = tuple(replace(port, every=1) for port in component.outputs)
    return replace(component, period_s=period_s, outputs=outputs, tasks=tasks, recipe=None)
