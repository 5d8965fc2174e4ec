"""The one way to fly many runs: on workers, into a folder that can be resumed."""

import abc
import contextlib
import functools
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from cosim.planning import planner
from cosim.reports.page import Reported
from cosim.results import files, formats
from cosim.results.batch import BatchSummary, Column, scenario_path
from cosim.results.folder import Claim, claimed
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.scenario.values import file_hash
from cosim.simulation.master.opening import build_system
from cosim.simulation.simulate import Interrupted
from cosim.studies.batch import cluster
from cosim.studies.batch.job import Job, Outcome, pack
from cosim.studies.batch.rows import Journal, Settings, write_csv
from cosim.verdicts.observations import AnyFigure
from orbit.errors import InputError, gathering_warnings, warn

Kind = TypeVar("Kind", bound=Reported)

MOST_WORKERS = 1024
_REWRITE_SHARE = 0.02
"""runs.csv follows the journal as closely as this share of the time allows."""


class Batch(abc.ABC, Generic[Kind]):
    """Checked runs, numbered from 1. Making a batch builds nothing and writes nothing."""

    kind: type[Kind]
    folder: Path
    requested: int
    """The count of runs, as far as it is known."""

    def __init__(self, scenario: Scenario, typical: Scenario | None = None) -> None:
        """Check and plan `typical`, a run's scenario, or else the batch's own."""
        with gathering_warnings(warned := list(scenario.warnings)):
            self.plan = planner.plan(typical or scenario)
        self.scenario, self._warned = scenario, dict.fromkeys(warned)
        self.outcomes: dict[int, Outcome] = {}
        self.settings: Callable[[int], Settings] = functools.cache(self.settings_of)
        self._flying: dict[int, str] = {}
        """The scenario files of the runs that have not ended."""

    @abc.abstractmethod
    def rounds(self) -> Iterator[Sequence[int]]:
        """Yield runs that may fly side by side. Each round finds the earlier `outcomes`."""

    @abc.abstractmethod
    def scenario_of(self, run: int) -> Scenario:
        """Return what a run flies. An `InputError` becomes the cause in its row."""

    @abc.abstractmethod
    def settings_of(self, run: int) -> Settings:
        """Return a run's `seed`, and what was drawn or varied for it."""

    @abc.abstractmethod
    def summarise(self, shared: BatchSummary, outcomes: Sequence[Outcome]) -> BatchSummary:
        """Add the keys and what this kind finds. The requirements are those of `judged`."""

    @abc.abstractmethod
    def use_copies(self, stored: Scenario) -> dict[str, str]:
        """Fly from the copies of input files from now on, so that no later edit changes a run.

        Return what the runs depend on beside the scenario: texts and hashes, by name.
        """

    def label(self, run: int) -> str:
        """Name a run for the terminal."""
        return f"run {run}"

    def command(self, run: int) -> str:
        """Return the command that repeats a run."""
        path = scenario_path(self.folder, run).absolute()
        return files.command_line(["dragfree", "run", str(path)])

    def judged(self) -> dict[str, str]:
        """Return each requirement's heading: its name, unless another column has that already."""
        names = [requirement.name for requirement in self.plan.requirements]
        names += (name for run in sorted(self.outcomes) for name in self.outcomes[run].requirements)
        taken = {"run", "verdict", "findings", "cause", *self.settings(min(self.outcomes))}
        return {name: f"{name} (requirement)" if name in taken else name for name in names}

    def fly(
        self,
        out: str | os.PathLike[str] | None,
        workers: int | None,
        scheduler: str | None,
        resume: bool,
        say: Callable[[str], None] | None,
        *,
        report: bool,
        strict: bool,
    ) -> Kind:
        """Fly the runs that `out`, or a new folder under runs/, lacks."""
        if workers is not None and scheduler is not None:
            raise InputError(
                "--workers starts local workers, and --scheduler uses others.\n"
                "Fix: give one of them."
            )
        if workers is not None:
            check_count("workers", workers, MOST_WORKERS)
        if resume and out is None:
            raise InputError("There is no folder to resume.\nFix: name it with out.")
        self._say: Callable[[str], None] = say or (lambda _text: None)
        writes = (*formats.RESULT_FILES, formats.RUN_SCENARIOS)
        own = (*formats.BATCH_FILES, formats.RUN_SCENARIOS, formats.CHECKPOINT)
        resumes = (*own, self.kind.summary_name) if resume else ()
        title = self.scenario.name
        with claimed(out, title, self.scenario, writes=writes, resumes=resumes) as claim:
            self.folder = claim.folder
            again = files.command_line(["--out", str(self.folder), "--resume"])
            remedy = f"the results to {self.folder}", f"repeat the command with {again}"
            self._storing = functools.partial(files.storing, *remedy)
            try:
                self._open_journal(claim.scenario)
                self._fly_rounds(claim, workers, scheduler)
            except KeyboardInterrupt:
                message = f"Interrupted. The same command with {again} flies the rest."
                raise Interrupted(message) from None
        result = self.kind(self.folder, strict)
        if report:
            result.write_report()
        return result

    def _open_journal(self, stored: Scenario) -> None:
        with self._storing():
            inputs = self.use_copies(stored)
        self.journal = Journal(self.folder, inputs | file_hashes(stored))
        versions = self.journal.first_versions, formats.package_versions()
        if upgrades := formats.changes_between(*versions):
            self._warn(
                f"These runs began with other packages: {upgrades}. The earlier rows are kept, so "
                "they may differ from what these versions give."
            )
        if done := len(self.journal.outcomes):
            self._say(f"Resuming: {done} of {max(self.requested, done)} runs are done")

    def _fly_rounds(self, claim: Claim, count: int | None, scheduler: str | None) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._write_results)
            workers, rewrite_at, done = None, 0.0, self.journal.outcomes
            for runs in self.rounds():
                self.outcomes |= {run: done[run] for run in runs if run in done}
                if not (todo := [run for run in runs if run not in done]):
                    continue
                if workers is None:
                    count = 0 if scheduler is not None else self._prepare(count, len(runs))
                    workers = cleanup.enter_context(cluster.connect(count, scheduler))
                for outcome in cluster.outcomes(workers, map(self._job, todo), self._say):
                    claim.started = True
                    self._keep(outcome)
                    if (now := time.monotonic()) >= rewrite_at:
                        # The journal has the runs, so only the last writing has to succeed.
                        with contextlib.suppress(OSError):
                            self._write_rows()
                        rewrite_at = now + (time.monotonic() - now) / _REWRITE_SHARE

    def _prepare(self, workers: int | None, runs: int) -> int:
        """Build once for all local workers, and return how many to start for rounds of `runs`."""
        if workers is None:
            from dask.system import CPU_COUNT  # It knows a container's quota too.

            workers = CPU_COUNT
        count = min(workers, runs, left := self.requested - len(self.outcomes))
        build_system(self.plan.system, say=self._say)
        self._say(f"Starting {count} worker{'s' * (count > 1)} for {left} runs")
        return count

    def _job(self, run: int) -> Job:
        try:
            scenario = self.scenario_of(run)
        except InputError as refusal:
            return Job(run, "", {}, refusal=str(refusal))
        job, folder = pack(run, scenario), self.folder / formats.RUN_SCENARIOS
        self._flying[run] = scenario.to_toml(folder) if job.files else job.scenario_toml
        return job

    def _keep(self, outcome: Outcome) -> None:
        """Store a run's scenario and its outcome, and announce it."""
        with self._storing():
            if text := self._flying.pop(outcome.run, None):
                path = scenario_path(self.folder, outcome.run)
                path.parent.mkdir(exist_ok=True)
                try:
                    files.write_durably(path, text.encode())
                except PermissionError:
                    # An earlier try at this run has left the same text, and it is open elsewhere.
                    if not path.is_file():
                        raise
            self.journal.add(outcome)
        self.outcomes[outcome.run] = outcome
        for message in outcome.warnings:
            self._warn(message)
        failed = [name for name, (*_, word) in outcome.requirements.items() if word == "fail"]
        more = f" and {len(failed) - 2} more" if len(failed) > 2 else ""
        why = outcome.cause or ", ".join(failed[:2]) + more
        count, label = f"[{len(self.outcomes)}/{self.requested}]", self.label(outcome.run)
        self._say(f"{count} {label}: {outcome.verdict}{f' ({why})' if why else ''}")

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned[message] = None
            warn(message)

    def _write_rows(self) -> list[Outcome]:
        """Write runs.csv, with the figures last, and return the outcomes in its order."""
        outcomes, judged = [self.outcomes[run] for run in sorted(self.outcomes)], self.judged()
        keys = dict.fromkeys(n for each in outcomes for n in self.settings(each.run) if n != "seed")
        figures = dict.fromkeys(name for each in outcomes for name in each.figures)
        header = ["run", "seed", "verdict", *keys, *judged.values(), "findings", "cause"]
        header += [f"{name} (figure)" if name in header else name for name in figures]

        def row(each: Outcome) -> list[object]:
            settings, texts = self.settings(each.run), [each.findings, each.cause]
            cells = [each.run, settings["seed"], each.verdict, *map(settings.get, keys)]
            values = [each.requirements.get(name, (None,))[0] for name in judged]
            return [*cells, *values, *texts, *map(each.figures.get, figures)]

        write_csv(self.folder / formats.RUNS_CSV, header, map(row, outcomes))
        return outcomes

    def _write_results(self) -> None:
        if not self.outcomes:
            return
        with self._storing():
            outcomes, judged, plan = self._write_rows(), self.judged(), self.plan
            verdicts = Counter(outcome.verdict for outcome in outcomes)
            warned = [*self._warned, *(text for outcome in outcomes for text in outcome.warnings)]
            units = {requirement.name: requirement.unit for requirement in plan.requirements}
            shown = (each for each in plan.observations if isinstance(each, AnyFigure))
            figures = [Column(name=f.name, unit=f.unit, description=f.description) for f in shown]
            shared: BatchSummary = {
                **new_summary(self.scenario.name, warned),
                "seed": self.scenario["seed"],
                "left_out": list(plan.left_out),
                "replaced": list(plan.replaced),
                "unjudged": list(plan.unjudged),
                "ids": list(plan.ids),
                "requested": self.requested,
                "runs": len(outcomes),
                "passed": verdicts["pass"],
                "failed": verdicts["fail"],
                "undecided": verdicts["undecided"],
                "broken": sum(bool(outcome.cause) for outcome in outcomes),
                "with_findings": sum(bool(outcome.findings) for outcome in outcomes),
                "parameters": [],
                "requirements": [Column(name=judged[n], unit=units.get(n, "")) for n in judged],
                "figures": figures,
            }
            summary = self.summarise(shared, outcomes)
            files.write_summary(self.folder / self.kind.summary_name, summary)
            # A page of fewer runs must not pass for that of these.
            files.discard_report(self.folder)


def check_count(option: str, count: object, most: int) -> None:
    """Refuse what is not a whole number from 1 to `most`."""
    if isinstance(count, bool) or not hasattr(count, "__index__") or not 1 <= count <= most:  # type: ignore[operator]
        raise InputError(f"{option} is {count!r}.\nFix: give a whole number from 1 to {most}.")


def file_hashes(scenario: Scenario) -> dict[str, str]:
    """Return the SHA-256 of each of a scenario's input files."""
    return {str(path): file_hash(path) for path in sorted(scenario.files())}
