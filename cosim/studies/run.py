"""`cosim.run`: one scenario from its file to its result and report."""

import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from cosim.planning import planner
from cosim.planning.planner import load_scenario, with_laws, with_replacements
from cosim.reports.result import Result
from cosim.results.folder import claimed, folder_to_resume
from cosim.results.formats import CHECKPOINT, REPORT, RUN_FILES, SIGNALS, SUMMARY, current
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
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

    A failed requirement is a result. Bad input raises `InputError` before anything is built. A
    run that breaks raises `RunError`, after it has stored the signals so far.
    """
    _check_choice("build", build, ("native", "python"))
    _check_choice("master", master, ("compiled", "fmpy"))
    resolved = resolve(scenario, duration=duration, seed=seed, set=set, laws=laws)
    if replace:
        resolved = with_replacements(resolved, as_mapping("replace", replace))
    if target is not None:
        check_target(target := str(target), resolved)
    if resume and out is None:
        out = folder_to_resume(scenario, resolved)
    options = RunOptions(build, master, say, progress, target, real_time)
    folder, ending = _fly_into(out, resolved, options, resume)
    result = Result(folder, strict)
    if report and result.status != "interrupted" and _lacks_report(folder):
        result.write_report()
    if ending is not None:
        raise ending
    return result


def resolve(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, object] | None = None,
    laws: Mapping[str, object] | None = None,
) -> Scenario:
    """Load a scenario with the options that every way of flying it takes."""
    options = {"duration": duration, "seed": seed}
    overrides = as_mapping("set", set) | {k: v for k, v in options.items() if v is not None}
    loaded = load_scenario(scenario, overrides)
    return with_laws(loaded, as_mapping("laws", laws)) if laws else loaded


def _fly_into(
    out: str | os.PathLike[str] | None, scenario: Scenario, options: RunOptions, resume: bool
) -> tuple[Path, BaseException | None]:
    """Return the run's folder, and what to raise if the run ended early."""
    warned, emulated = list(scenario.warnings), options.target in BOARDS
    with gathering_warnings(warned):
        plan = planner.plan(scenario, emulated=emulated)
    step_s = record_step_s(scenario, plan)
    with claimed(out, scenario.name, scenario, resumes=RUN_FILES if resume else ()) as claim:
        folder = claim.folder
        if (folder / SUMMARY).exists() and StoredRun(folder).status == "finished":
            shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
            if options.say:
                options.say(f"The run in {folder} has already finished.")
            return folder, None
        if claim.scenario.files():
            # The first plan's messages named the user's files. This one flies their copies.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                plan = planner.plan(claim.scenario, emulated=emulated)
        store = Store(claim, step_s, warned, resume)
        with gathering_warnings(warned):
            found = simulate(plan, claim.scenario, store, options)
    if found.status == "broken":
        return folder, RunError(f"{found.cause}\nThe signals so far are in {folder / SIGNALS}.")
    if found.status == "interrupted":
        message = (
            f"{found.cause or ''} Interrupted at {found.time_s:.10g} s of "
            f"{scenario['duration']:.10g} s. The results so far are in {folder}.\n"
            f"Resume with: {store.command}"
        )
        return folder, Interrupted(message.lstrip())
    return folder, None


def _lacks_report(folder: Path) -> bool:
    # An older report is left only if another program had it open.
    page, summary = current(folder / REPORT), current(folder / SUMMARY)
    return not page.exists() or page.stat().st_mtime_ns < summary.stat().st_mtime_ns


def as_mapping(option: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return an option that must be a dict or None."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"{option} is {given!r}.\nFix: give a dict of names and values.")
    return dict(given or {})


def _check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f'There is no {option} "{value}".\nFix: use {" or ".join(choices)}.')
