"""The world that satellites fly in: its scenario keys, their start, and the members for it."""

import math
from dataclasses import astuple, dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import orbit
from cosim.planning import air
from cosim.planning.system import Member
from cosim.scenario import DEFAULT_EPOCH, Key, Scenario
from fmus.devices.device import Values, warn_if_idle
from fmus.plant import ephemeris
from fmus.plant.hardware import hosted_orbit_component
from fmus.plant.orbit import DEFAULT_DEGREE, PERIOD_S, orbit_component
from fmus.ports import MISSION_PERIOD_S
from fmus.toolchain.cache import cached_json, digest
from orbit.gravity import limits
from orbit.gravity.field import MAX_DEGREE, PACKAGED_DEGREE, GravityField, egm2008, read_gravity
from orbit.maths.path import Point
from orbit.motion.integrator import Coast
from orbit.motion.start import Circle, Formation, References, Start, StartErrors, place, with_errors
from orbit.time.almanac import check_span
from orbit.time.timescales import Epoch

Field: TypeAlias = GravityField | int
Forces: TypeAlias = tuple[bool, bool]
"""Whether Sun and Moon pull, and whether the tides do."""


def _length(name: str, text: str, default: float, minimum: float, maximum: float) -> Key:
    return Key(name, text, "quantity", default, "m", minimum, maximum, usual_unit="km")


def _angle(name: str, text: str, *degrees: float) -> Key:
    default, minimum, maximum = map(math.radians, degrees)
    return Key(name, text, "quantity", default, "rad", minimum, maximum, usual_unit="deg")


def _error(name: str, text: str, limit: float) -> Key:
    description = f"The leader starts this much {text}"
    return Key(f"formation.error.{name}", description, "quantity", 0.0, "m", -limit, limit)


_HEIGHTS_M = limits.REENTRY_HEIGHT_M, limits.LOW_ORBIT_M
_CIRCLE_KEYS = (
    _length("orbit.altitude", "Mean height above the equatorial radius", 345e3, *_HEIGHTS_M),
    _angle("orbit.inclination", "Inclination, GCRS", 89, 0, 180),
    _angle("orbit.ascending_node", "Right ascension of the node at the start", 0, -360, 360),
)
_APART = (
    "Distance between the satellites; a pair from orbit.start keeps its own unless this is stated"
)
_DISTANCE = _length("formation.distance", _APART, 200e3, 1e3, 1000e3)
_START = "TLE, OMM, OPM, OEM, SP3 or STK file, in place of altitude and angles"
_DEGREE = f"Degree and order of the gravity field; the packaged EGM2008 has {PACKAGED_DEGREE}"
_STEP = "Time between evaluations of gravity; if not given, 600 s over the degree, at most 15 s"

SINGLE_KEYS = (
    *(replace(key, yields_to="orbit.start") for key in _CIRCLE_KEYS),
    Key("orbit.start", _START, "path"),
    Key("orbit.satellite", "Name or number of the satellite in that file; two for a pair", "text"),
    Key("environment.gravity_degree", _DEGREE, "whole", DEFAULT_DEGREE, "1", 0, MAX_DEGREE),
    Key("environment.gravity_file", "ICGEM .gfc file in place of EGM2008", "path"),
    Key("environment.gravity_step", _STEP, unit="s", minimum=0.25, maximum=15),
    Key("environment.sun_moon", "Whether Sun and Moon pull on the satellites", "flag", True),
    Key("environment.tides", "Whether the solid Earth tides pull on them", "flag", False),
    *air.KEYS,
)
"""The keys of a mission with one satellite."""

KEYS = (
    *SINGLE_KEYS,
    Key("formation.kind", "The pair's shape", "choice", "inline", choices=("inline", "pendulum")),
    replace(_DISTANCE, yields_to="orbit.start"),
    # At 15 deg the swing of the line itself comes too near the bound on angular acceleration.
    _angle("formation.swing", "A pendulum's widest angle from the flight direction", 14, 0, 60),
    _error("distance", "further ahead", 100e3),
    _error("radial", "higher, with its semi-major axis unchanged", 20e3),
    _error("lateral", "more inclined, as the angle times the orbit's radius", 20e3),
    _error("semi_major_axis", "larger in semi-major axis", 5e3),
)
"""The keys of a mission with a pair."""


