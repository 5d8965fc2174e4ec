"""A satellite's body as an FMU, for `dragfree export --hosted --body`.

    pythonfmu build -f rigid_body.py

It flies in the field of a point-mass Earth, under a constant drag and a constant torque. The names
of its variables are all that dragfree needs to wire it and to start it.
"""

import numpy as np
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

GM, TICK_S = 3.986004415e14, 0.1
DISTURBANCE = np.array([-8e-4, 5e-5, 0, 2e-5, 1e-4, -3e-5])  # N and N m, in body axes
STATE = {"position": 3, "velocity": 3, "attitude": 4, "rate": 3}


def cross(a, b):
    return np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )


class RigidBody(Fmi2Slave):
    """The state starts at the parameters, and is then shown by the outputs."""

    def __init__(self, **options):
        super().__init__(**options)
        self.state, self.loads, self.mean, self.gained = (np.zeros(n) for n in (13, 6, 6, 6))
        self.true_mass, self.inertia = 1.0, np.zeros(9)
        parameter = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        given, shown = ({"causality": each} for each in (Fmi2Causality.input, Fmi2Causality.output))
        self.register_variable(Real("true_mass", **parameter))
        self.declare(self.inertia, "true_", {"inertia": 9}, parameter)
        self.declare(self.state, "start_", STATE, parameter)
        self.declare(self.loads, "", {"force": 3, "torque": 3}, given)
        self.declare(self.state, "true_", STATE, shown)
        self.declare(self.mean, "true_", {"acceleration": 3, "angular_acceleration": 3}, shown)

    def declare(self, array, prefix, sizes, kind):
        """Make a variable of each element of an array."""
        names = [f"{prefix}{name}[{k + 1}]" for name, size in sizes.items() for k in range(size)]
        for k, name in enumerate(names):
            get, put = (lambda k=k: array[k]), (lambda value, k=k: array.put(k, value))
            self.register_variable(Real(name, getter=get, setter=put, **kind), nested=False)

    def change(self, state):
        """Return the state's rate of change, and the linear and angular acceleration."""
        position, velocity, scalar, vector, rate = (
            state[:3],
            state[3:6],
            state[6],
            state[7:10],
            state[10:],
        )
        inertia, loads = self.inertia.reshape(3, 3), self.loads + DISTURBANCE
        linear = loads[:3] / self.true_mass
        angular = np.linalg.solve(inertia, loads[3:] - cross(rate, inertia @ rate))
        pushed = linear + 2 * cross(vector, scalar * linear + cross(vector, linear))
        gravity = -GM * position / (position @ position) ** 1.5
        turning = [-vector @ rate / 2], (scalar * rate + cross(vector, rate)) / 2
        change = np.concatenate([velocity, gravity + pushed, *turning, angular])
        return change, np.concatenate([linear, angular])

    def do_step(self, time, step):
        """Take one step by the midpoint rule. At the end of a tick, show its mean accelerations."""
        change, accelerations = self.change(self.state + self.change(self.state)[0] * step / 2)
        self.state += change * step
        self.gained += accelerations * step
        ticks = (time + step) / TICK_S
        if abs(ticks - round(ticks)) < 1e-6:
            self.mean[:], self.gained[:] = self.gained / TICK_S, 0
        return True
