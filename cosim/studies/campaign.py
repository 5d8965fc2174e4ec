"""`cosim.campaign`: a batch whose runs each draw their seed and the values of `[dispersion]`."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from cosim.planning import planner
from cosim.planning.dispersion import counterpart, draw, read_dispersion, scenario_of_run
from cosim.reports.campaign import Campaign
from cosim.results.batch import (
    BatchSummary,
    CampaignSummary,
    Column,
    Driver,
    Extreme,
    FigureSpread,
    RequirementSpread,
    WorstRun,
)
from cosim.results.formats import CAMPAIGN
from cosim.scenario import Scenario
from cosim.studies.batch import Batch, check_count
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Row, as_cell
from cosim.studies.run import resolve
from cosim.verdicts import Requirement
from cosim.verdicts.observations import AnyFigure
from cosim.verdicts.stream import Array
from orbit.errors import DataWarning, InputError

CONFIDENCE = 0.95
PERCENTILES = (5, 50, 95)
MOST_DRIVERS = 3
MOST_RUNS = 10**6
_MOST_EXTREMES = 20

Candidate = tuple[str, str, Array]
"""A drawn key, a way in which it might act, and its values in that sense."""


def campaign(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    runs: int,
    out: str | os.PathLike[str] | None = None,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, object] | None = None,
    laws: Mapping[str, object] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    report: bool = True,
    strict: bool = True,
    say: Callable[[str], None] | None = None,
) -> Campaign:
    """Fly many runs, each with its own seed and its own draw of the scenario's `[dispersion]`.

    The options are those of `dragfree campaign`; `set`, `laws`, `report`, `strict` and `say` are
    as in `cosim.run`. A run that fails or breaks is a row of the result.
    """
    check_count("runs", runs, MOST_RUNS)
    resolved = resolve(scenario, duration=duration, seed=seed, set=set, laws=laws)
    batch = _Draws(resolved, int(runs), [*(set or ()), *["duration"] * (duration is not None)])
    result = Campaign(batch.fly(out, workers, scheduler, resume, say), strict)
    if report:
        result.write_report()
    return result


class _Draws(Batch):
    summary_name = CAMPAIGN

    def __init__(self, scenario: Scenario, runs: int, overridden: Collection[str]) -> None:
        self.dispersion, self.requested = read_dispersion(scenario), runs
        self._column_units: dict[str, str] = {}
        written = {name: entry.written() for name, entry in self.dispersion.items()}
        settings = {**scenario, "dispersion": written or None}
        super().__init__(dataclasses.replace(scenario, settings=settings))
        paths = [path.name for written in overridden if (path := scenario.find(written))]
        for name in {*paths, *(path.partition("[")[0] for path in paths)} & self.dispersion.keys():
            if not self.dispersion[name].follows_scenario:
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

    def use_copies(self, stored: Scenario) -> dict[str, str]:
        self.scenario, self.dispersion = stored, read_dispersion(stored)
        return {}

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
                cells = {f"{name}[{k}]": element for k, element in enumerate(value, 1)}
            elif isinstance(value, Path) and value.is_relative_to(self.folder.resolve()):
                cells = {name: value.relative_to(self.folder.resolve()).as_posix()}
            else:
                cells = {name: as_cell(key, value)}
            columns |= cells
            self._column_units |= dict.fromkeys(cells, key.unit)
        return Row(outcome, scenario_of_run(self.scenario, outcome.run, {})["seed"], columns)

    def summarise(
        self, counts: BatchSummary, rows: Sequence[Row], columns: Mapping[str, str]
    ) -> CampaignSummary:
        drawn = dict.fromkeys(column for row in rows for column in row.drawn)
        candidates = list(driver_candidates(rows))
        figures = [each for each in self.plan.observations if isinstance(each, AnyFigure)]
        return {
            **counts,
            "parameters": [Column(name=name, unit=self._column_units[name]) for name in drawn],
            "pass_rate": counts["passed"] / len(rows),
            "pass_rate_interval": pass_rate_interval(counts["passed"], len(rows)),
            "confidence": CONFIDENCE,
            "worst": worst_run(rows, columns, self.command),
            "requirements": [
                requirement_spread(columns[requirement.name], requirement, rows, candidates)
                for requirement in self.plan.requirements
            ],
            "figures": [_figure_spread(figure, rows, candidates) for figure in figures],
        }

    def _drawn(self, run: int) -> dict[str, object]:
        return draw(self.dispersion, self.scenario["seed"], run)


def pass_rate_interval(passed: int, runs: int) -> tuple[float, float]:
    """Return the exact two-sided binomial interval of Clopper and Pearson."""
    from scipy import special

    tail, failed = (1 - CONFIDENCE) / 2, runs - passed
    low = float(special.betaincinv(passed, failed + 1, tail)) if passed else 0.0
    high = float(special.betaincinv(passed + 1, failed, 1 - tail)) if failed else 1.0
    return low, high


def worst_run(
    rows: Sequence[Row], columns: Mapping[str, str], command_for: Callable[[int], str]
) -> WorstRun | None:
    """Return the first run that broke, or else the one that used most of a bound."""
    for outcome in (row.outcome for row in rows if row.outcome.cause):
        command = command_for(outcome.run)
        return {"run": outcome.run, "requirement": None, "cause": outcome.cause, "command": command}
    shares = [
        (verdict == "fail", value / bound if bound else float(value > 0), -row.outcome.run, name)
        for row in rows
        for name, (value, bound, verdict) in row.outcome.requirements.items()
        if value is not None
    ]
    if not shares:
        return None
    _, share, before, name = max(shares)
    return {
        "run": -before,
        "requirement": columns.get(name, name),
        "share_of_bound": share,
        "command": command_for(-before),
    }


def driver_candidates(rows: Sequence[Row]) -> Iterator[Candidate]:
    """Yield each way in which a drawn parameter might act."""
    for name in rows[0].drawn:
        column = [row.drawn.get(name, "") for row in rows]
        if not any(isinstance(cell, str) for cell in column):
            values = np.array(column, float)
            yield name, "value", values
            # An error of either sign can do the same harm, which the values' ranks would hide.
            yield name, "deviation", np.abs(values - np.median(values))
        elif 2 * len(levels := sorted(set(column), key=str)) <= len(column):
            for level in levels:
                yield name, f"being {level}", np.array([x == level for x in column], float)


def requirement_spread(
    column: str, requirement: Requirement, rows: Sequence[Row], candidates: Sequence[Candidate]
) -> RequirementSpread:
    """Return how a requirement's value spreads over the rows."""
    found = [row.outcome.requirements.get(requirement.name, (None, 0, "")) for row in rows]
    values = np.array([np.nan if value is None else value for value, _, _ in found])
    # A run that broke was measured over a part of its length only.
    known = np.isfinite(values) & [not row.outcome.cause for row in rows]
    verdicts = [verdict for _, _, verdict in found]
    # A bound that is a share of a drawn value differs from run to run.
    bounds = np.array([bound or requirement.bound for _, bound, _ in found])
    shares = values / bounds if bounds.all() else values
    entry: RequirementSpread = {
        "name": column,
        "bound": requirement.bound,
        "bounds": bounds.tolist() if np.ptp(bounds) else None,
        "unit": requirement.unit,
        "passed": verdicts.count("pass"),
        "failed": verdicts.count("fail"),
        "percentiles": None,
        "worst": None,
        "drivers": drivers(shares[known], [(n, way, x[known]) for n, way, x in candidates]),
    }
    if known.any():
        worst = int(np.argmax(np.where(known, shares, -np.inf)))
        entry["bound"] = float(bounds[worst])
        # Against a curve each run is worst at its own frequency, so only the shares compare.
        comparable = shares * bounds[worst] if requirement.curve else values
        entry["percentiles"] = _percentiles(comparable[known])
        entry["worst"] = {"run": rows[worst].outcome.run, "value": float(values[worst])}
    return entry