@dataclass(frozen=True)
class World:
    """The epoch, each satellite's start, and the ephemeris, environment and orbit members."""

    epoch: Epoch
    states: tuple[Point, ...]
    references: References
    members: tuple[Member, ...]
    turbulence: Values
    """The satellites' parameters that say which turbulence measured air leaves to them."""
    field: GravityField


def world(scenario: Scenario, satellites: int, settled: bool = False) -> World:
    """Check the scenario's world and place one satellite or two in it. Nothing is built.

    `settled` is for runs of years: the members are slower, and the air alone acts.
    """
    orbit_s, sky_s = (MISSION_PERIOD_S, 14400.0) if settled else (PERIOD_S, ephemeris.PERIOD_S)
    epoch, origin = _origin(scenario, satellites)
    check_span(epoch, scenario["duration"])
    formation = _formation(scenario, origin) if satellites == 2 else None
    degree, path = scenario["environment.gravity_degree"], scenario["environment.gravity_file"]
    if path is None and degree > PACKAGED_DEGREE:
        cause = f"is {degree}, but the packaged EGM2008 ends at degree {PACKAGED_DEGREE}"
        fix = "lower it, or name an ICGEM file in environment.gravity_file"
        raise scenario.error("environment.gravity_degree", cause, fix)
    forces = scenario["environment.sun_moon"], scenario["environment.tides"]
    field = read_gravity(path, degree, epoch, tides=forces[1]) if path else egm2008(degree)
    # The runs of a campaign differ in their errors alone, so the cache has the start without them.
    exact = formation and replace(formation, errors=StartErrors())
    start = _placed(field, epoch, origin, exact, forces)
    if formation and formation != exact:
        start = with_errors(start, Coast(field, epoch, *forces), formation.errors)
    references = start.references
    if np.size(origin) == 12 and not scenario.yields("formation.distance"):
        references = replace(references, distance=scenario["formation.distance"])

    states = tuple(Point(state[:3], state[3:]) for state in start.states)
    members, step_s = [ephemeris_member(epoch, sky_s)], scenario["environment.gravity_step"]
    measured, turbulence = air.measured_air(scenario, epoch, settled)
    for number, state in enumerate(states, 1):
        around = air.environment_member(scenario, number, epoch, state, settled, measured)
        moving = orbit_member(number, epoch, state, field if path else degree, orbit_s, forces)
        spacing = {"node_spacing": step_s} if step_s else {}
        members += around, replace(moving, parameters={**moving.parameters, **spacing})
    return World(epoch, states, references, tuple(members), turbulence, field)


def hosted_world(own: World) -> World:
    """Return the world with the host's orbits in place of ours."""
    model = hosted_orbit_component()
    hosted = partial(replace, model=model, period_s=model.period_s, parameters={})
    return replace(own, members=tuple(hosted(m) if m.role == "orbit" else m for m in own.members))


def ephemeris_member(epoch: Epoch, period_s: float) -> Member:
    """Return the one ephemeris that all orbits read."""
    parameters = {"epoch_day": epoch.day, "epoch_second": epoch.second}
    model = ephemeris.ephemeris_component()
    return Member("ephemeris", model, period_s, parameters, role="ephemeris")


def orbit_member(
    satellite: int, epoch: Epoch, state: Point, field: Field, period_s: float, forces: Forces
) -> Member:
    """Return an orbit in a user's field, or in the packaged one to a degree."""
    if isinstance(field, int):
        model = orbit_component(degree=field)
    else:
        model = orbit_component(field=field.to_bytes())
    switches = {"with_sun_moon": float(forces[0]), "with_tides": float(forces[1])}
    parameters = air.start_parameters(epoch, state) | switches
    return Member(f"orbit{satellite}", model, period_s, parameters, None, "orbit", satellite)


