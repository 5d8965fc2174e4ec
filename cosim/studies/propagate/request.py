"""Turn the options of `propagate` into a checked system of FMUs. Nothing is built here."""

import dataclasses
import datetime
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cosim.planning import air
from cosim.planning.system import Member, System
from cosim.planning.wiring import wire_by_name
from cosim.planning.world import State, ephemeris_member, orbit_member
from cosim.scenario import Scenario
from cosim.scenario.units import BadValue, read_quantity
from fmus.plant.cannonball import cannonball_component
from fmus.plant.orbit import DEFAULT_DEGREE
from orbit.errors import InputError
from orbit.gravity import limits
from orbit.gravity.field import MAX_DEGREE, PACKAGED_DEGREE, GravityField, read_gravity
from orbit.motion.integrator import node_spacing_for
from orbit.motion.stepping import NODES_PER_PERIOD
from orbit.spacecraft.body import Spacecraft
from orbit.time.almanac import check_span
from orbit.time.timescales import Epoch, iso_date

Amount: TypeAlias = str | float
File: TypeAlias = str | os.PathLike[str]

FORCES = ("gravity", "sunmoon", "tides", "drag", "srp")
MAX_ROWS = 50_000_000
_EPHEMERIS_PERIOD_S = 10800.0
_ENVIRONMENT_PERIOD_S = 10.0
_NGGM = Spacecraft()
_BODY = (
    ("--mass", "mass_kg", "kg", _NGGM.mass, ("drag", "srp")),
    ("--area", "area_m2", "m2", _NGGM.area[0], ("drag", "srp")),
    ("--drag-coefficient", "drag_coefficient", "1", _NGGM.drag_coefficient, ("drag",)),
    ("--reflectivity", "reflectivity", "1", _NGGM.reflectivity, ("srp",)),
)
"""The sphere that the forces act on: option, name in the output, unit, default, and its forces."""


@dataclass(frozen=True)
class Request:
    """What to fly, and what to say about it in the output's header."""

    system: System
    name: str
    epoch: Epoch
    duration_s: float
    step_s: float
    notes: dict[str, str]


def positive(option: str, value: Amount, unit: str) -> float:
    """Read a quantity above zero."""
    try:
        number = read_quantity(value, unit)
        if number <= 0:
            raise BadValue("which is not above zero", "give a positive value")
    except BadValue as bad:
        raise InputError(f'{option} is "{value}", {bad}') from None
    return number


def read_forces(forces: str | Sequence[str]) -> list[str]:
    """Return the forces named, in the order of `FORCES`."""
    text = forces if isinstance(forces, str) else ",".join(forces)
    names = text.lower().replace(",", " ").split()
    for name in names:
        if name not in FORCES:
            raise InputError(
                f"--forces names {name!r}, which is unknown.\nFix: choose from {','.join(FORCES)}."
            )
    if "gravity" not in names:
        raise InputError(
            f'--forces is "{text}", which leaves out the Earth.\n'
            "Fix: add gravity; with --degree 0 it is that of a point mass."
        )
    return [name for name in FORCES if name in names]


def is_used(option: str, value: object, needs: Sequence[str], forces: list[str]) -> bool:
    """Tell whether the forces use an option, and refuse a value that they would not use."""
    used = bool(set(needs) & set(forces))
    if value is not None and not used:
        raise InputError(
            f"{option} has no effect with --forces {','.join(forces)}.\n"
            f"Fix: add {' or '.join(needs)} to the forces, or leave the option out."
        )
    return used


def read_body(values: Sequence[Amount | None], forces: list[str]) -> dict[str, float]:
    """Return those of mass, area, drag coefficient and reflectivity that the forces use."""
    return {
        name: default if value is None else positive(option, value, unit)
        for value, (option, name, unit, default, needs) in zip(values, _BODY, strict=True)
        if is_used(option, value, needs, forces)
    }


def read_start(
    file: File | None,
    state: str | ArrayLike | None,
    epoch: str | datetime.date | Epoch | None,
    satellite: str | None,
) -> tuple[str, Epoch, State]:
    """Return the satellite's name, the epoch and the state, from a file or from numbers."""
    if (file is None) == (state is None):
        raise InputError(
            f"{'Both a file and --state are' if file else 'No start is'} given.\n"
            "Fix: name one orbit file, or give --state=X,Y,Z,VX,VY,VZ and --epoch."
        )
    try:
        epoch = iso_date(epoch) if isinstance(epoch, str) else epoch
        instant = epoch if epoch is None or isinstance(epoch, Epoch) else Epoch.parse(epoch)
    except InputError as error:
        raise InputError(f"--epoch: {error}") from None
    if instant is not None:
        check_span(instant, 0.0)
    if file is not None:
        from orbit.motion.fit import fitted_starts

        (found,) = fitted_starts(file, satellite, instant)
        return found.name, found.epoch, State(*(tuple(v) for v in (found.position, found.velocity)))
    if instant is None:
        raise InputError("--state needs its time.\nFix: add --epoch 2022-09-20T00:00:00, in UTC.")
    try:
        parts = state.strip("[]() ").replace(",", " ").split() if isinstance(state, str) else state
        x, y, z, vx, vy, vz = np.array(parts, dtype=float).ravel().tolist()
    except (TypeError, ValueError):
        raise InputError(
            f'--state is "{state!s}", which is not six numbers.\n'
            "Fix: write --state=X,Y,Z,VX,VY,VZ in GCRS metres and m/s, with decimal points."
        ) from None
    return satellite or "UNKNOWN", instant, State((x, y, z), (vx, vy, vz))


