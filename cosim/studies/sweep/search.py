"""The search for the value at which a design stops passing, and the words for its end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from cosim.results.batch import Point
from cosim.results.formats import WORST_FIRST
from cosim.verdicts.requirement import Outcome

_VERBS = {"pass": "passes", "undecided": "is undecided", "fail": "fails"}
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
    verdicts: dict[float, Outcome] = field(default_factory=dict)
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


def sentence(key: str, sides: Sequence[Point]) -> str:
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
