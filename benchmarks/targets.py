"""The figures of docs/performance.md: what the GNC units need on the emulated processors.

python benchmarks/targets.py [--targets leon3 cortex-m7 riscv64] [--only mpc]
"""

import argparse
import tempfile

import cosim

EARLY = {"gnc.calibration_start": 200, "gnc.science_start": 400, "monitors.calibration_time": 150}
MPC = EARLY | {"gnc.controller": "mpc"}
STORM = {"kind": "storm", "start": 450, "duration": 60, "factor": 4, "wind_factor": 3, "ramp": 20}
TIGHT = {"mpc.soft_limits": True, "mpc.linear_limit": [1e-9] * 3, "mpc.angular_limit": [1e-9] * 3}
CASES = {
    "nggm": ("nggm-inline", 600, {}),
    "goce, mpc in a storm": ("goce", 600, MPC | {"fault": [STORM]}),
    "goce, mpc with all four plants on soft limits": ("goce", 410, MPC | TIGHT),
}
FIGURES = "instructions_mean", "instructions_peak", "stack", "memory", "code"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", default=["leon3", "cortex-m7", "riscv64"])
    parser.add_argument("--only", default="", help="a part of the names of the cases to fly")
    options = parser.parse_args()
    for name, (scenario, duration, settings) in CASES.items():
        for target in options.targets if options.only in name else ():
            with tempfile.TemporaryDirectory() as out:
                run = cosim.run(
                    scenario, duration=duration, set=settings, target=target, out=out, report=False
                )
                figures = (f"{f} {run.figures[f'gnc1.{f}'].value:,.0f}" for f in FIGURES)
                print(name, target, *figures, run.verdicts["gnc1.processor_load"], sep="; ")