def read_field(
    gravity: File | None, degree: int | None, epoch: Epoch, tides: bool
) -> GravityField | int:
    """Return a user's field, or the degree of the packaged one."""
    wanted, highest = DEFAULT_DEGREE if degree is None else degree, MAX_DEGREE
    fix = f"give a whole number from 0 to {MAX_DEGREE}"
    if gravity is None:
        highest = PACKAGED_DEGREE
        fix = f"the packaged EGM2008 has degrees 0 to {highest}; for more, add --gravity FILE.gfc"
    if wanted not in range(highest + 1):
        raise InputError(f"--degree is {wanted!r}, which is out of range.\nFix: {fix}.")
    if gravity is None:
        return int(wanted)
    return read_gravity(gravity, int(wanted), epoch, tides, or_lower=degree is None)


def prepare(
    source: str,
    start: tuple[str, Epoch, State],
    duration_s: float,
    step_s: float,
    forces: list[str],
    field: GravityField | int,
    field_name: str,
    body: dict[str, float],
    space_weather: File | None,
) -> Request:
    """Check the orbit against the range of its forces, and wire the FMUs."""
    name, epoch, state = start
    if duration_s / step_s > MAX_ROWS:
        raise InputError(
            f"--step is {step_s:g} s, which makes more than {MAX_ROWS:,} rows.\n"
            "Fix: lengthen the step or shorten the duration."
        )
    surface_forces = [force for force in forces if force in ("drag", "srp")]
    limits.check_range(np.ravel(state), source, limits.HIGH_ORBIT_M, "the gravity models")
    if surface_forces:
        models = f"the {' and '.join(surface_forces)} model"
        limits.check_range(np.ravel(state), source, limits.LOW_ORBIT_M, models)
    check_span(epoch, duration_s)

    degree = field if isinstance(field, int) else field.degree
    period_s = _ENVIRONMENT_PERIOD_S
    while period_s > NODES_PER_PERIOD * node_spacing_for(degree):
        period_s /= 2
    flags = "sunmoon" in forces, "tides" in forces
    members = [
        ephemeris_member(epoch, _EPHEMERIS_PERIOD_S),
        orbit_member(1, epoch, state, field, period_s, *flags),
    ]
    notes = {"forces": ",".join(forces), "gravity_model": field_name, "degree": str(degree)}
    if surface_forces:
        weather = Path(space_weather) if space_weather else None
        members += _surface_members(epoch, state, duration_s, period_s, body, weather, degree)
        notes |= {name: f"{value:g}" for name, value in body.items()}
    if "drag" in forces:
        notes["space_weather"] = Path(space_weather or "packaged").name
    system = System(tuple(members), wire_by_name(members))
    return Request(system, name, epoch, duration_s, step_s, notes)


def _surface_members(
    epoch: Epoch,
    state: State,
    duration_s: float,
    period_s: float,
    body: dict[str, float],
    space_weather: Path | None,
    degree: int,
) -> list[Member]:
    keys = {key.name: key for key in air.KEYS}
    settings = {name: key.default for name, key in keys.items()}
    settings |= {"duration": duration_s, "environment.space_weather": space_weather}
    settings["environment.gravity_degree"] = degree
    if "drag_coefficient" not in body:
        # The density goes unused, so the span of the space weather does not matter.
        settings |= {"environment.f107": 150.0, "environment.ap": 15.0}
    environment = air.environment_member(
        Scenario(keys, settings), 1, epoch, *state, _ENVIRONMENT_PERIOD_S
    )
    parameters = {**environment.parameters, "with_field": 0.0}
    per_mass = body["area_m2"] / body["mass_kg"]
    if not math.isfinite(per_mass) or per_mass > 100:
        raise InputError(
            f"--area over --mass is {per_mass:g} m2/kg, more than any solar sail.\n"
            "Fix: give the area in m2 and the mass in kg."
        )
    areas = {
        "drag_area": body.get("drag_coefficient", 0.0) * per_mass,
        "solar_area": body.get("reflectivity", 0.0) * per_mass,
    }
    return [
        dataclasses.replace(environment, parameters=parameters),
        Member("sat1", cannonball_component(), period_s, areas, role="plant", satellite=1),
    ]
