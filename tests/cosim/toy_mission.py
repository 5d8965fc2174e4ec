"""A one-FMU mission with known signals, to test runs without flying a satellite."""

from types import SimpleNamespace

import casadi as ca

from cosim.planning import catalogue, planner
from cosim.planning.missions.mission import Mission
from cosim.planning.system import Member, System
from cosim.planning.vehicle import Fleet
from cosim.scenario import Key
from cosim.verdicts import Figure, Finding, Requirement
from fmus import ports
from fmus.declaration import NOISE, TIME, Component, Task, Variable, bind, component_factory, zeros
from orbit.time.timescales import Epoch

DENSITY = 1e-9
"""Of the white noise on the three axes, per sqrt(Hz)."""

KEYS = (Key("toy.breaks_at", "When the output turns to NaN", default=1e9, unit="s"),)


@component_factory
def toy_component():
    def step(start, draws, breaks_at):
        time = start + 0.1
        return (
            ca.if_else(time > breaks_at, ca.DM.nan(3), DENSITY * 5**0.5 * draws),
            time,
            ca.vertcat(time, -time),
            ca.sin(2 * ca.pi * time / 100),
            (time > 99.95) + (time > 249.95),
        )

    breaks_at = Variable("breaks_at", "s", "When the output turns to NaN", 1e9)
    outputs = (
        Variable("residual_acceleration", "m/s2", "White noise", zeros(3), record="mean"),
        Variable("ramp", "s", "The time", record="mean"),
        Variable("position", "m", "The time and its negative", zeros(2), record="sample"),
        Variable("hidden", "N", "A sine of period 100 s"),
        ports.MODE,
    )
    return Component(
        "toy",
        "Noise, ramps and a sine",
        0.1,
        parameters=(breaks_at,),
        outputs=outputs,
        tasks=(Task("step", bind(step, TIME, NOISE, breaks_at).into(outputs), noise=3),),
    )


def system(scenario):
    parameters = {"seed": scenario["seed"], "breaks_at": scenario["toy.breaks_at"]}
    return System((Member("sat1", toy_component(), 0.1, parameters, None, "plant", 1),), ())


NOISE_SIGNAL = ("sat1", "residual_acceleration", None)
REQUIREMENTS = (
    Requirement("asd", *NOISE_SIGNAL, "spectrum", 2 * DENSITY, "m/s2/sqrt(Hz)", (1e-3, 0.1)),
    Requirement("peak", *NOISE_SIGNAL, "peak", 20 * DENSITY, "m/s2"),
    Requirement("rms", *NOISE_SIGNAL, "rms", 3 * DENSITY, "m/s2"),
)
OBSERVATIONS = (
    Figure("area", "Under the ramp", "sat1", "ramp", "integral", "s2"),
    Finding("the ramp is high", "sat1", "ramp", threshold=500.0),
)
MISSION = Mission(1, (), toy_component, None, lambda *_: REQUIREMENTS, lambda _: OBSERVATIONS, KEYS)


def _for_the_toy(name, stand_in):
    """Have one step of the planner call `stand_in` where its first argument is a toy's scenario."""
    real = getattr(planner, name)

    def step(*given):
        return stand_in(given[0]) if given[0]["mission"] == "toy" else real(*given)

    setattr(planner, name, step)


# The toy has no world and no vehicle.
_for_the_toy("world", lambda _: SimpleNamespace(epoch=Epoch.parse("2022-09-20T00:00:00")))
_for_the_toy("fleet", lambda scenario: Fleet(system(scenario)))


def install(monkeypatch):
    """Make `mission = "toy"` known, and return a scenario file's text."""
    monkeypatch.setitem(catalogue.MISSIONS, ("toy", "full"), MISSION)
    return 'mission = "toy"\nname = "toy"\nduration = 600\nverdict.settle = 100\n'
