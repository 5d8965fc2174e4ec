"""The integrator in step with a clock, under gravity and the spacecraft's delta-v.

The integrator's newest node runs ahead of the clock, so that the path for the coming period is
interpolated and never extrapolated. Between nodes, the displacement due to `delta_v` is kept
beside the arc. At each node it is moved into the arc, so none of it is lost.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from orbit.gravity.field import GravityField
from orbit.gravity.forces import gravity_function, point_mass
from orbit.gravity.limits import REENTRY_HEIGHT_M, height
from orbit.maths.path import Path, Point, path_between
from orbit.maths.symbols import Expr, polynomial_at, quantity
from orbit.motion import integrator
from orbit.motion.integrator import NODES, Arc
from orbit.time.almanac import EARTH_RATE, ROTATION, uniform_angle

NODES_PER_PERIOD = 4
"""The nodes move further apart than `node_spacing` if a period would hold more than this."""
_ZERO = (0, 0, 0)


@dataclass(frozen=True)
class Progress:
    """How far the integration has come."""

    starting: Expr = quantity(1, "1", "1 until the first step has begun the arc")
    node_due: Expr = quantity(0, "1", "1 while the newest node is short of the period ahead")
    first_node_time: Expr = quantity(0, "s", "Time of node zero")
    node_count: Expr = quantity(0, "1", "Number of the newest node")
    node_position: Expr = quantity(_ZERO, "m", "Position at the newest node")
    node_velocity: Expr = quantity(_ZERO, "m/s", "Velocity at the newest node")
    node_gravity: Expr = quantity(_ZERO * NODES, "m/s2", "Gravity at the nodes, newest first")
    gravity_series: Expr = quantity(_ZERO * NODES, "m/s2", "The polynomial through those values")
    delta_v_seen: Expr = quantity(_ZERO, "m/s", "The input as last sampled")
    excess_seen: Expr = quantity(_ZERO, "m", "The other input as last sampled")
    push: Expr = quantity(_ZERO, "m/s2", "Mean non-gravitational acceleration of the last period")
    push_change: Expr = quantity(_ZERO, "m/s2", "Its change from the period before")
    pushed_position: Expr = quantity(_ZERO, "m", "Displacement that is not yet in the arc")
    pushed_velocity: Expr = quantity(_ZERO, "m/s", "Velocity that is not yet in the arc")
    ahead_position: Expr = quantity(_ZERO, "m", "Position foreseen for the end of the path")
    ahead_velocity: Expr = quantity(_ZERO, "m/s", "Velocity foreseen for the end of the path")
    ahead_gravity: Expr = quantity(_ZERO, "m/s2", "Gravity at the end of the path")


class Clock(NamedTuple):
    """The start and length of the period, and the wanted time between nodes, in s."""

    time: Expr
    period: Expr
    node_spacing: Expr

    @property
    def spacing(self) -> Expr:
        """The time between nodes."""
        return ca.fmax(self.node_spacing, self.period / NODES_PER_PERIOD)


class Sky(NamedTuple):
    """The ephemeris's cubics, the epoch, and which forces are wanted."""

    interval: Expr
    earth_orientation: Expr
    sun: Expr
    moon: Expr
    epoch_day: Expr
    epoch_second: Expr
    with_sun_moon: Expr
    with_tides: Expr


class Published(NamedTuple):
    """The path over the period ahead, and the state and gravity at its start."""

    path: Path
    state: Point
    gravity: Expr
    reentered: Expr


