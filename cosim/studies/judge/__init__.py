"""`cosim.judge`: hold data from anywhere to a scenario's requirements, with nothing flown."""

import contextlib
import dataclasses
import math
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from functools import partial

from cosim.planning import planner
from cosim.planning.plan import Plan
from cosim.planning.requirements import own_requirement
from cosim.planning.system import Member, System
from cosim.planning.user_fmus.signals import played_samples
from cosim.reports.result import Result
from cosim.results.files import storing
from cosim.results.folder import claimed
from cosim.results.formats import CHECKPOINT, DIGEST, FROM_DATA, SIGNALS
from cosim.scenario import Scenario
from cosim.simulation.recorder import Findings, Recorder, default_step_s
from cosim.simulation.store import RunOptions, Store
from cosim.studies.judge.derived import state_variables, updates, with_derived
from cosim.studies.judge.signals import Headings, Name
from cosim.studies.judge.sources import Data, Opener
from cosim.studies.run import as_mapping, resolve
from cosim.verdicts.gaps import why_not_judged
from cosim.verdicts.requirement import is_named
from cosim.verdicts.samples import Samples
from fmus.declaration import Variable, zeros
from orbit.errors import InputError, gathering_warnings, warn

MOST_EMPTY_ROWS = 30_000_000
"""Rows are kept from the epoch on, so empty ones cost time and disk. This is 35 days at 10 Hz."""


def judge(
    scenario: str | os.PathLike[str] | Scenario,
    *data: "Data | Sequence[Data]",
    columns: Mapping[str, str] | None = None,
    set: Mapping[str, object] | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    strict: bool = True,
) -> Result:
    """Judge another simulator's output, a bench test or telemetry, and return a run's result.

    `data` are CSV, MAT or HDF5 files, and pandas or xarray objects. Their headings name signals as
    `Result.to_csv` does. `columns` maps a signal, or "time", to any other heading. The other
    options are those of `cosim.run`.

    A requirement is `undecided` if its signal is missing or too slow. Gaps are left out, and are
    among the result's events. Data that cannot be read raises `InputError`.
    """
    resolved = resolve(scenario, set=set)
    sources = [s for each in data for s in (each if isinstance(each, list | tuple) else [each])]
    if not sources:
        raise InputError("There is no data to judge.\nFix: give a file, or a pandas object.")
    warned = list(resolved.warnings)
    with gathering_warnings(warned), contextlib.ExitStack() as stack:
        plan = planner.plan(resolved)
        claim = stack.enter_context(claimed(out, resolved.name, resolved))
        with storing("a copy of the data to the temporary folder", "judge it again"):
            samples = _read(sources, as_mapping("columns", columns), plan, resolved, stack)
        duration_s = _duration_s(samples, plan)
        _say_what_to_leave_out(plan, samples, resolved)
        plan = _with_data_alone(plan, samples)
        step_s = resolved["record.step"] or default_step_s(duration_s)
        recorder = Recorder(plan, duration_s, step_s, samples)
        step_s = min((track.clock.step_s for track in recorder.tracks), default=step_s)
        store = Store(claim, step_s, warned)
        store.open(recorder, RunOptions(master=FROM_DATA))
        try:
            with storing(f"the results to {claim.folder}", "judge the data again"):
                store.prepare()
                store.write(recorder.conclude(Findings("finished", duration_s)))
        except BaseException:
            # There is nothing to resume, so the same command must work again.
            claim.started = False
            for name in SIGNALS, DIGEST:
                (claim.folder / name).unlink(missing_ok=True)
            raise
        finally:
            shutil.rmtree(claim.folder / CHECKPOINT, ignore_errors=True)
    result = Result(claim.folder, strict)
    if report:
        result.write_report()
    return result


def _variables(plan: Plan) -> dict[Name, Variable]:
    """Return every signal that a heading may name."""
    outputs = {(m.name, port.name): port for m in plan.system.members for port in m.model.outputs}
    for each in plan.requirements:
        if made := each.derived:
            port = Variable(each.port, made.unit, made.description, zeros(made.size))
            outputs[each.member, each.port] = port
    return state_variables(plan.system) | outputs


