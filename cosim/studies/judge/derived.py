"""Work out the signals that the data lacks from those that it has, with the plant's equations."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np

from cosim.planning.plan import Plan
from cosim.planning.system import Member, System
from cosim.scenario import Scenario
from cosim.studies.judge.signals import Name, Signal
from cosim.verdicts.requirement import Derived
from cosim.verdicts.samples import Blocks, Samples
from fmus import ports
from fmus.declaration import Variable, zeros
from fmus.toolchain.native.loops import compiled
from gnc.formation.triangle import Nominal, OrbitMean, Survey, survey
from orbit.errors import InputError
from orbit.maths import Array
from orbit.maths.path import Point, centre_and_line
from orbit.spacecraft import flight
from orbit.spacecraft.body import Motion
from orbit.spacecraft.hosted import RANGES, Range
from orbit.spacecraft.navigation import FIX_S
from orbit.time.almanac import SUN, almanac
from orbit.time.timescales import Epoch

LONGEST_ORBIT_STEP_S = 60.0
"""Up to this step, the polynomial through six rows follows a low orbit within a centimetre."""

_STATE = (
    Variable("attitude", "1", "GCRS-from-body quaternion, scalar first", zeros(4)),
    Variable("position", "m", "Centre of mass, GCRS", zeros(3)),
    Variable("velocity", "m/s", "Its velocity, GCRS", zeros(3)),
)
_ATTITUDE_RANGE = RANGES.attitude._replace(least=0.999, most=1.001)
_STENCIL = 6
_SAME_TIME_S = 1e-6
_SUN_STEP_S = 3600.0


def state_variables(system: System) -> dict[Name, Variable]:
    """Return the signals from which errors are derived. An orbit may go by either name."""
    plants = {(plant.name, v.name): v for plant in system.of_role("plant") for v in _STATE}
    return plants | {(m.name, v.name): v for m in system.of_role("orbit") for v in _STATE[1:]}


def with_derived(
    given: Mapping[Name, Signal], wanted: Sequence[Name], plan: Plan, scenario: Scenario
) -> dict[Name, Signal]:
    """Add the pointing and formation errors, and the requirements' own derived signals."""
    signals, plants = dict(given), plan.system.of_role("plant")
    orbits = [orbit for plant in plants if (orbit := _orbit(given, plan.system, plant))]
    lacking = set(wanted) - signals.keys() if len(orbits) == len(plants) else set()
    for own, plant in enumerate(plants):
        attitude = _checked(given, "attitude", plant.name)
        if attitude and (name := (plant.name, "attitude_error")) in lacking:
            limit = scenario["gnc.sun_roll_limit"] if scenario.get("gnc.sun_tracking") else 0.0
            errors = functools.partial(_pointing_errors, attitude, orbits, own, limit, plan.epoch)
            signals[name] = Signal(errors)
        if (name := (plant.name, "formation_error")) in lacking:
            stated = [plant.parameters.get(v.name, v.start) for v in vars(ports.NOMINAL).values()]
            signals[name] = Signal(functools.partial(_formation_errors, orbits, np.hstack(stated)))
    for each in plan.requirements:
        if each.derived and all(operand in signals for operand in each.derived.operands):
            operands = [signals[operand] for operand in each.derived.operands]
            blocks = functools.partial(_combined, each.derived, [o.blocks for o in operands])
            averaged = any(operand.averaged for operand in operands)
            signals.setdefault((each.member, each.port), Signal(blocks, averaged))
    return signals


def updates(blocks: Blocks, step_s: float) -> Iterator[tuple[Array, Array]]:
    """Yield only the updates of a signal that is held between the multiples of its step.

    A run's signals are so where it records more often than they change. Any other passes whole.
    """
    previous = None
    for times, rows in (block for block in blocks() if len(block[0])):
        is_due = np.abs(times - step_s * np.rint(times / step_s)) < _SAME_TIME_S
        is_held = not is_due.all() and is_due.sum() >= (times[-1] - times[0]) // step_s
        if is_held:
            before = np.vstack([rows[:1] if previous is None else previous, rows[:-1]])
            is_held = np.array_equal(rows[~is_due], before[~is_due], equal_nan=True)
        previous = rows[-1:]
        yield (times[is_due], rows[is_due]) if is_held else (times, rows)


