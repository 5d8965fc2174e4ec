"""Fly each loop on either side of the margins that `dragfree analyse` gives it.

python benchmarks/margins.py [SCENARIO ...] [--random N] [--loops PATTERN]

A task that is added to the FMUs multiplies and delays one signal of the loop, and kicks it once.
The loop is quiet if the difference from a flight without the kick dies away. That signal is the
accelerometer's reading, the pointing command as the 10 Hz loops get it, or all three of the
formation's measured means. The altitude loop is left out: one cycle of it takes 25 days.
"""

import argparse
import dataclasses
import fnmatch
import math
import sys
from collections.abc import Iterator

import casadi as ca
import numpy as np

from cosim.linear.linearise import AXES
from cosim.planning.planner import load_scenario
from cosim.planning.system import Member, Probe, System
from cosim.results.analysis import Loop
from cosim.scenario import Scenario
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import open_master
from cosim.simulation.operating_points import changed, healthy_plan, silenced, survey
from cosim.studies.analyse import find
from fmus.declaration import Component, Task, Variable, bind, zeros
from fmus.onboard.formation import EACH_ORBIT
from fmus.toolchain.layout import lay_out

STEP_DB = 1.5
LONGEST_DELAY = 100
EARLY_GOCE = {"gnc.calibration_start": 2000, "gnc.science_start": 4000}
EVERY_ELEMENT = 7
_UNSET = (-1.0, 0.123456789, 0.987654321)
"""The element, gain and delay before an order. An order replaces these in a saved state."""


def tamper(variable, command, order, line, held):
    """Return the variable, order and delay line, the level to scale about, and the new signal.

    With a `command`, that is the signal, and the variable is the ramp that flies it in ten ticks.
    """
    signal = variable if command is None else command
    element, gain, delay, kick = ca.vertsplit(order)
    chosen = ca.logic_or(ca.DM(range(3)) == element, element == EVERY_ELEMENT)
    is_first = held[3] == 0
    middle = ca.if_else(is_first, signal, held[:3])
    line = ca.vertcat(chosen * (signal - middle + is_first * kick), line[:-3])
    delayed = ca.reshape(line, 3, -1) @ (ca.DM(range(LONGEST_DELAY)) == delay)
    signal = ca.if_else(chosen, middle + gain * delayed, signal)
    written = signal
    if command is not None:
        written = ca.vertcat(variable[:-3], variable[-3:] + (signal - command) / 10)
    # What no task writes would be taken for a constant.
    order = ca.vertcat(element, gain, delay, (element < 9) * kick)
    return written, order, line, ca.vertcat(middle, element >= 0), signal


def tampered(model: Component, name: str, before: str | None, **timing) -> Component:
    """Add the task that tampers with a variable, before another task or after all."""
    slots, title = lay_out(model), "tampered_" + name.replace(".", "_")
    variable = slots[name].variable
    command = slots["pointing_command"].variable if name == "handshake.ramp" else None
    order = Variable(f"{title}_order", "1", "", (*_UNSET, float(len(model.tasks))))
    line = Variable(f"{title}_line", "1", "", zeros(3 * LONGEST_DELAY))
    held, seen = Variable(f"{title}_held", "1", "", zeros(4)), Variable(title, "1", "", zeros(3))
    step = bind(tamper, variable, command, order, line, held)
    task = Task(title, step.into((variable, order, line, held, seen)), **timing)
    place = [each.name for each in model.tasks].index(before) if before else len(model.tasks)
    return dataclasses.replace(
        model,
        outputs=(*model.outputs, seen),
        states=(*model.states, order, line, held),
        tasks=(*model.tasks[:place], task, *model.tasks[place:]),
        recipe=None,
    )


def rigged(member: Member) -> Member:
    """Return the first satellite or a GNC unit, ready to be tampered with."""
    model = member.model
    if model.name == "mission_gnc":
        model = tampered(model, "formation_mean.mean", "plan_orbit", when=EACH_ORBIT)
    elif member.name == "sat1" and model.name != "mission_sat":
        for name in ("accelerometer_linear", "accelerometer_angular"):
            model = tampered(model, name, None)
    elif member.name == "gnc1" and "handshake.ramp" in lay_out(model):
        model = tampered(model, "handshake.ramp", "observe", every=10)
    return dataclasses.replace(member, model=model)


def place_of(loop: Loop) -> tuple[str, str, int, float]:
    """Return the member, the tampered output, the element and a small kick."""
    kind, axis = loop.name.split(".")[-2:]
    if kind == "formation":
        return "gnc1", "tampered_formation_mean_mean", EVERY_ELEMENT, 1e-4
    half, element = divmod(AXES.index(axis), 3)
    if kind == "pointing":
        return "gnc1", "tampered_handshake_ramp", element, 1e-10
    return "sat1", f"tampered_accelerometer_{('linear', 'angular')[half]}", element, 1e-10


def cases(loop: Loop) -> Iterator[tuple[str, float, int, bool]]:
    """Yield a title, a gain, a delay in steps, and whether the loop should then be quiet."""
    for db in loop.gain_margin_db:
        if db is not None and abs(db) < 40:
            for side in (-1, 1):
                change = db + side * math.copysign(STEP_DB, db)
                yield f"{change:+.1f} dB", 10 ** (change / 20), 0, side < 0
    if loop.delay_margin_s is not None:
        # A delay within a quarter step of the margin would take too long to tell.
        steps = loop.delay_margin_s / loop.step_s
        for delay, quiet in ((math.floor(steps - 0.25), True), (math.ceil(steps + 0.25), False)):
            yield f"{delay} of {steps:.2f} steps", 1.0, delay, quiet


