"""The `sat` FMU: attitude dynamics, loads, thrusters and sensors of one satellite."""

from dataclasses import replace
from functools import partial
from typing import Any

from fmus import ports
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
from fmus.plant import equipment, formation_truth
from fmus.plant.ephemeris import EPHEMERIS
from fmus.plant.formation_truth import PARTNER_PATH, PARTNER_START, PATH, START
from fmus.ports import TICK_S
from gnc.nggm.tuning import Tuning
from orbit.spacecraft import accelerometer, flight, navigation
from orbit.spacecraft.body import Motion, Spacecraft
from orbit.spacecraft.faults import Faults
from orbit.spacecraft.navigation import Fix, Sample
from orbit.spacecraft.surroundings import Surroundings
from orbit.spacecraft.thrusters import IonThruster, Thrusters, idle_propulsion, sized_thrusters
from orbit.spacecraft.turbulence import Gusts, Turbulence


def _draws(*counts: tuple[str, int]) -> dict[str, Any]:
    """Return a task's `noise` and `sources`, for so many draws of each key in turn."""
    sources = tuple(key for key, count in counts for _ in range(count))
    return {"noise": len(sources), "sources": sources}


SHARED_SEED = Variable("shared_seed", "1", "Seeds the GNSS error that a pair shares", 1.0, 0.0)
AT_LIMIT = Variable(
    "at_limit",
    "1",
    "1 while a thruster is asked for its maximum, or the ion thruster for its minimum",
    record="mean",
)
SPACECRAFT = Group("spacecraft", Spacecraft())
TURBULENCE = Group("turbulence", Turbulence())
ACCELEROMETER = Group("accelerometer", accelerometer.Accelerometer())
GNSS = Group("gnss", navigation.Gnss())
VEHICLE = flight.Vehicle(
    ports.LEADER,
    SPACECRAFT.variables,
    TURBULENCE.variables,
    Group("thrusters", Thrusters()).variables,
    None,
    ACCELEROMETER.variables,
    GNSS.variables,
)
GUSTS = Group("gusts", Gusts())
DRIFT = Group("drift", accelerometer.Drift())
SHARED_DRAWS = Variable(
    "shared_draws", "1", "GNSS error common to the pair", zeros(6), kind="noise"
)
DRAW_SHARED_ERROR = Task(
    "draw_shared_error",
    bind(navigation.share_draws, NOISE).into(SHARED_DRAWS),
    seed=SHARED_SEED.name,
    **_draws(("gnss.position_noise", 3), ("gnss.velocity_noise", 3)),
)
"""Both satellites seed its stream alike."""
_NAVIGATION_DRAWS = _draws(
    ("star_tracker.noise", 3),
    ("gnss.differential_position_noise", 3),
    ("gnss.differential_velocity_noise", 3),
)
_at_fix = partial(replace, every=ports.TICKS_PER_FIX, phase=ports.TICKS_PER_FIX - 1)


def drift_task(period_s: float) -> Task:
    """Return the task that drifts the bias, for an FMU whose period divides the draw interval."""
    step = bind(accelerometer.step_drift, DRIFT.variables, ACCELEROMETER.variables, NOISE)
    every = round(accelerometer.DRIFT_DRAW_S / period_s)
    return Task("drift", step.into(DRIFT.variables), every, **_draws(("accelerometer.drift", 3)))


def true_outputs(thrusters: int) -> flight.Truth:
    """Return the outputs that state what really happens."""

    def mean(name: str, unit: str, description: str, size: int = 3) -> Variable:
        return Variable(name, unit, description, zeros(size), record="mean")

    def sample(name: str, unit: str, description: str) -> Variable:
        return Variable(name, unit, description, zeros(3), record="sample")

    return flight.Truth(
        mean("residual_acceleration", "m/s2", "True non-gravitational acceleration, body axes"),
        mean("angular_acceleration", "rad/s2", "True inertial angular acceleration, body axes"),
        mean("attitude_error", "rad", "True roll, pitch and yaw from the intended attitude"),
        mean("drag_acceleration", "m/s2", "True aerodynamic acceleration, body axes"),
        mean("thrust", "N", "True thrust of each thruster", thrusters),
        sample("net_thrust", "N", "True resultant force of the thrusters, body axes"),
        sample("angular_disturbance", "rad/s2", "True angular acceleration but for the thrusters"),
        sample("angular_rate", "rad/s", "True inertial angular rate, body axes"),
        replace(
            sample("linear_bias", "m/s2", "True accelerometer bias"), every=ports.TICKS_PER_FIX
        ),
        replace(
            sample("angular_bias", "rad/s2", "True accelerometer bias"), every=ports.TICKS_PER_FIX
        ),
        Variable("propellant", "kg", "Propellant used since the start", record="sample"),
    )