def _figure_spread(
    figure: AnyFigure, rows: Sequence[Row], candidates: Sequence[Candidate]
) -> FigureSpread:
    values = np.array([row.outcome.figures.get(figure.name) for row in rows], float)
    known = np.isfinite(values) & [not row.outcome.cause for row in rows]

    def extreme(sign: int) -> Extreme | None:
        k = int(np.argmax(np.where(known, sign * values, -np.inf)))
        return Extreme(run=rows[k].outcome.run, value=float(values[k])) if known[k] else None

    return {
        "name": figure.name,
        "unit": figure.unit,
        "description": figure.description,
        "percentiles": _percentiles(values[known]) if known.any() else None,
        "drivers": drivers(values[known], [(n, way, x[known]) for n, way, x in candidates]),
        "lowest": extreme(-1),
        "highest": extreme(1),
    }


def _percentiles(values: Array) -> dict[str, float]:
    return {str(p): float(np.percentile(values, p)) for p in PERCENTILES}


def drivers(values: Array, candidates: Sequence[Candidate]) -> list[Driver]:
    """Return the parameters whose rank correlation with the values is beyond chance.

    The test is Student's on Spearman's coefficient, with Bonferroni's allowance for the number of
    candidates. So about one list in twenty names a parameter that has no effect.
    """
    if values.size < 8 or not candidates or np.ptp(values) == 0:
        return []
    from scipy import special

    freedom = values.size - 2
    limit = special.stdtrit(freedom, 1 - (1 - CONFIDENCE) / (2 * len(candidates)))
    least = limit / math.sqrt(freedom + limit**2)
    ranks = _ranks(values)
    correlations = [
        (float(np.corrcoef(_ranks(drawn), ranks)[0, 1]), name, way)
        for name, way, drawn in candidates
        if np.ptp(drawn) > 0
    ]
    found: dict[str, Driver] = {}
    for correlation, name, way in sorted(correlations, key=lambda entry: -abs(entry[0])):
        if abs(correlation) > least:
            found.setdefault(name, {"parameter": name, "correlation": correlation, "through": way})
    return list(found.values())[:MOST_DRIVERS]


def _ranks(values: Array) -> Array:
    """Rank from 1, with the mean for ties, without the second that scipy.stats takes to import."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]
