"""Export the standalone environment, and fly it in FMPy on an orbit 20 km lower than its own.

python benchmarks/standalone.py [--days 30] [--epoch 2024-05-01]
"""

import argparse
import tempfile
from pathlib import Path

import fmpy
import numpy as np
from fmpy.fmi2 import FMU2Slave

import cosim
from cosim.planning.planner import load_scenario, plan
from fmus.toolchain.machine import Machine
from orbit.maths.path import predict

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--days", type=int, default=30)
parser.add_argument("--epoch", default="2024-05-01")
options = parser.parse_args()
settings, steps = {"epoch": options.epoch, "duration": f"{options.days} d"}, 8640 * options.days

lower = plan(load_scenario("nggm-inline", settings | {"orbit.altitude": "325 km"})).system
member = next(member for member in lower.members if member.name == "environment1")
start = [*member.parameters["start_position"], *member.parameters["start_velocity"]]
track = predict(start, (0, 0, 1), [0.0] + [10.0] * (steps - 1)).T
ours = Machine(member.model)
for name, value in member.parameters.items():
    ours[name] = value
ours["with_harmonics"] = 0  # The track has J2 alone.
ours.initialize()

with tempfile.TemporaryDirectory() as folder:
    cosim.export("nggm-inline", out=folder, standalone=True, set=settings)
    for file in sorted(Path(folder).iterdir()):
        print(f"{file.name:18}{file.stat().st_size / 1e6:6.1f} MB")
    unpacked = Path(fmpy.extract(Path(folder, "environment1.fmu"), Path(folder, "unpacked")))
    print(f"unpacked {sum(p.stat().st_size for p in unpacked.rglob('*')) / 1e6:.1f} MB")
    description = fmpy.read_model_description(unpacked)
    theirs = FMU2Slave(
        guid=description.guid, unzipDirectory=unpacked, modelIdentifier="environment1"
    )
    inputs = [v.valueReference for v in description.modelVariables if v.causality == "input"]
    output = [v.valueReference for v in description.modelVariables if v.name == "density"]
    theirs.instantiate()
    theirs.setupExperiment()
    theirs.enterInitializationMode()
    theirs.exitInitializationMode()
    miss = np.empty(steps)
    for count, state in enumerate(track.tolist()):
        interval, path = [10.0 * count, 1.0], state + [0.0] * 6
        ours.views["path_interval"][:], ours.views["path_polynomial"][:] = interval, path
        ours.step()
        theirs.setReal(inputs, interval + path)
        theirs.doStep(10.0 * count, 10.0)
        miss[count] = theirs.getReal(output)[0] / ours.views["density"][0] - 1
    theirs.freeInstance()
daily = np.sqrt(np.mean(miss.reshape(options.days, -1) ** 2, axis=1))
print(
    f"density: {np.sqrt(np.mean(miss**2)):.2%} RMS, {daily.max():.2%} on the worst day, "
    f"{np.abs(miss).max():.2%} at most"
)
