"""A GNC unit of PID loops in plain NumPy.

dragfree run nggm-inline --replace gnc1=pid_controller.py
"""

import numpy as np

from fmus import Controller


class Pid(Controller):
    """An integral loop on the accelerometers, around which a PID holds the attitude."""

    integral_gain = 1.5  # 1/s
    first_bandwidth = 0.02  # rad/s, while the errors of the start are caught
    last_bandwidths = (0.005, 0.04, 0.04)  # rad/s, of roll, pitch and yaw

    def start(self, parameters):
        """Invert the thrusters' nominal effect, and start from rest."""
        positions = parameters["thrusters.positions"].reshape(8, 3)
        directions = parameters["thrusters.directions"].reshape(8, 3)
        masses = np.r_[[parameters["spacecraft.mass"]] * 3, parameters["spacecraft.inertia"]]
        self.effect = np.hstack([directions, np.cross(positions, directions)]) / masses
        self.allocation = np.linalg.pinv(self.effect)
        self.limits = parameters["thrusters.minimum"], parameters["thrusters.maximum"]
        self.period = parameters["period"]
        self.demand, self.reference = np.zeros((2, 6))
        self.angle, self.rate, self.integral = np.zeros((3, 3))
        self.last_fix = None

    def step(self, time, inputs):
        """Drive the measured acceleration to the reference."""
        if inputs.gnss_time != self.last_fix and inputs.star_tracker_valid and inputs.link_valid:
            self.point(time, inputs)
        if inputs.accelerometer_valid:
            measured = np.concatenate([inputs.accelerometer_linear, inputs.accelerometer_angular])
            self.demand += self.integral_gain * self.period * (self.reference - measured)
        # Equal thrust on a tetrad has no effect, so lift each until all four push.
        tetrads = (self.demand @ self.allocation).reshape(2, 4)
        thrust = (tetrads - tetrads.min(axis=1, keepdims=True) + self.limits[0]).ravel()
        if thrust.max() > self.limits[1]:
            thrust *= self.limits[1] / thrust.max()
            self.demand = thrust @ self.effect  # against wind-up
        return {"thrust_command": thrust}

    def point(self, time, inputs):
        """Once a second, turn the attitude error into a reference of angular acceleration."""
        error = attitude_error(inputs)
        if self.last_fix is None:
            self.angle = error
        self.last_fix = inputs.gnss_time
        blend = np.clip(time / 2000 - 1, 0, 1)
        w = (1 - blend) * self.first_bandwidth + blend * np.array(self.last_bandwidths)
        # A second-order filter gives the angle and its rate; the PID has three poles at -w.
        self.rate += 36 * w**2 * (error - self.angle) - 12 * w * self.rate
        self.angle += self.rate
        self.integral += w**3 * self.angle
        self.reference[3:] = -(3 * w**2 * self.angle + 3 * w * self.rate + self.integral)


def attitude_error(inputs):
    """Return roll, pitch and yaw in rad: from the orbital plane, and from the partner's line."""
    scalar, vector = inputs.star_tracker_attitude[0], inputs.star_tracker_attitude[1:]

    def in_body(v):
        v = v / np.linalg.norm(v)
        return v + 2 * np.cross(vector, np.cross(vector, v) - scalar * v)

    roll = in_body(inputs.gnss_position)[1]
    if inputs.tilt_valid:
        return np.r_[roll, inputs.tilt]
    partner = inputs.link_position + inputs.link_velocity * (inputs.gnss_time - inputs.link_time)
    line = in_body(partner - inputs.gnss_position)
    return np.array([roll, line[2] / line[0], -line[1] / line[0]])