class Stepper:
    """The steps that need the field. They share one function, so its table is compiled once."""

    def __init__(self, field: GravityField) -> None:
        self._field = field

    @functools.cached_property
    def _gravity(self) -> ca.Function:
        return gravity_function(self._field)

    def first_path(self, start: Point, clock: Clock) -> Published:
        """Foresee the first period under J2 alone, since the Earth's orientation is an input."""
        field = self._field
        j2 = -math.sqrt(5) * field.cosine[2, 0] if field.degree > 1 else 0.0

        def rate(state: Expr) -> Expr:
            r, square = state[:3], ca.sumsqr(state[:3])
            bulge = (
                1.5 * j2 * field.radius**2 / square * (ca.DM([1, 1, 3]) - 5 * r[2] ** 2 / square)
            )
            return ca.vertcat(state[3:], point_mass(field.gm, r) * (1 + bulge))

        first, period = ca.vertcat(*start), clock.period
        k1 = rate(first)
        k2 = rate(first + period / 2 * k1)
        k3 = rate(first + period / 2 * k2)
        end = first + period / 6 * (k1 + 2 * k2 + 2 * k3 + rate(first + period * k3))
        path = path_between(clock.time, period, start, Point(end[:3], end[3:]))
        return Published(path, start, k1[3:], 0)

    def begin(
        self, done: Progress, start: Point, delta_v: Expr, clock: Clock, sky: Sky
    ) -> Progress:
        """Lay the arc through the start state, with node zero at the end of this period."""
        times = [clock.time + clock.period - j * clock.spacing for j in range(NODES)]
        skies = ca.horzcat(*(_scalarised(_almanac_row, sky, time) for time in times))
        arc = integrator.begin(self._gravity, skies, *start, clock.spacing, clock.period)
        return replace(
            done,
            starting=0.0,
            first_node_time=times[0],
            node_position=arc.position,
            node_velocity=arc.velocity,
            node_gravity=arc.accelerations,
            delta_v_seen=delta_v,
            ahead_position=arc.position,
            ahead_velocity=arc.velocity,
            ahead_gravity=arc.accelerations[:, 0],
        )

    def node(self, done: Progress, clock: Clock, sky: Sky) -> Progress:
        """Predict, evaluate gravity at the node ahead, and correct."""
        ahead = _scalarised(_predict, done, clock, sky)
        gravity = self._gravity(*ca.vertsplit(ahead, [0, 3, ahead.numel()]))
        bounds = [0, 1, 4, 7, 7 + 3 * NODES, 7 + 6 * NODES]
        due, *arc, series = ca.vertsplit(_scalarised(_correct, done, clock, gravity), bounds)
        return replace(
            done,
            node_due=due,
            node_count=done.node_count + 1,
            node_position=arc[0],
            node_velocity=arc[1],
            node_gravity=arc[2],
            gravity_series=series,
            pushed_position=_ZERO,
            pushed_velocity=_ZERO,
        )


def take_delta_v(done: Progress, delta_v: Expr, excess: Expr, clock: Clock) -> Progress:
    """Add what the spacecraft has gained since the last period to the displacement.

    `excess` sums what uneven pushes within each period have added. Without it, thrust noise near
    multiples of the period's rate would alias into the range.
    """
    gained = delta_v - done.delta_v_seen
    moved = clock.period * (done.pushed_velocity + gained / 2) + (excess - done.excess_seen)
    push = gained / clock.period
    return replace(
        done,
        delta_v_seen=delta_v,
        excess_seen=excess,
        push=push,
        push_change=push - done.push,
        pushed_position=done.pushed_position + moved,
        pushed_velocity=done.pushed_velocity + gained,
        node_due=_falls_short(clock, _node_time(done, clock)),
    )


