"""The once-per-orbit loops: the Jacobian of the law, around the orbits' flown pulse response.

A Jacobian frozen at one time would not do for the orbits, whose drift is the small difference of
large turning terms. So mission mode flies a pulse of each command, with the law taken out.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np

from cosim.linear.jacobians import derivative
from cosim.linear.linearise import COMMANDED, INJECTED, started
from cosim.linear.loops import loops_of
from cosim.linear.operating_points import changed, silenced
from cosim.linear.periodic import Array, Periodic, Tape
from cosim.planning import planner
from cosim.planning.system import Member, System
from cosim.results.analysis import Loop
from cosim.scenario import Scenario
from cosim.simulation.master.opening import open_master
from fmus.onboard.formation import EACH_ORBIT, pulsed_gnc_component
from fmus.toolchain.layout import lay_out
from orbit.errors import DataWarning

VARIABLES = ("altitude", "mean_radial", "distance", "radial")
"""What each command steers: mean forward, mean up, differential forward and differential up."""
ORBITS = 10
PULSE_M_S2 = 1e-8
RESOLVED_DB = 40.0
"""The flown response is too coarse for a gain margin beyond this."""
_LEFT_OUT = ("environment", "ephemeris")
_MEASURED, _COMMAND = "formation_mean.mean", "formation_ramp.end"


@dataclasses.dataclass(frozen=True)
class Orbits:
    """The mean over the orbit after a command is `first`, then `second`, then `third` times it.

    From there on it drifts freely, by `drift` in each orbit.
    """

    first: Array
    second: Array
    third: Array
    drift: Array


def flown_orbits(scenario: Scenario, say: Callable[[str], None] | None = None) -> Orbits:
    """Fly a pulse of each command in the scenario's orbit and formation, without air or noise."""
    bare = {name: () for name, key in scenario.declared.items() if key.kind == "tables"}
    bare |= {"verdict.without": (), "record.signals": ()}
    # With no law to hold it, whatever else pushes would carry the pair off its nominal place.
    still = {name: 0.0 for name in scenario if name.startswith("formation.error.")}
    still |= {"accelerometer.drift": 0.0}
    unbiased = {"accelerometer.linear_bias": (0.0,) * 3}
    # The scenario has had its warnings, and those of this change of fidelity are not the user's.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        twin = planner.load_scenario(
            changed(scenario, {**bare, "environment.density_file": None}),
            {"fidelity": "mission", "duration": ORBITS * 8000.0},
        )
        system = silenced(planner.plan(changed(twin, {**still, **unbiased})).system)
    rest = _means(system, np.zeros(len(VARIABLES)), say)
    pulses = PULSE_M_S2 * np.eye(len(VARIABLES))
    answers = np.stack([_means(system, pulse, say) - rest for pulse in pulses], 2) / PULSE_M_S2
    free = answers[2:] / np.linalg.norm(answers[2], axis=0)
    drift = np.linalg.lstsq(np.hstack(list(free[:-1])).T, np.hstack(list(free[1:])).T)[0].T
    return Orbits(answers[0], answers[1], answers[2], drift)


def formation_loops(unit: Member, orbits: Orbits) -> list[Loop]:
    """Return the loops of those commands that a GNC unit's law uses."""
    return loops_of(_closed(unit, orbits), RESOLVED_DB)


def _closed(unit: Member, orbits: Orbits) -> Periodic:
    """Close the law of a GNC unit around the orbits, with a break at each command."""
    slots, values = lay_out(unit.model), started(unit)
    laws = [derivative(unit.model, task) for task in unit.model.tasks if task.when == EACH_ORBIT]
    period_s = float(values[slots["nominal_period"].offset])
    count = round(np.ravel(unit.parameters.get("formation_law.periods", 1))[0])
    for law in laws * count:  # The first measurement starts the predictor.
        values[law.writes] = law(values, 0.0).result

    tape, names = Tape(count * period_s), [f"formation.{name}" for name in VARIABLES]
    places, free, flown, before = (tape.allot(size) for size in (len(values), 3, 4, 4))
    measured, command = (places[slots[name].span] for name in (_MEASURED, _COMMAND))
    for orbit in range(count):
        for law in laws:
            slopes = law(values, 0.0)
            values[law.writes] = slopes.result
            own = slopes.columns < len(places)
            reads = places[slopes.columns[own]]
            tape.assign_sparse(places[law.writes], slopes.rows[own], reads, slopes.values[own])
        tape.tap([COMMANDED + name for name in names], orbit * period_s, np.eye(4), command)
        injected = tape.feed([INJECTED + name for name in names], orbit * period_s)
        tape.assign(flown, np.hstack([np.eye(4)] * 2), np.append(command, injected))
        answer = np.hstack([orbits.first, orbits.second, np.eye(3)])
        tape.assign(measured, answer, np.concatenate([flown, before, free]))
        tape.assign(free, np.hstack([orbits.drift, orbits.third]), np.append(free, before))
        tape.assign(before, np.eye(4), flown)
    return tape.lift(lambda _: True, lambda _: True).triangular()


def _means(system: System, pulse: Array, say: Callable[[str], None] | None) -> Array:
    """Return the measured mean of each orbit."""

    def opened(member: Member) -> Member:
        if not member.name.startswith("gnc"):
            return member
        parameters = {**member.parameters, "pulse": tuple(pulse)}
        return dataclasses.replace(member, model=pulsed_gnc_component(), parameters=parameters)

    # Left unwired, the air is empty and the Earth turns uniformly.
    members = {m.name: opened(m) for m in system.members if not m.name.startswith(_LEFT_OUT)}
    wires = (wire for wire in system.wires if {wire.source, wire.target} <= set(members))
    system = System(tuple(members.values()), tuple(wires))
    means = []
    with open_master(system, [], say=say) as master:
        period_s = master.read("gnc1", "nominal_period")[0]
        for orbit in range(ORBITS):
            master.advance(math.ceil((orbit + 1.05) * period_s / system.tick_s) - master.tick)
            means.append(master.read("gnc1", _MEASURED))
    return np.array(means)
