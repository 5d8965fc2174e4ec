"""The NGGM pair: with its 10 Hz loops, and over months and years with their residual alone."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.planning.missions.mission import (
    CONTROLLER,
    CONTROLLER_KEYS,
    OPTIONAL_MAGNETICS,
    TURNS,
    UNLOADING_KEYS,
    WATCH_KEYS,
    Mission,
    loop_options,
    thruster_findings,
)
from cosim.planning.world import World
from cosim.scenario import Key, Scenario
from cosim.scenario.files import BUILT_IN_LABEL
from cosim.verdicts import Figure, Finding, Observation, Requirement, per_axis
from fmus.declaration import Option
from fmus.devices.accelerometer import Accelerometer
from fmus.devices.coarse_sensors import Gyro, SunSensor
from fmus.devices.device import warn_if_idle
from fmus.devices.gnss import Gnss, Link
from fmus.devices.laser import Laser, TiltSensor
from fmus.devices.modes import Modes
from fmus.devices.panels import Panels
from fmus.devices.star_tracker import StarTracker
from fmus.devices.thrusters import Thrusters
from fmus.keys import variable_keys
from fmus.onboard import survival
from fmus.onboard.formation import mission_gnc_component
from fmus.onboard.nggm import nggm_gnc_component
from fmus.plant.satellite import Body
from gnc.formation.laws import LAWS

_FORMATION_LAW = Key(
    "gnc.formation",
    "The law that holds the formation; `paper` is eq. (10) as printed, with radial thrust",
    "choice",
    "along-track",
    choices=(*LAWS[1:], LAWS[0]),
)
_SURVIVAL = Key(
    "gnc.survival",
    "Carry a gyro and Sun sensors, recover from a tumble, and coast through long outages",
    "flag",
    True,
)
_SCIENCE_BOUNDS = (
    Key(
        "verdict.range_error",
        "Bound on the ASD of the laser's error, from 1 mHz to 0.1 Hz",
        "curve",
        unit="m/sqrt(Hz)",
    ),
    Key(
        "verdict.relative_acceleration_error",
        "Bound on the ASD of the calibrated accelerometers' difference along the laser, likewise",
        "curve",
        unit="m/s2/sqrt(Hz)",
    ),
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

# Name, description, port, statistic, unit, and how a vector becomes one number.
_THRUST_FIGURES: tuple[tuple[Any, ...], ...] = (
    ("net_thrust_peak", "Net thrust, peak once settled", "net_thrust", "peak", "N", "norm"),
    ("net_thrust_mean", "Net thrust, mean of the run", "net_thrust", "mean", "N", "norm"),
    ("thrust_sum_peak", "Summed thrust, peak once settled", "thrust", "peak", "N", "sum"),
    ("thrust_sum_mean", "Summed thrust, mean of the run", "thrust", "mean", "N", "sum"),
    ("propellant", "Propellant used", "propellant", "final", "kg", 0),
)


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


def _unit_options(scenario: Scenario, thrusters: Thrusters) -> dict[str, Option]:
    return loop_options(scenario, thrusters) | {"surviving": scenario[_SURVIVAL.name]}


def _settled_options(scenario: Scenario, _thrusters: Thrusters) -> dict[str, Option]:
    if (controller := scenario[CONTROLLER.name]) != "emc":
        cause = f'is "{controller}", but fidelity "mission" flies no 10 Hz loops'
        raise scenario.error(CONTROLLER.name, cause, 'use "emc", or fidelity = "full"')
    # A built-in scenario may state these for its full fidelity.
    stated = (
        k for k in IDLE_WHEN_SETTLED if not scenario.origins.get(k, "").startswith(BUILT_IN_LABEL)
    )
    warn_if_idle(scenario, 'at fidelity "mission"', *stated)
    return {}


def _table_1(scenario: Scenario, world: World) -> Iterator[Requirement]:
    for sat in ("sat1", "sat2"):
        for title, port, axes, kind, bound, unit in _TABLE_1:
            band = BAND_HZ if kind == "spectrum" else None
            yield from per_axis(
                sat, title, port, axes, kind=kind, bound=bound, unit=unit, band=band
            )
    yield from _formation_bounds(scenario, world)
    for key in _SCIENCE_BOUNDS:
        if curve := scenario[key.name]:
            port, lowest = (
                key.name.removeprefix("verdict."),
                float(curve(np.clip(curve.frequencies, *BAND_HZ)).min()),
            )
            yield Requirement(
                f"science.{port}",
                "sat1",
                port,
                0,
                "spectrum",
                lowest,
                key.unit,
                BAND_HZ,
                curve=curve,
            )


def _authority(scenario: Scenario, world: World) -> Iterator[Requirement]:
    """Yield the formation's bounds, and that the thrusters meet the demanded force and torque."""
    peak = next(bound for title, *_, bound, _ in _TABLE_1 if title == "linear_peak")
    for sat in ("sat1", "sat2"):
        yield Requirement(
            f"{sat}.authority", sat, "residual_acceleration", None, "peak", peak, "m/s2"
        )
        name, most = f"{sat}.torque_authority", _MOST_ANGULAR_SHORTFALL
        yield Requirement(name, sat, "angular_shortfall", None, "peak", most, "rad/s2")
    yield from _formation_bounds(scenario, world)


