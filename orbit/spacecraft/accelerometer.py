"""Linear and angular accelerometers, and their mounting. Vectors of six are linear, then angular.

The noise is the bowl of Canuto, Molano and Massotti (2010), eq. (11) and (12).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.earth import EARTH_GM
from orbit.maths.symbols import Expr, clip, exponential, quantity
from orbit.spacecraft import body, noise

SIX = (0,) * 6
DRIFT_DRAW_S = 60.0
"""The slow drift advances at this interval in every fidelity, so that one seed gives one drift."""
BOWL_LEVELS_OFF_HZ = 1e-7
UNLIMITED = 1e30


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
class Drift:
    """Two first-order filters in series, which keep the drift out of the science band."""

    source: Expr = quantity((0, 0, 0), "m/s2", "Output of the first filter")
    value: Expr = quantity((0, 0, 0), "m/s2", "Drift of the linear bias")


@dataclass(frozen=True)
class Instrument:
    """The accelerometers as built, and their state."""

    scale: Expr = quantity(SIX, "1", "Measured over true acceleration")
    transition: Expr = quantity((0,) * 10, "1", "One step of the filter, 2 x 5 by column")
    remaining: Expr = quantity(0, "1", "Share of the thrusters' transient that outlasts a step")
    ripple: Expr = quantity(0, "1", "Share of a steady transient that aliases into the reading")
    last_input: Expr = quantity(
        SIX, "1", "Acceleration at the end of the last step, but for its slope"
    )
    poles: Expr = quantity((0, 0), "1", "Eigenvalues of the noise's rise and levelling")
    rim: Expr = quantity(0, "1", "Weight of the second difference in the noise")
    taps: Expr = quantity((1, 0, 0), "1", "Weights of the last three samples in the delay")
    filtered: Expr = quantity(SIX, "1", "Output of the filter")
    filtered_rate: Expr = quantity(SIX, "1", "Its derivative over the corner frequency")
    earlier: Expr = quantity(SIX, "1", "Output of the filter one step before")
    noise_memory: Expr = quantity(SIX, "1", "State of the 1/f noise", kind="noise")
    rim_draws: Expr = quantity(SIX * 2, "1", "The last two draws of the f^2 noise", kind="noise")


class Reading(NamedTuple):
    """What the flight software gets, in body axes."""

    linear: Expr
    angular: Expr
    valid: Expr


class Response(NamedTuple):
    """Parts of the linear reading, in m/s2."""

    noiseless: Expr
    """All of it but noise, drift and faults."""
    quadratic: Expr
    coupling: Expr
    """What the seat's offset and the ripple of the thrust add to that of the centre of mass."""


class Errors(NamedTuple):
    """Of the linear reading, in m/s2, once bias, scales, axes and delay are known exactly."""

    noise: Expr
    whole: Expr
    relative: Expr
    """The leader's less the trailer's, a tick earlier."""


class Faults(NamedTuple):
    """Offsets that add to the readings, and 1 for an outage."""

    linear_offset: Expr
    angular_offset: Expr
    outage: Expr


def step_drift(drift: Drift, sensor: Accelerometer, draws: Expr) -> Drift:
    """Advance by `DRIFT_DRAW_S` with three normal draws."""
    eigenvalue = ca.exp(-DRIFT_DRAW_S / sensor.drift_time)
    # The second filter halves the variance of the first.
    kick = sensor.drift * ca.sqrt(2 * (1 - eigenvalue**2))
    return Drift(
        source=eigenvalue * drift.source + kick * draws,
        value=noise.low_pass(drift.value, drift.source, eigenvalue),
    )


def bias(sensor: Accelerometer, drift: Drift, leader: Expr) -> tuple[Expr, Expr]:
    """Return the true linear and angular bias of satellite 1 (`leader` 1) or 2 (`leader` 0)."""
    sign = 2 * leader - 1
    return sign * sensor.linear_bias + drift.value, sign * sensor.angular_bias


