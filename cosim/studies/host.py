"""`cosim.Host`: our devices and GNC units, flown on the user's own simulator."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import TracebackType
from typing import NamedTuple, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cosim.planning import planner
from cosim.planning.system import Member, Probe, System
from cosim.reports.result import Result
from cosim.results.folder import claimed
from cosim.results.formats import FROM_A_HOST
from cosim.scenario import Scenario
from cosim.simulation.master.hosted import OVERRIDABLE, TRUTH_SIZE, HostedMaster, hosted_master
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.operating_points import is_calm
from cosim.simulation.recorder import Findings, Recorder
from cosim.simulation.simulate import simulate
from cosim.simulation.stability import NEVER_CALM
from cosim.simulation.store import RunOptions, Store, record_step_s
from cosim.studies.run import plan_of_copies, resolve
from cosim.verdicts.stream import Clock, exact
from fmus.plant.hardware import GIVEN, start_of
from fmus.ports import TICK_S
from orbit.errors import DataWarning, InputError, RunError, gathering_warnings
from orbit.maths import quaternion
from orbit.spacecraft.hosted import RANGES, Loads, Truth

CHUNK_TICKS = 2000
"""Once in so many ticks, rows are recorded, and two successive truths are compared."""
_SUNLIGHT_PA = 4.56e-6
"""The radiation pressure at 1 au."""
_CLOCK = Clock(exact(TICK_S))
_SIZES = [port.size for port in GIVEN]
_FIELDS = np.cumsum(_SIZES)[:-1]
_NOT_FINITE = "is not finite", "look for a division by zero or a diverging integrator in the plant"


class Surroundings(NamedTuple):
    """What a host may give for one satellite, in place of our models. Both are in GCRS."""

    sun: ArrayLike
    """The unit vector to the Sun, times the part of its disc that is not eclipsed."""
    magnetic_field: ArrayLike
    """In T."""


class Host:
    """Flies a scenario's sensors, actuators, faults and GNC units on bodies that you simulate.

    Use it in a `with` block, and call `step` once for each tick. When the block ends, however it
    ends, what was flown is judged and stored, and `result` has it. The options are those of
    `cosim.run`. The scenario's `duration` is the longest that the host may fly.
    """

    period = TICK_S
    result: Result

    def __init__(
        self,
        scenario: str | os.PathLike[str] | Scenario,
        *,
        duration: float | str | None = None,
        seed: int | None = None,
        set: Mapping[str, object] | None = None,
        out: str | os.PathLike[str] | None = None,
        laws: Mapping[str, object] | None = None,
        report: bool = True,
        strict: bool = True,
        say: Callable[[str], None] | None = None,
    ) -> None:
        self._scenario = resolve(scenario, duration=duration, seed=seed, set=set, laws=laws)
        self._out, self._report, self._strict, self._say = out, report, strict, say
        self._warned = list(self._scenario.warnings)
        with gathering_warnings(self._warned):
            self._plan = planner.plan(self._scenario, hosted=True)
        self._plants = self._plan.system.of_role("plant")
        self._last_step = math.ceil(exact(self._scenario["duration"]) / _CLOCK.step)
        self.mass, self.inertia = start_of(self._plants[0].parameters)[1:]
        """The true mass in kg and inertia matrix in kg m^2, at the start."""
        self.epoch = self._plan.epoch.isoformat()
        """UTC of time zero."""
        self.duration = _CLOCK.time(self._last_step)
        """The longest that the host may fly, in s."""
        self.start = [start_of(plant.parameters)[0] for plant in self._plants]
        """The state from which our own run would start each satellite."""
        self.truth = np.zeros((len(self._plants), TRUTH_SIZE))
        """For `advance`: a row for each satellite, with the fields of `Truth` side by side."""
        self.loads: list[Loads] = []
        """After `advance`: views of each satellite's loads, which the next call overwrites."""
        self._steps = self._chunk_end = 0
        self._doubted: list[str] = []
        self._master: HostedMaster | None = None
        self._has_surroundings = self._was_calm = False
        self._stack: contextlib.ExitStack | None = None
        self._cause: str | None = None

    @property
    def time(self) -> float:
        """The time, in s since the epoch, of the truth that the next `step` takes."""
        return self._steps / round(1 / TICK_S)

    def __enter__(self) -> Self:
        self._block = self._stored()
        self._block.__enter__()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._block.__exit__(kind, error, error.__traceback__ if error else None)

    def step(
        self, truths: Sequence[Truth], surroundings: Sequence[Surroundings] | None = None
    ) -> list[Loads]:
        """Take each satellite's truth at `time`, and return the loads to hold for one `period`.

        Give `surroundings` in every call or in none.
        """
        try:
            fields = [field for truth in truths for field in truth]
            # A field that is too short could otherwise hide behind one that is too long.
            if list(map(len, fields)) != _SIZES * len(self.truth):
                raise ValueError
            np.concatenate(fields, out=self.truth.reshape(-1))
        except (ValueError, TypeError):
            raise self._refusal(_misshapen(truths, len(self.truth))) from None
        self.advance(surroundings)
        return [Loads(f.copy(), t.copy(), each.copy()) for f, t, each in self.loads]

    def advance(self, surroundings: Sequence[Surroundings] | None = None) -> None:
        """Do as `step` does, with no copies: read the array `truth`, and renew `loads`."""
        if self._steps == self._chunk_end:
            self._next_chunk(surroundings is not None)
        if surroundings is not None or self._has_surroundings:
            self._take(surroundings)
        if self._steps and self._step():
            self._next_chunk(False)
        if self._steps % CHUNK_TICKS == 1:
            self._compare_with_earlier()
        self._steps += 1

    @contextlib.contextmanager
    def _stored(self) -> Iterator[None]:
        """Claim the folder, and however the block ends, judge and store what was flown."""
        scenario, step_s = self._scenario, record_step_s(self._scenario, self._plan)
        with contextlib.ExitStack() as stack:
            claim = stack.enter_context(claimed(self._out, scenario.name, scenario))
            self._plan = plan_of_copies(claim.scenario, self._plan, hosted=True)
            self._store, self._stack, cause = Store(claim, step_s, self._warned), stack, None
            try:
                yield
            except BaseException as error:
                cause = f"The host stopped with {type(error).__name__}: {error}"
                raise
            finally:
                self._stack, self._chunk_end = None, self._steps
                if self._master:
                    self._conclude(self._master, cause)
            if not self._master:  # The claim then takes back what it wrote.
                raise InputError(
                    "The host took no step.\nFix: call step inside its `with` block, and mend "
                    "whatever that call refuses."
                )

    def _conclude(self, master: HostedMaster, cause: str | None) -> None:
        store, time_s = self._store, _CLOCK.time(master.tick)
        if not self._cause:
            self._record(master, is_last=True)
        missed = (
            f"The host stopped at {time_s:.10g} s, before the scenario's fault: {event.text}."
            for event in self._plan.events
            if event.time_s >= time_s
        )
        cause = cause or self._cause or next(missed, None)
        ending = Findings("broken" if cause else "finished", time_s, (), cause)
        with store.ending_with(ending), gathering_warnings(self._warned):
            found = _with_margins(ending, store.claim.scenario, self._was_calm)
            store.write(self._recorder.conclude(found))
        self.loads[:] = [Loads(*map(np.copy, each)) for each in self.loads]
        self.result = Result(store.claim.folder, self._strict)
        if self._report:
            self.result.write_report()

    def _compare_with_earlier(self) -> None:
        """Warn if the truths cannot follow those of the tick before."""
        for number, rows in enumerate(zip(self._earlier, self.truth, strict=True)):
            before, after = (Truth(*np.split(row, _FIELDS)) for row in rows)
            is_thrusting = self._steps > 1 and bool(self.loads[number].force.any())
            for name, doubt in _contradictions(before, after, is_thrusting):
                if name not in self._doubted:
                    self._doubted.append(name)
                    self._warn(f"At t = {self.time:.10g} s, truths[{number}].{name} {doubt}?")

    def _warn(self, text: str) -> None:
        with gathering_warnings(self._warned):
            warnings.warn(text, DataWarning, stacklevel=4)

    def _next_chunk(self, has_surroundings: bool) -> None:
        """Record the rows so far, or open the master. Raise if the run cannot go on."""
        self._chunk_end = self._steps
        if self._stack is None or self._cause:
            raise InputError("The host has stopped.\nFix: call step inside its `with` block.")
        if self._master is None:
            self._check_truth()
            leader, trailer = self.truth[0], self.truth[-1]
            if len(self.truth) > 1 and (leader[:3] - trailer[:3]) @ leader[3:6] <= 0:
                fix = "give the leader first"
                raise self._refusal(f"truths[0] is not ahead of truths[1].\nFix: {fix}.")
            self._master = self._open(self._stack, has_surroundings)
        else:
            self._record(self._master)
        if self._steps > self._last_step:
            raise InputError(
                f"The host has reached the scenario's duration, {self._scenario['duration']:.10g} "
                "s.\nFix: stop there, or give cosim.Host a longer duration."
            )
        self._master.begin_rows(CHUNK_TICKS)
        self._earlier = self.truth.copy()
        self._chunk_end = min(self._steps + CHUNK_TICKS, self._last_step + 1)

    def _open(self, stack: contextlib.ExitStack, has_surroundings: bool) -> HostedMaster:
        plan, self._has_surroundings = self._plan, has_surroundings
        system = _started_from(plan.system, self.truth)
        wires = (w for w in system.wires if not (has_surroundings and w.input in OVERRIDABLE))
        self._plan = plan = dataclasses.replace(plan, system=System(system.members, tuple(wires)))
        self._recorder = Recorder(plan, self.duration, self._store.record_step_s)
        self._store.open(self._recorder, RunOptions(master=FROM_A_HOST, say=self._say))
        loads = [[Probe(plant.name, port) for port in Loads._fields] for plant in self._plants]
        probes = dict.fromkeys((*self._recorder.probes, *(p for own in loads for p in own)))
        master = stack.enter_context(hosted_master(plan.system, [*probes], self.truth, self._say))
        with self._store.writing():
            self._store.prepare()
        self.loads[:] = [Loads(*(master.published(p.member, p.port) for p in own)) for own in loads]
        self._step = master.step
        return master

    def _take(self, given: Sequence[Surroundings] | None) -> None:
        assert self._master is not None
        if (given is not None) != self._has_surroundings:
            raise self._refusal(
                "surroundings were given in some steps only.\nFix: give all or none."
            )
        try:
            values = np.array(given, dtype=float).reshape(len(self.truth), 2, 3)
        except (ValueError, TypeError):
            fix = "give a cosim.Surroundings of two vectors for each satellite"
            raise self._refusal(f"surroundings is {given!r}.\nFix: {fix}.") from None
        lengths = np.einsum("sfk,sfk->sf", values, values).max(axis=0)
        if not (lengths[0] <= 1.001 and lengths[1] < 1e-6):
            name = "magnetic_field" if lengths[0] <= 1.001 else "sun"
            fix = "give the Sun as a vector of at most unit length, and the field in T"
            raise self._refusal(f"surroundings.{name} is not plausible.\nFix: {fix}.")
        self._master.surroundings[..., :3] = values * [[-_SUNLIGHT_PA], [1]]

    def _record(self, master: HostedMaster, is_last: bool = False) -> None:
        with self._store.writing(), gathering_warnings(self._warned):
            try:
                self._recorder.push(master.end_rows())
            except Breakdown as breakdown:
                self._recorder.push(breakdown.rows)
                self._cause = str(breakdown)
                self._check_truth()
                raise RunError(self._cause) from None
            master.begin_rows(0)
            if not self._was_calm and _CLOCK.time(master.tick) >= self._plan.settled_s:
                self._was_calm = is_calm(master)
            if is_last:
                self._recorder.push_last(master.tick, master.read)

    def _check_truth(self) -> None:
        for number, row in enumerate(self.truth):
            if not row.any():
                fix = "fill each row of host.truth before advance(), at first from host.start"
                raise self._refusal(f"truths[{number}] is all zeros.\nFix: {fix}.")
            for name, value, limits in zip(
                Truth._fields, np.split(row, _FIELDS), RANGES, strict=True
            ):
                if not limits.least <= (length := np.linalg.norm(value)) <= limits.most:
                    found = f"has the length {length:.7g} {limits.unit}".rstrip()
                    found, fix = (found, limits.fix) if np.isfinite(length) else _NOT_FINITE
                    raise self._refusal(f"truths[{number}].{name} {found}.\nFix: {fix}.")

    def _refusal(self, text: str) -> InputError:
        return InputError(f"At t = {self.time:.10g} s, {text}")


