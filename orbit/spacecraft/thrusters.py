"""One-sided proportional thrusters. Canuto, Molano and Massotti (2010), eq. (13) and (14)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from orbit.maths.frames import force_and_torque_matrix
from orbit.maths.symbols import Expr, clip, largest, quantise, quantity
from orbit.spacecraft import body, noise
from orbit.spacecraft.body import TICK_S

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
    noise_memory: Expr = quantity(0, "1", "State of the noise filter", kind="noise")
    command: Expr = quantity(0, "N", "Last accepted command")
    thrust: Expr = quantity(0, "N", "Thrust at the end of the last step")
    wrench: Expr = quantity((0,) * 6, "1", "Force and torque at the end of the last step")


class Firing(NamedTuple):
    """The thrusters' mean wrench over a tick, and that at its start less the one it decays to."""

    wrench: Expr
    transient: Expr


class Usage(NamedTuple):
    """The mean thrust of each thruster and their net force, in N, and the propellant used, kg."""

    thrust: Expr
    net_thrust: Expr
    propellant: Expr


class Command(NamedTuple):
    """For each thruster: N; delivered over healthy thrust; and 1 if it holds its last command."""

    thrust: Expr
    factor: Expr
    stuck: Expr


class Assembly(NamedTuple):
    """All the thrusters of a satellite: `micros` micro-thrusters, and perhaps an ion thruster."""

    craft: body.Spacecraft
    micros: int
    micro: Thrusters
    micro_errors: BuildErrors
    micro_shifts: Expr
    """The true less the nominal places, in standard deviations."""
    ion: IonThruster | None = None
    ion_errors: BuildErrors | None = None
    ion_shifts: Expr = None

    def each(self, name: str) -> Expr:
        """Return a setting or an error that both kinds have, with one element for each thruster."""
        errors = self.micro_errors, self.ion_errors
        micro, ion = (self.micro, self.ion) if hasattr(self.micro, name) else errors
        first = ca.DM.ones(self.micros) * getattr(micro, name)
        return ca.vertcat(first, getattr(ion, name)) if ion else first

    def true(self, limit: str) -> Expr:
        """Return each thruster's minimum, maximum or quantum as it was built."""
        return self.each(limit) * (1 + self.each(f"{limit}_error"))


def sized_thrusters(count: int, own_limits: bool = False) -> Thrusters:
    """Return start values for `count` thrusters, which repeat the default eight."""
    usual, repeats = Thrusters(), count // 8 + 1
    positions, directions = (v * repeats for v in (usual.positions, usual.directions))
    sized = replace(usual, positions=positions[: 3 * count], directions=directions[: 3 * count])
    if own_limits:
        return replace(sized, minimum=(usual.minimum,) * count, maximum=(usual.maximum,) * count)
    return sized


def lag_shares(lag_s: Expr) -> tuple[Expr, Expr]:
    """Return the share of a step in thrust that is missing at a tick's end, and on its average."""
    remaining = ca.exp(-TICK_S / lag_s)
    return remaining, (1 - remaining) * lag_s / TICK_S


def build(fitted: Assembly, draws: Expr) -> tuple[Expr, Expr]:
    """Return the `matrix` and the `scale`, from four normal draws for each thruster."""
    micro, size, errors = fitted.micro, 3 * fitted.micros, ca.reshape(draws, 4, -1)
    places = (micro.positions + fitted.micro_errors.position_error * fitted.micro_shifts)[:size]
    directions = micro.directions[:size]
    if fitted.ion and fitted.ion_errors:
        place = fitted.ion.position + fitted.ion_errors.position_error * fitted.ion_shifts
        places, directions = ca.vertcat(places, place), ca.vertcat(directions, 1, 0, 0)
    tilted = [
        body.turned_axes(fitted.each("misalignment")[k] * errors[1:, k]) @ direction
        for k, direction in enumerate(ca.vertsplit(directions, 3))
    ]
    arms = ca.reshape(body.from_centre_of_mass(fitted.craft, places), 3, -1)
    return force_and_torque_matrix(arms, ca.horzcat(*tilted)), 1 + micro.scale_error * errors[0, :]


def fire(
    state: Propulsion, fitted: Assembly, asked: Command, spent: Expr, shaped: Expr, draws: Expr
) -> tuple[Propulsion, Firing, Usage]:
    """Hold a command for one tick. A command of zero or less turns a thruster off.

    All stop once `spent`, the propellant used so far in kg, has emptied the tank. The `shaped`
    noise of a curve, in N, joins each lit micro-thruster. The lag is solved exactly.
    """
    micro, true = fitted.micro, fitted.true
    command = ca.if_else(asked.stuck, state.command, asked.thrust)
    level = clip(quantise(command, true("quantum")), true("minimum"), true("maximum"))
    poles = (noise.pole(corner, TICK_S) for corner in (micro.noise_corner, micro.drift_corner))
    memory, ripple = noise.drifting(state.noise_memory, draws, *poles)
    noisy = state.scale * level + noise.white_sigma(fitted.each("noise"), TICK_S) * ripple
    noisy[: fitted.micros, 0] += shaped
    fuelled = body.has_propellant(fitted.craft, spent)
    target = (command > 0) * (fuelled * asked.factor) * ca.fmax(noisy, 0)
    target_wrench = ca.reshape(state.matrix, 6, -1) @ target

    at_end, on_average = lag_shares(micro.lag)
    behind, transient = state.thrust - target, state.wrench - target_wrench
    thrust, wrench = target + on_average * behind, target_wrench + on_average * transient
    flow = propellant_flow(micro, thrust) + (fuelled * fitted.ion.idle_flow if fitted.ion else 0)
    last = target + at_end * behind, target_wrench + at_end * transient
    state = Propulsion(state.matrix, state.scale, memory, command, *last)
    return state, Firing(wrench, transient), Usage(thrust, wrench[:3], spent + flow * TICK_S)


def at_limit(fitted: Assembly, command: Expr) -> Expr:
    """Return 1 if a thruster is asked for all that it has, or the ion thruster for its least.

    Some micro-thruster idles at its least at all times, so that is no limit.
    """
    most = (limit("maximum") - limit("quantum") for limit in (fitted.each, fitted.true))
    over, ion = largest(command - ca.fmin(*most)) > 0, fitted.ion
    return ca.logic_or(over, command[-1] < ion.minimum + ion.quantum) if ion else over


def propellant_flow(thrusters: Thrusters, thrust: Expr) -> Expr:
    """Return the mass flow in kg/s of these thrusts in N."""
    return ca.sum1(thrust) * (1 / STANDARD_GRAVITY / thrusters.specific_impulse)
