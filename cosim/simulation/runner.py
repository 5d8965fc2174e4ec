"""Fly a scenario, judge it, and leave the results in a folder."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import math
import platform
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from cosim.planning import planner
from cosim.results.formats import JOURNAL, SCENARIO, SIGNALS, SUMMARY
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.scenario.gathering import gathering_warnings
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.opening import OpenMaster, open_master
from cosim.simulation.master.supervisor import Abandoned
from cosim.simulation.recording.checkpoint import (
    Checkpoint,
    OutdatedError,
    ended_events,
    file_fingerprints,
    model_fingerprints,
)
from cosim.simulation.recording.files import storing
from cosim.simulation.recording.flight import fly, progress_bar, stop_requests
from cosim.simulation.recording.folder import (
    Claim,
    claimed,
    command_line,
    new_folder,
)
from cosim.simulation.recording.recorder import Recorder
from cosim.simulation.recording.signal_file import SignalFile
from cosim.simulation.recording.thinning import default_step_s
from cosim.simulation.recording.writing import write_results
from cosim.verdicts.judges import Progress
from cosim.verdicts.observations import Event
from cosim.verdicts.stream import Clock, exact
from fmus.toolchain.blueprint import Build
from fmus.toolchain.build import Say
from orbit.errors import DataWarning, InputError, RunError

PACKAGES = (
    *("dragfree", "numpy", "scipy", "casadi", "ziglang", "fmpy", "pythonfmu", "h5py"),
    *("skyfield", "skyfield-data", "astropy-iers-data", "sgp4", "pymsis", "ppigrf"),
)
"""Those whose release can change a result."""


class Interrupted(KeyboardInterrupt):
    """A run was stopped by Ctrl-C or SIGTERM. The message says how to resume it."""


def fly_scenario(
    scenario: Scenario,
    folder: Path | None,
    *,
    build: Build = "native",
    master: str = "compiled",
    resume: bool = False,
    say: Say = None,
    progress: bool = False,
) -> tuple[Path, BaseException | None]:
    """Fly into a folder, or a new one. Return it, with what to raise if the run ended early."""
    flight = _Flight(scenario, build, master, say or (lambda _text: None), progress)
    unnamed, folder = folder is None, folder or new_folder(scenario.name)
    if (folder / JOURNAL).exists():
        raise InputError(
            f"{folder} holds a campaign or a sweep.\n"
            "Fix: give another --out, or continue it with its own command and --resume."
        )
    with claimed(folder, scenario, resume) as claim:
        claim.made_folder |= unnamed
        if resume and (folder / SUMMARY).exists() and StoredRun(folder).status == "finished":
            claim.spent = True
            flight.say(f"The run in {folder} has already finished.")
            return folder, None
        with gathering_warnings(flight.warnings):
            return folder, flight.fly_into(claim, resume)


class _Flight:
    """A checked plan with its recorder. Making one builds and writes nothing."""

    def __init__(
        self,
        scenario: Scenario,
        build: Build,
        master: str,
        say: Callable[[str], None],
        progress: bool,
    ) -> None:
        self.scenario, self.build, self.master = scenario, build, master
        self.say, self.progress = say, progress
        self.warnings = list(scenario.warnings)
        with gathering_warnings(self.warnings):
            self.plan = planner.plan(scenario)
        self.clock = Clock(exact(self.plan.system.tick_s))
        self.ticks = math.ceil(exact(scenario["duration"]) / self.clock.step)
        self.duration_s = self.clock.time(self.ticks)
        self.record_step_s = _record_step_s(scenario, self.clock)
        self.recorder = self._new_recorder()
        self.versions = {"python": platform.python_version(), **_package_versions()}

    def _new_recorder(self) -> Recorder:
        plan, times = self.plan, (self.plan.settled_s, self.record_step_s, self.duration_s)
        return Recorder(plan.system, plan.requirements, plan.observations, *times, plan.recorded)

    def fly_into(self, claim: Claim, resume: bool) -> BaseException | None:
        """Fly and store the results. Return what to raise if the run ended early."""
        try:
            return self._fly(claim, resume)
        except OutdatedError as change:
            # The scenario determines the run, so flying it again is a migration that always works.
            message = f"The checkpoint no longer fits ({change}), so the run starts again."
            warnings.warn(message, DataWarning, stacklevel=3)
        self.recorder = self._new_recorder()
        return self._fly(claim, resume=False)

    def _fly(self, claim: Claim, resume: bool) -> BaseException | None:
        recorder, system = self.recorder, self.plan.system
        epoch = self.plan.epoch.isoformat()
        signals = SignalFile(claim.work / SIGNALS, recorder.tracks, self.duration_s, epoch)
        inputs = {"the build": self.build, **file_fingerprints(self.scenario.files())}
        models = model_fingerprints(system)
        checkpoint = Checkpoint(claim.work, recorder, inputs, models, self.versions, self.warnings)
        state = checkpoint.restore() if resume else None
        self._check_space(claim.folder, signals.size_to_come, resumed=state is not None)
        if (logged := ended_events(state)) is None:
            with contextlib.ExitStack() as flying:
                return self._fly_on(claim, signals, checkpoint, state, resume, flying)
        self.say("The flight had ended. Writing its results.")
        claim.started = True
        with self._storing(claim.folder):
            signals.prepare()
            self._store(claim, signals, "finished", self.duration_s, logged)
        claim.spent = True
        return None

    def _fly_on(
        self,
        claim: Claim,
        signals: SignalFile,
        checkpoint: Checkpoint,
        state: Mapping[str, bytes] | None,
        resume: bool,
        flying: contextlib.ExitStack,
    ) -> BaseException | None:
        recorder, system = self.recorder, self.plan.system
        try:
            with open_master(
                system,
                list(recorder.streams),
                self.build,
                self.master,
                self.say,
                timeout_s=self.scenario["supervision.timeout"],
            ) as master:
                if state is not None:
                    _restore(master, state)
                if resume:
                    self.say(f"Resuming from {self.clock.time(master.tick):.10g} s.")
                claim.started = True
                flying.enter_context(self._storing(claim.folder))
                if state is None:
                    checkpoint.path.unlink(missing_ok=True)
                signals.prepare()
                with stop_requests(master.stop):
                    bar = progress_bar(self.progress, master.tick, self.ticks, self.clock.step_s)
                    with bar as show:
                        fly(master, recorder, checkpoint, self.ticks, show)
                    complete = master.tick == self.ticks
                    if complete:
                        flying.enter_context(checkpoint.keeping_end(master.events()))
                    status = "finished" if complete else "interrupted"
                    self._store(
                        claim, signals, status, self.clock.time(master.tick), master.events()
                    )
                    claim.spent = complete
                return None if complete else self._interruption(claim.folder, master.tick)
        except Abandoned as hang:
            self._store(claim, signals, "interrupted", round(hang.time_s, 6), hang.events)
            interruption = self._interruption(claim.folder, round(hang.time_s / system.tick_s))
            return Interrupted(f"{hang.member} had not returned from a call. {interruption}")
        except Breakdown as breakdown:
            if state is not None and not claim.started:
                raise
            claim.started = True
            flying.enter_context(self._storing(claim.folder))
            self._store(
                claim,
                signals,
                "broken",
                round(breakdown.time_s, 6),
                breakdown.events,
                str(breakdown),
            )
            claim.spent = not checkpoint.path.exists()
            return RunError(f"{breakdown}\nThe signals so far are in {claim.folder / SIGNALS}.")

    def _storing(self, folder: Path) -> contextlib.AbstractContextManager[None]:
        return storing(f"the results to {folder}", f"continue with: {self._resume_command(folder)}")

    def _store(
        self,
        claim: Claim,
        signals: SignalFile,
        status: str,
        time_s: float,
        logged: Sequence[Event],
        cause: str | None = None,
    ) -> None:
        facts = {
            "name": self.scenario.name,
            "status": status,
            "cause": cause,
            "seed": self.scenario["seed"],
            "duration_s": self.duration_s,
            "record_step_s": self.record_step_s,
            "build": self.build,
            "master": self.master,
            "versions": self.versions,
            "warnings": self.warnings,
        }
        progress = Progress(time_s, status == "finished")
        plan = dataclasses.replace(self.plan, events=(*self.plan.events, *logged))
        write_results(claim.folder, self.recorder, signals, progress, plan, facts)

    def _check_space(self, folder: Path, needed: int, resumed: bool) -> None:
        if needed > (free := shutil.disk_usage(folder).free):
            if resumed:
                raise InputError(
                    f"The rest of the run needs {needed / 1e9:.3g} GB in {folder}, which has "
                    f"{free / 1e9:.3g} GB free.\nFix: free some space, or move the folder to a "
                    "larger disk, and resume."
                )
            raise self.scenario.error(
                "record.step",
                f"of {self.record_step_s:g} s needs {needed / 1e9:.3g} GB in {folder}, "
                f"which has {free / 1e9:.3g} GB free",
                "give a longer record.step; the verdicts do not depend on it",
            )

    def _interruption(self, folder: Path, tick: int) -> Interrupted:
        return Interrupted(
            f"Interrupted at {self.clock.time(tick):.10g} s of {self.duration_s:.10g} s. "
            f"The results so far are in {folder}.\nResume with: {self._resume_command(folder)}"
        )

    def _resume_command(self, folder: Path) -> str:
        words = ["dragfree", "run", str(folder / SCENARIO), "--out", str(folder), "--resume"]
        words += ["--build", self.build] if self.build != "native" else []
        words += ["--master", self.master] if self.master != "compiled" else []
        return command_line(words)


def _restore(master: OpenMaster, state: Mapping[str, bytes]) -> None:
    try:
        master.load_state(state)
    except InputError as error:
        raise OutdatedError(str(error).splitlines()[0].rstrip(".")) from None


def _record_step_s(scenario: Scenario, clock: Clock) -> float:
    """Return the time between the rows of the fastest members. It is at least a tick."""
    step_s = scenario["record.step"]
    ticks = exact(step_s or default_step_s(scenario["duration"])) / clock.step
    if step_s and ticks > 1 and ticks.denominator != 1:
        below, above = clock.time(math.floor(ticks)), clock.time(math.ceil(ticks))
        raise scenario.error(
            "record.step",
            f"is {step_s:.10g} s, which is not a whole number of ticks ({clock.step_s:g} s)",
            f'use "{below:.10g} s" or "{above:.10g} s"',
        )
    return clock.time(math.ceil(ticks))


@functools.cache
def _package_versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions
