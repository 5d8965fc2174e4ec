"""Close the drag-free loops of the exported GNC unit around a small plant, with FMPy alone.

dragfree export nggm-inline --out exported
python bare_fmpy_loop.py exported/gnc1.fmu
"""

import shutil
import sys

import fmpy
import numpy as np

STEP_S = 0.1


def drag(time):
    """Return the disturbing acceleration: linear in m/s^2, then angular in rad/s^2."""
    return np.array([-15, 1, -1, 2, -1, 1]) * 1e-7 * (1 + 0.3 * np.sin(2 * np.pi * time / 500))


description = fmpy.read_model_description(sys.argv[1])
folder = fmpy.extract(sys.argv[1])
gnc = fmpy.instantiate_fmu(folder, description, "CoSimulation")


def port(name):
    """Return the value references of a scalar, or of name[1], name[2], ..."""
    return [v.valueReference for v in description.modelVariables if v.name.split("[")[0] == name]


gnc.setupExperiment(startTime=0.0)
gnc.enterInitializationMode()
gnc.exitInitializationMode()

# The plant is a rigid body with the mass, inertia and thrusters that the FMU was designed for.
positions = np.reshape(gnc.getReal(port("thrusters.positions")), (8, 3))
directions = np.reshape(gnc.getReal(port("thrusters.directions")), (8, 3))
masses = gnc.getReal(3 * port("spacecraft.mass") + port("spacecraft.inertia"))
effect = np.hstack([directions, np.cross(positions, directions)]) / masses

accelerometer = port("accelerometer_linear") + port("accelerometer_angular")
thrust_command = port("thrust_command")
gnc.setReal(port("accelerometer_valid"), [1.0])
times = STEP_S * np.arange(3000)
residual = np.zeros((len(times), 6))
for k, time in enumerate(times):
    residual[k] = drag(time) + gnc.getReal(thrust_command) @ effect
    gnc.setReal(accelerometer, residual[max(k - 1, 0)])  # the sensor is one step late
    gnc.doStep(time, STEP_S)

gnc.terminate()
gnc.freeInstance()
shutil.rmtree(folder, ignore_errors=True)

settled = times >= 60
open_loop = np.sqrt(np.mean(drag(times[settled, None]) ** 2, axis=0))
closed_loop = np.sqrt(np.mean(residual[settled] ** 2, axis=0))
print("axis   RMS drag   RMS residual")
for row in zip(["x", "y", "z", "roll", "pitch", "yaw"], open_loop, closed_loop, strict=True):
    print("{:5}  {:.2e}   {:.2e}".format(*row))
