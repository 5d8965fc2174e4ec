"""`cosim.campaign`: a batch whose runs each draw their seed and the values of `[dispersion]`."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from cosim.planning import planner
from cosim.planning.dispersion import counterpart, draw, read_dispersion, scenario_of_run
from cosim.reports.campaign import Campaign
from cosim.results.batch import BatchSummary, CampaignSummary, Column, Driver
from cosim.scenario import Scenario
from cosim.studies.batch import Batch, check_count
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Settings, as_cell
from cosim.studies.run import resolve
from cosim.verdicts import Requirement
from cosim.verdicts.stream import Array
from orbit.errors import DataWarning, InputError

CONFIDENCE = 0.95
PERCENTILES = (5, 50, 95)
MOST_DRIVERS = 3
MOST_RUNS = 20_000
_MOST_EXTREMES = 20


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
    return batch.fly(out, workers, scheduler, resume, say, report=report, strict=strict)


class _Draws(Batch[Campaign]):
    kind = Campaign

    def __init__(self, scenario: Scenario, runs: int, overridden: Collection[str]) -> None:
        self.dispersion, self.requested = read_dispersion(scenario), runs
        self._units: dict[str, str] = {}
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
        for name, distribution in self.dispersion.items():
            for value in distribution.extremes()[:_MOST_EXTREMES]:
                self._check_extreme(name, value)

    def _check_extreme(self, name: str, value: object) -> None:
        """Refuse a range that the rest of the scenario rules out, such as a time after the end."""
        others = counterpart(self.dispersion, name, value).items()
        drawn = {name: value} | {other: entry.extremes()[0] for other, entry in others}
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                planner.plan(scenario_of_run(self.scenario, 1, drawn))
        except InputError as error:
            refusal = self.scenario.error(f"dispersion.{name}", "draws what cannot be flown")
            raise InputError(f"{refusal}\n{error}") from None

    def use_copies(self, stored: Scenario) -> dict[str, str]:
        self.scenario, self.dispersion = stored, read_dispersion(stored)
        return {}

    def rounds(self) -> Iterator[Sequence[int]]:
        if (highest := max(self.journal.outcomes, default=0)) > self.requested:
            raise InputError(
                f"{self.folder} already holds run {highest}.\n"
                f"Fix: give --runs {highest} or more, or another --out."
            )
        yield range(1, self.requested + 1)

    def scenario_of(self, run: int) -> Scenario:
        drawn = draw(self.dispersion, self.scenario["seed"], run)
        return scenario_of_run(self.scenario, run, drawn)

    def settings_of(self, run: int) -> Settings:
        """Give a vector as the columns `key[1]`, `key[2]`, ..."""
        settings: Settings = {"seed": scenario_of_run(self.scenario, run, {})["seed"]}
        for name, value in draw(self.dispersion, self.scenario["seed"], run).items():
            key = self.dispersion[name].key
            if key.kind == "quantity" and isinstance(value, tuple):
                cells = {f"{name}[{k}]": element for k, element in enumerate(value, 1)}
            elif isinstance(value, Path) and value.is_relative_to(self.folder.resolve()):
                cells = {name: value.relative_to(self.folder.resolve()).as_posix()}
            else:
                cells = {name: as_cell(key, value)}
            settings |= cells
            self._units |= dict.fromkeys(cells, key.unit)
        return settings

    def summarise(self, shared: BatchSummary, outcomes: Sequence[Outcome]) -> CampaignSummary:
        drawn = {n: [self.settings(each.run).get(n, "") for each in outcomes] for n in self._units}
        spread, planned = Spread(outcomes, drawn), self.plan.requirements
        return {
            **shared,
            "parameters": [Column(name=name, unit=unit) for name, unit in self._units.items()],
            "requirements": list(map(spread.of_requirement, shared["requirements"], planned)),
            "figures": list(map(spread.of_figure, shared["figures"])),
            "pass_rate": shared["passed"] / len(outcomes),
            "pass_rate_interval": pass_rate_interval(shared["passed"], len(outcomes)),
            "confidence": CONFIDENCE,
            "worst": spread.worst_run(self.judged(), self.command),
        }


def pass_rate_interval(passed: int, runs: int) -> tuple[float, float]:
    """Return the exact two-sided binomial interval of Clopper and Pearson."""
    from scipy import special

    tail, failed = (1 - CONFIDENCE) / 2, runs - passed
    low = float(special.betaincinv(passed, failed + 1, tail)) if passed else 0.0
    high = float(special.betaincinv(passed + 1, failed, 1 - tail)) if failed else 1.0
    return low, high


class Spread:
    """How values spread over the runs. One that broke was not measured whole, and is left out."""

    def __init__(self, outcomes: Sequence[Outcome], drawn: Mapping[str, list[float | str]]) -> None:
        self.outcomes, self._broke = outcomes, [bool(outcome.cause) for outcome in outcomes]
        self._ways: dict[tuple[str, str], Array] = {}
        """Each drawn key with a way in which it might act, and its values in that sense."""
        for name, column in drawn.items():
            if not any(isinstance(cell, str) for cell in column):
                self._ways[name, "value"] = values = np.array(column, float)
                # An error of either sign can do the same harm, which the values' ranks would hide.
                self._ways[name, "deviation"] = np.abs(values - np.median(values))
            elif 2 * len(levels := sorted(set(column), key=str)) <= len(column):
                for level in levels:
                    self._ways[name, f"being {level}"] = np.array([x == level for x in column])
        self._ranked = functools.lru_cache(4)(self._rank_ways)

    def worst_run(
        self, headings: Mapping[str, str], command_for: Callable[[int], str]
    ) -> dict[str, object] | None:
        """Return the first run that broke, or else the one that used most of a bound."""
        for run, cause in ((each.run, each.cause) for each in self.outcomes if each.cause):
            return {"run": run, "requirement": None, "cause": cause, "command": command_for(run)}
        shares = (
            (verdict == "fail", value / bound if bound else float(value > 0), -each.run, name)
            for each in self.outcomes
            for name, (value, bound, verdict) in each.requirements.items()
            if value is not None
        )
        if (worst := max(shares, default=None)) is None:
            return None
        share, run, name = worst[1], -worst[2], headings[worst[3]]
        command = command_for(run)
        return {"run": run, "requirement": name, "share_of_bound": share, "command": command}

    def of_requirement(self, column: Column, requirement: Requirement) -> Column:
        """Add the spread of a requirement's value, and its counts of verdicts."""
        found = [each.requirements.get(requirement.name, (None, 0, "")) for each in self.outcomes]
        values, verdicts = self._known([v for v, _, _ in found]), [word for *_, word in found]
        # A bound that is a share of a drawn value differs from run to run.
        bounds = np.array([bound or requirement.bound for _, bound, _ in found])
        shares = values / bounds if bounds.all() else values
        bound = requirement.bound if np.isnan(shares).all() else bounds[np.nanargmax(shares)]
        return {
            **column,
            "bound": float(bound),
            "bounds": bounds.tolist() if np.ptp(bounds) else None,
            "passed": verdicts.count("pass"),
            "failed": verdicts.count("fail"),
            # Against a curve each run is worst at its own frequency, so only the shares compare.
            "percentiles": _percentiles(shares * bound if requirement.curve else values),
            "worst": self._extreme(values, shares),
            "drivers": self.drivers(shares),
        }

    def of_figure(self, column: Column) -> Column:
        """Add the spread of a figure."""
        values = self._known([each.figures.get(column["name"]) for each in self.outcomes])
        return {
            **column,
            "percentiles": _percentiles(values),
            "drivers": self.drivers(values),
            "lowest": self._extreme(values, -values),
            "highest": self._extreme(values, values),
        }

    def drivers(self, values: Array) -> list[Driver]:
        """Return the parameters whose rank correlation with the values is beyond chance.

        The test is Student's on Spearman's coefficient, with Bonferroni's allowance for the number
        of candidates. So about one list in twenty names a parameter that has no effect.
        """
        from scipy import special

        known = ~np.isnan(values)
        if (freedom := known.sum() - 2) < 6 or not self._ways:
            return []
        limit = special.stdtrit(freedom, 1 - (1 - CONFIDENCE) / (2 * len(self._ways)))
        correlations = (self._ranked(known.tobytes()) @ _unit_ranks(values[known])).tolist()
        found: dict[str, Driver] = {}
        pairs = zip(correlations, self._ways, strict=True)
        for rho, (name, way) in sorted(pairs, key=lambda pair: -abs(pair[0])):
            if abs(rho) > limit / math.sqrt(freedom + limit**2):
                found.setdefault(name, {"parameter": name, "correlation": rho, "through": way})
        return list(found.values())[:MOST_DRIVERS]

    def _rank_ways(self, known: bytes) -> Array:
        return np.array([_unit_ranks(x[np.frombuffer(known, bool)]) for x in self._ways.values()])

    def _known(self, values: list[float | None]) -> Array:
        numbers = np.array(values, float)
        return np.where(np.isinf(numbers) | self._broke, np.nan, numbers)

    def _extreme(self, values: Array, by: Array) -> dict[str, float] | None:
        if np.isnan(by).all():
            return None
        k = int(np.nanargmax(by))
        return {"run": self.outcomes[k].run, "value": float(values[k])}


def _percentiles(values: Array) -> dict[str, float] | None:
    known = values[~np.isnan(values)]
    return {str(p): float(np.percentile(known, p)) for p in PERCENTILES} if len(known) else None


def _unit_ranks(values: Array) -> Array:
    """Centre and normalise the ranks, so that a product of two is Spearman's coefficient.

    Ties share their mean rank. scipy.stats would take a second to import.
    """
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] - len(values) / 2
    return ranks / (np.linalg.norm(ranks) or 1)
