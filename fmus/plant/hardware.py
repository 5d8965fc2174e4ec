"""The `hardware` FMU: a satellite's devices without its body, which another simulator flies.

A period takes the truth at its end, and gives the loads to hold over the period after it.
"""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fmus import ports
from fmus.declaration import (
    TIME,
    Component,
    Intermediate,
    Task,
    Variable,
    bind,
    component_factory,
    zeros,
)
from fmus.devices import truth
from fmus.devices.device import Device, Part, Stage, assemble, at_fix, listed, periodic, unlisted
from fmus.devices.truth import EXPOSURE, MOTION, MOVE, SPACECRAFT, TRUTH
from fmus.plant.satellite import Body, body_of, parts_on
from fmus.ports import LEADER, TICK_S
from fmus.toolchain.machine import FAILURE
from orbit.maths.path import Path, Point
from orbit.spacecraft import body, flight, hosted
from orbit.spacecraft.navigation import copy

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
_IMPLAUSIBLE = Variable(
    FAILURE,
    "1",
    "a true_* input is not finite or not plausible: check metres, unit length, and no gravity",
)


@dataclass(frozen=True)
class HostedBody(Body):
    """Stands for the host's body. Of the spacecraft's keys it needs the mass properties."""

    def declare(self) -> Part:
        """Give out the loads, and then take in the truth."""
        motion, craft = MOTION.variables, SPACECRAFT.variables
        text = "The thrusters' transient and its mean share, in the {} tick"
        fired, firing = (Variable(n, "1", text.format(n), zeros(7)) for n in ("last", "next"))
        partner, first = (PARTNER, truth.PARTNER_START) if self.paired else (None, None)
        rate, error = TRUTH.angular_rate, TRUTH.attitude_error
        place = bind(flight.place, motion, craft, LEADER, truth.START, first)
        starts = STARTS[2:]
        wrench, *transient = truth.FIRING
        end = Intermediate.named("end")
        acting = (
            bind(copy, (firing, 1)).into((fired, _STARTED)),
            bind(ca.vertcat, *transient).into(firing),
            bind(hosted.apply, wrench, EXPOSURE.dipole, motion.attitude, truth.AROUND, TIME).into(
                LOADS
            ),
        )
        take = bind(hosted.take_truth, motion, craft, GIVEN, partner, LEADER, fired, TICK_S)
        moving = (
            take.into((motion, _OUTPUTS, truth.ACCELERATIONS, EXPOSURE.spin)),
            bind(hosted.is_implausible, GIVEN).into(_IMPLAUSIBLE),
        )
        path = Path(*(replace(port, every=ports.TICKS_PER_FIX) for port in truth.PATH))
        ends = [(Point(*GIVEN[:2]), path), *[(PARTNER, truth.PARTNER_PATH)] * self.paired]
        once_a_second = (
            bind(operator.add, TIME, TICK_S).into(end),
            *(bind(hosted.straight_path, point, end).into(target) for point, target in ends),
            bind(body.response, craft, truth.PROPELLANT).into(motion.response),
        )
        return Part(
            parameters=(LEADER, *truth.START, *(first or ()), SPACECRAFT),
            inputs=(*GIVEN, *(partner or ()), *truth.AROUND),
            outputs=(*LOADS, *filter(None, _OUTPUTS), *path, *starts, _IMPLAUSIBLE),
            states=(
                MOTION,
                fired,
                firing,
                _STARTED,
                ports.DELTA_V,
                *(truth.PARTNER_PATH if partner else ()),
            ),
            start=(
                Task("place", place.into((motion, rate, error))),
                Task("place", bind(copy, (motion.attitude, rate)).into(starts[:2])),
                Task("place", bind(body.true_mass, craft).into(starts[2])),
                Task("place", bind(body.true_inertia_matrix, craft).into(starts[3])),
                Task("place", bind(hosted.straight_path, truth.START, TIME).into(path)),
            ),
            tasks={
                Stage.EXPOSE: (periodic(MOVE, bind(ca.DM.zeros, 3).into(EXPOSURE.dipole)),),
                Stage.ACCELERATE: tuple(periodic(MOVE, step) for step in acting),
                Stage.MOVE: tuple(periodic(MOVE, step) for step in moving),
                Stage.READ: tuple(at_fix("follow_path", step) for step in once_a_second),
            },
        )


def start_of(
    parameters: Mapping[str, float | Sequence[float]],
) -> tuple[hosted.Truth, float, NDArray[np.float64]]:
    """Return the first truth, the mass and the inertia matrix that these parameters give."""
    values = {name: ca.DM(value) for name, value in parameters.items()}
    craft = body.Spacecraft(*(values[f"spacecraft.{f.name}"] for f in fields(body.Spacecraft)))
    own, partner = (
        Point(*(values.get(each.name) for each in start))
        for start in (truth.START, truth.PARTNER_START)
    )
    paired = partner if partner.position is not None else None
    motion, rate, _ = flight.place(body.Motion(), craft, values[LEADER.name], own, paired)
    state = *own, motion.attitude, rate, ca.DM.zeros(3), ca.DM.zeros(3)
    first = hosted.Truth(*(each.full().ravel() for each in state))
    return first, float(body.true_mass(craft)), body.true_inertia_matrix(craft).full()


def hardware(devices: Sequence[Device]) -> Component:
    """Declare the FMU from a satellite's `Body` and the devices on it, but for its structure."""
    hull, fitted = body_of(devices), [d for d in devices[1:] if not d.is_structure]
    return hardware_component(devices=listed([HostedBody(hull.paired, hull.sun_tracking), *fitted]))


@component_factory
def hardware_component(*, devices: str) -> Component:
    """Declare the FMU from the JSON list of its devices."""

    def split(stage: Stage, task: Task) -> Task:
        return replace(task, name=ACTUATE) if task.name == MOVE and stage < Stage.MOVE else task

    fitted = unlisted(devices)
    parts = [
        replace(part, tasks={s: tuple(split(s, t) for t in ts) for s, ts in part.tasks.items()})
        for part in parts_on(fitted)
    ]
    text = "A satellite's sensors and actuators with their errors: truth in, loads out"
    modules = tuple(type(device).__module__ for device in fitted)
    return replace(assemble("hardware", text, TICK_S, parts), modules=modules)


@component_factory
def hosted_orbit_component() -> Component:
    """Declare an FMU that publishes the host's orbit once a second, for the record."""
    outputs = (
        truth.sampled("position", "m", "Centre of mass, GCRS", ports.TICKS_PER_FIX),
        truth.sampled("velocity", "m/s", "Its velocity, GCRS", ports.TICKS_PER_FIX),
    )
    part = Part(
        parameters=truth.START,
        inputs=GIVEN[:2],
        outputs=outputs,
        start=(Task("begin", bind(copy, truth.START).into(outputs)),),
        tasks={Stage.READ: (at_fix("publish", bind(copy, GIVEN[:2]).into(outputs)),)},
    )
    return assemble("hosted_orbit", "The orbit that the host flies", TICK_S, [part])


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
