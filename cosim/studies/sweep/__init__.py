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
from cosim.results.batch import BatchSummary, Column, Limit, Point, SweepSummary
from cosim.results.formats import WORST_FIRST
from cosim.results.inputs import with_copies
from cosim.scenario import Scenario
from cosim.scenario.units import BadValue, read_quantity
from cosim.scenario.values import printable, quoted, write_value
from cosim.studies.batch import Batch, file_hashes
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Settings, as_cell
from cosim.studies.run import as_mapping, resolve
from cosim.studies.sweep.axes import MOST_POINTS, Axis, Value
from cosim.verdicts import requirement
from orbit.errors import DataWarning, InputError

LARGEST_MARGIN = 1e12
_VERBS = {"pass": "passes", "undecided": "is undecided", "fail": "fails"}
_WIDE_RATIO = 20
"""A positive range whose ends differ by more is halved in the logarithm."""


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
    vary, find = as_mapping("vary", vary), as_mapping("find", find)
    if not (vary or find) or len(find) > 1:
        raise InputError(
            "A sweep takes keys to vary, one key to find, or both.\nFix: give --vary "
            "orbit.altitude=300km..400km:5, or --find orbit.altitude=300km..400km."
        )
    if tolerance is not None and not find:
        raise InputError("--tolerance is that of --find.\nFix: give both, or neither.")
    batch = _Grid(resolved, vary, find, tolerance)
    return batch.fly(out, workers, scheduler, resume, say, report=report, strict=strict)


@dataclasses.dataclass
class Search:
    """The search along one range. It assumes one limit, and finds one of them if there are more.

    The better of the two ends' verdicts is the good one, so `undecided` never counts as `pass`.
    """

    low: float
    high: float
    tolerance: float | None = None
    whole: bool = False
    verdicts: dict[float, requirement.Outcome] = dataclasses.field(default_factory=dict)
    """Of the values flown so far."""

    def bracket(self) -> tuple[float, float] | None:
        """Return the nearest good and bad values, or None unless the ends differ."""
        ranks = {x: WORST_FIRST.index(verdict) for x, verdict in self.verdicts.items()}
        if self.low not in ranks or ranks[self.low] == ranks.get(self.high, ranks[self.low]):
            return None
        start = max(self.low, self.high, key=ranks.__getitem__)
        order = sorted(ranks, reverse=start == self.high)
        first_bad = next(k for k, x in enumerate(order) if ranks[x] < ranks[start])
        return order[first_bad - 1], order[first_bad]

    def wanted(self) -> list[float]:
        """Return the values to fly next; none once the search has ended."""
        if not self.verdicts:
            return [self.low, self.high]
        bracket = self.bracket()
        return [self._middle(*sorted(bracket))] if bracket and self.remaining() else []

    def remaining(self) -> int:
        """Estimate how many more runs it takes."""
        if len(self.verdicts) < 2:
            return 2 - len(self.verdicts) + self._halvings(self.low, self.high)
        return self._halvings(*sorted(bracket)) if (bracket := self.bracket()) else 0

    @property
    def _wide(self) -> bool:
        return self.high > _WIDE_RATIO * self.low > 0

    def _halvings(self, low: float, high: float) -> int:
        span, size = self.high - self.low, max(abs(low), abs(high))
        # 0.2 % of the value, kept within 7 to 12 halvings of the range.
        usual = size / 500 if self._wide else min(max(size / 500, span / 4096), span / 128)
        tolerance = max(self.tolerance or (1 if self.whole else usual), self.whole, size * 1e-9)
        return max(0, math.ceil(math.log2((high - low) / tolerance) - 1e-9))

    def _middle(self, low: float, high: float) -> float:
        """Return a value near the middle that has few digits."""
        middle = math.sqrt(low * high) if self._wide else (low + high) / 2
        if self.whole:
            return min(max(round(middle), low + 1), high - 1)
        return round(middle, -math.floor(math.log10((middle - low) / 20)))


