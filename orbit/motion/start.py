"""Where one satellite, or a pair on one trajectory, starts.

Two satellites with the same osculating elements and different anomalies drift apart by kilometres
a day. So one is placed by flying the other's state on in the simulation's own field, and a free
coast over sixteen orbits tunes the mean altitude and the mean distance.

A state is (x, y, z, vx, vy, vz) in GCRS, m and m/s. Satellite 1 leads.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbit.gravity.field import GravityField
from orbit.maths import Array
from orbit.maths.earth import EQUATORIAL_RADIUS_M
from orbit.maths.loops import Looping, interpreted
from orbit.motion.integrator import Coast
from orbit.time.almanac import almanac
from orbit.time.timescales import Epoch

_ORBITS = 16
_COAST_SPACING_S = 30.0
_COAST_DEGREE = 32
"""Higher degrees move the means by a metre or so, and would make the coast slow."""
_PASSES = 4
_TOLERANCE_M = 1.0


@dataclass(frozen=True)
class Circle:
    """A near-circular orbit. Its angles are in GCRS."""

    altitude: float
    """The mean distance from the Earth's centre, less the equatorial radius."""
    inclination: float
    ascending_node: float = 0.0


@dataclass(frozen=True)
class StartErrors:
    """How far the leader starts from its nominal state, in m."""

    distance: float = 0.0
    """Further ahead on the same trajectory."""
    radial: float = 0.0
    """Higher, with the semi-major axis unchanged."""
    lateral: float = 0.0
    """More inclined: the angle times the orbit's radius."""
    semi_major_axis: float = 0.0
    """Faster, by what adds this much to the semi-major axis."""


@dataclass(frozen=True)
class Formation:
    """A pair. A pendulum is an inline pair whose trailer is turned about the pole."""

    distance: float
    """For a pendulum, the distance at the widest swing."""
    swing: float = 0.0
    """The largest angle between the line of sight and the flight direction; zero is inline."""
    errors: StartErrors = StartErrors()


@dataclass(frozen=True)
class References:
    """Means of the nominal orbit over sixteen nodal periods, to which formation control refers."""

    nodal_period: float
    radius: float
    """Of the pair's midpoint, along the vertical of the formation frame."""
    rate: float
    """The pitch rate of the formation frame."""
    node_offset: float
    """The trailer's turn about `pole`; zero for an inline pair."""
    distance: float
    """Of the inline pair that is left when that turn is undone; zero for one satellite."""
    pole: tuple[float, ...]
    """The Earth's axis at the epoch, GCRS. It is 0.12 degrees from the z axis in 2022."""


@dataclass(frozen=True)
class Start:
    """The GCRS states (x, y, z, vx, vy, vz), leader first, and the references."""

    states: tuple[tuple[float, ...], ...]
    references: References


def place(
    field: GravityField,
    epoch: Epoch,
    origin: Circle | Array,
    formation: Formation | None = None,
    sun_moon: bool = True,
    tides: bool = False,
    looping: Looping = interpreted,
) -> Start:
    """Place one satellite, or with a `formation` two, and measure their nominal orbit.

    `origin` is a circle, on which the last satellite starts at the ascending node; or the
    leader's state, which the other follows; or the states of both, one a row, which are kept.
    """
    survey = Coast(field.truncated(_COAST_DEGREE), epoch, sun_moon, tides, looping)
    exact = Coast(field, epoch, sun_moon, tides)
    x, y = almanac(epoch, 0.0)[0, :2]
    pole = np.array([x, y, math.sqrt(1 - x * x - y * y)])

    if not isinstance(origin, Circle) and len(np.atleast_2d(origin)) == 2:
        states = list(origin)
        means = _survey(survey, field.gm, states)
        distance = means.distance
    else:
        distance = formation.distance * math.cos(formation.swing) if formation else 0.0
        anchor, delay, means = _tune(survey, field.gm, origin, distance)
        states = _line_up(exact, anchor, delay)

    node_offset = 0.0
    if formation and formation.swing:
        tilt = np.linalg.norm(np.cross(pole, _normal(states[1])))
        node_offset = formation.distance * math.sin(formation.swing) / float(means.radius * tilt)
        states[1] = _turned(states[1], pole, node_offset)
    references = References(
        means.period, means.radius, means.rate, node_offset, distance, tuple(pole.tolist())
    )
    nominal = Start(tuple(tuple(state.tolist()) for state in states), references)
    return with_errors(nominal, exact, formation.errors) if formation else nominal


def with_errors(nominal: Start, coast: Coast, errors: StartErrors) -> Start:
    """Move the leader from its nominal start. Unlike the placing, this is quick."""
    leader = _moved(coast, np.array(nominal.states[0]), errors)
    return Start((tuple(leader.tolist()), *nominal.states[1:]), nominal.references)


@dataclass(frozen=True)
class _Means:
    period: float
    satellite_radius: float
    radius: float
    rate: float
    distance: float


