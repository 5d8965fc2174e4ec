"""GOCE through its three modes, with one of three controllers: five FMUs."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from cosim.planning import world
from cosim.planning.missions import controllers, layout
from cosim.planning.plan import Plan
from cosim.planning.system import Member
from cosim.planning.wiring import assemble
from cosim.scenario import Scenario
from cosim.scenario.keys import COMMON_KEYS
from cosim.verdicts import Requirement, per_axis
from cosim.verdicts.observations import Figure, Finding, Observation
from cosim.verdicts.requirement import Derived
from cosim.verdicts.stream import Array
from fmus.declaration import Component
from fmus.keys import parameter_keys
from fmus.onboard.goce import goce_gnc_component
from fmus.plant.satellite import satellite_component
from gnc.allocation.authority import wrench_matrix
from gnc.goce.settings import FORCE_LIMITS_N, TORQUE_LIMITS_NM

BANDS_HZ = {"low": (1e-3, 5e-3), "mid": (5e-3, 0.1), "high": (0.1, 5.0)}
"""The paper's low band has no lower edge. A day's record can judge it from 1 mHz."""
_TURNS = ("roll", "pitch", "yaw")

# Table I of Prieto and Ahmad, in body axes: title, port, axes, unit, bounds by band and axis.
_TABLE_I = (
    (
        "linear",
        "residual_acceleration",
        "xyz",
        "m/s2",
        {"low": (1e-7, 5e-7, 1e-7), "mid": (2.5e-8,) * 3, "high": (5e-7, 1e-7, 5e-7)},
    ),
    (
        "angular",
        "angular_acceleration",
        _TURNS,
        "rad/s2",
        {"low": (1e-6,) * 3, "mid": (2.4e-8,) * 3, "high": (1e-6,) * 3},
    ),
    ("pointing", "attitude_error", _TURNS, "rad", {"low": (2.6e-2,) * 3, "mid": (7.9e-6,) * 3}),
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
DEFAULTS = {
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


def components() -> tuple[Component, Component]:
    """Return the plant and the flight software."""
    return satellite_component(paired=False, thrusters=9), goce_gnc_component()


KEYS = (
    *(
        dataclasses.replace(key, default=DEFAULTS.get(key.name, key.default))
        for key in (*COMMON_KEYS, *world.SINGLE_KEYS, *parameter_keys(components()))
    ),
    *controllers.KEYS,
)


def plan(scenario: Scenario) -> Plan:
    """Place the satellite in its world, and hold its science mode to Tables I and II."""
    _check(scenario)
    surroundings = world.world(scenario, satellites=1)
    satellite, sizes = components()[0], layout.sizes(scenario)
    if sizes:
        count, own_limits = sizes.get("thrusters", 8) + 1, "own_limits" in sizes
        satellite = satellite_component(
            paired=False, thrusters=count, ion=True, own_limits=own_limits
        )
    gnc = goce_gnc_component(controller=scenario["gnc.controller"], **sizes)
    (state,) = surroundings.states
    start = {"start_position": tuple(state.position), "start_velocity": tuple(state.velocity)}
    members = (
        *surroundings.members,
        Member("sat1", satellite, satellite.period_s, start, None, "plant", 1),
        Member("gnc1", gnc, gnc.period_s, controllers.parameters(scenario), None, "gnc", 1),
    )
    epoch = surroundings.epoch
    return Plan(
        system=assemble(scenario, members, epoch_day=epoch.day, epoch_second=epoch.second),
        requirements=(*_table_i(), *_table_ii(scenario)),
        settled_s=scenario["verdict.settle"],
        epoch=epoch,
        observations=_observations(),
    )


def _check(scenario: Scenario) -> None:
    calibration, science = scenario["gnc.calibration_start"], scenario["gnc.science_start"]
    if science <= calibration:
        raise scenario.error(
            "gnc.science_start",
            f"is {science:.10g} s, but calibration starts only at {calibration:.10g} s",
            "make it later, or bring gnc.calibration_start forward too",
        )
    least, most = scenario["ion_thruster.minimum"], scenario["gnc.force_limit"][0]
    if most <= least:
        raise scenario.error(
            "gnc.force_limit",
            f"allows {most:g} N along the track, but ion_thruster.minimum is {least:g} N",
            "raise the one or lower the other",
        )


def _table_i() -> Iterator[Requirement]:
    for title, port, axes, unit, bands in _TABLE_I:
        for band, bounds in bands.items():
            for element, (axis, bound) in enumerate(zip(axes, bounds, strict=True)):
                yield from per_axis(
                    "sat1",
                    f"{title}_asd" if band == "mid" else f"{title}_{band}_asd",
                    port,
                    {axis: element},
                    kind="spectrum",
                    bound=bound,
                    unit=f"{unit}/sqrt(Hz)",
                    band=BANDS_HZ[band],
                )


def _table_ii(scenario: Scenario) -> Iterator[Requirement]:
    """Bound what the unit asks for. Its clipped command could never exceed the limit."""
    wrench = wrench_matrix(
        (*scenario["thrusters.positions"], *scenario["ion_thruster.position"]),
        (*scenario["thrusters.directions"], 1.0, 0.0, 0.0),
    )
    for title, axes, unit, limits, matrix in (
        ("force", "xyz", "N", FORCE_LIMITS_N, wrench[:3]),
        ("torque", _TURNS, "N.m", TORQUE_LIMITS_NM, wrench[3:]),
    ):
        text = f"The demanded {title}, or that of the thrust commands where it is larger"
        operands = (("gnc1", "thrust_command"), ("gnc1", f"{title}_demand"))
        port, asked = f"{title}_demand", None
        # The built-in unit does the same in its FMU, at a fraction of the cost.
        if scenario["replace"]:
            port, asked = (
                f"{title}_asked",
                Derived(text, unit, 3, operands, partial(_asked, matrix)),
            )
        for element, (axis, limit) in enumerate(zip(axes, limits, strict=True)):
            name = f"gnc1.{title}_peak.{axis}"
            yield Requirement(name, "gnc1", port, element, "peak", limit, unit, derived=asked)


def _asked(matrix: Array, commands: Array, demand: Array | float = 0.0) -> Array:
    """Take the commands as a witness, so that a unit cannot pass by understating its demand."""
    sent = np.einsum("nt,at->na", commands, matrix)
    return np.where(np.abs(demand) > np.abs(sent), demand, sent)


def _observations() -> tuple[Observation, ...]:
    thrust = partial(Figure, member="sat1", port="thrust", unit="N", settled=True)
    return (
        thrust("sat1.mean_thrust", "Mean of the summed thrust", statistic="mean"),
        thrust("sat1.peak_thrust", "Peak of the summed thrust", statistic="peak"),
        Figure("sat1.propellant", "Propellant used", "sat1", "propellant", "final", "kg"),
        Figure(
            "gnc1.overloaded_time",
            "Time with a clipped command or no feasible plan",
            "gnc1",
            "overloaded_time",
            "final",
            "s",
        ),
        Finding("a force or torque limit is active", "gnc1", "saturated", 0.5, join_s=600.0),
    )