def gliding_bias(
    sensor: Accelerometer, drift: Drift, leader: Expr, time: Expr
) -> tuple[Expr, Expr]:
    """Return `bias` on its way to the next draw's, as steps would put a tone into the band."""
    ahead = step_drift(drift, sensor, 0).value
    share = ca.fmod(time, DRIFT_DRAW_S) / DRIFT_DRAW_S
    return bias(sensor, replace(drift, value=drift.value + share * (ahead - drift.value)), leader)


def build_instrument(
    state: Instrument, sensor: Accelerometer, thrust_lag_s: Expr, draws: Expr, step_s: float
) -> Instrument:
    """Draw the six scale errors, and discretise the filter for the input that `measure` takes."""
    corner = 2 * math.pi * sensor.filter_corner
    # States: output, its scaled rate, and the input's ramp, decaying part and rise in a step.
    dynamics = ca.blockcat(
        [
            [0, corner, 0, 0, 0],
            [-corner, -2 * sensor.filter_damping * corner, corner, corner, 0],
            [0, 0, 0, 0, 1 / step_s],
            [0, 0, 0, -1 / thrust_lag_s, 0],
            [0, 0, 0, 0, 0],
        ]
    )
    transition, remaining = exponential(dynamics * step_s)[:2, :], ca.exp(-step_s / thrust_lag_s)
    transition[:, 4] -= transition[:, 2] / 2  # The ramp passes its mean in the middle of the step.
    # A rising thrust reads as a smooth ramp of the same means would, but for this.
    steady = ca.solve(ca.DM.eye(2) - transition[:, :2], transition[:, 3:])[0, :]
    ripple = steady[0] + (1 - remaining) * (steady[1] - thrust_lag_s / step_s)
    extra_steps = sensor.delay / step_s - 1
    return replace(
        state,
        scale=1 + sensor.scale_error * draws,
        transition=ca.vec(transition),
        remaining=remaining,
        ripple=ripple,
        poles=noise.pole(ca.vertcat(sensor.noise_corners[0], BOWL_LEVELS_OFF_HZ), step_s),
        rim=1 / (2 * math.pi * sensor.noise_corners[1] * step_s) ** 2,
        taps=clip(1 - ca.fabs(extra_steps - ca.DM([0, 1, 2])), 0, 1),
    )


def measure(
    state: Instrument,
    sensor: Accelerometer,
    settled: Expr,
    transient: Expr,
    draws: Expr,
    step_s: float,
    smooth: bool,
) -> tuple[Instrument, Expr, Expr]:
    """Return the linear response to a step of settled + transient * exp(-t / lag), and the noise.

    Thrust is continuous, so any jump between steps is that of loads which are held for a step but
    really change smoothly. If `smooth` they go in as a ramp, as their staircase would alias.
    It takes twelve normal draws. The noise joins after the filter.
    """
    rise = smooth * (settled + transient - state.last_input)
    inputs = ca.horzcat(state.filtered, state.filtered_rate, settled, transient, rise)
    advanced = inputs @ ca.reshape(state.transition, 2, 5).T
    delayed = ca.horzcat(advanced[:, 0], state.filtered, state.earlier) @ state.taps

    memory, floor = noise.drifting(state.noise_memory, draws[:6], state.poles[0], state.poles[1])
    last, before_last = state.rim_draws[:6], state.rim_draws[6:]
    rim = state.rim * (draws[6:] - 2 * last + before_last)
    density = ca.vertcat(ca.repmat(sensor.linear_noise, 3), ca.repmat(sensor.angular_noise, 3))
    state = replace(
        state,
        filtered=advanced[:, 0],
        filtered_rate=advanced[:, 1],
        earlier=state.filtered,
        last_input=settled + state.remaining * transient,
        noise_memory=memory,
        rim_draws=ca.vertcat(draws[6:], last),
    )
    return state, state.scale * delayed, noise.white_sigma(density, step_s) * (floor + rim)


