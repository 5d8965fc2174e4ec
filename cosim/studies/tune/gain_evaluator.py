"""Judge many sets of gains quickly, about the operating points of one flight."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from cosim.linear.budgets import Powers, budgets_of, mean_powers, noise_powers
from cosim.linear.linearise import Model, model_of
from cosim.linear.margins import fast_loops
from cosim.planning.plan import Plan
from cosim.results.analysis import Budget, Loop
from cosim.scenario import Scenario
from cosim.simulation.operating_points import Survey, changed, healthy_plan, replayer

Gain: TypeAlias = float | tuple[float, ...]
Gains: TypeAlias = dict[str, Gain]
"""By scenario key, in SI units."""
_MOST = 100.0
"""A greater ratio of powers comes from a coupling that is near zero at the first point."""


class Trial(NamedTuple):
    """The loops and budgets of some gains. An unstable system has no budgets."""

    loops: list[Loop]
    budgets: list[Budget]
    hardware: Gains | None = None
    """The keys that make it the worst hardware, if it was tried on that."""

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
        plan, self._factors = healthy_plan(scenario), Powers()
        model = model_of(plan.system, plan.requirements, flown.points[0], replayer(scenario))
        self.model = dataclasses.replace(model, first_only=_are_alike(scenario, plan))

    def trial(self, values: Gains) -> Trial:
        """Judge the scenario with these keys changed."""
        loops = fast_loops(model := self._model(values))
        powers = noise_powers(model) if all(loop.stable for loop in loops) else {}
        for name, sources in powers.items():
            factors = self._factors.get(name, {})
            powers[name] = {key: power * factors.get(key, 1) for key, power in sources.items()}
        return Trial(loops, list(budgets_of(model, powers, self.flown.spectra)))

    def calibrate(self, values: Gains, mean: Powers | None = None) -> None:
        """Compare with the mean at some stable gains. It is worked out unless it is given."""
        model, points = self._model(values), self.flown.points[: 1 if mean else None]
        samples = [noise_powers(dataclasses.replace(model, point=point)) for point in points]
        mean = mean or mean_powers(samples)
        self._factors = {
            name: {
                key: np.clip(mean[name].get(key, 0) / (power + 1e-300), 1 / _MOST, _MOST)
                for key, power in first.items()
            }
            for name, first in samples[0].items()
        }

    def _model(self, values: Gains) -> Model:
        plan = healthy_plan(changed(self.scenario, values))
        return dataclasses.replace(self.model, system=plan.system, requirements=plan.requirements)


def fallbacks(scenario: Scenario, keys: list[str]) -> Iterator[Gains]:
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
