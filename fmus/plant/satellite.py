"""The `sat` FMU: one satellite's rigid body, with devices fitted to it."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmus import ports
from fmus.declaration import (
    NOISE,
    TIME,
    Component,
    Group,
    Intermediate,
    Task,
    Variable,
    bind,
    component_factory,
    zeros,
)
from fmus.devices import truth
from fmus.devices.device import (
    Device,
    Part,
    Settings,
    Stage,
    Values,
    assemble,
    at_fix,
    listed,
    periodic,
    unlisted,
)
from fmus.devices.noise_curves import parts_of
from fmus.devices.truth import GUSTS, MOTION, MOVE, SPACECRAFT, TRUTH
from fmus.plant.ephemeris import EPHEMERIS
from fmus.ports import LEADER, TICK_S
from gnc.formation.triangle import Survey, empty_mean, survey, survey_paths
from gnc.nggm.tuning import Tuning
from orbit.errors import DataWarning
from orbit.maths.frames import inertia_matrix
from orbit.spacecraft import body, flight, surroundings
from orbit.spacecraft.navigation import copy

TURBULENCE = Group("turbulence", surroundings.Turbulence())
HIGH_PASS = Group("unresolved_air", surroundings.HighPass())
GUST_DRAWS = Intermediate.named("gust_draws")
_LARGE_ERROR = Variable("large_error", "1", "1 while the attitude error is large", kind="flag")


def gust_draws(task: str, period_s: float, measured_air: bool) -> Part:
    """Begin a task by drawing `GUST_DRAWS`. Beside measured air, their slow part is taken out."""
    noise = ("turbulence.density", 1), ("turbulence.wind", 2)
    if not measured_air:
        step = bind(copy, NOISE).into(GUST_DRAWS)
        return Part(tasks={Stage.PREPARE: (periodic(task, step, *noise),)})
    memory = Variable("unresolved_memory", "1", "State of the high-pass", zeros(6), kind="noise")
    cut = bind(surroundings.high_pass, memory, HIGH_PASS.variables, NOISE, period_s)
    tasks = {Stage.PREPARE: (periodic(task, cut.into((memory, GUST_DRAWS)), *noise),)}
    return Part(parameters=(HIGH_PASS,), states=(memory,), tasks=tasks)


@dataclass(frozen=True)
class Body(Device):
    """The rigid body in its air, light and fields. It is the first of a satellite's devices."""

    paired: bool = False
    """If so, the attitude error is taken from the formation frame, not the local orbital one."""
    sun_tracking: bool = False
    """Whether that frame is rolled towards the true Sun."""
    measured_air: bool = False
    """If so, the turbulence is only that which the measurements do not resolve."""
    load_point: float = 0.5
    """The share of a tick after which the loads are taken."""

    def configure(self, settings: Settings) -> tuple[Device, Values]:
        """Refuse mass properties that cannot be flown, and warn of those that no body has."""
        nominal = inertia_matrix(
            *(settings[f"spacecraft.inertia{end}"] for end in ("", "_products"))
        )
        least, middle, most = np.linalg.eigvalsh(nominal.full())
        if most > (least + middle) * (1 + 1e-9):
            warnings.warn(
                f"No body has this spacecraft.inertia: its largest principal moment, {most:.6g} "
                f"kg m2, is more than the sum of the other two, {least + middle:.6g} kg m2.",
                DataWarning,
                stacklevel=2,
            )
        truth.mass_matrix(settings)
        tracking, file = settings.get("gnc.sun_tracking"), settings.get("environment.density_file")
        return replace(self, sun_tracking=bool(tracking), measured_air=bool(file)), {}

    def declare(self) -> Part:
        """Move in every tick, and renew the mass once a second."""
        motion, gusts, craft = MOTION.variables, GUSTS.variables, SPACECRAFT.variables
        around, exposure, loads = truth.AROUND, truth.EXPOSURE, truth.LOADS
        partner = truth.PARTNER_START if self.paired else None
        paths = truth.PATH, truth.PARTNER_PATH if self.paired else None
        world = truth.PATH, around, flight.Storm(*(fault.port for fault in truth.STORM))
        state, acting = (motion, TRUTH, ports.DELTA_V), (truth.ACCELERATIONS, loads, exposure)
        place = bind(flight.place, motion, craft, LEADER, truth.START, partner)
        free = bind(body.free_acceleration, craft, TRUTH.angular_rate)
        calm = bind(surroundings.start_gusts, gusts, TURBULENCE.variables, TICK_S)
        expose = bind(
            flight.expose,
            gusts,
            motion,
            TRUTH,
            craft,
            world,
            TIME,
            GUST_DRAWS,
            TICK_S,
            self.load_point,
        )
        load = bind(flight.load, craft, exposure)
        accelerate = bind(flight.accelerate, motion, craft, loads, truth.FIRING)
        advance = bind(flight.advance, state, craft, acting, LEADER, paths, TIME, TICK_S)
        weigh = bind(body.response, craft, truth.PROPELLANT)
        tumble = bind(flight.tumble, motion, TRUTH, craft, TICK_S).into(
            (motion.attitude, TRUTH.angular_rate, TRUTH.attitude_error)
        )
        return Part(
            parameters=(LEADER, *truth.START, *(partner or ()), SPACECRAFT, TURBULENCE),
            inputs=(*truth.PATH, *(paths[1] or ()), *around),
            outputs=(ports.DELTA_V, *TRUTH),
            states=(MOTION, GUSTS, _LARGE_ERROR),
            start=(
                Task("place", place.into((motion, TRUTH.angular_rate, TRUTH.attitude_error))),
                Task("place", free.into(TRUTH.angular_acceleration)),
                Task("start_gusts", calm.into(gusts)),
            ),
            tasks={
                Stage.EXPOSE: (periodic(MOVE, expose.into((gusts, exposure))),),
                Stage.LOAD: (periodic(MOVE, load.into(loads)),),
                Stage.ACCELERATE: (periodic(MOVE, accelerate.into(truth.ACCELERATIONS)),),
                Stage.MOVE: (periodic(MOVE, advance.into((state, _LARGE_ERROR))),),
                Stage.READ: (
                    Task("large_error", tumble, when=_LARGE_ERROR.name),
                    at_fix("weigh", weigh.into(motion.response)),
                ),
            },
            faults=truth.STORM,
        )


