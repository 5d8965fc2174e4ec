"""The search for the value at which a design stops passing, and what sweep.json says of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from cosim.results.batch import Limit, Point
from cosim.studies.batch.job import Outcome
from cosim.studies.sweep.axes import Axis, Value

Values: TypeAlias = tuple[Value, ...]
"""A value for each axis. That of a search comes last."""

LARGEST_MARGIN = 1e12
_VERBS = {"pass": "passes", "undecided": "is undecided", "fail": "fails"}
_RANK = {"fail": 0, "undecided": 1, "pass": 2}
_WIDE_RATIO = 20
"""A positive range whose ends differ by more is halved in the logarithm."""


@dataclass
class Search:
    """The search along one range. It assumes one limit, and finds one of them if there are more.

    The better of the two ends' verdicts is the good one, so `undecided` never counts as `pass`.
    """

    low: float
    high: float
    tolerance: float | None = None
    whole: bool = False
    verdicts: dict[float, str] = field(default_factory=dict)
    """Of the values flown so far."""

    def bracket(self) -> tuple[float, float] | None:
        """Return the nearest good and bad values, or None unless the ends differ."""
        ranks = {x: _RANK[verdict] for x, verdict in self.verdicts.items()}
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
        if bracket is None or self._halvings(*sorted(bracket)) == 0:
            return []
        return [self._middle(*sorted(bracket))]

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


def margins(outcome: Outcome) -> dict[str, float]:
    """Return bound over value for each requirement. A run that broke was not measured whole."""
    return {
        name: min(bound / value, LARGEST_MARGIN) if value else LARGEST_MARGIN
        for name, (value, bound, _) in outcome.requirements.items()
        if value is not None and not outcome.cause
    }


def point_entry(point: Values, outcome: Outcome, deciding: bool = False) -> Point:
    """Describe a run by its tightest requirement, or the tightest with the run's own verdict."""
    found = margins(outcome)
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


def limit_entry(
    axes: Sequence[Axis],
    at: Values,
    search: Search,
    flown: Sequence[tuple[Values, Outcome]],
    command_for: Callable[[int], str],
) -> Limit:
    """Describe one search. `passes` is only ever a value whose run passed."""
    axis, stored = axes[-1], [value.stored for value in at]
    runs = {
        point[-1].stored: point_entry(point, outcome, deciding=True)
        for point, outcome in flown
        if [value.stored for value in point[:-1]] == stored
    }
    bracket = search.bracket()
    ends = bracket or ((search.low, search.high) if search.verdicts else ())
    sides = [runs[axis.at(x).stored] for x in ends]
    passing = [side for side in sides if side["verdict"] == "pass"]
    place = ", ".join(
        f"{other.name} = {value.label}" for other, value in zip(axes, at, strict=False)
    )
    text = _sentence(axis.name, sides, bracket is not None)
    text += " The search has not ended." if search.wanted() else ""
    return Limit(
        key=axis.name,
        passes=_value(passing[0]) if bracket and passing else None,
        fails=_value(sides[1]) if bracket else None,
        unit=axis.key.unit,
        requirement=sides[1]["requirement"] if bracket else None,
        at={other.name: value for other, value in zip(axes, stored, strict=False)},
        verdicts=[side["verdict"] for side in sides],
        runs=[side["run"] for side in sides],
        commands=[command_for(side["run"]) for side in sides if bracket and not side["cause"]],
        text=(f"{place}. " if at else "") + text,
    )


def _value(side: Point) -> float:
    return float(side["values"][-1])


def _sentence(key: str, sides: Sequence[Point], differ: bool) -> str:
    if not sides:
        return f"{key} has not been flown at both ends."
    (near, far), (first, second) = sides, (side["labels"][-1] for side in sides)
    if not differ:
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
