"""The NGGM pair in its science mode, with the 10 Hz loops: nine FMUs."""

from collections.abc import Iterator

from cosim.missions import Plan, world
from cosim.missions.wiring import assemble
from cosim.scenario import Scenario
from cosim.system import Member
from cosim.verdicts import Requirement, per_axis
from fmus.declaration import Component
from fmus.nggm_gnc import nggm_gnc_component
from fmus.satellite import satellite_component

KEYS = world.KEYS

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


def components() -> tuple[Component, Component]:
    """Return the plant and the flight software of one satellite."""
    return satellite_component(paired=True, thrusters=8), nggm_gnc_component()


def plan(scenario: Scenario) -> Plan:
    """Place both satellites in their world, and hold each to Table 1."""
    surroundings = world.world(scenario, satellites=2)
    satellite, gnc = components()
    members = list(surroundings.members)
    for number in (1, 2):
        own, partner = surroundings.states[number - 1], surroundings.states[2 - number]
        role = {"leader": float(number == 1)}
        start = {
            "start_position": tuple(own.position),
            "start_velocity": tuple(own.velocity),
            "partner_start_position": tuple(partner.position),
            "partner_start_velocity": tuple(partner.velocity),
        }
        members += [
            Member(f"sat{number}", satellite, satellite.period_s, role | start),
            Member(f"gnc{number}", gnc, gnc.period_s, role),
        ]
    epoch = surroundings.epoch
    return Plan(
        system=assemble(scenario, members, epoch_day=epoch.day, epoch_second=epoch.second),
        requirements=(*_requirements("sat1"), *_requirements("sat2")),
        settled_s=scenario["verdict.settle"],
        epoch=epoch,
    )


def _requirements(member: str) -> Iterator[Requirement]:
    for title, port, axes, kind, bound, unit in _TABLE_1:
        band = BAND_HZ if kind == "spectrum" else None
        yield from per_axis(member, title, port, axes, kind=kind, bound=bound, unit=unit, band=band)
