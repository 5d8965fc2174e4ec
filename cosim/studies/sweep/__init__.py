"""`cosim.sweep`: a batch over a grid of scenario keys, with a search at each of its points."""

import contextlib
import dataclasses
import itertools
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence

from cosim.planning.planner import load_scenario, plan
from cosim.reports.sweep import Sweep
from cosim.results.batch import BatchSummary, SweepSummary
from cosim.results.formats import SWEEP
from cosim.scenario import Scenario
from cosim.scenario.units import BadValue, read_quantity
from cosim.scenario.values import printable, quoted, write_value
from cosim.studies.batch import Batch, file_hashes
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Row, as_cell
from cosim.studies.run import resolve
from cosim.studies.sweep.axes import MOST_POINTS, Axis, Value
from cosim.studies.sweep.search import Search, Values, limit_entry, margins, point_entry
from cosim.verdicts.observations import AnyFigure
from orbit.errors import DataWarning, InputError

_SPECIFICATION = "--vary, --find or --tolerance"


def sweep(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    vary: Mapping[str, object] | None = None,
    find: Mapping[str, object] | None = None,
    tolerance: float | str | None = None,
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
    result = Sweep(batch.fly(out, workers, scheduler, resume, say), strict)
    if report:
        result.write_report()
    return result


class _Grid(Batch):
    summary_name = SWEEP

    def __init__(
        self,
        scenario: Scenario,
        vary: Mapping[str, object],
        find: Mapping[str, object],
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
        self.points: list[Values] = []
        self.searches: list[tuple[Values, Search]] = []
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

    def _axis(self, name: str, given: object) -> Axis:
        axis = Axis(self.scenario, name, given)
        if any(axis.name == other.name for other in self.axes):
            raise InputError(f"{axis.name} is varied twice.\nFix: give it once.")
        self.axes.append(axis)
        return axis

    def _varied(self, name: str, given: object) -> list[Value]:
        with _naming("--vary", name, given):
            return self._axis(name, given).values(given)

    def _searched(self, name: str, given: object, tolerance: float | str | None) -> Search:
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

    def _loaded(self, axes: Sequence[Axis], point: Sequence[Value], **more: object) -> Scenario:
        for axis, value in zip(axes, point, strict=True):
            axis.put(value, more)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return load_scenario(self.scenario, more)

    def use_copies(self, stored: Scenario) -> dict[str, str]:
        self.scenario, inputs = stored, {_SPECIFICATION: self._specification()}
        for axis, values in zip(self.axes, self.values, strict=False):
            for k, value in enumerate(values):
                if isinstance(value.stored, str) and axis.key.kind in ("path", "raw", "tables"):
                    # A value that cannot be loaded becomes a row with its cause.
                    with contextlib.suppress(InputError):
                        copied = self._loaded([axis], [value]).with_copies(self.folder)
                        setting = write_value(axis.key, axis.path.value_in(copied))
                        values[k] = value._replace(setting=setting)
                        self.scenario = dataclasses.replace(self.scenario, hashes=copied.hashes)
                        inputs |= file_hashes(copied)
        return inputs

    def _specification(self) -> str:
        stored = [
            [as_cell(axis.key, v.setting) if axis.key.kind == "curve" else v.stored for v in values]
            for axis, values in zip(self.axes, self.values, strict=False)
        ]
        search = self.search and [self.axes[-1].unit, *dataclasses.astuple(self.search)]
        return json.dumps([[axis.name for axis in self.axes], stored, search])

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

    def summarise(
        self, counts: BatchSummary, rows: Sequence[Row], columns: Mapping[str, str]
    ) -> SweepSummary:
        units = {entry.name: entry.unit for entry in self.plan.requirements}
        flown = [(self.points[row.outcome.run - 1], row.outcome) for row in rows]
        return {
            **counts,
            "parameters": [
                {"name": axis.name, "unit": axis.key.unit, "shown_unit": axis.unit}
                for axis in self.axes
            ],
            "limits": [
                dataclasses.asdict(limit_entry(self.axes, at, search, flown, self.command))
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
                if isinstance(f, AnyFigure)
            ],
        }


@contextlib.contextmanager
def _naming(option: str, name: str, given: object) -> Iterator[None]:
    try:
        yield
    except BadValue as bad:
        raise InputError(f"{option} {printable(str(name))} is {quoted(given)}, {bad}") from None
