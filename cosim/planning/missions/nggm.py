"""The NGGM pair: with its 10 Hz loops, and over months and years with their residual alone."""

import math
from collections.abc import Iterator
from functools import partial

from cosim.planning.missions import mission
from cosim.planning.missions.mission import CONTROLLER, TURNS, Mission, Options
from cosim.planning.requirements import lowest
from cosim.planning.world import World
from cosim.scenario import Key, Scenario
from cosim.scenario.files import BUILT_IN_LABEL
from cosim.verdicts import Figure, Finding, Observation, Requirement, per_axis
from fmus.devices.accelerometer import Accelerometer
from fmus.devices.coarse_sensors import Gyro, SunSensor
from fmus.devices.device import warn_if_idle
from fmus.devices.gnss import Gnss, Link
from fmus.devices.laser import Laser, TiltSensor
from fmus.devices.panels import Panels
from fmus.devices.star_tracker import StarTracker
from fmus.devices.thrusters import Thrusters
from fmus.keys import variable_keys
from fmus.onboard.formation import mission_gnc_component
from fmus.onboard.nggm import BEYOND_AUTHORITY, BOUNDS, nggm_gnc_component
from fmus.plant.satellite import Body
from gnc.formation.laws import LAWS

_HOLDING = "The law that holds the formation; `paper` is eq. (10) as printed, with radial thrust"
_LAW = Key("gnc.formation", _HOLDING, "choice", "along-track", choices=(*LAWS[1:], LAWS[0]))
_SURVIVING = "Carry a gyro and Sun sensors, recover from a tumble, and coast through long outages"
_SURVIVAL = Key("gnc.survival", _SURVIVING, "flag", True)
_RANGE = "Bound on the ASD of the laser's error, from 1 mHz to 0.1 Hz"
_RELATIVE = (
    "Bound on the ASD of the calibrated accelerometers' difference along the laser, likewise"
)
_SCIENCE = (
    Key("verdict.range_error", _RANGE, "curve", unit="m/sqrt(Hz)"),
    Key("verdict.relative_acceleration_error", _RELATIVE, "curve", unit="m/s2/sqrt(Hz)"),
)

BAND_HZ = (1e-3, 0.1)
"""The measurement band."""
# Table 1 of Colangelo et al. (2016), IAC-16-C1.2.3: title, port, axes, kind, bound, unit.
_TABLE_1 = (
    ("linear_asd", "residual_acceleration", "xyz", "spectrum", 1e-8, "m/s2/sqrt(Hz)"),
    ("linear_peak", "residual_acceleration", "xyz", "peak", 1e-6, "m/s2"),
    ("angular_asd", "angular_acceleration", TURNS, "spectrum", 1e-8, "rad/s2/sqrt(Hz)"),
    ("angular_peak", "angular_acceleration", TURNS, "peak", 1e-6, "rad/s2"),
    ("pointing_asd", "attitude_error", {"pitch": 1, "yaw": 2}, "spectrum", 2e-6, "rad/sqrt(Hz)"),
    ("pointing_peak", "attitude_error", {"roll": 0}, "peak", 2e-3, "rad"),
)
FORMATION_BOUNDS = {"distance": 0.05, "radial": 0.02, "lateral": 0.01}
"""Fractions of the nominal distance: Table 1 of Colangelo et al. (2016), IAC-16-C1.2.3."""
IDLE_WHEN_SETTLED = tuple(
    f"{table}.{name}"
    for table, names in {
        "spacecraft": "reflectivity dipole start_attitude start_rate",
        "thrusters": "quantum lag noise noise_corner drift_corner scale_error misalignment",
        "accelerometer": "angular_noise angular_bias filter_corner filter_damping delay quadratic",
        "environment": "albedo infrared geomagnetic_file",
    }.items()
    for name in names.split()
)
"""The keys that mission mode has, but that act on the 10 Hz loops alone."""
_MOST_ANGULAR_SHORTFALL = 1e-8
"""In rad/s^2. Kept up for a tenth of an orbit, it turns the satellite by its bound in roll."""


def _unit_options(scenario: Scenario, thrusters: Thrusters) -> Options:
    return mission.loop_options(scenario, thrusters) | {"surviving": scenario[_SURVIVAL.name]}


def _settled_options(scenario: Scenario, _thrusters: Thrusters) -> Options:
    if (controller := scenario[CONTROLLER.name]) != "emc":
        cause = f'is "{controller}", but fidelity "mission" flies no 10 Hz loops'
        raise scenario.error(CONTROLLER.name, cause, 'use "emc", or fidelity = "full"')
    # A built-in scenario may state these for its full fidelity.
    places = {name: scenario.origins.get(name, "") for name in IDLE_WHEN_SETTLED}
    stated = (name for name, place in places.items() if not place.startswith(BUILT_IN_LABEL))
    warn_if_idle(scenario, 'at fidelity "mission"', *stated)
    return {}


def _table_1() -> Iterator[Requirement]:
    for sat in ("sat1", "sat2"):
        for name, port, axes, kind, bound, unit in _TABLE_1:
            band = BAND_HZ if kind == "spectrum" else None
            yield from per_axis(sat, name, port, axes, kind=kind, bound=bound, unit=unit, band=band)