def publish(done: Progress, path: Path, clock: Clock) -> tuple[Progress, Published]:
    """Publish the state at the end of this period, and the path over the period after it.

    The delta-v of both periods is still unknown, so the last period's push is taken to go on.
    """
    span = 2 * clock.period
    series = ca.reshape(done.gravity_series, 3, NODES)
    since_node = clock.time + span - _node_time(done, clock)
    position, velocity, gravity = integrator.dense_output(
        done.node_position, done.node_velocity, series, clock.spacing, since_node
    )
    position += done.pushed_position + span * (done.pushed_velocity + span / 2 * done.push)
    velocity += done.pushed_velocity + span * done.push
    # The new path starts exactly where the old one ends, whatever has been learnt since.
    c0, c1, c2, c3 = ca.vertsplit(path.polynomial, 3)
    joint = Point(c0 + (c1 + c2 + c3), (c1 + 2 * c2 + 3 * c3) / clock.period)
    published = Published(
        path_between(clock.time + clock.period, clock.period, joint, Point(position, velocity)),
        Point(
            done.ahead_position + span**2 / 2 * done.push_change,
            done.ahead_velocity + span * done.push_change,
        ),
        done.ahead_gravity,
        height(*ca.vertsplit(done.ahead_position)) < REENTRY_HEIGHT_M,
    )
    done = replace(done, ahead_position=position, ahead_velocity=velocity, ahead_gravity=gravity)
    return done, published


def _scalarised(function: Callable[..., Expr], *arguments: Progress | Clock | Sky | Expr) -> Expr:
    """Call a function on MX values through SX, whose code is straight and quick."""
    values: list[Expr] = []
    symbols: list[Expr] = []

    def symbolic(given: Expr) -> Expr:
        if isinstance(given, Progress | tuple):
            members = given if isinstance(given, tuple) else vars(given).values()
            return type(given)(*map(symbolic, members))
        values.append(given)
        symbols.append(ca.SX.sym("argument", given.numel()))
        return symbols[-1]

    result = function(*map(symbolic, arguments))
    read = [k for k, symbol in enumerate(symbols) if ca.depends_on(result, symbol)]
    name, inputs = function.__name__.lstrip("_"), [symbols[k] for k in read]
    return ca.Function(name, inputs, [result], {"cse": True})(*(values[k] for k in read))


def _node_time(done: Progress, clock: Clock, further: int = 0) -> Expr:
    return done.first_node_time + (done.node_count + further) * clock.spacing


def _falls_short(clock: Clock, node_time: Expr) -> Expr:
    return node_time < clock.time + (2 - 1e-5) * clock.period


def _almanac_row(sky: Sky, time: Expr) -> Expr:
    """Return the almanac's row and the flags. With no ephemeris, the Earth turns uniformly."""
    connected = sky.interval[1] > 0
    interval = ca.vertcat(sky.interval[0], sky.interval[1] + (1 - connected))
    angles = polynomial_at(sky.earth_orientation, interval, time, 5)
    uniform = uniform_angle(sky.epoch_day) + EARTH_RATE * (sky.epoch_second + time)
    angles[ROTATION] = ca.if_else(connected, angles[ROTATION], uniform)
    bodies = (polynomial_at(body, interval, time) for body in (sky.sun, sky.moon))
    return ca.vertcat(angles, *bodies, connected * sky.with_sun_moon, connected * sky.with_tides)


def _pushed_arc(done: Progress, clock: Clock) -> Arc:
    """Return the arc with the displacement so far moved into it."""
    shift = done.pushed_position + done.pushed_velocity * (_node_time(done, clock) - clock.time)
    gravity = ca.reshape(done.node_gravity, 3, NODES)
    return Arc(done.node_position + shift, done.node_velocity + done.pushed_velocity, gravity)


def _predict(done: Progress, clock: Clock, sky: Sky) -> Expr:
    time = _node_time(done, clock, 1)
    coasted = integrator.predict(_pushed_arc(done, clock), clock.spacing)
    return ca.vertcat(coasted + done.push * (time - clock.time) ** 2 / 2, _almanac_row(sky, time))


def _correct(done: Progress, clock: Clock, gravity: Expr) -> Expr:
    arc, spacing = _pushed_arc(done, clock), clock.spacing
    arc = integrator.correct(arc, spacing, integrator.predict(arc, spacing), gravity)
    series = integrator.power_series(arc.accelerations)
    return ca.veccat(_falls_short(clock, _node_time(done, clock, 1)), *arc, series)
