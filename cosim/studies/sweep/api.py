"""`cosim.sweep`: a batch over a grid of scenario keys, with a search at each of its points."""

import contextlib
import dataclasses
import itertools
import json
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.planning.planner import load_scenario, plan
from cosim.reports.batches.studies import Sweep
from cosim.results.formats import SWEEP
from cosim.scenario import Scenario
from cosim.scenario.units import BadValue, read_quantity
from cosim.scenario.values import printable, quoted
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Row, as_cell
from cosim.studies.batch.run_batch import Batch
from cosim.studies.run import resolve
from cosim.studies.sweep.axes import MOST_POINTS, Axis, Value
from cosim.studies.sweep.search import Search
from cosim.studies.sweep.summary import Point, limit_entry, margins, point_entry
from cosim.verdicts import Figure
from orbit.errors import DataWarning, InputError

_SPECIFICATION = "--vary, --find or --tolerance"


def sweep(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    vary: Mapping[str, Any] | None = None,
    find: Mapping[str, Any] | None = None,
    tolerance: float | str | None = None,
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
) -> Sweep:
    """Fly a grid of scenario keys, or find the value of one at which the design stops passing.

    `vary` maps each key to a list of values, or to a range such as "300km..400km:5". `find` maps
    one key to a pair or to "300km..400km", and is searched at each point of the grid until the
    limit is known within `tolerance`. The other options are as in `cosim.campaign`. Every run has
    the scenario's seed, and one that is refused or breaks is a row of the result.
    """
    resolved = resolve(scenario, duration=duration, seed=seed, set=set, laws=laws)
    for option, given in (("vary", vary), ("find", find)):
        if not isinstance(given or {}, Mapping):
            raise InputError(f"{option} is {given!r}.\nFix: give a dict of keys and their values.")
    batch = _Grid(resolved, vary or {}, find or {}, tolerance)
    folder = batch.conduct(
        out, workers=workers, scheduler=scheduler, resume=resume, report=report, say=say
    )
    return Sweep(folder, strict)