@dataclass(frozen=True)
class Mounting:
    """The accelerometer's tilt, place and range. The flight software is told none of them."""

    misalignment: Expr = quantity(0, "rad", "Standard deviation of its axes, per axis", 0, 0.3)
    offset: Expr = quantity((0, 0, 0), "m", "From the nominal centre of mass", -10, 10)
    linear_range: Expr = quantity(UNLIMITED, "m/s2", "The reading saturates at this", 1e-12)
    angular_range: Expr = quantity(UNLIMITED, "rad/s2", "The reading saturates at this", 1e-12)


@dataclass(frozen=True)
class Seat:
    """The mounting as built."""

    axes: Expr = quantity((0,) * 9, "1", "Body-from-accelerometer matrix, by column")
    arm: Expr = quantity((0, 0, 0), "m", "From the true centre of mass")


def mount(mounting: Mounting, craft: body.Spacecraft, draws: Expr) -> Seat:
    """Draw the misalignment from three normal draws."""
    axes = quaternion.to_matrix(quaternion.from_rotation(mounting.misalignment * draws))
    return Seat(ca.vec(axes), body.from_centre_of_mass(craft, mounting.offset))


def carried(seat: Seat, spin: body.Spin) -> Expr:
    """Return the centripetal acceleration of the seat, less the gravity gradient's pull there."""
    squared = ca.sumsqr(spin.position)
    stretched = 3 * ca.dot(seat.arm, spin.position) / squared * spin.position - seat.arm
    tidal = EARTH_GM / (squared * ca.sqrt(squared)) * stretched
    return ca.cross(spin.rate, ca.cross(spin.rate, seat.arm)) - tidal


def at_seat(seat: Seat, acceleration: Expr, spin: body.Spin | None = None) -> Expr:
    """Return six accelerations of the centre of mass as they are at the seat, in its axes."""
    linear = acceleration[:3] + ca.cross(acceleration[3:], seat.arm)
    if spin is not None:
        linear += carried(seat, spin)
    return ca.vec(ca.reshape(seat.axes, 3, 3).T @ ca.horzcat(linear, acceleration[3:]))


def saturate(reading: Reading, mounting: Mounting) -> Reading:
    """Limit each axis, with its bias and noise. The sensor does not flag it."""
    return reading._replace(
        linear=clip(reading.linear, -mounting.linear_range, mounting.linear_range),
        angular=clip(reading.angular, -mounting.angular_range, mounting.angular_range),
    )


def read(
    state: Instrument,
    sensor: Accelerometer,
    seat: Seat | None,
    motion: body.Accelerations,
    spin: body.Spin,
    bias: tuple[Expr, Expr],
    faults: Faults,
    draws: Expr,
    step_s: float,
    smooth: bool,
) -> tuple[Instrument, Reading, Response]:
    """Measure the hub's accelerations over one tick, with twelve normal draws."""
    settled, transient = motion.hub - motion.transient_share * motion.transient, motion.transient
    coupling = state.ripple * transient[:3]
    if seat is not None:
        settled, transient = at_seat(seat, settled, spin), at_seat(seat, transient)
        coupling += ca.cross(motion.hub[3:], seat.arm) + carried(seat, spin)
    state, sensed, noisy = measure(state, sensor, settled, transient, draws, step_s, smooth)
    quadratic, valid = sensor.quadratic * sensed[:3] ** 2, 1 - faults.outage
    response = Response(sensed[:3] + quadratic, quadratic, coupling)
    linear = response.noiseless + noisy[:3] + bias[0] + faults.linear_offset
    angular = sensed[3:] + noisy[3:] + bias[1] + faults.angular_offset
    return state, Reading(valid * linear, valid * angular, valid), response


def compare(
    linear: Expr, response: Response, sensor: Accelerometer, leader: Expr, errors: tuple[Expr, Expr]
) -> Errors:
    """Return the errors of a reading. `errors` are the last tick's, of this one and its partner."""
    sign = 2 * leader - 1
    noisy = linear - sign * sensor.linear_bias - response.noiseless
    whole = noisy + response.quadratic + response.coupling
    return Errors(noisy, whole, sign * (errors[0] - errors[1]))
