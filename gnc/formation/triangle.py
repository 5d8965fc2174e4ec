"""The formation triangle, whose corners are the two satellites and the Earth's centre.

Colangelo et al. (2016), eq. (5) to (7). A pendulum is first turned into a virtual inline pair, by
undoing the trailer's turn about the pole, so that everything else serves both shapes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from gnc.navigation import Pair
from orbit.maths.frames import orbital_frame, unit
from orbit.maths.path import Path, Point, centre_and_line
from orbit.maths.symbols import Expr, choose, quantity

PRECESSION_RAD_S = math.radians(2004.19 / 3600) / (36525 * 86400)
"""The rate at which the Earth's axis moves towards the GCRS x axis (IAU 2006)."""


@dataclass(frozen=True)
class Nominal:
    """The formation to hold. The first four are means over a free coast."""

    period: Expr
    """Nodal period T, s."""
    radius: Expr
    """Radius of the midpoint along the frame's vertical, r_nom, m."""
    rate: Expr
    """Pitch rate of the frame, omega_nom, rad/s. It is not quite 2 pi / T."""
    distance: Expr
    """Length of the virtual inline pair, d_nom, m."""
    node_offset: Expr
    """The trailer's turn about the pole, rad; zero for an inline pair."""
    pole: Expr
    """The Earth's axis at time zero, GCRS."""


@dataclass(frozen=True)
class Triangle:
    """The triangle at one instant. Lengths are in m."""

    axes: Expr
    """The formation frame (FLOF) in GCRS: o1, o2 and o3 as columns."""
    distance_error: Expr
    """The distance less the nominal one, delta d."""
    radius_error: Expr
    """The radius less the nominal one, delta r_z, with its natural swing of kilometres."""
    height: Expr
    """Height of the leader above the trailer, rho_x."""
    distance_rate: Expr
    """Rate of the distance, m/s."""
    secular: Expr
    """(rho_xw, rho_zw, d_w), which are free of the once-per-orbit swing of a Kepler orbit."""
    offsets: Expr
    """The leader's vertical and lateral offset from the pair's flight path."""


def about_pole(vector: Expr, angle: Expr, nominal: Nominal, time: Expr) -> Expr:
    """Turn a GCRS vector about the Earth's axis of this time."""
    pole = unit(nominal.pole + ca.vertcat(PRECESSION_RAD_S * time, 0, 0))
    across = ca.cross(pole, vector)
    return vector + ca.sin(angle) * across + (1 - ca.cos(angle)) * ca.cross(pole, across)


def triangle(pair: Pair, nominal: Nominal) -> Triangle:
    """Return the triangle of an inline or pendulum pair.

    d_w has 3 rho_z where eq. (7) prints rho_z; only so does its swing cancel.
    """

    def inline(centre: Expr, separation: Expr) -> tuple[Expr, Expr]:
        """Turn the trailer back into the leader's plane."""
        trailer = centre - separation / 2
        moved = about_pole(trailer, -nominal.node_offset, nominal, pair.time) - trailer
        return centre + moved / 2, separation - moved

    r, dr = inline(pair.centre, pair.separation)
    v, dv = inline(pair.centre_velocity, pair.separation_rate)
    axes = orbital_frame(r, dr)
    forward, up = axes[:, 0], axes[:, 2]
    distance = ca.dot(dr, forward)
    per_distance = 1 / (distance + 1e-9)
    r_x, r_z = ca.dot(r, forward), ca.dot(r, up)

    distance_rate = ca.dot(dv, forward)
    pitch_rate = -ca.dot(dv, up) * per_distance
    r_x_rate = ca.dot(v, forward) + (ca.dot(r, dv) - r_x * distance_rate) * per_distance
    r_z_rate = (ca.dot(r, v) - r_x * r_x_rate) / (r_z + 1e-9)

    alpha, per_rate = nominal.distance / nominal.radius, 1 / nominal.rate
    rho_x, rho_z = alpha * r_x, alpha * (r_z - nominal.radius)
    w_x, w_z = alpha * r_x_rate * per_rate, alpha * r_z_rate * per_rate
    w_d = distance_rate * per_rate
    w_y = nominal.distance * (pitch_rate * per_rate - 1)
    error, path = distance - nominal.distance, orbital_frame(r, v)
    secular = rho_x + (w_d - w_z) / 2, rho_z + (w_y + w_x) / 2, error + 3 * rho_z + 2 * w_y
    lengths = error, r_z - nominal.radius, rho_x
    return Triangle(axes, *lengths, distance_rate, ca.vertcat(*secular), path[:, [2, 1]].T @ dr)


@dataclass(frozen=True)
class OrbitMean:
    """A mean over each nodal period, which removes the ripple from the Earth's flattening."""

    elapsed: Expr = quantity(0, "s", "Time since the window opened")
    integral: Expr = quantity(0, "1", "Integral of the signal over that time")
    mean: Expr = quantity(0, "1", "Mean of the signal over the last whole window")
    closed: Expr = quantity(0, "1", "1 if a window closed in the last step")


def accumulate(window: OrbitMean, value: Expr, step_s: Expr, period_s: Expr) -> OrbitMean:
    """Add a value that holds for one step.

    The step in which a window closes is split between the two windows, so that the ripple cancels
    whether or not the step divides the period.
    """
    elapsed, integral = window.elapsed + step_s, window.integral + value * step_s
    beyond = elapsed - period_s
    closed = beyond >= 0
    ended = OrbitMean(beyond, value * beyond, (integral - value * beyond) * (1 / period_s), closed)
    return choose(closed, ended, OrbitMean(elapsed, integral, window.mean, closed))


class Survey(NamedTuple):
    """The true errors by which formation keeping is judged, in m. No law reads them.

    `errors` are those of distance, mean radius and lateral offset.
    """

    radius_error: OrbitMean
    errors: Expr
    height_difference: Expr


def survey(
    last: Survey,
    nominal: Nominal,
    leader: Expr,
    states: tuple[Point | Path, Point | Path],
    time: Expr,
    step_s: float,
    ahead_s: float = 0.0,
) -> Survey:
    """Return the errors of a satellite and its partner, `step_s` after the last ones.

    Their paths are read `ahead_s` after `time`.
    """
    time += ahead_s
    points = (each.at(time) if isinstance(each, Path) else each for each in states)
    centre, line = centre_and_line(leader, *points)
    shape = triangle(Pair(time, *centre, *line, 1), nominal)
    # The radius swings by kilometres in free fall, which the control must leave alone.
    radius = accumulate(last.radius_error, shape.radius_error, step_s, nominal.period)
    errors = ca.vertcat(shape.distance_error, radius.mean, shape.offsets[1])
    return Survey(radius, errors, shape.height)
