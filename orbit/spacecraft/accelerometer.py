"""Linear and angular accelerometers, and their mounting. Vectors of six are linear, then angular.

The noise is the bowl of Canuto, Molano and Massotti (2010), eq. (11) and (12).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import casadi as ca

from orbit.maths.earth import EARTH_GM
from orbit.maths.symbols import Expr, clip, exponential, quantity
from orbit.spacecraft import body, noise
from orbit.spacecraft.body import TICK_S, Accelerations
from orbit.spacecraft.thrusters import lag_shares

SIX = (0,) * 6
DRIFT_DRAW_S = 60.0
"""The slow drift advances at this interval in every fidelity, so that one seed gives one drift."""
BOWL_LEVELS_OFF_HZ = 1e-7
UNLIMITED = 1e30
Pair: TypeAlias = tuple[Expr, Expr]
Triple: TypeAlias = tuple[Expr, Expr, Expr]


@dataclass(frozen=True)
class Accelerometer:
    """The second satellite of a pair has the opposite biases, the worst case for the formation."""

    linear_noise: Expr = quantity(1e-11, "m/s2/sqrt(Hz)", "Floor of the noise ASD", 0)
    angular_noise: Expr = quantity(5e-10, "rad/s2/sqrt(Hz)", "Floor of the noise ASD", 0)
    noise_corners: Expr = quantity(
        (1e-3, 0.3), "Hz", "The noise rises as 1/f below the first, f^2 above the second", 1e-6, 100
    )
    linear_bias: Expr = quantity(
        (1.2e-7,) * 3, "m/s2", "Of satellite 1; satellite 2 has minus this"
    )
    angular_bias: Expr = quantity(
        (1e-6, -1e-6, 1e-6), "rad/s2", "Of satellite 1, uncalibrated; satellite 2 has minus this"
    )
    drift: Expr = quantity(2e-8, "m/s2", "Standard deviation of the linear bias's slow drift", 0)
    drift_time: Expr = quantity(30 * 86400, "s", "Correlation time of that drift", 3600)
    scale_error: Expr = quantity(0.01, "1", "Standard deviation of each scale error", 0, 0.3)
    quadratic: Expr = quantity(
        0, "s2/m", "Each linear axis reads this times the square of its acceleration too", -1e4, 1e4
    )
    filter_corner: Expr = quantity(3, "Hz", "Of the second-order anti-alias filter", 0.01, 50)
    filter_damping: Expr = quantity(0.7, "1", "Of that filter", 0.1, 5)
    delay: Expr = quantity(
        0.1, "s", "Transmission delay; 0.1 s of it is the hand-over between FMUs", 0.1, 0.3
    )


@dataclass(frozen=True)
class Mounting:
    """The accelerometer's tilt, place and range. The flight software is told none of them."""

    misalignment: Expr = quantity(0, "rad", "Standard deviation of its axes, per axis", 0, 0.3)
    offset: Expr = quantity((0, 0, 0), "m", "From the nominal centre of mass", -10, 10)
    linear_range: Expr = quantity(UNLIMITED, "m/s2", "The reading saturates at this", 1e-12)
    angular_range: Expr = quantity(UNLIMITED, "rad/s2", "The reading saturates at this", 1e-12)


@dataclass(frozen=True)
class Drift:
    """Two first-order filters in series, which keep the drift out of the science band."""

    source: Expr = quantity((0, 0, 0), "m/s2", "Output of the first filter")
    value: Expr = quantity((0, 0, 0), "m/s2", "Drift of the linear bias")


@dataclass(frozen=True)
class Instrument:
    """The accelerometers as built, and their state."""

    scale: Expr = quantity(SIX, "1", "Measured over true acceleration")
    transition: Expr = quantity((0,) * 10, "1", "One step of the filter, 2 x 5 by column")
    ripple: Expr = quantity(0, "1", "Share of a steady transient that aliases into the reading")
    taps: Expr = quantity((1, 0, 0), "1", "Weights of the last three samples in the delay")
    last_input: Expr = quantity(SIX, "1", "Acceleration at the last step's end, but for its slope")
    filtered: Expr = quantity(SIX, "1", "Output of the filter")
    filtered_rate: Expr = quantity(SIX, "1", "Its derivative over the corner frequency")
    earlier: Expr = quantity(SIX, "1", "Output of the filter one step before")
    noise_memory: Expr = quantity(SIX, "1", "State of the 1/f noise", kind="noise")
    rim_draws: Expr = quantity(SIX * 2, "1", "The last two draws of the f^2 noise", kind="noise")