def _contradictions(before: Truth, after: Truth, is_thrusting: bool) -> Iterator[tuple[str, str]]:
    """Yield each field that does not change over a tick as its rate says, with the likely cause.

    The tolerances leave room for a plant that integrates by Euler's method.
    """

    def differs(change: ArrayLike, first: ArrayLike, last: ArrayLike, floor: float) -> bool:
        ends = np.array([first, last]) * TICK_S
        room = floor + np.linalg.norm(ends[1] - ends[0]) + 0.02 * np.linalg.norm(ends[1])
        return bool(np.linalg.norm(change - ends.mean(axis=0)) > room)

    turn = quaternion.error_angles(ca.DM(before.attitude), ca.DM(after.attitude)).full().ravel()
    if differs(after.position - before.position, before.velocity, after.velocity, 0):
        yield "position", f"does not follow its velocity. Is the plant stepped by {TICK_S} s"
    elif differs(turn, before.rate, after.rate, 1e-5):
        hint = "Is it GCRS from body with the scalar first, and the rate in body axes"
        yield "attitude", f"does not follow its rate. {hint}"
    elif differs(after.rate - before.rate, before[-1], after.angular_acceleration, 1e-9):
        yield "rate", "does not follow its angular_acceleration. Does that include all the torques"
    elif is_thrusting and np.array_equal(before.acceleration, after.acceleration):
        yield "acceleration", "does not follow the loads. Does it include their force"


