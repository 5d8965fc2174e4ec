"""One-sided proportional thrusters. Canuto, Molano and Massotti (2010), eq. (13) and (14)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.frames import force_and_torque_matrix
from orbit.maths.symbols import Expr, clip, quantise, quantity
from orbit.spacecraft import noise

STANDARD_GRAVITY = 9.80665
COUNTS = range(7, 33)
"""How many micro-thrusters a layout may have. Six axes need seven that push one way."""

# fmt: off
NGGM_POSITIONS = (
    -1.5, 0.6, 0.25,  -1.5, -0.6, -0.25,  1.5, 0.6, -0.25,  1.5, -0.6, 0.25,
    -1.5, -0.6, 0.25,  -1.5, 0.6, -0.25,  1.5, -0.6, -0.25,  1.5, 0.6, 0.25,
)
NGGM_DIRECTIONS = (
    0.8, 0.36, -0.48,  0.8, -0.36, 0.48,  -0.8, 0.36, 0.48,  -0.8, -0.36, -0.48,
    0.8, -0.36, -0.48,  0.8, 0.36, 0.48,  -0.8, -0.36, 0.48,  -0.8, 0.36, -0.48,
)
# fmt: on


@dataclass(frozen=True)
class Thrusters:
    """The micro-thrusters. By default two tetrads: equal thrust on 1-4, or on 5-8, cancels."""

    positions: Expr = quantity(NGGM_POSITIONS, "m", "x, y, z of each, from the centre of mass")
    directions: Expr = quantity(NGGM_DIRECTIONS, "1", "x, y, z of each one's force", -1, 1)
    minimum: Expr = quantity(5e-5, "N", "Least thrust of a lit thruster", 0)
    maximum: Expr = quantity(2e-3, "N", "Greatest thrust", 1e-9)
    quantum: Expr = quantity(5e-7, "N", "Step of the command", 1e-15, kind="quantum")
    lag: Expr = quantity(0.05, "s", "First-order lag of every thruster", 1e-3, 100)
    noise: Expr = quantity(1e-6, "N/sqrt(Hz)", "Floor of the noise ASD", 0)
    noise_corner: Expr = quantity(0.1, "Hz", "The noise rises as 1/f below this", 1e-4, 1)
    # A decade below the science band. An unbounded walk would in days exceed the least thrust.
    drift_corner: Expr = quantity(1e-4, "Hz", "The noise stops rising below this", 1e-6, 1e-2)
    scale_error: Expr = quantity(0.02, "1", "Standard deviation of each scale error", 0, 0.3)
    misalignment: Expr = quantity(
        math.radians(0.5), "rad", "Standard deviation of each direction, per axis", 0, 0.3
    )
    specific_impulse: Expr = quantity(2000, "s", "For the propellant figure", 1)


@dataclass(frozen=True)
class IonThruster:
    """A last thruster that pushes along +x. It shares the others' lag and spread of scale."""

    position: Expr = quantity((-2.5, 0, 0), "m", "From the centre of mass")
    minimum: Expr = quantity(0.6e-3, "N", "Least thrust when lit", 0)
    maximum: Expr = quantity(20.5e-3, "N", "Greatest thrust", 1e-9)
    quantum: Expr = quantity(12e-6, "N", "Step of the command", 1e-15, kind="quantum")
    noise: Expr = quantity(30e-6, "N/sqrt(Hz)", "Floor of the noise ASD", 0)
    misalignment: Expr = quantity(
        math.radians(0.5), "rad", "Standard deviation of its direction, per axis", 0, 0.3
    )
    idle_flow: Expr = quantity(0, "kg/s", "Propellant that it uses whatever the thrust", 0)


Kind = TypeVar("Kind", Thrusters, IonThruster)


@dataclass(frozen=True)
class BuildErrors:
    """How thrusters differ from what the flight software is told, beside scale and direction."""

    position_error: Expr = quantity(0, "m", "Standard deviation of each place, per axis", 0, 1)
    minimum_error: Expr = quantity(0, "1", "True over nominal least thrust, less 1", -1, 100)
    maximum_error: Expr = quantity(0, "1", "True over nominal greatest thrust, less 1", -0.99, 9)
    quantum_error: Expr = quantity(0, "1", "True over nominal step, less 1", -0.99, 100)


@dataclass(frozen=True)
class Propulsion:
    """The assembly as built, and its state. Vectors have one element for each thruster."""

    matrix: Expr = quantity(0, "1", "True force and torque of unit thrusts, by column")
    scale: Expr = quantity(0, "1", "True over commanded thrust")
    poles: Expr = quantity((0, 0), "1", "Eigenvalues of the noise's rise and levelling")
    lag_shares: Expr = quantity(
        (0, 0), "1", "Share of a step still missing: at the end, on average"
    )
    noise_memory: Expr = quantity(0, "1", "State of the noise filter", kind="noise")
    command: Expr = quantity(0, "N", "Last accepted command")
    thrust: Expr = quantity(0, "N", "Thrust at the end of the last step")
    wrench: Expr = quantity((0,) * 6, "1", "Force and torque at the end of the last step")