class _Grid(Batch[Sweep]):
    """A point has a value for each axis. The axis of a search comes last."""

    kind = Sweep

    def __init__(
        self, scenario: Scenario, vary: Mapping, find: Mapping, tolerance: float | str | None
    ) -> None:
        self.scenario = dataclasses.replace(scenario, settings={**scenario, "dispersion": None})
        self.axes: list[Axis] = []
        self.varied: dict[Axis, list[Value]] = {}
        for name, given in vary.items():
            with _naming(f"--vary {name}", given):
                axis = self._add_axis(name, given)
                self.varied[axis] = axis.values(given)
        self.search = next((self._searched(*entry, tolerance) for entry in find.items()), None)
        count = math.prod(map(len, self.varied.values()))
        self.requested = count * (self.search.remaining() if self.search else 1)
        if self.requested > MOST_POINTS:
            searched = f", or {self.requested:,} runs with --find" if self.search else ""
            raise InputError(
                f"The grid has {count:,} points{searched}, and a sweep flies at most "
                f"{MOST_POINTS:,}.\nFix: give fewer, or sample the space with dragfree campaign."
            )
        for axis, values in self.varied.items():
            self._check_some_value(axis, values)
        self.points: list[tuple[Value, ...]] = []
        self.searches: list[tuple[tuple[Value, ...], Search, dict[float, int]]] = []
        """At each point of the grid, with the run that flies each value."""
        super().__init__(self.scenario, self._typical_scenario())

    def _typical_scenario(self) -> Scenario | None:
        """Return a corner of the grid that can be flown; the scenario's own values may not be."""
        ends = [values[:: max(len(values) - 1, 1)] for values in self.varied.values()]
        if self.search:
            ends.append([self.axes[-1].at(x) for x in (self.search.low, self.search.high)])
        for corner in itertools.islice(itertools.product(*ends), 8):
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                plan(scenario := self._loaded(self.axes, corner))
                return scenario
        return None

    def _add_axis(self, name: str, given: object) -> Axis:
        axis = Axis(self.scenario, name, given)
        if any(axis.name == other.name for other in self.axes):
            raise InputError(f"{axis.name} is varied twice.\nFix: give it once.")
        self.axes.append(axis)
        return axis

    def _searched(self, name: str, given: object, tolerance: float | str | None) -> Search:
        with _naming(f"--find {name}", given):
            axis = self._add_axis(name, given)
            search = Search(*axis.ends(given), whole=axis.key.kind == "whole")
        for end in (search.low, search.high):
            self._loaded([axis], [axis.at(end)])
        if tolerance is not None:
            with _naming(f"--tolerance of {axis.name}", tolerance):
                scale = float(axis.at(1).stored) - float(axis.at(0).stored)
                search.tolerance = read_quantity(tolerance, axis.key.unit) / scale
                if search.tolerance <= 0:
                    raise BadValue("which is not above zero", "give a width such as 1km")
        return search

    def _check_some_value(self, axis: Axis, values: Sequence[Value]) -> None:
        """Refuse a key none of whose values can be flown, as when their unit is left out."""
        for value in values[:: math.ceil(len(values) / 50)]:
            with contextlib.suppress(InputError):
                self._loaded([axis], [value])
                return
        self._loaded([axis], values[:1])

    def _loaded(self, axes: Sequence[Axis], point: Sequence[Value], **more: object) -> Scenario:
        for axis, value in zip(axes, point, strict=True):
            axis.put(value, more)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return load_scenario(self.scenario, more)

    def use_copies(self, stored: Scenario) -> dict[str, str]:
        self.scenario, inputs = stored, {"--vary, --find or --tolerance": self._specification()}
        for axis, values in self.varied.items():
            for k, value in enumerate(values):
                if isinstance(value.stored, str) and axis.key.kind in ("path", "raw", "tables"):
                    # A value that cannot be loaded becomes a row with its cause.
                    with contextlib.suppress(InputError):
                        copied = with_copies(self._loaded([axis], [value]), self.folder)
                        setting = write_value(axis.key, axis.path.value_in(copied))
                        values[k] = value._replace(setting=setting)
                        self.scenario = dataclasses.replace(self.scenario, hashes=copied.hashes)
                        inputs |= file_hashes(copied)
        return inputs

    def _specification(self) -> str:
        stored = [
            [as_cell(axis.key, v.setting) if axis.key.kind == "curve" else v.stored for v in values]
            for axis, values in self.varied.items()
        ]
        search = self.search and [self.axes[-1].unit, *dataclasses.astuple(self.search)]
        return json.dumps([[axis.name for axis in self.axes], stored, search])

    def rounds(self) -> Iterator[Sequence[int]]:
        grid = list(itertools.product(*self.varied.values()))
        if self.search is None:
            self.points = grid
            yield range(1, len(grid) + 1)
            return
        self.searches = [(at, dataclasses.replace(self.search, verdicts={}), {}) for at in grid]
        # Runs are numbered by round and by point, never by their order of ending, so that a
        # resumed search meets its own runs again.
        while left := sum(search.remaining() for _, search, _ in self.searches):
            self.requested = (before := len(self.points)) + left
            for at, search, runs in self.searches:
                for x in search.wanted():
                    self.points.append((*at, self.axes[-1].at(x)))
                    runs[x] = len(self.points)
            yield range(before + 1, len(self.points) + 1)
            for _, search, runs in self.searches:
                search.verdicts = {x: self.outcomes[run].verdict for x, run in runs.items()}
        self.requested = len(self.points)

    def label(self, run: int) -> str:
        pairs = zip(self.axes, self.points[run - 1], strict=True)
        values = ", ".join(f"{axis.name} = {printable(value.label)[:60]}" for axis, value in pairs)
        return f"run {run}, {values}"

    def scenario_of(self, run: int) -> Scenario:
        name = f"{self.scenario.name}, {self.label(run)}"
        return self._loaded(self.axes, self.points[run - 1], name=name)

    def settings_of(self, run: int) -> Settings:
        pairs = zip(self.axes, self.points[run - 1], strict=True)
        return {"seed": self.scenario["seed"]} | {axis.name: value.stored for axis, value in pairs}

    def summarise(self, shared: BatchSummary, outcomes: Sequence[Outcome]) -> SweepSummary:
        margins = list(map(_margins, outcomes))
        for name, column in zip(self.judged(), shared["requirements"], strict=True):
            column["margins"] = [found.get(name) for found in margins]
        keys = [Column(name=a.name, unit=a.key.unit, shown_unit=a.unit) for a in self.axes]
        limits = [vars(self._limit(*entry)) for entry in self.searches]
        points = list(map(self._point, outcomes))
        return {**shared, "parameters": keys, "limits": limits, "points": points}

    def _point(self, outcome: Outcome, deciding: bool = False) -> Point:
        """Describe a run by its tightest requirement, or the tightest with its own verdict."""
        found, point = _margins(outcome), self.points[outcome.run - 1]
        alike = [name for name in found if outcome.requirements[name][2] == outcome.verdict]
        among = alike if deciding or outcome.verdict == "fail" else found
        tightest = min(among, key=found.__getitem__, default=None)
        return {
            "run": outcome.run,
            "values": [value.stored for value in point],
            "shown": [value.shown for value in point],
            "labels": [value.label for value in point],
            "verdict": outcome.verdict,
            "requirement": tightest,
            "margin": found[tightest] if tightest else None,
            "cause": outcome.cause,
        }

    def _limit(self, at: tuple[Value, ...], search: Search, runs: dict[float, int]) -> Limit:
        """Describe one search. `passes` is only ever a value whose run passed."""
        axis, bracket = self.axes[-1], search.bracket()
        ends = bracket or ((search.low, search.high) if search.verdicts else ())
        sides = [self._point(self.outcomes[runs[x]], deciding=True) for x in ends]
        good, bad = (float(axis.at(x).stored) for x in bracket) if bracket else (None, None)
        place = {other.name: value for other, value in zip(self.varied, at, strict=True)}
        text = ", ".join(f"{name} = {value.label}" for name, value in place.items())
        text += ". " * bool(at) + _sentence(axis.name, sides)
        return Limit(
            key=axis.name,
            passes=good if bracket and sides[0]["verdict"] == "pass" else None,
            fails=bad,
            unit=axis.key.unit,
            requirement=sides[1]["requirement"] if bracket else None,
            at={name: value.stored for name, value in place.items()},
            verdicts=[side["verdict"] for side in sides],
            runs=[side["run"] for side in sides],
            commands=[self.command(side["run"]) for side in sides if bracket and not side["cause"]],
            text=text + " The search has not ended." * bool(search.wanted()),
        )


