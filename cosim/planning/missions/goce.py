"""GOCE: as the papers design it, through three modes, and as it flew, on its ion thruster alone."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from cosim.planning.missions import mission
from cosim.planning.missions.mission import OPTIONAL, STRUCTURE, TURNS, Mission, Options
from cosim.planning.world import World
from cosim.scenario import Scenario
from cosim.verdicts import Figure, Finding, Observation, Requirement, per_axis
from cosim.verdicts.requirement import Derived
from fmus.devices.accelerometer import Accelerometer
from fmus.devices.gnss import Gnss
from fmus.devices.magnetics import Magnetometer, Torquers
from fmus.devices.star_tracker import StarTracker
from fmus.devices.thrusters import Thrusters
from fmus.onboard.goce import goce_gnc_component
from fmus.onboard.goce_flown import goce_flown_component
from fmus.plant.satellite import Body
from gnc.allocation.authority import wrench_matrix
from gnc.goce.settings import FORCE_LIMITS_N, TORQUE_LIMITS_NM
from orbit.maths import Array

_LOW, _MID, _HIGH = (1e-3, 5e-3), (5e-3, 0.1), (0.1, 5.0)
"""The bands in Hz. The paper's low one has no lower edge; a day can judge it from 1 mHz."""
_LINEAR = "residual_acceleration", "xyz", "m/s2"
_ANGULAR = "angular_acceleration", TURNS, "rad/s2"
_POINTING = "attitude_error", TURNS, "rad"
# Table I of Prieto and Ahmad, in body axes: title, signal, band, and the bound of each axis.
_TABLE_I = (
    ("linear_low_asd", _LINEAR, _LOW, (1e-7, 5e-7, 1e-7)),
    ("linear_asd", _LINEAR, _MID, (2.5e-8,) * 3),
    ("linear_high_asd", _LINEAR, _HIGH, (5e-7, 1e-7, 5e-7)),
    ("angular_low_asd", _ANGULAR, _LOW, (1e-6,) * 3),
    ("angular_asd", _ANGULAR, _MID, (2.4e-8,) * 3),
    ("angular_high_asd", _ANGULAR, _HIGH, (1e-6,) * 3),
    ("pointing_low_asd", _POINTING, _LOW, (2.6e-2,) * 3),
    ("pointing_asd", _POINTING, _MID, (7.9e-6,) * 3),
)

# fmt: off
_MICRO_POSITIONS = (
    -2, 0.45, 0.25,  -2, -0.45, -0.25,  2, 0.45, -0.25,  2, -0.45, 0.25,
    -2, -0.45, 0.25,  -2, 0.45, -0.25,  2, -0.45, -0.25,  2, 0.45, 0.25,
)
_MICRO_DIRECTIONS = (
    0.28, 0.576, -0.768,  0.28, -0.576, 0.768,  -0.28, 0.576, 0.768,  -0.28, -0.576, -0.768,
    0.28, -0.576, -0.768,  0.28, 0.576, 0.768,  -0.28, -0.576, 0.768,  -0.28, 0.576, -0.768,
)
# fmt: on
_DEFAULTS = {
    "duration": 39 * 3600.0,
    "verdict.settle": 84000.0,
    "orbit.altitude": 250e3,
    "orbit.inclination": math.radians(96.5),
    "orbit.ascending_node": math.radians(267),
    "spacecraft.mass": 1050.0,
    "spacecraft.inertia": (153.0, 2690.0, 2650.0),
    "spacecraft.area": (1.1, 9.0, 5.0),
    "spacecraft.drag_coefficient": 3.7,
    "spacecraft.centre_of_pressure": (-0.3, 0.01, 0.01),
    "spacecraft.dipole": (2.0, 2.0, 2.0),
    "turbulence.wind": (95.0, 95.0),
    "thrusters.positions": tuple(map(float, _MICRO_POSITIONS)),
    "thrusters.directions": _MICRO_DIRECTIONS,
    "thrusters.minimum": 2e-6,
    "thrusters.maximum": 1.2e-3,
    "thrusters.lag": 0.011,
    "accelerometer.linear_noise": 4e-11,
    "accelerometer.linear_bias": (1e-7,) * 3,
}
"""Where GOCE differs from the shared models' defaults, which are NGGM's."""
_DESIGN = {
    # The papers give none of these four. They are chosen so that the torques fit Table II of
    # Prieto and Ahmad, which therefore validates nothing here.
    "spacecraft.centre_of_pressure": (-0.1, 0.002, 0.002),
    "spacecraft.dipole": (0.5, 0.5, 0.5),
    "ion_thruster.misalignment": 0.03 * (math.pi / 180),
    "thrusters.drift_corner": 4e-4,
    # The air's side force varies more than NGGM's, and the accelerometers are noisier.
    "monitors.thruster_error": 1.2e-4,
    "monitors.thruster_tone": 2e-4,
    "monitors.thruster_loss": 0.2,
}


