"""Hunt for broken designs that pass: fly scenarios that each have one random key pushed far out.

python benchmarks/hunt.py [--runs N] [--seed N] [--out FILE.jsonl]

Each run that passes is checked again without the verdicts' code: SciPy's spectrum and NumPy's peak
of the full-rate signals, the thrust against its limits, the propellant against the tank, the mode,
and python-control's margins of each loop. Runs that the file already holds are not flown again.
The exit status is 1 if any broken design passed.
"""

import argparse
import collections
import json
import math
import signal
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import control
import numpy as np
from scipy.signal import welch

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.scenario import Key, Scenario
from cosim.studies.analyse import find

BASES = {
    "nggm-inline": (0.5, {}),
    "nggm-pendulum": (0.05, {}),
    "nggm-2032": (0.05, {}),
    "goce": (0.2, {}),
    "goce-flown": (0.08, {"duration": "2 d"}),
    "nggm-10-years": (0.12, {"duration": "20 d"}),
}
"""The share of the runs that start from each built-in, and what shortens it."""
NOT_THE_DESIGN = ("duration", "seed", "record.", "verdict.", "analysis.", "supervision.")
IN_USE = {
    "mpc": {"gnc.controller": "mpc"},
    "hinf": {"gnc.controller": "hinf"},
    "torquers": {"torquers.fitted": True},
    "magnetometer": {"torquers.fitted": True},
}
"""What a key of these tables needs before it has any effect."""
USUAL = {"spacecraft.propellant": 0.1, "environment.f107": 140.0, "environment.ap": 15.0}
"""Values to push from, for keys that are zero or unset by default."""
SIGNALS = ("residual_acceleration", "angular_acceleration", "attitude_error", "formation_error")
SIGNALS += ("thrust", "propellant", "mode", "force_demand", "torque_demand")
SCIENCE_MODE = 2
MOST_CPU_S = 30
"""An unstable MPC solves its whole program at every tick, which would take many minutes a day."""
MOST_TIME_AT_LIMIT = 0.01
SPECTRUM_OVER = 1.1
"""SciPy's estimate scatters too, so it must be this far over the bound."""


class TooSlowError(Exception):
    """A flight has used up its CPU time."""


def give_up(*_: object) -> None:
    """End the flight whose timer has run out."""
    raise TooSlowError


def draw(seed: int, number: int) -> tuple[str, str, object]:
    """Return the built-in, the key and its value for one run."""
    random = np.random.default_rng([seed, number])
    base = str(random.choice(list(BASES), p=[share for share, _ in BASES.values()]))
    scenario = load_scenario(base)
    keys = sorted(
        name
        for name, key in scenario.declared.items()
        if key.kind in ("quantity", "flag") or name == "gnc.formation"
        if not name.startswith(NOT_THE_DESIGN)
    )
    while True:
        name = keys[random.integers(len(keys))]
        value = pushed(scenario.declared[name], scenario[name], random)
        try:
            if load_scenario(base, {name: value})[name] != scenario[name]:
                return base, name, value
        except cosim.InputError:
            continue


def pushed(key: Key, value: object, random: np.random.Generator) -> object:
    """Return a value 3 to 300 times larger or smaller, within the key's limits."""
    if key.kind == "flag":
        return not value
    if key.kind == "choice":
        return str(random.choice(key.choices))
    factor = 10 ** (random.choice([-1, 1], p=[0.3, 0.7]) * random.uniform(0.5, 2.5))
    usual = np.asarray(value or USUAL.get(key.name, 0.0), dtype=float)
    if not usual.any():
        limit = random.choice([x for x in (key.minimum, key.maximum) if 0 < abs(x) < math.inf] or 1)
        usual, factor = usual + (limit or 10.0), 10 ** random.uniform(-2, 0)
    far = usual * factor
    if key.name == "orbit.altitude":
        far = usual * random.uniform(0.6, 0.95)  # A third of it is no orbit.
    return np.clip(far, key.minimum, key.maximum).tolist()


def broken_signals(run: cosim.Result) -> Iterator[str]:
    """Hold the recorded signals to the bound of each requirement on them."""
    for verdict in run.verdicts.values():
        if verdict.kind not in ("peak", "spectrum") or verdict.signal not in run:
            continue
        if verdict.name.endswith("science_mode"):
            continue  # `broken_vehicle` reads the mode.
        rows = run.signal(verdict.signal, start=verdict.window_s[0])
        values = rows.values.reshape(len(rows), -1)[:, verdict.element or 0]
        if verdict.band_hz is None:
            share = np.abs(values).max() / verdict.bound
        else:
            rate = 1 / (rows.time[1] - rows.time[0])
            frequency, power = welch(values, rate, "hann", round(1e4 * rate), detrend="linear")
            edges = np.geomspace(*verdict.band_hz, 11 if verdict.band_hz[1] > 0.01 else 4)
            lines = np.histogram(frequency, edges)[0]
            density = np.sqrt(np.histogram(frequency, edges, weights=power)[0] / lines)
            share = density.max() / verdict.bound / SPECTRUM_OVER
        if not share <= 1:
            yield f"signal: {verdict.name} is {share:.3g} times over"