def _sentence(key: str, sides: Sequence[Point]) -> str:
    """Say what the runs on either side of a limit show, or those at both ends of the range."""
    if not sides:
        return f"{key} has not been flown at both ends."
    (near, far), (first, second) = sides, (side["labels"][-1] for side in sides)
    if near["verdict"] == far["verdict"]:
        advice = {
            "pass": "Widen the range.",
            "undecided": "A run at either end says why.",
            "fail": " ".join(f"At {side['labels'][-1]}, {_why(side)}." for side in sides),
        }[near["verdict"]]
        return (
            f"Both ends agree: the design {_VERBS[near['verdict']]} at {key} = {first} and at "
            f"{second}, so no limit was found between them. {advice}"
        )
    text = (
        f"The design {_VERBS[near['verdict']]} at {key} = {first}, and {_VERBS[far['verdict']]} "
        f"at {second}, where {_why(far)}."
    )
    if near["verdict"] == "undecided":
        text += " No value passes; the first of these runs says why."
    return text


def _why(side: Point) -> str:
    if side["cause"]:
        return f"the run is refused or breaks: {side['cause'].partition(' Fix: ')[0].rstrip('.')}"
    if side["requirement"] is None:
        return "no requirement was measured"
    verb = "breaks first" if side["verdict"] == "fail" else "is the first not to pass"
    return f"{side['requirement']} {verb}, with a margin of {side['margin']:.3g}"


def _margins(outcome: Outcome) -> dict[str, float]:
    """Return bound over value for each requirement. A run that broke was not measured whole."""
    return {
        name: min(bound / value, LARGEST_MARGIN) if value else LARGEST_MARGIN
        for name, (value, bound, _) in outcome.requirements.items()
        if value is not None and not outcome.cause
    }


@contextlib.contextmanager
def _naming(option: str, given: object) -> Iterator[None]:
    try:
        yield
    except BadValue as bad:
        raise InputError(f"{printable(option)} is {quoted(given)}, {bad}") from None
