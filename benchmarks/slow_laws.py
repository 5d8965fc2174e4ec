"""Check the margins of laws that are slower than their slot, in flight and on the slot's plant.

python -m benchmarks.slow_laws [--slots SLOT ...] [--periods N ...]

Each law flies satellite 1 without noise. In science mode, its gain on one axis is put 1 dB inside
and 1 dB outside each gain margin under 40 dB, and the loop is kicked. It is stable if the
difference from a flight without the kick dies away. The law is also multiplied by the slot's
exported plant, and `control.margin` of that product is set beside the loop's margins.
"""

import argparse
import dataclasses
import math
import sys
from collections.abc import Iterator

import control
import numpy as np

from benchmarks.margins import dies_away
from cosim.linear.export import slot_plants
from cosim.linear.linearise import AXES
from cosim.planning.planner import load_scenario, with_laws
from cosim.planning.system import Member, Probe
from cosim.results.analysis import Loop
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import open_master
from cosim.simulation.operating_points import healthy_plan, silenced
from cosim.studies.analyse import find
from fmus.declaration import Task, Variable, bind, zeros
from fmus.onboard.slots import slots_of

SETTINGS = {"verdict.without": ["*_asd"]}
FLOWN_AXES = {"drag_free": ("x", "pitch"), "pointing": ("yaw",)}
START_S, CYCLES = 12000, 30


def law_for(slot: str, periods: int) -> control.TransferFunction:
    """Return an integrator or a PID, with less gain the longer its step."""
    s = control.tf("s")
    if slot == "drag_free":
        # By turns, the phase crosses over at half the law's rate and below it.
        gain, method = min(1.5, 7 / periods), ("backward_diff", "tustin")[periods % 2]
        return (gain / s).sample(0.1 * periods, method)
    rate = 0.3 / (periods + 4)
    pid = (rate * s**2 + rate**2 / 3 * s + rate**3 / 30) / s / (s / (8 * rate) + 1)
    return pid.sample(float(periods), "tustin")


def scaled(unit: Member, slot: str) -> Member:
    """Give a unit two inputs, which multiply and add to what the law in a slot reads."""
    model, error = unit.model, slots_of(unit.model)[slot].signals.error
    gain = Variable("gain", "1", "", (1.0,) * error.size)
    kick = Variable("kick", "1", "", zeros(error.size))
    place = [task.name for task in model.tasks].index(f"{slot}_law")
    step = bind(lambda error, gain, kick: gain * error + kick, error, gain, kick).into(error)
    tasks = list(model.tasks)
    tasks.insert(place, Task("scale", step, tasks[place].every))
    model = dataclasses.replace(model, inputs=(*model.inputs, gain, kick), tasks=tuple(tasks))
    return dataclasses.replace(unit, model=dataclasses.replace(model, recipe=None))


def critical_hz(loop: Loop, db: float) -> float:
    """Return the frequency at which the loop turns unstable with this change of gain."""
    return loop.frequency_hz[np.abs(1 + 10 ** (db / 20) * loop.response).argmin()]


def check(slot: str, periods: int) -> Iterator[tuple[str, bool]]:
    """Yield a line for each flown axis, and whether flights and plant agree with its margins."""
    law = law_for(slot, periods)
    scenario = with_laws(load_scenario("nggm-inline", SETTINGS), {f"sat1.{slot}": law})
    found = find(scenario)
    names = [f"sat1.{slot}.{axis}" for axis in FLOWN_AXES[slot]]
    loops = [loop for loop in found.loops if loop.name in names]
    plants = {plant.name: plant for plant in slot_plants(found.model, loops)}
    system = silenced(healthy_plan(scenario).system)
    unit = system.member("gnc", 1)
    members = tuple(scaled(m, slot) if m is unit else m for m in system.members)
    spec = slots_of(unit.model)[slot]
    probe = Probe(unit.name, spec.answer.name, round(law.dt / system.tick_s))
    with open_master(dataclasses.replace(system, members=members), [probe]) as master:
        master.advance(round(START_S / system.tick_s))
        saved = master.save_state()

        def fly(element: int, db: float, kick: float, steps: int) -> np.ndarray:
            master.load_state(saved)
            chosen = np.eye(spec.reads.size)[element]
            master.write(unit.name, {"gain": 10 ** (chosen * db / 20), "kick": kick * chosen})
            master.advance(probe.every)
            master.write(unit.name, {"kick": 0 * chosen})
            return master.advance(steps * probe.every)[probe][:, element].copy()

        for loop in loops:
            element = AXES[-spec.reads.size :].index(loop.axis)
            gain, phase, *_ = control.margin(law * plants[loop.name].to_control())
            misses = (
                phase - loop.phase_margin_deg,
                abs(20 * math.log10(gain)) - loop.least_gain_margin_db,
            )
            agreed = abs(misses[0]) < 1 and abs(misses[1]) < 0.3
            told = ["plant off by {:+.2f} deg and {:+.2f} dB".format(*misses)]
            for db in (db for db in loop.gain_margin_db if db is not None and abs(db) < 40):
                steps = round(CYCLES / critical_hz(loop, db) / law.dt)
                for side in (-1, 1):
                    change = db + math.copysign(1, db) * side
                    try:
                        kicked, left = (fly(element, change, k, steps) for k in (1e-9, 0))
                        is_stable = dies_away(kicked - left)
                    except Breakdown:
                        is_stable = False
                    agreed &= is_stable == (side < 0)
                    told.append(f"{change:+.1f} dB {'stable' if is_stable else 'NOT'}")
            yield f"{periods:2} periods, {loop.name:21} {', '.join(told)}", agreed


def main() -> int:
    """Print each law's checks, and exit with 1 if one contradicts its margins."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--slots", nargs="+", default=list(FLOWN_AXES), choices=FLOWN_AXES)
    parser.add_argument("--periods", nargs="+", type=int, default=range(1, 21))
    options, wrong = parser.parse_args(), 0
    for slot in options.slots:
        for periods in options.periods:
            for line, agreed in check(slot, periods):
                wrong += not agreed
                print(f"{line}{'' if agreed else '  WRONG'}", flush=True)
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