def _checked(given: Mapping[Name, Signal], port: str, *members: str) -> Blocks | None:
    """Return the whole rows of a state, if given, and refuse one whose length shows a slip."""
    if not (member := next((name for name in members if (name, port) in given), "")):
        return None
    limits: Range = _ATTITUDE_RANGE if port == "attitude" else getattr(RANGES, port)

    def blocks() -> Iterator[tuple[Array, Array]]:
        for times, rows in updates(given[member, port].blocks, FIX_S):
            lengths = np.linalg.norm(rows, axis=1)
            for row in np.flatnonzero((lengths < limits.least) | (lengths > limits.most))[:1]:
                found = f"{lengths[row]:.6g} {limits.unit}".strip()
                cause = f"{member}/{port} has the length {found} at {times[row]:.10g} s"
                raise InputError(f"{cause}.\nFix: {limits.fix}.")
            if (is_whole := ~np.isnan(lengths)).any():
                yield times[is_whole], rows[is_whole]

    return blocks


class _Reader:
    """Moves along a signal, and holds only the rows near the times that it is asked for."""

    def __init__(self, blocks: Blocks, size: int) -> None:
        self._blocks = blocks()
        self._times, self._rows = np.empty(0), np.empty((0, size))

    def near(self, times: Array) -> tuple[Array, Array]:
        """Return the rows around rising times, none of which is before those last asked for."""
        while True:
            spent = max(int(self._times.searchsorted(times[0])) - _STENCIL, 0)
            self._times, self._rows = self._times[spent:], self._rows[spent:]
            enough = len(self._times) > _STENCIL and self._times[-_STENCIL] > times[-1]
            if enough or (block := next(self._blocks, None)) is None:
                return self._times, self._rows
            new = np.diff(block[0], prepend=self._times.max(initial=-np.inf)) > 0
            self._times = np.append(self._times, block[0][new])
            self._rows = np.vstack([self._rows.reshape(-1, block[1].shape[1]), block[1][new]])

    def at(self, times: Array) -> Array:
        """Return the rows that have these very times, and NaN where there is none."""
        known, rows = self.near(times)
        if not len(known):
            return np.full((len(times), rows.shape[1]), np.nan)
        nearest = known.searchsorted(times - _SAME_TIME_S).clip(max=len(known) - 1)
        is_same = np.abs(known[nearest] - times) <= _SAME_TIME_S
        return np.where(is_same[:, np.newaxis], rows[nearest], np.nan)

    def interpolated(self, times: Array, step_s: float) -> Array:
        """Return Lagrange's polynomial through six rows, and beside it its rate. A gap is NaN."""
        known, rows = self.near(times)
        if len(known) < _STENCIL or step_s > 1.01 * LONGEST_ORBIT_STEP_S:
            return np.full((len(times), 6), np.nan)
        # The rows come from one stretch, in which no more than two in a row are missing.
        starts = np.append(0, np.flatnonzero(np.diff(known) > 3.5 * step_s) + 1)
        before = (known.searchsorted(times + _SAME_TIME_S) - 1).clip(0)
        stretch = starts.searchsorted(before, side="right") - 1
        low, high = starts[stretch], np.append(starts[1:], len(known))[stretch]
        inside = (times >= known[low] - _SAME_TIME_S) & (times <= known[high - 1] + _SAME_TIME_S)
        first = np.clip(before - _STENCIL // 2 + 1, low, high - _STENCIL).clip(0)
        offsets = [known[first + k] - times for k in range(_STENCIL)]
        value, rate = (centre := rows[before]).copy(), np.zeros((len(times), 3))
        for k, own in enumerate(offsets):
            weight, slope = np.ones(len(times)), np.zeros(len(times))
            for other in offsets[:k] + offsets[k + 1 :]:
                apart = own - other
                weight, slope = -weight * other / apart, (weight - slope * other) / apart
            change = rows[first + k] - centre
            value += weight[:, np.newaxis] * change
            rate += slope[:, np.newaxis] * change
        is_known = inside & (high - low >= _STENCIL)
        return np.where(is_known[:, np.newaxis], np.hstack([value, rate]), np.nan)


_Orbit: TypeAlias = list[Blocks]
"""The position, and the velocity if it is given."""


def _orbit(given: Mapping[Name, Signal], system: System, plant: Member) -> _Orbit:
    names = plant.name, system.member("orbit", plant.satellite).name
    position, velocity = (_checked(given, port, *names) for port in ("position", "velocity"))
    return [position, velocity] if position and velocity else [position] if position else []


def _follower(orbit: _Orbit) -> Callable[[Array], Array]:
    """Return a function that gives the (count, 6) states at ever later times."""
    readers = [(_Reader(each, 3), Samples(each, 3, FIX_S).clock.step_s) for each in orbit]

    def states(times: Array) -> Array:
        found = [reader.interpolated(times, step_s) for reader, step_s in readers]
        return np.hstack([each[:, :3] for each in found]) if found[1:] else found[0]

    return states


def _pointing_errors(
    attitude: Blocks, orbits: list[_Orbit], own: int, roll_limit: float, epoch: Epoch
) -> Iterator[tuple[Array, Array]]:
    """Yield the error at each time of the attitude. The orbits, being smooth, are interpolated."""
    loop = compiled(_pointing_function(len(orbits) > 1))
    followers = [_follower(orbit) for orbit in (orbits[own], *orbits[:own], *orbits[own + 1 :])]
    for times, quaternions in attitude():
        sun = np.ones((len(times), 3))
        if roll_limit:
            knots = np.arange(times[0], times[-1] + 2 * _SUN_STEP_S, _SUN_STEP_S)
            sun.T[:] = [np.interp(times, knots, x) for x in almanac(epoch, knots)[:, SUN].T]
        rows = np.hstack([quaternions, sun, *(states(times) for states in followers)])
        errors = loop((), rows, (own == 0, roll_limit))
        errors[np.isnan(rows).any(axis=1)] = np.nan
        yield times, errors


@functools.cache
def _pointing_function(paired: bool) -> ca.Function:
    row, fixed = ca.SX.sym("row", 19 if paired else 13), ca.SX.sym("fixed", 2)
    attitude, sun, own = row[:4] / ca.norm_2(row[:4]), row[4:7], Point(row[7:10], row[10:13])
    forward = own.velocity
    if paired:
        forward = centre_and_line(fixed[0], own, Point(row[13:16], row[16:]))[1].position
    motion = Motion(attitude, *own, forward)
    roll = flight.face_sun(motion, ca.DM([0, 1]), sun, fixed[1], 0)
    error = flight.large_error(dataclasses.replace(motion, roll=roll))
    return ca.Function("pointing", [ca.SX.sym("carried", 0), row, fixed], [error])


def _formation_errors(orbits: list[_Orbit], nominal: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the errors at each time of the leader's position.

    The radial one is a mean over an orbit, and is missing until one has passed without a gap.
    """
    loop, followers = compiled(_formation_function()), [_follower(orbit) for orbit in orbits]
    carried, latest = np.zeros(4), -np.inf
    for times, _ in orbits[0][0]():
        states = np.hstack([follow(times) for follow in followers])
        if (known := ~np.isnan(states).any(axis=1)).any():
            steps = np.diff(times[known], prepend=latest)
            found = loop(carried, np.column_stack([times[known], steps, states[known]]), nominal)
            carried, latest = found[-1, :4].copy(), times[known][-1]
            found[found[:, 3] == 0, 5] = np.nan
            yield times[known], found[:, 4:]


@functools.cache
def _formation_function() -> ca.Function:
    carried, row, fixed = (ca.SX.sym(f"x{size}", size) for size in (4, 14, 8))
    goes_on = row[1] <= 1.5 * LONGEST_ORBIT_STEP_S
    *window, has_mean = ca.vertsplit(carried * goes_on)
    last = Survey(OrbitMean(*window), 0, 0)
    nominal = Nominal(*ca.vertsplit(fixed, [0, 1, 2, 3, 4, 5, 8]))
    states = Point(row[2:5], row[5:8]), Point(row[8:11], row[11:])
    mean, errors, _ = survey(last, nominal, 1, states, row[0], ca.if_else(goes_on, row[1], 0))
    result = ca.vertcat(mean.elapsed, mean.integral, mean.mean, ca.fmax(has_mean, mean.closed))
    return ca.Function("formation", [carried, row, fixed], [ca.vertcat(result, errors)])


def _combined(derived: Derived, operands: list[Blocks]) -> Iterator[tuple[Array, Array]]:
    """Yield a derived signal at the times that all its operands have."""
    others = [_Reader(blocks, 1) for blocks in operands[1:]]
    for times, rows in (block for block in operands[0]() if len(block[0])):
        yield times, derived.compute(rows, *(other.at(times) for other in others))
