"""The optional hardware of `sat`. What a build leaves out has no variable and no task."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fmus import ports
from fmus.declaration import NOISE, TIME, Component, Group, Task, Variable, bind, zeros
from fmus.ports import TICK_S, TICKS_PER_FIX
from orbit.maths.symbols import Expr
from orbit.spacecraft import flight, thrusters
from orbit.spacecraft.accelerometer import Reading
from orbit.spacecraft.body import Spacecraft
from orbit.spacecraft.equipment import coarse, flexible, magnetics, mounting, panels, shaping
from orbit.spacecraft.navigation import Sample

WALLS, AMBIENT = Group("spacecraft", panels.Walls()), Group("environment", panels.Ambient())
MOUNTING, SEAT = Group("accelerometer", mounting.Mounting()), Group("seat", mounting.Seat())
PANEL_LOADS = Group("panel_loads", panels.Loads())
TORQUERS = Group("torquers", magnetics.Torquers())
MAGNETOMETER = Group("magnetometer", magnetics.Magnetometer())
GYRO, SUN_SENSOR = Group("gyro", coarse.Gyro()), Group("sun_sensor", coarse.SunSensor())
DIPOLE = Variable("dipole", "A.m2", "Of the satellite with its torquers, body axes", zeros(3))
_UNROLLED_PANELS = 24
"""More panels are summed in a loop, which is slower but compiles at once."""


class Noisy(NamedTuple):
    """A sensor's output that may take its noise from a curve, or with no name, the thrust."""

    output: str
    valid: str
    channels: int
    every: int = 1


THRUST_CURVE = "thrusters.noise_curve"
CURVES = {
    THRUST_CURVE: Noisy("", "", 0),
    "accelerometer.linear_noise_curve": Noisy("accelerometer_linear", "accelerometer_valid", 3),
    "accelerometer.angular_noise_curve": Noisy("accelerometer_angular", "accelerometer_valid", 3),
    "tilt_sensor.noise_curve": Noisy("tilt", "tilt_valid", 2, TICKS_PER_FIX),
    "laser.noise_curve": Noisy("laser_range", "", 1, TICKS_PER_FIX),
}
"""By scenario key. The option `curves` lists those of a build, with spaces between."""


def shaper_name(key: str) -> str:
    """Return the name of a curve's task, and of the group that holds its filters."""
    return key.replace(".", "_")


def with_noise(
    plant: Component, key: str, target: Variable, valid: Expr = 1, every: int = 1
) -> Component:
    """Add a curve's noise to an output after all other tasks, or write it to a new state first."""
    name, size, is_output = shaper_name(key), target.size, target in plant.outputs
    shaper = Group(name, shaping.Shaper(zeros(size), shaping.Shaper().sections * size))
    at_rest = zeros(2 * shaping.SECTIONS * size)
    memory = Variable(f"{name}_memory", "1", "State of the noise filters", at_rest, kind="noise")
    step = bind(
        shaping.add_noise, target if is_output else 0, valid, memory, shaper.variables, NOISE
    )
    task = Task(
        name, step.into((target, memory)), every, every - 1, noise=size, sources=(key,) * size
    )
    plant = plant.extended(parameters=(shaper,), states=(memory,))
    if is_output:
        return plant.extended(tasks=(task,))
    return replace(plant, states=(*plant.states, target), tasks=(task, *plant.tasks))


def with_sensor_curves(plant: Component, keys: list[str]) -> Component:
    """Add the noise of each of these curves that is a sensor's."""
    outputs = {port.name: port for port in plant.outputs}
    for key in keys:
        if (noisy := CURVES[key]).output:
            plant = with_noise(
                plant, key, outputs[noisy.output], outputs.get(noisy.valid, 1), noisy.every
            )
    return plant


class Workmanship:
    """The build errors of a kind of thruster, whose places are so many numbers."""

    def __init__(self, kind: str, size: int) -> None:
        self._errors = Group(kind, thrusters.BuildErrors())
        shifts = Variable(f"{kind}_shifts", "m", "True less nominal places", zeros(size))
        self.flaws = flight.Flaws(self._errors.variables, shifts)

    def fitted(self, plant: Component) -> Component:
        """Draw the places before the satellite is assembled."""
        errors, shifts = self.flaws
        step = bind(thrusters.misplace, errors, NOISE).into(shifts)
        task = Task(f"misplace_{self._errors.name}", step, noise=shifts.size)
        plant = plant.extended(parameters=(self._errors,), states=(shifts,))
        return replace(plant, start=(task, *plant.start))


