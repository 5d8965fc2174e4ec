"""The flights that a linear model needs: to its operating points, and of users' FMUs alone."""

import dataclasses
import fnmatch
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.linear.scope import Point, Replay, acting_members, is_hidden, refusal, segment_of
from cosim.planning import planner
from cosim.planning.plan import Plan
from cosim.planning.system import Member, System
from cosim.scenario import Scenario
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import OpenMaster, open_master
from cosim.simulation.recorder import Recorder
from cosim.verdicts.judges import SpectrumJudge
from cosim.verdicts.requirement import ONE_ORBIT_S
from cosim.verdicts.spectrum import SEGMENT_S, SEGMENTS_SPAN
from cosim.verdicts.stream import Array
from fmus.declaration import Variable
from fmus.plant.playback import played_rows
from fmus.toolchain.build import Say
from fmus.toolchain.layout import flatten, lay_out
from gnc.signals import SCIENCE
from orbit.errors import RunError, warn

POINTS = 8
"""The air's effect changes around the orbit, so a budget is the mean over so many points."""
STRIDE_S = 600.0
"""Operating points lie at multiples of this, which the periods of all our tasks divide."""
PATIENCE_S = 20000.0
"""Science mode may begin this long after the mission's usual settling time."""
LONGEST_WINDOW_S = 7 * SEGMENT_S

_UNSETTLING = (
    *("gnc.*_speed", "gnc.*_start", "gnc.controller", "hinf.*", "mpc.*", "law", "add", "wire"),
    *("thrusters.lag", "accelerometer.delay", "accelerometer.filter_*"),
    *("spacecraft.mass_error", "spacecraft.inertia_error", "flexible_mode", "slosh"),
)
"""The keys that can make a loop unstable. The operating point does not depend on them."""


@dataclass(frozen=True)
class Survey:
    """What a flight without noise found: operating points, and what the environment leaves."""

    points: tuple[Point, ...]
    spectra: Mapping[str, Array] = field(default_factory=dict)
    """The (bins, elements) density of each spectral requirement, by name."""
    borrowed: bool = False
    """Whether the design did not hold science mode, so that the mission's own gains flew."""
    outlasted: bool = False
    """Whether the flight went on after a played file had ended."""


def changed(scenario: Scenario, values: Mapping[str, object]) -> Scenario:
    """Return the scenario with those of these keys that it has, unchecked and in SI units."""
    known = {name: value for name, value in values.items() if name in scenario}
    return dataclasses.replace(scenario, settings={**scenario.settings, **known})


def healthy_plan(scenario: Scenario) -> Plan:
    """Return the plan to linearise: without its faults, and with only spectral requirements."""
    plan = planner.plan(changed(scenario, {"fault": ()}))
    if hidden := [member.name for member in acting_members(plan.system) if is_hidden(member)]:
        cause = f"puts your own code in the place of {hidden[0]}, which hides its modes and loops"
        fix = "give your law as a [[law]], which keeps the rest of the unit"
        raise scenario.error("replace", f"{cause} from a linear model", fix)
    spectral = tuple(each for each in plan.requirements if each.band)
    return dataclasses.replace(plan, requirements=spectral)


def survey(scenario: Scenario, say: Say = None, brief: bool = False) -> Survey:
    """Fly to science mode and on through a judged span. A `brief` survey takes one point."""
    try:
        found = _fly(scenario, say, brief)
    except Breakdown as breakdown:
        roles = {member.name: member.role for member in healthy_plan(scenario).system.members}
        if roles[breakdown.member] not in ("plant", "gnc", "orbit"):
            raise
        found = None
    return found or borrowed_survey(scenario, say, brief)


def borrowed_survey(scenario: Scenario, say: Say, brief: bool) -> Survey:
    """Fly with the mission's own gains and lags, for a design that does not hold science mode."""
    defaults = {
        name: key.default if key.kind != "tables" else ()
        for name, key in scenario.declared.items()
        if any(fnmatch.fnmatchcase(name, pattern) for pattern in _UNSETTLING)
    }
    defaults |= {"requirement": (), "verdict.without": (), "verdict.ids": None}
    if found := _fly(changed(scenario, defaults), say, brief):
        return Survey(found.points, borrowed=True)
    raise RunError(
        f"{scenario.name} does not hold science mode within its thrusters' reach, not even with "
        "the mission's own gains and no noise, so it has no linear model.\n"
        "Fix: fly it with dragfree run, and see which limit it meets."
    )


def silenced(system: System, keeping: str | None = None) -> System:
    """Return the system with every noise source off, quantisers included, except one."""

    def quiet(member: Member) -> Member:
        sources = {source for task in member.model.tasks for source in task.sources} - {keeping}
        # A source that is a curve sets a group of parameters, which is named after its key.
        prefixes = tuple(source.replace(".", "_") + "." for source in sources)
        levels: dict[str, tuple[float, ...]] = {}
        for variable in flatten(member.model.parameters):
            if variable.name in sources or variable.name.startswith(prefixes):
                levels[variable.name] = (0.0,) * variable.size
            elif variable.kind == "quantum" and variable.name != keeping:
                levels[variable.name] = (variable.minimum,) * variable.size
        return dataclasses.replace(member, parameters={**member.parameters, **levels})

    return dataclasses.replace(system, members=tuple(map(quiet, system.members)))