class Seat(NamedTuple):
    """The mounting as built. `tilt` is its misalignment in standard deviations."""

    mounting: Mounting
    craft: body.Spacecraft
    tilt: Expr

    @property
    def axes(self) -> Expr:
        """The body-from-accelerometer matrix."""
        return body.turned_axes(self.mounting.misalignment * self.tilt)

    def swing(self, angular: Expr, spin: body.Spin | None = None) -> Expr:
        """Return what the seat feels beyond the centre of mass, in m/s^2 and body axes.

        A `spin` adds the centripetal acceleration, less the gravity gradient's pull.
        """
        arm = body.from_centre_of_mass(self.craft, self.mounting.offset)
        if spin is None:
            return ca.cross(angular, arm)
        squared = ca.sumsqr(spin.position)
        stretched = 3 * ca.dot(arm, spin.position) / squared * spin.position - arm
        tidal = EARTH_GM / (squared * ca.sqrt(squared)) * stretched
        return ca.cross(angular, arm) + (ca.cross(spin.rate, ca.cross(spin.rate, arm)) - tidal)

    def felt(self, six: Expr, spin: body.Spin | None = None) -> Expr:
        """Return six accelerations of the centre of mass as they are at the seat, in its axes."""
        return ca.vec(self.axes.T @ ca.horzcat(six[:3] + self.swing(six[3:], spin), six[3:]))


class Reading(NamedTuple):
    """What the flight software gets, in body axes."""

    linear: Expr
    angular: Expr
    valid: Expr


def step_drift(drift: Drift, sensor: Accelerometer, draws: Expr) -> Drift:
    """Advance by `DRIFT_DRAW_S` with three normal draws."""
    eigenvalue = ca.exp(-DRIFT_DRAW_S / sensor.drift_time)
    # The second filter halves the variance of the first.
    kick = sensor.drift * ca.sqrt(2 * (1 - eigenvalue**2))
    return Drift(
        source=eigenvalue * drift.source + kick * draws,
        value=noise.low_pass(drift.value, drift.source, eigenvalue),
    )


def bias(sensor: Accelerometer, drift: Drift, leader: Expr, time: Expr = 0) -> Pair:
    """Return the true linear and angular bias of satellite 1 (`leader` 1) or 2 (`leader` 0).

    With the time, the drift glides towards its next draw, as steps would put a tone into the band.
    """
    sign, ahead = 2 * leader - 1, step_drift(drift, sensor, 0).value
    drifted = drift.value + ca.fmod(time, DRIFT_DRAW_S) / DRIFT_DRAW_S * (ahead - drift.value)
    return sign * sensor.linear_bias + drifted, sign * sensor.angular_bias


def floor_noise(memory: Expr, sensor: Accelerometer, draws: Expr, step_s: float) -> Pair:
    """Return the next memory, and normal draws with the bowl's rise towards low frequencies."""
    poles = (noise.pole(corner, step_s) for corner in (sensor.noise_corners[0], BOWL_LEVELS_OFF_HZ))
    return noise.drifting(memory, draws, *poles)


def build(state: Instrument, sensor: Accelerometer, lag_s: Expr, draws: Expr) -> Instrument:
    """Draw the six scale errors, and discretise the filter for the thrusters' lag."""
    corner = 2 * math.pi * sensor.filter_corner
    # States: output, its scaled rate, and the input's ramp, decaying part and rise in a step.
    dynamics = ca.blockcat(
        [
            [0, corner, 0, 0, 0],
            [-corner, -2 * sensor.filter_damping * corner, corner, corner, 0],
            [0, 0, 0, 0, 1 / TICK_S],
            [0, 0, 0, -1 / lag_s, 0],
            [0, 0, 0, 0, 0],
        ]
    )
    transition = exponential(dynamics * TICK_S)[:2, :]
    transition[:, 4] -= transition[:, 2] / 2  # The ramp passes its mean in the middle of the step.
    # A rising thrust reads as a smooth ramp of the same means would, but for this.
    steady = ca.solve(ca.DM.eye(2) - transition[:, :2], transition[:, 3:])[0, :]
    ripple = steady[0] + (1 - lag_shares(lag_s)[0]) * (steady[1] - lag_s / TICK_S)
    taps = clip(1 - ca.fabs(sensor.delay / TICK_S - ca.DM([1, 2, 3])), 0, 1)
    scale = 1 + sensor.scale_error * draws
    return replace(state, scale=scale, transition=transition, ripple=ripple, taps=taps)


