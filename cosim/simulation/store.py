"""Keep a run in its folder: the signals as it flies, checkpoints, and the results at its end."""

import contextlib
import dataclasses
import io
import json
import math
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import h5py
import numpy as np

from cosim.migrations import FORMAT_VERSION
from cosim.planning.plan import Plan
from cosim.planning.system import System
from cosim.results import files
from cosim.results.folder import Claim
from cosim.results.formats import CHECKPOINT, DIGEST, FROM_A_HOST, SCENARIO, SIGNALS, SUMMARY
from cosim.results.stored import MemberEntry, RunSummary, SystemEntry, new_summary
from cosim.scenario import Scenario
from cosim.scenario.units import density_unit
from cosim.simulation.checkpoint import Checkpoint, OutdatedError
from cosim.simulation.master.opening import OpenMaster
from cosim.simulation.recorder import Findings, Recorder, default_step_s
from cosim.simulation.signal_file import SignalFile
from cosim.verdicts import Verdict
from cosim.verdicts.judges import SpectrumJudge
from cosim.verdicts.observations import Event
from cosim.verdicts.stream import Array, Clock, exact
from fmus.toolchain.blueprint import Build
from orbit.errors import InputError
from orbit.time.timescales import Epoch

NEARLY_FULL_BYTES = 10**9
_ENDED = "events of the ended flight"
"""In a checkpoint, this takes the place of the master's state once nothing is left to fly."""


@dataclass(frozen=True)
class RunOptions:
    """How a plan is flown. They are no part of the scenario."""

    build: Build = "native"
    master: str = "compiled"
    say: Callable[[str], None] | None = None
    """Is told of builds and of resuming."""
    progress: bool = False
    """Whether to show a bar, if standard error is a terminal."""
    target: str | None = None
    """Where the first GNC unit runs, if not in its FMU."""
    real_time: bool = False


@dataclass
class Store:
    """The claimed folder of one run. `simulate` calls its methods in the order they stand here."""

    claim: Claim
    record_step_s: float
    warnings: list[str]
    """The texts of the run's warnings. The list grows as the run goes on."""
    resume: bool = False

    def open(self, recorder: Recorder, options: RunOptions, *also_saved: object) -> Findings | None:
        """Read the checkpoint, if resuming. Return its ending, if it was saved after the flight.

        This changes no file, so a refusal leaves the folder as it was.
        """
        self._recorder, self._options = recorder, options
        self._say = options.say or (lambda _text: None)
        work, epoch = self.claim.folder / CHECKPOINT, recorder.plan.epoch.isoformat()
        self._signals = SignalFile(work / SIGNALS, recorder.tracks, recorder.duration_s, epoch)
        conditions = options.build, options.target
        self.checkpoint = Checkpoint(work, recorder, also_saved, *conditions, self.warnings)
        self._state = self.checkpoint.restore() if self.resume else None
        self._check_space()
        if self._state is None or _ENDED not in self._state:
            return None
        self._say("The flight had ended. Writing its results.")
        with self.writing():
            self.prepare()
        logged = [Event(**entry) for entry in json.loads(self._state[_ENDED])]
        return Findings("finished", recorder.duration_s, logged)

    @property
    def is_restoring(self) -> bool:
        """Whether the run has a checkpoint, and has not yet gone on from it."""
        return self._state is not None and not self.claim.started

    def restore(self, master: OpenMaster) -> None:
        """Put the FMUs into the state of the checkpoint, if there is one."""
        if self._state is not None:
            try:
                master.load_state(self._state)
            except InputError as refusal:
                raise OutdatedError(str(refusal).splitlines()[0].rstrip(".")) from None
            self._say(f"Resuming from {self._recorder.clock.time(master.tick):.10g} s.")
        elif self.resume:
            self._say("The folder has no checkpoint, so the run starts from 0 s.")

    def writing(self) -> contextlib.AbstractContextManager[None]:
        """Turn a failure to write into a message that says how to resume."""
        is_hosted = self._options.master == FROM_A_HOST
        remedy = "fly it again" if is_hosted else f"continue with: {self.command}"
        return files.storing(f"the results to {self.claim.folder}", remedy)

    def prepare(self) -> None:
        """Lay out the signal file. From here on, the folder is kept whatever happens."""
        self.claim.started = True
        self.checkpoint.work.mkdir(exist_ok=True)
        if self._state is None:
            self.checkpoint.path.unlink(missing_ok=True)
        self._signals.prepare()

    @contextlib.contextmanager
    def ending_with(self, ending: Findings) -> Iterator[None]:
        """Keep a whole flight if its results cannot be written, so that they can be later."""
        self.claim.started, finished = True, ending.status == "finished"
        logged = json.dumps([dataclasses.asdict(event) for event in ending.events]).encode()

        def keep() -> None:
            if finished:
                with contextlib.suppress(OSError):
                    self.checkpoint.save({_ENDED: logged})

        with self.writing():
            self._recorder.flush()
            # Saving takes a tenth of a short run, so it comes first only on a disk that may fill.
            if shutil.disk_usage(self.claim.folder).free < NEARLY_FULL_BYTES:
                keep()
            try:
                yield
            except Exception:
                keep()
                raise
        if finished or (ending.status == "broken" and not self.checkpoint.path.exists()):
            shutil.rmtree(self.checkpoint.work, ignore_errors=True)

    def write(self, findings: Findings) -> None:
        """Write signals, digest and summary. The summary comes last and vouches for the others."""
        folder, plan = self.claim.folder, self._recorder.plan
        # A report of the run as it stood when it was interrupted would now mislead.
        files.discard_report(folder)
        self._signals.publish(folder / SIGNALS)
        with files.replacing(folder / DIGEST, result=True) as path:
            path.write_bytes(_digest(self._recorder))
        summary: RunSummary = {
            **new_summary(self.claim.scenario.name, self.warnings),
            "status": findings.status,
            "cause": findings.cause,
            "seed": self.claim.scenario["seed"],
            "duration_s": self._recorder.duration_s,
            "record_step_s": self.record_step_s,
            "build": self._options.build,
            "master": self._options.master,
            "verdict": findings.verdict,
            "epoch": plan.epoch.isoformat(),
            "simulated_s": findings.time_s,
            "settled_s": plan.settled_s,
            "requirements": [_entry(verdict) for verdict in findings.verdicts],
            "left_out": list(plan.left_out),
            "replaced": list(plan.replaced),
            "unjudged": list(plan.unjudged),
            "ids": list(plan.ids),
            "figures": [dataclasses.asdict(figure) for figure in findings.figures],
            "events": [_dated(event, plan.epoch) for event in findings.events],
            "system": _wiring(plan.system),
        }
        if self._options.target:
            summary["target"] = self._options.target
        files.write_summary(folder / SUMMARY, summary)

    @property
    def command(self) -> str:
        """The command that resumes the run."""
        folder, build, master = self.claim.folder, self._options.build, self._options.master
        words = ["dragfree", "run", str(folder / SCENARIO), "--out", str(folder), "--resume"]
        words += ["--build", build] if build != "native" else []
        words += ["--master", master] if master != "compiled" else []
        words += ["--target", self._options.target] if self._options.target else []
        words += ["--real-time"] if self._options.real_time else []
        return files.command_line(words)

    def _check_space(self) -> None:
        folder, needed = self.claim.folder, self._signals.size_to_come
        if needed <= (free := shutil.disk_usage(folder).free):
            return
        lack = f"needs {needed / 1e9:.3g} GB in {folder}, which has {free / 1e9:.3g} GB free"
        if self._state is not None:
            raise InputError(
                f"The rest of the run {lack}.\n"
                "Fix: free some space, or move the folder to a larger disk, and resume."
            )
        raise self.claim.scenario.error(
            "record.step",
            f"of {self.record_step_s:g} s {lack}",
            "give a longer record.step; the verdicts do not depend on it",
        )


