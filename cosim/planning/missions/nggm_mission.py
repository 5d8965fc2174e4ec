"""The NGGM pair over months and years, with the residual of its 10 Hz loops in their place."""

from typing import Unpack

from cosim.planning import world
from cosim.planning.missions import formation, layout
from cosim.planning.plan import Plan
from cosim.scenario import Scenario
from cosim.verdicts import Figure, Finding, Observation
from fmus.declaration import Component
from fmus.onboard.formation import mission_gnc_component
from fmus.plant.mission_mode import mission_satellite_component
from fmus.ports import MISSION_PERIOD_S as PERIOD_S

KEYS = formation.KEYS

PERIODS = world.Periods(orbit=PERIOD_S, environment=240.0, ephemeris=14400.0)


def components(**sizes: Unpack[layout.Sizes]) -> tuple[Component, Component]:
    """Return the plant and the flight software of one satellite."""
    return mission_satellite_component(**sizes), mission_gnc_component()


def plan(scenario: Scenario) -> Plan:
    """Place both satellites in their world, and hold the formation to its bounds."""
    if (controller := scenario["gnc.controller"]) != "emc":
        cause = f'is "{controller}", but fidelity "mission" flies no 10 Hz loops'
        raise scenario.error("gnc.controller", cause, 'use "emc", or fidelity = "full"')
    surroundings = world.world(scenario, satellites=2, periods=PERIODS, drag_only=True)
    observations: list[Observation] = [*formation.figures()]
    for sat in ("sat1", "sat2"):
        name, text = f"{sat}.slow_residual_peak", "Residual acceleration without wide-band noise"
        observations += [
            Figure(name, f"{text}, peak", sat, "residual_acceleration", "peak", "m/s2", "largest"),
            Finding(
                "drag plus the formation command is beyond the thrusters' reach", sat, "saturated"
            ),
        ]
    return Plan(
        system=formation.pair_system(scenario, surroundings, *components(**layout.sizes(scenario))),
        requirements=tuple(formation.requirements(surroundings.references)),
        settled_s=scenario["verdict.settle"],
        epoch=surroundings.epoch,
        observations=tuple(observations),
    )
