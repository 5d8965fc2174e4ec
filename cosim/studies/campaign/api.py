"""`cosim.campaign`: a batch whose runs each draw their seed and the values of `[dispersion]`."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.planning import planner
from cosim.planning.dispersion.faults import counterpart
from cosim.planning.dispersion.table import draw, read_dispersion, scenario_of_run
from cosim.reports.batches.studies import Campaign
from cosim.results.formats import CAMPAIGN
from cosim.scenario import Scenario
from cosim.scenario.values import fold
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Row, as_cell
from cosim.studies.batch.run_batch import Batch, check_count
from cosim.studies.run import resolve
from cosim.verdicts import Figure
from orbit.errors import DataWarning, InputError

MOST_RUNS = 10**6
_MOST_EXTREMES = 20


def campaign(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    runs: int,
    out: str | os.PathLike[str] | None = None,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    laws: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    report: bool = True,
    strict: bool = False,
    say: Callable[[str], None] | None = None,
) -> Campaign:
    """Fly many runs, each with its own seed and its own draw of the scenario's `[dispersion]`.

    The options are those of `dragfree campaign`; `set`, `laws`, `report`, `strict` and `say` are
    as in `cosim.run`. A run that fails or breaks is a row of the result.
    """
    check_count("runs", runs, MOST_RUNS)
    resolved = resolve(scenario, duration=duration, seed=seed, set=set, laws=laws)
    batch = _Draws(resolved, int(runs), [*(set or ()), *["duration"] * (duration is not None)])
    folder = batch.conduct(
        out, workers=workers, scheduler=scheduler, resume=resume, report=report, say=say
    )
    return Campaign(folder, strict)


class _Draws(Batch):
    summary_name = CAMPAIGN

    def __init__(self, scenario: Scenario, runs: int, overridden: Collection[str]) -> None:
        self.dispersion, self.requested = read_dispersion(scenario), runs
        written = {name: entry.written() for name, entry in self.dispersion.items()}
        settings = {**scenario, "dispersion": written or None}
        super().__init__(dataclasses.replace(scenario, settings=settings))
        for name in map(fold, overridden):
            if name in self.dispersion and not self.dispersion[name].follows_scenario:
                raise InputError(
                    f"{name} is set, but [dispersion] draws it without regard to its value.\n"
                    f"Fix: add --set dispersion.{name}=false."
                )
        self._check_extremes()

    def _check_extremes(self) -> None:
        """Refuse a range that the rest of the scenario rules out, such as a time after the end."""
        for name, distribution in self.dispersion.items():
            for value in distribution.extremes()[:_MOST_EXTREMES]:
                others = counterpart(self.dispersion, name, value).items()
                drawn = {name: value} | {other: entry.extremes()[0] for other, entry in others}
                try:
                    with warnings.catch_warnings(action="ignore", category=DataWarning):
                        planner.plan(scenario_of_run(self.scenario, 1, drawn))
                except InputError as error:
                    refusal = self.scenario.error(
                        f"dispersion.{name}", "draws what cannot be flown"
                    )
                    raise InputError(f"{refusal}\n{error}") from None

    def inputs(self) -> Iterable[Path | tuple[str, str]]:
        choices = [v for entry in self.dispersion.values() for v in entry.fields.get("values", ())]
        return [*super().inputs(), *(value for value in choices if isinstance(value, Path))]

    def check_earlier(self, outcomes: Mapping[int, Outcome]) -> None:
        if (highest := max(outcomes, default=0)) > self.requested:
            raise InputError(
                f"{self.folder} already holds run {highest}.\n"
                f"Fix: give --runs {highest} or more, or another --out."
            )

    def rounds(self) -> Iterator[Sequence[int]]:
        yield range(1, self.requested + 1)

    def scenario_of(self, run: int) -> Scenario:
        return scenario_of_run(self.scenario, run, self._drawn(run))

    def row(self, outcome: Outcome) -> Row:
        """Give a vector as the columns `key[1]`, `key[2]`, ..."""
        drawn = self._drawn(outcome.run)
        columns: dict[str, float | str] = {}
        for name, value in drawn.items():
            key = self.dispersion[name].key
            if key.kind == "quantity" and isinstance(value, tuple):
                columns |= {f"{name}[{k}]": element for k, element in enumerate(value, 1)}
            else:
                columns[name] = as_cell(key, value)
        return Row(outcome, scenario_of_run(self.scenario, outcome.run, drawn)["seed"], columns)

    def summarise(self, rows: Sequence[Row], columns: Mapping[str, str]) -> dict[str, Any]:
        from cosim.studies.campaign.summary import summarise

        requirements = {columns[entry.name]: entry for entry in self.plan.requirements}
        figures = [each for each in self.plan.observations if isinstance(each, Figure)]
        parameters = [
            {"name": column, "unit": self.dispersion[column.partition("[")[0]].key.unit}
            for column in dict.fromkeys(column for row in rows for column in row.drawn)
        ]
        return {"parameters": parameters, **summarise(rows, requirements, figures, self.command)}

    def _drawn(self, run: int) -> dict[str, Any]:
        return draw(self.dispersion, self.scenario["seed"], run)