def respond(
    state: Instrument, lag_s: Expr, seat: Seat | None, motion: Accelerations, smooth: bool
) -> tuple[Instrument, Expr, Expr]:
    """Return the linear response to a tick of the hub's accelerations, and its coupling.

    That is what the seat's offset and the thrust's ripple add to the centre of mass's response.
    Thrust is continuous, so any jump between ticks is that of loads which are held for a tick but
    really change smoothly. If `smooth` they go in as a ramp, as their staircase would alias.
    """
    (at_end, on_average), transient = lag_shares(lag_s), motion.transient
    settled, coupling = motion.hub - on_average * transient, state.ripple * transient[:3]
    if seat is not None:
        settled, transient = seat.felt(settled, motion.spin), seat.felt(transient)
        coupling += seat.swing(motion.hub[3:], motion.spin)
    rise = smooth * (settled + transient - state.last_input)
    inputs = ca.horzcat(state.filtered, state.filtered_rate, settled, transient, rise)
    filtered, rate = ca.horzsplit(inputs @ ca.reshape(state.transition, 2, 5).T)
    delayed = ca.horzcat(filtered, state.filtered, state.earlier) @ state.taps
    state = replace(state, filtered=filtered, filtered_rate=rate, earlier=state.filtered)
    return replace(state, last_input=settled + at_end * transient), state.scale * delayed, coupling


def read(
    state: Instrument, sensor: Accelerometer, sensed: Expr, bias: Pair, faults: Triple, draws: Expr
) -> tuple[Instrument, Reading, Pair]:
    """Add twelve draws of noise, the bias and the faults to the linear response.

    Also return the linear reading without bias, noise or faults, and its quadratic part, in m/s^2.
    """
    linear_offset, angular_offset, outage = faults
    memory, floor = floor_noise(state.noise_memory, sensor, draws[:6], TICK_S)
    last, before_last = state.rim_draws[:6], state.rim_draws[6:]
    weight = (2 * math.pi * sensor.noise_corners[1] * TICK_S) ** 2
    rim = 2 / (2 * weight) * (draws[6:] - 2 * last + before_last)
    density = ca.vertcat(ca.repmat(sensor.linear_noise, 3), ca.repmat(sensor.angular_noise, 3))
    noisy = noise.white_sigma(density, TICK_S) * (floor + rim)
    quadratic, valid = sensor.quadratic * sensed[:3] ** 2, 1 - outage
    noiseless = sensed[:3] + quadratic
    linear = noiseless + noisy[:3] + bias[0] + linear_offset
    angular = sensed[3:] + noisy[3:] + bias[1] + angular_offset
    state = replace(state, noise_memory=memory, rim_draws=ca.vertcat(draws[6:], last))
    return state, Reading(valid * linear, valid * angular, valid), (noiseless, quadratic)


def saturate(reading: Reading, mounting: Mounting) -> Reading:
    """Limit each axis, with its bias and noise. The sensor does not flag it."""
    return reading._replace(
        linear=clip(reading.linear, -mounting.linear_range, mounting.linear_range),
        angular=clip(reading.angular, -mounting.angular_range, mounting.angular_range),
    )


def compare(linear: Expr, parts: Triple, sensor: Accelerometer, leader: Expr, last: Pair) -> Triple:
    """Return a reading's noise, its whole error once calibrated, and the pair's difference.

    That is the leader's less the trailer's, from the `last` tick's errors, own and partner's.
    """
    (noiseless, quadratic, coupling), sign = parts, 2 * leader - 1
    noisy = linear - sign * sensor.linear_bias - noiseless
    return noisy, noisy + quadratic + coupling, sign * (last[0] - last[1])