@dataclass(frozen=True)
class Firing:
    """What the thrusters did during one step."""

    mean_thrust: Expr
    mean_wrench: Expr
    """Force in N and torque in N m, body axes."""
    transient: Expr
    """The wrench at the start of the step less the one that it decays to."""


def sized_thrusters(count: int, own_limits: bool = False) -> Thrusters:
    """Return start values for `count` thrusters, which repeat the default eight."""
    usual, repeats = Thrusters(), count // 8 + 1
    positions, directions = (v * repeats for v in (usual.positions, usual.directions))
    sized = replace(usual, positions=positions[: 3 * count], directions=directions[: 3 * count])
    if own_limits:
        return replace(sized, minimum=(usual.minimum,) * count, maximum=(usual.maximum,) * count)
    return sized


def misplace(errors: BuildErrors, draws: Expr) -> Expr:
    """Return the true less the nominal x, y, z of each thruster, in m."""
    return errors.position_error * draws


def with_true_limits(nominal: Kind, errors: BuildErrors) -> Kind:
    """Return the settings with the limits and the step that the hardware really has."""
    return replace(
        nominal,
        minimum=nominal.minimum * (1 + errors.minimum_error),
        maximum=nominal.maximum * (1 + errors.maximum_error),
        quantum=nominal.quantum * (1 + errors.quantum_error),
    )


def idle_propulsion(count: int) -> Propulsion:
    """Return the record of start values for `count` thrusters."""
    each = (0.0,) * count
    return Propulsion(matrix=each * 6, scale=each, noise_memory=each, command=each, thrust=each)


def build_propulsion(
    state: Propulsion, thrusters: Thrusters, ion: IonThruster | None, draws: Expr, step_s: float
) -> Propulsion:
    """Give each thruster its scale and alignment errors, from four normal draws each."""
    count = state.scale.shape[0]
    micro = count - (ion is not None)
    positions = ca.reshape(thrusters.positions, 3, -1)[:, :micro]
    directions = ca.reshape(thrusters.directions, 3, -1)[:, :micro]
    if ion is not None:
        positions = ca.horzcat(positions, ion.position)
        directions = ca.horzcat(directions, ca.DM([1, 0, 0]))
    errors = ca.reshape(draws, 4, count)
    misalignment = _each(thrusters, ion, count, "misalignment")
    tilted = [
        quaternion.to_matrix(quaternion.from_rotation(misalignment[k] * errors[1:, k]))
        @ directions[:, k]
        for k in range(count)
    ]
    remaining = ca.exp(-step_s / thrusters.lag)
    return replace(
        state,
        matrix=ca.vec(force_and_torque_matrix(positions, ca.horzcat(*tilted))),
        scale=1 + thrusters.scale_error * errors[0, :].T,
        poles=noise.pole(ca.vertcat(thrusters.noise_corner, thrusters.drift_corner), step_s),
        lag_shares=ca.vertcat(remaining, (1 - remaining) * thrusters.lag / step_s),
    )


def fire(
    state: Propulsion,
    thrusters: Thrusters,
    ion: IonThruster | None,
    command: Expr,
    health: Expr,
    draws: Expr,
    step_s: float,
    extra_noise: Expr = 0,
) -> tuple[Propulsion, Firing]:
    """Hold a command in N for one step. A command of zero or less turns a thruster off.

    `health` multiplies each thrust, and `extra_noise` in N joins each lit one. The lag
    is solved exactly.
    """
    each = partial(_each, thrusters, ion, command.shape[0])
    level = clip(quantise(command, each("quantum")), each("minimum"), each("maximum"))
    memory, ripple = noise.drifting(state.noise_memory, draws, state.poles[0], state.poles[1])
    noisy = state.scale * level + noise.white_sigma(each("noise"), step_s) * ripple + extra_noise
    target = (command > 0) * health * ca.fmax(noisy, 0)
    target_wrench = ca.reshape(state.matrix, 6, command.shape[0]) @ target

    at_end, on_average = state.lag_shares[0], state.lag_shares[1]
    behind, transient = state.thrust - target, state.wrench - target_wrench
    state = replace(
        state,
        noise_memory=memory,
        command=command,
        thrust=target + at_end * behind,
        wrench=target_wrench + at_end * transient,
    )
    return state, Firing(
        target + on_average * behind, target_wrench + on_average * transient, transient
    )


def nearly_most(thrusters: Thrusters, ion: IonThruster | None, count: int) -> Expr:
    """Return each one's greatest thrust less a step, in N."""
    return _each(thrusters, ion, count, "maximum") - _each(thrusters, ion, count, "quantum")


def propellant_flow(thrusters: Thrusters, thrust: Expr) -> Expr:
    """Return the mass flow in kg/s of these thrusts in N."""
    return ca.sum1(thrust) / (STANDARD_GRAVITY * thrusters.specific_impulse)


def _each(thrusters: Thrusters, ion: IonThruster | None, count: int, name: str) -> Expr:
    """Return a setting that both kinds have, with one element for each thruster."""
    if ion is None:
        return ca.DM.ones(count) * getattr(thrusters, name)
    return ca.vertcat(ca.DM.ones(count - 1) * getattr(thrusters, name), getattr(ion, name))
