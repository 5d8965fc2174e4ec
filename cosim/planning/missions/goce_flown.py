"""GOCE as it flew: drag-free along the track, with its attitude held by torquers alone."""

import dataclasses
import math
from functools import partial

from cosim.planning import world
from cosim.planning.missions import controllers, goce
from cosim.planning.plan import Plan
from cosim.planning.system import Member
from cosim.planning.wiring import assemble
from cosim.scenario import Scenario
from cosim.scenario.keys import COMMON_KEYS
from cosim.verdicts import per_axis
from cosim.verdicts.observations import Figure, Finding
from fmus.declaration import Component
from fmus.keys import parameter_keys
from fmus.onboard.goce_flown import goce_flown_component
from fmus.plant.satellite import satellite_component

_OF_THE_ION_THRUSTER = ("lag", "scale_error", "noise_corner", "specific_impulse")
_OF_OPTIONAL_HARDWARE = ("fitted", "unloading_time")


def lacks(key: str) -> bool:
    """Tell the keys of the micro-thrusters, and those that would fit what is always there."""
    table, _, name = key.partition(".")
    return (
        name not in _OF_THE_ION_THRUSTER if table == "thrusters" else name in _OF_OPTIONAL_HARDWARE
    )


def components() -> tuple[Component, Component]:
    """Return the plant and the flight software."""
    plant = satellite_component(
        paired=False, thrusters=1, ion=True, torquers=True, magnetometer=True
    )
    return plant, goce_flown_component()


KEYS = (
    *(
        dataclasses.replace(key, default=goce.DEFAULTS.get(key.name, key.default))
        for key in (*COMMON_KEYS, *world.SINGLE_KEYS, *parameter_keys(components()))
    ),
    dataclasses.replace(controllers.CHOICE, choices=("emc",)),
)


def plan(scenario: Scenario) -> Plan:
    """Place the satellite in its world, and hold it to what GOCE was held to in flight."""
    surroundings = world.world(scenario, satellites=1)
    satellite, gnc = components()
    (state,) = surroundings.states
    start = {"start_position": tuple(state.position), "start_velocity": tuple(state.velocity)}
    members = (
        *surroundings.members,
        Member("sat1", satellite, satellite.period_s, start, None, "plant", 1),
        Member("gnc1", gnc, gnc.period_s, {}, None, "gnc", 1),
    )
    residual = per_axis(
        "sat1",
        "linear_asd",
        "residual_acceleration",
        "x",
        kind="spectrum",
        bound=2.5e-8,
        unit="m/s2/sqrt(Hz)",
        band=goce.BANDS_HZ["mid"],
    )
    turns, most = ("roll", "pitch", "yaw"), math.radians(8)
    attitude = per_axis(
        "sat1", "pointing_peak", "attitude_error", turns, kind="peak", bound=most, unit="rad"
    )
    thrust = partial(Figure, member="sat1", port="thrust", unit="N", settled=True)
    epoch = surroundings.epoch
    return Plan(
        system=assemble(scenario, members, epoch_day=epoch.day, epoch_second=epoch.second),
        requirements=(*residual, *attitude),
        settled_s=scenario["verdict.settle"],
        epoch=epoch,
        observations=(
            thrust("sat1.mean_thrust", "Mean of the ion thrust", statistic="mean"),
            thrust("sat1.peak_thrust", "Peak of the ion thrust", statistic="peak"),
            Figure("sat1.propellant", "Xenon used", "sat1", "propellant", "final", "kg"),
            Finding("the ion thruster is at a limit", "gnc1", "saturated", 0.5, join_s=600.0),
        ),
    )