def _with_margins(ending: Findings, scenario: Scenario, was_calm: bool) -> Findings:
    """Judge the loops on our own body, flown until it has settled, as the host's is hidden."""
    flown_s = ending.time_s if ending.status == "finished" else 0
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        needed_s = flown_s if scenario["fault"] else scenario["verdict.settle"] + 1200
        span_s = min(flown_s, needed_s) if flown_s >= scenario["verdict.settle"] else TICK_S
        plan = planner.plan(scenario)
    stability = tuple(each for each in plan.requirements if each.kind == "stability")
    plan = dataclasses.replace(plan, requirements=stability, observations=())
    found = simulate(
        plan, dataclasses.replace(scenario, settings={**scenario, "duration": max(span_s, TICK_S)})
    )
    verdicts = tuple(
        each
        if was_calm or each.verdict != "pass"
        else dataclasses.replace(each, verdict="undecided", reason=NEVER_CALM)
        for each in found.verdicts
    )
    return dataclasses.replace(ending, verdicts=verdicts, figures=found.figures)


def _started_from(system: System, truth: NDArray[np.float64]) -> System:
    """Give the members the host's first positions and velocities as their starts."""

    def started(member: Member) -> Member:
        row, starts = (member.satellite or 1) - 1, dict[str, list[float]]()
        for whose, state in (("", truth[row].tolist()), ("partner_", truth[row - 1].tolist())):
            starts |= {f"{whose}start_position": state[:3], f"{whose}start_velocity": state[3:6]}
        kept = {name: tuple(value) for name, value in starts.items() if name in member.parameters}
        return dataclasses.replace(member, parameters={**member.parameters, **kept})

    return System(tuple(map(started, system.members)), system.wires)


def _misshapen(truths: Sequence[Truth], satellites: int) -> str:
    """Say why these truths do not fit their array."""
    if isinstance(truths, Truth) or not isinstance(truths, Sequence) or len(truths) != satellites:
        found = len(truths) if isinstance(truths, list) else "no list of"
        return (
            f"truths has {found} satellites, but the scenario has {satellites}.\n"
            "Fix: give a list with one cosim.Truth for each, the leader first."
        )
    for number, truth in enumerate(truths):
        if not isinstance(truth, tuple) or len(truth) != len(_SIZES):
            return f"truths[{number}] is no cosim.Truth.\nFix: give its six fields."
        for name, value, size in zip(Truth._fields, truth, _SIZES, strict=True):
            with contextlib.suppress(ValueError, TypeError):
                if np.asarray(value).shape == (size,) and np.asarray(value).dtype.kind in "fiu":
                    continue
            return f"truths[{number}].{name} is {value!r}.\nFix: give {size} numbers in a row."
    return "truths does not hold numbers.\nFix: give a cosim.Truth for each satellite."