def _unit_options(scenario: Scenario, thrusters: Thrusters) -> Options:
    calibration, science = scenario["gnc.calibration_start"], scenario["gnc.science_start"]
    if science <= calibration:
        cause = f"is {science:.10g} s, but calibration starts only at {calibration:.10g} s"
        fix = "make it later, or bring gnc.calibration_start forward too"
        raise scenario.error("gnc.science_start", cause, fix)
    least, most = scenario["ion_thruster.minimum"], scenario["gnc.force_limit"][0]
    if most <= least:
        cause = f"allows {most:g} N along the track, but ion_thruster.minimum is {least:g} N"
        raise scenario.error("gnc.force_limit", cause, "raise the one or lower the other")
    return mission.loop_options(scenario, thrusters)


def _requirements(scenario: Scenario, _world: World) -> Iterator[Requirement]:
    """Yield Table I, and Table II on what the unit asks for: its clipped command cannot fail."""
    for title, (port, axes, unit), band, bounds in _TABLE_I:
        for k, bound in enumerate(bounds):
            name, density = f"sat1.{title}.{axes[k]}", f"{unit}/sqrt(Hz)"
            yield Requirement(name, "sat1", port, k, "spectrum", bound, density, band)
    places = *scenario["thrusters.positions"], *scenario["ion_thruster.position"]
    wrench = wrench_matrix(places, (*scenario["thrusters.directions"], 1.0, 0.0, 0.0))
    for title, axes, unit, limits, matrix in (
        ("force", "xyz", "N", FORCE_LIMITS_N, wrench[:3]),
        ("torque", TURNS, "N.m", TORQUE_LIMITS_NM, wrench[3:]),
    ):
        port, asked = f"{title}_demand", None
        # The built-in unit does the same in its FMU, at a fraction of the cost.
        if scenario["replace"]:
            text = f"The demanded {title}, or that of the thrust commands where it is larger"
            operands = ("gnc1", "thrust_command"), ("gnc1", port)
            asked = Derived(text, unit, 3, operands, partial(_asked, matrix))
            port = f"{title}_asked"
        for k, limit in enumerate(limits):
            name = f"gnc1.{title}_peak.{axes[k]}"
            yield Requirement(name, "gnc1", port, k, "peak", limit, unit, derived=asked)


def _asked(matrix: Array, commands: Array, demand: Array | float = 0.0) -> Array:
    """Take the commands as a witness, so that a unit cannot pass by understating its demand."""
    sent = np.einsum("nt,at->na", commands, matrix)
    return np.where(np.abs(demand) > np.abs(sent), demand, sent)


def _flown_requirements(_scenario: Scenario, _world: World) -> Iterator[Requirement]:
    """Yield what GOCE was held to in flight."""
    name, port = "sat1.linear_asd.x", "residual_acceleration"
    yield Requirement(name, "sat1", port, 0, "spectrum", 2.5e-8, "m/s2/sqrt(Hz)", _MID)
    peak = partial(per_axis, kind="peak", unit="rad")
    yield from peak("sat1", "pointing_peak", "attitude_error", TURNS, bound=math.radians(8))


def _usage(thrust: str, propellant: str) -> Iterator[Figure]:
    for statistic in ("mean", "peak"):
        name, text = f"sat1.{statistic}_thrust", f"{statistic.title()} of the {thrust}"
        yield Figure(name, text, "sat1", "thrust", statistic, "N", settled=True)
    yield Figure("sat1.propellant", f"{propellant} used", "sat1", "propellant", "final", "kg")


def _observations(scenario: Scenario) -> Iterator[Observation]:
    yield from mission.thruster_findings(scenario, "gnc1")
    yield from _usage("summed thrust", "Propellant")
    text = "Time with a clipped command or no feasible plan"
    yield Figure("gnc1.overloaded_time", text, "gnc1", "overloaded_time", "final", "s")
    yield Finding("a force or torque limit is active", "gnc1", "saturated", 0.5, join_s=600.0)


def _flown_observations(_scenario: Scenario) -> Iterator[Observation]:
    yield from _usage("ion thrust", "Xenon")
    yield Finding("the ion thruster is at a limit", "gnc1", "saturated", 0.5, join_s=600.0)


_CORE = Body(), StarTracker(), Accelerometer()
DESIGNED = Mission(
    satellites=1,
    devices=(*_CORE, Thrusters(ion=True), Gnss(), *OPTIONAL),
    unit=goce_gnc_component,
    unit_options=_unit_options,
    requirements=_requirements,
    observations=_observations,
    keys=mission.LOOP_KEYS,
    defaults=_DEFAULTS | _DESIGN,
)
FLOWN = Mission(
    satellites=1,
    devices=(*_CORE, Thrusters(0, ion=True), Gnss(), Torquers(), Magnetometer(), *STRUCTURE),
    unit=goce_flown_component,
    unit_options=lambda _scenario, _thrusters: {},
    requirements=_flown_requirements,
    observations=_flown_observations,
    keys=(dataclasses.replace(mission.CONTROLLER, choices=("emc",)),),
    defaults=_DEFAULTS,
    has_modes=False,
)
