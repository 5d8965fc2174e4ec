"""The steps that both allocations share: design the nominal maps, and turn shares into commands.

A demand has six elements: linear in m/s^2, then angular in rad/s^2, in body axes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from gnc.allocation import tetrads
from gnc.signals import Body
from orbit.maths.frames import force_and_torque_matrix
from orbit.maths.symbols import Expr, clip, quantise, quantity


@dataclass(frozen=True)
class Allocator:
    """The nominal maps between thrusts in N and accelerations, stored by column."""

    to_thrust: Expr = quantity((0,) * 48, "1", "n x 6 least-squares inverse")
    to_acceleration: Expr = quantity((0,) * 48, "1", "6 x n effect of unit thrusts")
    tetrads: Expr = quantity(0, "1", "1 for two balanced tetrads, which have a closed form")
    general: Expr = quantity(0, "1", "1 for any other layout")


class Actuators(NamedTuple):
    """What the flight software knows of its micro-thrusters. Limits and quantum are in N."""

    allocator: Allocator
    minimum: Expr
    maximum: Expr
    quantum: Expr
    lift: Expr
    """1 if the shares are those of two tetrads, still to be lifted; 0 if they are thrusts."""

    @property
    def effects(self) -> Expr:
        """The 6 x n accelerations of unit thrusts."""
        return ca.reshape(self.allocator.to_acceleration, 6, -1)


def coupling(inertia: Expr) -> Expr:
    """Return the matrix from torques over the moments of inertia to angular accelerations.

    Without products of inertia it is the identity, to the bit.
    """
    return ca.inv(inertia / ca.repmat(ca.diag(inertia), 1, 3))


def design_nominal(positions: Expr, directions: Expr, body: Body, closed_form: bool) -> Allocator:
    """Design the allocator for the nominal body."""
    return design_allocator(positions, directions, body.mass, body.matrix, closed_form)


def design_allocator(
    positions: Expr, directions: Expr, mass: Expr, inertia: Expr, closed_form: bool = True
) -> Allocator:
    """Invert the nominal geometry, given as x, y, z of each thruster in turn.

    `inertia` is the matrix. Without `closed_form`, two tetrads count as any other layout.
    """
    geometry = force_and_torque_matrix(ca.reshape(positions, 3, -1), ca.reshape(directions, 3, -1))
    inertia = ca.reshape(inertia, 3, 3)
    inverse = ca.solve(geometry @ geometry.T, geometry).T
    turning = coupling(inertia) @ (ca.diag(1 / ca.diag(inertia)) @ geometry[3:, :])
    balanced = tetrads.balanced(geometry) if closed_form else 0
    to_thrust = ca.horzcat(inverse[:, :3] * mass, inverse[:, 3:] @ inertia)
    to_acceleration = ca.vertcat((1 / mass) * geometry[:3, :], turning)
    return Allocator(ca.vec(to_thrust), ca.vec(to_acceleration), balanced, 1 - balanced)


def outer_limits(actuators: Actuators) -> tuple[Expr, Expr]:
    """Return the least and the most that any thrusts give on each axis, whatever the others get."""
    effects, each = actuators.effects, ca.DM.ones(actuators.effects.shape[1])
    middle = effects @ (each * (actuators.maximum + actuators.minimum) / 2)
    swing = ca.fabs(effects) @ (each * (actuators.maximum - actuators.minimum) / 2)
    return middle - swing, middle + swing


def fire(actuators: Actuators, shares: Expr) -> tuple[Expr, Expr]:
    """Return the commands in N, and the acceleration that they nominally give.

    The embedded models must be fed this and not the demand, or they wind up in saturation.
    """
    _, minimum, maximum, quantum, lift = actuators
    if shares.shape[0] == tetrads.COUNT and ca.vertcat(minimum).numel() == 1:
        shares = shares + lift * tetrads.lifts(shares, minimum)
    # A command of zero would turn the thruster off, even where the minimum is zero.
    commands = clip(quantise(shares, quantum), ca.fmax(minimum, quantum), maximum)
    return commands, actuators.effects @ commands
