"""Judge many sets of gains quickly, about the operating points of one flight."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cosim.linear.budgets import Powers, budget_of, mean_powers
from cosim.linear.model import Model, black_boxes
from cosim.linear.scope import Point
from cosim.planning.plan import Plan
from cosim.results.analysis import Budget, Loop
from cosim.scenario import Scenario
from cosim.simulation.operating_points import Survey, changed, healthy_plan, replayer

Gain: TypeAlias = float | tuple[float, ...]
Values: TypeAlias = Mapping[str, Gain]
"""By scenario key, in SI units."""
_MOST = 100.0
"""A greater ratio of powers comes from a coupling that is near zero at the first point."""


@dataclass(frozen=True)
class Trial:
    """The loops and budgets of some gains. An unstable system has no budgets."""

    loops: list[Loop]
    budgets: list[Budget]

    @property
    def stable(self) -> bool:
        """Whether every loop is."""
        return all(loop.stable for loop in self.loops)

    @property
    def tightest(self) -> Budget | None:
        """The budget with the least margin."""
        return min(self.budgets, key=lambda budget: budget.margin, default=None)

    @property
    def margin(self) -> float:
        """The least of any budget; zero if a loop is unstable."""
        return 0.0 if not self.stable else self.tightest.margin if self.tightest else math.inf


class GainEvaluator:
    """Judges gains at a survey's first point, and for only one of two satellites that are alike.

    `calibrate` finds how the mean over all points differs from that, source by source. What the
    environment leaves stays as it was flown.
    """

    def __init__(self, scenario: Scenario, flown: Survey) -> None:
        self.scenario, self.flown = scenario, flown
        plan = healthy_plan(scenario)
        self._boxes = black_boxes(
            plan.system, plan.requirements, flown.points[0], replayer(scenario)
        )
        self._satellites = [1] if _are_alike(scenario, plan) else None
        self._factors: Powers = {}

    def trial(self, values: Values) -> Trial:
        """Judge the scenario with these keys changed."""
        plan = healthy_plan(changed(self.scenario, values))
        model = self._model(plan, self.flown.points[0])
        loops = model.loops()
        powers = model.powers() if all(loop.stable for loop in loops) else {}
        budgets = []
        for each in (each for each in plan.requirements if each.name in powers):
            factors = self._factors.get(each.name, {})
            scaled = {key: p * factors.get(key, 1) for key, p in powers[each.name].items()}
            budgets.append(budget_of(each, scaled, self.flown.spectra.get(each.name)))
        return Trial(loops, budgets)

    def calibrate(self, values: Values, mean: Powers | None = None) -> None:
        """Compare with the mean at some stable gains. It is worked out unless it is given."""
        plan = healthy_plan(changed(self.scenario, values))
        samples = [
            self._model(plan, at).powers() for at in self.flown.points[: 1 if mean else None]
        ]
        mean = mean or mean_powers(samples)
        self._factors = {
            name: {
                key: np.clip(mean[name].get(key, 0) / (power + 1e-300), 1 / _MOST, _MOST)
                for key, power in first.items()
            }
            for name, first in samples[0].items()
        }

    def _model(self, plan: Plan, point: Point) -> Model:
        return Model(plan.system, plan.requirements, point, self._boxes, self._satellites)


def fallbacks(scenario: Scenario, keys: list[str]) -> Iterator[dict[str, Gain]]:
    """Yield the mission's own gains, and then ever slower ones, for hardware that they upset."""
    for factor in (1, 0.6, 0.35, 0.2, 0.1):
        slower = {key: np.multiply(scenario.declared[key].default, factor).tolist() for key in keys}
        yield {key: tuple(gain) if isinstance(gain, list) else gain for key, gain in slower.items()}


def _are_alike(scenario: Scenario, plan: Plan) -> bool:
    """Tell whether satellite 2 has no law, FMU or requirement that satellite 1 lacks."""
    if scenario["add"] or scenario["wire"] or any(row["satellite"] for row in scenario["law"]):
        return False
    members = {member.name: member for member in plan.system.members}
    first, second = (
        {
            dataclasses.replace(each, name="", member=members[each.member].role)
            for each in plan.requirements
            if members[each.member].satellite == satellite
        }
        for satellite in (1, 2)
    )
    return second <= first
