"""Conduct a batch of runs: fly those that its folder lacks, and write the results."""

import abc
import contextlib
import hashlib
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.planning import planner
from cosim.reports.batches.stored import scenario_path
from cosim.results.copies import on_copies, stored_toml
from cosim.results.files import command_line, discard_report, storing, write_durably, write_summary
from cosim.results.folder import claimed, keep_laws
from cosim.results.formats import (
    BATCH_FILES,
    CHECKPOINT,
    FORMAT_VERSION,
    RESULT_FILES,
    RUN_SCENARIOS,
    RUNS_CSV,
)
from cosim.scenario import Scenario
from cosim.scenario.gathering import gathering_warnings
from cosim.simulation.simulate import Interrupted
from cosim.studies.batch.job import Job, Outcome, pack, read_input
from cosim.studies.batch.journal import Journal
from cosim.studies.batch.rows import Row, as_csv, requirement_columns
from orbit.errors import DataWarning, InputError

MOST_WORKERS = 1024
_REWRITE_SHARE = 0.02
"""runs.csv follows the journal as closely as this share of the time allows."""
_PACKAGES = ("dragfree", "casadi", "distributed", "fmpy", "numpy", "pymsis", "ziglang")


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
    def summarise(self, rows: Sequence[Row], columns: Mapping[str, str]) -> dict[str, Any]:
        """Return what the rows say. `columns` names each requirement's in runs.csv."""

    def inputs(self) -> Iterable[Path | tuple[str, str]]:
        """Yield the files and named texts that the rows depend on, beside the scenario's text."""
        yield from sorted(self.scenario.files())

    def check_earlier(self, outcomes: Mapping[int, Outcome]) -> None:  # noqa: B027
        """Refuse to continue from these runs, if there is reason to."""

    def label(self, run: int) -> str:
        """Name a run for the terminal."""
        return f"run {run}"

    def command(self, run: int) -> str:
        """Return the command that repeats a run."""
        return command_line(["dragfree", "run", str(scenario_path(self.folder, run).absolute())])

    def conduct(
        self,
        out: str | os.PathLike[str] | None,
        *,
        workers: int | None,
        scheduler: str | None,
        resume: bool,
        report: bool,
        say: Callable[[str], None] | None,
    ) -> Path:
        """Fly into `out`, or a new folder under runs/, and return that folder."""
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
        try:
            self._fill_folder(out, workers, scheduler, resume)
        except KeyboardInterrupt:
            raise Interrupted(
                "Interrupted. The same command with --resume flies the rest."
            ) from None
        if report:
            from cosim.reports.report import write_report

            write_report(self.folder)
        return self.folder

    def _fill_folder(
        self,
        out: str | os.PathLike[str] | None,
        workers: int | None,
        scheduler: str | None,
        resume: bool,
    ) -> None:
        own = (*BATCH_FILES, self.summary_name, RUN_SCENARIOS, CHECKPOINT) if resume else ()
        writes = (*RESULT_FILES, RUN_SCENARIOS)
        with (
            claimed(out, self.scenario.name, self.scenario, writes=writes, resumes=own) as claim,
            contextlib.ExitStack() as cleanup,
        ):
            self.folder = claim.folder
            self.scenario = on_copies(self.scenario, self.folder.resolve())
            journal = Journal(self.folder, dict(map(_fingerprint, self.inputs())))
            self.check_earlier(journal.outcomes)
            self._warn_of_upgrade(journal.first_version)
            if journal.outcomes:
                total = max(self.requested, len(journal.outcomes))
                self._say(f"Resuming: {len(journal.outcomes)} of {total} runs are done")
            cleanup.callback(self._finish)
            client, rewrite_at = None, 0.0
            for runs in self.rounds():
                done = journal.outcomes
                self.rows |= {run: self.row(done[run]) for run in runs if run in done}
                if not (todo := [run for run in runs if run not in done]):
                    continue
                from cosim.studies.batch import cluster

                if client is None:
                    count = 0 if scheduler is not None else self._prepare(workers, len(todo))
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
        again = command_line(["--out", str(self.folder), "--resume"])
        return storing(f"the results to {self.folder}", f"repeat the command with {again}")

    def _warn_of_upgrade(self, first: str) -> None:
        if first != (now := version("dragfree")):
            message = (
                f"These runs began with dragfree {first}, and this is {now}. The earlier rows are "
                "kept, so they may differ from what this version gives."
            )
            self._warnings.append(message)
            warnings.warn(message, DataWarning, stacklevel=2)

    def _prepare(self, workers: int | None, runs: int) -> int:
        """Build once for all local workers, and return how many to start."""
        from dask.system import CPU_COUNT

        from cosim.simulation.master.opening import build_system

        count = min(workers or CPU_COUNT, runs)
        build_system(self.plan.system, say=self._say)
        left = self.requested - len(self.rows)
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
        with contextlib.suppress(InputError):
            path = scenario_path(self.folder, run)
            path.parent.mkdir(exist_ok=True)
            keep_laws(self.folder, scenario)
            try:
                write_durably(path, stored_toml(scenario, "..").encode())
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

    def _finish(self) -> None:
        if self.rows:
            with self._storing():
                self._write_results()

    def _write_results(self) -> None:
        rows, columns = self._write_rows()
        verdicts = [row.outcome.verdict for row in rows]
        said = [text for row in rows for text in row.outcome.warnings]
        summary = {
            "format_version": FORMAT_VERSION,
            "name": self.scenario.name,
            "seed": self.scenario["seed"],
            "requested": self.requested,
            "runs": len(rows),
            "passed": verdicts.count("pass"),
            "failed": verdicts.count("fail"),
            "undecided": verdicts.count("undecided"),
            "broken": sum(bool(row.outcome.cause) for row in rows),
            "with_findings": sum(bool(row.outcome.findings) for row in rows),
            **self.summarise(rows, columns),
            "left_out": self.plan.left_out,
            "replaced": self.plan.replaced,
            "warnings": list(dict.fromkeys([*self._warnings, *said])),
            "versions": {name: version(name) for name in _PACKAGES},
        }
        write_summary(self.folder / self.summary_name, summary)
        # A page of fewer runs must not pass for that of these.
        discard_report(self.folder)


def check_count(option: str, count: object, most: int) -> None:
    """Refuse what is not a whole number from 1 to `most`."""
    if isinstance(count, bool) or not hasattr(count, "__index__") or not 1 <= count <= most:  # type: ignore[operator]
        raise InputError(f"{option} is {count!r}.\nFix: give a whole number from 1 to {most}.")


def _fingerprint(entry: Path | tuple[str, str]) -> tuple[str, str]:
    if isinstance(entry, Path):
        return str(entry), hashlib.sha256(read_input(entry)).hexdigest()
    return entry