def _formation_bounds(_scenario: Scenario, world: World) -> Iterator[Requirement]:
    """Yield the three bounds on the formation. Either satellite states the same true errors."""
    for element, (title, fraction) in enumerate(FORMATION_BOUNDS.items()):
        bound = round(fraction * world.references.distance, 6)
        yield Requirement(
            f"formation.{title}", "sat1", "formation_error", element, "peak", bound, "m"
        )


def _formation_figures() -> Iterator[Figure]:
    """Yield what it costs to fly the formation. Peaks of thrust are taken after settling."""
    text = "Leader's height over the trailer, peak"
    yield Figure("formation.height_peak", text, "sat1", "height_difference", "peak", "m", 0)
    for number in (1, 2):
        sat = f"sat{number}"
        for name, text, port, statistic, unit, how in _THRUST_FIGURES:
            settled = statistic == "peak"
            yield Figure(f"{sat}.{name}", text, sat, port, statistic, unit, how, settled=settled)
        name, text = f"{sat}.formation_command_peak", "Formation command, peak"
        yield Figure(name, text, f"gnc{number}", "formation_command", "peak", "m/s2", "norm")


def _observations(scenario: Scenario) -> Iterator[Observation]:
    """Yield the figures, each failed thruster, and a tumble that a unit cannot stop."""
    yield from _formation_figures()
    for unit in ("gnc1", "gnc2"):
        yield from thruster_findings(scenario, unit)
        if scenario[_SURVIVAL.name]:
            text = "the tumble is beyond the thrusters' authority"
            yield Finding(text, unit, survival.BEYOND_AUTHORITY.name)


def _settled_observations(_scenario: Scenario) -> Iterator[Observation]:
    yield from _formation_figures()
    for sat in ("sat1", "sat2"):
        name, text = f"{sat}.slow_residual_peak", "Residual acceleration without wide-band noise"
        yield Figure(name, f"{text}, peak", sat, "residual_acceleration", "peak", "m/s2", "largest")
        text = "drag plus the formation command is beyond the thrusters' reach"
        yield Finding(text, sat, "saturated")


FULL = Mission(
    satellites=2,
    devices=(
        Body(paired=True),
        StarTracker(),
        Accelerometer(paired=True),
        Thrusters(),
        Gnss(),
        TiltSensor(),
        Laser(),
        Link(),
        Gyro(switches=(_SURVIVAL,)),
        SunSensor(switches=(_SURVIVAL,)),
        *OPTIONAL_MAGNETICS,
        Panels(),
        Modes(),
    ),
    unit=nggm_gnc_component,
    unit_options=_unit_options,
    requirements=_table_1,
    observations=_observations,
    keys=(
        _FORMATION_LAW,
        *WATCH_KEYS,
        *_SCIENCE_BOUNDS,
        *CONTROLLER_KEYS,
        *UNLOADING_KEYS,
        *variable_keys((*survival.BOUNDS, *survival.CAPTURE)),
    ),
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
    keys=(_FORMATION_LAW, CONTROLLER),
    settled=True,
    unjudged=tuple(
        f"sat{n}.{row[0]}.{axis}" for n in (1, 2) for row in _TABLE_1 for axis in row[2]
    ),
)
