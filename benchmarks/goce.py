"""GOCE's figures for docs/validation.md: Table 3, mode switches, torques and a drag surge.

python benchmarks/goce.py [spectra] [switches] [torques] [surge] [--seeds 3]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import cosim
from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master

CONTROLLERS = ("emc", "mpc", "hinf")
SHORT = {"gnc.calibration_start": 1000, "gnc.science_start": 2500}
UNTRIMMED = {
    "ion_thruster.misalignment": "0.5 deg",
    "spacecraft.centre_of_pressure": [-0.3, 0.01, 0.01],
    "spacecraft.dipole": [2, 2, 2],
    "thrusters.drift_corner": 1e-4,
}
"""The keys' defaults, which the built-in overrides."""


def run(**settings: object) -> cosim.Result:
    """Fly the built-in; only the verdicts and events outlive the call."""
    with tempfile.TemporaryDirectory() as folder:
        return cosim.run("goce", set=settings, out=Path(folder), report=False)


def every_tick(settings: dict, start_s: float, end_s: float, *ports: str) -> list[np.ndarray]:
    """Return outputs, named `member/port`, at 10 Hz."""
    system = planner.plan(load_scenario("goce", settings)).system
    probes = [Probe(*port.split("/")) for port in ports]
    with open_master(system, probes) as master:
        while master.tick < start_s * 10:
            master.advance(min(10000, round(start_s * 10) - master.tick))
        rows = master.advance(round((end_s - start_s) * 10))
        return [rows[probe].copy() for probe in probes]


def shown(values: object, scale: float = 1.0) -> str:
    """Format a row of numbers."""
    return " ".join(f"{value * scale:8.3g}" for value in np.ravel(values))


def spectra(seeds: range) -> None:
    """Print the worst bin from 5 mHz to 0.1 Hz in both modes, and all that does not pass."""
    pointing = [
        {
            "name": f"pointing.{k}",
            "signal": f"sat1/residual_acceleration[{k}]",
            "kind": "spectrum",
            "bound": 1.0,
            "band": [5e-3, 0.1],
            "start": 5000,
            "end": 68000,
        }
        for k in (1, 2, 3)
    ]
    print("um/s2/sqrt(Hz): pointing x, y, z | science x, y, z")
    for controller in CONTROLLERS:
        for seed in seeds:
            settings = {"seed": seed, "gnc.controller": controller, "requirement": pointing}
            verdicts = run(**settings).verdicts
            before = [verdicts[f"pointing.{k}"].value for k in (1, 2, 3)]
            after = [verdicts[f"sat1.linear_asd.{axis}"].value for axis in "xyz"]
            others = [f"{v.name} {v.value:.3g}" for v in verdicts.values() if v.verdict != "pass"]
            print(controller, seed, shown(before, 1e6), "|", shown(after, 1e6), *others, flush=True)


def switches(seeds: range) -> None:
    """Print the bias error, and the command's steps and the attitude's excursion at each switch."""
    ports = "gnc1/mode", "gnc1/torque_command", "sat1/attitude_error"
    biases = "gnc1/angular_bias_estimate", "sat1/angular_bias"
    for controller in CONTROLLERS:
        for seed in seeds:
            settings = {"seed": seed, "gnc.controller": controller}
            mode, torque, angle, found, true = every_tick(settings, 67000, 85000, *ports, *biases)
            print(controller, seed, "bias error, %:", shown(found[-1] / true[-1] - 1, 100))
            steps = np.abs(np.diff(torque, axis=0))
            # The mode is published at the end of the second in which it took effect.
            for tick in np.flatnonzero(np.diff(mode[:, 0])) - 9:
                before, after = (
                    np.sqrt(np.mean(steps[first : first + 10000] ** 2, axis=0))
                    for first in (tick - 10000, tick + 1000)
                )
                print(
                    f"  at {67000 + tick / 10:g} s: step over the new mode's RMS step",
                    shown(steps[tick] / after),
                    "| largest in 1 s",
                    shown(steps[tick : tick + 10].max(axis=0) / after),
                    "| new over old RMS",
                    shown(after / before),
                    "| moved, mrad",
                    shown(np.abs(angle[tick : tick + 50000] - angle[tick]).max(axis=0), 1e3),
                    flush=True,
                )


def torques(seeds: range) -> None:
    """Print the peak torques asked by each controller, then with each cause at its default."""
    cases = {
        f"{controller}, seed {seed}": {"gnc.controller": controller, "seed": seed}
        for controller in CONTROLLERS
        for seed in seeds
    }
    cases |= {f"default {key}": {key: value} for key, value in UNTRIMMED.items()}
    for name, settings in (cases | {"all four defaults": UNTRIMMED}).items():
        verdicts = run(**settings).verdicts.values()
        peaks = [verdict.value for verdict in verdicts if "torque_peak" in verdict.name]
        failed = sum(verdict.verdict != "pass" for verdict in verdicts)
        print(f"{name:40} {shown(peaks, 1e3)} mN m; {failed} not passed", flush=True)


def surge(_seeds: range) -> None:
    """Print what each controller does when drag grazes, and exceeds, the ion thruster's reach."""
    ports = "gnc1/force_command", "gnc1/saturated", "gnc1/overloaded_time"
    for factor in (1.95, 2.5):
        storm = {"kind": "storm", "start": 5000, "duration": 300, "ramp": 5}
        fault = [storm | {"factor": factor, "wind_factor": 1}]
        for controller in CONTROLLERS:
            settings = SHORT | {"gnc.controller": controller, "fault": fault}
            force, limited, overloaded, residual, bias = every_tick(
                settings, 5000, 5400, *ports, "sat1/residual_acceleration", "sat1/linear_bias"
            )
            error = residual[:, 0] + bias[:, 0]
            last = np.flatnonzero(np.abs(error) > 4e-7).max(initial=0)
            print(
                f"density x {factor}, {controller:4}: peak {shown(np.abs(force).max(axis=0), 1e3)}",
                f"mN, limit active {limited.sum() / 10:.1f} s,",
                f"overloaded {overloaded[-1, 0]:.1f} s,",
                f"lost {-error.sum() * 100:.4f} mm/s, last over 0.4 um/s2 at {last / 10:.1f} s",
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (spectra, switches, torques, surge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](range(1, arguments.seeds + 1))
