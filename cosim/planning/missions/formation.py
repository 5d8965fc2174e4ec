"""What both fidelities of NGGM share: the pair's members, formation verdicts and thrust figures."""

from collections.abc import Iterator
from typing import Any

from cosim.planning import world
from cosim.planning.missions import controllers
from cosim.planning.system import Member, System
from cosim.planning.wiring import assemble
from cosim.scenario import Key, Scenario
from cosim.verdicts import Figure, Requirement
from fmus.declaration import Component
from gnc.formation.laws import LAWS
from orbit.motion.start import References

KEYS = (
    *world.KEYS,
    controllers.CHOICE,
    Key(
        "gnc.formation",
        "The law that holds the formation; `paper` is eq. (10) as printed, with radial thrust",
        "choice",
        "along-track",
        choices=(*LAWS[1:], LAWS[0]),
    ),
)

BOUNDS = {"distance": 0.05, "radial": 0.02, "lateral": 0.01}
"""Fractions of the nominal distance: Table 1 of Colangelo et al. (2016), IAC-16-C1.2.3."""

# Name, description, port, statistic, unit, and how a vector becomes one number.
_FIGURES: tuple[tuple[Any, ...], ...] = (
    ("net_thrust_peak", "Net force of the thrusters, peak", "net_thrust", "peak", "N", "norm"),
    ("net_thrust_mean", "Net force of the thrusters, mean", "net_thrust", "mean", "N", "norm"),
    ("thrust_sum_peak", "Sum over the thrusters, peak", "thrust", "peak", "N", "sum"),
    ("thrust_sum_mean", "Sum over the thrusters, mean", "thrust", "mean", "N", "sum"),
    ("propellant", "Propellant used", "propellant", "final", "kg", 0),
)


def pair_system(
    scenario: Scenario, surroundings: world.World, satellite: Component, gnc: Component
) -> System:
    """Put two satellites with their flight software into the world, and wire them."""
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
            Member(
                f"sat{number}", satellite, satellite.period_s, role | start, None, "plant", number
            ),
            Member(
                f"gnc{number}",
                gnc,
                gnc.period_s,
                role | controllers.parameters(scenario),
                None,
                "gnc",
                number,
            ),
        ]
    nominal = surroundings.references
    return assemble(
        scenario,
        members,
        epoch_day=surroundings.epoch.day,
        epoch_second=surroundings.epoch.second,
        formation_law=LAWS.index(scenario["gnc.formation"]),
        nominal_period=nominal.nodal_period,
        nominal_radius=nominal.radius,
        nominal_rate=nominal.rate,
        nominal_distance=nominal.distance,
        nominal_node_offset=nominal.node_offset,
        nominal_pole=nominal.pole,
    )


def requirements(nominal: References) -> Iterator[Requirement]:
    """Yield the three bounds on the formation. Either satellite states the same true errors."""
    for element, (title, fraction) in enumerate(BOUNDS.items()):
        bound = round(fraction * nominal.distance, 6)
        yield Requirement(
            f"formation.{title}", "sat1", "formation_error", element, "peak", bound, "m"
        )


def figures() -> Iterator[Figure]:
    """Yield what it costs to fly the formation. Peaks of thrust are taken after settling."""
    text = "Leader's height over the trailer, peak"
    yield Figure("formation.height_peak", text, "sat1", "height_difference", "peak", "m", 0)
    for number in (1, 2):
        sat = f"sat{number}"
        for name, text, port, statistic, unit, how in _FIGURES:
            settled = statistic == "peak"
            yield Figure(f"{sat}.{name}", text, sat, port, statistic, unit, how, settled=settled)
        name, text = f"{sat}.formation_command_peak", "Formation command, peak"
        yield Figure(name, text, f"gnc{number}", "formation_command", "peak", "m/s2", "norm")
