"""One-sided proportional thrusters. Canuto, Molano and Massotti (2010), eq. (13) and (14)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import casadi as ca

from orbit.maths import quaternion
from orbit.maths.frames import force_and_torque_matrix
from orbit.maths.symbols import Expr, clip, largest, quantise, quantity
from orbit.spacecraft import body, noise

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


class Firing(NamedTuple):
    """What the thrusters did during one tick. A wrench is in N and N m, in body axes."""

    wrench: Expr
    """The mean over the tick."""
    transient: Expr
    """The wrench at the start of the tick, less the one that it decays to."""
    transient_share: Expr
    """The mean of that decay over the tick, as a share of its start."""


class Usage(NamedTuple):
    """The mean thrust of each thruster and their net force, in N, and the propellant used, kg."""

    thrust: Expr
    net_thrust: Expr
    propellant: Expr


class Faults(NamedTuple):
    """For each thruster: delivered over healthy thrust, and 1 if it holds its last command."""

    factor: Expr
    stuck: Expr


class Flaws(NamedTuple):
    """The build errors of one kind of thruster, and the shifts in m that were drawn for it."""

    errors: BuildErrors
    shifts: Expr


class Assembly(NamedTuple):
    """All the thrusters of a satellite: `size` of them, of which an ion thruster is the last."""

    size: int
    craft: body.Spacecraft
    micro: Thrusters
    flaws: Flaws
    ion: IonThruster | None = None
    ion_flaws: Flaws | None = None

    def as_built(self) -> "Assembly":
        """Return the thrusters with their true limits, and places from the true centre of mass."""
        places = body.from_centre_of_mass(self.craft, self.micro.positions + self.flaws.shifts)
        micro, ion = replace(_with_true_limits(self.micro, self.flaws), positions=places), self.ion
        if ion and self.ion_flaws:
            place = body.from_centre_of_mass(self.craft, ion.position + self.ion_flaws.shifts)
            ion = replace(_with_true_limits(ion, self.ion_flaws), position=place)
        return self._replace(micro=micro, ion=ion)

    def each(self, name: str) -> Expr:
        """Return a setting that both kinds have, with one element for each thruster."""
        micro = ca.DM.ones(self.size - bool(self.ion)) * getattr(self.micro, name)
        return ca.vertcat(micro, getattr(self.ion, name)) if self.ion else micro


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


def idle_propulsion(count: int) -> Propulsion:
    """Return the record of start values for `count` thrusters."""
    each = (0.0,) * count
    return Propulsion(matrix=each * 6, scale=each, noise_memory=each, command=each, thrust=each)


def build_propulsion(
    state: Propulsion, nominal: Assembly, draws: Expr, step_s: float
) -> Propulsion:
    """Give each thruster its scale and alignment errors, from four normal draws each."""
    built = nominal.as_built()
    micro, count = built.micro, built.size - bool(built.ion)
    positions = ca.reshape(micro.positions, 3, -1)[:, :count]
    directions = ca.reshape(micro.directions, 3, -1)[:, :count]
    if built.ion:
        positions = ca.horzcat(positions, built.ion.position)
        directions = ca.horzcat(directions, ca.DM([1, 0, 0]))
    errors, misalignment = ca.reshape(draws, 4, built.size), built.each("misalignment")
    tilted = [
        quaternion.to_matrix(quaternion.from_rotation(misalignment[k] * errors[1:, k]))
        @ directions[:, k]
        for k in range(built.size)
    ]
    remaining = ca.exp(-step_s / micro.lag)
    return replace(
        state,
        matrix=ca.vec(force_and_torque_matrix(positions, ca.horzcat(*tilted))),
        scale=1 + micro.scale_error * errors[0, :].T,
        poles=noise.pole(ca.vertcat(micro.noise_corner, micro.drift_corner), step_s),
        lag_shares=ca.vertcat(remaining, (1 - remaining) * micro.lag / step_s),
    )


def fire(
    state: Propulsion,
    nominal: Assembly,
    command: Expr,
    faults: Faults,
    spent: Expr,
    curve_noise: Expr,
    draws: Expr,
    step_s: float,
) -> tuple[Propulsion, Firing, Usage]:
    """Hold a command in N for one tick. A command of zero or less turns a thruster off.

    All stop once `spent`, the propellant used so far in kg, has emptied the tank. `curve_noise`,
    in N, joins each lit micro-thruster unless it is None. The lag is solved exactly.
    """
    each, command = nominal.as_built().each, ca.if_else(faults.stuck, state.command, command)
    level = clip(quantise(command, each("quantum")), each("minimum"), each("maximum"))
    memory, ripple = noise.drifting(state.noise_memory, draws, state.poles[0], state.poles[1])
    noisy = state.scale * level + noise.white_sigma(each("noise"), step_s) * ripple
    if curve_noise is not None:
        noisy += ca.vertcat(curve_noise, 0) if nominal.ion else curve_noise
    fuelled = body.has_propellant(nominal.craft, spent)
    target = (command > 0) * (fuelled * faults.factor) * ca.fmax(noisy, 0)
    target_wrench = ca.reshape(state.matrix, 6, nominal.size) @ target

    at_end, on_average = state.lag_shares[0], state.lag_shares[1]
    behind, transient = state.thrust - target, state.wrench - target_wrench
    thrust, wrench = target + on_average * behind, target_wrench + on_average * transient
    flow = propellant_flow(nominal.micro, thrust)
    if nominal.ion:
        flow += fuelled * nominal.ion.idle_flow
    state = replace(
        state,
        noise_memory=memory,
        command=command,
        thrust=target + at_end * behind,
        wrench=target_wrench + at_end * transient,
    )
    usage = Usage(thrust, wrench[:3], spent + flow * step_s)
    return state, Firing(wrench, transient, on_average), usage


def at_limit(nominal: Assembly, command: Expr) -> Expr:
    """Return 1 if a thruster is asked for all that it has, or the ion thruster for its least.

    Some micro-thruster idles at its least at all times, so that is no limit.
    """
    most = (kind.each("maximum") - kind.each("quantum") for kind in (nominal, nominal.as_built()))
    over = largest(command - ca.fmin(*most)) > 0
    if nominal.ion is None:
        return over
    return ca.logic_or(over, command[-1] < nominal.ion.minimum + nominal.ion.quantum)


def propellant_flow(thrusters: Thrusters, thrust: Expr) -> Expr:
    """Return the mass flow in kg/s of these thrusts in N."""
    return ca.sum1(thrust) / (STANDARD_GRAVITY * thrusters.specific_impulse)


def _with_true_limits(nominal: Kind, flaws: Flaws) -> Kind:
    return replace(
        nominal,
        minimum=nominal.minimum * (1 + flaws.errors.minimum_error),
        maximum=nominal.maximum * (1 + flaws.errors.maximum_error),
        quantum=nominal.quantum * (1 + flaws.errors.quantum_error),
    )
