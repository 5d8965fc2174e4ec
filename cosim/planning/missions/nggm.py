"""The NGGM pair in its science mode, with the 10 Hz loops: nine FMUs."""

from collections.abc import Iterator
from typing import Any, Unpack

from cosim.planning import world
from cosim.planning.missions import controllers, failures, formation, layout, survival
from cosim.planning.plan import Plan
from cosim.scenario import Scenario
from cosim.verdicts import Requirement, per_axis
from fmus.declaration import Component
from fmus.onboard.nggm import nggm_gnc_component
from fmus.plant.satellite import satellite_component

KEYS = (*formation.KEYS, *controllers.KEYS, *failures.KEYS, *survival.KEYS)

BAND_HZ = (1e-3, 0.1)
"""The measurement band."""
_TURNS = ("roll", "pitch", "yaw")

# Table 1 of Colangelo et al. (2016), IAC-16-C1.2.3: title, port, axes, kind, bound, unit.
_TABLE_1 = (
    ("linear_asd", "residual_acceleration", "xyz", "spectrum", 1e-8, "m/s2/sqrt(Hz)"),
    ("linear_peak", "residual_acceleration", "xyz", "peak", 1e-6, "m/s2"),
    ("angular_asd", "angular_acceleration", _TURNS, "spectrum", 1e-8, "rad/s2/sqrt(Hz)"),
    ("angular_peak", "angular_acceleration", _TURNS, "peak", 1e-6, "rad/s2"),
    ("pointing_asd", "attitude_error", {"pitch": 1, "yaw": 2}, "spectrum", 2e-6, "rad/sqrt(Hz)"),
    ("pointing_peak", "attitude_error", {"roll": 0}, "peak", 2e-3, "rad"),
)


def components(
    controller: str = "emc",
    sun_tracking: bool = False,
    watching: bool = False,
    surviving: bool = False,
    **sizes: Unpack[layout.Sizes],
) -> tuple[Component, Component]:
    """Return the plant and the flight software of one satellite."""
    # An option at its default is left out, so that equal components are one object.
    fitted: dict[str, Any] = _chosen(sun_tracking=sun_tracking, coarse_sensors=surviving) | dict(
        sizes
    )
    plant = satellite_component(paired=True, thrusters=8)
    if fitted:
        plant = satellite_component(paired=True, ion=False, **fitted)
    law = {} if controller == "emc" else {"controller": controller}
    options: dict[str, Any] = law | _chosen(watching=watching, surviving=surviving) | dict(sizes)
    return plant, nggm_gnc_component(**options)


def _chosen(**flags: bool) -> dict[str, Any]:
    return {name: True for name, flag in flags.items() if flag}


def plan(scenario: Scenario) -> Plan:
    """Place both satellites in their world, and hold them to Table 1."""
    surroundings = world.world(scenario, satellites=2)
    pair = components(
        scenario["gnc.controller"],
        scenario["gnc.sun_tracking"],
        failures.watching(scenario),
        scenario[survival.SWITCH],
        **layout.sizes(scenario),
    )
    return Plan(
        system=formation.pair_system(scenario, surroundings, *pair),
        requirements=(
            *_requirements("sat1"),
            *_requirements("sat2"),
            *formation.requirements(surroundings.references),
        ),
        settled_s=scenario["verdict.settle"],
        epoch=surroundings.epoch,
        observations=(
            *formation.figures(),
            *failures.findings(scenario, "gnc1", "gnc2"),
            *survival.findings(scenario, "gnc1", "gnc2"),
        ),
    )


def _requirements(member: str) -> Iterator[Requirement]:
    for title, port, axes, kind, bound, unit in _TABLE_1:
        band = BAND_HZ if kind == "spectrum" else None
        yield from per_axis(member, title, port, axes, kind=kind, bound=bound, unit=unit, band=band)
