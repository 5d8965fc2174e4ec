"""The integrator in step with a clock, under gravity and the spacecraft's delta-v.

The integrator's newest node runs ahead of the clock, so that the path for the coming period is
interpolated and never extrapolated. Between nodes, the displacement due to `delta_v` is kept
beside the arc. At each node it is moved into the arc, so none of it is lost.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from orbit.gravity.field import GravityField
from orbit.gravity.forces import gravity_function
from orbit.gravity.limits import REENTRY_HEIGHT_M, height
from orbit.maths.path import Path, Point, coast, oblate_gravity, path_between
from orbit.maths.symbols import Expr, quantity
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
    arc: Expr = quantity(_ZERO * (2 + NODES), "1", "State and gravity's polynomial at that node")
    delta_v_seen: Expr = quantity(_ZERO, "m/s", "The input as last sampled")
    excess_seen: Expr = quantity(_ZERO, "m", "The other input as last sampled")
    push: Expr = quantity(_ZERO, "m/s2", "Mean non-gravitational acceleration of the last period")
    push_change: Expr = quantity(_ZERO, "m/s2", "Its change from the period before")
    pushed_position: Expr = quantity(_ZERO, "m", "Displacement that is not yet in the arc")
    pushed_velocity: Expr = quantity(_ZERO, "m/s", "Velocity that is not yet in the arc")
    ahead: Expr = quantity(_ZERO * 3, "1", "Position, velocity and gravity at the path's end")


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


def first_path(field: GravityField, start: Point, clock: Clock) -> Published:
    """Foresee the first period under J2 alone, since the Earth's orientation is an input."""
    j2 = -math.sqrt(5) * field.cosine[2, 0] if field.degree > 1 else 0.0

    def gravity(position: Expr) -> Expr:
        return oblate_gravity(position, ca.DM([0, 0, 1]), field.gm, j2 * field.radius**2)

    path = path_between(clock.time, clock.period, start, coast(start, clock.period, gravity))
    return Published(path, start, gravity(start.position), 0)


def begin(
    field: GravityField, done: Progress, start: Point, delta_v: Expr, clock: Clock, sky: Sky
) -> Progress:
    """Lay the arc through the start state, with node zero at the end of this period."""
    first_time = clock.time + clock.period
    skies = _almanac_columns(sky, first_time - clock.spacing * ca.DM(range(NODES)).T)
    arc = integrator.begin(gravity_function(field), skies, start, clock.spacing, clock.period)
    done = replace(done, starting=0.0, first_node_time=first_time, delta_v_seen=delta_v)
    return replace(done, arc=ca.veccat(*arc), ahead=ca.veccat(*arc)[:9])


def node(field: GravityField, done: Progress, clock: Clock, sky: Sky) -> Progress:
    """Move the displacement so far into the arc, and take the arc to the next node."""
    time = _node_time(done, clock, 1)

    def gravity(coasted: Expr) -> Expr:
        pushed = coasted + done.push * (time - clock.time) ** 2 / 2
        return gravity_function(field)(pushed, _almanac_columns(sky, time))

    shift = done.pushed_position + done.pushed_velocity * (_node_time(done, clock) - clock.time)
    pushed = Arc.of(done.arc + ca.vertcat(shift, done.pushed_velocity, *_ZERO * NODES))
    arc = integrator.scalarised(ca.veccat(*integrator.advance(pushed, clock.spacing, gravity)))
    done = replace(done, arc=arc, pushed_position=_ZERO, pushed_velocity=_ZERO)
    return replace(done, node_count=done.node_count + 1, node_due=_falls_short(clock, time))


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
    since_node = clock.time + span - _node_time(done, clock)
    position, velocity, gravity = Arc.of(done.arc).at(since_node / clock.spacing, clock.spacing)
    position += done.pushed_position + span * (done.pushed_velocity + span / 2 * done.push)
    velocity += done.pushed_velocity + span * done.push
    # The new path starts exactly where the old one ends, whatever has been learnt since.
    c0, c1, c2, c3 = ca.vertsplit(path.polynomial, 3)
    joint = Point(c0 + (c1 + c2 + c3), (c1 + 2 * c2 + 3 * c3) / clock.period)
    path = path_between(clock.time + clock.period, clock.period, joint, Point(position, velocity))
    foreseen, rate, pull = ca.vertsplit(done.ahead, 3)
    state = Point(foreseen + span**2 / 2 * done.push_change, rate + span * done.push_change)
    published = Published(path, state, pull, height(*ca.vertsplit(foreseen)) < REENTRY_HEIGHT_M)
    return replace(done, ahead=ca.vertcat(position, velocity, gravity)), published


def _node_time(done: Progress, clock: Clock, further: int = 0) -> Expr:
    return done.first_node_time + (done.node_count + further) * clock.spacing


def _falls_short(clock: Clock, node_time: Expr) -> Expr:
    return node_time < clock.time + (2 - 1e-5) * clock.period


def _almanac_columns(sky: Sky, times: Expr) -> Expr:
    """Return the almanac and the flags at a row of times. With no ephemeris, the turn is even."""
    connected = sky.interval[1] > 0
    u = (times - sky.interval[0]) / (sky.interval[1] + (1 - connected))
    cubics = (ca.reshape(each, -1, 4) for each in (sky.earth_orientation, sky.sun, sky.moon))
    values = ca.vertcat(*cubics) @ ca.vertcat(ca.DM.ones(u.shape), u, u**2, u**3)
    uniform = uniform_angle(sky.epoch_day) + EARTH_RATE * (sky.epoch_second + times)
    values[ROTATION, :] = ca.if_else(connected, values[ROTATION, :], uniform)
    flags = connected * ca.vertcat(sky.with_sun_moon, sky.with_tides)
    return ca.vertcat(values, ca.repmat(flags, 1, u.numel()))