def _fly(scenario: Scenario, say: Say, brief: bool) -> Survey | None:
    settled_s = scenario["verdict.settle"]
    latest_s = max(settled_s, scenario.declared["verdict.settle"].default) + PATIENCE_S
    judged_s = max(scenario["duration"] - settled_s, SEGMENTS_SPAN * SEGMENT_S)
    plan = healthy_plan(scenario)
    system = silenced(plan.system)
    requirements = [dataclasses.replace(r, window=(None, None)) for r in plan.requirements]
    judged_s = max([min(judged_s, LONGEST_WINDOW_S), *(1.1 * segment_of(r) for r in requirements)])
    quiet = Plan(system, () if brief else (*requirements,), 0.0, plan.epoch)
    recorder = Recorder(quiet, judged_s, as_flown=True)
    stride = stride_of(system)
    stride_s = stride * system.tick_s
    with open_master(system, recorder.probes, say=say) as master:
        calm = 0
        while calm < 2 or (not brief and master.tick * system.tick_s < settled_s):
            if master.tick * system.tick_s > latest_s:
                return None
            master.advance(stride)
            calm = calm + 1 if is_calm(master) else 0
        if brief:
            return Survey((point_from(system, point_row(master)),))
        # An eighth of an orbit more than whole ones spreads the points over orbit and day.
        spacing_s = (math.floor(judged_s / POINTS / ONE_ORBIT_S - 1 / 8) + 1 / 8) * ONE_ORBIT_S
        due = {round(k * spacing_s / stride_s) for k in range(POINTS)}
        points = []
        for count in range(math.ceil(judged_s / stride_s)):
            if count in due and is_calm(master):
                points.append(point_from(system, point_row(master)))
            recorder.push(master.advance(stride))
    outlasted = False
    for member in system.of_role("added"):
        ends_s = [times[-1] for times, _ in played_rows(member.model).values()]
        if ends_s and ends_s[0] < (flown_s := master.tick * system.tick_s) - stride_s:
            outlasted = True
            warn(
                f"The file of {member.name} ends at {ends_s[0]:.10g} s and is level after that, "
                f"but the budgets need a flight of {flown_s:.10g} s. So they may read low, "
                "and the analysis is undecided. Extend the file."
            )
    recorder.flush()
    judges = [judge for judge in recorder.judges if isinstance(judge, SpectrumJudge)]
    spectra = {judge.requirement.name: bins[1] for judge in judges if (bins := judge.bins())}
    return Survey(tuple(points), spectra, outlasted=outlasted) if len(points) > POINTS / 2 else None


def is_calm(master: OpenMaster) -> bool:
    """Tell whether each of our GNC units is in science mode, with no actuator at its limit."""
    wanted = {"mode": SCIENCE, "saturation": 0}
    return all(
        master.read(member.name, port.name)[0] == wanted[port.kind]
        for member in master.system.members
        for port in member.model.outputs
        if port.kind in wanted and not member.user_fmu and not is_hidden(member)
    )


def stride_of(system: System) -> int:
    """Return the ticks between times at which every member of a loop has just published."""
    periods = map(system.ticks_per_period, acting_members(system))
    return math.lcm(max(round(STRIDE_S / system.tick_s), 1), *periods)


def point_row(master: OpenMaster) -> Array:
    """Read the time and the variables of the operating point at which a master stands."""
    values = [master.read(member, variable.name) for member, variable in _kept(master.system)]
    return np.concatenate([[master.tick * master.system.tick_s], *values])


def point_from(system: System, row: Array) -> Point:
    """Return the operating point that a `point_row` holds."""
    values: dict[str, dict[str, Array]] = {}
    first = 1
    for member, variable in _kept(system):
        values.setdefault(member, {})[variable.name] = row[first : first + variable.size]
        first += variable.size
    return Point(float(row[0]), values, system.members)


def _kept(system: System) -> Iterator[tuple[str, Variable]]:
    acting = {member.name for member in acting_members(system)}
    wired = {(wire.source, wire.output) for wire in system.wires}
    for member in system.members:
        variables = list(member.model.outputs)
        if member.user_fmu or is_hidden(member):
            variables = [port for port in variables if (member.name, port.name) in wired]
        elif member.name in acting:
            slots = lay_out(member.model).values()
            variables = [slot.variable for slot in slots if slot.role != "parameter"]
        yield from ((member.name, variable) for variable in variables)


def replayer(scenario: Scenario) -> Replay:
    """Return the function that flies a user's FMU alone, under the scenario's supervision."""

    def replay(member: Member, rows: Sequence[Mapping[str, Array]], ports: Sequence[str]) -> Array:
        answers, timeout_s = [], scenario["supervision.timeout"]
        try:
            with open_master(System((member,), ()), [], timeout_s=timeout_s) as master:
                for inputs in rows:
                    master.write(member.name, inputs)
                    master.advance(1)
                    answers.append(np.concatenate([master.read(member.name, p) for p in ports]))
        except Breakdown as breakdown:
            raise refusal(member, f"failed when it was stepped alone: {breakdown.cause}") from None
        return np.array(answers)

    return replay
