"""One run of a batch, packed so that a worker needs no file of the machine that sent it."""

import dataclasses
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cosim.planning.planner import load_scenario, plan
from cosim.results.files import storing
from cosim.scenario import Scenario
from cosim.simulation.simulate import simulate
from cosim.verdicts import requirement
from orbit.errors import DataWarning, InputError, RunError

Judged = tuple[float | None, float, requirement.Outcome]
"""A requirement's value, bound and verdict."""


@dataclass(frozen=True)
class Job:
    """A resolved scenario, and the files that it names, by their paths from its folder."""

    run: int
    scenario_toml: str
    files: dict[str, bytes]
    refusal: str = ""
    """Why there is no scenario, for a run whose values cannot even be read."""

    @property
    def size(self) -> int:
        """About how many bytes it takes to send."""
        return len(self.scenario_toml) + sum(map(len, self.files.values()))


@dataclass(frozen=True)
class Outcome:
    """How a run came out. One that broke has the verdict "fail", and a cause."""

    run: int
    verdict: requirement.Outcome
    requirements: Mapping[str, Judged] = field(default_factory=dict)
    cause: str = ""
    warnings: tuple[str, ...] = ()
    findings: str = ""
    figures: Mapping[str, float | None] = field(default_factory=dict)


def pack(run: int, scenario: Scenario) -> Job:
    """Return the job that flies a scenario."""
    names = {path: f"{k}/{path.name}" for k, path in enumerate(sorted(scenario.files()))}
    files = {name: scenario.read_file(path) for path, name in names.items()}
    return Job(run, scenario.with_files(names.get).to_toml(), files)


def fly(job: Job, scratch: str | None = None) -> Outcome:
    """Fly a job in a temporary folder. It raises only if the machine fails it."""
    if job.refusal:
        return Outcome(job.run, "fail", cause=" ".join(job.refusal.split()))
    with (
        tempfile.TemporaryDirectory(prefix="dragfree-", dir=scratch) as name,
        warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught,
    ):
        folder = Path(name).resolve()
        with storing("a run's files to a worker's temporary folder", "add --resume."):
            for path, data in {**job.files, "run.toml": job.scenario_toml.encode()}.items():
                (folder / path).parent.mkdir(exist_ok=True)
                (folder / path).write_bytes(data)
        outcome = _outcome(job.run, folder / "run.toml")

    def placeless(text: str) -> str:
        for path in (*job.files, "run.toml"):
            text = text.replace(str(folder / path), Path(path).name)
        return text

    said = [placeless(str(w.message)) for w in caught if issubclass(w.category, DataWarning)]
    cause = " ".join(placeless(outcome.cause).split())
    return dataclasses.replace(outcome, cause=cause, warnings=tuple(dict.fromkeys(said)))


def _outcome(number: int, file: Path) -> Outcome:
    try:
        scenario = load_scenario(file)
        planned = plan(scenario)
    except (InputError, RunError) as impossible:
        return Outcome(number, "fail", cause=str(impossible))
    found = simulate(planned, scenario)
    judged = {v.name: (v.value, v.bound, v.verdict) for v in found.verdicts}
    findings = dict.fromkeys(f"{e.member}: {e.text}" for e in found.events if e.kind == "finding")
    figures = {figure.name: figure.value for figure in found.figures}
    verdict = "fail" if found.cause else found.verdict
    return Outcome(number, verdict, judged, found.cause or "", (), " / ".join(findings), figures)