def broken_vehicle(run: cosim.Result, scenario: Scenario) -> Iterator[str]:
    """Look at each satellite's thrust, tank and mode after settling."""
    settled_s = run.summary["settled_s"]
    most = [scenario.get("thrusters.maximum", math.inf), scenario.get("ion_thruster.maximum")]
    for plant in run.members("plant"):
        thrust = run.signal(f"{plant}/thrust", start=settled_s)
        values = thrust.values.reshape(len(thrust), -1)
        limits = np.zeros(values.shape[1]) + np.max(most[0])
        limits[-1] = most[1] or limits[-1]
        # The true thrust carries a scale error of a few per cent.
        if (share := np.mean((values > 0.93 * limits).any(axis=1))) > MOST_TIME_AT_LIMIT:
            yield f"saturation: {plant} has a thruster at its maximum {share:.1%} of the time"
        used, tank = run[f"{plant}/propellant"].values[-1], scenario["spacecraft.propellant"]
        if tank and used >= 0.999 * tank:
            yield f"tank: {plant} used {used:.3g} of {tank:.3g} kg"
    for unit in run.members("gnc"):
        if f"{unit}/mode" in run:
            modes = set(run.signal(f"{unit}/mode", start=settled_s).values.tolist())
            if modes != {SCIENCE_MODE}:
                yield f"mode: {unit} was in {sorted(modes)}"


def broken_loops(scenario: Scenario) -> Iterator[str]:
    """Take each loop's margins from its frequency response, with python-control."""
    for switch, open_loop in (("gnc.drag_free", False), ("gnc.formation", "off")):
        if scenario.get(switch) == open_loop:
            yield f"margins: {switch} opens a loop"
    # Without spectral requirements there are no budgets to work out, which takes most of the time.
    spectral = [each.name for each in plan(scenario).requirements if each.band]
    try:
        loops = find(load_scenario(scenario, {"verdict.without": spectral})).loops
    except (cosim.InputError, cosim.RunError) as error:
        yield f"margins: there is no linear model: {str(error).splitlines()[0]}"
        return
    for loop in loops:
        data = control.frd(loop.response, 2 * np.pi * loop.frequency_hz)
        gains, phases, *_ = control.stability_margins(data, returnall=True)
        gain_db = np.abs(20 * np.log10(gains)).min(initial=np.inf)
        phase = np.abs(phases).min(initial=np.inf)
        # The tolerances allow for the interpolation between frequencies.
        if not loop.stable or phase < 29.5 or gain_db < 5.9:
            state = f"has {phase:.1f} deg and {gain_db:.1f} dB" if loop.stable else "is unstable"
            yield f"margins: {loop.name} {state}"


def fly(base: str, name: str, value: object, folder: Path) -> dict[str, object]:
    """Return the verdict on one design and, if it passed, what the separate checks find."""
    try:
        declared, needed = load_scenario(base).declared, IN_USE.get(name.split(".")[0], {})
        needed = {key: setting for key, setting in needed.items() if key in declared}
        scenario = load_scenario(base, {**BASES[base][1], **needed, name: value})
        recording = {}
        if scenario["fidelity"] == "full":
            outputs = plan(scenario).system.members
            ports = [f"{m.name}/{port.name}" for m in outputs for port in m.model.outputs]
            wanted = [port for port in ports if port.partition("/")[2] in SIGNALS]
            recording = {"record.step": 0.1, "record.signals": wanted}
        signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S)
        run = cosim.run(scenario, set=recording, out=folder / "run", report=False)
    except cosim.InputError as error:
        return {"verdict": "refused", "why": [str(error).splitlines()[0]], "broken": []}
    except TooSlowError:
        return {"verdict": "given up", "why": [], "broken": []}
    except cosim.RunError as error:
        return {"verdict": "broke", "why": [str(error).splitlines()[0]], "broken": []}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    why = [name for name, verdict in run.verdicts.items() if verdict.verdict != "pass"]
    broken = []
    if run.exit_status == 0 and run.passed:
        broken = [*broken_signals(run), *broken_vehicle(run, scenario)]
        broken += broken_loops(scenario)
    notes = [*run.warnings, *{event.text for event in run.events if event.kind == "finding"}]
    return {"verdict": run.verdict, "why": why, "broken": broken, "notes": notes}


def main() -> int:
    """Fly the runs that the file lacks, and print the tally and each false pass."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("hunt.jsonl"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, give_up)
    options.out.touch()
    rows = [json.loads(line) for line in options.out.read_text("utf-8").splitlines()]
    flown = {(row["seed"], row["number"]) for row in rows}
    for number in range(options.runs):
        if (options.seed, number) not in flown:
            base, name, value = draw(options.seed, number)
            row = {"seed": options.seed, "number": number, "base": base, "key": name}
            with tempfile.TemporaryDirectory() as folder:
                rows.append(row | {"value": value} | fly(base, name, value, Path(folder)))
            with options.out.open("a", encoding="utf-8") as file:
                print(json.dumps(rows[-1]), file=file)
    print(dict(collections.Counter(row["verdict"] for row in rows)))
    false_passes = [row for row in rows if row["broken"]]
    for row in false_passes:
        print(f"{row['base']} with {row['key']} = {row['value']}: {'; '.join(row['broken'][:3])}")
    print(f"{len(false_passes)} broken designs passed, of {len(rows)}.")
    return int(bool(false_passes))


if __name__ == "__main__":
    raise SystemExit(main())