def _tune(
    coast: Coast, gm: float, origin: Circle | Array, distance: float
) -> tuple[Array, float, _Means]:
    """Return a state, the time from it to the other satellite's, and the means of their coast."""
    circle = origin if isinstance(origin, Circle) else None
    target = EQUATORIAL_RADIUS_M + circle.altitude if circle else 0.0
    anchor = _on_circle(gm, origin, target) if isinstance(origin, Circle) else np.ravel(origin)
    delay = distance / float(np.linalg.norm(anchor[3:])) * (1 if circle else -1)
    for remaining in reversed(range(_PASSES)):
        means = _survey(coast, gm, _line_up(coast, anchor, delay))
        too_low = target - means.satellite_radius if circle else 0.0
        if not remaining or max(abs(too_low), abs(distance - means.distance)) < _TOLERANCE_M:
            break
        radius = float(np.linalg.norm(anchor[:3]))
        if circle:
            anchor = _on_circle(gm, circle, radius + too_low)
        if distance:
            delay *= distance / means.distance * math.sqrt(1 + too_low / radius)
    return anchor, delay, means


def _on_circle(gm: float, circle: Circle, radius: float) -> Array:
    node = np.array([math.cos(circle.ascending_node), math.sin(circle.ascending_node), 0.0])
    east = np.array([-node[1], node[0], 0.0])
    heading = math.cos(circle.inclination) * east + [0.0, 0.0, math.sin(circle.inclination)]
    return np.concatenate([radius * node, math.sqrt(gm / radius) * heading])


def _line_up(coast: Coast, anchor: Array, delay: float) -> list[Array]:
    """Return the states, leader first. With no delay there is one satellite."""
    if not delay:
        return [anchor]
    other = coast.after(anchor, delay)
    return [other, anchor] if delay > 0 else [anchor, other]


def _survey(coast: Coast, gm: float, states: list[Array]) -> _Means:
    """Fly the states for whole nodal periods and average what formation control refers to."""
    axis = 1 / (2 / np.linalg.norm(states[0][:3]) - states[0][3:] @ states[0][3:] / gm)
    nodes = int(1.02 * _ORBITS * 2 * math.pi * math.sqrt(axis**3 / gm) / _COAST_SPACING_S)
    tracks = np.array([coast.track(state, _COAST_SPACING_S, nodes) for state in states])
    times = _COAST_SPACING_S * np.arange(nodes + 1)
    middle, velocity = np.split(tracks.mean(axis=0), 2, axis=1)

    momentum = np.cross(middle, velocity)
    normal, node = _unit(momentum), _node_line(momentum)
    latitude = np.unwrap(np.arctan2(_dot(middle, np.cross(normal, node)), _dot(middle, node)))
    span = float(np.interp(latitude[0] + 2 * math.pi * _ORBITS, latitude, times))

    def mean(values: Array) -> float:
        integral = np.concatenate([[0.0], np.cumsum(values[1:] + values[:-1])])
        return float(np.interp(span, times, integral)) * _COAST_SPACING_S / 2 / span

    satellite_radius = mean(np.linalg.norm(tracks[..., :3], axis=2).mean(axis=0))
    if len(states) == 1:
        rate = mean(_dot(momentum, normal) / _dot(middle, middle))
        return _Means(span / _ORBITS, satellite_radius, satellite_radius, rate, 0.0)
    baseline, closing = np.split(tracks[0] - tracks[1], 2, axis=1)
    distance, forward = np.linalg.norm(baseline, axis=1), _unit(baseline)
    up = np.cross(forward, _unit(np.cross(middle, forward)))
    rate = mean(-_dot(closing, up) / distance)
    return _Means(span / _ORBITS, satellite_radius, mean(_dot(middle, up)), rate, mean(distance))


def _moved(coast: Coast, state: Array, errors: StartErrors) -> Array:
    """Move the leader ahead along its trajectory, raise it, and tilt its orbit."""
    if errors == StartErrors():
        return state
    state = coast.after(state, errors.distance / float(np.linalg.norm(state[3:])))
    position, velocity = state[:3], state[3:]
    radius = float(np.linalg.norm(position))
    lift = errors.radial * position / radius
    gravity = coast.acceleration(position + lift / 2)
    # The lift leaves the energy as it was; only the error in semi-major axis adds to it.
    gain = gravity @ lift + np.linalg.norm(gravity) * errors.semi_major_axis / 2
    velocity = velocity * math.sqrt(1 + 2 * gain / (velocity @ velocity))
    raised = np.concatenate([position + lift, velocity])
    return _turned(raised, _node_line(_normal(state)[None])[0], errors.lateral / radius)


def _turned(state: Array, axis: Array, angle: float) -> Array:
    vectors = state.reshape(2, 3)
    along = np.outer(vectors @ axis, axis)
    turned = along + math.cos(angle) * (vectors - along) + math.sin(angle) * np.cross(axis, vectors)
    return turned.ravel()


def _node_line(normals: Array) -> Array:
    """Return the directions of the ascending node, or near the equator those of the x axis."""
    normals = _unit(normals)
    if math.hypot(*normals[0, :2]) < 0.02:
        return _unit([1.0, 0.0, 0.0] - normals[:, :1] * normals)
    return _unit(np.cross([0.0, 0.0, 1.0], normals))


def _normal(state: Array) -> Array:
    return _unit(np.cross(state[:3], state[3:]))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)