def _requirements(scenario: Scenario, world: World) -> Iterator[Requirement]:
    yield from (*_table_1(), *_formation_bounds(world))
    for key in _SCIENCE:
        if curve := scenario[key.name]:
            port, least = key.name.removeprefix("verdict."), lowest(curve, BAND_HZ)
            signal = f"science.{port}", "sat1", port, 0
            yield Requirement(*signal, "spectrum", least, key.unit, BAND_HZ, curve=curve)


def _authority(_scenario: Scenario, world: World) -> Iterator[Requirement]:
    """Yield the formation's bounds, and that the thrusters meet the demanded force and torque."""
    port, peak = next((row[1], row[4]) for row in _TABLE_1 if row[0] == "linear_peak")
    for sat in ("sat1", "sat2"):
        yield Requirement(f"{sat}.authority", sat, port, None, "peak", peak, "m/s2")
        name, most = f"{sat}.torque_authority", _MOST_ANGULAR_SHORTFALL
        yield Requirement(name, sat, "angular_shortfall", None, "peak", most, "rad/s2")
    yield from _formation_bounds(world)


def _formation_bounds(world: World) -> Iterator[Requirement]:
    """Yield the three bounds on the formation. Either satellite states the same true errors."""
    for k, (title, fraction) in enumerate(FORMATION_BOUNDS.items()):
        bound = round(fraction * world.references.distance, 6)
        yield Requirement(f"formation.{title}", "sat1", "formation_error", k, "peak", bound, "m")


def _formation_figures() -> Iterator[Figure]:
    """Yield what it costs to fly the formation. Peaks of thrust are taken after settling."""
    text = "Leader's height over the trailer, peak"
    yield Figure("formation.height_peak", text, "sat1", "height_difference", "peak", "m", 0)
    for sat, unit in (("sat1", "gnc1"), ("sat2", "gnc2")):
        net = partial(Figure, member=sat, port="net_thrust", unit="N", combine="norm")
        summed = partial(Figure, member=sat, port="thrust", unit="N")
        for name, text, figure in (("net_thrust", "Net", net), ("thrust_sum", "Summed", summed)):
            peak, mean = f"{text} thrust, peak once settled", f"{text} thrust, mean of the run"
            yield figure(f"{sat}.{name}_peak", peak, statistic="peak", settled=True)
            yield figure(f"{sat}.{name}_mean", mean, statistic="mean")
        yield Figure(f"{sat}.propellant", "Propellant used", sat, "propellant", "final", "kg", 0)
        name, text = f"{sat}.formation_command_peak", "Formation command, peak"
        yield Figure(name, text, unit, "formation_command", "peak", "m/s2", "norm")


def _observations(scenario: Scenario) -> Iterator[Observation]:
    """Yield the figures, each failed thruster, and a tumble that a unit cannot stop."""
    yield from _formation_figures()
    for unit in ("gnc1", "gnc2"):
        yield from mission.thruster_findings(scenario, unit)
        if scenario[_SURVIVAL.name]:
            text = "the tumble is beyond the thrusters' authority"
            yield Finding(text, unit, BEYOND_AUTHORITY.name)


def _settled_observations(_scenario: Scenario) -> Iterator[Observation]:
    yield from _formation_figures()
    for sat in ("sat1", "sat2"):
        name, text = f"{sat}.slow_residual_peak", "Residual acceleration without wide-band noise"
        yield Figure(name, f"{text}, peak", sat, "residual_acceleration", "peak", "m/s2", "largest")
        text = "drag plus the formation command is beyond the thrusters' reach"
        yield Finding(text, sat, "saturated")


_CORE = Body(paired=True), StarTracker(), Accelerometer(paired=True), Thrusters(), Gnss()
_COARSE = Gyro(switches=(_SURVIVAL,)), SunSensor(switches=(_SURVIVAL,))
FULL = Mission(
    satellites=2,
    devices=(*_CORE, TiltSensor(), Laser(), Link(), *_COARSE, *mission.OPTIONAL),
    unit=nggm_gnc_component,
    unit_options=_unit_options,
    requirements=_requirements,
    observations=_observations,
    keys=(_LAW, *_SCIENCE, *mission.LOOP_KEYS, *variable_keys(BOUNDS)),
    # These limits and couplings of the sensors are assumed.
    defaults={
        "laser.tilt_to_length": 2e-4,
        "accelerometer.quadratic": 10.0,
        "laser.beam_half_angle": 2e-3,
        "star_tracker.rate_limit": 0.3 * (math.pi / 180),
        "accelerometer.linear_range": 5e-5,
        "accelerometer.angular_range": 5e-5,
        # Its predictors have one integrator more than GOCE's, so they must be slower.
        "mpc.predictor_speed": 0.1,
    },
)
SETTLED = Mission(
    satellites=2,
    devices=(Body(paired=True), Accelerometer(), Thrusters(), Panels()),
    unit=mission_gnc_component,
    unit_options=_settled_options,
    requirements=_authority,
    observations=_settled_observations,
    keys=(_LAW, CONTROLLER),
    settled=True,
    unjudged=tuple(requirement.name for requirement in _table_1()),
)