def check(scenario: Scenario, loops: list[Loop], start_s: float) -> Iterator[tuple[str, bool]]:
    """Yield a line for each loop, and whether all its flights went as its margins say."""
    quiet = silenced(healthy_plan(scenario).system)
    system = System(tuple(map(rigged, quiet.members)), quiet.wires)
    probes = {
        loop.name: Probe(*place_of(loop)[:2], max(1, min(10, round(loop.step_s / system.tick_s))))
        for loop in loops
    }
    with open_master(system, list(set(probes.values()))) as master:
        master.advance(round(start_s / system.tick_s))
        saved = master.save_state()

        def fly(loop: Loop, gain: float, delay: int, kick: float, cycles: int) -> np.ndarray:
            _, output, element, _ = place_of(loop)
            state = dict(saved)
            for member in system.members:
                if slot := lay_out(member.model).get(f"{output}_order"):
                    order = np.array([element, gain, delay, kick]).tobytes()
                    unset = np.array(slot.variable.start).tobytes()
                    state[member.name] = saved[member.name].replace(unset, order)
            master.load_state(state)
            ticks = round(cycles / loop.crossover_hz / system.tick_s)
            return master.advance(ticks)[probes[loop.name]][:, min(element, 2)].copy()

        for loop in loops:
            told, agreed = [], True
            for title, gain, delay, expected in cases(loop):
                cycles = (60 if delay else 30) // (3 if loop.name.startswith("formation") else 1)
                try:
                    kicked, left = (
                        fly(loop, gain, delay, k, cycles) for k in (place_of(loop)[3], 0)
                    )
                    is_quiet = dies_away(kicked - left)
                except Breakdown:
                    is_quiet = False
                agreed &= is_quiet == expected
                told.append(f"{title} {'quiet' if is_quiet else 'NOT'}")
            yield f"{loop.name:21} {', '.join(told)}", agreed


def dies_away(answer: np.ndarray) -> bool:
    """Tell whether the answer to a kick is smaller at its end than at its start and its middle."""
    start = np.abs(answer[: len(answer) // 15]).max()
    _, middle, _, late = (np.abs(quarter).max() for quarter in np.array_split(answer, 4))
    return bool(late < 1e-3 * start or late < min(middle, start))


def random_hardware(seed: int) -> dict[str, object]:
    """Draw lags, filters, errors of mass and inertia, and a flexible mode, for `nggm-inline`."""
    draw = np.random.default_rng(seed).uniform
    mode = {"frequency": draw(0.8, 3), "damping": draw(0.01, 0.05)}
    return {
        "seed": seed,
        "thrusters.lag": draw(0.01, 0.15),
        "thrusters.scale_error": 0.05,
        "accelerometer.delay": draw(0.1, 0.2),
        "accelerometer.filter_corner": draw(1.5, 5),
        "spacecraft.mass_error": draw(-0.2, 0.2),
        "spacecraft.inertia_error": draw(-0.1, 0.1, 3).tolist(),
        "flexible_mode": [mode | {"angular_coupling": draw(0, 3, 3).tolist()}],
    }


def fly_margins(name: str, settings: dict[str, object], pattern: str) -> Iterator[tuple[str, bool]]:
    """Analyse a scenario, and check those of satellite 1's and the formation's loops that match."""
    scenario = load_scenario(name, {**(EARLY_GOCE if name == "goce" else {}), **settings})
    scenario = changed(scenario, {"duration": 86400.0})
    is_full = scenario["fidelity"] == "full"
    flown = survey(scenario, brief=True) if is_full else None
    loops = [
        loop
        for loop in find(
            changed(scenario, {"gnc.formation": "off"} if is_full else {}), None, flown
        ).loops
        if fnmatch.fnmatch(loop.name, pattern)
        and not loop.name.startswith(("sat2", "formation.altitude"))
    ]
    if not is_full:
        # The pair is to stay on station, where no command meets its limit.
        still = {"accelerometer.linear_bias": (0.0,) * 3, "accelerometer.drift": 0.0}
        scenario = changed(scenario, {**still, "environment.density_scale": 0.0})
    return check(scenario, loops, flown.points[0].time_s + 6000 if flown else 86400.0)


def main() -> int:
    """Print each loop's flights, and exit with 1 if one contradicts its margin."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*")
    parser.add_argument("--random", type=int, default=0, help="so many draws of hardware")
    parser.add_argument("--loops", default="*")
    options = parser.parse_args()
    jobs = [(name, {}) for name in options.scenarios]
    jobs += [("nggm-inline", random_hardware(seed)) for seed in range(1, options.random + 1)]
    wrong = 0
    for name, settings in jobs:
        print(name, f"with hardware {settings['seed']}" if settings else "", flush=True)
        for line, agreed in fly_margins(name, settings, options.loops):
            wrong += not agreed
            print(f"  {line}{'' if agreed else '  WRONG'}", flush=True)
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
