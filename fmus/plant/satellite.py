"""The `sat` FMU: one satellite's rigid body, with devices fitted to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fmus import ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory
from fmus.devices import device, truth
from fmus.devices.device import MOVE, Device, Part, Stage, at_fix, at_start, during, periodic
from fmus.devices.noise_curves import flown
from fmus.devices.truth import ACCELERATIONS, EXPOSURE, LOADS, MOTION, SPACECRAFT, TRUTH
from fmus.plant.ephemeris import EPHEMERIS
from fmus.ports import LEADER, TICK_S
from gnc.formation.triangle import OrbitMean, Survey, survey
from gnc.nggm.tuning import Tuning
from orbit.errors import warn
from orbit.maths.frames import inertia_matrix
from orbit.spacecraft import body, flight

_LARGE_ERROR = Variable("large_error", "1", "1 while the attitude error is large", kind="flag")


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

    def configure(self, settings: device.Settings) -> tuple[Device, device.Values]:
        """Refuse mass properties that cannot be flown, and warn of those that no body has."""
        stated = settings["spacecraft.inertia"], settings["spacecraft.inertia_products"]
        least, middle, most = np.linalg.eigvalsh(inertia_matrix(*stated).full())
        if most > (least + middle) * (1 + 1e-9):
            warn(
                f"No body has this spacecraft.inertia: its largest principal moment, {most:.6g} "
                f"kg m2, is more than the sum of the other two, {least + middle:.6g} kg m2."
            )
        truth.mass_matrix(settings)
        tracking, file = settings.get("gnc.sun_tracking"), settings.get("environment.density_file")
        return replace(self, sun_tracking=bool(tracking), measured_air=bool(file)), {}

    def declare(self) -> Iterator[Part]:
        """Move in every tick."""
        motion, craft = MOTION.variables, SPACECRAFT.variables
        state = flight.State(motion, TRUTH, ports.DELTA_V)
        course = flight.Course(LEADER, truth.PATH, truth.PARTNER_PATH if self.paired else None)
        inputs = *truth.PATH, *(course.partner_path or ()), *truth.AROUND
        yield Part((), inputs, (ports.DELTA_V, *TRUTH), (_LARGE_ERROR,), faults=truth.STORM)
        expose = bind(flight.expose, state, craft, course, truth.WEATHER, TIME, self.load_point)
        yield periodic(Stage.EXPOSE, MOVE, expose.into((motion, EXPOSURE)))
        yield periodic(Stage.LOAD, MOVE, bind(flight.load, craft, EXPOSURE).into(LOADS))
        accelerate = bind(flight.accelerate, motion, craft, LOADS, truth.FIRING, truth.SPIN)
        yield periodic(Stage.ACCELERATE, MOVE, accelerate.into(ACCELERATIONS))
        advance = bind(flight.advance, state, craft, ACCELERATIONS, LOADS, EXPOSURE)
        yield periodic(Stage.MOVE, MOVE, advance.into((state, _LARGE_ERROR)))
        tumble = bind(flight.tumble, motion, TRUTH, craft).into((motion, TRUTH))
        yield during(Stage.READ, Task("large_error", tumble, when=_LARGE_ERROR.name))
        yield from self.placed(TRUTH)
        yield from truth.turbulence(MOVE, TICK_S, self.measured_air)

    def placed(self, outputs: flight.Truth) -> Iterator[Part]:
        """Declare what a host's body needs too: the start, the mass, and the intended attitude."""
        motion, craft = MOTION.variables, SPACECRAFT.variables
        partner = truth.PARTNER_START if self.paired else None
        yield Part((LEADER, *truth.START, *(partner or ()), SPACECRAFT), states=(MOTION,))
        place = bind(flight.place, motion, craft, LEADER, truth.START, partner)
        weigh = bind(body.inverse_mass, craft, truth.PROPELLANT).into(motion.inverse_mass)
        yield at_start("place", place.into((motion, outputs))) + at_fix("weigh", weigh)
        if self.paired:
            yield from formation_truth(TICK_S, ports.TICKS_PER_FIX)
        if self.sun_tracking:  # By the ephemeris, so that no controller sets its own target.
            interval, _, sun, _ = EPHEMERIS
            limit = Group("gnc", Tuning()).variables.sun_roll_limit
            face = bind(flight.face_sun, motion, interval, sun, limit, TIME).into(motion.roll)
            yield Part((limit,), inputs=(replace(interval, start=(0.0, 1.0)), sun))
            yield at_fix("face_sun", face)


def satellite(devices: Iterable[Device]) -> Component:
    """Declare a satellite from its `Body` and the devices on it, of which one is `Thrusters`."""
    return satellite_component(devices=device.listed(devices))


@component_factory
def satellite_component(*, devices: str) -> Component:
    """Declare a satellite from the JSON list of its devices."""
    text = "Rigid satellite with its loads, thrusters and sensors"
    return device.assemble("sat", text, TICK_S, flown(devices))


def formation_truth(period_s: float, every: int) -> Iterator[Part]:
    """Declare the true errors of the formation, renewed every so many periods."""
    text = "True distance error, mean radius error over the last orbit, and lateral offset"
    errors = truth.sampled("formation_error", "m", text, every)
    radius, text = Group("radius_error", OrbitMean()), "True, of the leader over the trailer"
    height = Variable("height_difference", "m", text, record="sample", every=every)
    yield Part(tuple(vars(ports.NOMINAL).values()), outputs=(errors, height), states=(radius,))
    result = Survey(radius.variables, errors, height)
    common = result, ports.NOMINAL, LEADER
    first = bind(survey, *common, (truth.START, truth.PARTNER_START), TIME, 0.0)
    paths = truth.PATH, truth.PARTNER_PATH
    later = bind(survey, *common, paths, TIME, period_s * every, period_s)
    yield at_start("survey_start", first.into(result))
    yield at_fix("survey_formation", later.into(result), every=every)
