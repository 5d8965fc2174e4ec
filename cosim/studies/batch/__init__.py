"""The one way to fly many runs: on workers, into a folder that can be resumed."""

import abc
import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from cosim.planning import planner
from cosim.results.batch import BatchSummary, scenario_path
from cosim.results.files import command_line, discard_report, storing, write_durably, write_summary
from cosim.results.folder import Claim, claimed
from cosim.results.formats import (
    BATCH_FILES,
    CHECKPOINT,
    RESULT_FILES,
    RUN_SCENARIOS,
    RUNS_CSV,
    changes_between,
    package_versions,
)
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.scenario.values import file_hash
from cosim.simulation.master.opening import build_system
from cosim.simulation.simulate import Interrupted
from cosim.studies.batch import cluster
from cosim.studies.batch.job import Job, Outcome, pack
from cosim.studies.batch.rows import Journal, Row, as_csv, requirement_columns
from orbit.errors import DataWarning, InputError, gathering_warnings

MOST_WORKERS = 1024
_REWRITE_SHARE = 0.02
"""runs.csv follows the journal as closely as this share of the time allows."""


class Batch(abc.ABC):
    """Checked runs, numbered from 1. Making a batch builds nothing and writes nothing."""

    summary_name: str
    """The JSON file that marks its folder."""
    requested: int
    """The count of runs, as far as it is known."""

    def __init__(self, scenario: Scenario, typical: Scenario | None = None) -> None:
        """Check and plan `typical`, a run's scenario, or else the batch's own."""
        self.scenario = scenario
        self.rows: dict[int, Row] = {}
        self._warnings = list(scenario.warnings)
        with gathering_warnings(self._warnings):
            self.plan = planner.plan(typical or scenario)
        self._warned = set(self._warnings)
        self._flying: dict[int, Scenario] = {}

    @abc.abstractmethod
    def rounds(self) -> Iterator[Sequence[int]]:
        """Yield runs that may fly side by side. Each round finds the earlier ones in `rows`."""

    @abc.abstractmethod
    def scenario_of(self, run: int) -> Scenario:
        """Return what a run flies. An `InputError` becomes the cause in its row."""

    @abc.abstractmethod
    def row(self, outcome: Outcome) -> Row:
        """Put a run's own values beside its outcome."""

    @abc.abstractmethod
    def summarise(
        self, counts: BatchSummary, rows: Sequence[Row], columns: Mapping[str, str]
    ) -> BatchSummary:
        """Return the whole summary. `columns` names each requirement's column in runs.csv."""

    @abc.abstractmethod
    def use_copies(self, stored: Scenario) -> dict[str, str]:
        """Fly from the copies of input files from now on, so that no later edit changes a run.

        Return what the runs depend on beside the scenario: texts and hashes, by name.
        """

    def check_earlier(self, outcomes: Mapping[int, Outcome]) -> None:  # noqa: B027
        """Refuse to continue from these runs, if there is reason to."""

    def label(self, run: int) -> str:
        """Name a run for the terminal."""
        return f"run {run}"

    def command(self, run: int) -> str:
        """Return the command that repeats a run."""
        return command_line(["dragfree", "run", str(scenario_path(self.folder, run).absolute())])

    def fly(
        self,
        out: str | os.PathLike[str] | None,
        workers: int | None,
        scheduler: str | None,
        resume: bool,
        say: Callable[[str], None] | None,
    ) -> Path:
        """Fly the runs that `out`, or a new folder under runs/, lacks. Return that folder."""
        if workers is not None and scheduler is not None:
            raise InputError(
                "--workers starts local workers, and --scheduler uses others.\n"
                "Fix: give one of them."
            )
        if workers is not None:
            check_count("workers", workers, MOST_WORKERS)
        if resume and out is None:
            raise InputError("There is no folder to resume.\nFix: name it with out.")
        self._say = say or (lambda _text: None)
        title, writes = self.scenario.name, (*RESULT_FILES, RUN_SCENARIOS)
        own = (*BATCH_FILES, self.summary_name, RUN_SCENARIOS, CHECKPOINT) if resume else ()
        with claimed(out, title, self.scenario, writes=writes, resumes=own) as claim:
            self.folder = claim.folder
            try:
                self._fly_rounds(claim, self._open_journal(claim), workers, scheduler)
            except KeyboardInterrupt:
                raise Interrupted(
                    f"Interrupted. The same command with {self._resume_options()} flies the rest."
                ) from None
        return self.folder

    def _open_journal(self, claim: Claim) -> Journal:
        with self._storing():
            inputs = self.use_copies(claim.scenario)
        journal = Journal(self.folder, inputs | file_hashes(claim.scenario))
        self.check_earlier(journal.outcomes)
        if upgrades := changes_between(journal.first_versions, package_versions()):
            message = (
                f"These runs began with other packages: {upgrades}. The earlier rows are kept, so "
                "they may differ from what these versions give."
            )
            self._warnings.append(message)
            warnings.warn(message, DataWarning, stacklevel=2)
        if done := len(journal.outcomes):
            self._say(f"Resuming: {done} of {max(self.requested, done)} runs are done")
        return journal

    def _fly_rounds(
        self, claim: Claim, journal: Journal, workers: int | None, scheduler: str | None
    ) -> None:
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._write_results)
            client, rewrite_at = None, 0.0
            for runs in self.rounds():
                done = journal.outcomes
                self.rows |= {run: self.row(done[run]) for run in runs if run in done}
                if not (todo := [run for run in runs if run not in done]):
                    continue
                if client is None:
                    count = 0 if scheduler is not None else self._prepare(workers, len(runs))
                    client = cleanup.enter_context(cluster.connect(count, scheduler))
                for outcome in cluster.outcomes(client, map(self._job, todo), self._say):
                    claim.started = True
                    with self._storing():
                        self._keep_scenario(outcome.run)
                        journal.add(outcome)
                    self.rows[outcome.run] = self.row(outcome)
                    self._announce(outcome)
                    if (now := time.monotonic()) >= rewrite_at:
                        # The journal has the runs, so only the last writing has to succeed.
                        with contextlib.suppress(OSError):
                            self._write_rows()
                        rewrite_at = now + (time.monotonic() - now) / _REWRITE_SHARE

    def _storing(self) -> contextlib.AbstractContextManager[None]:
        again = f"repeat the command with {self._resume_options()}"
        return storing(f"the results to {self.folder}", again)

    def _resume_options(self) -> str:
        return command_line(["--out", str(self.folder), "--resume"])

    def _prepare(self, workers: int | None, runs: int) -> int:
        """Build once for all local workers, and return how many to start for rounds of `runs`."""
        if workers is None:
            from dask.system import CPU_COUNT  # It knows a container's quota too.

            workers = CPU_COUNT
        left = self.requested - len(self.rows)
        count = min(workers, runs, left)
        build_system(self.plan.system, say=self._say)
        self._say(f"Starting {count} worker{'s' * (count > 1)} for {left} runs")
        return count

    def _job(self, run: int) -> Job:
        try:
            scenario = self._flying[run] = self.scenario_of(run)
        except InputError as refusal:
            return Job(run, "", {}, refusal=str(refusal))
        return pack(run, scenario)

    def _keep_scenario(self, run: int) -> None:
        if (scenario := self._flying.pop(run, None)) is None:
            return
        path = scenario_path(self.folder, run)
        path.parent.mkdir(exist_ok=True)
        try:
            write_durably(path, scenario.to_toml(path.parent).encode())
        except PermissionError:
            # An earlier try at this run has left the same text, and it is open elsewhere.
            if not path.is_file():
                raise

    def _announce(self, outcome: Outcome) -> None:
        for message in outcome.warnings:
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, DataWarning, stacklevel=2)
        failed = [name for name, (*_, word) in outcome.requirements.items() if word == "fail"]
        more = f" and {len(failed) - 2} more" if len(failed) > 2 else ""
        why = outcome.cause or ", ".join(failed[:2]) + more
        count, label = f"[{len(self.rows)}/{self.requested}]", self.label(outcome.run)
        self._say(f"{count} {label}: {outcome.verdict}{f' ({why})' if why else ''}")

    def _write_rows(self) -> tuple[list[Row], dict[str, str]]:
        rows = [self.rows[run] for run in sorted(self.rows)]
        names = [requirement.name for requirement in self.plan.requirements]
        judged = dict.fromkeys([*names, *(n for row in rows for n in row.outcome.requirements)])
        columns = requirement_columns(judged, rows[0].drawn)
        write_durably(self.folder / RUNS_CSV, as_csv(rows, columns).encode(), result=True)
        return rows, columns

    def _write_results(self) -> None:
        if not self.rows:
            return
        outcomes = [self.rows[run].outcome for run in sorted(self.rows)]
        verdicts = [outcome.verdict for outcome in outcomes]
        warned = [*self._warnings, *(text for outcome in outcomes for text in outcome.warnings)]
        counts: BatchSummary = {
            **new_summary(self.scenario.name, warned),
            "seed": self.scenario["seed"],
            "left_out": list(self.plan.left_out),
            "replaced": list(self.plan.replaced),
            "unjudged": list(self.plan.unjudged),
            "ids": list(self.plan.ids),
            "requested": self.requested,
            "runs": len(outcomes),
            "passed": verdicts.count("pass"),
            "failed": verdicts.count("fail"),
            "undecided": verdicts.count("undecided"),
            "broken": sum(bool(outcome.cause) for outcome in outcomes),
            "with_findings": sum(bool(outcome.findings) for outcome in outcomes),
        }
        with self._storing():
            write_summary(
                self.folder / self.summary_name, self.summarise(counts, *self._write_rows())
            )
            # A page of fewer runs must not pass for that of these.
            discard_report(self.folder)


def check_count(option: str, count: object, most: int) -> None:
    """Refuse what is not a whole number from 1 to `most`."""
    if isinstance(count, bool) or not hasattr(count, "__index__") or not 1 <= count <= most:  # type: ignore[operator]
        raise InputError(f"{option} is {count!r}.\nFix: give a whole number from 1 to {most}.")


def file_hashes(scenario: Scenario) -> dict[str, str]:
    """Return the SHA-256 of each of a scenario's input files."""
    return {str(path): file_hash(path) for path in sorted(scenario.files())}
