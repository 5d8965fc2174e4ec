"""Where one satellite, or a pair on one trajectory, starts.

Two satellites with the same osculating elements and different anomalies drift apart by kilometres
a day. So one is placed by flying the other's state on in the simulation's own field, and a free
coast over sixteen orbits tunes the mean altitude and the mean distance.

A state is (x, y, z, vx, vy, vz) in GCRS, m and m/s. Satellite 1 leads.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
    node_offset: float = 0.0
    """The trailer's turn about `pole`; zero for an inline pair."""
    distance: float = 0.0
    """Of the inline pair that is left when that turn is undone; zero for one satellite."""
    pole: tuple[float, ...] = (0.0, 0.0, 1.0)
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
    exact = Coast(field, epoch, sun_moon, tides)
    survey = replace(exact, field=field.truncated(_COAST_DEGREE), looping=looping)
    x, y = almanac(epoch, 0.0)[0, :2].tolist()
    pole, pair = (x, y, math.sqrt(1 - x * x - y * y)), formation or Formation(0.0)
    if not isinstance(origin, Circle) and np.size(origin) == 12:
        states = list(origin)
        _, references = _survey(survey, states)
    else:
        distance = pair.distance * math.cos(pair.swing)
        anchor, delay, references = _tune(survey, origin, distance)
        states, references = _line_up(exact, anchor, delay), replace(references, distance=distance)
    if pair.swing:
        tilt = math.hypot(*np.cross(pole, _unit(np.cross(states[1][:3], states[1][3:]))))
        turn = pair.distance * math.sin(pair.swing) / (references.radius * tilt)
        states[1] = _turned(states[1], pole, turn)
        references = replace(references, node_offset=turn)
    nominal = Start(tuple(tuple(each.tolist()) for each in states), replace(references, pole=pole))
    return with_errors(nominal, exact, pair.errors)


def with_errors(nominal: Start, coast: Coast, errors: StartErrors) -> Start:
    """Move the leader ahead, raise it, and tilt its orbit. Unlike the placing, this is quick."""
    if errors == StartErrors():
        return nominal
    leader, *others = nominal.states
    ahead_s = errors.distance / math.hypot(*leader[3:])
    position, velocity = coast.after(leader, ahead_s).reshape(2, 3)
    lift, node = errors.radial * _unit(position), _node_line(np.cross([position], velocity))[0]
    (gravity,) = coast.acceleration(0.0, np.array([position + lift / 2]))
    # The lift leaves the energy as it was; only the error in semi-major axis adds to it.
    gain = gravity @ lift + math.hypot(*gravity) * errors.semi_major_axis / 2
    raised = np.append(position + lift, velocity * math.sqrt(1 + 2 * gain / (velocity @ velocity)))
    moved = _turned(raised, node, errors.lateral / math.hypot(*position))
    return replace(nominal, states=(tuple(moved.tolist()), *others))


def _tune(coast: Coast, origin: Circle | Array, distance: float) -> tuple[Array, float, References]:
    """Return a state, the time from it to the other satellite's, and the means of their coast."""
    circle = origin if isinstance(origin, Circle) else None
    target = EQUATORIAL_RADIUS_M + circle.altitude if circle else 0.0
    anchor = _on_circle(coast, origin, target) if isinstance(origin, Circle) else np.ravel(origin)
    delay = distance / math.hypot(*anchor[3:]) * (1 if circle else -1)
    for remaining in reversed(range(_PASSES)):
        flown_radius, means = _survey(coast, _line_up(coast, anchor, delay))
        too_low, radius = target - flown_radius if circle else 0.0, math.hypot(*anchor[:3])
        if not remaining or max(abs(too_low), abs(distance - means.distance)) < _TOLERANCE_M:
            break
        if circle:
            anchor = _on_circle(coast, circle, radius + too_low)
        if distance:
            delay *= distance / means.distance * math.sqrt(1 + too_low / radius)
    return anchor, delay, means


def _on_circle(coast: Coast, circle: Circle, radius: float) -> Array:
    equatorial = np.array([radius, 0, 0, 0, math.sqrt(coast.field.gm / radius), 0])
    inclined = _turned(equatorial, (1, 0, 0), circle.inclination)
    return _turned(inclined, (0, 0, 1), circle.ascending_node)


def _line_up(coast: Coast, anchor: Array, delay: float) -> list[Array]:
    """Return the states, leader first. With no delay there is one satellite."""
    other = coast.after(anchor, delay)
    return [other, anchor] if delay > 0 else [anchor, other] if delay else [anchor]


def _survey(coast: Coast, states: list[Array]) -> tuple[float, References]:
    """Fly the states for whole nodal periods, and return their mean radius and the references."""
    gm = coast.field.gm
    axis = 1 / (2 / np.linalg.norm(states[0][:3]) - states[0][3:] @ states[0][3:] / gm)
    nodes = int(1.02 * _ORBITS * math.tau * math.sqrt(axis**3 / gm) / _COAST_SPACING_S)
    tracks = np.array([coast.track(state, _COAST_SPACING_S, nodes) for state in states])
    times = _COAST_SPACING_S * np.arange(nodes + 1)
    middle, velocity = np.hsplit(tracks.mean(axis=0), 2)

    momentum = np.cross(middle, velocity)
    node = _node_line(momentum)
    north = np.vecdot(middle, np.cross(_unit(momentum), node))
    latitude = np.unwrap(np.arctan2(north, np.vecdot(middle, node)))
    span = float(np.interp(latitude[0] + math.tau * _ORBITS, latitude, times))

    def mean(values: Array) -> float:
        integral = np.append(0.0, np.cumsum(values[1:] + values[:-1]))
        return float(np.interp(span, times, integral)) * _COAST_SPACING_S / 2 / span

    flown_radius = mean(np.linalg.norm(tracks[..., :3], axis=2).mean(axis=0))
    if len(states) == 1:
        rate = mean(np.linalg.norm(momentum, axis=1) / np.vecdot(middle, middle))
        return flown_radius, References(span / _ORBITS, flown_radius, rate)
    baseline, closing = np.hsplit(tracks[0] - tracks[1], 2)
    distance, forward = np.linalg.norm(baseline, axis=1), _unit(baseline)
    up = np.cross(forward, _unit(np.cross(middle, forward)))
    radius, rate = mean(np.vecdot(middle, up)), mean(-np.vecdot(closing, up) / distance)
    return flown_radius, References(span / _ORBITS, radius, rate, distance=mean(distance))


def _turned(state: Array, axis: Sequence[float] | Array, angle: float) -> Array:
    vectors = state.reshape(2, 3)
    along, across = np.outer(np.dot(vectors, axis), axis), np.cross(axis, vectors)
    return (along + math.cos(angle) * (vectors - along) + math.sin(angle) * across).ravel()


def _node_line(normals: Array) -> Array:
    """Return the directions of the ascending node, or near the equator those of the x axis."""
    normals = _unit(normals)
    if math.hypot(*normals[0, :2]) < 0.02:
        return _unit([1.0, 0.0, 0.0] - normals[:, :1] * normals)
    return _unit(np.cross([0.0, 0.0, 1.0], normals))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