@component_factory
def satellite_component(
    *,
    paired: bool = True,
    thrusters: int = 8,
    ion: bool | None = None,
    own_limits: bool = False,
    panels: int = 0,
    modes: int = 0,
    mounted: bool = False,
    curves: str = "",
    torquers: bool = False,
    magnetometer: bool = False,
    sun_tracking: bool = False,
    ranged: bool = False,
    coarse_sensors: bool = False,
    coarse_outages: bool = False,
) -> Component:
    """Declare a satellite. With `ion` the last thruster is an ion thruster, as by default of nine.

    With `own_limits` each micro-thruster has its own minimum and maximum. The other options are
    those of `equipment`: how many panels and modes, a seat for the accelerometer or its range
    alone, noise curves, the magnetic hardware, and a gyro with Sun sensors, which may fail.

    One of a pair has the tilt sensor, the laser and the link, and its attitude error is taken
    from the formation frame. A single one's is taken from its local orbital frame. With
    `sun_tracking` that frame is rolled towards the true Sun.
    """
    with_ion = thrusters == 9 if ion is None else ion
    engine = Group("ion_thruster", IonThruster()) if with_ion else None
    # An ion thruster that flies alone still takes its lag and noise corner from this group.
    micro = Group("thrusters", sized_thrusters(max(thrusters - with_ion, 1), own_limits))
    tracker = Group("star_tracker", navigation.StarTracker())
    motion = Group("motion", Motion())
    propulsion = Group("propulsion", idle_propulsion(thrusters))
    instrument = Group("instrument", accelerometer.Instrument())
    mounting = Variable("tracker_mounting", "1", "Misalignment in standard deviations", zeros(3))
    flawed = [equipment.Workmanship("thrusters", micro.variables.positions.size)]
    flawed += [equipment.Workmanship("ion_thruster", 3)] if engine else []
    structure = equipment.Structure(modes) if modes else None
    shaped = Variable(
        "thrust_noise", "N", "Of each micro-thruster, from its curve", zeros(thrusters - with_ion)
    )
    vehicle = replace(
        VEHICLE,
        thrusters=micro.variables,
        ion=engine.variables if engine else None,
        thruster_flaws=flawed[0].flaws,
        ion_flaws=flawed[1].flaws if engine else None,
        modes=structure.modes.variables if structure else None,
        seat=equipment.SEAT.variables if mounted else None,
    )
    if torquers:
        vehicle = replace(vehicle, craft=replace(vehicle.craft, dipole=equipment.DIPOLE))
    state = flight.State(
        motion.variables,
        GUSTS.variables,
        propulsion.variables,
        instrument.variables,
        DRIFT.variables,
        mounting,
        SHARED_DRAWS,
        ports.DELTA_V,
        true_outputs(thrusters),
        structure.vibration.variables if structure else None,
    )
    faults = ports.faults(thrusters, paired)
    given = flight.Inputs(
        ports.thrust_command(thrusters),
        Faults(*faults),
        Surroundings(*ports.SURROUNDINGS),
        PATH,
        PARTNER_PATH if paired else None,
        equipment.PANEL_LOADS.variables if panels else None,
        shaped if equipment.THRUST_CURVE in curves else None,
    )
    held = Sample(*ports.STAR_TRACKER), Fix(*ports.GNSS)
    place = bind(flight.place, state, vehicle, START, PARTNER_START if paired else None)
    assemble = bind(flight.assemble, state, vehicle, NOISE, TICK_S)
    move = bind(flight.move, state, vehicle, given, TIME, NOISE, TICK_S)
    navigate = bind(
        flight.navigate,
        state,
        vehicle,
        tracker.variables,
        held,
        given.faults,
        TIME,
        NOISE,
        TICK_S,
    )
    plant = Component(
        name="sat",
        description="Rigid satellite with its loads, thrusters and sensors",
        period_s=TICK_S,
        parameters=(
            *(ports.LEADER, SHARED_SEED, *START, SPACECRAFT, TURBULENCE, micro),
            *([engine] if engine else []),
            *(ACCELEROMETER, tracker, GNSS),
        ),
        inputs=(given.thrust, ports.ROLL_REFERENCE, *PATH, *given.around, *faults),
        outputs=(*ports.ACCELEROMETER, ports.DELTA_V, *state.truth, *held[0], *held[1], AT_LIMIT),
        states=(motion, GUSTS, propulsion, instrument, DRIFT, mounting, SHARED_DRAWS),
        start=(
            Task("place", place.into(state)),
            Task("assemble", assemble.into(state), noise=9 + 4 * thrusters),
            Task("read_start", bind(navigation.readings_at_start, state.motion, TIME).into(held)),
        ),
        tasks=(
            drift_task(TICK_S),
            Task(
                "move",
                move.into((state, accelerometer.Reading(*ports.ACCELEROMETER))),
                **_draws(
                    *(("turbulence.density", 1), ("turbulence.wind", 2)),
                    *(("accelerometer.linear_noise", 3), ("accelerometer.angular_noise", 3)) * 2,
                    *(("thrusters.noise", thrusters - with_ion), ("ion_thruster.noise", with_ion)),
                ),
            ),
            _at_fix(DRAW_SHARED_ERROR),
            _at_fix(Task("navigate", navigate.into((state, *held)), **_NAVIGATION_DRAWS)),
            Task("watch_limits", bind(flight.at_limit, vehicle, given.thrust).into(AT_LIMIT)),
        ),
    )
    if paired:
        plant = _with_partner(plant, state.motion, state.truth.attitude_error, given.faults)
    if sun_tracking:
        plant = _facing_the_sun(plant, state.motion)
    for kind in flawed:
        plant = kind.fitted(plant)
    if torquers:
        plant = equipment.with_torquers(plant, SPACECRAFT.variables.dipole)
    if magnetometer:
        plant = equipment.with_magnetometer(plant, state, given)
    if coarse_sensors:
        plant = equipment.with_coarse_sensors(plant, state, given, coarse_outages)
    if panels:
        plant = equipment.Shape(panels).fitted(plant, state, given)
    if structure:
        plant = structure.fitted(plant, vehicle.craft)
    if given.thrust_noise:
        plant = equipment.with_noise(plant, equipment.THRUST_CURVE, shaped)
    plant = equipment.with_sensor_curves(plant, curves.split())
    if mounted:
        plant = equipment.with_seat(plant, vehicle.craft)
    return equipment.with_range(plant) if mounted or ranged else plant