class _Grid(Batch):
    summary_name = SWEEP

    def __init__(
        self,
        scenario: Scenario,
        vary: Mapping[str, Any],
        find: Mapping[str, Any],
        tolerance: float | str | None,
    ) -> None:
        if not (vary or find) or len(find) > 1:
            raise InputError(
                "A sweep takes keys to vary, one key to find, or both.\nFix: give --vary "
                "orbit.altitude=300km..400km:5, or --find orbit.altitude=300km..400km."
            )
        if tolerance is not None and not find:
            raise InputError("--tolerance is that of --find.\nFix: give both, or neither.")
        self.scenario = dataclasses.replace(scenario, settings={**scenario, "dispersion": None})
        self.axes: list[Axis] = []
        self.values = [self._varied(name, given) for name, given in vary.items()]
        self.search = next((self._searched(*entry, tolerance) for entry in find.items()), None)
        count = math.prod(map(len, self.values))
        self.requested = count * (self.search.remaining() if self.search else 1)
        if self.requested > MOST_POINTS:
            searched = f", or {self.requested:,} runs with --find" if self.search else ""
            raise InputError(
                f"The grid has {count:,} points{searched}, and a sweep flies at most "
                f"{MOST_POINTS:,}.\nFix: give fewer, or sample the space with dragfree campaign."
            )
        for axis, values in zip(self.axes, self.values, strict=False):
            self._check_some_value(axis, values)
        self.points: list[Point] = []
        self.searches: list[tuple[Point, Search]] = []
        super().__init__(self.scenario, self._typical_scenario())

    def _typical_scenario(self) -> Scenario:
        """Return a corner of the grid that can be flown; the scenario's own values may not be."""
        ends = [values[:: max(len(values) - 1, 1)] for values in self.values]
        if self.search:
            ends.append([self.axes[-1].at(x) for x in (self.search.low, self.search.high)])
        for corner in itertools.islice(itertools.product(*ends), 8):
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                plan(scenario := self._loaded(self.axes, corner))
                return scenario
        return self.scenario

    def _axis(self, name: str, given: Any) -> Axis:
        axis = Axis(self.scenario, name, given)
        if any(axis.name == other.name for other in self.axes):
            raise InputError(f"{axis.name} is varied twice.\nFix: give it once.")
        self.axes.append(axis)
        return axis

    def _varied(self, name: str, given: Any) -> list[Value]:
        with _naming("--vary", name, given):
            return self._axis(name, given).values(given)

    def _searched(self, name: str, given: Any, tolerance: float | str | None) -> Search:
        with _naming("--find", name, given):
            axis = self._axis(name, given)
            search = Search(*axis.ends(given), whole=axis.key.kind == "whole")
        for end in (search.low, search.high):
            self._check_some_value(axis, [axis.at(end)])
        if tolerance is not None:
            with _naming("--tolerance", "of " + axis.name, tolerance):
                scale = float(axis.at(1).stored) - float(axis.at(0).stored)
                search.tolerance = read_quantity(tolerance, axis.key.unit) / scale
                if search.tolerance <= 0:
                    raise BadValue("which is not above zero", "give a width such as 1km")
        return search

    def _check_some_value(self, axis: Axis, values: Sequence[Value]) -> None:
        """Refuse a key none of whose values can be flown, as when their unit is left out."""
        refusals = []
        for value in values[:: math.ceil(len(values) / 50)]:
            try:
                self._loaded([axis], [value])
            except InputError as refusal:
                refusals.append(refusal)
            else:
                return
        raise refusals[0]

    def _loaded(self, axes: Sequence[Axis], point: Sequence[Value], **more: Any) -> Scenario:
        for axis, value in zip(axes, point, strict=True):
            axis.put(value, more)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return load_scenario(self.scenario, more)

    def inputs(self) -> Iterable[Path | tuple[str, str]]:
        stored = [
            [as_cell(axis.key, v.setting) if axis.key.kind == "curve" else v.stored for v in values]
            for axis, values in zip(self.axes, self.values, strict=False)
        ]
        search = self.search and [self.axes[-1].unit, *dataclasses.astuple(self.search)]
        yield _SPECIFICATION, json.dumps([[axis.name for axis in self.axes], stored, search])
        yield from super().inputs()
        yield from (
            v.setting for values in self.values for v in values if isinstance(v.setting, Path)
        )

    def rounds(self) -> Iterator[Sequence[int]]:
        grid = list(itertools.product(*self.values))
        if self.search is None:
            self.points = grid
            yield range(1, len(grid) + 1)
            return
        searches = [dataclasses.replace(self.search, verdicts={}) for _ in grid]
        self.searches = list(zip(grid, searches, strict=True))
        # Runs are numbered by round and by point, never by their order of ending, so that a
        # resumed search meets its own runs again.
        while wanted := [(at, s, x) for at, s in self.searches for x in s.wanted()]:
            self.requested = len(self.points) + sum(search.remaining() for search in searches)
            runs = range(len(self.points) + 1, len(self.points) + len(wanted) + 1)
            self.points += [(*at, self.axes[-1].at(x)) for at, _, x in wanted]
            yield runs
            for run, (_, search, x) in zip(runs, wanted, strict=True):
                search.verdicts[x] = self.rows[run].outcome.verdict
        self.requested = len(self.points)

    def label(self, run: int) -> str:
        pairs = zip(self.axes, self.points[run - 1], strict=True)
        values = ", ".join(f"{axis.name} = {printable(value.label)[:60]}" for axis, value in pairs)
        return f"run {run}, {values}"

    def scenario_of(self, run: int) -> Scenario:
        name = f"{self.scenario.name}, {self.label(run)}"
        return self._loaded(self.axes, self.points[run - 1], name=name)

    def row(self, outcome: Outcome) -> Row:
        pairs = zip(self.axes, self.points[outcome.run - 1], strict=True)
        columns = {axis.name: value.stored for axis, value in pairs}
        return Row(outcome, int(columns.get("seed", self.scenario["seed"])), columns)

    def summarise(self, rows: Sequence[Row], columns: Mapping[str, str]) -> dict[str, Any]:
        units = {entry.name: entry.unit for entry in self.plan.requirements}
        flown = [(self.points[row.outcome.run - 1], row.outcome) for row in rows]
        return {
            "parameters": [
                {"name": axis.name, "unit": axis.key.unit, "shown_unit": axis.unit}
                for axis in self.axes
            ],
            "limits": [
                limit_entry(self.axes, at, search, flown, self.command)
                for at, search in self.searches
            ],
            "points": [point_entry(*entry) for entry in flown],
            "requirements": [
                {
                    "name": column,
                    "unit": units.get(name, ""),
                    "margins": [margins(row.outcome).get(name) for row in rows],
                }
                for name, column in columns.items()
            ],
            "figures": [
                {"name": f.name, "unit": f.unit}
                for f in self.plan.observations
                if isinstance(f, Figure)
            ],
        }


@contextlib.contextmanager
def _naming(option: str, name: str, given: Any) -> Iterator[None]:
    try:
        yield
    except BadValue as bad:
        raise InputError(f"{option} {printable(str(name))} is {quoted(given)}, {bad}") from None