def _origin(scenario: Scenario, satellites: int) -> tuple[Epoch, Any]:
    """Return the epoch, and a circle or the states from the start file."""
    if (path := scenario["orbit.start"]) is None:
        if scenario["orbit.satellite"]:
            cause = "chooses from a file, but there is none"
            raise scenario.error("orbit.satellite", cause, "set orbit.start too")
        circle = Circle(*(scenario[key.name] for key in _CIRCLE_KEYS))
        return scenario["epoch"] or Epoch.parse(DEFAULT_EPOCH), circle
    from orbit.motion.fit import fitted_starts

    warn_if_idle(scenario, "beside orbit.start", *(key.name for key in _CIRCLE_KEYS))
    found = fitted_starts(path, scenario["orbit.satellite"], scenario["epoch"], satellites)
    states = np.array([[*start.position, *start.velocity] for start in found])
    for start, state in zip(found, states, strict=True):
        source = f"{path}: {start.name}"
        limits.check_range(state, source, limits.LOW_ORBIT_M, "the models of a low orbit")
        if limits.apsis_heights(state)[0] < 0:
            cause = f"gives {start.name} a path that hits the ground within one orbit"
            raise scenario.error("orbit.start", cause, "start from an earlier state")
    if len(states) == 2 and (gap := math.dist(states[0, :3], states[1, :3])) < _DISTANCE.minimum:
        cause = f"puts {found[0].name} and {found[1].name} only {gap:.0f} m apart"
        fix = f"choose two that are at least {_DISTANCE.minimum:g} m apart, or the leader alone"
        raise scenario.error("orbit.start", cause, fix)
    return found[0].epoch, states


def _formation(scenario: Scenario, origin: Any) -> Formation:
    distance, swing = scenario["formation.distance"], scenario["formation.swing"]
    errors = StartErrors(*(scenario[f"formation.error.{name}"] for name in vars(StartErrors())))
    if errors.distance < -distance / 2:
        cause = f"is {errors.distance:g} m, which takes away more than half the distance"
        raise scenario.error("formation.error.distance", cause, "make it smaller")
    if scenario["formation.kind"] == "inline":
        warn_if_idle(scenario, "on an inline pair", "formation.swing")
        return Formation(distance, 0.0, errors)
    if np.size(origin) == 12:
        cause = 'is "pendulum", but orbit.start places both satellites'
        raise scenario.error("formation.kind", cause, "choose the leader with orbit.satellite")
    if isinstance(origin, Circle):
        inclination = origin.inclination
    else:
        normal = np.cross(origin[0, :3], origin[0, 3:])
        inclination = math.acos(normal[2] / np.linalg.norm(normal))
    # Away from a polar orbit, turning the trailer about the pole also moves it along the track.
    if math.tan(swing) * abs(math.cos(inclination)) > math.sin(inclination) / 10:
        wide, tilt = math.degrees(swing), math.degrees(inclination)
        cause = f"is {wide:g} deg, too wide for a pendulum at an inclination of {tilt:.1f} deg"
        raise scenario.error("formation.swing", cause, "narrow the swing, or fly nearer the poles")
    return Formation(distance, swing, errors)


def _placed(
    field: GravityField, epoch: Epoch, origin: Any, pair: Formation | None, forces: Forces
) -> Start:
    """Return `place` of the arguments, from the cache: it flies a hundred orbits."""

    def placed() -> tuple[Any, ...]:
        from fmus.toolchain.native.loops import compiled

        return astuple(place(field, epoch, origin, pair, *forces, compiled))

    rooms = map(Path(orbit.__file__).with_name, ("motion", "gravity", "time", "maths"))
    sources = (source.read_bytes() for room in rooms for source in sorted(room.glob("*.py")))
    where = origin if isinstance(origin, Circle) else origin.tobytes()
    given = field.to_bytes(), epoch, where, pair, forces, version("astropy-iers-data")
    states, means = cached_json("orbit-starts", digest(*given, *sources), placed)
    return Start(tuple(map(tuple, states)), replace(References(*means), pole=tuple(means[-1])))