def record_step_s(scenario: Scenario, plan: Plan) -> float:
    """Return the time between the rows of the fastest members. It is at least a tick."""
    step_s, clock = scenario["record.step"], Clock(exact(plan.system.tick_s))
    ticks = exact(step_s or default_step_s(scenario["duration"])) / clock.step
    if step_s and ticks > 1 and ticks.denominator != 1:
        below, above = clock.time(math.floor(ticks)), clock.time(math.ceil(ticks))
        raise scenario.error(
            "record.step",
            f"is {step_s:.10g} s, which is not a whole number of ticks ({clock.step_s:g} s)",
            f'use "{below:.10g} s" or "{above:.10g} s"',
        )
    return clock.time(math.ceil(ticks))


def _entry(verdict: Verdict) -> dict[str, object]:
    entry = dataclasses.asdict(verdict)
    return {k: v for k, v in entry.items() if v is not None or k not in ("tone", "curve")}


@np.errstate(over="ignore", invalid="ignore")
def _digest(recorder: Recorder) -> memoryview:
    """Make digest.h5 in memory, as HDF5 does not recover from a full disk."""

    def store(name: str, unit: str, **arrays: Array) -> h5py.Group:
        group = file.create_group(name)
        group.attrs["unit"] = unit
        group.update(arrays)
        return group

    with h5py.File(content := io.BytesIO(), "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, envelope in recorder.envelopes.items():
            variable = recorder.variables[name]
            group = store(f"envelopes/{'/'.join(name)}", variable.unit, **envelope.arrays())
            group.attrs["description"] = variable.description
        for name, welch in recorder.spectra().items():
            frequency, asd = welch.for_plotting()
            unit = density_unit(recorder.variables[name].unit)
            store(f"spectra/{'/'.join(name)}", unit, frequency=frequency, asd=asd)
        for judge in recorder.judges:
            if isinstance(judge, SpectrumJudge) and (bins := judge.bins()):
                number = recorder.plan.requirements.index(judge.requirement)
                store(f"judged/{number}", judge.requirement.unit, frequency=bins[0], asd=bins[1])
    return content.getbuffer()


def _wiring(system: System) -> SystemEntry:
    members: list[MemberEntry] = [
        {
            "name": member.name,
            "role": member.role,
            "satellite": member.satellite,
            "outputs": [variable.name for variable in member.model.outputs],
            "period_s": member.period_s,
            "model": member.user_fmu.path.name if member.user_fmu else member.model.name,
        }
        for member in system.members
    ]
    ends = ("source", "output", "target", "input")
    wires = [{end: getattr(wire, end) for end in ends} for wire in system.wires]
    return {"members": members, "wires": wires}


def _dated(event: Event, epoch: Epoch) -> dict[str, object]:
    end_date = None if event.end_s is None else epoch.plus(event.end_s).isoformat()
    dates = {"date": epoch.plus(event.time_s).isoformat(), "end_date": end_date}
    return {**dataclasses.asdict(event), **dates}