class Shape:
    """The parameters of so many panels."""

    def __init__(self, count: int) -> None:
        table = Group("panels", panels.sized_panels(count))
        self.parameters = (table, WALLS, AMBIENT)
        self.surface = panels.Surface(table.variables, WALLS.variables, AMBIENT.variables)
        self.loops = count > _UNROLLED_PANELS

    def fitted(self, plant: Component, state: flight.State, given: flight.Inputs) -> Component:
        """Evaluate `PANEL_LOADS` once a second, before the satellite moves."""
        loads, wind = PANEL_LOADS.variables, given.faults.wind_factor
        world = state.motion, given.around, state.gusts.value, wind
        step = bind(panels.evaluate, self.surface, loads, *world, TIME).into(loads)
        task = Task("load_panels", step, TICKS_PER_FIX, loops=self.loops)
        plant = plant.extended(parameters=self.parameters, states=(PANEL_LOADS,))
        return replace(plant, tasks=(task, *plant.tasks))


class Structure:
    """The parameters and states of so many modes."""

    def __init__(self, count: int) -> None:
        modes, vibration = flexible.sized_modes(count)
        self.modes, self.vibration = Group("modes", modes), Group("vibration", vibration)

    def fitted(self, plant: Component, craft: Spacecraft) -> Component:
        """Discretise them at the start."""
        state = self.vibration.variables
        step = bind(flexible.discretise, state, self.modes.variables, craft, TICK_S).into(state)
        start = Task("discretise_modes", step, loops=True)
        return plant.extended(parameters=(self.modes,), states=(self.vibration,), start=(start,))


def with_seat(plant: Component, craft: Spacecraft) -> Component:
    """Mount the accelerometer at the start, in `SEAT`."""
    step = bind(mounting.mount, MOUNTING.variables, craft, NOISE).into(SEAT.variables)
    start = Task("mount_accelerometer", step, noise=3)
    return plant.extended(states=(SEAT,), start=(start,))


def with_range(plant: Component) -> Component:
    """Saturate the accelerometer's reading, after all other tasks."""
    reading = Reading(*ports.ACCELEROMETER)
    step = bind(mounting.saturate, reading, MOUNTING.variables).into(reading)
    return plant.extended(parameters=(MOUNTING,), tasks=(Task("saturate", step),))


def with_torquers(plant: Component, residual: Expr) -> Component:
    """Set `DIPOLE` from the command, before the satellite moves."""
    step = bind(magnetics.energise, ports.DIPOLE_COMMAND, TORQUERS.variables, residual)
    plant = plant.extended(parameters=(TORQUERS,), inputs=(ports.DIPOLE_COMMAND,), states=(DIPOLE,))
    return replace(plant, tasks=(Task("energise", step.into(DIPOLE)), *plant.tasks))


def with_magnetometer(plant: Component, state: flight.State, given: flight.Inputs) -> Component:
    """Read the field once a second."""
    seen = MAGNETOMETER.variables, state.motion.attitude, given.around, TIME, NOISE
    task = Task(
        "read_magnetometer",
        bind(magnetics.read_magnetometer, *seen).into(ports.MAGNETOMETER),
        TICKS_PER_FIX,
        TICKS_PER_FIX - 1,
        noise=3,
        sources=("magnetometer.noise",) * 3,
    )
    return plant.extended(parameters=(MAGNETOMETER,), outputs=(ports.MAGNETOMETER,), tasks=(task,))


def with_coarse_sensors(
    plant: Component, state: flight.State, given: flight.Inputs, outages: bool
) -> Component:
    """Read a gyro and Sun sensors once a second."""
    built = Group("coarse_sensors", coarse.Flaws())
    gyro, sun, flaws = GYRO.variables, SUN_SENSOR.variables, built.variables
    no_gyro, no_sun = ports.COARSE_OUTAGES if outages else (0, 0)
    rate = bind(coarse.read_gyro, gyro, flaws, state.truth.angular_rate, NOISE, no_gyro)
    light = bind(coarse.read_sun, sun, flaws, state.motion, given.around, TIME, NOISE, no_sun)
    at_fix = partial(Task, every=TICKS_PER_FIX, phase=TICKS_PER_FIX - 1)
    return plant.extended(
        parameters=(GYRO, SUN_SENSOR),
        inputs=ports.COARSE_OUTAGES if outages else (),
        outputs=ports.COARSE_SENSORS,
        states=(built,),
        start=(
            Task(
                "build_coarse_sensors", bind(coarse.build, gyro, sun, NOISE).into(flaws), noise=12
            ),
        ),
        tasks=(
            at_fix(
                "read_gyro",
                rate.into((flaws.gyro_bias, Sample(*ports.GYRO))),
                noise=6,
                sources=("gyro.noise",) * 3 + ("gyro.drift",) * 3,
            ),
            at_fix(
                "read_sun",
                light.into(Sample(*ports.SUN_SENSOR)),
                noise=3,
                sources=("sun_sensor.noise",) * 3,
            ),
        ),
    )
