"""A new sensor with noise, a fault and a noise curve, and a mission that carries it.

python examples/horizon_sensor.py OUT
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cosim
from cosim.planning import catalogue
from cosim.planning.missions import nggm
from fmus.declaration import NOISE, Group, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, NoiseCurve, Part, at_fix, fix_output, outage
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, quantity
from orbit.spacecraft.body import Motion
from orbit.spacecraft.navigation import FIX_S, Sample
from orbit.spacecraft.noise import white_sigma


@dataclass(frozen=True)
class Settings:
    """Each field becomes a parameter of the FMU, and a key under `[horizon_sensor]`."""

    noise: Expr = quantity(1e-3, "rad/sqrt(Hz)", "White noise ASD", 0)


def read_nadir(sensor: Settings, motion: Motion, silenced: Expr, draws: Expr) -> Sample:
    """Measure the x and y parts of the unit vector to the Earth's centre, in body axes."""
    nadir = quaternion.to_matrix(motion.attitude).T @ frames.unit(-motion.position)
    valid = 1 - silenced
    return Sample(valid * (nadir[:2] + white_sigma(sensor.noise, FIX_S) * draws), valid)


class HorizonSensor(Device):
    """It finds the nadir once a second."""

    def declare(self) -> Iterator[Part]:
        """Yield its keys, ports, task, fault and noise curve."""
        settings, silent = Group("horizon_sensor", Settings()), outage("horizon")
        ports = Sample(
            fix_output("nadir", "rad", "Measured, body axes", zeros(2), record="sample"),
            fix_output("nadir_valid", "1", "1 while it delivers", record="sample", kind="flag"),
        )
        curve = NoiseCurve("horizon_sensor.noise", "ASD of the noise", *ports)
        yield Part(parameters=(settings,), outputs=ports, faults=(silent,), curves=(curve,))
        read = bind(read_nadir, settings.variables, truth.MOTION.variables, silent.port, NOISE)
        yield at_fix("read_nadir", read.into(ports), (curve.formula, 2))


MISSION = replace(nggm.FULL, devices=(*nggm.FULL.devices, HorizonSensor()))

if __name__ == "__main__":
    catalogue.MISSIONS["nggm-horizon", "full"] = MISSION
    fault = {"kind": "outage", "target": "sat1.horizon", "start": "1 min", "duration": "30 s"}
    settings = {"mission": "nggm-horizon", "fault": [fault]}
    result = cosim.run("nggm-inline", duration="5 min", set=settings, out=sys.argv[1])
    print(result["sat1/nadir_valid"].values.mean())
