"""`cosim.run`: one scenario from its file to its result and report."""

import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

from cosim.planning import planner
from cosim.planning.plan import Plan
from cosim.planning.planner import load_scenario, with_laws, with_replacements
from cosim.reports.result import Result
from cosim.results.folder import claimed, folder_to_resume
from cosim.results.formats import CHECKPOINT, REPORT, RUN_FILES, SIGNALS, SUMMARY, current
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.scenario.values import alternatives
from cosim.simulation.simulate import Interrupted, simulate
from cosim.simulation.store import RunOptions, Store, record_step_s
from cosim.simulation.targets.link import check_target
from cosim.simulation.targets.programs import BOARDS
from orbit.errors import DataWarning, InputError, RunError, gathering_warnings


def run(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, object] | None = None,
    out: str | os.PathLike[str] | None = None,
    build: Literal["native", "python"] = "native",
    master: Literal["compiled", "fmpy"] = "compiled",
    replace: Mapping[str, Any] | None = None,
    laws: Mapping[str, object] | None = None,
    target: str | None = None,
    real_time: bool = False,
    resume: bool = False,
    report: bool = True,
    strict: bool = True,
    say: Callable[[str], None] | None = None,
    progress: bool = False,
) -> Result:
    """Fly a scenario file or a built-in scenario, and return its signals and verdicts.

    The options are those of `dragfree run`. `set` maps scenario keys to values, and `replace`
    maps components to FMU files. `report=False` skips report.html. `say` is told of builds and
    resumption, and `progress` shows a bar if standard error is a terminal. The result's
    `exit_status` is 1 unless every requirement is `pass`; `strict=False` accepts `undecided`.

    `laws` maps a slot, such as "pointing" or "sat1.pointing", to a file as in `[[law]]`, to a
    python-control or SciPy system, or to (A, B, C, D, Ts).

    `target` runs the first GNC unit's flight code elsewhere: on "host", on the emulated "leon3",
    "cortex-m7" or "riscv64", at "tcp://HOST:PORT", or behind a serial port. `real_time` paces the
    run by the wall clock.

    A failed requirement is a result. Bad input raises `InputError` before any FMU is built. A
    run that breaks raises `RunError`, after it has stored the signals so far.
    """
    check_choice("build", build, ("native", "python"))
    check_choice("master", master, ("compiled", "fmpy"))
    resolved = resolve(scenario, duration=duration, seed=seed, set=set, laws=laws, replace=replace)
    if target is not None:
        check_target(target := str(target), resolved)
    if resume and out is None:
        out = folder_to_resume(scenario, resolved)
    options = RunOptions(build, master, say, progress, target, real_time)
    warned = list(resolved.warnings)
    with gathering_warnings(warned):
        plan = planner.plan(resolved, emulated=target in BOARDS)
    step_s = record_step_s(resolved, plan)
    with claimed(out, resolved.name, resolved, resumes=RUN_FILES if resume else ()) as claim:
        folder, store = claim.folder, Store(claim, step_s, warned, resume)
        if (folder / SUMMARY).exists() and StoredRun(folder).status == "finished":
            shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
            if say:
                say(f"The run in {folder} has already finished.")
        else:
            plan = plan_of_copies(claim.scenario, plan, emulated=target in BOARDS)
            with gathering_warnings(warned):
                simulate(plan, claim.scenario, store, options)
    result = Result(folder, strict)
    cause, reached_s = result.summary["cause"] or "", result.summary["simulated_s"]
    if result.status == "interrupted":
        raise Interrupted(
            f"{cause} Interrupted at {reached_s:.10g} s of {resolved['duration']:.10g} s. The "
            f"results so far are in {folder}.\nResume with: {store.command}".lstrip()
        )
    page, summary = current(folder / REPORT), current(folder / SUMMARY)
    # An older report is left only if another program had it open.
    if report and (not page.exists() or page.stat().st_mtime_ns < summary.stat().st_mtime_ns):
        result.write_report()
    if result.status == "broken":
        raise RunError(f"{cause}\nThe signals so far are in {folder / SIGNALS}.")
    return result


def resolve(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, object] | None = None,
    laws: Mapping[str, object] | None = None,
    replace: Mapping[str, str | os.PathLike[str]] | None = None,
) -> Scenario:
    """Load a scenario with the options that every way of flying it takes."""
    options = {"duration": duration, "seed": seed}
    overrides = as_mapping("set", set) | {k: v for k, v in options.items() if v is not None}
    loaded = load_scenario(scenario, overrides)
    loaded = with_laws(loaded, as_mapping("laws", laws)) if laws else loaded
    return with_replacements(loaded, as_mapping("replace", replace))


def plan_of_copies(stored: Scenario, plan: Plan, **options: bool) -> Plan:
    """Plan again, on the copies of the input files. The first plan's messages name the user's."""
    if not stored.files():
        return plan
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return planner.plan(stored, **options)


def as_mapping(option: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return an option that must be a dict or None."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"{option} is {given!r}.\nFix: give a dict of names and values.")
    return dict(given or {})


def check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    """Refuse a value that is none of the choices."""
    if value not in choices:
        raise InputError(f'There is no {option} "{value}".\nFix: use {alternatives(choices)}.')