def _read(
    sources: Sequence[Data],
    columns: Mapping[str, str],
    plan: Plan,
    scenario: Scenario,
    stack: contextlib.ExitStack,
) -> dict[Name, Samples]:
    """Return each signal that a requirement is on, if the data has it or it can be derived."""
    judged = [(r.member, r.port) for r in plan.requirements if r.kind != "stability"]
    wanted = judged + [name for r in plan.requirements if r.derived for name in r.derived.operands]
    variables = _variables(plan)
    headings = Headings(variables, [*wanted, *state_variables(plan.system)], columns)
    opener = Opener(stack, plan.epoch, headings.time, headings.is_wanted)
    given = headings.signals([series for source in sources for series in opener.series(source)])
    signals = with_derived(given, wanted, plan, scenario)
    periods = {member.name: member.period_s for member in plan.system.members}
    found = played_samples(plan.system, plan.requirements)
    for name in filter(signals.__contains__, dict.fromkeys(judged)):
        variable, (blocks, averaged) = variables[name], signals[name]
        step_s = periods[name[0]] * variable.every
        samples = Samples(partial(updates, blocks, step_s), variable.size, step_s, averaged)
        found |= {name: samples} if samples.count else {}
    if not found:
        raise InputError(
            f"No requirement can be judged on {', '.join(map('/'.join, given))}.\n"
            "Fix: give values. Pointing and formation errors need the position of each satellite, "
            "at least once a minute."
        )
    return found


def _with_data_alone(plan: Plan, samples: Mapping[Name, Samples]) -> Plan:
    """Return the plan with no wires, and with the data's signals as its members' only outputs."""
    variables = _variables(plan)

    def fed(member: Member) -> Member:
        outputs = tuple(variables[name] for name in samples if name[0] == member.name)
        model = dataclasses.replace(member.model, name="data", outputs=outputs)
        return dataclasses.replace(member, model=model, user_fmu=None)

    return dataclasses.replace(plan, system=System(tuple(map(fed, plan.system.members)), ()))


def _duration_s(samples: Mapping[Name, Samples], plan: Plan) -> float:
    """Return the time of the last row, or refuse times that do not count from the epoch."""
    end_s = max(each.last_s for each in samples.values())
    for name, each in samples.items():
        span = f"{'/'.join(name)} has times from {each.first_s:.10g} s to {each.last_s:.10g} s"
        since = f"after the epoch, {plan.epoch.isoformat()[:19]} UTC"
        empty_rows = end_s / each.clock.step_s - each.count
        if each.last_s <= 0 or empty_rows > max(MOST_EMPTY_ROWS, 10 * each.count):
            raise InputError(
                f"{span} {since}, so that next to none of the time since then has data.\n"
                "Fix: count seconds from the start of the data. With dates, give that start as in "
                "--set epoch=2024-05-11T09:30:00."
            )
        if each.first_s < -each.clock.step_s:
            warn(f"{span} {since}. The rows before the epoch are not judged.")
    return max(s.clock.time(math.ceil(s.last_s / s.clock.step_s - 0.5)) for s in samples.values())


def _say_what_to_leave_out(plan: Plan, samples: Mapping[Name, Samples], scenario: Scenario) -> None:
    """Name the mission's requirements that can get no value, in the form that leaves them out."""
    rows = range(1, len(scenario["requirement"]) + 1)
    own = {own_requirement(scenario, plan.system, number).name for number in rows}
    names = [each.name for each in plan.requirements]
    others = (each for each in plan.requirements if each.name not in own)
    lacking = [r.name for r in others if why_not_judged(r, samples.get((r.member, r.port)))]

    def widest_group(name: str) -> str:
        groups = (name.rsplit(".", k)[0] for k in reversed(range(name.count(".") + 1)))
        return next(g for g in groups if all(n in lacking for n in names if is_named(n, g)))

    if lacking:
        groups = ",".join(dict.fromkeys([*plan.left_out, *map(widest_group, lacking)]))
        warn(
            f"The data cannot show {len(lacking)} of the requirements. If they are verified "
            f"elsewhere, leave them out with --set {shlex.quote(f'verdict.without={groups}')}"
        )