def _facing_the_sun(plant: Component, motion: Motion) -> Component:
    """Take the intended roll from the ephemeris, so that no controller sets its own target."""
    interval, _, sun, _ = EPHEMERIS
    limit = Group("gnc", Tuning()).variables.sun_roll_limit
    face = bind(flight.face_sun, motion, interval, sun, limit, TIME).into(motion.roll)
    return plant.extended(
        parameters=(limit,),
        inputs=(replace(interval, start=(0.0, 1.0)), sun),
        tasks=(_at_fix(Task("face_sun", face)),),
    )


def _with_partner(
    single: Component, motion: Motion, attitude_error: Variable, faults: Faults
) -> Component:
    """Add the tilt sensor, the laser, the link and the true errors of the formation."""
    sensor = Group("tilt_sensor", navigation.TiltSensor())
    laser, link = Group("laser", navigation.LaserRanging()), Group("link", navigation.Link())
    sent = Fix(*ports.of_partner(ports.GNSS))
    queue = zeros(navigation.FIX_SIZE * (navigation.LONGEST_LINK_DELAY - 1))
    seen = navigation.Sighting(
        Sample(*ports.TILT),
        Variable(
            "laser_range", "m", "Measured distance", record="sample", every=ports.TICKS_PER_FIX
        ),
        Fix(*ports.LINK),
        Variable("in_transit", "1", "Fixes on their way over the link", queue),
    )
    hardware = sensor.variables, laser.variables, link.variables
    (error,) = ports.of_partner((replace(attitude_error, record="no"),))
    draws = _draws(("tilt_sensor.noise", 2), ("laser.noise", 1))
    sense = bind(navigation.sense_partner, seen, *hardware, motion, error, sent, faults, NOISE)
    first = bind(navigation.sighting_at_start, seen, motion, PARTNER_START, TIME)
    paired = single.extended(
        parameters=(*PARTNER_START, sensor, laser, link),
        inputs=(*PARTNER_PATH, *sent, error),
        outputs=(*seen.tilt, *seen.fix, seen.distance),
        states=(seen.in_transit,),
        start=(Task("sight_start", first.into(seen)),),
        tasks=(_at_fix(Task("sense_partner", sense.into(seen), **draws)),),
    )
    return formation_truth.surveyed(paired, ports.TICKS_PER_FIX)