def satellite(devices: Iterable[Device]) -> Component:
    """Declare a satellite from its `Body` and the devices on it, of which one is `Thrusters`."""
    return satellite_component(devices=listed(devices))


@component_factory
def satellite_component(*, devices: str) -> Component:
    """Declare a satellite from the JSON list of its devices."""
    fitted = unlisted(devices)
    parts = [gust_draws(MOVE, TICK_S, body_of(fitted).measured_air), *parts_on(fitted)]
    plant = assemble("sat", "Rigid satellite with its loads, thrusters and sensors", TICK_S, parts)
    return replace(plant, modules=tuple(type(device).__module__ for device in fitted))


def body_of(devices: Sequence[Device]) -> Body:
    """Return the first device."""
    if not isinstance(devices[0], Body):
        raise TypeError("a satellite's first device must be its Body")
    return devices[0]


def parts_on(devices: Sequence[Device]) -> list[Part]:
    """Return the devices' parts, and those that state the truth about a pair and its roll."""
    hull, parts = body_of(devices), [part for device in devices for part in parts_of(device)]
    if hull.paired:
        parts.append(formation_truth(TICK_S, ports.TICKS_PER_FIX))
    if hull.sun_tracking:
        parts.append(_true_roll())
    return parts


def formation_truth(period_s: float, every: int) -> Part:
    """Declare the true errors of the formation, renewed every so many periods."""
    radius = Group("radius_error", empty_mean(1))
    errors = "True distance error, mean radius error over the last orbit, and lateral offset"
    height = "True, of the leader over the trailer"
    result = Survey(
        radius.variables,
        Variable("formation_error", "m", errors, zeros(3), record="sample", every=every),
        Variable("height_difference", "m", height, record="sample", every=every),
    )
    common = result, ports.NOMINAL, LEADER
    first = bind(survey, *common, (truth.START, truth.PARTNER_START), TIME, 0.0)
    later = bind(survey_paths, *common, (truth.PATH, truth.PARTNER_PATH), TIME, period_s, every)
    return Part(
        parameters=tuple(vars(ports.NOMINAL).values()),
        outputs=(result.errors, result.height_difference),
        states=(radius,),
        start=(Task("survey_start", first.into(result)),),
        tasks={Stage.READ: (periodic("survey_formation", later.into(result), every=every),)},
    )


def _true_roll() -> Part:
    """Take the intended roll from the ephemeris, so that no controller sets its own target."""
    interval, _, sun, _ = EPHEMERIS
    motion, limit = MOTION.variables, Group("gnc", Tuning()).variables.sun_roll_limit
    face = bind(flight.face_sun, motion, interval, sun, limit, TIME).into(motion.roll)
    inputs = replace(interval, start=(0.0, 1.0)), sun
    return Part((limit,), inputs, tasks={Stage.READ: (at_fix("face_sun", face),)})
